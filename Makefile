# `make` builds the programs and installs nothing. `make help` lists the other targets.

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SECONDARY:
MAKEFLAGS += --no-builtin-rules --no-print-directory

include mk/build.mk
include mk/unit.mk

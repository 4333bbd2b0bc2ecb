# `make` builds the programs and installs nothing. `make help` lists the other targets.

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.SECONDARY:
MAKEFLAGS += --no-builtin-rules --no-print-directory

JOBS ?= $(shell nproc)
# Debian's own, which has the packaged modules, whichever is first on PATH.
PYTHON ?= /usr/bin/python3

# A target that installs packages builds in a second make, which sees what has arrived.
INSTALL_PACKAGES = deploy/install-packages build $(GCM_PACKAGE_LISTS)
PARALLEL = $(if $(filter -j%,$(MAKEFLAGS)),,-j$(JOBS))

include mk/build.mk
include mk/console.mk
include mk/unit.mk
include mk/run.mk
include mk/test.mk
include mk/postgres.mk
include mk/lint.mk
include mk/bench.mk
include mk/install.mk
include mk/containers.mk
include mk/opentofu.mk
include mk/chaos.mk
include mk/fuzz.mk
include mk/simulation.mk
include mk/volume.mk
include mk/rtl.mk

# Names a missing package before the compiler stumbles over it.
$(GENERATED) $(PROTO_HEADERS:.h=.c) $(LLHTTP_OBJECTS): | $(BUILD)/packages-checked
$(BUILD)/packages-checked: deploy/packages/build.txt
	@deploy/install-packages --check build
	@mkdir -p $(@D)
	@touch $@

.PHONY: help
help:
	@sed -n 's/^## //p' Makefile mk/*.mk

## make               build the programs into build/bin; install nothing
## make clean         remove build/

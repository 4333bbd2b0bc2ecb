# One program for each tests/unit/test_*.c. The other files there are their shared support.

UNIT_SOURCES := $(sort $(wildcard tests/unit/test_*.c))
UNIT_TESTS := $(UNIT_SOURCES:tests/unit/%.c=$(BUILD)/tests/%)
UNIT_SUPPORT := $(filter-out $(UNIT_SOURCES),$(wildcard tests/unit/*.c))
CHECK_LIBS = $(shell pkg-config --libs check)

$(call library,unit): $(UNIT_SUPPORT:%.c=$(BUILD)/obj/%.o)

# A test named after a program, such as test_storaged_index.c, also links that program's code.
define unit_rule
$(BUILD)/tests/test_$(1)%: $(BUILD)/obj/tests/unit/test_$(1)%.o \
                           $(call library,unit $(2)) $(COMMON_LIBRARIES)
	$$(call link,$$(CHECK_LIBS))
endef
$(foreach program,gateway storaged repaird storectl,$(eval $(call unit_rule,$(program)_,$(program))))
$(eval $(call unit_rule,,))

.PHONY: unit
unit: $(UNIT_TESTS)
	@set -e; for test in $(UNIT_TESTS); do $$test; done

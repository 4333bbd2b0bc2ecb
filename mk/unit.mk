# One program for each test_*.c under tests/unit, whose folders mirror the source's.

UNIT_SOURCES := $(sort $(shell find tests/unit -name 'test_*.c' 2>/dev/null))
UNIT_TESTS := $(UNIT_SOURCES:tests/unit/%.c=$(BUILD)/tests/%)
UNIT_SUPPORT := $(filter-out $(UNIT_SOURCES),$(wildcard tests/unit/support/*.c))
CHECK_LIBS = $(shell pkg-config --libs check)

$(call library,unit): $(UNIT_SUPPORT:%.c=$(BUILD)/obj/%.o)

# A test in a program's folder also links that program's code.
define unit_rule
$(BUILD)/tests/$(1)/%: $(BUILD)/obj/tests/unit/$(1)/%.o $(call library,unit $(2)) \
                       $(COMMON_LIBRARIES)
	$$(call link,$$(CHECK_LIBS) -Xlinker --wrap=_tcase_add_test)
endef
$(foreach program,gateway storaged repaird volume,$(eval $(call unit_rule,$(program),$(program))))
$(eval $(call unit_rule,storectl,storectl volume))
$(foreach folder,common support,$(eval $(call unit_rule,$(folder),)))

.PHONY: unit unit-programs
unit-programs: $(UNIT_TESTS)

unit: $(UNIT_TESTS)
	@set -e; for test in $(UNIT_TESTS); do $$test; done

## make fuzz          each fuzzer for FUZZ_SECONDS=600 under ASan and UBSan (FUZZERS="xml config")

FUZZ_CC ?= clang
FUZZ_CFLAGS := -gline-tables-only -fprofile-instr-generate -fcoverage-mapping
FUZZ_SECONDS ?= 600
FUZZERS ?= $(patsubst tests/fuzz/fuzz_%.c,%,$(wildcard tests/fuzz/fuzz_*.c))

# The functions that a fuzzer stands in for. Its opening comment says why.
WRAPPED_compression := checksum_crc32c
WRAPPED_disk := checksum_fragment
WRAPPED_s3 := auth_verify admin_handle daemon_run

# The program whose code a fuzzer needs, if that is not the gateway.
PROGRAM_disk := storaged
PROGRAM_config := storaged
PROGRAM_import := storectl volume
PROGRAM_manifest := storectl volume
PROGRAM_volume := volume

define fuzzer_rule
$(BUILD)/fuzzers/$(1): $(BUILD)/obj/tests/fuzz/fuzz_$(1).o $(BUILD)/obj/tests/fuzz/fuzz.o \
                       $(call library,$(or $(PROGRAM_$(1)),gateway)) $(COMMON_LIBRARIES)
	$$(call link,-fsanitize=fuzzer $(WRAPPED_$(1):%=-Xlinker --wrap=%))
endef
$(foreach name,$(FUZZERS),$(eval $(call fuzzer_rule,$(name))))

.PHONY: fuzz fuzz-programs fuzzers
fuzzers: $(FUZZERS:%=$(BUILD)/fuzzers/%)

fuzz-programs: all
	@$(MAKE) BUILD=$(BUILD)/fuzz CC=$(FUZZ_CC) WARNINGS= CFLAGS="$(FUZZ_CFLAGS)" \
	    SANITIZE=address,undefined,fuzzer-no-link fuzzers

fuzz:
	@$(INSTALL_PACKAGES) fuzz
	@$(MAKE) $(PARALLEL) fuzz-programs
	@$(PYTHON) -B tests/fuzz/run.py --build $(BUILD) --seconds $(FUZZ_SECONDS) $(FUZZERS)

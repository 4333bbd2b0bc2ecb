## make rtl-test      the hardware blocks against their oracles, briefly; part of `make test`
## make rtl-test-long the same at length, with more parameters, planted faults and a real cluster
## make rtl-synth     the blocks' sizes and clock rates; then tests their netlists

RTL := $(BUILD)/rtl
VERILATOR_INCLUDE = $(shell verilator --getenv VERILATOR_ROOT)/include
# tests/rtl/models.py reads these from $(RTL)/flags, so that the precompiled header fits.
RTL_CXXFLAGS = -std=gnu++17 -fPIC -I$(CURDIR) -I$(abspath $(RTL)) -isystem $(VERILATOR_INCLUDE) \
               -isystem $(VERILATOR_INCLUDE)/vltstd
RTL_TOOLS := $(addprefix $(RTL)/,runtime.so runtime.h.gch bench flags)

# The tests' markers, then the files.
rtl_pytest = STRIPESTORE_RTL=$(abspath $(RTL)) $(call pytest,$(BUILD),$(1)) -n $(JOBS) $(2)

.PHONY: rtl-packages rtl-tools rtl-test rtl-test-long rtl-synth
rtl-packages:
	@$(INSTALL_PACKAGES) rtl

rtl-tools: $(RTL_TOOLS)

rtl-test: rtl-packages
	@$(MAKE) $(PARALLEL) rtl-tools
	$(call rtl_pytest,not long,tests/rtl)

rtl-test-long: rtl-packages test-packages
	@$(MAKE) $(PARALLEL) rtl-tools all
	$(call rtl_pytest,,-rP tests/rtl --ignore tests/rtl/test_netlists.py)

rtl-synth: rtl-packages
	@$(INSTALL_PACKAGES) rtl-synth
	@$(MAKE) $(PARALLEL) rtl-tools
	@STRIPESTORE_RTL=$(abspath $(RTL)) $(PYTHON) -B tests/rtl/figures.py --jobs $(JOBS)
	$(call rtl_pytest,,tests/rtl/test_netlists.py)

$(RTL)/bench: $(call objects,tests/rtl/bench) $(BUILD)/obj/tests/rtl/bench/main.o \
              $(call library,codec base)
	$(call link,-lfec -ldl)

# Verilator's runtime and its headers take longer to compile than a block, so all share them.
$(RTL)/runtime.h:
	@mkdir -p $(@D)
	@echo '#include <verilated.h>' >$@

$(RTL)/runtime.h.gch: $(RTL)/runtime.h $(RTL)/flags
	@echo "CXX  $<"
	@$(CXX) $(RTL_CXXFLAGS) -Og -x c++-header -o $@ $<

$(RTL)/runtime.so: $(RTL)/flags
	@echo "CXX  $@"
	@$(CXX) $(RTL_CXXFLAGS) -shared -pthread -o $@ -include verilated_threads.cpp \
	    $(VERILATOR_INCLUDE)/verilated.cpp

$(RTL)/flags: mk/rtl.mk $(shell command -v verilator)
	@mkdir -p $(@D)
	@echo '$(CXX) $(RTL_CXXFLAGS) -Og' >$@

# clang-tidy needs some block's headers to read the C++ that wraps them.
$(RTL)/lint/ports.inc:
	@mkdir -p $(@D)
	@$(PYTHON) -B tests/rtl/models.py $(@D)

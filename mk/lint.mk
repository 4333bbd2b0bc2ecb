## make lint          format, static checks and include directions (FILES="a.c b.py" for just those)

.PHONY: lint lint-files
lint:
	@$(INSTALL_PACKAGES) lint
	@$(MAKE) lint-files

lint-files: $(GENERATED) $(BUILD)/rtl/lint/ports.inc
	@$(PYTHON) -B mk/lint.py --jobs $(JOBS) \
	    --compiler-flags='$(DEFINES) $(INCLUDES:-I$(BUILD)/gen=-isystem $(BUILD)/gen) $(CPPFLAGS)' \
	    --cxx-flags='$(RTL_CXXFLAGS) -isystem $(RTL)/lint' $(FILES)

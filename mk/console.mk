# Builds the console's files into the gateway, with no Node.js. Only linting them needs it.

CONSOLE_WEB := gateway/console/web
CONSOLE_FILES := $(sort $(shell find $(CONSOLE_WEB) -type f ! -name '*.d.ts' ! -name '.*'))
CONSOLE_ASSETS := $(BUILD)/gen/console_assets.inc

# A row of name, ETag and text for each file. A directory's time changes when a file leaves it.
$(CONSOLE_ASSETS): $(CONSOLE_FILES) $(shell find $(CONSOLE_WEB) -type d)
	@mkdir -p $(@D)
	@for file in $(CONSOLE_FILES); do \
	    printf '{"%s", "\\"%.16s\\"", ""\n' $${file#$(CONSOLE_WEB)/} "$$(sha256sum <$$file)"; \
	    LC_ALL=C sed -e 's/[\\"?]/\\&/g' -e 's/.*/"&\\n"/' $$file; echo '},'; \
	done >$@

$(BUILD)/obj/gateway/console/console.o lint-files: $(CONSOLE_ASSETS)

## make lint-console  types, lint and format of the console (BIOME_FLAGS=--write mends what it can)
CONSOLE_TOOLS := $(abspath $(BUILD))/console-tools

$(CONSOLE_TOOLS)/installed: gateway/console/package.json
	@mkdir -p $(@D)
	@cp $< $(@D)
	@cd $(@D) && npm install --silent --ignore-scripts --no-audit --no-fund --include=dev
	@touch $@

.PHONY: lint-console
lint: lint-console
lint-console:
	@$(INSTALL_PACKAGES) lint
	@$(MAKE) -s $(CONSOLE_TOOLS)/installed
	@cd gateway/console && $(CONSOLE_TOOLS)/node_modules/.bin/biome check --error-on-warnings \
	    $(BIOME_FLAGS)
	@$(CONSOLE_TOOLS)/node_modules/.bin/tsc --project gateway/console

## make test          unit and end-to-end tests; the main ones on PostgreSQL, and with sanitizers
## make test-unit     one part of it; so are test-e2e and test-sanitize (PYTEST_FLAGS="-k NAME")
## make test-long     the end-to-end tests that take minutes or gigabytes
## make test-vault    the KMS's tests against a real Vault: VAULT=PROGRAM, or conda-forge's
## make test-minio    imports from a real MinIO, and tries mc: MINIO=FOLDER with both, or conda-forge's
## make test-sign-on  signs on through a real OIDC provider, which it installs
## make test-events   all tests of events, with RabbitMQ and with mc: MC=PROGRAM, or conda-forge's
## make test-console  all of the console's tests, then again by HTTPS, on PostgreSQL and as on a phone
## make test-upgrade  upgrades a running cluster from RELEASE, a commit of this repository

# Tests spend more time waiting than working, so more of them run at once than there are cores.
TEST_WORKERS ?= 4
MARKERS = not long
SANITIZED = BUILD=$(BUILD)/asan SANITIZE=address,undefined

# The programs' directory, then the tests' markers.
pytest = STRIPESTORE_BIN=$(abspath $(1)/bin) $(PYTHON) -m pytest -q -m '$(2)' $(PYTEST_FLAGS)

.PHONY: test test-packages test-programs both-builds test-unit test-e2e test-sanitize test-long

# The main tests run twice: on PostgreSQL, and with the sanitizers on SQLite. End-to-end tests often
# wait, which leaves time to build the sanitized programs.
test:
	@$(MAKE) test-unit
	@$(MAKE) rtl-test
	@mk/meanwhile '$(MAKE) $(PARALLEL) $(SANITIZED) test-programs unit-programs' \
	    sh -c '$(MAKE) test-e2e MARKERS="not long and not sanitize" && $(MAKE) test-postgres-brief'
	@$(MAKE) test-sanitize

test-packages:
	@$(INSTALL_PACKAGES) test

test-programs: all $(BUILD)/bench/s3load

# What needs none of the tests' packages, so CI builds it while they are installed.
both-builds:
	@$(MAKE) $(PARALLEL) test-programs
	@$(MAKE) $(PARALLEL) $(SANITIZED) test-programs

# Each test program is a target, so that they run side by side.
UNIT_RUNS := $(UNIT_TESTS:%=%.run)
.PHONY: unit-runs $(UNIT_RUNS)
unit-runs: $(UNIT_RUNS)
$(UNIT_RUNS): %.run: %
	@$<

test-unit: test-packages
	@$(MAKE) $(PARALLEL) unit-programs
	@$(MAKE) -j$(TEST_WORKERS) --output-sync unit-runs

test-e2e: test-packages
	@$(MAKE) $(PARALLEL) test-programs
	$(call pytest,$(BUILD),$(MARKERS)) -n $(TEST_WORKERS)

test-sanitize: test-packages
	@$(MAKE) $(PARALLEL) $(SANITIZED) test-programs unit-programs
	@$(MAKE) -j$(TEST_WORKERS) --output-sync $(SANITIZED) unit-runs
	$(call pytest,$(BUILD)/asan,sanitize and not long) -n $(TEST_WORKERS)

test-long: test-packages
	@$(MAKE) $(PARALLEL) test-programs
	$(call pytest,$(BUILD),long)

VAULT ?= $(BUILD)/vault/bin/vault

$(BUILD)/vault/bin/vault:
	@command -v micromamba >/dev/null || \
	    { echo "Vault comes from conda-forge: install micromamba, or give VAULT=PROGRAM" >&2; false; }
	micromamba create --yes --quiet --prefix $(abspath $(BUILD)/vault) \
	    --override-channels --channel conda-forge vault

.PHONY: test-vault
test-vault: test-packages $(VAULT)
	@$(MAKE) $(PARALLEL) test-programs
	STRIPESTORE_TEST_VAULT=$(abspath $(VAULT)) $(call pytest,$(BUILD),) tests/e2e/kms

MINIO ?= $(BUILD)/minio/bin

$(BUILD)/minio/bin/minio:
	@command -v micromamba >/dev/null || \
	    { echo "MinIO comes from conda-forge: install micromamba, or give MINIO=FOLDER" >&2; false; }
	micromamba create --yes --quiet --prefix $(abspath $(BUILD)/minio) \
	    --override-channels --channel conda-forge minio-server minio-client

with_minio = env STRIPESTORE_TEST_MINIO=$(abspath $(MINIO)) $(call pytest,$(BUILD),long) tests/e2e/minio

.PHONY: test-minio
test-minio: test-packages $(MINIO)/minio
	@$(MAKE) $(PARALLEL) test-programs
	$(with_minio)
	tests/with-postgres $(with_minio)

.PHONY: test-sign-on
test-sign-on: test-packages
	@$(INSTALL_PACKAGES) sign-on
	@$(MAKE) $(PARALLEL) test-programs
	$(call pytest,$(BUILD),long) tests/e2e/access/test_glewlwyd.py

MC ?= $(BUILD)/mc/bin/mc

$(BUILD)/mc/bin/mc:
	@command -v micromamba >/dev/null || \
	    { echo "mc comes from conda-forge: install micromamba, or give MC=PROGRAM" >&2; false; }
	micromamba create --yes --quiet --prefix $(abspath $(BUILD)/mc) \
	    --override-channels --channel conda-forge minio-client

.PHONY: test-events
test-events: test-packages $(MC)
	@$(INSTALL_PACKAGES) rabbitmq
	@$(MAKE) $(PARALLEL) test-programs
	STRIPESTORE_TEST_MC=$(abspath $(MC)) $(call pytest,$(BUILD),) tests/e2e/events

.PHONY: test-console
test-console: test-packages
	@$(MAKE) $(PARALLEL) test-programs
	$(call pytest,$(BUILD),) tests/e2e/console
	CONSOLE_SETUP="https phone" tests/with-postgres env $(call pytest,$(BUILD),) tests/e2e/console

RELEASE ?= 960fcdb

$(BUILD)/release-%/Makefile:
	@mkdir -p $(@D)
	git archive $* | tar -x -C $(@D)

.PHONY: test-upgrade
test-upgrade: test-packages $(BUILD)/release-$(RELEASE)/Makefile
	@$(MAKE) $(PARALLEL) test-programs
	@$(MAKE) $(PARALLEL) -C $(BUILD)/release-$(RELEASE) BUILD=build
	STRIPESTORE_RELEASE_BIN=$(abspath $(BUILD)/release-$(RELEASE)/build/bin) \
	    $(call pytest,$(BUILD),long) tests/upgrade

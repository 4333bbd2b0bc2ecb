## make test-postgres every catalog test and end-to-end test, with the catalogs in PostgreSQL

CATALOG_TESTS := $(addprefix $(BUILD)/tests/common/catalog/test_,\
                             batches catalog directory driver feed jobs listing names origins space_catalog)

.PHONY: test-postgres test-postgres-unit test-postgres-brief
test-postgres-unit: test-packages
	@$(MAKE) $(PARALLEL) test-programs $(CATALOG_TESTS)
	@tests/with-postgres sh -ec 'for test in $(CATALOG_TESTS); do $$test; done'

# The main tests, which are those that also run under the sanitizers.
test-postgres-brief: test-postgres-unit
	tests/with-postgres env $(call pytest,$(BUILD),sanitize and not long) -n $(TEST_WORKERS)

test-postgres: test-postgres-unit
	tests/with-postgres env $(call pytest,$(BUILD),not long) -n $(TEST_WORKERS)

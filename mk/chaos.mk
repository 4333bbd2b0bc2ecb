## make chaos         faults under load, then the checks; as root (SEEDS=10 SEED=1 ARGS="--help")
## make chaos-power   the same with power cuts of a node, a zone and everything
## make chaos-sites   the same with a webhook and a second cluster, which must miss no change
## make chaos-broken  shows that the checks catch six builds that are broken on purpose
## make chaos-calls   fails the Nth write, sync or read for every N, on four paths
## make soak          a mixed load for MINUTES=30, in which memory and open files must stay flat
## make test-threads  the threaded unit tests and two chaos seeds under ThreadSanitizer

MINUTES ?= 30
SEED ?= 1
SEEDS ?= 10
CHAOS = PYTHON=$(PYTHON) deploy/chaos --build $(BUILD)

# Without sanitizers, whatever the build: it is also loaded into PostgreSQL.
$(BUILD)/chaos/shim.so: tests/chaos/shim.c
	@mkdir -p $(@D)
	@$(CC) $(DEFINES) $(WARNINGS) -O2 -fPIC -shared -o $@ $<

.PHONY: chaos chaos-power chaos-sites chaos-calls soak chaos-programs chaos-ready
chaos-programs: all $(BUILD)/chaos/shim.so
test-programs: chaos-programs

chaos-ready:
	@$(INSTALL_PACKAGES) chaos
	@$(MAKE) $(PARALLEL) chaos-programs

chaos: chaos-ready
	@$(CHAOS) chaos --seed $(SEED) --seeds $(SEEDS) $(ARGS)

chaos-power: chaos-ready
	@$(CHAOS) power --seed $(SEED) --seeds $(SEEDS) $(ARGS)

chaos-sites: chaos-ready
	@$(CHAOS) sites --seed $(SEED) --seeds $(SEEDS) $(ARGS)

chaos-calls: chaos-ready
	@$(CHAOS) calls --catalog sqlite --seeds 12 $(ARGS)

soak: chaos-ready
	@$(CHAOS) soak --steps $(MINUTES) $(ARGS)

# Each broken build has one program linked anew, with functions from tests/chaos/broken/ in place of
# its own. Nothing in the product's source knows of them.
define broken_rule
BROKEN += $(BUILD)/broken/$(1)/stripestore-$(2)
$(BUILD)/broken/$(1)/stripestore-$(2): $(BUILD)/obj/tests/chaos/broken/$(1).o \
                                       $(BUILD)/obj/$(2)/main.o $(call library,$(2)) \
                                       $(COMMON_LIBRARIES)
	$$(call link,$(3:%=-Xlinker --wrap=%))
endef
$(eval $(call broken_rule,unsynced,storaged,io_sync))
$(eval $(call broken_rule,hasty,gateway,capture_store db_finish db_tidy))
$(eval $(call broken_rule,leaseless,repaird,copy_standing))
$(eval $(call broken_rule,unjournaled,gateway,catalog_set_journal))
$(eval $(call broken_rule,twice,gateway,commit_settle))
$(eval $(call broken_rule,forgetful,gateway,feed_append))

.PHONY: broken-programs chaos-broken
broken-programs: chaos-programs $(BROKEN)

chaos-broken: chaos-ready
	@$(MAKE) $(PARALLEL) broken-programs
	@$(CHAOS) power --broken unsynced --seed $(SEED) --seeds $(SEEDS) $(ARGS)
	@$(CHAOS) chaos --broken hasty --seed $(SEED) --seeds $(SEEDS) $(ARGS)
	@$(CHAOS) chaos --broken leaseless --seed $(SEED) --seeds $(SEEDS) $(ARGS)
	@$(CHAOS) chaos --broken unjournaled --seed $(SEED) --seeds $(SEEDS) $(ARGS)
	@$(CHAOS) chaos --broken twice --catalog standby --seed $(SEED) --seeds $(SEEDS) $(ARGS)
	@$(CHAOS) sites --broken forgetful --seed $(SEED) --seeds $(SEEDS) $(ARGS)

# A report in any daemon's log fails the seed.
THREADED_TESTS := $(addprefix $(BUILD)/tsan/tests/,common/base/test_base common/net/test_rpc \
                      common/catalog/test_catalog common/codec/test_codec gateway/test_http \
                      $(addprefix storaged/test_,disk files node node_disks node_hung space))
.PHONY: test-threads
test-threads:
	@$(INSTALL_PACKAGES) test chaos
	@$(MAKE) $(PARALLEL) --output-sync BUILD=$(BUILD)/tsan SANITIZE=thread chaos-programs \
	    $(THREADED_TESTS:%=%.run)
	@$(CHAOS)/tsan chaos --seed $(SEED) --seeds 2 $(ARGS)

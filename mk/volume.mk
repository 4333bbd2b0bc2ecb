## make test-volumes  500 seeds of the volumes' model, then real clients and ext4 under kills (root)

VOLUME_PLUGIN := $(BUILD)/bin/nbdkit-stripestore-plugin.so

$(call library,volume): $(filter-out $(BUILD)/obj/volume/nbdkit/%,$(call objects,volume)) \
                        $(LLHTTP_OBJECTS)

# What the plugin takes from common/ is compiled once, for it and the programs alike. With its symbols
# hidden, that is the code of any position-independent executable, but for thread-local variables,
# which the linker then relaxes.
PLUGIN_COMMON := $(patsubst %,$(BUILD)/obj/common/%.o,codec/checksum codec/crc net/address \
                     net/exporter net/s3/endpoint net/s3/environment net/s3/sigv4 net/s3/xml)
SHAREABLE := $(call objects,common/base volume) $(PLUGIN_COMMON) $(LLHTTP_OBJECTS)
$(SHAREABLE): private COMPILE += -fPIC -fvisibility=hidden
$(SHAREABLE): mk/volume.mk

all: $(VOLUME_PLUGIN)
$(VOLUME_PLUGIN): $(call objects,volume/nbdkit) $(PLUGIN_COMMON) $(call library,volume base)
	$(call link,-shared)

VOLUME_MODEL := $(BUILD)/tests/volume_model

# The model runs the engine's threads one at a time, in an order and on a clock of its own. The last
# three are wrapped only to plant bugs.
VOLUME_MODEL_WRAPPED := thread_start pthread_join pthread_mutex_lock pthread_mutex_unlock \
                        pthread_cond_wait pthread_cond_clockwait pthread_cond_signal \
                        pthread_cond_broadcast clock_now_ms getrandom log_write \
                        volume_flush state_confirm usage_delete_dead

$(VOLUME_MODEL): $(BUILD)/obj/tests/volume/main.o $(call objects,tests/volume) \
                 $(call library,volume codec base)
	$(call link,$(VOLUME_MODEL_WRAPPED:%=-Xlinker --wrap=%))

.PHONY: volume-seeds test-volumes
unit-runs: volume-seeds
volume-seeds: $(VOLUME_MODEL)
	@$< --seeds $(if $(SANITIZE),5,30)

test-volumes: test-packages
	@$(INSTALL_PACKAGES) volumes
	@$(MAKE) $(PARALLEL) test-programs $(VOLUME_MODEL)
	$(VOLUME_MODEL) --seeds 500
	$(VOLUME_MODEL) --catch-bugs
	$(call pytest,$(BUILD),) tests/e2e/volumes

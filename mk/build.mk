# Compiles each layer into a static library and links the programs.
#   BUILD=DIR                      where the output goes
#   SANITIZE=address,undefined     or `thread`; use a BUILD of its own

BUILD ?= build
CFLAGS ?= -O2 -g
PACKAGES := libisal libevent_core openssl libprotobuf-c sqlite3 libpq expat jansson inih libcurl \
            cjose ldap libzstd libzip

LIBPQ_INCLUDE = $(shell pkg-config --variable=includedir libpq)

WARNINGS := -Wall -Wextra -Werror -Wshadow -Wvla -Wformat=2 -Wstrict-prototypes \
            -Wmissing-prototypes
INCLUDES = -I. -I$(BUILD)/gen -isystem /usr/include/jerasure $(LLHTTP_INCLUDE) \
           -isystem $(LIBPQ_INCLUDE)
DEFINES := -std=gnu11 -D_GNU_SOURCE
ifdef SANITIZE
SANITIZER_FLAGS := -fsanitize=$(SANITIZE) -fno-sanitize-recover=all -fno-omit-frame-pointer -O1
endif
COMPILE = $(CC) $(DEFINES) $(INCLUDES) $(CPPFLAGS) $(CFLAGS) $(SANITIZER_FLAGS) -pthread \
          -fstack-protector-strong -MMD -MP
LINK = $(CC) $(CFLAGS) $(SANITIZER_FLAGS) $(LDFLAGS) -pthread -Wl,--as-needed
LIBS = $(shell pkg-config --libs $(PACKAGES)) -lJerasure -lgf_complete $(LLHTTP_LIBS) $(GCM_LIBS) -lm

include mk/gcm.mk

# Debian 12 ships llhttp as C source; later releases have a library.
ifneq ($(wildcard /usr/include/llhttp.h),)
LLHTTP_LIBS := -lllhttp
else
LLHTTP_INCLUDE := -isystem /usr/share/include/llhttp
LLHTTP_OBJECTS := $(addprefix $(BUILD)/obj/llhttp/,api.o http.o llhttp.o)
endif

sources = $(sort $(shell find $(1) -name '*.c' ! -name main.c 2>/dev/null))
objects = $(patsubst %.c,$(BUILD)/obj/%.o,$(call sources,$(1)))
library = $(patsubst %,$(BUILD)/lib/%.a,$(1))

PROTOS := $(wildcard proto/*.proto)
PROTO_HEADERS := $(PROTOS:%.proto=$(BUILD)/gen/%.pb-c.h)
MIGRATIONS := $(sort $(wildcard common/catalog/schema/*.sql))
GENERATED := $(PROTO_HEADERS) $(GCM_HEADER) $(BUILD)/gen/common/catalog/migrations.inc

COMMON_LIBRARIES := $(call library,events stripe catalog net crypto codec base proto)
PROGRAMS := $(addprefix $(BUILD)/bin/,storectl stripestore-gateway stripestore-storaged \
                                      stripestore-repaird)

.PHONY: all clean
all: $(PROGRAMS)

clean:
	rm -rf $(BUILD)

$(foreach layer,base codec crypto net catalog stripe events,\
    $(eval $(call library,$(layer)): $(call objects,common/$(layer))))
$(foreach program,gateway storaged repaird storectl,\
    $(eval $(call library,$(program)): $(call objects,$(program))))
$(call library,gateway): $(LLHTTP_OBJECTS)
$(call library,proto): $(PROTOS:%.proto=$(BUILD)/obj/%.pb-c.o)

$(BUILD)/lib/%.a:
	@mkdir -p $(@D)
	@rm -f $@
	@$(AR) rcsT $@ $^

define link
@mkdir -p $(@D)
@echo "LINK $@"
@$(LINK) -o $@ $^ $(LIBS) $(1)
endef

$(BUILD)/bin/stripestore-storaged: $(BUILD)/obj/storaged/main.o \
                                   $(call library,storaged net crypto codec base proto)
	$(link)
$(BUILD)/bin/stripestore-%: $(BUILD)/obj/%/main.o $(BUILD)/lib/%.a $(COMMON_LIBRARIES)
	$(link)
$(BUILD)/bin/storectl: $(BUILD)/obj/storectl/main.o $(call library,storectl volume) \
                       $(COMMON_LIBRARIES)
	$(link)

$(BUILD)/obj/%.o: %.c | $(GENERATED)
	@mkdir -p $(@D)
	@echo "CC   $<"
	@$(COMPILE) $(WARNINGS) -c -o $@ $<

$(BUILD)/obj/proto/%.o: $(BUILD)/gen/proto/%.c | $(GENERATED)
	@mkdir -p $(@D)
	@$(COMPILE) -c -o $@ $<

$(BUILD)/obj/llhttp/%.o: /usr/share/llhttp/%.c
	@mkdir -p $(@D)
	@$(COMPILE) -c -o $@ $<

$(BUILD)/gen/proto/%.pb-c.c $(BUILD)/gen/proto/%.pb-c.h: proto/%.proto
	@mkdir -p $(@D)
	@protoc-c --c_out=$(BUILD)/gen $<

# Each migration becomes a C string literal. The directory's time changes when one is added.
$(BUILD)/gen/common/catalog/migrations.inc: $(MIGRATIONS) common/catalog/schema
	@mkdir -p $(@D)
	@for file in $(MIGRATIONS); do \
	    sed -e 's/[\\"]/\\&/g' -e 's/.*/"&\\n"/' $$file; echo ,; \
	done >$@

-include $(shell find $(BUILD)/obj -name '*.d' 2>/dev/null)

/* An object store in memory, whose calls are slow, fail, happen although they fail, or happen late.
 */
#pragma once

#include "volume/object_store.h"

/* One process's access to it. */
struct client {
    struct object_store store;
    unsigned fault_percent;
    bool is_dead;             /* its calls fail, though those under way may still happen */
    bool has_doubtful_head;   /* its last write of one may be seen, but got no answer */
    uint64_t frozen_until_ms; /* its calls stand still, before or after they happen */
};

struct client client_new(unsigned fault_percent);

void store_reset(void);
void store_set_quota(uint64_t bytes); /* 0 for none */
uint64_t store_bytes(const char *prefix);

/* Lets the calls that are late happen. */
void store_settle(void);

/* Deletes one object under `prefix`, cuts it short or changes one of its bytes. Gives its path. */
struct store_path store_damage(const char *prefix);

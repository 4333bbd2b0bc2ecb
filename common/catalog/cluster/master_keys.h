/* Which versions of the master key the cluster uses. They are part of its map. */
#pragma once

#include "common/catalog/engine/db.h"

/* Stored numbers. */
enum master_key_state {
    MASTER_KEY_CURRENT = 0,  /* new stripes use it; there is at most one */
    MASTER_KEY_READABLE = 1, /* every daemon must hold it: an earlier key, or the next */
    MASTER_KEY_RETIRING = 2, /* its stripes are being rewritten */
    MASTER_KEY_RETIRED = 3   /* no stripe uses it */
};

struct master_key_row {
    uint32_t version;
    struct id fingerprint;
    enum master_key_state state;
};

/* Adds a version, or changes its state. Making one current makes the last one readable.
 * STATUS_CONFLICT if the version is known with another fingerprint. */
enum status master_key_store(struct db *db, const struct master_key_row *key);

/* Appends them in order of version. */
enum status master_keys_load(struct db *db, struct master_key_row **keys, size_t *count);

/* Fills in the fingerprint and state of `key->version`, or gives STATUS_NOT_FOUND. */
enum status master_key_load(struct db *db, struct master_key_row *key);

/* Whether the version may become current: it is above the current one, and has never been used. */
bool master_key_is_new(struct db *db, uint32_t version);

/* A lookup, as in sets.h. It may give STATUS_NOT_FOUND. */
enum status master_key_find_state(struct db *db, uint32_t version, enum master_key_state *state);

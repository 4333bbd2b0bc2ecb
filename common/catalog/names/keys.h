/* Users and their access keys. A user's name is also the owner id and display name. */
#pragma once

#include "common/catalog/engine/db.h"
#include "common/catalog/names/naming.h"

enum {
    ACCESS_KEY_ID_SIZE = 65,
    ACCESS_KEY_SECRET_SIZE = 129,
    ACCESS_KEY_BUCKETS_SIZE = 1024,
    ACCESS_KEY_SERVICE_SIZE = 8
};

struct access_key {
    char id[ACCESS_KEY_ID_SIZE];
    char secret[ACCESS_KEY_SECRET_SIZE];
    char user[USER_NAME_SIZE];
    bool admin; /* may use /_admin/ */
    bool read_only;
    char buckets[ACCESS_KEY_BUCKETS_SIZE]; /* names between commas; "" for no limit */
    int64_t created_ms;
    bool is_inactive;
    int64_t expires_ms; /* 0 for never */

    /* Only listings give these. */
    int64_t used_ms; /* 0 for never */
    char used_for[ACCESS_KEY_SERVICE_SIZE];
};

/* For statements: access_key_read() takes the first from column 0 on. */
#define KEY_COLUMNS                                                                        \
    "access_keys.id, owner, admin, read_only, buckets, access_keys.created_at, inactive, " \
    "expires_at"
enum {
    KEY_COLUMN_COUNT = 8
};
void access_key_read(struct query *query, struct access_key *key);

bool user_exists(struct db *db, const char *name);

/* Fills in a random id and secret. */
void access_key_generate(struct access_key *key);

/* Adds a bucket to those that the key is limited to. False if the name is invalid, or if there is
 * no room for it. */
bool access_key_limit_to(struct access_key *key, const char *bucket);
bool access_key_covers(const struct access_key *key, const char *bucket);

/* Creates the user too if need be, as an owner, and sets `created_ms`. STATUS_INVALID for a bad
 * user name, and STATUS_EXISTS if the id is taken. */
enum status access_key_create(struct db *db, struct access_key *key);

/* These two give STATUS_NOT_FOUND. A user outlives their keys, and keeps what they own. */
enum status access_key_find(struct db *db, const char *id, struct access_key *key);
enum status access_key_delete(struct db *db, const char *id);

enum status access_keys_count(struct db *db, int64_t *count);

/* Steps `id`, which starts as "", through the admin keys that may write and never expire. */
bool access_key_next_admin(struct db *db, char id[ACCESS_KEY_ID_SIZE]);

/* Remotes: the other S3 stores that the operator has named, each with a key to it. */
#pragma once

#include "common/catalog/names/keys.h"

enum {
    REMOTE_NAME_SIZE = 65,
    REMOTE_URL_SIZE = 320,
    REMOTE_REGION_SIZE = 65,
    REMOTE_ACCESS_KEY_SIZE = 129,
    REMOTE_MAX_COUNT = 100
};

/* Start from {0}, and pair with remote_free(). */
struct remote {
    char name[REMOTE_NAME_SIZE];
    char url[REMOTE_URL_SIZE]; /* http(s)://HOST[:PORT], with no slash at the end */
    char region[REMOTE_REGION_SIZE];
    char access_key[REMOTE_ACCESS_KEY_SIZE];
    char secret_key[ACCESS_KEY_SECRET_SIZE];
    char *ca;             /* in PEM; NULL for the system's authorities */
    uint64_t bytes_per_s; /* of what is replicated to it; 0 for no limit */
    int64_t created_ms;
};

/* Also wipes the secret. */
void remote_free(struct remote *remote);

/* Replaces `remote`, or gives STATUS_NOT_FOUND. */
enum status remote_find(struct db *db, const char *name, struct remote *remote);

/* Visits them in order of name. `visit` must not use `db`. */
typedef void remote_cb(const struct remote *remote, void *arg);
enum status remotes_each(struct db *db, remote_cb *visit, void *arg);

/* STATUS_EXISTS if the name is taken, and STATUS_NO_SPACE beyond REMOTE_MAX_COUNT. */
enum status remote_add(struct db *db, const struct remote *remote);
enum status remote_update(struct db *db, const struct remote *remote);

/* STATUS_NOT_FOUND if there is none. */
enum status remote_remove(struct db *db, const char *name);

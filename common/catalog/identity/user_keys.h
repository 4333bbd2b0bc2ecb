/* Access keys as IAM manages them, and when keys and roles were last used. */
#pragma once

#include "common/catalog/names/keys.h"

/* Up to `limit` by id, after `after`, without secrets. The caller frees `*keys`, whatever the
 * outcome. */
enum status access_keys_list(struct db *db, const char *after, size_t limit,
                             struct access_key **keys, size_t *count);
enum status user_list_keys(struct db *db, const char *user, const char *after, size_t limit,
                           struct access_key **keys, size_t *count);
int64_t user_count_keys(struct db *db, const char *user);

/* As a listing gives it; or STATUS_NOT_FOUND. */
enum status access_key_describe(struct db *db, const char *id, struct access_key *key);

/* Stores `is_inactive` and `expires_ms`. */
enum status access_key_update(struct db *db, const struct access_key *key);

/* These change nothing if a later use is known, or if the key or the role was made since. */
enum status access_key_note_use(struct db *db, const char *id, int64_t used_ms,
                                const char *service);
enum status role_note_use(struct db *db, const char *name, int64_t used_ms);

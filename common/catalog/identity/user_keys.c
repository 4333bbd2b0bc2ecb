#include "common/catalog/identity/user_keys.h"

#include "common/base/util.h"
#include "common/catalog/identity/entities.h"

#define SELECT_KEYS "SELECT " KEY_COLUMNS ", used_at, used_for FROM access_keys"

static void read_key(struct query *query, struct access_key *key)
{
    access_key_read(query, key);
    key->used_ms = query_int(query, KEY_COLUMN_COUNT);
    string_copy(key->used_for, sizeof key->used_for, query_text(query, KEY_COLUMN_COUNT + 1));
}

static enum status read_keys(struct query *query, struct access_key **keys, size_t *count)
{
    *keys = NULL;
    *count = 0;
    while (query_next(query))
        read_key(query, ARRAY_PUSH(*keys, *count));
    return query_end(query);
}

enum status access_keys_list(struct db *db, const char *after, size_t limit,
                             struct access_key **keys, size_t *count)
{
    return read_keys(db_query(db, SELECT_KEYS " WHERE id > ?1 ORDER BY id LIMIT ?2", DB_TEXT(after),
                              DB_INT(limit)),
                     keys, count);
}

enum status user_list_keys(struct db *db, const char *user, const char *after, size_t limit,
                           struct access_key **keys, size_t *count)
{
    return read_keys(db_query(db, SELECT_KEYS " WHERE owner = ?1 AND id > ?2 ORDER BY id LIMIT ?3",
                              DB_TEXT(user), DB_TEXT(after), DB_INT(limit)),
                     keys, count);
}

int64_t user_count_keys(struct db *db, const char *user)
{
    int64_t count = 0;

    db_select_int(db, &count, "SELECT COUNT(*) FROM access_keys WHERE owner = ?1", DB_TEXT(user));
    return count;
}

enum status access_key_describe(struct db *db, const char *id, struct access_key *key)
{
    struct query *query = db_query(db, SELECT_KEYS " WHERE id = ?1", DB_TEXT(id));
    bool is_found = query_next(query);

    if (is_found)
        read_key(query, key);
    TRY(query_end(query));
    return is_found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status access_key_update(struct db *db, const struct access_key *key)
{
    return db_execute(db, "UPDATE access_keys SET inactive = ?2, expires_at = ?3 WHERE id = ?1",
                      DB_TEXT(key->id), DB_INT(key->is_inactive), DB_INT(key->expires_ms));
}

enum status access_key_note_use(struct db *db, const char *id, int64_t used_ms, const char *service)
{
    return db_execute(db,
                      "UPDATE access_keys SET used_at = ?2, used_for = ?3"
                      " WHERE id = ?1 AND used_at < ?2 AND created_at <= ?2",
                      DB_TEXT(id), DB_INT(used_ms), DB_TEXT(service));
}

enum status role_note_use(struct db *db, const char *name, int64_t used_ms)
{
    return db_execute(db,
                      "UPDATE entities SET used_at = ?3"
                      " WHERE kind = ?1 AND name = ?2 AND used_at < ?3 AND created_at <= ?3",
                      DB_INT(ENTITY_ROLE), DB_TEXT(name), DB_INT(used_ms));
}

#include "common/catalog/names/keys.h"

#include <stdio.h>

#include "common/base/util.h"
#include "common/catalog/engine/sets.h"
#include "common/catalog/identity/entities.h"
#include "common/catalog/names/qos.h"

bool user_exists(struct db *db, const char *name)
{
    return db_exists(db, "SELECT 1 FROM users WHERE name = ?1", DB_TEXT(name));
}

static void random_word(char *out, size_t size, const char *alphabet)
{
    size_t letters = strlen(alphabet);

    for (size_t i = 0; i + 1 < size; i++)
        out[i] = alphabet[random_u64() % letters];
    out[size - 1] = '\0';
}

/* As long as AWS's, with the NUL. */
enum {
    RANDOM_ID_SIZE = 21,
    RANDOM_SECRET_SIZE = 41
};

void access_key_generate(struct access_key *key)
{
    random_word(key->id, RANDOM_ID_SIZE, "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567");
    random_word(key->secret, RANDOM_SECRET_SIZE,
                "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789");
}

bool access_key_limit_to(struct access_key *key, const char *bucket)
{
    size_t used = strlen(key->buckets);

    if (!bucket_name_is_valid(bucket) || used + 1 + strlen(bucket) >= sizeof key->buckets)
        return false;
    snprintf(key->buckets + used, sizeof key->buckets - used, "%s%s", used ? "," : "", bucket);
    return true;
}

bool access_key_covers(const struct access_key *key, const char *bucket)
{
    if (!key->buckets[0])
        return true;
    for (const char *name = key->buckets; *name;) {
        size_t length = strcspn(name, ",");

        if (length == strlen(bucket) && memcmp(name, bucket, length) == 0)
            return true;
        name += length + (name[length] == ',');
    }
    return false;
}

enum status access_key_create(struct db *db, struct access_key *key)
{
    if (!user_name_is_valid(key->user))
        return STATUS_INVALID;
    if (db_exists(db, "SELECT 1 FROM access_keys WHERE id = ?1", DB_TEXT(key->id)))
        return STATUS_EXISTS;
    key->created_ms = db_now_ms(db);
    if (!user_exists(db, key->user)) {
        struct entity user = {.kind = ENTITY_USER, .is_owner = true};
        string_copy(user.name, sizeof user.name, key->user);
        TRY(entity_create(db, &user));
    }
    return db_execute(db,
                      "INSERT INTO access_keys (id, owner, admin, read_only, buckets, created_at,"
                      " inactive, expires_at, secret) VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9)",
                      DB_TEXT(key->id), DB_TEXT(key->user), DB_INT(key->admin),
                      DB_INT(key->read_only), DB_TEXT(key->buckets), DB_INT(key->created_ms),
                      DB_INT(key->is_inactive), DB_INT(key->expires_ms), DB_TEXT(key->secret));
}

void access_key_read(struct query *query, struct access_key *key)
{
    string_copy(key->id, sizeof key->id, query_text(query, 0));
    string_copy(key->user, sizeof key->user, query_text(query, 1));
    key->admin = query_int(query, 2);
    key->read_only = query_int(query, 3);
    string_copy(key->buckets, sizeof key->buckets, query_text(query, 4));
    key->created_ms = query_int(query, 5);
    key->is_inactive = query_int(query, 6);
    key->expires_ms = query_int(query, 7);
}

static const char find_sql[] = "SELECT " KEY_COLUMNS ", secret FROM access_keys WHERE id = ?1";

enum status access_key_find(struct db *db, const char *id, struct access_key *key)
{
    struct query *query = db_recall(db, DB_QUESTION(find_sql, DB_TEXT(id)));
    bool found = query_next(query);

    if (found) {
        access_key_read(query, key);
        string_copy(key->secret, sizeof key->secret, query_text(query, KEY_COLUMN_COUNT));
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status access_key_delete(struct db *db, const char *id)
{
    TRY(qos_rule_remove(db, RULE_KEY, id));
    TRY(db_execute(db, "DELETE FROM held_policies WHERE kind = ?1 AND holder = ?2",
                   DB_INT(ENTITY_KEY), DB_TEXT(id)));
    TRY(db_execute(db, "DELETE FROM access_keys WHERE id = ?1", DB_TEXT(id)));
    return db_changes(db) ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status access_keys_count(struct db *db, int64_t *count)
{
    return db_select_int(db, count, "SELECT COUNT(*) FROM access_keys");
}

bool access_key_next_admin(struct db *db, char id[ACCESS_KEY_ID_SIZE])
{
    char after[ACCESS_KEY_ID_SIZE];
    string_copy(after, sizeof after, id);

    struct query *query = db_query(db,
                                   "SELECT id FROM access_keys WHERE id > ?1 AND admin = 1"
                                   " AND read_only = 0 AND expires_at = 0 ORDER BY id LIMIT 1",
                                   DB_TEXT(after));
    bool is_found = query_next(query);

    if (is_found)
        string_copy(id, ACCESS_KEY_ID_SIZE, query_text(query, 0));
    query_end(query);
    return is_found;
}

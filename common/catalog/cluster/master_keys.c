#include "common/catalog/cluster/master_keys.h"

#include "common/base/util.h"
#include "common/catalog/cluster/head.h"
#include "common/catalog/engine/sets.h"

enum status master_key_store(struct db *db, const struct master_key_row *key)
{
    if (db_exists(db, "SELECT 1 FROM master_keys WHERE version = ?1 AND fingerprint <> ?2",
                  DB_INT(key->version), DB_ID(&key->fingerprint)))
        return STATUS_CONFLICT;
    if (key->state == MASTER_KEY_CURRENT)
        TRY(db_execute(db, "UPDATE master_keys SET state = ?2 WHERE state = ?1",
                       DB_INT(MASTER_KEY_CURRENT), DB_INT(MASTER_KEY_READABLE)));
    TRY(db_execute(db,
                   "INSERT INTO master_keys (version, fingerprint, state) VALUES (?1, ?2, ?3)"
                   " ON CONFLICT (version) DO UPDATE SET state = ?3",
                   DB_INT(key->version), DB_ID(&key->fingerprint), DB_INT(key->state)));
    return cluster_map_changed(db);
}

enum status master_keys_load(struct db *db, struct master_key_row **keys, size_t *count)
{
    struct query *query =
        db_query(db, "SELECT version, fingerprint, state FROM master_keys ORDER BY version");
    while (query_next(query))
        *ARRAY_PUSH(*keys, *count) = (struct master_key_row){
            .version = (uint32_t)query_int(query, 0),
            .fingerprint = query_id(query, 1),
            .state = (enum master_key_state)query_int(query, 2),
        };
    return query_end(query);
}

enum status master_key_load(struct db *db, struct master_key_row *key)
{
    struct query *query = db_query(
        db, "SELECT fingerprint, state FROM master_keys WHERE version = ?1", DB_INT(key->version));
    bool found = query_next(query);
    if (found) {
        key->fingerprint = query_id(query, 0);
        key->state = (enum master_key_state)query_int(query, 1);
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

bool master_key_is_new(struct db *db, uint32_t version)
{
    return !db_exists(db,
                      "SELECT 1 FROM master_keys WHERE (version >= ?1 AND state = ?2)"
                      " OR (version = ?1 AND state <> ?3)",
                      DB_INT(version), DB_INT(MASTER_KEY_CURRENT), DB_INT(MASTER_KEY_READABLE));
}

static const char state_sql[] = "SELECT state FROM master_keys WHERE version = ?1";

enum status master_key_find_state(struct db *db, uint32_t version, enum master_key_state *state)
{
    int64_t found;

    TRY(query_single_int(db_recall(db, DB_QUESTION(state_sql, DB_INT(version))), &found));
    *state = (enum master_key_state)found;
    return STATUS_OK;
}

#include "common/catalog/names/lifecycle_passes.h"

static enum status store(struct db *db, const struct lifecycle_pass *pass, int64_t touched_ms)
{
    return db_execute(db,
                      "INSERT INTO lifecycle_passes (bucket, touched_at, stage, key, position, "
                      "upload) VALUES (?1, ?2, ?3, ?4, ?5, ?6) ON CONFLICT (bucket) DO UPDATE SET "
                      "touched_at = ?2, stage = ?3, key = ?4, position = ?5, upload = ?6",
                      DB_INT(pass->bucket), DB_INT(touched_ms), DB_INT(pass->stage),
                      DB_BLOB(text_string(&pass->key), pass->key.length), DB_INT(pass->position),
                      DB_ID(&pass->upload));
}

enum status lifecycle_rules_store(struct db *db, int64_t bucket, struct bytes rules)
{
    TRY(bucket_setting_store(db, bucket, SETTING_LIFECYCLE, rules));
    if (!rules.length)
        return db_execute(db, "DELETE FROM lifecycle_passes WHERE bucket = ?1", DB_INT(bucket));
    return store(db, &(struct lifecycle_pass){.bucket = bucket, .stage = PASS_RESTING}, 0);
}

enum status lifecycle_pass_next(struct db *db, int64_t rested_since_ms, struct lifecycle_pass *pass)
{
    struct query *query =
        db_query(db,
                 "SELECT bucket, stage, key, position, upload FROM lifecycle_passes "
                 "WHERE stage <> 0 OR touched_at <= ?1 ORDER BY touched_at LIMIT 1",
                 DB_INT(rested_since_ms));
    bool found = query_next(query);

    if (found) {
        struct bytes key = query_bytes(query, 2);

        pass->bucket = query_int(query, 0);
        pass->stage = query_int(query, 1);
        if (key.length)
            text_append(&pass->key, key.data, key.length);
        pass->position = query_int(query, 3);
        pass->upload = query_id(query, 4);
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status lifecycle_pass_store(struct db *db, const struct lifecycle_pass *pass)
{
    return store(db, pass, db_now_ms(db));
}

enum status lifecycle_passes_restore(struct db *db)
{
    struct id none = {0};

    return db_execute(
        db,
        "INSERT INTO lifecycle_passes (bucket, touched_at, stage, key, position, upload)"
        " SELECT bucket, 0, ?2, ?3, 0, ?4 FROM bucket_settings WHERE kind = ?1"
        " ON CONFLICT DO NOTHING",
        DB_INT(SETTING_LIFECYCLE), DB_INT(PASS_RESTING), DB_BLOB("", 0), DB_ID(&none));
}

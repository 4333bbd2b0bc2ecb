#include "common/catalog/names/buckets.h"

#include "common/base/util.h"
#include "common/catalog/engine/one_row.h"
#include "common/catalog/engine/sets.h"
#include "common/catalog/feed/subscriptions.h"
#include "common/catalog/names/qos.h"

#define COLUMNS_WITH(usage)                                                                 \
    "id, name, owner, layout, created_at, versioning, lock_enabled, lock_mode, lock_days, " \
    "lock_years, quota_bytes, quota_objects, compression, " usage ", feed_kinds"
#define BUCKET_COLUMNS COLUMNS_WITH("used_bytes, used_objects, changed_in, saved_bytes")

enum {
    BUCKET_COLUMN_COUNT = 18
};

#define WANTED "(?2 >> CAST(kind AS INTEGER)) & 1 = 1"

static const char rules_sql[] = "SELECT " COLUMNS_WITH("0, 0, 0, 0") " FROM buckets WHERE id = ?1";
static const char settings_sql[] =
    "SELECT kind, value FROM bucket_settings WHERE bucket = ?1 AND " WANTED;
static const char with_settings_sql[] =
    "SELECT " BUCKET_COLUMNS ", kind, value FROM buckets"
    " LEFT JOIN bucket_settings ON bucket = id AND " WANTED " WHERE name = ?1";

static void read_bucket(struct query *query, struct bucket *bucket)
{
    bucket->id = query_int(query, 0);
    string_copy(bucket->name, sizeof bucket->name, query_text(query, 1));
    string_copy(bucket->owner, sizeof bucket->owner, query_text(query, 2));
    bucket->layout = query_int(query, 3);
    bucket->created_ms = query_int(query, 4);
    bucket->versioning = query_int(query, 5);
    bucket->lock = (struct bucket_lock){.enabled = query_int(query, 6),
                                        .mode = query_int(query, 7),
                                        .days = query_int(query, 8),
                                        .years = query_int(query, 9)};
    bucket->quota = (struct bucket_usage){query_int(query, 10), query_int(query, 11)};
    bucket->compression = query_int(query, 12);
    bucket->used = (struct bucket_usage){query_int(query, 13), query_int(query, 14)};
    bucket->changed_in = query_int(query, 15);
    bucket->saved_bytes = query_int(query, 16);
    bucket->feed_kinds = query_int(query, 17);
}

static enum status read_single_bucket(struct query *query, struct bucket *bucket)
{
    bool found = query_next(query);

    if (found)
        read_bucket(query, bucket);
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status bucket_find(struct db *db, const char *name, struct bucket *bucket)
{
    return read_single_bucket(
        db_query(db, "SELECT " BUCKET_COLUMNS " FROM buckets WHERE name = ?1", DB_TEXT(name)),
        bucket);
}

enum status bucket_load(struct db *db, int64_t id, struct bucket *bucket)
{
    return read_single_bucket(
        db_query(db, "SELECT " BUCKET_COLUMNS " FROM buckets WHERE id = ?1", DB_INT(id)), bucket);
}

enum status bucket_load_rules(struct db *db, int64_t id, struct bucket *bucket)
{
    return read_single_bucket(db_recall(db, DB_QUESTION(rules_sql, DB_INT(id))), bucket);
}

void bucket_prefetch_rules(struct db *db, int64_t id, unsigned settings)
{
    db_prefetch(db, DB_QUESTION(rules_sql, DB_INT(id)));
    db_prefetch(db, DB_QUESTION(settings_sql, DB_INT(id), DB_INT(settings)));
}

void bucket_prefetch_for_write(struct db *db, int64_t id, unsigned settings)
{
    bucket_prefetch_rules(db, id, settings);
    bucket_state_prefetch(db, id);
}

/* Ids keep up with the clock, so that a catalog restored from a backup does not give out one that
 * manifests on the disks already use. */
static enum status next_bucket_id(struct db *db, int64_t *id)
{
    TRY(db_select_int(db, id, "SELECT latest FROM " BUCKET_IDS_ROW));
    *id = MAX(*id + 1, db_now_ms(db));
    return db_execute(db, "UPDATE bucket_ids SET latest = ?1" WHERE_BUCKET_IDS_ROW, DB_INT(*id));
}

enum status bucket_create(struct db *db, struct bucket *bucket)
{
    if (!bucket_name_is_valid(bucket->name))
        return STATUS_INVALID;

    enum status status = bucket_find(db, bucket->name, bucket);
    if (status != STATUS_NOT_FOUND)
        return status == STATUS_OK ? STATUS_EXISTS : status;

    int64_t layout = bucket->layout;
    if (!layout)
        TRY(db_select_int(db, &layout, "SELECT default_layout FROM " CLUSTER_ROW));
    TRY(next_bucket_id(db, &bucket->id));
    bucket->layout = layout;
    bucket->created_ms = db_now_ms(db);
    TRY(db_execute(
        db, "INSERT INTO buckets (id, name, owner, layout, created_at) VALUES (?1, ?2, ?3, ?4, ?5)",
        DB_INT(bucket->id), DB_TEXT(bucket->name), DB_TEXT(bucket->owner), DB_INT(layout),
        DB_INT(bucket->created_ms)));
    return bucket_note_change(db, bucket->id); /* manifests name a bucket only by its id */
}

enum status buckets_list(struct db *db, const char *owner, const char *first, size_t limit,
                         struct bucket **buckets, size_t *count)
{
    struct query *query =
        db_query(db,
                 "SELECT " BUCKET_COLUMNS " FROM buckets "
                 "WHERE name >= ?1 AND (?2 = '' OR owner = ?2) ORDER BY name LIMIT ?3",
                 DB_TEXT(first ? first : ""), DB_TEXT(owner ? owner : ""),
                 DB_INT(MIN(limit, (size_t)INT32_MAX)));

    *buckets = NULL;
    *count = 0;
    while (query_next(query))
        read_bucket(query, ARRAY_PUSH(*buckets, *count));
    return query_end(query);
}

enum status buckets_list_layouts(struct db *db, uint32_t **layouts, size_t *count)
{
    struct query *query =
        db_query(db, "SELECT layout FROM buckets UNION SELECT default_layout FROM " CLUSTER_ROW);

    while (query_next(query))
        *ARRAY_PUSH(*layouts, *count) = (uint32_t)query_int(query, 0);
    return query_end(query);
}

enum status buckets_sum(struct db *db, int64_t *count, struct bucket_usage *used)
{
    struct query *query = db_query(db, "SELECT COUNT(*), COALESCE(SUM(used_bytes), 0),"
                                       " COALESCE(SUM(used_objects), 0) FROM buckets");

    if (query_next(query)) {
        *count = query_int(query, 0);
        *used = (struct bucket_usage){query_int(query, 1), query_int(query, 2)};
    }
    return query_end(query);
}

static bool publishes_alike(const struct bucket *a, const struct bucket *b)
{
    return a->versioning == b->versioning && a->lock.enabled == b->lock.enabled &&
           a->lock.mode == b->lock.mode && a->lock.days == b->lock.days &&
           a->lock.years == b->lock.years;
}

enum status bucket_update(struct db *db, const struct bucket *bucket)
{
    struct bucket old;

    /* Recovery must publish a later PUT under the same settings as its commit did. */
    TRY(bucket_load(db, bucket->id, &old));
    if (!publishes_alike(&old, bucket))
        TRY(bucket_note_change(db, bucket->id));
    return db_execute(db,
                      "UPDATE buckets SET layout = ?2, versioning = ?3, lock_enabled = ?4, "
                      "lock_mode = ?5, lock_days = ?6, lock_years = ?7, quota_bytes = ?8, "
                      "quota_objects = ?9 WHERE id = ?1",
                      DB_INT(bucket->id), DB_INT(bucket->layout), DB_INT(bucket->versioning),
                      DB_INT(bucket->lock.enabled), DB_INT(bucket->lock.mode),
                      DB_INT(bucket->lock.days), DB_INT(bucket->lock.years),
                      DB_INT(bucket->quota.bytes), DB_INT(bucket->quota.objects));
}

enum status bucket_set_compression(struct db *db, int64_t id, enum compression compression)
{
    /* Recovery must not publish a compressed PUT into a catalog that lacks the feature's flag. */
    TRY(bucket_note_change(db, id));
    return db_execute(db, "UPDATE buckets SET compression = ?2 WHERE id = ?1", DB_INT(id),
                      DB_INT(compression));
}

enum status bucket_set_owner(struct db *db, int64_t id, const char *owner)
{
    TRY(db_execute(db, "UPDATE feeds SET owner = ?2 WHERE bucket = ?1", DB_INT(id),
                   DB_TEXT(owner)));
    return db_execute(db, "UPDATE buckets SET owner = ?2 WHERE id = ?1", DB_INT(id),
                      DB_TEXT(owner));
}

bool bucket_has_versions(struct db *db, int64_t id)
{
    return db_exists(db, "SELECT 1 FROM versions WHERE bucket = ?1 LIMIT 1", DB_INT(id));
}

enum status bucket_delete(struct db *db, int64_t id)
{
    if (bucket_has_versions(db, id) ||
        db_exists(db, "SELECT 1 FROM uploads WHERE bucket = ?1 LIMIT 1", DB_INT(id)))
        return STATUS_CONFLICT;

    struct bucket bucket;
    TRY(bucket_load(db, id, &bucket));
    TRY(qos_rule_remove(db, RULE_BUCKET, bucket.name));
    if (bucket.feed_kinds)
        TRY(subscriptions_close_bucket(db, id));
    TRY(db_execute(db, "DELETE FROM bucket_settings WHERE bucket = ?1", DB_INT(id)));
    TRY(db_execute(db, "DELETE FROM compression_walks WHERE bucket = ?1", DB_INT(id)));
    TRY(db_execute(db, "DELETE FROM lifecycle_passes WHERE bucket = ?1", DB_INT(id)));
    return db_execute(db, "DELETE FROM buckets WHERE id = ?1", DB_INT(id));
}

/* From the kind in `column`, and the value after it. */
static void read_setting(struct query *query, int column, struct bucket_settings *settings)
{
    uint64_t kind = query_int(query, column);
    struct bytes value = query_bytes(query, column + 1);

    if (value.length && kind < SETTING_COUNT)
        text_append(&settings->values[kind], value.data, value.length);
}

void bucket_prefetch_with_settings(struct db *db, const char *name, unsigned wanted)
{
    db_prefetch(db, DB_QUESTION(with_settings_sql, DB_TEXT(name), DB_INT(wanted)));
}

enum status bucket_find_with_settings(struct db *db, const char *name, unsigned wanted,
                                      struct bucket *bucket, struct bucket_settings *settings)
{
    struct query *query =
        db_recall(db, DB_QUESTION(with_settings_sql, DB_TEXT(name), DB_INT(wanted)));
    bool found = false;

    bucket_settings_free(settings);
    while (query_next(query)) {
        if (!found)
            read_bucket(query, bucket);
        found = true;
        read_setting(query, BUCKET_COLUMN_COUNT, settings);
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status bucket_settings_load(struct db *db, int64_t id, unsigned wanted,
                                 struct bucket_settings *settings)
{
    struct query *query = db_recall(db, DB_QUESTION(settings_sql, DB_INT(id), DB_INT(wanted)));

    bucket_settings_free(settings);
    while (query_next(query))
        read_setting(query, 0, settings);
    return query_end(query);
}

void bucket_settings_free(struct bucket_settings *settings)
{
    for (size_t i = 0; i < SETTING_COUNT; i++)
        text_free(&settings->values[i]);
}

enum status bucket_setting_store(struct db *db, int64_t id, enum bucket_setting setting,
                                 struct bytes value)
{
    if (!value.length)
        return db_execute(db, "DELETE FROM bucket_settings WHERE bucket = ?1 AND kind = ?2",
                          DB_INT(id), DB_INT(setting));
    return db_execute(db,
                      "INSERT INTO bucket_settings (bucket, kind, value) VALUES (?1, ?2, ?3) "
                      "ON CONFLICT (bucket, kind) DO UPDATE SET value = excluded.value",
                      DB_INT(id), DB_INT(setting), DB_BYTES(value));
}

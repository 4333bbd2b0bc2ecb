/* A key's versions are ordered by position, and each that is written here goes above the latest.
 * The latest is hidden only if it is a delete marker; all the others are hidden. */
#include "common/catalog/names/versions.h"

#include <time.h>

#include "common/base/util.h"
#include "common/catalog/engine/driver.h"
#include "common/catalog/engine/outbox.h"
#include "common/catalog/names/multipart.h"

#define SELECT_VERSIONS "SELECT " VERSION_COLUMNS " FROM versions WHERE bucket = ?1 "
#define AT_POSITION "AND key = ?2 AND position = ?3"
#define NEWEST_HIDDEN "AND hidden = 1 AND key = ?2 ORDER BY position LIMIT 1"

/* Given "hidden IN (0, 1)", PostgreSQL may read the whole bucket. */
#define SELECT_EITHER(condition)                                              \
    SELECT_VERSIONS "AND hidden = 0 " condition " UNION ALL " SELECT_VERSIONS \
                    "AND hidden = 1 " condition

static const char visible_sql[] = SELECT_VERSIONS "AND hidden = 0 AND key = ?2";
static const char newest_hidden_sql[] = SELECT_VERSIONS NEWEST_HIDDEN;
static const char hidden_null_sql[] = SELECT_VERSIONS "AND key = ?2 AND hidden = 1 AND is_null = 1";
static const char at_position_sql[] = SELECT_EITHER(AT_POSITION);
static const char by_id_sql[] =
    SELECT_EITHER("AND key = ?2 AND position = (SELECT i.position FROM version_ids i"
                  " WHERE i.bucket = ?1 AND i.key = ?2 AND i.id = ?3)");

#define OF_KEY(sql, bucket, key) DB_QUESTION(sql, DB_INT(bucket), DB_BYTES(key))
#define AT(bucket, key, position) \
    DB_QUESTION(at_position_sql, DB_INT(bucket), DB_BYTES(key), DB_INT(position))
#define BY_ID(bucket, key, id) DB_QUESTION(by_id_sql, DB_INT(bucket), DB_BYTES(key), DB_TEXT(id))

void version_free(struct version *version)
{
    record_free(version->record);
    *version = (struct version){0};
}

static bool has_id_row(const struct version *version)
{
    return position_is_timed(version->position) && !version->is_null;
}

static void name_version(struct version *version, const Object__Place *place)
{
    if (version->is_null)
        string_copy(version->id.chars, sizeof version->id.chars, "null");
    else if (place && place->version_id[0])
        string_copy(version->id.chars, sizeof version->id.chars, place->version_id);
    else
        version->id = version_id_make(version->position, &version->content.id);
}

int64_t version_order_us(const struct version *version)
{
    const Object__Record *record = version->record;

    return record->place ? record->place->order_us : record->modified_ms * 1000;
}

int64_t version_replacement_time(const Object__Record *older, const Object__Record *newer)
{
    return MAX(older->modified_ms, newer->modified_ms);
}

enum status version_read(struct query *query, int64_t bucket, struct version *version)
{
    *version = (struct version){.content = {bucket, query_id(query, 2)},
                                .position = query_int(query, 1),
                                .is_null = query_int(query, 3),
                                .is_marker = query_int(query, 4),
                                .replaced_ms = query_int(query, 5),
                                .added_in = query_int(query, 7)};
    TRY(record_unpack(query_bytes(query, 6), &version->record));
    name_version(version, version->record->place);
    return STATUS_OK;
}

static enum status read_first(struct query *query, int64_t bucket, struct version *version)
{
    enum status status = STATUS_NOT_FOUND;

    version_free(version);
    if (query_next(query))
        status = version_read(query, bucket, version);
    TRY(query_end(query));
    return status;
}

static enum status find(struct db *db, struct db_question question, struct version *version)
{
    return read_first(db_lookup(db, question), question.values[0].number, version);
}

void version_prefetch(struct db *db, const struct bucket *bucket, struct bytes key, const char *id)
{
    int64_t position;

    if (id && strcmp(id, "null") != 0) {
        if (version_id_position(id, &position))
            db_prefetch(db, AT(bucket->id, key, position));
        db_prefetch(db, BY_ID(bucket->id, key, id));
        return;
    }
    db_prefetch(db, OF_KEY(visible_sql, bucket->id, key));
    if (id || bucket->versioning == VERSIONING_SUSPENDED)
        db_prefetch(db, OF_KEY(hidden_null_sql, bucket->id, key));
    if (!id && bucket->versioning != VERSIONING_NEVER)
        db_prefetch(db, OF_KEY(newest_hidden_sql, bucket->id, key));
}

/* Its content is known only once the version is, so this takes effect in the next run. */
static void prefetch_release(struct db *db, struct db_question version)
{
    if (!db_is_known(db, version))
        return;

    struct query *query = db_peek(db, version);
    if (query_next(query) && !query_int(query, 4))
        content_prefetch_release(
            db, &(struct content_ref){version.values[0].number, query_id(query, 2)});
    query_end(query);
}

void version_prefetch_for_write(struct db *db, const struct bucket *bucket, struct bytes key,
                                const char *id)
{
    int64_t position;

    version_prefetch(db, bucket, key, id);
    if (id && strcmp(id, "null") != 0) {
        if (version_id_position(id, &position))
            prefetch_release(db, AT(bucket->id, key, position));
        prefetch_release(db, BY_ID(bucket->id, key, id));
    } else if (id || bucket->versioning != VERSIONING_ENABLED) {
        content_prefetch_release_by_key(db, bucket->id, key);
        prefetch_release(db, OF_KEY(hidden_null_sql, bucket->id, key));
    }
}

static enum status find_null(struct db *db, int64_t bucket, struct bytes key,
                             struct version *version)
{
    enum status status = find(db, OF_KEY(visible_sql, bucket, key), version);

    if (status == STATUS_NOT_FOUND || (status == STATUS_OK && !version->is_null))
        return find(db, OF_KEY(hidden_null_sql, bucket, key), version);
    return status;
}

static enum status find_latest(struct db *db, const struct bucket *bucket, struct bytes key,
                               struct version *version)
{
    enum status status = find(db, OF_KEY(visible_sql, bucket->id, key), version);

    if (status == STATUS_NOT_FOUND && bucket->versioning != VERSIONING_NEVER)
        return find(db, OF_KEY(newest_hidden_sql, bucket->id, key), version);
    return status;
}

enum status version_find(struct db *db, const struct bucket *bucket, struct bytes key,
                         const char *id, struct version *version)
{
    int64_t position;

    if (!id)
        return find_latest(db, bucket, key, version);
    if (strcmp(id, "null") == 0)
        return find_null(db, bucket->id, key, version);
    if (version_id_position(id, &position)) {
        db_prefetch(db, BY_ID(bucket->id, key, id));

        enum status status = find(db, AT(bucket->id, key, position), version);
        if (status == STATUS_OK ? strcmp(version->id.chars, id) == 0 : status != STATUS_NOT_FOUND)
            return status;
    }
    return find(db, BY_ID(bucket->id, key, id), version);
}

enum status version_find_by_content(struct db *db, const struct content_ref *content,
                                    struct bytes key, struct version *version)
{
    struct query *query =
        db_query(db, SELECT_EITHER("AND key = ?2 AND id = ?3 AND is_marker = 0") " LIMIT 1",
                 DB_INT(content->bucket), DB_BYTES(key), DB_ID(&content->id));

    return read_first(query, content->bucket, version);
}

/* One step's deletes all run before its inserts, so a key may get only one version in each. */
static void follow_earlier_addition(struct db *db, int64_t bucket, struct bytes key)
{
    if (db_is_assumed(db, OF_KEY(visible_sql, bucket, key)))
        db_barrier(db);
}

/* One that was found hidden may have been promoted since, by this batch. */
static bool may_be_visible(const struct version *version)
{
    return !version->is_marker;
}

static enum status delete_row(struct db *db, struct bytes key, const struct version *version)
{
    static const struct db_set delete = {
        "DELETE FROM versions WHERE bucket = ?1 AND hidden = ?4 " AT_POSITION,
        .phase = PHASE_VACATE};
    int64_t bucket = version->content.bucket;

    db_assume(db, AT(bucket, key, version->position));
    if (has_id_row(version))
        db_assume(db, BY_ID(bucket, key, version->id.chars));
    for (int hidden = !may_be_visible(version); hidden <= version_is_hidden(version); hidden++)
        TRY(db_stage(db, &delete, DB_INT(bucket), DB_BYTES(key), DB_INT(version->position),
                     DB_INT(hidden)));
    return STATUS_OK;
}

static enum status insert_row(struct db *db, struct bytes key, const struct version *version,
                              const Object__Record *record)
{
    static const struct db_set insert = {
        "INSERT INTO versions (bucket, hidden, " VERSION_COLUMNS ") VALUES (?1, ?2, ?3, ?4, ?5, ?6,"
        " ?7, ?8, ?9, CASE WHEN ?10 = ?11 THEN " SEQUENCE_SQL " ELSE ?10 END)",
        .phase = PHASE_INSERT};
    int64_t bucket = version->content.bucket;
    struct text packed = {0};

    record_pack(record, &packed);
#define ROW                                                                                 \
    DB_BYTES(key), DB_INT(version->position), DB_ID(&version->content.id),                  \
        DB_INT(version->is_null), DB_INT(version->is_marker), DB_INT(version->replaced_ms), \
        DB_BLOB(packed.data, packed.length), DB_INT(version->added_in)
    enum status status = db_stage(db, &insert, DB_INT(bucket), DB_INT(version_is_hidden(version)),
                                  ROW, DB_INT(SEQUENCE_PENDING));

    /* Each row that is inserted is the newest of its run, or else all answers are forgotten. */
    db_assume(db, OF_KEY(version_is_hidden(version) ? newest_hidden_sql : visible_sql, bucket, key),
              ROW);
    if (version->is_null && version_is_hidden(version))
        db_assume(db, OF_KEY(hidden_null_sql, bucket, key), ROW);
    db_assume(db, AT(bucket, key, version->position), ROW);
    if (has_id_row(version))
        db_assume(db, BY_ID(bucket, key, version->id.chars), ROW);
#undef ROW
    text_free(&packed);
    return status;
}

/* The collector takes the parts with their content, but never sees one that is small. */
enum status version_release_content(struct db *db, struct bytes key, const struct version *version)
{
    const Object__Record *record = version->record;
    uint64_t stored_bytes = record_is_compressed(record) ? record->packed_size : record->size;

    if (record->part_count == 1 || (record->part_count && stored_bytes <= CONTENT_SMALL_BYTES))
        TRY(parts_forget(db, &version->content));
    return content_release_by_key(db, &version->content, key);
}

/* Every version ends here, so nothing gets past an object lock. */
static enum status drop(struct db *db, struct bytes key, const struct version *version,
                        bool bypass_governance, struct bucket_usage *growth)
{
    static const struct db_set delete_id = {
        "DELETE FROM version_ids WHERE bucket = ?1 AND key = ?2 AND id = ?3",
        .phase = PHASE_VACATE};

    if (record_is_locked(version->record, db_now_ms(db), bypass_governance))
        return STATUS_DENIED;
    if (!version->is_marker) {
        growth->bytes -= (int64_t)version->record->size;
        growth->objects--;
        TRY(bucket_add_saving(db, version->content.bucket, -record_saved_bytes(version->record)));
        TRY(version_release_content(db, key, version));
    }
    if (version->is_null)
        db_assume(db, OF_KEY(hidden_null_sql, version->content.bucket, key));
    if (has_id_row(version))
        TRY(db_stage(db, &delete_id, DB_INT(version->content.bucket), DB_BYTES(key),
                     DB_TEXT(version->id.chars)));
    return delete_row(db, key, version);
}

/* Moves the latest version out of the way of `added`. A key has one null version at most. */
static enum status supersede(struct db *db, struct bytes key, struct version *latest,
                             const struct version *added, const Object__Record *record,
                             struct bucket_usage *growth)
{
    int64_t bucket = latest->content.bucket;

    if (added->is_null && latest->is_null) {
        if (latest->is_marker)
            db_forget(db, OF_KEY(newest_hidden_sql, bucket, key));
        return drop(db, key, latest, false, growth);
    }

    struct version null = {0};
    enum status status =
        added->is_null ? find(db, OF_KEY(hidden_null_sql, bucket, key), &null) : STATUS_NOT_FOUND;

    if (status == STATUS_OK)
        status = drop(db, key, &null, false, growth);
    version_free(&null);
    TRY(status == STATUS_NOT_FOUND ? STATUS_OK : status);

    TRY(delete_row(db, key, latest));
    latest->replaced_ms =
        record->origin ? version_replacement_time(latest->record, record) : db_now_ms(db);
    return insert_row(db, key, latest, latest->record);
}

static void apply_default_retention(const struct bucket_lock *lock, Object__Record *record)
{
    time_t seconds = record->modified_ms / 1000;
    struct tm date;

    /* Its origin may have decided that it has none. */
    if (lock->mode == OBJECT__LOCK_MODE__NONE || record->lock_mode != OBJECT__LOCK_MODE__NONE ||
        record->retention_changed_ms)
        return;
    gmtime_r(&seconds, &date);
    date.tm_year += (int)lock->years;
    date.tm_mday += (int)lock->days;
    record->lock_mode = lock->mode;
    record->retain_until_ms = timegm(&date) * 1000 + record->modified_ms % 1000;
}

/* A plain PUT is answered before the journal has it, because recovery can publish it from its
 * manifest. These are the cases in which recovery would get that wrong. `latest` may be empty. */
static void require_journal_unless_manifest_suffices(struct db *db, const struct bucket *bucket,
                                                     const struct version *latest,
                                                     const Object__Record *record)
{
    /* Manifests hold no version id, which an unanswered PUT to the same key could shift. */
    if (bucket->versioning == VERSIONING_ENABLED) {
        journal_require(db);
        return;
    }

    /* Nor do they show in which order two changes to a key or its bucket were committed. And
     * recovery lets no manifest replace a newer version, and may find one that has been deleted. */
    journal_require_if_behind(db, latest->added_in);
    bucket_require_journal_if_changed(db, bucket->id, record->modified_ms);
    if (latest->record && record->modified_ms < latest->record->modified_ms)
        journal_require(db);
}

/* `latest` is empty if there is none, or if `added` goes below it. */
static enum status add(struct db *db, const struct bucket *bucket, struct bytes key,
                       struct version *latest, const struct version *added, Object__Record *stored)
{
    static const struct db_set insert_id = {
        "INSERT INTO version_ids (bucket, key, id, position) VALUES (?1, ?2, ?3, ?4)",
        .phase = PHASE_INSERT};
    struct bucket_usage growth = {(int64_t)stored->size, !added->is_marker};

    follow_earlier_addition(db, bucket->id, key);
    if (latest->record)
        TRY(supersede(db, key, latest, added, stored, &growth));
    TRY(bucket_add_usage_within(db, bucket->id, growth, bucket->quota));
    TRY(bucket_add_saving(db, bucket->id, record_saved_bytes(stored)));
    if (added->is_marker)
        db_assume(db, OF_KEY(visible_sql, bucket->id, key));
    else
        apply_default_retention(&bucket->lock, stored);
    if (has_id_row(added))
        TRY(db_stage(db, &insert_id, DB_INT(bucket->id), DB_BYTES(key), DB_TEXT(added->id.chars),
                     DB_INT(added->position)));
    return insert_row(db, key, added, stored);
}

/* A write goes on top whatever the clock says, so its order may be later than its time. */
static void place_above(const struct version *latest, struct version *added, Object__Record *stored,
                        Object__Place *place)
{
    place->order_us = MAX(stored->modified_ms * 1000, version_order_us(latest) + 1);
    if (place->order_us != stored->modified_ms * 1000)
        stored->place = place;
    added->position = position_is_timed(latest->position) ? position_of_order(place->order_us, 0)
                                                          : latest->position - 1;
    if (position_is_timed(added->position))
        stored->required_features |= RECORD_FEATURE_ORIGIN;
}

enum status version_add(struct db *db, const struct bucket *bucket, struct bytes key,
                        const struct id *content, const Object__Record *record,
                        struct version *added)
{
    struct version latest = {0};
    Object__Record stored = *record;
    Object__Place place = OBJECT__PLACE__INIT;

    *added = (struct version){.content = {bucket->id, content ? *content : id_timed()},
                              .is_null = bucket->versioning != VERSIONING_ENABLED,
                              .is_marker = !content,
                              .added_in = SEQUENCE_PENDING};

    enum status status = find_latest(db, bucket, key, &latest);

    require_journal_unless_manifest_suffices(db, bucket, &latest, record);
    if (status == STATUS_OK)
        place_above(&latest, added, &stored, &place);
    name_version(added, NULL);
    if (status == STATUS_OK || status == STATUS_NOT_FOUND)
        status = add(db, bucket, key, &latest, added, &stored);
    version_free(&latest);
    return status;
}

enum status version_add_at(struct db *db, const struct bucket *bucket, struct bytes key,
                           const Object__Record *record, const struct version *added)
{
    struct version latest = {0};
    Object__Record stored = *record;
    enum status status = added->replaced_ms ? STATUS_OK : find_latest(db, bucket, key, &latest);

    if (status == STATUS_OK || status == STATUS_NOT_FOUND)
        status = add(db, bucket, key, &latest, added, &stored);
    version_free(&latest);
    return status;
}

enum status version_add_marker(struct db *db, const struct bucket *bucket, struct bytes key,
                               const char *owner, struct version *added)
{
    Object__Record record = OBJECT__RECORD__INIT;

    record.modified_ms = db_now_ms(db);
    record.owner = (char *)owner;
    return version_add(db, bucket, key, NULL, &record, added);
}

enum status version_update(struct db *db, struct bytes key, const struct version *version)
{
    struct text packed = {0};

    record_pack(version->record, &packed);
    for (int hidden = !may_be_visible(version); hidden <= version_is_hidden(version); hidden++)
        db_execute(db,
                   "UPDATE versions SET record = ?5 WHERE bucket = ?1 AND hidden = ?4 " AT_POSITION,
                   DB_INT(version->content.bucket), DB_BYTES(key), DB_INT(version->position),
                   DB_INT(hidden), DB_BLOB(packed.data, packed.length));
    text_free(&packed);
    return db_failure(db);
}

enum status version_stage_update(struct db *db, struct bytes key, const struct version *version)
{
    static const struct db_set update = {
        "UPDATE versions SET record = ?5 WHERE bucket = ?1 AND hidden = ?4 " AT_POSITION,
        .phase = PHASE_UPDATE};
    int64_t bucket = version->content.bucket;
    struct text packed = {0};

    db_forget(db, OF_KEY(visible_sql, bucket, key));
    db_forget(db, OF_KEY(newest_hidden_sql, bucket, key));
    db_forget(db, OF_KEY(hidden_null_sql, bucket, key));
    db_forget(db, AT(bucket, key, version->position));
    db_forget(db, BY_ID(bucket, key, version->id.chars));
    record_pack(version->record, &packed);
    enum status status =
        db_stage(db, &update, DB_INT(bucket), DB_BYTES(key), DB_INT(version->position),
                 DB_INT(version_is_hidden(version)), DB_BLOB(packed.data, packed.length));
    text_free(&packed);
    return status;
}

#define HAS_NO_VISIBLE \
    "(SELECT 1 FROM versions v WHERE v.bucket = ?1 AND v.hidden = 0 AND v.key = ?2) IS NULL"
#define NEWEST_HIDDEN_ROW                                                                         \
    "WHERE bucket = ?1 AND hidden = 1 AND key = ?2 AND position = (SELECT position FROM versions" \
    " WHERE bucket = ?1 " NEWEST_HIDDEN ")"

/* Makes the newest version the latest, if the key has none. It looks nothing up, so it may follow
 * the removal of any number of the key's versions. */
static enum status promote_next(struct db *db, int64_t bucket, struct bytes key)
{
    static const struct db_set steps[] = {
        {"UPDATE versions SET replaced_at = 0 " NEWEST_HIDDEN_ROW
         " AND replaced_at <> 0 AND " HAS_NO_VISIBLE,
         PHASE_REFILL, MERGE_MAX, 2},
        {"INSERT INTO versions (bucket, hidden, " VERSION_COLUMNS
         ") SELECT bucket, 0, " VERSION_COLUMNS " FROM versions " NEWEST_HIDDEN_ROW
         " AND is_marker = 0 AND replaced_at = 0",
         PHASE_REFILL, MERGE_MAX, 2},
        {"DELETE FROM versions " NEWEST_HIDDEN_ROW " AND is_marker = 0 AND replaced_at = 0",
         PHASE_REFILL, MERGE_MAX, 2},
    };

    db_forget(db, OF_KEY(visible_sql, bucket, key));
    db_forget(db, OF_KEY(newest_hidden_sql, bucket, key));
    db_forget(db, OF_KEY(hidden_null_sql, bucket, key));
    for (size_t i = 0; i < ARRAY_SIZE(steps); i++)
        TRY(db_stage(db, &steps[i], DB_INT(bucket), DB_BYTES(key)));
    return STATUS_OK;
}

enum status version_remove(struct db *db, const struct bucket *bucket, struct bytes key,
                           const struct version *version, bool bypass_governance)
{
    struct bucket_usage growth = {0};

    follow_earlier_addition(db, bucket->id, key);
    TRY(drop(db, key, version, bypass_governance, &growth));

    /* Until the journal has this, recovery would take the version for the latest, and so misplace
     * a later PUT. */
    if (bucket->versioning == VERSIONING_NEVER) {
        db_assume(db, OF_KEY(visible_sql, bucket->id, key));
        TRY(bucket_note_removal(db, bucket->id, version->record->modified_ms));
    } else {
        if (!version->replaced_ms)
            TRY(bucket_note_change(db, bucket->id));
        TRY(promote_next(db, bucket->id, key));
    }
    return bucket_add_usage(db, bucket->id, growth);
}

static const char noncurrent_sql[] =
    "SELECT count(*) FROM (SELECT 1 FROM versions WHERE bucket = ?1 AND hidden = 1 "
    "AND key = ?2 AND position < ?3 AND replaced_at > 0 LIMIT ?4) AS noncurrent";
#define NONCURRENT(of)                                                                             \
    DB_QUESTION(noncurrent_sql, DB_INT((of)->bucket), DB_BYTES((of)->key), DB_INT((of)->position), \
                DB_INT((of)->limit))

void versions_prefetch_count(struct db *db, const struct noncurrent_count *of)
{
    db_prefetch(db, NONCURRENT(of));
}

enum status versions_count_noncurrent(struct db *db, const struct noncurrent_count *of,
                                      int64_t *count)
{
    return query_single_int(db_lookup(db, NONCURRENT(of)), count);
}

/* A version that goes on top takes the lookups and sets of any other write. One that goes lower is
 * rare, and is placed under the lock with plain statements. */
#include "common/catalog/names/origins.h"

#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/engine/driver.h"
#include "common/catalog/engine/outbox.h"

enum {
    SEAL_MAX_BYTES = 12 << 10
};

/* The key's versions from position ?3 to ?4, up to ?5 of them. */
#define RUN(hidden, direction)                                                         \
    "SELECT * FROM (SELECT " VERSION_COLUMNS                                           \
    " FROM versions WHERE bucket = ?1 AND hidden = " hidden                            \
    " AND key = ?2 AND position >= ?3 AND position <= ?4 ORDER BY position " direction \
    " LIMIT ?5) AS run" hidden
#define BETWEEN(direction) \
    RUN("0", direction) " UNION ALL " RUN("1", direction) " ORDER BY 2 " direction " LIMIT ?5"

static const char newest_first_sql[] = BETWEEN("ASC");
static const char oldest_first_sql[] = BETWEEN("DESC");

/* One key of one bucket, in a transaction. */
struct history {
    struct db *db;
    const struct bucket *bucket;
    struct bytes key;
};

struct span {
    struct version *versions;
    size_t count;
};

static void span_free(struct span *span)
{
    for (size_t i = 0; i < span->count; i++)
        version_free(&span->versions[i]);
    free(span->versions);
}

#define SPAN __attribute__((cleanup(span_free))) struct span
#define VERSION __attribute__((cleanup(version_free))) struct version

static enum status span_load(const struct history *history, const char *sql, int64_t newest,
                             int64_t oldest, size_t limit, struct span *span)
{
    struct query *query =
        db_query(history->db, sql, DB_INT(history->bucket->id), DB_BYTES(history->key),
                 DB_INT(newest), DB_INT(oldest), DB_INT(limit));
    enum status status = STATUS_OK;

    while (status == STATUS_OK && query_next(query))
        status = version_read(query, history->bucket->id, ARRAY_PUSH(span->versions, span->count));
    TRY(query_end(query));
    return status;
}

static const char enabled_sql[] = "SELECT 1 FROM bucket_settings WHERE bucket = ?1 AND kind = ?2";
#define ENABLED(bucket) DB_QUESTION(enabled_sql, DB_INT(bucket), DB_INT(SETTING_ORIGINS))

void origins_prefetch_enabled(struct db *db, int64_t bucket)
{
    db_prefetch(db, ENABLED(bucket));
}

bool origins_are_enabled(struct db *db, int64_t bucket)
{
    return query_has_row(db_lookup(db, ENABLED(bucket)));
}

enum status origins_enable(struct db *db, int64_t bucket, struct error *error)
{
    if (origins_are_enabled(db, bucket))
        return STATUS_OK;
    TRY(db_failure(db));
    TRY(feature_enable(db, FEATURE_ORIGINS, error));
    return bucket_setting_store(db, bucket, SETTING_ORIGINS, bytes_of_string("on"));
}

/* Gives a version the timed position of `order_us` and `slot`. It keeps its id. */
static enum status move(const struct history *history, struct version *version, int64_t order_us,
                        size_t slot)
{
    struct db *db = history->db;
    int64_t from = version->position;
    int64_t to = position_of_order(order_us, slot);
    struct text packed = {0};

    if (from == to)
        return STATUS_OK;
    record_set_place(version->record, version->is_null ? "" : version->id.chars, order_us);
    version->record->required_features |= RECORD_FEATURE_ORIGIN;
    record_pack(version->record, &packed);
    db_execute(
        db, "DELETE FROM versions WHERE bucket = ?1 AND hidden = ?2 AND key = ?3 AND position = ?4",
        DB_INT(history->bucket->id), DB_INT(version_is_hidden(version)), DB_BYTES(history->key),
        DB_INT(from));
    db_execute(db,
               "INSERT INTO versions (bucket, hidden, " VERSION_COLUMNS
               ") VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)",
               DB_INT(history->bucket->id), DB_INT(version_is_hidden(version)),
               DB_BYTES(history->key), DB_INT(to), DB_ID(&version->content.id),
               DB_INT(version->is_null), DB_INT(version->is_marker), DB_INT(version->replaced_ms),
               DB_BLOB(packed.data, packed.length), DB_INT(version->added_in));
    text_free(&packed);
    version->position = to;
    if (version->is_null)
        return db_failure(db);
    return db_execute(db,
                      "INSERT INTO version_ids (bucket, key, id, position) VALUES (?1, ?2, ?3, ?4)"
                      " ON CONFLICT (bucket, key, id) DO UPDATE SET position = excluded.position",
                      DB_INT(history->bucket->id), DB_BYTES(history->key),
                      DB_TEXT(version->id.chars), DB_INT(to));
}

bool version_order_is_final(const struct version *version)
{
    return position_is_timed(version->position) || !version->replaced_ms;
}

enum status versions_settle(struct db *db, const struct bucket *bucket, struct bytes key,
                            int64_t floor_us, bool *is_done)
{
    const struct history history = {db, bucket, key};
    SPAN counted = {0};
    SPAN above = {0};

    *is_done = true;
    TRY(origins_enable(db, bucket->id, NULL));
    TRY(span_load(&history, newest_first_sql, POSITION_NEWEST_COUNTED, INT64_MAX,
                  SETTLE_BATCH_VERSIONS + 1, &counted));
    if (counted.count == 0)
        return STATUS_OK;
    TRY(span_load(&history, oldest_first_sql, INT64_MIN, POSITION_NEWEST_COUNTED - 1, 1, &above));

    int64_t order_us = above.count ? version_order_us(above.versions) : INT64_MAX;
    for (size_t i = 0; i < counted.count; i++) {
        order_us = MIN(version_order_us(&counted.versions[i]), order_us - 1);
        if (order_us < floor_us)
            break;
        *is_done = i < SETTLE_BATCH_VERSIONS;
        if (*is_done)
            TRY(move(&history, &counted.versions[i], order_us, 0));
    }
    return STATUS_OK;
}

enum status versions_need_settling(struct db *db, const struct bucket *bucket, struct bytes key,
                                   int64_t order_us, bool *are_many)
{
    VERSION latest = {0};
    enum status status = version_find(db, bucket, key, NULL, &latest);

    *are_many = false;
    if (status != STATUS_OK || version_order_us(&latest) < order_us)
        return status == STATUS_NOT_FOUND ? STATUS_OK : status;
    *are_many = db_exists(db,
                          "SELECT 1 FROM versions WHERE bucket = ?1 AND hidden = 1 AND key = ?2"
                          " AND position >= ?3 ORDER BY position LIMIT 1 OFFSET ?4",
                          DB_INT(bucket->id), DB_BYTES(key), DB_INT(POSITION_NEWEST_COUNTED),
                          DB_INT(SETTLE_BATCH_VERSIONS - 1));
    return db_failure(db);
}

/* Gives `added` its position among the versions of its order, which may have to make room. */
static enum status take_slot(const struct history *history, struct version *added, int64_t order_us)
{
    SPAN peers = {0};
    size_t slot = 0;

    TRY(span_load(history, oldest_first_sql, position_of_order(order_us, POSITION_SLOTS - 1),
                  position_of_order(order_us, 0), POSITION_SLOTS, &peers));
    if (peers.count == POSITION_SLOTS)
        return STATUS_INVALID;
    while (slot < peers.count && strcmp(peers.versions[slot].id.chars, added->id.chars) < 0)
        slot++;
    added->position = position_of_order(order_us, slot);

    /* No two may meet on the way. So all close the gaps that removals have left, and then those
     * above `added` go up by one, the newest first. */
    for (size_t i = 0; i < peers.count; i++)
        TRY(move(history, &peers.versions[i], order_us, i));
    for (size_t i = peers.count; i > slot; i--)
        TRY(move(history, &peers.versions[i - 1], order_us, i));
    return STATUS_OK;
}

/* The version below `added` stopped being current when `added` was first written. */
static enum status date_replacement(const struct history *history, const struct version *added,
                                    const Object__Record *record)
{
    SPAN below = {0};

    TRY(span_load(history, newest_first_sql, added->position + 1, INT64_MAX, 1, &below));
    if (below.count == 0)
        return STATUS_OK;
    return db_execute(history->db,
                      "UPDATE versions SET replaced_at = ?4 WHERE bucket = ?1 AND hidden = 1"
                      " AND key = ?2 AND position = ?3",
                      DB_INT(history->bucket->id), DB_BYTES(history->key),
                      DB_INT(below.versions->position),
                      DB_INT(version_replacement_time(below.versions->record, record)));
}

static enum status insert_among(const struct history *history, const Object__Record *record,
                                struct version *added)
{
    struct db *db = history->db;
    int64_t order_us = record->place->order_us;
    SPAN above = {0};
    bool is_settled;

    TRY(versions_settle(db, history->bucket, history->key, order_us, &is_settled));
    if (!is_settled)
        return STATUS_BUSY;
    TRY(take_slot(history, added, order_us));
    TRY(span_load(history, oldest_first_sql, INT64_MIN, added->position - 1, 1, &above));
    if (above.count) {
        added->replaced_ms = version_replacement_time(record, above.versions->record);
        TRY(date_replacement(history, added, record));
    }
    db_barrier(db);
    TRY(version_add_at(db, history->bucket, history->key, record, added));
    db_barrier(db);
    return db_forget_all(db);
}

/* An import mirrors its source, where the null version may be replaced at any time. */
static bool is_from_same_source(const Object__Record *a, const Object__Record *b)
{
    return a->origin && a->origin->source[0] && strcmp(a->origin->source, b->origin->source) == 0;
}

static bool has_same_headers(const Object__Record *a, const Object__Record *b)
{
    for (size_t i = 0; i < a->n_headers; i++) {
        const char *value = fields_find(b->headers, b->n_headers, a->headers[i]->name);

        if (!value || strcmp(value, a->headers[i]->value) != 0)
            return false;
    }
    return a->n_headers == b->n_headers;
}

static bool is_same(const struct version *here, const struct version *added,
                    const Object__Record *record)
{
    if (here->is_null && is_from_same_source(here->record, record) &&
        !has_same_headers(here->record, record))
        return false;
    return here->is_marker == added->is_marker && here->record->size == record->size &&
           here->record->modified_ms == record->modified_ms &&
           strcmp(record_etag(here->record).chars, record_etag(record).chars) == 0;
}

static bool replaces_null(const struct version *here, const Object__Record *record)
{
    int64_t lead_us = record->place->order_us - version_order_us(here);

    if (is_from_same_source(here->record, record))
        return true;
    if (lead_us)
        return lead_us > 0;
    return strcmp(record_etag(record).chars, record_etag(here->record).chars) > 0;
}

static enum status place(const struct history *history, const struct version *same_id,
                         const Object__Record *record, struct version *added)
{
    struct db *db = history->db;
    VERSION latest = {0};
    enum status status = version_find(db, history->bucket, history->key, NULL, &latest);

    TRY(status == STATUS_NOT_FOUND ? STATUS_OK : status);
    if (!latest.record || version_order_us(&latest) < record->place->order_us) {
        added->position = position_of_order(record->place->order_us, 0);
        return version_add_at(db, history->bucket, history->key, record, added);
    }
    TRY(db_need_lock(db));
    if (same_id->record) {
        TRY(version_remove(db, history->bucket, history->key, same_id, false));
        db_barrier(db);
    }
    return insert_among(history, record, added);
}

enum status version_add_given(struct db *db, const struct bucket *bucket, struct bytes key,
                              const struct id *content, const Object__Record *record,
                              struct version *added, enum given_outcome *outcome)
{
    const char *id = record_given_id(record);
    VERSION here = {0};

    *added = (struct version){.content = {bucket->id, content ? *content : id_timed()},
                              .is_null = !record->place->version_id[0],
                              .is_marker = !content,
                              .added_in = SEQUENCE_PENDING};
    string_copy(added->id.chars, sizeof added->id.chars, id);

    /* Recovery publishes no such version from a manifest, and one that is here may not have been
     * answered yet. */
    journal_require(db);

    enum status status = version_find(db, bucket, key, id, &here);
    TRY(status == STATUS_NOT_FOUND ? STATUS_OK : status);
    if (here.record && is_same(&here, added, record))
        *outcome = GIVEN_PRESENT;
    else if (here.record && !here.is_null)
        return STATUS_EXISTS;
    else
        *outcome = here.record && !replaces_null(&here, record) ? GIVEN_SUPERSEDED : GIVEN_STORED;
    if (*outcome == GIVEN_STORED)
        return place(&(struct history){db, bucket, key}, &here, record, added);

    if (content) {
        db_barrier(db);
        if (record->part_count == 1)
            TRY(parts_forget(db, &added->content));
        TRY(content_release(db, &added->content));
    }
    *added = here;
    added->record = NULL;
    return STATUS_OK;
}

void record_copy_body(Object__Record *to, const Object__Record *from)
{
    to->required_features |= from->required_features & ~(uint32_t)RECORD_FEATURE_ORIGIN;
    to->size = from->size;
    record_set_packing(to, from->packed_size, from->bare_size);
    to->checksum_kind = from->checksum_kind;
    to->checksum_is_composite = from->checksum_is_composite;
    to->encryption = from->encryption;
    record_set_bytes(&to->md5, record_bytes(from->md5));
    record_set_bytes(&to->checksum, record_bytes(from->checksum));
    record_set_bytes(&to->key_check, record_bytes(from->key_check));
    if (!from->kms)
        return;
    if (!to->kms) {
        to->kms = xmalloc(sizeof *to->kms);
        object__kms__init(to->kms);
    }
    record_set_string(&to->kms->key_id, from->kms->key_id);
    record_set_string(&to->kms->wrapped_key, from->kms->wrapped_key);
    record_set_string(&to->kms->context, from->kms->context);
    to->kms->has_bucket_key = from->kms->has_bucket_key;
}

char *record_seal(const Object__Record *record)
{
    Object__Record *body = record_new();
    struct text packed = {0};

    record_copy_body(body, record);
    record_pack(body, &packed);
    record_free(body);

    char *seal = xmalloc(BASE64_SIZE(packed.length));
    base64_encode(seal, packed.data, packed.length);
    text_free(&packed);
    return seal;
}

char *part_seal(const struct part *part)
{
    Object__Record record = OBJECT__RECORD__INIT;

    record.size = part->size;
    record_set_packing(&record, part->packed_size, part->bare_size);
    record.md5 = (ProtobufCBinaryData){sizeof part->md5, (uint8_t *)part->md5};
    record.checksum_kind = part->checksum_kind;
    if (part->checksum_kind)
        record.checksum = (ProtobufCBinaryData){sizeof part->checksum, (uint8_t *)part->checksum};
    return record_seal(&record);
}

enum status seal_unpack(const char *seal, Object__Record **record)
{
    uint8_t packed[SEAL_MAX_BYTES];
    size_t length;

    *record = NULL;
    if (!base64_decode(packed, sizeof packed, &length, seal))
        return STATUS_CORRUPT;
    TRY(record_unpack(bytes_of(packed, length), record));
    if ((*record)->md5.len == RECORD_MD5_BYTES &&
        (*record)->checksum.len <= PART_CHECKSUM_MAX_BYTES)
        return STATUS_OK;
    record_free(*record);
    *record = NULL;
    return STATUS_CORRUPT;
}

#include "common/catalog/feed/feed.h"

#include <inttypes.h>
#include <stdio.h>

#include "common/base/util.h"
#include "common/catalog/engine/outbox.h"
#include "common/catalog/engine/sets.h"

static char *or_empty(const char *string)
{
    return (char *)(string ? string : "");
}

static Feed__Cause cause_message(const struct feed_cause *cause)
{
    Feed__Cause message = FEED__CAUSE__INIT;

    message.kind = cause->kind;
    message.principal = or_empty(cause->principal);
    message.address = or_empty(cause->address);
    message.request_id = or_empty(cause->request_id);
    message.is_replica = cause->is_replica;
    message.rule = or_empty(cause->rule);
    message.detail = or_empty(cause->detail);
    return message;
}

static enum status store(struct db *db, int64_t bucket, const Feed__Change *change, int64_t time_ms)
{
    static const struct db_set insert = {"INSERT INTO feed_records (bucket, " FEED_COLUMNS
                                         ") VALUES (?1, " SEQUENCE_SQL ", ?2,"
                                         " (SELECT epoch FROM " CLUSTER_ROW "), ?3, ?4)",
                                         .phase = PHASE_INSERT};
    static const struct db_set count = {
        "UPDATE feeds SET appended = appended + ?2 WHERE bucket = ?1", PHASE_UPDATE, MERGE_SUM, 1};
    uint8_t *packed = xmalloc(feed__change__get_packed_size(change));
    size_t length = feed__change__pack(change, packed);
    enum status status = db_stage(db, &insert, DB_INT(bucket), DB_INT(feed_next_ordinal()),
                                  DB_INT(time_ms), DB_BLOB(packed, length));

    free(packed);
    TRY(status);
    return db_stage(db, &count, DB_INT(bucket), DB_INT(1));
}

static enum status append(struct db *db, const struct bucket *bucket, struct bytes key,
                          const struct version *version, const Object__Record *record,
                          Feed__Cause *cause, int64_t time_ms)
{
    Feed__Change change = FEED__CHANGE__INIT;
    struct version_id id = version_id(version);
    struct etag etag;

    change.cause = cause;
    change.key = (ProtobufCBinaryData){key.length, (uint8_t *)key.data};
    change.version_id = id.chars;
    change.is_versioned = bucket->versioning != VERSIONING_NEVER;
    change.is_marker = version->is_marker;
    change.content = (ProtobufCBinaryData){ID_SIZE, (uint8_t *)version->content.id.bytes};
    if (cause->kind == FEED_DELETE && version->record) {
        change.copies = version->record->copies;
        change.n_copies = version->record->n_copies;
    }
    if (!version->is_marker) {
        etag = record_etag(record);
        etag.chars[strlen(etag.chars) - 1] = '\0';
        change.etag = etag.chars + 1;
        change.size = record->size;
    }
    return store(db, bucket->id, &change, time_ms);
}

enum status feed_append(struct db *db, const struct bucket *bucket, struct bytes key,
                        const struct version *version, const Object__Record *record,
                        const struct feed_cause *cause)
{
    if (!feed_wants(bucket, cause->kind))
        return STATUS_OK;

    Feed__Cause message = cause_message(cause);
    return append(db, bucket, key, version, record, &message, db_now_ms(db));
}

void feed_cause_pack(const struct feed_cause *cause, struct text *packed)
{
    Feed__Cause message = cause_message(cause);
    uint8_t *bytes = xmalloc(feed__cause__get_packed_size(&message) + 1);

    text_truncate(packed, 0);
    text_append(packed, bytes, feed__cause__pack(&message, bytes));
    free(bytes);
}

enum status feed_append_recovered(struct db *db, const struct bucket *bucket, struct bytes key,
                                  const struct version *version, const Object__Record *record,
                                  struct bytes packed)
{
    Feed__Cause nobody = FEED__CAUSE__INIT;
    Feed__Cause *read = feed__cause__unpack(NULL, packed.length, packed.data);
    Feed__Cause *cause = read && read->kind < FEED_KIND_COUNT ? read : &nobody;
    enum status status = feed_wants(bucket, cause->kind)
                             ? append(db, bucket, key, version, record, cause, record->modified_ms)
                             : STATUS_OK;

    feed__cause__free_unpacked(read, NULL);
    return status;
}

void feed_record_read(struct query *query, struct feed_record *record)
{
    struct bytes packed = query_bytes(query, 4);

    *record = (struct feed_record){
        .position = {(uint64_t)query_int(query, 0), (uint64_t)query_int(query, 1)},
        .epoch = (uint64_t)query_int(query, 2),
        .time_ms = query_int(query, 3),
        .change = feed__change__unpack(NULL, packed.length, packed.data)};

    const Feed__Change *change = record->change;
    if (change && (!change->cause || change->cause->kind >= FEED_KIND_COUNT || !change->key.len))
        feed_record_free(record);
}

void feed_record_free(struct feed_record *record)
{
    feed__change__free_unpacked(record->change, NULL);
    free(record->rule);
    record->change = NULL;
    record->rule = NULL;
}

void feed_records_free(struct feed_record *records, size_t count)
{
    for (size_t i = 0; i < count; i++)
        feed_record_free(&records[i]);
    free(records);
}

/* A new epoch may use sequence numbers again, so it comes first. */
struct feed_sequencer feed_sequencer(const struct feed_record *record)
{
    struct feed_sequencer text;

    snprintf(text.chars, sizeof text.chars, "%08" PRIX64 "%016" PRIX64 "%012" PRIX64, record->epoch,
             record->position.sequence, record->position.ordinal);
    return text;
}

uint64_t feed_horizon(struct db *db)
{
    return (uint64_t)MAX(journal_shipped(db), 0);
}

enum status feed_read(struct db *db, int64_t bucket, struct feed_position after, size_t limit,
                      struct feed_record **records, size_t *count)
{
    uint64_t horizon = feed_horizon(db);
    struct query *query = db_query(db,
                                   "SELECT " FEED_COLUMNS " FROM feed_records WHERE bucket = ?1"
                                   " AND (sequence, ordinal) > (?2, ?3) AND sequence <= ?4 ORDER "
                                   "BY sequence, ordinal LIMIT ?5",
                                   DB_INT(bucket), DB_INT(after.sequence), DB_INT(after.ordinal),
                                   DB_INT(horizon), DB_INT(limit));

    while (query_next(query))
        feed_record_read(query, ARRAY_PUSH(*records, *count));
    return query_end(query);
}

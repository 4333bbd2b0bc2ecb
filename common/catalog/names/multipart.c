#include "common/catalog/names/multipart.h"

#include "common/base/util.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/engine/sets.h"

#define PART_COLUMNS                                                                    \
    "number, content, object_offset, size, modified_at, md5, checksum_kind, checksum, " \
    "packed_size, bare_size, content_offset"
#define OF_PARENT "WHERE bucket = ?1 AND parent = ?2"
#define THIS_UPLOAD "WHERE bucket = ?1 AND id = ?2 AND key = ?3"

enum {
    PART_COLUMN_COUNT = 11,
    UPLOADS_PER_ABORT = 64,
    PARTS_PER_STEP = 512,
    KEPT_ID_BYTES = 12 /* of an upload's, in that of the object which is assembled from it */
};

static const char upload_sql[] = "SELECT record FROM uploads " THIS_UPLOAD;
static const char part_sql[] = "SELECT " PART_COLUMNS " FROM parts " OF_PARENT " AND number = ?3";
static const char all_parts_sql[] =
    "SELECT " PART_COLUMNS ", (SELECT c.size FROM contents c WHERE c.bucket = ?1"
    " AND c.id = parts.content), (SELECT c.class FROM contents c WHERE c.bucket = ?1"
    " AND c.id = parts.content) FROM parts " OF_PARENT " ORDER BY number";
static const char few_parts_sql[] =
    "SELECT COUNT(*) FROM (SELECT 1 FROM parts " OF_PARENT " LIMIT ?3) AS few";

#define UPLOAD(upload, key) DB_QUESTION(upload_sql, DB_CONTENT(upload), DB_BYTES(key))
#define PART(parent, number) DB_QUESTION(part_sql, DB_CONTENT(parent), DB_INT(number))
#define ALL_PARTS(upload) DB_QUESTION(all_parts_sql, DB_CONTENT(upload))
#define FEW_PARTS(upload) DB_QUESTION(few_parts_sql, DB_CONTENT(upload), DB_INT(PARTS_PER_BATCH))

#define PART_VALUES(part)                                                                     \
    DB_INT((part)->number), id_is_zero(&(part)->content) ? DB_NULL : DB_ID(&(part)->content), \
        DB_INT((part)->offset), DB_INT((part)->size), DB_INT((part)->modified_ms),            \
        DB_BLOB((part)->md5, sizeof(part)->md5), DB_INT((part)->checksum_kind),               \
        DB_BLOB((part)->checksum, (part)->checksum_kind ? sizeof(part)->checksum : 0),        \
        DB_INT((part)->packed_size), DB_INT((part)->bare_size), DB_INT((part)->content_offset)

static void read_fixed(struct query *query, int column, uint8_t *out, size_t size)
{
    struct bytes value = query_bytes(query, column);

    if (value.length)
        memcpy(out, value.data, MIN(value.length, size));
}

static void read_part(struct query *query, struct part *part)
{
    *part = (struct part){.number = query_int(query, 0),
                          .offset = query_int(query, 2),
                          .size = query_int(query, 3),
                          .modified_ms = query_int(query, 4),
                          .checksum_kind = query_int(query, 6),
                          .packed_size = query_int(query, 8),
                          .bare_size = query_int(query, 9),
                          .content_offset = query_int(query, 10)};
    read_fixed(query, 1, part->content.bytes, ID_SIZE);
    read_fixed(query, 5, part->md5, sizeof part->md5);
    read_fixed(query, 7, part->checksum, sizeof part->checksum);
}

static enum status insert_part(struct db *db, const struct content_ref *parent,
                               const struct part *part)
{
    static const struct db_set insert = {
        "INSERT INTO parts (bucket, parent, " PART_COLUMNS
        ") VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13)",
        .phase = PHASE_INSERT};

    db_assume(db, PART(parent, part->number), PART_VALUES(part));
    return db_stage(db, &insert, DB_CONTENT(parent), PART_VALUES(part));
}

static enum status read_parts(struct query *query, struct part **parts, size_t *count)
{
    *parts = NULL;
    *count = 0;
    while (query_next(query))
        read_part(query, ARRAY_PUSH(*parts, *count));
    return query_end(query);
}

enum status parts_list(struct db *db, const struct content_ref *parent, uint32_t after,
                       size_t limit, struct part **parts, size_t *count)
{
    static const char sql[] =
        "SELECT " PART_COLUMNS " FROM parts " OF_PARENT " AND number > ?3 ORDER BY number LIMIT ?4";

    return read_parts(
        db_lookup(db, DB_QUESTION(sql, DB_CONTENT(parent), DB_INT(after), DB_INT(limit))), parts,
        count);
}

/* No index has the offsets, so this steps through the parts, but only as far as it must. */
#define FIRST_PART_PAST(offset)                                                  \
    "(SELECT number FROM parts " OF_PARENT " AND object_offset + size > " offset \
    " ORDER BY number LIMIT 1)"

enum status parts_in_range(struct db *db, const struct content_ref *object, uint64_t offset,
                           uint64_t length, uint32_t block_bytes, struct part_range *range)
{
    static const char parts_sql[] =
        "SELECT " PART_COLUMNS " FROM parts " OF_PARENT " AND number >= " FIRST_PART_PAST(
            "?3") " AND number <= " FIRST_PART_PAST("?4") " ORDER BY number";
    static const char blocks_sql[] =
        "SELECT CAST(COALESCE(SUM((size + ?4 - 1) / ?4), 0) AS BIGINT) FROM parts " OF_PARENT
        " AND number < " FIRST_PART_PAST("?3");
    struct db_question parts =
        DB_QUESTION(parts_sql, DB_CONTENT(object), DB_INT(offset), DB_INT(offset + length - 1));
    struct db_question blocks =
        DB_QUESTION(blocks_sql, DB_CONTENT(object), DB_INT(offset), DB_INT(block_bytes));

    *range = (struct part_range){0};
    db_prefetch(db, parts);
    if (offset > 0)
        TRY(query_single_int(db_lookup(db, blocks), &range->earlier_blocks));
    return read_parts(db_lookup(db, parts), &range->parts, &range->count);
}

enum status part_find(struct db *db, const struct content_ref *parent, uint32_t number,
                      struct part *part)
{
    struct query *query = db_lookup(db, PART(parent, number));
    bool found = query_next(query);

    if (found)
        read_part(query, part);
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status parts_copy(struct db *db, const struct content_ref *target,
                       const struct content_ref *source)
{
    static const struct db_set copy = {"INSERT INTO parts (bucket, parent, " PART_COLUMNS
                                       ") SELECT ?3, ?4, " PART_COLUMNS " FROM parts " OF_PARENT,
                                       .phase = PHASE_INSERT};

    return db_stage(db, &copy, DB_CONTENT(source), DB_CONTENT(target));
}

enum status parts_forget(struct db *db, const struct content_ref *parent)
{
    static const struct db_set delete = {"DELETE FROM parts " OF_PARENT, .phase = PHASE_DELETE};

    return db_stage(db, &delete, DB_CONTENT(parent));
}

enum status multipart_begin(struct db *db, const struct content_ref *upload, struct bytes key,
                            const Object__Record *record)
{
    static const struct db_set insert = {
        "INSERT INTO uploads (bucket, id, key, active_at, record) VALUES (?1, ?2, ?3, ?4, ?5)",
        .phase = PHASE_INSERT};
    struct text packed = {0};

    record_pack(record, &packed);
    db_assume(db, UPLOAD(upload, key), DB_BLOB(packed.data, packed.length));

    enum status status = db_stage(db, &insert, DB_CONTENT(upload), DB_BYTES(key),
                                  DB_INT(db_now_ms(db)), DB_BLOB(packed.data, packed.length));
    text_free(&packed);
    return status;
}

enum status multipart_find(struct db *db, const struct content_ref *upload, struct bytes key,
                           Object__Record **record)
{
    struct query *query = db_lookup(db, UPLOAD(upload, key));
    enum status status = STATUS_NOT_FOUND;

    record_free(*record);
    *record = NULL;
    if (query_next(query))
        status = record_unpack(query_bytes(query, 0), record);
    TRY(query_end(query));
    return status;
}

bool multipart_is_open(struct db *db, const struct content_ref *upload, struct bytes key)
{
    return query_has_row(db_lookup(db, UPLOAD(upload, key)));
}

void multipart_prefetch_part(struct db *db, const struct content_ref *upload, struct bytes key,
                             uint32_t number)
{
    db_prefetch(db, UPLOAD(upload, key));
    db_prefetch(db, PART(upload, number));
}

static enum status remove_part(struct db *db, const struct content_ref *upload,
                               const struct part *part)
{
    static const struct db_set delete = {"DELETE FROM parts " OF_PARENT " AND number = ?3",
                                         .phase = PHASE_VACATE};

    /* One step's deletes all run before its inserts. */
    if (db_is_assumed(db, PART(upload, part->number)))
        db_barrier(db);
    return db_stage(db, &delete, DB_CONTENT(upload), DB_INT(part->number));
}

enum status multipart_add_part(struct db *db, const struct bucket *bucket,
                               const struct content_ref *upload, struct bytes key,
                               const struct part *part)
{
    static const struct db_set touch = {"UPDATE uploads SET active_at = ?4 " THIS_UPLOAD,
                                        PHASE_UPDATE, MERGE_MAX, 3};
    struct bucket_usage growth = {.bytes = (int64_t)part->size};
    struct part old;

    multipart_prefetch_part(db, upload, key, part->number);
    if (!multipart_is_open(db, upload, key))
        return STATUS_NOT_FOUND;
    if (part_find(db, upload, part->number, &old) == STATUS_OK) {
        growth.bytes -= (int64_t)old.size;
        TRY(content_release(db, &(struct content_ref){upload->bucket, old.content}));
        TRY(remove_part(db, upload, &old));
    }
    TRY(bucket_add_usage_within(db, bucket->id, growth, bucket->quota));
    TRY(db_stage(db, &touch, DB_CONTENT(upload), DB_BYTES(key), DB_INT(db_now_ms(db))));
    db_forget(db, ALL_PARTS(upload));
    return insert_part(db, upload, part);
}

void multipart_prefetch_end(struct db *db, const struct content_ref *upload, struct bytes key)
{
    db_prefetch(db, UPLOAD(upload, key));
    db_prefetch(db, ALL_PARTS(upload));
}

enum status multipart_load_parts(struct db *db, const struct content_ref *upload,
                                 struct part **parts, size_t *count)
{
    struct query *query = db_lookup(db, ALL_PARTS(upload));

    *parts = NULL;
    *count = 0;
    while (query_next(query)) {
        struct part *part = ARRAY_PUSH(*parts, *count);

        read_part(query, part);
        part->content_size = (uint64_t)query_int(query, PART_COLUMN_COUNT);
        part->storage_class = storage_class_of(query_int(query, PART_COLUMN_COUNT + 1));
    }
    return query_end(query);
}

/* The parts leave the quota and the totals at once. If they are many, their rows are left to the
 * collector. */
static enum status release_parts(struct db *db, const struct content_ref *upload,
                                 const struct part *parts, size_t count)
{
    struct bucket_usage growth = {0};
    struct totals change = {.contents = -(int64_t)count};

    for (size_t i = 0; i < count; i++) {
        growth.bytes -= (int64_t)parts[i].size;
        change.logical_bytes -= (int64_t)parts[i].content_size;
        change.storage_class = parts[i].storage_class;
    }
    TRY(totals_add(db, &change));
    TRY(bucket_add_usage(db, upload->bucket, growth));
    if (count > PARTS_PER_BATCH)
        return content_queue(db, upload, SEQUENCE_PENDING, 0);
    for (size_t i = 0; i < count; i++) {
        TRY(content_mark_released(db, &(struct content_ref){upload->bucket, parts[i].content},
                                  SEQUENCE_PENDING));
        TRY(remove_part(db, upload, &parts[i]));
    }
    return STATUS_OK;
}

enum status multipart_abort(struct db *db, const struct content_ref *upload, struct bytes key)
{
    static const struct db_set delete = {"DELETE FROM uploads " THIS_UPLOAD, .phase = PHASE_DELETE};
    struct part *parts;
    size_t count;

    multipart_prefetch_end(db, upload, key);
    if (!multipart_is_open(db, upload, key))
        return STATUS_NOT_FOUND;

    enum status status = multipart_load_parts(db, upload, &parts, &count);
    if (status == STATUS_OK)
        status = release_parts(db, upload, parts, count);
    free(parts);
    TRY(status);
    db_assume(db, UPLOAD(upload, key));
    db_forget(db, ALL_PARTS(upload));
    return db_stage(db, &delete, DB_CONTENT(upload), DB_BYTES(key));
}

/* Those in [first, end), as an object's. */
static enum status insert_parts(struct db *db, const struct content_ref *object,
                                const struct part *parts, size_t first, size_t end)
{
    uint64_t offset = 0;
    uint64_t content_offset = 0;

    for (size_t i = 0; i < end; i++) {
        struct part part = parts[i];

        part.number = i + 1;
        part.content = (struct id){0};
        part.offset = offset;
        part.content_offset = content_offset;
        offset += part.size;
        content_offset += part.content_size;
        if (i >= first)
            TRY(insert_part(db, object, &part));
    }
    return STATUS_OK;
}

void record_sum_packing(Object__Record *record, const struct part *parts, size_t count)
{
    uint64_t sum = 0;
    bool any_is_packed = false;

    for (size_t i = 0; i < count; i++) {
        sum += part_body_bytes(&parts[i]);
        any_is_packed |= parts[i].packed_size > 0;
    }
    record_set_packing(record, any_is_packed ? sum : 0, 0);
}

enum status parts_add_all(struct db *db, const struct content_ref *object, const struct part *parts,
                          size_t count)
{
    return insert_parts(db, object, parts, 0, count);
}

enum status parts_add_batch(struct db *db, const struct content_ref *object,
                            const struct part *parts, size_t count, bool *has_all)
{
    static const char last_sql[] =
        "SELECT number FROM parts " OF_PARENT " ORDER BY number DESC LIMIT 1";
    int64_t last = 0;
    enum status status =
        query_single_int(db_lookup(db, DB_QUESTION(last_sql, DB_CONTENT(object))), &last);

    TRY(status == STATUS_NOT_FOUND ? STATUS_OK : status);

    size_t end = MIN((size_t)last + PARTS_PER_STEP, count);

    *has_all = end == count;
    db_forget(db, DB_QUESTION(last_sql, DB_CONTENT(object)));
    return insert_parts(db, object, parts, (size_t)last, end);
}

struct content_ref multipart_assembly_target(const struct content_ref *upload)
{
    struct content_ref target = *upload;

    while (id_equal(&target.id, &upload->id))
        random_bytes(target.id.bytes + KEPT_ID_BYTES, ID_SIZE - KEPT_ID_BYTES);
    return target;
}

enum status multipart_find_object(struct db *db, const struct content_ref *upload,
                                  struct content_ref *object)
{
    struct id first = upload->id;
    struct id last = upload->id;

    memset(first.bytes + KEPT_ID_BYTES, 0, ID_SIZE - KEPT_ID_BYTES);
    memset(last.bytes + KEPT_ID_BYTES, 0xff, ID_SIZE - KEPT_ID_BYTES);

    struct query *query =
        db_query(db,
                 "SELECT id FROM contents c WHERE bucket = ?1 AND id >= ?2 AND id <= ?3"
                 " AND released = 0 AND (SELECT 1 FROM parts WHERE parts.bucket = ?1"
                 " AND parent = c.id AND number = 1) IS NOT NULL LIMIT 1",
                 DB_INT(upload->bucket), DB_ID(&first), DB_ID(&last));
    bool found = query_next(query);

    if (found)
        *object = (struct content_ref){upload->bucket, query_id(query, 0)};
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status multiparts_abort(struct db *db, const struct upload_name *uploads, size_t count,
                             size_t *aborted)
{
    int64_t part_count = 0;
    size_t taken = 0;

    for (size_t i = 0; i < count; i++)
        db_prefetch(db, FEW_PARTS(&uploads[i].content));
    for (; taken < count && part_count < PARTS_PER_BATCH; taken++) {
        int64_t more = 0;

        TRY(query_single_int(db_peek(db, FEW_PARTS(&uploads[taken].content)), &more));
        part_count += more;
    }
    for (size_t i = 0; i < taken; i++)
        multipart_prefetch_end(db, &uploads[i].content, bytes_of_string(uploads[i].key));
    for (size_t i = 0; i < taken; i++)
        TRY(multipart_abort(db, &uploads[i].content, bytes_of_string(uploads[i].key)));
    *aborted = taken;
    return STATUS_OK;
}

/* `query` gives a bucket, an id and a key, in up to UPLOADS_PER_ABORT rows. */
static enum status abort_found(struct db *db, struct query *query, bool *has_more)
{
    struct upload_name uploads[UPLOADS_PER_ABORT];
    size_t count = 0;
    size_t aborted = 0;

    while (query_next(query)) {
        struct text key = {0};
        struct bytes name = query_bytes(query, 2);

        text_append(&key, name.data, name.length);
        uploads[count++] =
            (struct upload_name){{query_int(query, 0), query_id(query, 1)}, key.data};
    }

    enum status status = query_end(query);
    if (status == STATUS_OK)
        status = multiparts_abort(db, uploads, count, &aborted);
    *has_more = aborted < count || count == UPLOADS_PER_ABORT;
    for (size_t i = 0; i < count; i++)
        free(uploads[i].key);
    return status;
}

enum status multiparts_abort_in_bucket(struct db *db, int64_t bucket, bool *has_more)
{
    return abort_found(db,
                       db_query(db,
                                "SELECT bucket, id, key FROM uploads WHERE bucket = ?1 LIMIT ?2",
                                DB_INT(bucket), DB_INT(UPLOADS_PER_ABORT)),
                       has_more);
}

static struct query *query_idle(struct db *db, int64_t since_ms, size_t limit)
{
    return db_query(db, "SELECT bucket, id, key FROM uploads WHERE active_at < ?1 LIMIT ?2",
                    DB_INT(since_ms), DB_INT(limit));
}

enum status multiparts_abort_idle(struct db *db, int64_t since_ms)
{
    bool has_more;

    return abort_found(db, query_idle(db, since_ms, UPLOADS_PER_ABORT), &has_more);
}

bool multipart_any_is_idle(struct db *db, int64_t since_ms)
{
    return query_has_row(query_idle(db, since_ms, 1));
}

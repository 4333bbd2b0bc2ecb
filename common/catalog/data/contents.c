/* A stripe's live bytes are those of its extents, with each shared extent counted once. They grow
 * only in refer(), and shrink only in extent_deaden(). */
#include "common/catalog/data/contents.h"

#include "common/base/util.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/engine/sets.h"

static bool is_referred_to(struct db *db, const struct extent *extent)
{
    return db_exists(db, "SELECT 1 FROM extents WHERE stripe = ?1 AND stripe_offset = ?2 LIMIT 1",
                     DB_ID(&extent->stripe), DB_INT(extent->stripe_offset));
}

/* All that a release needs to know of a content that has one extent at most. */
#define HOLDING_SQL(id)                                                                         \
    "SELECT c.id, c.size, e.stripe, e.stripe_offset, e.length, COALESCE((SELECT 1 FROM pins"    \
    " WHERE pins.bucket = c.bucket AND pins.content = c.id LIMIT 1), (SELECT 1 FROM extents o"  \
    " WHERE o.stripe = e.stripe AND o.stripe_offset = e.stripe_offset"                          \
    " AND (o.bucket <> c.bucket OR o.content <> c.id) LIMIT 1), 0), c.class"                    \
    " FROM contents c"                                                                          \
    " LEFT JOIN extents e ON e.bucket = c.bucket AND e.content = c.id AND e.content_offset = 0" \
    " WHERE c.bucket = ?1 AND c.id = " id " AND c.released = 0"

static const char holding_sql[] = HOLDING_SQL("?2");
static const char holding_by_key_sql[] =
    HOLDING_SQL("(SELECT id FROM versions WHERE bucket = ?1 AND hidden = 0 AND key = ?2)");
#define HOLDING(content) DB_QUESTION(holding_sql, DB_CONTENT(content))
#define HOLDING_BY_KEY(bucket, key) DB_QUESTION(holding_by_key_sql, DB_INT(bucket), DB_BYTES(key))

enum status extent_insert(struct db *db, const struct content_ref *content,
                          enum storage_class storage_class, const struct extent *extent)
{
    static const struct db_set insert = {
        "INSERT INTO extents (bucket, content, content_offset, stripe, stripe_offset, length)"
        " VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
        .phase = PHASE_INSERT};

    TRY(stripe_outdate_unless_fit(db, &extent->stripe, content->bucket, storage_class));
    return db_stage(db, &insert, DB_CONTENT(content), DB_INT(extent->offset),
                    DB_ID(&extent->stripe), DB_INT(extent->stripe_offset), DB_INT(extent->length));
}

/* `is_new` says that the stripe was recorded in this transaction, and no other content has the
 * extent. */
static enum status refer(struct db *db, const struct content_ref *content,
                         const struct extent *extent, bool is_new, struct totals *change)
{
    static const struct db_set enliven = {
        "UPDATE stripes SET live_bytes = live_bytes + ?2 WHERE id = ?1", PHASE_UPDATE, MERGE_SUM,
        1};

    if (!is_new && !stripe_exists(db, &extent->stripe))
        return STATUS_STALE;

    int64_t added = !is_new && is_referred_to(db, extent) ? 0 : extent->length;
    if (!is_new)
        TRY(db_forget_all(db)); /* other contents' holdings change */
    if (added)
        TRY(db_stage(db, &enliven, DB_ID(&extent->stripe), DB_INT(added)));
    change->live_bytes += added;
    return extent_insert(db, content, change->storage_class, extent);
}

enum status extent_insert_written(struct db *db, const struct content_ref *content,
                                  enum storage_class storage_class, const struct extent *extent)
{
    struct totals change = {.storage_class = storage_class};

    TRY(refer(db, content, extent, true, &change));
    return totals_add(db, &change);
}

enum status extent_deaden(struct db *db, const struct extent *extent, struct totals *change)
{
    static const struct db_set subtract = {
        "UPDATE stripes SET live_bytes = live_bytes - ?3, changed_at = ?2 WHERE id = ?1",
        PHASE_UPDATE, MERGE_SUM, 2};

    change->live_bytes -= extent->length;
    return db_stage(db, &subtract, DB_ID(&extent->stripe), DB_INT(db_now_ms(db)),
                    DB_INT(extent->length));
}

struct extent extent_read(struct query *query)
{
    return (struct extent){(uint64_t)query_int(query, 0), query_id(query, 1),
                           (uint32_t)query_int(query, 2), (uint32_t)query_int(query, 3)};
}

bool content_exists(struct db *db, const struct content_ref *content)
{
    return db_exists(db, "SELECT 1 FROM contents WHERE bucket = ?1 AND id = ?2",
                     DB_INT(content->bucket), DB_ID(&content->id));
}

bool stripe_each_object(struct db *db, const struct id *stripe, stripe_object_visitor *visit,
                        void *arg)
{
    struct query *query = db_query(db,
                                   "SELECT DISTINCT c.bucket, c.id, b.name, c.key FROM extents e "
                                   "JOIN contents c ON c.bucket = e.bucket AND c.id = e.content "
                                   "LEFT JOIN buckets b ON b.id = c.bucket "
                                   "WHERE e.stripe = ?1 AND c.released = 0",
                                   DB_ID(stripe));
    bool goes_on = true;

    while (goes_on && query_next(query)) {
        struct stripe_object object = {
            .stripe = *stripe,
            .content = {query_int(query, 0), query_id(query, 1)},
            .bucket = query_text(query, 2),
            .key = query_bytes(query, 3),
        };
        goes_on = visit(&object, arg);
    }
    query_end(query);
    return goes_on;
}

static enum status insert_content(struct db *db, const struct content_ref *content,
                                  struct bytes key, struct totals change)
{
    static const struct db_set insert = {
        "INSERT INTO contents (bucket, id, key, size, class) VALUES (?1, ?2, ?3, ?4, ?5)",
        .phase = PHASE_INSERT};

    change.contents = 1;
    TRY(db_stage(db, &insert, DB_CONTENT(content), DB_BYTES(key), DB_INT(change.logical_bytes),
                 DB_INT(change.storage_class)));
    return totals_add(db, &change);
}

/* Such a content is left to the collector, so its first extent does not matter. */
static void assume_shared(struct db *db, const struct content_ref *content,
                          enum storage_class storage_class, int64_t size)
{
    db_assume(db, HOLDING(content), DB_ID(&content->id), DB_INT(size), DB_NULL, DB_NULL, DB_NULL,
              DB_INT(size > 0), DB_INT(storage_class));
}

enum status content_create_shared(struct db *db, const struct content_ref *content,
                                  struct bytes key, enum storage_class storage_class, uint64_t size)
{
    assume_shared(db, content, storage_class, (int64_t)size);
    return insert_content(
        db, content, key,
        (struct totals){.logical_bytes = (int64_t)size, .storage_class = storage_class});
}

static enum status create(struct db *db, const struct content_ref *content, struct bytes key,
                          enum storage_class storage_class, const struct extent *extents,
                          size_t count, bool are_new)
{
    struct totals change = {.storage_class = storage_class};

    for (size_t i = 0; i < count; i++) {
        struct extent extent = extents[i];

        extent.offset = (uint64_t)change.logical_bytes;
        TRY(refer(db, content, &extent, are_new, &change));
        change.logical_bytes += extent.length;
    }
    if (count == 0)
        db_assume(db, HOLDING(content), DB_ID(&content->id), DB_INT(0), DB_NULL, DB_NULL, DB_NULL,
                  DB_INT(0), DB_INT(storage_class));
    else
        db_assume(db, HOLDING(content), DB_ID(&content->id), DB_INT(change.logical_bytes),
                  DB_ID(&extents->stripe), DB_INT(extents->stripe_offset), DB_INT(extents->length),
                  DB_INT(!are_new), DB_INT(storage_class));
    return insert_content(db, content, key, change);
}

enum status content_create_from(struct db *db, const struct content_ref *content, struct bytes key,
                                enum storage_class storage_class, const struct extent *extents,
                                size_t count)
{
    return create(db, content, key, storage_class, extents, count, false);
}

enum status content_create_written(struct db *db, const struct content_ref *content,
                                   struct bytes key, enum storage_class storage_class,
                                   const struct extent *extents, size_t count)
{
    return create(db, content, key, storage_class, extents, count, true);
}

enum status content_create(struct db *db, const struct content_ref *content, struct bytes key)
{
    return content_create_from(db, content, key, CLASS_STANDARD, NULL, 0);
}

struct holding {
    int64_t size;
    struct extent first;
    bool is_held; /* by a pin, or by another content that shares the extent */
    enum storage_class storage_class;
};

static bool find_holding(struct db *db, struct db_question question,
                         const struct content_ref *content, struct holding *holding)
{
    struct query *query = db_lookup(db, question);
    bool found = query_next(query);

    if (found) {
        struct id id = query_id(query, 0);
        found = id_equal(&id, &content->id);
        *holding = (struct holding){query_int(query, 1),
                                    {.stripe = query_id(query, 2),
                                     .stripe_offset = (uint32_t)query_int(query, 3),
                                     .length = (uint32_t)query_int(query, 4)},
                                    query_int(query, 5) != 0,
                                    storage_class_of(query_int(query, 6))};
    }
    query_end(query);
    return found;
}

enum status content_size(struct db *db, const struct content_ref *content, int64_t *size)
{
    struct holding holding;

    if (!find_holding(db, HOLDING(content), content, &holding))
        return STATUS_STALE;
    *size = holding.size;
    return STATUS_OK;
}

enum status content_note_shared(struct db *db, const struct content_ref *content)
{
    struct holding holding;

    if (!find_holding(db, HOLDING(content), content, &holding))
        return STATUS_STALE;
    assume_shared(db, content, holding.storage_class, holding.size);
    return STATUS_OK;
}

enum status transition_queue(struct db *db, const struct content_ref *content)
{
    static const struct db_set queue = {
        "INSERT INTO transitions (bucket, content, content_offset) VALUES (?1, ?2, -1)"
        " ON CONFLICT (bucket, content) DO UPDATE SET content_offset = -1",
        .phase = PHASE_INSERT};

    return db_stage(db, &queue, DB_CONTENT(content));
}

enum status content_set_class(struct db *db, const struct content_ref *content,
                              enum storage_class storage_class)
{
    static const struct db_set set = {
        "UPDATE contents SET class = ?3 WHERE bucket = ?1 AND id = ?2", .phase = PHASE_UPDATE};
    struct holding old;

    if (!find_holding(db, HOLDING(content), content, &old))
        return STATUS_STALE;
    TRY(totals_add(db, &(struct totals){.contents = -1,
                                        .logical_bytes = -old.size,
                                        .storage_class = old.storage_class}));
    TRY(totals_add(db, &(struct totals){.contents = 1,
                                        .logical_bytes = old.size,
                                        .storage_class = storage_class}));
    assume_shared(db, content, storage_class, old.size);
    TRY(db_stage(db, &set, DB_CONTENT(content), DB_INT(storage_class)));
    return transition_queue(db, content);
}

static enum status destroy_small(struct db *db, const struct content_ref *content,
                                 const struct extent *only, struct totals *change)
{
    static const struct db_set delete_extent = {
        "DELETE FROM extents WHERE bucket = ?1 AND content = ?2", .phase = PHASE_DELETE};
    static const struct db_set delete_content = {
        "DELETE FROM contents WHERE bucket = ?1 AND id = ?2", .phase = PHASE_DELETE};

    if (only->length > 0) {
        TRY(db_stage(db, &delete_extent, DB_CONTENT(content)));
        TRY(extent_deaden(db, only, change));
    }
    return db_stage(db, &delete_content, DB_CONTENT(content));
}

enum status content_queue(struct db *db, const struct content_ref *content, int64_t released_in,
                          uint64_t lease)
{
    static const struct db_set insert = {
        "INSERT INTO unnamed_contents (bucket, content, released_in, lease) VALUES (?1, ?2,"
        " CASE WHEN ?3 = ?4 THEN " SEQUENCE_SQL " ELSE ?3 END, ?5) ON CONFLICT DO NOTHING",
        .phase = PHASE_INSERT};

    return db_stage(db, &insert, DB_CONTENT(content), DB_INT(released_in), DB_INT(SEQUENCE_PENDING),
                    DB_INT(lease));
}

enum status content_dequeue(struct db *db, const struct content_ref *content)
{
    /* First, since a later change of the same batch may queue it again. */
    static const struct db_set delete = {
        "DELETE FROM unnamed_contents WHERE bucket = ?1 AND content = ?2", .phase = PHASE_VACATE};

    return db_stage(db, &delete, DB_CONTENT(content));
}

enum status content_mark_released(struct db *db, const struct content_ref *content,
                                  int64_t released_in)
{
    static const struct db_set mark = {
        "UPDATE contents SET released = 1 WHERE bucket = ?1 AND id = ?2", .phase = PHASE_UPDATE};

    db_assume(db, HOLDING(content));
    TRY(db_stage(db, &mark, DB_CONTENT(content)));
    return content_queue(db, content, released_in, 0);
}

static enum status release(struct db *db, const struct content_ref *content,
                           const struct holding *holding)
{
    struct totals change = {
        .contents = -1, .logical_bytes = -holding->size, .storage_class = holding->storage_class};

    if (holding->size <= CONTENT_SMALL_BYTES && holding->first.length == holding->size &&
        !holding->is_held)
        TRY(destroy_small(db, content, &holding->first, &change));
    else
        TRY(content_mark_released(db, content, SEQUENCE_PENDING));
    db_assume(db, HOLDING(content));
    return totals_add(db, &change);
}

enum status content_release(struct db *db, const struct content_ref *content)
{
    struct holding holding;

    if (!find_holding(db, HOLDING(content), content, &holding))
        return STATUS_STALE;
    return release(db, content, &holding);
}

void content_prefetch_release(struct db *db, const struct content_ref *content)
{
    db_prefetch(db, HOLDING(content));
}

void content_prefetch_release_by_key(struct db *db, int64_t bucket, struct bytes key)
{
    db_prefetch(db, HOLDING_BY_KEY(bucket, key));
}

enum status content_release_by_key(struct db *db, const struct content_ref *content,
                                   struct bytes key)
{
    struct holding holding;

    /* If this batch has changed the key, the kept answer is of another content. If it has copied
     * the content, that answer does not show it. */
    if (!db_is_assumed(db, HOLDING(content)) &&
        db_is_known(db, HOLDING_BY_KEY(content->bucket, key)) &&
        find_holding(db, HOLDING_BY_KEY(content->bucket, key), content, &holding))
        return release(db, content, &holding);
    return content_release(db, content);
}

static const char map_sql[] =
    "SELECT " STRIPE_COLUMNS ", content_offset, stripe_offset, length FROM ("
    " SELECT content_offset, stripe, stripe_offset, length FROM extents"
    " WHERE bucket = ?1 AND content = ?2 AND content_offset < ?4"
    " AND content_offset >= (SELECT content_offset FROM extents WHERE bucket = ?1 AND content = ?2"
    "  AND content_offset <= ?3 ORDER BY content_offset DESC LIMIT 1)"
    " ORDER BY content_offset LIMIT ?5) AS page"
    " LEFT JOIN stripes ON stripes.id = page.stripe " STRIPE_JOINS;

/* A holder of a lease without a row in lease_reads would destroy the content unless it is pinned.
 */
static const char standing_sql[] =
    "SELECT (SELECT sequence FROM " CLUSTER_ROW ") FROM contents WHERE bucket = ?1 AND id = ?2"
    " AND released = 0 AND (SELECT 1 FROM leases WHERE state = ?3"
    "  AND (SELECT 1 FROM lease_reads WHERE lease = leases.id) IS NULL LIMIT 1) IS NULL";

/* Both engines make these joins as nested loops, so the rows come in the extents' order. */
static enum status read_map(struct query *query, struct content_map *map)
{
    struct mapped_extent *last = NULL;

    while (query_next(query)) {
        uint64_t offset = (uint64_t)query_int(query, STRIPE_COLUMN_COUNT);
        bool is_next = !last || offset != last->extent.offset;

        if (query_is_null(query, 0) ||
            (last && is_next && offset != last->extent.offset + last->extent.length))
            return STATUS_CORRUPT;
        if (is_next) {
            last = ARRAY_PUSH(map->extents, map->count);
            last->extent = (struct extent){offset, query_id(query, 0),
                                           (uint32_t)query_int(query, STRIPE_COLUMN_COUNT + 1),
                                           (uint32_t)query_int(query, STRIPE_COLUMN_COUNT + 2)};
        }
        stripe_read_row(query, &last->stripe);
    }
    return last ? STATUS_OK : STATUS_STALE;
}

enum status content_map_load(struct db *db, const struct content_ref *content, uint64_t offset,
                             uint64_t length, struct content_map *map)
{
    content_map_free(map);
    if (length == 0)
        return STATUS_OK;

    struct db_question standing =
        DB_QUESTION(standing_sql, DB_CONTENT(content), DB_INT(LEASE_OPEN));
    if (length > CONTENT_SMALL_BYTES)
        db_prefetch(db, standing);

    struct query *query =
        db_lookup(db, DB_QUESTION(map_sql, DB_CONTENT(content), DB_INT(offset),
                                  DB_INT(offset + length), DB_INT(CONTENT_MAP_MAX_EXTENTS)));
    enum status status = read_map(query, map);
    TRY(query_end(query));
    if (status == STATUS_OK && length > CONTENT_SMALL_BYTES)
        query_single_int(db_peek(db, standing), &map->named_in);
    return status;
}

const struct mapped_extent *content_map_find(const struct content_map *map, uint64_t offset)
{
    for (size_t i = 0; i < map->count; i++) {
        const struct extent *extent = &map->extents[i].extent;
        if (offset >= extent->offset && offset - extent->offset < extent->length)
            return &map->extents[i];
    }
    return NULL;
}

void content_map_free(struct content_map *map)
{
    free(map->extents);
    *map = (struct content_map){0};
}

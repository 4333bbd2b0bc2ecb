#include "common/catalog/jobs/rewrites.h"

#include "common/base/util.h"
#include "common/catalog/cluster/master_keys.h"
#include "common/catalog/engine/sets.h"

enum {
    PAGE_EXTENTS = 4096,
    ASIDE_FIRST_MS = 2000,
    ASIDE_MAX_DOUBLINGS = 9
};

/* The conditions and the expression of the indexes in 005_space.sql. */
#define PARTLY_DEAD "live_bytes > 0 AND live_bytes < data_bytes"
#define LIVE_PERCENT "(live_bytes * 100 / data_bytes)"
#define SMALL "(narrow = 1 OR fragment_bytes < 32768) AND (flags & 2) = 0"

/* Gives a stripe once for each extent. Both engines make the join as a nested loop, so it keeps the
 * order. */
#define SEARCH(condition)                                                                   \
    "SELECT id FROM (SELECT id FROM stripes s WHERE " condition " AND id > ?1 AND id <= ?2" \
    " AND NOT EXISTS (SELECT 1 FROM stripes_aside WHERE stripe = s.id AND retry_at > ?3)"   \
    " ORDER BY id LIMIT ?4) AS page LEFT JOIN extents ON extents.stripe = page.id LIMIT ?5"

static const char ranges_sql[] = "SELECT " CLASS_LAYOUT_SQL(
    "COALESCE(c.class, (SELECT class FROM stripes WHERE id = ?1))",
    "e.bucket") ", e.stripe_offset, e.length, e.bucket, e.content, e.content_offset, c.key, "
                "c.class FROM extents e"
                " LEFT JOIN contents c ON c.bucket = e.bucket AND c.id = e.content"
                " WHERE e.stripe = ?1 ORDER BY e.stripe_offset";
static const char retiring_sql[] = "SELECT version FROM master_keys WHERE state = ?1"
                                   " ORDER BY version";
#define RANGES(stripe) DB_QUESTION(ranges_sql, DB_ID(stripe))
#define RETIRING_KEYS DB_QUESTION(retiring_sql, DB_INT(MASTER_KEY_RETIRING))

static struct query *search_query(struct db *db, const struct rewrite_filter *filter,
                                  const struct rewrite_search *search, size_t limit)
{
    struct db_value after = DB_ID(&search->after);
    struct db_value newest = DB_ID(&filter->newest);
    struct db_value now = DB_INT(filter->retry_aside ? INT64_MAX : db_now_ms(db));
    struct db_value extents = DB_INT(PAGE_EXTENTS);

    if (search->reason == REWRITE_OUTDATED)
        return db_query(db, SEARCH("outdated = 1"), after, newest, now, DB_INT(limit), extents);
    if (search->reason == REWRITE_DEAD) {
        return db_query(
            db,
            SEARCH(PARTLY_DEAD " AND " LIVE_PERCENT " = ?6 AND outdated = 0 AND changed_at <= ?7"),
            after, newest, now, DB_INT(limit), extents, DB_INT(search->rank),
            DB_INT(filter->changed_before));
    }
    return db_query(db,
                    SEARCH(SMALL " AND layout = ?8 AND width = ?6 AND outdated = 0"
                                 " AND changed_at <= ?7 AND live_bytes > 0"
                                 " AND (live_bytes = data_bytes OR " LIVE_PERCENT " > ?9)"),
                    after, newest, now, DB_INT(limit), extents, DB_INT(search->rank),
                    DB_INT(filter->changed_before), DB_INT(search->layout),
                    DB_INT(filter->max_live_percent));
}

size_t rewrite_search_next(struct db *db, const struct rewrite_filter *filter,
                           const struct rewrite_search *search, struct id *stripes, size_t limit)
{
    struct query *query = search_query(db, filter, search, limit);
    size_t count = 0;

    while (query_next(query)) {
        struct id id = query_id(query, 0);

        if (count < limit && (count == 0 || !id_equal(&id, &stripes[count - 1])))
            stripes[count++] = id;
    }
    query_end(query);
    return count;
}

bool rewrite_search_rank(struct db *db, const struct rewrite_search *search, unsigned *rank)
{
    int64_t found = 0;
    enum status status = search->rank == 0 ? STATUS_OK : STATUS_NOT_FOUND;

    if (search->reason == REWRITE_DEAD) {
        status = db_select_int(db, &found,
                               "SELECT " LIVE_PERCENT " FROM stripes WHERE " PARTLY_DEAD
                               " AND " LIVE_PERCENT " >= ?1 ORDER BY " LIVE_PERCENT " LIMIT 1",
                               DB_INT(search->rank));
    } else if (search->reason == REWRITE_SMALL) {
        status = db_select_int(db, &found,
                               "SELECT width FROM stripes WHERE " SMALL
                               " AND layout = ?1 AND width >= ?2 ORDER BY width LIMIT 1",
                               DB_INT(search->layout), DB_INT(search->rank));
    }
    *rank = (unsigned)found;
    return status == STATUS_OK;
}

uint32_t small_layout_after(struct db *db, uint32_t layout)
{
    int64_t next = 0;

    db_select_int(db, &next,
                  "SELECT layout FROM stripes WHERE " SMALL " AND layout > ?1"
                  " ORDER BY layout LIMIT 1",
                  DB_INT(layout));
    return (uint32_t)next;
}

struct id stripe_highest_id(struct db *db)
{
    struct id journal = {{JOURNAL_ID_PREFIX}};
    struct query *query = db_query(
        db, "SELECT id FROM stripes WHERE id < ?1 ORDER BY id DESC LIMIT 1", DB_ID(&journal));
    struct id id = query_next(query) ? query_id(query, 0) : (struct id){0};

    query_end(query);
    return id;
}

enum status rewrite_estimate(struct db *db, const struct rewrite_filter *filter, int64_t *count)
{
    return db_select_int(db, count,
                         "SELECT (SELECT COUNT(*) FROM stripes WHERE outdated = 1)"
                         " + (SELECT COUNT(*) FROM stripes WHERE " PARTLY_DEAD
                         "    AND " LIVE_PERCENT " <= ?1)"
                         " + (SELECT COUNT(*) FROM stripes WHERE " SMALL ")",
                         DB_INT(filter->max_live_percent));
}

/* Of those from `first` on, which all belong to one stripe. */
static struct rewrite_source *source_for(struct rewrite_source **sources, size_t *count,
                                         size_t first, const struct stripe_row *stripe,
                                         uint32_t layout, enum storage_class storage_class)
{
    for (size_t i = first; i < *count; i++) {
        if ((*sources)[i].target_layout == layout && (*sources)[i].target_class == storage_class)
            return &(*sources)[i];
    }

    struct rewrite_source *source = ARRAY_PUSH(*sources, *count);

    source->stripe = *stripe;
    source->target_layout = layout;
    source->target_class = storage_class;
    return source;
}

static void add_range(struct rewrite_source *source, struct query *row)
{
    uint32_t offset = (uint32_t)query_int(row, 1);

    if (source->range_count > 0 && source->ranges[source->range_count - 1].offset == offset) {
        source->ranges[source->range_count - 1].sharers++;
        return;
    }

    struct bytes key = query_bytes(row, 6);
    struct live_range *range = ARRAY_PUSH(source->ranges, source->range_count);

    *range = (struct live_range){
        .offset = offset,
        .length = (uint32_t)query_int(row, 2),
        .sharers = 1,
        .content = {query_int(row, 3), query_id(row, 4)},
        .content_offset = (uint64_t)query_int(row, 5),
        .key = key.length ? xmemdup(key.data, key.length) : NULL,
        .key_length = key.length,
    };
    source->live_bytes += range->length;
    source->key_bytes += key.length;
}

void rewrite_sources_prefetch(struct db *db, const struct id *stripe)
{
    stripe_prefetch(db, stripe);
    db_prefetch(db, RANGES(stripe));
    db_prefetch(db, RETIRING_KEYS);
}

static bool key_is_retiring(struct db *db, uint32_t version)
{
    struct query *query = db_lookup(db, RETIRING_KEYS);
    bool found = false;

    while (query_next(query))
        found |= query_int(query, 0) == version;
    query_end(query);
    return found;
}

enum status rewrite_sources_load(struct db *db, const struct id *stripe,
                                 struct rewrite_source **sources, size_t *count)
{
    struct stripe_row row;
    enum status status = stripe_load(db, stripe, &row);

    if (status != STATUS_OK)
        return status == STATUS_NOT_FOUND ? STATUS_OK : status;

    size_t first = *count;
    struct query *query = db_lookup(db, RANGES(stripe));

    while (query_next(query)) {
        uint32_t layout = query_is_null(query, 0) ? row.layout : (uint32_t)query_int(query, 0);
        enum storage_class storage_class =
            query_is_null(query, 7) ? row.storage_class : storage_class_of(query_int(query, 7));

        add_range(source_for(sources, count, first, &row, layout, storage_class), query);
    }
    TRY(query_end(query));

    bool retiring = key_is_retiring(db, row.key_id);

    for (size_t i = first; i < *count; i++) {
        (*sources)[i].sole = *count == first + 1;
        (*sources)[i].has_retiring_key = retiring;
    }
    return STATUS_OK;
}

void rewrite_source_free(struct rewrite_source *source)
{
    for (size_t i = 0; i < source->range_count; i++)
        free(source->ranges[i].key);
    free(source->ranges);
    source->ranges = NULL;
    source->range_count = 0;
}

enum status stripe_set_aside(struct db *db, const struct id *stripe)
{
    int64_t attempts = 0;

    db_select_int(db, &attempts, "SELECT attempts FROM stripes_aside WHERE stripe = ?1",
                  DB_ID(stripe));

    int64_t delay_ms = (int64_t)ASIDE_FIRST_MS << MIN(attempts, ASIDE_MAX_DOUBLINGS);

    return db_execute(db,
                      "INSERT INTO stripes_aside (stripe, attempts, retry_at)"
                      " SELECT id, ?2, ?3 FROM stripes WHERE id = ?1"
                      " ON CONFLICT (stripe) DO UPDATE SET attempts = ?2, retry_at = ?3",
                      DB_ID(stripe), DB_INT(attempts + 1), DB_INT(db_now_ms(db) + delay_ms));
}

enum status stripe_take_back(struct db *db, const struct id *stripe)
{
    static const struct db_set take_back = {"DELETE FROM stripes_aside WHERE stripe = ?1",
                                            .phase = PHASE_DELETE};

    return db_stage(db, &take_back, DB_ID(stripe));
}

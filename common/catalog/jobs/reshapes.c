#include "common/catalog/jobs/reshapes.h"

#include "common/base/util.h"
#include "common/catalog/cluster/classes.h"
#include "common/catalog/cluster/master_keys.h"
#include "common/catalog/engine/sets.h"

static const char cursor_sql[] =
    "SELECT bucket, content, content_offset FROM reshapes ORDER BY bucket LIMIT 1";

struct cursor {
    int64_t bucket;
    struct id content;
    int64_t offset;
};

enum status reshape_start(struct db *db, int64_t bucket)
{
    struct id first = {0};

    return db_execute(db,
                      "INSERT INTO reshapes (bucket, content, content_offset) VALUES (?1, ?2, -1)"
                      " ON CONFLICT (bucket) DO UPDATE SET content = ?2, content_offset = -1",
                      DB_INT(bucket), DB_ID(&first));
}

bool outdated_stripes_exist(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM stripes WHERE outdated = 1 LIMIT 1");
}

bool reshapes_are_pending(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM reshapes LIMIT 1");
}

static bool load_cursor(struct db *db, struct cursor *cursor)
{
    struct query *query = db_lookup(db, DB_QUESTION(cursor_sql));
    bool found = query_next(query);

    if (found)
        *cursor = (struct cursor){query_int(query, 0), query_id(query, 1), query_int(query, 2)};
    query_end(query);
    return found;
}

/* Moves the cursor over the next extents, and returns how many there were. */
static size_t next_extents(struct db *db, struct cursor *cursor, struct id *stripes, unsigned limit)
{
    static const char page_sql[] = "SELECT content, content_offset, stripe FROM extents"
                                   " WHERE bucket = ?1 AND (content, content_offset) > (?2, ?3)"
                                   " ORDER BY content, content_offset LIMIT ?4";
    struct cursor from = *cursor;
    struct query *query =
        db_lookup(db, DB_QUESTION(page_sql, DB_INT(from.bucket), DB_ID(&from.content),
                                  DB_INT(from.offset), DB_INT(limit)));
    size_t count = 0;

    while (query_next(query)) {
        cursor->content = query_id(query, 0);
        cursor->offset = query_int(query, 1);
        stripes[count++] = query_id(query, 2);
    }
    query_end(query);
    return count;
}

static enum status store_cursor(struct db *db, const struct cursor *cursor, bool is_at_end)
{
    static const struct db_set end = {"DELETE FROM reshapes WHERE bucket = ?1",
                                      .phase = PHASE_DELETE};
    static const struct db_set advance = {
        "UPDATE reshapes SET content = ?2, content_offset = ?3 WHERE bucket = ?1",
        .phase = PHASE_UPDATE};

    db_forget(db, DB_QUESTION(cursor_sql));
    if (is_at_end)
        return db_stage(db, &end, DB_INT(cursor->bucket));
    return db_stage(db, &advance, DB_INT(cursor->bucket), DB_ID(&cursor->content),
                    DB_INT(cursor->offset));
}

/* An extent that appears behind the cursor needs no visit: whatever adds one compares the layouts
 * itself. */
enum status reshapes_advance(struct db *db, unsigned max_extents)
{
    /* A stripe with an extent of another class is outdated already, or is in line to be. */
    static const struct db_set outdate = {
        "UPDATE stripes SET outdated = 1 WHERE id = ?1 AND outdated = 0"
        " AND layout <> " CLASS_LAYOUT_SQL("stripes.class", "?2"),
        PHASE_UPDATE, MERGE_SUM, 2};
    struct cursor cursor;

    if (!load_cursor(db, &cursor))
        return STATUS_NOT_FOUND;

    struct id *stripes = xcalloc(max_extents, sizeof *stripes);
    size_t count = next_extents(db, &cursor, stripes, max_extents);

    for (size_t i = 0; i < count; i++) {
        if (i == 0 || !id_equal(&stripes[i], &stripes[i - 1]))
            db_stage(db, &outdate, DB_ID(&stripes[i]), DB_INT(cursor.bucket));
    }
    free(stripes);
    return store_cursor(db, &cursor, count < max_extents);
}

enum status stripes_review_outdated(struct db *db, const struct id *stripes, size_t count)
{
    static const struct db_set review = {
        "UPDATE stripes SET outdated = 1 - outdated WHERE id = ?1 AND outdated <> COALESCE("
        "(SELECT 1 FROM extents e LEFT JOIN contents c ON c.bucket = e.bucket AND c.id = e.content"
        " LEFT JOIN master_keys k ON k.version = stripes.key_id WHERE e.stripe = stripes.id"
        " AND (c.class <> stripes.class OR k.state = ?2"
        " OR stripes.layout <> " CLASS_LAYOUT_SQL("stripes.class", "e.bucket") ") LIMIT 1), 0)",
        PHASE_UPDATE, MERGE_SUM, 2};

    db_barrier(db);
    for (size_t i = 0; i < count; i++)
        TRY(db_stage(db, &review, DB_ID(&stripes[i]), DB_INT(MASTER_KEY_RETIRING)));
    return STATUS_OK;
}

#include "common/catalog/jobs/class_walks.h"

#include "common/base/util.h"
#include "common/catalog/data/contents.h"
#include "common/catalog/engine/sets.h"
#include "common/catalog/jobs/reshapes.h"

enum {
    PAGE_STRIPES = 256,
    PAGE_CONTENTS = 128,
    PAGE_EXTENTS = 512
};

static const char walk_sql[] = "SELECT classes, reached FROM class_walks WHERE kind = ?1";
static const char stripes_sql[] =
    "SELECT id, class FROM stripes WHERE id > ?1 AND (flags & 2) = 0 ORDER BY id LIMIT ?2";
static const char transitions_sql[] =
    "SELECT t.bucket, t.content, t.content_offset, (SELECT class FROM contents c"
    " WHERE c.bucket = t.bucket AND c.id = t.content AND c.released = 0)"
    " FROM transitions t ORDER BY t.bucket, t.content LIMIT ?1";
static const char extents_sql[] =
    "SELECT content_offset, stripe FROM extents WHERE bucket = ?1 AND content = ?2"
    " AND content_offset > ?3 ORDER BY content_offset LIMIT ?4";

#define WALK(walk) DB_QUESTION(walk_sql, DB_INT(walk))
#define TRANSITIONS DB_QUESTION(transitions_sql, DB_INT(PAGE_CONTENTS))
#define EXTENTS(of, limit) \
    DB_QUESTION(extents_sql, DB_CONTENT(&(of)->content), DB_INT((of)->offset), DB_INT(limit))

enum status class_walk_start(struct db *db, enum class_walk walk, uint32_t classes)
{
    struct id first = {0};

    if (!classes)
        return STATUS_OK;
    return db_execute(db,
                      "INSERT INTO class_walks (kind, classes, reached) VALUES (?1, ?2, ?3)"
                      " ON CONFLICT (kind) DO UPDATE SET classes = class_walks.classes | ?2,"
                      " reached = ?3",
                      DB_INT(walk), DB_INT(classes), DB_ID(&first));
}

bool class_walk_is_pending(struct db *db, enum class_walk walk)
{
    return query_has_row(db_lookup(db, WALK(walk)));
}

static enum status flag_strays(struct db *db, const struct id *stripes, size_t count)
{
    static const struct db_set flag = {
        "UPDATE stripes SET misplaced = 1 WHERE id = ?1 AND misplaced = 0"
        " AND (SELECT 1 FROM fragments f WHERE f.stripe = stripes.id"
        " AND (SELECT label FROM disks WHERE disks.id = f.disk)"
        " <> (SELECT NULLIF(label, '') FROM classes WHERE classes.id = stripes.class) LIMIT 1) = 1",
        .phase = PHASE_UPDATE};

    for (size_t i = 0; i < count; i++) {
        TRY(db_stage(db, &flag, DB_ID(&stripes[i])));
        stripe_forget_answers(db, &stripes[i]);
    }
    return STATUS_OK;
}

static enum status store_walk(struct db *db, enum class_walk walk, const struct id *reached)
{
    static const struct db_set end = {"DELETE FROM class_walks WHERE kind = ?1",
                                      .phase = PHASE_DELETE};
    static const struct db_set advance = {"UPDATE class_walks SET reached = ?2 WHERE kind = ?1",
                                          .phase = PHASE_UPDATE};

    db_forget(db, WALK(walk));
    return reached ? db_stage(db, &advance, DB_INT(walk), DB_ID(reached))
                   : db_stage(db, &end, DB_INT(walk));
}

/* The commit does not check the page. A stripe that joins it has its layout compared as it is
 * recorded, and its disks when it is surveyed. */
enum status class_walk_advance(struct db *db, enum class_walk walk)
{
    struct query *query = db_lookup(db, WALK(walk));
    bool found = query_next(query);
    uint32_t classes = found ? (uint32_t)query_int(query, 0) : 0;
    struct id reached = found ? query_id(query, 1) : (struct id){0};

    TRY(query_end(query));
    if (!found)
        return STATUS_NOT_FOUND;

    struct id after = reached;
    struct id stripes[PAGE_STRIPES];
    size_t count = 0;
    size_t seen = 0;

    query = db_peek(db, DB_QUESTION(stripes_sql, DB_ID(&after), DB_INT(PAGE_STRIPES)));
    for (; query_next(query); seen++) {
        reached = query_id(query, 0);
        if (classes & CLASS_BIT(storage_class_of(query_int(query, 1))))
            stripes[count++] = reached;
    }
    TRY(query_end(query));
    TRY((walk == CLASS_WALK_LAYOUTS ? stripes_review_outdated : flag_strays)(db, stripes, count));
    return store_walk(db, walk, seen == PAGE_STRIPES ? &reached : NULL);
}

struct transition {
    struct content_ref content;
    int64_t offset;
    bool has_name;
    enum storage_class storage_class;
};

bool transitions_are_pending(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM transitions LIMIT 1");
}

static enum status advance_transition(struct db *db, const struct transition *transition,
                                      size_t limit)
{
    static const struct db_set end = {"DELETE FROM transitions WHERE bucket = ?1 AND content = ?2",
                                      .phase = PHASE_DELETE};
    static const struct db_set advance = {
        "UPDATE transitions SET content_offset = ?3 WHERE bucket = ?1 AND content = ?2",
        .phase = PHASE_UPDATE};
    const struct content_ref *content = &transition->content;
    struct id stripes[PAGE_EXTENTS];
    size_t count = 0;
    int64_t reached = 0;
    struct query *query = db_lookup(db, EXTENTS(transition, limit));

    while (transition->has_name && query_next(query)) {
        reached = query_int(query, 0);
        stripes[count++] = query_id(query, 1);
    }
    TRY(query_end(query));
    for (size_t i = 0; i < count; i++)
        TRY(stripe_outdate_unless_fit(db, &stripes[i], content->bucket, transition->storage_class));
    return count < limit ? db_stage(db, &end, DB_CONTENT(content))
                         : db_stage(db, &advance, DB_CONTENT(content), DB_INT(reached));
}

/* The contents share the page equally, so one that is huge holds up no other. */
enum status transitions_advance(struct db *db)
{
    struct transition page[PAGE_CONTENTS];
    size_t count = 0;
    struct query *query = db_lookup(db, TRANSITIONS);

    while (query_next(query))
        page[count++] = (struct transition){{query_int(query, 0), query_id(query, 1)},
                                            query_int(query, 2),
                                            !query_is_null(query, 3),
                                            storage_class_of(query_int(query, 3))};
    TRY(query_end(query));
    if (count == 0)
        return STATUS_NOT_FOUND;

    size_t limit = PAGE_EXTENTS / count;

    for (size_t i = 0; i < count; i++)
        db_prefetch(db, EXTENTS(&page[i], limit));
    for (size_t i = 0; i < count; i++)
        TRY(advance_transition(db, &page[i], limit));
    db_forget(db, TRANSITIONS);
    return STATUS_OK;
}

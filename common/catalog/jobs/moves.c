#include "common/catalog/jobs/moves.h"

#include "common/base/util.h"
#include "common/catalog/data/stripe_pages.h"
#include "common/catalog/engine/sets.h"

enum {
    SURVEY_STRIPES = 256
};

static enum status load_found(struct db *db, struct query *query, struct move_page *page)
{
    struct id ids[MOVE_PAGE_STRIPES];
    size_t count = stripe_ids_read(query, ids);

    for (size_t i = 0; i < count; i++)
        stripe_prefetch(db, &ids[i]);
    for (page->count = 0; page->count < count; page->count++)
        TRY(stripe_load(db, &ids[page->count], &page->stripes[page->count]));
    return count > 0 ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status move_page_on_disk(struct db *db, uint32_t disk, const struct id *after,
                              struct move_page *page)
{
    struct query *query = db_query(
        db, "SELECT stripe FROM fragments WHERE disk = ?1 AND stripe > ?2 ORDER BY stripe LIMIT ?3",
        DB_INT(disk), DB_ID(after), DB_INT(MOVE_PAGE_STRIPES));

    return load_found(db, query, page);
}

enum status move_page_misplaced(struct db *db, const struct id *after, struct move_page *page)
{
    struct query *query =
        db_query(db, "SELECT id FROM stripes WHERE misplaced = 1 AND id > ?1 ORDER BY id LIMIT ?2",
                 DB_ID(after), DB_INT(MOVE_PAGE_STRIPES));

    return load_found(db, query, page);
}

static bool lies_as_before(const struct stripe_row *now, const struct stripe_row *seen)
{
    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        if ((now->positions >> position & 1) &&
            !copy_id_equal(now->fragments[position].copy, seen->fragments[position].copy))
            return false;
    }
    return now->damaged == seen->damaged;
}

enum status stripe_relocate(struct db *db, const struct stripe_row *seen, uint32_t positions,
                            const struct fragment_row *next, bool misplaced)
{
    struct stripe_edit edit;

    TRY(stripe_edit_load(db, &seen->id, &edit));
    if (!lies_as_before(&edit.row, seen))
        return STATUS_CONFLICT;
    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        if ((positions >> position & 1) && disk_state_of(db, next[position].disk) != DISK_ACTIVE)
            return STATUS_CONFLICT;
    }
    TRY(edit_switch(db, &edit, positions, seen->fragments, next));
    edit.row.misplaced = misplaced;
    return stripe_edit_store(db, &edit);
}

bool repair_is_pending(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM damage WHERE attempts = 0 LIMIT 1");
}

uint32_t bucket_layout_after(struct db *db, uint32_t layout)
{
    int64_t next = 0;

    db_select_int(
        db, &next,
        "SELECT layout FROM (SELECT layout FROM buckets WHERE layout > ?1"
        " ORDER BY layout LIMIT 1) AS next UNION ALL SELECT layout FROM classes WHERE layout > ?1"
        " ORDER BY layout LIMIT 1",
        DB_INT(layout));
    return (uint32_t)next;
}

enum status layout_goal_load(struct db *db, uint32_t layout, struct layout_goal *goal)
{
    struct query *query = db_query(
        db, "SELECT goal, surveyed_to FROM layout_goals WHERE layout = ?1", DB_INT(layout));
    bool found = query_next(query);

    *goal = (struct layout_goal){.layout = layout};
    if (found) {
        goal->goal = (unsigned)query_int(query, 0);
        goal->surveying = !query_is_null(query, 1);
        if (goal->surveying)
            goal->surveyed_to = query_id(query, 1);
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status layout_goal_store(struct db *db, const struct layout_goal *goal)
{
    static const struct db_set store = {
        "INSERT INTO layout_goals (layout, goal, surveyed_to) VALUES (?1, ?2, ?3)"
        " ON CONFLICT (layout) DO UPDATE SET goal = excluded.goal,"
        " surveyed_to = excluded.surveyed_to",
        .phase = PHASE_INSERT};

    db_barrier(db);
    return db_stage(db, &store, DB_INT(goal->layout), DB_INT(goal->goal),
                    goal->surveying ? DB_ID(&goal->surveyed_to) : DB_NULL);
}

/* The commit does not check the page: a stripe that joins it is flagged when it is written. */
enum status layout_goal_survey(struct db *db, struct layout_goal *goal,
                               bool (*falls_short)(const struct stripe_row *stripe, void *arg),
                               void *arg)
{
    struct id ids[SURVEY_STRIPES];
    struct query *query =
        db_peek(db, DB_QUESTION("SELECT id FROM stripes WHERE id > ?1 ORDER BY id LIMIT ?2",
                                DB_ID(&goal->surveyed_to), DB_INT(SURVEY_STRIPES)));
    size_t count = stripe_ids_read(query, ids);

    for (size_t i = 0; i < count; i++)
        stripe_edit_prefetch(db, &ids[i]);
    for (size_t i = 0; i < count; i++) {
        struct stripe_edit edit;

        TRY(stripe_edit_load(db, &ids[i], &edit));
        if (edit.row.layout == goal->layout && falls_short(&edit.row, arg))
            edit.row.misplaced = true;
        TRY(stripe_edit_store(db, &edit));
        goal->surveyed_to = ids[i];
    }
    goal->surveying = count == SURVEY_STRIPES;
    return layout_goal_store(db, goal);
}

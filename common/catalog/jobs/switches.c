#include "common/catalog/jobs/switches.h"

#include "common/base/util.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/engine/sets.h"

/* With each extent that is to move: how many refer to the range, as far as that matters, and
 * whether any refers to its copy. */
static const char sharers_sql[] =
    "SELECT e.bucket, e.content, e.content_offset,"
    " (SELECT COUNT(*) FROM (SELECT 1 FROM extents"
    "  WHERE stripe = ?1 AND stripe_offset = ?2 LIMIT ?8 + 1) AS sharers),"
    " (SELECT 1 FROM extents WHERE stripe = ?5 AND stripe_offset = ?7 LIMIT 1)"
    " FROM extents e LEFT JOIN contents c ON c.bucket = e.bucket AND c.id = e.content"
    " WHERE e.stripe = ?1 AND e.stripe_offset = ?2 AND e.length = ?3"
    " AND COALESCE(c.class, ?9) = ?10"
    " AND COALESCE(" CLASS_LAYOUT_SQL("?10", "e.bucket") ", ?4) = ?6 LIMIT ?8";

#define SHARERS(page, range)                                                              \
    DB_QUESTION(sharers_sql, DB_ID(&(range)->stripe), DB_INT((range)->offset),            \
                DB_INT((range)->length), DB_INT((range)->layout), DB_ID(&(page)->stripe), \
                DB_INT((page)->layout), DB_INT((range)->new_offset),                      \
                DB_INT(limit_of(page, range)), DB_INT((range)->storage_class),            \
                DB_INT((page)->storage_class))

struct sharers {
    struct {
        int64_t bucket;
        struct id content;
        int64_t offset;
    } moving[SWITCH_MAX_SHARERS];
    size_t count;
    bool others_stay;
    bool copy_is_live;
};

/* A range with more sharers than expected ends its page, and comes first in the next. */
static size_t limit_of(const struct switch_page *page, const struct range_switch *range)
{
    return range == page->ranges ? SWITCH_MAX_SHARERS : MIN(range->sharers + 1, SWITCH_MAX_SHARERS);
}

void ranges_prefetch(struct db *db, const struct switch_page *page)
{
    for (size_t i = 0; i < page->count; i++)
        db_prefetch(db, SHARERS(page, &page->ranges[i]));
}

static enum status find_sharers(struct db *db, struct db_question question, struct sharers *found)
{
    struct query *query = db_lookup(db, question);

    found->count = 0;
    found->others_stay = false;
    while (query_next(query)) {
        found->moving[found->count].bucket = query_int(query, 0);
        found->moving[found->count].content = query_id(query, 1);
        found->moving[found->count++].offset = query_int(query, 2);
        found->others_stay = query_int(query, 3) > (int64_t)found->count;
        found->copy_is_live = !query_is_null(query, 4);
    }
    return query_end(query);
}

static enum status move_sharers(struct db *db, const struct switch_page *page,
                                const struct range_switch *range, const struct sharers *sharers)
{
    static const struct db_set point = {"UPDATE extents SET stripe = ?4, stripe_offset = ?5"
                                        " WHERE bucket = ?1 AND content = ?2"
                                        " AND content_offset = ?3",
                                        .phase = PHASE_UPDATE};

    for (size_t i = 0; i < sharers->count; i++)
        TRY(db_stage(db, &point, DB_INT(sharers->moving[i].bucket),
                     DB_ID(&sharers->moving[i].content), DB_INT(sharers->moving[i].offset),
                     DB_ID(&page->stripe), DB_INT(range->new_offset)));
    db_forget(db, SHARERS(page, range));
    return STATUS_OK;
}

/* A range counts once among its stripe's live bytes, however many share it. */
static enum status count_live_bytes(struct db *db, const struct switch_page *page, int64_t gained,
                                    int64_t lost)
{
    static const struct db_set add = {
        "UPDATE stripes SET live_bytes = live_bytes + ?2 WHERE id = ?1", PHASE_UPDATE, MERGE_SUM,
        1};

    if (gained)
        TRY(db_stage(db, &add, DB_ID(&page->stripe), DB_INT(gained)));
    if (gained == lost)
        return STATUS_OK;
    return totals_add(db, &(struct totals){.live_bytes = gained - lost});
}

static enum status deaden(struct db *db, const struct range_switch *range)
{
    static const struct db_set subtract = {
        "UPDATE stripes SET live_bytes = live_bytes - ?3, changed_at = ?2 WHERE id = ?1",
        PHASE_UPDATE, MERGE_SUM, 2};

    return db_stage(db, &subtract, DB_ID(&range->stripe), DB_INT(db_now_ms(db)),
                    DB_INT(range->length));
}

/* Two searches may find one stripe. What was looked up for its second copy is then out of date. */
static bool comes_again(const struct switch_page *page, const struct range_switch *range)
{
    for (const struct range_switch *earlier = page->ranges; earlier < range; earlier++) {
        if (earlier->offset == range->offset && id_equal(&earlier->stripe, &range->stripe))
            return true;
    }
    return false;
}

enum status ranges_switch(struct db *db, struct switch_page *page)
{
    int64_t gained = 0;
    int64_t lost = 0;

    ranges_prefetch(db, page);

    bool has_target = stripe_exists(db, &page->stripe);

    page->extents = 0;
    for (page->finished = 0; page->finished < page->count; page->finished++) {
        const struct range_switch *range = &page->ranges[page->finished];
        struct sharers sharers;

        if (comes_again(page, range))
            break;
        TRY(find_sharers(db, SHARERS(page, range), &sharers));
        if (sharers.count == 0)
            continue;
        if (!has_target)
            return STATUS_STALE;
        TRY(move_sharers(db, page, range, &sharers));
        page->extents += sharers.count;
        gained += sharers.copy_is_live ? 0 : range->length;
        if (!sharers.others_stay) {
            lost += range->length;
            TRY(deaden(db, range));
        } else if (sharers.count == limit_of(page, range)) {
            break;
        }
    }
    return count_live_bytes(db, page, gained, lost);
}

#include "common/catalog/feed/trim.h"

#include "common/base/util.h"
#include "common/catalog/engine/sets.h"
#include "common/catalog/feed/targets.h"

enum {
    MAX_ENDED_SUBSCRIPTIONS = 2 /* in a commit; each takes round trips under the writers' lock */
};

#define ENDED_SUBSCRIPTION                                       \
    "SELECT id FROM subscriptions WHERE " SUBSCRIPTION_HAS_ENDED \
    " OR (expires_at > 0 AND expires_at < ?1) LIMIT 1"
#define UNUSED_FEEDS                                    \
    "SELECT bucket FROM feeds WHERE trimmed = appended" \
    " AND (SELECT 1 FROM subscriptions s WHERE s.bucket = feeds.bucket LIMIT 1) IS NULL LIMIT 100"

/* How many of its records every cursor has passed. */
#define PASSED_BY_ALL                                                                            \
    "COALESCE((SELECT MIN(passed) FROM subscriptions s WHERE s.bucket = feeds.bucket AND passed" \
    " < ends_after), appended)"

static enum status find_last(struct db *db, struct trimmed_feed *feed, int64_t count)
{
    struct query *query = db_query(db,
                                   "SELECT sequence, ordinal FROM feed_records WHERE bucket = ?1"
                                   " ORDER BY sequence, ordinal LIMIT 1 OFFSET ?2",
                                   DB_INT(feed->bucket), DB_INT(count - 1));
    bool found = query_next(query);

    if (found)
        feed->last =
            (struct feed_position){(uint64_t)query_int(query, 0), (uint64_t)query_int(query, 1)};
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_CORRUPT;
}

enum status feed_plan_trim(struct db *db, struct trim *trim)
{
    int64_t counts[TRIM_MAX_FEEDS] = {0};
    int64_t room = TRIM_MAX_RECORDS;

    *trim = (struct trim){trim->after, .has_feeds = db_exists(db, "SELECT 1 FROM feeds LIMIT 1")};
    if (!trim->has_feeds)
        return STATUS_OK;

    struct query *query =
        db_query(db,
                 "SELECT bucket, trimmed, " PASSED_BY_ALL " FROM feeds"
                 " WHERE bucket > ?2 AND trimmed < " PASSED_BY_ALL " ORDER BY bucket LIMIT ?1",
                 DB_INT(TRIM_MAX_FEEDS), DB_INT(trim->after));
    for (size_t i = 0; room > 0 && query_next(query); trim->count = ++i) {
        counts[i] = MIN(query_int(query, 2) - query_int(query, 1), room);
        room -= counts[i];
        trim->feeds[i] =
            (struct trimmed_feed){query_int(query, 0), .trimmed = query_int(query, 1) + counts[i]};
    }
    TRY(query_end(query));
    for (size_t i = 0; i < trim->count; i++)
        TRY(find_last(db, &trim->feeds[i], counts[i]));

    bool is_page_full = room == 0 || trim->count == TRIM_MAX_FEEDS;
    trim->is_full = is_page_full || trim->after != 0;
    trim->after = is_page_full ? trim->feeds[trim->count - 1].bucket : 0;
    trim->has_leftovers =
        db_exists(db, ENDED_SUBSCRIPTION, DB_INT(db_now_ms(db))) || db_exists(db, UNUSED_FEEDS);
    return STATUS_OK;
}

enum status feed_trim(struct db *db, const struct trim *trim)
{
    /* If the feed was removed and made again since the plan, it counts from 0, and still has none
     * of these records. So the count moves only while the last of them is there. */
    static const struct db_set count = {
        "UPDATE feeds SET trimmed = ?4 WHERE bucket = ?1 AND (SELECT 1 FROM feed_records r"
        " WHERE r.bucket = ?1 AND r.sequence = ?2 AND r.ordinal = ?3) = 1",
        .phase = PHASE_UPDATE};
    static const struct db_set delete = {
        "DELETE FROM feed_records WHERE bucket = ?1 AND (sequence, ordinal) <= (?2, ?3)",
        .phase = PHASE_DELETE};

    for (const struct trimmed_feed *feed = trim->feeds; feed < trim->feeds + trim->count; feed++) {
        TRY(db_stage(db, &count, DB_INT(feed->bucket), DB_INT(feed->last.sequence),
                     DB_INT(feed->last.ordinal), DB_INT(feed->trimmed)));
        TRY(db_stage(db, &delete, DB_INT(feed->bucket), DB_INT(feed->last.sequence),
                     DB_INT(feed->last.ordinal)));
    }
    return STATUS_OK;
}

/* Sets `*is_full` if it has deleted a page of what the subscription had set aside, and no more. */
static enum status remove_subscription(struct db *db, int64_t id, bool *is_full)
{
    int64_t under = 0; /* one that has handed them over has none */

    TRY(subscription_cancel(db, id));
    db_select_int(db, &under, "SELECT aside_under FROM subscriptions WHERE id = ?1 AND aside > 0",
                  DB_INT(id));
    TRY(db_execute(
        db,
        "DELETE FROM aside_records WHERE subscription = ?1 AND (sequence, ordinal) IN"
        " (SELECT sequence, ordinal FROM aside_records WHERE subscription = ?1 LIMIT ?2)",
        DB_INT(under), DB_INT(TRIM_MAX_RECORDS)));
    *is_full = db_changes(db) > 0;
    TRY(db_execute(db,
                   "DELETE FROM aside_keys WHERE subscription = ?1 AND key IN"
                   " (SELECT key FROM aside_keys WHERE subscription = ?1 LIMIT ?2)",
                   DB_INT(under), DB_INT(TRIM_MAX_RECORDS)));
    if (*is_full)
        return STATUS_OK;
    TRY(event_target_inherit(db, id));
    TRY(db_execute(db, "DELETE FROM subscription_rules WHERE subscription = ?1", DB_INT(id)));
    return db_execute(db, "DELETE FROM subscriptions WHERE id = ?1", DB_INT(id));
}

enum status feed_clear_leftovers(struct db *db)
{
    bool is_full = false;
    int64_t id;

    for (unsigned i = 0; i < MAX_ENDED_SUBSCRIPTIONS && !is_full; i++) {
        if (db_select_int(db, &id, ENDED_SUBSCRIPTION, DB_INT(db_now_ms(db))) != STATUS_OK)
            break;
        TRY(remove_subscription(db, id, &is_full));
    }
    return db_execute(db, "DELETE FROM feeds WHERE bucket IN (" UNUSED_FEEDS ")");
}

/* Clears away what no subscription needs any more, a bounded page at a time. Any number of
 * processes may do so at once. */
#pragma once

#include "common/catalog/engine/db.h"
#include "common/catalog/feed/kinds.h"

enum {
    TRIM_MAX_FEEDS = 16,
    TRIM_MAX_RECORDS = 2000
};

/* Start from {0}, and keep it from one page to the next. */
struct trim {
    int64_t after; /* the bucket at which the last page was full, so that each has its turn */
    struct trimmed_feed {
        int64_t bucket;
        struct feed_position last; /* goes, with all before it */
        int64_t trimmed;           /* the feed's count after that */
    } feeds[TRIM_MAX_FEEDS];
    size_t count;
    bool is_full;       /* there may be more */
    bool has_leftovers; /* for feed_clear_leftovers() */
    bool has_feeds;
};

/* In a read. A cursor never goes back and a new one starts at the end, so the plan stays right. */
enum status feed_plan_trim(struct db *db, struct trim *trim);

/* Only sets. */
enum status feed_trim(struct db *db, const struct trim *trim);

/* Removes some of the subscriptions that have ended or expired, and the feeds that are empty and
 * have none. It takes the writers' lock. */
enum status feed_clear_leftovers(struct db *db);

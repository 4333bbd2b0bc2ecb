/* Who follows a bucket's change feed, and how far each has come.
 *
 * A subscription gets every record of its `kinds` from the commit that opens it to the one that
 * closes it. One that is closed stays until it has passed them all, even if its bucket is gone. */
#pragma once

#include "common/base/text.h"
#include "common/catalog/engine/db.h"
#include "common/catalog/feed/kinds.h"
#include "common/catalog/names/naming.h"

/* Stored numbers. */
enum subscriber_type {
    SUBSCRIBER_TARGET = 1,
    SUBSCRIBER_REPLICATION = 2,
    SUBSCRIBER_WATCHER = 3
};

enum {
    DESTINATION_SIZE = 65,
    SUBSCRIPTION_LABEL_SIZE = 256,
    MAX_SUBSCRIPTIONS_PER_BUCKET = 256 /* of each type, with those that are closed */
};

/* Start from {0}, and pair with subscription_free(). */
struct subscription {
    int64_t id; /* never given to another, and higher for a later one */
    int64_t bucket;
    enum subscriber_type type;

    /* A target's or a remote's name. All of a destination's subscriptions share its connections
     * and its threads, and one repaird serves them. */
    char destination[DESTINATION_SIZE];

    /* Those with the same bucket name, type, destination and label are served one after another,
     * oldest first. So closing one and opening the next keeps each key's order. */
    char label[SUBSCRIPTION_LABEL_SIZE];
    uint64_t kinds;     /* of FEED_BIT() */
    struct text rules;  /* the subscriber's own; the catalog does not look into them */
    int64_t expires_ms; /* a watcher's; otherwise 0 */

    /* The rest is only loaded. */
    char bucket_name[BUCKET_NAME_SIZE];
    char bucket_owner[USER_NAME_SIZE];
    bool is_closed;
    struct feed_position cursor; /* the last record that it has passed */
    int64_t passed;              /* how many of the feed's records lie up to there */
    int64_t ahead;               /* and after it, wanted or not */
    int64_t aside;               /* passed, and still to be sent */
    int64_t aside_under;         /* the id that those are stored under */
    int64_t held;                /* records that are kept for its sake, as the limit counts */
    int64_t stamp;               /* see progress.h */
    int64_t sent;
    int64_t dropped; /* never sent, because the backlog passed feed.backlog_limit */
    int64_t dropped_ms;
    struct error trouble; /* why the last send failed; empty once all goes through again */
    int64_t trouble_ms;   /* since when */
};

static inline int64_t subscription_backlog(const struct subscription *subscription)
{
    return subscription->ahead + subscription->aside;
}

void subscription_free(struct subscription *subscription);
void subscriptions_free(struct subscription *subscriptions, size_t count);

/* These six take the writers' lock. */

/* Sets `id`. STATUS_CONFLICT while an older daemon runs, and STATUS_NO_SPACE if the bucket has too
 * many; `error` then says so. */
enum status subscription_open(struct db *db, struct subscription *subscription,
                              struct error *error);

/* These two take any number of one bucket and type, in the round trips of one. The second passes
 * over those with `is_closed`. */
enum status subscriptions_open(struct db *db, struct subscription *subscriptions, size_t count,
                               struct error *error);
enum status subscriptions_close(struct db *db, const struct subscription *subscriptions,
                                size_t count);

enum status subscriptions_close_bucket(struct db *db, int64_t bucket);

/* Closes it, and gives up what it has not sent. */
enum status subscription_cancel(struct db *db, int64_t id);

/* Ends a closed one that has only keys set aside, and leaves those to the next, so that they hold
 * up no other key. STATUS_STALE unless both are as they were loaded. */
enum status subscription_hand_over(struct db *db, const struct subscription *earlier,
                                   const struct subscription *next);

/* STATUS_NOT_FOUND once it has ended. */
enum status subscription_load(struct db *db, int64_t id, struct subscription *subscription);

/* These append them, oldest first. Only the first loads their rules. */
enum status subscriptions_of_bucket(struct db *db, int64_t bucket, enum subscriber_type type,
                                    struct subscription **subscriptions, size_t *count);
enum status subscriptions_of_type(struct db *db, enum subscriber_type type,
                                  struct subscription **subscriptions, size_t *count);

/* Up to `limit` of one destination's, in any order. */
enum status subscriptions_of_destination(struct db *db, enum subscriber_type type,
                                         const char *destination, size_t limit,
                                         struct subscription **subscriptions, size_t *count);

/* Only those that have a backlog, or trouble to forget. */
enum status subscriptions_with_work(struct db *db, enum subscriber_type type,
                                    struct subscription **subscriptions, size_t *count);

bool subscriptions_exist(struct db *db, enum subscriber_type type);

/* For this folder's SQL. */
#define SUBSCRIPTION_HAS_ENDED "state = 2 OR (passed = ends_after AND aside = 0)"

/* The age of the oldest change that it has yet to send; 0 if there is none. */
int64_t subscription_lag_ms(struct db *db, const struct subscription *subscription);

#include "repaird/feed/trimmer.h"

#include "common/base/runtime/failpoint.h"

enum {
    BUSY_PAUSE_MS = 50,
    PAUSE_MS = 1000,
    IDLE_PAUSE_MS = 5000
};

static enum status plan(struct db *db, void *trim)
{
    return feed_plan_trim(db, trim);
}

static enum status carry_out(struct db *db, void *trim)
{
    return feed_trim(db, trim);
}

static enum status clear_leftovers(struct db *db, void *unused)
{
    (void)unused;
    return feed_clear_leftovers(db);
}

/* It shares a thread with the sending of events, so it does not wait for the jobs' turn. */
uint64_t trimmer_step(struct job *job, struct trim *trim)
{
    struct catalog *catalog = cluster_catalog(job_cluster(job));

    if (job_read(job, plan, trim) != STATUS_OK)
        return PAUSE_MS;
    if (trim->count && !failpoint("feed.trimming"))
        catalog_write_wait_repeatable(catalog, carry_out, trim);
    bool has_cleared =
        trim->has_leftovers && catalog_write_wait(catalog, clear_leftovers, NULL) == STATUS_OK;
    if (trim->is_full || has_cleared)
        return BUSY_PAUSE_MS;
    return trim->has_feeds ? PAUSE_MS : IDLE_PAUSE_MS;
}

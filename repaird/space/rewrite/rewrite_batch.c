/* read the sources into a draft -> write it -> insert the stripe and switch the extents
 *
 * The sources are left with no live bytes, and collect retires them. A crash before the commit
 * leaves orphans under this process's lease. */
#include "repaird/space/rewrite/rewrite_batch.h"

#include <assert.h>

#include "common/base/runtime/failpoint.h"
#include "common/base/util.h"
#include "common/catalog/jobs/reshapes.h"
#include "common/catalog/jobs/switches.h"
#include "common/stripe/writer.h"
#include "repaird/space/disks.h"
#include "repaird/space/fetch.h"
#include "repaird/space/rewrite/live_ranges.h"

enum {
    WINDOW_SOURCES = 64,
    WINDOW_BYTES = 16 << 20,
    /* What a rewrite frees is deleted only once that is journaled, and the journal shares the
     * reserve. */
    JOURNAL_ROOM_BYTES = 512 << 10,
    MIN_SPLIT_BYTES = 512 << 10,
    TRANSACTION_EXTENTS = 256
};

void batch_add(struct batch *batch, struct rewrite_source *source)
{
    rewrite_sums_add(&batch->sums, source, batch->layout);
    *ARRAY_PUSH(batch->sources, batch->count) = *source;
    source->ranges = NULL;
    source->range_count = 0;
}

static void batch_clear(struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        rewrite_source_free(&batch->sources[i]);
    free(batch->sources);
    *batch = batch_like(batch);
}

static unsigned reach_with(struct job *job, const struct batch *batch, enum survival goal,
                           uint64_t fragment_bytes, unsigned flags)
{
    struct placement_disk *disks;
    struct topology topology = io_topology(job, fragment_bytes, flags, &disks);

    placement_keep_to_class(disks, topology.count, batch->storage_class);

    unsigned reach = rewrite_reach(batch->layout, &topology, goal);

    free(disks);
    return reach;
}

struct reach batch_reach(struct job *job, const struct batch *batch, uint64_t fragment_bytes)
{
    enum survival goal = io_goal(job, batch->layout);

    return (struct reach){
        .plain = reach_with(job, batch, goal, fragment_bytes, 0),
        .with_reserve =
            reach_with(job, batch, goal, fragment_bytes + JOURNAL_ROOM_BYTES, STORE_USE_RESERVE),
    };
}

void batch_leave_waiting(struct pass *pass, const struct batch *batch, size_t count)
{
    struct class_entry entry = job_class(pass->job, batch->storage_class);

    pass_leave(pass, count,
               "stripes cannot be rewritten as %s without becoming narrower or less safe: too few "
               "disks%s%s are up and have room. Bring them back, or add disks",
               batch->layout->name, entry.label[0] ? " labelled " : "", entry.label);
}

static struct rewrite_plan plan_batch(struct job *job, const struct batch *batch)
{
    const struct layout *layout = batch->layout;
    unsigned natural =
        stripe_width_for(layout, batch->sums.live_bytes, job_tuning(job).write.min_fragment_bytes);
    struct reach reach = batch_reach(job, batch, divide_up(batch->sums.draft_bytes, natural));

    return rewrite_plan(layout, &batch->sums, natural, reach);
}

static enum status set_aside(struct db *db, void *arg)
{
    return stripe_set_aside(db, arg);
}

static void leave_unreadable(struct pass *pass, struct rewrite_source *source, enum status status)
{
    if (!pass_continues(pass))
        return;
    pass_leave(pass, 1, "stripe %s cannot be read for rewriting (%s), and is kept as it is",
               id_text(&source->stripe.id).chars, status_text(status));
    pass_write(pass, set_aside, &source->stripe.id);
}

/* Sources that are read side by side. */
struct window {
    struct fetch fetches[WINDOW_SOURCES];
    size_t count;
    uint64_t wanted_bytes;
    uint64_t worst_bytes; /* decoding may take a stripe's whole width */
};

static struct window *window_new(struct job *job, const struct rewrite_source *sources,
                                 size_t count)
{
    struct window *window = xcalloc(1, sizeof *window);
    struct disk_set up = io_disks_up(job);
    uint64_t max_bytes = job_burst_bytes(job, WINDOW_BYTES);

    while (window->count < MIN(count, WINDOW_SOURCES) && window->worst_bytes < max_bytes) {
        const struct rewrite_source *source = &sources[window->count];
        const struct stripe_row *stripe = &source->stripe;
        fragment_set wanted = ranges_positions(source);

        window->fetches[window->count++] = (struct fetch){
            .stripe = stripe,
            .layout = layout_by_id(stripe->layout),
            .wanted = wanted,
            .usable = stripe->positions & ~positions_out_of_reach(stripe, &up),
        };
        window->wanted_bytes += (uint64_t)stripe->fragment_bytes * fragment_set_count(wanted);
        window->worst_bytes += (uint64_t)stripe->fragment_bytes * stripe->width;
    }
    disk_set_free(&up);
    return window;
}

/* The sources that can be read go into `draft`, and move to `copied`. */
static void read_sources(struct pass *pass, struct batch *batch, struct batch *copied,
                         struct draft *draft)
{
    struct cluster_view *view = cluster_view_acquire(job_cluster(pass->job));

    draft_reserve(draft, batch->sums.live_bytes);
    for (size_t next = 0; next < batch->count && !pass->stopped;) {
        struct window *window = window_new(pass->job, &batch->sources[next], batch->count - next);

        if (pass_admit(pass, window->wanted_bytes))
            fetch_run(pass->job, window->fetches, window->count);
        for (size_t i = 0; i < window->count; i++) {
            struct rewrite_source *source = &batch->sources[next++];
            struct fetch *fetch = &window->fetches[i];
            enum status status = pass->stopped ? STATUS_CANCELLED : fetch->status;

            if (status == STATUS_OK)
                status = ranges_copy(source, fetch->fragments, &view->keyring, draft);
            if (status == STATUS_OK)
                batch_add(copied, source);
            else
                leave_unreadable(pass, source, status);
            fetch_clear(fetch);
        }
        free(window);
    }
    cluster_view_release(view);
}

struct commit {
    struct stripe_row written;
    bool falls_short;
    struct switch_page page;
    bool is_first;
    bool discarded;
};

/* The ranges lie in the new stripe one after another, in the batch's order. */
static struct range_switch *list_ranges(const struct batch *batch, const struct stripe_row *written,
                                        size_t *count)
{
    struct range_switch *ranges = NULL;
    uint32_t offset = 0;

    for (size_t i = 0; i < batch->count; i++) {
        const struct rewrite_source *source = &batch->sources[i];

        for (size_t at = 0; at < source->range_count; at++) {
            const struct live_range *range = &source->ranges[at];

            *ARRAY_PUSH(ranges, *count) = (struct range_switch){
                .stripe = source->stripe.id,
                .layout = source->stripe.layout,
                .storage_class = source->stripe.storage_class,
                .offset = range->offset,
                .length = range->length,
                .new_offset = offset,
                .sharers = range->sharers,
            };
            offset += range->length;
        }
    }

    /* Or the extents would point at other bytes than they did. */
    assert(offset == written->data_bytes);
    return ranges;
}

static size_t page_length(const struct range_switch *ranges, size_t count)
{
    size_t length = 0;

    for (size_t extents = 0; length < count && extents < TRANSACTION_EXTENTS; length++)
        extents += MIN(ranges[length].sharers, SWITCH_MAX_SHARERS);
    return length;
}

/* Until now no drain or removal could see the stripe, so one of its disks may have left service.
 * A client's stripe need only decode, but this one is to take the place of better ones. */
static enum status insert_written(struct db *db, struct commit *commit)
{
    uint32_t doubtful;

    TRY(stripe_insert_doubting(db, &commit->written, &doubtful));
    commit->discarded = commit->falls_short || doubtful;
    return commit->discarded ? stripe_retire(db, &commit->written.id) : STATUS_OK;
}

/* Whatever stays behind keeps its old stripe in the searches. */
static enum status review_sources(struct db *db, const struct switch_page *page)
{
    struct id stripes[TRANSACTION_EXTENTS];
    size_t count = 0;

    for (size_t i = 0; i < page->finished; i++) {
        if (count > 0 && id_equal(&stripes[count - 1], &page->ranges[i].stripe))
            continue;
        stripes[count] = page->ranges[i].stripe;
        TRY(stripe_take_back(db, &stripes[count++]));
    }
    return stripes_review_outdated(db, stripes, count);
}

/* Looks the sharers up afresh, so a copy made since the read moves too, and a content deleted since
 * only leaves dead bytes. */
static enum status switch_page(struct db *db, void *arg)
{
    struct commit *commit = arg;

    ranges_prefetch(db, &commit->page);
    if (commit->is_first)
        TRY(insert_written(db, commit));
    if (commit->discarded)
        return STATUS_OK;
    TRY(ranges_switch(db, &commit->page));
    return review_sources(db, &commit->page);
}

/* After a commit that fails, or may have, the copies are left for the sweep to judge. */
static void commit_batch(struct pass *pass, const struct batch *batch, struct commit *commit)
{
    size_t count = 0;
    size_t done = 0;
    struct range_switch *ranges = list_ranges(batch, &commit->written, &count);

    for (commit->is_first = true; done < count; commit->is_first = false) {
        commit->page = (struct switch_page){.stripe = commit->written.id,
                                            .layout = batch->layout->id,
                                            .storage_class = batch->storage_class,
                                            .ranges = ranges + done,
                                            .count = page_length(ranges + done, count - done)};
        if (pass_commit(pass, switch_page, commit) != STATUS_OK)
            break;
        if (commit->discarded) {
            batch_leave_waiting(pass, batch, batch->count);
            break;
        }
        done += commit->page.finished;
        failpoint("rewrite.switched");
    }
    free(ranges);
    if (done < count)
        return;
    pass->finished += batch->count;
    job_count(pass->job, (struct job_counts){.stripes = (int64_t)batch->count});
}

static bool write_batch(struct pass *pass, const struct batch *batch, struct draft *draft,
                        const struct rewrite_plan *plan, struct lease *lease)
{
    struct commit commit = {0};
    struct io io = {.kind = IO_STRIPE_WRITE,
                    .flags = plan->use_reserve ? STORE_USE_RESERVE : 0,
                    .layout = batch->layout,
                    .draft = draft,
                    .lease = lease,
                    .written = &commit.written};
    enum status status = io_run(pass->job, &io, 1);

    if (status != STATUS_OK) {
        pass_leave(pass, batch->count, "a stripe of %s cannot be written: %s", batch->layout->name,
                   status_text(status));
        return false;
    }

    int64_t bytes =
        (int64_t)commit.written.fragment_bytes * fragment_set_count(commit.written.positions);

    job_count(pass->job, (struct job_counts){.written_bytes = bytes});
    failpoint("rewrite.written");
    commit.falls_short = !rewrite_plan_is_met(plan, &commit.written);
    commit_batch(pass, batch, &commit);
    pass_admit(pass, (uint64_t)bytes);
    return !commit.falls_short && !commit.discarded;
}

static bool copy_batch(struct pass *pass, struct batch *batch)
{
    struct batch copied = batch_like(batch);
    struct draft draft = {.storage_class = batch->storage_class};
    struct lease *lease = NULL;
    bool disks_kept_up = true;

    failpoint("rewrite.planned");
    read_sources(pass, batch, &copied, &draft);
    failpoint("rewrite.read");

    /* Sources and disks may have dropped out meanwhile. */
    struct rewrite_plan plan = plan_batch(pass->job, &copied);

    if (plan.decision == REWRITE_MUST_WAIT)
        batch_leave_waiting(pass, &copied, copied.count);
    if (plan.decision == REWRITE_GO && pass_continues(pass) && (lease = pass_lease(pass)))
        disks_kept_up = write_batch(pass, &copied, &draft, &plan, lease);
    lease_release(lease);
    draft_free(&draft);
    batch_clear(&copied);
    return disks_kept_up;
}

/* What is left of a full disk's reserve may take a smaller stripe. */
static bool rewrite_halves(struct pass *pass, struct batch *batch)
{
    struct batch halves[2] = {batch_like(batch), batch_like(batch)};

    for (size_t i = 0; i < batch->count; i++)
        batch_add(&halves[i >= batch->count / 2], &batch->sources[i]);

    bool disks_kept_up = batch_rewrite(pass, &halves[0]) && batch_rewrite(pass, &halves[1]);

    batch_clear(&halves[1]);
    return disks_kept_up;
}

bool batch_rewrite(struct pass *pass, struct batch *batch)
{
    bool disks_kept_up = true;

    if (batch->count > 0 && pass_continues(pass)) {
        struct rewrite_plan plan = plan_batch(pass->job, batch);

        if (plan.decision == REWRITE_GO)
            disks_kept_up = copy_batch(pass, batch);
        else if (plan.decision == REWRITE_MUST_WAIT && plan.use_reserve && batch->count > 1 &&
                 batch->sums.live_bytes >= MIN_SPLIT_BYTES)
            disks_kept_up = rewrite_halves(pass, batch);
        else if (plan.decision == REWRITE_MUST_WAIT)
            batch_leave_waiting(pass, batch, batch->count);
    }
    batch_clear(batch);
    return disks_kept_up;
}

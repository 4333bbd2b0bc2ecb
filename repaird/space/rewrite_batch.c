/* read the sources into a draft -> write it -> insert the stripe and switch the extents
 *
 * The sources are left with no live bytes, and collect retires them. A crash before the commit
 * leaves orphans under this process's lease. */
#include "repaird/space/rewrite_batch.h"

#include "common/base/failpoint.h"
#include "common/base/util.h"
#include "common/catalog/reshapes.h"
#include "common/stripe/writer.h"
#include "repaird/space/fetch.h"

enum {
    WINDOW_SOURCES = 64,
    WINDOW_BYTES = 16 << 20,
    TRANSACTION_EXTENTS = 2048
};

void batch_add(struct batch *batch, struct rewrite_source *source)
{
    rewrite_sums_add(&batch->sums, source, batch->layout);
    *ARRAY_PUSH(batch->sources, batch->count) = *source;
    source->pieces = NULL;
    source->piece_count = 0;
}

void batch_clear(struct batch *batch)
{
    for (size_t i = 0; i < batch->count; i++)
        rewrite_source_free(&batch->sources[i]);
    free(batch->sources);
    *batch = (struct batch){.layout = batch->layout};
}

static unsigned reach_with(struct job *job, const struct layout *layout, enum survival goal,
                           uint64_t fragment_bytes, unsigned flags)
{
    struct placement_disk *disks;
    struct topology topology = io_topology(job, fragment_bytes, flags, &disks);
    unsigned reach = rewrite_reach(layout, &topology, goal);

    free(disks);
    return reach;
}

struct reach batch_reach(struct job *job, const struct layout *layout, uint64_t fragment_bytes)
{
    enum survival goal = io_goal(job, layout);

    return (struct reach){
        .plain = reach_with(job, layout, goal, fragment_bytes, 0),
        .with_reserve = reach_with(job, layout, goal, fragment_bytes, STORE_USE_RESERVE),
    };
}

void batch_leave_waiting(struct pass *pass, const struct layout *layout, size_t count)
{
    pass_leave(pass, count,
               "stripes cannot be rewritten as %s without becoming narrower or less safe: too few "
               "disks are up and have room. Bring them back, or add disks",
               layout->name);
}

/* False unless the batch is to be rewritten. */
static bool decide(struct pass *pass, const struct batch *batch, struct rewrite_plan *plan)
{
    const struct layout *layout = batch->layout;
    unsigned natural = stripe_width_for(layout, batch->sums.live_bytes,
                                        job_tuning(pass->job).write.min_fragment_bytes);
    struct reach reach =
        batch_reach(pass->job, layout, divide_up(batch->sums.draft_bytes, natural));

    *plan = rewrite_plan(layout, &batch->sums, natural, reach);
    if (plan->verdict == REWRITE_MUST_WAIT)
        batch_leave_waiting(pass, batch->layout, batch->count);
    return plan->verdict == REWRITE_GO;
}

static void copy_piece(struct draft *draft, const struct fetch *fetch, const struct piece *piece)
{
    uint32_t fragment_bytes = fetch->stripe->fragment_bytes;

    for (uint32_t offset = piece->offset, end = offset + piece->length; offset < end;) {
        uint32_t within = offset % fragment_bytes;
        uint32_t length = MIN(end - offset, fragment_bytes - within);

        draft_append(draft, fetch->fragments[offset / fragment_bytes].data + within, length);
        offset += length;
    }
    draft_describe(draft, &(struct draft_entry){.kind = ENTRY_REWRITE,
                                                .content = piece->content,
                                                .key = bytes_of(piece->key, piece->key_length),
                                                .content_offset = piece->content_offset});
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

/* Reads as many sources from `first` on as fit a window, and returns how many that was. Those that
 * can be read go into `draft` and move to `copied`. */
static size_t read_window(struct pass *pass, struct batch *batch, size_t first,
                          struct batch *copied, struct draft *draft)
{
    struct fetch *fetches = xcalloc(WINDOW_SOURCES, sizeof *fetches);
    struct disk_set up = io_disks_up(pass->job);
    uint64_t bytes = 0;
    size_t count = 0;

    for (; first + count < batch->count && count < WINDOW_SOURCES && bytes < WINDOW_BYTES;
         count++) {
        const struct rewrite_source *source = &batch->sources[first + count];
        const struct stripe_row *stripe = &source->stripe;

        fetches[count] = (struct fetch){
            .stripe = stripe,
            .layout = layout_by_id(stripe->layout),
            .wanted = rewrite_wanted(source),
            .usable = stripe->positions & ~positions_out_of_reach(stripe, &up),
        };
        /* Decoding may take the whole width. */
        bytes += (uint64_t)stripe->fragment_bytes * stripe->width;
    }
    disk_set_free(&up);

    uint64_t wanted_bytes = 0;

    for (size_t i = 0; i < count; i++)
        wanted_bytes +=
            (uint64_t)fetches[i].stripe->fragment_bytes * fragment_set_count(fetches[i].wanted);
    if (pass_admit(pass, wanted_bytes))
        fetch_run(pass->job, fetches, count);
    for (size_t i = 0; i < count; i++) {
        struct rewrite_source *source = &batch->sources[first + i];

        if (pass->stopped || fetches[i].status != STATUS_OK) {
            leave_unreadable(pass, source, fetches[i].status);
        } else {
            for (size_t piece = 0; piece < source->piece_count; piece++)
                copy_piece(draft, &fetches[i], &source->pieces[piece]);
            batch_add(copied, source);
        }
        fetch_clear(&fetches[i]);
    }
    free(fetches);
    return count;
}

/* The pieces lie in the new stripe one after another, in the batch's order. */
struct commit {
    const struct batch *batch;
    struct stripe_row written;
    bool inserted;
    size_t source;
    size_t piece;
    uint32_t offset;
};

/* Looks the sharers up afresh, so a copy made since the read moves too, and a content deleted since
 * only leaves dead bytes. Whatever stays behind keeps its old stripe in the searches. */
static enum status switch_some(struct db *db, void *arg)
{
    struct commit *commit = arg;
    size_t budget = TRANSACTION_EXTENTS;

    if (!commit->inserted)
        TRY(stripe_insert(db, &commit->written));
    commit->inserted = true;
    for (; commit->source < commit->batch->count; commit->source++, commit->piece = 0) {
        const struct rewrite_source *source = &commit->batch->sources[commit->source];

        for (; commit->piece < source->piece_count; commit->piece++) {
            const struct piece *piece = &source->pieces[commit->piece];

            TRY(piece_switch(db, source, piece, &commit->written.id, commit->offset, &budget));
            if (budget == 0)
                return STATUS_OK;
            commit->offset += piece->length;
        }
        TRY(stripe_review_layout(db, &source->stripe.id));
        TRY(stripe_take_back(db, &source->stripe.id));
    }
    return STATUS_OK;
}

/* With nothing switched to it, collect retires it. */
static enum status discard(struct db *db, void *arg)
{
    const struct stripe_row *written = arg;

    TRY(stripe_insert(db, written));
    return stripe_retire(db, &written->id);
}

/* After a commit that fails, or may have, the copies are left for the sweep to judge. */
static void commit_batch(struct pass *pass, struct commit *commit)
{
    while (commit->source < commit->batch->count) {
        if (pass_write(pass, switch_some, commit) != STATUS_OK)
            return;
        failpoint("rewrite.switched");
    }
    pass->finished += commit->batch->count;
    job_count(pass->job, (struct job_counts){.stripes = (int64_t)commit->batch->count});
}

static void write_batch(struct pass *pass, const struct batch *batch, struct draft *draft,
                        const struct rewrite_plan *plan, struct lease *lease)
{
    struct commit commit = {.batch = batch};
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
        pass->stopped = true;
        return;
    }

    int64_t bytes =
        (int64_t)commit.written.fragment_bytes * fragment_set_count(commit.written.positions);

    job_count(pass->job, (struct job_counts){.written_bytes = bytes});
    failpoint("rewrite.written");
    if (rewrite_plan_is_met(plan, &commit.written)) {
        commit_batch(pass, &commit);
    } else {
        batch_leave_waiting(pass, batch->layout, batch->count);
        pass_write(pass, discard, &commit.written);
        pass->stopped = true;
    }
    pass_admit(pass, (uint64_t)bytes);
}

void batch_rewrite(struct pass *pass, struct batch *batch)
{
    struct batch copied = {.layout = batch->layout};
    struct draft draft = {0};
    struct rewrite_plan plan;

    if (batch->count > 0 && pass_continues(pass) && decide(pass, batch, &plan)) {
        failpoint("rewrite.planned");
        draft_reserve(&draft, batch->sums.live_bytes);
        for (size_t first = 0; first < batch->count && !pass->stopped;)
            first += read_window(pass, batch, first, &copied, &draft);
        failpoint("rewrite.read");
    }

    /* Sources and disks may have dropped out meanwhile. */
    if (copied.count > 0 && pass_continues(pass) && decide(pass, &copied, &plan)) {
        struct lease *lease = pass_lease(pass);

        if (lease)
            write_batch(pass, &copied, &draft, &plan, lease);
        lease_release(lease);
    }
    draft_free(&draft);
    batch_clear(&copied);
    batch_clear(batch);
}

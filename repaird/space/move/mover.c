/* read and check the fragments -> store them on their new disks -> switch the places
 *
 * The old copies become garbage in the switch. A crash before it leaves orphans under this
 * process's lease. */
#include "repaird/space/move/mover.h"

#include <assert.h>

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/util.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/jobs/moves.h"
#include "common/stripe/fragment.h"
#include "repaird/space/fetch.h"

enum {
    BATCH_MOVES = 64,
    BATCH_BYTES = 16 << 20,
    PAGE_LIFE_MS = 1000
};

struct move {
    struct stripe_row stripe;
    fragment_set positions;
    fragment_set usable; /* what may be read for them */
    struct fragment_row next[STRIPE_MAX_POSITIONS];
    bool misplaced;
    fragment_set sent;
    enum status status; /* of its work on the disks */
    bool is_switched;
};

/* What a walk has read ahead. The switch checks whatever is planned from it. */
struct walk_page {
    uint32_t disk;
    struct id after; /* the stripe before `next` */
    size_t next;
    uint64_t read_at_ms;
    struct move_page found;
    struct walk_page *link;
};

static void note_usage(uint32_t disk, struct disk_usage usage, void *arg)
{
    const struct fills *fills = arg;

    for (size_t i = 0; i < fills->count; i++) {
        if (fills->disks[i].disk.id == disk)
            fills->disks[i].used_bytes = (uint64_t)usage.bytes;
    }
}

static enum status load_usage(struct db *db, void *arg)
{
    return disk_usage_each(db, note_usage, arg);
}

static bool is_old(const struct walk_page *page)
{
    return clock_now_ms() - page->read_at_ms > PAGE_LIFE_MS;
}

static bool has_queued_ahead(const struct mover *mover, const struct walk_page *page)
{
    for (size_t i = page->next; i < page->found.count; i++) {
        if (mover_has_queued(mover, &page->found.stripes[i].id))
            return true;
    }
    return false;
}

/* Those that are old, or that the queued moves make untrue. */
static void drop_pages(struct mover *mover, bool all)
{
    for (struct walk_page **at = &mover->pages, *page; (page = *at);) {
        if (all || is_old(page) || has_queued_ahead(mover, page)) {
            *at = page->link;
            free(page);
        } else {
            at = &page->link;
        }
    }
}

static void forget_picture(struct mover *mover)
{
    disk_list_free(&mover->list);
    disk_set_free(&mover->up);
    free(mover->topology_disks);
    free(mover->fills.disks);
    mover->fills = (struct fills){0};
}

/* Fills go by the catalog's bytes, which follow a move at once. What the disks report includes
 * garbage, and would make a source look full until the grace period is over. */
static void take_picture(struct mover *mover)
{
    struct job *job = mover->pass.job;

    mover->list = disk_list_take(job);
    mover->up = io_disks_up(job);
    mover->topology = io_topology(job, 1, 0, &mover->topology_disks);
    for (size_t i = 0; i < mover->topology.count; i++) {
        const struct placement_disk *disk = &mover->topology.disks[i];
        const struct listed_disk *listed = disk_list_find(&mover->list, disk->id);

        if (listed && listed->state == DISK_ACTIVE && listed->capacity_bytes > 0) {
            *ARRAY_PUSH(mover->fills.disks, mover->fills.count) =
                (struct disk_fill){.disk = *disk, .capacity_bytes = listed->capacity_bytes};
        }
    }
    pass_read(&mover->pass, load_usage, &mover->fills);
    fills_sort(&mover->fills);
}

void mover_open(struct mover *mover, struct job *job, bool asked)
{
    *mover = (struct mover){.pass = pass_begin(job, JOB_REBALANCE, asked)};
    take_picture(mover);
}

void mover_close(struct mover *mover)
{
    forget_picture(mover);
    drop_pages(mover, true);
    free(mover->moves);
}

bool mover_continues(struct mover *mover)
{
    if (!mover->pass.asked && !job_tuning(mover->pass.job).move.enabled)
        mover->pass.stopped = true;
    return pass_continues(&mover->pass);
}

bool mover_subject(const struct mover *mover, const struct stripe_row *stripe,
                   struct move_subject *subject)
{
    *subject = (struct move_subject){
        .layout = layout_by_id(stripe->layout),
        .topology = &mover->topology,
        .placement = stripe_placement(stripe),
        .out_of_reach = positions_out_of_reach(stripe, &mover->up),
        .fragment_bytes = stripe->fragment_bytes,
        .storage_class = stripe_home_class(stripe),
    };
    return subject->layout != NULL;
}

bool mover_has_queued(const struct mover *mover, const struct id *stripe)
{
    for (size_t i = 0; i < mover->move_count; i++) {
        if (id_equal(&mover->moves[i].stripe.id, stripe))
            return true;
    }
    return false;
}

/* Only the fragments themselves are read, as rebuilding one is repair's work. But repair knows
 * nothing of a disk that hangs, and that is just the kind that gets drained. */
static fragment_set usable_sources(const struct mover *mover, const struct stripe_row *stripe,
                                   fragment_set positions)
{
    fragment_set hanging = 0;

    FOR_EACH_POSITION(position, stripe->positions) {
        if (io_disk_hangs(mover->pass.job, stripe->fragments[position].disk))
            hanging |= fragment_bit(position);
    }
    if (!(hanging & positions))
        return positions;
    return stripe->positions & ~hanging & ~positions_out_of_reach(stripe, &mover->up);
}

void mover_queue(struct mover *mover, const struct stripe_row *stripe, fragment_set positions,
                 const struct placement *next)
{
    const struct layout *layout = layout_by_id(stripe->layout);
    struct move *move = ARRAY_PUSH(mover->moves, mover->move_count);

    move->stripe = *stripe;
    move->positions = positions;
    move->usable = usable_sources(mover, stripe, positions);
    move->misplaced =
        placement_survival(layout, &mover->topology, next) < io_goal(mover->pass.job, layout) ||
        placement_strays(&mover->topology, next, stripe_home_class(stripe));
    FOR_EACH_POSITION(position, positions) {
        const struct fragment_row *old = &stripe->fragments[position];

        move->next[position] =
            (struct fragment_row){.disk = next->disks[position], .checksum = old->checksum};
        fills_transfer(&mover->fills, old->disk, next->disks[position], stripe->fragment_bytes);
        mover->queued_bytes += stripe->fragment_bytes;
    }
    if (move->usable != positions)
        mover->queued_bytes += (uint64_t)stripe->width * stripe->fragment_bytes;

    uint64_t max_bytes = job_burst_bytes(mover->pass.job, job_scale(mover->pass.job, BATCH_BYTES));
    if (mover->move_count == BATCH_MOVES || mover->queued_bytes >= max_bytes)
        mover_flush(mover);
}

struct put {
    struct move *move;
    struct io io;
};

static void store_fragments(struct mover *mover, const struct fetch *fetches, struct lease *lease)
{
    struct put *puts = NULL;
    size_t count = 0;

    for (size_t i = 0; i < mover->move_count; i++) {
        struct move *move = &mover->moves[i];

        move->status = fetches[i].status;
        move->sent = move->status == STATUS_OK ? move->positions : 0;
        FOR_EACH_POSITION(position, move->sent) {
            assert(fetches[i].fragments[position].buffer);
            move->next[position].copy = lease_next_copy(lease);
            *ARRAY_PUSH(puts, count) = (struct put){move,
                                                    {.kind = IO_FRAGMENT_PUT,
                                                     .stripe = &move->stripe,
                                                     .position = position,
                                                     .target = move->next[position],
                                                     .data = fetches[i].fragments[position]}};
        }
    }
    for (size_t i = 0; i < count; i++)
        io_start(mover->pass.job, &puts[i].io);
    for (size_t i = 0; i < count; i++) {
        const struct io *io = &puts[i].io;

        if (io_wait(&puts[i].io) == STATUS_OK) {
            job_count(mover->pass.job,
                      (struct job_counts){.written_bytes = io->stripe->fragment_bytes});
            continue;
        }
        puts[i].move->status = io->status;
        pass_leave(&mover->pass, 1, "%s does not take a fragment: %s",
                   disk_label(mover->pass.job, io->target.disk).chars, status_text(io->status));
    }
    free(puts);
}

/* This is the only transaction that could name the new copies, so those it does not name are
 * garbage. */
static enum status switch_places(struct db *db, void *arg)
{
    struct mover *mover = arg;
    struct move *end = mover->moves + mover->move_count;

    for (const struct move *move = mover->moves; move < end; move++) {
        stripe_edit_prefetch(db, &move->stripe.id);
        FOR_EACH_POSITION(position, move->sent)
            edit_prefetch_place(db, &move->next[position]);
    }
    for (struct move *move = mover->moves; move < end; move++) {
        enum status status = move->status;

        if (status == STATUS_OK) {
            /* The old copies become garbage here, so each new one has been stored. */
            assert(move->sent == move->positions);
            status =
                stripe_relocate(db, &move->stripe, move->positions, move->next, move->misplaced);
        }
        move->is_switched = status == STATUS_OK;
        FOR_EACH_POSITION(position, move->is_switched ? 0 : move->sent) {
            TRY(garbage_add(db, &move->stripe.id, position, move->next[position].disk,
                            move->next[position].copy));
        }
    }
    return STATUS_OK;
}

static void count_moves(struct mover *mover)
{
    for (size_t i = 0; i < mover->move_count; i++) {
        unsigned fragments = fragment_set_count(mover->moves[i].positions);

        if (!mover->moves[i].is_switched) {
            mover->failures++;
            continue;
        }
        mover->pass.finished += fragments;
        job_count(mover->pass.job, (struct job_counts){.fragments = fragments});
    }
}

static void run_batch(struct mover *mover, struct lease *lease)
{
    struct fetch *fetches = xcalloc(mover->move_count, sizeof *fetches);

    for (size_t i = 0; i < mover->move_count; i++) {
        const struct move *move = &mover->moves[i];

        fetches[i] = (struct fetch){.stripe = &move->stripe,
                                    .layout = layout_by_id(move->stripe.layout),
                                    .wanted = move->positions,
                                    .usable = move->usable};
    }
    failpoint("move.planned");
    fetch_run(mover->pass.job, fetches, mover->move_count);
    failpoint("move.read");
    store_fragments(mover, fetches, lease);
    for (size_t i = 0; i < mover->move_count; i++)
        fetch_clear(&fetches[i]);
    free(fetches);
    failpoint("move.written");
    if (pass_commit(&mover->pass, switch_places, mover) == STATUS_OK)
        count_moves(mover);
    failpoint("move.switched");
}

void mover_flush(struct mover *mover)
{
    if (mover->move_count == 0)
        return;

    /* Each byte is read once and written once. */
    bool admitted = pass_admit(&mover->pass, 2 * mover->queued_bytes);
    struct lease *lease = admitted ? pass_lease(&mover->pass) : NULL;

    if (lease)
        run_batch(mover, lease);
    lease_release(lease);
    drop_pages(mover, false);
    free(mover->moves);
    mover->moves = NULL;
    mover->move_count = 0;
    mover->queued_bytes = 0;
    forget_picture(mover);
    take_picture(mover);
}

static enum status load_page(struct db *db, void *arg)
{
    struct walk_page *page = arg;

    if (page->disk == WALK_MISPLACED)
        return move_page_misplaced(db, &page->after, &page->found);
    return move_page_on_disk(db, page->disk, &page->after, &page->found);
}

static struct walk_page *page_of(struct mover *mover, uint32_t disk)
{
    struct walk_page *page = mover->pages;

    while (page && page->disk != disk)
        page = page->link;
    if (!page) {
        page = xcalloc(1, sizeof *page);
        page->disk = disk;
        page->link = mover->pages;
        mover->pages = page;
    }
    return page;
}

bool mover_walk(struct mover *mover, struct disk_walk *walk)
{
    if (!mover_continues(mover))
        return false;

    struct walk_page *page = page_of(mover, walk->disk);

    if (page->next == page->found.count || !id_equal(&page->after, &walk->cursor) || is_old(page)) {
        page->after = walk->cursor;
        page->next = 0;
        page->read_at_ms = clock_now_ms();
        if (pass_read(&mover->pass, load_page, page) != STATUS_OK) {
            page->found.count = 0;
            return false;
        }
    }
    walk->stripe = page->found.stripes[page->next++];
    walk->cursor = page->after = walk->stripe.id;
    FOR_EACH_POSITION(position, walk->stripe.positions) {
        if (walk->stripe.fragments[position].disk == walk->disk)
            walk->position = position;
    }
    return true;
}

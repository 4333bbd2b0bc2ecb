/* verify the doubted -> advance: choose targets -> read sources -> decode and check -> put
 *
 * advance() starts from what is known and goes as far as it can without waiting, so it is also the
 * answer to every failure: each rules out a source or a disk, and the plan is made again. */
#include "repaird/repair/rebuild.h"

#include <assert.h>

#include "common/base/runtime/failpoint.h"
#include "common/base/util.h"
#include "common/catalog/jobs/damage.h"
#include "common/catalog/journal/journal.h"
#include "common/codec/checksum.h"
#include "common/codec/codec.h"
#include "common/stripe/fragment.h"
#include "repaird/repair/topology.h"
#include "repaird/runtime/verify.h"

/* What the rate limit counts for a tiny fragment: its call, its sync and its commit cost clients
 * about as much as moving this many bytes. */
#define MIN_COST_BYTES (192 * KIB)

struct rebuild_slot {
    struct io io;
    struct slice data;
    struct fragment_row copy; /* the new one */
    struct verify *verify;
};

const char *setback_text(enum setback setback)
{
    static const char *const texts[SETBACK_COUNT] = {
        [SETBACK_NONE] = "were damaged again meanwhile",
        [SETBACK_UNDECODABLE] = "cannot be decoded from the disks that are up",
        [SETBACK_NO_DISK] = "have no disk to go to that is up, has room and keeps them safe",
        [SETBACK_UNVERIFIED] = "wait for a disk that has returned to answer",
        [SETBACK_CHECKSUM] = "decode to bytes that do not match the catalog's checksum",
        [SETBACK_WRITE] = "could not be written",
        [SETBACK_OVERTAKEN] = "changed while they were being rebuilt",
    };
    return texts[setback];
}

static fragment_set doubted(const struct rebuild *rebuild)
{
    return plan_doubted(rebuild->topology, &rebuild->stripe, rebuild->presumed) & ~rebuild->bad;
}

static fragment_set wanted(const struct rebuild *rebuild)
{
    fragment_set lacking =
        rebuild->stripe.damaged | rebuild->bad | plan_given_up(rebuild->topology, &rebuild->stripe);
    return lacking & ~(doubted(rebuild) | rebuild->stored | rebuild->refused);
}

static fragment_set reachable(const struct rebuild *rebuild)
{
    return plan_readable(rebuild->topology, &rebuild->stripe) & ~(rebuild->failed | rebuild->bad);
}

static fragment_set trusted(const struct rebuild *rebuild)
{
    return reachable(rebuild) & (~rebuild->stripe.damaged | rebuild->presumed);
}

uint64_t rebuild_bytes(const struct rebuild *rebuild)
{
    const struct stripe_row *stripe = &rebuild->stripe;
    return (uint64_t)(stripe->width + fragment_set_count(stripe->damaged)) * stripe->fragment_bytes;
}

static void start(struct rebuild *rebuild, unsigned position, struct io io)
{
    io.stripe = &rebuild->stripe;
    io.position = position;
    io.owner = rebuild;
    if (rebuild->is_urgent)
        io.flags |= store_flags_of((struct sender){.priority = PRIORITY_URGENT});
    rebuild->slots[position].io = io;
    rebuild->pending++;
    job_throttle_spend(rebuild->job, MAX(rebuild->stripe.fragment_bytes, MIN_COST_BYTES));
    io_start(rebuild->job, &rebuild->slots[position].io);
}

static void start_verify(struct rebuild *rebuild, unsigned position)
{
    const struct fragment_row *fragment = &rebuild->stripe.fragments[position];
    struct verify *verify = rebuild->slots[position].verify = xcalloc(1, sizeof *verify);

    verify_add(verify, &rebuild->stripe, position);
    start(rebuild, position,
          (struct io){.kind = IO_CALL, .disk = fragment->disk, .request = verify_request(verify)});
}

static void on_verified(struct rebuild *rebuild, struct rebuild_slot *slot)
{
    fragment_set bit = fragment_bit(slot->io.position);

    if (!verify_is_answered(slot->verify, &slot->io))
        rebuild->failed |= bit;
    else if (verify_is_whole(slot->verify, &slot->io, 0))
        rebuild->whole |= bit;
    else
        rebuild->bad |= bit;
    verify_free(slot->verify);
    free(slot->verify);
}

static void on_read(struct rebuild *rebuild, struct rebuild_slot *slot)
{
    fragment_set bit = fragment_bit(slot->io.position);

    if (slot->io.status == STATUS_OK) {
        slot->data = slice_ref(slot->io.data);
        rebuild->in_hand |= bit;
        job_count_for(rebuild->job, &rebuild->stripe.id,
                      (struct job_counts){.read_bytes = (int64_t)slot->data.length});
        return;
    }
    rebuild->failed |= bit;
    if (fragment_status_is_damage(slot->io.status))
        rebuild->bad |= bit;
}

static void on_put(struct rebuild *rebuild, struct rebuild_slot *slot)
{
    if (slot->io.status == STATUS_OK && !failpoint("repair.put")) {
        slot->copy = slot->io.target;
        rebuild->stored |= fragment_bit(slot->io.position);
        job_count_for(rebuild->job, &rebuild->stripe.id,
                      (struct job_counts){.written_bytes = (int64_t)slot->data.length});
    } else if (rebuild->refusal_count < REBUILD_MAX_REFUSALS) {
        rebuild->refusals[rebuild->refusal_count++] = slot->io.target.disk;
    }
}

/* Returns those of `positions` that fail the catalog's checksum, and drops them. */
static fragment_set check(struct rebuild *rebuild, fragment_set positions)
{
    fragment_set wrong = 0;

    FOR_EACH_POSITION(position, positions & ~rebuild->checked) {
        struct slice *data = &rebuild->slots[position].data;

        if (checksum_fragment(0, data->data, data->length) !=
            rebuild->stripe.fragments[position].checksum) {
            wrong |= fragment_bit(position);
            slice_unref(data);
        }
    }
    rebuild->checked |= positions & ~wrong;
    rebuild->in_hand &= ~wrong;
    return wrong;
}

/* Leaves `outputs` in hand and checked, or else rules out a source or an output and returns false.
 * Sources are checked only then: a wrong one cannot give right outputs. */
static bool decode(struct rebuild *rebuild, fragment_set sources, fragment_set outputs)
{
    uint32_t length = rebuild->stripe.fragment_bytes;
    uint8_t *fragments[LAYOUT_MAX_POSITIONS] = {0};
    fragment_set made = outputs & ~rebuild->in_hand;

    FOR_EACH_POSITION(position, made)
        rebuild->slots[position].data = slice_new(length);
    rebuild->in_hand |= made;
    FOR_EACH_POSITION(position, sources | made)
        fragments[position] = rebuild->slots[position].data.data;
    if (made)
        codec_rebuild(rebuild->layout, rebuild->stripe.width, sources, made, fragments, length);

    fragment_set wrong_made = check(rebuild, made);
    fragment_set wrong_read =
        check(rebuild, wrong_made ? sources | (outputs & ~made) : outputs & ~made);
    rebuild->bad |= wrong_read;
    if (wrong_made && !wrong_read) {
        rebuild->refused |= wrong_made;
        rebuild->disk_setback = SETBACK_CHECKSUM;
    }
    return !wrong_made && !wrong_read;
}

static fragment_set choose_targets(struct rebuild *rebuild, fragment_set lacking,
                                   struct placement *placement)
{
    struct target_request request = {
        .layout = rebuild->layout,
        .storage_class = stripe_home_class(&rebuild->stripe),
        .goal = rebuild->goal,
        .fragment_bytes = rebuild->stripe.fragment_bytes,
        .wanted = lacking,
        .shunned = rebuild->refusals,
        .shunned_count = rebuild->refusal_count,
        .seed = random_u64(),
    };

    *placement = stripe_placement(&rebuild->stripe);
    FOR_EACH_POSITION(position, rebuild->stored)
        placement->disks[position] = rebuild->slots[position].copy.disk;
    return plan_targets(rebuild->topology, &request, placement);
}

static void put(struct rebuild *rebuild, fragment_set outputs, const struct placement *placement)
{
    /* Only bytes that match the catalog's checksum are stored: invariant 1. */
    assert(!(outputs & ~(rebuild->checked & rebuild->in_hand)));

    if (!rebuild->lease)
        rebuild->lease = lease_acquire(job_cluster(rebuild->job));
    if (!rebuild->lease) {
        rebuild->disk_setback = SETBACK_WRITE;
        return;
    }
    failpoint("repair.decoded");
    FOR_EACH_POSITION(position, outputs) {
        const struct fragment_row *old = &rebuild->stripe.fragments[position];
        uint32_t disk = placement->disks[position];

        start(rebuild, position,
              (struct io){.kind = IO_FRAGMENT_PUT,
                          .target = {disk, lease_next_copy(rebuild->lease), old->checksum},
                          .replaces = disk == old->disk ? &old->copy : NULL,
                          .data = rebuild->slots[position].data});
    }
}

/* Starts the next ios, unless nothing more can be done. */
static void advance(struct rebuild *rebuild)
{
    struct placement placement;
    fragment_set lacking;

    while ((lacking = wanted(rebuild)) && !job_interrupted(rebuild->job)) {
        fragment_set outputs = choose_targets(rebuild, lacking, &placement);

        if (outputs != lacking || rebuild->refusal_count == REBUILD_MAX_REFUSALS)
            rebuild->disk_setback = rebuild->refusal_count ? SETBACK_WRITE : SETBACK_NO_DISK;
        if (!outputs || rebuild->refusal_count == REBUILD_MAX_REFUSALS)
            return;

        fragment_set prompt = trusted(rebuild) & ~plan_hanging(rebuild->topology, &rebuild->stripe);
        fragment_set sources = plan_sources(rebuild->layout, rebuild->stripe.width, prompt,
                                            reachable(rebuild), rebuild->in_hand, &outputs);
        if (!sources)
            return;
        if (sources & ~rebuild->in_hand) {
            FOR_EACH_POSITION(position, sources & ~rebuild->in_hand)
                start(rebuild, position, (struct io){.kind = IO_FRAGMENT_GET, .insists = true});
            return;
        }
        if (decode(rebuild, sources, outputs)) {
            put(rebuild, outputs, &placement);
            return;
        }
    }
}

static bool go_on(struct rebuild *rebuild)
{
    if (rebuild->pending == 0)
        advance(rebuild);
    if (rebuild->pending > 0)
        return false;
    rebuild->cut_short = job_interrupted(rebuild->job);
    FOR_EACH_POSITION(position, rebuild->in_hand)
        slice_unref(&rebuild->slots[position].data);
    return true;
}

bool rebuild_begin(struct rebuild *rebuild)
{
    const struct stripe_row *stripe = &rebuild->stripe;

    rebuild->layout = layout_by_id(stripe->layout);
    if (!rebuild->layout || stripe->width < 1 || stripe->width > rebuild->layout->data_count ||
        stripe->positions != layout_positions(rebuild->layout, stripe->width)) {
        rebuild->layout = NULL;
        return true;
    }
    rebuild->slots = xcalloc(rebuild->layout->data_count + rebuild->layout->parity_count,
                             sizeof *rebuild->slots);
    rebuild->is_urgent = layout_margin(rebuild->layout, stripe->width, trusted(rebuild)) == 0;
    FOR_EACH_POSITION(position, doubted(rebuild) & reachable(rebuild)) {
        if (repair_disk(rebuild->topology, stripe->fragments[position].disk).standing !=
            STANDING_RETURNING)
            start_verify(rebuild, position);
    }
    return go_on(rebuild);
}

bool rebuild_continue(struct rebuild *rebuild, struct io *ended)
{
    struct rebuild_slot *slot = &rebuild->slots[ended->position];

    if (ended->kind == IO_CALL)
        on_verified(rebuild, slot);
    else if (ended->kind == IO_FRAGMENT_GET)
        on_read(rebuild, slot);
    else
        on_put(rebuild, slot);
    io_clear(ended);
    rebuild->pending--;
    return go_on(rebuild);
}

void rebuild_prefetch(struct db *db, const struct rebuild *rebuild)
{
    stripe_edit_prefetch(db, &rebuild->stripe.id);
    FOR_EACH_POSITION(position, rebuild->whole)
        disk_state_prefetch(db, rebuild->stripe.fragments[position].disk);
    FOR_EACH_POSITION(position, rebuild->stored)
        edit_prefetch_place(db, &rebuild->slots[position].copy);
}

static enum status commit_copies(struct db *db, struct rebuild *rebuild, struct stripe_edit *edit)
{
    const struct stripe_row *stripe = &rebuild->stripe;
    struct fragment_row next[STRIPE_MAX_POSITIONS] = {0};

    FOR_EACH_POSITION(position, rebuild->stored) {
        const struct fragment_row *copy = &rebuild->slots[position].copy;

        /* Its lease is held until the commit is answered: invariant 2. */
        assert(rebuild->lease && copy->copy.lease == lease_id(rebuild->lease));
        next[position] = *copy;

        enum status status = edit_switch(db, edit, fragment_bit(position), stripe->fragments, next);

        if (status == STATUS_CONFLICT || status == STATUS_REVOKED) {
            rebuild->setback = SETBACK_OVERTAKEN;
            TRY(garbage_add(db, &stripe->id, position, copy->disk, copy->copy));
            continue;
        }
        TRY(status);
        rebuild->counts.fragments++;
        rebuild->counts.stripes = 1;
    }
    return STATUS_OK;
}

static enum status end_try(struct db *db, struct rebuild *rebuild, struct damage_row *damage)
{
    const struct stripe_row *stripe = &rebuild->stripe;
    int margin = -1;

    if (rebuild->layout)
        margin = layout_margin(rebuild->layout, stripe->width, trusted(rebuild) | rebuild->stored);
    if (margin < 0)
        rebuild->setback = SETBACK_UNDECODABLE;
    else if (!rebuild->setback && (doubted(rebuild) & ~rebuild->whole))
        rebuild->setback = SETBACK_UNVERIFIED;
    rebuild->left_damaged = damage->positions != 0;
    damage_end_try(damage, margin, rebuild->tried_at, db_now_ms(db));

    /* The catalog can do without it: a new checkpoint replaces every journal stripe. */
    if (rebuild->left_damaged && margin < 0 && (stripe->flags & STRIPE_JOURNAL))
        return journal_want_checkpoint(db);
    return STATUS_OK;
}

enum status rebuild_commit(struct db *db, struct rebuild *rebuild)
{
    const struct stripe_row *stripe = &rebuild->stripe;
    struct stripe_edit edit;

    assert(rebuild->pending == 0);
    rebuild->setback = rebuild->disk_setback;
    rebuild->counts = (struct job_counts){0};
    TRY(stripe_edit_load(db, &stripe->id, &edit));
    FOR_EACH_POSITION(position, rebuild->bad)
        rebuild->counts.damaged +=
            edit_confirm_damage(&edit, position, stripe->fragments[position].copy);
    FOR_EACH_POSITION(position, rebuild->whole & ~rebuild->bad)
        edit_mark_whole(db, &edit, position, stripe->fragments[position].copy);
    TRY(commit_copies(db, rebuild, &edit));
    if (!rebuild->cut_short)
        TRY(end_try(db, rebuild, &edit.damage));
    return stripe_edit_store(db, &edit);
}

void rebuild_free(struct rebuild *rebuild)
{
    lease_release(rebuild->lease);
    free(rebuild->slots);
    free(rebuild);
}

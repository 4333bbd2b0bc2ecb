/* place -> encode -> send fragments -> on_fragment_stored (each) -> finish
 *   ^                                    `-> failed or slow: another disk,
 *   `------------------------------------------ else a narrower stripe under a new id */
#include "common/stripe/writer.h"

#include <assert.h>

#include "common/base/clock.h"
#include "common/base/util.h"
#include "common/codec/checksum.h"
#include "common/codec/codec.h"
#include "common/stripe/cipher.h"
#include "common/stripe/fragment.h"
#include "common/stripe/store_state.h"

enum {
    /* A fragment is slow once it has taken this many times as long as the others. */
    SLOW_FACTOR = 3,
    AVOID_SLOW_DISK_MS = 5000,
    MAX_ATTEMPTS = UINT8_MAX + 1 /* as many as the id can number */
};

struct fragment_write {
    struct stripe_write *op;
    struct fragment_call *call;
};

struct shunned_disk {
    uint32_t id;
    bool full;
};

struct stripe_write {
    struct store *store;
    const struct layout *layout;
    struct buffer *data;
    unsigned max_width;
    struct lease *lease;
    unsigned flags;
    stripe_write_cb *done;
    void *arg;

    struct shunned_disk *shunned; /* those that failed this write, or were too slow for it */
    size_t shunned_count;
    bool refreshed;
    bool may_stray; /* from the disks of its class */
    unsigned attempts;
    struct timer *slow_timer;

    /* The current attempt. */
    struct stripe_row stripe;
    enum survival survival;
    struct buffer *parity;
    uint64_t sent_ms;
    uint64_t patience_ms; /* with those that are pending; 0 until one fragment is stored */
    fragment_set pending;
    struct fragment_write fragments[LAYOUT_MAX_POSITIONS];
};

struct choice {
    struct placement placement;
    enum survival survival;
    unsigned left_out; /* parities */
};

static void start_attempt(struct stripe_write *op);

unsigned stripe_width_for(const struct layout *layout, uint64_t bytes, uint64_t min_fragment_bytes)
{
    return (unsigned)MIN(MAX(bytes / min_fragment_bytes, 1), layout->data_count);
}

enum status stripe_record(struct db *db, const struct stripe_row *stripe)
{
    uint32_t doubtful;
    TRY(stripe_insert_doubting(db, stripe, &doubtful));
    if (doubtful && !layout_decodable(layout_by_id(stripe->layout), stripe->width,
                                      stripe->positions & ~doubtful))
        return STATUS_UNAVAILABLE;
    return STATUS_OK;
}

static enum status add_garbage(struct db *db, void *arg)
{
    const struct stripe_row *stripe = arg;
    FOR_EACH_POSITION(position, stripe->positions) {
        const struct fragment_row *fragment = &stripe->fragments[position];
        if (fragment->disk)
            TRY(garbage_add(db, &stripe->id, position, fragment->disk, fragment->copy));
    }
    return STATUS_OK;
}

/* If this fails, or a copy lands after its delete, the sweep of its lease finds it. */
static void abandon(struct store *store, const struct stripe_row *stripe, fragment_set positions)
{
    struct stripe_row *copy = xmemdup(stripe, sizeof *stripe);
    copy->positions = positions;
    store_write_behind(store, add_garbage, copy);
}

void stripe_abandon(struct store *store, const struct stripe_row *stripe)
{
    abandon(store, stripe, stripe->positions);
}

static void finish(struct stripe_write *op, enum status status)
{
    /* Nothing is acknowledged before every fragment is synced. */
    assert(!op->pending);
    timer_free(op->slow_timer);
    buffer_unref(op->parity);
    buffer_unref(op->data);
    op->done(status, status == STATUS_OK ? &op->stripe : NULL, op->arg);
    op->store->work--;
    free(op->shunned);
    free(op);
}

static bool is_journal(const struct stripe_write *op)
{
    return op->stripe.flags & STRIPE_JOURNAL;
}

static bool has_label(const struct stripe_write *op)
{
    return op->store->view->map.classes[op->stripe.storage_class].label[0];
}

static struct topology usable_disks(struct stripe_write *op, uint64_t fragment_bytes,
                                    unsigned flags, struct placement_disk **disks)
{
    struct topology topology = store_topology(op->store, fragment_bytes, op->flags | flags, disks);
    for (size_t i = 0; i < topology.count; i++) {
        for (size_t j = 0; j < op->shunned_count; j++) {
            bool excused = op->shunned[j].full && (flags & STORE_IGNORE_SPACE);
            if ((*disks)[i].id == op->shunned[j].id && !excused)
                (*disks)[i].weight = 0;
        }
    }
    if (has_label(op) && !op->may_stray)
        placement_keep_to_class(*disks, topology.count, op->stripe.storage_class);
    return topology;
}

static bool choose_up_to(struct stripe_write *op, unsigned width, unsigned flags,
                         struct choice *choice)
{
    struct store *store = op->store;
    struct placement_disk *disks;
    struct topology topology =
        usable_disks(op, stripe_fragment_bytes(&op->stripe, width), flags, &disks);

    bool found = placement_choose(op->layout, &topology, store_goal(store, op->layout), width,
                                  (unsigned)store->view->tuning.write.min_redundancy,
                                  random_next(&store->random), &choice->placement) == STATUS_OK;
    if (found) {
        choice->survival = placement_survival(op->layout, &topology, &choice->placement);
        choice->left_out = 0;
        FOR_EACH_POSITION(position, layout_positions(op->layout, choice->placement.width))
            choice->left_out += choice->placement.disks[position] == 0;
    }
    free(disks);
    return found;
}

/* A narrower stripe has longer fragments, which fewer disks may have room for. */
static bool choose(struct stripe_write *op, unsigned flags, struct choice *choice)
{
    unsigned width = op->max_width;
    while (choose_up_to(op, width, flags, choice)) {
        if (choice->placement.width == width)
            return true;
        width = choice->placement.width;
    }
    return false;
}

static bool is_less_safe(const struct choice *a, const struct choice *b)
{
    return a->left_out > b->left_out || a->survival < b->survival;
}

/* An outage excuses a less safe stripe, but full disks do not. */
static enum status place_on_usable(struct stripe_write *op, struct choice *choice)
{
    struct choice best = {.survival = store_goal(op->store, op->layout)};
    bool found = choose(op, 0, choice);
    if (found && !is_less_safe(choice, &best))
        return STATUS_OK;
    if (choose(op, STORE_IGNORE_SPACE, &best) && (!found || is_less_safe(choice, &best)))
        return STATUS_NO_SPACE;
    return found ? STATUS_OK : STATUS_UNAVAILABLE;
}

/* A stripe leaves the disks of its class rather than be less safe, or not be written. It does not
 * leave them for being full: one class would then fill the disks of all the others. The journal
 * only prefers the disks of STANDARD. */
static enum status place(struct stripe_write *op, struct choice *choice)
{
    struct choice best = {.survival = store_goal(op->store, op->layout)};
    struct choice elsewhere;

    op->may_stray = false;

    enum status status = place_on_usable(op, choice);
    if (!has_label(op) || (status == STATUS_NO_SPACE && !is_journal(op)) ||
        (status == STATUS_OK && !is_less_safe(choice, &best)))
        return status;

    op->may_stray = true;
    if (place_on_usable(op, &elsewhere) == STATUS_OK &&
        (status != STATUS_OK || is_less_safe(choice, &elsewhere))) {
        *choice = elsewhere;
        return STATUS_OK;
    }
    op->may_stray = false;
    return status;
}

static struct slice fragment_bytes(const struct stripe_write *op, unsigned position)
{
    size_t length = op->stripe.fragment_bytes;
    unsigned data_count = op->layout->data_count;
    if (position < data_count)
        return (struct slice){op->data, op->data->data + position * length, length};
    return (struct slice){op->parity, op->parity->data + (position - data_count) * length, length};
}

static void encode(struct stripe_write *op, unsigned width)
{
    /* Each coding has an id of its own: invariant 1. The data is padded only up to `max_width`. */
    assert(op->attempts < MAX_ATTEMPTS && !op->pending);
    assert(width >= 1 && width <= op->max_width);
    op->stripe.id.bytes[STRIPE_ATTEMPT_BYTE] = (uint8_t)op->attempts++;
    op->stripe.layout = op->layout->id;
    op->stripe.width = width;
    op->stripe.fragment_bytes = stripe_fragment_bytes(&op->stripe, width);
    op->stripe.narrow = width < op->layout->data_count && !(op->stripe.flags & STRIPE_JOURNAL);
    op->stripe.positions = layout_positions(op->layout, width);
    op->stripe.damaged = 0;
    memset(op->stripe.fragments, 0, sizeof op->stripe.fragments);
    buffer_unref(op->parity);
    op->parity = buffer_new((size_t)op->layout->parity_count * op->stripe.fragment_bytes);

    uint8_t *fragments[LAYOUT_MAX_POSITIONS] = {0};
    FOR_EACH_POSITION(position, op->stripe.positions)
        fragments[position] = fragment_bytes(op, position).data;
    codec_encode(op->layout, width, fragments, op->stripe.fragment_bytes);
}

static void cancel(struct stripe_write *op, fragment_set positions)
{
    FOR_EACH_POSITION(position, positions & op->pending)
        fragment_cancel(op->fragments[position].call);
    op->pending &= ~positions;
}

/* A copy may yet land, and recovery would read it for as long as its lease is open. */
static void abandon_copies(struct stripe_write *op, fragment_set positions)
{
    cancel(op, positions);
    abandon(op->store, &op->stripe, positions);
    lease_spoil(op->lease);
}

static void on_fragment_stored(enum status status, struct slice nothing, void *arg);

static void send_fragment(struct stripe_write *op, unsigned position, uint32_t disk)
{
    struct fragment_row *target = &op->stripe.fragments[position];
    struct fragment_write *fragment = &op->fragments[position];

    assert(disk && !fragment_set_has(op->pending, position));
    target->disk = disk;
    target->copy = lease_next_copy(op->lease);
    op->pending |= fragment_bit(position);
    fragment->op = op;
    fragment->call =
        fragment_put(op->store, &op->stripe, position, target, NULL, fragment_bytes(op, position),
                     op->flags, on_fragment_stored, fragment);
}

static void send_stripe(struct stripe_write *op, const struct choice *choice)
{
    encode(op, choice->placement.width);
    op->survival = choice->survival;
    op->stripe.misplaced =
        (op->may_stray && !is_journal(op)) || choice->survival < store_goal(op->store, op->layout);
    op->sent_ms = clock_now_ms();
    op->patience_ms = 0;

    FOR_EACH_POSITION(position, op->stripe.positions) {
        struct slice bytes = fragment_bytes(op, position);
        op->stripe.fragments[position].checksum = checksum_fragment(0, bytes.data, bytes.length);
        if (choice->placement.disks[position])
            send_fragment(op, position, choice->placement.disks[position]);
        else
            op->stripe.damaged |= fragment_bit(position);
    }
}

/* Sends `positions` to other disks, if the stripe is no less safe there. */
static bool redirect(struct stripe_write *op, fragment_set positions)
{
    struct placement_disk *disks;
    struct topology topology = usable_disks(op, op->stripe.fragment_bytes, 0, &disks);
    struct placement placement = stripe_placement(&op->stripe);

    bool placed = placement_complete(op->layout, &topology, op->survival, positions,
                                     random_next(&op->store->random), &placement) == positions &&
                  placement_survival(op->layout, &topology, &placement) >= op->survival;
    free(disks);
    if (!placed)
        return false;

    abandon_copies(op, positions);
    FOR_EACH_POSITION(position, positions)
        send_fragment(op, position, placement.disks[position]);

    /* The new disks get the whole time, and may be slow too. */
    if (op->patience_ms)
        timer_start_ms(op->slow_timer, op->patience_ms);
    return true;
}

static void give_up_attempt(struct stripe_write *op)
{
    timer_stop(op->slow_timer);
    abandon_copies(op, op->stripe.positions);
}

static void shun(struct stripe_write *op, unsigned position, enum status why)
{
    *ARRAY_PUSH(op->shunned, op->shunned_count) =
        (struct shunned_disk){op->stripe.fragments[position].disk, why == STATUS_NO_SPACE};
}

static void on_fragment_stored(enum status status, struct slice nothing, void *arg)
{
    (void)nothing;
    struct fragment_write *fragment = arg;
    struct stripe_write *op = fragment->op;
    unsigned position = (unsigned)(fragment - op->fragments);

    assert(fragment_set_has(op->pending, position));
    op->pending &= ~fragment_bit(position);
    if (status == STATUS_OK && !op->pending) {
        finish(op, STATUS_OK);
    } else if (status == STATUS_OK) {
        op->patience_ms = MAX(op->store->view->tuning.write.slow_after_ms,
                              SLOW_FACTOR * (clock_now_ms() - op->sent_ms));
        timer_start_ms(op->slow_timer, op->patience_ms);
    } else {
        shun(op, position, status);
        if (!redirect(op, fragment_bit(position))) {
            give_up_attempt(op);
            start_attempt(op);
        }
    }
}

/* Goes round the slow disks if that costs no safety, and otherwise waits for them. Background work
 * has the time to wait for its width too. */
static void on_slow(void *arg)
{
    struct stripe_write *op = arg;
    size_t shunned_before = op->shunned_count;
    struct choice current = {.survival = op->survival,
                             .left_out = fragment_set_count(op->stripe.damaged)};
    struct choice other;

    FOR_EACH_POSITION(position, op->pending)
        shun(op, position, STATUS_TIMEOUT);
    op->patience_ms *= 2; /* if every disk has become slow, trying each in turn only adds load */
    if (!redirect(op, op->pending)) {
        if ((op->flags & STORE_BACKGROUND) || op->attempts >= MAX_ATTEMPTS ||
            !choose(op, 0, &other) || is_less_safe(&other, &current)) {
            op->shunned_count = shunned_before;
            return;
        }
        give_up_attempt(op);
        send_stripe(op, &other);
    }
    for (size_t i = shunned_before; i < op->shunned_count; i++)
        store_disk(op->store, op->shunned[i].id)->avoid_until_ms =
            clock_now_ms() + AVOID_SLOW_DISK_MS;
}

static void on_refreshed(void *arg)
{
    start_attempt(arg);
}

static void start_attempt(struct stripe_write *op)
{
    struct choice choice;
    enum status status = op->attempts < MAX_ATTEMPTS ? place(op, &choice) : STATUS_UNAVAILABLE;

    if (status == STATUS_OK) {
        send_stripe(op, &choice);
    } else if (!op->refreshed) {
        /* What we know may be a second old, so ask before refusing. */
        op->refreshed = true;
        op->shunned_count = 0;
        store_refresh(op->store, on_refreshed, op);
    } else {
        finish(op, status);
    }
}

static void refuse(void *arg)
{
    finish(arg, STATUS_UNAVAILABLE);
}

void stripe_write(struct store *store, const struct layout *layout, struct draft *draft,
                  struct lease *lease, unsigned flags, stripe_write_cb *done, void *arg)
{
    assert(lease); /* invariant 2 */

    struct stripe_write *op = xcalloc(1, sizeof *op);
    op->store = store;
    op->layout = layout;
    op->lease = lease;
    op->flags = flags;
    op->done = done;
    op->arg = arg;
    op->slow_timer = timer_new(store->loop, on_slow, op);
    store->work++;

    const struct cluster_view *view = store->view;
    bool encrypted = view->tuning.encryption.at_rest;
    if (encrypted && !view->writing_key) {
        draft_free(draft);
        store_refresh(store, refuse, op);
        return;
    }
    op->max_width = stripe_width_for(layout, draft->data_bytes + draft->manifest.length,
                                     view->tuning.write.min_fragment_bytes);
    op->data = draft_seal(draft, encrypted ? view->writing_key : NULL, op->max_width, &op->stripe);
    start_attempt(op);
}

/* Each data fragment that the range touches is fetched for its own part of it. Those that are
 * missing, failed or slow are rebuilt from the same span of other fragments, reusing what is
 * already on its way. After every event, plan() looks at the whole state and takes the next step.
 */
#include "common/stripe/reader.h"

#include "common/base/clock.h"
#include "common/base/log.h"
#include "common/base/util.h"
#include "common/codec/checksum.h"
#include "common/codec/codec.h"
#include "common/stripe/fragment.h"
#include "common/stripe/store_state.h"

enum {
    /* A fetch is slow once it has taken this many times as long as those of its size usually do. */
    SLOW_FACTOR = 4,
    SMOOTHING = 8,
    FIRST_GUESS_BYTES_PER_US = 20
};

/* Whole blocks of a fragment. */
struct span {
    uint32_t start;
    uint32_t end;
};

struct fetch {
    struct stripe_read *op;
    unsigned position;
    struct span span;
    struct fragment_call *call; /* while it is pending */
    struct slice data;          /* once it is done */
    uint64_t started_us;
    uint64_t slow_at_us;
};

struct stripe_read {
    struct store *store;
    const struct layout *layout;
    struct stripe_row stripe;
    uint32_t offset;
    uint32_t length;
    unsigned flags;
    stripe_read_cb *done;
    void *arg;

    fragment_set wanted;
    fragment_set failed;
    fragment_set slow;
    bool found_copy_gone;
    struct timer *timer;
    struct fetch own[LAYOUT_MAX_POSITIONS];     /* a wanted fragment's part of the range */
    struct fetch support[LAYOUT_MAX_POSITIONS]; /* what rebuilding others needs of a fragment */
};

struct damage {
    struct id stripe;
    unsigned position;
    struct copy_id copy;
};

static void plan(struct stripe_read *op);

static void reset(struct fetch *fetch)
{
    if (fetch->call)
        fragment_cancel(fetch->call);
    fetch->call = NULL;
    slice_unref(&fetch->data);
}

void stripe_read_cancel(struct stripe_read *op)
{
    FOR_EACH_POSITION(position, op->stripe.positions) {
        reset(&op->own[position]);
        reset(&op->support[position]);
    }
    timer_free(op->timer);
    free(op);
}

/* The bytes of the range that lie in a wanted fragment, as offsets in it. */
static struct span exact_span(const struct stripe_read *op, unsigned position)
{
    uint32_t base = position * op->stripe.fragment_bytes;
    return (struct span){MAX(op->offset, base) - base,
                         MIN(op->offset + op->length - base, op->stripe.fragment_bytes)};
}

static struct slice bytes_at(const struct fetch *fetch, struct span span)
{
    return slice_part(fetch->data, span.start - fetch->span.start, span.end - span.start);
}

static void finish(struct stripe_read *op, enum status status)
{
    struct slice parts[LAYOUT_MAX_POSITIONS];
    size_t count = 0;

    FOR_EACH_POSITION(position, status == STATUS_OK ? op->wanted : 0)
        parts[count++] = bytes_at(&op->own[position], exact_span(op, position));
    op->done(status, parts, count, op->arg);
    stripe_read_cancel(op);
}

static enum status mark_damaged(struct db *db, void *arg)
{
    const struct damage *damage = arg;
    return fragment_mark_damaged(db, &damage->stripe, damage->position, damage->copy);
}

static void note_failure(struct stripe_read *op, unsigned position, enum status status)
{
    bool known = fragment_set_has(op->failed | op->stripe.damaged, position);
    op->failed |= fragment_bit(position);
    op->found_copy_gone |= status == STATUS_NOT_FOUND;
    if (known || !fragment_status_is_damage(status))
        return;

    /* A copy that is not found has usually just been moved or collected. */
    const struct fragment_row *fragment = &op->stripe.fragments[position];
    log_write(status == STATUS_NOT_FOUND ? LOG_LEVEL_DEBUG : LOG_LEVEL_WARNING,
              "fragment %u of stripe %s on disk %u: %s", position, id_text(&op->stripe.id).chars,
              fragment->disk, status_text(status));
    struct damage damage = {op->stripe.id, position, fragment->copy};
    store_write_behind(op->store, mark_damaged, xmemdup(&damage, sizeof damage));
}

static uint64_t *usual_duration_us(const struct fetch *fetch)
{
    uint32_t length = fetch->span.end - fetch->span.start;
    uint64_t *usual_us = &fetch->op->store->usual_read_us[32 - __builtin_clz(length)];
    if (*usual_us == 0)
        *usual_us = length / FIRST_GUESS_BYTES_PER_US;
    return usual_us;
}

static void on_fetched(enum status status, struct slice data, void *arg)
{
    struct fetch *fetch = arg;
    struct stripe_read *op = fetch->op;

    fetch->call = NULL;
    if (status == STATUS_OK) {
        uint64_t *usual_us = usual_duration_us(fetch);
        *usual_us = (*usual_us * (SMOOTHING - 1) + clock_now_us() - fetch->started_us) / SMOOTHING;
        fetch->data = slice_ref(data);
    } else {
        note_failure(op, fetch->position, status);
    }
    plan(op);
}

static void start_fetch(struct stripe_read *op, struct fetch *fetch, unsigned position,
                        struct span span)
{
    reset(fetch);
    *fetch = (struct fetch){op, position, span, .started_us = clock_now_us()};
    fetch->slow_at_us = fetch->started_us + MAX(op->store->view->tuning.read.hedge_after_ms * 1000,
                                                SLOW_FACTOR * *usual_duration_us(fetch));
    fetch->call = fragment_get(op->store, &op->stripe, position, span.start, span.end - span.start,
                               op->flags, on_fetched, fetch);
}

/* The fetch, pending or done, that gives `span` of a fragment; NULL if there is none. */
static struct fetch *covering(struct stripe_read *op, unsigned position, struct span span)
{
    struct fetch *both[] = {&op->own[position], &op->support[position]};
    for (size_t i = 0; i < ARRAY_SIZE(both); i++) {
        if ((both[i]->call || both[i]->data.buffer) && both[i]->span.start <= span.start &&
            both[i]->span.end >= span.end)
            return both[i];
    }
    return NULL;
}

/* Those that are worth asking before all else has failed. */
static fragment_set promising(struct stripe_read *op)
{
    fragment_set set = 0;
    FOR_EACH_POSITION(position, op->stripe.positions & ~op->stripe.damaged & ~op->failed) {
        if (store_disk_report(op->store, op->stripe.fragments[position].disk))
            set |= fragment_bit(position);
    }
    return set;
}

static void rebuild(struct stripe_read *op, fragment_set sources, fragment_set missing,
                    struct span span)
{
    uint8_t *fragments[LAYOUT_MAX_POSITIONS] = {0};

    FOR_EACH_POSITION(position, sources)
        fragments[position] = bytes_at(covering(op, position, span), span).data;
    FOR_EACH_POSITION(position, missing) {
        struct fetch *fetch = &op->own[position];
        reset(fetch);
        fetch->span = span;
        fetch->data = slice_new(span.end - span.start);
        fragments[position] = fetch->data.data;
    }
    if (!codec_rebuild(op->layout, op->stripe.width, sources, missing, fragments,
                       span.end - span.start))
        abort();
}

static struct span hull(const struct stripe_read *op, fragment_set positions)
{
    struct span span = {UINT32_MAX, 0};
    FOR_EACH_POSITION(position, positions) {
        span.start = MIN(span.start, op->own[position].span.start);
        span.end = MAX(span.end, op->own[position].span.end);
    }
    return span;
}

/* The last resort: disks that are marked down, and copies that are marked damaged. */
static void ask_everyone(struct stripe_read *op, fragment_set missing, struct span span)
{
    FOR_EACH_POSITION(position, op->stripe.positions & ~op->failed) {
        struct fetch *own = &op->own[position];
        if (!op->stripe.fragments[position].disk)
            continue;
        if (fragment_set_has(missing, position))
            start_fetch(op, own, position, own->span);
        else if (!covering(op, position, span))
            start_fetch(op, &op->support[position], position, span);
    }
}

/* Rebuilds `missing` if the sources are here, and otherwise sends for them. */
static void work_around(struct stripe_read *op, fragment_set missing)
{
    struct span span = hull(op, missing);
    fragment_set here = 0;
    fragment_set coming = 0;

    FOR_EACH_POSITION(position, op->stripe.positions & ~missing) {
        struct fetch *fetch = covering(op, position, span);
        if (fetch && fetch->data.buffer)
            here |= fragment_bit(position);
        else if (fetch)
            coming |= fragment_bit(position);
    }

    unsigned width = op->stripe.width;
    fragment_set sources = layout_repair_sources(op->layout, width, here, missing, here);
    if (sources) {
        rebuild(op, sources, missing, span);
        return;
    }
    fragment_set candidates = here | ((promising(op) | coming) & ~op->slow & ~missing);
    sources = layout_repair_sources(op->layout, width, candidates, missing, here | coming);
    FOR_EACH_POSITION(position, sources & ~here & ~coming)
        start_fetch(op, &op->support[position], position, span);
    if (!sources && !op->slow)
        ask_everyone(op, missing, span);
}

/* Marks the fetches that have become slow. Returns whether any is pending, and in `next_us` when
 * the next one will be slow. */
static bool review_pending(struct stripe_read *op, uint64_t now_us, uint64_t *next_us)
{
    bool any = false;

    op->slow = 0;
    *next_us = UINT64_MAX;
    FOR_EACH_POSITION(position, op->stripe.positions) {
        const struct fetch *both[] = {&op->own[position], &op->support[position]};
        for (size_t i = 0; i < ARRAY_SIZE(both); i++) {
            if (!both[i]->call)
                continue;
            any = true;
            if (both[i]->slow_at_us <= now_us)
                op->slow |= fragment_bit(position);
            else
                *next_us = MIN(*next_us, both[i]->slow_at_us);
        }
    }
    return any;
}

static fragment_set unfinished(const struct stripe_read *op)
{
    fragment_set set = 0;
    FOR_EACH_POSITION(position, op->wanted) {
        if (!op->own[position].data.buffer)
            set |= fragment_bit(position);
    }
    return set;
}

/* Takes the next steps, and returns false if there is nothing left to wait for. */
static bool advance(struct stripe_read *op)
{
    uint64_t now_us = clock_now_us();
    uint64_t next_us;
    review_pending(op, now_us, &next_us);

    fragment_set missing = 0;
    FOR_EACH_POSITION(position, unfinished(op)) {
        if (!op->own[position].call || fragment_set_has(op->slow, position))
            missing |= fragment_bit(position);
    }
    if (missing)
        work_around(op, missing);
    if (!unfinished(op) || !review_pending(op, now_us, &next_us))
        return false;
    if (next_us != UINT64_MAX)
        timer_start_us(op->timer, next_us - now_us);
    return true;
}

static void plan(struct stripe_read *op)
{
    if (advance(op))
        return;
    if (!unfinished(op))
        finish(op, STATUS_OK);
    else
        finish(op, op->found_copy_gone ? STATUS_STALE : STATUS_UNAVAILABLE);
}

static void on_timer(void *arg)
{
    struct stripe_read *op = arg;
    if (op->layout)
        plan(op);
    else
        finish(op, STATUS_UNSUPPORTED);
}

static void start_own_fetches(struct stripe_read *op)
{
    uint32_t fragment_bytes = op->stripe.fragment_bytes;
    uint32_t last = (op->offset + op->length - 1) / fragment_bytes;
    fragment_set worth_asking = promising(op);

    for (unsigned position = op->offset / fragment_bytes; position <= last; position++) {
        struct span span = exact_span(op, position);
        span.start -= span.start % BLOCK_BYTES;
        span.end = (uint32_t)MIN(round_up(span.end, BLOCK_BYTES), fragment_bytes);
        op->wanted |= fragment_bit(position);
        op->own[position].span = span;
        if (fragment_set_has(worth_asking, position))
            start_fetch(op, &op->own[position], position, span);
    }
}

static const struct layout *readable_layout(const struct stripe_row *stripe, uint64_t end)
{
    const struct layout *layout = layout_by_id(stripe->layout);
    if (!layout || stripe->flags != 0 || stripe->width > layout->data_count ||
        end > (uint64_t)stripe->width * stripe->fragment_bytes ||
        stripe->positions != layout_positions(layout, stripe->width))
        return NULL;
    return layout;
}

struct stripe_read *stripe_read(struct store *store, const struct stripe_row *stripe,
                                uint32_t offset, uint32_t length, unsigned flags,
                                stripe_read_cb *done, void *arg)
{
    struct stripe_read *op = xcalloc(1, sizeof *op);
    op->store = store;
    op->layout = readable_layout(stripe, (uint64_t)offset + length);
    op->stripe = *stripe;
    op->offset = offset;
    op->length = length;
    op->flags = flags;
    op->done = done;
    op->arg = arg;
    op->timer = timer_new(store->loop, on_timer, op);

    if (op->layout)
        start_own_fetches(op);
    if (!op->layout || !advance(op))
        timer_start_us(op->timer, 0);
    return op;
}

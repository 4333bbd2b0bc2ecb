/* find the journal's stripes -> read their headers -> plan a chain -> apply it
 *                                                          ^-- a part is unreadable --' */
#include <inttypes.h>
#include <unistd.h>

#include "common/base/json.h"
#include "common/base/util.h"
#include "storectl/progress.h"
#include "storectl/recover/chain.h"
#include "storectl/recover/recovery.h"

enum {
    HEADERS_AHEAD = 64,
    PARTS_AHEAD = 4
};

struct unread_stripe {
    struct id id;
    enum fetch_outcome outcome;
    uint32_t key_id;
};

struct replay {
    struct recovery *recovery;
    struct journal_part *parts;
    size_t part_count;
    struct unread_stripe *unread; /* in order of id */
    size_t unread_count;
    struct chain chain;
};

/* Fetches that run ahead of their use, in a ring. */
struct window {
    struct recovery *recovery;
    enum fetch_part part;
    struct fetch *slots;
    size_t size;
    size_t started;
    size_t taken;
};

static struct window window_new(struct recovery *recovery, enum fetch_part part, size_t size)
{
    return (struct window){recovery, part, xcalloc(size, sizeof(struct fetch)), .size = size};
}

static bool window_has_room(const struct window *window, size_t total)
{
    return window->started < MIN(total, window->taken + window->size);
}

static void window_add(struct window *window, size_t stripe)
{
    struct recovery *recovery = window->recovery;
    struct fetch *fetch = &window->slots[window->started++ % window->size];

    text_free(&fetch->data);
    *fetch = (struct fetch){recovery->access, &recovery->journal.stripes[stripe], window->part,
                            .trust_unencrypted = recovery->trust_unencrypted};
    fetch_start(fetch);
}

/* The oldest, which holds until the next is added. */
static const struct fetch *window_take(struct window *window)
{
    struct fetch *fetch = &window->slots[window->taken++ % window->size];
    fetch_wait(fetch);
    return fetch;
}

static void window_free(struct window *window)
{
    while (window->taken < window->started)
        window_take(window);
    for (size_t i = 0; i < window->size; i++)
        text_free(&window->slots[i].data);
    free(window->slots);
}

static bool is_of_journal(const struct found_copy *copy, void *arg)
{
    (void)arg;
    return copy->stripe.bytes[0] == JOURNAL_ID_PREFIX;
}

static enum status take_header(struct replay *replay, size_t stripe, const struct fetch *fetch)
{
    struct recovery *recovery = replay->recovery;
    struct journal_part part = {.stripe = stripe};
    enum status status = STATUS_UNAVAILABLE;

    if (fetch->outcome == FETCH_OK)
        status =
            journal_header_unpack(bytes_of(fetch->data.data, fetch->data.length), &part.header);
    if (status == STATUS_UNSUPPORTED)
        return error_set(recovery->error, status,
                         "the journal is in a later format: upgrade stripestore");
    if (status == STATUS_OK && part.header.shard != 0)
        return error_set(recovery->error, STATUS_UNSUPPORTED,
                         "the journal has a part of catalog shard %" PRIu32
                         ", and this build knows only shard 0: upgrade stripestore",
                         part.header.shard);
    if (status == STATUS_OK) {
        *ARRAY_PUSH(replay->parts, replay->part_count) = part;
        recovery->highest_epoch = MAX(recovery->highest_epoch, part.header.epoch);
    } else {
        *ARRAY_PUSH(replay->unread, replay->unread_count) = (struct unread_stripe){
            fetch->found->id, MIN(fetch->outcome, FETCH_UNREADABLE), fetch->key_id};
    }
    return recovery_goes_on(recovery);
}

static enum status read_headers(struct replay *replay)
{
    size_t total = replay->recovery->journal.count;
    struct window window = window_new(replay->recovery, FETCH_JOURNAL_HEADER, HEADERS_AHEAD);
    struct progress progress = progress_start("finding the journal");
    enum status status = STATUS_OK;

    for (size_t i = 0; i < total && status == STATUS_OK; i++) {
        while (window_has_room(&window, total))
            window_add(&window, window.started);
        status = take_header(replay, i, window_take(&window));
        progress_steps(&progress, i + 1, total, -1);
    }
    progress_end(&progress);
    window_free(&window);
    return status;
}

/* STATUS_STALE if the part turns out to be bad, so that another chain is needed. */
static enum status apply_part(struct recovery *recovery, struct journal_part *part,
                              const struct fetch *fetch)
{
    struct bytes data = bytes_of(fetch->data.data, fetch->data.length);
    struct journal_header header;
    uint8_t *changes;

    if (fetch->outcome != FETCH_OK || journal_part_unpack(data, &header, &changes) != STATUS_OK) {
        part->is_bad = true;
        return STATUS_STALE;
    }
    enum status status = restore_apply(recovery->restore, header.schema,
                                       bytes_of(changes, header.changes_bytes), recovery->error);
    free(changes);
    return status == STATUS_OK ? recovery_goes_on(recovery) : status;
}

static enum status apply_chain(struct recovery *recovery, const struct chain *chain)
{
    restore_close(recovery->restore);
    recovery->restore = NULL;
    unlink(recovery->path);
    TRY(restore_open(recovery->path, chain->parts[0]->header.schema, &recovery->restore,
                     recovery->error));

    struct window window = window_new(recovery, FETCH_ALL, PARTS_AHEAD);
    struct progress progress = progress_start("replaying the journal");
    enum status status = STATUS_OK;
    uint64_t total_bytes = 0;
    uint64_t done_bytes = 0;

    for (size_t i = 0; i < chain->count; i++)
        total_bytes += chain->parts[i]->header.changes_bytes;
    for (size_t i = 0; i < chain->count && status == STATUS_OK; i++) {
        while (window_has_room(&window, chain->count))
            window_add(&window, chain->parts[window.started]->stripe);
        status = apply_part(recovery, chain->parts[i], window_take(&window));
        done_bytes += chain->parts[i]->header.changes_bytes;
        progress_bytes(&progress, done_bytes, total_bytes);
    }
    progress_end(&progress);
    window_free(&window);
    set_number(recovery->report, "journal_bytes", (int64_t)total_bytes);
    set_number(recovery->report, "segments", (int64_t)chain->segments);
    return status;
}

/* The newest stripe from `after` on that has copies enough, and yet did not open. */
static const struct unread_stripe *newest_refusal(const struct replay *replay,
                                                  const struct id *after)
{
    for (size_t i = replay->unread_count; i > 0; i--) {
        const struct unread_stripe *stripe = &replay->unread[i - 1];
        if (stripe->outcome != FETCH_INCOMPLETE && id_compare(&stripe->id, after) > 0)
            return stripe;
    }
    return NULL;
}

static enum status explain_refusal(const struct recovery *recovery,
                                   const struct unread_stripe *stripe, struct error *error)
{
    const char *key_file = recovery->access->key_file;

    if (stripe->outcome == FETCH_KEY_MISSING)
        return error_set(error, STATUS_DENIED,
                         "the journal needs master key %u, which %s lacks. Restore the file from "
                         "its latest backup",
                         stripe->key_id, key_file);
    if (stripe->outcome == FETCH_UNREADABLE && stripe->key_id)
        return error_set(error, STATUS_DENIED,
                         "master key %u in %s does not open the journal's stripe %s: it is the "
                         "wrong key, or the stripe is damaged",
                         stripe->key_id, key_file, id_text(&stripe->id).chars);
    return error_set(error, STATUS_CORRUPT, "the journal's stripe %s %s",
                     id_text(&stripe->id).chars, fetch_outcome_text(stripe->outcome));
}

static enum status explain_no_chain(const struct replay *replay)
{
    const struct recovery *recovery = replay->recovery;
    const struct unread_stripe *refusal = newest_refusal(replay, &(struct id){0});

    if (refusal)
        return explain_refusal(recovery, refusal, recovery->error);
    return error_set(recovery->error, STATUS_UNAVAILABLE,
                     "the %zu disks that answer hold no whole checkpoint of the journal. Bring "
                     "more nodes back",
                     recovery->access->disk_count);
}

/* Ids only hint at the order, which is enough to raise a doubt. */
static void judge_chain(const struct replay *replay)
{
    struct recovery *recovery = replay->recovery;
    const struct chain *chain = &replay->chain;
    size_t newest = 0;

    for (size_t i = 0; i < chain->count; i++)
        newest = MAX(newest, chain->parts[i]->stripe);
    const struct unread_stripe *refusal =
        newest_refusal(replay, &recovery->journal.stripes[newest].id);
    if (refusal) {
        struct error cause;
        explain_refusal(recovery, refusal, &cause);
        recovery_doubt(recovery, "%s", cause.message);
    }
    if (chain->has_fork)
        recovery_doubt(recovery, "the journal holds two histories, because the catalog went back "
                                 "in time and took changes. The older one cannot be applied");
    if (chain->has_gap)
        recovery_doubt(recovery,
                       "the journal has a gap after epoch %" PRIu64 ", sequence %" PRIu64
                       ", and the changes beyond it cannot be applied",
                       chain->epoch, chain->sequence);
}

static enum status find_and_apply(struct replay *replay)
{
    struct recovery *recovery = replay->recovery;
    struct inventory_filter filter = {.after.bytes = {JOURNAL_ID_PREFIX}, .wants = is_of_journal};
    enum status status;

    inventory_take(&recovery->journal, recovery->access, &filter);
    TRY(read_headers(replay));
    do {
        free(replay->chain.parts);
        if (!chain_plan(replay->parts, replay->part_count, &replay->chain))
            return explain_no_chain(replay);
        status = apply_chain(recovery, &replay->chain);
    } while (status == STATUS_STALE);
    TRY(status);

    recovery->reached = (struct watermark){replay->chain.epoch, replay->chain.sequence};
    judge_chain(replay);
    return STATUS_OK;
}

enum status replay_journal(struct recovery *recovery)
{
    struct replay replay = {.recovery = recovery};
    enum status status = find_and_apply(&replay);

    free(replay.chain.parts);
    free(replay.parts);
    free(replay.unread);
    return status;
}

/* Looks at the journal's state ten times a second, and at once when a write waits or a batch ends.
 * Each look answers the writes that it can, and starts a segment or a checkpoint if one is due. */
#include "common/stripe/shipper.h"

#include <sys/queue.h>

#include "common/base/clock.h"
#include "common/base/failpoint.h"
#include "common/base/log.h"
#include "common/base/util.h"
#include "common/catalog/journal.h"
#include "common/stripe/journal_writer.h"
#include "common/stripe/store_state.h"

enum {
    LOOK_INTERVAL_MS = 100,
    WAITING_LOOK_INTERVAL_MS = 10,
    RETRY_AFTER_MS = 500,
    WAIT_LIMIT_MS = 30000,
    STOP_LIMIT_MS = 1000,

    /* Segments may grow to half the checkpoint, so that writing checkpoints costs a fixed share of
     * the changes, and recovery takes a time in proportion to the catalog. */
    LEAST_SEGMENT_BYTES = 1 << 20,
    LEAST_SEGMENTS = 500,
    CHECKPOINT_BYTES_PER_SEGMENT = 64 << 10
};

struct waiter {
    struct task task;
    struct shipper *shipper;
    struct catalog_answer *answer;
    uint64_t sequence;
    uint64_t since_ms;
    STAILQ_ENTRY(waiter) link;
};

struct work {
    struct shipper *shipper;
    const char *name;
    bool running;
    uint64_t started_ms;
    uint64_t retry_at_ms;
    enum status last_status;
};

struct shipper {
    struct store *store;
    uint64_t patience_ms;
    struct timer *timer;
    struct journal_state state;
    struct journal_state next_state; /* the catalog's thread fills it */
    bool knows_nodes;
    bool looking;
    bool look_again;
    uint64_t stop_at_ms; /* 0 until it is told to stop */
    bool stopping;
    struct work segment;
    struct work checkpoint;
    STAILQ_HEAD(, waiter) waiters; /* in order of sequence */
};

static void look(void *arg);

static void answer_first(struct shipper *shipper, enum status status)
{
    struct waiter *waiter = STAILQ_FIRST(&shipper->waiters);
    STAILQ_REMOVE_HEAD(&shipper->waiters, link);
    catalog_answer(waiter->answer, status);
    free(waiter);
}

/* Those that began to wait before `before_ms`. */
static void give_up_waiters(struct shipper *shipper, uint64_t before_ms)
{
    while (!STAILQ_EMPTY(&shipper->waiters) &&
           STAILQ_FIRST(&shipper->waiters)->since_ms < before_ms)
        answer_first(shipper, STATUS_UNKNOWN);
}

static void on_written(enum status status, void *arg)
{
    struct work *work = arg;
    struct shipper *shipper = work->shipper;
    bool failed = status != STATUS_OK && status != STATUS_CONFLICT;

    if (failed && status != work->last_status && !shipper->stopping)
        log_warning("cannot write a %s of the journal: %s", work->name, status_text(status));
    if (failed && (work == &shipper->segment || !shipper->state.has_checkpoint))
        give_up_waiters(shipper, work->started_ms + 1);
    work->running = false;
    work->last_status = status;
    work->retry_at_ms = failed ? clock_now_ms() + RETRY_AFTER_MS : 0;
    look(shipper);
}

static void start(struct work *work, enum journal_kind kind, bool urgent)
{
    struct shipper *shipper = work->shipper;
    uint64_t now_ms = clock_now_ms();
    if (work->running || (!urgent && now_ms < work->retry_at_ms))
        return;
    work->running = true;
    work->started_ms = now_ms;
    journal_write(shipper->store, kind, &shipper->stopping, on_written, work);
}

static bool checkpoint_is_due(const struct journal_state *state)
{
    uint64_t max_bytes = MAX(LEAST_SEGMENT_BYTES, state->checkpoint_bytes / 2);
    uint64_t max_segments =
        MAX(LEAST_SEGMENTS, state->checkpoint_bytes / CHECKPOINT_BYTES_PER_SEGMENT);
    return !state->has_checkpoint || state->checkpoint_wanted || state->segment_bytes > max_bytes ||
           state->segments > max_segments;
}

static void start_what_is_due(struct shipper *shipper)
{
    const struct journal_state *state = &shipper->state;
    bool waited_for = !STAILQ_EMPTY(&shipper->waiters);
    bool due = state->lag_ms >= shipper->patience_ms || shipper->stop_at_ms;

    if (state->target > state->shipped &&
        (waited_for || shipper->checkpoint.running || (due && !failpoint("journal.ship"))))
        start(&shipper->segment, JOURNAL_SEGMENT, waited_for);
    if (checkpoint_is_due(state) && !state->checkpoint_claimed && !shipper->stop_at_ms)
        start(&shipper->checkpoint, JOURNAL_CHECKPOINT, waited_for && !state->has_checkpoint);
}

static enum status run_look(struct db *db, void *arg)
{
    return journal_state_load(db, &((struct shipper *)arg)->next_state);
}

static void on_looked(enum status status, void *arg)
{
    struct shipper *shipper = arg;
    const struct journal_state *state = &shipper->state;
    bool fenced = cluster_head(shipper->store->cluster).fenced;
    uint64_t now_ms = clock_now_ms();

    if (status == STATUS_OK)
        shipper->state = shipper->next_state;
    shipper->looking = false;
    while (state->has_checkpoint && !STAILQ_EMPTY(&shipper->waiters) &&
           STAILQ_FIRST(&shipper->waiters)->sequence <= state->shipped)
        answer_first(shipper, STATUS_OK);
    give_up_waiters(shipper, fenced ? UINT64_MAX : now_ms - MIN(now_ms, WAIT_LIMIT_MS));

    if (status == STATUS_OK && shipper->knows_nodes && !fenced && !shipper->stopping)
        start_what_is_due(shipper);
    if (shipper->look_again)
        look(shipper);
    timer_start_ms(shipper->timer,
                   STAILQ_EMPTY(&shipper->waiters) ? LOOK_INTERVAL_MS : WAITING_LOOK_INTERVAL_MS);
}

static void look(void *arg)
{
    struct shipper *shipper = arg;

    shipper->look_again = shipper->looking;
    if (shipper->looking || shipper->stopping)
        return;
    shipper->looking = true;
    catalog_read(store_catalog(shipper->store), shipper->store->loop, run_look, on_looked, shipper);
}

static void add_waiter(struct task *task)
{
    struct waiter *waiter = CONTAINER_OF(task, struct waiter, task);
    struct shipper *shipper = waiter->shipper;

    waiter->since_ms = clock_now_ms();
    STAILQ_INSERT_TAIL(&shipper->waiters, waiter, link);
    if (!shipper->segment.running)
        look(shipper);
}

/* On the catalog's thread. */
static void on_write_waits(struct catalog_answer *answer, uint64_t sequence, void *arg)
{
    struct shipper *shipper = arg;
    struct waiter *waiter = xmalloc(sizeof *waiter);

    *waiter = (struct waiter){
        .task.run = add_waiter, .shipper = shipper, .answer = answer, .sequence = sequence};
    loop_post(shipper->store->loop, &waiter->task);
}

/* Any sooner, the journal would go to whichever few nodes had answered first. */
static void on_nodes_known(void *arg)
{
    struct shipper *shipper = arg;

    shipper->knows_nodes = true;
    look(shipper);
}

struct shipper *shipper_start(struct store *store, uint64_t patience_ms)
{
    struct shipper *shipper = xcalloc(1, sizeof *shipper);
    shipper->store = store;
    shipper->patience_ms = patience_ms;
    shipper->timer = timer_new(store->loop, look, shipper);
    shipper->segment = (struct work){shipper, .name = "segment"};
    shipper->checkpoint = (struct work){shipper, .name = "checkpoint"};
    STAILQ_INIT(&shipper->waiters);

    catalog_set_journal(store_catalog(store), on_write_waits, shipper);
    store_refresh(store, on_nodes_known, shipper);
    return shipper;
}

static void mark_run(struct task *task)
{
    task->run = NULL;
}

/* Runs the tasks that have been posted so far. */
static void catch_up(struct loop *loop)
{
    struct task marker = {.run = mark_run};
    loop_post(loop, &marker);
    while (marker.run)
        loop_run_once(loop);
}

void shipper_stop(struct shipper *shipper)
{
    struct store *store = shipper->store;
    const struct journal_state *state = &shipper->state;

    catalog_set_journal(store_catalog(store), NULL, NULL);
    catch_up(store->loop);

    shipper->stop_at_ms = clock_now_ms() + STOP_LIMIT_MS;
    look(shipper);
    while (clock_now_ms() < shipper->stop_at_ms &&
           (!shipper->knows_nodes || shipper->looking ||
            (shipper->segment.running && state->target > state->shipped)))
        loop_run_once(store->loop);

    shipper->stopping = true;
    store_disconnect(store);
    while (!shipper->knows_nodes || shipper->looking || shipper->segment.running ||
           shipper->checkpoint.running)
        loop_run_once(store->loop);
    give_up_waiters(shipper, UINT64_MAX);
    timer_free(shipper->timer);
    free(shipper);
}

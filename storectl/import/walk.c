/* Goes through both listings of a bucket side by side, and hands its keys to threads in batches. */
#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/runtime/workers.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/import/history.h"
#include "storectl/interrupt.h"
#include "storectl/progress.h"

enum {
    BATCH_VERSIONS = 16,
    BATCH_BYTES = 8 << 20,
    LISTING_ATTEMPTS = 4,
    RETRY_PAUSE_MS = 1000,
    TICK_MS = 100,
    LINE_EVERY_MS = 10000
};

struct walk {
    struct job *job;
    const struct bridge *bridge;

    pthread_mutex_t lock;
    struct version_list source;
    struct version_list here;
    char *last_key;        /* whose run of versions was full, */
    int64_t last_order_us; /* and the order of the oldest of them */
    bool has_ended;
    enum status status;
    struct error error;
};

/* It can be called again after a failure, and then goes on. */
static enum status fill_history(struct walk *walk, struct bridge *bridge, struct history *history)
{
    const char *there, *here = NULL;

    TRY(version_list_peek(&walk->source, bridge, &there, &walk->error));
    if (walk->job->exists_here)
        TRY(version_list_peek(&walk->here, bridge, &here, &walk->error));
    walk->has_ended = !history->key && !there && !here;
    if (walk->has_ended)
        return STATUS_OK;
    if (!history->key)
        history->key = xstrdup(!here || (there && strcmp(there, here) < 0) ? there : here);
    TRY(version_list_take(&walk->source, bridge, history->key, &history->source, &walk->error));
    if (walk->job->exists_here)
        TRY(version_list_take(&walk->here, bridge, history->key, &history->here, &walk->error));
    return STATUS_OK;
}

static bool next_history(struct walk *walk, struct bridge *bridge, struct history *history)
{
    walk->status = fill_history(walk, bridge, history);
    for (uint64_t i = 1; i < LISTING_ATTEMPTS && status_is_passing(walk->status) && !interrupted();
         i++) {
        clock_sleep_ms(i * RETRY_PAUSE_MS);
        walk->status = fill_history(walk, bridge, history);
    }
    walk->has_ended |= walk->status != STATUS_OK;
    if (walk->has_ended) {
        history_free(history);
        return false;
    }

    bool goes_on = walk->last_key && strcmp(walk->last_key, history->key) == 0;
    history_match(history, goes_on ? walk->last_order_us : INT64_MAX);
    if (history->source.count == RUN_MAX_VERSIONS) {
        free(walk->last_key);
        walk->last_key = xstrdup(history->key);
        walk->last_order_us = history->source.items[RUN_MAX_VERSIONS - 1].order_us;
    }
    return true;
}

static size_t take_batch(struct walk *walk, struct bridge *bridge,
                         struct history batch[BATCH_VERSIONS])
{
    size_t count = 0;
    size_t versions = 0;
    uint64_t bytes = 0;

    pthread_mutex_lock(&walk->lock);
    while (!walk->has_ended && !history_should_stop(walk->job) && versions < BATCH_VERSIONS &&
           bytes < BATCH_BYTES) {
        struct history *history = &batch[count];

        *history = (struct history){0};
        if (!next_history(walk, bridge, history))
            break;
        count++;
        versions += MAX(history->source.count, 1);
        for (size_t i = 0; i < history->source.count; i++)
            bytes += MIN(history->source.items[i].size, BATCH_BYTES);
    }
    pthread_mutex_unlock(&walk->lock);
    return count;
}

static void *work(void *arg)
{
    struct walk *walk = arg;
    SCOPED_BRIDGE bridge = bridge_copy(walk->bridge);
    struct history batch[BATCH_VERSIONS];

    for (size_t count; (count = take_batch(walk, &bridge, batch)) > 0;) {
        histories_sync(walk->job, &bridge, batch, count);
        for (size_t i = 0; i < count; i++)
            history_free(&batch[i]);
    }
    return NULL;
}

/* A bar on a terminal, and otherwise a line now and then. The total is not known in advance. */
static void show_progress(const struct job *job, struct progress *bar, uint64_t *line_ms)
{
    SCOPED_STRING *label =
        xasprintf("%s: %" PRId64 " versions seen, %" PRId64 " %s", job->bucket, job->tally.versions,
                  job->tally.copied, job->options->is_dry_run ? "to copy" : "copied");
    uint64_t bytes = (uint64_t)(job->tally.bytes + job->streamed_bytes);

    bar->label = label;
    progress_bytes(bar, bytes, 0);
    bar->label = "";
    if (!bar->visible && clock_now_ms() - *line_ms >= LINE_EVERY_MS) {
        complain("%s, %s", label, format_size(bytes).chars);
        *line_ms = clock_now_ms();
    }
}

static void run_threads(struct walk *walk)
{
    size_t count = walk->job->options->threads;
    pthread_t *threads = xcalloc(count, sizeof *threads);
    struct progress bar = progress_start("");
    uint64_t line_ms = clock_now_ms();

    for (size_t i = 0; i < count; i++)
        threads[i] = thread_start("import", work, walk);
    for (size_t i = 0; i < count;) {
        int64_t until_ms = clock_wall_ms() + TICK_MS;
        struct timespec until = {until_ms / 1000, until_ms % 1000 * 1000000};

        i += pthread_timedjoin_np(threads[i], NULL, &until) == 0;
        show_progress(walk->job, &bar, &line_ms);
    }
    progress_end(&bar);
    free(threads);
}

enum status walk_bucket(struct job *job, const struct bridge *bridge, struct error *error)
{
    struct walk walk = {job, bridge, PTHREAD_MUTEX_INITIALIZER,
                        version_list_start(SIDE_SOURCE, job->bucket),
                        .here = version_list_start(SIDE_HERE, job->bucket)};
    SCOPED_BRIDGE own = bridge_copy(bridge);
    const char *first;

    walk.status = version_list_peek(&walk.source, &own, &first, &walk.error);
    if (walk.status == STATUS_OK) {
        job->source_is_empty = !first;
        run_threads(&walk);
    }
    version_list_free(&walk.source);
    version_list_free(&walk.here);
    free(walk.last_key);
    if (interrupted())
        return STATUS_CANCELLED;
    if (walk.status != STATUS_OK)
        return error_set(error, walk.status, "cannot list it: %s", walk.error.message);
    if (history_should_stop(job))
        return error_set(error, STATUS_UNAVAILABLE,
                         "one end keeps failing, so the rest was not tried");
    return STATUS_OK;
}

/* A cycle: read the head -> copy out of the victims -> checkpoint -> delete what is dead -> sweep
 */
#include "volume/log/maintenance.h"

#include "common/base/clock.h"
#include "common/base/telemetry/log.h"
#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"
#include "volume/log/collect.h"
#include "volume/log/rebuild.h"
#include "volume/log/reserve.h"
#include "volume/log/sweep.h"

enum {
    POLL_MS = 1000,
    RETRY_CHECKPOINTS = 10, /* times checkpoint_ms */
    OVERDUE_FACTOR = 4,
    COLLECTING_PERCENT = 115,
    BEHIND_PERCENT = 145,
    SMALL_SHARE = 8, /* of a segment */
    MAX_CLOSED_RUNS = MAX_RUNS / 2
};

METRIC(freed_bytes, "volume_freed_bytes_total", METRIC_COUNTER,
       "Bytes of objects that a volume has deleted because nothing needs them.");

enum pace {
    PACE_BUSY,
    PACE_IDLE,
    PACE_FULL /* a write waits for room */
};

/* Copying costs more the less garbage is allowed, so a busy volume is allowed more. */
static const struct {
    unsigned start_percent;
    unsigned goal_percent;
} targets[] = {[PACE_BUSY] = {125, 123}, [PACE_IDLE] = {120, 115}, [PACE_FULL] = {105, 103}};

struct maintainer {
    struct volume *volume;
    enum pace pace;
    bool wants_checkpoint;
    bool needs_review; /* the table, the snapshots or the pace have changed */
    bool has_worked;
    uint64_t retry_at_ms; /* of the objects that could not be read */
    uint64_t sweep_at_ms;
    struct store_path sweep_cursor;
};

/* The log comes on top of the garbage that is allowed, so it is kept short while there is much. */
static uint64_t checkpoint_bytes(const struct volume *volume)
{
    uint64_t usual = volume->limits.checkpoint_bytes;
    uint64_t least = MAX(usual / 32, volume->limits.segment_bytes);

    if (volume->stored_percent >= BEHIND_PERCENT)
        return least;
    if (volume->stored_percent >= COLLECTING_PERCENT)
        return MAX(least, volume->stored_bytes / 128);
    return MAX(MAX(least, MIN(usual, volume->size / 4)), volume->stored_bytes / 32);
}

bool maintenance_is_due(const struct volume *volume)
{
    return volume->tail_bytes >= checkpoint_bytes(volume) ||
           volume->tail_count >= volume->limits.checkpoint_segments ||
           overlay_bytes(&volume->active) >= volume->limits.overlay_bytes;
}

bool maintenance_is_overdue(const struct volume *volume, bool is_trim)
{
    /* Each writer that stores a segment adds a run to the head, until a checkpoint. */
    bool has_many_runs = volume->run_count >= MAX_CLOSED_RUNS;
    size_t slack = is_trim ? 2 : 1;

    return has_many_runs ||
           (!is_trim && volume->tail_bytes >= OVERDUE_FACTOR * checkpoint_bytes(volume)) ||
           volume->tail_count >= slack * OVERDUE_FACTOR * volume->limits.checkpoint_segments ||
           overlay_bytes(&volume->active) + overlay_bytes(&volume->frozen) >=
               (slack + 1) * volume->limits.overlay_bytes;
}

enum status maintenance_await(struct volume *volume, struct error *error)
{
    struct rounds *rounds = &volume->maintenance;
    uint64_t round = ++rounds->asked;

    pthread_cond_signal(&volume->maintenance_due);
    while (rounds->done < round) {
        TRY(state_check_running(volume, error));
        if (rounds->failed >= round)
            return error_set(error, rounds->status, "%s", rounds->error.message);
        pthread_cond_wait(&volume->progress, &volume->lock);
    }
    return STATUS_OK;
}

static enum status load_usage(struct volume *volume, struct error *error)
{
    enum status status = usage_load(&volume->usage, &volume->objects, &volume->head, error);

    status = state_explain(volume, status, error);
    if (!is_damage(status))
        return status;
    log_error("rebuilding the usage table from the map: %s", error->message);
    return rebuild_usage(volume, error);
}

static enum status follow_head(struct maintainer *maintainer, struct error *error)
{
    struct volume *volume = maintainer->volume;

    TRY(state_confirm(volume, error));
    pthread_mutex_lock(&volume->lock);
    bool has_changed = volume->head_revision > volume->head.revision;
    pthread_mutex_unlock(&volume->lock);
    if (has_changed) {
        SCOPED_HEAD head = {0};
        TRY(head_read(volume->objects.store, &volume->objects.home.name, &head, &(struct etag){0},
                      error));
        TRY(state_check_head(volume, &head, error));
        head_free(&volume->head);
        volume->head = head;
        head = (struct head){0};
        maintainer->needs_review = true;
    }
    if (!volume->has_usage) {
        TRY(load_usage(volume, error));
        volume->has_usage = true;
        maintainer->needs_review = true;
    }
    return STATUS_OK;
}

static enum status delete_dead(struct maintainer *maintainer, struct error *error)
{
    struct volume *volume = maintainer->volume;
    uint64_t freed = 0;

    enum status status =
        usage_delete_dead(&volume->usage, &volume->objects, &volume->head, &freed, error);
    uint64_t stored = usage_settle(&volume->usage, volume->head.moment.generation);
    metric_add(&freed_bytes, 0, freed);
    maintainer->has_worked |= freed > 0;
    pthread_mutex_lock(&volume->lock);
    volume->stored_bytes = stored;
    pthread_mutex_unlock(&volume->lock);
    return status;
}

static enum status collect(struct maintainer *maintainer, struct moves *moves, struct error *error)
{
    struct volume *volume = maintainer->volume;
    const struct volume_limits *limits = &volume->limits;
    const struct victim_policy policy = {
        .start_percent = targets[maintainer->pace].start_percent,
        .goal_percent = targets[maintainer->pace].goal_percent,
        .min_gain_bytes = limits->reserve_unit_bytes,
        .small_bytes = limits->segment_bytes / SMALL_SHARE,
        .max_small = limits->small_objects,
        .max_batch_bytes = limits->collect_bytes,
    };
    struct victims victims = victims_choose(&volume->usage, &volume->head, &policy);

    pthread_mutex_lock(&volume->lock);
    volume->stored_percent =
        victims.stored_bytes * 100 / (victims.live_bytes + limits->segment_bytes);
    pthread_mutex_unlock(&volume->lock);
    enum status status = collect_victims(volume, &victims, moves, error);
    free(victims.objects);
    return status;
}

/* Whether or not the copying worked, the checkpoint may be what makes room, or lets writes go on.
 */
static enum status collect_and_checkpoint(struct maintainer *maintainer, bool collects,
                                          struct error *error)
{
    struct volume *volume = maintainer->volume;
    struct moves moves = {0};
    struct error failure;

    enum status copying = collects ? collect(maintainer, &moves, &failure) : STATUS_OK;
    enum status status = STATUS_OK;
    maintainer->needs_review = copying != STATUS_OK;
    if (maintainer->wants_checkpoint || moves.overlay.shelf_count > 0) {
        status = checkpoint_make(volume, &moves, error);
        volume->has_usage = status == STATUS_OK;
        maintainer->needs_review = true;
        maintainer->has_worked |= status == STATUS_OK;
        if (status == STATUS_OK)
            status = delete_dead(maintainer, error);
    } else if (copying != STATUS_OK) {
        status = error_set(error, copying, "%s", failure.message);
    }
    moves_free(&moves);
    if (status != STATUS_OK || copying != STATUS_OK)
        maintainer->sweep_at_ms = 0;
    return status;
}

static enum status sweep(struct maintainer *maintainer, struct error *error)
{
    if (!maintainer->sweep_cursor.chars[0]) {
        if (clock_now_ms() < maintainer->sweep_at_ms)
            return STATUS_OK;
        maintainer->sweep_at_ms = clock_now_ms() + maintainer->volume->limits.sweep_ms;
    }
    return sweep_step(maintainer->volume, &maintainer->sweep_cursor, error);
}

static void forgive_unreadable(struct maintainer *maintainer)
{
    struct volume *volume = maintainer->volume;

    if (clock_now_ms() < maintainer->retry_at_ms)
        return;
    maintainer->retry_at_ms = clock_now_ms() + RETRY_CHECKPOINTS * volume->limits.checkpoint_ms;
    for (size_t i = 0; i < volume->usage.count; i++) {
        maintainer->needs_review |= volume->usage.entries[i].is_damaged;
        volume->usage.entries[i].is_damaged = false;
    }
}

static enum status run_cycle(struct maintainer *maintainer, bool is_closing, struct error *error)
{
    TRY(follow_head(maintainer, error));
    forgive_unreadable(maintainer);
    if (maintainer->needs_review)
        TRY(delete_dead(maintainer, error));
    if (!is_closing)
        TRY(sweep(maintainer, error));

    /* When room is short, the trims in the log come first, since they free it without copying. */
    bool collects = maintainer->needs_review && !is_closing &&
                    !(maintainer->pace == PACE_FULL && maintainer->wants_checkpoint);
    bool may_rest = maintainer->needs_review && maintainer->pace == PACE_IDLE;
    TRY(collect_and_checkpoint(maintainer, collects, error));
    if (!may_rest || maintainer->needs_review)
        return STATUS_OK;

    buffer_trim();
    enum status status = reserve_settle(maintainer->volume, error);
    maintainer->needs_review = status != STATUS_OK;
    return status;
}

static void plan_cycle(struct maintainer *maintainer)
{
    struct volume *volume = maintainer->volume;
    uint64_t now_ms = clock_now_ms();
    bool is_idle = now_ms - volume->changed_ms >= volume->limits.idle_ms;
    bool is_asked = volume->maintenance.asked > volume->maintenance.done;
    bool is_old =
        volume->tail_count > 0 && now_ms - volume->tail_since_ms >= volume->limits.checkpoint_ms;
    enum pace pace = volume->wants_room ? PACE_FULL : is_idle ? PACE_IDLE : PACE_BUSY;

    maintainer->needs_review |= pace != maintainer->pace;
    maintainer->pace = pace;
    maintainer->has_worked = false;
    maintainer->wants_checkpoint = (volume->tail_count > 0 || volume->pending_bytes > 0) &&
                                   (is_asked || is_idle || is_old || maintenance_is_due(volume));
    volume->wants_room = false;
}

static void end_cycle(const struct maintainer *maintainer, uint64_t round, enum status status,
                      const struct error *error)
{
    struct volume *volume = maintainer->volume;

    if (status != STATUS_OK && !volume->is_failing &&
        state_check_running(volume, NULL) == STATUS_OK)
        log_error("checkpoints and collection have stopped: %s", error->message);
    if (status == STATUS_OK && volume->is_failing)
        log_info("checkpoints and collection go on");
    volume->is_failing = status != STATUS_OK;
    volume->cycles_with_work += maintainer->has_worked;
    volume->is_at_rest = status == STATUS_OK && maintainer->pace == PACE_IDLE &&
                         !maintainer->needs_review && !maintainer->sweep_cursor.chars[0] &&
                         volume->tail_count == 0 && volume->pending_bytes == 0;
    rounds_end(volume, &volume->maintenance, round, status, error);
}

void *maintenance_thread(void *arg)
{
    struct volume *volume = arg;
    struct maintainer maintainer = {.volume = volume};

    pthread_mutex_lock(&volume->lock);
    while (state_check_running(volume, NULL) == STATUS_OK) {
        uint64_t round = volume->maintenance.asked;
        bool is_closing = volume->is_closed;
        struct error error;

        plan_cycle(&maintainer);
        pthread_mutex_unlock(&volume->lock);
        enum status status =
            state_explain(volume, run_cycle(&maintainer, is_closing, &error), &error);
        pthread_mutex_lock(&volume->lock);
        end_cycle(&maintainer, round, status, &error);

        bool has_more = status == STATUS_OK && !is_closing &&
                        (maintainer.needs_review || maintainer.sweep_cursor.chars[0] ||
                         maintenance_is_due(volume));
        if (!has_more && volume->maintenance.asked == round && !volume->is_stopping)
            state_wait_ms(volume, &volume->maintenance_due, POLL_MS);
    }
    pthread_mutex_unlock(&volume->lock);
    return NULL;
}

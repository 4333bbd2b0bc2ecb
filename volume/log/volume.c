/* Opening and closing.
 *
 * claim the head -> find the end of the old writer's log -> record it in the head -> replay */

#include "common/base/clock.h"
#include "common/base/runtime/workers.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "volume/log/maintenance.h"
#include "volume/log/reserve.h"
#include "volume/log/tail.h"
#include "volume/log/upload.h"
#include "volume/log/writer.h"

const struct volume_limits volume_default_limits = {
    .segment_bytes = 4 * MIB,
    .uploaders = 12,
    .pending_bytes = 48 * MIB,
    .linger_ms = 1000,
    .cache_bytes = 128 * MIB,
    .checkpoint_bytes = 128 * MIB,
    .checkpoint_segments = 2048,
    .overlay_bytes = 32 * MIB,
    .checkpoint_ms = 30000,
    .idle_ms = 2000,
    .collect_bytes = GIB,
    .small_objects = 256,
    .reserve_unit_bytes = 512 * KIB,
    .sweep_ms = (uint64_t)6 * 3600 * 1000,
};

struct opening {
    struct volume *volume;
    struct object_store *store;
    const struct volume_options *options;
    uint64_t readable_segments;
};

static enum status claim(struct head *head, void *arg, struct error *error)
{
    const struct opening *opening = arg;
    const struct volume_options *options = opening->options;
    const struct store_path name = volume_name_text(&options->name);

    if (head->writer.token == options->writer.token)
        return STATUS_OK;
    if (!head->is_ready)
        return error_set(error, STATUS_CONFLICT,
                         "the clone %s was never finished; delete it and clone again", name.chars);
    if (!options->takes_over)
        TRY(writer_check_free(&options->name, head, &options->writer,
                              "Stop that server, or take the volume over with --force", error));
    if (head->epoch == MAX_EPOCH)
        return error_set(error, STATUS_UNSUPPORTED,
                         "%s has been served too many times; copy it into a new volume",
                         name.chars);
    head->epoch++;
    head->writer = options->writer;
    return STATUS_OK;
}

/* The log is listed anew for each head. So a snapshot that came in between has no segment that the
 * run lacks. */
static enum status close_old_log(struct head *head, void *arg, struct error *error)
{
    const struct opening *opening = arg;
    struct volume *volume = opening->volume;

    TRY(state_check_head(volume, head, error));
    if (head->open_first == volume->next_segment)
        return STATUS_OK;
    TRY(tail_close(&volume->objects, head, opening->options->accepts_loss, &head->moment, error));
    head->open_first = volume->next_segment;
    return STATUS_OK;
}

static enum status cut_log(struct head *head, void *arg, struct error *error)
{
    const struct opening *opening = arg;

    TRY(state_check_head(opening->volume, head, error));
    tail_cut(&head->moment, opening->readable_segments);
    return STATUS_OK;
}

static enum status release(struct head *head, void *arg, struct error *error)
{
    TRY(state_check_head(arg, head, error));
    head->writer = (struct writer){0};
    return STATUS_OK;
}

static enum status update(struct opening *opening, head_change *change, struct error *error)
{
    return head_update(opening->store, &opening->options->name, change, opening,
                       &opening->volume->head, error);
}

/* The open run stays open, since a segment whose PUT failed may still arrive. */
static void give_up(struct volume *volume)
{
    SCOPED_HEAD head = {0};
    struct error error;

    if (volume->is_fenced)
        return;
    enum status status = head_update(volume->objects.store, &volume->objects.home.name, release,
                                     volume, &head, &error);
    if (status != STATUS_OK && status != STATUS_REVOKED)
        log_warning("the volume stays marked as in use: %s", error.message);
}

static enum status replay(struct volume *volume, const struct moment *moment, struct error *error)
{
    struct replay replay = {0};
    enum status status = tail_replay(&volume->objects, moment, &replay, error);

    volume->size = moment->size;
    volume->root = moment->root;
    volume->generation = moment->generation;
    volume->mapped_blocks = moment->mapped_blocks;
    volume->run_count = moment->run_count;
    volume->active = replay.overlay;
    volume->tail = replay.segments;
    volume->tail_count = replay.count;
    volume->tail_since_ms = volume->changed_ms = clock_now_ms();
    for (size_t i = 0; i < replay.count; i++)
        volume->tail_bytes += replay.segments[i].size;
    return status;
}

static enum status open_snapshot(struct opening *opening, struct error *error)
{
    const struct volume_options *options = opening->options;
    struct volume *volume = opening->volume;

    TRY(head_read(opening->store, &options->name, &volume->head, &(struct etag){0}, error));
    const struct snapshot *snapshot = head_find_snapshot(&volume->head, options->snapshot);
    if (!snapshot)
        return error_set(error, STATUS_NOT_FOUND, "%s has no snapshot %s",
                         volume_name_text(&options->name).chars, options->snapshot);
    objects_init(&volume->objects, opening->store, &options->name, &volume->head);
    return replay(volume, &snapshot->moment, error);
}

static enum status recover_log(struct opening *opening, struct error *error)
{
    struct volume *volume = opening->volume;

    TRY(update(opening, close_old_log, error));
    enum status status = replay(volume, &volume->head.moment, error);
    if (!is_damage(status) || !opening->options->accepts_loss)
        return status;

    log_warning("%s, so the log is cut off before it", error->message);
    opening->readable_segments = volume->tail_count;
    TRY(update(opening, cut_log, error));
    volume->run_count = volume->head.moment.run_count;
    return STATUS_OK;
}

/* In a full cluster even the head cannot be changed, until the cluster has collected the reserve.
 */
static enum status give_up_reserve(struct opening *opening, struct error *error)
{
    struct volume *volume = opening->volume;
    struct error cause = *error;

    objects_init(&volume->objects, opening->store, &opening->options->name, &volume->head);
    TRY(reserve_adopt(volume, error));
    TRY(objects_remove(&volume->objects, volume->reserve, volume->reserve_count, error));
    if (volume->reserve_count == 0)
        return error_set(error, STATUS_NO_SPACE, "%s", cause.message);
    return error_set(error, STATUS_NO_SPACE,
                     "%s. The volume has given up its reserve; try again once the cluster has "
                     "collected that",
                     cause.message);
}

static enum status open_for_writing(struct opening *opening, struct error *error)
{
    struct volume *volume = opening->volume;

    enum status status = update(opening, claim, error);
    if (status == STATUS_NO_SPACE)
        return give_up_reserve(opening, error);
    TRY(status);
    objects_init(&volume->objects, opening->store, &opening->options->name, &volume->head);
    volume->epoch = volume->head.epoch;
    volume->next_segment = object_number(volume->epoch, OBJECT_SEGMENT, 1);
    volume->confirmed_end = volume->stored_end = volume->taken_end = volume->next_segment;

    status = state_explain(volume, recover_log(opening, error), error);
    if (is_damage(status))
        error_set(error, status,
                  "%s. Put it back, or give up its writes and all later ones with --accept-loss",
                  error->message);
    volume->stored_bytes = volume->head.stored_bytes;
    if (status == STATUS_OK)
        status = reserve_adopt(volume, error);
    if (status != STATUS_OK)
        give_up(volume);
    return status;
}

enum status volume_open(struct object_store *store, const struct volume_options *options,
                        struct volume **volume, struct error *error)
{
    struct volume *made = xmalloc(sizeof *made);
    *made = (struct volume){
        .limits = options->limits,
        .reserve_lock = PTHREAD_MUTEX_INITIALIZER,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .progress = PTHREAD_COND_INITIALIZER,
        .upload_due = PTHREAD_COND_INITIALIZER,
        .maintenance_due = PTHREAD_COND_INITIALIZER,
    };
    made->map = map_new(&made->objects, options->limits.cache_bytes);

    struct opening opening = {.volume = made, .store = store, .options = options};
    enum status status =
        options->snapshot ? open_snapshot(&opening, error) : open_for_writing(&opening, error);
    if (status != STATUS_OK) {
        volume_free(made);
        return status;
    }
    *volume = made;
    return STATUS_OK;
}

void volume_start(struct volume *volume)
{
    if (volume->epoch == 0)
        return;
    while (volume->thread_count < MIN(volume->limits.uploaders, MAX_UPLOADERS))
        volume->threads[volume->thread_count++] =
            thread_start("volume-upload", upload_thread, volume);
    volume->threads[volume->thread_count++] =
        thread_start("volume-collect", maintenance_thread, volume);
}

enum status volume_stop(struct volume *volume, struct error *error)
{
    struct error ignored;

    if (volume->epoch == 0)
        return STATUS_OK;
    pthread_mutex_lock(&volume->lock);
    volume->is_closed = true;
    pthread_mutex_unlock(&volume->lock);
    enum status status = volume_flush(volume, error);

    /* A last checkpoint only makes the next start quicker. */
    pthread_mutex_lock(&volume->lock);
    if (status == STATUS_OK && volume->thread_count > 0)
        maintenance_await(volume, &ignored);
    volume->is_stopping = true;
    pthread_cond_broadcast(&volume->progress);
    pthread_cond_broadcast(&volume->upload_due);
    pthread_cond_broadcast(&volume->maintenance_due);
    pthread_mutex_unlock(&volume->lock);
    while (volume->thread_count > 0)
        pthread_join(volume->threads[--volume->thread_count], NULL);

    if (status == STATUS_OK)
        reserve_settle(volume, &ignored);
    give_up(volume);
    return status;
}

void volume_free(struct volume *volume)
{
    for (size_t i = 0; i < MAX_UNSTORED_SEGMENTS; i++)
        pack_free(&volume->segments[i].pack);
    overlay_free(&volume->active);
    overlay_free(&volume->frozen);
    map_free(volume->map);
    usage_free(&volume->usage);
    head_free(&volume->head);
    free(volume->tail);
    free(volume->reserve);
    free(volume);
}

uint64_t volume_size(struct volume *volume)
{
    struct error ignored;

    if (volume->epoch > 0)
        state_confirm(volume, &ignored);
    return volume_gauges(volume).size;
}

struct volume_gauges volume_gauges(struct volume *volume)
{
    size_t cached_bytes = map_cached_bytes(volume->map);

    pthread_mutex_lock(&volume->lock);
    const struct volume_gauges gauges = {
        .size = volume->size,
        .mapped_bytes = volume->mapped_blocks * VOLUME_BLOCK_BYTES,
        .stored_bytes = volume->stored_bytes + volume->tail_bytes +
                        volume->reserve_count * volume->limits.reserve_unit_bytes,
        .pending_bytes = volume->pending_bytes,
        .log_bytes = volume->tail_bytes,
        .map_memory_bytes =
            cached_bytes + overlay_bytes(&volume->active) + overlay_bytes(&volume->frozen),
        .is_fenced = volume->is_fenced,
        .is_full = volume->is_full,
        .is_stalled = !volume->is_fenced && (volume->failing_uploads > 0 || volume->is_failing),
        .is_at_rest = volume->is_at_rest,
    };
    pthread_mutex_unlock(&volume->lock);
    return gauges;
}

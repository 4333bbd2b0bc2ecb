/* freeze -> merge the map -> store the usage table -> commit the head -> install */
#include "volume/log/checkpoint.h"

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"
#include "common/codec/checksum.h"
#include "volume/log/reserve.h"
#include "volume/log/upload.h"
#include "volume/map/merge.h"

METRIC(checkpoint_time, "volume_checkpoint_seconds", METRIC_HISTOGRAM,
       "How long a volume's checkpoints took.");

struct checkpoint {
    struct merge merge;
    struct volume *volume;
    uint64_t end; /* it takes in the segments below this number */
    struct moment moment;

    struct pack pack; /* of pages, being filled */
    struct sized_object *packs;
    size_t pack_count;

    uint64_t stored_bytes;
    uint32_t usage_count;
    struct location usage[MAX_USAGE_OBJECTS];
};

void moves_free(struct moves *moves)
{
    overlay_free(&moves->overlay);
    free(moves->objects);
    *moves = (struct moves){0};
}

/* `frozen` is not empty if the last checkpoint failed. */
static enum status freeze(struct checkpoint *checkpoint, struct error *error)
{
    struct volume *volume = checkpoint->volume;
    struct sized_object *own = NULL;
    size_t count = 0;

    pthread_mutex_lock(&volume->lock);
    upload_seal(volume);
    overlay_absorb(&volume->frozen, &volume->active);
    checkpoint->end = volume->next_segment;
    enum status status = upload_await(volume, checkpoint->end, error);
    for (size_t i = 0; i < volume->tail_count; i++) {
        uint64_t number = volume->tail[i].number;
        if (number < checkpoint->end && objects_own(&volume->objects, number))
            *ARRAY_PUSH(own, count) = volume->tail[i];
    }
    pthread_mutex_unlock(&volume->lock);

    usage_add(&volume->usage, own, count, checkpoint->moment.generation);
    free(own);
    return status;
}

static enum status store_pack(struct checkpoint *checkpoint, struct error *error)
{
    struct volume *volume = checkpoint->volume;
    struct pack *pack = &checkpoint->pack;

    if (!pack->buffer)
        return STATUS_OK;
    TRY(reserve_put(volume, pack->number, pack_finish(pack, &volume->objects.home.id, 0), error));
    *ARRAY_PUSH(checkpoint->packs, checkpoint->pack_count) =
        (struct sized_object){pack->number, pack_size(pack)};
    pack_free(pack);
    return STATUS_OK;
}

static enum status add_page(struct merge *merge, unsigned level, uint64_t block, struct bytes page,
                            struct location *location, struct error *error)
{
    struct checkpoint *checkpoint = CONTAINER_OF(merge, struct checkpoint, merge);
    struct volume *volume = checkpoint->volume;
    struct pack *pack = &checkpoint->pack;

    if (pack_size(pack) + page.length + PACK_RECORD_BYTES > pack->capacity)
        TRY(store_pack(checkpoint, error));
    if (!pack->buffer)
        *pack = pack_new(state_new_number(volume, OBJECT_PAGES), volume->limits.segment_bytes);
    *location = pack_add(pack, level, block, page, checksum_crc32c(0, page.data, page.length));
    return STATUS_OK;
}

static enum status count(struct volume *volume, struct location location, bool is_live,
                         struct error *error)
{
    if (!location.object || !objects_own(&volume->objects, location.object) ||
        usage_count(&volume->usage, location, is_live))
        return STATUS_OK;
    return error_set(error, STATUS_CORRUPT, "the map and the usage table disagree about %s",
                     objects_path(&volume->objects, location.object).chars);
}

/* New pages are counted by the pack, once that is stored. */
static enum status replace(struct merge *merge, unsigned level, struct location before,
                           struct location after, struct error *error)
{
    struct checkpoint *checkpoint = CONTAINER_OF(merge, struct checkpoint, merge);

    TRY(count(checkpoint->volume, before, false, error));
    if (level != LEVEL_DATA)
        return STATUS_OK;
    checkpoint->moment.mapped_blocks += (after.object != 0) - (before.object != 0);
    return count(checkpoint->volume, after, true, error);
}

static enum status store_map(struct checkpoint *checkpoint, struct error *error)
{
    struct usage *usage = &checkpoint->volume->usage;

    TRY(merge_run(&checkpoint->merge, &checkpoint->moment.root, error));
    TRY(store_pack(checkpoint, error));
    usage_add(usage, checkpoint->packs, checkpoint->pack_count, checkpoint->moment.generation);
    for (size_t i = 0; i < checkpoint->pack_count; i++) {
        struct usage_entry *entry = usage_find(usage, checkpoint->packs[i].number);
        entry->live = entry->size - PACK_TRAILER_BYTES;
    }
    checkpoint->stored_bytes = usage_settle(usage, checkpoint->moment.generation);
    return STATUS_OK;
}

/* Only the changes are stored, until they add up to the size of the whole table. */
static enum status store_usage(struct checkpoint *checkpoint, struct error *error)
{
    struct volume *volume = checkpoint->volume;
    const struct head *head = &volume->head;
    uint64_t changes = usage_dirty_count(&volume->usage);
    SCOPED_TEXT part = {0};

    for (uint32_t i = 1; i < head->usage_count; i++)
        changes += head->usage[i].length / USAGE_ENTRY_BYTES;
    bool is_whole = changes >= volume->usage.count || head->usage_count == MAX_USAGE_OBJECTS;
    checkpoint->usage_count = is_whole ? 0 : head->usage_count;
    memcpy(checkpoint->usage, head->usage, sizeof head->usage);

    usage_encode(&volume->usage, is_whole, &part);
    if (part.length == 0)
        return STATUS_OK;
    uint64_t number = state_new_number(volume, OBJECT_USAGE);
    checkpoint->usage[checkpoint->usage_count++] = (struct location){
        number, 0, (uint32_t)part.length, checksum_crc32c(0, part.data, part.length)};
    return reserve_put(volume, number, bytes_of(part.data, part.length), error);
}

static enum status change_head(struct head *head, void *arg, struct error *error)
{
    const struct checkpoint *checkpoint = arg;
    uint64_t size = head->moment.size;

    TRY(state_check_head(checkpoint->volume, head, error));
    head->moment = checkpoint->moment;
    head->moment.size = size;
    head->open_first = checkpoint->end;
    head->stored_bytes = checkpoint->stored_bytes;
    head->usage_count = checkpoint->usage_count;
    memcpy(head->usage, checkpoint->usage, sizeof head->usage);
    return STATUS_OK;
}

static enum status try_commit(void *arg, struct error *error)
{
    struct volume *volume = ((struct checkpoint *)arg)->volume;
    enum status status = head_update(volume->objects.store, &volume->objects.home.name, change_head,
                                     arg, &volume->head, error);
    if (status == STATUS_NOT_FOUND && state_confirm(volume, error) == STATUS_REVOKED)
        return STATUS_REVOKED;
    return status;
}

/* A commit that has failed may yet happen, so there is no way on but to repeat it. */
static enum status commit(struct checkpoint *checkpoint, struct error *error)
{
    struct volume *volume = checkpoint->volume;

    for (;;) {
        pthread_mutex_lock(&volume->lock);
        uint64_t round = volume->maintenance.asked;
        pthread_mutex_unlock(&volume->lock);
        enum status status = reserve_spend(volume, 1, try_commit, checkpoint, error);
        if (status == STATUS_OK)
            return STATUS_OK;

        pthread_mutex_lock(&volume->lock);
        if (!volume->is_failing && !volume->is_fenced)
            log_error("cannot commit a checkpoint yet: %s", error->message);
        volume->is_failing = true;
        rounds_end(volume, &volume->maintenance, round, status, error);
        if (volume->maintenance.asked == round && state_check_running(volume, NULL) == STATUS_OK)
            state_wait_ms(volume, &volume->maintenance_due, RETRY_MS);
        status = state_check_running(volume, error);
        pthread_mutex_unlock(&volume->lock);
        TRY(status);
    }
}

static void install(const struct checkpoint *checkpoint)
{
    struct volume *volume = checkpoint->volume;
    size_t kept = 0;

    pthread_mutex_lock(&volume->lock);
    struct overlay frozen = volume->frozen;
    volume->frozen = (struct overlay){0};
    volume->root = checkpoint->moment.root;
    volume->generation = checkpoint->moment.generation;
    volume->mapped_blocks = checkpoint->moment.mapped_blocks;
    volume->stored_bytes = checkpoint->stored_bytes;
    for (size_t i = 0; i < volume->tail_count; i++) {
        if (volume->tail[i].number >= checkpoint->end)
            volume->tail[kept++] = volume->tail[i];
        else
            volume->tail_bytes -= volume->tail[i].size;
    }
    volume->tail_count = kept;
    volume->run_count = 0;
    volume->tail_since_ms = clock_now_ms();
    pthread_cond_broadcast(&volume->progress);
    pthread_mutex_unlock(&volume->lock);
    overlay_free(&frozen);
}

static enum status run(struct checkpoint *checkpoint, const struct moves *moves,
                       struct error *error)
{
    struct volume *volume = checkpoint->volume;
    uint64_t replaced[MAX_USAGE_OBJECTS];
    size_t replaced_count = volume->head.usage_count;

    for (size_t i = 0; i < replaced_count; i++)
        replaced[i] = volume->head.usage[i].object;
    TRY(freeze(checkpoint, error));
    usage_add(&volume->usage, moves->objects, moves->count, checkpoint->moment.generation);
    TRY(store_map(checkpoint, error));
    TRY(store_usage(checkpoint, error));
    failpoint("volume.before_commit");
    TRY(commit(checkpoint, error));
    failpoint("volume.after_commit");
    install(checkpoint);

    if (checkpoint->usage_count > 0 && replaced_count > 0 &&
        checkpoint->usage[0].object == replaced[0])
        return STATUS_OK;
    return objects_remove(&volume->objects, replaced, replaced_count, error);
}

enum status checkpoint_make(struct volume *volume, const struct moves *moves, struct error *error)
{
    const struct moment *last = &volume->head.moment;
    uint64_t started_us = clock_now_us();
    struct checkpoint checkpoint = {
        .merge = {volume->map, {&moves->overlay, &volume->frozen}, add_page, replace},
        .volume = volume,
        .moment = {.generation = last->generation + 1,
                   .root = last->root,
                   .mapped_blocks = last->mapped_blocks},
    };

    enum status status = run(&checkpoint, moves, error);
    pack_free(&checkpoint.pack);
    free(checkpoint.packs);
    if (status == STATUS_OK)
        metric_observe(&checkpoint_time, 0, clock_now_us() - started_us);
    return status;
}

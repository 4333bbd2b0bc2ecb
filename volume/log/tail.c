#include "volume/log/tail.h"

#include "common/base/util.h"
#include "volume/parallel.h"

enum {
    REPLAY_BATCH = 256
};

/* The listing of a log that is growing may have gaps which the log does not have. So when its last
 * segment says that a gap was filled, the log is listed once more from there. */
static enum status find_end(const struct objects *objects, bool accepts_loss, uint64_t *end,
                            struct error *error)
{
    const uint64_t limit = object_number(number_epoch(*end), OBJECT_SEGMENT + 1, 0);

    for (uint64_t proven_end = 0;;) {
        struct sized_object *found = NULL;
        struct pack_index last = {0};
        size_t count = 0;

        enum status status = objects_list(objects, *end, limit, &found, &count, error);
        size_t unbroken = 0;
        for (; unbroken < count && found[unbroken].number == *end; unbroken++)
            ++*end;
        if (status == STATUS_OK && *end < proven_end)
            status = objects_missing(objects, *end, error);
        bool asks_last = status == STATUS_OK && unbroken < count && !proven_end && !accepts_loss;
        if (asks_last)
            status = objects_read_index(objects, found[count - 1].number, found[count - 1].size,
                                        &last, error);
        free(last.records);
        free(found);
        if (status != STATUS_OK || last.trailer.stored_end <= *end)
            return status;
        proven_end = last.trailer.stored_end;
    }
}

enum status tail_close(const struct objects *objects, const struct head *head, bool accepts_loss,
                       struct moment *moment, struct error *error)
{
    struct run run = {head->open_first, head->open_first};

    if (!head->open_first)
        return STATUS_OK;
    TRY(find_end(objects, accepts_loss, &run.end, error));
    if (run.end == run.first)
        return STATUS_OK;
    if (moment->run_count == MAX_RUNS)
        return error_set(error, STATUS_CORRUPT, "%s has had too many writers since its checkpoint",
                         volume_name_text(&objects->home.name).chars);
    moment->runs[moment->run_count++] = run;
    return STATUS_OK;
}

struct batch {
    const struct objects *objects;
    const struct sized_object *segments;
    struct pack_index indexes[REPLAY_BATCH];
    bool is_read[REPLAY_BATCH];
};

static enum status read_index(void *arg, size_t i, struct error *error)
{
    struct batch *batch = arg;

    TRY(objects_read_index(batch->objects, batch->segments[i].number, batch->segments[i].size,
                           &batch->indexes[i], error));
    batch->is_read[i] = true;
    return STATUS_OK;
}

static void apply(struct overlay *overlay, const struct pack_index *index)
{
    for (size_t i = 0; i < index->count; i++) {
        const struct pack_record *record = &index->records[i];
        const struct location location = {index->trailer.number, record->offset, record->length,
                                          record->crc};
        overlay_set(overlay, record->level == LEVEL_HOLE
                                 ? change_to_hole(record->block, record->length)
                                 : change_to(record->block, location));
    }
}

static enum status replay_batch(const struct objects *objects, const struct sized_object *segments,
                                size_t count, struct replay *replay, struct error *error)
{
    struct batch *batch = xcalloc(1, sizeof *batch);
    enum status status = STATUS_OK;

    batch->objects = objects;
    batch->segments = segments;
    enum status first_failure = parallel_for(count, PARALLEL_MAX_WIDTH, read_index, batch, error);
    for (size_t i = 0; i < count && status == STATUS_OK; i++) {
        /* Damage is reported for the segment at which the replay stops. */
        if (!batch->is_read[i]) {
            free(batch->indexes[i].records);
            batch->indexes[i] = (struct pack_index){0};
            status = is_damage(first_failure) ? read_index(batch, i, error) : first_failure;
        }
        if (status == STATUS_OK) {
            apply(&replay->overlay, &batch->indexes[i]);
            *ARRAY_PUSH(replay->segments, replay->count) = segments[i];
        }
    }
    for (size_t i = 0; i < count; i++)
        free(batch->indexes[i].records);
    free(batch);
    return status;
}

static enum status replay_run(const struct objects *objects, struct run run, struct replay *replay,
                              struct error *error)
{
    struct sized_object *found = NULL;
    size_t count = 0;
    size_t unbroken = 0;

    enum status status = objects_list(objects, run.first, run.end, &found, &count, error);
    while (unbroken < count && found[unbroken].number == run.first + unbroken)
        unbroken++;
    for (size_t done = 0; done < unbroken && status == STATUS_OK; done += REPLAY_BATCH)
        status =
            replay_batch(objects, found + done, MIN(unbroken - done, REPLAY_BATCH), replay, error);
    free(found);
    if (status == STATUS_OK && run.first + unbroken < run.end)
        return objects_missing(objects, run.first + unbroken, error);
    return status;
}

enum status tail_replay(const struct objects *objects, const struct moment *moment,
                        struct replay *replay, struct error *error)
{
    for (uint32_t i = 0; i < moment->run_count; i++)
        TRY(replay_run(objects, moment->runs[i], replay, error));
    return STATUS_OK;
}

void tail_cut(struct moment *moment, uint64_t count)
{
    uint32_t kept = 0;

    for (; kept < moment->run_count && count > 0; kept++) {
        struct run *run = &moment->runs[kept];
        run->end = MIN(run->end, run->first + count);
        count -= run->end - run->first;
    }
    moment->run_count = kept;
}

#include "volume/log/upload.h"

#include "common/base/clock.h"
#include "common/base/telemetry/log.h"
#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"
#include "volume/log/maintenance.h"
#include "volume/log/reserve.h"

METRIC(segments_stored, "volume_segments_total", METRIC_COUNTER,
       "Segments that a volume's log has gained.");

void upload_seal(struct volume *volume)
{
    if (volume->has_open_segment)
        pthread_cond_signal(&volume->upload_due);
    volume->has_open_segment = false;
}

struct pack *upload_make_room(struct volume *volume, size_t bytes)
{
    struct segment *segment = segment_of(volume, volume->next_segment - 1);
    if (volume->has_open_segment && pack_size(&segment->pack) + bytes <= segment->pack.capacity)
        return &segment->pack;

    upload_seal(volume);
    if (volume->next_segment - volume->stored_end == MAX_UNSTORED_SEGMENTS)
        return NULL;

    /* The margin is for the index, so that requests of a power of two fill a segment exactly. */
    size_t usual = volume->limits.segment_bytes + volume->limits.segment_bytes / 128;
    segment = segment_of(volume, volume->next_segment);
    segment->pack = pack_new(volume->next_segment++, MAX(usual, bytes + PACK_TRAILER_BYTES));
    segment->opened_ms = clock_now_ms();
    volume->has_open_segment = true;
    volume->pending_bytes += PACK_TRAILER_BYTES;
    return &segment->pack;
}

uint8_t *upload_find(struct volume *volume, struct location location)
{
    struct pack *pack = &segment_of(volume, location.object)->pack;
    return pack->buffer && pack->number == location.object ? pack->buffer->data + location.offset
                                                           : NULL;
}

enum status upload_await(struct volume *volume, uint64_t end, struct error *error)
{
    if (volume->stored_end >= end)
        return STATUS_OK;

    uint64_t round = ++volume->uploads.asked;
    volume->wanted_end = MAX(volume->wanted_end, end);
    if (volume->failing_uploads > 0)
        pthread_cond_broadcast(&volume->upload_due);
    else
        pthread_cond_signal(&volume->upload_due);

    while (volume->stored_end < end) {
        TRY(state_check_running(volume, error));
        if (volume->uploads.failed >= round)
            return error_set(error, volume->uploads.status, "%s", volume->uploads.error.message);
        pthread_cond_wait(&volume->progress, &volume->lock);
    }
    return STATUS_OK;
}

static bool is_running(const struct volume *volume)
{
    return !volume->is_stopping && !volume->is_fenced;
}

/* A segment that a flush waits for stays open until an uploader is free, so that flushes share it.
 */
static struct segment *take_segment(struct volume *volume)
{
    while (is_running(volume)) {
        struct segment *segment = segment_of(volume, volume->taken_end);
        uint64_t linger_ms = volume->limits.linger_ms;

        if (volume->taken_end < volume->next_segment) {
            bool is_last = volume->taken_end + 1 == volume->next_segment;
            uint64_t age_ms = clock_now_ms() - segment->opened_ms;
            if (is_last && (volume->wanted_end > volume->taken_end || age_ms >= linger_ms))
                volume->has_open_segment = false;
            if (!is_last || !volume->has_open_segment) {
                volume->taken_end++;
                return segment;
            }
            linger_ms -= age_ms;
        }
        state_wait_ms(volume, &volume->upload_due, linger_ms);
    }
    return NULL;
}

static void note_stored(struct volume *volume, struct segment *segment)
{
    size_t size = pack_size(&segment->pack);

    if (volume->tail_count == 0)
        volume->tail_since_ms = clock_now_ms();
    *ARRAY_PUSH(volume->tail, volume->tail_count) =
        (struct sized_object){segment->pack.number, size};
    volume->tail_bytes += size;
    volume->pending_bytes -= size;
    pack_free(&segment->pack);
    while (volume->stored_end < volume->taken_end &&
           !segment_of(volume, volume->stored_end)->pack.buffer)
        volume->stored_end++;

    metric_add(&segments_stored, 0, 1);
    pthread_cond_broadcast(&volume->progress);
    if (maintenance_is_due(volume))
        pthread_cond_signal(&volume->maintenance_due);
}

/* Every attempt sends the same bytes under the same name, so it does not matter which of them
 * arrive, or when. The segment is never given up, since all later writes depend on it. */
static void store_segment(struct volume *volume, struct segment *segment)
{
    struct bytes body = pack_finish(&segment->pack, &volume->objects.home.id, volume->stored_end);
    bool has_failed = false;

    while (is_running(volume)) {
        uint64_t round = volume->uploads.asked;
        struct error error;

        pthread_mutex_unlock(&volume->lock);
        enum status status = reserve_put(volume, segment->pack.number, body, &error);
        pthread_mutex_lock(&volume->lock);
        if (status == STATUS_OK) {
            note_stored(volume, segment);
            break;
        }

        if (!has_failed && volume->failing_uploads++ == 0)
            log_error("writes stay in memory until the log can be stored: %s", error.message);
        has_failed = true;
        rounds_end(volume, &volume->uploads, round, status, &error);
        if (volume->uploads.asked == round && is_running(volume))
            state_wait_ms(volume, &volume->upload_due, RETRY_MS);
    }
    if (has_failed && --volume->failing_uploads == 0 && is_running(volume))
        log_info("the log is being stored again");
}

void *upload_thread(void *arg)
{
    struct volume *volume = arg;

    pthread_mutex_lock(&volume->lock);
    for (struct segment *segment; (segment = take_segment(volume));) {
        if (volume->taken_end < volume->next_segment)
            pthread_cond_signal(&volume->upload_due);
        store_segment(volume, segment);
    }
    pthread_mutex_unlock(&volume->lock);
    return NULL;
}

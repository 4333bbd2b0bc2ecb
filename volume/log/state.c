#include "volume/log/state.h"

#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"

enum status state_check(const struct volume *volume, uint64_t offset, uint64_t length,
                        struct error *error)
{
    if (volume->is_fenced)
        return error_set(error, STATUS_REVOKED, "%s", volume->fence.message);
    if (offset > volume->size || length > volume->size - offset)
        return error_set(error, STATUS_INVALID,
                         "%" PRIu64 " bytes at %" PRIu64 " lie beyond the volume's %" PRIu64,
                         length, offset, volume->size);
    return STATUS_OK;
}

enum status state_check_running(const struct volume *volume, struct error *error)
{
    TRY(state_check(volume, 0, 0, error));
    if (volume->is_stopping)
        return error_set(error, STATUS_CANCELLED, "the server is stopping");
    return STATUS_OK;
}

void state_wait_ms(struct volume *volume, pthread_cond_t *condition, uint64_t duration_ms)
{
    uint64_t deadline_ms = clock_now_ms() + duration_ms;
    const struct timespec deadline = {(time_t)(deadline_ms / 1000),
                                      (long)(deadline_ms % 1000) * 1000000};
    pthread_cond_clockwait(condition, &volume->lock, CLOCK_MONOTONIC, &deadline);
}

void rounds_end(struct volume *volume, struct rounds *rounds, uint64_t round, enum status status,
                const struct error *error)
{
    if (status == STATUS_OK) {
        rounds->done = MAX(rounds->done, round);
    } else {
        rounds->failed = MAX(rounds->failed, round);
        rounds->status = status;
        rounds->error = *error;
    }
    pthread_cond_broadcast(&volume->progress);
}

uint64_t state_new_number(struct volume *volume, enum object_kind kind)
{
    pthread_mutex_lock(&volume->lock);
    uint64_t serial = ++volume->next_serial;
    pthread_mutex_unlock(&volume->lock);
    return object_number(volume->epoch, kind, serial);
}

/* `head` is NULL if there is none. */
static enum status fence(struct volume *volume, const struct head *head, struct error *error)
{
    const struct store_path name = volume_name_text(&volume->objects.home.name);
    bool is_gone = !head || !id_equal(&head->id, &volume->objects.home.id);

    pthread_mutex_lock(&volume->lock);
    if (!volume->is_fenced) {
        error_set(&volume->fence, STATUS_REVOKED,
                  "%s was %s%s, so this server refuses every request", name.chars,
                  is_gone ? "deleted" : "taken over by ",
                  is_gone              ? ""
                  : head->writer.token ? head->writer.host
                                       : "another server");
        log_error("%s", volume->fence.message);
    }
    volume->is_fenced = true;
    pthread_cond_broadcast(&volume->progress);
    pthread_cond_broadcast(&volume->upload_due);
    enum status status = state_check(volume, 0, 0, error);
    pthread_mutex_unlock(&volume->lock);
    return status;
}

enum status state_check_head(struct volume *volume, const struct head *head, struct error *error)
{
    if (id_equal(&head->id, &volume->objects.home.id) && head->epoch == volume->epoch)
        return STATUS_OK;
    return fence(volume, head, error);
}

enum status state_confirm(struct volume *volume, struct error *error)
{
    SCOPED_HEAD head = {0};

    pthread_mutex_lock(&volume->lock);
    struct etag etag = volume->head_etag;
    uint64_t stored_end = volume->stored_end;
    pthread_mutex_unlock(&volume->lock);

    enum status status =
        head_read(volume->objects.store, &volume->objects.home.name, &head, &etag, error);
    if (status == STATUS_NOT_FOUND)
        return fence(volume, NULL, error);
    TRY(status);
    bool has_changed = head.revision > 0;
    if (has_changed)
        TRY(state_check_head(volume, &head, error));

    pthread_mutex_lock(&volume->lock);
    volume->confirmed_end = MAX(volume->confirmed_end, stored_end);
    if (head.revision > volume->head_revision) {
        volume->head_revision = head.revision;
        volume->head_etag = etag;
        volume->size = head.moment.size;
    }
    pthread_mutex_unlock(&volume->lock);
    return STATUS_OK;
}

enum status state_explain(struct volume *volume, enum status status, struct error *error)
{
    struct error cause;
    enum status confirmed =
        is_damage(status) && volume->epoch > 0 ? state_confirm(volume, &cause) : STATUS_OK;

    return confirmed == STATUS_OK ? status : error_set(error, confirmed, "%s", cause.message);
}

#include "volume/log/reserve.h"

#include "common/base/util.h"
#include "volume/parallel.h"

#define MAX_MAP_RESERVE_BYTES (256 * MIB)

/* What it takes to get out of a full bucket: an object of copies, and the map written anew. */
static uint64_t base_bytes(const struct volume *volume)
{
    uint64_t stored = volume->stored_bytes + volume->tail_bytes;
    uint64_t mapped = MAX(stored, volume->mapped_blocks * VOLUME_BLOCK_BYTES);
    uint64_t unit = volume->limits.reserve_unit_bytes;

    return unit + MIN(stored / 8, volume->limits.segment_bytes + unit) +
           MIN(mapped / 128, MAX_MAP_RESERVE_BYTES);
}

static size_t units_for(const struct volume *volume, uint64_t bytes)
{
    return divide_up(base_bytes(volume) + volume->pending_bytes + bytes,
                     volume->limits.reserve_unit_bytes);
}

bool reserve_covers(const struct volume *volume, uint64_t bytes)
{
    return volume->reserve_count >= units_for(volume, bytes);
}

enum status reserve_adopt(struct volume *volume, struct error *error)
{
    struct sized_object *found = NULL;
    size_t count = 0;

    enum status status = objects_list(
        &volume->objects, object_number(volume->objects.inherited_epoch + 1, OBJECT_RESERVE, 1),
        UINT64_MAX, &found, &count, error);
    for (size_t i = 0; i < count; i++)
        *ARRAY_PUSH(volume->reserve, volume->reserve_count) = found[i].number;
    free(found);
    return status;
}

struct growth {
    struct volume *volume;
    struct bytes filler;
};

static enum status add_unit(void *arg, size_t index, struct error *error)
{
    const struct growth *growth = arg;
    struct volume *volume = growth->volume;
    uint64_t number = state_new_number(volume, OBJECT_RESERVE);

    (void)index;
    TRY(objects_put(&volume->objects, number, growth->filler, error));
    pthread_mutex_lock(&volume->lock);
    *ARRAY_PUSH(volume->reserve, volume->reserve_count) = number;
    pthread_mutex_unlock(&volume->lock);
    return STATUS_OK;
}

/* The bytes are random, so that they hold room in a bucket that compresses too. */
static enum status add_units(struct volume *volume, size_t count, struct error *error)
{
    const size_t length = volume->limits.reserve_unit_bytes;
    uint8_t *filler = xmalloc(length);
    uint64_t state = 1;

    for (size_t i = 0; i < length; i += sizeof state)
        store_le64(filler + i, random_next(&state));
    struct growth growth = {volume, bytes_of(filler, length)};
    enum status status = parallel_for(count, volume->limits.uploaders, add_unit, &growth, error);
    free(filler);
    return status;
}

/* Wants both locks. It takes the units out of the count before it lets go of `lock` to delete them.
 */
static enum status drop_units(struct volume *volume, size_t count, struct error *error)
{
    volume->reserve_count -= count;
    uint64_t *numbers = xmemdup(volume->reserve + volume->reserve_count, count * sizeof *numbers);

    pthread_mutex_unlock(&volume->lock);
    enum status status = objects_remove(&volume->objects, numbers, count, error);
    pthread_mutex_lock(&volume->lock);
    for (size_t i = 0; i < count && status != STATUS_OK; i++)
        *ARRAY_PUSH(volume->reserve, volume->reserve_count) = numbers[i];
    free(numbers);
    return status;
}

enum status reserve_grow(struct volume *volume, uint64_t bytes, struct error *error)
{
    enum status status = STATUS_OK;

    pthread_mutex_lock(&volume->reserve_lock);
    pthread_mutex_lock(&volume->lock);
    size_t needed = units_for(volume, bytes);
    pthread_mutex_unlock(&volume->lock);
    if (volume->reserve_count < needed)
        status = add_units(volume, needed + needed / 4 - volume->reserve_count, error);
    bool has_enough = volume->reserve_count >= needed;
    pthread_mutex_unlock(&volume->reserve_lock);
    return has_enough ? STATUS_OK : status;
}

enum status reserve_settle(struct volume *volume, struct error *error)
{
    enum status status = STATUS_OK;

    pthread_mutex_lock(&volume->reserve_lock);
    pthread_mutex_lock(&volume->lock);
    size_t wanted = volume->stored_bytes + volume->tail_bytes + volume->pending_bytes > 0
                        ? units_for(volume, volume->limits.reserve_unit_bytes / 4)
                        : 0;
    if (volume->reserve_count > wanted)
        status = drop_units(volume, volume->reserve_count - wanted, error);
    pthread_mutex_unlock(&volume->lock);
    if (volume->reserve_count < wanted)
        status = add_units(volume, wanted - volume->reserve_count, error);
    pthread_mutex_unlock(&volume->reserve_lock);
    return status == STATUS_NO_SPACE ? STATUS_OK : status;
}

static enum status give_up(struct volume *volume, size_t bytes, struct error *error)
{
    /* The reserve of a volume that was taken over is the new writer's. */
    TRY(state_confirm(volume, error));
    pthread_mutex_lock(&volume->lock);
    size_t count = MIN(bytes / volume->limits.reserve_unit_bytes + 1, volume->reserve_count);
    enum status status = drop_units(volume, count, error);
    pthread_mutex_unlock(&volume->lock);
    return status;
}

enum status reserve_spend(struct volume *volume, size_t bytes,
                          enum status (*attempt)(void *arg, struct error *error), void *arg,
                          struct error *error)
{
    enum status status = attempt(arg, error);
    if (status != STATUS_NO_SPACE)
        return status;

    /* Under the lock, no write takes the room back for the reserve. */
    pthread_mutex_lock(&volume->reserve_lock);
    for (; status == STATUS_NO_SPACE && volume->reserve_count > 0; bytes *= 2) {
        status = give_up(volume, bytes, error);
        if (status == STATUS_OK)
            status = attempt(arg, error);
    }
    pthread_mutex_unlock(&volume->reserve_lock);
    return status;
}

struct put {
    const struct objects *objects;
    uint64_t number;
    struct bytes body;
};

static enum status attempt_put(void *arg, struct error *error)
{
    const struct put *put = arg;
    return objects_put(put->objects, put->number, put->body, error);
}

enum status reserve_put(struct volume *volume, uint64_t number, struct bytes body,
                        struct error *error)
{
    struct put put = {&volume->objects, number, body};
    return reserve_spend(volume, body.length, attempt_put, &put, error);
}

/* Reads and extents. A read sees the disk as it is at one hold of the lock. */
#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"
#include "volume/log/upload.h"
#include "volume/parallel.h"

enum {
    READ_WIDTH = 8,
    MAX_EXTENT_STEPS = 1 << 16
};

/* In place of a location, for a block that the stored map must be asked about. */
#define UNRESOLVED ((struct location){.object = UINT64_MAX})

METRIC(damaged_reads, "volume_damaged_reads_total", METRIC_COUNTER,
       "Reads of a volume that failed because an object is missing or damaged.");

/* Blocks that lie one after the other in an object. */
struct piece {
    size_t first;
    size_t count;
};

struct reading {
    struct volume *volume;
    uint64_t block;
    size_t count;
    uint8_t *out;

    struct location root;
    uint32_t generation;
    struct location *locations; /* with an object of 0 once the block is in `out` */
    struct piece *pieces;
    size_t piece_count;
};

static uint8_t *block_out(const struct reading *reading, size_t index)
{
    return reading->out + index * VOLUME_BLOCK_BYTES;
}

static void resolve_in(struct reading *reading, const struct overlay *overlay)
{
    const uint64_t end = reading->block + reading->count;
    struct overlay_cursor cursor;

    for (const struct change *change = overlay_seek(overlay, reading->block, &cursor);
         change && change->block < end; change = overlay_next(&cursor)) {
        for (uint64_t block = MAX(change->block, reading->block);
             block < MIN(change_end(change), end); block++)
            reading->locations[block - reading->block] = change_location(change);
    }
}

static enum status resolve_in_memory(struct reading *reading, uint64_t offset, size_t length,
                                     struct error *error)
{
    struct volume *volume = reading->volume;

    for (size_t i = 0; i < reading->count; i++)
        reading->locations[i] = UNRESOLVED;
    pthread_mutex_lock(&volume->lock);
    enum status status = state_check(volume, offset, length, error);
    reading->root = volume->root;
    reading->generation = volume->generation;
    resolve_in(reading, &volume->frozen);
    resolve_in(reading, &volume->active);
    for (size_t i = 0; i < reading->count; i++) {
        const uint8_t *bytes = upload_find(volume, reading->locations[i]);
        if (bytes) {
            memcpy(block_out(reading, i), bytes, VOLUME_BLOCK_BYTES);
            reading->locations[i] = (struct location){.length = VOLUME_BLOCK_BYTES};
        }
    }
    pthread_mutex_unlock(&volume->lock);
    return status;
}

static enum status resolve_in_map(struct reading *reading, struct error *error)
{
    for (size_t first = 0, end; first < reading->count; first = end + 1) {
        for (end = first;
             end < reading->count && location_equal(reading->locations[end], UNRESOLVED);)
            end++;
        TRY(map_locate_blocks(reading->volume->map, reading->root, reading->block + first,
                              end - first, reading->locations + first, error));
    }
    return STATUS_OK;
}

static void find_pieces(struct reading *reading)
{
    reading->piece_count = 0;
    for (size_t i = 0; i < reading->count; i++) {
        const struct location *location = &reading->locations[i];

        if (location->length == 0)
            memset(block_out(reading, i), 0, VOLUME_BLOCK_BYTES);
        else if (!location->object)
            continue;
        else if (i > 0 && location[-1].object == location->object &&
                 (uint64_t)location[-1].offset + VOLUME_BLOCK_BYTES == location->offset)
            reading->pieces[reading->piece_count - 1].count++;
        else
            reading->pieces[reading->piece_count++] = (struct piece){i, 1};
    }
}

static enum status read_piece(void *arg, size_t index, struct error *error)
{
    const struct reading *reading = arg;
    const struct objects *objects = &reading->volume->objects;
    const struct piece piece = reading->pieces[index];
    const struct location start = reading->locations[piece.first];

    TRY(objects_read(objects, start.object, start.offset, piece.count * VOLUME_BLOCK_BYTES,
                     block_out(reading, piece.first), error));
    for (size_t i = piece.first; i < piece.first + piece.count; i++)
        TRY(objects_verify(objects, reading->locations[i], block_out(reading, i), error));
    return STATUS_OK;
}

static enum status try_read(struct reading *reading, uint64_t offset, size_t length,
                            struct error *error)
{
    TRY(resolve_in_memory(reading, offset, length, error));
    TRY(resolve_in_map(reading, error));
    find_pieces(reading);
    return parallel_for(reading->piece_count, READ_WIDTH, read_piece, reading, error);
}

/* An object may be missing because a checkpoint has made it needless since `generation`, or because
 * another writer has. STATUS_STALE means the first, and that the map should be asked again. */
static enum status explain(struct volume *volume, uint32_t generation, enum status status,
                           struct error *error)
{
    if (!is_damage(status))
        return status;
    pthread_mutex_lock(&volume->lock);
    bool has_moved = volume->generation != generation;
    pthread_mutex_unlock(&volume->lock);
    if (has_moved)
        return STATUS_STALE;

    status = state_explain(volume, status, error);
    metric_add(&damaged_reads, 0, is_damage(status));
    return status;
}

enum status volume_read(struct volume *volume, void *out, uint64_t offset, size_t length,
                        struct error *error)
{
    if (length > VOLUME_MAX_REQUEST_BYTES)
        return error_set(error, STATUS_INVALID, "a read of %zu bytes is too long", length);

    size_t skipped = offset % VOLUME_BLOCK_BYTES;
    bool is_aligned = skipped == 0 && length % VOLUME_BLOCK_BYTES == 0;
    struct reading reading = {
        .volume = volume,
        .block = offset / VOLUME_BLOCK_BYTES,
        .count = divide_up(skipped + length, VOLUME_BLOCK_BYTES),
    };
    reading.out = is_aligned ? out : xmalloc(reading.count * VOLUME_BLOCK_BYTES);
    reading.locations = xmalloc((reading.count + 1) * sizeof *reading.locations);
    reading.pieces = xmalloc((reading.count + 1) * sizeof *reading.pieces);

    enum status status;
    do {
        status = try_read(&reading, offset, length, error);
        status = explain(volume, reading.generation, status, error);
    } while (status == STATUS_STALE);

    if (!is_aligned) {
        if (status == STATUS_OK)
            memcpy(out, reading.out + skipped, length);
        free(reading.out);
    }
    free(reading.locations);
    free(reading.pieces);
    return status;
}

/* Whether `block` has data. Lowers `*end` to where that may no longer be so. */
static enum status classify(struct volume *volume, uint64_t block, uint64_t *end, bool *is_data,
                            struct error *error)
{
    const struct overlay *const overlays[] = {&volume->active, &volume->frozen};
    bool is_known = false;

    pthread_mutex_lock(&volume->lock);
    struct location root = volume->root;
    uint32_t generation = volume->generation;
    for (size_t i = 0; i < ARRAY_SIZE(overlays) && !is_known; i++) {
        const struct change *change = overlay_seek(overlays[i], block, NULL);
        if (!change)
            continue;
        is_known = change->block <= block;
        *is_data = change->object != CHANGE_HOLE;
        *end = MIN(*end, is_known ? change_end(change) : change->block);
    }
    pthread_mutex_unlock(&volume->lock);
    if (is_known)
        return STATUS_OK;

    struct location location;
    uint64_t empty_end;
    enum status status =
        map_locate(volume->map, root, block, LEVEL_DATA, &location, &empty_end, error);
    TRY(explain(volume, generation, status, error));
    *is_data = location.object != 0;
    *end = MIN(*end, *is_data ? block + 1 : empty_end);
    return STATUS_OK;
}

enum status volume_extent(struct volume *volume, uint64_t offset, uint64_t max_length,
                          bool *is_data, uint64_t *length, struct error *error)
{
    pthread_mutex_lock(&volume->lock);
    enum status status = state_check(volume, offset, max_length, error);
    pthread_mutex_unlock(&volume->lock);
    TRY(status);

    const uint64_t first = offset / VOLUME_BLOCK_BYTES;
    const uint64_t limit = divide_up(offset + max_length, VOLUME_BLOCK_BYTES);
    uint64_t block = first;
    for (size_t steps = 0; block < limit && steps < MAX_EXTENT_STEPS;) {
        uint64_t end = limit;
        bool has_data = false;

        status = classify(volume, block, &end, &has_data, error);
        if (status == STATUS_STALE)
            continue;
        TRY(status);
        if (block > first && has_data != *is_data)
            break;
        *is_data = has_data;
        block = end;
        steps++;
    }
    *length = block > first ? MIN(block * VOLUME_BLOCK_BYTES - offset, max_length) : 0;
    return STATUS_OK;
}

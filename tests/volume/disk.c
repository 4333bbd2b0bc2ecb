#include "tests/volume/disk.h"

#include <inttypes.h>

#include "common/base/util.h"
#include "tests/volume/fibers.h"

enum {
    HALF_WINDOW_BLOCKS = WINDOW_SECTORS / BLOCK_SECTORS / 2,
    SECTOR_WORDS = VOLUME_SECTOR_BYTES / sizeof(uint64_t)
};

uint64_t sector_offset(size_t sector)
{
    static const uint64_t middles[WINDOWS] = {
        HALF_WINDOW_BLOCKS, 1 << 9, 5000, 1 << 18, 1 << 27, (1 << 27) + (1 << 19) + 3};
    return (middles[sector / WINDOW_SECTORS] - HALF_WINDOW_BLOCKS) * VOLUME_BLOCK_BYTES +
           sector % WINDOW_SECTORS * VOLUME_SECTOR_BYTES;
}

uint64_t random_size(void)
{
    return sector_offset(SECTORS - 1 - roll(WINDOW_SECTORS - 1));
}

size_t sectors_within(uint64_t size)
{
    size_t last_window = SECTORS - WINDOW_SECTORS;
    return last_window + (size - sector_offset(last_window)) / VOLUME_SECTOR_BYTES;
}

void sectors_fill(uint8_t *out, size_t first, size_t count, uint32_t write)
{
    for (size_t i = 0; i < count * SECTOR_WORDS; i++)
        store_le64(out + i * sizeof(uint64_t),
                   write ? (first * SECTOR_WORDS + i) << 32 | write : 0);
}

enum status disk_read(struct volume *volume, size_t first, size_t count, struct disk *disk,
                      struct error *error)
{
    uint8_t *bytes = xmalloc(count * VOLUME_SECTOR_BYTES);
    memset(bytes, 0xee, count * VOLUME_SECTOR_BYTES);
    enum status status =
        volume_read(volume, bytes, sector_offset(first), count * VOLUME_SECTOR_BYTES, error);

    for (size_t i = 0; i < count && status == STATUS_OK; i++) {
        uint8_t expected[VOLUME_SECTOR_BYTES];
        disk->writes[first + i] = load_le32(bytes + i * VOLUME_SECTOR_BYTES);
        sectors_fill(expected, first + i, 1, disk->writes[first + i]);
        if (memcmp(expected, bytes + i * VOLUME_SECTOR_BYTES, sizeof expected) != 0)
            fail("sector %zu has bytes that were never written there", first + i);
    }
    free(bytes);
    return status;
}

enum status disk_read_all(struct volume *volume, struct disk *disk, struct error *error)
{
    size_t end = sectors_within(volume_gauges(volume).size);

    *disk = (struct disk){0};
    for (size_t first = 0; first < end; first += WINDOW_SECTORS) {
        enum status status = STATUS_UNAVAILABLE;
        for (int tries = 0; tries < 20 && status == STATUS_UNAVAILABLE; tries++)
            status = disk_read(volume, first, MIN(end - first, WINDOW_SECTORS), disk, error);
        TRY(status);
    }
    return STATUS_OK;
}

static uint64_t data_blocks_between(const struct disk *disk, uint64_t start, uint64_t end)
{
    static const uint32_t zeros[BLOCK_SECTORS];
    uint64_t count = 0;

    for (size_t sector = 0; sector < SECTORS; sector += BLOCK_SECTORS)
        count += sector_offset(sector) >= start && sector_offset(sector) < end &&
                 memcmp(&disk->writes[sector], zeros, sizeof zeros) != 0;
    return count;
}

enum status disk_check_extents(struct volume *volume, const struct disk *disk, struct error *error)
{
    const uint64_t size = volume_gauges(volume).size;

    for (uint64_t offset = 0, length; offset < size; offset += length) {
        bool is_data;
        TRY(volume_extent(volume, offset, size - offset, &is_data, &length, error));
        if (length == 0 || data_blocks_between(disk, offset, offset + length) !=
                               (is_data ? divide_up(length, VOLUME_BLOCK_BYTES) : 0))
            fail("the %" PRIu64 " bytes at %" PRIu64 " are not %s", length, offset,
                 is_data ? "data" : "a hole");
    }
    return STATUS_OK;
}

void edit_apply(const struct edit *edit, struct disk *disk)
{
    for (size_t i = 0; i < edit->count && !edit->has_failed; i++)
        disk->writes[edit->first + i] = edit->write;
}

struct step *history_add(struct history *history)
{
    history->steps = array_grow(history->steps, history->count, sizeof(struct step *));
    return history->steps[history->count++] = xcalloc(1, sizeof(struct step));
}

void history_free(struct history *history)
{
    while (history->count > 0)
        free(history->steps[--history->count]);
    free(history->steps);
}

static bool edit_shows(const struct edit *edit, const struct disk *disk)
{
    for (size_t i = 0; i < edit->count; i++) {
        if (disk->writes[edit->first + i] != edit->write)
            return false;
    }
    return true;
}

/* Whether some of the step's edits, each of them whole, turn `before` into `disk`. */
static bool step_has(const struct step *step, struct disk before, bool needs_flushed,
                     const struct disk *disk)
{
    for (size_t i = 0; i < step->count; i++) {
        const struct edit *edit = &step->edits[i];
        if (edit_shows(edit, disk) || (needs_flushed && edit->is_flushed))
            edit_apply(edit, &before);
    }
    return memcmp(&before, disk, sizeof before) == 0;
}

bool history_has(const struct history *history, size_t min_steps, bool needs_flushed,
                 const struct disk *disk)
{
    struct disk state = history->start;

    for (size_t i = 0; i < history->count; i++) {
        const struct step *step = history->steps[i];
        if (i >= min_steps && step_has(step, state, needs_flushed, disk))
            return true;
        for (size_t j = 0; j < step->count; j++)
            edit_apply(&step->edits[j], &state);
    }
    return memcmp(&state, disk, sizeof state) == 0;
}

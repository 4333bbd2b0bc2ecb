/* The model of a disk: for each sector, the number of the write that it holds, or 0 for zeros.
 *
 * Only a few windows of a huge volume are ever written. They lie across the edges of the map's
 * pages, at every level, and the last lies across the volume's end. */
#pragma once

#include "volume/log/volume.h"

enum {
    WINDOWS = 6,
    WINDOW_SECTORS = 192,
    SECTORS = WINDOWS * WINDOW_SECTORS,
    BLOCK_SECTORS = VOLUME_BLOCK_BYTES / VOLUME_SECTOR_BYTES,
    CONNECTIONS = 4
};

struct disk {
    uint32_t writes[SECTORS];
};

/* Of a sector's first byte in the volume. */
uint64_t sector_offset(size_t sector);
uint64_t random_size(void);
size_t sectors_within(uint64_t size);

void sectors_fill(uint8_t *out, size_t first, size_t count, uint32_t write);

/* Reads sectors of one window into `disk`. It fails the seed for bytes that no write has made. */
enum status disk_read(struct volume *volume, size_t first, size_t count, struct disk *disk,
                      struct error *error);
enum status disk_read_all(struct volume *volume, struct disk *disk, struct error *error);

/* Fails the seed unless the volume's extents are exactly the blocks that have data. */
enum status disk_check_extents(struct volume *volume, const struct disk *disk, struct error *error);

/* A write, or with `write` 0 a trim. */
struct edit {
    size_t first;
    size_t count;
    uint32_t write;
    bool has_failed;
    bool is_flushed;
};

/* Edits of separate sectors that are under way together. The next step starts after all have ended.
 */
struct step {
    struct edit edits[CONNECTIONS];
    size_t count;
};

/* What one writer was asked to do. */
struct history {
    struct disk start;
    struct step **steps;
    size_t count;
    size_t flushed_count; /* the steps before this are safe */
};

void edit_apply(const struct edit *edit, struct disk *disk);
struct step *history_add(struct history *history);
void history_free(struct history *history);

/* Whether the disk was once so, no earlier than after `min_steps` steps. With `needs_flushed`, it
 * must also have every edit that was flushed. */
bool history_has(const struct history *history, size_t min_steps, bool needs_flushed,
                 const struct disk *disk);

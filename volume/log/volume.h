/* An open volume: a disk whose writes go into a log of objects. docs/internals/volumes.md has the
 * design. Every call blocks, and any number of threads may call at once. */
#pragma once

#include "volume/format/head.h"

enum {
    VOLUME_MAX_REQUEST_BYTES = 64 << 20 /* of a read or a write */
};

/* Only the model test, which wants everything to happen often, departs far from the defaults. */
struct volume_limits {
    size_t segment_bytes;
    size_t uploaders;
    uint64_t pending_bytes; /* written, and not stored yet */
    uint64_t linger_ms;     /* the longest that a write without a flush stays in memory */
    size_t cache_bytes;     /* for pages of the map */

    /* A checkpoint starts when the log after the last one reaches one of these, and writes wait at
     * a few times as much. */
    uint64_t checkpoint_bytes; /* more for a large volume, and less while there is garbage */
    size_t checkpoint_segments;
    size_t overlay_bytes;
    uint64_t checkpoint_ms;
    uint64_t idle_ms;

    uint64_t collect_bytes; /* the objects that are emptied for one checkpoint */
    size_t small_objects;
    size_t reserve_unit_bytes;
    uint64_t sweep_ms;
};

extern const struct volume_limits volume_default_limits;

struct volume_options {
    struct volume_name name;
    const char *snapshot; /* if set, that is opened, for reading only */
    struct writer writer;
    bool takes_over;
    bool accepts_loss; /* a damaged log is cut off before the damage */
    struct volume_limits limits;
};

struct volume;

/* STATUS_BUSY if it has another writer. `store` is borrowed. It leaves no thread running, so the
 * process may fork before volume_start(). */
enum status volume_open(struct object_store *store, const struct volume_options *options,
                        struct volume **volume, struct error *error);
void volume_start(struct volume *volume);

/* Refuses further changes, flushes, and gives the volume up for the next writer. It fails only if
 * the flush does. */
enum status volume_stop(struct volume *volume, struct error *error);

/* After volume_stop(), and once no call is in progress. */
void volume_free(struct volume *volume);

/* Asks the store whether the volume has grown. */
uint64_t volume_size(struct volume *volume);

/* These take any offset and length within the size, and otherwise give STATUS_INVALID. A volume
 * that was taken over or deleted gives STATUS_REVOKED. After a crash, a write or a trim is there
 * whole or not at all, and so are all before it. */
enum status volume_read(struct volume *volume, void *out, uint64_t offset, size_t length,
                        struct error *error);
enum status volume_write(struct volume *volume, const void *data, uint64_t offset, size_t length,
                         struct error *error);

/* The range reads as zeros afterwards. It works without free space. */
enum status volume_trim(struct volume *volume, uint64_t offset, uint32_t length,
                        struct error *error);

/* Returns once every write and trim that has returned is safe. After a failure they are kept, and a
 * later flush may succeed. */
enum status volume_flush(struct volume *volume, struct error *error);

/* Whether there is data at `offset`, and for how many of the next `max_length` bytes the same
 * holds. The next extent may be of the same kind. */
enum status volume_extent(struct volume *volume, uint64_t offset, uint64_t max_length,
                          bool *is_data, uint64_t *length, struct error *error);

struct volume_gauges {
    uint64_t size;
    uint64_t mapped_bytes; /* at the last checkpoint */
    uint64_t stored_bytes; /* its own objects, with the reserve */
    uint64_t pending_bytes;
    uint64_t log_bytes; /* after the last checkpoint */
    uint64_t map_memory_bytes;
    bool is_fenced;
    bool is_full;
    bool is_stalled; /* a segment or a checkpoint cannot be stored */
    bool is_at_rest; /* idle, with nothing left to checkpoint or collect */
};

struct volume_gauges volume_gauges(struct volume *volume);

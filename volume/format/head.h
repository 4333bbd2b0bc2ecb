/* A volume's head: the one object that changes, always on condition of its ETag. It names the
 * writer, the last checkpoint, the log after that, and the snapshots and their clones. */
#pragma once

#include "volume/format/names.h"
#include "volume/format/page.h"

enum {
    VOLUME_FORMAT_VERSION = 1,
    VOLUME_SECTOR_BYTES = 512, /* a size is a multiple of it */
    HEAD_MAX_BYTES = 4 << 20,
    MAX_RUNS = 32,
    MAX_USAGE_OBJECTS = 32,
    MAX_ANCESTORS = 32,
    MAX_SNAPSHOTS = 1000,
    MAX_CLONES = 10000,
    WRITER_HOST_SIZE = 65
};

/* One writer's segments from `first` up to, but not including, `end`. */
struct run {
    uint64_t first;
    uint64_t end;
};

/* A disk at one moment: a checkpoint's map, and the segments to apply on top of it. */
struct moment {
    uint64_t size;
    uint32_t generation; /* counts the checkpoints */
    struct location root;
    uint64_t mapped_blocks; /* under `root` */
    uint32_t run_count;
    struct run runs[MAX_RUNS];
};

struct snapshot {
    char name[VOLUME_NAME_SIZE];
    uint64_t id;
    uint64_t created_ms;
    struct moment moment;
};

/* A volume that was made from a snapshot of this one, and may have been deleted since. */
struct clone {
    uint64_t snapshot_id;
    struct home home;
};

/* A volume that this one descends from. It holds the objects of the epochs up to `last_epoch` that
 * no earlier ancestor does. */
struct ancestor {
    struct home home;
    uint32_t last_epoch;
    char snapshot[VOLUME_NAME_SIZE];
};

/* The process that has the volume open; none if `token` is 0. */
struct writer {
    uint64_t token; /* random */
    uint64_t since_ms;
    char host[WRITER_HOST_SIZE];
    struct id machine;
    struct id boot;
    uint64_t pid_namespace;
    uint32_t pid;
    uint64_t started_ticks;
};

struct head {
    struct id id;
    uint64_t revision; /* counts the changes, so that no ETag comes back */
    uint64_t created_ms;
    uint32_t is_ready; /* 0 in a clone that its parent may not know of yet */

    uint32_t epoch; /* of the last writer to claim the volume */
    struct writer writer;
    struct moment moment;
    uint64_t open_first; /* the segments from here to the first gap follow `moment`; 0 for none */

    uint64_t stored_bytes; /* in the objects of the usage table */
    uint32_t usage_count;
    struct location usage[MAX_USAGE_OBJECTS]; /* the whole table, and then changes to it */

    uint32_t ancestor_count;
    struct ancestor ancestors[MAX_ANCESTORS]; /* the parent last */
    struct snapshot *snapshots;               /* the oldest first; grows with ARRAY_PUSH */
    uint32_t snapshot_count;
    struct clone *clones; /* likewise */
    uint32_t clone_count;
};

void head_free(struct head *head); /* leaves {0} */

#define SCOPED_HEAD __attribute__((cleanup(head_free))) struct head

void head_encode(const struct head *head, struct text *out);

/* STATUS_CORRUPT, or STATUS_UNSUPPORTED for a newer format. It replaces what `head` holds. */
enum status head_decode(struct bytes bytes, struct head *head);

struct snapshot *head_find_snapshot(const struct head *head, const char *name);

/* Whether the object is a segment that the last checkpoint has yet to take in. */
bool head_has_in_log(const struct head *head, uint64_t number);

/* The epochs up to this one are the ancestors'. */
static inline uint32_t head_inherited_epoch(const struct head *head)
{
    return head->ancestor_count ? head->ancestors[head->ancestor_count - 1].last_epoch : 0;
}

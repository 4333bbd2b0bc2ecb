/* What the modules of an open volume share.
 *
 *   write.c -> the open segment -> upload.c -> the store
 *      `-----> `active` -> `frozen` -> checkpoint.c -> the stored map
 *
 * A read looks in `active`, then in `frozen`, then in the stored map. One thread, in maintenance.c,
 * makes the checkpoints, collects and deletes. No lock but the reserve's is held across a call to
 * the store. */
#pragma once

#include <pthread.h>
#include <sys/queue.h>

#include "volume/log/volume.h"
#include "volume/map/map.h"
#include "volume/map/overlay.h"
#include "volume/map/usage.h"

enum {
    MAX_UNSTORED_SEGMENTS = 32,
    MAX_UPLOADERS = 16,
    RETRY_MS = 1000
};

/* Work that a thread retries in the background, and that requests wait for. A request asks for a
 * new round, and fails only if an attempt that began in that round or later does. So an old failure
 * is never its answer. */
struct rounds {
    uint64_t asked;
    uint64_t done;
    uint64_t failed;
    enum status status;
    struct error error;
};

struct segment {
    struct pack pack; /* freed once it is stored */
    uint64_t opened_ms;
};

/* Blocks of which a write is changing only a part. */
struct claim {
    uint64_t first;
    uint64_t end;
    LIST_ENTRY(claim) link;
};

struct volume {
    struct objects objects;
    struct volume_limits limits;
    struct map *map;
    uint32_t epoch; /* 0 for a snapshot */
    pthread_t threads[MAX_UPLOADERS + 1];
    size_t thread_count;

    pthread_mutex_t reserve_lock; /* taken before `lock` */
    pthread_mutex_t lock;         /* for all from here to `head` */
    pthread_cond_t progress;
    pthread_cond_t upload_due;
    pthread_cond_t maintenance_due;

    uint64_t size;
    bool is_closed;   /* to changes */
    bool is_stopping; /* the threads end */
    bool is_fenced;
    struct error fence;
    struct etag head_etag; /* of a head that names this writer */
    uint64_t head_revision;

    struct overlay active;
    struct overlay frozen; /* what the checkpoint in progress takes in */
    struct location root;
    uint32_t generation;
    uint64_t mapped_blocks;
    uint64_t stored_bytes;
    LIST_HEAD(, claim) claims;

    /* Numbers of segments: confirmed_end <= stored_end <= taken_end <= next_segment. */
    uint64_t confirmed_end; /* those below it are safe from a takeover */
    uint64_t stored_end;
    uint64_t taken_end; /* by an uploader */
    uint64_t next_segment;
    uint64_t wanted_end;   /* by a flush */
    bool has_open_segment; /* next_segment - 1 takes more */
    struct segment segments[MAX_UNSTORED_SEGMENTS];
    uint64_t pending_bytes;
    struct rounds uploads;
    size_t failing_uploads;
    uint64_t changed_ms;

    /* The stored segments that the last checkpoint lacks, in any order. */
    struct sized_object *tail;
    size_t tail_count;
    uint64_t tail_bytes;
    uint64_t tail_since_ms;
    uint32_t run_count; /* of earlier writers, among them */

    struct rounds maintenance;
    uint64_t cycles_with_work;
    bool wants_room;
    bool is_full;
    uint64_t stored_percent; /* of the live bytes, when the collector last looked */
    bool is_failing;
    bool is_at_rest;

    uint64_t *reserve; /* changes under both locks */
    size_t reserve_count;
    uint64_t next_serial; /* for objects that are not segments */

    /* The maintenance thread's own. */
    struct head head;
    struct usage usage;
    bool has_usage;
};

static inline struct segment *segment_of(struct volume *volume, uint64_t number)
{
    return &volume->segments[number % MAX_UNSTORED_SEGMENTS];
}

/* These want the lock. */

/* STATUS_INVALID or STATUS_REVOKED, if a request for this range must fail. */
enum status state_check(const struct volume *volume, uint64_t offset, uint64_t length,
                        struct error *error);

/* STATUS_REVOKED or STATUS_CANCELLED, if waiting is of no use any more. */
enum status state_check_running(const struct volume *volume, struct error *error);

void state_wait_ms(struct volume *volume, pthread_cond_t *condition, uint64_t duration_ms);
void rounds_end(struct volume *volume, struct rounds *rounds, uint64_t round, enum status status,
                const struct error *error);

/* These take it. */

uint64_t state_new_number(struct volume *volume, enum object_kind kind);

/* STATUS_REVOKED, and the volume is fenced for good, unless `head` names this writer. */
enum status state_check_head(struct volume *volume, const struct head *head, struct error *error);

/* Reads the head, and so finds out whether the volume still had this writer after all that was
 * stored before the call. */
enum status state_confirm(struct volume *volume, struct error *error);

/* Passes `status` on, unless it speaks of damage that may only be the deletions of a successor. */
enum status state_explain(struct volume *volume, enum status status, struct error *error);

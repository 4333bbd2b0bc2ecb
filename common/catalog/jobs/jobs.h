/* Background jobs: who runs them, the runs that were asked for, and how far they have got.
 *
 * Each repaird is a worker, alive for as long as it keeps beating. A worker claims a run, or a
 * piece of a job's work, and the claim lapses with it. Claims only save double work: every change
 * that a job commits checks for itself what it relies on. */
#pragma once

#include "common/catalog/engine/db.h"
#include "common/catalog/jobs/rate.h"

/* Stored numbers. */
enum job_kind {
    JOB_REPAIR = 0,
    JOB_SCRUB = 1,
    JOB_DEEP_SCRUB = 2,
    JOB_COMPACT = 3,
    JOB_REBALANCE = 4,
    JOB_COLLECT = 5,
    JOB_EVENTS = 6,
    JOB_REPLICATION = 7,
    JOB_KIND_COUNT
};

/* "repair", "scrub", "deep-scrub", "compact", "rebalance", "collect" and so on. */
const char *job_kind_name(enum job_kind kind);
bool job_kind_parse(const char *name, enum job_kind *kind);

struct job_counts {
    int64_t stripes;   /* rebuilt, checked in depth, rewritten or retired */
    int64_t fragments; /* rebuilt, checked, moved or deleted */
    int64_t read_bytes;
    int64_t written_bytes;
    int64_t damaged; /* fragments found missing or wrong */
    int64_t orphans; /* copies found that nothing names */
};

/* Asking for a run */

/* Stored numbers. */
enum run_state {
    RUN_WAITING = 0,
    RUN_RUNNING = 1,
    RUN_DONE = 2,
    RUN_FAILED = 3
};

const char *run_state_name(enum run_state state);

enum {
    RUN_CURSOR_BYTES = 64
};

struct job_run {
    int64_t ticket;
    enum job_kind kind;
    enum run_state state;
    bool scheduled; /* repaird asked for it itself */
    int64_t requested_at;
    struct job_counts counts;
    struct error message;             /* with RUN_FAILED: what is left, and why */
    uint8_t cursor[RUN_CURSOR_BYTES]; /* the job's own note of where to resume; zeros at first */
};

/* In a write. The run starts after this commit, so it covers all the work that exists now. Requests
 * that wait together share a ticket, and a scheduled run gives way. */
enum status job_request(struct db *db, enum job_kind kind, int64_t *ticket);

/* STATUS_NOT_FOUND for an unknown ticket; one that has ended is kept for a day. A run makes no
 * progress while no worker is alive, so whoever waits checks workers_alive() too. */
enum status job_run_load(struct db *db, int64_t ticket, struct job_run *run);

/* The newest that has ended and is still kept; or STATUS_NOT_FOUND. */
enum status job_last_run_load(struct db *db, enum job_kind kind, struct job_run *run);

/* Watching */

struct job_progress {
    bool active; /* a live worker is at it, asked or not */
    int64_t done;
    int64_t total;            /* in the job's own unit; 0 if unknown */
    int64_t left_ms;          /* -1 if unknown */
    struct job_rate rate;     /* of the same worker */
    int64_t finished_at;      /* when a run last ended; 0 if none has */
    struct job_counts counts; /* since the catalog was made */
};

const char *rate_reason_name(enum rate_reason reason);

enum status job_progress_load(struct db *db, enum job_kind kind, struct job_progress *progress);
enum status workers_alive(struct db *db, int64_t *count);

/* Working. A worker's id is random, and never 0. */

enum {
    WORKER_BEAT_MS = 2000,
    WORKER_TTL_MS = 10000
};

/* Registers the worker, or keeps it alive; and forgets those that have stopped beating. */
enum status worker_beat(struct db *db, int64_t worker, const char *host, int64_t pid);
void worker_beat_prefetch(struct db *db, const char *host); /* and for workers_reap() */

/* Gives up its runs and claims. */
enum status worker_leave(struct db *db, int64_t worker);

/* Makes the workers of `host` whose process has ended leave, without waiting for their time. */
enum status workers_reap(struct db *db, const char *host, bool (*has_ended)(int64_t pid));

/* Claims one piece of a job's work, such as a stripe's id. True if the worker now holds it. */
bool job_claim(struct db *db, int64_t worker, enum job_kind kind, struct bytes piece);
void job_claim_prefetch(struct db *db, enum job_kind kind, struct bytes piece);
int64_t job_claim_holder(struct db *db, enum job_kind kind, struct bytes piece); /* or 0 */

/* A kind for claims that a job keeps while it rests. */
#define JOB_LASTING_CLAIMS(kind) ((enum job_kind)(64 + (kind)))

enum status job_release(struct db *db, int64_t worker, enum job_kind kind, struct bytes piece);
enum status job_release_all(struct db *db, int64_t worker, enum job_kind kind);

/* Requests a scheduled run, unless one is under way or the last ended less than `interval_ms` ago.
 * job_is_due() tells that in a read. */
bool job_is_due(struct db *db, enum job_kind kind, uint64_t interval_ms);
enum status job_schedule(struct db *db, enum job_kind kind, uint64_t interval_ms);

/* A bit for each kind of job whose next run has no worker. */
unsigned job_runs_unclaimed(struct db *db);

/* Takes the oldest unfinished run. STATUS_NOT_FOUND if there is none, or another worker has it. */
enum status job_run_claim(struct db *db, int64_t worker, enum job_kind kind, struct job_run *run);
bool job_run_is_held(struct db *db, int64_t worker, int64_t ticket);

/* Stores the cursor, the state and the message. STATUS_STALE if the run is no longer this
 * worker's. */
enum status job_run_save(struct db *db, int64_t worker, const struct job_run *run);

/* What one worker is doing about one job. */
struct job_activity {
    bool active;
    int64_t done;
    int64_t total;
    int64_t left_ms;
    struct job_rate rate;
};

/* Adds `counts` to the job's, and to those of its running run. */
enum status job_report(struct db *db, int64_t worker, enum job_kind kind,
                       const struct job_activity *activity, const struct job_counts *counts);

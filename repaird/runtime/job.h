/* The frame of repaird's jobs. Each job is a thread of plain blocking code; io.h reaches the disks.
 *
 * The frame calls `run` for each run that was asked for, and `step` in between, and neither while
 * the catalog is fenced. Call the functions below from the job's own thread. */
#pragma once

#include "common/base/util.h"
#include "common/catalog/jobs/jobs.h"
#include "common/stripe/store.h"

struct job;

struct job_spec {
    enum job_kind kind;
    size_t rate_offset;         /* of its bytes_per_s in struct tuning, or JOB_NO_RATE */
    uint64_t blind_bytes_per_s; /* its `auto` rate while nothing is known of the clients */
    bool has_unlimited_runs;    /* the rate is only for its unasked work */
    size_t state_bytes;         /* for job_state() */

    /* Does some unasked work, or is NULL. Returns how long to wait before the next step: 0 says
     * that there is more, and keeps the job active in status. A long step ends soon after
     * job_interrupted(). */
    uint64_t (*step)(struct job *job);

    /* Does all the work that exists, whether or not the job is enabled, or is NULL. On failure
     * `error` says what is left. If the daemon is stopping, the run is left for the next worker
     * whatever this returns. */
    enum status (*run)(struct job *job, struct job_run *run, struct error *error);

    /* Frees what the state points to, or is NULL. */
    void (*finish)(struct job *job);
};

#define JOB_NO_RATE SIZE_MAX

/* The monitor's kind: it has no runs, claims or counts. */
#define JOB_MONITOR JOB_KIND_COUNT

struct cluster *job_cluster(struct job *job);
struct store *job_store(struct job *job); /* for use on its loop alone */
struct tuning job_tuning(struct job *job);
int64_t job_worker(struct job *job); /* for job_claim() */
uint64_t job_uptime_ms(struct job *job);
void *job_state(struct job *job); /* zeroed at first */

/* Transactions. A write is STATUS_READ_ONLY while the catalog is fenced. The jobs of a process
 * write in turns, and pause while clients write too, so a write must not wait for the journal. */
enum status job_read(struct job *job, db_function *function, void *arg);
enum status job_write(struct job *job, db_function *function, void *arg);

/* job_write() for a function of lookups and sets. It may be run several times, and only the last
 * run counts. */
enum status job_commit(struct job *job, db_function *function, void *arg);

/* Waits until the journal holds every commit so far. */
enum status job_await_journal(struct job *job);

/* Whether to return now: the daemon is stopping, the catalog is fenced, this is a step and a run is
 * waiting, or this is a run that is no longer ours. */
bool job_interrupted(struct job *job);

/* These two return false, early, if the job is interrupted. */
bool job_sleep(struct job *job, uint64_t duration_ms);

/* Call before moving `bytes`. Waits as the job's live rate limit demands. */
bool job_throttle(struct job *job, uint64_t bytes);

/* job_throttle() in two halves, for a job with other things to wait for. The delay is 0 if more may
 * be moved now, and otherwise how long to leave it before asking again. */
uint64_t job_throttle_delay_ms(struct job *job);
void job_throttle_spend(struct job *job, uint64_t bytes);

/* Has an `auto` rate yield less to clients. For repair. */
void job_set_urgent(struct job *job, bool is_urgent);

/* How much to have in flight: `amount` on a dozen disks, and up to eight times that on more. */
uint64_t job_scale(struct job *job, uint64_t amount);

/* The most that a job which starts a batch all at once should put in it. Clients feel a burst more
 * than an average, so beside them this is less than `bytes`. It is never 0. */
uint64_t job_burst_bytes(struct job *job, uint64_t bytes);

/* These cost nothing: the frame passes them on to the catalog now and then. */
void job_count(struct job *job, struct job_counts counts);
void job_set_progress(struct job *job, int64_t done, int64_t total);

/* job_count() for work on one stripe. The journal's are left out, as they are of the totals. */
void job_count_for(struct job *job, const struct id *stripe, struct job_counts counts);

/* Adds to the list of what a run has left undone. */
void job_explain(struct error *error, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Stores the cursor of the run in hand, so that it resumes there after a crash. */
enum status job_save(struct job *job);

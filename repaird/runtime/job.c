/* One job's thread: claim a run if one waits, else take a step, else sleep. */
#include <time.h>

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/runtime/workers.h"
#include "common/base/telemetry/log.h"
#include "common/base/text.h"
#include "common/base/util.h"
#include "common/catalog/data/stripes.h"
#include "common/catalog/engine/outbox.h"
#include "repaird/runtime/pace.h"
#include "repaird/runtime/runtime.h"

enum {
    RETRY_MS = 1000,
    IDLE_MS = 60000,
    REST_CHECK_MS = 20,
    BURSTS_PER_S = 20,
    RATE_CHECK_MS = 100 /* how soon a sleeper notices a new rate */
};

const char *job_name(const struct job *job)
{
    return job->spec->kind == JOB_MONITOR ? "monitor" : job_kind_name(job->spec->kind);
}

struct cluster *job_cluster(struct job *job)
{
    return job->worker->cluster;
}

struct store *job_store(struct job *job)
{
    return job->worker->store;
}

struct tuning job_tuning(struct job *job)
{
    return cluster_tuning(job->worker->cluster);
}

int64_t job_worker(struct job *job)
{
    return job->worker->id;
}

uint64_t job_uptime_ms(struct job *job)
{
    return clock_now_ms() - job->worker->started_ms;
}

void *job_state(struct job *job)
{
    return job->state;
}

enum status job_read(struct job *job, db_function *function, void *arg)
{
    return catalog_read_wait(cluster_catalog(job_cluster(job)), function, arg);
}

static enum status write_in_turn(struct job *job, turn_writer *write, db_function *function,
                                 void *arg)
{
    struct catalog *catalog = cluster_catalog(job_cluster(job));

    job->has_written = true;
    return turnstile_write(&job->worker->turnstile, write, catalog, function, arg);
}

enum status job_write(struct job *job, db_function *function, void *arg)
{
    return write_in_turn(job, catalog_write_wait, function, arg);
}

enum status job_commit(struct job *job, db_function *function, void *arg)
{
    return write_in_turn(job, catalog_write_wait_repeatable, function, arg);
}

enum status job_await_journal(struct job *job)
{
    return catalog_write_wait_repeatable(cluster_catalog(job_cluster(job)), journal_await, NULL);
}

void job_wait_locked(struct job *job, uint64_t deadline_ms)
{
    uint64_t now_ms = clock_now_ms();
    struct timespec deadline;

    if (deadline_ms <= now_ms)
        return;
    clock_gettime(CLOCK_MONOTONIC, &deadline);
    uint64_t nanoseconds =
        (uint64_t)deadline.tv_nsec + MIN(deadline_ms - now_ms, IDLE_MS) * 1000000;
    deadline.tv_sec += (time_t)(nanoseconds / 1000000000);
    deadline.tv_nsec = (long)(nanoseconds % 1000000000);
    pthread_cond_clockwait(&job->changed, &job->lock, CLOCK_MONOTONIC, &deadline);
}

void job_wake(struct job *job)
{
    pthread_mutex_lock(&job->lock);
    pthread_cond_signal(&job->changed);
    pthread_mutex_unlock(&job->lock);
}

static bool interrupted_locked(const struct job *job)
{
    if (job->worker->stopping || job->worker->halted)
        return true;
    return job->ticket ? job->run_lost : job->run_waits;
}

bool job_interrupted(struct job *job)
{
    pthread_mutex_lock(&job->lock);
    bool interrupted = interrupted_locked(job);
    pthread_mutex_unlock(&job->lock);
    return interrupted;
}

bool job_sleep(struct job *job, uint64_t duration_ms)
{
    uint64_t deadline_ms = clock_now_ms() + MIN(duration_ms, UINT64_MAX / 2);

    pthread_mutex_lock(&job->lock);
    while (!interrupted_locked(job) && clock_now_ms() < deadline_ms)
        job_wait_locked(job, deadline_ms);
    bool interrupted = interrupted_locked(job);
    pthread_mutex_unlock(&job->lock);
    return !interrupted;
}

static struct job_rate current_rate(struct job *job)
{
    pthread_mutex_lock(&job->lock);
    bool is_exempt = job->ticket && job->spec->has_unlimited_runs;
    pthread_mutex_unlock(&job->lock);

    return is_exempt ? (struct job_rate){0, RATE_ASKED}
                     : governor_rate(job->worker->governor, job->spec->kind);
}

uint64_t job_throttle_delay_ms(struct job *job)
{
    struct job_rate rate = current_rate(job);
    uint64_t delay_ms = throttle_delay_ms(&job->throttle, rate.bytes_per_s, clock_now_us());

    if (rate.reason != RATE_ASKED && !governor_admits(job->worker->governor, job->spec->kind))
        return REST_CHECK_MS;
    return MIN(delay_ms, RATE_CHECK_MS);
}

void job_throttle_spend(struct job *job, uint64_t bytes)
{
    throttle_spend(&job->throttle, bytes);
    governor_note_spent(job->worker->governor, job->spec->kind, bytes);
}

void job_set_urgent(struct job *job, bool is_urgent)
{
    governor_set_urgent(job->worker->governor, job->spec->kind, is_urgent);
}

uint64_t job_scale(struct job *job, uint64_t amount)
{
    return pace_scale_to_disks(amount, governor_disks_up(job->worker->governor));
}

uint64_t job_burst_bytes(struct job *job, uint64_t bytes)
{
    struct job_rate rate = current_rate(job);
    bool is_beside_clients = rate.reason == RATE_CLIENTS || rate.reason == RATE_FLOOR;

    return is_beside_clients ? MIN(bytes, rate.bytes_per_s / BURSTS_PER_S) : bytes;
}

bool job_throttle(struct job *job, uint64_t bytes)
{
    uint64_t delay_ms;

    do {
        delay_ms = job_throttle_delay_ms(job);
        if (!job_sleep(job, delay_ms))
            return false;
    } while (delay_ms > 0);
    job_throttle_spend(job, bytes);
    return true;
}

void job_count(struct job *job, struct job_counts counts)
{
    static const struct job_counts none;

    if (memcmp(&counts, &none, sizeof none) == 0)
        return;
    pthread_mutex_lock(&job->lock);
    job->counts.stripes += counts.stripes;
    job->counts.fragments += counts.fragments;
    job->counts.read_bytes += counts.read_bytes;
    job->counts.written_bytes += counts.written_bytes;
    job->counts.damaged += counts.damaged;
    job->counts.orphans += counts.orphans;
    job->report_due = true;
    pthread_mutex_unlock(&job->lock);
}

void job_count_for(struct job *job, const struct id *stripe, struct job_counts counts)
{
    if (stripe->bytes[0] != JOURNAL_ID_PREFIX)
        job_count(job, counts);
}

void job_set_progress(struct job *job, int64_t done, int64_t total)
{
    uint64_t now_ms = clock_now_ms();

    pthread_mutex_lock(&job->lock);
    if (!job->measured_from_ms || done < job->measured_from_done) {
        job->measured_from_ms = now_ms;
        job->measured_from_done = done;
    }
    job->activity = (struct job_activity){true, done, total, -1, job->activity.rate};
    if (done > job->measured_from_done && total >= done) {
        double each_ms =
            (double)(now_ms - job->measured_from_ms) / (double)(done - job->measured_from_done);
        job->activity.left_ms = (int64_t)(each_ms * (double)(total - done));
    }
    job->report_due = true;
    pthread_mutex_unlock(&job->lock);
}

void job_explain(struct error *error, const char *format, ...)
{
    struct text text = {0};
    va_list arguments;

    if (*error->message)
        text_printf(&text, "%s; ", error->message);
    va_start(arguments, format);
    text_vprintf(&text, format, arguments);
    va_end(arguments);
    string_copy(error->message, sizeof error->message, text_string(&text));
    text_free(&text);
}

static void set_active(struct job *job, bool active)
{
    pthread_mutex_lock(&job->lock);
    if (job->activity.active != active) {
        job->activity = (struct job_activity){.active = active, .left_ms = -1};
        job->measured_from_ms = 0;
        job->report_due = true;
    }
    pthread_mutex_unlock(&job->lock);
}

struct report {
    const struct job *job;
    struct job_activity activity;
    struct job_counts counts;
};

static enum status write_report(struct db *db, void *arg)
{
    const struct report *report = arg;
    return job_report(db, report->job->worker->id, report->job->spec->kind, &report->activity,
                      &report->counts);
}

enum status job_flush_report(struct job *job)
{
    enum status status = STATUS_OK;

    pthread_mutex_lock(&job->report_lock);
    struct job_rate rate = current_rate(job);
    pthread_mutex_lock(&job->lock);
    job->report_due |=
        job->activity.active && (rate.bytes_per_s != job->activity.rate.bytes_per_s ||
                                 rate.reason != job->activity.rate.reason);
    job->activity.rate = rate;
    struct report report = {job, job->activity, job->counts};
    bool due = job->report_due && job->spec->kind != JOB_MONITOR;
    job->counts = (struct job_counts){0};
    job->report_due = false;
    pthread_mutex_unlock(&job->lock);

    if (due)
        status =
            catalog_write_wait_repeatable(cluster_catalog(job_cluster(job)), write_report, &report);
    if (status != STATUS_OK) {
        job_count(job, report.counts);
        pthread_mutex_lock(&job->lock);
        job->report_due = true;
        pthread_mutex_unlock(&job->lock);
    }
    pthread_mutex_unlock(&job->report_lock);
    return status;
}

static enum status save_run(struct db *db, void *arg)
{
    struct job *job = arg;
    return job_run_save(db, job->worker->id, job->run);
}

enum status job_save(struct job *job)
{
    TRY(job_flush_report(job));
    return job_write(job, save_run, job);
}

static enum status claim_run(struct db *db, void *arg)
{
    struct job *job = arg;
    return job_run_claim(db, job->worker->id, job->spec->kind, job->run);
}

static enum status release_claims(struct db *db, void *arg)
{
    struct job *job = arg;
    return job_release_all(db, job->worker->id, job->spec->kind);
}

static void rest(struct job *job)
{
    set_active(job, false);
    if (job->has_written && job->spec->kind != JOB_MONITOR)
        job->has_written = job_commit(job, release_claims, job) != STATUS_OK;
}

static void hold_ticket(struct job *job, int64_t ticket)
{
    pthread_mutex_lock(&job->lock);
    job->ticket = ticket;
    job->run_lost = false;
    /* Whoever asks for a run may just have mended a disk. */
    if (ticket)
        job->hung.noted = 0;
    pthread_mutex_unlock(&job->lock);
}

/* Does the run in hand and records how it ended, unless it is interrupted. */
static enum status perform_run(struct job *job)
{
    struct job_run *run = job->run;
    const char *name = job_kind_name(run->kind);
    struct error error = {""};

    log_info("%s: run %lld begins", name, (long long)run->ticket);
    set_active(job, true);
    failpoint("job.claimed");
    enum status status = job->spec->run(job, run, &error);
    rest(job);
    if (job_interrupted(job) || status == STATUS_READ_ONLY)
        return STATUS_CANCELLED;

    run->state = status == STATUS_OK ? RUN_DONE : RUN_FAILED;
    if (status == STATUS_OK) {
        log_info("%s: run %lld is done", name, (long long)run->ticket);
    } else {
        error_set(&run->message, status, "%s",
                  *error.message ? error.message : status_text(status));
        log_warning("%s: run %lld failed: %s", name, (long long)run->ticket, run->message.message);
    }
    failpoint("job.ending");
    return job_save(job);
}

/* False if a run may still be this worker's, so that it must ask again. */
static bool serve_run(struct job *job)
{
    struct job_run run;

    /* What was counted so far is not this run's. */
    rest(job);
    job_flush_report(job);

    job->run = &run;
    enum status status = job_write(job, claim_run, job);
    if (status == STATUS_OK) {
        hold_ticket(job, run.ticket);
        status = perform_run(job);
        hold_ticket(job, 0);
    }
    job->run = NULL;
    return status == STATUS_OK || status == STATUS_NOT_FOUND || status == STATUS_STALE;
}

enum turn {
    TURN_STOP,
    TURN_RUN,
    TURN_STEP
};

static enum turn await_turn(struct job *job, uint64_t step_at_ms, uint64_t run_at_ms)
{
    enum turn turn = TURN_STOP;

    pthread_mutex_lock(&job->lock);
    while (!job->worker->stopping) {
        uint64_t due_ms = job->run_waits ? run_at_ms : step_at_ms;
        if (job->worker->halted)
            due_ms = UINT64_MAX;
        if (clock_now_ms() >= due_ms) {
            turn = job->run_waits ? TURN_RUN : TURN_STEP;
            job->run_waits = false;
            break;
        }
        job_wait_locked(job, due_ms);
    }
    pthread_mutex_unlock(&job->lock);
    return turn;
}

static uint64_t take_step(struct job *job)
{
    uint64_t pause_ms = job->spec->step ? job->spec->step(job) : IDLE_MS;

    if (pause_ms == 0)
        set_active(job, true);
    else
        rest(job);
    return MIN(pause_ms, IDLE_MS);
}

static void *job_main(void *arg)
{
    struct job *job = arg;
    uint64_t step_at_ms = 0;
    uint64_t run_at_ms = 0;
    enum turn turn;

    while ((turn = await_turn(job, step_at_ms, run_at_ms)) != TURN_STOP) {
        if (turn == TURN_STEP) {
            uint64_t pause_ms = take_step(job);
            step_at_ms = clock_now_ms() + pause_ms;
        } else if (!serve_run(job)) {
            run_at_ms = clock_now_ms() + RETRY_MS;
            pthread_mutex_lock(&job->lock);
            job->run_waits = true;
            pthread_mutex_unlock(&job->lock);
        }
    }
    if (job->spec->finish)
        job->spec->finish(job);
    job_flush_report(job);
    return NULL;
}

void job_start(struct job *job, struct worker *worker, const struct job_spec *spec)
{
    *job = (struct job){
        .spec = spec,
        .worker = worker,
        .state = xcalloc(1, MAX(spec->state_bytes, 1)),
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .changed = PTHREAD_COND_INITIALIZER,
        .report_lock = PTHREAD_MUTEX_INITIALIZER,
    };
    if (spec->rate_offset != JOB_NO_RATE)
        governor_add(worker->governor, spec->kind, spec->rate_offset, spec->blind_bytes_per_s);
    job->thread = thread_start(job_name(job), job_main, job);
}

void job_join(struct job *job)
{
    pthread_join(job->thread, NULL);
    free(job->state);
}

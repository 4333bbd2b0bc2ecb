#include "common/catalog/jobs/jobs.h"

#include "common/base/util.h"
#include "common/catalog/engine/sets.h"

enum {
    RUN_KEPT_MS = 24 * 60 * 60 * 1000
};

#define COUNT_COLUMNS "stripes, fragments, read_bytes, written_bytes, damaged, orphans"
#define ADD_COUNTS                                                                       \
    "stripes = stripes + ?2, fragments = fragments + ?3, read_bytes = read_bytes + ?4, " \
    "written_bytes = written_bytes + ?5, damaged = damaged + ?6, orphans = orphans + ?7"
#define COUNT_VALUES(counts)                                                              \
    DB_INT((counts)->stripes), DB_INT((counts)->fragments), DB_INT((counts)->read_bytes), \
        DB_INT((counts)->written_bytes), DB_INT((counts)->damaged), DB_INT((counts)->orphans)

/* RUN_WAITING or RUN_RUNNING. */
#define UNFINISHED "state IN (0, 1)"

static const char workers_sql[] = "SELECT id, pid FROM workers WHERE host = ?1";
static const char claim_sql[] = "SELECT worker FROM job_claims WHERE kind = ?1 AND piece = ?2";
#define CLAIM(kind, piece) DB_QUESTION(claim_sql, DB_INT(kind), DB_BYTES(piece))

#define OF_NO_WORKER "worker NOT IN (SELECT id FROM workers)"
#define ABANDONED_RUNS UNFINISHED " AND worker <> 0 AND " OF_NO_WORKER

/* When the most silent worker was last seen, and whether one that is gone has left work. */
static const char neglect_sql[] =
    "SELECT (SELECT MIN(seen_at) FROM workers),"
    " COALESCE((SELECT 1 FROM job_claims WHERE " OF_NO_WORKER " LIMIT 1),"
    " (SELECT 1 FROM job_activity WHERE " OF_NO_WORKER " LIMIT 1),"
    " (SELECT 1 FROM job_runs WHERE " ABANDONED_RUNS " LIMIT 1))";

static const char *const kind_names[JOB_KIND_COUNT] = {
    [JOB_REPAIR] = "repair",         [JOB_SCRUB] = "scrub",
    [JOB_DEEP_SCRUB] = "deep-scrub", [JOB_COMPACT] = "compact",
    [JOB_REBALANCE] = "rebalance",   [JOB_COLLECT] = "collect",
    [JOB_EVENTS] = "events",         [JOB_REPLICATION] = "replication",
};

const char *job_kind_name(enum job_kind kind)
{
    return kind < JOB_KIND_COUNT ? kind_names[kind] : "unknown";
}

bool job_kind_parse(const char *name, enum job_kind *kind)
{
    for (enum job_kind each = 0; each < JOB_KIND_COUNT; each++) {
        if (strcmp(name, kind_names[each]) == 0) {
            *kind = each;
            return true;
        }
    }
    return false;
}

const char *run_state_name(enum run_state state)
{
    static const char *const names[] = {"waiting", "running", "done", "failed"};
    return state < ARRAY_SIZE(names) ? names[state] : "unknown";
}

const char *rate_reason_name(enum rate_reason reason)
{
    static const char *const names[RATE_REASON_COUNT] = {
        [RATE_UNKNOWN] = "unknown", [RATE_SETTING] = "setting",     [RATE_ASKED] = "asked",
        [RATE_IDLE] = "idle",       [RATE_CLIENTS] = "clients",     [RATE_FLOOR] = "floor",
        [RATE_URGENT] = "urgent",   [RATE_NO_SIGNAL] = "no_signal",
    };
    return names[reason < RATE_REASON_COUNT ? reason : RATE_UNKNOWN];
}

static struct job_counts counts_of_row(struct query *query, int first)
{
    return (struct job_counts){
        .stripes = query_int(query, first),
        .fragments = query_int(query, first + 1),
        .read_bytes = query_int(query, first + 2),
        .written_bytes = query_int(query, first + 3),
        .damaged = query_int(query, first + 4),
        .orphans = query_int(query, first + 5),
    };
}

static enum status insert_run(struct db *db, enum job_kind kind, bool scheduled, int64_t *ticket)
{
    int64_t now = db_now_ms(db);

    /* The newest run is never forgotten, so no ticket is given twice. */
    TRY(db_select_int(db, ticket, "SELECT COALESCE(MAX(ticket), 0) + 1 FROM job_runs"));
    TRY(db_execute(db, "DELETE FROM job_runs WHERE finished_at < ?1", DB_INT(now - RUN_KEPT_MS)));
    return db_execute(db,
                      "INSERT INTO job_runs (ticket, kind, state, scheduled, requested_at) "
                      "VALUES (?1, ?2, ?3, ?4, ?5)",
                      DB_INT(*ticket), DB_INT(kind), DB_INT(RUN_WAITING), DB_INT(scheduled),
                      DB_INT(now));
}

enum status job_request(struct db *db, enum job_kind kind, int64_t *ticket)
{
    TRY(db_execute(db,
                   "UPDATE job_runs SET state = ?2, worker = 0, finished_at = ?3, "
                   "message = 'it gave way to a run that was asked for' "
                   "WHERE " UNFINISHED " AND kind = ?1 AND scheduled = 1",
                   DB_INT(kind), DB_INT(RUN_FAILED), DB_INT(db_now_ms(db))));

    enum status status =
        db_select_int(db, ticket, "SELECT ticket FROM job_runs WHERE state = ?1 AND kind = ?2",
                      DB_INT(RUN_WAITING), DB_INT(kind));
    return status == STATUS_NOT_FOUND ? insert_run(db, kind, false, ticket) : status;
}

enum status job_run_load(struct db *db, int64_t ticket, struct job_run *run)
{
    struct query *query =
        db_query(db,
                 "SELECT kind, state, scheduled, requested_at, message, resume_from, " COUNT_COLUMNS
                 " FROM job_runs WHERE ticket = ?1",
                 DB_INT(ticket));
    bool found = query_next(query);

    if (found) {
        *run = (struct job_run){
            .ticket = ticket,
            .kind = (enum job_kind)query_int(query, 0),
            .state = (enum run_state)query_int(query, 1),
            .scheduled = query_int(query, 2),
            .requested_at = query_int(query, 3),
            .counts = counts_of_row(query, 6),
        };
        string_copy(run->message.message, sizeof run->message.message, query_text(query, 4));
        struct bytes cursor = query_bytes(query, 5);
        if (cursor.length == RUN_CURSOR_BYTES)
            memcpy(run->cursor, cursor.data, RUN_CURSOR_BYTES);
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status job_last_run_load(struct db *db, enum job_kind kind, struct job_run *run)
{
    int64_t ticket;

    TRY(db_select_int(db, &ticket,
                      "SELECT ticket FROM job_runs WHERE state IN (?1, ?2) AND kind = ?3"
                      " ORDER BY ticket DESC LIMIT 1",
                      DB_INT(RUN_DONE), DB_INT(RUN_FAILED), DB_INT(kind)));
    return job_run_load(db, ticket, run);
}

enum status job_progress_load(struct db *db, enum job_kind kind, struct job_progress *progress)
{
    *progress = (struct job_progress){.left_ms = -1};

    struct query *query = db_query(
        db, "SELECT finished_at, " COUNT_COLUMNS " FROM jobs WHERE kind = ?1", DB_INT(kind));
    if (query_next(query)) {
        progress->finished_at = query_int(query, 0);
        progress->counts = counts_of_row(query, 1);
    }
    TRY(query_end(query));

    /* Each worker measures the whole job, so the one that has seen the most speaks for all. */
    query = db_query(db,
                     "SELECT done, total, left_ms, rate, rate_reason "
                     "FROM job_activity JOIN workers ON id = worker "
                     "WHERE kind = ?1 AND seen_at >= ?2 ORDER BY total DESC LIMIT 1",
                     DB_INT(kind), DB_INT(db_now_ms(db) - WORKER_TTL_MS));
    if (query_next(query)) {
        progress->active = true;
        progress->done = query_int(query, 0);
        progress->total = query_int(query, 1);
        progress->left_ms = query_int(query, 2);
        progress->rate.bytes_per_s = (uint64_t)query_int(query, 3);
        progress->rate.reason = (enum rate_reason)query_int(query, 4);
    }
    return query_end(query);
}

enum status workers_alive(struct db *db, int64_t *count)
{
    return db_select_int(db, count, "SELECT COUNT(*) FROM workers WHERE seen_at >= ?1",
                         DB_INT(db_now_ms(db) - WORKER_TTL_MS));
}

static enum status free_abandoned_work(struct db *db)
{
    TRY(db_execute(db, "DELETE FROM job_claims WHERE " OF_NO_WORKER));
    TRY(db_execute(db, "DELETE FROM job_activity WHERE " OF_NO_WORKER));
    return db_execute(db, "UPDATE job_runs SET worker = 0 WHERE " ABANDONED_RUNS);
}

void worker_beat_prefetch(struct db *db, const char *host)
{
    db_prefetch(db, DB_QUESTION(neglect_sql));
    db_prefetch(db, DB_QUESTION(workers_sql, DB_TEXT(host)));
}

/* It takes the lock only if there is something to clear up. What it misses, the next beat sees. */
enum status worker_beat(struct db *db, int64_t worker, const char *host, int64_t pid)
{
    static const struct db_set beat = {
        "INSERT INTO workers (id, host, pid, seen_at) VALUES (?1, ?2, ?3, ?4)"
        " ON CONFLICT (id) DO UPDATE SET seen_at = excluded.seen_at",
        PHASE_INSERT, MERGE_MAX, 3};
    int64_t now = db_now_ms(db);
    struct query *query = db_peek(db, DB_QUESTION(neglect_sql));
    bool is_neglected = query_next(query) &&
                        (!query_is_null(query, 1) ||
                         (!query_is_null(query, 0) && query_int(query, 0) < now - WORKER_TTL_MS));

    TRY(query_end(query));
    TRY(db_stage(db, &beat, DB_INT(worker), DB_TEXT(host), DB_INT(pid), DB_INT(now)));
    db_forget(db, DB_QUESTION(neglect_sql));
    db_forget(db, DB_QUESTION(workers_sql, DB_TEXT(host)));
    if (!is_neglected)
        return STATUS_OK;
    TRY(db_execute(db, "DELETE FROM workers WHERE seen_at < ?1", DB_INT(now - WORKER_TTL_MS)));
    return free_abandoned_work(db);
}

enum status worker_leave(struct db *db, int64_t worker)
{
    TRY(db_execute(db, "DELETE FROM workers WHERE id = ?1", DB_INT(worker)));
    return free_abandoned_work(db);
}

enum status workers_reap(struct db *db, const char *host, bool (*has_ended)(int64_t pid))
{
    for (;;) {
        struct query *query = db_peek(db, DB_QUESTION(workers_sql, DB_TEXT(host)));
        int64_t ended = 0;

        while (!ended && query_next(query)) {
            if (has_ended(query_int(query, 1)))
                ended = query_int(query, 0);
        }
        TRY(query_end(query));
        if (!ended)
            return STATUS_OK;
        TRY(worker_leave(db, ended));
    }
}

void job_claim_prefetch(struct db *db, enum job_kind kind, struct bytes piece)
{
    db_prefetch(db, CLAIM(kind, piece));
}

bool job_claim(struct db *db, int64_t worker, enum job_kind kind, struct bytes piece)
{
    static const struct db_set claim = {
        "INSERT INTO job_claims (kind, piece, worker) VALUES (?1, ?2, ?3)", .phase = PHASE_INSERT};
    int64_t holder = 0;
    enum status status = query_single_int(db_lookup(db, CLAIM(kind, piece)), &holder);

    db_forget(db, CLAIM(kind, piece));
    if (status != STATUS_NOT_FOUND)
        return status == STATUS_OK && holder == worker;
    return db_stage(db, &claim, DB_INT(kind), DB_BYTES(piece), DB_INT(worker)) == STATUS_OK;
}

int64_t job_claim_holder(struct db *db, enum job_kind kind, struct bytes piece)
{
    int64_t holder = 0;

    query_single_int(db_peek(db, CLAIM(kind, piece)), &holder);
    return holder;
}

enum status job_release(struct db *db, int64_t worker, enum job_kind kind, struct bytes piece)
{
    static const struct db_set release = {
        "DELETE FROM job_claims WHERE kind = ?1 AND piece = ?2 AND worker = ?3",
        .phase = PHASE_DELETE};

    db_forget(db, CLAIM(kind, piece));
    return db_stage(db, &release, DB_INT(kind), DB_BYTES(piece), DB_INT(worker));
}

/* It need forget no lookup: a job waits for this before it claims again. */
enum status job_release_all(struct db *db, int64_t worker, enum job_kind kind)
{
    static const struct db_set release = {"DELETE FROM job_claims WHERE kind = ?1 AND worker = ?2",
                                          .phase = PHASE_DELETE};

    return db_stage(db, &release, DB_INT(kind), DB_INT(worker));
}

bool job_is_due(struct db *db, enum job_kind kind, uint64_t interval_ms)
{
    int64_t from = 0;

    if (db_select_int(db, &from, "SELECT interval_from FROM jobs WHERE kind = ?1", DB_INT(kind)) !=
            STATUS_OK ||
        db_exists(db, "SELECT 1 FROM job_runs WHERE " UNFINISHED " AND kind = ?1", DB_INT(kind)))
        return false;
    return from == 0 || (db_now_ms(db) >= from && (uint64_t)(db_now_ms(db) - from) >= interval_ms);
}

enum status job_schedule(struct db *db, enum job_kind kind, uint64_t interval_ms)
{
    int64_t ticket;

    /* A new cluster's first interval starts now. */
    TRY(db_execute(db, "UPDATE jobs SET interval_from = ?2 WHERE kind = ?1 AND interval_from = 0",
                   DB_INT(kind), DB_INT(db_now_ms(db))));
    return job_is_due(db, kind, interval_ms) ? insert_run(db, kind, true, &ticket) : STATUS_OK;
}

unsigned job_runs_unclaimed(struct db *db)
{
    struct query *query = db_query(db, "SELECT kind FROM job_runs WHERE " UNFINISHED
                                       " GROUP BY kind HAVING MAX(worker) = 0 AND MIN(worker) = 0");
    unsigned kinds = 0;

    while (query_next(query)) {
        uint64_t kind = (uint64_t)query_int(query, 0);
        if (kind < JOB_KIND_COUNT)
            kinds |= 1U << kind;
    }
    query_end(query);
    return kinds;
}

enum status job_run_claim(struct db *db, int64_t worker, enum job_kind kind, struct job_run *run)
{
    int64_t ticket;

    TRY(db_select_int(db, &ticket,
                      "SELECT ticket FROM job_runs WHERE " UNFINISHED
                      " AND kind = ?1 ORDER BY ticket LIMIT 1",
                      DB_INT(kind)));
    TRY(db_execute(
        db, "UPDATE job_runs SET state = ?3, worker = ?2 WHERE ticket = ?1 AND worker IN (0, ?2)",
        DB_INT(ticket), DB_INT(worker), DB_INT(RUN_RUNNING)));
    return db_changes(db) == 1 ? job_run_load(db, ticket, run) : STATUS_NOT_FOUND;
}

bool job_run_is_held(struct db *db, int64_t worker, int64_t ticket)
{
    return db_exists(db, "SELECT 1 FROM job_runs WHERE ticket = ?1 AND worker = ?2", DB_INT(ticket),
                     DB_INT(worker));
}

enum status job_run_save(struct db *db, int64_t worker, const struct job_run *run)
{
    TRY(db_execute(db,
                   "UPDATE job_runs SET state = ?3, resume_from = ?4, message = ?5 "
                   "WHERE ticket = ?1 AND worker = ?2",
                   DB_INT(run->ticket), DB_INT(worker), DB_INT(run->state),
                   DB_BLOB(run->cursor, RUN_CURSOR_BYTES), DB_TEXT(run->message.message)));
    if (db_changes(db) != 1)
        return STATUS_STALE;
    if (run->state == RUN_RUNNING)
        return STATUS_OK;

    TRY(db_execute(db, "UPDATE job_runs SET worker = 0, finished_at = ?2 WHERE ticket = ?1",
                   DB_INT(run->ticket), DB_INT(db_now_ms(db))));
    return db_execute(db, "UPDATE jobs SET finished_at = ?2, interval_from = ?2 WHERE kind = ?1",
                      DB_INT(run->kind), DB_INT(db_now_ms(db)));
}

enum status job_report(struct db *db, int64_t worker, enum job_kind kind,
                       const struct job_activity *activity, const struct job_counts *counts)
{
    static const struct db_set add_to_job = {"UPDATE jobs SET " ADD_COUNTS " WHERE kind = ?1",
                                             .phase = PHASE_UPDATE};
    static const struct db_set add_to_run = {
        "UPDATE job_runs SET " ADD_COUNTS " WHERE state = ?8 AND kind = ?1", .phase = PHASE_UPDATE};
    static const struct db_set withdraw = {
        "DELETE FROM job_activity WHERE kind = ?1 AND worker = ?2", .phase = PHASE_VACATE};
    static const struct db_set show = {
        "INSERT INTO job_activity (kind, worker, done, total, left_ms, rate, rate_reason)"
        " VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)",
        .phase = PHASE_INSERT};

    db_barrier(db);
    TRY(db_stage(db, &add_to_job, DB_INT(kind), COUNT_VALUES(counts)));
    TRY(db_stage(db, &add_to_run, DB_INT(kind), COUNT_VALUES(counts), DB_INT(RUN_RUNNING)));
    TRY(db_stage(db, &withdraw, DB_INT(kind), DB_INT(worker)));
    if (!activity->active)
        return STATUS_OK;
    return db_stage(db, &show, DB_INT(kind), DB_INT(worker), DB_INT(activity->done),
                    DB_INT(activity->total), DB_INT(activity->left_ms),
                    DB_INT(activity->rate.bytes_per_s), DB_INT(activity->rate.reason));
}

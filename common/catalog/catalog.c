/* One thread writes and a few read, each on its own connection: see writer.c and reader.c. */
#include "common/catalog/catalog.h"

#include <errno.h>

#include "common/base/clock.h"
#include "common/base/runtime/workers.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/catalog/catalog_state.h"
#include "common/catalog/cluster/commits.h"
#include "common/catalog/engine/migrate.h"
#include "common/catalog/engine/url.h"
#include "common/catalog/reader.h"
#include "common/catalog/writer.h"

void catalog_answer(struct catalog_answer *waiting, enum status journal_status)
{
    struct operation *operation = (struct operation *)waiting;
    operation_answer(operation, journal_status == STATUS_OK ? operation->status : journal_status);
}

void catalog_set_journal(struct catalog *catalog, catalog_journal_cb *wait, void *arg)
{
    pthread_mutex_lock(&catalog->journal_lock);
    catalog->wait_for_journal = wait;
    catalog->journal_arg = arg;
    pthread_mutex_unlock(&catalog->journal_lock);
}

bool catalog_can_fail_over(const struct catalog *catalog)
{
    return catalog_url_is_postgres(catalog->url);
}

void catalog_set_failover_wait(struct catalog *catalog, uint64_t wait_ms)
{
    catalog->outage.patience_ms = wait_ms;
}

uint64_t catalog_failover_wait_ms(struct catalog *catalog)
{
    return catalog->outage.patience_ms;
}

uint64_t catalog_outage_ms(struct catalog *catalog, struct error *cause)
{
    return outage_duration_ms(&catalog->outage, cause);
}

/* A cause gives its details after a colon. */
struct error catalog_explain(struct catalog *catalog, enum status status)
{
    struct error cause;
    struct error words;

    if (status == STATUS_NO_PRIMARY && catalog_outage_ms(catalog, &cause))
        error_set(&words, status, "%s (%.*s)", status_text(status),
                  (int)strcspn(cause.message, ":"), cause.message);
    else
        error_set(&words, status, "%s", status_text(status));
    return words;
}

uint64_t catalog_write_delay_ms(struct catalog *catalog)
{
    uint64_t asked_ms = catalog->writing_for_ms;
    return asked_ms ? clock_now_ms() - asked_ms : 0;
}

static void push(struct queue *queue, struct operation *operation)
{
    struct operations one = TAILQ_HEAD_INITIALIZER(one);

    TAILQ_INSERT_TAIL(&one, operation, link);
    queue_push(queue, &one);
}

static void submit(struct queue *queue, struct operation request)
{
    push(queue, xmemdup(&request, sizeof request));
}

static enum status submit_and_wait(struct queue *queue, struct operation operation)
{
    sem_t finished;
    sem_init(&finished, 0, 0);
    operation.finished = &finished;
    push(queue, &operation);
    while (sem_wait(&finished) < 0 && errno == EINTR)
        continue;
    sem_destroy(&finished);
    return operation.status;
}

void catalog_read(struct catalog *catalog, struct loop *loop, db_function *function,
                  catalog_done_cb *done, void *arg)
{
    submit(&catalog->reads,
           (struct operation){.function = function, .done = done, .arg = arg, .loop = loop});
}

void catalog_read_repeatable(struct catalog *catalog, struct loop *loop,
                             const struct repeatable_read *reads, size_t count)
{
    struct operations all = TAILQ_HEAD_INITIALIZER(all);

    for (const struct repeatable_read *read = reads; read < reads + count; read++) {
        struct operation *operation = xmalloc(sizeof *operation);

        *operation = (struct operation){.function = read->function,
                                        .forget = read->forget,
                                        .done = read->done,
                                        .arg = read->arg,
                                        .loop = loop,
                                        .is_repeatable = true};
        TAILQ_INSERT_TAIL(&all, operation, link);
    }
    queue_push(&catalog->reads, &all);
}

static struct operation write_of(db_function *function, void *arg, bool is_repeatable)
{
    return (struct operation){.function = function,
                              .arg = arg,
                              .is_repeatable = is_repeatable,
                              .needs_lock = !is_repeatable};
}

static void submit_write(struct catalog *catalog, struct loop *loop, struct operation write,
                         catalog_done_cb *done)
{
    write.loop = loop;
    write.done = done;
    submit(&catalog->writes, write);
}

void catalog_write(struct catalog *catalog, struct loop *loop, db_function *function,
                   catalog_done_cb *done, void *arg)
{
    submit_write(catalog, loop, write_of(function, arg, false), done);
}

void catalog_write_repeatable(struct catalog *catalog, struct loop *loop, db_function *function,
                              catalog_done_cb *done, void *arg)
{
    submit_write(catalog, loop, write_of(function, arg, true), done);
}

enum status catalog_read_wait(struct catalog *catalog, db_function *function, void *arg)
{
    return submit_and_wait(&catalog->reads, (struct operation){.function = function, .arg = arg});
}

enum status catalog_read_wait_repeatable(struct catalog *catalog, db_function *function, void *arg)
{
    return submit_and_wait(
        &catalog->reads,
        (struct operation){.function = function, .arg = arg, .is_repeatable = true});
}

enum status catalog_write_wait(struct catalog *catalog, db_function *function, void *arg)
{
    return submit_and_wait(&catalog->writes, write_of(function, arg, false));
}

enum status catalog_write_wait_repeatable(struct catalog *catalog, db_function *function, void *arg)
{
    return submit_and_wait(&catalog->writes, write_of(function, arg, true));
}

struct db *catalog_connect_nowait(struct catalog *catalog)
{
    struct db *db;
    struct error error;

    if (!catalog_url_path(catalog->url))
        return NULL;
    if (db_open(catalog->url, DB_READ_NOWAIT, &db, &error) == STATUS_OK)
        return db;
    log_info("lookups will take a thread: %s", error.message);
    return NULL;
}

enum status catalog_read_nowait(struct db *db, db_function *function, void *arg)
{
    return reader_run_once(db, function, arg);
}

uint64_t catalog_interruptions(struct catalog *catalog)
{
    return catalog->interruptions;
}

struct head_read {
    db_function *function;
    void *arg;
    struct watermark last_read;
    struct cluster_head head;
    bool went_back;
};

static enum status read_head(struct db *db, void *arg)
{
    struct head_read *read = arg;

    catalog_prefetch_commit(db, read->last_read);
    TRY(cluster_head_load(db, &read->head));
    if (!watermark_equal(read->head.watermark, read->last_read)) {
        /* The nodes will hear of it, and would fence a standby that lacks it. */
        db_confirm(db);
        read->went_back = !catalog_has_commit(db, read->last_read);
    }
    return read->function(db, read->arg);
}

static enum status change_nothing(struct db *db, void *arg)
{
    (void)db;
    (void)arg;
    return STATUS_OK;
}

enum status catalog_follow(struct catalog *catalog, db_function *function, void *arg)
{
    struct head_read read = {function, arg,
                             .last_read = fence_known(&catalog->fence, WITNESS_READ)};

    TRY(catalog_read_wait(catalog, read_head, &read));
    catalog_notice_stall(catalog);
    catalog->followed_us = clock_now_us();
    if (read.head.fenced)
        return STATUS_OK;
    if (!read.went_back) {
        fence_note(&catalog->fence, WITNESS_READ, read.head.watermark);
        return STATUS_OK;
    }
    catalog_write_wait(catalog, change_nothing, NULL); /* every write checks */
    return STATUS_STALE;
}

struct watermark_check {
    struct watermark seen;
    catalog_done_cb *done;
    void *arg;
};

static enum status check_watermark(struct db *db, void *arg)
{
    return fence_raise_if_behind(db, ((struct watermark_check *)arg)->seen);
}

static void on_watermark_checked(enum status status, void *arg)
{
    struct watermark_check *check = arg;

    if (status == STATUS_OK)
        status = STATUS_READ_ONLY;
    check->done(status == STATUS_NOT_FOUND ? STATUS_OK : status, check->arg);
    free(check);
}

void catalog_check_watermark(struct catalog *catalog, struct loop *loop, struct watermark seen,
                             catalog_done_cb *done, void *arg)
{
    struct watermark_check check = {seen, done, arg};

    /* If the catalog stays away, its first write afterwards makes the check. */
    fence_note(&catalog->fence, WITNESS_NODE, seen);
    submit(&catalog->writes, (struct operation){.function = check_watermark,
                                                .done = on_watermark_checked,
                                                .arg = xmemdup(&check, sizeof check),
                                                .loop = loop,
                                                .is_repeatable = true,
                                                .needs_lock = true,
                                                .despite_fence = true});
}

struct acceptance {
    db_function *check;
    void *arg;
};

static enum status lift_fence(struct db *db, void *arg)
{
    const struct acceptance *acceptance = arg;

    if (acceptance->check)
        TRY(acceptance->check(db, acceptance->arg));
    return fence_lift(db);
}

enum status catalog_accept(struct catalog *catalog, db_function *check, void *arg)
{
    return submit_and_wait(&catalog->writes,
                           (struct operation){.function = lift_fence,
                                              .arg = &(struct acceptance){check, arg},
                                              .needs_lock = true,
                                              .despite_fence = true});
}

static struct catalog *start(const char *url, struct db *writer_db, unsigned reader_count)
{
    struct catalog *catalog = xcalloc(1, sizeof *catalog);
    catalog->url = xstrdup(url);
    catalog->writer_db = writer_db;
    fence_init(&catalog->fence);
    outage_init(&catalog->outage);
    pthread_mutex_init(&catalog->journal_lock, NULL);
    queue_init(&catalog->writes);
    queue_init(&catalog->reads);
    catalog->writer = thread_start("catalog-write", writer_run, catalog);
    catalog->reader_count = reader_count;
    catalog->readers = xcalloc(reader_count, sizeof *catalog->readers);
    for (size_t i = 0; i < reader_count; i++)
        catalog->readers[i] = thread_start("catalog-read", reader_run, catalog);
    return catalog;
}

/* Ends the transaction that sets the schema up. If it failed, closes `db` and says why. */
static enum status finish_setup(struct db *db, enum status status, struct error *error)
{
    status = db_finish(db, status);
    if (status == STATUS_OK)
        return STATUS_OK;
    if (error)
        error_set(error, status, "cannot use the catalog: %s",
                  db_failure(db) == STATUS_OK ? error->message : db_message(db));
    db_close(db);
    return status;
}

enum status catalog_open(const char *url, unsigned max_readers, struct catalog **catalog,
                         struct error *error)
{
    struct db *db;
    TRY(db_open(url, DB_WRITE, &db, error));
    enum status status = db_begin(db);
    if (status == STATUS_OK)
        status = schema_upgrade(db, error);
    if (status == STATUS_OK)
        status = fence_skip_sequences(db);
    if (status == STATUS_OK)
        status = commits_forget_old(db);
    TRY(finish_setup(db, status, error));
    *catalog = start(url, db, max_readers);
    return STATUS_OK;
}

enum status catalog_create(const char *url, const struct id *cluster, uint32_t default_layout,
                           struct catalog **catalog, struct error *error)
{
    struct db *db;
    TRY(db_open(url, DB_CREATE, &db, error));
    enum status status = db_begin(db);
    if (status == STATUS_OK)
        status = schema_create(db, schema_latest(), error);
    if (status == STATUS_OK)
        status = db_execute(db, "INSERT INTO cluster (id, default_layout) VALUES (?1, ?2)",
                            DB_ID(cluster), DB_INT(default_layout));
    TRY(finish_setup(db, status, error));
    *catalog = start(url, db, 1);
    return STATUS_OK;
}

enum status catalog_check_vacant(const char *url, struct error *error)
{
    struct db *db;
    TRY(db_open(url, DB_WRITE, &db, error));
    enum status status = db_begin(db);
    if (status == STATUS_OK && db_has_table(db, "format"))
        status = error_set(error, STATUS_EXISTS,
                           "the database holds one already, which is never overwritten. Name an "
                           "empty database");
    TRY(finish_setup(db, status, error));
    db_close(db);
    return STATUS_OK;
}

void catalog_close(struct catalog *catalog)
{
    catalog_set_failover_wait(catalog, 0);
    queue_close(&catalog->reads);
    for (size_t i = 0; i < catalog->reader_count; i++)
        pthread_join(catalog->readers[i], NULL);
    queue_close(&catalog->writes);
    pthread_join(catalog->writer, NULL);
    db_close(catalog->writer_db);
    free(catalog->readers);
    free(catalog->url);
    free(catalog);
}

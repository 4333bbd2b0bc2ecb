/* The part of db.h that is the same for every engine: cached statements and sticky errors. */
#include "common/catalog/driver.h"

#include <assert.h>

#include "common/base/log.h"
#include "common/base/util.h"
#include "common/catalog/capture.h"

enum {
    CACHE_BITS = 9
};

struct query {
    struct db *db;
    const char *sql;
    struct statement *statement; /* NULL until it has been prepared */
    bool open;
    bool finished;
    struct query *next; /* in its cache slot */
};

struct db {
    const struct db_driver *driver;
    struct connection *connection;
    enum status failure;
    struct error problem;
    int64_t now_ms;
    struct capture capture;
    struct tables *schemas; /* the last is current; statements point into all of them */
    size_t schema_count;
    int64_t schema_version;
    struct query *cache[1 << CACHE_BITS];
};

static const struct db_driver *const drivers[] = {&sqlite_driver};

static void on_row_change(const struct row_change *row, void *arg)
{
    struct db *db = arg;
    if (db->capture.on)
        capture_row(&db->capture, &db->schemas[db->schema_count - 1], row);
}

enum status db_open(const char *url, enum db_mode mode, struct db **db, struct error *error)
{
    for (size_t i = 0; i < ARRAY_SIZE(drivers); i++) {
        if (strncmp(url, drivers[i]->scheme, strlen(drivers[i]->scheme)) != 0)
            continue;
        struct connection *connection;
        TRY(drivers[i]->open(url, mode, &connection, error));
        *db = xcalloc(1, sizeof **db);
        (*db)->driver = drivers[i];
        (*db)->connection = connection;
        if (mode != DB_READ)
            drivers[i]->watch(connection, on_row_change, *db);
        return STATUS_OK;
    }
    /* The rest of a URL may hold a password. */
    return error_set(error, STATUS_UNSUPPORTED, "no catalog engine for '%.*s': use sqlite:PATH",
                     (int)strcspn(url, ":"), url);
}

void db_close(struct db *db)
{
    db->driver->close(db->connection);
    for (size_t slot = 0; slot < ARRAY_SIZE(db->cache); slot++) {
        while (db->cache[slot]) {
            struct query *query = db->cache[slot];
            db->cache[slot] = query->next;
            free(query);
        }
    }
    for (size_t i = 0; i < db->schema_count; i++)
        tables_free(&db->schemas[i]);
    free(db->schemas);
    capture_free(&db->capture);
    free(db);
}

/* Makes a driver's error stick. */
static enum status check(struct db *db, enum status status, const char *doing)
{
    if (status != STATUS_OK && db->failure == STATUS_OK) {
        db->failure = status;
        error_set(&db->problem, status, "%s", db->driver->message(db->connection));
        log_error("catalog: %s (in %.80s)", db->problem.message, doing);
    }
    return db->failure;
}

enum status db_failure(struct db *db)
{
    return db->failure;
}

const char *db_message(struct db *db)
{
    return db->problem.message;
}

enum status db_begin(struct db *db)
{
    db->failure = STATUS_OK;
    db->capture.on = false;
    capture_rewind(&db->capture, 0);
    return check(db, db->driver->begin(db->connection, &db->now_ms), "BEGIN");
}

enum status db_finish(struct db *db, enum status status)
{
    if (db->failure != STATUS_OK)
        status = db->failure;
    if (status == STATUS_OK)
        return check(db, db->driver->commit(db->connection), "COMMIT");
    db->driver->rollback(db->connection);
    return status;
}

void db_tidy(struct db *db)
{
    db->driver->tidy(db->connection);
}

enum status db_run_script(struct db *db, const char *sql)
{
    TRY(db->failure);
    return check(db, db->driver->run_script(db->connection, sql), sql);
}

bool db_has_table(struct db *db, const char *name)
{
    bool found = false;
    check(db, db->driver->has_table(db->connection, name, &found), "a look for a table");
    return found;
}

const struct db_driver *db_driver(struct db *db)
{
    return db->driver;
}

/* Another process may have migrated the schema. */
const struct tables *db_tables(struct db *db)
{
    int64_t version = 0;
    db_select_int(db, &version, "SELECT version FROM format");
    if (db->schema_count == 0 || (version != db->schema_version && db->failure == STATUS_OK)) {
        struct tables *tables = ARRAY_PUSH(db->schemas, db->schema_count);
        db->schema_version = tables_load(db, tables) == STATUS_OK ? version : 0;
    }
    return &db->schemas[db->schema_count - 1];
}

struct capture *db_capture(struct db *db)
{
    return &db->capture;
}

enum status db_start_capture(struct db *db)
{
    db_tables(db);
    db->capture.on = true;
    return db->failure;
}

int64_t db_changes(struct db *db)
{
    return db->failure == STATUS_OK ? db->driver->changes(db->connection) : 0;
}

int64_t db_now_ms(struct db *db)
{
    return db->now_ms;
}

enum status db_attempt(struct db *db, db_function *function, void *arg)
{
    TRY(db_execute(db, "SAVEPOINT attempt"));
    size_t captured = db->capture.count;
    enum status status = function(db, arg);
    if (db->failure != STATUS_OK)
        status = db->failure;

    if (status != STATUS_OK)
        capture_rewind(&db->capture, captured);

    /* If the engine has given up the whole transaction, this fails, and that sticks. */
    db->failure = STATUS_OK;
    if (status != STATUS_OK && db_execute(db, "ROLLBACK TO attempt") != STATUS_OK)
        db->failure = status == STATUS_NO_SPACE ? status : STATUS_IO;
    TRY(db_execute(db, "RELEASE attempt"));
    return status;
}

static struct query *cached_query(struct db *db, const char *sql)
{
    struct query **slot = &db->cache[((uintptr_t)sql * 0x9e3779b97f4a7c15) >> (64 - CACHE_BITS)];
    for (struct query *query = *slot; query; query = query->next) {
        if (query->sql == sql)
            return query;
    }
    struct query *query = xmalloc(sizeof *query);
    *query = (struct query){.db = db, .sql = sql, .next = *slot};
    *slot = query;
    return query;
}

struct query *db_query_values(struct db *db, const char *sql, const struct db_value *values,
                              size_t count)
{
    struct query *query = cached_query(db, sql);
    assert(!query->open);
    query->open = true;
    query->finished = false;

    if (db->failure == STATUS_OK && !query->statement)
        check(db, db->driver->prepare(db->connection, sql, &query->statement), sql);
    if (db->failure == STATUS_OK)
        check(db, db->driver->bind(db->connection, query->statement, values, count), sql);
    return query;
}

bool query_next(struct query *query)
{
    struct db *db = query->db;
    bool has_row = false;
    if (db->failure == STATUS_OK && !query->finished)
        check(db, db->driver->step(db->connection, query->statement, &has_row), query->sql);
    query->finished = !has_row;
    return has_row;
}

enum status query_end(struct query *query)
{
    if (query->statement)
        query->db->driver->reset(query->statement);
    query->open = false;
    return query->db->failure;
}

enum status query_run(struct query *query)
{
    while (query_next(query))
        continue;
    return query_end(query);
}

enum status query_single_int(struct query *query, int64_t *out)
{
    bool found = query_next(query);
    if (found)
        *out = query_int(query, 0);
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

bool query_has_row(struct query *query)
{
    bool found = query_next(query);
    query_end(query);
    return found;
}

bool query_is_null(struct query *query, int column)
{
    return query->db->driver->is_null(query->statement, column);
}

int64_t query_int(struct query *query, int column)
{
    return query->db->driver->integer(query->statement, column);
}

const char *query_text(struct query *query, int column)
{
    const char *text = query->db->driver->text(query->statement, column);
    return text ? text : "";
}

struct bytes query_bytes(struct query *query, int column)
{
    struct bytes bytes = query->db->driver->blob(query->statement, column);
    return bytes.data ? bytes : bytes_of("", 0);
}

struct id query_id(struct query *query, int column)
{
    struct id id = {0};
    struct bytes bytes = query_bytes(query, column);
    id_from_bytes(&id, bytes.data, bytes.length);
    return id;
}

struct db_value query_value(struct query *query, int column)
{
    return query->db->driver->value(query->statement, column);
}

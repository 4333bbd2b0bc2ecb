/* A write is a sum, then queued, then sent, then answered. Queued writes are sent in order. A sum
 * is passed by all that neither reads its columns nor changes its rows. */
#include "common/catalog/postgres/writes.h"

#include <assert.h>
#include <sys/queue.h>

#include "common/base/util.h"

enum {
    MAX_QUEUED = 1024,
    MAX_QUEUED_BYTES = 1 << 20,
    MAX_SUMS = 32,
    MAX_SUM_VALUES = 8,
    MAX_DEPTH = 8
};

struct write {
    struct writes *writes;
    struct statement *statement;
    const struct table *watched;
    uint64_t number;
    uint64_t attempt;
    struct text values;
    size_t value_count;
    TAILQ_ENTRY(write) link;
};

struct sum {
    struct statement *statement;
    const struct table *watched;
    size_t value_count;
    enum db_type types[MAX_SUM_VALUES];
    int64_t numbers[MAX_SUM_VALUES];
    struct id id; /* the one value that may be a blob */
};

struct sums {
    size_t count;
    struct sum items[MAX_SUMS];
};

struct frame {
    uint64_t first;     /* the number of its first write */
    uint64_t savepoint; /* wire_sent() once that was sent; else 0 */
    struct sums sums;   /* as they were before it */
};

struct writes {
    struct wire *wire;
    row_watcher *watcher;
    void *watcher_arg;
    struct prepared savepoint[2]; /* these three: for the outermost frame, and for the others */
    struct prepared release[2];
    struct prepared roll_back[2];

    TAILQ_HEAD(write_queue, write) queue;
    size_t queued;
    size_t queued_bytes;
    uint64_t next_number;
    uint64_t attempt;
    struct sums sums;
    struct frame frames[MAX_DEPTH];
    size_t depth;

    struct statement *last;
    struct sum last_sum; /* if that is one */
    uint64_t last_number;
    int64_t last_count;
};

struct writes *writes_new(struct wire *wire)
{
    struct writes *writes = xcalloc(1, sizeof *writes);
    writes->wire = wire;
    writes->savepoint[0].sql = "SAVEPOINT operation";
    writes->savepoint[1].sql = "SAVEPOINT attempt";
    writes->release[0].sql = "RELEASE operation";
    writes->release[1].sql = "RELEASE attempt";
    writes->roll_back[0].sql = "ROLLBACK TO operation";
    writes->roll_back[1].sql = "ROLLBACK TO attempt";
    writes->next_number = 1;
    TAILQ_INIT(&writes->queue);
    return writes;
}

void writes_free(struct writes *writes)
{
    writes_discard(writes);
    free(writes);
}

void writes_watch(struct writes *writes, row_watcher *watcher, void *arg)
{
    writes->watcher = watcher;
    writes->watcher_arg = arg;
}

static void unqueue(struct writes *writes, struct write *write)
{
    TAILQ_REMOVE(&writes->queue, write, link);
    writes->queued--;
    writes->queued_bytes -= write->values.length;
}

static void free_write(struct write *write)
{
    text_free(&write->values);
    free(write);
}

static void drop_from(struct writes *writes, uint64_t first)
{
    struct write *before;

    for (struct write *write = TAILQ_LAST(&writes->queue, write_queue);
         write && write->number >= first; write = before) {
        before = TAILQ_PREV(write, write_queue, link);
        unqueue(writes, write);
        free_write(write);
    }
    writes->last = NULL;
}

void writes_discard(struct writes *writes)
{
    drop_from(writes, 0);
    writes->sums.count = 0;
    writes->depth = 0;
}

struct returned_row {
    struct row_change change;
    const PGresult *result;
    int row;
    int first_column;
};

static struct db_value returned_value(const struct row_change *change, bool of_new, int column)
{
    const struct returned_row *returned = (const struct returned_row *)change;

    (void)of_new;
    return result_value(returned->result, returned->row, returned->first_column + column);
}

static void report(const struct write *write, const PGresult *result, int first_column, bool stored)
{
    struct returned_row returned = {.change = {.table = write->statement->sql.table,
                                               .has_old = !stored,
                                               .has_new = stored,
                                               .attempt = write->attempt,
                                               .value = returned_value},
                                    .result = result,
                                    .first_column = first_column};

    for (; result && returned.row < PQntuples(result); returned.row++)
        write->writes->watcher(&returned.change, write->writes->watcher_arg);
}

/* A row whose key changes is deleted and stored. */
static void on_rows_before(PGresult *result, void *arg)
{
    report(arg, result, 0, false);
    PQclear(result);
}

static void on_written(PGresult *result, void *arg)
{
    struct write *write = arg;
    struct statement *statement = write->statement;

    if (write->watched)
        report(write, result, statement->sql.returned_columns, statement->sql.verb != SQL_DELETE);
    if (result && write->number == write->writes->last_number)
        write->writes->last_count = strtoll(PQcmdTuples(result), NULL, 10);
    if (statement->sql.returned_columns)
        statement->result = result;
    else
        PQclear(result);
    free_write(write);
}

static void prepare_to_watch(struct statement *statement, const struct table *table)
{
    const struct sql *sql = &statement->sql;

    free((char *)statement->returning.sql);
    statement->table = table;
    statement->returning = (struct prepared){
        .sql = xasprintf("%s%s *", sql->text, sql->returned_columns ? "," : " RETURNING")};
    statement->rows_before = (struct prepared){0};
    for (size_t i = 0; i < table->key_count; i++) {
        if (sql_assigns(sql, table->columns[i]))
            statement->rows_before.sql = sql->rows_before;
    }
}

static void send_write(struct writes *writes, struct write *write)
{
    struct statement *statement = write->statement;
    struct db_value values[MAX_COLUMNS];
    struct bytes packed = bytes_of(write->values.data, write->values.length);

    values_read(&packed, values, write->value_count);
    if (write->watched && write->watched != statement->table)
        prepare_to_watch(statement, write->watched);
    if (write->watched && statement->rows_before.sql)
        wire_send(writes->wire, &statement->rows_before, values, write->value_count, on_rows_before,
                  write);
    wire_send(writes->wire, write->watched ? &statement->returning : &statement->plain, values,
              write->value_count, on_written, write);
}

static void send_savepoint(struct writes *writes, size_t level)
{
    wire_send(writes->wire, &writes->savepoint[level > 0], NULL, 0, NULL, NULL);
    writes->frames[level].savepoint = wire_sent(writes->wire);
}

static void send_through(struct writes *writes, uint64_t last)
{
    struct write *next;

    for (struct write *write = TAILQ_FIRST(&writes->queue); write && write->number <= last;
         write = next) {
        for (size_t level = 0; level < writes->depth; level++) {
            if (!writes->frames[level].savepoint && writes->frames[level].first <= write->number)
                send_savepoint(writes, level);
        }
        next = TAILQ_NEXT(write, link);
        unqueue(writes, write);
        send_write(writes, write);
    }
}

static uint64_t enqueue(struct writes *writes, struct statement *statement,
                        const struct db_value *values, size_t count, const struct table *watched)
{
    struct write *write = xmalloc(sizeof *write);

    assert(count <= MAX_COLUMNS);
    *write = (struct write){.writes = writes,
                            .statement = statement,
                            .watched = watched,
                            .number = writes->next_number++,
                            .attempt = writes->attempt,
                            .value_count = count};
    values_write(&write->values, values, count);
    TAILQ_INSERT_TAIL(&writes->queue, write, link);
    writes->queued++;
    writes->queued_bytes += write->values.length;
    return write->number;
}

static bool is_addend(const struct sum *sum, size_t index)
{
    return sum->statement->sql.addends >> index & 1;
}

/* False if the values do not fit. */
static bool make_sum(struct sum *sum, const struct db_value *values)
{
    unsigned ids = 0;

    if (!sum->statement->sql.addends || sum->value_count > MAX_SUM_VALUES)
        return false;
    for (size_t i = 0; i < sum->value_count; i++) {
        const struct db_value *value = &values[i];
        sum->types[i] = value->type;
        sum->numbers[i] = value->number;
        if (value->type == DB_TYPE_INT)
            continue;
        if (value->type != DB_TYPE_BLOB || is_addend(sum, i) || ids++ > 0 ||
            !id_from_bytes(&sum->id, value->bytes.data, value->bytes.length))
            return false;
    }
    return true;
}

static bool same_row(const struct sum *a, const struct sum *b)
{
    if (a->statement != b->statement || a->watched != b->watched || !id_equal(&a->id, &b->id))
        return false;
    for (size_t i = 0; i < a->value_count; i++) {
        if (!is_addend(a, i) && a->numbers[i] != b->numbers[i])
            return false;
    }
    return true;
}

static void enqueue_sum(struct writes *writes, size_t index)
{
    struct sum sum = writes->sums.items[index];
    struct db_value values[MAX_SUM_VALUES];

    writes->sums.items[index] = writes->sums.items[--writes->sums.count];
    for (size_t i = 0; i < sum.value_count; i++)
        values[i] = sum.types[i] == DB_TYPE_INT ? DB_INT(sum.numbers[i]) : DB_ID(&sum.id);

    uint64_t number = enqueue(writes, sum.statement, values, sum.value_count, sum.watched);
    if (!writes->last_number && same_row(&sum, &writes->last_sum))
        writes->last_number = number;
}

/* Those that `next` may not pass; all, if it is NULL. */
static void enqueue_sums(struct writes *writes, const struct sql *next)
{
    for (size_t i = writes->sums.count; i-- > 0;) {
        const struct sql *sum = &writes->sums.items[i].statement->sql;
        if (!next || (next != sum && (sql_affects(sum, next) ||
                                      (next->verb != SQL_READ && sql_affects(next, sum)))))
            enqueue_sum(writes, i);
    }
}

static void add_sum(struct writes *writes, const struct sum *added)
{
    for (size_t index = 0; index < writes->sums.count; index++) {
        struct sum *sum = &writes->sums.items[index];
        if (!same_row(sum, added))
            continue;
        for (size_t i = 0; i < sum->value_count; i++)
            sum->numbers[i] += is_addend(sum, i) ? added->numbers[i] : 0;
        return;
    }
    if (writes->sums.count == MAX_SUMS)
        enqueue_sums(writes, NULL);
    writes->sums.items[writes->sums.count++] = *added;
}

void writes_add(struct writes *writes, struct statement *statement, const struct db_value *values,
                size_t count, const struct table *watched)
{
    struct sum sum = {.statement = statement, .watched = watched, .value_count = count};

    enqueue_sums(writes, &statement->sql);
    writes->last = statement;
    writes->last_count = 0;
    if (make_sum(&sum, values)) {
        add_sum(writes, &sum);
        writes->last_sum = sum;
        writes->last_number = 0;
    } else {
        writes->last_number = enqueue(writes, statement, values, count, watched);
    }
    if (writes->queued >= MAX_QUEUED || writes->queued_bytes >= MAX_QUEUED_BYTES)
        send_through(writes, UINT64_MAX);
}

enum status writes_count_last(struct writes *writes, int64_t *count)
{
    if (writes->last && !writes->last_number)
        enqueue_sums(writes, NULL);
    send_through(writes, writes->last_number);
    TRY(wire_wait(writes->wire));
    *count = writes->last_count;
    return STATUS_OK;
}

void writes_send_before(struct writes *writes, const struct sql *read)
{
    struct write *write;

    enqueue_sums(writes, read);
    TAILQ_FOREACH_REVERSE(write, &writes->queue, write_queue, link)
    {
        if (sql_affects(&write->statement->sql, read))
            break;
    }
    if (write)
        send_through(writes, write->number);
}

void writes_send_all(struct writes *writes)
{
    enqueue_sums(writes, NULL);
    send_through(writes, UINT64_MAX);
}

enum status writes_savepoint(struct writes *writes, uint64_t attempt)
{
    assert(writes->depth < MAX_DEPTH);
    if (writes->depth == 0)
        send_through(writes, UINT64_MAX);
    TRY(wire_failure(writes->wire));

    struct frame *frame = &writes->frames[writes->depth++];
    frame->first = writes->next_number;
    frame->savepoint = 0;
    frame->sums.count = writes->sums.count;
    memcpy(frame->sums.items, writes->sums.items, writes->sums.count * sizeof(struct sum));
    writes->attempt = attempt;

    /* A read can fail too. */
    if (writes->depth == 1)
        send_savepoint(writes, 0);
    return STATUS_OK;
}

enum status writes_release(struct writes *writes)
{
    size_t level = writes->depth - 1;

    if (level == 0) {
        send_through(writes, UINT64_MAX);
        TRY(wire_wait(writes->wire));
    }
    if (writes->frames[level].savepoint)
        wire_send(writes->wire, &writes->release[level > 0], NULL, 0, NULL, NULL);
    writes->depth--;
    return STATUS_OK;
}

enum status writes_undo(struct writes *writes)
{
    size_t level = --writes->depth;
    struct frame *frame = &writes->frames[level];

    drop_from(writes, frame->first);
    writes->sums = frame->sums;
    if (!frame->savepoint)
        return wire_failure(writes->wire);

    /* An error from before the savepoint is not this attempt's to undo. */
    if (wire_wait(writes->wire) != STATUS_OK && level == 0 &&
        wire_succeeded(writes->wire, frame->savepoint))
        wire_forgive(writes->wire);
    wire_send(writes->wire, &writes->roll_back[level > 0], NULL, 0, NULL, NULL);
    wire_send(writes->wire, &writes->release[level > 0], NULL, 0, NULL, NULL);
    return wire_failure(writes->wire);
}

#include "common/catalog/postgres/reads.h"

#include "common/base/util.h"

enum {
    HABIT_AFTER = 2, /* repeats in a row */
    MAX_FORESEEN = 1024
};

/* A query that was sent before it was asked. */
struct foreseen {
    struct text values;
    struct text subject;
    bool is_current;
    bool is_answered;
    PGresult *result;
    struct foreseen *next;
};

static struct bytes bytes_in(const struct text *text)
{
    return bytes_of(text->data, text->length);
}

static bool same(const struct text *a, const struct text *b)
{
    return bytes_compare(bytes_in(a), bytes_in(b)) == 0;
}

static void list(struct reads *reads, struct statement *statement)
{
    if (statement->is_listed)
        return;
    statement->is_listed = true;
    statement->next_listed = reads->listed;
    reads->listed = statement;
}

void reads_expect_result(struct reads *reads, struct statement *statement)
{
    PQclear(statement->result);
    statement->result = NULL;
    statement->is_current = false;
    list(reads, statement);
}

static void on_foreseen(PGresult *result, void *arg)
{
    struct foreseen *foreseen = arg;

    foreseen->result = result;
    foreseen->is_answered = true;
}

void reads_foresee(struct reads *reads, struct statement *statement, struct bytes subject,
                   const struct db_value *values, size_t count)
{
    if (statement->foreseen_count == MAX_FORESEEN)
        return;

    struct foreseen *foreseen = xmalloc(sizeof *foreseen);
    *foreseen = (struct foreseen){.is_current = true};
    values_write(&foreseen->values, values, count);
    if (subject.length)
        text_append(&foreseen->subject, subject.data, subject.length);
    *(statement->foreseen ? &statement->last_foreseen->next : &statement->foreseen) = foreseen;
    statement->last_foreseen = foreseen;
    statement->foreseen_count++;
    list(reads, statement);

    writes_send_before(reads->writes, &statement->sql);
    wire_send(reads->wire, &statement->plain, values, count, on_foreseen, foreseen);
}

static void drop_first_foreseen(struct reads *reads, struct statement *statement)
{
    struct foreseen *first = statement->foreseen;

    if (!first->is_answered)
        wire_wait(reads->wire);
    statement->foreseen = first->next;
    statement->foreseen_count--;
    PQclear(first->result);
    text_free(&first->values);
    text_free(&first->subject);
    free(first);
}

/* Queries are asked in the order in which they were foreseen, or not at all. */
static void take_foreseen(struct reads *reads, struct statement *statement)
{
    struct foreseen *found = statement->foreseen;

    while (found && !(found->is_current && same(&found->values, &statement->asked)))
        found = found->next;
    if (!found)
        return;
    if (!found->is_answered)
        wire_wait(reads->wire);
    statement->result = found->result;
    found->result = NULL;
    for (bool was_last = false; !was_last; drop_first_foreseen(reads, statement))
        was_last = statement->foreseen == found;
}

static void note_habit(struct reads *reads, struct statement *statement, bool is_repeat)
{
    if (!is_repeat || statement->asked_in + 1 < reads->transaction)
        statement->repeats = 0;
    else if (statement->asked_in != reads->transaction)
        statement->repeats++;
    statement->asked_in = reads->transaction;
}

enum status reads_run(struct reads *reads, struct statement *statement,
                      const struct db_value *values, size_t count)
{
    text_truncate(&reads->values, 0);
    values_write(&reads->values, values, count);

    bool is_repeat = same(&reads->values, &statement->asked);
    note_habit(reads, statement, is_repeat);
    if (is_repeat && statement->is_current)
        return STATUS_OK;

    struct text old = statement->asked;
    statement->asked = reads->values;
    statement->value_count = count;
    reads->values = old;
    reads_expect_result(reads, statement);
    take_foreseen(reads, statement);
    if (!statement->result) {
        writes_send_before(reads->writes, &statement->sql);
        wire_ask(reads->wire, &statement->plain, values, count, &statement->result);
    }
    statement->is_current = statement->result != NULL;
    return wire_failure(reads->wire);
}

/* A new row that does not hold the subject is none of the query's business. */
static bool passes_by(const struct foreseen *foreseen, const struct sql *write,
                      const struct db_value *values, size_t count)
{
    if (!write || !write->only_adds_values || foreseen->subject.length == 0)
        return false;
    for (size_t i = 0; i < count; i++) {
        if (values[i].bytes.length == foreseen->subject.length &&
            bytes_compare(values[i].bytes, bytes_in(&foreseen->subject)) == 0)
            return false;
    }
    return true;
}

void reads_outdate(struct reads *reads, const struct sql *write, const struct db_value *values,
                   size_t count)
{
    for (struct statement *each = reads->listed; each; each = each->next_listed) {
        if ((!each->is_current && !each->foreseen) || (write && !sql_affects(write, &each->sql)))
            continue;
        each->is_current = false;
        for (struct foreseen *foreseen = each->foreseen; foreseen; foreseen = foreseen->next)
            foreseen->is_current =
                foreseen->is_current && passes_by(foreseen, write, values, count);
    }
}

void reads_begin(struct reads *reads)
{
    reads->transaction++;
    for (struct statement *each = reads->habits; each; each = each->next_habit) {
        struct db_value values[MAX_COLUMNS];
        struct bytes packed = bytes_in(&each->asked);

        if (values_read(&packed, values, each->value_count))
            reads_foresee(reads, each, (struct bytes){0}, values, each->value_count);
    }
}

void reads_end(struct reads *reads)
{
    reads->habits = NULL;
    for (struct statement *each = reads->listed; each; each = each->next_listed) {
        while (each->foreseen)
            drop_first_foreseen(reads, each);
        reads_expect_result(reads, each);
        each->is_listed = false;
        if (each->asked_in == reads->transaction && each->repeats >= HABIT_AFTER) {
            each->next_habit = reads->habits;
            reads->habits = each;
        }
    }
    reads->listed = NULL;
}

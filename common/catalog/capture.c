#include "common/catalog/capture.h"

#include "common/base/util.h"
#include "common/catalog/journal.h"

enum {
    PIECE_BYTES = 256 << 10,
    KEPT_BYTES = 1 << 20 /* of memory, between transactions */
};

static void add(struct capture *capture, enum change_kind kind, const struct tables *tables,
                const struct table *table, const struct db_value *values, uint64_t attempt)
{
    if (capture->count == capture->capacity) {
        capture->capacity = MAX(64, 2 * capture->capacity);
        capture->changes =
            xreallocarray(capture->changes, capture->capacity, sizeof *capture->changes);
    }
    struct captured_change *change = &capture->changes[capture->count++];
    change->table = (size_t)(table - tables->items);
    change->attempt = attempt;
    change->start = capture->bytes.length;
    change->key_end = change_write(&capture->bytes, kind, table, values);
}

static bool same_key(const struct table *table, const struct db_value *a, const struct db_value *b)
{
    for (size_t i = 0; i < table->key_count; i++) {
        if (a[i].number != b[i].number || bytes_compare(a[i].bytes, b[i].bytes) != 0)
            return false;
    }
    return true;
}

void capture_row(struct capture *capture, const struct tables *tables, const struct row_change *row)
{
    const struct table *table = tables_find(tables, bytes_of_string(row->table));
    struct db_value before[MAX_COLUMNS];
    struct db_value after[MAX_COLUMNS];
    if (!table)
        return;

    /* Of the old row only the key matters, unless it is all that there is. */
    size_t old_count = row->has_new ? table->key_count : table->column_count;
    for (size_t i = 0; row->has_old && i < old_count; i++)
        before[i] = row->value(row, false, table->order[i]);
    for (size_t i = 0; row->has_new && i < table->column_count; i++)
        after[i] = row->value(row, true, table->order[i]);
    if (row_is_of_journal(table, row->has_new ? after : before))
        return;

    if (row->has_old && (!row->has_new || !same_key(table, before, after)))
        add(capture, CHANGE_DELETE, tables, table, before, row->attempt);
    if (row->has_new)
        add(capture, CHANGE_STORE, tables, table, after, row->attempt);
}

void capture_rewind(struct capture *capture, uint64_t attempt)
{
    size_t count = capture->count;
    while (count > 0 && capture->changes[count - 1].attempt >= attempt)
        count--;
    if (count < capture->count)
        text_truncate(&capture->bytes, capture->changes[count].start);
    capture->count = count;
    if (count == 0 && capture->bytes.capacity > KEPT_BYTES)
        capture_free(capture);
}

void capture_free(struct capture *capture)
{
    text_free(&capture->bytes);
    free(capture->changes);
    capture->changes = NULL;
    capture->count = 0;
    capture->capacity = 0;
}

/* The table's name and the key, without the kind of change. */
static struct bytes row_name(const struct capture *capture, size_t index)
{
    const struct captured_change *change = &capture->changes[index];
    return bytes_of(capture->bytes.data + change->start + 1, change->key_end - change->start - 1);
}

/* Sums are updated for every object of a group commit. A change is dropped if the next one to its
 * table is to the same row. */
static bool *find_overwritten(const struct capture *capture, size_t table_count)
{
    bool *overwritten = xcalloc(capture->count, sizeof *overwritten);
    size_t *next = xcalloc(table_count, sizeof *next);

    for (size_t i = capture->count; i-- > 0;) {
        size_t *later = &next[capture->changes[i].table];
        overwritten[i] =
            *later && bytes_compare(row_name(capture, i), row_name(capture, *later)) == 0;
        *later = i;
    }
    free(next);
    return overwritten;
}

static enum status store_pieces(struct db *db, void *arg)
{
    const struct capture *capture = arg;
    uint64_t sequence = journal_sequence(db);
    bool *overwritten = find_overwritten(capture, db_tables(db)->count);
    struct text piece = {0};

    for (size_t i = 0, number = 0; i < capture->count; i++) {
        bool last = i + 1 == capture->count;
        size_t start = capture->changes[i].start;
        size_t end = last ? capture->bytes.length : capture->changes[i + 1].start;
        if (!overwritten[i])
            text_append(&piece, capture->bytes.data + start, end - start);
        if (piece.length < PIECE_BYTES && !last)
            continue;
        db_execute(db,
                   "INSERT INTO journal_outbox (sequence, piece, made_at, format, changes)"
                   " VALUES (?1, ?2, ?3, (SELECT version FROM format), ?4)",
                   DB_INT(sequence), DB_INT(number), DB_INT(db_now_ms(db)),
                   DB_BLOB(piece.data, piece.length));
        number++;
        text_truncate(&piece, 0);
    }
    text_free(&piece);
    free(overwritten);
    return db_execute(db, "UPDATE cluster SET sequence = ?1", DB_INT(sequence));
}

enum status capture_store(struct db *db)
{
    struct capture *capture = db_capture(db);
    TRY(db_settle(db));
    return capture->count ? db_unjournaled(db, store_pieces, capture) : STATUS_OK;
}

enum status db_unjournaled(struct db *db, db_function *function, void *arg)
{
    struct capture *capture = db_capture(db);
    bool was_on = capture->on;

    capture->on = false;
    enum status status = function(db, arg);
    capture->on = was_on;
    return status;
}

#include "common/catalog/engine/tables.h"

#include <assert.h>

#include "common/base/util.h"
#include "common/catalog/engine/journal_id.h"

#define PAGE_ROWS "1024"

/* A table that is not named here is journaled. */
static const char *const unjournaled[] = {
    "class_totals",   "disk_walks",        "disk_watch",    "format",      "hindrances",
    "job_activity",   "job_claims",        "job_runs",      "jobs",        "journal",
    "journal_outbox", "journal_stripes",   "last_commits",  "lease_reads", "lifecycle_passes",
    "pins",           "skipped_sequences", "stripes_aside", "sweeps",      "target_tests",
    "totals",         "unnamed_contents",  "workers",
};

/* Those that also hold rows of the journal's own stripes. */
static const struct {
    const char *table;
    const char *column;
} stripe_columns[] = {
    {"stripes", "id"}, {"fragments", "stripe"}, {"damage", "stripe"}, {"garbage", "stripe"}};

static bool is_journaled(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(unjournaled); i++) {
        if (strcmp(name, unjournaled[i]) == 0)
            return false;
    }
    return true;
}

static bool holds_stripe_id(const char *table, const char *column)
{
    for (size_t i = 0; i < ARRAY_SIZE(stripe_columns); i++) {
        if (!strcmp(table, stripe_columns[i].table) && !strcmp(column, stripe_columns[i].column))
            return true;
    }
    return false;
}

/* The pieces of a table's SQL. */
struct lists {
    struct text columns;
    struct text values;
    struct text key_columns;
    struct text key_values;
};

static void add_column(struct table *table, struct lists *lists, const char *name, int number,
                       bool in_key)
{
    const char *comma = table->column_count ? ", " : "";

    assert(table->column_count < MAX_COLUMNS);
    if (holds_stripe_id(table->name, name))
        table->stripe_column = (int)table->column_count;
    table->columns[table->column_count] = xstrdup(name);
    table->order[table->column_count++] = number;
    text_printf(&lists->columns, "%s\"%s\"", comma, name);
    text_printf(&lists->values, "%s?%zu", comma, table->column_count);
    if (in_key) {
        text_printf(&lists->key_columns, "%s\"%s\"", comma, name);
        text_printf(&lists->key_values, "%s?%zu", comma, ++table->key_count);
    }
}

static void write_sql(struct table *table, const struct lists *lists)
{
    const char *name = table->name;
    const char *columns = text_string(&lists->columns);
    const char *key = text_string(&lists->key_columns);
    const char *key_values = text_string(&lists->key_values);

    table->insert_sql = xasprintf("INSERT INTO \"%s\" (%s) VALUES (%s)", name, columns,
                                  text_string(&lists->values));

    /* Replacing also removes a row that clashes in another unique column, as one from a checkpoint
     * may until the changes after it are applied. */
    table->store_sql = xasprintf("INSERT OR REPLACE INTO \"%s\" (%s) VALUES (%s)", name, columns,
                                 text_string(&lists->values));
    if (table->key_count == 0) {
        table->delete_sql = xasprintf("DELETE FROM \"%s\"", name);
        table->first_page_sql = xasprintf("SELECT %s FROM \"%s\"", columns, name);
        return;
    }
    table->delete_sql = xasprintf("DELETE FROM \"%s\" WHERE (%s) = (%s)", name, key, key_values);
    table->first_page_sql =
        xasprintf("SELECT %s FROM \"%s\" ORDER BY %s LIMIT " PAGE_ROWS, columns, name, key);
    table->next_page_sql =
        xasprintf("SELECT %s FROM \"%s\" WHERE (%s) > (%s) ORDER BY %s LIMIT " PAGE_ROWS, columns,
                  name, key, key_values, key);
}

static enum status load_columns(struct db *db, struct table *table)
{
    struct lists lists = {0};
    struct query *query = db_query(db, db_driver(db)->columns_sql, DB_TEXT(table->name));

    while (query_next(query))
        add_column(table, &lists, query_text(query, 0), (int)query_int(query, 1),
                   query_int(query, 2) != 0);
    write_sql(table, &lists);
    text_free(&lists.columns);
    text_free(&lists.values);
    text_free(&lists.key_columns);
    text_free(&lists.key_values);
    return query_end(query);
}

static enum status load_tables(struct db *db, struct tables *tables, bool all)
{
    struct query *query = db_query(db, db_driver(db)->tables_sql);
    while (query_next(query)) {
        if (!all && !is_journaled(query_text(query, 0)))
            continue;
        struct table *table = ARRAY_PUSH(tables->items, tables->count);
        table->name = xstrdup(query_text(query, 0));
        table->stripe_column = -1;
        load_columns(db, table);
    }
    return query_end(query);
}

enum status tables_load(struct db *db, struct tables *tables)
{
    return load_tables(db, tables, false);
}

enum status tables_load_all(struct db *db, struct tables *tables)
{
    return load_tables(db, tables, true);
}

void tables_free(struct tables *tables)
{
    for (size_t i = 0; i < tables->count; i++) {
        struct table *table = &tables->items[i];
        for (size_t column = 0; column < table->column_count; column++)
            free(table->columns[column]);
        free(table->name);
        free(table->insert_sql);
        free(table->store_sql);
        free(table->delete_sql);
        free(table->first_page_sql);
        free(table->next_page_sql);
    }
    free(tables->items);
    *tables = (struct tables){0};
}

static int compare_name(const void *name, const void *table)
{
    return bytes_compare(*(const struct bytes *)name,
                         bytes_of_string(((const struct table *)table)->name));
}

const struct table *tables_find(const struct tables *tables, struct bytes name)
{
    if (tables->count == 0)
        return NULL;
    return bsearch(&name, tables->items, tables->count, sizeof *tables->items, compare_name);
}

bool row_is_of_journal(const struct table *table, const struct db_value *values)
{
    if (table->stripe_column < 0)
        return false;
    struct bytes id = values[table->stripe_column].bytes;
    return id.length == ID_SIZE && id.data[0] == JOURNAL_ID_PREFIX;
}

/* A tag byte, then a number in groups of seven bits, lowest first. */
static void write_tagged(struct text *out, uint8_t tag, uint64_t number)
{
    uint8_t bytes[11] = {tag};
    size_t length = 1;

    for (; number >= 0x80; number >>= 7)
        bytes[length++] = (uint8_t)(number | 0x80);
    bytes[length++] = (uint8_t)number;
    text_append(out, bytes, length);
}

static bool read_tagged(struct bytes *in, uint8_t *tag, uint64_t *number)
{
    *number = 0;
    for (size_t at = 1; at < in->length && at <= 10; at++) {
        *number |= (uint64_t)(in->data[at] & 0x7f) << (7 * (at - 1));
        if (in->data[at] < 0x80) {
            *tag = in->data[0];
            *in = bytes_of(in->data + at + 1, in->length - at - 1);
            return true;
        }
    }
    return false;
}

static bool read_bytes(struct bytes *in, uint64_t length, struct bytes *bytes)
{
    if (length > in->length)
        return false;
    *bytes = bytes_of(in->data, length);
    *in = bytes_of(in->data + length, in->length - length);
    return true;
}

void values_write(struct text *out, const struct db_value *values, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        const struct db_value *value = &values[i];
        bool is_number = value->type == DB_TYPE_INT;
        write_tagged(out, (uint8_t)value->type,
                     is_number ? (uint64_t)value->number : value->bytes.length);
        if (value->bytes.length)
            text_append(out, value->bytes.data, value->bytes.length);
    }
}

bool values_read(struct bytes *in, struct db_value *values, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        uint8_t type;
        uint64_t number;
        if (!read_tagged(in, &type, &number) || type > DB_TYPE_BLOB)
            return false;
        values[i] = (struct db_value){.type = type, .number = (int64_t)number};
        if (type != DB_TYPE_INT && !read_bytes(in, number, &values[i].bytes))
            return false;
    }
    return true;
}

size_t change_write(struct text *out, enum change_kind kind, const struct table *table,
                    const struct db_value *values)
{
    write_tagged(out, (uint8_t)kind, strlen(table->name));
    text_add(out, table->name);
    values_write(out, values, table->key_count);

    size_t key_end = out->length;
    if (kind == CHANGE_STORE)
        values_write(out, values + table->key_count, table->column_count - table->key_count);
    return key_end;
}

bool change_read(struct bytes *in, const struct tables *tables, enum change_kind *kind,
                 const struct table **table, struct db_value values[MAX_COLUMNS])
{
    uint8_t tag;
    uint64_t length;
    struct bytes name;

    if (!read_tagged(in, &tag, &length) || !read_bytes(in, length, &name) ||
        (tag != CHANGE_STORE && tag != CHANGE_DELETE))
        return false;
    *kind = tag;
    *table = tables_find(tables, name);
    return *table &&
           values_read(in, values,
                       tag == CHANGE_STORE ? (*table)->column_count : (*table)->key_count);
}

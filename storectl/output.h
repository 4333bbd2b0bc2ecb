/* What storectl prints. All of it is escaped, so users' text cannot drive the terminal. */
#pragma once

#include "common/base/json.h"
#include "common/base/text.h"
#include "storectl/invocation.h"

/* One line on standard output. */
void say(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* One line on standard error, after "storectl: ". */
void complain(const char *format, ...) __attribute__((format(printf, 1, 2)));

void print_json(const json_t *json);

/* Prints `json` if --json was given, and otherwise the line. */
void report(const struct invocation *run, const json_t *json, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

enum column_kind {
    COLUMN_TEXT, /* a string, a number, or a list of strings */
    COLUMN_FLAG,
    COLUMN_TIME, /* milliseconds since 1970 */

    /* These are set to the right. */
    COLUMN_NUMBER,
    COLUMN_SIZE,
    COLUMN_RATE,
    COLUMN_MICROSECONDS
};

struct column {
    const char *heading;
    const char *member;
    enum column_kind kind;
};

/* `rows` is a list of objects, and `columns` ends with a NULL heading. A column that is empty in
 * every row is left out. */
void print_table(const json_t *rows, const struct column *columns);

/* Prints `rows` as JSON if --json was given, and otherwise as a table. */
void report_table(const struct invocation *run, const json_t *rows, const struct column *columns);

/* "s", unless `count` is 1. */
const char *plural(int64_t count);

#include "storectl/output.h"

#include <inttypes.h>
#include <stdio.h>
#include <time.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"

__attribute__((format(printf, 3, 0))) static void print_line(FILE *out, const char *prefix,
                                                             const char *format, va_list arguments)
{
    SCOPED_TEXT raw = {0};
    SCOPED_TEXT line = {0};
    text_vprintf(&raw, format, arguments);
    text_add_printable(&line, text_string(&raw), raw.length);
    fprintf(out, "%s%s\n", prefix, text_string(&line));
}

void say(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print_line(stdout, "", format, arguments);
    va_end(arguments);
}

void complain(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fflush(stdout);
    print_line(stderr, "storectl: ", format, arguments);
    va_end(arguments);
}

void print_json(const json_t *json)
{
    json_dumpf(json, stdout, JSON_INDENT(2) | JSON_ENSURE_ASCII);
    putchar('\n');
}

void report(const struct invocation *run, const json_t *json, const char *format, ...)
{
    if (option_given(run, "json")) {
        print_json(json);
        return;
    }
    va_list arguments;
    va_start(arguments, format);
    print_line(stdout, "", format, arguments);
    va_end(arguments);
}

static void add_value(struct text *cell, const json_t *value)
{
    if (json_is_integer(value))
        text_printf(cell, "%" JSON_INTEGER_FORMAT, json_integer_value(value));
    else if (json_is_string(value))
        text_add_printable(cell, json_string_value(value), json_string_length(value));
}

static void add_time(struct text *cell, int64_t time_ms)
{
    time_t seconds = (time_t)(time_ms / 1000);
    struct tm parts;
    char spelled[32];
    if (gmtime_r(&seconds, &parts) && strftime(spelled, sizeof spelled, "%FT%TZ", &parts))
        text_add(cell, spelled);
}

static void format_cell(struct text *cell, const json_t *row, const struct column *column)
{
    const json_t *value = member(row, column->member);
    int64_t number = json_integer_value(value);

    if (column->kind == COLUMN_FLAG) {
        text_add(cell, json_is_true(value) ? "yes" : "");
    } else if (json_is_array(value)) {
        for (size_t i = 0; i < json_array_size(value); i++) {
            text_add(cell, i ? "," : "");
            add_value(cell, json_array_get(value, i));
        }
    } else if (!json_is_integer(value) || column->kind == COLUMN_TEXT ||
               column->kind == COLUMN_NUMBER) {
        add_value(cell, value);
    } else if (column->kind == COLUMN_TIME) {
        add_time(cell, number);
    } else if (column->kind == COLUMN_MICROSECONDS) {
        text_printf(cell, "%.2f ms", (double)number / 1000);
    } else {
        text_printf(cell, "%s%s", format_size((uint64_t)number).chars,
                    column->kind == COLUMN_RATE ? "/s" : "");
    }
}

static size_t character_count(const struct text *text)
{
    size_t count = 0;
    for (size_t i = 0; i < text->length; i++)
        count += ((unsigned char)text->data[i] & 0xc0) != 0x80;
    return count;
}

/* 0 if the column is empty in every row. */
static size_t column_width(const json_t *rows, const struct column *column)
{
    size_t width = 0;
    for (size_t i = 0; i < json_array_size(rows); i++) {
        SCOPED_TEXT cell = {0};
        format_cell(&cell, json_array_get(rows, i), column);
        width = MAX(width, character_count(&cell));
    }
    return width ? MAX(width, strlen(column->heading)) : 0;
}

/* With no row, prints the headings. */
static void print_row(const json_t *row, const struct column *columns, const size_t *widths)
{
    SCOPED_TEXT line = {0};
    for (size_t i = 0; columns[i].heading; i++) {
        if (widths[i] == 0)
            continue;
        SCOPED_TEXT cell = {0};
        if (row)
            format_cell(&cell, row, &columns[i]);
        else
            text_add(&cell, columns[i].heading);

        int padding = (int)(widths[i] - character_count(&cell));
        int before = columns[i].kind >= COLUMN_NUMBER ? padding : 0;
        text_printf(&line, "%*s%s%*s  ", before, "", text_string(&cell), padding - before, "");
    }
    while (line.length > 0 && line.data[line.length - 1] == ' ')
        text_truncate(&line, line.length - 1);
    puts(text_string(&line));
}

void print_table(const json_t *rows, const struct column *columns)
{
    if (json_array_size(rows) == 0)
        return;
    size_t *widths = NULL;
    size_t count = 0;
    for (const struct column *column = columns; column->heading; column++)
        *ARRAY_PUSH(widths, count) = column_width(rows, column);

    print_row(NULL, columns, widths);
    for (size_t i = 0; i < json_array_size(rows); i++)
        print_row(json_array_get(rows, i), columns, widths);
    free(widths);
}

void report_table(const struct invocation *run, const json_t *rows, const struct column *columns)
{
    if (option_given(run, "json"))
        print_json(rows);
    else
        print_table(rows, columns);
}

const char *plural(int64_t count)
{
    return count == 1 ? "" : "s";
}

#include "common/base/config/ini_file.h"

#include <ctype.h>
#include <iconv.h>
#include <ini.h>
#include <string.h>

#include "common/base/file.h"
#include "common/base/util.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"
#define NO_BREAK_SPACE "\xc2\xa0"

enum {
    MAX_FILE_BYTES = 1 << 20,
    MAX_LINE_BYTES = 8192
};

struct parse {
    ini_line_cb *take;
    void *arg;
    const char *next; /* line */
    int line;
    char *section;
    int failed_line;
    struct error problem;
};

/* Converts a file that starts with a UTF-16 byte-order mark. */
static bool decode_utf16(struct text *file)
{
    iconv_t converter = iconv_open("UTF-8", "UTF-16");
    if ((intptr_t)converter == -1)
        return false;

    size_t capacity = 2 * file->length;
    char *decoded = xmalloc(capacity);
    char *in = file->data;
    char *out = decoded;
    size_t in_left = file->length;
    size_t out_left = capacity;
    bool whole = iconv(converter, &in, &in_left, &out, &out_left) != (size_t)-1;
    iconv_close(converter);

    text_truncate(file, 0);
    text_append(file, decoded, capacity - out_left);
    free(decoded);
    return whole;
}

static enum status read_text(const char *path, struct text *file, struct error *error)
{
    TRY(file_read(path, MAX_FILE_BYTES, file, error));
    bool utf16 = strncmp(file->data, "\xff\xfe", 2) == 0 || strncmp(file->data, "\xfe\xff", 2) == 0;
    if ((utf16 && !decode_utf16(file)) || strlen(file->data) != file->length)
        return error_set(error, STATUS_INVALID, "%s is not a text file; save it as UTF-8", path);
    return STATUS_OK;
}

static bool is_no_break_space(const char *at)
{
    return strncmp(at, NO_BREAK_SPACE, strlen(NO_BREAK_SPACE)) == 0;
}

/* Drops outer blanks, also those that a copy from a web page brings, and then a pair of quotes. */
static char *unwrap(const char *string)
{
    const size_t wide = strlen(NO_BREAK_SPACE);

    while (isblank((unsigned char)*string) || is_no_break_space(string))
        string += is_no_break_space(string) ? wide : 1;
    size_t length = strlen(string);
    while (length > 0) {
        if (isblank((unsigned char)string[length - 1]))
            length--;
        else if (length >= wide && is_no_break_space(string + length - wide))
            length -= wide;
        else
            break;
    }
    if (length >= 2 && strchr("\"'", string[0]) && string[length - 1] == string[0])
        return xstrndup(string + 1, length - 2);
    return xstrndup(string, length);
}

static void deliver(struct parse *parse, const char *key, const char *value)
{
    const struct ini_line line = {parse->line, parse->section, key, value};
    enum status status;
    if (value && !utf8_is_valid(value, strlen(value)))
        status = error_set(&parse->problem, STATUS_INVALID,
                           "%s%s%s: the value is not UTF-8; save the file as UTF-8", line.section,
                           line.section[0] ? "." : "", key);
    else
        status = parse->take(&line, parse->arg, &parse->problem);
    if (status != STATUS_OK)
        parse->failed_line = parse->line;
}

/* inih tells of no heading, and cuts a long one short. */
static void notice_heading(struct parse *parse, const char *line)
{
    line += strspn(line, " \t\v\f");
    if (line[0] != '[' || !strchr(line, ']'))
        return;
    char *name = xstrndup(line + 1, strcspn(line + 1, "]"));
    free(parse->section);
    parse->section = unwrap(name);
    free(name);
    deliver(parse, NULL, NULL);
}

/* Hands inih one line, whichever way it ends. */
static char *read_line(char *line, int capacity, void *arg)
{
    struct parse *parse = arg;
    if (parse->failed_line || *parse->next == '\0')
        return NULL;

    parse->line++;
    size_t length = strcspn(parse->next, "\r\n");
    if (length + 2 > (size_t)capacity) {
        parse->failed_line = parse->line;
        error_set(&parse->problem, STATUS_INVALID, "the line is over %d bytes long", capacity - 2);
        return NULL;
    }
    memcpy(line, parse->next, length);
    memcpy(line + length, "\n", 2);

    parse->next += length;
    if (*parse->next == '\r')
        parse->next++;
    if (*parse->next == '\n')
        parse->next++;
    notice_heading(parse, line);
    return line;
}

static int on_pair(void *arg, const char *section, const char *key, const char *raw_value)
{
    (void)section;
    struct parse *parse = arg;
    char *value = unwrap(raw_value);
    deliver(parse, key, value);
    free(value);
    return !parse->failed_line;
}

static enum status parse_text(const char *path, struct parse *parse, struct error *error)
{
    static char comment_starts[] = ";#";

    if (strncmp(parse->next, BYTE_ORDER_MARK, strlen(BYTE_ORDER_MARK)) == 0)
        parse->next += strlen(BYTE_ORDER_MARK);
    ini_allow_multiline = false; /* an indented line is a line like any other */
    ini_inline_comment_prefixes = comment_starts;
    ini_max_line = MAX_LINE_BYTES;
    int bad_line = ini_parse_stream(read_line, parse, on_pair, parse);

    if (bad_line && bad_line != parse->failed_line)
        return error_set(error, STATUS_INVALID, "%s:%d: expected [SECTION] or KEY = VALUE", path,
                         bad_line);
    if (parse->failed_line)
        return error_set(error, STATUS_INVALID, "%s:%d: %s", path, parse->failed_line,
                         parse->problem.message);
    return STATUS_OK;
}

enum status ini_file_read(const char *path, ini_line_cb *take, void *arg, struct error *error)
{
    struct text file = {0};
    enum status status = read_text(path, &file, error);
    if (status == STATUS_OK) {
        struct parse parse = {.take = take, .arg = arg, .next = file.data, .section = xstrdup("")};
        status = parse_text(path, &parse, error);
        free(parse.section);
    }
    text_free(&file);
    return status;
}

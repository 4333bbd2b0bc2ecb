/* Reads a config file, as an editor on any system may have saved it. */
#include "common/base/config.h"

#include <iconv.h>
#include <ini.h>
#include <libgen.h>
#include <string.h>

#include "common/base/file.h"
#include "common/base/util.h"

enum {
    MAX_FILE_BYTES = 1 << 20,
    MAX_LINE_BYTES = 8192
};

struct parse {
    struct config *config;
    const char *next; /* line */
    int line;
    int *set_on_line; /* by key */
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
    return line;
}

/* Drops a pair of quotes, or the outer blanks of a section's name. */
static char *unwrap(const char *string)
{
    string += strspn(string, " \t");
    size_t length = strlen(string);
    while (length > 0 && strchr(" \t", string[length - 1]))
        length--;
    if (length >= 2 && strchr("\"'", string[0]) && string[length - 1] == string[0])
        return xstrndup(string + 1, length - 2);
    return xstrndup(string, length);
}

static enum status set_once(struct parse *parse, const char *name, const char *value)
{
    if (!utf8_is_valid(value, strlen(value)))
        return error_set(&parse->problem, STATUS_INVALID,
                         "%s: the value is not UTF-8; save the file as UTF-8", name);
    TRY(config_set(parse->config, name, value, &parse->problem));

    const struct config_key *key = config_find_key(name);
    int *earlier = &parse->set_on_line[key - config_keys];
    if (*earlier && !config_key_is_list(key))
        return error_set(&parse->problem, STATUS_INVALID, "%s: already set on line %d", key->name,
                         *earlier);
    *earlier = parse->line;
    return STATUS_OK;
}

static int on_pair(void *arg, const char *raw_section, const char *key, const char *raw_value)
{
    struct parse *parse = arg;
    char *section = unwrap(raw_section);
    char *name = section[0] ? xasprintf("%s.%s", section, key) : xstrdup(key);
    char *value = unwrap(raw_value);

    if (set_once(parse, name, value) != STATUS_OK)
        parse->failed_line = parse->line;
    free(value);
    free(name);
    free(section);
    return !parse->failed_line;
}

static enum status parse_text(struct config *config, const char *text, struct error *error)
{
    static char comment_starts[] = ";#";
    struct parse parse = {
        .config = config,
        .next = text,
        .set_on_line = xcalloc(config_key_count, sizeof *parse.set_on_line),
    };

    ini_allow_multiline = false; /* an indented line is a line like any other */
    ini_inline_comment_prefixes = comment_starts;
    ini_max_line = MAX_LINE_BYTES;
    int bad_line = ini_parse_stream(read_line, &parse, on_pair, &parse);
    free(parse.set_on_line);

    if (bad_line && bad_line != parse.failed_line)
        return error_set(error, STATUS_INVALID, "%s:%d: expected [SECTION] or KEY = VALUE",
                         config->path, bad_line);
    if (parse.failed_line)
        return error_set(error, STATUS_INVALID, "%s:%d: %s", config->path, parse.failed_line,
                         parse.problem.message);
    return STATUS_OK;
}

enum status config_load(struct config *config, const char *path, struct error *error)
{
    free(config->path);
    config->path = xstrdup(path);
    char *copy = xstrdup(path);
    free(config->directory);
    config->directory = realpath(dirname(copy), NULL);
    free(copy);

    struct text file = {0};
    enum status status = read_text(path, &file, error);
    if (status == STATUS_OK)
        status = parse_text(config, file.data, error);
    text_free(&file);
    return status;
}

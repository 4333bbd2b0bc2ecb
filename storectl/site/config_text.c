#include "storectl/site/config_text.h"

#include <ctype.h>
#include <string.h>
#include <strings.h>

#include "common/base/config/config.h"
#include "common/base/scoped.h"
#include "common/base/util.h"

#define BYTE_ORDER_MARK "\xef\xbb\xbf"

enum status config_text_check(const char *name, const char *value, struct error *error)
{
    bool fits = utf8_is_valid(value, strlen(value)) && !strstr(value, " #") && !strstr(value, " ;");
    for (const char *c = value; *c; c++)
        fits = fits && !iscntrl((unsigned char)*c);
    if (!fits)
        return error_set(error, STATUS_INVALID,
                         "%s: a config file cannot hold '%s': it has a control character, the "
                         "start of a comment, or bytes that are not UTF-8",
                         name, value);
    return STATUS_OK;
}

static char *trimmed(const char *start, size_t length)
{
    while (length > 0 && isspace((unsigned char)*start)) {
        start++;
        length--;
    }
    while (length > 0 && isspace((unsigned char)start[length - 1]))
        length--;
    return xstrndup(start, length);
}

/* Where a key's line is, or where it would go. */
struct place {
    size_t start;
    size_t end;
    bool has_section;
};

/* With `only_line`, a line of the key counts only if it reads exactly so. */
static struct place find_place(const char *file, const char *section, const char *key,
                               const char *only_line)
{
    struct place place = {0};
    bool inside = false;
    size_t start = strncmp(file, BYTE_ORDER_MARK, 3) == 0 ? 3 : 0;

    for (size_t end; file[start]; start = end) {
        end = start + strcspn(file + start, "\n");
        end += file[end] == '\n';
        SCOPED_STRING *line = trimmed(file + start, end - start);
        bool is_heading = line[0] == '[';
        SCOPED_STRING *word = trimmed(line + is_heading, strcspn(line + is_heading, "]=:"));

        if (is_heading)
            inside = strcasecmp(word, section) == 0;
        else if (inside && strcasecmp(word, key) == 0 && (!only_line || !strcmp(line, only_line)))
            return (struct place){start, end, true};
        if (inside && line[0])
            place = (struct place){end, end, true};
    }
    return place;
}

static void put(struct text *file, const char *name, const char *value, bool keeps_others)
{
    SCOPED_STRING *section = xstrndup(name, strcspn(name, "."));
    const char *key = name + strlen(section) + 1;
    bool needs_quotes = value[0] && (strchr(" \"'#;", value[0]) || value[strlen(value) - 1] == ' ');
    SCOPED_STRING *line =
        needs_quotes ? xasprintf("%s = \"%s\"", key, value) : xasprintf("%s = %s", key, value);

    if (file->length > 0 && file->data[file->length - 1] != '\n')
        text_add_char(file, '\n');
    struct place place = find_place(text_string(file), section, key, keeps_others ? line : NULL);
    if (!place.has_section) {
        text_printf(file, "\n[%s]\n%s\n", section, line);
        return;
    }
    SCOPED_STRING *rest = xstrdup(file->data + place.end);
    text_truncate(file, place.start);
    text_printf(file, "%s\n%s", line, rest);
}

void config_text_set(struct text *file, const char *name, const char *value)
{
    put(file, name, value, config_key_is_list(config_find_key(name)));
}

void config_text_replace(struct text *file, const char *name, const char *value)
{
    put(file, name, value, false);
}

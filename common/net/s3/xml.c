#include "common/net/s3/xml.h"

#include <expat.h>
#include <limits.h>
#include <string.h>

#include "common/base/util.h"

enum {
    MAX_DEPTH = 16
};

struct reader {
    XML_Parser parser;
    json_t *open[MAX_DEPTH]; /* the first holds the root */
    size_t depth;
    struct text characters;
    bool too_deep;
    const char *const *item_names;
};

/* A `Bucket` of text is only a name in some reply. */
static bool repeats(const char *name, bool is_text)
{
    if (is_text)
        return strcmp(name, "member") == 0;
    return strcmp(name, "Contents") == 0 || strcmp(name, "CommonPrefixes") == 0 ||
           strcmp(name, "Bucket") == 0 || strcmp(name, "Tag") == 0 || strcmp(name, "Rule") == 0 ||
           strcmp(name, "member") == 0;
}

static bool is_item(const struct reader *reader, const char *name)
{
    for (const char *const *each = reader->item_names; each && *each; each++) {
        if (strcmp(name, *each) == 0)
            return true;
    }
    return false;
}

static void on_start(void *arg, const char *name, const char **attributes)
{
    struct reader *reader = arg;
    (void)name;
    (void)attributes;
    if (reader->depth + 1 == MAX_DEPTH) {
        reader->too_deep = true;
        XML_StopParser(reader->parser, XML_FALSE);
        return;
    }
    reader->open[++reader->depth] = json_object();
    text_truncate(&reader->characters, 0);
}

static void on_characters(void *arg, const char *characters, int length)
{
    struct reader *reader = arg;
    text_append(&reader->characters, characters, (size_t)length);
}

static void on_end(void *arg, const char *name)
{
    struct reader *reader = arg;
    if (reader->too_deep)
        return;
    json_t *value = reader->open[reader->depth--];
    json_t *parent = reader->open[reader->depth];

    bool is_text = json_object_size(value) == 0;
    if (is_text) {
        json_decref(value);
        value = json_string(text_string(&reader->characters));
    }
    bool is_listed = is_item(reader, name);
    if (is_listed) {
        value = json_pack("{s:s, s:o}", "name", name, "value", value);
        name = "items";
    }
    if (is_listed || repeats(name, is_text)) {
        if (!json_is_array(json_object_get(parent, name)))
            json_object_set_new(parent, name, json_array());
        json_array_append_new(json_object_get(parent, name), value);
    } else {
        json_object_set_new(parent, name, value);
    }
}

json_t *xml_to_json(const struct text *xml)
{
    return xml_to_json_with_items(xml, NULL);
}

json_t *xml_to_json_with_items(const struct text *xml, const char *const *names)
{
    struct reader reader = {
        .parser = XML_ParserCreate(NULL), .open = {json_object()}, .item_names = names};
    XML_SetUserData(reader.parser, &reader);
    XML_SetElementHandler(reader.parser, on_start, on_end);
    XML_SetCharacterDataHandler(reader.parser, on_characters);

    /* A slow operation's reply may be kept alive with blanks. */
    const char *start = text_string(xml);
    size_t blanks = strspn(start, " \r\n");
    json_t *root = NULL;
    if (XML_Parse(reader.parser, start + blanks, (int)MIN(xml->length - blanks, INT_MAX),
                  XML_TRUE) == XML_STATUS_OK)
        root = json_incref(json_object_iter_value(json_object_iter(reader.open[0])));

    for (size_t i = 0; i <= reader.depth; i++)
        json_decref(reader.open[i]);
    text_free(&reader.characters);
    XML_ParserFree(reader.parser);
    return root;
}

bool xml_add_escaped(struct text *xml, const char *text, size_t length)
{
    if (strstr(text, "\uFFFE") || strstr(text, "\uFFFF"))
        return false;
    for (size_t i = 0; i < length; i++) {
        if ((unsigned char)text[i] < ' ')
            return false;
        if (strchr("<>&", text[i]))
            text_printf(xml, "&#%d;", text[i]);
        else
            text_add_char(xml, text[i]);
    }
    return true;
}

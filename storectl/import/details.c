#include "storectl/import/details.h"

#include <ctype.h>
#include <stdio.h>
#include <time.h>

#include "common/base/bytes.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"

static const char *const content_headers[] = {"cache-control",    "content-disposition",
                                              "content-encoding", "content-language",
                                              "content-type",     "expires"};

static bool is_kept(const char *name, const char *value)
{
    for (size_t i = 0; i < ARRAY_SIZE(content_headers); i++) {
        if (strcmp(name, content_headers[i]) == 0)
            return value[0];
    }
    return string_take_prefix(&name, "x-amz-meta-");
}

json_t *details_from_headers(const json_t *headers)
{
    json_t *kept = object_of("content-type", "binary/octet-stream", NULL);
    json_t *retention = json_object();
    bool is_held = false;
    const char *spelling;
    json_t *value;

    json_object_foreach((json_t *)headers, spelling, value) {
        const char *text = json_is_string(value) ? json_string_value(value) : "";
        SCOPED_STRING *name = xstrdup(spelling);

        for (char *c = name; *c; c++)
            *c = (char)tolower((unsigned char)*c);
        if (is_kept(name, text))
            json_object_set_new_nocheck(kept, name, json_string_nocheck(text));
        else if (strcmp(name, "x-amz-object-lock-mode") == 0 && text[0])
            set_text(retention, "mode",
                     toupper((unsigned char)text[0]) == 'G' ? "GOVERNANCE" : "COMPLIANCE");
        else if (strcmp(name, "x-amz-object-lock-retain-until-date") == 0)
            set_number(retention, "until", time_from_iso(text));
        else if (strcmp(name, "x-amz-object-lock-legal-hold") == 0)
            is_held = strcasecmp(text, "ON") == 0;
    }
    if (!member(retention, "mode"))
        json_object_clear(retention);
    return json_pack("{s:o, s:o, s:b}", "headers", kept, "retention", retention, "is_held",
                     is_held);
}

void query_decode(struct text *out, const char *encoded, size_t length)
{
    for (size_t i = 0; i < length; i++) {
        char c = encoded[i];

        if (c == '+')
            c = ' ';
        else if (c == '%' && i + 2 < length && hex_decode(&c, 1, encoded + i + 1))
            i += 2;
        text_add_char(out, c);
    }
}

json_t *tags_from_query(const char *query)
{
    json_t *tags = json_object();

    for (size_t length; *query; query += length + (query[length] == '&')) {
        SCOPED_TEXT name = {0};
        SCOPED_TEXT value = {0};
        size_t name_length = strcspn(query, "=&");

        length = strcspn(query, "&");
        query_decode(&name, query, name_length);
        if (name_length < length)
            query_decode(&value, query + name_length + 1, length - name_length - 1);
        set_text(tags, text_string(&name), text_string(&value));
    }
    return tags;
}

json_t *tags_from_xml(const struct text *xml)
{
    json_auto_t *document = xml_to_json_with_items(xml, (const char *[]){"Tag", NULL});
    json_t *tags = document ? json_object() : NULL;
    size_t i;
    json_t *item;

    json_array_foreach(member(document, "TagSet.items"), i, item)
        set_text(tags, member_text(item, "value.Key"), member_text(item, "value.Value"));
    return tags;
}

char *tags_to_query(const json_t *tags)
{
    struct text query = {0};
    const char *name;
    json_t *value;

    json_object_foreach((json_t *)tags, name, value) {
        text_add(&query, query.length ? "&" : "");
        text_add_uri_encoded(&query, name, strlen(name), false);
        text_add_char(&query, '=');
        text_add_uri_encoded(&query, json_string_value(value), json_string_length(value), false);
    }
    return text_take(&query);
}

char *tags_to_xml(const json_t *tags)
{
    SCOPED_TEXT xml = {0};
    bool is_whole = true;
    const char *name;
    json_t *value;

    text_add(&xml, "<Tagging><TagSet>");
    json_object_foreach((json_t *)tags, name, value) {
        text_add(&xml, "<Tag><Key>");
        is_whole &= xml_add_escaped(&xml, name, strlen(name));
        text_add(&xml, "</Key><Value>");
        is_whole &= xml_add_escaped(&xml, json_string_value(value), json_string_length(value));
        text_add(&xml, "</Value></Tag>");
    }
    text_add(&xml, "</TagSet></Tagging>");
    return is_whole ? text_take(&xml) : NULL;
}

int64_t time_from_iso(const char *text)
{
    struct tm parts = {0};
    const char *rest = strptime(text, "%FT%T", &parts);
    int64_t time_ms = 0;

    if (rest && *rest == '.') {
        for (int64_t unit = 100; isdigit((unsigned char)*++rest); unit /= 10)
            time_ms += unit * (*rest - '0');
    }
    if (!rest || !(rest = strptime(rest, "%z", &parts)) || *rest)
        return 0;

    int64_t offset_s = parts.tm_gmtoff;
    return ((int64_t)timegm(&parts) - offset_s) * 1000 + time_ms;
}

struct iso_time time_to_iso(int64_t time_ms)
{
    time_t seconds = time_ms / 1000;
    struct iso_time text = {""};
    struct tm parts;

    if (gmtime_r(&seconds, &parts)) {
        size_t length = strftime(text.chars, sizeof text.chars, "%FT%T", &parts);

        snprintf(text.chars + length, sizeof text.chars - length, ".%03dZ", (int)(time_ms % 1000));
    }
    return text;
}

bool acl_is_shared(const struct text *xml)
{
    json_auto_t *document = xml_to_json_with_items(xml, (const char *[]){"Grant", NULL});
    size_t i;
    json_t *item;

    json_array_foreach(member(document, "AccessControlList.items"), i, item) {
        if (member(item, "value.Grantee.URI") || member(item, "value.Grantee.EmailAddress") ||
            !member_is(item, "value.Grantee.ID", member_text(document, "Owner.ID")))
            return true;
    }
    return false;
}

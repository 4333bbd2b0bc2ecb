#include "gateway/s3/api/tags.h"

#include <strings.h>

#include "common/base/util.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/target.h"

enum {
    TAG_KEY_MAX_CHARACTERS = 128,
    TAG_VALUE_MAX_CHARACTERS = 256
};

static bool is_tag_text(const char *text, size_t max_characters)
{
    size_t characters = 0;

    for (const unsigned char *byte = (const unsigned char *)text; *byte; byte++) {
        if (*byte < ' ' || *byte == 0x7f)
            return false;
        characters += (*byte & 0xc0) != 0x80;
    }
    return characters <= max_characters && utf8_is_valid(text, strlen(text)) &&
           !strstr(text, "\uFFFE") && !strstr(text, "\uFFFF"); /* XML could not give them back */
}

static enum s3_error add_tag(const char *key, const char *value, size_t max_count,
                             Object__Field ***tags, size_t *count, struct error *detail)
{
    if (!key[0] || !is_tag_text(key, TAG_KEY_MAX_CHARACTERS) || strncasecmp(key, "aws:", 4) == 0)
        return s3_fail(
            detail, S3_INVALID_TAG,
            "A tag's key has 1 to %d printable characters, and does not start with aws:.",
            TAG_KEY_MAX_CHARACTERS);
    if (!is_tag_text(value, TAG_VALUE_MAX_CHARACTERS))
        return s3_fail(detail, S3_INVALID_TAG, "A tag's value has at most %d printable characters.",
                       TAG_VALUE_MAX_CHARACTERS);
    if (fields_find(*tags, *count, key))
        return s3_fail(detail, S3_INVALID_TAG, "Two tags have the key %s.", key);
    if (*count == max_count)
        return s3_fail(detail, S3_INVALID_TAG, "There can be at most %zu tags.", max_count);

    fields_add(tags, count, key, value);
    Object__Field *added = (*tags)[*count - 1];
    size_t place = *count - 1;
    for (; place > 0 && strcmp((*tags)[place - 1]->name, key) > 0; place--)
        (*tags)[place] = (*tags)[place - 1];
    (*tags)[place] = added;
    return S3_OK;
}

enum s3_error tags_from_xml(const struct xml_element *parent, size_t max_count,
                            Object__Field ***tags, size_t *count, struct error *detail)
{
    for (const struct xml_element *tag = xml_child(parent, "Tag"); tag; tag = xml_sibling(tag)) {
        const char *key = xml_child_text(tag, "Key");
        const char *value = xml_child_text(tag, "Value");

        if (!key || !value)
            return s3_fail(detail, S3_MALFORMED_XML, "A Tag needs a Key and a Value.");
        S3_TRY(add_tag(key, value, max_count, tags, count, detail));
    }
    return S3_OK;
}

static enum s3_error find_tag_set(const struct xml_element *tagging, const struct xml_element **set,
                                  struct error *detail)
{
    *set = xml_child(tagging, "TagSet");
    if (!*set)
        return s3_fail(detail, S3_MALFORMED_XML, "Tagging needs a TagSet.");
    return S3_OK;
}

enum s3_error tags_from_document(const struct xml_element *tagging, size_t max_count,
                                 Object__Field ***tags, size_t *count, struct error *detail)
{
    const struct xml_element *set;

    S3_TRY(find_tag_set(tagging, &set, detail));
    return tags_from_xml(set, max_count, tags, count, detail);
}

static bool decode_in_place(char *text)
{
    size_t length;

    return http_percent_decode(text, &length, text, strlen(text), true) && strlen(text) == length;
}

enum s3_error tags_from_query(const char *query, Object__Field ***tags, size_t *count,
                              struct error *detail)
{
    char *copy = xstrdup(query);
    enum s3_error error = S3_OK;

    for (char *rest = copy; rest && !error;) {
        char *value = strsep(&rest, "&");
        char *key = strsep(&value, "=");

        if (!key[0] && !value)
            continue;
        if (!decode_in_place(key) || (value && !decode_in_place(value)))
            error = s3_fail(detail, S3_INVALID_ARGUMENT,
                            "x-amz-tagging must be encoded as a URL's query is.");
        else
            error = add_tag(key, value ? value : "", OBJECT_MAX_TAGS, tags, count, detail);
    }
    free(copy);
    return error;
}

void tags_add_xml(struct text *out, Object__Field *const *tags, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        xml_open(out, "Tag");
        xml_add(out, "Key", tags[i]->name);
        xml_add(out, "Value", tags[i]->value);
        xml_close(out, "Tag");
    }
}

static void write_document(struct text *out, Object__Field *const *tags, size_t count)
{
    xml_begin(out, "Tagging");
    xml_open(out, "TagSet");
    tags_add_xml(out, tags, count);
    xml_close(out, "TagSet");
    xml_close(out, "Tagging");
}

enum s3_error tags_describe_bucket(const struct xml_element *parent, struct text *setting,
                                   struct error *detail)
{
    Object__Field **tags = NULL;
    size_t count = 0;
    enum s3_error error = tags_from_xml(parent, BUCKET_MAX_TAGS, &tags, &count, detail);

    if (!error && count)
        write_document(setting, tags, count);
    fields_clear(&tags, &count);
    return error;
}

/* MinIO's clients ask for the tags themselves with this directive. */
void tags_add_count_header(struct s3_request *request, const Object__Record *record)
{
    if (!record->n_tags ||
        target_authorize(request, &request->target, ACTION_GET_OBJECT_TAGGING) != S3_OK)
        return;
    http_add_headerf(request->http, "x-amz-tagging-count", "%zu", record->n_tags);

    const char *directive = http_header(request->head, "x-amz-tagging-directive");
    if (directive && strcmp(directive, "ACCESS") == 0) {
        struct text query = {0};

        fields_add_query(&query, record->tags, record->n_tags);
        http_add_header(request->http, "x-amz-tagging", query.data);
        text_free(&query);
    }
}

enum s3_error handle_get_bucket_tags(struct s3_request *request)
{
    return target_reply_with_setting(request, SETTING_TAGS, S3_NO_SUCH_TAG_SET);
}

enum s3_error handle_put_bucket_tags(struct s3_request *request)
{
    struct text *value = &request->reply;
    const struct xml_element *set;

    S3_TRY(find_tag_set(request->document, &set, &request->detail));
    S3_TRY(tags_describe_bucket(set, value, &request->detail));
    return target_store_setting(request, SETTING_TAGS, bytes_of(value->data, value->length),
                                s3_reply_no_content);
}

enum s3_error handle_delete_bucket_tags(struct s3_request *request)
{
    return target_store_setting(request, SETTING_TAGS, (struct bytes){0}, s3_reply_no_content);
}

enum s3_error handle_get_object_tags(struct s3_request *request)
{
    const Object__Record *record = request->target.version.record;

    write_document(&request->reply, record->tags, record->n_tags);
    target_add_version_header(request);
    return s3_reply_xml(request);
}

/* Any order will do, so long as all sites have the same. */
static bool sorts_after(const Object__Record *a, const Object__Record *b)
{
    for (size_t i = 0; i < MIN(a->n_tags, b->n_tags); i++) {
        int order = strcmp(a->tags[i]->name, b->tags[i]->name);

        if (!order)
            order = strcmp(a->tags[i]->value, b->tags[i]->value);
        if (order)
            return order > 0;
    }
    return a->n_tags > b->n_tags;
}

static enum s3_error replace_object_tags(struct db *db, struct s3_request *request)
{
    S3_TRY(target_reload_object(db, request));

    Object__Record *record = request->target.version.record;
    if (!origin_takes_change(db, request, &record->tags_changed_ms,
                             sorts_after(request->record, record)))
        return S3_OK;
    fields_copy(&record->tags, &record->n_tags, request->record->tags, request->record->n_tags);
    return target_store_version(
        db, request, request->head->method == METHOD_DELETE ? FEED_TAGS_DELETE : FEED_TAGS_PUT);
}

static enum s3_error reply_to_change(struct s3_request *request)
{
    target_add_version_header(request);
    origin_add_outcome_header(request);
    return request->document ? s3_reply_ok(request) : s3_reply_no_content(request);
}

enum s3_error handle_change_object_tags(struct s3_request *request)
{
    Object__Record *wanted = request->record = record_new();

    if (request->document) {
        S3_TRY(tags_from_document(request->document, OBJECT_MAX_TAGS, &wanted->tags,
                                  &wanted->n_tags, &request->detail));
        S3_TRY(target_check_object(request, &request->target, ACTION_PUT_OBJECT_TAGGING));
    }
    return s3_write(request, replace_object_tags, reply_to_change);
}

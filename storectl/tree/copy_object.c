#include "storectl/tree/copy_object.h"

#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"
#include "storectl/interrupt.h"

enum {
    MAX_PARTS = 10000,
    COPY_STALL_S = 3600 /* a gateway that has to move the bytes says nothing until it is done */
};

/* By how their names start. A copy in one request keeps the first of these by itself. */
static const char *const metadata_headers[] = {"cache-control",    "content-disposition",
                                               "content-encoding", "content-language",
                                               "content-type",     "expires",
                                               "x-amz-meta-",      NULL};
static const char *const storage_headers[] = {"x-amz-storage-class", "x-amz-server-side-encryption",
                                              "x-amz-website-redirect-location", NULL};

struct copy {
    struct client *client;
    const struct copy_options *options;
    const char *source_path;
    const char *target_path;
    const json_t *source_query;
    const struct response *source; /* its HEAD */
    const json_t *from;            /* the headers that name it */
    struct error *error;
};

static void keep_headers(json_t *kept, const json_t *headers, const char *const *prefixes)
{
    const char *name;
    json_t *value;

    json_object_foreach((json_t *)headers, name, value) {
        for (const char *const *prefix = prefixes; *prefix; prefix++) {
            if (strncmp(name, *prefix, strlen(*prefix)) == 0)
                json_object_set(kept, name, value);
        }
    }
}

static void add_storage_headers(const struct copy *copy, json_t *headers)
{
    keep_headers(headers, copy->source->headers, storage_headers);
    set_text(headers, "x-amz-storage-class", copy->options->storage_class);
}

static enum status copy_whole(const struct copy *copy)
{
    json_auto_t *headers = json_deep_copy(copy->from);
    json_auto_t *reply = NULL;

    add_storage_headers(copy, headers);
    return client_ask(
        copy->client,
        &(struct request){"PUT", copy->target_path, .headers = headers, .stall_s = COPY_STALL_S},
        &reply, copy->error);
}

static enum status add_tags(const struct copy *copy, json_t *headers)
{
    json_auto_t *query = json_deep_copy(copy->source_query);
    SCOPED_RESPONSE response = {0};
    SCOPED_TEXT tags = {0};
    size_t i;
    const json_t *item;

    set_text(query, "tagging", "");
    TRY(client_send(copy->client, &(struct request){"GET", copy->source_path, .query = query},
                    &response, copy->error));

    json_auto_t *reply = xml_to_json_with_items(&response.body, (const char *[]){"Tag", NULL});
    if (!reply)
        return error_set(copy->error, STATUS_CORRUPT, "its tags cannot be read");
    json_array_foreach(member(reply, "TagSet.items"), i, item) {
        const char *key = member_text(item, "value.Key");
        const char *value = member_text(item, "value.Value");

        text_add(&tags, i ? "&" : "");
        text_add_uri_encoded(&tags, key, strlen(key), false);
        text_add(&tags, "=");
        text_add_uri_encoded(&tags, value, strlen(value), false);
    }
    set_text(headers, "x-amz-tagging", tags.length ? tags.data : NULL);
    return STATUS_OK;
}

static enum status copy_parts(const struct copy *copy, const json_t *upload)
{
    uint64_t size = (uint64_t)copy->source->length;
    uint64_t part_bytes = MAX(copy->options->part_bytes, divide_up(size, MAX_PARTS));
    json_auto_t *query = json_deep_copy(upload);
    json_auto_t *headers = json_deep_copy(copy->from);
    json_auto_t *completed = NULL;
    SCOPED_TEXT body = {0};

    text_add(&body, "<CompleteMultipartUpload>");
    for (uint64_t offset = 0, number = 1; offset < size; offset += part_bytes, number++) {
        json_auto_t *part = NULL;

        json_object_set_new(query, "partNumber", json_sprintf("%" PRIu64, number));
        json_object_set_new(
            headers, "x-amz-copy-source-range",
            json_sprintf("bytes=%" PRIu64 "-%" PRIu64, offset, MIN(offset + part_bytes, size) - 1));
        TRY(client_ask(
            copy->client,
            &(struct request){"PUT", copy->target_path, query, headers, .stall_s = COPY_STALL_S},
            &part, copy->error));
        text_printf(&body, "<Part><PartNumber>%" PRIu64 "</PartNumber><ETag>%s</ETag></Part>",
                    number, member_text(part, "ETag"));
    }
    text_add(&body, "</CompleteMultipartUpload>");
    return client_ask(copy->client,
                      &(struct request){"POST", copy->target_path, upload,
                                        .body = bytes_of(body.data, body.length),
                                        .stall_s = COPY_STALL_S},
                      &completed, copy->error);
}

static enum status copy_in_parts(const struct copy *copy)
{
    json_auto_t *headers = json_object();
    json_auto_t *query = object_of("uploads", "", NULL);
    json_auto_t *started = NULL;

    keep_headers(headers, copy->source->headers, metadata_headers);
    add_storage_headers(copy, headers);
    TRY(add_tags(copy, headers));
    TRY(client_ask(
        copy->client,
        &(struct request){"POST", copy->target_path, query, headers, .ignores_interrupt = true},
        &started, copy->error));

    json_auto_t *upload = object_of("uploadId", member_text(started, "UploadId"), NULL);
    enum status status = copy_parts(copy, upload);

    if (status != STATUS_OK)
        client_ask(
            copy->client,
            &(struct request){"DELETE", copy->target_path, upload, .ignores_interrupt = true}, NULL,
            NULL);
    return status;
}

/* The ETag alone would not do: two opposite moves give each other's source the same bytes again,
 * and both would then delete. */
static enum status delete_source(const struct copy *copy)
{
    json_auto_t *headers =
        object_of("If-Match", copy->source->etag, "x-amz-if-match-last-modified-time",
                  member_text(copy->source->headers, "last-modified"), NULL);
    enum status status =
        client_ask(copy->client, &(struct request){"DELETE", copy->source_path, .headers = headers},
                   NULL, copy->error);

    if (status != STATUS_OK)
        return error_set(copy->error, status, "it was copied, but not deleted: %s",
                         copy->error->message);
    return STATUS_OK;
}

/* An object's time is in whole seconds, so only a write in a later second shows in it. */
static void outwait_second_of(const struct response *head)
{
    if (strcmp(member_text(head->headers, "last-modified"), member_text(head->headers, "date")) ==
        0)
        clock_sleep_ms(1000);
}

/* The answer to a HEAD has no body that could say why. */
static enum status explain_head(enum status status, const struct response *head,
                                struct error *error)
{
    if (head->status == 404)
        return error_set(error, status, "there is no such object or bucket");
    if (head->status == 403)
        return error_set(error, status, "AccessDenied: this key may not read it");
    if (head->status == 400)
        return error_set(error, STATUS_INVALID,
                         "it needs its customer's key (SSE-C), or --version is no version id");
    return status;
}

static json_t *name_source(const char *path, const char *version, const char *etag)
{
    SCOPED_TEXT name = {0};

    text_add_uri_encoded(&name, path, strlen(path), true);
    if (version) {
        text_add(&name, "?versionId=");
        text_add_uri_encoded(&name, version, strlen(version), false);
    }
    return object_of("x-amz-copy-source", name.data, "x-amz-copy-source-if-match", etag, NULL);
}

enum status copy_object(struct client *client, const struct object_name *source,
                        const struct object_name *target, const struct copy_options *options,
                        uint64_t *bytes, struct error *error)
{
    SCOPED_STRING *source_path = object_path(source);
    SCOPED_STRING *target_path = object_path(target);
    SCOPED_RESPONSE head = {0};
    json_auto_t *query = object_of("versionId", options->version, NULL);
    enum status status = client_send(
        client, &(struct request){"HEAD", source_path, query, .keeps_headers = true}, &head, error);

    if (status != STATUS_OK)
        return explain_head(status, &head, error);

    json_auto_t *from = name_source(source_path, options->version, head.etag);
    struct copy copy = {client, options, source_path, target_path, query, &head, from, error};

    *bytes = (uint64_t)head.length;
    if (options->moves)
        outwait_second_of(&head);
    TRY(*bytes > options->part_bytes ? copy_in_parts(&copy) : copy_whole(&copy));
    return options->moves ? delete_source(&copy) : STATUS_OK;
}

enum status drop_folder_object(struct client *client, const struct object_name *source,
                               const struct copy_options *options, struct error *error)
{
    SCOPED_STRING *path = object_path(source);
    SCOPED_RESPONSE head = {0};
    enum status status =
        client_send(client, &(struct request){"HEAD", path, .keeps_headers = true}, &head, error);

    if (status != STATUS_OK)
        return explain_head(status, &head, error);
    if (head.length > 0)
        return error_set(error, STATUS_INVALID,
                         "it holds data, and would have no name at the top of a bucket");
    if (!options->moves)
        return STATUS_OK;
    return delete_source(
        &(struct copy){.client = client, .source_path = path, .source = &head, .error = error});
}

#include "gateway/s3/metadata.h"

#include <assert.h>
#include <stdio.h>

#include "common/base/util.h"
#include "gateway/access/controls.h"
#include "gateway/console/sandbox.h"
#include "gateway/http/date.h"
#include "gateway/s3/api/lock.h"
#include "gateway/s3/api/tags.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/sse/encryption.h"
#include "gateway/s3/storage_class.h"
#include "gateway/s3/website/rules.h"

#define USER_PREFIX "x-amz-meta-"

enum {
    USER_METADATA_MAX_BYTES = 2048,
    CONTENT_HEADERS_MAX_BYTES = 8192
};

static const struct content_header {
    const char *name;
    const char *reply_name;
    const char *override; /* the query parameter that replaces it */
    const char *fallback;
    bool guides_caches;
} content_headers[] = {
    {"cache-control", "Cache-Control", "response-cache-control", NULL, true},
    {"content-disposition", "Content-Disposition", "response-content-disposition", NULL, false},
    {"content-encoding", "Content-Encoding", "response-content-encoding", NULL, false},
    {"content-language", "Content-Language", "response-content-language", NULL, false},
    {"content-type", "Content-Type", "response-content-type", "binary/octet-stream", false},
    {"expires", "Expires", "response-expires", NULL, true},
};

static bool is_user_metadata(const char *name)
{
    return strncmp(name, USER_PREFIX, strlen(USER_PREFIX)) == 0;
}

static bool is_content_header(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(content_headers); i++) {
        if (strcmp(name, content_headers[i].name) == 0)
            return true;
    }
    return false;
}

/* A header that is sent twice is one list. */
static void keep_header(Object__Record *record, const char *name, const char *value)
{
    for (size_t i = 0; i < record->n_headers; i++) {
        Object__Field *field = record->headers[i];

        if (strcmp(field->name, name) == 0) {
            char *joined = xasprintf("%s,%s", field->value, value);

            record_set_string(&field->value, joined);
            free(joined);
            return;
        }
    }
    fields_add(&record->headers, &record->n_headers, name, value);
}

static void keep_content_header(Object__Record *record, const struct http_field *header)
{
    const char *value = header->value;
    struct text encoding = {0};

    if (strcmp(header->name, "content-encoding") == 0) {
        payload_stored_encoding(value, &encoding);
        value = text_string(&encoding);
    }
    if (value[0])
        keep_header(record, header->name, value);
    text_free(&encoding);
}

static enum s3_error read_headers(const struct http_head *head, Object__Record *record,
                                  struct error *detail)
{
    size_t user_bytes = 0;
    size_t content_bytes = 0;

    for (size_t i = 0; i < head->header_count; i++) {
        const struct http_field *header = &head->headers[i];

        if (is_user_metadata(header->name)) {
            if (!http_is_token(header->name))
                return s3_fail(detail, S3_INVALID_ARGUMENT, "%s cannot be a header's name.",
                               header->name);
            user_bytes += strlen(header->name) - strlen(USER_PREFIX) + header->value_length;
            keep_header(record, header->name, header->value);
        } else if (is_content_header(header->name)) {
            content_bytes += header->value_length;
            keep_content_header(record, header);
        }
    }
    const char *location = http_header(head, WEBSITE_REDIRECT_HEADER);
    if (location) {
        S3_TRY(website_check_location(location, detail));
        keep_header(record, WEBSITE_REDIRECT_HEADER, location);
    }
    if (user_bytes > USER_METADATA_MAX_BYTES)
        return s3_fail_plainly(detail, S3_METADATA_TOO_LARGE);
    if (content_bytes > CONTENT_HEADERS_MAX_BYTES)
        return s3_fail_plainly(detail, S3_REQUEST_HEADER_SECTION_TOO_LARGE);
    return S3_OK;
}

static enum s3_error describe_ownership(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    struct text acl = {0};
    const char *owner;
    enum s3_error error =
        controls_for_new_object(db, request->head, &request->caller, &target->bucket,
                                &target->settings, &owner, &acl, &request->detail);

    request->sets_object_acl = true;
    if (!error) {
        /* The admin who brings an object in only acts for the bucket's owner. */
        record_set_string(&request->record->owner, request->origin.kind ? "" : owner);
        record_set_bytes(&request->record->acl, bytes_of(acl.data, acl.length));
    }
    text_free(&acl);
    return error;
}

enum s3_error metadata_describe(struct db *db, struct s3_request *request)
{
    const char *tags = http_header(request->head, "x-amz-tagging");
    Object__Record *record = record_new();

    record_free(request->record);
    request->record = record;
    if (tags)
        S3_TRY(tags_from_query(tags, &record->tags, &record->n_tags, &request->detail));
    S3_TRY(storage_class_describe_object(request, record));
    S3_TRY(lock_describe_object(request, record));
    if (!request->origin.is_sealed)
        S3_TRY(encryption_describe_object(request, record));
    if (request->origin.kind)
        S3_TRY(origin_describe(db, request));
    S3_TRY(read_headers(request->head, record, &request->detail));
    return describe_ownership(db, request);
}

/* As in S3, a redirect is never copied, and a copy can be given one whatever its directive. */
void metadata_copy(struct s3_request *request, const Object__Record *source)
{
    const char *location = http_header(request->head, WEBSITE_REDIRECT_HEADER);
    Object__Record *record = request->record;

    fields_clear(&record->headers, &record->n_headers);
    for (size_t i = 0; i < source->n_headers; i++) {
        const Object__Field *header = source->headers[i];

        if (strcmp(header->name, WEBSITE_REDIRECT_HEADER) != 0)
            fields_add(&record->headers, &record->n_headers, header->name, header->value);
    }
    if (location)
        fields_add(&record->headers, &record->n_headers, WEBSITE_REDIRECT_HEADER, location);
}

static void add_content_header(struct s3_request *request, const Object__Record *record,
                               const struct content_header *header)
{
    const char *value = http_parameter(request->head, header->override);

    if (!value)
        value = fields_find(record->headers, record->n_headers, header->name);
    if (!value)
        value = header->fallback;
    if (value)
        http_add_header(request->http, header->reply_name, value);
    if (value && strcmp(header->name, "content-type") == 0 && !request->visit)
        sandbox_reply(request->http, value);
}

void metadata_add_headers(struct s3_request *request, const Object__Record *record)
{
    for (size_t i = 0; i < ARRAY_SIZE(content_headers); i++)
        add_content_header(request, record, &content_headers[i]);
    for (size_t i = 0; i < record->n_headers; i++) {
        const char *name = record->headers[i]->name;

        if (is_user_metadata(name) || strcmp(name, WEBSITE_REDIRECT_HEADER) == 0)
            http_add_header(request->http, name, record->headers[i]->value);
    }
    storage_class_add_headers(request, record);
}

void metadata_add_cache_headers(struct s3_request *request, const Object__Record *record)
{
    for (size_t i = 0; i < ARRAY_SIZE(content_headers); i++) {
        if (content_headers[i].guides_caches)
            add_content_header(request, record, &content_headers[i]);
    }
}

/* A kind from a later release counts as none. */
static enum digest_kind known_kind(uint32_t kind)
{
    return kind < DIGEST_MD5 ? kind : DIGEST_NONE;
}

enum digest_kind checksum_kind_of(const Object__Record *record)
{
    return known_kind(record->checksum_kind);
}

struct checksum checksum_of_record(const struct s3_request *request, const Object__Record *record)
{
    struct checksum checksum = {.digest.kind = checksum_kind_of(record),
                                .part_count =
                                    record->checksum_is_composite ? record->part_count : 0};

    if (request->origin.is_sealed) /* it is masked, and there is no key */
        return (struct checksum){0};
    if (record->checksum.len)
        memcpy(checksum.digest.bytes, record->checksum.data,
               MIN(record->checksum.len, DIGEST_MAX_BYTES));
    body_key_mask(&request->body_key, record->md5.data, &checksum.digest);
    return checksum;
}

struct checksum checksum_of_part(const struct s3_request *request, const struct part *part)
{
    struct checksum checksum = {.digest.kind = known_kind(part->checksum_kind)};

    static_assert(sizeof part->checksum == DIGEST_MAX_BYTES, "a part holds any checksum");
    memcpy(checksum.digest.bytes, part->checksum, DIGEST_MAX_BYTES);
    body_key_mask(&request->body_key, part->md5, &checksum.digest);
    return checksum;
}

void checksum_store(struct s3_request *request, struct digest digest)
{
    Object__Record *record = request->record;

    body_key_mask(&request->body_key, record->md5.data, &digest);
    record->checksum_kind = digest.kind;
    record_set_bytes(&record->checksum,
                     bytes_of(digest.bytes, digest.kind ? digest_size(digest.kind) : 0));
}

struct checksum_text checksum_text(const struct checksum *checksum)
{
    struct checksum_text text;
    size_t length =
        snprintf(text.chars, sizeof text.chars, "%s", digest_text(&checksum->digest).chars);

    if (checksum->part_count)
        snprintf(text.chars + length, sizeof text.chars - length, "-%u", checksum->part_count);
    return text;
}

struct checksum_element checksum_element(enum digest_kind kind)
{
    struct checksum_element element;

    snprintf(element.chars, sizeof element.chars, "Checksum%s", digest_name(kind));
    return element;
}

const char *checksum_type(const Object__Record *record)
{
    if (!checksum_kind_of(record))
        return NULL;
    return record->checksum_is_composite ? "COMPOSITE" : "FULL_OBJECT";
}

void checksum_add_header(struct s3_request *request, struct checksum checksum)
{
    if (checksum.digest.kind)
        http_add_header(request->http, digest_header(checksum.digest.kind),
                        checksum_text(&checksum).chars);
}

void checksum_add_type_header(struct s3_request *request, const Object__Record *record)
{
    const char *type = checksum_type(record);

    if (type)
        http_add_header(request->http, "x-amz-checksum-type", type);
}

void checksum_add_xml(struct text *out, struct checksum checksum)
{
    if (checksum.digest.kind)
        xml_add(out, checksum_element(checksum.digest.kind).chars, checksum_text(&checksum).chars);
}

void checksum_add_kind_xml(struct text *out, const Object__Record *record)
{
    const char *type = checksum_type(record);

    if (type) {
        xml_add(out, "ChecksumAlgorithm", digest_name(record->checksum_kind));
        xml_add(out, "ChecksumType", type);
    }
}

enum s3_error checksum_requested_kind(struct s3_request *request, enum digest_kind *kind)
{
    const char *name = http_header(request->head, "x-amz-checksum-algorithm");

    if (!name)
        return S3_OK;
    *kind = digest_from_name(name);
    if (*kind == DIGEST_NONE)
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "The checksum algorithm must be CRC32, CRC32C, CRC64NVME, SHA1 or SHA256.");
    return S3_OK;
}

void xml_add_time(struct text *out, const char *name, int64_t time_ms)
{
    xml_add(out, name, date_iso(time_ms / 1000 * 1000).chars);
}

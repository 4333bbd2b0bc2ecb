/* GetObjectAttributes. */
#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/http/date.h"
#include "gateway/s3/conditions.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/sse/encryption.h"
#include "gateway/s3/target.h"

enum {
    PAGE_MAX_PARTS = 1000
};

enum attribute {
    ATTRIBUTE_ETAG,
    ATTRIBUTE_CHECKSUM,
    ATTRIBUTE_PARTS,
    ATTRIBUTE_STORAGE_CLASS,
    ATTRIBUTE_SIZE,
    ATTRIBUTE_COUNT
};

static const char *const attribute_names[ATTRIBUTE_COUNT] = {"ETag", "Checksum", "ObjectParts",
                                                             "StorageClass", "ObjectSize"};

static bool mark_wanted(const char *list, bool wanted[ATTRIBUTE_COUNT])
{
    const char *item;
    size_t length;

    while (http_list_next(&list, &item, &length)) {
        size_t i = 0;

        while (i < ATTRIBUTE_COUNT &&
               bytes_compare(bytes_of(item, length), bytes_of_string(attribute_names[i])) != 0)
            i++;
        if (i == ATTRIBUTE_COUNT)
            return false;
        wanted[i] = true;
    }
    return true;
}

static enum s3_error read_wanted(struct s3_request *request, bool wanted[ATTRIBUTE_COUNT])
{
    bool is_given = false;

    for (size_t i = 0; i < request->head->header_count; i++) {
        const struct http_field *header = &request->head->headers[i];

        if (strcmp(header->name, "x-amz-object-attributes") != 0)
            continue;
        if (!mark_wanted(header->value, wanted))
            return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                           "Invalid attribute name specified.");
        is_given = true;
    }
    if (!is_given)
        return s3_fail(&request->detail, S3_INVALID_REQUEST, "x-amz-object-attributes is missing.");
    return S3_OK;
}

static enum s3_error read_number(struct s3_request *request, const char *header, uint64_t *value)
{
    const char *text = http_header(request->head, header);

    if (text && (!parse_u64(text, value) || *value > INT32_MAX))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "%s must be a whole number.", header);
    return S3_OK;
}

static enum s3_error add_parts(struct db *db, struct s3_request *request)
{
    const struct version *version = &request->target.version;
    struct text *out = &request->reply;
    uint64_t page_size = PAGE_MAX_PARTS;
    uint64_t marker = 0;
    struct part *parts;
    size_t count;

    S3_TRY(read_number(request, "x-amz-max-parts", &page_size));
    S3_TRY(read_number(request, "x-amz-part-number-marker", &marker));
    page_size = MIN(page_size, PAGE_MAX_PARTS);

    enum status status = parts_list(db, &version->content, marker, page_size, &parts, &count);
    xml_open(out, "ObjectParts");
    xml_add_number(out, "PartsCount", version->record->part_count);
    xml_add_number(out, "PartNumberMarker", (int64_t)marker);
    xml_add_number(out, "NextPartNumberMarker", (int64_t)(marker + count));
    xml_add_number(out, "MaxParts", (int64_t)page_size);
    xml_add_bool(out, "IsTruncated", count > 0 && marker + count < version->record->part_count);
    for (size_t i = 0; i < count; i++) {
        xml_open(out, "Part");
        xml_add_number(out, "PartNumber", parts[i].number);
        xml_add_number(out, "Size", (int64_t)parts[i].size);
        if (version->record->checksum_kind)
            checksum_add_xml(out, checksum_of_part(request, &parts[i]));
        xml_close(out, "Part");
    }
    xml_close(out, "ObjectParts");
    free(parts);
    return s3_from_status(request, status);
}

static enum s3_error describe(struct db *db, struct s3_request *request)
{
    bool wanted[ATTRIBUTE_COUNT] = {0};
    struct text *out = &request->reply;

    S3_TRY(read_wanted(request, wanted));
    S3_TRY(target_reload_object(db, request)); /* in the same snapshot as its parts */

    const Object__Record *record = request->target.version.record;
    struct etag etag = record_etag(record);
    S3_TRY(encryption_open(request, record));
    if (encryption_is_closed(request, record)) /* it has been replaced since the first read */
        return s3_from_status(request, STATUS_STALE);
    S3_TRY(conditions_for_read(request->head, record, &request->detail));

    /* Here alone, the ETag has no quotes. */
    xml_begin(out, "GetObjectAttributesResponse");
    if (wanted[ATTRIBUTE_ETAG])
        xml_add_bytes(out, "ETag", bytes_of(etag.chars + 1, strlen(etag.chars) - 2));
    if (wanted[ATTRIBUTE_CHECKSUM] && checksum_type(record)) {
        xml_open(out, "Checksum");
        checksum_add_xml(out, checksum_of_record(request, record));
        xml_add(out, "ChecksumType", checksum_type(record));
        xml_close(out, "Checksum");
    }
    if (wanted[ATTRIBUTE_PARTS] && record->part_count)
        S3_TRY(add_parts(db, request));
    if (wanted[ATTRIBUTE_STORAGE_CLASS])
        xml_add(out, "StorageClass", storage_class_name(record_class(record)));
    if (wanted[ATTRIBUTE_SIZE])
        xml_add_number(out, "ObjectSize", (int64_t)record->size);
    xml_close(out, "GetObjectAttributesResponse");
    return S3_OK;
}

static enum s3_error reply_with_attributes(struct s3_request *request)
{
    http_add_header(request->http, "Last-Modified",
                    date_http(request->target.version.record->modified_ms).chars);
    target_add_version_header(request);
    return s3_reply_xml(request);
}

static enum s3_error read_attributes(struct s3_request *request)
{
    return s3_read(request, describe, reply_with_attributes);
}

enum s3_error handle_get_attributes(struct s3_request *request)
{
    return kms_fetch_key(request, request->target.version.record, &request->body_key,
                         read_attributes);
}

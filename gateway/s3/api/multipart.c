/* Multipart uploads, up to their completion. */
#include "gateway/s3/api/multipart.h"

#include "common/base/clock.h"
#include "common/base/util.h"
#include "gateway/access/policy/condition_keys.h"
#include "gateway/s3/api/multipart_conditions.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/publish.h"
#include "gateway/s3/sse/encryption.h"
#include "gateway/s3/storage_class.h"
#include "gateway/s3/target.h"

struct upload_id_text upload_id_text(const struct id *upload)
{
    struct upload_id_text text;

    hex_encode(text.chars, upload->bytes, ID_SIZE);
    return text;
}

bool upload_id_parse(struct id *upload, const char *text)
{
    return strlen(text) == (size_t)2 * ID_SIZE && hex_decode(upload->bytes, ID_SIZE, text);
}

static enum s3_error from_upload_status(struct s3_request *request, enum status status)
{
    return status == STATUS_NOT_FOUND ? s3_refuse(request, S3_NO_SUCH_UPLOAD)
                                      : s3_from_status(request, status);
}

enum s3_error load_upload(struct db *db, struct s3_request *request)
{
    request->content.bucket = request->target.bucket.id;
    if (!upload_id_parse(&request->content.id, http_parameter(request->head, "uploadId")))
        return s3_refuse(request, S3_NO_SUCH_UPLOAD);
    return from_upload_status(
        request, multipart_find(db, &request->content, s3_key(&request->target), &request->record));
}

/* Only CRCs can be combined into one of the whole object, and S3 has no composite CRC64NVME. */
static enum s3_error choose_checksum(struct s3_request *request)
{
    const char *type = http_header(request->head, "x-amz-checksum-type");
    enum digest_kind kind = DIGEST_NONE;

    S3_TRY(checksum_requested_kind(request, &kind));

    bool can_be_full = kind == DIGEST_CRC32 || kind == DIGEST_CRC32C || kind == DIGEST_CRC64NVME;
    bool can_be_composite = kind != DIGEST_NONE && kind != DIGEST_CRC64NVME;
    bool wants_full = type && strcmp(type, "FULL_OBJECT") == 0;
    bool wants_composite = type && strcmp(type, "COMPOSITE") == 0;

    if (type && !(wants_full && can_be_full) && !(wants_composite && can_be_composite))
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "The checksum type %s does not go with this x-amz-checksum-algorithm.",
                       type);
    request->record->checksum_kind = kind;
    request->record->checksum_is_composite = can_be_composite && !wants_full;
    return S3_OK;
}

static enum s3_error create_upload(struct db *db, struct s3_request *request)
{
    /* The completion decides. Failing now saves the client from sending the parts. */
    S3_TRY(publish_check_conditions(db, request, request->head));
    if (request->origin.kind)
        S3_TRY(origin_enable(db, request));
    if (record_class(request->record) != CLASS_STANDARD)
        S3_TRY(storage_class_enable(db, request));
    return s3_from_status(
        request, multipart_begin(db, &request->content, s3_key(&request->target), request->record));
}

static enum s3_error reply_to_create(struct s3_request *request)
{
    const Object__Record *record = request->record;
    struct text *out = &request->reply;

    if (record->checksum_kind)
        http_add_header(request->http, "x-amz-checksum-algorithm",
                        digest_name(record->checksum_kind));
    checksum_add_type_header(request, record);
    encryption_add_headers(request, record);
    lifecycle_add_abort_headers(request, record);
    xml_begin(out, "InitiateMultipartUploadResult");
    xml_add(out, "Bucket", request->target.bucket_name);
    xml_add(out, "Key", request->target.key);
    xml_add(out, "UploadId", upload_id_text(&request->content.id).chars);
    xml_close(out, "InitiateMultipartUploadResult");
    return s3_reply_xml(request);
}

static enum s3_error store_upload(struct s3_request *request)
{
    return s3_write(request, create_upload, reply_to_create);
}

static enum s3_error make_key(struct s3_request *request)
{
    return kms_make_key(request, store_upload);
}

/* The upload's own time says when it is stale, and its size grows with the parts. */
static void keep_origin(struct s3_request *request)
{
    Object__Record *record = request->record;

    record->origin->modified_ms = record->modified_ms;
    record->origin->is_sealed = request->origin.is_sealed;
    record->size = 0;
}

enum s3_error handle_create_upload(struct s3_request *request)
{
    struct text initiator = {0};

    if (!request->origin.is_sealed)
        S3_TRY(choose_checksum(request));
    if (request->origin.kind)
        keep_origin(request);
    access_add_initiator(&request->caller, &initiator);
    record_set_string(&request->record->initiator, text_string(&initiator));
    text_free(&initiator);
    condition_keys_keep_for_upload(request->head, request->record);
    multipart_conditions_keep(request);
    request->record->modified_ms = clock_wall_ms();
    request->content = (struct content_ref){request->target.bucket.id, id_timed()};
    return origin_prepare(request, make_key);
}

enum s3_error multipart_describe_part(struct s3_request *request)
{
    uint64_t number = 0;

    if (s3_number_parameter(request, "partNumber", PART_MAX_NUMBER, &number) || number == 0)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "Part number must be an integer between 1 and %d, inclusive.",
                       PART_MAX_NUMBER);

    S3_TRY(origin_join_upload(request, request->record));
    if (!request->origin.is_sealed)
        S3_TRY(encryption_open_for_part(request, request->record));

    Object__Record *part = record_new();
    part->encryption = request->record->encryption;
    part->required_features = request->record->required_features;
    record_set_packing(part, 0, 0);
    kms_describe_part(request->record, part);
    part->storage_class = request->record->storage_class;
    part->part_number = number;
    part->checksum_kind =
        request->origin.is_sealed ? DIGEST_NONE : checksum_kind_of(request->record);
    record_set_bytes(&part->upload, bytes_of(request->content.id.bytes, ID_SIZE));
    request->upload_record = request->record;
    request->record = part;
    return S3_OK;
}

static enum s3_error reply_to_part(struct s3_request *request)
{
    http_add_header(request->http, "ETag", record_etag(request->record).chars);
    checksum_add_header(request, checksum_of_record(request, request->record));
    encryption_add_headers(request, request->record);
    return s3_reply_ok(request);
}

static enum s3_error receive_part(struct s3_request *request)
{
    return publish_body(request, request->record->checksum_kind, reply_to_part);
}

enum s3_error handle_upload_part(struct s3_request *request)
{
    S3_TRY(multipart_conditions_check(request, PRECONDITION_ON_NOTHING));
    S3_TRY(multipart_describe_part(request));
    return kms_fetch_key(request, request->upload_record, &request->body_key, receive_part);
}

void multipart_add_xml(const struct s3_request *request, struct text *out, const struct id *upload,
                       const Object__Record *record)
{
    xml_add(out, "UploadId", upload_id_text(upload).chars);
    xml_add_user(out, "Initiator", record->initiator);
    xml_add_user(out, "Owner", target_owner_of(&request->target, record));
    xml_add(out, "StorageClass", storage_class_name(record_class(record)));
    checksum_add_kind_xml(out, record);
}

static void add_part(struct s3_request *request, const struct part *part)
{
    struct text *out = &request->reply;

    xml_open(out, "Part");
    xml_add_number(out, "PartNumber", part->number);
    xml_add_time(out, "LastModified", part->modified_ms);
    xml_add(out, "ETag", etag_of(part->md5, 0).chars);
    xml_add_number(out, "Size", (int64_t)part->size);
    if (!encryption_is_closed(request, request->record))
        checksum_add_xml(out, checksum_of_part(request, part));
    xml_close(out, "Part");
}

static enum s3_error list_parts(struct db *db, struct s3_request *request)
{
    struct text *out = &request->reply;
    uint64_t marker = 0;
    uint64_t page_size;
    struct part *parts;
    size_t count;

    S3_TRY(s3_page_size(request, "max-parts", &page_size));
    S3_TRY(s3_number_parameter(request, "part-number-marker", INT32_MAX, &marker));
    S3_TRY(load_upload(db, request)); /* it may have been completed since the first read */
    S3_TRY(encryption_open_if_given(request, request->record));

    enum status status = parts_list(db, &request->content, marker, page_size + 1, &parts, &count);
    size_t shown = MIN(count, page_size);
    xml_begin(out, "ListPartsResult");
    xml_add(out, "Bucket", request->target.bucket_name);
    xml_add(out, "Key", request->target.key);
    multipart_add_xml(request, out, &request->content.id, request->record);
    xml_add_number(out, "PartNumberMarker", (int64_t)marker);
    xml_add_number(out, "NextPartNumberMarker", shown ? parts[shown - 1].number : 0);
    xml_add_number(out, "MaxParts", (int64_t)page_size);
    xml_add_bool(out, "IsTruncated", shown > 0 && count > shown);
    for (size_t i = 0; i < shown; i++)
        add_part(request, &parts[i]);
    xml_close(out, "ListPartsResult");
    free(parts);
    return s3_from_status(request, status);
}

static enum s3_error reply_with_parts(struct s3_request *request)
{
    lifecycle_add_abort_headers(request, request->record);
    return s3_reply_xml(request);
}

static enum s3_error read_parts(struct s3_request *request)
{
    return s3_read(request, list_parts, reply_with_parts);
}

/* As in S3, only an upload with a checksum algorithm needs its key for this. */
enum s3_error handle_list_parts(struct s3_request *request)
{
    if (!request->record->checksum_kind)
        return read_parts(request);
    return kms_fetch_key(request, request->record, &request->body_key, read_parts);
}

static enum s3_error abort_upload(struct db *db, struct s3_request *request)
{
    return from_upload_status(request,
                              multipart_abort(db, &request->content, s3_key(&request->target)));
}

enum s3_error handle_abort_upload(struct s3_request *request)
{
    S3_TRY(multipart_conditions_check(request, PRECONDITION_ON_NOTHING));
    return s3_write(request, abort_upload, s3_reply_no_content);
}

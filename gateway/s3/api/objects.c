/* PutObject, GetObject and HeadObject. */
#include <inttypes.h>
#include <strings.h>

#include "gateway/http/date.h"
#include "gateway/s3/api/lock.h"
#include "gateway/s3/api/tags.h"
#include "gateway/s3/conditions.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/publish.h"
#include "gateway/s3/replication/replication.h"
#include "gateway/s3/sse/encryption.h"
#include "gateway/s3/target.h"

static enum s3_error reply_to_put(struct s3_request *request)
{
    http_add_header(request->http, "ETag", record_etag(request->record).chars);
    checksum_add_header(request, checksum_of_record(request, request->record));
    checksum_add_type_header(request, request->record);
    publish_add_headers(request);
    return s3_reply_ok(request);
}

enum s3_error load_new_object(struct db *db, struct s3_request *request)
{
    S3_TRY(metadata_describe(db, request));
    return publish_precheck(db, request);
}

static enum s3_error receive_object(struct s3_request *request)
{
    return publish_body(request, DIGEST_NONE, reply_to_put);
}

static enum s3_error make_key(struct s3_request *request)
{
    return kms_make_key(request, receive_object);
}

enum s3_error handle_put_object(struct s3_request *request)
{
    return origin_prepare(request, make_key);
}

struct object_read {
    bool is_unmodified;
    bool is_part;
    struct byte_range range;
    bool has_checksum; /* of exactly that range */
    struct part part;  /* has no number unless the range is one of several parts */
    uint64_t sent;
};

static enum s3_error select_part(struct db *db, struct s3_request *request,
                                 struct object_read *read)
{
    const struct version *version = &request->target.version;
    uint64_t number = 0;
    struct part *part = &read->part;

    S3_TRY(s3_number_parameter(request, "partNumber", PART_MAX_NUMBER, &number));
    if (number == 0)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "Parts are numbered from 1.");
    if (http_header(request->head, "range"))
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "A request cannot have both a Range header and a partNumber.");
    read->is_part = true;
    if (version->record->part_count == 0 && number == 1) {
        read->range.length = version->record->size;
    } else if (part_find(db, &version->content, number, part) == STATUS_OK) {
        read->range = (struct byte_range){.offset = part->offset, .length = part->size};
    } else {
        return s3_refuse(request, S3_INVALID_PART_NUMBER);
    }
    read->has_checksum = version->record->checksum_kind != DIGEST_NONE;
    read->range.is_partial = read->range.length > 0;
    return S3_OK;
}

static enum s3_error select_range(struct s3_request *request, struct object_read *read)
{
    const Object__Record *record = request->target.version.record;

    S3_TRY(range_for_read(request->head, record, &read->range, &request->detail));
    read->has_checksum = record->checksum_kind != DIGEST_NONE && !read->range.is_partial;
    return S3_OK;
}

static bool sends_bytes(const struct s3_request *request, const struct object_read *read)
{
    return request->head->method == METHOD_GET && read->range.length > 0;
}

enum s3_error load_object_range(struct db *db, struct s3_request *request)
{
    const struct version *version = &request->target.version;
    struct object_read *read = s3_state_new(request, sizeof *read, NULL);

    /* Another site asks whether its version is here, and has no key. */
    if (!request->origin.kind)
        S3_TRY(encryption_open(request, version->record));

    enum s3_error error = conditions_for_read(request->head, version->record, &request->detail);
    read->is_unmodified = error == S3_NOT_MODIFIED;
    if (error)
        return read->is_unmodified ? S3_OK : error;
    if (http_parameter(request->head, "partNumber"))
        S3_TRY(select_part(db, request, read));
    else
        S3_TRY(select_range(request, read));
    if (!sends_bytes(request, read))
        return S3_OK;
    return s3_from_status(request, object_reader_load(db, &request->reader, &version->content,
                                                      version->record, read->range.offset,
                                                      read->range.length));
}

static void add_validators(struct s3_request *request)
{
    const Object__Record *record = request->target.version.record;

    http_add_header(request->http, "ETag", record_etag(record).chars);
    http_add_header(request->http, "Last-Modified", date_http(record->modified_ms).chars);
    target_add_version_header(request);
}

static bool sends_checksum(const struct s3_request *request, const struct object_read *read)
{
    const char *mode = http_header(request->head, "x-amz-checksum-mode");

    return read->has_checksum && !request->origin.kind && mode && strcasecmp(mode, "ENABLED") == 0;
}

static void add_checksum(struct s3_request *request, const struct object_read *read)
{
    const Object__Record *record = request->target.version.record;
    struct checksum checksum = read->part.number ? checksum_of_part(request, &read->part)
                                                 : checksum_of_record(request, record);

    if (checksum.digest.kind) {
        checksum_add_header(request, checksum);
        checksum_add_type_header(request, record);
    }
}

static void start_reply(struct s3_request *request)
{
    const struct object_read *read = request->state;
    const struct version *version = &request->target.version;
    const Object__Record *record = version->record;

    add_validators(request);
    http_add_header(request->http, "Accept-Ranges", "bytes");
    metadata_add_headers(request, record);
    tags_add_count_header(request, record);
    encryption_add_headers(request, record);
    lock_add_headers(request, record);
    replication_add_status_header(request);
    if (!version->replaced_ms)
        lifecycle_add_expiration_header(request, record);
    if (sends_checksum(request, read))
        add_checksum(request, read);
    if (read->is_part && record->part_count)
        http_add_headerf(request->http, "x-amz-mp-parts-count", "%u", record->part_count);
    if (read->range.is_partial)
        http_add_headerf(request->http, "Content-Range", "bytes %" PRIu64 "-%" PRIu64 "/%" PRIu64,
                         read->range.offset, read->range.offset + read->range.length - 1,
                         record->size);
    s3_reply_start(request, read->range.is_partial ? 206 : 200, read->range.length);
}

/* The head waits for the first bytes, so that a read that cannot begin still gets a proper error.
 */
static void on_data(enum status status, struct slice plain, void *arg)
{
    struct s3_request *request = arg;
    struct object_read *read = request->state;

    if (status != STATUS_OK) {
        s3_reply_error(request, s3_from_status(request, status));
        return;
    }
    if (read->sent == 0)
        start_reply(request);
    read->sent += plain.length;

    bool has_room = http_send(request->http, plain);
    if (read->sent == read->range.length)
        s3_reply_finish(request);
    else if (has_room)
        object_reader_next(request->reader);
}

static void on_drained(void *arg)
{
    struct s3_request *request = arg;

    object_reader_next(request->reader);
}

static enum s3_error check_overrides(struct s3_request *request)
{
    static const char prefix[] = "response-";

    if (request->credentials.kind != AUTH_ANONYMOUS)
        return S3_OK;
    for (size_t i = 0; i < request->head->parameter_count; i++) {
        if (strncmp(request->head->parameters[i].name, prefix, strlen(prefix)) == 0)
            return s3_fail(&request->detail, S3_INVALID_REQUEST,
                           "Only a signed request can override the reply's headers.");
    }
    return S3_OK;
}

static enum s3_error send_object(struct s3_request *request)
{
    struct object_read *read = request->state;

    if (!sends_bytes(request, read)) {
        start_reply(request);
        return s3_reply_finish(request);
    }
    http_on_drained(request->http, on_drained, request);
    object_reader_start(request->reader, request->worker->store, s3_flow(request),
                        &request->body_key, on_data, request);
    object_reader_next(request->reader);
    return S3_OK;
}

enum s3_error handle_get_object(struct s3_request *request)
{
    const struct version *version = &request->target.version;
    const struct object_read *read = request->state;

    S3_TRY(check_overrides(request));
    if (read->is_unmodified) {
        add_validators(request);
        metadata_add_cache_headers(request, version->record);
        return s3_reply(request, 304, NULL, (struct bytes){0});
    }
    if (request->head->method == METHOD_HEAD && !sends_checksum(request, read))
        return send_object(request);
    return kms_fetch_key(request, version->record, &request->body_key, send_object);
}

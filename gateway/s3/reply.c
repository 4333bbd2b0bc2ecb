#include <inttypes.h>

#include "gateway/console/sandbox.h"
#include "gateway/http/date.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/target.h"
#include "gateway/s3/website/visit.h"

enum {
    STALE_MAX_ATTEMPTS = 8
};

/* Every reply passes here just before it starts. */
static void add_common_headers(struct s3_request *request)
{
    http_add_header(request->http, "x-amz-id-2", request->head->id);
    cors_add_headers(request);
}

enum s3_error s3_reply(struct s3_request *request, unsigned status, const char *content_type,
                       struct bytes body)
{
    add_common_headers(request);
    if (content_type && !request->visit)
        sandbox_reply(request->http, content_type);
    http_reply(request->http, status, content_type, body.data, body.length);
    s3_free(request);
    return S3_OK;
}

static enum s3_error reply_xml(struct s3_request *request, unsigned status)
{
    return s3_reply(request, status, "application/xml",
                    bytes_of(request->reply.data, request->reply.length));
}

enum s3_error s3_reply_xml(struct s3_request *request)
{
    return reply_xml(request, 200);
}

enum s3_error s3_reply_ok(struct s3_request *request)
{
    return s3_reply(request, 200, NULL, (struct bytes){0});
}

enum s3_error s3_reply_no_content(struct s3_request *request)
{
    return s3_reply(request, 204, NULL, (struct bytes){0});
}

void s3_reply_start(struct s3_request *request, unsigned status, uint64_t length)
{
    add_common_headers(request);
    if (request->visit)
        status = visit_object_status(request->visit, status);
    http_start_reply(request->http, status, length);
}

enum s3_error s3_reply_finish(struct s3_request *request)
{
    http_finish(request->http);
    s3_free(request);
    return S3_OK;
}

/* None of these errors reaches a caller who may not know of the version. */
static void add_error_headers(struct s3_request *request, enum s3_error error)
{
    const struct version *version = &request->target.version;

    if (!version->record)
        return;
    if (error == S3_INVALID_RANGE)
        http_add_headerf(request->http, "Content-Range", "bytes */%" PRIu64, version->record->size);
    if (!version->is_marker || request->visit ||
        (error != S3_NO_SUCH_KEY && error != S3_METHOD_NOT_ALLOWED))
        return;
    http_add_header(request->http, "x-amz-delete-marker", "true");
    target_add_version_header(request);
    if (error == S3_METHOD_NOT_ALLOWED) {
        http_add_header(request->http, "Allow", "DELETE");
        http_add_header(request->http, "Last-Modified",
                        date_http(version->record->modified_ms).chars);
    }
}

static void write_error(struct s3_request *request, enum s3_error error)
{
    const struct s3_target *target = &request->target;
    struct text *out = &request->reply;

    text_truncate(out, 0);
    text_add(out, "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error>");
    xml_add(out, "Code", s3_error_code(error));
    xml_add_portable(out, "Message", request->detail.message);
    if (target->bucket_name[0])
        xml_add_portable(out, "BucketName", target->bucket_name);
    if (target->key)
        xml_add_portable(out, "Key", target->key);
    xml_add_portable(out, "Resource", request->head->raw_path);
    xml_add(out, "RequestId", request->head->id);
    xml_add(out, "HostId", request->head->id);
    xml_close(out, "Error");
}

void s3_reply_error(struct s3_request *request, enum s3_error error)
{
    if (http_reply_is_started(request->http)) {
        trace_error(http_trace(request->http), request->head, error, request->detail.message);
        s3_cut(request);
        return;
    }
    if (request->is_stale && request->is_verified && !request->body &&
        request->attempts < STALE_MAX_ATTEMPTS) {
        s3_reset(request);
        s3_start(request);
        return;
    }
    trace_error(http_trace(request->http), request->head, error, request->detail.message);
    add_error_headers(request, error);
    if (request->visit) {
        visit_reply_error(request, error);
        return;
    }
    write_error(request, error);
    reply_xml(request, s3_error_status(error));
}

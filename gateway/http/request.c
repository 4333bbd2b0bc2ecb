/* The handler's side of a request. These functions only change its state and wake the connection,
 * which does the I/O and runs the callbacks. */
#include "gateway/http/request.h"

#include <assert.h>
#include <stdio.h>
#include <string.h>

#include "common/base/clock.h"
#include "common/base/util.h"
#include "gateway/http/connection.h"
#include "gateway/http/date.h"

enum {
    /* An unread body up to this size is read and thrown away, to keep the connection. */
    MAX_DISCARD_BYTES = 256 << 10
};

static const struct {
    unsigned status;
    const char *line;
} status_lines[] = {
    {200, "200 OK"},
    {201, "201 Created"},
    {202, "202 Accepted"},
    {204, "204 No Content"},
    {206, "206 Partial Content"},
    {301, "301 Moved Permanently"},
    {302, "302 Found"},
    {303, "303 See Other"},
    {304, "304 Not Modified"},
    {305, "305 Use Proxy"},
    {307, "307 Temporary Redirect"},
    {308, "308 Permanent Redirect"},
    {400, "400 Bad Request"},
    {403, "403 Forbidden"},
    {404, "404 Not Found"},
    {405, "405 Method Not Allowed"},
    {409, "409 Conflict"},
    {411, "411 Length Required"},
    {412, "412 Precondition Failed"},
    {416, "416 Requested Range Not Satisfiable"},
    {500, "500 Internal Server Error"},
    {501, "501 Not Implemented"},
    {503, "503 Service Unavailable"},
    {507, "507 Insufficient Storage"},
};

struct http_head *http_head(struct http_request *request)
{
    return &request->parser.head;
}

struct loop *http_loop(const struct http_request *request)
{
    return request->connection->set->loop;
}

struct trace *http_trace(struct http_request *request)
{
    return &request->trace;
}

bool http_is_hung_up(const struct http_request *request)
{
    return request->connection->is_closed;
}

void http_on_hang_up(struct http_request *request, void (*hang_up)(void *arg), void *arg)
{
    request->hang_up = hang_up;
    request->hang_up_arg = arg;
    if (http_is_hung_up(request))
        http_connection_wake(request->connection);
}

static void queue_string(struct http_request *request, const char *string)
{
    if (!http_is_hung_up(request))
        output_push_copy(&request->output, string, strlen(string));
}

void http_read_body(struct http_request *request, const struct http_body_reader *reader, void *arg)
{
    assert(!request->reader.data && !request->is_reply_started);
    request->reader = *reader;
    request->reader_arg = arg;
    if (request->parser.expects_continue)
        queue_string(request, "HTTP/1.1 100 Continue\r\n\r\n");
    request->parser.expects_continue = false;
    http_connection_wake(request->connection);
}

void http_resume_body(struct http_request *request)
{
    if (!request->is_body_paused)
        return;
    request->is_body_paused = false;
    http_connection_wake(request->connection);
}

void http_abandon_body(struct http_request *request)
{
    request->reader = (struct http_body_reader){0};
}

bool http_is_reading_body(const struct http_request *request)
{
    return request->reader.data != NULL;
}

void http_add_header(struct http_request *request, const char *name, const char *value)
{
    if (!http_is_token(name))
        return;

    struct text *headers = &request->reply_headers;
    text_add(headers, name);
    text_add(headers, ": ");
    size_t start = headers->length;
    text_add(headers, value);
    for (char *c = headers->data + start; *c; c++) {
        if (((unsigned char)*c < ' ' && *c != '\t') || *c == '\x7f')
            *c = ' ';
    }
    text_add(headers, "\r\n");
}

void http_add_headerf(struct http_request *request, const char *name, const char *format, ...)
{
    struct text value = {0};
    va_list arguments;
    va_start(arguments, format);
    text_vprintf(&value, format, arguments);
    va_end(arguments);
    http_add_header(request, name, text_string(&value));
    text_free(&value);
}

/* Forgets the headers added so far, for an error that replaces the reply being prepared. */
static void http_clear_headers(struct http_request *request)
{
    text_free(&request->reply_headers);
}

static bool can_keep_alive(const struct http_request *request)
{
    const struct http_parser *parser = &request->parser;
    /* A client that was never told to continue may or may not send its body. */
    if (!parser->keeps_alive || parser->expects_continue || request->connection->set->is_draining)
        return false;
    if (transport_is_worn_out(&request->connection->transport))
        return false;
    return parser->has_body || (parser->head.content_length != HTTP_LENGTH_UNKNOWN &&
                                parser->body_left <= MAX_DISCARD_BYTES);
}

static void add_framing_headers(struct http_request *request, unsigned status, uint64_t length)
{
    struct text *headers = &request->reply_headers;
    bool has_no_content = status == 204 || status == 304;
    request->is_reply_bodiless = has_no_content || request->parser.head.method == METHOD_HEAD;
    request->reply_left = request->is_reply_bodiless ? 0 : length;
    request->must_close |= !can_keep_alive(request);

    if (length != HTTP_LENGTH_UNKNOWN && !has_no_content) {
        text_printf(headers, "Content-Length: %llu\r\n", (unsigned long long)length);
    } else if (!request->is_reply_bodiless && request->parser.is_http_1_0) {
        request->must_close = true;
    } else if (!request->is_reply_bodiless) {
        request->is_reply_chunked = true;
        text_add(headers, "Transfer-Encoding: chunked\r\n");
    }

    if (request->must_close)
        text_add(headers, "Connection: close\r\n");
    else if (request->parser.is_http_1_0)
        text_add(headers, "Connection: keep-alive\r\n");
    text_add(headers, "\r\n");
}

const char *http_status_line(unsigned status)
{
    for (size_t i = 0; i < ARRAY_SIZE(status_lines); i++) {
        if (status_lines[i].status == status)
            return status_lines[i].line;
    }
    return NULL;
}

static char *put_status(char *out, unsigned status)
{
    const char *line = http_status_line(status);

    if (line)
        return stpcpy(out, line);
    return out + snprintf(out, sizeof "999 Status", "%03u Status", status % 1000);
}

static void queue_head(struct http_request *request, unsigned status)
{
    enum {
        FIXED_LINES_BYTES = 192
    };
    const struct text *headers = &request->reply_headers;
    struct slice slice = slice_new(FIXED_LINES_BYTES + headers->length);
    char *out = put_status(stpcpy((char *)slice.data, "HTTP/1.1 "), status);
    out = stpcpy(out, "\r\nServer: stripestore\r\nDate: ");
    out = stpcpy(out, date_http(clock_wall_ms()).chars);
    out = stpcpy(out, "\r\nx-amz-request-id: ");
    out = stpcpy(out, request->parser.head.id);
    out = stpcpy(out, "\r\n");
    out = mempcpy(out, headers->data, headers->length);
    slice.length = (size_t)(out - (char *)slice.data);
    output_push(&request->output, slice);
}

void http_start_reply(struct http_request *request, unsigned status, uint64_t length)
{
    assert(!request->is_reply_started);
    request->is_reply_started = true;
    request->trace.status = status;
    http_abandon_body(request);
    add_framing_headers(request, status, length);
    request->trace.reply_bytes = request->reply_left;
    if (!http_is_hung_up(request))
        queue_head(request, status);
    http_clear_headers(request);
    http_connection_wake(request->connection);
}

bool http_reply_is_started(const struct http_request *request)
{
    return request->is_reply_started;
}

static void queue_body(struct http_request *request, struct slice slice)
{
    if (request->is_reply_chunked) {
        char size_line[24];
        snprintf(size_line, sizeof size_line, "%zx\r\n", slice.length);
        queue_string(request, size_line);
    } else if (request->reply_left != HTTP_LENGTH_UNKNOWN) {
        assert(slice.length <= request->reply_left);
        request->reply_left -= slice.length;
    }
    output_push(&request->output, slice_ref(slice));
    if (request->is_reply_chunked)
        queue_string(request, "\r\n");
}

bool http_send(struct http_request *request, struct slice slice)
{
    assert(request->is_reply_started);
    if (http_is_hung_up(request))
        return false;
    if (slice.length > 0 && !request->is_reply_bodiless)
        queue_body(request, slice);
    http_connection_wake(request->connection);

    bool is_full = request->output.bytes >= HTTP_FULL_OUTPUT_BYTES ||
                   request->output.count >= HTTP_FULL_OUTPUT_SLICES;
    request->wants_drained |= is_full;
    return !is_full;
}

void http_on_drained(struct http_request *request, void (*drained)(void *arg), void *arg)
{
    request->drained = drained;
    request->drained_arg = arg;
    if (request->wants_drained)
        http_connection_wake(request->connection);
}

static void let_go(struct http_request *request)
{
    request->is_held = false;
    http_abandon_body(request);
    request->drained = NULL;
    http_connection_wake(request->connection);
}

void http_finish(struct http_request *request)
{
    if (request->is_reply_chunked)
        queue_string(request, "0\r\n\r\n");
    request->is_cut = !request->is_reply_started ||
                      (request->reply_left != 0 && request->reply_left != HTTP_LENGTH_UNKNOWN);
    let_go(request);
}

void http_cut(struct http_request *request)
{
    request->is_cut = true;
    let_go(request);
}

void http_reply(struct http_request *request, unsigned status, const char *content_type,
                const void *body, size_t length)
{
    if (content_type)
        http_add_header(request, "Content-Type", content_type);
    http_start_reply(request, status, length);
    if (request->reply_left > 0 && !http_is_hung_up(request))
        output_push_copy(&request->output, body, length);
    let_go(request);
}

void http_refuse(struct http_request *request, enum s3_error error, const char *message)
{
    struct text body = {0};
    text_printf(&body,
                "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<Error><Code>%s</Code>"
                "<Message><![CDATA[%s]]></Message><RequestId>%s</RequestId></Error>",
                s3_error_code(error), message, request->parser.head.id);
    request->must_close = true;
    trace_error(&request->trace, &request->parser.head, error, message);
    http_reply(request, s3_error_status(error), "application/xml", body.data, body.length);
    text_free(&body);
}

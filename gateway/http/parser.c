#include "gateway/http/parser.h"

#include <string.h>
#include <strings.h>

#include "common/base/util.h"
#include "gateway/http/host.h"

enum {
    AFTER_DATA = -1
};

/* llhttp 8 takes any byte for the LF after a CR, and any two for the CRLF after a chunk. It also
 * lets a lone LF end some lines, and joins folded ones. A proxy in front may read each of these
 * otherwise, and so see the request end elsewhere. */
static bool has_plain_lines(struct http_parser *parser, const uint8_t *data, const uint8_t *end)
{
    for (; data < end; parser->previous = *data++) {
        if ((parser->previous == '\r') != (*data == '\n') ||
            (parser->previous == '\n' && (*data == ' ' || *data == '\t')) ||
            (parser->previous == AFTER_DATA && *data != '\r'))
            return false;
    }
    return true;
}

static struct http_parser *parser_of(llhttp_t *llhttp)
{
    return CONTAINER_OF(llhttp, struct http_parser, llhttp);
}

/* The trailers of a chunked body come through the same callbacks as headers, and are ignored. */
static int on_string(llhttp_t *llhttp, const char *data, size_t length)
{
    struct http_parser *parser = parser_of(llhttp);
    if (!parser->has_head)
        text_append(&parser->strings, data, length);
    return 0;
}

static int on_string_end(llhttp_t *llhttp)
{
    return on_string(llhttp, "", 1);
}

static int on_header_end(llhttp_t *llhttp)
{
    struct http_parser *parser = parser_of(llhttp);
    if (!parser->has_head)
        parser->head.header_count++;
    return on_string_end(llhttp);
}

static int on_head_end(llhttp_t *llhttp)
{
    llhttp->upgrade = 0; /* an offer of another protocol is ignored */
    return HPE_PAUSED;
}

static int on_chunk_data(llhttp_t *llhttp, const char *data, size_t length)
{
    struct http_parser *parser = parser_of(llhttp);
    if (!has_plain_lines(parser, parser->framing, (const uint8_t *)data))
        return -1;
    parser->framing = (const uint8_t *)data + length;
    parser->previous = AFTER_DATA;

    if (parser->body_end != (const uint8_t *)data)
        memmove(parser->body_end, data, length);
    parser->body_end += length;
    return 0;
}

static int on_message_end(llhttp_t *llhttp)
{
    parser_of(llhttp)->has_body = true;
    return HPE_PAUSED;
}

static const llhttp_settings_t settings = {
    .on_url = on_string,
    .on_url_complete = on_string_end,
    .on_header_field = on_string,
    .on_header_field_complete = on_string_end,
    .on_header_value = on_string,
    .on_header_value_complete = on_header_end,
    .on_headers_complete = on_head_end,
    .on_body = on_chunk_data,
    .on_message_complete = on_message_end,
};

void http_parser_init(struct http_parser *parser)
{
    llhttp_init(&parser->llhttp, HTTP_REQUEST, &settings);
}

void http_parser_free(struct http_parser *parser)
{
    text_free(&parser->strings);
    free(parser->head.parameters);
}

static enum http_method method_of(const llhttp_t *llhttp)
{
    switch (llhttp->method) {
    case HTTP_GET:
        return METHOD_GET;
    case HTTP_HEAD:
        return METHOD_HEAD;
    case HTTP_PUT:
        return METHOD_PUT;
    case HTTP_POST:
        return METHOD_POST;
    case HTTP_DELETE:
        return METHOD_DELETE;
    case HTTP_OPTIONS:
        return METHOD_OPTIONS;
    default:
        return METHOD_OTHER;
    }
}

/* llhttp lets a space into a name, which a proxy might read as another header. */
static bool split_headers(struct http_head *head, char *strings)
{
    for (size_t i = 0; i < head->header_count; i++) {
        char *name = strings;
        char *value = name + strlen(name) + 1;
        size_t length = strlen(value);
        strings = value + length + 1;

        while (length > 0 && (value[length - 1] == ' ' || value[length - 1] == '\t'))
            value[--length] = '\0';
        if (!http_is_token(name))
            return false;
        http_lower_case(name);
        head->headers[i] = (struct http_field){name, value, length};
    }
    head->sent_header_count = head->header_count;
    return true;
}

/* Writes the name, the name in lower case and the value at `*space`. */
static bool add_parameter(struct http_head *head, const char *text, size_t length, char **space)
{
    const char *equals = memchr(text, '=', length);
    size_t name_span = equals ? (size_t)(equals - text) : length;
    size_t value_offset = equals ? name_span + 1 : length;

    char *name = *space;
    size_t name_length;
    if (!http_percent_decode(name, &name_length, text, name_span, true) ||
        strlen(name) != name_length)
        return false;
    char *lower_name = memcpy(name + name_length + 1, name, name_length + 1);
    http_lower_case(lower_name);

    char *value = lower_name + name_length + 1;
    size_t value_length;
    if (!http_percent_decode(value, &value_length, text + value_offset, length - value_offset,
                             true))
        return false;
    head->parameters[head->parameter_count++] = (struct http_field){name, value, value_length};
    *space = value + value_length + 1;
    return true;
}

static bool split_query(struct http_head *head, const char *query, char *space)
{
    while (*query) {
        size_t length = strcspn(query, "&");
        if (length > 0 && !add_parameter(head, query, length, &space))
            return false;
        query += length + (query[length] == '&');
    }
    return true;
}

static size_t count_parameters(const char *query)
{
    size_t count = *query != '\0';
    for (; (query = strchr(query, '&')); query++)
        count++;
    return count;
}

/* A client that takes the gateway for a proxy puts the scheme and the host first. */
static const char *authority_of(const char *target)
{
    if (strncasecmp(target, "http://", 7) != 0 && strncasecmp(target, "https://", 8) != 0)
        return NULL;
    return strchr(target, '/') + 2;
}

static const char *path_of(const char *target)
{
    const char *authority = authority_of(target);
    const char *path = authority ? strchr(authority, '/') : target;
    return path ? path : "/";
}

static enum s3_error split_head(struct http_parser *parser, struct error *detail)
{
    struct http_head *head = &parser->head;
    char *target = parser->strings.data;
    size_t target_length = strlen(target);
    char *query = strchrnul(target, '?');
    if (*query)
        *query++ = '\0';

    size_t parameter_count = count_parameters(query);
    if (parameter_count > HTTP_MAX_PARAMETERS || head->header_count > HTTP_MAX_HEADERS)
        return s3_fail_plainly(detail, S3_REQUEST_HEADER_SECTION_TOO_LARGE);

    /* One block: the parameters, the headers with room to adopt each parameter, decoded text. */
    size_t field_count = 2 * parameter_count + head->header_count;
    size_t text_size = 2 * target_length + 3 * parameter_count + 2;
    head->parameters = xmalloc(field_count * sizeof(struct http_field) + text_size);
    head->headers = head->parameters + parameter_count;
    if (!split_headers(head, target + target_length + 1))
        return s3_fail(detail, S3_BAD_REQUEST, "A header's name is not valid.");

    char *path = (char *)(head->parameters + field_count);
    head->raw_path = path_of(target);
    head->raw_query = query;
    head->path = path;
    if (head->raw_path[0] != '/' ||
        !http_percent_decode(path, &head->path_length, head->raw_path, strlen(head->raw_path),
                             false) ||
        !split_query(head, query, path + head->path_length + 1))
        return s3_fail_plainly(detail, S3_INVALID_URI);
    return S3_OK;
}

static enum s3_error read_framing(struct http_parser *parser, struct error *detail)
{
    const llhttp_t *llhttp = &parser->llhttp;
    struct http_head *head = &parser->head;
    if (llhttp->http_major != 1)
        return s3_fail(detail, S3_BAD_REQUEST, "Only HTTP/1.0 and HTTP/1.1 are spoken here.");
    parser->is_http_1_0 = llhttp->http_minor == 0;
    parser->keeps_alive = llhttp_should_keep_alive(llhttp);

    const char *expect = http_header(head, "expect");
    parser->expects_continue =
        expect && !parser->is_http_1_0 && strcasecmp(expect, "100-continue") == 0;

    const char *encoding = http_header(head, "transfer-encoding");
    if (encoding) {
        if (parser->is_http_1_0)
            return s3_fail(detail, S3_BAD_REQUEST, "HTTP/1.0 has no Transfer-Encoding.");
        if (!(llhttp->flags & F_CHUNKED) || strcasecmp(encoding, "chunked") != 0)
            return s3_fail(detail, S3_NOT_IMPLEMENTED, "The only Transfer-Encoding is chunked.");
        head->content_length = HTTP_LENGTH_UNKNOWN;
        return S3_OK;
    }
    if (llhttp->content_length > INT64_MAX)
        return s3_fail(detail, S3_BAD_REQUEST, "The Content-Length is out of range.");
    head->content_length = parser->body_left = llhttp->content_length;
    parser->has_body = parser->body_left == 0;
    return S3_OK;
}

enum s3_error http_parse_head(struct http_parser *parser, const uint8_t *data, size_t length,
                              size_t *used, struct error *detail)
{
    llhttp_t *llhttp = &parser->llhttp;
    *used = MIN(length, HTTP_MAX_HEAD_BYTES - parser->framing_bytes);
    llhttp_errno_t result = llhttp_execute(llhttp, (const char *)data, *used);
    if (result == HPE_PAUSED)
        *used = (size_t)(llhttp_get_error_pos(llhttp) - (const char *)data);
    parser->head.method = parser->strings.length > 0 ? method_of(llhttp) : METHOD_OTHER;
    if (result != HPE_OK && result != HPE_PAUSED)
        return s3_fail(detail, S3_BAD_REQUEST, "The request is not valid HTTP: %s.",
                       llhttp_get_error_reason(llhttp));
    if (!has_plain_lines(parser, data, data + *used))
        return s3_fail(detail, S3_BAD_REQUEST, "Each line must end in CRLF, and none be folded.");
    if (result == HPE_OK) {
        parser->framing_bytes += *used;
        if (parser->framing_bytes == HTTP_MAX_HEAD_BYTES)
            return s3_fail_plainly(detail, S3_REQUEST_HEADER_SECTION_TOO_LARGE);
        return S3_OK;
    }

    llhttp_resume(llhttp);
    parser->framing_bytes = 0;
    parser->head.method_name = llhttp_method_name(llhttp->method);
    S3_TRY(split_head(parser, detail));
    S3_TRY(read_framing(parser, detail));
    S3_TRY(http_check_host(&parser->head, authority_of(parser->strings.data), parser->is_http_1_0,
                           detail));
    parser->has_head = true;
    return S3_OK;
}

static bool parse_chunks(struct http_parser *parser, uint8_t *data, size_t *length,
                         size_t *body_length)
{
    parser->framing = parser->body_end = data;
    llhttp_errno_t result = llhttp_execute(&parser->llhttp, (const char *)data, *length);
    *body_length = (size_t)(parser->body_end - data);
    if (result == HPE_OK) {
        if (!has_plain_lines(parser, parser->framing, data + *length))
            return false;
        parser->framing_bytes = *body_length > 0 ? 0 : parser->framing_bytes + *length;
        *length = *body_length;
        return parser->framing_bytes <= HTTP_MAX_HEAD_BYTES;
    }
    if (result != HPE_PAUSED)
        return false;

    const uint8_t *next = (const uint8_t *)llhttp_get_error_pos(&parser->llhttp);
    if (!has_plain_lines(parser, parser->framing, next))
        return false;
    size_t next_length = (size_t)(data + *length - next);
    memmove(parser->body_end, next, next_length);
    *length = *body_length + next_length;
    return true;
}

bool http_parse_body(struct http_parser *parser, uint8_t *data, size_t *length, size_t *body_length)
{
    if (parser->head.content_length == HTTP_LENGTH_UNKNOWN)
        return parse_chunks(parser, data, length, body_length);

    *body_length = MIN(*length, parser->body_left);
    parser->body_left -= *body_length;
    parser->has_body = parser->body_left == 0;
    return true;
}

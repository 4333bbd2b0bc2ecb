/* What a client sent before the body. Plain values, which any thread may read. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#define HTTP_LENGTH_UNKNOWN UINT64_MAX

enum {
    HTTP_MAX_HEAD_BYTES = 32 << 10, /* the request line and all headers */
    HTTP_MAX_HEADERS = 256,
    HTTP_MAX_PARAMETERS = 128,
    HTTP_REQUEST_ID_SIZE = 17,
    HTTP_PEER_TEXT_SIZE = 46
};

enum http_method {
    METHOD_GET,
    METHOD_HEAD,
    METHOD_PUT,
    METHOD_POST,
    METHOD_DELETE,
    METHOD_OPTIONS,
    METHOD_OTHER
};

/* A header or a query parameter. Both strings end in a NUL. */
struct http_field {
    const char *name;
    const char *value;   /* "" if there is none */
    size_t value_length; /* a parameter's value may hold NULs, a header's never does */
};

struct http_head {
    enum http_method method;
    const char *method_name;
    const char *raw_path;  /* as sent, without the query; starts with a slash */
    const char *raw_query; /* likewise, without the question mark; "" for none */
    const char *path;      /* percent-decoded and not normalised; may hold NULs and any bytes */
    size_t path_length;
    struct http_field *parameters; /* decoded, in the order sent */
    size_t parameter_count;
    struct http_field *headers; /* names in lower case, values trimmed, in the order sent */
    size_t header_count;
    size_t sent_header_count; /* the rest come from http_adopt_header() */
    uint64_t content_length;  /* 0 without a body, HTTP_LENGTH_UNKNOWN for a chunked one */

    /* The client's, also behind a trusted proxy. */
    uint8_t peer[16]; /* an IPv6 address, or an IPv4 one mapped into it */
    bool is_tls;
    bool is_proxied;

    bool is_on_website_port;

    char id[HTTP_REQUEST_ID_SIZE]; /* every reply carries it as x-amz-request-id */
};

/* The first of that name, or NULL. A header's `name` is given in lower case. */
const char *http_header(const struct http_head *head, const char *name);
const char *http_parameter(const struct http_head *head, const char *name);
const char *http_field_value(const struct http_field *fields, size_t count, const char *name);
const struct http_field *http_find_parameter(const struct http_head *head, const char *name);

/* Lets a query parameter count as a header, unless there is one of its name. False if a header
 * could not hold it. */
bool http_adopt_header(struct http_head *head, size_t parameter_index);

void http_peer_text(const struct http_head *head, char text[HTTP_PEER_TEXT_SIZE]);

/* Writes at most `length` bytes and a NUL; `out` may be `text`. False on a malformed escape. */
bool http_percent_decode(char *out, size_t *out_length, const char *text, size_t length,
                         bool plus_is_space);

/* Steps through a comma-separated list, giving each item without the blanks around it. */
bool http_list_next(const char **cursor, const char **item, size_t *length);

/* Whether `text` can be a header's name. */
bool http_is_token(const char *text);
void http_lower_case(char *text);

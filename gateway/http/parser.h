/* Turns the bytes of one request into its head and its body. No I/O. */
#pragma once

#include <llhttp.h>

#include "common/base/text.h"
#include "gateway/http/head.h"
#include "gateway/s3_error.h"

struct http_parser {
    struct http_head head;
    bool has_head;
    bool has_body; /* to its end */
    bool is_http_1_0;
    bool keeps_alive;
    bool expects_continue;
    uint64_t body_left; /* of a body with a Content-Length */

    llhttp_t llhttp;
    struct text strings;    /* the target, then each header's name and value, all ending in NULs */
    size_t framing_bytes;   /* of the head, or since the last byte of a chunked body */
    const uint8_t *framing; /* where the bytes of a chunked body that are not data resume */
    int previous;           /* the last byte of framing, or AFTER_DATA */
    uint8_t *body_end;      /* where the next chunk's data goes */
};

/* `parser` starts zeroed, and does not move afterwards. */
void http_parser_init(struct http_parser *parser);
void http_parser_free(struct http_parser *parser);

/* Uses all of `data`, unless the head ends in it. */
enum s3_error http_parse_head(struct http_parser *parser, const uint8_t *data, size_t length,
                              size_t *used, struct error *detail);

/* Takes the framing out in place: `data` is left with `body_length` bytes of the body, then what
 * follows the request, and `length` counts both. False if the framing is broken. */
bool http_parse_body(struct http_parser *parser, uint8_t *data, size_t *length,
                     size_t *body_length);

/* One exchange with a client. Call everything here on the request's loop.
 *
 * The handler owns the request until it lets go, exactly once, with http_reply(), http_finish() or
 * http_cut(). Until then the request and its head stay valid, whatever the client does; after
 * that no callback runs. No callback ever runs from inside one of these functions, and each of
 * them may be called from any callback. */
#pragma once

#include "common/base/buffer.h"
#include "gateway/http/head.h"
#include "gateway/trace.h"

struct http_request;
struct loop;

struct http_head *http_head(struct http_request *request);
struct loop *http_loop(const struct http_request *request);
struct trace *http_trace(struct http_request *request);

/* Runs `hang_up` at most once, when the connection is lost, times out, or is cut by a stop. It is
 * the last callback. The other functions then do nothing, but the handler must still let go. A
 * second call replaces the callback. A client that closes after a whole request may only have shut
 * down its sending side, so that shows when the reply is written. */
void http_on_hang_up(struct http_request *request, void (*hang_up)(void *arg), void *arg);
bool http_is_hung_up(const struct http_request *request);

enum http_body_end {
    HTTP_BODY_WHOLE,
    HTTP_BODY_MALFORMED, /* the chunked framing is broken */
    HTTP_BODY_TIMED_OUT
};

struct http_body_reader {
    /* Returns how much it took; the bytes are borrowed. Taking less than all stops the body until
     * http_resume_body(), and the rest is then offered again. */
    size_t (*data)(void *arg, const uint8_t *data, size_t length);

    /* No more comes. However the body ended, the client can still be answered. */
    void (*end)(void *arg, enum http_body_end end);

    /* May be NULL. Asked before the `end` of a whole body. False stops the body, likewise. */
    bool (*can_end)(void *arg);
};

/* Asks for the body, at most once, and sends `100 Continue` if the client waits for it. Starting
 * the reply ends the reader's callbacks, and what is left of the body is thrown away. */
void http_read_body(struct http_request *request, const struct http_body_reader *reader, void *arg);
void http_resume_body(struct http_request *request);

/* Ends the reader's callbacks before there is a reply. */
void http_abandon_body(struct http_request *request);
bool http_is_reading_body(const struct http_request *request);

/* Adds a header to the coming reply. No name or value can split it: a header whose name is not a
 * token is left out, and control characters in a value become spaces. The server itself writes
 * Date, Server, Connection, Content-Length, Transfer-Encoding and x-amz-request-id. */
void http_add_header(struct http_request *request, const char *name, const char *value);
void http_add_headerf(struct http_request *request, const char *name, const char *format, ...)
    __attribute__((format(printf, 3, 4)));

/* Such as "404 Not Found"; NULL for a status that has no phrase here. */
const char *http_status_line(unsigned status);

/* Sends a whole reply, copying `body`, and lets go. `content_type` may be NULL. */
void http_reply(struct http_request *request, unsigned status, const char *content_type,
                const void *body, size_t length);

/* Starts a reply of `length` bytes, or a chunked one for HTTP_LENGTH_UNKNOWN. For HEAD, 204 and
 * 304 no body is sent or needed. What is queued in one turn of the loop leaves in one write. */
void http_start_reply(struct http_request *request, unsigned status, uint64_t length);
bool http_reply_is_started(const struct http_request *request);

/* Queues a reference to `slice`. False means that enough is queued: wait for `drained`. */
bool http_send(struct http_request *request, struct slice slice);

/* `drained` runs once after each http_send() that returned false, when there is room again. */
void http_on_drained(struct http_request *request, void (*drained)(void *arg), void *arg);

/* Lets go, and what is queued is still sent. A body short of its length cuts the connection. */
void http_finish(struct http_request *request);

/* Lets go and closes the connection, so that the client cannot take the reply for complete. */
void http_cut(struct http_request *request);

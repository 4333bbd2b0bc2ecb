/* What the files of the HTTP server share. Handlers use request.h. */
#pragma once

#include <event2/event.h>
#include <sys/queue.h>

#include "gateway/http/output.h"
#include "gateway/http/parser.h"
#include "gateway/http/proxies.h"
#include "gateway/http/server.h"
#include "gateway/http/transport.h"

enum {
    HTTP_SMALL_READ_BYTES = 16 << 10,
    HTTP_LARGE_READ_BYTES = 256 << 10,
    HTTP_FULL_OUTPUT_BYTES = 512 << 10,
    HTTP_FULL_OUTPUT_SLICES = 256
};

/* The connections of one loop. */
struct connection_set {
    struct loop *loop;
    http_handler handler;
    void *handler_arg;
    void (*on_gone)(struct connection_set *set); /* a connection has been freed */
    const struct proxies *proxies;
    uint64_t next_warning_ms; /* about a PROXY header */
    uint64_t idle_timeout_ms;
    bool is_draining; /* each reply ends its connection */
    bool is_stopping;

    LIST_HEAD(, http_connection) connections;
    uint8_t *scratch;  /* every read lands here, so that an idle connection holds no buffer */
    size_t kept_bytes; /* of input that has been copied out of `scratch` */
    size_t turn_bytes; /* moved by the connection that is running */
    uint64_t next_request_id;
};

/* What the client has to do next. */
enum wait {
    WAIT_NOTHING,
    WAIT_REQUEST,
    WAIT_HEAD,
    WAIT_BODY,
    WAIT_OUTPUT,
    WAIT_CLOSE
};

struct http_connection {
    struct connection_set *set;
    LIST_ENTRY(http_connection) link;
    struct transport transport;
    struct event *event;
    struct task task;
    struct timer *next_turn;      /* made when first needed */
    struct http_request *request; /* from its first byte until its reply is written */
    struct origin origin;

    uint8_t *input; /* read and not yet used; in the set's scratch or in `kept` */
    size_t input_length;
    uint8_t *kept;
    size_t kept_size;

    enum wait wait;
    uint64_t deadline_ms;
    size_t progress_bytes; /* moved since the deadline was set */

    bool is_on_website_port;
    bool is_over_limit; /* admitted only to be told SlowDown */
    bool is_opened;     /* past the place where a PROXY header can be */
    bool has_served;
    bool is_readable;
    bool is_writable;
    bool was_read_short; /* the last read emptied the socket, and no event has come since */
    bool has_seen_close;
    bool is_lingering;
    bool is_closed;
    bool is_running;
    bool is_posted;
};

struct http_request {
    struct http_connection *connection;
    struct http_parser parser;
    struct trace trace;
    bool is_held; /* by the handler */
    bool must_close;
    bool is_cut;
    void (*hang_up)(void *arg);
    void *hang_up_arg;
    bool was_hang_up_reported;

    struct http_body_reader reader; /* zeroed unless the handler waits for the body */
    void *reader_arg;
    bool is_body_paused;
    size_t body_ready; /* how much of the connection's input is body */
    enum http_body_end body_end;

    struct text reply_headers;
    struct output output;
    bool is_reply_started;
    bool is_reply_bodiless;
    bool is_reply_chunked;
    uint64_t reply_left; /* or HTTP_LENGTH_UNKNOWN */
    void (*drained)(void *arg);
    void *drained_arg;
    bool wants_drained;
};

/* Owns `fd`. `tls` is NULL for plain HTTP. */
void http_connection_open(struct connection_set *set, int fd, const uint8_t peer[16], SSL_CTX *tls,
                          bool is_on_website_port, bool is_over_limit);

/* Has the connection look at its request again, soon and not inside this call. */
void http_connection_wake(struct http_connection *connection);

/* These may free the connection. */
void http_connection_check_deadline(struct http_connection *connection, uint64_t now_ms);
void http_connection_abort(struct http_connection *connection);

/* Answers in place of the handler, and closes the connection. `message` quotes no client. */
void http_refuse(struct http_request *request, enum s3_error error, const char *message);

/* A connection serves one request at a time. Its socket is registered once, edge-triggered, and
 * every event or call from the handler leads to run(), which takes steps until none is left:
 *
 * PROXY header -> read the head -> handler -> pass on the body -> write the reply -> next request
 *                                                                     `-> linger -> close */
#include "gateway/http/connection.h"

#include <string.h>

#include "common/base/bytes.h"
#include "common/base/clock.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"

enum {
    /* A connection that has moved this much lets the others have their turn. */
    TURN_BYTES = 512 << 10,
    TURN_STEPS = 128,
    /* Past this much input waiting for paused handlers, a loop's reads are small. */
    MAX_KEPT_BYTES = 16 << 20,
    /* A client must move this much in each idle timeout, so that a trickle holds nothing. */
    MIN_PROGRESS_BYTES = 1024,
    /* Closing with input unread resets the connection, and may destroy the reply on its way. */
    LINGER_MS = 5000,
    /* How long a new connection has for its request when the server is full or stopping. */
    HURRIED_MS = 1000,
    WARNING_INTERVAL_MS = 60 * 1000,
    WRITE_VECTORS = 64
};

static void count_progress(struct http_connection *connection, size_t length)
{
    connection->progress_bytes += length;
    connection->set->turn_bytes += length;
}

static void drop_kept(struct http_connection *connection)
{
    connection->set->kept_bytes -= connection->kept_size;
    free(connection->kept);
    connection->kept = NULL;
    connection->kept_size = 0;
}

static void consume_input(struct http_connection *connection, size_t length)
{
    connection->input += length;
    connection->input_length -= length;
    if (connection->input_length == 0)
        drop_kept(connection);
}

/* The scratch buffer is about to serve other connections. */
static void keep_input(struct http_connection *connection)
{
    if (connection->input_length == 0 || connection->kept)
        return;
    connection->input = connection->kept = xmemdup(connection->input, connection->input_length);
    connection->kept_size = connection->input_length;
    connection->set->kept_bytes += connection->kept_size;
}

static void close_socket(struct http_connection *connection, bool reset)
{
    if (connection->is_closed)
        return;
    connection->is_closed = true;
    if (connection->event)
        event_free(connection->event);
    timer_free(connection->next_turn);
    transport_close(&connection->transport, reset);
    connection->input_length = 0;
    drop_kept(connection);
    if (connection->request)
        output_free(&connection->request->output);
}

/* Only when there is no input left. False if nothing has changed. */
static bool read_input(struct http_connection *connection, size_t capacity)
{
    if (!connection->is_readable)
        return false;

    size_t length = 0;
    uint8_t *scratch = connection->set->scratch;
    enum transfer outcome = transport_read(&connection->transport, scratch, capacity, &length);
    if (outcome == TRANSFER_BLOCKED) {
        connection->is_readable = false;
        return false;
    }
    if (outcome != TRANSFER_MOVED) {
        close_socket(connection, false);
        return true;
    }
    connection->input = scratch;
    connection->input_length = length;
    connection->was_read_short = connection->transport.is_drained;
    connection->set->turn_bytes += connection->transport.framing_bytes; /* work, but no progress */
    count_progress(connection, length);
    return true;
}

static bool write_output(struct http_connection *connection, struct output *output)
{
    if (output->count == 0 || !connection->is_writable)
        return false;

    struct iovec vectors[WRITE_VECTORS];
    size_t count = output_peek(output, vectors, WRITE_VECTORS);
    size_t length = 0;
    enum transfer outcome = transport_write(&connection->transport, vectors, count, &length);
    if (outcome == TRANSFER_BLOCKED) {
        connection->is_writable = false;
        return false;
    }
    if (outcome != TRANSFER_MOVED) {
        close_socket(connection, false);
        return true;
    }
    output_consume(output, length);
    trace_sent(&connection->request->trace, length);
    count_progress(connection, length);
    return true;
}

/* Anyone can cause this, so it is rare. */
static void warn_of_header(struct http_connection *connection, const char *outcome,
                           const char *cause)
{
    uint64_t now_ms = clock_now_ms();
    if (now_ms < connection->set->next_warning_ms)
        return;
    connection->set->next_warning_ms = now_ms + WARNING_INTERVAL_MS;

    struct http_head head = {0};
    char address[HTTP_PEER_TEXT_SIZE];
    memcpy(head.peer, connection->origin.address, sizeof head.peer);
    http_peer_text(&head, address);
    log_warning("%s the PROXY header from %s: %s", outcome, address, cause);
}

/* A header that is refused stays in the socket, where it is neither valid HTTP nor TLS. */
static void take_proxy_header(struct http_connection *connection, const struct proxy_header *header)
{
    const char *doubt;
    bool is_taken =
        proxies_take_header(connection->set->proxies, header, &connection->origin, &doubt);
    if (doubt)
        warn_of_header(connection, is_taken ? "ignoring" : "refusing", doubt);
    if (is_taken && !transport_skip(&connection->transport, header->length))
        close_socket(connection, false);
}

/* Only the very first bytes can be the proxy's. What follows them is its client's. */
static bool read_opening(struct http_connection *connection)
{
    if (!connection->is_readable)
        return false;

    uint8_t *scratch = connection->set->scratch;
    size_t length = 0;
    struct proxy_header header;
    enum transfer outcome =
        transport_peek(&connection->transport, scratch, PROXY_MAX_HEADER_BYTES, &length);
    enum proxy_reading reading = proxy_header_parse(bytes_of(scratch, length), &header);
    if (reading == PROXY_PARTIAL) {
        if (outcome == TRANSFER_ENDED || outcome == TRANSFER_FAILED || connection->has_seen_close) {
            close_socket(connection, false);
            return true;
        }
        connection->is_readable = false;
        return false;
    }

    connection->is_opened = true;
    if (reading == PROXY_COMPLETE)
        take_proxy_header(connection, &header);
    else if (reading == PROXY_MALFORMED)
        warn_of_header(connection, "refusing", "it is malformed");
    return true;
}

static void begin_request(struct http_connection *connection)
{
    struct http_request *request = connection->request = xcalloc(1, sizeof *request);
    request->connection = connection;
    request->trace.started_us = clock_now_us();
    http_parser_init(&request->parser);

    struct http_head *head = &request->parser.head;
    memcpy(head->peer, connection->origin.address, sizeof head->peer);
    head->is_tls = connection->origin.is_tls;
    head->is_on_website_port = connection->is_on_website_port;
    head->is_proxied = connection->origin.had_proxy_header;
    uint64_t id = htobe64(connection->set->next_request_id++);
    hex_encode(head->id, &id, sizeof id);
}

static void free_request(struct http_connection *connection)
{
    struct http_request *request = connection->request;
    trace_end(&request->trace, &request->parser.head);
    http_parser_free(&request->parser);
    text_free(&request->reply_headers);
    output_free(&request->output);
    free(request);
    connection->request = NULL;
}

static bool read_head(struct http_connection *connection)
{
    if (connection->input_length == 0)
        return read_input(connection, HTTP_SMALL_READ_BYTES);
    if (!connection->request)
        begin_request(connection);

    struct http_request *request = connection->request;
    struct error detail;
    size_t used;
    enum s3_error error = http_parse_head(&request->parser, connection->input,
                                          connection->input_length, &used, &detail);
    consume_input(connection, used);
    if (error == S3_OK && request->parser.has_head)
        error = proxies_read_forwarded(connection->set->proxies, &request->parser.head, &detail);
    if (error != S3_OK) {
        http_refuse(request, error, detail.message);
    } else if (request->parser.has_head && connection->is_over_limit) {
        http_refuse(request, S3_SLOW_DOWN, "The gateway has as many connections as it allows.");
    } else if (request->parser.has_head) {
        request->is_held = true;
        connection->set->handler(request, connection->set->handler_arg);
    }
    return true;
}

static bool is_body_over(const struct http_request *request)
{
    return request->body_ready == 0 && (request->parser.has_body || !request->parser.has_head ||
                                        request->body_end != HTTP_BODY_WHOLE);
}

static bool wants_more_body(const struct http_request *request)
{
    return request->reader.data && !request->is_body_paused && !is_body_over(request);
}

/* Brings more of the body to the front of the input. */
static bool fetch_body(struct http_connection *connection, struct http_request *request)
{
    if (connection->input_length == 0) {
        bool has_room = connection->set->kept_bytes < MAX_KEPT_BYTES;
        return read_input(connection, has_room ? HTTP_LARGE_READ_BYTES : HTTP_SMALL_READ_BYTES);
    }
    if (!http_parse_body(&request->parser, connection->input, &connection->input_length,
                         &request->body_ready)) {
        request->body_ready = 0;
        request->body_end = HTTP_BODY_MALFORMED;
        request->must_close = true;
    }
    consume_input(connection, 0);
    return true;
}

static void consume_body(struct http_connection *connection, size_t length)
{
    connection->request->body_ready -= length;
    trace_received(&connection->request->trace, length);
    consume_input(connection, length);
}

static void end_body(struct http_request *request)
{
    struct http_body_reader reader = request->reader;

    if (request->body_end == HTTP_BODY_WHOLE && reader.can_end &&
        !reader.can_end(request->reader_arg)) {
        request->is_body_paused = true;
        return;
    }
    http_abandon_body(request);
    reader.end(request->reader_arg, request->body_end);
}

static bool pass_body(struct http_connection *connection, struct http_request *request)
{
    if (!request->reader.data || request->is_body_paused)
        return false;
    if (is_body_over(request)) {
        end_body(request);
        return true;
    }
    if (request->body_ready == 0)
        return fetch_body(connection, request);

    /* Paused beforehand, so that a resume from inside the callback is not lost. */
    request->is_body_paused = true;
    size_t taken =
        request->reader.data(request->reader_arg, connection->input, request->body_ready);
    if (taken == request->body_ready)
        request->is_body_paused = false;
    consume_body(connection, taken);
    return true;
}

/* A client may read no reply until it has sent its whole body. */
static bool discard_body(struct http_connection *connection, struct http_request *request)
{
    if (!request->is_reply_started || is_body_over(request))
        return false;
    if (request->body_ready == 0)
        return fetch_body(connection, request);
    consume_body(connection, request->body_ready);
    return true;
}

static bool report_drained(struct http_request *request)
{
    if (!request->wants_drained || !request->drained ||
        request->output.bytes > HTTP_FULL_OUTPUT_BYTES / 2 ||
        request->output.count > HTTP_FULL_OUTPUT_SLICES / 2)
        return false;
    request->wants_drained = false;
    request->drained(request->drained_arg);
    return true;
}

static bool end_request(struct http_connection *connection, struct http_request *request)
{
    if (request->is_held || request->output.count > 0 ||
        !(request->must_close || is_body_over(request)))
        return false;

    if (request->must_close) {
        transport_end_output(&connection->transport);
        connection->is_lingering = true;
    } else if (connection->was_read_short && !connection->has_seen_close) {
        connection->is_readable = false; /* saves the read that would find nothing */
    }
    request->trace.is_whole = true;
    free_request(connection);
    connection->has_served = true;
    connection->wait = WAIT_NOTHING;
    return true;
}

static bool linger(struct http_connection *connection)
{
    consume_input(connection, connection->input_length);
    return read_input(connection, HTTP_LARGE_READ_BYTES);
}

static bool is_reading_head(const struct http_request *request)
{
    return !request || !(request->parser.has_head || request->is_reply_started);
}

/* False if nothing can be done for now. */
static bool step(struct http_connection *connection)
{
    struct http_request *request = connection->request;
    if (!connection->is_opened)
        return read_opening(connection);
    if (connection->is_lingering)
        return linger(connection);
    if (is_reading_head(request))
        return read_head(connection);
    if (request->is_cut) {
        /* Where the close is what ends the body, only a reset shows that it is incomplete. */
        close_socket(connection, request->parser.is_http_1_0);
        return true;
    }
    return write_output(connection, &request->output) || report_drained(request) ||
           pass_body(connection, request) || end_request(connection, request) ||
           discard_body(connection, request);
}

static enum wait current_wait(const struct http_connection *connection)
{
    const struct http_request *request = connection->request;
    if (connection->is_lingering)
        return WAIT_CLOSE;
    if (is_reading_head(request))
        return request ? WAIT_HEAD : WAIT_REQUEST;
    if (request->output.count > 0)
        return WAIT_OUTPUT;
    if (!request->is_held || wants_more_body(request))
        return WAIT_BODY;
    return WAIT_NOTHING;
}

static uint64_t allowed_wait_ms(const struct http_connection *connection, enum wait wait)
{
    uint64_t idle_ms = connection->set->idle_timeout_ms;
    if (connection->is_over_limit)
        return MIN(idle_ms, HURRIED_MS);
    return wait == WAIT_CLOSE ? MIN(idle_ms, LINGER_MS) : idle_ms;
}

static void update_deadline(struct http_connection *connection)
{
    enum wait wait = current_wait(connection);
    bool is_renewable = wait != WAIT_HEAD && !connection->is_over_limit;
    if (wait == connection->wait &&
        !(is_renewable && connection->progress_bytes >= MIN_PROGRESS_BYTES))
        return;
    connection->wait = wait;
    connection->progress_bytes = 0;
    if (wait != WAIT_NOTHING)
        connection->deadline_ms = clock_now_ms() + allowed_wait_ms(connection, wait);
}

/* A closed connection lives on until the handler lets go and no task points to it. */
static void wind_up(struct http_connection *connection)
{
    struct http_request *request = connection->request;
    connection->wait = WAIT_NOTHING;
    if (request && request->is_held && request->hang_up && !request->was_hang_up_reported) {
        request->was_hang_up_reported = true;
        request->hang_up(request->hang_up_arg);
    }
    connection->is_running = false;
    if ((request && request->is_held) || connection->is_posted)
        return;

    struct connection_set *set = connection->set;
    if (request)
        free_request(connection);
    LIST_REMOVE(connection, link);
    free(connection);
    set->on_gone(set);
}

static bool run(struct http_connection *connection);

static void on_next_turn(void *connection)
{
    run(connection);
}

/* A timer fires after the loop has looked for events again, which a posted task need not. */
static void yield(struct http_connection *connection)
{
    if (!connection->next_turn)
        connection->next_turn = timer_new(connection->set->loop, on_next_turn, connection);
    timer_start_us(connection->next_turn, 0);
}

/* Part of a body that has been read is passed on first, or it would have to be copied aside. */
static bool is_turn_over(const struct http_connection *connection)
{
    const struct http_request *request = connection->request;
    bool holds_body = connection->input_length > 0 && request && wants_more_body(request);
    return connection->set->turn_bytes >= TURN_BYTES && !holds_body;
}

/* False once the connection is closed, and perhaps freed. */
static bool run(struct http_connection *connection)
{
    connection->is_running = true;
    connection->set->turn_bytes = 0;
    bool has_more = true;
    for (unsigned steps = 0; has_more && !connection->is_closed; steps++) {
        if (steps == TURN_STEPS || is_turn_over(connection))
            break;
        has_more = step(connection);
    }
    if (connection->is_closed) {
        wind_up(connection);
        return false;
    }

    connection->is_running = false;
    keep_input(connection);
    update_deadline(connection);
    if (has_more)
        yield(connection);
    return true;
}

static void on_task(struct task *task)
{
    struct http_connection *connection = CONTAINER_OF(task, struct http_connection, task);
    connection->is_posted = false;
    run(connection);
}

void http_connection_wake(struct http_connection *connection)
{
    if (connection->is_running || connection->is_posted)
        return;
    connection->is_posted = true;
    loop_post(connection->set->loop, &connection->task);
}

static void on_event(evutil_socket_t fd, short what, void *arg)
{
    (void)fd;
    struct http_connection *connection = arg;
    /* TLS may have to write in order to read. */
    if ((what & (EV_READ | EV_CLOSED)) || connection->transport.tls) {
        connection->is_readable = true;
        connection->was_read_short = false;
    }
    connection->is_writable |= (what & EV_WRITE) != 0;
    connection->has_seen_close |= (what & EV_CLOSED) != 0;
    run(connection);
}

void http_connection_open(struct connection_set *set, int fd, const uint8_t peer[16], SSL_CTX *tls,
                          bool is_on_website_port, bool is_over_limit)
{
    struct http_connection *connection = xcalloc(1, sizeof *connection);
    connection->set = set;
    connection->task.run = on_task;
    connection->is_on_website_port = is_on_website_port;
    connection->is_over_limit = is_over_limit;
    memcpy(connection->origin.address, peer, sizeof connection->origin.address);
    connection->origin.is_tls = tls != NULL;
    LIST_INSERT_HEAD(&set->connections, connection, link);

    short events = EV_READ | EV_WRITE | EV_CLOSED | EV_ET | EV_PERSIST;
    connection->event = event_new(loop_base(set->loop), fd, events, on_event, connection);
    if (!transport_open(&connection->transport, fd, tls) || !connection->event ||
        event_add(connection->event, NULL) != 0)
        close_socket(connection, true);
    run(connection);
}

void http_connection_abort(struct http_connection *connection)
{
    close_socket(connection, connection->request != NULL);
    run(connection);
}

static bool is_overdue(const struct http_connection *connection, uint64_t now_ms)
{
    if (connection->wait == WAIT_NOTHING)
        return false;
    if (connection->set->is_stopping && connection->wait == WAIT_REQUEST) {
        /* Clients try again when a connection that they reuse closes, but not when a new one does.
         */
        uint64_t since_ms = connection->deadline_ms - allowed_wait_ms(connection, WAIT_REQUEST);
        if (connection->has_served || now_ms >= since_ms + HURRIED_MS)
            return true;
    }
    return now_ms >= connection->deadline_ms;
}

void http_connection_check_deadline(struct http_connection *connection, uint64_t now_ms)
{
    if (!is_overdue(connection, now_ms))
        return;

    /* A socket takes more output long before it says so, and input may be waiting for this loop. */
    connection->is_readable = connection->is_writable = true;
    if (!run(connection) || !is_overdue(connection, now_ms))
        return;

    struct http_request *request = connection->request;
    if (connection->wait == WAIT_HEAD) {
        http_refuse(request, S3_REQUEST_TIMEOUT, s3_error_message(S3_REQUEST_TIMEOUT));
    } else if (connection->wait == WAIT_BODY) {
        request->body_end = HTTP_BODY_TIMED_OUT;
        request->must_close = true;
    } else {
        close_socket(connection, connection->wait == WAIT_OUTPUT);
    }
    run(connection);
}

#include "common/net/multipath/connection.h"

#include <assert.h>
#include <errno.h>
#include <event2/event.h>
#include <openssl/x509_vfy.h>
#include <poll.h>
#include <unistd.h>

#include "common/base/util.h"
#include "common/net/multipath/local.h"
#include "common/net/pki/certificate.h"
#include "common/net/tcp.h"
#include "common/net/tls/stream.h"

enum {
    IO_BUFFER_BYTES = 256 << 10,
    BATCH_BYTES = IO_BUFFER_BYTES - (4 << 10), /* the rest is for TLS's own bytes */
    SEND_AT_BYTES = BATCH_BYTES - CONNECTION_MAX_WRITE_BYTES,
    MAX_RECEIVES_PER_TURN = 4,
    LOCAL_SOCKET_BYTES = 1 << 20 /* unlike TCP's, such a socket's buffer does not grow */
};

enum state {
    STATE_CONNECTING,
    STATE_HANDSHAKING,
    STATE_OPEN,
    STATE_FAILED
};

struct connection {
    enum state state;
    int fd;
    struct tls *tls;
    struct tls_stream *stream;
    struct event *read_event;
    struct event *write_event;
    const struct connection_handlers *handlers;
    void *arg;
    struct identity peer;
    char problem[CONNECTION_PROBLEM_SIZE];
    bool blocked; /* the socket is full */

    bool is_local;
    uint8_t greeting[LOCAL_GREETING_BYTES]; /* the peer's */
    size_t greeting_bytes;
};

void connection_fail(struct connection *connection, const char *format, ...)
{
    if (connection->state == STATE_FAILED)
        return;
    connection->state = STATE_FAILED;

    va_list arguments;
    va_start(arguments, format);
    vsnprintf(connection->problem, sizeof connection->problem, format, arguments);
    va_end(arguments);
    event_active(connection->read_event, EV_READ, 0);
}

bool connection_has_failed(const struct connection *connection)
{
    return connection->state == STATE_FAILED;
}

bool connection_is_accepted(const struct connection *connection)
{
    return connection->state == STATE_HANDSHAKING || connection->state == STATE_OPEN;
}

static void fail_errno(struct connection *connection, const char *action)
{
    connection_fail(connection, "cannot %s: %m", action);
}

static void send_output(struct connection *connection)
{
    if (!connection->stream || connection->blocked || connection->state == STATE_FAILED)
        return;
    if (!tls_stream_send(connection->stream)) {
        fail_errno(connection, "send");
    } else if (tls_stream_unsent_bytes(connection->stream) > 0) {
        connection->blocked = true;
        event_add(connection->write_event, NULL);
    }
}

/* Fails if the stream has ended. */
static void check_stream(struct connection *connection)
{
    enum tls_state state = tls_stream_state(connection->stream);
    if (state != TLS_CLOSED && state != TLS_FAILED)
        return;

    long verdict = tls_stream_verdict(connection->stream);
    tls_stream_send(connection->stream); /* the alert tells the peer why */
    if (verdict == X509_V_ERR_INVALID_PURPOSE)
        connection_fail(connection, "its certificate is for another role or cluster");
    else if (verdict != X509_V_OK)
        connection_fail(connection, "its certificate is refused: %s",
                        X509_verify_cert_error_string(verdict));
    else
        connection_fail(connection, "TLS: %s",
                        state == TLS_CLOSED ? CONNECTION_CLOSED
                                            : tls_stream_problem(connection->stream));
}

static void shake_hands(struct connection *connection)
{
    tls_stream_shake_hands(connection->stream);
    if (tls_stream_state(connection->stream) != TLS_OPEN) {
        check_stream(connection);
    } else if (!tls_peer_identity(connection->stream, &connection->peer)) {
        connection_fail(connection, "its certificate names no role");
    } else {
        connection->state = STATE_OPEN;
        connection->handlers->secured(connection->arg);
    }
    send_output(connection);
}

static void start_tls(struct connection *connection)
{
    tcp_tune(connection->fd);
    connection->stream = tls_open_stream(connection->tls, connection->fd);
    if (!connection->stream) {
        connection_fail(connection, "TLS: %s", openssl_reason());
        return;
    }
    connection->state = STATE_HANDSHAKING;
    event_add(connection->read_event, NULL);
    shake_hands(connection);
}

static void start_local(struct connection *connection)
{
    uint8_t greeting[LOCAL_GREETING_BYTES];

    setsockopt(connection->fd, SOL_SOCKET, SO_SNDBUF, &(int){LOCAL_SOCKET_BYTES}, sizeof(int));
    connection->is_local = true;
    connection->stream = tls_stream_new_raw(connection->fd);
    connection->state = STATE_HANDSHAKING;
    event_add(connection->read_event, NULL);
    local_greet(connection->tls, greeting);
    tls_stream_write_raw(connection->stream, greeting, sizeof greeting);
    send_output(connection);
}

static void read_greeting(struct connection *connection)
{
    connection->greeting_bytes +=
        tls_stream_read_raw(connection->stream, connection->greeting + connection->greeting_bytes,
                            LOCAL_GREETING_BYTES - connection->greeting_bytes);
    if (connection->greeting_bytes < LOCAL_GREETING_BYTES)
        return;

    const char *refusal =
        local_admit(connection->tls, connection->fd, connection->greeting, &connection->peer);
    if (refusal) {
        connection_fail(connection, "local socket: %s", refusal);
        return;
    }
    connection->state = STATE_OPEN;
    connection->handlers->secured(connection->arg);
}

/* Returns whether the socket may hold more. */
static bool receive(struct connection *connection)
{
    bool is_full;
    ssize_t received = tls_stream_receive(connection->stream, IO_BUFFER_BYTES, &is_full);

    if (received == 0)
        connection_fail(connection, CONNECTION_CLOSED);
    if (received < 0 && errno != EAGAIN && errno != EINTR)
        fail_errno(connection, "receive");
    if (received <= 0)
        return false;

    if (connection->state == STATE_HANDSHAKING && connection->is_local)
        read_greeting(connection);
    else if (connection->state == STATE_HANDSHAKING)
        shake_hands(connection);
    if (connection->state == STATE_OPEN)
        connection->handlers->readable(connection->arg);
    return is_full;
}

static void on_readable(evutil_socket_t fd, short events, void *arg)
{
    struct connection *connection = arg;
    (void)fd;
    (void)events;

    if (connection->state == STATE_FAILED) {
        connection->handlers->failed(connection->problem, connection->arg);
        return;
    }
    for (int i = 0; i < MAX_RECEIVES_PER_TURN && connection->state != STATE_FAILED; i++) {
        if (!receive(connection))
            break;
    }
    tls_stream_rest(connection->stream);
}

static void on_writable(evutil_socket_t fd, short events, void *arg)
{
    struct connection *connection = arg;
    (void)events;

    if (connection->state == STATE_CONNECTING) {
        int number = 0;
        getsockopt(fd, SOL_SOCKET, SO_ERROR, &number, &(socklen_t){sizeof number});
        errno = number;
        if (number != 0)
            fail_errno(connection, "connect");
        else
            start_tls(connection);
        return;
    }
    connection->blocked = false;
    send_output(connection);
    if (connection->state == STATE_OPEN && !connection->blocked)
        connection->handlers->unblocked(connection->arg);
}

static struct connection *connection_new(struct loop *loop, struct tls *tls, int fd,
                                         const struct connection_handlers *handlers, void *arg)
{
    struct connection *connection = xmalloc(sizeof *connection);

    *connection = (struct connection){.fd = fd, .tls = tls, .handlers = handlers, .arg = arg};
    connection->read_event =
        event_new(loop_base(loop), fd, EV_READ | EV_PERSIST, on_readable, connection);
    connection->write_event = event_new(loop_base(loop), fd, EV_WRITE, on_writable, connection);
    if (!connection->read_event || !connection->write_event)
        abort();
    return connection;
}

struct connection *connection_open(struct loop *loop, struct tls *tls, const struct address *remote,
                                   const struct address *local,
                                   const struct connection_handlers *handlers, void *arg)
{
    int fd = socket(remote->storage.ss_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0);
    struct connection *connection = connection_new(loop, tls, fd, handlers, arg);

    if (fd < 0)
        fail_errno(connection, "make a socket");
    else if (local->length && bind(fd, (const struct sockaddr *)&local->storage, local->length))
        fail_errno(connection, "bind the local address");
    else if (connect(fd, (const struct sockaddr *)&remote->storage, remote->length) &&
             errno != EINPROGRESS)
        fail_errno(connection, "connect");
    else
        event_add(connection->write_event, NULL);
    return connection;
}

struct connection *connection_adopt(struct loop *loop, struct tls *tls, int fd,
                                    const struct connection_handlers *handlers, void *arg)
{
    struct connection *connection = connection_new(loop, tls, fd, handlers, arg);

    if (local_is_socket(fd))
        start_local(connection);
    else
        start_tls(connection);
    return connection;
}

void connection_free(struct connection *connection)
{
    event_free(connection->read_event);
    event_free(connection->write_event);
    tls_stream_free(connection->stream);
    if (connection->fd >= 0)
        close(connection->fd);
    free(connection);
}

const struct identity *connection_peer(const struct connection *connection)
{
    return &connection->peer;
}

bool connection_is_local(const struct connection *connection)
{
    return connection->is_local;
}

size_t connection_read(struct connection *connection, void *data, size_t capacity,
                       enum connection_reading how)
{
    static size_t (*const readers[])(struct tls_stream *, void *, size_t) = {
        [READ_PLAINLY] = tls_stream_read,
        [READ_CAREFULLY] = tls_stream_read_carefully,
        [READ_RAW] = tls_stream_read_raw,
    };

    if (connection->state != STATE_OPEN)
        return 0;

    size_t length =
        readers[connection->is_local ? READ_RAW : how](connection->stream, data, capacity);
    if (length == 0)
        check_stream(connection);
    return length;
}

bool connection_has_news(const struct connection *connection)
{
    struct pollfd wanted = {connection->fd,
                            connection->state == STATE_CONNECTING ? POLLOUT : POLLIN, 0};
    return poll(&wanted, 1, 0) > 0;
}

bool connection_can_write(struct connection *connection)
{
    if (connection->state == STATE_OPEN &&
        tls_stream_unsent_bytes(connection->stream) >= SEND_AT_BYTES)
        send_output(connection);
    return connection->state == STATE_OPEN && !connection->blocked;
}

/* Each end acknowledges what it reads, so writes come often enough to look after both keys. */
void connection_write(struct connection *connection, const void *data, size_t length)
{
    struct tls_stream *stream = connection->stream;

    assert(length <= CONNECTION_MAX_WRITE_BYTES);
    if (connection->state != STATE_OPEN)
        return;
    if (!connection->is_local && rekey_is_exhausted(tls_stream_rekey(stream))) {
        connection_fail(connection, "TLS: it does not renew its key");
        return;
    }
    if (tls_stream_unsent_bytes(stream) == 0)
        tls_stream_reserve(stream, BATCH_BYTES);
    if (connection->is_local)
        tls_stream_write_raw(stream, data, length);
    else
        tls_stream_write(stream, data, length);
    check_stream(connection);
}

void connection_write_raw(struct connection *connection, const void *data, size_t length)
{
    assert(length <= CONNECTION_MAX_WRITE_BYTES);
    if (connection->state == STATE_OPEN)
        tls_stream_write_raw(connection->stream, data, length);
}

void connection_flush(struct connection *connection)
{
    send_output(connection);
}

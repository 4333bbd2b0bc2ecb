/* AMQP 0-9-1. A message is persistent and mandatory, and is sent when the broker has confirmed it
 * and has not returned it. */
#if __has_include(<rabbitmq-c/amqp.h>)
#include <rabbitmq-c/amqp.h>
#include <rabbitmq-c/ssl_socket.h>
#include <rabbitmq-c/tcp_socket.h>
#else
#include <amqp.h>
#include <amqp_ssl_socket.h>
#include <amqp_tcp_socket.h>
#endif
#include <openssl/err.h>
#include <openssl/ssl.h>
#include <sys/time.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "repaird/events/library.h"
#include "repaird/events/sender.h"

/* clang-format off */
#define FUNCTIONS(X)                                                                              \
    X(amqp_basic_publish) X(amqp_channel_open) X(amqp_confirm_select) X(amqp_connection_close)    \
    X(amqp_destroy_connection) X(amqp_error_string2) X(amqp_get_rpc_reply) X(amqp_login)          \
    X(amqp_maybe_release_buffers) X(amqp_new_connection) X(amqp_set_handshake_timeout)            \
    X(amqp_set_rpc_timeout) X(amqp_simple_wait_frame_noblock)  \
    X(amqp_socket_open_noblock) X(amqp_ssl_socket_get_context) X(amqp_ssl_socket_new)             \
    X(amqp_ssl_socket_set_verify_hostname) X(amqp_ssl_socket_set_verify_peer)                     \
    X(amqp_tcp_socket_new)
/* clang-format on */

LIBRARY("librabbitmq.so.4", FUNCTIONS)

enum {
    BATCH_MESSAGES = 256,
    CHANNEL = 1,
    FRAME_BYTES = 128 << 10,

    /* Twice this also bounds a write to a broker that has stopped reading. */
    HEARTBEAT_S = 5
};

struct amqp {
    amqp_connection_state_t connection;
    uint64_t published; /* the broker numbers a channel's messages from 1 */
    bool is_sound;      /* it can be closed politely */
};

static amqp_bytes_t bytes_for(const char *text)
{
    return (amqp_bytes_t){strlen(text), (void *)text};
}

static struct timeval time_of(unsigned duration_ms)
{
    return (struct timeval){duration_ms / 1000, duration_ms % 1000 * 1000L};
}

static enum status check(int outcome, struct error *error)
{
    if (outcome == AMQP_STATUS_OK)
        return STATUS_OK;
    return error_set(error, STATUS_UNREACHABLE, "AMQP: %s", lib.amqp_error_string2(outcome));
}

/* STATUS_OK unless the method closes the channel or the connection. */
static enum status check_method(const amqp_method_t *method, struct error *error)
{
    amqp_bytes_t text;

    if (method->id == AMQP_CONNECTION_CLOSE_METHOD)
        text = ((const amqp_connection_close_t *)method->decoded)->reply_text;
    else if (method->id == AMQP_CHANNEL_CLOSE_METHOD)
        text = ((const amqp_channel_close_t *)method->decoded)->reply_text;
    else
        return STATUS_OK;
    return error_set(error, STATUS_DENIED, "the broker says: %.*s", (int)text.len,
                     (const char *)text.bytes);
}

static enum status check_reply(amqp_rpc_reply_t reply, struct error *error)
{
    if (reply.reply_type == AMQP_RESPONSE_NORMAL)
        return STATUS_OK;
    if (reply.reply_type == AMQP_RESPONSE_LIBRARY_EXCEPTION)
        TRY(check(reply.library_error, error));
    TRY(check_method(&reply.reply, error));
    return error_set(error, STATUS_UNREACHABLE, "the broker's answer is not AMQP's");
}

static void trust(SSL_CTX *context, const char *pem)
{
    BIO *input = BIO_new_mem_buf(pem, -1);

    if (!*pem)
        SSL_CTX_set_default_verify_paths(context);
    for (X509 *each; (each = PEM_read_bio_X509(input, NULL, NULL, NULL)); X509_free(each))
        X509_STORE_add_cert(SSL_CTX_get_cert_store(context), each);
    BIO_free(input);
    ERR_clear_error();
}

static amqp_socket_t *new_socket(struct event_sender *sender, const char *host)
{
    const struct amqp *amqp = sender->state;

    if (!sender->url.is_tls)
        return lib.amqp_tcp_socket_new(amqp->connection);

    amqp_socket_t *socket = lib.amqp_ssl_socket_new(amqp->connection);
    if (!socket)
        return NULL;

    /* The library's own check of the name knows no addresses, so OpenSSL makes it. */
    SSL_CTX *context = lib.amqp_ssl_socket_get_context(socket);
    X509_VERIFY_PARAM *expected = SSL_CTX_get0_param(context);
    if (!X509_VERIFY_PARAM_set1_ip_asc(expected, host) &&
        !X509_VERIFY_PARAM_set1_host(expected, host, 0))
        return NULL;
    SSL_CTX_set_min_proto_version(context, TLS1_2_VERSION);
    trust(context, sender->target->ca);
    lib.amqp_ssl_socket_set_verify_peer(socket, true);
    lib.amqp_ssl_socket_set_verify_hostname(socket, false);
    return socket;
}

static enum status connect_amqp(struct event_sender *sender, struct error *error)
{
    const struct target_url *url = &sender->url;
    const char *name = url->hosts[0].name;
    SCOPED_STRING *host = *name == '[' ? xstrndup(name + 1, strlen(name) - 2) : xstrdup(name);
    struct timeval timeout = time_of(CONNECT_TIMEOUT_MS);
    struct amqp *amqp = sender->state;

    amqp->connection = lib.amqp_new_connection();
    amqp_socket_t *socket = amqp->connection ? new_socket(sender, host) : NULL;
    if (!socket)
        return check(AMQP_STATUS_NO_MEMORY, error);
    lib.amqp_set_handshake_timeout(amqp->connection, &timeout);
    lib.amqp_set_rpc_timeout(amqp->connection, &timeout);
    TRY(check(lib.amqp_socket_open_noblock(socket, host, (int)url->hosts[0].port, &timeout),
              error));
    TRY(check_reply(lib.amqp_login(amqp->connection, *url->path ? url->path : "/", 0, FRAME_BYTES,
                                   HEARTBEAT_S, AMQP_SASL_METHOD_PLAIN,
                                   *url->user ? url->user : "guest",
                                   *url->user ? url->password : "guest"),
                    error));
    lib.amqp_channel_open(amqp->connection, CHANNEL);
    TRY(check_reply(lib.amqp_get_rpc_reply(amqp->connection), error));
    lib.amqp_confirm_select(amqp->connection, CHANNEL);
    return check_reply(lib.amqp_get_rpc_reply(amqp->connection), error);
}

static void disconnect_amqp(struct event_sender *sender)
{
    struct amqp *amqp = sender->state;
    struct timeval timeout = time_of(STOP_CHECK_MS);

    if (amqp->is_sound) {
        lib.amqp_set_rpc_timeout(amqp->connection, &timeout);
        lib.amqp_connection_close(amqp->connection, AMQP_REPLY_SUCCESS);
    }
    if (amqp->connection)
        lib.amqp_destroy_connection(amqp->connection);
    *amqp = (struct amqp){0};
}

static enum status publish(struct event_sender *sender, const struct message *message,
                           struct error *error)
{
    struct amqp *amqp = sender->state;
    amqp_basic_properties_t properties = {._flags = AMQP_BASIC_CONTENT_TYPE_FLAG |
                                                    AMQP_BASIC_DELIVERY_MODE_FLAG |
                                                    AMQP_BASIC_MESSAGE_ID_FLAG,
                                          .content_type = bytes_for("application/json"),
                                          .delivery_mode = AMQP_DELIVERY_PERSISTENT,
                                          .message_id = bytes_for(message->id)};

    amqp->published++;
    return check(lib.amqp_basic_publish(amqp->connection, CHANNEL, bytes_for(sender->url.exchange),
                                        bytes_for(sender->url.routing_key), true, false,
                                        &properties, bytes_for(message->body.data)),
                 error);
}

/* `first` is the number of the batch's first message. Returns how many this settles. */
static size_t settle(const struct messages *messages, uint64_t first, uint64_t number,
                     bool with_earlier, enum send_outcome outcome)
{
    size_t settled = 0;

    for (size_t i = 0; i < messages->count; i++) {
        struct message *message = &messages->each[i];
        bool is_meant = with_earlier ? number == 0 || first + i <= number : first + i == number;

        if (is_meant && message->outcome == SEND_AWAY) {
            message->outcome = outcome;
            error_set(&message->error, STATUS_OK, "the broker refuses it; is its queue full?");
            settled++;
        }
    }
    return settled;
}

/* A message is returned before it is confirmed, so stopping there takes none of them for sent. */
static enum status take_method(const struct messages *messages, uint64_t first,
                               const amqp_method_t *method, size_t *left, struct error *error)
{
    const amqp_basic_ack_t *ack = method->decoded;
    const amqp_basic_nack_t *nack = method->decoded;

    if (method->id == AMQP_BASIC_RETURN_METHOD)
        return error_set(error, STATUS_NOT_FOUND,
                         "no queue takes the message: declare the queue, or bind one to the "
                         "exchange");
    if (method->id == AMQP_BASIC_ACK_METHOD)
        *left -= settle(messages, first, ack->delivery_tag, ack->multiple, SEND_DONE);
    if (method->id == AMQP_BASIC_NACK_METHOD)
        *left -= settle(messages, first, nack->delivery_tag, nack->multiple, SEND_FAILED);
    return check_method(method, error);
}

static enum status send_batch(struct event_sender *sender, const struct messages *messages,
                              struct error *error)
{
    struct amqp *amqp = sender->state;
    uint64_t first = amqp->published + 1;
    uint64_t began_ms = clock_now_ms();

    amqp->is_sound = false;
    for (size_t i = 0; i < messages->count; i++)
        TRY(publish(sender, &messages->each[i], error));
    for (size_t left = messages->count; left > 0;) {
        struct timeval timeout = time_of(STOP_CHECK_MS);
        amqp_frame_t frame;

        TRY(messages_check_wait(messages, began_ms, error));
        int outcome = lib.amqp_simple_wait_frame_noblock(amqp->connection, &frame, &timeout);
        if (outcome == AMQP_STATUS_TIMEOUT)
            continue;
        TRY(check(outcome, error));
        if (frame.frame_type == AMQP_FRAME_METHOD)
            TRY(take_method(messages, first, &frame.payload.method, &left, error));
        lib.amqp_maybe_release_buffers(amqp->connection);
    }
    amqp->is_sound = true;
    return STATUS_OK;
}

static enum status open_amqp(struct event_sender *sender, struct error *error)
{
    TRY(load_library(error));
    sender->state = xcalloc(1, sizeof(struct amqp));
    return STATUS_OK;
}

static void close_amqp(struct event_sender *sender)
{
    free(sender->state);
}

const struct protocol amqp_protocol = {{.threads = 1, .batch = BATCH_MESSAGES},
                                       open_amqp,
                                       close_amqp,
                                       connect_amqp,
                                       disconnect_amqp,
                                       send_batch};

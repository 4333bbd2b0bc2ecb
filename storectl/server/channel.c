#include "storectl/server/channel.h"

#include <errno.h>
#include <openssl/err.h>
#include <openssl/pem.h>
#include <openssl/ssl.h>
#include <openssl/x509v3.h>
#include <poll.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/runtime/resolver.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/pki/certificate.h"
#include "storectl/interrupt.h"

enum {
    GREETING_PATIENCE_S = 5,
    REPLY_PATIENCE_MS = 120000,
    POLL_MS = 100,
    MAX_MESSAGE_BYTES = 256 << 10
};

void channel_close(struct channel *channel)
{
    SSL_free(channel->ssl);
    if (channel->fd > 0)
        close(channel->fd);
    *channel = (struct channel){0};
}

static void set_patience(const struct channel *channel, time_t seconds)
{
    const struct timeval patience = {.tv_sec = seconds};
    setsockopt(channel->fd, SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
    setsockopt(channel->fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience);
}

static bool start_tls(struct channel *channel, const char *ca, const struct key_files *own)
{
    SSL_CTX *context = SSL_CTX_new(TLS_method());
    bool is_ready =
        context && SSL_CTX_set_min_proto_version(context, TLS1_3_VERSION) &&
        SSL_CTX_set_num_tickets(context, 0) && (!ca || SSL_CTX_load_verify_file(context, ca)) &&
        (!own || (SSL_CTX_use_certificate_file(context, own->certificate, SSL_FILETYPE_PEM) == 1 &&
                  SSL_CTX_use_PrivateKey_file(context, own->key, SSL_FILETYPE_PEM) == 1));

    channel->ssl = is_ready ? SSL_new(context) : NULL;
    SSL_CTX_free(context);
    return channel->ssl && SSL_set_fd(channel->ssl, channel->fd);
}

/* The server sends the authority's certificate after its own. */
static int verify_pinned(X509_STORE_CTX *store, const uint8_t *pin)
{
    STACK_OF(X509) *sent = X509_STORE_CTX_get0_untrusted(store);
    X509 *certificate = X509_STORE_CTX_get0_cert(store);
    char name[sizeof RECEPTION_NAME + 1] = "";

    X509_NAME_get_text_by_NID(X509_get_subject_name(certificate), NID_commonName, name,
                              sizeof name);
    for (int i = 0; strcmp(name, RECEPTION_NAME) == 0 && i < sk_X509_num(sent); i++) {
        uint8_t found[TOKEN_PIN_BYTES];
        token_pin_of(sk_X509_value(sent, i), found);
        if (memcmp(found, pin, sizeof found) == 0)
            return X509_verify(certificate, X509_get0_pubkey(sk_X509_value(sent, i))) == 1;
    }
    return 0;
}

static int on_certificate(X509_STORE_CTX *store, void *pin)
{
    int is_pinned = verify_pinned(store, pin);

    X509_STORE_CTX_set_error(store, is_pinned ? X509_V_OK : X509_V_ERR_CERT_UNTRUSTED);
    return is_pinned;
}

static enum status connect_to(struct channel *channel, const char *text, size_t choice,
                              const uint8_t *pin, const struct key_files *own, struct error *error)
{
    struct address address;

    TRY(address_resolve(text, UINT64_MAX, choice, &address, error));
    channel->fd = socket(address.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    set_patience(channel, GREETING_PATIENCE_S);
    if (connect(channel->fd, (struct sockaddr *)&address.storage, address.length) != 0)
        return error_set(error, STATUS_UNREACHABLE, "%s: %s", text,
                         strerror(errno == EINPROGRESS ? ETIMEDOUT : errno));
    if (!start_tls(channel, NULL, own))
        return error_set(error, STATUS_INVALID, "TLS: %s", openssl_reason());

    SSL_CTX_set_cert_verify_callback(SSL_get_SSL_CTX(channel->ssl), on_certificate, (void *)pin);
    SSL_set_verify(channel->ssl, SSL_VERIFY_PEER, NULL);
    if (SSL_connect(channel->ssl) == 1)
        return STATUS_OK;
    ERR_clear_error();
    return error_set(error, STATUS_UNREACHABLE, "%s: %s", text,
                     SSL_get_verify_result(channel->ssl) == X509_V_OK
                         ? "it does not answer as a server would"
                         : "it is not this cluster's first server");
}

enum status channel_connect_to(struct channel *channel, const char *text,
                               const uint8_t pin[TOKEN_PIN_BYTES], const struct key_files *own,
                               struct error *error)
{
    char host[ADDRESS_HOST_SIZE];
    uint16_t port;
    struct resolution found;
    TRY(address_split(text, host, &port, error));
    resolver_refresh(host);
    resolver_get(host, UINT64_MAX, &found);

    for (size_t choice = 0;; choice++) {
        enum status status = connect_to(channel, text, choice, pin, own, error);
        if (status == STATUS_OK || choice + 1 >= found.count || interrupted())
            return status;
        channel_close(channel);
    }
}

enum status channel_connect(struct channel *channel, const char *addresses,
                            const uint8_t pin[TOKEN_PIN_BYTES], const struct key_files *own,
                            struct error *error)
{
    SCOPED_STRING *copy = xstrdup(addresses);
    SCOPED_TEXT problems = {0};

    for (char *rest = copy, *address; (address = strsep(&rest, ","));) {
        if (channel_connect_to(channel, address, pin, own, error) == STATUS_OK)
            return STATUS_OK;
        channel_close(channel);
        if (interrupted())
            return STATUS_CANCELLED;
        text_printf(&problems, "%s%s", problems.length ? "; " : "", error->message);
    }
    return error_set(error, STATUS_UNREACHABLE,
                     "cannot reach the first server (%s). See that it runs, and that its port is "
                     "open to this host",
                     problems.data);
}

enum status channel_accept(struct channel *channel, int fd, const char *ca, struct key_files own,
                           struct error *error)
{
    channel->fd = fd;
    set_patience(channel, GREETING_PATIENCE_S);
    if (start_tls(channel, ca, &own)) {
        /* A node's certificate is made for accepting connections. */
        SSL_set_purpose(channel->ssl, X509_PURPOSE_ANY);
        SSL_set_verify(channel->ssl, SSL_VERIFY_PEER, NULL);
        if (SSL_accept(channel->ssl) == 1)
            return STATUS_OK;
    }
    return error_set(error, STATUS_DENIED, "TLS: %s", openssl_reason());
}

bool channel_peer(const struct channel *channel, struct identity *identity)
{
    const X509 *certificate = SSL_get0_peer_certificate(channel->ssl);
    return certificate && certificate_get_identity(certificate, identity);
}

char *channel_peer_certificate(const struct channel *channel)
{
    BIO *pem = BIO_new(BIO_s_mem());
    char *data;

    if (!pem || !PEM_write_bio_X509(pem, SSL_get0_peer_certificate(channel->ssl)))
        abort();
    long length = BIO_get_mem_data(pem, &data);
    char *copy = xstrndup(data, (size_t)length);
    BIO_free(pem);
    return copy;
}

char *channel_local_host(const struct channel *channel)
{
    struct address address = {.length = sizeof address.storage};
    char text[ADDRESS_TEXT_SIZE];

    getsockname(channel->fd, (struct sockaddr *)&address.storage, &address.length);
    address_format(&address, text);
    return xstrndup(text, (size_t)(strrchr(text, ':') - text));
}

enum status channel_send(struct channel *channel, const json_t *message, struct error *error)
{
    SCOPED_STRING *json = json_dumps(message, JSON_COMPACT);
    SCOPED_STRING *line = xasprintf("%s\n", json);
    size_t written;

    if (!SSL_write_ex(channel->ssl, line, strlen(line), &written))
        return error_set(error, STATUS_UNKNOWN, "the connection is lost");
    return STATUS_OK;
}

enum status channel_receive(struct channel *channel, json_t **message, struct error *error)
{
    SCOPED_TEXT line = {0};

    while (line.length == 0 || line.data[line.length - 1] != '\n') {
        char piece[4096];
        size_t got;
        if (line.length > MAX_MESSAGE_BYTES)
            return error_set(error, STATUS_INVALID, "a message is too long");
        if (!SSL_read_ex(channel->ssl, piece, sizeof piece, &got))
            return error_set(error, STATUS_UNKNOWN, "the connection is lost");
        text_append(&line, piece, got);
    }
    *message = json_loadb(line.data, line.length, 0, NULL);
    return *message ? STATUS_OK : error_set(error, STATUS_INVALID, "a message is not JSON");
}

/* The caller has blocked Ctrl-C, so no read would end for it. */
static enum status await_reply(const struct channel *channel)
{
    uint64_t deadline_ms = clock_now_ms() + REPLY_PATIENCE_MS;

    while (poll(&(struct pollfd){channel->fd, POLLIN, 0}, 1, POLL_MS) <= 0) {
        if (interrupted())
            return STATUS_CANCELLED;
        if (clock_now_ms() > deadline_ms)
            return STATUS_UNKNOWN;
    }
    return STATUS_OK;
}

enum status channel_ask(struct channel *channel, const json_t *request, json_t **reply,
                        struct error *error)
{
    enum status status = channel_send(channel, request, error);

    if (status == STATUS_OK)
        status = await_reply(channel);
    if (status == STATUS_CANCELLED)
        return status;
    if (status != STATUS_OK || channel_receive(channel, reply, error) != STATUS_OK)
        return error_set(error, STATUS_UNKNOWN,
                         "the first server did not answer. Run the same command again");
    if (!member(*reply, "error"))
        return STATUS_OK;
    return error_set(error, member_flag(*reply, "may_be_done") ? STATUS_UNKNOWN : STATUS_DENIED,
                     "%s", member_text(*reply, "error"));
}

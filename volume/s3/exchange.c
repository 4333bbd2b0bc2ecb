/* libcurl makes the connection, with its proxy and TLS, and llhttp reads the reply. libcurl's own
 * transfers cost about as much CPU as the whole cluster spends on a small GET, and copy each body.
 */
#include "volume/s3/exchange.h"

#include <curl/curl.h>
#include <llhttp.h>
#include <poll.h>
#include <strings.h>

#include "common/base/json.h"
#include "common/base/runtime/daemon.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/codec/checksum.h"

/* A body is guarded by its CRC32C, which costs a small part of what SHA-256 does. */
#define UNSIGNED_PAYLOAD "UNSIGNED-PAYLOAD"
#define CHECKSUM_HEADER "x-amz-checksum-crc32c"

enum {
    RECEIVE_BYTES = 16 << 10,
    MAX_OTHER_BYTES = 64 << 10, /* of a reply's head, and of a refusal's body */
    MAX_JOINED_BODY_BYTES = 16 << 10
};

struct exchange {
    const char *url;
    const char *host;
    const struct s3_environment *environment;
    CURL *curl; /* NULL while it is not connected */
    curl_socket_t socket;
    char problem[CURL_ERROR_SIZE];
    struct text request;

    struct call *call;
    int stall_ms;
    llhttp_t parser;
    struct text name; /* of the header that is being read */
    size_t head_bytes;
    bool has_heard;
    bool is_too_long;
    bool is_complete;
    bool keeps_alive;
    char received[RECEIVE_BYTES];
};

static int on_name(llhttp_t *parser, const char *data, size_t length)
{
    text_append(&((struct exchange *)parser->data)->name, data, length);
    return 0;
}

static int on_value(llhttp_t *parser, const char *data, size_t length)
{
    struct exchange *exchange = parser->data;
    char *etag = exchange->call->etag.chars;

    if (strcasecmp(text_string(&exchange->name), "ETag") != 0)
        return 0;
    if (strlen(etag) + length >= STORE_ETAG_SIZE)
        return -1;
    strncat(etag, data, length);
    return 0;
}

static int on_value_end(llhttp_t *parser)
{
    text_truncate(&((struct exchange *)parser->data)->name, 0);
    return 0;
}

static int on_head_end(llhttp_t *parser)
{
    ((struct exchange *)parser->data)->call->code = parser->status_code;
    return parser->status_code == 304; /* it has no body, whatever length it gives */
}

static int on_body(llhttp_t *parser, const char *data, size_t length)
{
    struct exchange *exchange = parser->data;
    struct call *call = exchange->call;

    if (call->code / 100 != 2) {
        if (length > MAX_OTHER_BYTES - call->reply.length)
            return -1;
        text_append(&call->reply, data, length);
        return 0;
    }
    exchange->is_too_long = length > call->max_bytes - call->received;
    if (exchange->is_too_long)
        return -1;
    if (!call->out)
        text_append(&call->reply, data, length);
    else if (call->out + call->received != (const uint8_t *)data)
        memmove(call->out + call->received, data, length);
    call->received += length;
    return 0;
}

/* Whatever follows the reply is an error, so that it cannot pass for the next one. */
static int on_begin(llhttp_t *parser)
{
    return ((struct exchange *)parser->data)->is_complete ? -1 : 0;
}

static int on_end(llhttp_t *parser)
{
    struct exchange *exchange = parser->data;

    exchange->is_complete = parser->status_code >= 200;
    exchange->keeps_alive = llhttp_should_keep_alive(parser);
    return 0;
}

static const llhttp_settings_t callbacks = {
    .on_message_begin = on_begin,
    .on_header_field = on_name,
    .on_header_value = on_value,
    .on_header_value_complete = on_value_end,
    .on_headers_complete = on_head_end,
    .on_body = on_body,
    .on_message_complete = on_end,
};

void exchange_init(void)
{
    curl_global_init(CURL_GLOBAL_DEFAULT);
}

struct exchange *exchange_new(const char *url, const char *host,
                              const struct s3_environment *environment)
{
    struct exchange *exchange = xcalloc(1, sizeof *exchange);

    exchange->url = url;
    exchange->host = host;
    exchange->environment = environment;
    return exchange;
}

static void disconnect(struct exchange *exchange)
{
    curl_easy_cleanup(exchange->curl);
    exchange->curl = NULL;
}

void exchange_free(struct exchange *exchange)
{
    if (!exchange)
        return;
    disconnect(exchange);
    text_free(&exchange->request);
    text_free(&exchange->name);
    free(exchange);
}

static CURLcode connect_to_gateway(struct exchange *exchange)
{
    CURL *curl = exchange->curl = curl_easy_init();

    if (s3_host_is_loopback(exchange->host))
        curl_easy_setopt(curl, CURLOPT_PROXY, "");
    if (exchange->environment->ca_file)
        curl_easy_setopt(curl, CURLOPT_CAINFO, exchange->environment->ca_file);
    curl_easy_setopt(curl, CURLOPT_URL, exchange->url);
    curl_easy_setopt(curl, CURLOPT_CONNECT_ONLY, 1L);
    curl_easy_setopt(curl, CURLOPT_HTTPPROXYTUNNEL, 1L);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT_MS, (long)exchange->stall_ms);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, exchange->problem);

    CURLcode code = curl_easy_perform(curl);
    return code == CURLE_OK ? curl_easy_getinfo(curl, CURLINFO_ACTIVESOCKET, &exchange->socket)
                            : code;
}

static void add_header(struct text *request, const char *name, const char *value)
{
    if (!value)
        return;
    text_add(request, name);
    text_add(request, ": ");
    text_add(request, value);
    text_add(request, "\r\n");
}

static void write_head(struct exchange *exchange)
{
    const struct signer *signer = &exchange->environment->signer;
    const struct call *call = exchange->call;
    struct text *request = &exchange->request;
    SCOPED_STRING *path = xasprintf("/%s", call->path);
    json_auto_t *signed_headers = NULL;

    text_truncate(request, 0);
    text_printf(request, "%s %s%s", call->method, path, call->query ? "?" : "");
    if (call->query)
        sigv4_add_query(request, call->query);
    text_add(request, " HTTP/1.1\r\n");
    if (call->body.data) {
        uint32_t crc = htobe32(checksum_crc32c(0, call->body.data, call->body.length));
        char encoded[BASE64_SIZE(sizeof crc)];
        base64_encode(encoded, &crc, sizeof crc);
        signed_headers = object_of(CHECKSUM_HEADER, encoded, NULL);
        add_header(request, CHECKSUM_HEADER, encoded);
        text_printf(request, "Content-Length: %zu\r\n", call->body.length);
    }

    const struct signable signable = {call->method, exchange->host, path,          call->query,
                                      time(NULL),   NULL,           signed_headers};
    SCOPED_STRING *authorization = sigv4_authorization(signer, &signable, UNSIGNED_PAYLOAD);
    char timestamp[SIGV4_TIMESTAMP_SIZE];
    sigv4_timestamp(signable.now, timestamp);
    add_header(request, "Host", exchange->host);
    add_header(request, "User-Agent", "stripestore-volume/" STRIPESTORE_VERSION);
    add_header(request, "Authorization", authorization);
    add_header(request, "X-Amz-Date", timestamp);
    add_header(request, "X-Amz-Content-Sha256", UNSIGNED_PAYLOAD);
    add_header(request, "X-Amz-Security-Token", signer->session_token);
    if (call->header) {
        text_add(request, call->header);
        text_add(request, "\r\n");
    }
    text_add(request, "\r\n");
}

static CURLcode await(const struct exchange *exchange, short events)
{
    struct pollfd wanted = {.fd = exchange->socket, .events = events};
    return poll(&wanted, 1, exchange->stall_ms) == 0 ? CURLE_OPERATION_TIMEDOUT : CURLE_OK;
}

/* Reads all that has arrived of the reply. A successful body goes straight to where it is wanted.
 */
static CURLcode receive(struct exchange *exchange)
{
    struct call *call = exchange->call;

    while (!exchange->is_complete) {
        bool is_direct = call->out && call->code / 100 == 2 && call->received < call->max_bytes;
        char *place = is_direct ? (char *)call->out + call->received : exchange->received;
        size_t length = 0;

        CURLcode code =
            curl_easy_recv(exchange->curl, place,
                           is_direct ? call->max_bytes - call->received : RECEIVE_BYTES, &length);
        if (code != CURLE_OK)
            return code == CURLE_AGAIN ? CURLE_OK : code;
        if (length == 0) {
            llhttp_finish(&exchange->parser);
            return exchange->is_complete ? CURLE_OK
                   : exchange->has_heard ? CURLE_PARTIAL_FILE
                                         : CURLE_GOT_NOTHING;
        }
        exchange->has_heard = true;
        exchange->head_bytes += call->code < 200 ? length : 0;
        if (llhttp_execute(&exchange->parser, place, length) != HPE_OK ||
            exchange->head_bytes > MAX_OTHER_BYTES)
            return CURLE_WEIRD_SERVER_REPLY;
    }
    return CURLE_OK;
}

/* A gateway may refuse a request before it has all of the body, and then stop reading. */
static CURLcode send_all(struct exchange *exchange, struct bytes rest)
{
    while (rest.length > 0 && !exchange->is_complete) {
        size_t sent = 0;
        CURLcode code = curl_easy_send(exchange->curl, rest.data, rest.length, &sent);

        if (code == CURLE_OK) {
            rest = bytes_of(rest.data + sent, rest.length - sent);
            continue;
        }
        CURLcode reading = receive(exchange);
        if (exchange->is_complete) {
            exchange->keeps_alive = false;
            return reading;
        }
        if (code == CURLE_AGAIN)
            code = reading == CURLE_OK ? await(exchange, POLLIN | POLLOUT) : reading;
        if (code != CURLE_OK)
            return code;
    }
    return CURLE_OK;
}

static CURLcode converse(struct exchange *exchange)
{
    struct call *call = exchange->call;
    struct bytes body = call->body;

    text_free(&call->reply);
    call->code = 0;
    call->received = exchange->head_bytes = 0;
    call->etag.chars[0] = exchange->problem[0] = '\0';
    exchange->has_heard = exchange->is_too_long = exchange->is_complete = false;
    text_truncate(&exchange->name, 0);
    llhttp_init(&exchange->parser, HTTP_RESPONSE, &callbacks);
    exchange->parser.data = exchange;

    CURLcode code = exchange->curl ? CURLE_OK : connect_to_gateway(exchange);
    write_head(exchange);
    if (body.data && body.length <= MAX_JOINED_BODY_BYTES) {
        text_append(&exchange->request, body.data, body.length);
        body.length = 0;
    }
    if (code == CURLE_OK)
        code = send_all(exchange, bytes_of(exchange->request.data, exchange->request.length));
    if (code == CURLE_OK)
        code = send_all(exchange, body);
    while (code == CURLE_OK && !exchange->is_complete) {
        code = await(exchange, POLLIN);
        if (code == CURLE_OK)
            code = receive(exchange);
    }
    if (code != CURLE_OK || !exchange->keeps_alive)
        disconnect(exchange);
    return code;
}

enum status exchange_run(struct exchange *exchange, struct call *call, uint64_t stall_ms,
                         struct error *error)
{
    bool was_idle = exchange->curl != NULL;

    exchange->call = call;
    exchange->stall_ms = (int)stall_ms;
    CURLcode code = converse(exchange);

    /* A gateway closes connections that are idle. */
    if (code != CURLE_OK && code != CURLE_OPERATION_TIMEDOUT && was_idle && !exchange->has_heard)
        code = converse(exchange);

    if (code == CURLE_OK)
        return STATUS_OK;
    if (exchange->is_too_long)
        return error_set(error, STATUS_CORRUPT, "%s is damaged: it is longer than it should be",
                         call->path);
    if (code == CURLE_OPERATION_TIMEDOUT)
        return error_set(error, STATUS_TIMEOUT, "%s %s: %s does not answer", call->method,
                         call->path, exchange->url);
    bool is_distrusted = code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE;
    return error_set(error, is_distrusted ? STATUS_DENIED : STATUS_UNREACHABLE,
                     "%s %s: no answer from %s: %s", call->method, call->path, exchange->url,
                     exchange->problem[0] ? exchange->problem : curl_easy_strerror(code));
}

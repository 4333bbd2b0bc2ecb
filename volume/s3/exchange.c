#include "volume/s3/exchange.h"

#include <curl/curl.h>
#include <strings.h>

#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/runtime/daemon.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/codec/checksum.h"

/* A body is guarded by its CRC32C, which costs a small part of what SHA-256 does. */
#define UNSIGNED_PAYLOAD "UNSIGNED-PAYLOAD"
#define CHECKSUM_HEADER "x-amz-checksum-crc32c"

enum {
    RECEIVE_BUFFER_BYTES = 256 << 10,
    SEND_BUFFER_BYTES = 256 << 10,
    MAX_REFUSAL_BYTES = 64 << 10,

    /* libcurl looks at progress about once a second, so a shorter limit is for the whole request.
     */
    PROGRESS_INTERVAL_MS = 1000
};

struct exchange {
    const char *url;
    const char *host;
    const struct signer *signer;
    CURL *curl;
    char problem[CURL_ERROR_SIZE];

    struct call *call;
    bool is_too_long;
    uint64_t stall_ms;
    uint64_t moved_ms;
    curl_off_t moved_bytes;
};

void exchange_init(void)
{
    curl_global_init(CURL_GLOBAL_DEFAULT);
}

static size_t on_body(char *data, size_t size, size_t count, void *arg)
{
    struct exchange *exchange = arg;
    struct call *call = exchange->call;
    size_t length = size * count;

    if (call->code == 0)
        curl_easy_getinfo(exchange->curl, CURLINFO_RESPONSE_CODE, &call->code);
    if (call->code / 100 != 2) {
        text_append(&call->reply, data, MIN(length, MAX_REFUSAL_BYTES - call->reply.length));
        return length;
    }
    exchange->is_too_long = length > call->max_bytes - call->received;
    if (exchange->is_too_long)
        return 0;
    if (call->out)
        memcpy(call->out + call->received, data, length);
    else
        text_append(&call->reply, data, length);
    call->received += length;
    return length;
}

static int on_progress(void *arg, curl_off_t to_receive, curl_off_t received, curl_off_t to_send,
                       curl_off_t sent)
{
    struct exchange *exchange = arg;
    uint64_t now_ms = clock_now_ms();

    (void)to_receive;
    (void)to_send;
    if (received + sent != exchange->moved_bytes) {
        exchange->moved_bytes = received + sent;
        exchange->moved_ms = now_ms;
    }
    return now_ms - exchange->moved_ms >= exchange->stall_ms;
}

struct exchange *exchange_new(const char *url, const char *host,
                              const struct s3_environment *environment)
{
    struct exchange *exchange = xcalloc(1, sizeof *exchange);
    CURL *curl = exchange->curl = curl_easy_init();

    exchange->url = url;
    exchange->host = host;
    exchange->signer = &environment->signer;
    if (s3_host_is_loopback(host))
        curl_easy_setopt(curl, CURLOPT_PROXY, "");
    if (environment->ca_file)
        curl_easy_setopt(curl, CURLOPT_CAINFO, environment->ca_file);
    curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_USERAGENT, "stripestore-volume/" STRIPESTORE_VERSION);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_BUFFERSIZE, (long)RECEIVE_BUFFER_BYTES);
    curl_easy_setopt(curl, CURLOPT_UPLOAD_BUFFERSIZE, (long)SEND_BUFFER_BYTES);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, exchange->problem);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, exchange);
    curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, on_progress);
    curl_easy_setopt(curl, CURLOPT_XFERINFODATA, exchange);
    curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
    return exchange;
}

void exchange_free(struct exchange *exchange)
{
    if (!exchange)
        return;
    curl_easy_cleanup(exchange->curl);
    free(exchange);
}

static void add_header(struct curl_slist **headers, const char *name, const char *value)
{
    SCOPED_TEXT line = {0};

    if (!value)
        return;
    text_add(&line, name);
    text_add(&line, ": ");
    text_add(&line, value);
    *headers = curl_slist_append(*headers, line.data);
}

static struct curl_slist *make_headers(const struct exchange *exchange, const char *path)
{
    const struct call *call = exchange->call;
    struct curl_slist *headers = NULL;
    json_auto_t *signed_headers = NULL;

    if (call->body.data) {
        uint32_t crc = htobe32(checksum_crc32c(0, call->body.data, call->body.length));
        char encoded[BASE64_SIZE(sizeof crc)];
        base64_encode(encoded, &crc, sizeof crc);
        signed_headers = object_of(CHECKSUM_HEADER, encoded, NULL);
        add_header(&headers, CHECKSUM_HEADER, encoded);
        headers = curl_slist_append(headers, "Content-Type:");
        headers = curl_slist_append(headers, "Expect:");
    }

    const struct signable signable = {call->method, exchange->host, path,          call->query,
                                      time(NULL),   NULL,           signed_headers};
    SCOPED_STRING *authorization =
        sigv4_authorization(exchange->signer, &signable, UNSIGNED_PAYLOAD);
    char timestamp[SIGV4_TIMESTAMP_SIZE];
    sigv4_timestamp(signable.now, timestamp);
    add_header(&headers, "Host", exchange->host);
    add_header(&headers, "Authorization", authorization);
    add_header(&headers, "X-Amz-Date", timestamp);
    add_header(&headers, "X-Amz-Content-Sha256", UNSIGNED_PAYLOAD);
    add_header(&headers, "X-Amz-Security-Token", exchange->signer->session_token);
    return call->header ? curl_slist_append(headers, call->header) : headers;
}

static CURLcode perform(struct exchange *exchange)
{
    const struct call *call = exchange->call;
    CURL *curl = exchange->curl;
    SCOPED_TEXT url = {0};

    text_add(&url, exchange->url);
    text_add_char(&url, '/');
    text_add(&url, call->path);
    struct curl_slist *headers = make_headers(exchange, url.data + strlen(exchange->url));
    if (call->query) {
        text_add_char(&url, '?');
        sigv4_add_query(&url, call->query);
    }

    if (call->body.data) {
        curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)call->body.length);
        curl_easy_setopt(curl, CURLOPT_POSTFIELDS, call->body.data);
    } else {
        curl_easy_setopt(curl, CURLOPT_HTTPGET, 1L);
    }
    curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, call->method);
    curl_easy_setopt(curl, CURLOPT_URL, url.data);
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT_MS, (long)exchange->stall_ms);
    curl_easy_setopt(curl, CURLOPT_TIMEOUT_MS,
                     exchange->stall_ms < PROGRESS_INTERVAL_MS ? (long)exchange->stall_ms : 0L);
    CURLcode code = curl_easy_perform(curl);
    curl_slist_free_all(headers);
    return code;
}

enum status exchange_run(struct exchange *exchange, struct call *call, uint64_t stall_ms,
                         struct error *error)
{
    struct curl_header *etag;

    text_free(&call->reply);
    call->code = 0;
    call->received = 0;
    call->etag.chars[0] = '\0';
    exchange->call = call;
    exchange->is_too_long = false;
    exchange->stall_ms = stall_ms;
    exchange->moved_ms = clock_now_ms();
    exchange->moved_bytes = 0;

    CURLcode code = perform(exchange);
    curl_easy_getinfo(exchange->curl, CURLINFO_RESPONSE_CODE, &call->code);
    if (!call->out &&
        curl_easy_header(exchange->curl, "ETag", 0, CURLH_HEADER, -1, &etag) == CURLHE_OK)
        string_copy(call->etag.chars, sizeof call->etag.chars, etag->value);

    if (code == CURLE_OK)
        return STATUS_OK;
    if (exchange->is_too_long)
        return error_set(error, STATUS_CORRUPT, "%s is damaged: it is longer than it should be",
                         call->path);
    if (code == CURLE_ABORTED_BY_CALLBACK || code == CURLE_OPERATION_TIMEDOUT)
        return error_set(error, STATUS_TIMEOUT, "%s %s: %s does not answer", call->method,
                         call->path, exchange->url);
    bool is_distrusted = code == CURLE_PEER_FAILED_VERIFICATION || code == CURLE_SSL_CACERT_BADFILE;
    return error_set(error, is_distrusted ? STATUS_DENIED : STATUS_UNREACHABLE,
                     "%s %s: no answer from %s: %s", call->method, call->path, exchange->url,
                     exchange->problem[0] ? exchange->problem : curl_easy_strerror(code));
}

#include "common/net/s3/connection.h"

#include <ctype.h>
#include <curl/curl.h>

#include "common/base/json.h"
#include "common/base/runtime/daemon.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/s3/endpoint.h"
#include "common/net/s3/xml.h"

enum {
    CONNECT_TIMEOUT_S = 10,
    USUAL_PATIENCE_S = 60,
    MAX_ANSWER_BYTES = 1 << 20,
    MAX_ANSWER_HEADERS = 1024,
    STREAM_BUFFER_BYTES = 128 << 10,

    /* Such a body waits for the store's consent, so that a refusal is heard and costs little. */
    EXPECT_FROM_BYTES = 4 << 20
};

struct s3_connection {
    const struct s3_store *store;
    char *host;
    CURL *curl;
};

struct exchange {
    const struct s3_call *call;
    struct s3_answer *answer;
    struct text body;
    char problem[CURL_ERROR_SIZE];
};

struct s3_connection *s3_connection_new(const struct s3_store *store)
{
    struct s3_connection *connection = xmalloc(sizeof *connection);

    *connection = (struct s3_connection){store, s3_endpoint_host(store->url), curl_easy_init()};
    if (!connection->curl)
        abort();
    return connection;
}

void s3_connection_free(struct s3_connection *connection)
{
    if (!connection)
        return;
    curl_easy_cleanup(connection->curl);
    free(connection->host);
    free(connection);
}

void s3_answer_free(struct s3_answer *answer)
{
    json_decref(answer->headers);
    json_decref(answer->xml);
    *answer = (struct s3_answer){0};
}

const char *s3_answer_header(const struct s3_answer *answer, const char *name)
{
    const char *value = json_string_value(json_object_get(answer->headers, name));

    return value ? value : "";
}

static size_t on_header(char *line, size_t size, size_t count, void *arg)
{
    json_t *headers = ((struct exchange *)arg)->answer->headers;
    SCOPED_STRING *name = xstrndup(line, size * count);
    char *value = strchr(name, ':');

    if (json_object_size(headers) >= MAX_ANSWER_HEADERS)
        return 0;
    if (value) {
        *value++ = '\0';
        value += strspn(value, " \t");
        for (char *c = name; *c; c++)
            *c = (char)tolower((unsigned char)*c);
        json_object_set_new_nocheck(headers, name,
                                    json_stringn_nocheck(value, strcspn(value, "\r\n")));
    }
    return size * count;
}

static size_t on_body(char *data, size_t size, size_t count, void *arg)
{
    struct exchange *exchange = arg;

    if (size * count > MAX_ANSWER_BYTES - exchange->body.length)
        return 0;
    text_append(&exchange->body, data, size * count);
    return size * count;
}

static size_t on_read(char *out, size_t size, size_t count, void *arg)
{
    struct exchange *exchange = arg;
    size_t length = exchange->call->read(exchange->call->read_arg, out, size * count);

    return length ? length : CURL_READFUNC_ABORT;
}

static int on_progress(void *arg, curl_off_t to_receive, curl_off_t received, curl_off_t to_send,
                       curl_off_t sent)
{
    const struct s3_call *call = ((struct exchange *)arg)->call;

    (void)to_receive, (void)received, (void)to_send, (void)sent;
    return call->is_cancelled && call->is_cancelled(call->cancel_arg);
}

/* With a colon, libcurl would leave out one that is empty. */
static void add_header(struct curl_slist **list, const char *name, const char *value)
{
    SCOPED_STRING *line =
        value[strspn(value, " \t")] ? xasprintf("%s: %s", name, value) : xasprintf("%s;", name);

    for (char *c = line; (c = strpbrk(c, "\r\n"));)
        *c = ' ';
    *list = curl_slist_append(*list, line);
}

static struct curl_slist *make_headers(const struct s3_connection *connection,
                                       const struct s3_call *call, const char *path)
{
    const struct signable signable = {call->method, connection->host, path,
                                      call->query,  time(NULL),       .headers = call->headers};
    char hash[SIGV4_HASH_SIZE] = "UNSIGNED-PAYLOAD";
    char timestamp[SIGV4_TIMESTAMP_SIZE];
    struct curl_slist *list = NULL;
    const char *name;
    json_t *value;

    if (!call->read)
        sigv4_hash(call->body, hash);
    sigv4_timestamp(signable.now, timestamp);
    SCOPED_STRING *authorization = sigv4_authorization(&connection->store->signer, &signable, hash);

    add_header(&list, "Host", connection->host);
    add_header(&list, "Authorization", authorization);
    add_header(&list, "X-Amz-Date", timestamp);
    add_header(&list, "X-Amz-Content-Sha256", hash);
    json_object_foreach((json_t *)call->headers, name, value)
        add_header(&list, name, json_string_value(value));
    if (!json_object_get(call->headers, "content-type"))
        list = curl_slist_append(list, "Content-Type:"); /* not libcurl's form type */
    return curl_slist_append(list, call->length >= EXPECT_FROM_BYTES ? "Expect: 100-continue"
                                                                     : "Expect:");
}

static void set_body(CURL *curl, struct exchange *exchange)
{
    const struct s3_call *call = exchange->call;

    if (call->read) {
        curl_easy_setopt(curl, CURLOPT_UPLOAD, 1L);
        curl_easy_setopt(curl, CURLOPT_INFILESIZE_LARGE, (curl_off_t)call->length);
        curl_easy_setopt(curl, CURLOPT_UPLOAD_BUFFERSIZE, (long)STREAM_BUFFER_BYTES);
        curl_easy_setopt(curl, CURLOPT_READFUNCTION, on_read);
        curl_easy_setopt(curl, CURLOPT_READDATA, exchange);
    } else if (strcmp(call->method, "PUT") == 0 || strcmp(call->method, "POST") == 0) {
        curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)call->body.length);
        curl_easy_setopt(curl, CURLOPT_POSTFIELDS,
                         call->body.length ? (const char *)call->body.data : "");
    } else if (strcmp(call->method, "HEAD") == 0) {
        curl_easy_setopt(curl, CURLOPT_NOBODY, 1L);
    }
    curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, call->method);
}

static void set_options(const struct s3_connection *connection, struct exchange *exchange)
{
    CURL *curl = connection->curl;
    const char *ca = connection->store->ca;
    long patience_s = exchange->call->patience_s ? exchange->call->patience_s : USUAL_PATIENCE_S;

    if (ca) {
        struct curl_blob blob = {(void *)ca, strlen(ca), CURL_BLOB_NOCOPY};

        curl_easy_setopt(curl, CURLOPT_CAINFO_BLOB, &blob);
        curl_easy_setopt(curl, CURLOPT_CAINFO, NULL);
        curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
    } else if (curl_version_info(CURLVERSION_NOW)->capath) {
        /* The folder is read as needed, while each connection would parse the whole bundle. */
        curl_easy_setopt(curl, CURLOPT_CAINFO, NULL);
    }
    if (strncmp(connection->store->url, "https://", strlen("https://")) != 0)
        curl_easy_setopt(curl, CURLOPT_PROXY, "");
    curl_easy_setopt(curl, CURLOPT_PROTOCOLS_STR, "http,https");
    curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(curl, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_USERAGENT, "stripestore/" STRIPESTORE_VERSION);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_TCP_KEEPALIVE, 1L);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT, MIN(patience_s, (long)CONNECT_TIMEOUT_S));
    curl_easy_setopt(curl, CURLOPT_LOW_SPEED_LIMIT, 1L);
    curl_easy_setopt(curl, CURLOPT_LOW_SPEED_TIME, patience_s);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, exchange->problem);
    curl_easy_setopt(curl, CURLOPT_HEADERFUNCTION, on_header);
    curl_easy_setopt(curl, CURLOPT_HEADERDATA, exchange);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, exchange);
    curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, on_progress);
    curl_easy_setopt(curl, CURLOPT_XFERINFODATA, exchange);
    curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
}

static CURLcode perform(struct s3_connection *connection, struct exchange *exchange)
{
    const struct s3_call *call = exchange->call;
    SCOPED_TEXT path = {0};
    SCOPED_TEXT url = {0};

    text_printf(&path, "/%s%s", call->bucket, call->key.length ? "/" : "");
    text_add_uri_encoded(&path, call->key.data, call->key.length, true);
    text_printf(&url, "%s%s%s", connection->store->url, path.data,
                json_object_size(call->query) ? "?" : "");
    sigv4_add_query(&url, call->query);

    struct curl_slist *headers = make_headers(connection, call, path.data);
    curl_easy_reset(connection->curl);
    curl_easy_setopt(connection->curl, CURLOPT_URL, url.data);
    curl_easy_setopt(connection->curl, CURLOPT_HTTPHEADER, headers);
    set_options(connection, exchange);
    set_body(connection->curl, exchange);

    CURLcode code = curl_easy_perform(connection->curl);
    curl_easy_setopt(connection->curl, CURLOPT_ERRORBUFFER, NULL);
    curl_slist_free_all(headers);
    return code;
}

static enum status status_of(const struct s3_answer *answer)
{
    static const long statuses[] = {408, 429, 502, 503, 504};
    static const char *const codes[] = {"InvalidAccessKeyId", "RequestTimeTooSkewed",
                                        "RequestTimeout", "SlowDown", "ServiceUnavailable"};

    for (size_t i = 0; i < ARRAY_SIZE(statuses); i++) {
        if (answer->status == statuses[i])
            return STATUS_UNAVAILABLE;
    }
    for (size_t i = 0; i < ARRAY_SIZE(codes); i++) {
        if (strcmp(answer->code, codes[i]) == 0)
            return STATUS_UNAVAILABLE;
    }
    return answer->status == 404 ? STATUS_NOT_FOUND : STATUS_DENIED;
}

/* A slow operation may begin a 200, and then end it with an error. */
static enum status judge(struct s3_answer *answer, struct error *error)
{
    const char *code = member_text(answer->xml, "Code");
    const char *message = member_text(answer->xml, "Message");
    SCOPED_TEXT cause = {0};

    if (answer->status / 100 == 2 && !code[0])
        return STATUS_OK;
    string_copy(answer->code, sizeof answer->code, code);
    text_printf(&cause, "%ld%s", answer->status, code[0] ? " " : "");
    text_add_printable(&cause, answer->code, strlen(answer->code));
    text_add(&cause, message[0] ? ": " : "");
    text_add_printable(&cause, message, strlen(message));
    return error_set(error, status_of(answer), "it answers %s", cause.data);
}

enum status s3_call(struct s3_connection *connection, const struct s3_call *call,
                    struct s3_answer *answer, struct error *error)
{
    struct exchange exchange = {.call = call, .answer = answer};

    s3_answer_free(answer);
    answer->headers = json_object();
    CURLcode code = perform(connection, &exchange);
    if (code == CURLE_OK && exchange.body.length)
        answer->xml = xml_to_json(&exchange.body);
    text_free(&exchange.body);

    if (code == CURLE_ABORTED_BY_CALLBACK)
        return error_set(error, STATUS_CANCELLED, "the request was given up");
    if (code != CURLE_OK)
        return error_set(error, STATUS_UNREACHABLE, "%s",
                         exchange.problem[0] ? exchange.problem : curl_easy_strerror(code));
    curl_easy_getinfo(connection->curl, CURLINFO_RESPONSE_CODE, &answer->status);
    return judge(answer, error);
}

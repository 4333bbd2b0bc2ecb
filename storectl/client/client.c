#include "storectl/client/client.h"

#include <ctype.h>
#include <curl/curl.h>

#include "common/base/clock.h"
#include "common/base/runtime/daemon.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/s3/environment.h"
#include "common/net/s3/xml.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"

enum {
    CONNECT_TIMEOUT_S = 5,
    STALL_S = 120,
    STALL_WITH_FAILOVER_S = 15,
    ROUNDS = 3,
    ROUND_PAUSE_MS = 200,
    MAX_REPLY_BYTES = 256 << 20,
    TRANSFER_BUFFER_BYTES = 512 << 10
};

struct endpoint {
    char *url;        /* SCHEME://HOST[:PORT] */
    const char *host; /* inside `url`, with the port */
};

struct client {
    struct endpoint *endpoints;
    size_t endpoint_count;
    size_t current; /* the one that answered last */
    char *access_key;
    char *secret_key;
    char *region;
    char *session_token;
    char *ca_file;
    char *ca; /* in PEM */
    CURL *curl;
};

static enum status add_endpoint(struct client *client, const char *text, size_t length,
                                struct error *error)
{
    while (length > 0 && strchr("/ ", text[length - 1]))
        length--;
    SCOPED_STRING *url = xstrndup(text, length);
    size_t scheme_length = strcspn(url, ":") + strlen("://");
    bool has_scheme = strncmp(url, "http://", 7) == 0 || strncmp(url, "https://", 8) == 0;
    if (!has_scheme || strpbrk(url + scheme_length, "/?#@ \t\r\n"))
        return error_set(error, STATUS_INVALID,
                         "'%s' is not an endpoint, such as http://127.0.0.1:9000", url);

    for (size_t i = 0; i < client->endpoint_count; i++) {
        if (strcmp(client->endpoints[i].url, url) == 0)
            return STATUS_OK;
    }
    char *kept = xstrdup(url);
    *ARRAY_PUSH(client->endpoints, client->endpoint_count) =
        (struct endpoint){kept, kept + scheme_length};
    return STATUS_OK;
}

static struct client *client_start(const struct signer *signer, const char *ca_file)
{
    struct client *client = xcalloc(1, sizeof *client);
    client->access_key = xstrdup(signer->access_key);
    client->secret_key = xstrdup(signer->secret_key);
    client->region = xstrdup(signer->region);
    client->session_token = signer->session_token ? xstrdup(signer->session_token) : NULL;
    client->ca_file = ca_file ? xstrdup(ca_file) : NULL;
    curl_global_init(CURL_GLOBAL_DEFAULT);
    client->curl = curl_easy_init();
    return client;
}

static struct signer signer_of(const struct client *client)
{
    return (struct signer){client->access_key, client->secret_key, client->region,
                           client->session_token};
}

enum status client_new(const char *endpoints, const struct signer *signer, const char *ca_file,
                       struct client **client, struct error *error)
{
    struct client *made = client_start(signer, ca_file);
    enum status status = STATUS_OK;

    for (const char *next = endpoints; status == STATUS_OK && *(next += strspn(next, ", "));) {
        size_t length = strcspn(next, ",");
        status = add_endpoint(made, next, length, error);
        next += length;
    }
    if (status == STATUS_OK && made->endpoint_count == 0)
        status = error_set(error, STATUS_INVALID,
                           "no cluster is named: run `. DIR/env`, or set AWS_ENDPOINT_URL");
    if (status == STATUS_OK)
        status = s3_signer_check(signer, error);
    if (status != STATUS_OK) {
        client_free(made);
        return status;
    }
    *client = made;
    return STATUS_OK;
}

enum status client_new_keyless(const char *url, const char *ca, struct client **client,
                               struct error *error)
{
    struct client *made = client_start(&(struct signer){"", "", "", NULL}, NULL);
    enum status status = add_endpoint(made, url, strlen(url), error);

    made->ca = ca ? xstrdup(ca) : NULL;
    if (status == STATUS_OK)
        *client = made;
    else
        client_free(made);
    return status;
}

enum status client_from_environment(struct client **client, struct error *error)
{
    const struct s3_environment given = s3_environment_read();
    SCOPED_STRING *endpoints = given.endpoints;
    return client_new(endpoints, &given.signer, given.ca_file, client, error);
}

struct client *client_copy(const struct client *client)
{
    const struct signer signer = signer_of(client);
    struct client *copy = client_start(&signer, client->ca_file);
    for (size_t i = 0; i < client->endpoint_count; i++)
        add_endpoint(copy, client->endpoints[i].url, strlen(client->endpoints[i].url), NULL);
    copy->current = client->current;
    copy->ca = client->ca ? xstrdup(client->ca) : NULL;
    return copy;
}

void client_free(struct client *client)
{
    if (!client)
        return;
    curl_easy_cleanup(client->curl);
    curl_global_cleanup();
    for (size_t i = 0; i < client->endpoint_count; i++)
        free(client->endpoints[i].url);
    free(client->endpoints);
    free(client->access_key);
    free(client->secret_key);
    free(client->region);
    free(client->session_token);
    free(client->ca_file);
    free(client->ca);
    free(client);
}

void response_free(struct response *response)
{
    text_free(&response->body);
    json_decref(response->headers);
    *response = (struct response){0};
}

/* One request on its way to one gateway. */
struct attempt {
    struct client *client;
    const struct request *request;
    const char *path; /* percent-encoded */
    const char *payload_hash;
    struct response *response;
    bool has_sunk;
    bool was_cancelled;
    char problem[CURL_ERROR_SIZE];
};

static void read_head(struct attempt *attempt)
{
    CURL *curl = attempt->client->curl;
    struct response *response = attempt->response;
    curl_off_t length = -1;
    struct curl_header *etag;

    curl_easy_getinfo(curl, CURLINFO_RESPONSE_CODE, &response->status);
    curl_easy_getinfo(curl, CURLINFO_CONTENT_LENGTH_DOWNLOAD_T, &length);
    response->length = length;
    if (curl_easy_header(curl, "ETag", 0, CURLH_HEADER, -1, &etag) == CURLHE_OK)
        string_copy(response->etag, sizeof response->etag, etag->value);
}

/* One that comes twice is a list. */
static json_t *all_headers(CURL *curl)
{
    json_t *headers = json_object();

    for (struct curl_header *header = NULL;
         (header = curl_easy_nextheader(curl, CURLH_HEADER, -1, header));) {
        SCOPED_STRING *name = xstrdup(header->name);
        for (char *c = name; *c; c++)
            *c = (char)tolower((unsigned char)*c);

        const char *earlier = json_string_value(json_object_get(headers, name));
        size_t length = strcspn(header->value, "\r\n"); /* libcurl leaves one in an empty value */
        SCOPED_STRING *value = xasprintf("%s%s%.*s", earlier ? earlier : "", earlier ? "," : "",
                                         (int)length, header->value);
        json_object_set_new_nocheck(headers, name, json_string_nocheck(value));
    }
    return headers;
}

static size_t on_feed(char *buffer, size_t size, size_t count, void *arg)
{
    struct attempt *attempt = arg;
    size_t length = attempt->request->feed(attempt->request->arg, buffer, size * count);

    attempt->was_cancelled = length == 0;
    return length ? length : CURL_READFUNC_ABORT;
}

static size_t on_body(char *data, size_t size, size_t count, void *arg)
{
    struct attempt *attempt = arg;
    const struct request *request = attempt->request;
    struct response *response = attempt->response;
    size_t length = size * count;

    if (response->status == 0)
        read_head(attempt);
    if (request->sink && response->status / 100 == 2) {
        attempt->has_sunk = true;
        attempt->was_cancelled = !request->sink(request->arg, response, bytes_of(data, length));
        return attempt->was_cancelled ? 0 : length;
    }
    if (response->body.length + length > MAX_REPLY_BYTES)
        return 0;
    text_append(&response->body, data, length);
    return length;
}

static int on_progress(void *arg, curl_off_t to_receive, curl_off_t received, curl_off_t to_send,
                       curl_off_t sent)
{
    struct attempt *attempt = arg;
    (void)to_receive;
    (void)received;
    (void)to_send;
    if (attempt->request->on_sent)
        attempt->request->on_sent(attempt->request->arg, (uint64_t)sent);
    attempt->was_cancelled |= interrupted() && !attempt->request->ignores_interrupt;
    return attempt->was_cancelled;
}

static void add_header(struct curl_slist **headers, const char *name, const char *value)
{
    /* With a colon, libcurl would leave out an empty one. */
    SCOPED_STRING *line =
        value[strspn(value, " \t")] ? xasprintf("%s: %s", name, value) : xasprintf("%s;", name);
    *headers = curl_slist_append(*headers, line);
}

static struct curl_slist *make_headers(const struct attempt *attempt, const char *host)
{
    const struct request *request = attempt->request;
    const struct signer signer = signer_of(attempt->client);
    const struct signable signable = {request->method, host,       attempt->path,
                                      request->query,  time(NULL), request->service,
                                      request->headers};
    SCOPED_STRING *authorization =
        request->authorization ? xstrdup(request->authorization)
                               : sigv4_authorization(&signer, &signable, attempt->payload_hash);
    char timestamp[SIGV4_TIMESTAMP_SIZE];
    sigv4_timestamp(request->authorization ? request->signed_at : signable.now, timestamp);

    struct curl_slist *headers = NULL;
    add_header(&headers, "Host", host);
    add_header(&headers, "Authorization", authorization);
    add_header(&headers, "X-Amz-Date", timestamp);
    add_header(&headers, "X-Amz-Content-Sha256", attempt->payload_hash);
    if (signer.session_token)
        add_header(&headers, "X-Amz-Security-Token", signer.session_token);
    if (!json_object_get(request->headers, "Content-Type"))
        headers = curl_slist_append(headers, "Content-Type:"); /* not libcurl's form type */

    const char *name;
    json_t *value;
    json_object_foreach((json_t *)request->headers, name, value)
        add_header(&headers, name, json_string_value(value));
    return headers;
}

static void set_options(struct attempt *attempt, const struct endpoint *endpoint, long stall_s)
{
    const struct request *request = attempt->request;
    CURL *curl = attempt->client->curl;

    curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, request->method);
    curl_easy_setopt(curl, CURLOPT_NOBODY, (long)(strcmp(request->method, "HEAD") == 0));
    if (request->feed) {
        curl_easy_setopt(curl, CURLOPT_UPLOAD, 1L);
        curl_easy_setopt(curl, CURLOPT_INFILESIZE_LARGE, (curl_off_t)request->feed_bytes);
        curl_easy_setopt(curl, CURLOPT_READFUNCTION, on_feed);
        curl_easy_setopt(curl, CURLOPT_READDATA, attempt);
    } else if (strcmp(request->method, "PUT") == 0 || strcmp(request->method, "POST") == 0) {
        const void *body = request->body.length ? (const void *)request->body.data : "";
        curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)request->body.length);
        curl_easy_setopt(curl, CURLOPT_POSTFIELDS, body);
    }
    if (s3_host_is_loopback(endpoint->host))
        curl_easy_setopt(curl, CURLOPT_PROXY, "");
    if (attempt->client->ca_file)
        curl_easy_setopt(curl, CURLOPT_CAINFO, attempt->client->ca_file);
    if (attempt->client->ca)
        curl_easy_setopt(curl, CURLOPT_CAINFO_BLOB,
                         (&(struct curl_blob){attempt->client->ca, strlen(attempt->client->ca),
                                              CURL_BLOB_COPY}));
    curl_easy_setopt(curl, CURLOPT_PATH_AS_IS, 1L);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_USERAGENT, "storectl/" STRIPESTORE_VERSION);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_CONNECTTIMEOUT, (long)CONNECT_TIMEOUT_S);
    curl_easy_setopt(curl, CURLOPT_LOW_SPEED_LIMIT, 1L);
    curl_easy_setopt(curl, CURLOPT_LOW_SPEED_TIME, stall_s);
    curl_easy_setopt(curl, CURLOPT_BUFFERSIZE, (long)TRANSFER_BUFFER_BYTES);
    curl_easy_setopt(curl, CURLOPT_UPLOAD_BUFFERSIZE, (long)TRANSFER_BUFFER_BYTES);
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, attempt->problem);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, attempt);
    curl_easy_setopt(curl, CURLOPT_XFERINFOFUNCTION, on_progress);
    curl_easy_setopt(curl, CURLOPT_XFERINFODATA, attempt);
    curl_easy_setopt(curl, CURLOPT_NOPROGRESS, 0L);
}

static CURLcode perform(struct attempt *attempt, long stall_s, bool *was_sent)
{
    CURL *curl = attempt->client->curl;
    const struct endpoint *endpoint = &attempt->client->endpoints[attempt->client->current];
    SCOPED_TEXT url = {0};
    text_printf(&url, "%s%s%s", endpoint->url, attempt->path,
                json_object_size(attempt->request->query) ? "?" : "");
    sigv4_add_query(&url, attempt->request->query);

    response_free(attempt->response);
    struct curl_slist *headers = make_headers(attempt, endpoint->host);
    set_options(attempt, endpoint, stall_s);
    curl_easy_setopt(curl, CURLOPT_URL, url.data);
    curl_easy_setopt(curl, CURLOPT_HTTPHEADER, headers);

    CURLcode code = curl_easy_perform(curl);
    long request_bytes = 0;
    curl_easy_getinfo(curl, CURLINFO_REQUEST_SIZE, &request_bytes);
    *was_sent = request_bytes > 0;
    read_head(attempt);
    if (attempt->request->keeps_headers)
        attempt->response->headers = all_headers(curl);
    curl_easy_reset(curl);
    curl_slist_free_all(headers);
    return code;
}

static json_t *parse_reply(const struct text *body)
{
    if (text_string(body)[0] == '{')
        return json_loadb(body->data, body->length, JSON_ALLOW_NUL, NULL);
    return xml_to_json(body);
}

static enum status explain_refusal(const struct response *response, struct error *error)
{
    enum status status = STATUS_CONFLICT;
    if (response->status == 403)
        status = STATUS_DENIED;
    else if (response->status == 404)
        status = STATUS_NOT_FOUND;
    else if (response->status == 500 || response->status == 503)
        status = STATUS_UNAVAILABLE;

    json_auto_t *reply = parse_reply(&response->body);
    if (member(reply, "message"))
        return error_set(error, status, "%s%s%s", member_text(reply, "message"),
                         status == STATUS_DENIED ? ": " : "",
                         status == STATUS_DENIED ? member_text(reply, "code") : "");
    const json_t *fault = member(reply, "Error") ? member(reply, "Error") : reply; /* IAM's, S3's */
    if (member(fault, "Code"))
        return error_set(error, status, "%s: %s", member_text(fault, "Code"),
                         member_text(fault, "Message"));
    return error_set(error, status, "the gateway answered with HTTP status %ld", response->status);
}

enum verdict {
    FINAL,
    TRY_ELSEWHERE,
    TRY_AGAIN /* here too, after a pause */
};

static enum verdict try_gateway(struct attempt *attempt, long stall_s, enum status *status,
                                struct error *error)
{
    const struct request *request = attempt->request;
    const char *url = attempt->client->endpoints[attempt->client->current].url;
    bool was_sent;
    CURLcode code = perform(attempt, stall_s, &was_sent);

    if (attempt->was_cancelled) {
        *status = STATUS_CANCELLED;
        return FINAL;
    }
    if (code == CURLE_OK) {
        bool succeeded = attempt->response->status / 100 == 2;
        *status = succeeded ? STATUS_OK : explain_refusal(attempt->response, error);
        return *status == STATUS_UNAVAILABLE && !request->at_most_once ? TRY_AGAIN : FINAL;
    }

    bool in_doubt = was_sent && request->at_most_once;
    *status =
        error_set(error, in_doubt ? STATUS_UNKNOWN : STATUS_UNREACHABLE, "no answer from %s: %s%s",
                  url, attempt->problem[0] ? attempt->problem : curl_easy_strerror(code),
                  in_doubt ? ". The change may or may not have been made" : "");
    if (in_doubt || attempt->has_sunk)
        return FINAL;
    return was_sent && code != CURLE_OPERATION_TIMEDOUT ? TRY_AGAIN : TRY_ELSEWHERE;
}

/* Tries each gateway once. One that is frozen is given up sooner while another is left. */
static enum verdict try_round(const struct attempt *blank, enum status *status, struct error *error)
{
    struct client *client = blank->client;
    const struct request *request = blank->request;
    enum verdict round = TRY_ELSEWHERE;

    for (size_t left = client->endpoint_count; left > 0; left--) {
        struct attempt attempt = *blank;
        long stall_s = left > 1 && !request->at_most_once ? STALL_WITH_FAILOVER_S : STALL_S;
        enum verdict verdict =
            try_gateway(&attempt, request->stall_s ? request->stall_s : stall_s, status, error);
        if (verdict != FINAL || *status == STATUS_UNREACHABLE)
            client->current = (client->current + 1) % client->endpoint_count;
        if (verdict == FINAL)
            return FINAL;
        if (verdict == TRY_AGAIN)
            round = TRY_AGAIN;
    }
    return round;
}

enum status client_send(struct client *client, const struct request *request,
                        struct response *response, struct error *error)
{
    SCOPED_TEXT path = {0};
    char payload_hash[SIGV4_HASH_SIZE];
    text_add_uri_encoded(&path, request->path, strlen(request->path), true);
    sigv4_hash(request->body, payload_hash);

    const struct attempt blank = {
        .client = client,
        .request = request,
        .path = path.data,
        .payload_hash = request->feed ? "UNSIGNED-PAYLOAD" : payload_hash,
        .response = response,
    };
    enum status status = STATUS_UNREACHABLE;
    for (uint64_t round = 1; try_round(&blank, &status, error) == TRY_AGAIN && round < ROUNDS;
         round++)
        clock_sleep_ms(round * ROUND_PAUSE_MS);
    return status;
}

enum status client_ask(struct client *client, const struct request *request, json_t **reply,
                       struct error *error)
{
    struct response response = {0};
    enum status status = client_send(client, request, &response, error);
    if (status == STATUS_OK && reply) {
        *reply = parse_reply(&response.body);
        if (!*reply)
            status = error_set(error, STATUS_CORRUPT, "the reply from %s is neither JSON nor XML",
                               client->endpoints[client->current].url);
        else if (member(*reply, "Code")) /* S3 may fail after it has sent 200 */
            status = explain_refusal(&response, error);
    }
    text_free(&response.body);
    return status;
}

enum status client_admin(struct client *client, const char *method, const char *route,
                         json_t *arguments, json_t **reply, struct error *error)
{
    bool is_post = strcmp(method, "POST") == 0;
    SCOPED_STRING *path = xasprintf("/_admin/%s", route);
    SCOPED_STRING *body = is_post ? json_dumps(arguments, JSON_COMPACT) : NULL;
    const struct request request = {
        .method = method,
        .path = path,
        .query = is_post ? NULL : arguments,
        .body = bytes_of_string(body ? body : ""),
        .at_most_once = is_post,
    };
    enum status status = client_ask(client, &request, reply, error);
    json_decref(arguments);

    const json_t *warnings = status == STATUS_OK ? member(*reply, "warnings") : NULL;
    for (size_t i = 0; i < json_array_size(warnings); i++)
        complain("warning: %s", json_string_value(json_array_get(warnings, i)));
    return status;
}

char *client_presign(const struct client *client, const char *method, const char *path,
                     uint64_t expires_s)
{
    SCOPED_TEXT encoded = {0};
    text_add_uri_encoded(&encoded, path, strlen(path), true);
    const struct endpoint *endpoint = &client->endpoints[0];
    const struct signer signer = signer_of(client);
    const struct signable signable = {
        .method = method, .host = endpoint->host, .path = encoded.data, .now = time(NULL)};
    SCOPED_STRING *query = sigv4_presign(&signer, &signable, expires_s);
    return xasprintf("%s%s?%s", endpoint->url, encoded.data, query);
}

/* start -> queue -> admit -> libcurl -> collect -> finish -> the caller's loop */
#include "common/net/outbound.h"

#include <arpa/inet.h>
#include <curl/curl.h>
#include <semaphore.h>
#include <sys/queue.h>

#include "common/base/clock.h"
#include "common/base/runtime/daemon.h"
#include "common/base/runtime/workers.h"
#include "common/base/util.h"

enum {
    IDLE_POLL_MS = 60000,
    QUEUE_POLL_MS = 50, /* how late a call that still waits may learn of its timeout */
    LOOPBACK_NETWORK = 127
};

struct call {
    TAILQ_ENTRY(call) link;
    CURL *curl;
    struct curl_slist *headers;
    struct text body;
    uint64_t timeout_ms;
    uint64_t deadline_ms;
    size_t max_reply_bytes;
    bool is_too_long;
    char problem[CURL_ERROR_SIZE];

    struct outbound_reply reply;
    struct loop *loop;
    struct task task;
    outbound_cb *done;
    void *arg;
};

TAILQ_HEAD(calls, call);

struct outbound {
    char *thread_name;
    size_t max_calls;
    size_t max_queued;

    pthread_mutex_t lock;
    CURLM *multi; /* NULL until the thread runs */
    pthread_t thread;
    bool is_stopping;
    struct calls queue;
    size_t call_count; /* queued or running */

    struct calls running; /* these two are the thread's alone */
    size_t running_count;
};

static void wipe(struct text *text)
{
    if (text->data)
        explicit_bzero(text->data, text->length);
    text_free(text);
}

void outbound_reply_free(struct outbound_reply *reply)
{
    wipe(&reply->body);
}

static void deliver(struct task *task)
{
    struct call *call = CONTAINER_OF(task, struct call, task);

    call->done(&call->reply, call->arg);
    outbound_reply_free(&call->reply);
    free(call);
}

static void finish(struct call *call, enum status status)
{
    curl_easy_cleanup(call->curl);
    for (struct curl_slist *header = call->headers; header; header = header->next)
        explicit_bzero(header->data, strlen(header->data));
    curl_slist_free_all(call->headers);
    wipe(&call->body);

    call->reply.status = status;
    if (status != STATUS_OK)
        wipe(&call->reply.body);
    call->task.run = deliver;
    if (call->loop)
        loop_post(call->loop, &call->task);
    else
        deliver(&call->task);
}

static enum status time_out(struct call *call)
{
    return error_set(&call->reply.error, STATUS_TIMEOUT, "no answer within %llu ms",
                     (unsigned long long)call->timeout_ms);
}

static enum status cancel(struct call *call)
{
    return error_set(&call->reply.error, STATUS_CANCELLED, "the process is stopping");
}

static enum status outcome(struct call *call, CURLcode code)
{
    struct error *error = &call->reply.error;
    const char *cause = call->problem[0] ? call->problem : curl_easy_strerror(code);

    if (call->is_too_long)
        return error_set(error, STATUS_INVALID, "the answer is longer than %zu bytes",
                         call->max_reply_bytes);
    switch (code) {
    case CURLE_OK:
        curl_easy_getinfo(call->curl, CURLINFO_RESPONSE_CODE, &call->reply.code);
        return STATUS_OK;
    case CURLE_OPERATION_TIMEDOUT:
        return time_out(call);
    case CURLE_PEER_FAILED_VERIFICATION:
        return error_set(error, STATUS_DENIED, "its certificate is not trusted: %s", cause);
    case CURLE_URL_MALFORMAT:
    case CURLE_UNSUPPORTED_PROTOCOL:
    case CURLE_SSL_CACERT_BADFILE:
        return error_set(error, STATUS_INVALID, "%s", cause);
    default:
        return error_set(error, STATUS_UNREACHABLE, "%s", cause);
    }
}

static void stop_running(struct outbound *client, struct call *call, enum status status)
{
    curl_multi_remove_handle(client->multi, call->curl);
    TAILQ_REMOVE(&client->running, call, link);
    client->running_count--;

    pthread_mutex_lock(&client->lock);
    client->call_count--;
    pthread_mutex_unlock(&client->lock);
    finish(call, status);
}

/* Whether any call has ended. */
static bool collect(struct outbound *client)
{
    bool has_ended = false;
    int left;

    for (CURLMsg *message; (message = curl_multi_info_read(client->multi, &left));) {
        struct call *call;

        curl_easy_getinfo(message->easy_handle, CURLINFO_PRIVATE, (char **)&call);
        stop_running(client, call, outcome(call, message->data.result));
        has_ended = true;
    }
    return has_ended;
}

/* Starts the calls that have a place, and ends those that cannot wait on. Whether any still wait.
 */
static bool admit(struct outbound *client, bool *is_stopping)
{
    struct calls ended = TAILQ_HEAD_INITIALIZER(ended);
    uint64_t now_ms = clock_now_ms();

    pthread_mutex_lock(&client->lock);
    *is_stopping = client->is_stopping;
    for (struct call *call = TAILQ_FIRST(&client->queue), *next; call; call = next) {
        next = TAILQ_NEXT(call, link);
        if (*is_stopping || call->deadline_ms <= now_ms) {
            TAILQ_REMOVE(&client->queue, call, link);
            TAILQ_INSERT_TAIL(&ended, call, link);
            client->call_count--;
        } else if (client->running_count < client->max_calls) {
            TAILQ_REMOVE(&client->queue, call, link);
            TAILQ_INSERT_TAIL(&client->running, call, link);
            client->running_count++;
            curl_easy_setopt(call->curl, CURLOPT_TIMEOUT_MS, (long)(call->deadline_ms - now_ms));
            curl_multi_add_handle(client->multi, call->curl);
        }
    }
    bool some_wait = !TAILQ_EMPTY(&client->queue);
    pthread_mutex_unlock(&client->lock);

    for (struct call *call = TAILQ_FIRST(&ended), *next; call; call = next) {
        next = TAILQ_NEXT(call, link);
        finish(call, *is_stopping ? cancel(call) : time_out(call));
    }
    return some_wait;
}

static void *run_thread(void *arg)
{
    struct outbound *client = arg;

    for (bool is_stopping = false; !is_stopping;) {
        bool some_wait = admit(client, &is_stopping);
        int unfinished;

        curl_multi_perform(client->multi, &unfinished);
        if (!collect(client) && !is_stopping)
            curl_multi_poll(client->multi, NULL, 0, some_wait ? QUEUE_POLL_MS : IDLE_POLL_MS, NULL);
    }
    for (struct call *call = TAILQ_FIRST(&client->running), *next; call; call = next) {
        next = TAILQ_NEXT(call, link);
        stop_running(client, call, cancel(call));
    }
    return NULL;
}

static void start_libcurl(void)
{
    if (curl_global_init(CURL_GLOBAL_DEFAULT) != CURLE_OK)
        abort();
}

struct outbound *outbound_new(const char *thread_name, size_t max_calls, size_t max_queued)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    struct outbound *client = xcalloc(1, sizeof *client);

    pthread_once(&once, start_libcurl);
    client->thread_name = xstrdup(thread_name);
    client->max_calls = max_calls;
    client->max_queued = max_queued;
    pthread_mutex_init(&client->lock, NULL);
    TAILQ_INIT(&client->queue);
    TAILQ_INIT(&client->running);
    return client;
}

void outbound_free(struct outbound *client)
{
    if (!client)
        return;
    pthread_mutex_lock(&client->lock);
    client->is_stopping = true;
    pthread_mutex_unlock(&client->lock);

    if (client->multi) {
        curl_multi_wakeup(client->multi);
        pthread_join(client->thread, NULL);
        curl_multi_cleanup(client->multi);
    }
    pthread_mutex_destroy(&client->lock);
    free(client->thread_name);
    free(client);
}

static size_t on_body(char *data, size_t size, size_t count, void *arg)
{
    struct call *call = arg;
    size_t length = size * count;

    if (length > call->max_reply_bytes - call->reply.body.length) {
        call->is_too_long = true;
        return 0;
    }
    text_append(&call->reply.body, data, length);
    return length;
}

static enum status set_headers(struct call *call, const char *const *headers)
{
    call->headers = curl_slist_append(NULL, "Expect:");
    for (; headers && *headers; headers++) {
        if (strpbrk(*headers, "\r\n"))
            return error_set(&call->reply.error, STATUS_INVALID, "a header has a line break in it");
        call->headers = curl_slist_append(call->headers, *headers);
    }
    curl_easy_setopt(call->curl, CURLOPT_HTTPHEADER, call->headers);
    return STATUS_OK;
}

static enum status prepare(struct call *call, const struct outbound_request *request)
{
    CURL *curl = call->curl = curl_easy_init();

    if (!curl)
        abort();
    curl_easy_setopt(curl, CURLOPT_URL, request->url);
    curl_easy_setopt(curl, CURLOPT_PROTOCOLS_STR, "http,https");
    if (!request->may_use_proxy || strncmp(request->url, "https://", strlen("https://")) != 0)
        curl_easy_setopt(curl, CURLOPT_PROXY, "");
    if (request->ca_file) {
        curl_easy_setopt(curl, CURLOPT_CAINFO, request->ca_file);
        curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
    }
    if (request->ca) {
        struct curl_blob pem = {(void *)request->ca, strlen(request->ca), CURL_BLOB_COPY};

        curl_easy_setopt(curl, CURLOPT_CAINFO_BLOB, &pem);
        curl_easy_setopt(curl, CURLOPT_CAINFO, NULL);
        curl_easy_setopt(curl, CURLOPT_CAPATH, NULL);
    }
    if (request->method && strcmp(request->method, "GET") != 0) {
        text_append(&call->body, request->body.length ? request->body.data : (const uint8_t *)"",
                    request->body.length);
        curl_easy_setopt(curl, CURLOPT_CUSTOMREQUEST, request->method);
        curl_easy_setopt(curl, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t)call->body.length);
        curl_easy_setopt(curl, CURLOPT_POSTFIELDS, text_string(&call->body));
    }
    curl_easy_setopt(curl, CURLOPT_SSLVERSION, (long)CURL_SSLVERSION_TLSv1_2);
    curl_easy_setopt(curl, CURLOPT_HTTP_VERSION, (long)CURL_HTTP_VERSION_1_1);
    curl_easy_setopt(curl, CURLOPT_USERAGENT, "stripestore/" STRIPESTORE_VERSION);
    curl_easy_setopt(curl, CURLOPT_NOSIGNAL, 1L);
    curl_easy_setopt(curl, CURLOPT_TCP_KEEPALIVE, 1L);
#if LIBCURL_VERSION_NUM >= 0x075700
    /* Otherwise a call that times out waits for its lookup's thread, and holds up the others. */
    curl_easy_setopt(curl, CURLOPT_QUICK_EXIT, 1L);
#endif
    curl_easy_setopt(curl, CURLOPT_ERRORBUFFER, call->problem);
    curl_easy_setopt(curl, CURLOPT_WRITEFUNCTION, on_body);
    curl_easy_setopt(curl, CURLOPT_WRITEDATA, call);
    curl_easy_setopt(curl, CURLOPT_PRIVATE, call);
    return set_headers(call, request->headers);
}

/* With the lock held. */
static enum status enqueue(struct outbound *client, struct call *call)
{
    if (client->is_stopping)
        return cancel(call);
    if (client->call_count >= client->max_calls + client->max_queued)
        return error_set(&call->reply.error, STATUS_BUSY, "%zu calls to it are waiting already",
                         client->call_count);
    if (!client->multi) {
        client->multi = curl_multi_init();
        if (!client->multi)
            return error_set(&call->reply.error, STATUS_BUSY, "the process has no file to spare");
        curl_multi_setopt(client->multi, CURLMOPT_MAXCONNECTS, (long)client->max_calls);
        client->thread = thread_start(client->thread_name, run_thread, client);
    }
    TAILQ_INSERT_TAIL(&client->queue, call, link);
    client->call_count++;
    curl_multi_wakeup(client->multi);
    return STATUS_OK;
}

void outbound_start(struct outbound *client, const struct outbound_request *request,
                    struct loop *loop, outbound_cb *done, void *arg)
{
    struct call *call = xmalloc(sizeof *call);

    *call = (struct call){.timeout_ms = request->timeout_ms,
                          .deadline_ms = clock_now_ms() + request->timeout_ms,
                          .max_reply_bytes = request->max_reply_bytes,
                          .loop = loop,
                          .done = done,
                          .arg = arg};

    enum status status = prepare(call, request);
    if (status == STATUS_OK) {
        pthread_mutex_lock(&client->lock);
        status = enqueue(client, call);
        pthread_mutex_unlock(&client->lock);
    }
    if (status != STATUS_OK)
        finish(call, status);
}

struct waiter {
    sem_t answered;
    struct outbound_reply *reply;
};

static void on_answered(struct outbound_reply *reply, void *arg)
{
    struct waiter *waiter = arg;

    *waiter->reply = *reply;
    reply->body = (struct text){0};
    sem_post(&waiter->answered);
}

enum status outbound_call(struct outbound *client, const struct outbound_request *request,
                          struct outbound_reply *reply)
{
    struct waiter waiter = {.reply = reply};

    sem_init(&waiter.answered, 0, 0);
    outbound_start(client, request, NULL, on_answered, &waiter);
    while (sem_wait(&waiter.answered) != 0) {
    }
    sem_destroy(&waiter.answered);
    return reply->status;
}

static bool has_part(CURLU *url, CURLUPart part)
{
    char *value = NULL;
    bool has = curl_url_get(url, part, &value, 0) == CURLUE_OK;

    curl_free(value);
    return has;
}

static bool is_loopback(CURLU *url)
{
    char *host = NULL;
    uint8_t address[sizeof(struct in_addr)];
    bool is = curl_url_get(url, CURLUPART_HOST, &host, 0) == CURLUE_OK &&
              (strcmp(host, "localhost") == 0 || strcmp(host, "[::1]") == 0 ||
               (inet_pton(AF_INET, host, address) == 1 && address[0] == LOOPBACK_NETWORK));

    curl_free(host);
    return is;
}

enum status outbound_check_url(const char *url, struct error *error)
{
    bool is_plain = strncmp(url, "http://", strlen("http://")) == 0;
    CURLU *parts = curl_url();
    const char *problem = NULL;

    if ((!is_plain && strncmp(url, "https://", strlen("https://")) != 0) ||
        curl_url_set(parts, CURLUPART_URL, url, 0) != CURLUE_OK)
        problem = "expected a URL such as https://HOST:PORT";
    else if (has_part(parts, CURLUPART_USER) || has_part(parts, CURLUPART_PASSWORD) ||
             strpbrk(url, "?#"))
        problem = "the URL may hold no user, password, query or fragment";
    else if (is_plain && !is_loopback(parts))
        problem = "the URL must be https, unless its host is this machine";
    curl_url_cleanup(parts);
    return problem ? error_set(error, STATUS_INVALID, "%s", problem) : STATUS_OK;
}

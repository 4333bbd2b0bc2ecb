#include "volume/s3/gateways.h"

#include <pthread.h>
#include <stdatomic.h>

#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"
#include "common/net/s3/endpoint.h"
#include "common/net/s3/xml.h"
#include "volume/s3/exchange.h"

enum {
    MAX_GATEWAYS = 64,
    MAX_IDLE_CONNECTIONS = 64, /* to each */

    /* How long nothing may move. It doubles with each round, in case the cluster is only slow. */
    FIRST_STALL_MS = 4000,
    MAX_STALL_MS = 64000,

    FIRST_PAUSE_MS = 20,
    MAX_PAUSE_MS = 1000,
    FIRST_REST_MS = 1000,
    MAX_REST_MS = 16000,
    PROBE_MS = 500,
    SHORT_PATIENCE_MS = 2000,

    /* An object that the cluster cannot decode does not get better by waiting. */
    INTERNAL_ERROR_PATIENCE_MS = 15000
};

METRIC(retries, "volume_retries_total", METRIC_COUNTER,
       "Requests of a volume's server that a gateway failed, and that were sent again.");

struct gateway {
    char *url;
    char *host;
    size_t busy;
    bool is_down;
    uint64_t rest_ms;
    uint64_t probe_at_ms;
    size_t idle_count;
    struct exchange *idle[MAX_IDLE_CONNECTIONS];
};

struct gateways {
    struct s3_environment environment;
    _Atomic uint64_t patience_ms;
    _Atomic uint64_t deadline_ms;

    pthread_mutex_t lock;
    size_t turn;
    size_t count;
    struct gateway all[MAX_GATEWAYS];
};

static enum status add_gateway(struct gateways *gateways, char *url, struct error *error)
{
    struct error cause;

    if (s3_endpoint_check(url, &cause) != STATUS_OK)
        return error_set(error, STATUS_INVALID, "AWS_ENDPOINT_URL or STRIPESTORE_ENDPOINTS: %s",
                         cause.message);
    if (url[strlen(url) - 1] == '/')
        url[strlen(url) - 1] = '\0';
    for (size_t i = 0; i < gateways->count; i++) {
        if (strcmp(gateways->all[i].url, url) == 0)
            return STATUS_OK;
    }
    if (gateways->count == MAX_GATEWAYS)
        return error_set(error, STATUS_INVALID, "more than %d gateways are named", MAX_GATEWAYS);
    gateways->all[gateways->count++] = (struct gateway){.url = url, .host = s3_endpoint_host(url)};
    return STATUS_OK;
}

static enum status configure(struct gateways *gateways, struct error *error)
{
    char *rest;

    for (char *url = strtok_r(gateways->environment.endpoints, ", ", &rest); url;
         url = strtok_r(NULL, ", ", &rest))
        TRY(add_gateway(gateways, url, error));
    if (gateways->count == 0)
        return error_set(error, STATUS_INVALID,
                         "no cluster is named: run `. DIR/env`, or set AWS_ENDPOINT_URL");
    return s3_signer_check(&gateways->environment.signer, error);
}

enum status gateways_new(uint64_t patience_ms, struct gateways **gateways, struct error *error)
{
    struct gateways *made = xcalloc(1, sizeof *made);

    made->environment = s3_environment_read();
    made->patience_ms = patience_ms;
    made->deadline_ms = UINT64_MAX;
    pthread_mutex_init(&made->lock, NULL);
    exchange_init();
    enum status status = configure(made, error);
    if (status != STATUS_OK) {
        gateways_free(made);
        return status;
    }
    *gateways = made;
    return STATUS_OK;
}

void gateways_free(struct gateways *gateways)
{
    if (!gateways)
        return;
    for (size_t i = 0; i < gateways->count; i++) {
        struct gateway *gateway = &gateways->all[i];
        while (gateway->idle_count > 0)
            exchange_free(gateway->idle[--gateway->idle_count]);
        free(gateway->host);
    }
    free(gateways->environment.endpoints);
    free(gateways);
}

void gateways_set_patience(struct gateways *gateways, uint64_t patience_ms)
{
    gateways->patience_ms = patience_ms;
}

void gateways_set_deadline(struct gateways *gateways, uint64_t duration_ms)
{
    gateways->deadline_ms = clock_now_ms() + duration_ms;
}

void gateways_write_metrics(struct gateways *gateways, struct text *out)
{
    metrics_write_heading(out, "volume_gateway_up", "gauge",
                          "1 if a volume's server sends requests to this gateway.");
    pthread_mutex_lock(&gateways->lock);
    for (size_t i = 0; i < gateways->count; i++)
        metrics_write_sample(out, "volume_gateway_up",
                             (const char *const[]){"gateway", gateways->all[i].url, NULL},
                             !gateways->all[i].is_down);
    pthread_mutex_unlock(&gateways->lock);
}

/* The least busy of those that are up, from among those that this round has not `tried`. One that
 * is down comes first when its rest is over, and then `*needs_probe`. */
static struct gateway *choose(struct gateways *gateways, uint64_t tried, bool *needs_probe)
{
    struct gateway *best = NULL;
    uint64_t now_ms = clock_now_ms();

    gateways->turn++;
    for (size_t i = 0; i < gateways->count; i++) {
        size_t index = (gateways->turn + i) % gateways->count;
        struct gateway *gateway = &gateways->all[index];

        if (tried >> index & 1)
            continue;
        if (gateway->is_down && now_ms >= gateway->probe_at_ms && !tried && gateways->count > 1) {
            gateway->rest_ms = MIN(gateway->rest_ms * 2, MAX_REST_MS);
            gateway->probe_at_ms = now_ms + gateway->rest_ms;
            *needs_probe = true;
            return gateway;
        }
        if (!best || gateway->is_down < best->is_down ||
            (gateway->is_down == best->is_down && gateway->busy < best->busy))
            best = gateway;
    }
    return best;
}

static void note_health(struct gateway *gateway, bool is_down, const struct error *error)
{
    if (is_down && !gateway->is_down) {
        log_warning("going round a gateway: %s", error->message);
        gateway->rest_ms = FIRST_REST_MS;
        gateway->probe_at_ms = clock_now_ms() + gateway->rest_ms;
    } else if (!is_down && gateway->is_down) {
        log_info("%s answers again", gateway->url);
    }
    gateway->is_down = is_down;
}

enum fault {
    FAULT_NONE,     /* the answer is final */
    FAULT_REQUEST,  /* it was spoilt or shed on its way */
    FAULT_GATEWAY,  /* or the cluster behind it */
    FAULT_INTERNAL, /* the gateway could not finish it */
    FAULT_SKIPPED   /* it was not sent */
};

static const struct {
    long code;
    const char *name; /* NULL for any */
    enum status status;
    enum fault fault;
} refusals[] = {
    {400, "BadDigest", STATUS_UNAVAILABLE, FAULT_INTERNAL},
    {400, "IncompleteBody", STATUS_UNAVAILABLE, FAULT_REQUEST},
    {400, "RequestTimeout", STATUS_UNAVAILABLE, FAULT_REQUEST},
    {403, "QuotaExceeded", STATUS_NO_SPACE, FAULT_NONE},
    {403, "RequestTimeTooSkewed", STATUS_DENIED, FAULT_INTERNAL},
    {403, NULL, STATUS_DENIED, FAULT_NONE},
    {404, "NoSuchKey", STATUS_NOT_FOUND, FAULT_NONE},
    {404, "NoSuchBucket", STATUS_NOT_FOUND, FAULT_NONE},
    {404, "NoSuchLifecycleConfiguration", STATUS_NOT_FOUND, FAULT_NONE},
    {404, NULL, STATUS_UNAVAILABLE, FAULT_INTERNAL}, /* a proxy's, which proves nothing */
    {408, NULL, STATUS_UNAVAILABLE, FAULT_REQUEST},
    {409, NULL, STATUS_CONFLICT, FAULT_NONE},
    {412, NULL, STATUS_CONFLICT, FAULT_NONE},
    {416, NULL, STATUS_CORRUPT, FAULT_NONE},
    {429, NULL, STATUS_UNAVAILABLE, FAULT_REQUEST},
    {500, NULL, STATUS_UNAVAILABLE, FAULT_INTERNAL},
    {502, NULL, STATUS_UNAVAILABLE, FAULT_GATEWAY},
    {503, "SlowDown", STATUS_UNAVAILABLE, FAULT_REQUEST},
    {503, NULL, STATUS_UNAVAILABLE, FAULT_GATEWAY},
    {504, NULL, STATUS_UNAVAILABLE, FAULT_GATEWAY},
    {507, NULL, STATUS_NO_SPACE, FAULT_NONE},
};

static enum status judge_reply(const struct gateway *gateway, const struct call *call,
                               enum fault *fault, struct error *error)
{
    *fault = FAULT_NONE;
    if (call->code / 100 == 2 || call->code == 304)
        return STATUS_OK;

    json_auto_t *reply = xml_to_json(&call->reply);
    enum status status = STATUS_INVALID;
    for (size_t i = 0; i < ARRAY_SIZE(refusals); i++) {
        if (refusals[i].code == call->code &&
            (!refusals[i].name || member_is(reply, "Code", refusals[i].name))) {
            status = refusals[i].status;
            *fault = refusals[i].fault;
            break;
        }
    }
    return error_set(error, status, "%s %s: %s answered %ld %s: %s", call->method, call->path,
                     gateway->url, call->code, member_text(reply, "Code"),
                     member_text(reply, "Message"));
}

static enum status send_once(const struct gateway *gateway, struct exchange *exchange,
                             struct call *call, uint64_t stall_ms, enum fault *fault,
                             struct error *error)
{
    enum status status = exchange_run(exchange, call, stall_ms, error);
    if (status == STATUS_OK)
        return judge_reply(gateway, call, fault, error);

    *fault = status == STATUS_CORRUPT                            ? FAULT_NONE
             : status == STATUS_DENIED                           ? FAULT_INTERNAL
             : call->code / 100 == 2 && status != STATUS_TIMEOUT ? FAULT_INTERNAL
                                                                 : FAULT_GATEWAY;
    return status == STATUS_CORRUPT ? status : STATUS_UNAVAILABLE;
}

/* A gateway that is frozen would hold a request up for its whole stall, so it is asked something
 * quick first. This gives the code of its answer, or 0. */
static long probe_health(struct exchange *exchange)
{
    struct call probe = {.method = "GET", .path = "_health", .max_bytes = 64 * KIB};
    enum status status = exchange_run(exchange, &probe, PROBE_MS, NULL);
    text_free(&probe.reply);
    return status == STATUS_OK ? probe.code : 0;
}

static enum status attempt(struct gateways *gateways, struct call *call, uint64_t *tried,
                           uint64_t stall_ms, enum fault *fault, struct error *error)
{
    bool needs_probe = false;

    pthread_mutex_lock(&gateways->lock);
    struct gateway *gateway = choose(gateways, *tried, &needs_probe);
    struct exchange *exchange = gateway->idle_count ? gateway->idle[--gateway->idle_count] : NULL;
    gateway->busy++;
    pthread_mutex_unlock(&gateways->lock);
    *tried |= (uint64_t)1 << (gateway - gateways->all);
    if (!exchange)
        exchange = exchange_new(gateway->url, gateway->host, &gateways->environment);

    enum status status = STATUS_UNAVAILABLE;
    *fault = FAULT_SKIPPED;
    if (!needs_probe || probe_health(exchange) != 0)
        status = send_once(gateway, exchange, call, stall_ms, fault, error);

    /* A healthy gateway answers so for an object that has too few fragments. */
    if (*fault == FAULT_GATEWAY && call->code == 503 && probe_health(exchange) == 200)
        *fault = FAULT_REQUEST;

    pthread_mutex_lock(&gateways->lock);
    gateway->busy--;
    if (*fault == FAULT_NONE || *fault == FAULT_GATEWAY)
        note_health(gateway, *fault == FAULT_GATEWAY, error);
    if (gateway->idle_count < MAX_IDLE_CONNECTIONS) {
        gateway->idle[gateway->idle_count++] = exchange;
        exchange = NULL;
    }
    pthread_mutex_unlock(&gateways->lock);
    exchange_free(exchange);
    return status;
}

enum status gateways_call(struct gateways *gateways, struct call *call, struct error *error)
{
    const uint64_t started_ms = clock_now_ms();
    uint64_t internal_since_ms = 0;
    uint64_t stall_ms = FIRST_STALL_MS;
    uint64_t pause_ms = FIRST_PAUSE_MS;

    for (;;) {
        bool is_all_internal = true;
        uint64_t tried = 0;
        enum status status = STATUS_UNAVAILABLE;

        for (size_t i = 0; i < gateways->count; i++) {
            enum fault fault;
            status = attempt(gateways, call, &tried, stall_ms, &fault, error);
            if (fault == FAULT_NONE)
                return status;
            is_all_internal &= fault == FAULT_INTERNAL || fault == FAULT_SKIPPED;
            metric_add(&retries, 0, fault != FAULT_SKIPPED);
        }

        uint64_t now_ms = clock_now_ms();
        internal_since_ms = !is_all_internal ? 0 : internal_since_ms ? internal_since_ms : now_ms;
        uint64_t patience_ms = call->is_impatient ? SHORT_PATIENCE_MS : gateways->patience_ms;
        if (now_ms - started_ms >= patience_ms || now_ms >= gateways->deadline_ms ||
            (internal_since_ms && now_ms - internal_since_ms >= INTERNAL_ERROR_PATIENCE_MS))
            return status;
        clock_sleep_ms(pause_ms);
        pause_ms = MIN(pause_ms * 2, MAX_PAUSE_MS);
        stall_ms = MIN(stall_ms * 2, MAX_STALL_MS);
    }
}

#include "gateway/trace.h"

#include "common/base/clock.h"
#include "common/base/util.h"
#include "gateway/access/principal.h"
#include "gateway/access_log.h"
#include "gateway/last_used.h"
#include "gateway/latency_report.h"
#include "gateway/qos/features.h"
#include "gateway/s3/routes.h"

enum {
    MAX_OPERATIONS = 128,
    MAX_LOGGED_FAILURES_PER_S = 10,
    SMALL_REQUEST_BYTES = 256 << 10,
    HTTP_PARTIAL_CONTENT = 206,
    HTTP_NOT_IMPLEMENTED = 501
};

enum outcome {
    OUTCOME_OK,
    OUTCOME_REFUSED,
    OUTCOME_FAILED,
    OUTCOME_CUT,
    OUTCOME_COUNT
};

static const char *operation_name(size_t operation)
{
    static const char *const own[] = {"Unknown", "Admin", "Console", "Health",
                                      "Metrics", "IAM",   "STS"};
    if (operation < OPERATION_FIRST_S3)
        return own[operation];
    size_t route = operation - OPERATION_FIRST_S3;
    return route < s3_route_count ? s3_routes[route].operation : NULL;
}

static const char *outcome_name(size_t outcome)
{
    static const char *const names[] = {"ok", "refused", "failed", "cut"};
    return names[outcome];
}

METRIC(durations, "http_request_duration_seconds", METRIC_HISTOGRAM,
       "From a request's first byte to its reply's last.", "operation", operation_name,
       MAX_OPERATIONS);
METRIC(outcomes, "s3_requests_total", METRIC_COUNTER,
       "S3 requests: ok, refused (4xx and 501), failed (5xx), or cut before the reply was whole.",
       "outcome", outcome_name, OUTCOME_COUNT);
METRIC(received_bytes, "s3_received_bytes_total", METRIC_COUNTER,
       .help = "Bytes of S3 requests' bodies.");
METRIC(sent_bytes, "s3_sent_bytes_total", METRIC_COUNTER, .help = "Bytes of S3 replies.");

static bool is_s3(const struct trace *trace)
{
    return trace->operation == OPERATION_UNKNOWN || trace->operation >= OPERATION_FIRST_S3;
}

static bool is_failure(unsigned status)
{
    return status >= 500 && status != HTTP_NOT_IMPLEMENTED;
}

static void report_latency(const struct trace *trace, bool is_large, uint64_t duration_us)
{
    const struct s3_route *route = &s3_routes[trace->operation - OPERATION_FIRST_S3];

    if (route->method == METHOD_GET || route->method == METHOD_HEAD)
        latency_report_add(is_large ? LATENCY_LARGE_READ : LATENCY_SMALL_READ, duration_us);
    else
        latency_report_add(is_large ? LATENCY_LARGE_WRITE : LATENCY_SMALL_WRITE, duration_us);
}

/* A long transfer is reported as it goes, so that the background jobs know of it. */
static void time_progress(struct trace *trace)
{
    uint64_t mebibytes = (trace->received_bytes + trace->sent_bytes - trace->timed_bytes) / MIB;

    if (mebibytes == 0 || trace->is_endless || trace->operation < OPERATION_FIRST_S3)
        return;
    uint64_t duration_us = clock_now_us() - trace->started_us;
    report_latency(trace, true, (duration_us - trace->timed_us) / mebibytes);
    trace->timed_bytes += mebibytes * MIB;
    trace->timed_us = duration_us;
}

void trace_caller(struct trace *trace, const struct principal *caller, const char *access_key)
{
    const Sts__Session *session = caller->session;

    if (!principal_is_signed(caller))
        return;
    string_copy(trace->user, sizeof trace->user, principal_origin(caller));
    string_copy(trace->access_key, sizeof trace->access_key, access_key);
    if (!session)
        return;
    trace->is_temporary = true;
    string_copy(trace->role, sizeof trace->role, session->role_name);
    string_copy(trace->session, sizeof trace->session, session->name);
    string_copy(trace->subject, sizeof trace->subject, session->subject);
}

void trace_received(struct trace *trace, size_t length)
{
    trace->received_bytes += length;
    qos_count_bytes(&trace->visit, length);
    if (is_s3(trace))
        metric_add(&received_bytes, 0, length);
    time_progress(trace);
}

void trace_sent(struct trace *trace, size_t length)
{
    trace->sent_bytes += length;
    qos_count_bytes(&trace->visit, length);
    if (is_s3(trace))
        metric_add(&sent_bytes, 0, length);
    time_progress(trace);
}

static bool may_log_failure(void)
{
    static _Thread_local uint64_t second;
    static _Thread_local unsigned logged;

    uint64_t now_s = clock_now_ms() / 1000;
    logged = now_s == second ? logged + 1 : 1;
    second = now_s;
    return logged <= MAX_LOGGED_FAILURES_PER_S;
}

void trace_error(struct trace *trace, const struct http_head *head, enum s3_error error,
                 const char *message)
{
    trace->error_code = s3_error_code(error);
    if (is_failure(s3_error_status(error)) && may_log_failure())
        log_event(LOG_LEVEL_WARNING, "request failed",
                  LOG_FIELDS("request_id", head->id, "operation", operation_name(trace->operation),
                             "path", head->raw_path, "error", trace->error_code, "cause", message));
}

static enum outcome outcome_of(const struct trace *trace)
{
    if (is_failure(trace->status) || (trace->status < 400 && trace->error_code))
        return OUTCOME_FAILED;
    if (!trace->is_whole)
        return OUTCOME_CUT;
    return trace->status >= 400 ? OUTCOME_REFUSED : OUTCOME_OK;
}

static void add_unless_empty(struct log_line *line, const char *name, const char *value)
{
    if (value && value[0])
        log_line_add(line, name, value);
}

/* The query is left out, because that of a presigned URL is as good as a key. */
static void log_access(struct log_line *line, const struct trace *trace,
                       const struct http_head *head, uint64_t duration_us)
{
    char client[HTTP_PEER_TEXT_SIZE];
    http_peer_text(head, client);

    log_line_begin(line, clock_wall_ms(), NULL, "request");
    log_line_add(line, "request_id", head->id);
    log_line_add(line, "client", client);
    add_unless_empty(line, "user", trace->user);
    add_unless_empty(line, "access_key", trace->access_key);
    add_unless_empty(line, "role", trace->role);
    add_unless_empty(line, "session", trace->session);
    add_unless_empty(line, "subject", trace->subject);
    log_line_add(line, "operation", operation_name(trace->operation));
    if (head->raw_path) {
        add_unless_empty(line, "method", head->method_name);
        add_unless_empty(line, "host", http_header(head, "host"));
        log_line_add(line, "path", head->raw_path);
    }
    log_line_add_number(line, "status", trace->status);
    log_line_add(line, "outcome", outcome_name(outcome_of(trace)));
    add_unless_empty(line, "error", trace->error_code);
    log_line_add_number(line, "received_bytes", trace->received_bytes);
    log_line_add_number(line, "sent_bytes", trace->sent_bytes);
    log_line_add_number(line, "duration_us", duration_us);
    access_log_commit();
}

static enum request_kind kind_of(const struct s3_route *route)
{
    bool is_object = route->scope == TARGET_OBJECT;

    switch (route->method) {
    case METHOD_GET:
        return is_object && !route->subresource ? KIND_GET : KIND_LIST;
    case METHOD_PUT:
        return is_object ? KIND_PUT : KIND_OTHER;
    case METHOD_HEAD:
        return KIND_HEAD;
    case METHOD_DELETE:
        return KIND_DELETE;
    default:
        return KIND_OTHER;
    }
}

static void end_visit(struct trace *trace, const struct http_head *head, uint64_t now_us)
{
    static const char unit[] = "bytes=";
    const char *range = trace->status == HTTP_PARTIAL_CONTENT ? http_header(head, "range") : NULL;
    struct observation observation = {
        .started_us = trace->started_us,
        .ended_us = now_us,
        .bytes = trace->received_bytes + MIN(trace->reply_bytes, trace->sent_bytes),
        .kind = kind_of(&s3_routes[trace->operation - OPERATION_FIRST_S3]),
        .is_range = range && strncmp(range, unit, strlen(unit)) == 0,
        .was_refused = trace->status >= 400,
    };

    if (observation.is_range)
        observation.range_offset = strtoull(range + strlen(unit), NULL, 10);
    qos_end(&trace->visit, &observation);
}

static void note_use(const struct trace *trace)
{
    static const char *const services[OPERATION_FIRST_S3] = {
        [OPERATION_ADMIN] = "admin", [OPERATION_IAM] = "iam", [OPERATION_STS] = "sts"};
    const char *service = is_s3(trace) ? "s3" : services[trace->operation];

    if (trace->role[0])
        last_used_note_role(trace->role);
    else if (trace->access_key[0] && !trace->is_temporary && service)
        last_used_note_key(trace->access_key, service);
}

void trace_stop_timing(struct trace *trace, const struct http_head *head)
{
    uint64_t now_us = clock_now_us();

    if (trace->visit.qos)
        end_visit(trace, head, now_us);
    trace->visit = (struct qos_visit){0};
    trace->is_endless = true;
    metric_observe(&durations, trace->operation, now_us - trace->started_us);
}

void trace_end(struct trace *trace, const struct http_head *head)
{
    uint64_t now_us = clock_now_us();
    uint64_t duration_us = now_us - trace->started_us;

    if (trace->visit.qos)
        end_visit(trace, head, now_us);
    note_use(trace);
    if (!trace->is_endless)
        metric_observe(&durations, trace->operation, duration_us);
    if (is_s3(trace))
        metric_add(&outcomes, outcome_of(trace), 1);

    /* A refusal needs no key, so it must not be able to hold a rebuild back. */
    if (trace->operation >= OPERATION_FIRST_S3 && !trace->is_endless &&
        outcome_of(trace) != OUTCOME_REFUSED)
        report_latency(trace, trace->received_bytes + trace->sent_bytes > SMALL_REQUEST_BYTES,
                       duration_us - trace->timed_us);

    struct log_line *line = access_log_line();
    if (line)
        log_access(line, trace, head, duration_us);
}

struct trace_totals trace_totals(void)
{
    struct trace_totals totals = {.failures = metric_total(&outcomes, OUTCOME_FAILED),
                                  .received_bytes = metric_total(&received_bytes, 0),
                                  .sent_bytes = metric_total(&sent_bytes, 0)};
    for (size_t i = 0; i < s3_route_count; i++) {
        bool is_read = s3_routes[i].method == METHOD_GET || s3_routes[i].method == METHOD_HEAD;
        metric_gather(&durations, OPERATION_FIRST_S3 + i, is_read ? &totals.reads : &totals.writes);
    }
    return totals;
}

/* MinIO's ListenBucketNotification: a reply that never ends, with a line of JSON for each event.
 *
 *   subscribe -> begin_reply -> poll -> send -> (save the cursor) -> wait -> poll ...
 *
 * The watcher is a subscription that expires unless its cursor is saved. Each poll checks the
 * caller's rights again. */
#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/feed/progress.h"
#include "common/events/message.h"
#include "common/events/names.h"
#include "common/events/rules.h"
#include "gateway/http/server.h"
#include "gateway/s3/changes.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/recheck.h"
#include "gateway/s3/target.h"

enum {
    POLL_MS = 200,
    PAGE_RECORDS = 512,
    SAVE_MS = 5000,
    EXPIRY_MS = 60000,
    MAX_BEHIND = 100000,
    DEFAULT_PING_S = 10,
    MAX_PING_S = 3600
};

#define PING_LINE "{\"Records\":[]}\n"

struct watch {
    struct catalog *catalog;
    struct loop *loop;
    struct timer *timer; /* from when it has subscribed */
    Events__Rule rule;
    uint64_t ping_ms;

    struct subscription subscription;
    struct feed_progress progress; /* since the last save */
    uint64_t saved_ms;
    uint64_t sent_ms;

    /* What the last poll has found. Its lines are in the request's `reply`. */
    struct feed_position reached;
    size_t read_count;
    enum s3_error ending;
};

static enum status cancel(struct db *db, void *id)
{
    return subscription_cancel(db, *(int64_t *)id);
}

static void on_cancelled(enum status status, void *id)
{
    (void)status; /* it expires anyway */
    free(id);
}

static void release(void *state)
{
    struct watch *watch = state;

    if (watch->timer)
        catalog_write(watch->catalog, watch->loop, cancel, on_cancelled,
                      xmemdup(&watch->subscription.id, sizeof watch->subscription.id));
    timer_free(watch->timer);
    subscription_free(&watch->subscription);
}

/* Events name keys, so they are only for those who may list them. They also name users and their
 * addresses, which a public bucket's s3:List* must not give away. */
static enum s3_error authorize(struct s3_request *request)
{
    if (!principal_is_signed(&request->caller))
        return s3_refuse(request, S3_ACCESS_DENIED);
    S3_TRY(target_authorize(request, &request->target, ACTION_LISTEN_BUCKET_NOTIFICATION));
    return target_authorize(request, &request->target, ACTION_LIST_BUCKET);
}

static enum s3_error check_standing(struct db *db, struct s3_request *request)
{
    struct watch *watch = request->state;

    S3_TRY(s3_recheck(db, request));
    S3_TRY(authorize(request));

    enum status status = subscription_load(db, watch->subscription.id, &watch->subscription);
    if (status == STATUS_NOT_FOUND ||
        watch->subscription.ahead - watch->progress.passed > MAX_BEHIND)
        return s3_fail(&request->detail, S3_SLOW_DOWN,
                       "The watcher fell too far behind, and has missed events.");
    return s3_from_status(request, status);
}

/* The prefix is what was authorized, so it counts only as it is spelled. */
static bool is_wanted(const struct watch *watch, const struct feed_record *record)
{
    Events__Rule *list = (Events__Rule *)&watch->rule;

    return record->change &&
           key_has_prefix(feed_record_key(record), bytes_of_string(watch->rule.prefix)) &&
           event_rules_match(&(Events__Rules){.n_rules = 1, .rules = &list}, record);
}

static enum status read_events(struct db *db, void *arg)
{
    struct s3_request *request = arg;
    struct watch *watch = request->state;
    const struct bucket *bucket = &request->target.bucket;
    struct event_source source = {s3_region(request), bucket->name, bucket->owner, "watch", true};
    struct feed_record *records = NULL;

    text_truncate(&request->reply, 0);
    request->access_budget = (struct access_budget){0};
    watch->reached = watch->progress.cursor;
    watch->read_count = 0;
    watch->ending = check_standing(db, request);
    if (watch->ending)
        return STATUS_OK;

    enum status status =
        feed_read(db, bucket->id, watch->reached, PAGE_RECORDS, &records, &watch->read_count);
    for (size_t i = 0; i < watch->read_count; i++) {
        watch->reached = records[i].position;
        if (is_wanted(watch, &records[i])) {
            event_message(&source, &records[i], &request->reply);
            text_add_char(&request->reply, '\n');
        }
    }
    feed_records_free(records, watch->read_count);
    return status;
}

/* False if enough is queued. */
static bool send_reply(struct s3_request *request)
{
    struct watch *watch = request->state;
    struct slice slice = slice_new(request->reply.length);

    memcpy(slice.data, request->reply.data, slice.length);
    watch->sent_ms = clock_now_ms();

    bool has_room = http_send(request->http, slice);
    slice_unref(&slice);
    return has_room;
}

/* MinIO's clients skip this line, ask again, and then get the error as usual. */
static enum s3_error end_with_error(struct s3_request *request, enum s3_error error)
{
    json_auto_t *line = json_pack(
        "{s:o}", "Error",
        object_of("Code", s3_error_code(error), "Message", request->detail.message, NULL));
    SCOPED_STRING *text = json_dumps(line, JSON_COMPACT);

    text_truncate(&request->reply, 0);
    text_printf(&request->reply, "%s\n", text);
    send_reply(request);
    return s3_reply_finish(request);
}

static enum s3_error send_events(struct s3_request *request)
{
    struct watch *watch = request->state;

    if (watch->ending)
        return end_with_error(request, watch->ending);
    watch->progress.cursor = watch->reached;
    watch->progress.passed += (int64_t)watch->read_count;
    if (!request->reply.length && clock_now_ms() - watch->sent_ms >= watch->ping_ms)
        text_add(&request->reply, PING_LINE);
    if (!request->reply.length || send_reply(request))
        timer_start_ms(watch->timer, watch->read_count == PAGE_RECORDS ? 0 : POLL_MS);
    return S3_OK;
}

/* Any other request may outlast its URL and its session's token, because it has an end of its
 * own. */
static enum s3_error check_expiry(struct s3_request *request)
{
    S3_TRY(auth_check_expiry(&request->credentials, request->began_ms, &request->detail));

    struct principal again = {0};
    enum s3_error error =
        principal_open(&again, store_view(request->worker->store), &request->credentials,
                       request->began_ms, &request->detail);

    principal_free(&again);
    return error;
}

/* Its polls are no client's requests, so they take no turn among those. */
static enum s3_error poll_feed(struct s3_request *request)
{
    struct watch *watch = request->state;

    request->began_ms = clock_wall_ms();

    enum s3_error error = check_expiry(request);
    if (error)
        return end_with_error(request, error);
    s3_await(request, send_events);
    catalog_read_repeatable(watch->catalog, watch->loop,
                            &(struct repeatable_read){read_events, NULL, s3_resume, request}, 1);
    return S3_OK;
}

/* If it has expired, the next poll says so. */
static enum status save_cursor(struct db *db, void *arg)
{
    struct watch *watch = ((struct s3_request *)arg)->state;

    watch->progress.expires_ms = db_now_ms(db) + EXPIRY_MS;

    enum status status = feed_progress_save(db, &watch->progress);
    return status == STATUS_STALE ? STATUS_OK : status;
}

static enum s3_error after_save(struct s3_request *request)
{
    struct watch *watch = request->state;

    watch->saved_ms = clock_now_ms();
    watch->progress.passed = 0;
    watch->progress.last_stamp = watch->progress.stamp++;
    return poll_feed(request);
}

static enum s3_error go_on(struct s3_request *request)
{
    struct watch *watch = request->state;
    uint64_t interval_ms = watch->progress.passed ? SAVE_MS : EXPIRY_MS / 3;

    if (http_server_is_draining(request->worker->server))
        return s3_reply_finish(request);
    if (clock_now_ms() - watch->saved_ms < interval_ms)
        return poll_feed(request);
    s3_await(request, after_save);
    catalog_write_repeatable(watch->catalog, watch->loop, save_cursor, s3_resume, request);
    return S3_OK;
}

static void on_ready(void *request)
{
    s3_run(request, go_on);
}

static enum s3_error begin_reply(struct s3_request *request)
{
    struct watch *watch = request->state;

    watch->timer = timer_new(watch->loop, on_ready, request);
    watch->progress = (struct feed_progress){watch->subscription.id, watch->subscription.bucket,
                                             .stamp = 1, .cursor = watch->subscription.cursor};
    watch->saved_ms = clock_now_ms();
    trace_stop_timing(http_trace(request->http), request->head);
    http_add_header(request->http, "Content-Type", "text/event-stream");
    http_add_header(request->http, "Cache-Control", "no-cache");
    http_add_header(request->http, "X-Accel-Buffering", "no");
    s3_reply_start(request, 200, HTTP_LENGTH_UNKNOWN);
    http_on_drained(request->http, on_ready, request);
    text_add(&request->reply, PING_LINE);
    if (send_reply(request))
        timer_start_ms(watch->timer, POLL_MS);
    return S3_OK;
}

static enum s3_error subscribe(struct db *db, struct s3_request *request)
{
    struct watch *watch = request->state;
    struct subscription *subscription = &watch->subscription;

    subscription_free(subscription);
    *subscription = (struct subscription){.bucket = request->target.bucket.id,
                                          .type = SUBSCRIBER_WATCHER,
                                          .kinds = watch->rule.kinds,
                                          .expires_ms = db_now_ms(db) + EXPIRY_MS};
    S3_TRY(s3_subscribe(db, request, subscription, 1));
    return s3_from_status(request, subscription_load(db, subscription->id, subscription));
}

/* `mc watch` asks for reads unless it is told not to, so they cannot be refused beside others. */
static enum s3_error add_event(struct s3_request *request, const char *name, uint64_t *kinds)
{
    if (strcmp(name, "*") == 0)
        *kinds |= event_kinds();
    else if (strcmp(name, "s3:ObjectTransition:*") == 0)
        *kinds |= FEED_BIT(FEED_TRANSITION);
    else if (strcmp(name, "s3:ObjectAccessed:*") == 0)
        http_add_header(request->http, "Warning", "299 - \"Reads give no events.\"");
    else if (!event_name_parse(name, kinds))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "The event %.100s is not supported for notifications.", name);
    return S3_OK;
}

static enum s3_error read_parameters(struct s3_request *request, struct watch *watch)
{
    const struct http_head *head = request->head;
    const char *prefix = http_parameter(head, "prefix");
    const char *suffix = http_parameter(head, "suffix");
    uint64_t ping_s = DEFAULT_PING_S;

    events__rule__init(&watch->rule);
    for (const struct http_field *each = head->parameters;
         each < head->parameters + head->parameter_count; each++) {
        SCOPED_STRING *list = strcmp(each->name, "events") == 0 ? xstrdup(each->value) : NULL;

        if (strlen(each->value) != each->value_length)
            return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "A parameter holds a NUL.");
        for (char *rest = list, *name; (name = strsep(&rest, ","));)
            S3_TRY(add_event(request, name, &watch->rule.kinds));
    }
    if (!watch->rule.kinds)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "None of these events can happen here. Only changes give events.");
    S3_TRY(s3_number_parameter(request, "ping", MAX_PING_S, &ping_s));
    watch->ping_ms = 1000 * MIN(MAX(ping_s, 1), DEFAULT_PING_S);
    watch->rule.prefix = (char *)(prefix ? prefix : "");
    watch->rule.suffix = (char *)(suffix ? suffix : "");
    return S3_OK;
}

enum s3_error handle_listen(struct s3_request *request)
{
    struct watch *watch = s3_state_new(request, sizeof *watch, release);

    watch->catalog = request->worker->gateway->catalog;
    watch->loop = request->worker->loop;
    S3_TRY(authorize(request));
    S3_TRY(read_parameters(request, watch));
    return s3_write(request, subscribe, begin_reply);
}

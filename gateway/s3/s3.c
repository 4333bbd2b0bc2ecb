/* The steps that every request takes before its handler: see request.h. */
#include "gateway/s3/s3.h"

#include "common/base/clock.h"
#include "common/base/util.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/prefetch.h"
#include "gateway/s3/routes.h"
#include "gateway/s3/target.h"
#include "gateway/s3/website/visit.h"

enum {
    SMALL_BODY_MAX_BYTES = 1 << 20,
    LIST_BODY_MAX_BYTES = 4 << 20
};

static unsigned settings_for(const struct s3_request *request)
{
    bool is_cross_origin = http_header(request->head, "origin");

    return request->route->settings | target_settings_for_id(&request->target) |
           (is_cross_origin ? SETTING_BIT(SETTING_CORS) : 0);
}

static enum s3_error load_target(struct db *db, struct s3_request *request, unsigned settings)
{
    const struct s3_route *route = request->route;
    struct s3_target *target = &request->target;

    S3_TRY(s3_from_status(request, target_load_bucket(db, target, settings)));
    if (!request->origin.kind)
        S3_TRY(target_check_id_fits(target, &request->detail));
    if (!target->has_bucket)
        return S3_OK;
    s3_remember_bucket(db, &target->bucket);
    if (route->flags & ROUTE_VERSION) {
        S3_TRY(s3_from_status(request, target_load_version(db, target)));
        if (!target_has_object(target))
            return S3_OK;
    }
    if (route->load)
        request->load_error = route->load(db, request);
    return S3_OK;
}

enum s3_error s3_open_caller(struct s3_request *request)
{
    return principal_open(&request->caller, store_view(request->worker->store),
                          &request->credentials, request->began_ms, &request->detail);
}

static enum s3_error load_caller(struct db *db, struct s3_request *request, unsigned settings)
{
    const char *host_bucket = request->is_virtual_host ? request->target.bucket_name : NULL;
    struct principal *caller = &request->caller;

    S3_TRY(principal_find(db, caller, request->credentials.access_key, &request->detail));
    S3_TRY(auth_verify(request->head, &request->credentials, principal_secret(caller), host_bucket,
                       &request->detail));
    s3_prefetch_verified(db, request, settings);
    return principal_load(db, caller, request->began_ms, &request->detail);
}

/* Only commits that add and remove versions are seen before a standby has them. So most requests
 * need not wait for the standby on account of other keys' writes. */
static void say_what_it_rests_on(struct db *db, const struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    const struct s3_route *route = request->route;

    if (request->load_error || request->copy_source)
        return;
    if (route->flags & ROUTE_VERSION) {
        if (target->version.record)
            db_rests_on(db, MAX(target->version.added_in, target->bucket.changed_in));
    } else if (!route->load || route->load == load_deletion ||
               request->head->method == METHOD_PUT) {
        db_rests_on(db, 0); /* its own transaction follows */
    }
}

static enum s3_error load(struct db *db, struct s3_request *request)
{
    unsigned settings = settings_for(request);

    s3_prefetch_target(db, request, settings);
    if (request->credentials.kind != AUTH_ANONYMOUS)
        S3_TRY(load_caller(db, request, settings));
    if (request->route->scope != TARGET_SERVICE)
        S3_TRY(load_target(db, request, settings));
    say_what_it_rests_on(db, request);
    return S3_OK;
}

static enum s3_error authorize(struct s3_request *request)
{
    const struct s3_route *route = request->route;
    const struct s3_target *target = &request->target;

    if (route->scope != TARGET_SERVICE && !target->has_bucket && !(route->flags & ROUTE_NEW_BUCKET))
        return s3_refuse(request, S3_NO_SUCH_BUCKET);
    if (route->flags & ROUTE_OWN_ACCESS)
        return S3_OK;
    if (route->flags & ROUTE_VERSION)
        return target_check_object(request, target, route->action);
    return target_authorize(request, target, route->action);
}

static enum s3_error handle_with_body(struct s3_request *request)
{
    const struct s3_route *route = request->route;
    struct bytes body = body_bytes(request->body);

    if (route->document && (body.length || !(route->flags & ROUTE_BODY_OPTIONAL)))
        S3_TRY(xml_parse(body, route->document, &request->document, &request->detail));
    return route->handle(request);
}

static void on_body_gathered(void *arg, enum s3_error error, const char *message,
                             const struct payload_result *result)
{
    struct s3_request *request = arg;

    (void)result;
    if (error == S3_ENTITY_TOO_LARGE)
        s3_reply_error(request, s3_refuse(request, S3_MAX_MESSAGE_LENGTH_EXCEEDED));
    else if (error)
        s3_reply_error(request, s3_fail(&request->detail, error, "%s", message));
    else
        s3_run(request, handle_with_body);
}

static enum s3_error gather_body(struct s3_request *request)
{
    unsigned flags = request->route->flags;
    struct payload_options options = {.max_bytes = flags & ROUTE_BODY_LIST ? LIST_BODY_MAX_BYTES
                                                                           : SMALL_BODY_MAX_BYTES,
                                      .ignores_checksum_headers = flags & ROUTE_OBJECT_CHECKSUM,
                                      .skips_md5 = true};
    enum s3_error error =
        body_open(request->http, &request->credentials, &options, &request->body, &request->detail);

    if (error == S3_ENTITY_TOO_LARGE)
        return s3_refuse(request, S3_MAX_MESSAGE_LENGTH_EXCEEDED);
    S3_TRY(error);
    body_gather(request->body, on_body_gathered, request);
    return S3_OK;
}

/* A session counts as the key that began it, so that it cannot shed that key's rate limit. One
 * from a sign-on counts as its role. */
enum s3_error s3_admit_caller(struct s3_request *request)
{
    struct worker *worker = request->worker;
    struct trace *trace = http_trace(request->http);
    const struct principal *caller = &request->caller;
    bool is_signed_on = caller->kind == PRINCIPAL_ROLE && !caller->key.id[0];

    trace_caller(trace, caller, request->credentials.access_key);
    if (!qos_begin(worker->gateway->qos, &trace->visit, store_view(worker->store)->tuning.qos.mode,
                   request->head, is_signed_on ? caller->session->role_id : caller->key.id,
                   is_signed_on ? caller->session->role_name : caller->key.user))
        return s3_fail(&request->detail, S3_SLOW_DOWN, "The key is over its rate limit.");
    return S3_OK;
}

enum s3_error s3_admit_to_bucket(struct s3_request *request, const char *bucket)
{
    /* Anybody may try to create a bucket that exists. */
    if (request->route->flags & ROUTE_NEW_BUCKET)
        return S3_OK;
    if (!qos_admit_to_bucket(&http_trace(request->http)->visit, bucket))
        return s3_fail(&request->detail, S3_SLOW_DOWN, "The bucket is over its rate limit.");
    return S3_OK;
}

static enum s3_error admit(struct s3_request *request)
{
    const struct s3_route *route = request->route;

    request->is_verified = true;
    if (route->flags & ROUTE_FORM)
        trace_caller(http_trace(request->http), &request->caller, request->credentials.access_key);
    else
        S3_TRY(s3_admit_caller(request));
    S3_TRY(authorize(request));
    S3_TRY(origin_authorize(request));
    if (!(route->flags & ROUTE_OWN_ACCESS))
        S3_TRY(s3_admit_to_bucket(request, request->target.bucket_name));
    S3_TRY(request->load_error);
    if (route->document || (route->flags & ROUTE_BODY))
        return gather_body(request);
    return route->handle(request);
}

void s3_start(struct s3_request *request)
{
    request->attempts++;
    s3_look_up(request, load, admit);
}

static enum s3_scope scope_of(const struct s3_target *target)
{
    if (target->key)
        return TARGET_OBJECT;
    return target->bucket_name[0] ? TARGET_BUCKET : TARGET_SERVICE;
}

static enum s3_error begin(struct s3_request *request)
{
    struct http_head *head = http_head(request->http);

    /* A presigned URL's parameters become headers here, and headers take part in routing. A
     * browser's preflight repeats such a URL, but is not itself signed. */
    if (head->method != METHOD_OPTIONS)
        S3_TRY(auth_parse(head, request->began_ms, &request->credentials, &request->detail));
    S3_TRY(target_from_url(request));

    enum s3_scope scope = scope_of(&request->target);
    enum s3_error error = s3_route_find(head, scope, &request->route, &request->detail);
    if (error == S3_METHOD_NOT_ALLOWED)
        http_add_header(request->http, "Allow", s3_allowed_methods(scope));
    S3_TRY(error);
    http_trace(request->http)->operation = OPERATION_FIRST_S3 + (request->route - s3_routes);
    S3_TRY(origin_parse(request));
    S3_TRY(s3_open_caller(request));
    s3_start(request);
    return S3_OK;
}

static void on_hang_up(void *arg)
{
    struct s3_request *request = arg;

    if (!request->is_waiting)
        s3_cut(request);
}

static struct s3_request *new_request(struct worker *worker, struct http_request *http)
{
    struct s3_request *request = xcalloc(1, sizeof *request);

    request->worker = worker;
    request->http = http;
    request->head = http_head(http);
    request->began_ms = clock_wall_ms();
    http_on_hang_up(http, on_hang_up, request);
    return request;
}

void s3_handle(struct worker *worker, struct http_request *http)
{
    s3_run(new_request(worker, http), begin);
}

void s3_handle_visit(struct worker *worker, struct http_request *http)
{
    s3_run(new_request(worker, http), visit_begin);
}

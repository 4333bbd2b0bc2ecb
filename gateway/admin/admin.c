/* load the caller -> route -> authorize -> gather the arguments -> handler, on its thread ->
 * journal
 * -> reply */
#include "gateway/admin/admin.h"

#include "common/base/clock.h"
#include "common/base/runtime/workers.h"
#include "common/base/util.h"
#include "gateway/admin/audit.h"
#include "gateway/admin/probe.h"
#include "gateway/admin/reply.h"
#include "gateway/admin/routes.h"
#include "gateway/admin/scrape.h"
#include "gateway/body/body.h"
#include "gateway/console/console.h"
#include "gateway/console/sign_on.h"

enum {
    MAX_BODY_BYTES = 256 << 10,
    MAX_RUNNING_HANDLERS = 64,
    MAX_BEFORE_OPEN_HANDLER = 32 /* so that what any key may ask leaves room for the admins */
};

static atomic_uint running_handlers;

struct exchange {
    struct admin_call call;
    struct http_request *request;
    enum s3_error authentication;
    const struct admin_route *route;
    struct body *body;
    pthread_t thread;
    struct task finished;
    enum status status;
};

static void exchange_free(struct exchange *exchange)
{
    body_free(exchange->body);
    json_decref(exchange->call.arguments);
    json_decref(exchange->call.reply);
    principal_free(&exchange->call.caller);
    explicit_bzero(exchange, sizeof *exchange);
    free(exchange);
}

static void refuse(struct exchange *exchange, enum s3_error error, const char *message)
{
    reply_s3_error(exchange->request, error, message);
    exchange_free(exchange);
}

static void on_finished(struct task *task)
{
    struct exchange *exchange = CONTAINER_OF(task, struct exchange, finished);

    pthread_join(exchange->thread, NULL); /* posting this task was its last step */
    running_handlers--;
    if (exchange->status == STATUS_OK)
        reply_json(exchange->request, 200, exchange->call.reply);
    else if (exchange->call.refusal)
        reply_s3_error(exchange->request, exchange->call.refusal, exchange->call.error.message);
    else
        reply_failure(exchange->request, exchange->status, exchange->call.error.message);
    exchange_free(exchange);
}

static enum status await_journal(struct admin_call *call, enum admin_journal rule)
{
    static const char lack[] = "the change is made, but the journal cannot be written, so a lost "
                               "catalog would undo it; `storectl status` says what is wrong";

    if (rule == JOURNAL_UNUSED || call_await_journal(call) == STATUS_OK)
        return STATUS_OK;
    if (rule == JOURNAL_REQUIRED)
        return error_set(&call->error, STATUS_UNKNOWN, "%s", lack);
    call_warn(call, "%s", lack);
    return STATUS_OK;
}

static enum status run_route(struct admin_call *call, const struct admin_route *route)
{
    /* The body may have taken long, and a handler may act on a node or a file before it commits. */
    if (route->method == METHOD_POST)
        TRY(call_read(call, call_check_caller, call));
    TRY(route->handler(call));
    return await_journal(call, route->journal);
}

static const char *outcome_of(const struct exchange *exchange)
{
    if (exchange->status == STATUS_OK)
        return "done";
    return exchange->call.refusal == S3_ACCESS_DENIED ? "denied" : "failed";
}

static void *run_handler(void *arg)
{
    struct exchange *exchange = arg;

    exchange->call.reply = json_object();
    exchange->status = run_route(&exchange->call, exchange->route);
    if (exchange->route->method != METHOD_GET)
        audit_log(&exchange->call, outcome_of(exchange));
    exchange->finished.run = on_finished;
    loop_post(exchange->call.worker->loop, &exchange->finished);
    return NULL;
}

static void start_handler(struct exchange *exchange)
{
    unsigned limit = exchange->route->action ? MAX_RUNNING_HANDLERS : MAX_BEFORE_OPEN_HANDLER;

    if (++running_handlers > limit) {
        running_handlers--;
        refuse(exchange, S3_SLOW_DOWN, "too many admin requests are under way");
        return;
    }
    exchange->thread = thread_start("admin", run_handler, exchange);
}

static void on_hang_up(void *arg)
{
    struct exchange *exchange = arg;
    if (exchange->call.arguments)
        return; /* the handler has started, and its end lets go */
    http_cut(exchange->request);
    exchange_free(exchange);
}

static void on_body(void *arg, enum s3_error error, const char *message,
                    const struct payload_result *result)
{
    struct exchange *exchange = arg;
    if (error != S3_OK) {
        refuse(exchange, error, message);
        return;
    }

    struct bytes body = result->length ? body_bytes(exchange->body) : bytes_of_string("{}");
    json_error_t problem;
    exchange->call.arguments =
        json_loadb((const char *)body.data, body.length, JSON_REJECT_DUPLICATES, &problem);
    if (!exchange->call.arguments) {
        error_set(&exchange->call.error, STATUS_INVALID, "the body is not JSON: %s", problem.text);
        refuse(exchange, S3_INVALID_ARGUMENT, exchange->call.error.message);
        return;
    }
    start_handler(exchange);
}

static void take_body(struct exchange *exchange)
{
    const struct payload_options options = {.max_bytes = MAX_BODY_BYTES};
    enum s3_error error = body_open(exchange->request, &exchange->call.credentials, &options,
                                    &exchange->body, &exchange->call.error);
    if (error != S3_OK) {
        refuse(exchange, error, exchange->call.error.message);
        return;
    }
    http_on_hang_up(exchange->request, on_hang_up, exchange);
    body_gather(exchange->body, on_body, exchange);
}

static void take_query(struct exchange *exchange)
{
    const struct http_head *head = http_head(exchange->request);

    exchange->call.arguments = json_object();
    for (size_t i = 0; i < head->parameter_count; i++) {
        const struct http_field *parameter = &head->parameters[i];
        json_t *value = json_stringn(parameter->value, parameter->value_length);
        if (json_object_set_new(exchange->call.arguments, parameter->name, value) != 0) {
            refuse(exchange, S3_INVALID_ARGUMENT, "the query is not UTF-8");
            return;
        }
    }
    start_handler(exchange);
}

/* Only someone who may use others of its method is told that a route does not exist. */
static const char *action_of(const struct exchange *exchange)
{
    if (exchange->route)
        return exchange->route->action;
    return exchange->call.head->method == METHOD_GET ? "admin:GetStatus" : "admin:StartJob";
}

static enum s3_error authorize(struct exchange *exchange, enum status lookup)
{
    struct admin_call *call = &exchange->call;

    if (lookup != STATUS_OK)
        return s3_fail(&call->error, S3_SERVICE_UNAVAILABLE, "catalog: %s",
                       catalog_explain(call->worker->gateway->catalog, lookup).message);
    S3_TRY(exchange->authentication);
    trace_caller(http_trace(exchange->request), &call->caller, call->credentials.access_key);

    call->action = action_of(exchange);
    enum s3_error error = call->action ? call_authorize(call, call->action, NULL) : S3_OK;
    if (error && call->head->method != METHOD_GET)
        audit_log(call, "denied");
    return error;
}

static void on_caller(enum status status, void *arg)
{
    struct exchange *exchange = arg;
    if (http_is_hung_up(exchange->request)) {
        on_hang_up(exchange);
        return;
    }
    exchange->route = admin_route_find(exchange->call.head);

    enum s3_error error = authorize(exchange, status);
    if (error != S3_OK) {
        refuse(exchange, error, exchange->call.error.message);
        return;
    }

    const char *allowed = admin_allowed_methods(exchange->call.head);
    if (exchange->route && exchange->route->method == METHOD_POST) {
        take_body(exchange);
    } else if (exchange->route) {
        take_query(exchange);
    } else if (allowed) {
        http_add_header(exchange->request, "Allow", allowed);
        refuse(exchange, S3_METHOD_NOT_ALLOWED, "this route takes another method");
    } else {
        reply_failure(exchange->request, STATUS_NOT_FOUND, "no such admin route");
        exchange_free(exchange);
    }
}

static enum status load_caller(struct db *db, void *arg)
{
    struct exchange *exchange = arg;
    struct admin_call *call = &exchange->call;

    exchange->authentication = principal_authenticate(
        db, &call->caller, call->head, &call->credentials, clock_wall_ms(), &call->error);
    return STATUS_OK;
}

static enum s3_error read_credentials(struct admin_call *call, struct http_head *head)
{
    int64_t now_ms = clock_wall_ms();

    S3_TRY(auth_parse(head, now_ms, &call->credentials, &call->error));
    if (call->credentials.kind != AUTH_V4_HEADER) /* no other kind signs the body */
        return s3_fail(&call->error, S3_ACCESS_DENIED,
                       "this needs an admin key, and SigV4 in the headers");
    return principal_open(&call->caller, store_view(call->worker->store), &call->credentials,
                          now_ms, &call->error);
}

static void authenticate(struct worker *worker, struct http_request *request)
{
    struct exchange *exchange = xcalloc(1, sizeof *exchange);
    exchange->call.worker = worker;
    exchange->request = request;
    exchange->call.head = http_head(request);

    enum s3_error error = read_credentials(&exchange->call, http_head(request));
    if (error != S3_OK)
        refuse(exchange, error, exchange->call.error.message);
    else
        catalog_read(worker->gateway->catalog, worker->loop, load_caller, on_caller, exchange);
}

static bool is_under(const char *path, const char *root)
{
    size_t length = strlen(root);
    return strncmp(path, root, length) == 0 && (path[length] == '\0' || path[length] == '/');
}

static void serve_page(struct worker *worker, struct http_request *request, unsigned operation)
{
    enum http_method method = http_head(request)->method;

    if (operation == OPERATION_CONSOLE && console_sign_on_handle(worker, request))
        return;
    if (method != METHOD_GET && method != METHOD_HEAD) {
        http_add_header(request, "Allow", "GET, HEAD");
        reply_s3_error(request, S3_METHOD_NOT_ALLOWED, "this page takes GET and HEAD");
        return;
    }
    if (operation == OPERATION_HEALTH)
        probe_handle(worker, request);
    else if (operation == OPERATION_METRICS)
        scrape_handle(worker, request);
    else
        console_handle(request);
}

static unsigned operation_of(const char *path)
{
    if (is_under(path, "/_admin"))
        return OPERATION_ADMIN;
    if (is_under(path, "/_console"))
        return OPERATION_CONSOLE;
    if (strcmp(path, "/_health") == 0)
        return OPERATION_HEALTH;
    return strcmp(path, "/_metrics") == 0 ? OPERATION_METRICS : OPERATION_UNKNOWN;
}

void admin_handle(struct worker *worker, struct http_request *request)
{
    unsigned operation = operation_of(http_head(request)->raw_path);

    http_trace(request)->operation = operation;
    if (operation == OPERATION_ADMIN)
        authenticate(worker, request);
    else if (operation == OPERATION_UNKNOWN)
        reply_failure(request, STATUS_NOT_FOUND, "no such page");
    else
        serve_page(worker, request, operation);
}

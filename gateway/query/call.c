#include "gateway/query/call.h"

#include <strings.h>

#include "common/base/clock.h"
#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/journal/journal.h"
#include "gateway/body/body.h"

/* How a transaction that ends in an error of the API tells the catalog to undo it. */
#define STATUS_REFUSED STATUS_DENIED

#define FORM_TYPE "application/x-www-form-urlencoded"

enum {
    FORM_MAX_BYTES = 512 << 10 /* the longest policy, with every byte escaped */
};

bool aws_is_call(const struct http_head *head)
{
    return head->method == METHOD_POST && strcmp(head->raw_path, "/") == 0;
}

void *aws_state_new(struct aws_call *call, size_t size, void (*release)(void *state))
{
    call->state = xcalloc(1, size);
    call->release_state = release;
    return call->state;
}

void aws_run(struct aws_call *call, aws_step *step)
{
    enum s3_error error = step(call);

    if (error)
        aws_reply_error(call, error);
}

enum s3_error aws_from_status(struct aws_call *call, enum status status)
{
    if (status == STATUS_OK)
        return S3_OK;
    if (status == STATUS_BUSY)
        return s3_fail_plainly(&call->detail, S3_SLOW_DOWN);
    if (status == STATUS_UNKNOWN)
        return s3_fail(&call->detail, S3_SERVICE_UNAVAILABLE,
                       "The catalog or its journal did not confirm the change, which may or may "
                       "not have happened.");
    return s3_fail(&call->detail, S3_SERVICE_UNAVAILABLE, "The cluster cannot serve this now: %s.",
                   catalog_explain(call->worker->gateway->catalog, status).message);
}

static enum s3_error load_caller(struct db *db, struct aws_call *call)
{
    if (call->action->flags & AWS_UNSIGNED)
        return S3_OK;
    return principal_authenticate(db, &call->caller, call->head, &call->credentials,
                                  clock_wall_ms(), &call->detail);
}

static enum status run_read(struct db *db, void *arg)
{
    struct aws_call *call = arg;

    text_truncate(&call->result, call->result_length_before);
    call->transaction_error = load_caller(db, call);
    if (!call->transaction_error && call->transaction)
        call->transaction_error = call->transaction(db, call);
    return call->transaction_error ? STATUS_REFUSED : STATUS_OK;
}

static enum status run_write(struct db *db, void *arg)
{
    journal_require(db);
    return run_read(db, arg);
}

static void on_transaction_end(enum status status, void *arg)
{
    struct aws_call *call = arg;

    if (status == STATUS_OK)
        aws_run(call, call->next_step);
    else if (status == STATUS_REFUSED && call->transaction_error)
        aws_reply_error(call, call->transaction_error);
    else
        aws_reply_error(call, aws_from_status(call, status));
}

static void await(struct aws_call *call, aws_transaction *transaction, aws_step *next)
{
    call->transaction = transaction;
    call->next_step = next;
    call->transaction_error = S3_OK;
    call->result_length_before = call->result.length;
}

enum s3_error aws_read(struct aws_call *call, aws_transaction *transaction, aws_step *next)
{
    await(call, transaction, next);
    catalog_read_repeatable(call->worker->gateway->catalog, call->worker->loop,
                            &(struct repeatable_read){run_read, NULL, on_transaction_end, call}, 1);
    return S3_OK;
}

enum s3_error aws_write(struct aws_call *call, aws_transaction *transaction, aws_step *next)
{
    await(call, transaction, next);
    catalog_write_repeatable(call->worker->gateway->catalog, call->worker->loop, run_write,
                             on_transaction_end, call);
    return S3_OK;
}

const struct aws_action *aws_action_find(const struct aws_service *service, const char *name)
{
    for (const struct aws_action *action = service->actions; name && action->name; action++) {
        if (strcmp(action->name, name) == 0)
            return action;
    }
    return NULL;
}

static enum s3_error find_action(struct aws_call *call)
{
    const char *name = aws_parameter(call, "Action");

    if (!name)
        return s3_fail_plainly(&call->detail, S3_MISSING_ACTION);
    for (const struct aws_service *const *service = call->services; *service; service++) {
        call->action = aws_action_find(*service, name);
        if (call->action) {
            call->service = *service;
            http_trace(call->http)->operation = call->service->operation;
            return S3_OK;
        }
    }
    return s3_fail(&call->detail, S3_INVALID_ACTION, "The action %.100s is not supported.", name);
}

static enum s3_error check_credentials(struct aws_call *call)
{
    if (call->credentials.kind == AUTH_ANONYMOUS)
        return s3_fail_plainly(&call->detail, S3_MISSING_AUTHENTICATION_TOKEN);
    if (!auth_is_for_service(&call->credentials, call->service->name))
        return s3_fail(&call->detail, S3_SIGNATURE_DOES_NOT_MATCH,
                       "%s must be signed with SigV4, for the service %s.", call->action->name,
                       call->service->name);
    return S3_OK;
}

static enum s3_error admit(struct aws_call *call)
{
    const char *version = aws_parameter(call, "Version");

    trace_caller(http_trace(call->http), &call->caller, call->credentials.access_key);
    if (version && strcmp(version, call->service->version) != 0)
        return s3_fail(&call->detail, S3_INVALID_ACTION, "%s is served only for Version %s.",
                       call->action->name, call->service->version);
    S3_TRY(aws_parameters_check(&call->parameters, call->action->required, call->action->optional,
                                &call->detail));
    call->is_admitted = true;
    return call->action->handle(call);
}

static enum s3_error read_form(struct aws_call *call)
{
    struct bytes form = body_bytes(call->body);
    const char *type = http_header(call->head, "content-type");

    if (form.length && type && strncasecmp(type, FORM_TYPE, strlen(FORM_TYPE)) != 0)
        return s3_fail(&call->detail, S3_MALFORMED_QUERY_STRING,
                       "The body of POST / must be " FORM_TYPE ".");
    S3_TRY(aws_parameters_parse(&call->parameters, call->head, form, &call->detail));
    S3_TRY(find_action(call));
    if (call->action->flags & AWS_UNSIGNED)
        return admit(call);
    S3_TRY(check_credentials(call));
    S3_TRY(principal_open(&call->caller, store_view(call->worker->store), &call->credentials,
                          call->began_ms, &call->detail));
    call->credentials.body_hash = digest_of(DIGEST_SHA256, form.data, form.length);
    return aws_read(call, NULL, admit);
}

static enum s3_error fail_too_long(struct aws_call *call)
{
    return s3_fail(&call->detail, S3_VALIDATION_ERROR, "A call's form has at most %d KiB.",
                   FORM_MAX_BYTES >> 10);
}

static void on_hang_up(void *arg)
{
    struct aws_call *call = arg;

    aws_reply_error(call, s3_fail_plainly(&call->detail, S3_INCOMPLETE_BODY));
}

static void carry_on(void *arg)
{
    (void)arg;
}

static void on_form(void *arg, enum s3_error error, const char *message,
                    const struct payload_result *result)
{
    struct aws_call *call = arg;

    (void)result;
    http_on_hang_up(call->http, carry_on, NULL);
    if (error == S3_ENTITY_TOO_LARGE)
        aws_reply_error(call, fail_too_long(call));
    else if (error)
        aws_reply_error(call, s3_fail(&call->detail, error, "%s", message));
    else
        aws_run(call, read_form);
}

/* The signature covers the form, so its sender is nobody until all of it is here. */
static enum s3_error begin(struct aws_call *call)
{
    static const struct credentials nobody = {.kind = AUTH_ANONYMOUS};
    static const struct payload_options options = {.max_bytes = FORM_MAX_BYTES, .skips_md5 = true};

    S3_TRY(
        auth_parse_call(http_head(call->http), call->began_ms, &call->credentials, &call->detail));

    enum s3_error error = body_open(call->http, &nobody, &options, &call->body, &call->detail);
    if (error)
        return error == S3_ENTITY_TOO_LARGE ? fail_too_long(call) : error;
    http_on_hang_up(call->http, on_hang_up, call);
    body_gather(call->body, on_form, call);
    return S3_OK;
}

void aws_handle(struct worker *worker, struct http_request *http,
                const struct aws_service *const *services)
{
    struct aws_call *call = xcalloc(1, sizeof *call);

    call->worker = worker;
    call->http = http;
    call->head = http_head(http);
    call->services = services;
    call->service = services[0];
    call->began_ms = clock_wall_ms();
    aws_run(call, begin);
}

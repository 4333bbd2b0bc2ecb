#include "gateway/admin/call.h"

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/text.h"
#include "common/base/units.h"
#include "common/catalog/journal/journal.h"
#include "gateway/access/policy/arn.h"

enum status call_unpack(struct admin_call *call, const char *format, ...)
{
    json_error_t problem;
    va_list targets;
    va_start(targets, format);
    int result = json_vunpack_ex(call->arguments, &problem, JSON_STRICT, format, targets);
    va_end(targets);
    if (result != 0)
        return error_set(&call->error, STATUS_INVALID, "wrong arguments: %s", problem.text);
    return STATUS_OK;
}

enum status call_number(struct admin_call *call, const char *name, const char *text,
                        uint64_t *value)
{
    if (text && (!parse_u64(text, value) || *value > INT64_MAX))
        return error_set(&call->error, STATUS_INVALID, "%s: '%s' is not a number", name, text);
    return STATUS_OK;
}

static enum status explain(struct admin_call *call, enum status status)
{
    if (status == STATUS_OK || call->error.message[0])
        return status;
    if (status == STATUS_READ_ONLY)
        return error_set(&call->error, status,
                         "the catalog is older than the nodes, so it takes no changes; "
                         "`storectl status` says what to do");
    return error_set(&call->error, status, "catalog: %s",
                     catalog_explain(call->worker->gateway->catalog, status).message);
}

enum status call_read(struct admin_call *call, db_function *function, void *arg)
{
    return explain(call, catalog_read_wait(call->worker->gateway->catalog, function, arg));
}

static enum s3_error authorize(struct admin_call *call, const char *action, const char *resource,
                               const char *tags)
{
    struct decision decision = access_decide_call(
        &(struct access_call){&call->caller, call->head, &call->credentials, clock_wall_ms(),
                              action, .resource = resource, .resource_tags = tags});

    if (decision.reason == REASON_NOTHING_ALLOWS ||
        (decision.reason == REASON_WOULD_WIDEN && !call->caller.key.admin &&
         !call->caller.policy_count))
        return s3_fail(&call->error, S3_ACCESS_DENIED,
                       "this needs an admin key, or a policy that allows %s", action);
    if (decision.reason == REASON_READ_ONLY_KEY)
        return s3_fail(&call->error, S3_ACCESS_DENIED, "this key may only read");
    return decision_enforce(&decision, &call->caller, &call->error);
}

enum s3_error call_authorize(struct admin_call *call, const char *action, const char *resource)
{
    return authorize(call, action, resource, NULL);
}

enum s3_error call_authorize_on_user(struct admin_call *call, const char *action, const char *name,
                                     const struct entity *user)
{
    SCOPED_TEXT arn = {0};

    arn_add_entity(&arn, ENTITY_USER, user ? user->path : NULL, name);
    return authorize(call, action, arn.data, user ? user->tags : NULL);
}

enum status call_check_caller(struct db *db, void *arg)
{
    struct admin_call *call = arg;
    struct error cause;

    call->refusal = principal_reload(db, &call->caller, clock_wall_ms(), &(bool){0}, &cause);
    if (call->refusal == S3_INTERNAL_ERROR) { /* the catalog's own failure follows */
        call->refusal = S3_OK;
        return STATUS_IO;
    }
    if (call->refusal)
        call->error = cause;
    else
        call->refusal = call_authorize(call, call->action, NULL);
    return call->refusal ? STATUS_DENIED : STATUS_OK;
}

struct checked_write {
    struct admin_call *call;
    db_function *function;
    void *arg;
};

static enum status run_checked_write(struct db *db, void *arg)
{
    const struct checked_write *write = arg;

    TRY(call_check_caller(db, write->call));
    return write->function(db, write->arg);
}

enum status call_write(struct admin_call *call, db_function *function, void *arg)
{
    return explain(call, catalog_write_wait(call->worker->gateway->catalog, run_checked_write,
                                            &(struct checked_write){call, function, arg}));
}

enum status call_await_journal(struct admin_call *call)
{
    return catalog_write_wait(call->worker->gateway->catalog, journal_await, NULL);
}

void call_reply(struct admin_call *call, json_t *object)
{
    json_object_update_new(call->reply, object);
}

void call_warn(struct admin_call *call, const char *format, ...)
{
    struct text warning = {0};
    va_list arguments;
    va_start(arguments, format);
    text_vprintf(&warning, format, arguments);
    va_end(arguments);

    if (!json_object_get(call->reply, "warnings"))
        json_object_set_new(call->reply, "warnings", json_array());
    json_array_append_new(json_object_get(call->reply, "warnings"), json_of_text(warning.data));
    text_free(&warning);
}

json_t *json_of_bytes(struct bytes bytes)
{
    json_t *string = json_stringn(bytes.length ? (const char *)bytes.data : "", bytes.length);
    if (string)
        return string;

    struct text printable = {0};
    text_add_printable(&printable, bytes.data, bytes.length);
    string = json_string(text_string(&printable));
    text_free(&printable);
    return string;
}

json_t *json_of_text(const char *string)
{
    return json_of_bytes(bytes_of_string(string));
}

json_t *json_of_id(const struct id *id)
{
    return json_string(id_text(id).chars);
}

json_t *json_of_layout(uint32_t layout_id)
{
    const struct layout *layout = layout_by_id(layout_id);
    return layout ? json_string(layout->name) : json_sprintf("unknown:%u", layout_id);
}

void json_set_number(json_t *object, const char *name, int64_t value)
{
    json_object_set_new(object, name, json_integer(value));
}

#include "gateway/s3/sse/kms.h"

#include "common/base/util.h"
#include "gateway/access/policy/kms_key.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/sse/data_keys.h"

#define CONTEXT_HEADER "x-amz-server-side-encryption-context"
#define BUCKET_KEY_HEADER "x-amz-server-side-encryption-bucket-key-enabled"

enum s3_error kms_require(struct s3_request *request)
{
    if (!request->worker->gateway->data_keys)
        return s3_fail(&request->detail, S3_NOT_IMPLEMENTED,
                       "SSE-KMS needs a KMS, and this gateway has no kms.url.");
    return S3_OK;
}

enum s3_error kms_refuse_headers(struct s3_request *request)
{
    if (!http_header(request->head, KMS_KEY_HEADER) && !http_header(request->head, CONTEXT_HEADER))
        return S3_OK;
    S3_TRY(kms_require(request));
    return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                   "A KMS key id or context goes only with x-amz-server-side-encryption: "
                   "aws:kms, on the request that creates an object or an upload.");
}

static enum s3_error choose_key(struct s3_request *request, const char **key_id)
{
    S3_TRY(kms_require(request));
    if (!*key_id)
        *key_id = request->worker->gateway->config->kms.default_key;
    if (!*key_id)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "Name the KMS key: neither the bucket nor kms.default_key does.");
    if (!kms_key_name(*key_id))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "A KMS key id is a name of " VAULT_NAME_RULE
                       ", or the ARN of such a key in this account.");
    return S3_OK;
}

static Object__Kms *add_kms(Object__Record *record, const char *key_id, bool has_bucket_key)
{
    Object__Kms *kms = record->kms = xmalloc(sizeof *kms);

    object__kms__init(kms);
    record_set_string(&kms->key_id, key_id);
    kms->has_bucket_key = has_bucket_key;
    return kms;
}

enum s3_error kms_describe_object(struct s3_request *request, struct kms_default bucket,
                                  Object__Record *record)
{
    const char *key_id = http_header(request->head, KMS_KEY_HEADER);
    const char *context = http_header(request->head, CONTEXT_HEADER);
    bool has_bucket_key = http_header(request->head, BUCKET_KEY_HEADER)
                              ? s3_header_is_true(request, BUCKET_KEY_HEADER)
                              : bucket.has_bucket_key;

    key_id = key_id ? key_id : bucket.key_id;
    S3_TRY(choose_key(request, &key_id));
    if (context && !kms_context_is_valid(context))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       CONTEXT_HEADER
                       " is a JSON object of strings, in at most %d bytes of base64.",
                       KMS_CONTEXT_MAX_BYTES);
    record->encryption = OBJECT__ENCRYPTION__KMS_KEY;
    record->required_features |= RECORD_FEATURE_KMS_KEY;
    record_set_string(&add_kms(record, key_id, has_bucket_key)->context, context ? context : "");
    return S3_OK;
}

static bool is_same_key(const char *id, const char *other_id)
{
    const char *name = kms_key_name(id);
    const char *other = kms_key_name(other_id);

    return name && other && strcmp(name, other) == 0;
}

enum s3_error kms_check_repeated(struct s3_request *request, const Object__Record *upload)
{
    const char *key_id = http_header(request->head, KMS_KEY_HEADER);
    const char *context = http_header(request->head, CONTEXT_HEADER);

    if (!upload->kms)
        return kms_refuse_headers(request);
    if ((key_id && !is_same_key(key_id, upload->kms->key_id)) ||
        (context && strcmp(context, upload->kms->context) != 0))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "The upload was created with another KMS key or context.");
    return S3_OK;
}

void kms_describe_part(const Object__Record *upload, Object__Record *part)
{
    if (upload->kms)
        add_kms(part, upload->kms->key_id, upload->kms->has_bucket_key);
}

void kms_add_headers(struct s3_request *request, const Object__Record *record)
{
    const Object__Kms *kms = record->kms;
    enum http_method method = request->head->method;

    http_add_header(request->http, KMS_KEY_HEADER, kms->key_id);
    if (kms->has_bucket_key)
        http_add_header(request->http, BUCKET_KEY_HEADER, "true");
    if (kms->context[0] && method != METHOD_GET && method != METHOD_HEAD)
        http_add_header(request->http, CONTEXT_HEADER, kms->context);
}

static enum s3_error from_kms_status(struct s3_request *request, enum status status,
                                     const struct error *cause)
{
    struct error *detail = &request->detail;

    switch (status) {
    case STATUS_OK:
        return S3_OK;
    case STATUS_NOT_FOUND:
        return s3_fail(detail, S3_KMS_NOT_FOUND, "SSE-KMS: %s.", cause->message);
    case STATUS_CONFLICT:
        return s3_fail(detail, S3_KMS_INVALID_STATE, "SSE-KMS: %s.", cause->message);
    case STATUS_DENIED:
        return s3_fail(detail, S3_ACCESS_DENIED, "SSE-KMS: %s.", cause->message);
    case STATUS_BUSY:
        return s3_fail(detail, S3_SLOW_DOWN, "Too many requests are waiting for the KMS.");
    default: /* the cause names addresses and files, which are the operator's business */
        return s3_fail(detail, S3_SERVICE_UNAVAILABLE,
                       "The KMS cannot be used now; `storectl status` says why.");
    }
}

/* What a data key is wanted for. With neither record, it is only tried. */
struct key_use {
    struct s3_request *request;
    Object__Record *created;
    const Object__Record *opened;
    struct body_key *key;
    s3_step *next;
};

static enum s3_error use_data_key(const struct key_use *use, const struct data_key *data_key)
{
    if (use->created) {
        body_key_from_data_key(use->key, data_key->secret, use->created->kms->context);
        body_key_bind(use->key, use->created);
        record_set_string(&use->created->kms->wrapped_key, data_key->wrapped.ciphertext);
    } else if (use->opened) {
        body_key_from_data_key(use->key, data_key->secret, use->opened->kms->context);
        if (!body_key_opens(use->key, use->opened))
            return s3_fail(&use->request->detail, S3_KMS_INVALID_STATE,
                           "The KMS gave another key than the object is encrypted with.");
    }
    return S3_OK;
}

static void on_data_key(enum status status, const struct data_key *data_key,
                        const struct error *cause, void *arg)
{
    struct key_use *use = arg;
    struct s3_request *request = use->request;
    enum s3_error error = from_kms_status(request, status, cause);

    if (!error)
        error = use_data_key(use, data_key);
    free(use);
    s3_resume(s3_end_transaction(request, error), request);
}

static enum s3_error order_key(struct key_use *use, struct key_order *order)
{
    struct s3_request *request = use->request;
    struct worker *worker = request->worker;

    if (data_keys_look_up(worker->gateway->data_keys, order)) {
        enum s3_error error = use_data_key(use, &order->key);

        explicit_bzero(order, sizeof *order);
        return error ? error : use->next(request);
    }
    s3_await(request, use->next);
    data_keys_fetch(worker->gateway->data_keys, order, worker->loop, on_data_key,
                    xmemdup(use, sizeof *use));
    return S3_OK;
}

static struct key_order order_for(const char *key_id)
{
    struct key_order order = {0};
    const char *name = kms_key_name(key_id);

    string_copy(order.key.wrapped.name, sizeof order.key.wrapped.name, name ? name : "");
    return order;
}

/* Like AWS's own key for S3, kms.default_key needs no Allow. */
bool kms_key_is_allowed(const struct config *config, const char *name, struct access_call call,
                        struct decision *decision)
{
    bool is_open = config->kms.default_key && strcmp(name, config->kms.default_key) == 0;
    struct text arn = {0};

    kms_key_add_arn(name, config->gateway.region, &arn);
    call.resource = arn.data;
    call.is_open_to_owners = true;
    *decision = access_decide_call(&call);
    text_free(&arn);
    if (is_open && principal_is_signed(call.principal) && !decision_allows(decision) &&
        decision->reason != REASON_DENY)
        *decision = (struct decision){REASON_NEEDS_NO_RIGHT, .action = call.action};
    return decision_allows(decision);
}

static enum s3_error authorize(struct s3_request *request, const char *action,
                               const Object__Record *record)
{
    const char *name = kms_key_name(record->kms->key_id);
    struct access_call call = {.principal = &request->caller,
                               .head = request->head,
                               .credentials = &request->credentials,
                               .now_ms = request->began_ms,
                               .action = action};
    struct decision decision;

    if (!name)
        return s3_from_status(request, STATUS_CORRUPT);
    if (!principal_is_signed(&request->caller))
        return s3_fail(&request->detail, S3_ACCESS_DENIED,
                       "Only a signed request may use a KMS key.");
    if (kms_key_is_allowed(request->worker->gateway->config, name, call, &decision))
        return S3_OK;
    return decision_enforce(&decision, &request->caller, &request->detail);
}

enum s3_error kms_recheck(struct s3_request *request)
{
    const struct s3_target *source = request->copy_source;

    if (source && source->version.record->kms)
        S3_TRY(authorize(request, KMS_TO_OPEN, source->version.record));
    if (!request->body_key.is_from_kms)
        return S3_OK;
    return request->upload_record ? authorize(request, KMS_TO_OPEN, request->upload_record)
                                  : authorize(request, KMS_TO_CREATE, request->record);
}

/* A copy, whole or in parts, is how an object moves to the newest version of a rotated key. The
 * bucket's key may still be under the last one. */
static bool may_share_key(const struct s3_request *request)
{
    return request->record->kms->has_bucket_key && !request->copy_source &&
           !http_parameter(request->head, "uploads");
}

enum s3_error kms_make_key(struct s3_request *request, s3_step *next)
{
    Object__Record *record = request->record;

    if (!record->kms || request->origin.is_sealed)
        return next(request);

    struct key_order order = order_for(record->kms->key_id);
    order.bucket = may_share_key(request) ? request->target.bucket.id : 0;
    S3_TRY(authorize(request, KMS_TO_CREATE, record));
    return order_key(&(struct key_use){request, record, NULL, &request->body_key, next}, &order);
}

enum s3_error kms_fetch_key(struct s3_request *request, const Object__Record *record,
                            struct body_key *key, s3_step *next)
{
    if (!record->kms || request->origin.is_sealed)
        return next(request);

    struct key_order order = order_for(record->kms->key_id);
    struct wrapped_key *wrapped = &order.key.wrapped;
    S3_TRY(kms_require(request));
    S3_TRY(authorize(request, KMS_TO_OPEN, record));
    if (!vault_ciphertext_is_valid(record->kms->wrapped_key))
        return s3_from_status(request, STATUS_CORRUPT);
    string_copy(wrapped->ciphertext, sizeof wrapped->ciphertext, record->kms->wrapped_key);
    return order_key(&(struct key_use){request, NULL, record, key, next}, &order);
}

enum s3_error kms_try_key(struct s3_request *request, const char *key_id, s3_step *next)
{
    S3_TRY(choose_key(request, &key_id));

    struct key_order order = order_for(key_id);
    return order_key(&(struct key_use){.request = request, .next = next}, &order);
}

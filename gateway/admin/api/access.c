/* Says whether a request would be allowed, and why. It is judged as a plain one that is signed with
 * SigV4 in its headers. */
#include <strings.h>

#include "common/base/clock.h"
#include "common/base/ip.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/names/versions.h"
#include "gateway/access/policy/arn.h"
#include "gateway/access/policy/call_action.h"
#include "gateway/access/policy/condition_keys.h"
#include "gateway/access/policy/kms_key.h"
#include "gateway/admin/routes.h"
#include "gateway/s3/sse/encryption.h"

struct check {
    struct admin_call *call;
    const char *who;
    const char *action;
    const char *bucket_name; /* these three may be NULL */
    const char *key;
    const char *resource;
    struct http_head head;
    struct credentials credentials;

    struct principal principal;
    struct bucket bucket;
    struct bucket_settings settings;
    struct version version;
    struct entity entity;   /* that `resource` names */
    struct text stored_arn; /* of that entity, if there is one */
};

static enum s3_error load_key(struct db *db, struct check *check, struct error *cause)
{
    if (principal_find(db, &check->principal, check->who, cause) != S3_OK)
        return S3_NO_SUCH_ENTITY;
    return principal_load(db, &check->principal, clock_wall_ms(), cause);
}

/* A user comes before a key that is called alike, and both before `anonymous`. */
static enum s3_error load_principal(struct db *db, struct check *check, struct error *cause)
{
    const char *role = check->who;

    if (string_take_prefix(&role, "role/"))
        return principal_suppose(db, &check->principal, ENTITY_ROLE, role, cause);

    enum s3_error error = principal_suppose(db, &check->principal, ENTITY_USER, check->who, cause);
    if (error == S3_NO_SUCH_ENTITY)
        error = load_key(db, check, cause);
    if (error == S3_NO_SUCH_ENTITY && strcmp(check->who, "anonymous") == 0) {
        check->credentials = (struct credentials){.kind = AUTH_ANONYMOUS};
        return S3_OK;
    }
    return error;
}

static enum action find_s3_action(const char *name)
{
    enum action action = 0;

    while (action < ACTION_COUNT && strcasecmp(action_traits[action].name, name) != 0)
        action++;
    return action;
}

static enum status load_target(struct db *db, struct check *check, enum action action)
{
    struct error *error = &check->call->error;
    const char *name = action_traits[action].name;
    bool takes_key = action_has_key(action) || action_traits[action].scope == ACTS_ON_LISTING;

    if (check->resource)
        return error_set(error, STATUS_INVALID, "%s takes a bucket, and no resource", name);
    if (action == ACTION_LIST_ALL_MY_BUCKETS)
        return STATUS_OK;
    if (!check->bucket_name || !bucket_name_is_valid(check->bucket_name))
        return error_set(error, STATUS_INVALID, "%s needs the name of a bucket", name);
    if (action_has_key(action) ? !check->key : check->key && !takes_key)
        return error_set(error, STATUS_INVALID, "%s acts on %s", name,
                         takes_key ? "an object: name BUCKET/KEY" : "the bucket: name no key");
    if (action == ACTION_CREATE_BUCKET) {
        string_copy(check->bucket.name, sizeof check->bucket.name, check->bucket_name);
        return STATUS_OK;
    }

    enum status status = bucket_find_with_settings(
        db, check->bucket_name, ACCESS_SETTINGS | SETTING_BIT(SETTING_ENCRYPTION), &check->bucket,
        &check->settings);
    if (status == STATUS_NOT_FOUND)
        return error_set(error, status, "there is no bucket '%s'", check->bucket_name);
    TRY(status);
    if (action_traits[action].scope == ACTS_ON_OBJECT)
        status =
            version_find(db, &check->bucket, bytes_of_string(check->key), NULL, &check->version);
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

/* An object that is not there is judged as one that the bucket's owner has just written. */
static struct decision decide_for_s3(struct check *check, enum action action)
{
    const char *key = check->key ? check->key : "";
    struct http_field prefix = {"prefix", key, strlen(key)};
    struct http_head head = check->head;
    Object__Record supposed = OBJECT__RECORD__INIT;
    bool has_object = check->version.record && !check->version.is_marker;

    supposed.modified_ms = clock_wall_ms();
    head.method = action_traits[action].is_write ? METHOD_PUT : METHOD_GET;
    head.parameters = &prefix;
    head.parameter_count = check->key && action_traits[action].scope == ACTS_ON_LISTING;
    return access_decide(
        &(struct access_query){.action = action,
                               .head = &head,
                               .credentials = &check->credentials,
                               .principal = &check->principal,
                               .now_ms = clock_wall_ms(),
                               .region = check->call->worker->gateway->config->gateway.region,
                               .bucket = &check->bucket,
                               .settings = &check->settings,
                               .object_key = bytes_of_string(key),
                               .object = has_object ? check->version.record : &supposed});
}

static bool assumes_role(const struct check *check)
{
    return strncmp(check->action, "sts:AssumeRole", strlen("sts:AssumeRole")) == 0;
}

static enum status load_resource(struct db *db, struct check *check)
{
    struct error *error = &check->call->error;
    enum entity_kind kind = ENTITY_USER;
    const char *name = check->resource ? arn_entity_name(check->resource, &kind) : NULL;

    if (check->bucket_name || check->key)
        return error_set(error, STATUS_INVALID, "%s acts on no bucket", check->action);

    enum status status = name ? entity_find(db, kind, name, &check->entity) : STATUS_NOT_FOUND;
    if (status != STATUS_NOT_FOUND)
        TRY(status);
    if (assumes_role(check) && (kind != ENTITY_ROLE || status == STATUS_NOT_FOUND ||
                                !arn_has_path_of(check->resource, &check->entity)))
        return error_set(error, STATUS_NOT_FOUND, "%s needs the ARN of a role that exists",
                         check->action);
    text_truncate(&check->stored_arn, 0);
    if (status == STATUS_OK && kind != ENTITY_PROVIDER)
        arn_add_entity(&check->stored_arn, kind, check->entity.path, check->entity.name);
    return STATUS_OK;
}

/* Policies see an entity under its own path, however a request spells it. */
static const char *resource_of(const struct check *check)
{
    return check->stored_arn.length ? check->stored_arn.data : check->resource;
}

static struct decision decide_for_call(struct check *check)
{
    const struct principal *principal = &check->principal;
    bool is_kms = strncmp(check->action, "kms:", strlen("kms:")) == 0;
    const char *kms_key = is_kms && check->resource ? kms_key_name(check->resource) : NULL;
    struct access_call call = {principal, &check->head, &check->credentials, clock_wall_ms(),
                               .action = check->action};
    struct decision decision = {REASON_NOTHING_ALLOWS, .action = check->action};

    if (!principal_is_signed(principal))
        return decision;
    if (strcmp(check->action, "sts:GetCallerIdentity") == 0)
        return (struct decision){REASON_NEEDS_NO_RIGHT, .action = check->action};
    if (strcmp(check->action, "sts:GetSessionToken") == 0)
        return principal->session ? (struct decision){REASON_SESSION, .action = check->action}
                                  : access_decide_not_denied(&call);
    if (kms_key) {
        kms_key_is_allowed(check->call->worker->gateway->config, kms_key, call, &decision);
        return decision;
    }
    call.resource = resource_of(check);
    call.resource_tags = check->entity.tags;
    call.trust_policy = assumes_role(check) ? check->entity.document : NULL;
    call.is_open_to_owners = is_kms;
    return access_decide_call(&call);
}

static void set_text(struct check *check, const char *name, struct text *text)
{
    json_object_set_new(check->call->reply, name, json_of_text(text_string(text)));
    text_free(text);
}

static void describe(struct check *check, const struct decision *decision)
{
    json_t *reply = check->call->reply;
    struct text text = {0};

    json_object_set_new(reply, "allowed", json_boolean(decision_allows(decision)));
    decision_explain(decision, &check->principal, &text);
    set_text(check, "reason", &text);
    if (!decision->by.statement)
        return;
    decision_name_policy(decision, &check->principal, &text);
    set_text(check, "policy", &text);
    json_set_number(reply, "statement", (int64_t)decision->by.statement);
    if (decision->by.sid)
        json_object_set_new(reply, "sid", json_of_text(decision->by.sid));
}

/* The key of the object that is read, or else the one that the bucket gives a new object. */
static char *find_kms_key(const struct check *check, enum action action)
{
    const Object__Record *record = check->version.record;

    if (action != ACTION_PUT_OBJECT && action != ACTION_GET_OBJECT &&
        action != ACTION_GET_OBJECT_VERSION && action != ACTION_GET_OBJECT_ATTRIBUTES &&
        action != ACTION_GET_OBJECT_VERSION_ATTRIBUTES)
        return NULL;
    if (action != ACTION_PUT_OBJECT && record && !check->version.is_marker)
        return record->kms ? xstrdup(record->kms->key_id) : NULL;
    return encryption_default_kms_key(check->call->worker->gateway->config,
                                      &check->settings.values[SETTING_ENCRYPTION]);
}

/* Describes the refusal, if the request also needs a KMS key that the principal may not use. */
static bool is_refused_its_kms_key(struct check *check, enum action action)
{
    SCOPED_STRING *key_id = find_kms_key(check, action);
    const char *name = key_id ? kms_key_name(key_id) : NULL;
    struct access_call call = {&check->principal, &check->head, &check->credentials,
                               clock_wall_ms(),
                               .action = action == ACTION_PUT_OBJECT ? KMS_TO_CREATE : KMS_TO_OPEN};
    struct decision decision;
    struct text reason = {0};

    if (!name || kms_key_is_allowed(check->call->worker->gateway->config, name, call, &decision))
        return false;
    text_printf(&reason, "it needs the KMS key %s, and ", name);
    if (principal_is_signed(&check->principal)) {
        describe(check, &decision);
        decision_explain(&decision, &check->principal, &reason);
    } else {
        json_object_set_new(check->call->reply, "allowed", json_false());
        text_add(&reason, "only a signed request may use one");
    }
    set_text(check, "reason", &reason);
    return true;
}

static void describe_request(struct check *check, enum action action)
{
    struct text text = {0};

    principal_add_arn(&check->principal, &text);
    if (!text.length)
        text_add(&text, check->who);
    set_text(check, "principal", &text);
    json_object_set_new(check->call->reply, "action", json_of_text(check->action));
    if (action == ACTION_COUNT || action == ACTION_LIST_ALL_MY_BUCKETS)
        text_add(&text, check->resource ? resource_of(check) : "*");
    else
        text_printf(&text, RESOURCE_PREFIX "%s", check->bucket_name);
    if (action != ACTION_COUNT && action_has_key(action))
        text_printf(&text, "/%s", check->key);
    set_text(check, "resource", &text);
}

static enum status run_check(struct db *db, void *arg)
{
    struct check *check = arg;
    struct admin_call *call = check->call;
    enum action action = find_s3_action(check->action);
    const char *name =
        action == ACTION_COUNT ? call_action_find(check->action) : action_traits[action].name;
    struct error cause;

    if (!name)
        return error_set(&call->error, STATUS_INVALID,
                         "'%s' is no action; write one such as s3:GetObject", check->action);
    check->action = name;
    TRY(action == ACTION_COUNT ? load_resource(db, check) : load_target(db, check, action));

    enum s3_error refusal = load_principal(db, check, &cause);
    if (refusal == S3_NO_SUCH_ENTITY)
        return error_set(&call->error, STATUS_NOT_FOUND,
                         "'%s' is no user, no access key and no role/NAME", check->who);
    describe_request(check, action);
    if (refusal) {
        call_reply(call, json_pack("{s:b, s:s}", "allowed", false, "reason", cause.message));
        return STATUS_OK;
    }

    struct decision decision =
        action == ACTION_COUNT ? decide_for_call(check) : decide_for_s3(check, action);
    if (!decision_allows(&decision) || !is_refused_its_kms_key(check, action))
        describe(check, &decision);
    return STATUS_OK;
}

/* It comes from where this request does, unless that says otherwise. */
static enum status place_request(struct check *check, const char *address, const char *secure)
{
    struct admin_call *call = check->call;

    check->head = (struct http_head){.is_tls = call->head->is_tls};
    check->credentials = (struct credentials){AUTH_V4_HEADER, .signed_at_ms = clock_wall_ms()};
    memcpy(check->head.peer, call->head->peer, sizeof check->head.peer);
    if (address && !ip_parse(address, strlen(address), check->head.peer))
        return error_set(&call->error, STATUS_INVALID, "source_ip: '%s' is no address", address);
    if (secure && strcmp(secure, "true") != 0 && strcmp(secure, "false") != 0)
        return error_set(&call->error, STATUS_INVALID, "secure: write true or false");
    if (secure)
        check->head.is_tls = strcmp(secure, "true") == 0;
    return STATUS_OK;
}

enum status admin_access_check(struct admin_call *call)
{
    struct check check = {.call = call};
    const char *address = NULL;
    const char *secure = NULL;

    TRY(call_unpack(call, "{s:s, s:s, s?s, s?s, s?s, s?s, s?s}", "principal", &check.who, "action",
                    &check.action, "bucket", &check.bucket_name, "key", &check.key, "resource",
                    &check.resource, "source_ip", &address, "secure", &secure));
    TRY(place_request(&check, address, secure));

    enum status status = call_read(call, run_check, &check);
    principal_free(&check.principal);
    bucket_settings_free(&check.settings);
    version_free(&check.version);
    entity_free(&check.entity);
    text_free(&check.stored_arn);
    return status;
}

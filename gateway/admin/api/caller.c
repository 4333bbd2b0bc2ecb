/* Tells whoever signed what they may do, so that the console offers nothing that would be refused.
 * It looks at no object, and so gives none away. */
#include "common/base/clock.h"
#include "common/base/util.h"
#include "gateway/access/policy/call_action.h"
#include "gateway/admin/api/buckets.h"
#include "gateway/admin/routes.h"

struct inquiry {
    struct admin_call *call;
    const char *bucket_name; /* may be NULL */
    const char *key;
    struct bucket bucket;
    struct bucket_settings settings;
    struct user_usage owner; /* only if that is the caller, or the caller may see it anyway */
    struct access_budget budget;
};

/* As for a plain request about `key`, which the bucket's owner has just written. */
static bool allows(struct inquiry *inquiry, enum action action, const char *key)
{
    const struct admin_call *call = inquiry->call;
    struct http_field prefix = {"prefix", key, strlen(key)};
    struct http_head head = {.is_tls = call->head->is_tls};
    Object__Record supposed = OBJECT__RECORD__INIT;

    supposed.modified_ms = clock_wall_ms();
    memcpy(head.peer, call->head->peer, sizeof head.peer);
    head.method = action_traits[action].is_write ? METHOD_PUT : METHOD_GET;
    head.parameters = &prefix;
    head.parameter_count = action_traits[action].scope == ACTS_ON_LISTING;

    struct decision decision = access_decide(
        &(struct access_query){.action = action,
                               .head = &head,
                               .credentials = &call->credentials,
                               .principal = &call->caller,
                               .now_ms = clock_wall_ms(),
                               .region = call->worker->gateway->config->gateway.region,
                               .budget = &inquiry->budget,
                               .bucket = &inquiry->bucket,
                               .settings = &inquiry->settings,
                               .object_key = bytes_of_string(action_has_key(action) ? key : ""),
                               .object = &supposed});
    return decision_allows(&decision);
}

static bool allows_call(const struct admin_call *call, const char *action)
{
    struct decision decision = access_decide_call(&(struct access_call){
        &call->caller, call->head, &call->credentials, clock_wall_ms(), .action = action});
    return decision_allows(&decision);
}

static json_t *list_actions(struct inquiry *inquiry)
{
    json_t *actions = json_array();
    const char *name;

    for (enum action action = 0; action < ACTION_COUNT; action++) {
        bool needs_bucket = action_traits[action].scope != ACTS_ON_SERVICE;
        if (needs_bucket == (inquiry->bucket_name != NULL) && allows(inquiry, action, inquiry->key))
            json_array_append_new(actions, json_string(action_traits[action].name));
    }
    for (size_t i = 0; !inquiry->bucket_name && (name = call_action_at(i)); i++) {
        if (allows_call(inquiry->call, name))
            json_array_append_new(actions, json_string(name));
    }
    return actions;
}

static enum status load_bucket(struct db *db, void *arg)
{
    struct inquiry *inquiry = arg;
    struct admin_call *call = inquiry->call;

    TRY(find_bucket(db, call, inquiry->bucket_name, &inquiry->bucket));
    TRY(bucket_settings_load(db, inquiry->bucket.id, ACCESS_SETTINGS, &inquiry->settings));
    if (strcmp(inquiry->bucket.owner, call->caller.user) != 0 &&
        !allows_call(call, "admin:ListUsage"))
        return STATUS_OK;

    enum status status = user_usage_find(db, inquiry->bucket.owner, &inquiry->owner);
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

/* A listing adds up to the size, and writes find the room that a quota leaves. */
static void describe_size(struct inquiry *inquiry)
{
    struct admin_call *call = inquiry->call;
    struct bucket_usage quota = inquiry->bucket.quota;

    if (!allows(inquiry, ACTION_LIST_BUCKET_VERSIONS, "") &&
        !((quota.bytes || quota.objects) && allows(inquiry, ACTION_PUT_OBJECT, inquiry->key)) &&
        !allows_call(call, "admin:ListBuckets"))
        return;
    json_object_set_new(call->reply, "bucket", describe_bucket(&inquiry->bucket));
    if (inquiry->owner.user[0] && !call->caller.key.buckets[0])
        json_object_set_new(call->reply, "owner", describe_usage(&inquiry->owner));
}

/* Where this gateway would serve the bucket as a website. */
static void describe_website(struct inquiry *inquiry)
{
    const struct config *config = inquiry->call->worker->gateway->config;
    bool has_port =
        config->gateway.website_listen.count + config->gateway.website_listen_https.count > 0;

    if (!allows(inquiry, ACTION_GET_BUCKET_WEBSITE, ""))
        return;
    json_t *domains = json_array();
    for (size_t i = 0; i < config->gateway.website_domains.count; i++)
        json_array_append_new(domains, json_of_text(config->gateway.website_domains.items[i]));
    call_reply(inquiry->call,
               json_pack("{s:{s:o, s:b}}", "website", "domains", domains, "has_port", has_port));
}

static void describe_caller(struct admin_call *call)
{
    const struct principal *caller = &call->caller;
    struct text arn = {0};

    principal_add_arn(caller, &arn);
    call_reply(call, json_pack("{s:o, s:s, s:b, s:b}", "arn", json_of_text(text_string(&arn)),
                               "user", caller->user, "admin", caller->key.admin, "read_only",
                               caller->key.read_only));
    json_set_number(call->reply, "expires_at",
                    caller->session ? caller->session->expires_ms : caller->key.expires_ms);
    text_free(&arn);
}

enum status admin_caller(struct admin_call *call)
{
    struct inquiry inquiry = {.call = call, .key = ""};
    TRY(call_unpack(call, "{s?s, s?s}", "bucket", &inquiry.bucket_name, "key", &inquiry.key));
    if (!inquiry.bucket_name && inquiry.key[0])
        return error_set(&call->error, STATUS_INVALID, "a key needs a bucket");

    enum status status = inquiry.bucket_name ? call_read(call, load_bucket, &inquiry) : STATUS_OK;
    if (status == STATUS_OK) {
        describe_caller(call);
        json_object_set_new(call->reply, "actions", list_actions(&inquiry));
    }
    if (status == STATUS_OK && inquiry.bucket_name) {
        describe_size(&inquiry);
        describe_website(&inquiry);
    }
    bucket_settings_free(&inquiry.settings);
    return status;
}

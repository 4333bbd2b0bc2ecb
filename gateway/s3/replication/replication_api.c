/* Put, Get and DeleteBucketReplication, and the headers that tell of replication.
 *
 *   PUT: parse -> authorize -> load the new destinations -> ask each, off the loop -> store */
#include "common/base/runtime/workers.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/replication/setup.h"
#include "common/stripe/cluster/remote_store.h"
#include "gateway/access/call.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/replication/replication.h"
#include "gateway/s3/replication/rules_xml.h"

struct setting {
    struct s3_request *request;
    Replication__Rules *rules;
    struct task task;

    /* The destinations that the bucket does not have yet. */
    struct newcomer {
        struct remote remote;
        const char *bucket;
    } newcomers[REPLICATION_MAX_LINKS];
    size_t newcomer_count;
    enum s3_error refusal;
};

static void release_setting(void *state)
{
    struct setting *setting = state;

    replication_rules_free(setting->rules);
    for (size_t i = 0; i < ARRAY_SIZE(setting->newcomers); i++)
        remote_free(&setting->newcomers[i].remote);
}

static Replication__Rules *unpack_rules(const struct s3_request *request)
{
    return replication_rules_unpack(&request->target.settings.values[SETTING_REPLICATION]);
}

enum s3_error handle_get_replication(struct s3_request *request)
{
    if (!request->target.settings.values[SETTING_REPLICATION].length)
        return s3_refuse(request, S3_REPLICATION_CONFIGURATION_NOT_FOUND);

    Replication__Rules *rules = unpack_rules(request);
    if (!rules)
        return s3_from_status(request, STATUS_UNSUPPORTED);
    replication_to_xml(rules, &request->reply);
    replication_rules_free(rules);
    return s3_reply_xml(request);
}

/* A rule writes with the operator's key, so owning the bucket is not enough. */
static enum s3_error authorize(struct s3_request *request, const Replication__Rules *rules)
{
    for (size_t i = 0; i < rules->n_rules; i++) {
        SCOPED_TEXT arn = {0};

        replication_add_arn(&arn, rules->rules[i]);
        struct access_call call = {&request->caller,  request->head,     &request->credentials,
                                   request->began_ms, ACTION_USE_REMOTE, .resource = arn.data};
        if (rule_is_first_of_destination(rules, i))
            S3_TRY(access_check_call(&call, &request->detail));
        call.action = ACTION_REPLICATE_DELETES;
        if (switch_is_on(rules->rules[i]->deletes))
            S3_TRY(access_check_call(&call, &request->detail));
    }
    return S3_OK;
}

static enum s3_error store_rules(struct db *db, struct s3_request *request)
{
    const struct setting *setting = request->state;
    struct error cause = {""};

    if (setting->rules && request->access_has_changed)
        S3_TRY(authorize(request, setting->rules));

    enum status status = replication_store(db, &request->target.bucket, setting->rules, &cause);
    if (cause.message[0] && (status == STATUS_INVALID || status == STATUS_CONFLICT))
        return s3_fail(&request->detail, S3_INVALID_REQUEST, "Cannot replicate: %s.",
                       cause.message);
    return s3_from_status(request, status);
}

static enum s3_error store(struct s3_request *request)
{
    return s3_write(request, store_rules, s3_reply_ok);
}

static enum s3_error load_newcomers(struct db *db, struct s3_request *request)
{
    struct setting *setting = request->state;
    const Replication__Rules *rules = setting->rules;

    setting->newcomer_count = 0;
    for (size_t i = 0; i < rules->n_rules && setting->newcomer_count < REPLICATION_MAX_LINKS; i++) {
        const Replication__Rule *rule = rules->rules[i];
        struct link link;

        if (!rule_is_first_of_destination(rules, i) ||
            link_find(db, request->target.bucket.id, rule->remote, rule->bucket, &link) ==
                STATUS_OK)
            continue;
        struct newcomer *newcomer = &setting->newcomers[setting->newcomer_count++];
        enum status status = remote_find(db, rule->remote, &newcomer->remote);
        if (status == STATUS_NOT_FOUND)
            return s3_fail(
                &request->detail, S3_INVALID_REQUEST,
                "There is no remote %s. The operator names one with storectl remote add.",
                rule->remote);
        S3_TRY(s3_from_status(request, status));
        newcomer->bucket = rule->bucket;
    }
    return S3_OK;
}

/* One that does not answer is accepted: its changes wait, and `status` says why. */
static enum s3_error ask(struct s3_request *request, const struct newcomer *newcomer)
{
    const struct bucket *bucket = &request->target.bucket;
    const struct origin_bucket origin = {cluster_head(request->worker->gateway->cluster).cluster,
                                         bucket->name};
    const struct s3_store store = remote_store(&newcomer->remote);
    struct s3_connection *connection = s3_connection_new(&store);
    struct destination_facts facts;
    struct error cause;
    enum status status = destination_check(connection, newcomer->bucket, &origin,
                                           bucket->lock.enabled, &facts, &cause);

    s3_connection_free(connection);
    if (status == STATUS_OK || status == STATUS_UNREACHABLE || status == STATUS_UNAVAILABLE)
        return S3_OK;
    return s3_fail(&request->detail, S3_INVALID_REQUEST, "Cannot replicate to %s: %s.",
                   newcomer->remote.name, cause.message);
}

static void on_asked(struct task *task)
{
    struct setting *setting = CONTAINER_OF(task, struct setting, task);

    s3_resume(s3_end_transaction(setting->request, setting->refusal), setting->request);
}

static void ask_each(struct task *task)
{
    struct setting *setting = CONTAINER_OF(task, struct setting, task);

    for (size_t i = 0; i < setting->newcomer_count && !setting->refusal; i++)
        setting->refusal = ask(setting->request, &setting->newcomers[i]);
    task->run = on_asked;
    loop_post(setting->request->worker->loop, task);
}

static enum s3_error ask_newcomers(struct s3_request *request)
{
    struct setting *setting = request->state;

    s3_await(request, store);
    setting->task.run = ask_each;
    if (!workers_submit(request->worker->gateway->remote_calls, &setting->task))
        s3_resume(STATUS_BUSY, request);
    return S3_OK;
}

enum s3_error handle_put_replication(struct s3_request *request)
{
    struct setting *setting = s3_state_new(request, sizeof *setting, release_setting);

    setting->request = request;
    setting->rules = replication_rules_new();
    S3_TRY(replication_from_xml(request->document, setting->rules, &request->detail));
    S3_TRY(authorize(request, setting->rules));
    if (request->target.bucket.versioning != VERSIONING_ENABLED)
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "Versioning must be 'Enabled' on the bucket to apply a replication "
                       "configuration.");
    return s3_read(request, load_newcomers, ask_newcomers);
}

enum s3_error handle_delete_replication(struct s3_request *request)
{
    s3_state_new(request, sizeof(struct setting), release_setting);
    return s3_write(request, store_rules, s3_reply_no_content);
}

void replication_add_status_header(struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    Replication__Rules *rules = unpack_rules(request);
    const char *status =
        replication_status_name(replication_status_of(rules, s3_key(target), &target->version));

    if (status)
        http_add_header(request->http, "x-amz-replication-status", status);
    replication_rules_free(rules);
}

void replication_add_site_headers(struct s3_request *request)
{
    struct id cluster = cluster_head(request->worker->gateway->cluster).cluster;

    http_add_header(request->http, HEADER_CLUSTER, id_text(&cluster).chars);
    http_add_header(request->http, HEADER_TAKES_REPLICAS,
                    origin_is_allowed(request) ? "true" : "false");
}

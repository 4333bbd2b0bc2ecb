/* Sets up a bucket's replication to one destination, checks it, and ends it. */
#include "gateway/s3/replication/replication.h"

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/replication/setup.h"
#include "common/stripe/cluster/remote_store.h"
#include "gateway/admin/health/links.h"
#include "gateway/admin/routes.h"

struct order {
    struct admin_call *call;
    const char *bucket_name, *remote_name, *remote_bucket;
    const char *prefix; /* NULL, or -1 in the next, leaves it as it is */
    int deletes;
    enum pass_kind pass;

    struct bucket bucket;
    struct remote remote;
    struct link link;
    bool has_link;
    bool was_emptied; /* the destination had lost its bucket, whatever the records say */
    Replication__Rules *rules;
};

static enum status load_bucket(struct db *db, struct order *order)
{
    enum status status = bucket_find(db, order->bucket_name, &order->bucket);

    if (status == STATUS_NOT_FOUND)
        error_set(&order->call->error, status, "there is no bucket %s", order->bucket_name);
    return status;
}

static enum status load(struct db *db, void *arg)
{
    struct order *order = arg;

    TRY(load_bucket(db, order));
    enum status status = remote_find(db, order->remote_name, &order->remote);
    if (status == STATUS_NOT_FOUND)
        return error_set(&order->call->error, status,
                         "there is no remote %s; name it with storectl remote add",
                         order->remote_name);
    TRY(status);

    status =
        link_find(db, order->bucket.id, order->remote_name, order->remote_bucket, &order->link);
    order->has_link = status == STATUS_OK;
    TRY(status == STATUS_NOT_FOUND ? STATUS_OK : status);
    return replication_load(db, order->bucket.id, &order->rules);
}

static enum status load_link(struct db *db, struct order *order)
{
    TRY(load(db, order));
    if (!order->has_link)
        return error_set(&order->call->error, STATUS_NOT_FOUND, "%s is not replicated to %s/%s",
                         order->bucket_name, order->remote_name, order->remote_bucket);
    return STATUS_OK;
}

static enum status show_link(struct db *db, void *arg)
{
    struct order *order = arg;
    json_t *described;

    TRY(load_link(db, order));
    TRY(describe_link(db, &order->link, &described));
    call_reply(order->call, described);
    return STATUS_OK;
}

static enum status list(struct db *db, void *arg)
{
    struct order *order = arg;
    json_t *links = json_array();

    json_object_set_new(order->call->reply, "replication", links);
    if (order->bucket_name)
        TRY(load_bucket(db, order));
    return describe_links(db, order->bucket.id, links);
}

enum status admin_replication_list(struct admin_call *call)
{
    struct order order = {.call = call};

    TRY(call_unpack(call, "{s?s}", "bucket", &order.bucket_name));
    return call_read(call, list, &order);
}

static enum status carry_out(struct order *order, enum status (*steps)(struct order *order))
{
    enum status status = STATUS_INVALID;

    if (bucket_name_is_valid(order->remote_bucket))
        status = steps(order);
    else
        error_set(&order->call->error, status, "'%s' is no bucket's name", order->remote_bucket);
    remote_free(&order->remote);
    replication_rules_free(order->rules);
    return status;
}

/* Setting up */

static enum status authorize(struct order *order, const char *action)
{
    SCOPED_STRING *arn =
        xasprintf(REPLICATION_ARN_PREFIX "%s::%s", order->remote_name, order->remote_bucket);

    order->call->refusal = call_authorize(order->call, action, arn);
    return order->call->refusal ? STATUS_DENIED : STATUS_OK;
}

static enum status prepare_destination(struct order *order)
{
    struct admin_call *call = order->call;
    const struct origin_bucket origin = {cluster_head(call->worker->gateway->cluster).cluster,
                                         order->bucket.name};
    const struct s3_store store = remote_store(&order->remote);
    struct s3_connection *connection = s3_connection_new(&store);
    struct destination_facts facts = {0};
    enum status status =
        destination_prepare(connection, order->remote.region, order->remote_bucket, &origin,
                            order->bucket.lock.enabled, &facts, &call->error);

    s3_connection_free(connection);
    if (status != STATUS_OK && !order->has_link)
        return error_set(&call->error, STATUS_CONFLICT, "cannot replicate to %s: %s",
                         order->remote_name, call->error.message);
    if (status != STATUS_OK)
        call_warn(call, "%s: %s", order->remote_name, call->error.message);
    else if (!facts.keeps_origins && !order->has_link)
        call_warn(call,
                  "%s is no stripestore: copies get new version ids and times, and SSE-C and "
                  "SSE-KMS objects cannot go there",
                  order->remote_name);
    order->was_emptied = facts.was_created && order->has_link;
    call->error.message[0] = '\0';
    return STATUS_OK;
}

static bool has_rule_called(const Replication__Rules *rules, const char *id)
{
    for (size_t i = 0; i < rules->n_rules; i++) {
        if (strcmp(rules->rules[i]->id, id) == 0)
            return true;
    }
    return false;
}

static void add_rule(struct order *order)
{
    Replication__Rules *rules = order->rules ? order->rules : replication_rules_new();
    SCOPED_STRING *id = xasprintf("%s/%s", order->remote_name, order->remote_bucket);
    struct id random = id_random();
    uint32_t highest = 0;

    for (size_t i = 0; i < rules->n_rules; i++)
        highest = MAX(highest, rules->rules[i]->priority);
    bool is_taken = has_rule_called(rules, id);
    Replication__Rule *rule = replication_rules_add(order->rules = rules);

    record_set_string(&rule->id, is_taken ? id_text(&random).chars : id);
    record_set_string(&rule->remote, order->remote_name);
    record_set_string(&rule->bucket, order->remote_bucket);
    rule->enabled = rule->has_priority = rule->has_prefix = true;
    rule->priority = highest + 1;
    rule->form = REPLICATION__RULE__FORM__FILTER;
    rule->markers = rule->existing = REPLICATION__SWITCH__ENABLED;
    rule->kms_objects = rule->replica_changes = REPLICATION__SWITCH__ENABLED;
}

static bool is_of_order(const Replication__Rule *rule, const struct order *order)
{
    return strcmp(rule->remote, order->remote_name) == 0 &&
           strcmp(rule->bucket, order->remote_bucket) == 0;
}

static enum status change_rules(struct order *order)
{
    size_t count = 0;

    for (size_t i = 0; i < order->rules->n_rules; i++) {
        Replication__Rule *rule = order->rules->rules[i];

        if (!is_of_order(rule, order))
            continue;
        if ((order->prefix && (count++ || rule->n_tags)) || (order->deletes > 0 && rule->n_tags))
            return error_set(&order->call->error, STATUS_CONFLICT,
                             "that destination has several rules, or one with tags; change them "
                             "with PutBucketReplication");
        if (order->prefix) {
            record_set_string(&rule->prefix, order->prefix);
            rule->has_prefix = true;
        }
        if (order->deletes >= 0)
            rule->deletes =
                order->deletes ? REPLICATION__SWITCH__ENABLED : REPLICATION__SWITCH__DISABLED;
        if (order->prefix && switch_is_on(rule->deletes))
            TRY(authorize(order, ACTION_REPLICATE_DELETES));
        rule->existing = REPLICATION__SWITCH__ENABLED;
    }
    return STATUS_OK;
}

static enum status store_rule(struct db *db, void *arg)
{
    struct order *order = arg;
    bool enables_versioning;

    TRY(load(db, order));
    if (!order->has_link && order->rules && order->rules->n_rules >= REPLICATION_MAX_RULES)
        return error_set(&order->call->error, STATUS_CONFLICT, "the bucket has %d rules already",
                         REPLICATION_MAX_RULES);
    if (!order->has_link)
        add_rule(order);
    TRY(change_rules(order));

    enables_versioning = order->bucket.versioning != VERSIONING_ENABLED;
    order->bucket.versioning = VERSIONING_ENABLED;
    if (enables_versioning)
        TRY(bucket_update(db, &order->bucket));
    json_object_set_new(order->call->reply, "enabled_versioning", json_boolean(enables_versioning));
    TRY(replication_store(db, &order->bucket, order->rules, &order->call->error));
    if (!order->was_emptied)
        return STATUS_OK;
    TRY(load_link(db, order));
    return link_begin_pass(db, &order->link, PASS_MEND);
}

static enum status set_up(struct order *order)
{
    if (order->prefix && strlen(order->prefix) > OBJECT_KEY_MAX_BYTES)
        return error_set(&order->call->error, STATUS_INVALID, "the prefix is longer than any key");
    TRY(authorize(order, ACTION_USE_REMOTE));
    if (order->deletes > 0)
        TRY(authorize(order, ACTION_REPLICATE_DELETES));
    TRY(call_read(order->call, load, order));
    TRY(prepare_destination(order));
    TRY(call_write(order->call, store_rule, order));
    return call_read(order->call, show_link, order);
}

enum status admin_replication_set(struct admin_call *call)
{
    struct order order = {.call = call, .deletes = -1};

    TRY(call_unpack(call, "{s:s, s:s, s:s, s?s, s?b}", "bucket", &order.bucket_name, "remote",
                    &order.remote_name, "remote_bucket", &order.remote_bucket, "prefix",
                    &order.prefix, "deletes", &order.deletes));
    return carry_out(&order, set_up);
}

/* Passes */

static enum status store_pass(struct db *db, void *arg)
{
    struct order *order = arg;
    const struct link_pass *pass = &order->link.pass;

    TRY(load_link(db, order));
    if (order->pass == PASS_VERIFY && pass->stage != PASS_ENDED && pass->kind != PASS_VERIFY)
        return error_set(&order->call->error, STATUS_CONFLICT,
                         "a %s is under way; wait for it with storectl replicate --wait",
                         pass_kind_name(pass->kind));
    return link_begin_pass(db, &order->link, order->pass);
}

/* The destination may have been rebuilt, and then lacks the bucket. */
static enum status begin_pass(struct order *order)
{
    if (order->pass != PASS_VERIFY) {
        TRY(authorize(order, ACTION_USE_REMOTE));
        TRY(call_read(order->call, load, order));
        if (order->has_link)
            TRY(prepare_destination(order));
    }
    TRY(call_write(order->call, store_pass, order));
    return call_read(order->call, show_link, order);
}

enum status admin_replication_pass(struct admin_call *call)
{
    struct order order = {.call = call};
    const char *kind;

    TRY(call_unpack(call, "{s:s, s:s, s:s, s:s}", "bucket", &order.bucket_name, "remote",
                    &order.remote_name, "remote_bucket", &order.remote_bucket, "kind", &kind));
    if (!pass_kind_parse(kind, &order.pass))
        return error_set(&call->error, STATUS_INVALID, "kind: expected copy, verify or mend");
    return carry_out(&order, begin_pass);
}

/* Ending */

static enum status remove_rules(struct db *db, void *arg)
{
    struct order *order = arg;
    size_t kept = 0;

    TRY(show_link(db, order));
    for (size_t i = 0; i < order->rules->n_rules; i++) {
        Replication__Rule *rule = order->rules->rules[i];

        if (is_of_order(rule, order))
            protobuf_c_message_free_unpacked(&rule->base, NULL);
        else
            order->rules->rules[kept++] = rule;
    }
    order->rules->n_rules = kept;
    return replication_store(db, &order->bucket, order->rules, &order->call->error);
}

static enum status stop(struct order *order)
{
    return call_write(order->call, remove_rules, order);
}

enum status admin_replication_remove(struct admin_call *call)
{
    struct order order = {.call = call};

    TRY(call_unpack(call, "{s:s, s:s, s:s}", "bucket", &order.bucket_name, "remote",
                    &order.remote_name, "remote_bucket", &order.remote_bucket));
    return carry_out(&order, stop);
}

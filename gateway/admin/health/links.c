#include "gateway/admin/health/links.h"

#include "common/base/json.h"
#include "common/base/util.h"
#include "common/catalog/jobs/jobs.h"
#include "common/catalog/replication/setup.h"
#include "gateway/admin/call.h"

static const char *state_of(const struct link *link, const struct subscription *subscription)
{
    static const char *const passes[] = {"copying", "copying", "verifying", "mending"};

    if (subscription->trouble.message[0])
        return "failing";
    if (link->pass.stage != PASS_ENDED && link->pass.kind < ARRAY_SIZE(passes))
        return passes[link->pass.kind];
    if (link->findings.refused || link->findings.differing > link->findings.mended)
        return "incomplete";
    return subscription_backlog(subscription) ? "sending" : "current";
}

static json_t *describe_pass(const struct link *link)
{
    const struct link_pass *pass = &link->pass;
    const struct findings *findings = &link->findings;

    return json_pack(
        "{s:s, s:b, s:I, s:I, s:I, s:I, s:I, s:I, s:o}", "kind", pass_kind_name(pass->kind),
        "running", pass->stage != PASS_ENDED, "began_at", (json_int_t)pass->began_ms, "ended_at",
        (json_int_t)pass->ended_ms, "keys", (json_int_t)pass->listed_keys, "differing",
        (json_int_t)findings->differing, "mended", (json_int_t)findings->mended, "refused",
        (json_int_t)findings->refused, "finding", json_of_text(findings->last.message));
}

static json_t *describe_progress(struct db *db, const struct link *link,
                                 const struct subscription *subscription)
{
    int64_t backlog = subscription_backlog(subscription);

    return json_pack("{s:s, s:s, s:s, s:s, s:I, s:I, s:I, s:I, s:I, s:o, s:I, s:o}", "bucket",
                     subscription->bucket_name, "remote", link->remote, "remote_bucket",
                     link->remote_bucket, "state", state_of(link, subscription), "backlog",
                     (json_int_t)backlog, "failing", (json_int_t)subscription->aside, "lag_ms",
                     (json_int_t)(backlog ? subscription_lag_ms(db, subscription) : 0), "sent",
                     (json_int_t)subscription->sent, "dropped", (json_int_t)subscription->dropped,
                     "trouble", json_of_text(subscription->trouble.message), "trouble_ms",
                     (json_int_t)(subscription->trouble.message[0]
                                      ? MAX(db_now_ms(db) - subscription->trouble_ms, 0)
                                      : 0),
                     "pass", describe_pass(link));
}

static enum status add_rules(struct db *db, const struct link *link, json_t *described)
{
    Replication__Rules *rules = NULL;
    enum status status = replication_load(db, link->bucket, &rules);
    bool is_enabled = false;
    bool deletes = false;

    for (size_t i = 0; rules && i < rules->n_rules; i++) {
        const Replication__Rule *rule = rules->rules[i];

        is_enabled |= rule->link == link->id && rule->enabled;
        deletes |= rule->link == link->id && rule->enabled && switch_is_on(rule->deletes);
    }
    replication_rules_free(rules);
    json_object_set_new(described, "deletes", json_boolean(deletes));
    if (!is_enabled)
        set_text(described, "state", "disabled");
    return status;
}

enum status describe_link(struct db *db, const struct link *link, json_t **described)
{
    struct subscription subscription = {0};
    struct bucket bucket;
    int64_t repairds;

    TRY(bucket_load(db, link->bucket, &bucket));
    TRY(workers_alive(db, &repairds));
    TRY(subscription_load(db, link->subscription, &subscription));
    json_auto_t *json = describe_progress(db, link, &subscription);
    subscription_free(&subscription);

    set_number(json, "objects", bucket.used.objects);
    set_number(json, "repairds", repairds);
    TRY(add_rules(db, link, json));
    *described = json_incref(json);
    return STATUS_OK;
}

enum status describe_links(struct db *db, int64_t bucket, json_t *list)
{
    struct link *links = NULL;
    size_t count = 0;
    enum status status = links_list(db, bucket, &links, &count);

    for (size_t i = 0; status == STATUS_OK && i < count; i++) {
        json_t *described;

        status = describe_link(db, &links[i], &described);
        if (status == STATUS_OK)
            json_array_append_new(list, described);
    }
    free(links);
    return status;
}

static int compare_ids(const void *id, const void *subscription)
{
    int64_t wanted = *(const int64_t *)id;
    int64_t other = ((const struct subscription *)subscription)->id;

    return (wanted > other) - (wanted < other);
}

json_t *describe_replication(struct db *db)
{
    json_t *list = json_array();
    struct link *links = NULL;
    struct subscription *subscriptions = NULL;
    size_t link_count = 0;
    size_t count = 0;

    links_list(db, 0, &links, &link_count);
    if (link_count)
        subscriptions_of_type(db, SUBSCRIBER_REPLICATION, &subscriptions, &count);
    for (size_t i = 0; count && i < link_count; i++) {
        const struct subscription *subscription = bsearch(
            &links[i].subscription, subscriptions, count, sizeof *subscriptions, compare_ids);

        if (subscription)
            json_array_append_new(list, describe_progress(db, &links[i], subscription));
    }
    subscriptions_free(subscriptions, count);
    free(links);
    return list;
}

#include "common/catalog/replication/setup.h"

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/cluster/features.h"

/* What the bucket had. */
struct before {
    Replication__Rules *rules;
    struct link *links;
    size_t link_count;
};

enum status replication_load(struct db *db, int64_t bucket, Replication__Rules **rules)
{
    struct bucket_settings settings = {0};
    enum status status =
        bucket_settings_load(db, bucket, SETTING_BIT(SETTING_REPLICATION), &settings);

    replication_rules_free(*rules);
    *rules = replication_rules_unpack(&settings.values[SETTING_REPLICATION]);
    if (status == STATUS_OK && !*rules && settings.values[SETTING_REPLICATION].length)
        status = STATUS_UNSUPPORTED;
    bucket_settings_free(&settings);
    return status;
}

static bool goes_over(const Replication__Rule *rule, const struct link *link)
{
    return strcmp(rule->remote, link->remote) == 0 &&
           strcmp(rule->bucket, link->remote_bucket) == 0;
}

static enum status end_if_unnamed(struct db *db, const struct link *link,
                                  const Replication__Rules *rules)
{
    for (size_t i = 0; rules && i < rules->n_rules; i++) {
        if (goes_over(rules->rules[i], link))
            return STATUS_OK;
    }
    return link_remove(db, link);
}

static enum status find_or_add_link(struct db *db, int64_t bucket, const Replication__Rule *rule,
                                    struct link *link, struct error *error)
{
    struct remote remote = {0};
    enum status status = remote_find(db, rule->remote, &remote);

    remote_free(&remote);
    if (status == STATUS_NOT_FOUND)
        return error_set(error, STATUS_INVALID, "there is no remote %s", rule->remote);
    TRY(status);

    status = link_find(db, bucket, rule->remote, rule->bucket, link);
    if (status != STATUS_NOT_FOUND)
        return status;
    *link = (struct link){.bucket = bucket};
    string_copy(link->remote, sizeof link->remote, rule->remote);
    string_copy(link->remote_bucket, sizeof link->remote_bucket, rule->bucket);
    return link_add(db, link, error);
}

static bool is_within(const Replication__Rule *inner, const Replication__Rule *outer)
{
    return key_has_prefix(bytes_of_string(inner->prefix), bytes_of_string(outer->prefix));
}

/* Returns whether the rule may cover versions that no earlier one did. */
static bool date_rule(Replication__Rule *rule, const Replication__Rules *earlier, uint64_t sequence)
{
    bool is_new = true;

    rule->linked_in = rule->deletes_since = sequence;
    for (size_t i = 0; earlier && i < earlier->n_rules; i++) {
        const Replication__Rule *old = earlier->rules[i];

        if (!rules_share_destination(old, rule))
            continue;
        rule->linked_in = old->linked_in;
        is_new &= !rules_select_alike(old, rule);
        if (old->enabled && switch_is_on(old->deletes) && is_within(rule, old) &&
            old->priority == rule->priority)
            rule->deletes_since = old->deletes_since;
    }
    return is_new && rule->enabled && (switch_is_on(rule->existing) || rule->linked_in < sequence);
}

static bool decides_deletions(const Replication__Rule *rule, const struct link *link)
{
    return goes_over(rule, link) && rule->enabled && !rule->n_tags;
}

/* A deletion that waits must not go because the rule that kept it back has made way for another. */
static void inherit_restraint(Replication__Rules *rules, const Replication__Rule *old,
                              const struct link *link, uint64_t sequence)
{
    uint64_t since = switch_is_on(old->deletes) ? old->deletes_since : sequence;

    for (size_t i = 0; i < rules->n_rules; i++) {
        const Replication__Rule *rule = rules->rules[i];

        if (decides_deletions(rule, link) && rule->priority == old->priority &&
            is_within(old, rule))
            return;
    }
    for (size_t i = 0; i < rules->n_rules; i++) {
        Replication__Rule *rule = rules->rules[i];

        if (goes_over(rule, link) && rule->priority < old->priority &&
            (is_within(old, rule) || is_within(rule, old)))
            rule->deletes_since = MAX(rule->deletes_since, since);
    }
}

static size_t count_rules(const Replication__Rules *rules, const struct link *link)
{
    size_t count = 0;

    for (size_t i = 0; rules && i < rules->n_rules; i++)
        count += goes_over(rules->rules[i], link) && rules->rules[i]->enabled;
    return count;
}

/* Whether the link needs a pass. A rule that has gone may have hidden one of lower priority. */
static bool date_rules(Replication__Rules *rules, const Replication__Rules *earlier,
                       const struct link *link, uint64_t sequence)
{
    bool needs_pass = count_rules(rules, link) < count_rules(earlier, link);

    for (size_t i = 0; i < rules->n_rules; i++) {
        if (goes_over(rules->rules[i], link)) {
            rules->rules[i]->link = link->id;
            needs_pass |= date_rule(rules->rules[i], earlier, sequence);
        }
    }
    for (size_t i = 0; earlier && i < earlier->n_rules; i++) {
        if (decides_deletions(earlier->rules[i], link))
            inherit_restraint(rules, earlier->rules[i], link, sequence);
    }
    return needs_pass && count_rules(rules, link);
}

static enum status set_up_links(struct db *db, const struct bucket *bucket,
                                const struct before *before, Replication__Rules *rules,
                                struct error *error)
{
    uint64_t sequence = commit_sequence(db);
    size_t count = 0;

    if (bucket->versioning != VERSIONING_ENABLED)
        return error_set(error, STATUS_INVALID,
                         "versioning must be enabled on the bucket before it is replicated");
    TRY(feature_enable(db, FEATURE_REPLICATION, error));
    for (size_t i = 0; i < rules->n_rules; i++) {
        struct link link;

        if (!rule_is_first_of_destination(rules, i))
            continue;
        if (++count > REPLICATION_MAX_LINKS)
            return error_set(error, STATUS_INVALID, "a bucket can have at most %d destinations",
                             REPLICATION_MAX_LINKS);
        TRY(find_or_add_link(db, bucket->id, rules->rules[i], &link, error));
        if (date_rules(rules, before->rules, &link, sequence))
            TRY(link_begin_pass(db, &link, PASS_COPY));
    }
    return STATUS_OK;
}

static enum status replace(struct db *db, const struct bucket *bucket, struct before *before,
                           Replication__Rules *rules, struct error *error)
{
    SCOPED_TEXT packed = {0};
    enum status status = replication_load(db, bucket->id, &before->rules);

    if (status != STATUS_UNSUPPORTED)
        TRY(status);
    TRY(links_list(db, bucket->id, &before->links, &before->link_count));
    for (size_t i = 0; i < before->link_count; i++)
        TRY(end_if_unnamed(db, &before->links[i], rules));
    if (rules && rules->n_rules) {
        TRY(set_up_links(db, bucket, before, rules, error));
        replication_rules_pack(rules, &packed);
    }
    return bucket_setting_store(db, bucket->id, SETTING_REPLICATION,
                                bytes_of(packed.data, packed.length));
}

enum status replication_store(struct db *db, const struct bucket *bucket, Replication__Rules *rules,
                              struct error *error)
{
    struct before before = {0};
    enum status status = replace(db, bucket, &before, rules, error);

    replication_rules_free(before.rules);
    free(before.links);
    return status;
}

#include "gateway/qos/rulebook.h"

#include "common/base/util.h"

struct balance {
    double requests;
    double bytes;
    uint64_t at_us;
};

struct rule {
    struct qos_rule stated;
    struct balance balance;
};

static int compare_rules(const void *a, const void *b)
{
    const struct qos_rule *first = &((const struct rule *)a)->stated;
    const struct qos_rule *second = &((const struct rule *)b)->stated;

    if (first->kind != second->kind)
        return first->kind < second->kind ? -1 : 1;
    return strcmp(first->name, second->name);
}

static struct rule *find(const struct rulebook *rules, enum rule_kind kind, const char *name)
{
    if (rules->count == 0)
        return NULL;

    struct rule wanted = {.stated.kind = kind};
    string_copy(wanted.stated.name, sizeof wanted.stated.name, name);
    return bsearch(&wanted, rules->items, rules->count, sizeof wanted, compare_rules);
}

void rulebook_replace(struct rulebook *rules, const struct qos_rule *fresh, size_t count,
                      uint64_t now_us)
{
    struct rule *items = xcalloc(count + 1, sizeof *items);

    for (size_t i = 0; i < count; i++) {
        const struct rule *old = find(rules, fresh[i].kind, fresh[i].name);

        items[i] = (struct rule){
            fresh[i], {(double)fresh[i].requests_per_s, (double)fresh[i].bytes_per_s, now_us}};
        if (old && old->stated.requests_per_s == fresh[i].requests_per_s &&
            old->stated.bytes_per_s == fresh[i].bytes_per_s)
            items[i].balance = old->balance;
    }
    qsort(items, count, sizeof *items, compare_rules);
    rulebook_free(rules);
    *rules = (struct rulebook){items, count};
}

void rulebook_free(struct rulebook *rules)
{
    free(rules->items);
}

bool rulebook_has_key(const struct rulebook *rules, const char *key)
{
    return find(rules, RULE_KEY, key) != NULL;
}

enum priority rulebook_priority(const struct rulebook *rules, const char *key,
                                const char *application)
{
    const struct rule *own = find(rules, RULE_KEY, key);
    const struct rule *earned = find(rules, RULE_APPLICATION, application);
    enum priority priority = PRIORITY_NORMAL;

    if (own && own->stated.priority)
        priority = own->stated.priority;
    else if (earned && earned->stated.priority)
        priority = earned->stated.priority;

    if (own && own->stated.ceiling)
        return MIN(priority, own->stated.ceiling);
    /* Anybody can imitate an application. */
    if (strcmp(key, QOS_ANONYMOUS) == 0 && !(own && own->stated.priority))
        return MIN(priority, PRIORITY_NORMAL);
    return priority;
}

static struct balance *settle(struct rule *rule, uint64_t now_us)
{
    struct balance *balance = &rule->balance;
    double seconds = (double)(now_us - MIN(balance->at_us, now_us)) / 1e6;
    double requests_per_s = (double)rule->stated.requests_per_s;
    double bytes_per_s = (double)rule->stated.bytes_per_s;

    balance->requests = MIN(balance->requests + seconds * requests_per_s, requests_per_s);
    balance->bytes = MIN(balance->bytes + seconds * bytes_per_s, bytes_per_s);
    balance->at_us = MAX(balance->at_us, now_us);
    return balance;
}

bool rulebook_admit(struct rulebook *rules, enum rule_kind kind, const char *name, uint64_t now_us)
{
    struct rule *rule = find(rules, kind, name);
    if (!rule)
        return true;

    struct balance *balance = settle(rule, now_us);
    if (balance->bytes < 0 || (rule->stated.requests_per_s && balance->requests < 1))
        return false;
    balance->requests -= rule->stated.requests_per_s > 0;
    return true;
}

void rulebook_charge(struct rulebook *rules, enum rule_kind kind, const char *name, uint64_t bytes,
                     uint64_t now_us)
{
    struct rule *rule = find(rules, kind, name);

    if (rule && rule->stated.bytes_per_s)
        settle(rule, now_us)->bytes -= (double)bytes;
}

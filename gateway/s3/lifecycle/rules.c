#include "gateway/s3/lifecycle/rules.h"

#include "common/base/util.h"

enum {
    RULES_FORMAT = 1,
    RULES_FEATURE_TRANSITIONS = 1 << 0,
    RULES_KNOWN_FEATURES = RULES_FEATURE_TRANSITIONS,
    SMALL_OBJECT_BYTES = 128 << 10
};

bool rules_have_transitions(const Lifecycle__Rules *rules)
{
    for (size_t i = 0; i < rules->n_rules; i++) {
        if (rules->rules[i]->n_transitions || rules->rules[i]->n_noncurrent_transitions)
            return true;
    }
    return false;
}

void rules_pack(Lifecycle__Rules *rules, struct text *stored)
{
    rules->format = RULES_FORMAT;
    rules->required_features = rules_have_transitions(rules) ? RULES_FEATURE_TRANSITIONS : 0;

    uint8_t *bytes = xmalloc(lifecycle__rules__get_packed_size(rules));
    text_append(stored, bytes, lifecycle__rules__pack(rules, bytes));
    free(bytes);
}

Lifecycle__Rules *rules_unpack(const struct text *stored)
{
    if (!stored->length)
        return NULL;

    Lifecycle__Rules *rules =
        lifecycle__rules__unpack(NULL, stored->length, (const uint8_t *)stored->data);
    if (rules && rules->format == RULES_FORMAT &&
        !(rules->required_features & ~RULES_KNOWN_FEATURES))
        return rules;
    rules_free(rules);
    return NULL;
}

void rules_free(Lifecycle__Rules *rules)
{
    if (rules)
        lifecycle__rules__free_unpacked(rules, NULL);
}

struct bytes rules_common_prefix(const Lifecycle__Rules *rules)
{
    struct bytes common = {0};

    for (size_t i = 0; i < rules->n_rules; i++) {
        const char *prefix = rules->rules[i]->prefix;
        size_t length = 0;

        if (!rules->rules[i]->enabled)
            continue;
        if (!common.data)
            common = bytes_of_string(prefix);
        while (length < common.length && common.data[length] == (uint8_t)prefix[length])
            length++;
        common.length = length;
    }
    return common.data ? common : bytes_of_string("");
}

static bool applies(const Lifecycle__Rule *rule, struct bytes key, const Object__Record *record)
{
    if (!rule->enabled || !key_has_prefix(key, bytes_of_string(rule->prefix)))
        return false;
    if ((rule->has_larger_than && record->size <= rule->larger_than) ||
        (rule->smaller_than && record->size >= rule->smaller_than))
        return false;
    for (size_t i = 0; i < rule->n_tags; i++) {
        const char *value = fields_find(record->tags, record->n_tags, rule->tags[i]->name);

        if (!value || strcmp(value, rule->tags[i]->value) != 0)
            return false;
    }
    return true;
}

static int64_t days_after(int64_t start_ms, uint32_t days, int64_t day_ms)
{
    int64_t period_ms;

    if (!days || __builtin_mul_overflow(day_ms, days, &period_ms) || period_ms > RULES_NEVER / 2)
        return RULES_NEVER;
    return (int64_t)round_up(start_ms + period_ms, day_ms);
}

typedef int64_t rule_time(const Lifecycle__Rule *rule, int64_t start_ms, int64_t day_ms);

static struct rule_deadline earliest(const Lifecycle__Rules *rules, rule_time *time_of,
                                     struct bytes key, const Object__Record *record, int64_t day_ms)
{
    struct rule_deadline deadline = {.time_ms = RULES_NEVER};

    for (size_t i = 0; i < rules->n_rules; i++) {
        const Lifecycle__Rule *rule = rules->rules[i];
        int64_t time_ms = time_of(rule, record->modified_ms, day_ms);

        if (time_ms < deadline.time_ms && applies(rule, key, record))
            deadline = (struct rule_deadline){time_ms, rule->id};
    }
    return deadline;
}

static int64_t expiry_time(const Lifecycle__Rule *rule, int64_t start_ms, int64_t day_ms)
{
    return rule->expire_date_ms ? rule->expire_date_ms
                                : days_after(start_ms, rule->expire_days, day_ms);
}

static int64_t abort_time(const Lifecycle__Rule *rule, int64_t start_ms, int64_t day_ms)
{
    return days_after(start_ms, rule->abort_days, day_ms);
}

struct rule_deadline rules_object_deadline(const Lifecycle__Rules *rules, struct bytes key,
                                           const Object__Record *object, int64_t day_ms)
{
    return earliest(rules, expiry_time, key, object, day_ms);
}

struct rule_deadline rules_upload_deadline(const Lifecycle__Rules *rules, struct bytes key,
                                           const Object__Record *upload, int64_t day_ms)
{
    return earliest(rules, abort_time, key, upload, day_ms);
}

static struct rule_outcome judge_noncurrent(const Lifecycle__Rules *rules, struct bytes key,
                                            const struct version *version, int64_t now_ms,
                                            int64_t day_ms)
{
    struct rule_outcome outcome = {OUTCOME_KEEP, UINT32_MAX};

    for (size_t i = 0; i < rules->n_rules; i++) {
        const Lifecycle__Rule *rule = rules->rules[i];

        if (applies(rule, key, version->record) &&
            days_after(version->replaced_ms, rule->noncurrent_days, day_ms) <= now_ms)
            outcome = (struct rule_outcome){
                OUTCOME_REMOVE, MIN(outcome.newer_needed, rule->newer_noncurrent_versions)};
    }
    return outcome;
}

struct rule_outcome rules_evaluate(const Lifecycle__Rules *rules, struct bytes key,
                                   const struct version *version, int64_t now_ms, int64_t day_ms)
{
    if (version->replaced_ms)
        return judge_noncurrent(rules, key, version, now_ms, day_ms);

    bool is_due = rules_object_deadline(rules, key, version->record, day_ms).time_ms <= now_ms;
    if (!version->is_marker)
        return (struct rule_outcome){.action = is_due ? OUTCOME_EXPIRE : OUTCOME_KEEP};
    for (size_t i = 0; i < rules->n_rules && !is_due; i++)
        is_due = rules->rules[i]->expire_markers && applies(rules->rules[i], key, version->record);
    return (struct rule_outcome){.action = is_due ? OUTCOME_REMOVE_IF_ALONE : OUTCOME_KEEP};
}

static bool is_too_small(const Lifecycle__Rules *rules, const Lifecycle__Rule *rule, uint64_t size,
                         enum storage_class storage_class)
{
    if (size >= SMALL_OBJECT_BYTES || rule->has_larger_than || rule->smaller_than)
        return false;
    if (rules->small_objects == LIFECYCLE__RULES__SMALL_OBJECTS__ONLY_ARCHIVED)
        return storage_class < CLASS_GLACIER;
    return rules->small_objects == LIFECYCLE__RULES__SMALL_OBJECTS__ALL_STAY;
}

/* With 0 days it is due at once. */
static int64_t transition_time(const Lifecycle__Transition *transition, int64_t start_ms,
                               int64_t day_ms)
{
    return transition->days ? days_after(start_ms, transition->days, day_ms) : transition->date_ms;
}

static void add_transition(struct rule_transitions *due, enum storage_class storage_class,
                           uint8_t newer_needed, const char *rule_id)
{
    if (!(due->classes & CLASS_BIT(storage_class)) ||
        newer_needed < due->newer_needed[storage_class]) {
        due->newer_needed[storage_class] = newer_needed;
        due->rule_ids[storage_class] = rule_id;
    }
    due->classes |= CLASS_BIT(storage_class);
    due->most_newer_needed = MAX(due->most_newer_needed, newer_needed);
}

struct rule_transitions rules_transitions(const Lifecycle__Rules *rules, struct bytes key,
                                          const struct version *version, int64_t now_ms,
                                          int64_t day_ms)
{
    const Object__Record *record = version->record;
    bool is_latest = !version->replaced_ms;
    int64_t start_ms = is_latest ? record->modified_ms : version->replaced_ms;
    struct rule_transitions due = {0};

    for (size_t i = 0; i < rules->n_rules && !version->is_marker; i++) {
        const Lifecycle__Rule *rule = rules->rules[i];
        Lifecycle__Transition **list = is_latest ? rule->transitions : rule->noncurrent_transitions;
        size_t count = is_latest ? rule->n_transitions : rule->n_noncurrent_transitions;

        for (size_t at = 0; at < count; at++) {
            enum storage_class storage_class = storage_class_of(list[at]->storage_class);

            if (storage_class > record_class(record) &&
                transition_time(list[at], start_ms, day_ms) <= now_ms &&
                !is_too_small(rules, rule, record->size, storage_class) &&
                applies(rule, key, record))
                add_transition(&due, storage_class, (uint8_t)list[at]->newer_noncurrent_versions,
                               rule->id);
        }
    }
    return due;
}

enum storage_class transitions_choose(const struct rule_transitions *due, int64_t newer_count)
{
    enum storage_class coldest = CLASS_COUNT - 1;

    while (coldest != CLASS_STANDARD &&
           !((due->classes & CLASS_BIT(coldest)) && due->newer_needed[coldest] <= newer_count))
        coldest--;
    return coldest;
}

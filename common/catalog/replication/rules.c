#include "common/catalog/replication/rules.h"

#include "common/base/util.h"
#include "common/catalog/names/origins.h"

enum {
    RULES_FORMAT = 1,
    MAX_COPIES = 2 * REPLICATION_MAX_LINKS
};

Replication__Rules *replication_rules_new(void)
{
    Replication__Rules *rules = xmalloc(sizeof *rules);

    replication__rules__init(rules);
    return rules;
}

Replication__Rule *replication_rules_add(Replication__Rules *rules)
{
    Replication__Rule *rule = xmalloc(sizeof *rule);

    replication__rule__init(rule);
    rules->rules = xreallocarray(rules->rules, rules->n_rules + 1, sizeof(Replication__Rule *));
    return rules->rules[rules->n_rules++] = rule;
}

void replication_rules_free(Replication__Rules *rules)
{
    if (rules)
        replication__rules__free_unpacked(rules, NULL);
}

void replication_rules_pack(Replication__Rules *rules, struct text *packed)
{
    rules->format = RULES_FORMAT;

    uint8_t *bytes = xmalloc(replication__rules__get_packed_size(rules));
    text_append(packed, bytes, replication__rules__pack(rules, bytes));
    free(bytes);
}

Replication__Rules *replication_rules_unpack(const struct text *packed)
{
    if (!packed->length)
        return NULL;

    Replication__Rules *rules =
        replication__rules__unpack(NULL, packed->length, (const uint8_t *)packed->data);
    if (rules && rules->format == RULES_FORMAT && !rules->required_features && rules->n_rules)
        return rules;
    replication_rules_free(rules);
    return NULL;
}

bool rules_share_destination(const Replication__Rule *a, const Replication__Rule *b)
{
    return strcmp(a->remote, b->remote) == 0 && strcmp(a->bucket, b->bucket) == 0;
}

bool rule_is_first_of_destination(const Replication__Rules *rules, size_t index)
{
    for (size_t i = 0; i < index; i++) {
        if (rules_share_destination(rules->rules[i], rules->rules[index]))
            return false;
    }
    return true;
}

static bool has_tags(const Replication__Rule *rule, Object__Field *const *tags, size_t count)
{
    for (size_t i = 0; i < rule->n_tags; i++) {
        const char *value = fields_find(tags, count, rule->tags[i]->name);

        if (!value || strcmp(value, rule->tags[i]->value) != 0)
            return false;
    }
    return true;
}

/* In AWS's first schema, a client's delete markers always go. */
static bool takes_markers(const Replication__Rule *rule)
{
    return switch_is_on(rule->markers) || (rule->form == REPLICATION__RULE__FORM__BARE &&
                                           rule->markers == REPLICATION__SWITCH__UNSAID);
}

bool rules_select_alike(const Replication__Rule *a, const Replication__Rule *b)
{
    return rules_share_destination(a, b) && a->enabled == b->enabled &&
           a->priority == b->priority && strcmp(a->prefix, b->prefix) == 0 &&
           a->n_tags == b->n_tags && has_tags(a, b->tags, b->n_tags) &&
           takes_markers(a) == takes_markers(b) &&
           switch_is_on(a->kms_objects) == switch_is_on(b->kms_objects) &&
           switch_is_on(a->existing) == switch_is_on(b->existing);
}

static bool takes_key(const Replication__Rule *rule, struct bytes key)
{
    return rule->enabled && key_has_prefix(key, bytes_of_string(rule->prefix));
}

static bool takes_kind(const Replication__Rule *rule, const struct version *version)
{
    if (version->is_marker)
        return takes_markers(rule);
    return version->record->encryption != OBJECT__ENCRYPTION__KMS_KEY ||
           switch_is_on(rule->kms_objects);
}

static const Replication__Rule *higher(const Replication__Rule *best, const Replication__Rule *rule)
{
    return !best || rule->priority > best->priority ? rule : best;
}

const Replication__Rule *rule_for_version(const Replication__Rules *rules, uint64_t link,
                                          struct bytes key, const struct version *version)
{
    const Object__Record *record = version->record;
    const Object__Copy *copy = copy_find(record->copies, record->n_copies, link);
    bool has_gone = copy && copy->state == OBJECT__COPY__STATE__SENT;
    bool is_covered = copy != NULL;
    const Replication__Rule *best = NULL;

    for (size_t i = 0; i < rules->n_rules; i++) {
        const Replication__Rule *rule = rules->rules[i];

        if (rule->link != link || !takes_key(rule, key) ||
            !(has_gone || has_tags(rule, record->tags, record->n_tags)))
            continue;
        best = higher(best, rule);
        is_covered |= switch_is_on(rule->existing) || version->added_in >= rule->linked_in;
    }
    if (!best || !is_covered || (copy && copy->state == OBJECT__COPY__STATE__LEFT_OUT))
        return NULL;
    return has_gone || takes_kind(best, version) ? best : NULL;
}

bool rules_pass_deletion(const Replication__Rules *rules, uint64_t link, struct bytes key,
                         uint64_t sequence)
{
    const Replication__Rule *best = NULL;

    for (size_t i = 0; i < rules->n_rules; i++) {
        const Replication__Rule *rule = rules->rules[i];

        if (rule->link == link && takes_key(rule, key) && !rule->n_tags)
            best = higher(best, rule);
    }
    return best && switch_is_on(best->deletes) && sequence >= best->deletes_since;
}

const Object__Copy *copy_find(Object__Copy *const *copies, size_t count, uint64_t link)
{
    for (size_t i = 0; i < count; i++) {
        if (copies[i]->link == link)
            return copies[i];
    }
    return NULL;
}

bool copy_is_current(const Object__Copy *copy, const Object__Record *record)
{
    return copy && copy->state == OBJECT__COPY__STATE__SENT &&
           copy->tags_changed_ms == record->tags_changed_ms &&
           copy->retention_changed_ms == record->retention_changed_ms &&
           copy->hold_changed_ms == record->hold_changed_ms;
}

void record_set_copy(Object__Record *record, const Object__Copy *copy)
{
    Object__Copy *added = xmemdup(copy, sizeof *copy);
    bool is_full =
        record->n_copies >= MAX_COPIES && !copy_find(record->copies, record->n_copies, copy->link);
    size_t kept = 0;

    added->version_id = xstrdup(copy->version_id);
    added->base.n_unknown_fields = 0;
    added->base.unknown_fields = NULL;
    for (size_t i = 0; i < record->n_copies; i++) {
        if (record->copies[i]->link == added->link || (is_full && i == 0))
            protobuf_c_message_free_unpacked(&record->copies[i]->base, NULL);
        else
            record->copies[kept++] = record->copies[i];
    }
    record->copies = xreallocarray(record->copies, kept + 1, sizeof(Object__Copy *));
    record->copies[kept] = added;
    record->n_copies = kept + 1;
}

static enum replication_status status_over(const Replication__Rules *rules, uint64_t link,
                                           struct bytes key, const struct version *version)
{
    const Object__Record *record = version->record;
    const Object__Copy *copy = copy_find(record->copies, record->n_copies, link);

    if (!rule_for_version(rules, link, key, version))
        return REPLICATION_NONE;
    if (copy && (copy->state == OBJECT__COPY__STATE__FAILED || copy->change_has_failed))
        return REPLICATION_FAILED;
    return copy_is_current(copy, record) ? REPLICATION_COMPLETED : REPLICATION_PENDING;
}

enum replication_status replication_status_of(const Replication__Rules *rules, struct bytes key,
                                              const struct version *version)
{
    enum replication_status status = REPLICATION_NONE;
    uint64_t links[REPLICATION_MAX_LINKS];
    size_t count = 0;

    if (record_is_replica(version->record))
        return REPLICATION_REPLICA;
    for (size_t i = 0; rules && i < rules->n_rules && count < ARRAY_SIZE(links); i++) {
        size_t seen = 0;

        while (seen < count && links[seen] != rules->rules[i]->link)
            seen++;
        if (seen < count)
            continue;
        links[count] = rules->rules[i]->link;
        enum replication_status over = status_over(rules, links[count++], key, version);
        status = MAX(status, over);
    }
    return status;
}

const char *replication_status_name(enum replication_status status)
{
    static const char *const names[] = {[REPLICATION_REPLICA] = "REPLICA",
                                        [REPLICATION_COMPLETED] = "COMPLETED",
                                        [REPLICATION_PENDING] = "PENDING",
                                        [REPLICATION_FAILED] = "FAILED"};
    return names[status];
}

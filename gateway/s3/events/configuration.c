#include "gateway/s3/events/configuration.h"

#include <strings.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/events/names.h"

enum {
    MAX_ID_BYTES = 255
};

void notification_free(struct notification *notification)
{
    free(notification->rules);
    *notification = (struct notification){0};
}

static enum s3_error read_target(const struct xml_element *element, struct queue_rule *out,
                                 struct error *detail)
{
    out->target = xml_child_text(element, "Queue");
    if (!out->target)
        return s3_fail(detail, S3_MALFORMED_XML, "A QueueConfiguration needs a Queue.");
    if (!string_take_prefix(&out->target, TARGET_ARN_PREFIX) || !plain_name_is_valid(out->target))
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "The ARN could not be parsed. A Queue is " TARGET_ARN_PREFIX
                       "NAME, with the name of a target that the operator has added.");
    return S3_OK;
}

static enum s3_error read_events(const struct xml_element *element, struct queue_rule *out,
                                 struct error *detail)
{
    size_t count = xml_count(element, "Event");

    if (count == 0 || count > NOTIFICATION_MAX_EVENTS)
        return s3_fail(detail, S3_MALFORMED_XML, "A QueueConfiguration has 1 to %d Events.",
                       NOTIFICATION_MAX_EVENTS);
    out->rule.events = out->events;
    for (const struct xml_element *each = xml_child(element, "Event"); each;
         each = xml_sibling(each)) {
        const char *name = text_string(&each->text);

        if (!event_name_parse(name, &out->rule.kinds))
            return s3_fail(detail, S3_INVALID_ARGUMENT,
                           "The event %.100s is not supported for notifications.", name);
        out->events[out->rule.n_events++] = (char *)name;
    }
    return S3_OK;
}

static enum s3_error read_filter_rule(const struct xml_element *element, Events__Rule *rule,
                                      struct error *detail)
{
    const struct xml_element *name = xml_child(element, "Name");
    const char *value = xml_child_text(element, "Value");
    bool is_prefix = xml_text_is(name, "prefix");
    protobuf_c_boolean *has = is_prefix ? &rule->has_prefix : &rule->has_suffix;

    if (!name || !value)
        return s3_fail(detail, S3_MALFORMED_XML, "A FilterRule needs a Name and a Value.");
    if (!is_prefix && !xml_text_is(name, "suffix"))
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "A FilterRule's name must be either prefix or suffix.");
    if (*has)
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "Cannot specify more than one %s rule in a filter.",
                       is_prefix ? "prefix" : "suffix");
    if (strlen(value) > OBJECT_KEY_MAX_BYTES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "A prefix or a suffix has at most %d bytes.",
                       OBJECT_KEY_MAX_BYTES);
    *has = true;
    *(is_prefix ? &rule->prefix : &rule->suffix) = (char *)value;
    return S3_OK;
}

static enum s3_error read_rule(const struct xml_element *element, struct queue_rule *out,
                               struct error *detail)
{
    const struct xml_element *filter = xml_child(xml_child(element, "Filter"), "S3Key");
    const char *id = xml_child_text(element, "Id");
    struct id random = id_random();

    if (id && strlen(id) > MAX_ID_BYTES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "An Id has at most %d bytes.", MAX_ID_BYTES);
    string_copy(out->made_id, sizeof out->made_id, id_text(&random).chars);
    out->rule.id = id && *id ? (char *)id : out->made_id;
    S3_TRY(read_target(element, out, detail));
    S3_TRY(read_events(element, out, detail));
    for (const struct xml_element *each = xml_child(filter, "FilterRule"); each;
         each = xml_sibling(each))
        S3_TRY(read_filter_rule(each, &out->rule, detail));
    return S3_OK;
}

/* AWS refuses any overlap. Here one event may go to several targets, but only once to each. */
static enum s3_error check_against(const struct queue_rule *a, const struct queue_rule *b,
                                   struct error *detail)
{
    if (strcmp(a->rule.id, b->rule.id) == 0)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "Two configurations have the same Id.");
    if (strcmp(a->target, b->target) == 0 && event_rules_overlap(&a->rule, &b->rule))
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "Configuration is ambiguously defined. Two rules for the target %s have "
                       "overlapping prefixes and suffixes for the same event type.",
                       a->target);
    return S3_OK;
}

enum s3_error notification_from_xml(const struct xml_element *document,
                                    struct notification *notification, struct error *detail)
{
    size_t count = xml_count(document, "QueueConfiguration");

    if (count > NOTIFICATION_MAX_RULES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "A bucket has at most %d QueueConfigurations.",
                       NOTIFICATION_MAX_RULES);
    notification->rules = xcalloc(count + 1, sizeof *notification->rules);
    for (const struct xml_element *each = xml_child(document, "QueueConfiguration"); each;
         each = xml_sibling(each)) {
        struct queue_rule *rule = &notification->rules[notification->count];

        events__rule__init(&rule->rule);
        rule->rule.index = (uint32_t)notification->count++;
        S3_TRY(read_rule(each, rule, detail));
        for (const struct queue_rule *earlier = notification->rules; earlier < rule; earlier++)
            S3_TRY(check_against(earlier, rule, detail));
    }
    return S3_OK;
}

uint64_t notification_pack(const struct notification *notification, const char *target,
                           const char *region, struct text *stored)
{
    Events__Rule *list[NOTIFICATION_MAX_RULES];
    Events__Rules rules = EVENTS__RULES__INIT;
    uint64_t kinds = 0;

    rules.rules = list;
    rules.region = (char *)region;
    for (size_t i = 0; i < notification->count; i++) {
        if (strcmp(notification->rules[i].target, target) == 0) {
            list[rules.n_rules++] = &notification->rules[i].rule;
            kinds |= notification->rules[i].rule.kinds;
        }
    }
    event_rules_pack(&rules, stored);
    return kinds;
}

static void add_filter_rule(struct text *out, const char *name, const char *value)
{
    xml_open(out, "FilterRule");
    xml_add(out, "Name", name);
    xml_add(out, "Value", value);
    xml_close(out, "FilterRule");
}

void notification_rule_to_xml(const char *target, const Events__Rule *rule, struct text *out)
{
    SCOPED_STRING *arn = xasprintf(TARGET_ARN_PREFIX "%s", target);

    xml_open(out, "QueueConfiguration");
    xml_add(out, "Id", rule->id);
    xml_add(out, "Queue", arn);
    for (size_t i = 0; i < rule->n_events; i++)
        xml_add(out, "Event", rule->events[i]);
    if (rule->has_prefix || rule->has_suffix) {
        text_add(out, "<Filter><S3Key>");
        if (rule->has_prefix)
            add_filter_rule(out, "Prefix", rule->prefix);
        if (rule->has_suffix)
            add_filter_rule(out, "Suffix", rule->suffix);
        text_add(out, "</S3Key></Filter>");
    }
    xml_close(out, "QueueConfiguration");
}

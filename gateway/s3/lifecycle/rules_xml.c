#include <inttypes.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/http/date.h"
#include "gateway/s3/api/tags.h"
#include "gateway/s3/lifecycle/rules.h"
#include "gateway/s3/lifecycle/transitions_xml.h"

enum {
    RULES_MAX_COUNT = 1000,
    RULE_ID_MAX_BYTES = 255,
    MIDNIGHT_EVERY_MS = 86400000
};

enum s3_error rules_read_number(const struct xml_element *parent, const char *name, uint64_t min,
                                uint64_t max, uint64_t *value, struct error *detail)
{
    const char *text = xml_child_text(parent, name);

    if (text && (!parse_u64(text, value) || *value < min || *value > max))
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "%s must be a whole number from %" PRIu64 " to %" PRIu64 ".", name, min,
                       max);
    return S3_OK;
}

enum s3_error rules_read_date(const struct xml_element *parent, int64_t *date_ms,
                              struct error *detail)
{
    const char *date = xml_child_text(parent, "Date");

    if (date &&
        (!date_parse_iso(date, date_ms) || *date_ms <= 0 || *date_ms % MIDNIGHT_EVERY_MS != 0))
        return s3_fail(detail, S3_INVALID_ARGUMENT, "Date must be an ISO 8601 midnight in UTC.");
    return S3_OK;
}

static enum s3_error read_count(const struct xml_element *parent, const char *name, uint32_t max,
                                uint32_t *count, struct error *detail)
{
    uint64_t value = 0;

    S3_TRY(rules_read_number(parent, name, 1, max, &value, detail));
    *count = value;
    return S3_OK;
}

static enum s3_error read_tests(const struct xml_element *tests, Lifecycle__Rule *rule,
                                struct error *detail)
{
    const char *prefix = xml_child_text(tests, "Prefix");

    if (prefix && strlen(prefix) > OBJECT_KEY_MAX_BYTES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "A Prefix is longer than any key.");
    rule->has_prefix = prefix != NULL;
    record_set_string(&rule->prefix, prefix ? prefix : "");
    rule->has_larger_than = xml_child(tests, "ObjectSizeGreaterThan") != NULL;
    S3_TRY(rules_read_number(tests, "ObjectSizeGreaterThan", 0, INT64_MAX, &rule->larger_than,
                             detail));
    S3_TRY(rules_read_number(tests, "ObjectSizeLessThan", rule->larger_than + 1, INT64_MAX,
                             &rule->smaller_than, detail));
    return tags_from_xml(tests, OBJECT_MAX_TAGS, &rule->tags, &rule->n_tags, detail);
}

static enum s3_error read_filter(const struct xml_element *element, Lifecycle__Rule *rule,
                                 struct error *detail)
{
    const struct xml_element *filter = xml_child(element, "Filter");
    const struct xml_element *all = xml_child(filter, "And");

    /* A rule that names neither would take the whole bucket, so it must be a mistake. */
    if (!filter == !xml_child(element, "Prefix"))
        return s3_fail(detail, S3_MALFORMED_XML, "A Rule needs either a Filter or a Prefix.");
    if (!filter)
        return read_tests(element, rule, detail);
    if (filter->children && filter->children->next)
        return s3_fail(detail, S3_MALFORMED_XML, "Several tests in a Filter go inside an And.");
    if (all && !all->children)
        return s3_fail(detail, S3_MALFORMED_XML,
                       "An And needs tests. For the whole bucket, leave the Filter empty.");
    rule->form = all ? LIFECYCLE__RULE__FORM__AND : LIFECYCLE__RULE__FORM__FILTER;
    return read_tests(all ? all : filter, rule, detail);
}

static enum s3_error read_expiration(const struct xml_element *expiration, Lifecycle__Rule *rule,
                                     struct error *detail)
{
    const char *date = xml_child_text(expiration, "Date");
    const struct xml_element *markers = xml_child(expiration, "ExpiredObjectDeleteMarker");

    S3_TRY(read_count(expiration, "Days", INT32_MAX, &rule->expire_days, detail));
    S3_TRY(rules_read_date(expiration, &rule->expire_date_ms, detail));
    rule->has_expire_markers = markers != NULL;
    rule->expire_markers = xml_text_is(markers, "true");
    if (!expiration->children || (date && rule->expire_days) ||
        (rule->expire_markers && (date || rule->expire_days)))
        return s3_fail(detail, S3_MALFORMED_XML,
                       "An Expiration has one of Days, Date and ExpiredObjectDeleteMarker.");
    return S3_OK;
}

static enum s3_error read_actions(const struct xml_element *element, Lifecycle__Rule *rule,
                                  struct error *detail)
{
    const struct xml_element *expiration = xml_child(element, "Expiration");
    const struct xml_element *noncurrent = xml_child(element, "NoncurrentVersionExpiration");
    const struct xml_element *uploads = xml_child(element, "AbortIncompleteMultipartUpload");

    if (!expiration && !noncurrent && !uploads && !xml_child(element, "Transition") &&
        !xml_child(element, "NoncurrentVersionTransition"))
        return s3_fail(detail, S3_INVALID_REQUEST, "A Rule needs at least one action.");
    if (expiration)
        S3_TRY(read_expiration(expiration, rule, detail));
    S3_TRY(read_count(noncurrent, "NoncurrentDays", INT32_MAX, &rule->noncurrent_days, detail));
    S3_TRY(read_count(noncurrent, "NewerNoncurrentVersions", RULE_MAX_NEWER_VERSIONS,
                      &rule->newer_noncurrent_versions, detail));
    S3_TRY(read_count(uploads, "DaysAfterInitiation", INT32_MAX, &rule->abort_days, detail));
    if ((noncurrent && !rule->noncurrent_days) || (uploads && !rule->abort_days))
        return s3_fail(detail, S3_MALFORMED_XML, "An action lacks its number of days.");
    if ((uploads || rule->expire_markers) &&
        (rule->n_tags || rule->has_larger_than || rule->smaller_than))
        return s3_fail(detail, S3_INVALID_REQUEST,
                       "Uploads and delete markers cannot be chosen by tags or size.");
    return transitions_from_xml(element, rule, detail);
}

static enum s3_error read_rule(const struct xml_element *element, Lifecycle__Rule *rule,
                               struct error *detail)
{
    const char *id = xml_child_text(element, "ID");
    const char *status = xml_child_text(element, "Status");
    struct id generated = id_random();

    if (id && strlen(id) > RULE_ID_MAX_BYTES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "A rule's ID has at most %d characters.",
                       RULE_ID_MAX_BYTES);
    record_set_string(&rule->id, id && id[0] ? id : id_text(&generated).chars);
    rule->enabled = status && strcmp(status, "Enabled") == 0;
    if (!rule->enabled && (!status || strcmp(status, "Disabled") != 0))
        return s3_fail(detail, S3_MALFORMED_XML, "A rule's Status is Enabled or Disabled.");
    S3_TRY(read_filter(element, rule, detail));
    return read_actions(element, rule, detail);
}

static enum s3_error read_rules(const struct xml_element *document, Lifecycle__Rules *rules,
                                struct error *detail)
{
    size_t count = xml_count(document, "Rule");

    if (count == 0 || count > RULES_MAX_COUNT)
        return s3_fail(detail, S3_MALFORMED_XML, "There must be 1 to %d rules.", RULES_MAX_COUNT);
    rules->rules = xcalloc(count, sizeof(Lifecycle__Rule *));
    for (const struct xml_element *element = document->children; element; element = element->next) {
        Lifecycle__Rule *rule = xmalloc(sizeof *rule);

        lifecycle__rule__init(rule);
        rules->rules[rules->n_rules++] = rule;
        S3_TRY(read_rule(element, rule, detail));
        for (size_t i = 0; i + 1 < rules->n_rules; i++) {
            if (strcmp(rules->rules[i]->id, rule->id) == 0)
                return s3_fail(detail, S3_INVALID_ARGUMENT, "Two rules have the ID %s.", rule->id);
        }
    }
    return S3_OK;
}

enum s3_error rules_from_xml(const struct xml_element *document,
                             Lifecycle__Rules__SmallObjects small_objects, struct text *stored,
                             struct error *detail)
{
    Lifecycle__Rules *rules = xmalloc(sizeof *rules);

    lifecycle__rules__init(rules);
    rules->small_objects = small_objects;
    enum s3_error error = read_rules(document, rules, detail);
    if (!error)
        rules_pack(rules, stored);
    rules_free(rules);
    return error;
}

static void add_unless_zero(struct text *out, const char *name, uint64_t value)
{
    if (value)
        xml_add_number(out, name, (int64_t)value);
}

static void write_filter(const Lifecycle__Rule *rule, struct text *out)
{
    if (rule->form != LIFECYCLE__RULE__FORM__BARE)
        xml_open(out, "Filter");
    if (rule->form == LIFECYCLE__RULE__FORM__AND)
        xml_open(out, "And");
    if (rule->has_prefix)
        xml_add(out, "Prefix", rule->prefix);
    tags_add_xml(out, rule->tags, rule->n_tags);
    if (rule->has_larger_than)
        xml_add_number(out, "ObjectSizeGreaterThan", (int64_t)rule->larger_than);
    add_unless_zero(out, "ObjectSizeLessThan", rule->smaller_than);
    if (rule->form == LIFECYCLE__RULE__FORM__AND)
        xml_close(out, "And");
    if (rule->form != LIFECYCLE__RULE__FORM__BARE)
        xml_close(out, "Filter");
}

static void write_actions(const Lifecycle__Rule *rule, struct text *out)
{
    if (rule->expire_days || rule->expire_date_ms || rule->has_expire_markers) {
        xml_open(out, "Expiration");
        add_unless_zero(out, "Days", rule->expire_days);
        if (rule->expire_date_ms)
            xml_add(out, "Date", date_iso(rule->expire_date_ms).chars);
        if (rule->has_expire_markers)
            xml_add_bool(out, "ExpiredObjectDeleteMarker", rule->expire_markers);
        xml_close(out, "Expiration");
    }
    if (rule->noncurrent_days) {
        xml_open(out, "NoncurrentVersionExpiration");
        xml_add_number(out, "NoncurrentDays", rule->noncurrent_days);
        add_unless_zero(out, "NewerNoncurrentVersions", rule->newer_noncurrent_versions);
        xml_close(out, "NoncurrentVersionExpiration");
    }
    if (rule->abort_days) {
        xml_open(out, "AbortIncompleteMultipartUpload");
        xml_add_number(out, "DaysAfterInitiation", rule->abort_days);
        xml_close(out, "AbortIncompleteMultipartUpload");
    }
}

void rules_to_xml(const Lifecycle__Rules *rules, struct text *out)
{
    xml_begin(out, "LifecycleConfiguration");
    for (size_t i = 0; i < rules->n_rules; i++) {
        const Lifecycle__Rule *rule = rules->rules[i];

        xml_open(out, "Rule");
        xml_add(out, "ID", rule->id);
        write_filter(rule, out);
        xml_add(out, "Status", rule->enabled ? "Enabled" : "Disabled");
        transitions_to_xml(rule, out);
        write_actions(rule, out);
        xml_close(out, "Rule");
    }
    xml_close(out, "LifecycleConfiguration");
}

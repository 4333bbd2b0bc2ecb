#include "gateway/s3/replication/rules_xml.h"

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/s3/api/tags.h"

#define CLASS_SIGNS "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"

enum {
    RULE_ID_MAX_BYTES = 255,
    ROLE_MAX_BYTES = 2048,
    CLASS_MAX_BYTES = 32
};

static enum s3_error read_status(const struct xml_element *element, Replication__Switch *value,
                                 struct error *detail)
{
    const char *status = xml_child_text(element, "Status");

    if (!element)
        return S3_OK;
    if (!status || (strcmp(status, "Enabled") != 0 && strcmp(status, "Disabled") != 0))
        return s3_fail(detail, S3_MALFORMED_XML, "The Status in %s is Enabled or Disabled.",
                       element->name);
    *value = status[0] == 'E' ? REPLICATION__SWITCH__ENABLED : REPLICATION__SWITCH__DISABLED;
    return S3_OK;
}

static enum s3_error read_filter(const struct xml_element *element, Replication__Rule *rule,
                                 struct error *detail)
{
    const struct xml_element *filter = xml_child(element, "Filter");
    const struct xml_element *all = xml_child(filter, "And");
    const struct xml_element *tests = all ? all : filter ? filter : element;
    const char *prefix = xml_child_text(tests, "Prefix");

    if (filter && xml_child(element, "Prefix"))
        return s3_fail(detail, S3_MALFORMED_XML, "A Rule has a Filter or a Prefix, not both.");
    if (filter && filter->children && filter->children->next)
        return s3_fail(detail, S3_MALFORMED_XML, "Several tests in a Filter go inside an And.");
    if (all && !all->children)
        return s3_fail(detail, S3_MALFORMED_XML,
                       "An And needs tests. For the whole bucket, leave the Filter empty.");
    if (prefix && strlen(prefix) > OBJECT_KEY_MAX_BYTES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "A Prefix is longer than any key.");
    if (filter)
        rule->form = all ? REPLICATION__RULE__FORM__AND : REPLICATION__RULE__FORM__FILTER;
    rule->has_prefix = prefix != NULL;
    record_set_string(&rule->prefix, prefix ? prefix : "");
    return tags_from_xml(tests, OBJECT_MAX_TAGS, &rule->tags, &rule->n_tags, detail);
}

static bool read_arn(const char *arn, Replication__Rule *rule)
{
    if (!string_take_prefix(&arn, REPLICATION_ARN_PREFIX))
        return false;

    SCOPED_STRING *remote = xstrndup(arn, strcspn(arn, ":"));
    arn += strlen(remote);
    if (!string_take_prefix(&arn, "::") || !plain_name_is_valid(remote) ||
        !bucket_name_is_valid(arn))
        return false;
    record_set_string(&rule->remote, remote);
    record_set_string(&rule->bucket, arn);
    return true;
}

static enum s3_error read_destination(const struct xml_element *destination,
                                      Replication__Rule *rule, struct error *detail)
{
    const char *arn = xml_child_text(destination, "Bucket");
    const char *class = xml_child_text(destination, "StorageClass");

    if (!arn)
        return s3_fail(detail, S3_MALFORMED_XML, "A Rule needs a Destination with a Bucket.");
    if (!read_arn(arn, rule))
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "Invalid bucket ARN. Write " REPLICATION_ARN_PREFIX
                       "REMOTE::BUCKET, where REMOTE is one of `storectl remote list`.");
    if (class &&
        (!class[0] || class[strspn(class, CLASS_SIGNS)] || strlen(class) > CLASS_MAX_BYTES))
        return s3_fail(detail, S3_MALFORMED_XML, "A StorageClass is a name such as STANDARD_IA.");
    record_set_string(&rule->storage_class, class ? class : "");
    return read_status(xml_child(destination, "Metrics"), &rule->metrics, detail);
}

static enum s3_error read_switches(const struct xml_element *element, Replication__Rule *rule,
                                   struct error *detail)
{
    const struct xml_element *criteria = xml_child(element, "SourceSelectionCriteria");

    S3_TRY(read_status(xml_child(element, "DeleteMarkerReplication"), &rule->markers, detail));
    S3_TRY(read_status(xml_child(element, "DeleteReplication"), &rule->deletes, detail));
    S3_TRY(read_status(xml_child(element, "ExistingObjectReplication"), &rule->existing, detail));
    S3_TRY(read_status(xml_child(criteria, "SseKmsEncryptedObjects"), &rule->kms_objects, detail));
    S3_TRY(
        read_status(xml_child(criteria, "ReplicaModifications"), &rule->replica_changes, detail));

    if (rule->form != REPLICATION__RULE__FORM__BARE && !rule->markers)
        return s3_fail(detail, S3_INVALID_REQUEST,
                       "DeleteMarkerReplication must be specified in a Rule with a Filter.");
    if (rule->n_tags && (switch_is_on(rule->markers) || switch_is_on(rule->deletes)))
        return s3_fail(detail, S3_INVALID_REQUEST,
                       "Delete markers and deletions cannot be replicated by a rule that has a "
                       "Tag in its Filter.");
    return S3_OK;
}

static enum s3_error read_rule(const struct xml_element *element, Replication__Rule *rule,
                               struct error *detail)
{
    const char *id = xml_child_text(element, "ID");
    const char *priority = xml_child_text(element, "Priority");
    struct id generated = id_random();
    Replication__Switch status = REPLICATION__SWITCH__UNSAID;
    uint64_t number = 0;

    if (id && strlen(id) > RULE_ID_MAX_BYTES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "A rule's ID has at most %d characters.",
                       RULE_ID_MAX_BYTES);
    if (priority && (!parse_u64(priority, &number) || number > INT32_MAX))
        return s3_fail(detail, S3_INVALID_ARGUMENT, "Priority must be a whole number from 0 to %d.",
                       INT32_MAX);
    S3_TRY(read_status(element, &status, detail));
    record_set_string(&rule->id, id && id[0] ? id : id_text(&generated).chars);
    rule->enabled = switch_is_on(status);
    rule->has_priority = priority != NULL;
    rule->priority = (uint32_t)number;
    S3_TRY(read_filter(element, rule, detail));
    S3_TRY(read_destination(xml_child(element, "Destination"), rule, detail));
    return read_switches(element, rule, detail);
}

static bool prefixes_overlap(const Replication__Rule *a, const Replication__Rule *b)
{
    return strncmp(a->prefix, b->prefix, MIN(strlen(a->prefix), strlen(b->prefix))) == 0;
}

/* No version may leave it open which of two rules decides. */
static enum s3_error check_pair(const Replication__Rule *a, const Replication__Rule *b,
                                struct error *detail)
{
    if (strcmp(a->id, b->id) == 0)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "Two rules have the ID %s.", a->id);
    if (a->priority != b->priority)
        return S3_OK;
    if (a->has_priority && b->has_priority)
        return s3_fail(detail, S3_INVALID_REQUEST, "Found duplicate priority %u.", a->priority);
    if (rules_share_destination(a, b) && prefixes_overlap(a, b))
        return s3_fail(detail, S3_INVALID_REQUEST,
                       "The rules %s and %s have overlapping prefixes, so each needs a Priority of "
                       "its own.",
                       a->id, b->id);
    return S3_OK;
}

enum s3_error replication_from_xml(const struct xml_element *document, Replication__Rules *rules,
                                   struct error *detail)
{
    const char *role = xml_child_text(document, "Role");
    size_t count = xml_count(document, "Rule");

    if (count == 0 || count > REPLICATION_MAX_RULES)
        return s3_fail(detail, S3_MALFORMED_XML, "There must be 1 to %d rules.",
                       REPLICATION_MAX_RULES);
    if (role && strlen(role) > ROLE_MAX_BYTES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "The Role is too long.");
    record_set_string(&rules->role, role ? role : "");

    for (const struct xml_element *each = xml_child(document, "Rule"); each;
         each = xml_sibling(each)) {
        Replication__Rule *rule = replication_rules_add(rules);

        S3_TRY(read_rule(each, rule, detail));
        for (size_t i = 0; i + 1 < rules->n_rules; i++)
            S3_TRY(check_pair(rules->rules[i], rule, detail));
    }
    return S3_OK;
}

void replication_add_arn(struct text *out, const Replication__Rule *rule)
{
    text_printf(out, REPLICATION_ARN_PREFIX "%s::%s", rule->remote, rule->bucket);
}

static void write_status(struct text *out, const char *name, Replication__Switch value)
{
    if (!value)
        return;
    xml_open(out, name);
    xml_add(out, "Status", switch_is_on(value) ? "Enabled" : "Disabled");
    xml_close(out, name);
}

static void write_filter(const Replication__Rule *rule, struct text *out)
{
    if (rule->form != REPLICATION__RULE__FORM__BARE)
        xml_open(out, "Filter");
    if (rule->form == REPLICATION__RULE__FORM__AND)
        xml_open(out, "And");
    xml_add(out, "Prefix", rule->has_prefix ? rule->prefix : NULL);
    tags_add_xml(out, rule->tags, rule->n_tags);
    if (rule->form == REPLICATION__RULE__FORM__AND)
        xml_close(out, "And");
    if (rule->form != REPLICATION__RULE__FORM__BARE)
        xml_close(out, "Filter");
}

static void write_rule(const Replication__Rule *rule, struct text *out)
{
    SCOPED_TEXT arn = {0};

    xml_add(out, "ID", rule->id);
    if (rule->has_priority)
        xml_add_number(out, "Priority", rule->priority);
    write_filter(rule, out);
    xml_add(out, "Status", rule->enabled ? "Enabled" : "Disabled");
    if (rule->kms_objects || rule->replica_changes) {
        xml_open(out, "SourceSelectionCriteria");
        write_status(out, "SseKmsEncryptedObjects", rule->kms_objects);
        write_status(out, "ReplicaModifications", rule->replica_changes);
        xml_close(out, "SourceSelectionCriteria");
    }
    write_status(out, "ExistingObjectReplication", rule->existing);

    replication_add_arn(&arn, rule);
    xml_open(out, "Destination");
    xml_add(out, "Bucket", arn.data);
    xml_add(out, "StorageClass", rule->storage_class[0] ? rule->storage_class : NULL);
    write_status(out, "Metrics", rule->metrics);
    xml_close(out, "Destination");
    write_status(out, "DeleteMarkerReplication", rule->markers);
    write_status(out, "DeleteReplication", rule->deletes);
}

void replication_to_xml(const Replication__Rules *rules, struct text *out)
{
    xml_begin(out, "ReplicationConfiguration");
    xml_add(out, "Role", rules->role);
    for (size_t i = 0; i < rules->n_rules; i++) {
        xml_open(out, "Rule");
        write_rule(rules->rules[i], out);
        xml_close(out, "Rule");
    }
    xml_close(out, "ReplicationConfiguration");
}

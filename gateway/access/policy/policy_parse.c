#include "common/base/util.h"
#include "gateway/access/policy/pattern.h"
#include "gateway/access/policy/statement.h"

static void strings_free(struct strings *strings)
{
    for (size_t i = 0; i < strings->count; i++)
        free(strings->items[i]);
    free(strings->items);
}

struct policy *policy_share(struct policy *policy)
{
    if (policy)
        policy->references++;
    return policy;
}

bool policies_are_equal(const struct policy *a, const struct policy *b)
{
    return a == b || (a && b && strcmp(a->text, b->text) == 0);
}

void policy_free(struct policy *policy)
{
    if (!policy || --policy->references > 0)
        return;
    for (size_t i = 0; i < policy->statement_count; i++) {
        struct statement *statement = &policy->statements[i];
        for (size_t j = 0; j < statement->principal_count; j++)
            named_free(&statement->principals[j]);
        free(statement->principals);
        strings_free(&statement->action_patterns);
        strings_free(&statement->resources);
        for (size_t j = 0; j < statement->condition_count; j++)
            strings_free(&statement->conditions[j].values);
        free(statement->conditions);
    }
    free(policy->statements);
    json_decref(policy->document);
    free(policy->text);
    free(policy);
}

/* Wherever a policy has a list, one item may stand alone. */
static size_t item_count(const json_t *list)
{
    return json_is_array(list) ? json_array_size(list) : 1;
}

static json_t *item_at(json_t *list, size_t index)
{
    return json_is_array(list) ? json_array_get(list, index) : list;
}

static enum s3_error read_strings(struct strings *strings, json_t *list, const char *name,
                                  struct error *detail)
{
    if (item_count(list) == 0)
        return MALFORMED(detail, "%s is an empty list", name);
    for (size_t i = 0; i < item_count(list); i++) {
        json_t *item = item_at(list, i);
        char *string;
        if (json_is_string(item))
            string = xstrdup(json_string_value(item));
        else if (json_is_boolean(item))
            string = xstrdup(json_is_true(item) ? "true" : "false");
        else if (json_is_number(item))
            string = xasprintf("%.17g", json_number_value(item));
        else
            return MALFORMED(detail, "%s must be a string or a list of strings", name);
        *ARRAY_PUSH(strings->items, strings->count) = string;
    }
    return S3_OK;
}

static enum s3_error check_fields(json_t *object, const char *const *known, struct error *detail)
{
    const char *name;
    json_t *value;
    json_object_foreach(object, name, value) {
        const char *const *each = known;
        while (*each && strcmp(*each, name) != 0)
            each++;
        if (!*each)
            return MALFORMED(detail, "Unknown field %s", name);
    }
    return S3_OK;
}

/* `not_name` is NotAction or the like, which must be there if and only if Action is not. */
static enum s3_error find_either(json_t *statement, const char *not_name, json_t **value,
                                 bool *is_not, struct error *detail)
{
    const char *name = not_name + strlen("Not");
    json_t *plain = json_object_get(statement, name);
    json_t *negated = json_object_get(statement, not_name);
    *is_not = negated != NULL;
    *value = plain ? plain : negated;
    if (!*value)
        return MALFORMED(detail, "Missing required field %s", name);
    if (plain && negated)
        return MALFORMED(detail, "A statement has both %s and %s", name, not_name);
    return S3_OK;
}

static enum s3_error read_named(struct statement *statement, json_t *list,
                                bool (*parse)(const char *text, struct named *named),
                                struct error *detail)
{
    struct strings texts = {0};
    enum s3_error error = read_strings(&texts, list, "Principal", detail);

    for (size_t i = 0; i < texts.count && error == S3_OK; i++) {
        if (!parse(texts.items[i], ARRAY_PUSH(statement->principals, statement->principal_count)))
            error = MALFORMED(detail, "Invalid principal in policy: %s", texts.items[i]);
    }
    strings_free(&texts);
    return error;
}

static enum s3_error read_principal(const struct policy *policy, struct statement *statement,
                                    json_t *object, struct error *detail)
{
    json_t *principal;
    S3_TRY(find_either(object, "NotPrincipal", &principal, &statement->is_not_principal, detail));
    if (statement->is_not_principal && statement->effect == EFFECT_ALLOW)
        return MALFORMED(detail, "NotPrincipal goes only with the Deny effect");
    if (json_is_string(principal) && strcmp(json_string_value(principal), "*") == 0)
        return read_named(statement, principal, named_parse, detail);
    if (json_object_size(principal) == 0)
        return MALFORMED(detail, "Invalid principal in policy: write \"*\" or {\"AWS\": USER}");

    const char *kind;
    json_t *list;
    json_object_foreach(principal, kind, list) {
        if (strcmp(kind, "AWS") == 0 || strcmp(kind, "CanonicalUser") == 0)
            S3_TRY(read_named(statement, list, named_parse, detail));
        else if (strcmp(kind, "Federated") == 0 && policy->kind == POLICY_FOR_TRUST)
            S3_TRY(read_named(statement, list, named_parse_provider, detail));
        else
            return MALFORMED(detail, "Invalid principal in policy: there is no %s here", kind);
    }
    return S3_OK;
}

static bool add_action(const struct policy *policy, struct statement *statement, const char *name)
{
    if (policy->kind == POLICY_FOR_TRUST)
        return call_action_is_known(name, "sts:");
    return action_set_add(&statement->actions, name) ||
           (policy->kind == POLICY_FOR_IDENTITY && call_action_is_known(name, NULL));
}

static enum s3_error read_actions(const struct policy *policy, struct statement *statement,
                                  json_t *object, struct error *detail)
{
    json_t *list;
    struct strings *patterns = &statement->action_patterns;
    S3_TRY(find_either(object, "NotAction", &list, &statement->is_not_action, detail));
    S3_TRY(read_strings(patterns, list, "Action", detail));
    for (size_t i = 0; i < patterns->count; i++) {
        if (!add_action(policy, statement, patterns->items[i]))
            return MALFORMED(detail, "Policy has invalid action: %s", patterns->items[i]);
    }
    if (statement->is_not_action)
        statement->actions = ~statement->actions;
    return S3_OK;
}

static bool can_be_in_bucket(const char *resource, const char *bucket, unsigned flags)
{
    if (strcmp(resource, "*") == 0)
        return true;
    if (strncmp(resource, RESOURCE_PREFIX, strlen(RESOURCE_PREFIX)) != 0 ||
        ((flags & PATTERN_VARIABLES) && !pattern_has_valid_variables(resource)))
        return false;
    resource += strlen(RESOURCE_PREFIX);
    char *name = xstrndup(resource, strcspn(resource, "/"));
    bool matches =
        pattern_matches(name, bytes_of_string(bucket), PATTERN_WILDCARDS, &(struct matcher){0});
    free(name);
    return matches;
}

/* Whether it is the ARN of something that can be here. Ceph's users leave the account out. */
static bool settle_resource(char **resource, unsigned flags)
{
    const char *rest = *resource;

    if ((flags & PATTERN_VARIABLES) && !pattern_has_valid_variables(rest))
        return false;
    if (strcmp(rest, "*") == 0)
        return true;
    if (string_take_prefix(&rest, "arn:stripestore:s3:")) /* a destination of replication */
        return rest[0];
    if (string_take_prefix(&rest, RESOURCE_PREFIX))
        return rest[0] && rest[0] != '/';
    if (string_take_prefix(&rest, PRINCIPAL_PREFIX ":")) {
        char *full = xasprintf(ACCOUNT_PREFIX "%s", rest);
        free(*resource);
        *resource = full;
        return true;
    }
    if (string_take_prefix(&rest, "arn:aws:kms:") && strcmp(rest, "*") != 0)
        rest += strcspn(rest, ":") + (strchr(rest, ':') != NULL); /* the region */
    else if (rest == *resource && !string_take_prefix(&rest, PRINCIPAL_PREFIX))
        return false;
    return rest[0] == '*' || string_take_prefix(&rest, ACCOUNT_ID ":") ||
           string_take_prefix(&rest, "aws:policy/");
}

static enum s3_error read_resources(const struct policy *policy, struct statement *statement,
                                    json_t *object, struct error *detail)
{
    json_t *list;
    S3_TRY(find_either(object, "NotResource", &list, &statement->is_not_resource, detail));
    S3_TRY(read_strings(&statement->resources, list, "Resource", detail));
    for (size_t i = 0; i < statement->resources.count; i++) {
        char **resource = &statement->resources.items[i];

        if (policy->kind == POLICY_FOR_BUCKET) {
            if (!can_be_in_bucket(*resource, policy->bucket, policy->pattern_flags))
                return MALFORMED(detail, "Policy has invalid resource: %s", *resource);
        } else if (!settle_resource(resource, policy->pattern_flags)) {
            return MALFORMED(detail,
                             "Policy has invalid resource: %s. Write *, or an ARN of S3, or one of "
                             "IAM or KMS in the account " ACCOUNT_ID ", with known variables only",
                             *resource);
        }
    }
    return S3_OK;
}

/* `not_name` as for find_either(). */
static enum s3_error check_absent(json_t *statement, const char *not_name, const char *reason,
                                  struct error *detail)
{
    const char *name = not_name + strlen("Not");

    if (json_object_get(statement, name) || json_object_get(statement, not_name))
        return MALFORMED(detail, "Has prohibited field %s: %s", name, reason);
    return S3_OK;
}

static enum s3_error read_conditions(struct statement *statement, json_t *block, unsigned flags,
                                     struct error *detail)
{
    if (block && !json_is_object(block))
        return MALFORMED(detail, "Condition must be an object");
    const char *comparison;
    json_t *tests;
    json_object_foreach(block, comparison, tests) {
        if (json_object_size(tests) == 0)
            return MALFORMED(detail, "%s must be an object with a condition key", comparison);
        const char *key;
        json_t *values;
        json_object_foreach(tests, key, values) {
            struct condition *condition =
                ARRAY_PUSH(statement->conditions, statement->condition_count);
            condition->is_in_deny = statement->effect == EFFECT_DENY;
            condition->pattern_flags = flags;
            S3_TRY(read_strings(&condition->values, values, key, detail));
            S3_TRY(condition_init(condition, comparison, key, detail));
        }
    }
    return S3_OK;
}

static enum s3_error read_statement(struct policy *policy, json_t *object, struct error *detail)
{
    static const char *const fields[] = {"Sid",       "Effect",    "Principal", "NotPrincipal",
                                         "Action",    "NotAction", "Resource",  "NotResource",
                                         "Condition", NULL};
    if (!json_is_object(object))
        return MALFORMED(detail, "A statement must be an object");
    S3_TRY(check_fields(object, fields, detail));

    struct statement *statement = ARRAY_PUSH(policy->statements, policy->statement_count);
    const char *effect = json_string_value(json_object_get(object, "Effect"));
    if (effect && strcmp(effect, "Allow") == 0)
        statement->effect = EFFECT_ALLOW;
    else if (effect && strcmp(effect, "Deny") == 0)
        statement->effect = EFFECT_DENY;
    else
        return MALFORMED(detail, "Invalid effect: it must be Allow or Deny");

    statement->sid = json_string_value(json_object_get(object, "Sid"));
    S3_TRY(
        policy->kind == POLICY_FOR_IDENTITY
            ? check_absent(object, "NotPrincipal", "the policy is about whoever holds it", detail)
            : read_principal(policy, statement, object, detail));
    S3_TRY(read_actions(policy, statement, object, detail));
    S3_TRY(policy->kind == POLICY_FOR_TRUST
               ? check_absent(object, "NotResource", "a trust policy is about its role", detail)
               : read_resources(policy, statement, object, detail));
    return read_conditions(statement, json_object_get(object, "Condition"), policy->pattern_flags,
                           detail);
}

static enum s3_error read_version(struct policy *policy, struct error *detail)
{
    json_t *version = json_object_get(policy->document, "Version");
    const char *date = version ? json_string_value(version) : "2008-10-17";
    if (date && strcmp(date, "2012-10-17") == 0)
        policy->pattern_flags = PATTERN_VARIABLES;
    else if (!date || strcmp(date, "2008-10-17") != 0)
        return MALFORMED(detail, "The policy's Version must be 2012-10-17 or 2008-10-17");
    return S3_OK;
}

struct bytes policy_without_mark(struct bytes document)
{
    struct bytes mark = bytes_of_string("\xef\xbb\xbf");
    if (document.length < mark.length || memcmp(document.data, mark.data, mark.length) != 0)
        return document;
    return bytes_of(document.data + mark.length, document.length - mark.length);
}

static enum s3_error load_json(struct policy *policy, struct bytes text, struct error *detail)
{
    size_t limit = policy->kind == POLICY_FOR_BUCKET ? POLICY_MAX_BYTES : IDENTITY_POLICY_MAX_BYTES;
    if (text.length > limit)
        return MALFORMED(detail, "A policy may have at most %zu bytes", limit);
    if (memchr(text.data, '\0', text.length) || !utf8_is_valid(text.data, text.length))
        return MALFORMED(detail, "The policy is not UTF-8 text. Save it as UTF-8");

    json_error_t error;
    text = policy_without_mark(text);
    policy->text = xstrndup((const char *)text.data, text.length);
    policy->document =
        json_loadb((const char *)text.data, text.length, JSON_REJECT_DUPLICATES, &error);
    if (!policy->document)
        return MALFORMED(detail, "The policy is not valid JSON: line %d, column %d: %s", error.line,
                         error.column, error.text);
    if (!json_is_object(policy->document))
        return MALFORMED(detail, "The policy must be a JSON object");
    return S3_OK;
}

static enum s3_error read_policy(struct policy *policy, struct bytes document, struct error *detail)
{
    static const char *const fields[] = {"Version", "Id", "Statement", NULL};
    S3_TRY(load_json(policy, document, detail));
    S3_TRY(check_fields(policy->document, fields, detail));
    S3_TRY(read_version(policy, detail));

    json_t *statements = json_object_get(policy->document, "Statement");
    if (!statements || item_count(statements) == 0)
        return MALFORMED(detail, "Missing required field Statement");
    for (size_t i = 0; i < item_count(statements); i++) {
        struct error cause;
        if (read_statement(policy, item_at(statements, i), &cause) != S3_OK)
            return MALFORMED(detail, "Statement %zu: %s", i + 1, cause.message);
    }
    return S3_OK;
}

enum s3_error policy_parse(enum policy_kind kind, struct bytes document, const char *bucket,
                           struct policy **policy, struct error *detail)
{
    *policy = xcalloc(1, sizeof **policy);
    (*policy)->references = 1;
    (*policy)->kind = kind;
    string_copy((*policy)->bucket, sizeof(*policy)->bucket, bucket ? bucket : "");

    enum s3_error error = read_policy(*policy, document, detail);
    if (error != S3_OK) {
        policy_free(*policy);
        *policy = NULL;
    }
    return error;
}

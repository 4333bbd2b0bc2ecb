/* Finds a Deny that can never match, which would leave open what its owner takes for closed. */
#include "common/base/util.h"
#include "common/catalog/replication/rules.h"
#include "gateway/access/policy/statement.h"

struct lint {
    const struct policy *policy;
    const char *bucket;
    struct db *db;
    struct error *detail;
};

static bool exists(struct db *db, const struct named *named)
{
    struct standing standing = {0};

    if (named->kind == NAMED_USER)
        return user_exists(db, named->name);

    bool is_found = standing_find(db, ENTITY_ROLE, named->name, &standing) == STATUS_OK;
    standing_free(&standing);
    return is_found;
}

static enum s3_error check_principals(const struct lint *lint, const struct statement *statement)
{
    for (size_t i = 0; i < statement->principal_count; i++) {
        const struct named *named = &statement->principals[i];

        if (named->kind == NAMED_EVERYONE && statement->is_not_principal)
            return MALFORMED(lint->detail, "NotPrincipal has *, which leaves nobody to deny");
        if (lint->db && named->name && named->kind != NAMED_PROVIDER && !exists(lint->db, named))
            return MALFORMED(lint->detail, "Invalid principal in policy: there is no %s %s",
                             named->kind == NAMED_USER ? "user" : "role", named->name);
    }
    return S3_OK;
}

static enum s3_error check_variables(const struct lint *lint, const struct strings *patterns)
{
    for (size_t i = 0; i < patterns->count; i++) {
        const char *pattern = patterns->items[i];
        if (!(lint->policy->pattern_flags & PATTERN_VARIABLES) && strstr(pattern, "${") &&
            pattern_has_valid_variables(pattern))
            return MALFORMED(lint->detail, "The variable in %s needs \"Version\": \"2012-10-17\"",
                             pattern);
    }
    return S3_OK;
}

static bool matches_bucket(const struct lint *lint, const char *resource, const char *suffix)
{
    char *arn = xasprintf(RESOURCE_PREFIX "%s%s", lint->bucket, suffix);
    bool matches =
        pattern_matches(resource, bytes_of_string(arn),
                        PATTERN_WILDCARDS | lint->policy->pattern_flags, &(struct matcher){0});
    free(arn);
    return matches;
}

/* The parser has seen to it that the part before any slash fits the bucket's name. */
static bool matches_some_object(const char *resource)
{
    const char *slash = strchr(resource, '/');
    return strchr(resource, '*') || (slash && slash[1]);
}

static bool matches_every_object(const struct lint *lint, const char *resource)
{
    return resource[strlen(resource) - 1] == '*' && matches_bucket(lint, resource, "/");
}

/* Those that act on something that the statement's resources include. */
static action_set actions_in_reach(const struct lint *lint, const struct statement *statement)
{
    bool lists_bucket = false;
    bool lists_objects = false;
    for (size_t i = 0; i < statement->resources.count; i++) {
        const char *resource = statement->resources.items[i];
        lists_bucket |= matches_bucket(lint, resource, "");
        lists_objects |= statement->is_not_resource ? matches_every_object(lint, resource)
                                                    : matches_some_object(resource);
    }

    action_set reach = 0;
    for (enum action action = 0; action < ACTION_COUNT; action++) {
        bool is_listed = action_has_key(action) ? lists_objects : lists_bucket;
        if (action_traits[action].scope != ACTS_ON_SERVICE &&
            is_listed != statement->is_not_resource)
            reach |= ACTION_BIT(action);
    }
    return reach;
}

static enum s3_error fail_out_of_reach(const struct lint *lint, const char *pattern,
                                       action_set actions)
{
    enum action last = ACTION_COUNT - 1;
    while (!(actions & ACTION_BIT(last)))
        last--;
    if (action_traits[last].scope == ACTS_ON_SERVICE)
        return MALFORMED(lint->detail, "A bucket's policy has no say in %s", pattern);
    return MALFORMED(lint->detail,
                     "Action does not apply to any resource(s) in statement: %s acts on "
                     "%s%s%s",
                     pattern, RESOURCE_PREFIX, lint->bucket, action_has_key(last) ? "/*" : "");
}

static enum s3_error check_actions(const struct lint *lint, const struct statement *statement,
                                   action_set reach)
{
    if (statement->is_not_action && !(statement->actions & reach))
        return MALFORMED(lint->detail, "NotAction leaves no action on the statement's resources");

    for (size_t i = 0; !statement->is_not_action && i < statement->action_patterns.count; i++) {
        const char *pattern = statement->action_patterns.items[i];
        action_set actions = 0; /* stays empty for what this store refuses to everyone */
        action_set_add(&actions, pattern);
        if (actions && !(actions & reach))
            return fail_out_of_reach(lint, pattern, actions);
    }
    return S3_OK;
}

static enum s3_error check_conditions(const struct lint *lint, const struct statement *statement,
                                      action_set actions)
{
    for (size_t i = 0; i < statement->condition_count; i++) {
        const struct condition *condition = &statement->conditions[i];
        S3_TRY(check_variables(lint, &condition->values));
        S3_TRY(condition_check_can_hold(condition, actions, lint->detail));
    }
    return S3_OK;
}

static enum s3_error check_bucket_deny(const struct lint *lint, const struct statement *statement)
{
    action_set reach = actions_in_reach(lint, statement);
    S3_TRY(check_principals(lint, statement));
    S3_TRY(check_variables(lint, &statement->resources));
    S3_TRY(check_actions(lint, statement, reach));
    return check_conditions(lint, statement, statement->actions & reach);
}

static bool can_name_resource(const char *resource, const char *action)
{
    action_set actions = 0;

    if (strcmp(resource, "*") == 0)
        return true;
    if (string_take_prefix(&resource, PRINCIPAL_PREFIX))
        return call_action_is_known(action, "iam:") || call_action_is_known(action, "sts:");
    if (string_take_prefix(&resource, REPLICATION_ARN_PREFIX))
        return action_is_named(action, ACTION_USE_REMOTE) ||
               action_is_named(action, ACTION_REPLICATE_DELETES);
    if (!string_take_prefix(&resource, RESOURCE_PREFIX))
        return call_action_is_known(action, "kms:");
    if (!action_set_add(&actions, action))
        return false;
    for (enum action each = 0; each < ACTION_COUNT; each++) {
        bool fits = action_has_key(each) ? matches_some_object(resource) : !strchr(resource, '/');
        if (each == ACTION_LIST_ALL_MY_BUCKETS)
            fits = strcmp(resource, "*") == 0;
        if ((actions & ACTION_BIT(each)) && fits)
            return true;
    }
    return !actions; /* what this store refuses to everyone */
}

static enum s3_error check_identity_actions(const struct lint *lint,
                                            const struct statement *statement)
{
    for (size_t i = 0; i < statement->action_patterns.count; i++) {
        const char *action = statement->action_patterns.items[i];
        bool is_in_reach = false;

        for (size_t j = 0; j < statement->resources.count && !is_in_reach; j++)
            is_in_reach = can_name_resource(statement->resources.items[j], action);
        if (!is_in_reach)
            return MALFORMED(lint->detail,
                             "Action does not apply to any resource(s) in statement: %s", action);
    }
    return S3_OK;
}

static bool names_only_s3(const struct statement *statement)
{
    for (size_t i = 0; i < statement->action_patterns.count; i++) {
        if (call_action_is_known(statement->action_patterns.items[i], NULL))
            return false;
    }
    return !statement->is_not_action;
}

static enum s3_error check_sid(const struct lint *lint, const struct statement *statement)
{
    for (const struct statement *other = lint->policy->statements; other < statement; other++) {
        if (statement->sid && statement->sid[0] && other->sid &&
            strcmp(other->sid, statement->sid) == 0)
            return MALFORMED(lint->detail, "Another statement has the Sid %s", statement->sid);
    }
    return S3_OK;
}

/* None of these was stored by an earlier release, so an Allow is held to the rules too. */
static enum s3_error check_iam_statement(const struct lint *lint, const struct statement *statement)
{
    S3_TRY(check_sid(lint, statement));
    S3_TRY(check_variables(lint, &statement->resources));
    for (size_t i = 0; i < statement->condition_count; i++)
        S3_TRY(check_variables(lint, &statement->conditions[i].values));
    S3_TRY(check_principals(lint, statement));
    if (statement->effect == EFFECT_ALLOW)
        return S3_OK;
    if (statement->resources.count && !statement->is_not_action && !statement->is_not_resource)
        S3_TRY(check_identity_actions(lint, statement));
    return check_conditions(lint, statement, names_only_s3(statement) ? statement->actions : 0);
}

static enum s3_error check_statement(const struct lint *lint, const struct statement *statement)
{
    if (lint->policy->kind != POLICY_FOR_BUCKET)
        return check_iam_statement(lint, statement);
    return statement->effect == EFFECT_DENY ? check_bucket_deny(lint, statement) : S3_OK;
}

enum s3_error policy_lint(const struct policy *policy, struct db *db, struct error *detail)
{
    struct error cause;
    const struct lint lint = {policy, policy->bucket, db, &cause};
    for (size_t i = 0; i < policy->statement_count; i++) {
        if (check_statement(&lint, &policy->statements[i]) != S3_OK)
            return MALFORMED(detail, "Statement %zu: %s", i + 1, cause.message);
    }
    return S3_OK;
}

enum s3_error policy_validate(enum policy_kind kind, struct bytes document, struct db *db,
                              struct error *detail)
{
    struct policy *policy;
    S3_TRY(policy_parse(kind, document, NULL, &policy, detail));

    enum s3_error error = policy_lint(policy, db, detail);
    policy_free(policy);
    return error;
}

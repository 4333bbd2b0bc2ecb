#include "storectl/import/minio_policy.h"

#include <fnmatch.h>

#include "common/base/scoped.h"
#include "common/base/util.h"

#define ARN "arn:aws:s3:::"

enum scope {
    ON_SERVICE,
    ON_BUCKET,
    ON_OBJECT,
    SCOPE_COUNT
};

/* What MinIO checks, and the actions that the same requests need here. Beyond these it knows names
 * that no request needs there, such as s3:HeadBucket and s3:GetObjectVersionTagging. */
static const struct action {
    const char *name;
    enum scope scope;
    const char *also; /* one more action here, or NULL */
} actions[] = {
    {"s3:ListAllMyBuckets", ON_SERVICE, NULL},
    {"s3:CreateBucket", ON_BUCKET, NULL},
    {"s3:DeleteBucket", ON_BUCKET, NULL},
    {"s3:DeleteBucketPolicy", ON_BUCKET, NULL},
    {"s3:GetBucketCors", ON_BUCKET, NULL},
    {"s3:GetBucketLocation", ON_BUCKET, NULL},
    {"s3:GetBucketNotification", ON_BUCKET, NULL},
    {"s3:GetBucketObjectLockConfiguration", ON_BUCKET, NULL},
    {"s3:GetBucketPolicy", ON_BUCKET, "s3:GetBucketAcl"},
    {"s3:GetBucketPolicyStatus", ON_BUCKET, NULL},
    {"s3:GetBucketTagging", ON_BUCKET, NULL},
    {"s3:GetBucketVersioning", ON_BUCKET, NULL},
    {"s3:GetEncryptionConfiguration", ON_BUCKET, NULL},
    {"s3:GetLifecycleConfiguration", ON_BUCKET, NULL},
    {"s3:GetReplicationConfiguration", ON_BUCKET, NULL},
    {"s3:ListBucket", ON_BUCKET, "s3:ListBucketVersions"},
    {"s3:ListBucketMultipartUploads", ON_BUCKET, NULL},
    {"s3:ListBucketVersions", ON_BUCKET, NULL},
    {"s3:ListenBucketNotification", ON_BUCKET, NULL},
    {"s3:PutBucketCors", ON_BUCKET, NULL},
    {"s3:PutBucketNotification", ON_BUCKET, NULL},
    {"s3:PutBucketObjectLockConfiguration", ON_BUCKET, NULL},
    {"s3:PutBucketPolicy", ON_BUCKET, NULL},
    {"s3:PutBucketTagging", ON_BUCKET, NULL},
    {"s3:PutBucketVersioning", ON_BUCKET, NULL},
    {"s3:PutEncryptionConfiguration", ON_BUCKET, NULL},
    {"s3:PutLifecycleConfiguration", ON_BUCKET, NULL},
    {"s3:PutReplicationConfiguration", ON_BUCKET, NULL},
    {"s3:AbortMultipartUpload", ON_OBJECT, NULL},
    {"s3:BypassGovernanceRetention", ON_OBJECT, NULL},
    {"s3:DeleteObject", ON_OBJECT, "s3:DeleteObjectVersion"},
    {"s3:DeleteObjectTagging", ON_OBJECT, "s3:DeleteObjectVersionTagging"},
    {"s3:GetObject", ON_OBJECT, "s3:GetObjectVersion"},
    {"s3:GetObjectAttributes", ON_OBJECT, NULL},
    {"s3:GetObjectLegalHold", ON_OBJECT, NULL},
    {"s3:GetObjectRetention", ON_OBJECT, NULL},
    {"s3:GetObjectTagging", ON_OBJECT, "s3:GetObjectVersionTagging"},
    {"s3:GetObjectVersionAttributes", ON_OBJECT, NULL},
    {"s3:ListMultipartUploadParts", ON_OBJECT, NULL},
    {"s3:PutObject", ON_OBJECT, NULL},
    {"s3:PutObjectLegalHold", ON_OBJECT, NULL},
    {"s3:PutObjectRetention", ON_OBJECT, NULL},
    {"s3:PutObjectTagging", ON_OBJECT, "s3:PutObjectVersionTagging"},
};

/* No policy here may name these. */
static const char *const own_actions[] = {"s3:DeleteBucketCors", "s3:ForceDeleteBucket",
                                          "s3:HeadBucket",       "s3:ListenNotification",
                                          "s3:PutObjectFanOut",  "s3:ResetBucketReplicationState"};

/* A request has other values for these here, or none. */
static const char *const foreign_keys[] = {"aws:groups", "aws:principaltype",
                                           "s3:LocationConstraint", "s3:versionid"};

static bool is_among(const char *word, const char *const *words, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (strcasecmp(word, words[i]) == 0)
            return true;
    }
    return false;
}

static void add_once(json_t *list, const char *text)
{
    if (text && !list_has_text(list, text))
        json_array_append_new(list, json_string(text));
}

static void remark(json_t *remarks, const char *before, const char *after)
{
    SCOPED_STRING *sentence = xasprintf("%s%s", before, after);

    add_once(remarks, sentence);
}

/* One value stands for a list of it. */
static json_t *list_of(const json_t *object, const char *name)
{
    json_t *value = json_object_get(object, name);

    if (json_is_array(value))
        return json_incref(value);
    return value && !json_is_null(value) ? json_pack("[O]", value) : json_array();
}

static const char *text_at(const json_t *list, size_t index)
{
    const char *text = json_string_value(json_array_get(list, index));

    return text ? text : "";
}

static bool is_allow(const json_t *statement)
{
    return member_is(statement, "Effect", "Allow");
}

static bool names(const json_t *patterns, const char *action)
{
    for (size_t i = 0; i < json_array_size(patterns); i++) {
        const char *pattern = text_at(patterns, i);

        if (fnmatch(pattern, action, FNM_NOESCAPE) == 0 ||
            (strcmp(pattern, "s3:GetObjectVersion") == 0 && strcmp(action, "s3:GetObject") == 0))
            return true;
    }
    return false;
}

static bool covers(const json_t *statement, const char *action)
{
    json_auto_t *wanted = list_of(statement, "Action");
    json_auto_t *excepted = list_of(statement, "NotAction");

    return (json_array_size(wanted) ? names(wanted, action) : json_array_size(excepted) > 0) &&
           !names(excepted, action);
}

static json_t *actions_in(const json_t *statement, enum scope scope)
{
    json_t *found = json_array();

    for (const struct action *action = actions; action < actions + ARRAY_SIZE(actions); action++) {
        if (action->scope == scope && covers(statement, action->name)) {
            add_once(found, action->name);
            add_once(found, action->also);
        }
    }

    /* There it allows nothing, but it can be denied. */
    if (scope == ON_OBJECT && !is_allow(statement) && covers(statement, "s3:DeleteObjectVersion"))
        add_once(found, "s3:DeleteObjectVersion");
    return found;
}

static void remark_on_actions(const json_t *statement, json_t *remarks)
{
    json_auto_t *patterns = list_of(statement, "Action");
    SCOPED_TEXT lost = {0};

    for (size_t i = 0; i < json_array_size(patterns) && is_allow(statement); i++) {
        const char *name = text_at(patterns, i);

        if (strncmp(name, "s3:", 3) != 0 || strncmp(name, "s3:Re", 5) == 0 ||
            (is_among(name, own_actions, ARRAY_SIZE(own_actions)) &&
             strcmp(name, "s3:HeadBucket") != 0))
            text_printf(&lost, "%s%s", lost.length ? ", " : "",
                        strcmp(name, "*") ? name : "all but S3");
    }
    if (lost.length)
        remark(remarks, "these actions are MinIO's own, and were left out: ", lost.data);
}

/* There a user's id is their name. */
static char *with_names_for_ids(const char *text)
{
    struct text changed = {0};

    for (const char *found; (found = strstr(text, "${aws:userid}"));
         text = found + strlen("${aws:userid}"))
        text_printf(&changed, "%.*s${aws:username}", (int)(found - text), text);
    text_add(&changed, text);
    return text_take(&changed);
}

/* How much of a pattern names what the scope acts on, or 0. MinIO matches a bucket as "BUCKET/", so
 * a pattern for all of its objects also stands for the bucket. In doubt, `is_generous` decides. */
static size_t part_for(const char *pattern, enum scope scope, bool is_generous)
{
    size_t length = strlen(pattern);
    size_t head = strcspn(pattern, "/");
    const char *key = pattern + head + (head < length);
    bool is_any_key = strspn(key, "*") == strlen(key);

    if (length == 0)
        return 0;
    if (scope == ON_OBJECT)
        return strchr(pattern, '*') || key[0] ? length : 0;
    if (scope == ON_SERVICE)
        return head && strspn(pattern, "*") == head && is_any_key ? 1 : 0;
    if (head < length)
        return is_any_key ? head : 0;
    return !strpbrk(pattern, "*?") || pattern[length - 1] == '*' || is_generous ? length : 0;
}

static json_t *resources_in(const json_t *statement, const char *field, enum scope scope,
                            bool is_generous)
{
    json_auto_t *given = list_of(statement, field);
    json_t *found = json_array();

    for (size_t i = 0; i < json_array_size(given); i++) {
        const char *pattern = text_at(given, i);

        if (!string_take_prefix(&pattern, ARN) && strcmp(pattern, "*") != 0)
            continue;

        SCOPED_STRING *arn =
            xasprintf(ARN "%.*s", (int)part_for(pattern, scope, is_generous), pattern);
        SCOPED_STRING *named = with_names_for_ids(arn);
        add_once(found, strcmp(arn, ARN) ? named : NULL);
    }
    return found;
}

static json_t *translate_values(const json_t *tests, const char *key)
{
    json_auto_t *given = list_of(tests, key);
    json_t *values = json_array();
    size_t i;
    json_t *value;

    json_array_foreach(given, i, value) {
        SCOPED_STRING *text = with_names_for_ids(text_at(given, i));

        json_array_append_new(values,
                              json_is_string(value) ? json_string(text) : json_incref(value));
    }
    return values;
}

/* Sets `*is_whole` to false if it leaves any out. */
static json_t *translate_conditions(const json_t *statement, bool drops_all, bool *is_whole,
                                    json_t *remarks)
{
    json_t *given = json_object_get(statement, "Condition");
    json_t *conditions = json_object();
    const char *comparison, *key;
    json_t *tests, *unused;

    *is_whole = !given || json_is_null(given) || json_is_object(given);
    json_object_foreach(given, comparison, tests) {
        json_auto_t *kept = json_object();

        *is_whole &= json_is_object(tests);
        json_object_foreach(tests, key, unused) {
            bool is_id = strcasecmp(key, "aws:userid") == 0;

            if (drops_all || is_among(key, foreign_keys, ARRAY_SIZE(foreign_keys)) ||
                (is_id && json_object_get(tests, "aws:username"))) {
                remark(remarks,
                       is_allow(statement) ? "an Allow was left out, since it tests "
                                           : "a Deny holds whatever the value of ",
                       key);
                *is_whole = false;
            } else {
                json_object_set_new(kept, is_id ? "aws:username" : key,
                                    translate_values(tests, key));
            }
        }
        if (json_object_size(kept))
            json_object_set(conditions, comparison, kept);
    }
    return conditions;
}

/* NULL if it says nothing of the scope. */
static json_t *statement_in(const json_t *statement, enum scope scope, json_t *conditions)
{
    json_auto_t *listed = list_of(statement, "Resource");
    json_auto_t *excepted = list_of(statement, "NotResource");
    json_auto_t *found = actions_in(statement, scope);
    bool allows = is_allow(statement);
    bool is_negated = json_array_size(listed) == 0;
    const char *field = is_negated ? "NotResource" : "Resource";
    json_auto_t *resources = resources_in(statement, field, scope, is_negated == allows);

    if (!json_array_size(found) ||
        (allows && !json_array_size(listed) == !json_array_size(excepted)))
        return NULL;
    if (is_negated && !json_array_size(resources)) {
        field = "Resource";
        add_once(resources, ARN "*");
    } else if (!json_array_size(resources) || (is_negated && list_has_text(resources, ARN "*"))) {
        return NULL;
    }
    return json_pack("{s:s, s:O, s:O, s:O*}", "Effect", allows ? "Allow" : "Deny", "Action", found,
                     field, resources, "Condition",
                     json_object_size(conditions) ? conditions : NULL);
}

/* There an upload may have tags with no right but s3:PutObject. Only uploads have this key. */
static json_t *for_tagged_uploads(const json_t *statement)
{
    const json_t *granted = member(statement, "Action");

    if (!is_allow(statement) || !list_has_text(granted, "s3:PutObject") ||
        list_has_text(granted, "s3:PutObjectTagging"))
        return NULL;

    json_t *extra = json_deep_copy(statement);
    json_auto_t *only_uploads =
        json_pack("{s:{s:{s:s}}}", "Condition", "Null", "s3:ObjectCreationOperation", "false");
    json_object_set_new(extra, "Action", json_string("s3:PutObjectTagging"));
    json_object_update_recursive(extra, only_uploads);
    return extra;
}

/* A Deny is refused here unless some of its actions have each key that it tests. So one with
 * conditions stays in one piece. */
static bool join_denies(json_t *first, const json_t *second)
{
    if (!first || !second || is_allow(first) || !member(first, "Condition") ||
        !member(first, "Resource") || !member(second, "Resource"))
        return false;
    json_array_extend(member(first, "Action"), member(second, "Action"));
    for (size_t i = 0; i < json_array_size(member(second, "Resource")); i++)
        add_once(member(first, "Resource"), text_at(member(second, "Resource"), i));
    return true;
}

static void translate_statement(const json_t *statement, bool drops_conditions, json_t *statements,
                                json_t *remarks)
{
    bool is_whole;
    json_auto_t *conditions = translate_conditions(statement, drops_conditions, &is_whole, remarks);
    json_t *first = NULL;

    remark_on_actions(statement, remarks);
    for (enum scope scope = 0; scope < SCOPE_COUNT && (is_whole || !is_allow(statement)); scope++) {
        json_auto_t *piece = statement_in(statement, scope, conditions);

        if (!piece || join_denies(first, piece))
            continue;
        first = piece;
        json_array_append(statements, piece);
        json_array_append_new(statements, for_tagged_uploads(piece));
    }
}

json_t *minio_identity_policy(const json_t *policy, bool drops_conditions, json_t *remarks)
{
    json_auto_t *given = list_of(policy, "Statement");
    json_t *statements = json_array();

    for (size_t i = 0; i < json_array_size(given); i++)
        translate_statement(json_array_get(given, i), drops_conditions, statements, remarks);
    return json_pack("{s:s, s:o}", "Version", "2012-10-17", "Statement", statements);
}

bool minio_policy_denies(const json_t *policy)
{
    json_auto_t *statements = list_of(policy, "Statement");

    for (size_t i = 0; i < json_array_size(statements); i++) {
        if (!is_allow(json_array_get(statements, i)))
            return true;
    }
    return false;
}

static bool is_for_everyone(const json_t *statement)
{
    json_auto_t *principals = list_of(member(statement, "Principal"), "AWS");

    return member_is(statement, "Principal", "*") || list_has_text(principals, "*");
}

/* False if that leaves none. */
static bool drop_own_actions(json_t *statement, json_t *remarks)
{
    json_auto_t *given = list_of(statement, "Action");
    json_auto_t *kept = json_array();

    for (size_t i = 0; i < json_array_size(given); i++) {
        if (is_among(text_at(given, i), own_actions, ARRAY_SIZE(own_actions)))
            remark(remarks, "this action is MinIO's own, and was left out: ", text_at(given, i));
        else
            add_once(kept, text_at(given, i));
    }
    if (json_array_size(kept))
        json_object_set(statement, "Action", kept);
    return json_array_size(kept) > 0;
}

static bool has_wildcard_action(const json_t *statement)
{
    json_auto_t *given = list_of(statement, "Action");

    for (size_t i = 0; i < json_array_size(given); i++) {
        if (strpbrk(text_at(given, i), "*?"))
            return true;
    }
    return json_array_size(given) == 0;
}

/* In a bucket's policy, only a pattern without a slash stands for the bucket. */
static bool reaches(const json_t *statement, enum scope scope)
{
    json_auto_t *resources = list_of(statement, "Resource");

    for (size_t i = 0; i < json_array_size(resources); i++) {
        const char *pattern = text_at(resources, i);

        if (scope == ON_BUCKET ? !strchr(pattern, '/') : part_for(pattern, scope, false) > 0)
            return true;
    }
    return json_array_size(resources) == 0;
}

/* Names the actions that the statement covers in MinIO. False if there are none. */
static bool spell_out_actions(json_t *statement)
{
    json_auto_t *spelled = json_array();

    for (enum scope scope = ON_BUCKET; scope < SCOPE_COUNT; scope++) {
        json_auto_t *found = actions_in(statement, scope);

        for (size_t i = 0; i < json_array_size(found) && reaches(statement, scope); i++)
            add_once(spelled,
                     strcmp(text_at(found, i), "s3:CreateBucket") ? text_at(found, i) : NULL);
    }
    json_object_del(statement, "NotAction");
    json_object_set(statement, "Action", spelled);
    return json_array_size(spelled) > 0;
}

/* MinIO asks a bucket's policy only about requests that are not signed. What it allows to those is
 * no gain for anybody, unless a Deny narrows it. */
json_t *minio_bucket_policy(const json_t *policy, json_t *remarks)
{
    json_auto_t *given = list_of(policy, "Statement");
    json_auto_t *only_unsigned =
        json_pack("{s:{s:{s:s}}}", "Condition", "StringEquals", "aws:PrincipalType", "Anonymous");
    bool denies = minio_policy_denies(policy);
    json_t *statements = json_array();

    for (size_t i = 0; i < json_array_size(given); i++) {
        json_auto_t *statement = json_deep_copy(json_array_get(given, i));

        if (!is_for_everyone(statement)) {
            add_once(remarks,
                     "a statement that names users does nothing in MinIO, and was left out");
            continue;
        }
        if (has_wildcard_action(statement))
            add_once(remarks, "its wildcards became the actions that they cover in MinIO");
        if (denies || has_wildcard_action(statement) ? !spell_out_actions(statement)
                                                     : !drop_own_actions(statement, remarks))
            continue;
        if (json_array_size(member(statement, "Principal.AWS")) > 1)
            set_text(statement, "Principal", "*");
        if (denies) {
            add_once(remarks, "it has a Deny, so its statements got a condition that keeps them to "
                              "unsigned requests, as in MinIO");
            json_object_update_recursive(statement, only_unsigned);
        }
        json_array_append(statements, statement);
    }
    return json_pack("{s:s, s:o}", "Version", "2012-10-17", "Statement", statements);
}

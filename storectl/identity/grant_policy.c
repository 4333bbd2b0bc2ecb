#include "storectl/identity/grant_policy.h"

#include <ctype.h>

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/s3/sigv4.h"

#define S3_ARN "arn:aws:s3:::"

enum {
    NAME_SCOPE_BYTES = 80,
    NAME_DIGITS = 16
};

const char *const grant_level_names[GRANT_LEVELS] = {"read", "write", "full"};

/* Stored policies are recognised by these, so a change must still recognise the old lists. */
static const char *const reads[] = {"s3:GetObject*", NULL};
static const char *const writes[] = {"s3:GetObject*",
                                     "s3:PutObject",
                                     "s3:PutObjectTagging",
                                     "s3:DeleteObject",
                                     "s3:DeleteObjectTagging",
                                     "s3:AbortMultipartUpload",
                                     "s3:ListMultipartUploadParts",
                                     NULL};
static const char *const everything[] = {"s3:*", NULL};
static const char *const listings[] = {"s3:ListBucket", "s3:ListBucketVersions",
                                       "s3:ListBucketMultipartUploads", NULL};

/* Clients ask for these before they touch an object. */
static const char *const looks[] = {"s3:GetBucketLocation", "s3:GetBucketVersioning",
                                    "s3:GetBucketObjectLockConfiguration", NULL};

/* The scope is there for people, as far as a name can spell it. The hash tells scopes apart. */
char *grant_name(const char *scope)
{
    SCOPED_STRING *label = xstrndup(scope, MIN(strlen(scope), NAME_SCOPE_BYTES));
    char hash[SIGV4_HASH_SIZE];

    for (char *c = label; *c; c++) {
        if (!isalnum((unsigned char)*c) && !strchr(".@-", *c))
            *c = '_';
    }
    sigv4_hash(bytes_of_string(scope), hash);
    return xasprintf("grant-%s-%.*s", label, NAME_DIGITS, hash);
}

/* A pattern for all that starts with `text`. */
static char *starting_with(const char *text)
{
    struct text pattern = {0};

    for (; *text; text++) {
        if (strchr("*?$", *text))
            text_printf(&pattern, "${%c}", *text);
        else
            text_add_char(&pattern, *text);
    }
    text_add_char(&pattern, '*');
    return text_take(&pattern);
}

static json_t *allow(const char *sid, const char *const *actions, const char *resource)
{
    json_t *list = json_array();

    for (; *actions; actions++)
        json_array_append_new(list, json_string(*actions));
    return json_pack("{s:s, s:s, s:o, s:s+}", "Sid", sid, "Effect", "Allow", "Action", list,
                     "Resource", S3_ARN, resource);
}

json_t *grant_policy(const char *scope, enum grant_level level)
{
    static const char *const *const on_objects[GRANT_LEVELS] = {reads, writes, everything};
    SCOPED_STRING *bucket = xstrndup(scope, strcspn(scope, "/"));
    const char *prefix = scope[strlen(bucket)] ? scope + strlen(bucket) + 1 : "";
    SCOPED_STRING *keys = starting_with(prefix);
    SCOPED_STRING *objects = xasprintf("%s/%s", bucket, keys);

    json_t *listing = allow("Listing", listings, bucket);
    if (prefix[0])
        json_object_set_new(listing, "Condition",
                            json_pack("{s:{s:s}}", "StringLike", "s3:prefix", keys));
    return json_pack(
        "{s:s, s:[o, o, o]}", "Version", "2012-10-17", "Statement",
        allow("Objects", on_objects[level], objects), listing,
        allow("Bucket", level == GRANT_FULL && !prefix[0] ? everything : looks, bucket));
}

/* Undoes what grant_policy() does to a scope. Any other resource gives some other text. */
static char *scope_of(const char *resource)
{
    struct text scope = {0};
    const char *at = resource + MIN(strlen(resource), strlen(S3_ARN));

    for (; *at && *at != '*'; at++) {
        bool is_escape = at[0] == '$' && at[1] == '{' && at[2] && at[3] == '}';

        text_add_char(&scope, at[is_escape ? 2 : 0]);
        at += is_escape ? 3 : 0;
    }
    if (scope.length > 0 && strcspn(scope.data, "/") == scope.length - 1)
        text_truncate(&scope, scope.length - 1);
    return text_take(&scope);
}

json_t *grant_describe(const char *name, const json_t *policy)
{
    SCOPED_STRING *scope =
        scope_of(member_text(json_array_get(member(policy, "Statement"), 0), "Resource"));
    SCOPED_STRING *expected_name = grant_name(scope);

    for (enum grant_level level = 0; level < GRANT_LEVELS && !strcmp(name, expected_name);
         level++) {
        json_auto_t *expected = grant_policy(scope, level);

        if (json_equal(policy, expected))
            return object_of("scope", scope, "level", grant_level_names[level], NULL);
    }
    return NULL;
}

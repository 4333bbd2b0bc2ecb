#include "storectl/import/iam_plan.h"

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/import/details.h"
#include "storectl/import/minio_policy.h"

/* Names may hold dots, so nothing here looks one up with member(). */
#define FIND(object, path, name) json_object_get(member(object, path), name)

static void remark(json_t *plan, bool is_failure, const char *kind, const char *name,
                   const char *reason)
{
    json_array_append_new(member(plan, "remarks"),
                          json_pack("{s:o, s:s, s:b}", "name", json_sprintf("%s %s", kind, name),
                                    "reason", reason, "is_failure", is_failure));
}

static bool is_enabled(const json_t *item)
{
    return member_is(item, "status", "enabled") || member_is(item, "status", "on");
}

static void add_policy(json_t *plan, const char *name, json_t *original)
{
    SCOPED_STRING *text = json_dumps(original, JSON_COMPACT);

    json_object_set_new(member(plan, "policies"), name,
                        json_pack("{s:O, s:b, s:b}", "original", original, "denies",
                                  minio_policy_denies(original), "names_user",
                                  strcasestr(text, "aws:user") != NULL));
}

/* MinIO passes over a policy that no longer exists. */
static json_t *mapped_policies(const json_t *archive, const char *mappings, const char *holder)
{
    json_t *names = json_array();

    for (const char *next = member_text(FIND(archive, mappings, holder), "policy");
         *(next += strspn(next, ", "));) {
        SCOPED_STRING *name = xstrndup(next, strcspn(next, ","));

        next += strlen(name);
        if (FIND(archive, "policies", name) && !list_has_text(names, name))
            json_array_append_new(names, json_string(name));
    }
    return names;
}

static json_t *key_of(const json_t *account, bool is_on)
{
    return json_pack("{s:O, s:b}", "secret", member(account, "secretKey"), "is_enabled", is_on);
}

static json_t *add_user(json_t *plan, const char *name, bool is_on, json_t *policies)
{
    json_t *user = json_pack("{s:b, s:o, s:[], s:{}}", "is_enabled", is_on, "policies", policies,
                             "groups", "keys");

    json_object_set_new(member(plan, "users"), name, user);
    return user;
}

/* MinIO gives no right at all to a member of a disabled group. */
static void add_group(json_t *plan, const json_t *archive, const char *name, const json_t *group)
{
    size_t i;
    json_t *each;

    json_object_set_new(member(plan, "groups"), name,
                        json_pack("{s:o}", "policies",
                                  is_enabled(group)
                                      ? mapped_policies(archive, "group_mappings", name)
                                      : json_array()));
    if (!is_enabled(group))
        remark(plan, false, "group", name, "it is disabled, so it has no policies here");
    json_array_foreach(member(group, "members"), i, each) {
        json_t *user = json_is_string(each) ? FIND(plan, "users", json_string_value(each)) : NULL;

        json_array_append_new(member(user, "groups"), json_string(name));
        if (!is_enabled(group) && member_flag(user, "is_enabled")) {
            json_object_set_new(user, "is_enabled", json_false());
            remark(plan, false, "user", json_string_value(each),
                   "MinIO refuses everything to a member of a disabled group, so the user is "
                   "disabled");
        }
    }
}

/* The archive does not name the root user. It is the one parent that is no user, and that has
 * signed on nowhere: such accounts have more claims than these. */
static bool may_be_of_root(const json_t *archive, const json_t *account)
{
    static const char *const plain_claims[] = {
        "accessKey", "parent", "sa-policy", "sessionPolicy", "sessionPolicy-extracted", "exp"};
    const char *parent = member_text(account, "parent");
    size_t plain = 0;

    for (size_t i = 0; i < ARRAY_SIZE(plain_claims); i++)
        plain += FIND(account, "claims", plain_claims[i]) != NULL;
    return plain == json_object_size(member(account, "claims")) &&
           !FIND(archive, "users", parent) && !FIND(archive, "user_mappings", parent) &&
           !FIND(archive, "stsuser_mappings", parent) && !strpbrk(parent, "=:/") &&
           !json_array_size(member(account, "groups"));
}

static const char *infer_root(const json_t *archive)
{
    const char *root = NULL;
    const char *id;
    json_t *account;

    json_object_foreach(member(archive, "svcaccts"), id, account) {
        if (!may_be_of_root(archive, account))
            continue;
        if (root && !member_is(account, "parent", root))
            return NULL;
        root = member_text(account, "parent");
    }
    return root;
}

static json_t *root_user(json_t *plan, const char *root)
{
    if (!FIND(plan, "users", MINIO_ROOT_USER)) {
        json_auto_t *everything = json_pack("{s:[{s:s, s:s, s:s}]}", "Statement", "Effect", "Allow",
                                            "Action", "s3:*", "Resource", "*");
        SCOPED_STRING *reason = xasprintf("it has the service accounts of MinIO's root user, %s, "
                                          "and all of S3 but no admin rights",
                                          root);

        add_policy(plan, MINIO_ROOT_USER, everything);
        add_user(plan, MINIO_ROOT_USER, true, json_pack("[s]", MINIO_ROOT_USER));
        remark(plan, false, "user", MINIO_ROOT_USER, reason);
    }
    return FIND(plan, "users", MINIO_ROOT_USER);
}

/* NULL if it may be carried, and otherwise why not. */
static const char *describe_account(const json_t *account, json_t *key)
{
    const char *expiration = member_text(account, "expiration");
    int64_t expires_ms = time_from_iso(expiration);
    json_t *limit = member(account, "sessionPolicy");

    /* The years 1 and 1970 stand for never. */
    if (expires_ms > 0)
        set_number(key, "expires_at", expires_ms);
    else if (!expires_ms && expiration[0] && strncmp(expiration, "1970-01-01T00:00:00", 19) != 0)
        return "its expiration is not a time";
    if (member_text(limit, "Version")[0] ||
        (member(limit, "Statement") && !json_is_null(member(limit, "Statement"))))
        json_object_set(key, "limit", limit);
    else if (!json_is_object(limit) && member_is(account, "claims.sa-policy", "embedded-policy"))
        return "it has a policy of its own, which the archive lacks";
    return NULL;
}

static void add_account(json_t *plan, const json_t *archive, const char *root, const char *id,
                        const json_t *account, int64_t now_ms)
{
    const char *parent = member_text(account, "parent");
    bool is_of_user = FIND(archive, "users", parent);
    bool is_of_root = !is_of_user && root && strcmp(parent, root) == 0 &&
                      !FIND(archive, "users", MINIO_ROOT_USER) &&
                      !FIND(archive, "policies", MINIO_ROOT_USER);
    json_auto_t *key = key_of(account, is_enabled(account));
    const char *problem = describe_account(account, key);

    if (!is_of_user && !is_of_root)
        problem = may_be_of_root(archive, account)
                      ? "its parent is no user of the archive; if that is MinIO's root user, name "
                        "it with --root"
                      : "its parent signs on through LDAP or OIDC, and is no user here";
    if (problem) {
        remark(plan, true, "key", id, problem);
        return;
    }
    if (member(key, "expires_at") && member_number(key, "expires_at") <= now_ms) {
        remark(plan, false, "key", id, "it has expired, and was left out");
        return;
    }
    json_object_set(
        member(is_of_root ? root_user(plan, root) : FIND(plan, "users", parent), "keys"), id, key);
}

static void remark_on_the_rest(json_t *plan, const json_t *archive)
{
    const char *name;
    json_t *item;
    size_t i;

    json_object_foreach(member(archive, "stsuser_mappings"), name, item)
        remark(plan, false, "mapping", name,
               "it is for a sign-on through LDAP or STS; give its policies to a role");
    json_object_foreach(member(archive, "user_mappings"), name, item) {
        if (!FIND(archive, "users", name))
            remark(plan, false, "mapping", name,
                   "it is for no user of the archive, such as one of LDAP; give its policies to a "
                   "role");
    }
    json_object_foreach(member(archive, "group_mappings"), name, item) {
        if (!FIND(archive, "groups", name))
            remark(plan, false, "mapping", name,
                   "it is for no group of the archive, such as one of LDAP; give its policies to a "
                   "group here");
    }
    json_array_foreach(member(archive, "unknown"), i, item)
        remark(plan, false, "file", json_string_value(item),
               "it is no part of the export that is known here, and was not read");
    json_array_foreach(member(archive, "missing"), i, item)
        remark(plan, false, "file", json_string_value(item), "the archive lacks it");
}

json_t *iam_plan_make(const json_t *archive, const char *root, int64_t now_ms)
{
    json_t *plan = json_pack("{s:{}, s:{}, s:{}, s:[]}", "policies", "groups", "users", "remarks");
    const char *name;
    json_t *item;

    json_object_foreach(member(archive, "policies"), name, item)
        add_policy(plan, name, item);
    json_object_foreach(member(archive, "users"), name, item) {
        json_t *user =
            add_user(plan, name, is_enabled(item), mapped_policies(archive, "user_mappings", name));

        json_object_set_new(member(user, "keys"), name, key_of(item, true));
    }
    json_object_foreach(member(archive, "groups"), name, item)
        add_group(plan, archive, name, item);
    root = root ? root : infer_root(archive);
    json_object_foreach(member(archive, "svcaccts"), name, item)
        add_account(plan, archive, root, name, item, now_ms);
    remark_on_the_rest(plan, archive);
    if (json_object_size(member(plan, "users")))
        remark(plan, false, "action", "s3:ListAllMyBuckets",
               "a user who lacks it cannot list buckets here, where MinIO shows those that they "
               "can read");
    return plan;
}

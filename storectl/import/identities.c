#include "storectl/import/identities.h"

#include <ctype.h>
#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/names/keys.h"
#include "storectl/identity/iam.h"
#include "storectl/import/details.h"
#include "storectl/import/iam_archive.h"
#include "storectl/import/iam_plan.h"
#include "storectl/import/minio_policy.h"

#define PATH "/minio/"
#define POLICY_ARN "arn:aws:iam::" ACCOUNT_ID ":policy" PATH
#define DENY_ALL                                                                        \
    "{\"Version\":\"2012-10-17\",\"Statement\":[{\"Effect\":\"Deny\",\"Action\":\"*\"," \
    "\"Resource\":\"*\"}]}"

/* Each item of the plan gets `here`, its name in this cluster, once that is carried. One that has
 * lost a Deny gets `is_unsafe`. */
struct import {
    struct invocation *run;
    struct findings *findings;
    bool is_dry_run;
    json_t *plan;
    json_t *present; /* by kind, and by the name in lower case: what IAM listed at the start */
    json_t *summary;
};

static void add_finding(const struct import *import, enum finding_kind kind, const char *what,
                        const char *name, const char *reason)
{
    SCOPED_STRING *subject = xasprintf("%s %s", what, name);

    findings_add(import->findings, kind, (struct subject){.name = subject}, "%s", reason);
}

/* A refusal is a finding, and the import goes on. Any other failure ends it. */
static enum status tolerate(const struct import *import, enum status status, const char *what,
                            const char *name)
{
    if (status != STATUS_CONFLICT && status != STATUS_NOT_FOUND)
        return status;
    add_finding(import, FINDING_FAILED, what, name, import->run->error.message);
    return STATUS_OK;
}

static enum status change(const struct import *import, const char *action, json_t *parameters)
{
    if (!import->is_dry_run)
        return iam_call(import->run, action, parameters, NULL);
    json_decref(parameters);
    return STATUS_OK;
}

static void count(const struct import *import, const char *what)
{
    set_number(import->summary, what, member_number(import->summary, what) + 1);
}

static char *folded(const char *name)
{
    char *lower = xstrdup(name);

    for (char *c = lower; *c; c++)
        *c = (char)tolower((unsigned char)*c);
    return lower;
}

/* `kind` is User, Group or Policy. */
static enum status load_present(struct import *import, const char *kind, const char *action,
                                const char *list)
{
    SCOPED_STRING *field = xasprintf("%sName", kind);
    json_auto_t *items = NULL;
    json_t *by_name = json_object();
    size_t i;
    json_t *item;

    json_object_set_new(import->present, kind, by_name);
    TRY(iam_list(import->run, action,
                 strcmp(kind, "Policy") ? NULL : object_of("Scope", "Local", NULL), list, &items));
    json_array_foreach(items, i, item) {
        SCOPED_STRING *name = folded(member_text(item, field));

        json_object_set_new(
            by_name, name,
            object_of("name", member_text(item, field), "path", member_text(item, "Path"), NULL));
    }
    return STATUS_OK;
}

/* Its own name, or where that is invalid or somebody else's, one that begins with minio-. Sets
 * `*exists` if an earlier run has made it. NULL if neither will do. The caller frees it. */
static char *claim_name(const struct import *import, const char *kind, const char *name,
                        bool *exists)
{
    char *candidate = xstrdup(name);

    for (int round = 0; round < 2; round++) {
        SCOPED_STRING *lower = folded(candidate);
        json_t *found = json_object_get(member(import->present, kind), lower);

        *exists = found;
        if (user_name_is_valid(candidate) &&
            (!found || (member_is(found, "path", PATH) && member_is(found, "name", candidate) &&
                        !member(found, "is_claimed")))) {
            json_object_set_new(member(import->present, kind), lower,
                                object_of("name", candidate, "path", PATH, "is_claimed", "", NULL));
            return candidate;
        }
        free(candidate);
        candidate = xasprintf("minio-%s", name);
        for (char *c = candidate; *c; c++)
            *c = isalnum((unsigned char)*c) || strchr("._-+=,@", *c) ? *c : '_';
    }
    free(candidate);
    return NULL;
}

static enum status name_item(const struct import *import, const char *kind, const char *name,
                             char **here, bool *exists)
{
    SCOPED_STRING *what = folded(kind);

    *here = claim_name(import, kind, name, exists);
    if (!*here)
        return error_set(&import->run->error, STATUS_CONFLICT,
                         "its name is taken here, or is too long");
    if (strcmp(*here, name) != 0) {
        SCOPED_STRING *reason =
            xasprintf("its name is taken or not allowed here, so it is %s", *here);

        add_finding(import, FINDING_NOTE, what, name, reason);
    }
    return STATUS_OK;
}

/* Stores a translated policy. `document` is NULL if it says nothing here. */
typedef enum status policy_store(const struct import *import, const char *document, void *arg);

/* If IAM refuses the conditions, the policy is stored without them, which never gives more. */
static enum status store_translated(const struct import *import, const json_t *original,
                                    const char *what, const char *name, policy_store *store,
                                    void *arg)
{
    for (bool drops_conditions = false;; drops_conditions = true) {
        json_auto_t *remarks = json_array();
        json_auto_t *policy = minio_identity_policy(original, drops_conditions, remarks);
        SCOPED_STRING *document =
            json_array_size(member(policy, "Statement")) ? json_dumps(policy, JSON_COMPACT) : NULL;
        enum status status = store(import, document, arg);

        if (status != STATUS_OK && !drops_conditions &&
            iam_error_is(import->run, "MalformedPolicyDocument") &&
            strstr(document, "\"Condition\"")) {
            add_finding(import, FINDING_FAILED, what, name, import->run->error.message);
            continue;
        }
        for (size_t i = 0; i < json_array_size(remarks) && status == STATUS_OK; i++)
            add_finding(import, FINDING_NOTE, what, name,
                        json_string_value(json_array_get(remarks, i)));
        return status;
    }
}

static enum status update_policy(const struct import *import, const char *name,
                                 const char *document)
{
    SCOPED_STRING *arn = xasprintf(POLICY_ARN "%s", name);
    json_auto_t *versions = NULL;
    size_t i;
    json_t *version;

    TRY(iam_list(import->run, "ListPolicyVersions", object_of("PolicyArn", arn, NULL), "Versions",
                 &versions));
    json_array_foreach(versions, i, version) {
        if (!member_is(version, "IsDefaultVersion", "true"))
            TRY(change(
                import, "DeletePolicyVersion",
                object_of("PolicyArn", arn, "VersionId", member_text(version, "VersionId"), NULL)));
    }
    return change(
        import, "CreatePolicyVersion",
        object_of("PolicyArn", arn, "PolicyDocument", document, "SetAsDefault", "true", NULL));
}

struct managed {
    json_t *policy;
    const char *name;
    bool exists;
};

static enum status store_managed(const struct import *import, const char *document, void *arg)
{
    const struct managed *managed = arg;

    if (!document)
        return STATUS_OK;
    if (managed->exists)
        TRY(update_policy(import, managed->name, document));
    else
        TRY(change(import, "CreatePolicy",
                   object_of("PolicyName", managed->name, "Path", PATH, "PolicyDocument", document,
                             NULL)));
    set_text(managed->policy, "here", managed->name);
    count(import, "policies");
    return STATUS_OK;
}

static enum status import_policy(const struct import *import, const char *name, json_t *policy)
{
    SCOPED_STRING *here = NULL;
    struct managed managed = {.policy = policy};

    json_object_set(policy, "is_unsafe", member(policy, "denies"));
    TRY(name_item(import, "Policy", name, &here, &managed.exists));
    managed.name = here;
    TRY(store_translated(import, member(policy, "original"), "policy", name, store_managed,
                         &managed));
    json_object_del(policy, "is_unsafe");
    return STATUS_OK;
}

/* How a user or a group is tied to policies or groups. */
struct tie {
    const char *targets; /* in the plan, and in each holder there */
    const char *holder_parameter, *parameter, *prefix;
    const char *list_action, *list, *listed_name, *listed_arn;
    const char *add_action, *remove_action;
};

static const struct tie group_policies = {
    "policies",         "GroupName",  "PolicyArn", POLICY_ARN,          "ListAttachedGroupPolicies",
    "AttachedPolicies", "PolicyName", "PolicyArn", "AttachGroupPolicy", "DetachGroupPolicy"};
static const struct tie user_policies = {
    "policies",         "UserName",   "PolicyArn", POLICY_ARN,         "ListAttachedUserPolicies",
    "AttachedPolicies", "PolicyName", "PolicyArn", "AttachUserPolicy", "DetachUserPolicy"};
static const struct tie user_groups = {"groups",
                                       "UserName",
                                       "GroupName",
                                       "",
                                       "ListGroupsForUser",
                                       "Groups",
                                       "GroupName",
                                       "Arn",
                                       "AddUserToGroup",
                                       "RemoveUserFromGroup"};

static enum status change_tie(const struct import *import, const struct tie *tie,
                              const char *action, const char *holder, const char *target)
{
    SCOPED_STRING *value = xasprintf("%s%s", tie->prefix, target);

    return change(import, action,
                  object_of(tie->holder_parameter, holder, tie->parameter, value, NULL));
}

static void inherit(json_t *holder, const json_t *target, const char *flag)
{
    if (member_flag(target, flag))
        json_object_set_new(holder, flag, json_true());
}

/* Adds first and removes afterwards, so that no Deny lapses in between. */
static enum status sync_ties(const struct import *import, const struct tie *tie, json_t *holder,
                             const char *name, bool exists)
{
    json_auto_t *wanted = json_array();
    json_auto_t *present = NULL;
    size_t i;
    json_t *item;

    json_array_foreach(member(holder, tie->targets), i, item) {
        const json_t *target =
            json_object_get(member(import->plan, tie->targets), json_string_value(item));

        inherit(holder, target, "is_unsafe");
        inherit(holder, target, "names_user");
        if (!member(target, "here"))
            continue;
        json_array_append(wanted, member(target, "here"));
        TRY(change_tie(import, tie, tie->add_action, name, member_text(target, "here")));
    }
    if (exists)
        TRY(iam_list(import->run, tie->list_action, object_of(tie->holder_parameter, name, NULL),
                     tie->list, &present));
    json_array_foreach(present, i, item) {
        const char *target = member_text(item, tie->listed_name);

        if (strstr(member_text(item, tie->listed_arn), PATH) && !list_has_text(wanted, target))
            TRY(change_tie(import, tie, tie->remove_action, name, target));
    }
    return STATUS_OK;
}

static enum status make_group(const struct import *import, const char *name, json_t *group)
{
    SCOPED_STRING *here = NULL;
    bool exists;

    TRY(name_item(import, "Group", name, &here, &exists));
    if (!exists)
        TRY(change(import, "CreateGroup", object_of("GroupName", here, "Path", PATH, NULL)));
    TRY(sync_ties(import, &group_policies, group, here, exists));
    set_text(group, "here", here);
    count(import, "groups");
    return STATUS_OK;
}

static enum status import_group(const struct import *import, const char *name, json_t *group)
{
    enum status status = make_group(import, name, group);
    size_t i;
    json_t *item;

    json_array_foreach(member(group, "policies"), i, item) {
        if (status != STATUS_OK &&
            member_flag(json_object_get(member(import->plan, "policies"), json_string_value(item)),
                        "denies"))
            json_object_set_new(group, "is_unsafe", json_true());
    }
    return status;
}

struct key {
    const char *user;
    const char *id;
    const json_t *plan;
};

static enum status store_key(const struct import *import, const char *document, void *arg)
{
    const struct key *key = arg;
    int64_t expires_ms = member_number(key->plan, "expires_at");

    return change(import, "ImportAccessKey",
                  object_of("UserName", key->user, "AccessKeyId", key->id, "SecretAccessKey",
                            member_text(key->plan, "secret"), "Expiration",
                            expires_ms ? time_to_iso(expires_ms).chars : NULL, "PolicyDocument",
                            document || !member(key->plan, "limit") ? document : DENY_ALL, NULL));
}

/* IAM shows neither a key's secret nor its policy, so one that is here is made again. */
static enum status import_key(const struct import *import, struct key key, bool exists)
{
    const char *secret = member_text(key.plan, "secret");

    if (!access_key_id_is_valid(key.id) || strlen(key.id) >= ACCESS_KEY_ID_SIZE)
        return error_set(&import->run->error, STATUS_CONFLICT,
                         "an access key has %d to %d letters, digits and " ACCESS_KEY_ID_SIGNS,
                         ACCESS_KEY_ID_MIN_BYTES, ACCESS_KEY_ID_SIZE - 1);
    if (exists)
        TRY(change(import, "DeleteAccessKey",
                   object_of("UserName", key.user, "AccessKeyId", key.id, NULL)));
    if (!access_key_secret_is_valid(secret) || strlen(secret) >= ACCESS_KEY_SECRET_SIZE)
        return error_set(&import->run->error, STATUS_CONFLICT,
                         "a secret key is %d to %d ASCII characters", ACCESS_KEY_SECRET_MIN_BYTES,
                         ACCESS_KEY_SECRET_SIZE - 1);
    TRY(store_translated(import, member(key.plan, "limit"), "key", key.id, store_key, &key));
    if (!member_flag(key.plan, "is_enabled"))
        TRY(change(
            import, "UpdateAccessKey",
            object_of("UserName", key.user, "AccessKeyId", key.id, "Status", "Inactive", NULL)));
    count(import, "keys");
    return STATUS_OK;
}

static enum status import_keys(const struct import *import, json_t *user, const char *name,
                               bool exists)
{
    json_auto_t *listed = NULL;
    const char *id;
    json_t *key;
    size_t i;

    if (exists)
        TRY(iam_list(import->run, "ListAccessKeys", object_of("UserName", name, NULL),
                     "AccessKeyMetadata", &listed));

    json_auto_t *present = pluck(listed, "AccessKeyId");
    json_object_foreach(member(user, "keys"), id, key) {
        SCOPED_STRING *limit = json_dumps(member(key, "limit"), JSON_COMPACT);

        if (limit && strcasestr(limit, "aws:user"))
            json_object_set_new(user, "names_user", json_true());
        TRY(tolerate(import,
                     import_key(import, (struct key){name, id, key}, list_has_text(present, id)),
                     "key", id));
    }
    json_array_foreach(present, i, key) {
        if (!json_object_get(member(user, "keys"), json_string_value(key)))
            add_finding(import, FINDING_NOTE, "key", json_string_value(key),
                        "the archive does not have it, and it stays; see storectl key delete");
    }
    return STATUS_OK;
}

static enum status set_status(const struct import *import, const char *user, bool is_enabled)
{
    return change(import, "SetUserStatus",
                  object_of("UserName", user, "Status", is_enabled ? "Active" : "Inactive", NULL));
}

static enum status fill_user(const struct import *import, json_t *user, const char *name,
                             const char *here, bool exists)
{
    TRY(sync_ties(import, &user_policies, user, here, exists));
    TRY(sync_ties(import, &user_groups, user, here, exists));
    TRY(import_keys(import, user, here, exists));
    if (member_flag(user, "is_unsafe"))
        return error_set(&import->run->error, STATUS_CONFLICT,
                         "a Deny of its policies was not carried");
    if (member_flag(user, "names_user") && strcmp(name, here) != 0)
        return error_set(&import->run->error, STATUS_CONFLICT, "its policies depend on its name");
    return STATUS_OK;
}

/* A user is disabled until all that limits it is in place. */
static enum status import_user(const struct import *import, const char *name, json_t *user)
{
    SCOPED_STRING *here = NULL;
    struct error *error = &import->run->error;
    bool exists;

    TRY(name_item(import, "User", name, &here, &exists));
    if (!exists)
        TRY(change(import, "CreateUser", object_of("UserName", here, "Path", PATH, NULL)));
    TRY(set_status(import, here, false));

    enum status status = fill_user(import, user, name, here, exists);
    if (status != STATUS_OK)
        return error_set(error, status, "the user %s stays disabled: %s", here, error->message);
    count(import, "users");
    return member_flag(user, "is_enabled") ? set_status(import, here, true) : STATUS_OK;
}

static void note_leftovers(const struct import *import)
{
    const char *name;
    json_t *user;

    json_object_foreach(member(import->present, "User"), name, user) {
        if (member_is(user, "path", PATH) && !member(user, "is_claimed"))
            add_finding(import, FINDING_NOTE, "user", member_text(user, "name"),
                        "the archive no longer has it, and it stays; see storectl user delete");
    }
}

static enum status apply_plan(struct import *import)
{
    const char *name;
    json_t *item;
    size_t i;

    TRY(load_present(import, "User", "ListUsers", "Users"));
    TRY(load_present(import, "Group", "ListGroups", "Groups"));
    TRY(load_present(import, "Policy", "ListPolicies", "Policies"));
    json_array_foreach(member(import->plan, "remarks"), i, item)
        findings_add(
            import->findings, member_flag(item, "is_failure") ? FINDING_FAILED : FINDING_NOTE,
            (struct subject){.name = member_text(item, "name")}, "%s", member_text(item, "reason"));
    json_object_foreach(member(import->plan, "policies"), name, item)
        TRY(tolerate(import, import_policy(import, name, item), "policy", name));
    json_object_foreach(member(import->plan, "groups"), name, item)
        TRY(tolerate(import, import_group(import, name, item), "group", name));
    json_object_foreach(member(import->plan, "users"), name, item)
        TRY(tolerate(import, import_user(import, name, item), "user", name));
    note_leftovers(import);
    return STATUS_OK;
}

enum status import_identities(struct invocation *run, struct findings *findings, json_t *summary)
{
    static const char *const kinds[] = {"users", "groups", "policies", "keys"};
    const char *path = option_text(run, "iam");
    SCOPED_TEXT zip = {0};
    json_auto_t *archive = NULL;
    json_auto_t *present = json_object();

    TRY(file_read(path, IAM_ARCHIVE_MAX_BYTES, &zip, &run->error));
    if (iam_archive_parse(bytes_of(zip.data, zip.length), &archive, &run->error) != STATUS_OK)
        return error_set(&run->error, STATUS_INVALID, "%s: %s", path, run->error.message);

    json_auto_t *plan = iam_plan_make(archive, option_text(run, "root"), clock_wall_ms());
    struct import import = {run, findings, option_given(run, "dry-run"), plan, present, summary};
    for (size_t i = 0; i < ARRAY_SIZE(kinds); i++)
        set_number(summary, kinds[i], 0);
    TRY(apply_plan(&import));
    if (!option_given(run, "json"))
        say("%s users: %" PRId64 ", groups: %" PRId64 ", policies: %" PRId64 ", keys: %" PRId64 ".",
            import.is_dry_run ? "Would import" : "Imported", member_number(summary, "users"),
            member_number(summary, "groups"), member_number(summary, "policies"),
            member_number(summary, "keys"));
    return STATUS_OK;
}

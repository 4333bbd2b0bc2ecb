/* `policy`: managed policies, the cluster's own and the built-in ones. */
#include <limits.h>
#include <strings.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/commands.h"
#include "storectl/identity/holder.h"

#define BUILT_IN_ARN "arn:aws:iam::aws:"

enum {
    MAX_VERSIONS = 5 /* that IAM keeps of a policy */
};

static json_t *describe(const json_t *found)
{
    const char *arn = member_text(found, "Arn");
    json_t *json = object_of("name", member_text(found, "PolicyName"), "arn", arn, "version",
                             member_text(found, "DefaultVersionId"), NULL);

    json_object_set_new(json, "built_in",
                        json_boolean(strncmp(arn, BUILT_IN_ARN, strlen(BUILT_IN_ARN)) == 0));
    set_number(json, "attachments", atoll(member_text(found, "AttachmentCount")));
    return json;
}

static enum status list_policies(struct invocation *run, json_t **policies)
{
    return iam_list(run, "ListPolicies", object_of("MaxItems", "1000", NULL), "Policies", policies);
}

/* From the command's first argument: an ARN, or a name. The caller frees it. */
static enum status find_arn(struct invocation *run, char **arn)
{
    const char *name = run->arguments[0];
    json_auto_t *policies = NULL;
    size_t i;
    const json_t *policy;

    if (strncmp(name, "arn:", 4) == 0) {
        *arn = xstrdup(name);
        return STATUS_OK;
    }
    TRY(list_policies(run, &policies));
    json_array_foreach(policies, i, policy) {
        if (strcasecmp(member_text(policy, "PolicyName"), name) != 0)
            continue;
        if (*arn)
            return error_set(&run->error, STATUS_CONFLICT, "'%s' may be %s or %s: give the ARN",
                             name, *arn, member_text(policy, "Arn"));
        *arn = xstrdup(member_text(policy, "Arn"));
    }
    if (!*arn)
        return error_set(&run->error, STATUS_NOT_FOUND,
                         "no policy is called '%s'; see `storectl policy list`", name);
    return STATUS_OK;
}

enum status run_policy_create(struct invocation *run)
{
    SCOPED_TEXT document = {0};
    json_auto_t *made = NULL;

    TRY(read_policy_file(run, run->arguments[1], &document));
    TRY(iam_call(run, "CreatePolicy",
                 object_of("PolicyName", run->arguments[0], "PolicyDocument", document.data, NULL),
                 &made));

    json_auto_t *json = describe(member(made, "Policy"));
    report(run, json, "Created the policy %s. Next: `storectl policy attach`.", run->arguments[0]);
    return STATUS_OK;
}

enum status run_policy_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"NAME", "name", COLUMN_TEXT},
        {"BUILT-IN", "built_in", COLUMN_FLAG},
        {"ATTACHED", "attachments", COLUMN_NUMBER},
        {"ARN", "arn", COLUMN_TEXT},
        {0},
    };
    json_auto_t *found = NULL;
    json_auto_t *rows = json_array();

    TRY(list_policies(run, &found));
    for (size_t i = 0; i < json_array_size(found); i++)
        json_array_append_new(rows, describe(json_array_get(found, i)));
    report_table(run, rows, columns);
    return STATUS_OK;
}

/* The names of those of one kind to whom the policy is attached. */
static enum status list_holders(struct invocation *run, const char *arn,
                                const struct holder_kind *kind, json_t **names)
{
    SCOPED_STRING *list = xasprintf("Policy%ss", kind->noun);
    SCOPED_STRING *field = xasprintf("%sName", kind->noun);
    json_auto_t *found = NULL;

    TRY(iam_list(run, "ListEntitiesForPolicy",
                 object_of("PolicyArn", arn, "EntityFilter", kind->noun, NULL), list, &found));
    *names = pluck(found, field);
    return STATUS_OK;
}

enum status run_policy_show(struct invocation *run)
{
    static const char *const lists[HOLDER_KINDS] = {"users", "groups", "roles"};
    SCOPED_STRING *arn = NULL;
    json_auto_t *found = NULL;
    json_auto_t *version = NULL;

    TRY(find_arn(run, &arn));
    TRY(iam_call(run, "GetPolicy", object_of("PolicyArn", arn, NULL), &found));
    json_auto_t *json = describe(member(found, "Policy"));
    TRY(iam_call(run, "GetPolicyVersion",
                 object_of("PolicyArn", arn, "VersionId", member_text(json, "version"), NULL),
                 &version));
    json_object_set_new(json, "document", decode_policy(version, "PolicyVersion.Document"));
    for (size_t i = 0; i < HOLDER_KINDS; i++) {
        json_t *names = NULL;
        TRY(list_holders(run, arn, &holder_kinds[i], &names));
        json_object_set_new(json, lists[i], names);
    }

    if (option_given(run, "json")) {
        print_json(json);
        return STATUS_OK;
    }
    show_member("Policy", json, "name");
    show_member("ARN", json, "arn");
    show_member("Version", json, "version");
    show_member("Users", json, "users");
    show_member("Groups", json, "groups");
    show_member("Roles", json, "roles");
    print_json(member(json, "document"));
    return STATUS_OK;
}

/* Deletes the oldest versions but the default, until only `keep` are left in all. */
static enum status prune_versions(struct invocation *run, const char *arn, size_t keep)
{
    json_auto_t *versions = NULL;
    TRY(iam_list(run, "ListPolicyVersions", object_of("PolicyArn", arn, NULL), "Versions",
                 &versions));

    while (json_array_size(versions) > keep) {
        size_t i;
        size_t oldest = 0;
        long long lowest = LLONG_MAX;
        const json_t *version;

        json_array_foreach(versions, i, version) {
            const char *id = member_text(version, "VersionId");
            long long number = atoll(id + (id[0] == 'v'));

            if (number < lowest && !member_is(version, "IsDefaultVersion", "true")) {
                lowest = number;
                oldest = i;
            }
        }
        TRY(iam_call(run, "DeletePolicyVersion",
                     object_of("PolicyArn", arn, "VersionId",
                               member_text(json_array_get(versions, oldest), "VersionId"), NULL),
                     NULL));
        json_array_remove(versions, oldest);
    }
    return STATUS_OK;
}

enum status run_policy_update(struct invocation *run)
{
    SCOPED_TEXT document = {0};
    SCOPED_STRING *arn = NULL;
    json_auto_t *made = NULL;
    TRY(read_policy_file(run, run->arguments[1], &document));
    TRY(find_arn(run, &arn));

    /* IAM checks the document first, so one that it refuses costs no old version. */
    json_auto_t *parameters =
        object_of("PolicyArn", arn, "PolicyDocument", document.data, "SetAsDefault", "true", NULL);
    enum status status = iam_call(run, "CreatePolicyVersion", json_incref(parameters), &made);
    if (status == STATUS_CONFLICT && iam_error_is(run, "LimitExceeded") &&
        strstr(run->error.message, "versions")) {
        TRY(prune_versions(run, arn, MAX_VERSIONS - 1));
        status = iam_call(run, "CreatePolicyVersion", json_incref(parameters), &made);
    }
    TRY(status);

    json_auto_t *json =
        object_of("arn", arn, "version", member_text(made, "PolicyVersion.VersionId"), NULL);
    report(run, json, "The policy %s is now at %s.", run->arguments[0],
           member_text(json, "version"));
    return STATUS_OK;
}

static enum status detach_from_all(struct invocation *run, const char *arn,
                                   const struct holder_kind *kind)
{
    json_auto_t *names = NULL;

    TRY(list_holders(run, arn, kind, &names));
    for (size_t i = 0; i < json_array_size(names); i++) {
        struct holder holder = {kind, json_string_value(json_array_get(names, i))};

        if (!option_given(run, "force"))
            return error_set(&run->error, STATUS_CONFLICT,
                             "the policy is attached to the %s %s; --force detaches it from all",
                             kind->word, holder.name);
        TRY(holder_call(run, holder, "Detach*Policy", object_of("PolicyArn", arn, NULL), NULL));
    }
    return STATUS_OK;
}

enum status run_policy_delete(struct invocation *run)
{
    SCOPED_STRING *arn = NULL;

    TRY(find_arn(run, &arn));
    if (strncmp(arn, BUILT_IN_ARN, strlen(BUILT_IN_ARN)) == 0)
        return error_set(&run->error, STATUS_INVALID, "%s is built in, and cannot be deleted",
                         run->arguments[0]);
    for (size_t i = 0; i < HOLDER_KINDS; i++)
        TRY(detach_from_all(run, arn, &holder_kinds[i]));
    TRY(prune_versions(run, arn, 1));
    TRY(iam_call(run, "DeletePolicy", object_of("PolicyArn", arn, NULL), NULL));

    json_auto_t *json = object_of("arn", arn, NULL);
    report(run, json, "Deleted the policy %s.", run->arguments[0]);
    return STATUS_OK;
}

static enum status change_attachment(struct invocation *run, const char *action, const char *verb,
                                     const char *preposition)
{
    SCOPED_STRING *arn = NULL;
    struct holder holder;

    TRY(find_arn(run, &arn));
    TRY(holder_find(run, run->arguments[1], &holder));
    TRY(holder_call(run, holder, action, object_of("PolicyArn", arn, NULL), NULL));

    json_auto_t *json = object_of("arn", arn, "kind", holder.kind->word, "name", holder.name, NULL);
    report(run, json, "%s %s %s the %s %s.", verb, run->arguments[0], preposition,
           holder.kind->word, holder.name);
    return STATUS_OK;
}

enum status run_policy_attach(struct invocation *run)
{
    return change_attachment(run, "Attach*Policy", "Attached", "to");
}

enum status run_policy_detach(struct invocation *run)
{
    return change_attachment(run, "Detach*Policy", "Detached", "from");
}

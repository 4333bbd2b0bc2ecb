/* What `user`, `group` and `role` have in common, and a group's members. */
#include "storectl/identity/holders.h"

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/commands.h"
#include "storectl/identity/grant_policy.h"
#include "storectl/identity/holder.h"

static json_t *describe(const struct holder_kind *kind, const json_t *found)
{
    SCOPED_STRING *id = xasprintf("%sId", kind->noun);
    json_t *json = object_of("name", holder_name_in(kind, found), "id", member_text(found, id),
                             "arn", member_text(found, "Arn"), NULL);

    copy_time(json, "created_at", found, "CreateDate");
    if (kind != KIND_GROUP)
        json_object_set_new(json, "disabled", json_boolean(member_is(found, "Status", "Inactive")));
    if (kind == KIND_ROLE) {
        set_number(json, "max_session_s", atoll(member_text(found, "MaxSessionDuration")));
        copy_time(json, "last_used_at", found, "RoleLastUsed.LastUsedDate");
        json_object_set_new(json, "trust", decode_policy(found, "AssumeRolePolicyDocument"));
    }
    return json;
}

enum status holder_create(struct invocation *run, json_t *parameters, const char *next_step)
{
    struct holder holder = holder_of_command(run);
    json_auto_t *made = NULL;
    TRY(holder_call(run, holder, "Create*", parameters, &made));

    json_auto_t *json = describe(holder.kind, member(made, holder.kind->noun));
    report(run, json, "Created the %s %s, with no rights yet. Next: %s.", holder.kind->word,
           holder.name, next_step);
    return STATUS_OK;
}

enum status run_user_create(struct invocation *run)
{
    return holder_create(run, NULL, "`storectl key create`, and `grant` or `group add`");
}

enum status run_group_create(struct invocation *run)
{
    return holder_create(run, NULL, "`storectl grant`, and `group add`");
}

enum status run_holder_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"NAME", "name", COLUMN_TEXT},
        {"CREATED", "created_at", COLUMN_TIME},
        {"DISABLED", "disabled", COLUMN_FLAG},
        {"ARN", "arn", COLUMN_TEXT},
        {0},
    };
    const struct holder_kind *kind = holder_of_command(run).kind;
    json_auto_t *found = NULL;
    json_auto_t *rows = json_array();

    TRY(holders_list(run, kind, &found));
    for (size_t i = 0; i < json_array_size(found); i++)
        json_array_append_new(rows, describe(kind, json_array_get(found, i)));
    report_table(run, rows, columns);
    return STATUS_OK;
}

/* Sets `name` to the `field` of each item in one of the holder's lists. */
static enum status add_list(struct invocation *run, struct holder holder, const char *action,
                            const char *list, const char *field, json_t *json, const char *name)
{
    json_auto_t *items = NULL;
    TRY(holder_list(run, holder, action, list, &items));
    json_object_set_new(json, name, pluck(items, field));
    return STATUS_OK;
}

static enum status add_inline(struct invocation *run, struct holder holder, json_t *json)
{
    json_auto_t *policies = NULL;
    const char *name;
    json_t *policy;

    TRY(holder_read_inline(run, holder, &policies));
    json_object_set_new(json, "grants", json_array());
    json_object_set_new(json, "inline_policies", json_object());
    json_object_foreach(policies, name, policy) {
        json_t *grant = grant_describe(name, policy);

        if (grant)
            json_array_append_new(member(json, "grants"), grant);
        else
            json_object_set(member(json, "inline_policies"), name, policy);
    }
    return STATUS_OK;
}

static enum status read_holder(struct invocation *run, struct holder holder, json_t **json)
{
    json_auto_t *found = NULL;
    TRY(holder_call(run, holder, "Get*", NULL, &found));
    *json = describe(holder.kind, member(found, holder.kind->noun));

    if (holder.kind == KIND_USER) {
        TRY(add_list(run, holder, "ListGroupsForUser", "Groups", "GroupName", *json, "groups"));
        TRY(add_list(run, holder, "ListAccessKeys", "AccessKeyMetadata", "AccessKeyId", *json,
                     "keys"));
    }
    if (holder.kind == KIND_GROUP)
        TRY(add_list(run, holder, "GetGroup", "Users", "UserName", *json, "members"));
    TRY(add_list(run, holder, "ListAttached*Policies", "AttachedPolicies", "PolicyArn", *json,
                 "policies"));
    return add_inline(run, holder, *json);
}

static void print_holder(const struct holder_kind *kind, const json_t *json)
{
    say("%-16s %s%s", kind->noun, member_text(json, "name"),
        member_flag(json, "disabled") ? " (disabled)" : "");
    show_member("ARN", json, "arn");
    show_member("Groups", json, "groups");
    show_member("Members", json, "members");
    show_member("Keys", json, "keys");
    show_member("Policies", json, "policies");

    size_t i;
    const char *name;
    const json_t *item;
    json_array_foreach(member(json, "grants"), i, item)
        say("%-16s %s on %s", "Grant", member_text(item, "level"), member_text(item, "scope"));
    json_object_foreach(member(json, "inline_policies"), name, item) {
        say("%-16s %s", "Inline policy", name);
        print_json(item);
    }
    if (kind == KIND_ROLE) {
        say("%-16s %s", "Longest session",
            format_duration((uint64_t)member_number(json, "max_session_s") * 1000).chars);
        say("Trust policy");
        print_json(member(json, "trust"));
    }
}

enum status run_holder_show(struct invocation *run)
{
    struct holder holder = holder_of_command(run);
    json_auto_t *json = NULL;

    TRY(read_holder(run, holder, &json));
    if (option_given(run, "json"))
        print_json(json);
    else
        print_holder(holder.kind, json);
    return STATUS_OK;
}

/* What IAM wants gone before it deletes a holder. */
static const struct belonging {
    const struct holder_kind *kind; /* NULL for all */
    const char *list_action;
    const char *list;
    const char *field; /* names one in the list, unless that is of texts, and in the next action */
    const char *remove_action;
} belongings[] = {
    {KIND_USER, "ListAccessKeys", "AccessKeyMetadata", "AccessKeyId", "DeleteAccessKey"},
    {KIND_USER, "ListGroupsForUser", "Groups", "GroupName", "RemoveUserFromGroup"},
    {KIND_GROUP, "GetGroup", "Users", "UserName", "RemoveUserFromGroup"},
    {NULL, "ListAttached*Policies", "AttachedPolicies", "PolicyArn", "Detach*Policy"},
    {NULL, "List*Policies", "PolicyNames", "PolicyName", "Delete*Policy"},
};

static enum status remove_all(struct invocation *run, struct holder holder,
                              const struct belonging *belonging)
{
    json_auto_t *items = NULL;
    size_t i;
    const json_t *item;

    TRY(holder_list(run, holder, belonging->list_action, belonging->list, &items));
    json_array_foreach(items, i, item) {
        const char *name =
            json_is_string(item) ? json_string_value(item) : member_text(item, belonging->field);
        TRY(holder_call(run, holder, belonging->remove_action,
                        object_of(belonging->field, name, NULL), NULL));
    }
    return STATUS_OK;
}

/* Finds out, before anything is removed, what would stop the deletion half-way. */
static enum status check_user_can_go(struct invocation *run, struct holder user)
{
    json_auto_t *found = NULL;
    json_auto_t *keys = NULL;
    json_auto_t *usage = NULL;
    TRY(holder_call(run, user, "Get*", NULL, &found));
    TRY(holder_list(run, user, "ListAccessKeys", "AccessKeyMetadata", &keys));

    json_auto_t *ids = pluck(keys, "AccessKeyId");
    if (list_has_text(ids, getenv("AWS_ACCESS_KEY_ID")))
        return error_set(&run->error, STATUS_CONFLICT,
                         "this command signs with a key of %s; use another user's", user.name);
    TRY(admin_get(run, "usage", object_of("user", member_text(found, "User.UserName"), NULL),
                  &usage));
    if (member_number(json_array_get(member(usage, "usage"), 0), "buckets") > 0)
        return error_set(&run->error, STATUS_CONFLICT,
                         "%s owns buckets; first give them away with `storectl bucket set-owner`, "
                         "or delete them",
                         user.name);
    return STATUS_OK;
}

enum status run_holder_delete(struct invocation *run)
{
    struct holder holder = holder_of_command(run);
    bool is_forced = option_given(run, "force");

    if (is_forced && holder.kind == KIND_USER)
        TRY(check_user_can_go(run, holder));

    /* Its sessions must not go on with some of its policies, and without a Deny. */
    if (is_forced && holder.kind == KIND_ROLE)
        TRY(holder_call(run, holder, "Set*Status", object_of("Status", "Inactive", NULL), NULL));
    for (size_t i = 0; is_forced && i < ARRAY_SIZE(belongings); i++) {
        if (!belongings[i].kind || belongings[i].kind == holder.kind)
            TRY(remove_all(run, holder, &belongings[i]));
    }

    enum status status = holder_call(run, holder, "Delete*", NULL, NULL);
    if (status == STATUS_CONFLICT && !is_forced && iam_error_is(run, "DeleteConflict")) {
        SCOPED_STRING *cause = xstrdup(run->error.message);
        error_set(&run->error, status, "%s --force first removes its %spolicies and grants.", cause,
                  holder.kind == KIND_USER    ? "keys, memberships, "
                  : holder.kind == KIND_GROUP ? "members, "
                                              : "");
    }
    TRY(status);

    json_auto_t *json = object_of("name", holder.name, NULL);
    report(run, json, "Deleted the %s %s.", holder.kind->word, holder.name);
    return STATUS_OK;
}

static enum status set_disabled(struct invocation *run, bool is_disabled)
{
    struct holder holder = holder_of_command(run);
    TRY(holder_call(run, holder, "Set*Status",
                    object_of("Status", is_disabled ? "Inactive" : "Active", NULL), NULL));

    json_auto_t *json = object_of("name", holder.name, NULL);
    json_object_set_new(json, "disabled", json_boolean(is_disabled));
    report(run, json, "%s the %s %s.", is_disabled ? "Disabled" : "Enabled", holder.kind->word,
           holder.name);
    return STATUS_OK;
}

enum status run_holder_disable(struct invocation *run)
{
    return set_disabled(run, true);
}

enum status run_holder_enable(struct invocation *run)
{
    return set_disabled(run, false);
}

/* A misspelt name changes nothing. */
static enum status change_members(struct invocation *run, const char *action, const char *verb,
                                  const char *preposition)
{
    struct holder group = holder_of_command(run);
    json_auto_t *users = json_array();

    for (const char **user = run->arguments + 1; run->argument_count > 2 && *user; user++)
        TRY(holder_call(run, (struct holder){KIND_USER, *user}, "Get*", NULL, NULL));
    for (const char **user = run->arguments + 1; *user; user++) {
        TRY(holder_call(run, group, action, object_of("UserName", *user, NULL), NULL));
        json_array_append_new(users, json_string(*user));
        if (!option_given(run, "json"))
            say("%s %s %s %s.", verb, *user, preposition, group.name);
    }

    json_auto_t *json = json_pack("{s:s, s:O}", "group", group.name, "users", users);
    if (option_given(run, "json"))
        print_json(json);
    return STATUS_OK;
}

enum status run_group_add(struct invocation *run)
{
    return change_members(run, "AddUserToGroup", "Added", "to");
}

enum status run_group_remove(struct invocation *run)
{
    return change_members(run, "RemoveUserFromGroup", "Removed", "from");
}

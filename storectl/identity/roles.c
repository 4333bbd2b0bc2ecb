/* What only `role` has: trust, and sessions. */
#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/names/naming.h"
#include "storectl/commands.h"
#include "storectl/identity/holder.h"
#include "storectl/identity/holders.h"

static enum status trust_users(struct invocation *run, struct text *document)
{
    json_auto_t *arns = json_array();

    for (size_t i = 0; i < option_count(run, "user"); i++) {
        json_auto_t *found = NULL;
        TRY(holder_call(run, (struct holder){KIND_USER, option_item(run, "user", i)}, "Get*", NULL,
                        &found));
        json_array_append(arns, member(found, "User.Arn"));
    }

    json_auto_t *policy =
        json_pack("{s:s, s:[{s:s, s:{s:O}, s:s}]}", "Version", "2012-10-17", "Statement", "Effect",
                  "Allow", "Principal", "AWS", arns, "Action", "sts:AssumeRole");
    SCOPED_STRING *text = json_dumps(policy, JSON_COMPACT);
    text_add(document, text);
    return STATUS_OK;
}

static enum status take_trust(struct invocation *run, struct text *document)
{
    if (option_given(run, "user") == option_given(run, "trust"))
        return wrong_usage(run, "say who may take the role, with either --user or --trust");
    if (option_given(run, "user"))
        return trust_users(run, document);
    return read_policy_file(run, option_text(run, "trust"), document);
}

/* Sets the parameter to the option's duration in seconds, if that is given. */
static enum status pass_seconds(struct invocation *run, const char *option, json_t *parameters,
                                const char *name)
{
    const char *text = option_text(run, option);
    uint64_t duration_ms;

    if (!text)
        return STATUS_OK;
    if (!parse_duration(text, &duration_ms))
        return wrong_usage(run, "--%s: '%s' is not a duration, such as 30m or 8h", option, text);
    json_object_set_new(parameters, name, json_sprintf("%" PRIu64, duration_ms / 1000));
    return STATUS_OK;
}

enum status run_role_create(struct invocation *run)
{
    json_auto_t *parameters = json_object();
    SCOPED_TEXT trust = {0};

    TRY(pass_seconds(run, "max-session", parameters, "MaxSessionDuration"));
    TRY(take_trust(run, &trust));
    set_text(parameters, "AssumeRolePolicyDocument", trust.data);
    return holder_create(run, json_incref(parameters), "`storectl grant` or `policy attach`");
}

enum status run_role_trust(struct invocation *run)
{
    SCOPED_TEXT trust = {0};

    TRY(take_trust(run, &trust));
    TRY(holder_call(run, holder_of_command(run), "UpdateAssumeRolePolicy",
                    object_of("PolicyDocument", trust.data, NULL), NULL));

    json_auto_t *json = object_of("name", run->arguments[0], NULL);
    json_object_set_new(json, "trust", json_loads(trust.data, 0, NULL));
    report(run, json, "Replaced the trust policy of %s. Sessions that have begun go on.",
           run->arguments[0]);
    return STATUS_OK;
}

/* One who may take a role need not be allowed to read it, and then its path is taken to be /. */
static enum status find_role_arn(struct invocation *run, json_t *parameters)
{
    const char *name = run->arguments[0];
    json_auto_t *found = NULL;

    if (strncmp(name, "arn:", 4) == 0) {
        set_text(parameters, "RoleArn", name);
        return STATUS_OK;
    }

    enum status status = holder_call(run, holder_of_command(run), "Get*", NULL, &found);
    if (status != STATUS_DENIED)
        TRY(status);
    SCOPED_STRING *plain = xasprintf("arn:aws:iam::" ACCOUNT_ID ":role/%s", name);
    set_text(parameters, "RoleArn", found ? member_text(found, "Role.Arn") : plain);
    return STATUS_OK;
}

static void say_export(const char *variable, const char *value)
{
    SCOPED_TEXT word = {0};

    text_add_shell_word(&word, value);
    say("export %s=%s", variable, word.data);
}

enum status run_role_assume(struct invocation *run)
{
    const char *session = option_given(run, "session") ? option_text(run, "session") : "storectl";
    json_auto_t *parameters = object_of("RoleSessionName", session, NULL);
    json_auto_t *result = NULL;

    TRY(pass_seconds(run, "expires", parameters, "DurationSeconds"));
    TRY(find_role_arn(run, parameters));
    TRY(sts_call(run, "AssumeRole", json_incref(parameters), &result));

    const json_t *key = member(result, "Credentials");
    if (option_given(run, "json")) {
        json_auto_t *json = object_of("access_key", member_text(key, "AccessKeyId"), "secret_key",
                                      member_text(key, "SecretAccessKey"), "session_token",
                                      member_text(key, "SessionToken"), NULL);
        copy_time(json, "expires_at", key, "Expiration");
        print_json(json);
        return STATUS_OK;
    }
    say("# A temporary key of the role %s, until %s.", run->arguments[0],
        member_text(key, "Expiration"));
    say_export("AWS_ACCESS_KEY_ID", member_text(key, "AccessKeyId"));
    say_export("AWS_SECRET_ACCESS_KEY", member_text(key, "SecretAccessKey"));
    say_export("AWS_SESSION_TOKEN", member_text(key, "SessionToken"));
    return STATUS_OK;
}

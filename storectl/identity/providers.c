/* `provider`: the OpenID Connect providers whose tokens roles may trust. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/names/naming.h"
#include "storectl/commands.h"
#include "storectl/identity/iam.h"

static enum status pass_tags(struct invocation *run, json_t *parameters)
{
    for (size_t i = 0; i < option_count(run, "tag"); i++) {
        const char *tag = option_item(run, "tag", i);
        SCOPED_STRING *key = xstrndup(tag, strcspn(tag, "="));
        SCOPED_STRING *key_name = xasprintf("Tags.member.%zu.Key", i + 1);
        SCOPED_STRING *value_name = xasprintf("Tags.member.%zu.Value", i + 1);

        if (!tag[strlen(key)])
            return wrong_usage(run, "--tag: '%s' is not KEY=VALUE", tag);
        set_text(parameters, key_name, key);
        set_text(parameters, value_name, tag + strlen(key) + 1);
    }
    return STATUS_OK;
}

enum status run_provider_add(struct invocation *run)
{
    json_auto_t *parameters = object_of("Url", run->arguments[0], NULL);
    json_auto_t *made = NULL;

    if (!option_given(run, "client-id"))
        return wrong_usage(run, "give --client-id: the audience that its tokens must name");
    for (size_t i = 0; i < option_count(run, "client-id"); i++) {
        SCOPED_STRING *name = xasprintf("ClientIDList.member.%zu", i + 1);
        set_text(parameters, name, option_item(run, "client-id", i));
    }
    TRY(pass_tags(run, parameters));
    TRY(iam_call(run, "CreateOpenIDConnectProvider", json_incref(parameters), &made));

    json_auto_t *json = object_of("arn", member_text(made, "OpenIDConnectProviderArn"), NULL);
    report(run, json, "Added the provider. A role's trust policy names it as %s.",
           member_text(json, "arn"));
    return STATUS_OK;
}

static json_t *describe(const char *arn, const json_t *found)
{
    json_t *json = object_of("arn", arn, NULL);
    json_t *client_ids = json_array();
    json_t *tags = json_array();
    size_t i;
    const json_t *tag;

    copy_time(json, "created_at", found, "CreateDate");
    json_array_extend(client_ids, member(found, "ClientIDList.member"));
    json_array_foreach(member(found, "Tags.member"), i, tag)
        json_array_append_new(
            tags, json_sprintf("%s=%s", member_text(tag, "Key"), member_text(tag, "Value")));
    json_object_set_new(json, "client_ids", client_ids);
    json_object_set_new(json, "tags", tags);
    return json;
}

enum status run_provider_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"ARN", "arn", COLUMN_TEXT},
        {"CLIENT IDS", "client_ids", COLUMN_TEXT},
        {"TAGS", "tags", COLUMN_TEXT},
        {0},
    };
    json_auto_t *providers = NULL;
    json_auto_t *rows = json_array();

    TRY(iam_list(run, "ListOpenIDConnectProviders", NULL, "OpenIDConnectProviderList", &providers));
    for (size_t i = 0; i < json_array_size(providers); i++) {
        const char *arn = member_text(json_array_get(providers, i), "Arn");
        json_auto_t *found = NULL;

        TRY(iam_call(run, "GetOpenIDConnectProvider",
                     object_of("OpenIDConnectProviderArn", arn, NULL), &found));
        json_array_append_new(rows, describe(arn, found));
    }
    report_table(run, rows, columns);
    return STATUS_OK;
}

enum status run_provider_remove(struct invocation *run)
{
    const char *given = run->arguments[0];
    const char *scheme_end = strstr(given, "://");
    SCOPED_STRING *arn = strncmp(given, "arn:", 4) == 0
                             ? xstrdup(given)
                             : xasprintf("arn:aws:iam::" ACCOUNT_ID ":oidc-provider/%s",
                                         scheme_end ? scheme_end + strlen("://") : given);
    json_auto_t *parameters = object_of("OpenIDConnectProviderArn", arn, NULL);

    TRY(iam_call(run, "GetOpenIDConnectProvider", json_incref(parameters), NULL));
    TRY(iam_call(run, "DeleteOpenIDConnectProvider", json_incref(parameters), NULL));

    json_auto_t *json = object_of("arn", arn, NULL);
    report(run, json, "Removed the provider %s.", given);
    return STATUS_OK;
}

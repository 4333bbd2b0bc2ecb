/* `config` and `catalog`. */
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"

enum status run_config_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"SETTING", "name", COLUMN_TEXT},
        {"VALUE", "value", COLUMN_TEXT},
        {"FROM", "source", COLUMN_TEXT},
        {"MEANING", "help", COLUMN_TEXT},
        {0},
    };
    return admin_list(run, "config", columns);
}

enum status run_config_set(struct invocation *run)
{
    const char *first = run->arguments[0];
    const char *equals = strchr(first, '=');
    if (!equals == !run->arguments[1])
        return wrong_usage(run, "expected SECTION.KEY VALUE, or SECTION.KEY=VALUE");

    SCOPED_STRING *name = xstrndup(first, strcspn(first, "="));
    const char *value = equals ? equals + 1 : run->arguments[1];
    json_auto_t *reply = NULL;
    TRY(admin_post(run, "config", object_of("name", name, "value", value, NULL), &reply));
    report(run, reply, "%s is now %s in the whole cluster.", member_text(reply, "name"), value);
    return STATUS_OK;
}

enum status run_config_unset(struct invocation *run)
{
    json_auto_t *reply = NULL;
    TRY(admin_post(run, "config/unset", object_of("name", run->arguments[0], NULL), &reply));
    report(run, reply, "%s now comes from each daemon's config file.", member_text(reply, "name"));
    return STATUS_OK;
}

enum status run_catalog_accept(struct invocation *run)
{
    json_auto_t *reply = NULL;
    TRY(admin_post(run, "catalog/accept", NULL, &reply));
    report(run, reply, "%s",
           member_flag(reply, "was_fenced")
               ? "The catalog takes changes again. Next: storectl scrub --wait"
               : "The catalog is not behind the nodes, so nothing was changed.");
    return STATUS_OK;
}

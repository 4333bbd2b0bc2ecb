/* `remote`. */
#include "common/catalog/names/remotes.h"

#include "common/base/scoped.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/secret.h"

static enum status pass_options(struct invocation *run, json_t *arguments)
{
    uint64_t bytes_per_s = 0;

    TRY(option_size(run, "rate", &bytes_per_s));
    if (option_given(run, "rate"))
        set_number(arguments, "bytes_per_s", (int64_t)bytes_per_s);
    set_text(arguments, "region", option_text(run, "region"));
    TRY(pass_ca(run, arguments));
    return pass_given_key(run, arguments);
}

enum status run_remote_add(struct invocation *run)
{
    json_auto_t *arguments = object_of("name", run->arguments[0], "url", run->arguments[1], NULL);
    json_auto_t *reply = NULL;

    if (!option_given(run, "access-key"))
        return wrong_usage(run, "give a key of that store: --access-key ID --secret-key -");
    TRY(pass_options(run, arguments));
    TRY(admin_post(run, "remotes", json_incref(arguments), &reply));
    report(run, reply, "Added the remote %s.", member_text(reply, "name"));
    return STATUS_OK;
}

enum status run_remote_set(struct invocation *run)
{
    json_auto_t *arguments =
        object_of("name", run->arguments[0], "url", option_text(run, "url"), NULL);
    json_auto_t *reply = NULL;

    TRY(pass_options(run, arguments));
    if (json_object_size(arguments) == 1)
        return wrong_usage(run, "say what to change, such as --rate 50M");
    TRY(admin_post(run, "remotes/set", json_incref(arguments), &reply));
    report(run, reply, "Changed the remote %s.", member_text(reply, "name"));
    return STATUS_OK;
}

enum status run_remote_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"NAME", "name", COLUMN_TEXT},
        {"URL", "url", COLUMN_TEXT},
        {"REGION", "region", COLUMN_TEXT},
        {"ACCESS KEY", "access_key", COLUMN_TEXT},
        {"OWN CA", "has_ca", COLUMN_FLAG},
        {"LIMIT", "bytes_per_s", COLUMN_RATE},
        {0},
    };
    json_auto_t *reply = NULL;
    json_t *remote;
    size_t i;

    TRY(admin_get(run, "remotes", NULL, &reply));
    json_array_foreach(member(reply, "remotes"), i, remote) {
        if (!option_given(run, "json") && member_number(remote, "bytes_per_s") == 0)
            set_text(remote, "bytes_per_s", "none");
    }
    report_table(run, member(reply, "remotes"), columns);
    return STATUS_OK;
}

enum status run_remote_remove(struct invocation *run)
{
    json_auto_t *reply = NULL;

    TRY(admin_post(run, "remotes/remove", object_of("name", run->arguments[0], NULL), &reply));
    report(run, reply, "Removed the remote %s.", member_text(reply, "name"));
    return STATUS_OK;
}

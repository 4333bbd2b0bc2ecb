/* `target`. */
#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/events/target_url.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/secret.h"

static enum status pass_options(struct invocation *run, json_t *arguments)
{
    const char *source = option_text(run, "secret");
    SCOPED_TEXT secret = {0};

    if (source && *source) {
        TRY(read_secret_option(run, "secret", TARGET_SECRET_MAX_BYTES, &secret));
        if (!utf8_is_valid(secret.data, secret.length))
            return error_set(&run->error, STATUS_INVALID, "a secret is one line of ASCII");
    }
    if (source)
        set_text(arguments, "secret", text_string(&secret));
    return pass_ca(run, arguments);
}

enum status run_target_add(struct invocation *run)
{
    json_auto_t *arguments = object_of("name", run->arguments[0], "url", run->arguments[1], NULL);
    json_auto_t *reply = NULL;

    TRY(pass_options(run, arguments));
    TRY(admin_post(run, "targets", json_incref(arguments), &reply));
    report(run, reply, "Added the target %s. Buckets name it as %s", member_text(reply, "name"),
           member_text(reply, "arn"));
    return STATUS_OK;
}

enum status run_target_set(struct invocation *run)
{
    json_auto_t *arguments =
        object_of("name", run->arguments[0], "url", option_text(run, "url"), NULL);
    json_auto_t *reply = NULL;

    TRY(pass_options(run, arguments));
    if (json_object_size(arguments) == 1)
        return wrong_usage(run, "say what to change: --url, --secret or --ca");
    TRY(admin_post(run, "targets/set", json_incref(arguments), &reply));
    report(run, reply, "Changed the target %s.", member_text(reply, "name"));
    return STATUS_OK;
}

enum status run_target_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"NAME", "name", COLUMN_TEXT},         {"URL", "url", COLUMN_TEXT},
        {"BUCKETS", "buckets", COLUMN_TEXT},   {"SENT", "sent", COLUMN_NUMBER},
        {"BACKLOG", "backlog", COLUMN_NUMBER}, {"DROPPED", "dropped", COLUMN_NUMBER},
        {"TROUBLE", "trouble", COLUMN_TEXT},   {0},
    };
    return admin_list(run, "targets", columns);
}

enum status run_target_remove(struct invocation *run)
{
    json_t *arguments = object_of("name", run->arguments[0], NULL);
    json_auto_t *reply = NULL;

    pass_flag(run, "force", arguments, "force");
    TRY(admin_post(run, "targets/remove", arguments, &reply));

    int64_t dropped = member_number(reply, "dropped");
    if (dropped)
        complain("warning: dropped %" PRId64 " change%s that waited for it", dropped,
                 plural(dropped));
    report(run, reply, "Removed the target %s.", member_text(reply, "name"));
    return STATUS_OK;
}

enum status run_target_test(struct invocation *run)
{
    json_auto_t *reply = NULL;

    TRY(admin_post(run, "targets/test", object_of("name", run->arguments[0], NULL), &reply));
    report(run, reply, "%s took a test event.", member_text(reply, "name"));
    return STATUS_OK;
}

enum status run_target_flush(struct invocation *run)
{
    json_auto_t *reply = json_pack("{s:b}", "sent", true);

    TRY(job_finish(run, "events"));
    report(run, reply, "Every event so far has been sent.");
    return STATUS_OK;
}

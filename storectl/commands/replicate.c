/* `replicate`. */
#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/progress.h"

enum {
    FIRST_POLL_MS = 20,
    MAX_POLL_MS = 500,
    PATIENCE_MS = 15000 /* with trouble and no progress, with no repaird, or with no gateway */
};

/* The bucket, the remote and its bucket, as the routes take them. */
static enum status parse_names(struct invocation *run, json_t **names)
{
    const char *destination = run->arguments[1];
    SCOPED_STRING *remote = xstrndup(destination, strcspn(destination, "/"));
    const char *bucket = destination + strlen(remote);

    if (!remote[0] || !bucket[0] || !bucket[1] || strchr(bucket + 1, '/'))
        return wrong_usage(run, "'%s' is not REMOTE/BUCKET", destination);
    *names =
        object_of("bucket", run->arguments[0], "remote", remote, "remote_bucket", bucket + 1, NULL);
    return STATUS_OK;
}

static void add_display_members(json_t *link)
{
    int64_t lag_ms = member_number(link, "lag_ms");
    const char *trouble = member_text(link, "trouble");

    json_object_set_new(
        link, "to",
        json_sprintf("%s/%s", member_text(link, "remote"), member_text(link, "remote_bucket")));
    set_text(link, "lag", lag_ms ? format_duration((uint64_t)lag_ms).chars : "0");
    set_text(link, "note", trouble[0] ? trouble : member_text(link, "pass.finding"));
}

static enum status refresh(struct invocation *run, json_t **link)
{
    json_auto_t *reply = NULL;
    const json_t *each;
    size_t i;

    TRY(admin_get(run, "replication", object_of("bucket", member_text(*link, "bucket"), NULL),
                  &reply));
    json_array_foreach(member(reply, "replication"), i, each) {
        if (member_is(each, "remote", member_text(*link, "remote")) &&
            member_is(each, "remote_bucket", member_text(*link, "remote_bucket"))) {
            json_decref(*link);
            *link = json_deep_copy(each);
            return STATUS_OK;
        }
    }
    return error_set(&run->error, STATUS_NOT_FOUND, "the replication was ended meanwhile");
}

/* Under a steady load some change always waits, so only those from before the wait count. It had
 * lasted `waited_ms` when `link` was asked for. */
static bool has_caught_up(const json_t *link, uint64_t waited_ms)
{
    return !member_flag(link, "pass.running") && member_number(link, "failing") == 0 &&
           (member_number(link, "backlog") == 0 ||
            (!member_text(link, "trouble")[0] &&
             (uint64_t)member_number(link, "lag_ms") < waited_ms));
}

static enum status give_up(struct invocation *run, const json_t *link)
{
    int64_t backlog = member_number(link, "backlog");

    return error_set(&run->error, STATUS_UNAVAILABLE,
                     "%" PRId64 " change%s cannot be sent yet, and will be tried again: %s",
                     backlog, plural(backlog),
                     member_number(link, "repairds") ? member_text(link, "trouble")
                                                     : "no repaird is running");
}

static enum status follow(struct invocation *run, json_t **link, struct progress *progress)
{
    uint64_t began_ms = clock_now_ms();
    uint64_t moved_ms = began_ms;
    uint64_t waited_ms = 0;

    for (uint64_t pause = FIRST_POLL_MS; !has_caught_up(*link, waited_ms);
         pause = MIN(pause * 3 / 2, MAX_POLL_MS)) {
        int64_t sent = member_number(*link, "sent");

        clock_sleep_ms(pause);
        uint64_t asked_ms = clock_now_ms();
        enum status status = refresh(run, link);
        if (status == STATUS_OK)
            waited_ms = asked_ms - began_ms;
        else if (status != STATUS_UNREACHABLE && status != STATUS_UNAVAILABLE)
            return status;

        bool is_well = !member_text(*link, "trouble")[0] && member_number(*link, "repairds");
        if (status == STATUS_OK && (is_well || member_number(*link, "sent") != sent))
            moved_ms = clock_now_ms();
        if (clock_now_ms() - moved_ms > PATIENCE_MS)
            return status == STATUS_OK ? give_up(run, *link) : status;

        int64_t listed = member_number(*link, "pass.keys");
        progress_steps(progress, (uint64_t)MAX(listed - member_number(*link, "backlog"), 0),
                       (uint64_t)MAX(listed, member_number(*link, "objects")), -1);
    }
    return STATUS_OK;
}

static void report_outcome(struct invocation *run, const json_t *link, bool has_compared)
{
    int64_t keys = member_number(link, "pass.keys");
    int64_t differing = has_compared ? member_number(link, "pass.differing") : 0;
    int64_t mended = has_compared ? member_number(link, "pass.mended") : 0;
    int64_t refused = member_number(link, "pass.refused");
    SCOPED_TEXT line = {0};

    if (has_compared)
        text_printf(&line, "Compared %" PRId64 " key%s: %" PRId64 " version%s missing or different",
                    keys, plural(keys), differing, plural(differing));
    else
        text_printf(&line, "%s has caught up with %s", run->arguments[1], run->arguments[0]);
    if (mended)
        text_printf(&line, ", %" PRId64 " mended", mended);
    if (refused)
        text_printf(&line, ", but %" PRId64 " version%s cannot go there", refused, plural(refused));
    run->answered_no = differing > mended || refused;
    if (run->answered_no)
        text_printf(&line, ". The last: %s", member_text(link, "pass.finding"));
    report(run, link, "%s.", line.data);
}

static enum status await(struct invocation *run, json_t **link)
{
    struct progress progress = progress_start("replicate");
    json_auto_t *job = NULL;

    if (member_is(*link, "state", "disabled"))
        return error_set(&run->error, STATUS_CONFLICT, "the rules of %s for %s/%s are disabled",
                         member_text(*link, "bucket"), member_text(*link, "remote"),
                         member_text(*link, "remote_bucket"));

    /* Whoever waits may just have mended the cause, so what has failed is tried at once. */
    if (member_text(*link, "trouble")[0])
        admin_post(run, "jobs", object_of("job", "replication", NULL), &job);
    enum status status = follow(run, link, &progress);
    progress_end(&progress);
    return status;
}

static enum status wait_and_report(struct invocation *run, json_t **link, bool has_compared)
{
    TRY(await(run, link));
    if (has_compared && member_is(*link, "pass.kind", "copy"))
        return error_set(&run->error, STATUS_CONFLICT,
                         "a copy took the comparison's place, since the rules changed or changes "
                         "were dropped; run it again");
    report_outcome(run, *link, has_compared);
    return STATUS_OK;
}

static enum status await_each(struct invocation *run, json_t *links)
{
    for (size_t i = 0; i < json_array_size(links); i++) {
        json_auto_t *link = json_incref(json_array_get(links, i));

        if (!member_is(link, "state", "disabled"))
            TRY(await(run, &link));
        run->answered_no |= member_is(link, "state", "incomplete");
        json_array_set(links, i, link);
    }
    return STATUS_OK;
}

static enum status list(struct invocation *run)
{
    static const struct column columns[] = {
        {"BUCKET", "bucket", COLUMN_TEXT},
        {"TO", "to", COLUMN_TEXT},
        {"STATE", "state", COLUMN_TEXT},
        {"WAITING", "backlog", COLUMN_NUMBER},
        {"FAILING", "failing", COLUMN_NUMBER},
        {"LAG", "lag", COLUMN_TEXT},
        {"DELETES", "deletes", COLUMN_FLAG},
        {"NOTE", "note", COLUMN_TEXT},
        {0},
    };
    json_auto_t *reply = NULL;

    TRY(admin_get(run, "replication", object_of("bucket", run->arguments[0], NULL), &reply));
    json_t *links = member(reply, "replication");
    if (option_given(run, "wait"))
        TRY(await_each(run, links));
    for (size_t i = 0; !option_given(run, "json") && i < json_array_size(links); i++)
        add_display_members(json_array_get(links, i));
    if (json_array_size(links) || option_given(run, "json"))
        report_table(run, links, columns);
    else
        say("Nothing is replicated. To begin: storectl replicate BUCKET REMOTE/BUCKET");
    return STATUS_OK;
}

static enum status set_up(struct invocation *run, json_t *arguments)
{
    json_auto_t *link = NULL;

    set_text(arguments, "prefix", option_text(run, "prefix"));
    if (option_given(run, "deletes") || option_given(run, "no-deletes"))
        pass_flag(run, "deletes", arguments, "deletes");
    TRY(admin_post(run, "replication", json_incref(arguments), &link));
    if (member_flag(link, "enabled_versioning") && !option_given(run, "json"))
        say("Turned on versioning in %s, which replication needs.", run->arguments[0]);
    if (option_given(run, "wait"))
        return wait_and_report(run, &link, false);
    if (member_is(link, "state", "disabled"))
        complain("warning: its rules are disabled; enable them with PutBucketReplication");
    report(run, link, "%s is replicated to %s; `storectl replicate` shows the lag.",
           run->arguments[0], run->arguments[1]);
    return STATUS_OK;
}

static enum status compare(struct invocation *run, json_t *arguments)
{
    json_auto_t *link = NULL;

    set_text(arguments, "kind", option_given(run, "mend") ? "mend" : "verify");
    TRY(admin_post(run, "replication/pass", json_incref(arguments), &link));
    return wait_and_report(run, &link, true);
}

static enum status stop(struct invocation *run, json_t *arguments)
{
    json_auto_t *link = NULL;

    TRY(admin_post(run, "replication/remove", json_incref(arguments), &link));
    int64_t backlog = member_number(link, "backlog");
    if (backlog)
        complain("warning: gave up %" PRId64 " change%s that had not been sent", backlog,
                 plural(backlog));
    report(run, link, "%s is no longer replicated to %s. The copies stay.", run->arguments[0],
           run->arguments[1]);
    return STATUS_OK;
}

enum status run_replicate(struct invocation *run)
{
    bool compares = option_given(run, "verify") || option_given(run, "mend");
    bool changes = option_given(run, "prefix") || option_given(run, "deletes") ||
                   option_given(run, "no-deletes");
    bool stops = option_given(run, "stop");
    json_auto_t *names = NULL;

    if (run->argument_count < 2 && (compares || changes || stops))
        return wrong_usage(run, "that option needs BUCKET REMOTE/BUCKET");
    if (run->argument_count < 2)
        return list(run);
    if (compares + changes + stops > 1 || (stops && option_given(run, "wait")) ||
        (option_given(run, "deletes") && option_given(run, "no-deletes")))
        return wrong_usage(run, "those options do not go together");
    TRY(parse_names(run, &names));
    if (stops)
        return stop(run, names);
    return compares ? compare(run, names) : set_up(run, names);
}

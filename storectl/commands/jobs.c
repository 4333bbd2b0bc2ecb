/* `repair`, `scrub`, `compact` and `rebalance`, and the --wait of other commands. */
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
    MAX_POLL_MS = 250,
    PATIENCE_MS = 10000 /* with no repaird, or with no gateway */
};

static bool has_ended(const json_t *job)
{
    return member_is(job, "state", "done") || member_is(job, "state", "failed");
}

static bool has_reshaped(const json_t *job)
{
    return has_ended(job) || !member_flag(job, "reshaping");
}

typedef bool job_goal(const json_t *job);

static void show_progress(struct progress *progress, const json_t *job)
{
    bool is_collecting =
        member_flag(job, "collect.active") &&
        member_number(job, "progress.done") >= member_number(job, "progress.total");
    const json_t *shown = member(job, is_collecting ? "collect" : "progress");
    progress->label = is_collecting ? "collect" : member_text(job, "job");
    progress_steps(progress, (uint64_t)member_number(shown, "done"),
                   (uint64_t)member_number(shown, "total"), member_number(shown, "left_ms"));
}

/* Replaces `*job` until `goal` holds. A restart of repaird or of the gateway does not end it. */
static enum status follow(struct invocation *run, json_t **job, job_goal *goal,
                          struct progress *progress)
{
    SCOPED_STRING *ticket = xasprintf("%" PRId64, member_number(*job, "ticket"));
    uint64_t last_served_ms = clock_now_ms();

    for (uint64_t pause = FIRST_POLL_MS; !goal(*job); pause = MIN(pause * 3 / 2, MAX_POLL_MS)) {
        clock_sleep_ms(pause);
        json_auto_t *latest = NULL;
        enum status status = admin_get(run, "jobs", object_of("ticket", ticket, NULL), &latest);
        if (status == STATUS_OK) {
            json_decref(*job);
            *job = json_incref(latest);
        } else if (status != STATUS_UNREACHABLE && status != STATUS_UNAVAILABLE) {
            return status;
        }

        if (member_number(latest, "repairds") > 0 || has_ended(*job))
            last_served_ms = clock_now_ms();
        if (clock_now_ms() - last_served_ms > PATIENCE_MS) {
            TRY(status);
            return error_set(&run->error, STATUS_UNAVAILABLE,
                             "no repaird is running; the %s starts when one is",
                             member_text(*job, "job"));
        }
        show_progress(progress, *job);
    }
    return STATUS_OK;
}

static enum status start_and_follow(struct invocation *run, const char *name, job_goal *goal,
                                    json_t **job)
{
    TRY(admin_post(run, "jobs", object_of("job", name, NULL), job));
    struct progress progress = progress_start(name);
    enum status status = follow(run, job, goal, &progress);
    progress_end(&progress);
    if (status == STATUS_OK && member_is(*job, "state", "failed"))
        return error_set(&run->error, STATUS_CONFLICT, "the %s left work undone: %s", name,
                         member_text(*job, "message"));
    return status;
}

enum status job_finish(struct invocation *run, const char *name)
{
    json_auto_t *job = NULL;
    return start_and_follow(run, name, has_ended, &job);
}

enum status job_finish_if_waiting(struct invocation *run, const char *name)
{
    return option_given(run, "wait") ? job_finish(run, name) : STATUS_OK;
}

enum status reshape_finish_if_waiting(struct invocation *run)
{
    json_auto_t *job = NULL;
    if (!option_given(run, "wait"))
        return STATUS_OK;
    enum status status = start_and_follow(run, "compact", has_reshaped, &job);
    return status == STATUS_CONFLICT && job && !member_flag(job, "reshaping") ? STATUS_OK : status;
}

static void print_outcome(const char *name, const json_t *counts)
{
    int64_t stripes = member_number(counts, "stripes");
    int64_t fragments = member_number(counts, "fragments");
    SCOPED_TEXT line = {0};
    text_printf(&line, "%s: %" PRId64 " stripe%s, %" PRId64 " fragment%s, %s read, %s written",
                name, stripes, plural(stripes), fragments, plural(fragments),
                format_size((uint64_t)member_number(counts, "read_bytes")).chars,
                format_size((uint64_t)member_number(counts, "written_bytes")).chars);
    if (member_number(counts, "damaged"))
        text_printf(&line, "; found damaged: %" PRId64, member_number(counts, "damaged"));
    if (member_number(counts, "orphans"))
        text_printf(&line, "; orphans: %" PRId64, member_number(counts, "orphans"));
    say("%s", line.data);
}

enum status run_job(struct invocation *run)
{
    const char *name = option_given(run, "deep") ? "deep-scrub" : run->command->name;
    json_auto_t *job = NULL;
    if (!option_given(run, "wait")) {
        TRY(admin_post(run, "jobs", object_of("job", name, NULL), &job));
        if (member_number(job, "repairds") == 0)
            complain("warning: no repaird is running; the %s starts when one is", name);
        report(run, job, "Asked for a %s; `storectl status` shows its progress.", name);
        return STATUS_OK;
    }

    enum status status = start_and_follow(run, name, has_ended, &job);
    if (has_ended(job) && option_given(run, "json"))
        print_json(job);
    else if (has_ended(job))
        print_outcome(name, member(job, "counts"));
    return status;
}

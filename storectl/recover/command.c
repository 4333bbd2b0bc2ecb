/* `storectl recover`. */
#include <inttypes.h>
#include <signal.h>

#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/codec/codec.h"
#include "storectl/commands.h"
#include "storectl/dev/dev.h"
#include "storectl/dev/process.h"
#include "storectl/files.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"
#include "storectl/recover/recovery.h"
#include "storectl/recover/target.h"
#include "storectl/site/site_kms.h"

enum {
    DEFAULT_TIMEOUT_MS = 5 * 60 * 1000,
    MAX_TIMEOUT_MS = 24 * 3600 * 1000
};

static const struct column missing_columns[] = {{"NODE", "node", COLUMN_TEXT},
                                                {"ZONE", "zone", COLUMN_TEXT},
                                                {"DISK", "path", COLUMN_TEXT},
                                                {0}};

static const struct column lost_columns[] = {{"BUCKET", "bucket", COLUMN_TEXT},
                                             {"KEY", "key", COLUMN_TEXT},
                                             {"STRIPE", "stripe", COLUMN_TEXT},
                                             {"WHY", "reason", COLUMN_TEXT},
                                             {0}};

static void print_report(const json_t *report)
{
    int64_t lost = member_number(report, "lost_count");
    size_t i;
    const json_t *doubt;

    say("Buckets: %" PRId64 ". Objects: %" PRId64 " (%s). Access keys: %" PRId64 ".",
        member_number(report, "buckets"), member_number(report, "objects"),
        format_size((uint64_t)member_number(report, "bytes")).chars,
        member_number(report, "access_keys"));
    say("From after the journal's end: %" PRId64 " of those objects, and %" PRId64 " upload parts.",
        member_number(report, "later_objects"), member_number(report, "later_parts"));
    if (json_array_size(member(report, "missing_disks")) > 0) {
        say("These disks are blank or did not answer:");
        print_table(member(report, "missing_disks"), missing_columns);
    }
    say("Could not be brought back: %" PRId64 ".", lost);
    if (lost > 0)
        print_table(member(report, "lost"), lost_columns);
    json_array_foreach(member(report, "doubts"), i, doubt)
        say("In doubt: %s.", json_string_value(doubt));

    if (member_flag(report, "written"))
        say("The catalog is at %s. Start the gateways and repaird.",
            member_text(report, "catalog"));
    else
        say("No catalog was written.");
}

static enum status conclude(struct invocation *run, const struct target *target, json_t *report,
                            uint64_t started_ms)
{
    bool refused = json_array_size(member(report, "doubts")) > 0 && !option_given(run, "force");
    bool written = !refused && !option_given(run, "dry-run");

    if (written)
        TRY(target_publish(target, &run->error));
    set_text(report, "catalog", target->path);
    set_number(report, "elapsed_ms", (int64_t)(clock_now_ms() - started_ms));
    json_object_set_new(report, "written", json_boolean(written));
    if (option_given(run, "json"))
        print_json(report);
    else
        print_report(report);

    if (refused)
        return error_set(&run->error, STATUS_UNAVAILABLE,
                         "the catalog might lack acknowledged writes: %s. Bring back what is "
                         "missing, or give those writes up for good with --force",
                         json_string_value(json_array_get(member(report, "doubts"), 0)));
    return STATUS_OK;
}

static enum status recover_into(struct invocation *run, const struct site *site,
                                const struct roster *roster, const struct target *target,
                                uint64_t timeout_ms)
{
    uint64_t started_ms = clock_now_ms();
    struct node_access access = {.timeout_ms = timeout_ms};
    struct recovery recovery = {
        .access = &access,
        .roster = roster,
        .path = target->draft,
        .trust_unencrypted =
            option_given(run, "unencrypted") || !roster->config.tuning.encryption.at_rest,
        .error = &run->error,
    };

    enum status status = node_access_open(&access, site, roster, target->workshop, &run->error);
    if (status == STATUS_OK)
        status = recovery_run(&recovery);
    node_access_close(&access);
    if (status == STATUS_OK)
        status = conclude(run, target, recovery.report, started_ms);
    json_decref(recovery.report);
    return status;
}

static enum status check_writers_are_down(const struct dev *dev)
{
    FOR_EACH_DAEMON(daemon, dev) {
        if (daemon->role != ROLE_NODE && process_state(&dev->site, daemon->name) != PROCESS_GONE)
            return error_set(dev->error, STATUS_BUSY,
                             "%s is running. Run first: storectl dev down %s", daemon->name,
                             dev->site.dir);
    }
    return STATUS_OK;
}

/* Chooses those that it starts. One that dies is only a node that does not answer. */
static enum status start_nodes(struct dev *dev, struct roster *roster)
{
    SCOPED_STRING *pids = site_path(&dev->site, "run");
    SCOPED_STRING *logs = site_path(&dev->site, "logs");
    TRY(file_make_directories(pids, 0755, dev->error));
    TRY(file_make_directories(logs, 0755, dev->error));

    FOR_EACH_DAEMON(daemon, dev) {
        for (size_t i = 0; i < roster->node_count; i++) {
            struct site_node *node = &roster->nodes[i];
            if (strcmp(node->identity.name, daemon->name) != 0 ||
                process_state(&dev->site, daemon->name) != PROCESS_GONE)
                continue;
            TRY(dev_launch(dev, daemon));
            daemon->chosen = true;
            node->is_starting = true;
        }
    }
    return STATUS_OK;
}

static enum status prepare(struct invocation *run, struct dev *dev, struct roster *roster,
                           struct target *target)
{
    TRY(roster_load(&dev->site, roster, &run->error));
    for (size_t i = 0; i < option_count(run, "address"); i++) {
        if (roster_add_address(roster, option_item(run, "address", i), &run->error) != STATUS_OK)
            return wrong_usage(run, "--address: %s", run->error.message);
    }
    TRY(take_kms_options(run, &roster->config));
    TRY(codec_init(roster->config.codec_kernel, &run->error));
    TRY(target_open(target, roster->config.catalog.url, dev->site.dir, &run->error));
    if (!option_given(run, "dry-run")) {
        TRY(check_writers_are_down(dev));
        TRY(target_check_vacant(target, &run->error));
    }
    return dev->shape ? start_nodes(dev, roster) : STATUS_OK;
}

/* Without --dev, it is a site with no daemons of storectl's. */
static enum status open_site(struct invocation *run, struct dev *dev)
{
    const char *dev_directory = option_text(run, "dev");
    const char *directory = run->argument_count ? run->arguments[0] : getenv("STRIPESTORE_DIR");

    if (dev_directory ? run->argument_count > 0 : !directory)
        return wrong_usage(run, "name either the site's directory, or --dev DIR");
    if (dev_directory) {
        struct invocation inner = {.arguments = &dev_directory};
        enum status status = dev_open(&inner, dev);
        run->error = inner.error;
        dev->error = &run->error;
        return status;
    }
    dev->error = &run->error;
    dev->site.dir = absolute_path(directory);
    return STATUS_OK;
}

enum status run_recover(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    struct roster roster = {0};
    struct target target = {0};
    const char *timeout = option_text(run, "timeout");
    uint64_t timeout_ms = DEFAULT_TIMEOUT_MS;

    if (timeout &&
        (!parse_duration(timeout, &timeout_ms) || timeout_ms < 1000 || timeout_ms > MAX_TIMEOUT_MS))
        return wrong_usage(run, "--timeout: '%s' is not a duration from 1s to 1d", timeout);
    TRY(open_site(run, &dev));
    log_set_level(LOG_LEVEL_ERROR);
    signal(SIGPIPE, SIG_IGN);
    interrupt_defer();

    enum status status = prepare(run, &dev, &roster, &target);
    if (status == STATUS_OK)
        status = recover_into(run, &dev.site, &roster, &target, timeout_ms);
    target_close(&target);
    roster_free(&roster);

    enum status stopped = dev_stop(&dev);
    return status == STATUS_OK ? stopped : status;
}

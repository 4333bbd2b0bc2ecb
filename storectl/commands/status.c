/* `status` and `stat`. */
#include <inttypes.h>
#include <stdio.h>

#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/commands/classes.h"
#include "storectl/site/site.h"

static struct unit_text size_of(const json_t *object, const char *path)
{
    return format_size((uint64_t)member_number(object, path));
}

static void print_census(const json_t *count)
{
    uint64_t age_ms = (uint64_t)member_number(count, "age_ms");
    struct unit_text age = format_duration(round_up(age_ms, 1000));

    /* An older gateway has no census. */
    if (count && !member_flag(count, "complete"))
        say("          still counting after %s: more may be damaged or lost, and no margin is "
            "known",
            age.chars);
    else if (age_ms > 0)
        say("          as counted %s ago", age.chars);
}

static void print_summary(const json_t *status)
{
    int64_t zones = member_number(status, "can_lose.zones");
    int64_t nodes = member_number(status, "can_lose.nodes");
    say("health    %s; %" PRId64 " more zone%s or %" PRId64 " more node%s can be lost",
        member_text(status, "health"), zones, plural(zones), nodes, plural(nodes));
    say("stripes   %" PRId64 " in all, %" PRId64 " damaged, %" PRId64 " narrow, %" PRId64 " lost",
        member_number(status, "stripes.total"), member_number(status, "stripes.damaged"),
        member_number(status, "stripes.narrow"), member_number(status, "stripes.lost"));
    print_census(member(status, "census.stripes"));
    say("space     %s stored as %s; %s free of %s", size_of(status, "bytes.logical").chars,
        size_of(status, "bytes.raw").chars, size_of(status, "bytes.free").chars,
        size_of(status, "bytes.capacity").chars);
    say("coding    %s by default, with the %s kernel", member_text(status, "default_layout"),
        member_text(status, "kernel"));

    SCOPED_TEXT line = {0};
    size_t i;
    const json_t *zone;
    json_array_foreach(member(status, "zones"), i, zone)
        text_printf(&line, "%s%s %s (%" PRId64 "/%" PRId64 ")", i ? ", " : "",
                    member_text(zone, "name"), member_text(zone, "state"),
                    member_number(zone, "nodes_up"), member_number(zone, "nodes"));
    say("zones     %s", line.length ? line.data : "none");
}

static void print_protection(const json_t *status)
{
    SCOPED_TEXT keys = {0};
    size_t i;
    const json_t *key;
    json_array_foreach(member(status, "encryption.keys"), i, key) {
        if (!member_is(key, "state", "retired"))
            text_printf(&keys, "; key %" PRId64 " is %s", member_number(key, "version"),
                        member_text(key, "state"));
    }
    say("at rest   %s%s", member_flag(status, "encryption.at_rest") ? "encrypted" : "not encrypted",
        text_string(&keys));

    const json_t *kms = member(status, "encryption.kms");
    const char *wrapper = member_text(kms, "master_keys_wrapped_by");
    if (kms)
        say("kms       %s; the master keys are %s%s",
            member_flag(kms, "failing") ? "failing" : "ok",
            wrapper[0] ? "wrapped by " : "not wrapped", wrapper);

    const json_t *journal = member(status, "journal");
    int64_t segments = member_number(journal, "segments");
    struct unit_text lag = format_duration((uint64_t)member_number(journal, "lag_ms"));
    uint64_t age_ms = round_up((uint64_t)member_number(journal, "checkpoint_age_ms"), 1000);
    if (member_flag(journal, "has_checkpoint"))
        say("journal   %s behind; %s in a checkpoint from %s ago and %" PRId64 " segment%s",
            lag.chars, size_of(journal, "bytes").chars, format_duration(age_ms).chars, segments,
            plural(segments));
    else
        say("journal   %s behind; no checkpoint yet", lag.chars);
}

static void append_rate(struct text *line, const json_t *rate)
{
    static const char *const reasons[][2] = {
        {"setting", "as set"},
        {"asked", "a command asked for it"},
        {"idle", "auto: no client is active"},
        {"clients", "auto: what clients leave"},
        {"floor", "auto: its floor, as clients are slow"},
        {"urgent", "auto: raised, as stripes can lose nothing more"},
        {"no_signal", "auto: clients' latency is unknown"},
    };
    const char *reason = member_text(rate, "reason");

    for (size_t i = 0; i < ARRAY_SIZE(reasons); i++) {
        if (member_is(rate, "reason", reasons[i][0]))
            reason = reasons[i][1];
    }
    if (member_number(rate, "bytes_per_s") > 0)
        text_printf(line, ", at up to %s/s (%s)", size_of(rate, "bytes_per_s").chars, reason);
    else
        text_printf(line, ", with no limit (%s)", reason);
}

static void print_jobs(const json_t *status)
{
    const char *heading = "jobs";
    const char *name;
    const json_t *job;
    json_object_foreach(member(status, "jobs"), name, job) {
        if (!member_flag(job, "active"))
            continue;
        int64_t total = member_number(job, "total");
        int64_t left_ms = member_number(job, "left_ms");
        SCOPED_TEXT line = {0};
        text_printf(&line, "%s is running", name);
        if (total > 0)
            text_printf(&line, ", %.0f%% done",
                        100.0 * (double)MIN(member_number(job, "done"), total) / (double)total);
        if (left_ms >= 0)
            text_printf(&line, ", %s left",
                        format_duration(round_up((uint64_t)left_ms, 1000)).chars);
        if (member(job, "rate"))
            append_rate(&line, member(job, "rate"));
        say("%-9s %s", heading, line.data);
        heading = "";
    }
    if (heading[0])
        say("%-9s none is running", heading);
}

/* A lone STANDARD with no entry would only repeat the summary. */
static void print_classes_in_use(const json_t *classes)
{
    const json_t *first = json_array_get(classes, 0);

    if (json_array_size(classes) > 1 || member_text(first, "layout")[0] ||
        member_text(first, "disks")[0]) {
        putchar('\n');
        print_classes(classes);
    }
}

static void print_targets(const json_t *status)
{
    size_t i;
    const json_t *target;
    json_array_foreach(member(status, "targets"), i, target) {
        int64_t backlog = member_number(target, "backlog");
        uint64_t lag_ms = (uint64_t)member_number(target, "lag_ms");
        const char *heading = i == 0 ? "events" : "";

        if (backlog)
            say("%-9s %s is behind by %" PRId64 " change%s and %s", heading,
                member_text(target, "name"), backlog, plural(backlog),
                format_duration(round_up(lag_ms, 1000)).chars);
        else
            say("%-9s %s is up to date", heading, member_text(target, "name"));
    }
}

static void print_replication(const json_t *status)
{
    const json_t *links = member(status, "replication");
    int64_t backlog = 0;
    int64_t lag_ms = 0;

    for (size_t i = 0; i < json_array_size(links); i++) {
        backlog += member_number(json_array_get(links, i), "backlog");
        lag_ms = MAX(lag_ms, member_number(json_array_get(links, i), "lag_ms"));
    }
    if (backlog)
        say("%-9s behind by %" PRId64 " change%s and %s; see storectl replicate", "replicas",
            backlog, plural(backlog), format_duration(round_up((uint64_t)lag_ms, 1000)).chars);
    else if (json_array_size(links))
        say("%-9s no change waits to be sent", "replicas");
}

static void print_status(const json_t *status)
{
    print_summary(status);
    print_protection(status);
    print_jobs(status);
    print_targets(status);
    print_replication(status);
    print_classes_in_use(member(status, "classes"));

    json_auto_t *disks = json_array();
    size_t i;
    const json_t *item;
    json_array_foreach(member(status, "nodes"), i, item) {
        json_array_extend(disks, member(item, "disks"));
        if (json_array_size(member(item, "disks")) == 0)
            json_array_append_new(disks,
                                  object_of("zone", member_text(item, "zone"), "node",
                                            member_text(item, "name"), "state", "no disks", NULL));
    }
    putchar('\n');
    print_table(disks, disk_columns);

    json_array_foreach(member(status, "problems"), i, item) {
        if (i == 0)
            putchar('\n');
        say("problem: %s", member_text(item, "problem"));
        say("    %s", member_text(item, "remedy"));
        say("    $ %s", member_text(item, "command"));
    }
}

static enum status show_lost(struct invocation *run)
{
    static const struct column columns[] = {
        {"STRIPE", "stripe", COLUMN_TEXT},
        {"BUCKET", "bucket", COLUMN_TEXT},
        {"KEY", "key", COLUMN_TEXT},
        {0},
    };
    json_auto_t *reply = NULL;
    TRY(admin_get(run, "lost", NULL, &reply));
    const json_t *objects = member(reply, "objects");
    report_table(run, objects, columns);
    if (json_array_size(objects) == 0 && !option_given(run, "json"))
        say("No object has bytes in a lost stripe.");
    if (member_flag(reply, "truncated"))
        complain("warning: these are only the first %zu", json_array_size(objects));
    return STATUS_OK;
}

enum status run_status(struct invocation *run)
{
    if (option_given(run, "lost"))
        return show_lost(run);

    json_auto_t *status = NULL;
    enum status outcome = admin_get(run, "status", NULL, &status);
    if (outcome == STATUS_UNREACHABLE && getenv("STRIPESTORE_DIR"))
        TRY(site_check_catalog(&(struct site){.dir = getenv("STRIPESTORE_DIR")}, &run->error));
    TRY(outcome);
    if (option_given(run, "json"))
        print_json(status);
    else
        print_status(status);
    return STATUS_OK;
}

static void print_extent(const json_t *extent)
{
    static const struct column columns[] = {
        {"POSITION", "position", COLUMN_NUMBER}, {"KIND", "kind", COLUMN_TEXT},
        {"ZONE", "zone", COLUMN_TEXT},           {"NODE", "node", COLUMN_TEXT},
        {"DISK", "disk", COLUMN_NUMBER},         {"LABEL", "label", COLUMN_TEXT},
        {"STATE", "state", COLUMN_TEXT},         {0},
    };
    int64_t offset = member_number(extent, "offset");
    putchar('\n');
    say("bytes %" PRId64 "-%" PRId64 " in stripe %s: %s, width %" PRId64 ", fragments of %s",
        offset, offset + member_number(extent, "length") - 1, member_text(extent, "stripe"),
        member_text(extent, "layout"), member_number(extent, "width"),
        size_of(extent, "fragment_bytes").chars);

    size_t i;
    json_t *fragment;
    json_array_foreach(member(extent, "fragments"), i, fragment) {
        const char *state = member_flag(fragment, "reachable") ? "ok" : "out of reach";
        set_text(fragment, "state", member_flag(fragment, "damaged") ? "damaged" : state);
    }
    print_table(member(extent, "fragments"), columns);
}

/* Gathers the later pages of extents into `object`. */
static enum status load_more_extents(struct invocation *run, json_t *query, json_t *object)
{
    for (int64_t next = member_number(object, "next_offset"); next > 0;) {
        json_auto_t *page = NULL;
        json_object_set_new(query, "offset", json_sprintf("%" PRId64, next));
        TRY(admin_get(run, "object", json_incref(query), &page));
        if (!member_is(page, "content", member_text(object, "content")))
            return error_set(&run->error, STATUS_CONFLICT, "the object was replaced meanwhile");
        json_array_extend(member(object, "extents"), member(page, "extents"));
        next = member_number(page, "next_offset");
    }
    json_object_del(object, "next_offset");
    return STATUS_OK;
}

enum status run_stat(struct invocation *run)
{
    struct object_name name;
    TRY(object_name_parse(run, run->arguments[0], true, &name));
    json_auto_t *query = object_of("bucket", name.bucket, "key", name.key, "version",
                                   option_text(run, "version"), NULL);
    json_auto_t *object = NULL;
    TRY(admin_get(run, "object", json_incref(query), &object));
    TRY(load_more_extents(run, query, object));

    report(run, object, "%s/%s: %" PRId64 " bytes, ETag %s, version %s%s%s", name.bucket, name.key,
           member_number(object, "size"), member_text(object, "etag"),
           member_text(object, "version"), member(object, "storage_class") ? ", class " : "",
           member_text(object, "storage_class"));
    const json_t *extents = option_given(run, "json") ? NULL : member(object, "extents");
    for (size_t i = 0; i < json_array_size(extents); i++)
        print_extent(json_array_get(extents, i));
    return STATUS_OK;
}

/* `class`, and the labels of disks. */
#include "storectl/commands/classes.h"

#include <inttypes.h>

#include "storectl/client/remote.h"
#include "storectl/commands.h"

void print_classes(const json_t *classes)
{
    static const struct column columns[] = {
        {"CLASS", "name", COLUMN_TEXT},         {"LAYOUT", "layout", COLUMN_TEXT},
        {"DISKS", "disks", COLUMN_TEXT},        {"OBJECTS", "contents", COLUMN_NUMBER},
        {"SIZE", "bytes.logical", COLUMN_SIZE}, {"STORED", "bytes.raw", COLUMN_SIZE},
        {"FREE", "bytes.free", COLUMN_SIZE},    {"HEALTH", "health", COLUMN_TEXT},
        {"CAN LOSE", "margins", COLUMN_TEXT},   {0},
    };
    json_auto_t *rows = json_deep_copy(classes);
    size_t i;
    json_t *row;

    json_array_foreach(rows, i, row) {
        int64_t zones = member_number(row, "can_lose.zones");
        int64_t nodes = member_number(row, "can_lose.nodes");

        if (!member_text(row, "layout")[0])
            set_text(row, "layout", "(bucket's)");
        if (!member_text(row, "disks")[0])
            set_text(row, "disks", "(any)");
        json_object_set_new(row, "margins",
                            json_sprintf("%" PRId64 " zone%s or %" PRId64 " node%s", zones,
                                         plural(zones), nodes, plural(nodes)));
    }
    print_table(rows, columns);
}

enum status run_class_list(struct invocation *run)
{
    json_auto_t *reply = NULL;
    size_t i;
    const json_t *row;

    TRY(admin_get(run, "classes", NULL, &reply));
    if (option_given(run, "json")) {
        print_json(member(reply, "classes"));
        return STATUS_OK;
    }
    print_classes(member(reply, "classes"));
    json_array_foreach(member(reply, "classes"), i, row) {
        if (member_text(row, "problem")[0])
            say("%s: %s", member_text(row, "name"), member_text(row, "problem"));
    }
    return STATUS_OK;
}

/* Rewriting comes first, since it puts what it writes on the right disks. */
static enum status finish_change(struct invocation *run, const json_t *entry)
{
    const char *layout = member_text(entry, "layout");
    const char *label = member_text(entry, "disks");

    TRY(reshape_finish_if_waiting(run));
    if (label[0])
        TRY(job_finish_if_waiting(run, "rebalance"));
    report(run, entry, "%s now has %s, on %s%s%s.", member_text(entry, "name"),
           layout[0] ? layout : "each bucket's layout",
           label[0] ? "the disks labelled " : "any disk", label,
           option_given(run, "wait") ? "" : "; what it holds follows in the background");
    return STATUS_OK;
}

enum status run_class_set(struct invocation *run)
{
    json_auto_t *entry = NULL;

    if (!option_given(run, "layout") && !option_given(run, "disks"))
        return wrong_usage(run, "give --layout, --disks or both");
    TRY(admin_post(run, "classes",
                   object_of("name", run->arguments[0], "layout", option_text(run, "layout"),
                             "disks", option_text(run, "disks"), NULL),
                   &entry));
    return finish_change(run, entry);
}

enum status run_class_remove(struct invocation *run)
{
    json_auto_t *entry = NULL;

    TRY(admin_post(run, "classes/remove", object_of("name", run->arguments[0], NULL), &entry));
    return finish_change(run, entry);
}

static enum status set_label(struct invocation *run, const char *label)
{
    json_auto_t *disk = NULL;

    TRY(admin_post(run, "disks/label", object_of("disk", run->arguments[0], "label", label, NULL),
                   &disk));
    TRY(job_finish_if_waiting(run, "rebalance"));
    report(run, disk, "Disk %" PRId64 " now has %s%s.", member_number(disk, "id"),
           label[0] ? "the label " : "no label", label);
    return STATUS_OK;
}

enum status run_disk_label(struct invocation *run)
{
    if (!run->arguments[1][0])
        return wrong_usage(run, "LABEL is empty; `storectl disk unlabel` takes a label away");
    return set_label(run, run->arguments[1]);
}

enum status run_disk_unlabel(struct invocation *run)
{
    return set_label(run, "");
}

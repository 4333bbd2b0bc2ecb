/* `node`, `disk`, `paths` and `inspect`. `node add` is with `init`. */
#include <inttypes.h>
#include <unistd.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/files.h"

enum status run_node_list(struct invocation *run)
{
    static const struct column columns[] = {
        {"NODE", "name", COLUMN_TEXT},
        {"ZONE", "zone", COLUMN_TEXT},
        {"STATE", "state", COLUMN_TEXT},
        {"DISKS", "disk_count", COLUMN_NUMBER},
        {"FRAGMENTS", "fragments", COLUMN_NUMBER},
        {"STORED", "bytes", COLUMN_SIZE},
        {"DRAINING", "draining", COLUMN_FLAG},
        {"ADDRESSES", "addresses", COLUMN_TEXT},
        {"PROBLEM", "problem", COLUMN_TEXT},
        {0},
    };
    return admin_list(run, "nodes", columns);
}

static enum status count_fragments(struct invocation *run, const json_t *ids, int64_t *fragments)
{
    json_auto_t *reply = NULL;
    TRY(admin_get(run, "disks", NULL, &reply));

    size_t i;
    const json_t *disk;
    json_array_foreach(member(reply, "disks"), i, disk) {
        for (size_t id = 0; id < json_array_size(ids); id++) {
            if (json_equal(json_array_get(ids, id), member(disk, "id")))
                *fragments += member_number(disk, "fragments");
        }
    }
    return STATUS_OK;
}

/* The disks decide, not the run: that also fails for reasons that are not the drain's. */
static enum status finish_drain_if_waiting(struct invocation *run, json_t *drain)
{
    if (!option_given(run, "wait"))
        return STATUS_OK;
    enum status status = job_finish_if_waiting(run, "rebalance");
    if (status != STATUS_OK && status != STATUS_CONFLICT)
        return status;

    struct error undone = run->error;
    int64_t left = 0;
    TRY(count_fragments(run, member(drain, "disks"), &left));
    set_number(drain, "fragments", left);
    if (left > 0)
        return error_set(&run->error, STATUS_CONFLICT, "%" PRId64 " fragment%s not moved: %s", left,
                         left == 1 ? " was" : "s were",
                         status == STATUS_OK ? "the drain was cancelled, or a disk is absent"
                                             : undone.message);
    if (status != STATUS_OK)
        complain("warning: %s", undone.message);
    return STATUS_OK;
}

/* `kind` is "node" or "disk". */
static enum status drain(struct invocation *run, const char *kind)
{
    const char *name = run->arguments[0];
    if (option_given(run, "cancel") && option_given(run, "wait"))
        return wrong_usage(run, "after --cancel there is nothing to --wait for");

    SCOPED_STRING *route = xasprintf("%ss/drain", kind);
    json_t *arguments = object_of(kind, name, NULL);
    json_auto_t *reply = NULL;
    pass_flag(run, "cancel", arguments, "cancel");
    TRY(admin_post(run, route, arguments, &reply));
    TRY(finish_drain_if_waiting(run, reply));

    int64_t fragments = member_number(reply, "fragments");
    if (option_given(run, "cancel"))
        report(run, reply, "The %s %s no longer drains.", kind, name);
    else if (option_given(run, "wait"))
        report(run, reply, "The %s %s is empty. Next: storectl %s remove %s", kind, name, kind,
               name);
    else
        report(run, reply, "The %s %s is draining, with %" PRId64 " fragment%s to go.", kind, name,
               fragments, plural(fragments));
    return STATUS_OK;
}

static enum status retire(struct invocation *run, const char *kind)
{
    SCOPED_STRING *route = xasprintf("%ss/remove", kind);
    json_t *arguments = object_of(kind, run->arguments[0], NULL);
    json_auto_t *reply = NULL;
    pass_flag(run, "force", arguments, "force");
    TRY(admin_post(run, route, arguments, &reply));

    int64_t fragments = member_number(reply, "fragments");
    report(run, reply, "Removed the %s %s, with %" PRId64 " fragment%s to rebuild elsewhere.", kind,
           run->arguments[0], fragments, plural(fragments));
    return STATUS_OK;
}

enum status run_node_drain(struct invocation *run)
{
    return drain(run, "node");
}

enum status run_disk_drain(struct invocation *run)
{
    return drain(run, "disk");
}

enum status run_node_remove(struct invocation *run)
{
    return retire(run, "node");
}

enum status run_disk_remove(struct invocation *run)
{
    return retire(run, "disk");
}

/* Adds the second argument, if there is one, and --capacity. */
static enum status add_directory(struct invocation *run, json_t *arguments)
{
    uint64_t capacity = 0;
    TRY(option_size(run, "capacity", &capacity));
    set_number(arguments, "capacity_bytes", (int64_t)capacity);
    if (!run->arguments[1])
        return STATUS_OK;

    SCOPED_STRING *path = xstrdup(run->arguments[1]);
    for (size_t length = strlen(path); length > 1 && path[length - 1] == '/';)
        path[--length] = '\0';
    if (path[0] != '/' || !utf8_is_valid(path, strlen(path)))
        return wrong_usage(run, "'%s' is not the directory's full path on the node", path);
    set_text(arguments, "path", path);
    return STATUS_OK;
}

enum status run_disk_add(struct invocation *run)
{
    json_auto_t *arguments =
        object_of("node", run->arguments[0], "label", option_text(run, "label"), NULL);
    json_auto_t *disk = NULL;
    pass_flag(run, "spare", arguments, "spare");
    pass_flag(run, "adopt", arguments, "adopt");
    TRY(add_directory(run, arguments));
    TRY(admin_post(run, "disks", json_incref(arguments), &disk));
    report(run, disk, "%s on %s is disk %" PRId64 ", and is %s.", member_text(disk, "path"),
           member_text(disk, "node"), member_number(disk, "id"), member_text(disk, "state"));
    return STATUS_OK;
}

enum status run_disk_replace(struct invocation *run)
{
    json_auto_t *arguments = object_of("disk", run->arguments[0], NULL);
    json_auto_t *disk = NULL;
    pass_flag(run, "force", arguments, "force");
    TRY(add_directory(run, arguments));
    TRY(admin_post(run, "disks/replace", json_incref(arguments), &disk));

    bool drains = member_is(disk, "replaced.state", "draining");
    report(run, disk, "%s on %s is disk %" PRId64 ". Disk %" PRId64 " %s.",
           member_text(disk, "path"), member_text(disk, "node"), member_number(disk, "id"),
           member_number(disk, "replaced.id"),
           drains ? "drains; remove it once it is empty"
                  : "is retired, and its fragments are rebuilt");
    return drains ? finish_drain_if_waiting(run, disk) : job_finish_if_waiting(run, "repair");
}

enum status run_disk_list(struct invocation *run)
{
    json_auto_t *reply = NULL;
    TRY(admin_get(run, "disks", object_of("all", option_text(run, "all"), NULL), &reply));
    const json_t *disks = member(reply, "disks");
    report_table(run, disks, disk_columns);

    for (size_t i = 0; i < json_array_size(disks) && !option_given(run, "json"); i++) {
        const json_t *disk = json_array_get(disks, i);
        if (member_text(disk, "problem")[0])
            say("disk %" PRId64 ": %s", member_number(disk, "id"), member_text(disk, "problem"));
    }
    return STATUS_OK;
}

enum status run_paths(struct invocation *run)
{
    static const struct column columns[] = {
        {"NODE", "node", COLUMN_TEXT},
        {"ADDRESS", "address", COLUMN_TEXT},
        {"FROM", "local", COLUMN_TEXT},
        {"STATE", "state", COLUMN_TEXT},
        {"WEIGHT", "weight", COLUMN_NUMBER},
        {"READ", "read_bytes_per_s", COLUMN_RATE},
        {"WRITE", "write_bytes_per_s", COLUMN_RATE},
        {"LATENCY", "latency_us", COLUMN_MICROSECONDS},
        {"QUEUE", "queued_requests", COLUMN_NUMBER},
        {"SENT", "sent_bytes", COLUMN_SIZE},
        {"RECEIVED", "received_bytes", COLUMN_SIZE},
        {"PROBLEM", "problem", COLUMN_TEXT},
        {0},
    };
    return admin_list(run, "paths", columns);
}

enum status run_paths_add(struct invocation *run)
{
    uint64_t weight = 0;
    TRY(option_number(run, "weight", 1, UINT32_MAX, &weight));
    json_t *arguments = object_of("node", run->arguments[0], "address", run->arguments[1], "local",
                                  option_text(run, "local"), NULL);
    json_object_set_new(arguments, "listen", json_boolean(!option_given(run, "no-listen")));
    if (weight)
        set_number(arguments, "weight", (int64_t)weight);

    json_auto_t *reply = NULL;
    TRY(admin_post(run, "paths", arguments, &reply));
    report(run, reply, "%s is a path to %s.", run->arguments[1], run->arguments[0]);
    return STATUS_OK;
}

enum status run_paths_remove(struct invocation *run)
{
    json_auto_t *reply = NULL;
    TRY(admin_post(run, "paths/remove",
                   object_of("node", run->arguments[0], "address", run->arguments[1], NULL),
                   &reply));
    report(run, reply, "%s is no longer a path to %s.", run->arguments[1], run->arguments[0]);
    return STATUS_OK;
}

/* Only the storage daemon knows the disk format. */
enum status run_inspect(struct invocation *run)
{
    SCOPED_STRING *program = NULL;
    SCOPED_STRING *directory = absolute_path(run->arguments[0]);
    TRY(find_program("stripestore-storaged", &program, &run->error));

    char *words[6] = {program, "inspect", directory};
    size_t count = 3;
    if (option_given(run, "json"))
        words[count++] = "--json";
    if (option_given(run, "records"))
        words[count] = "--records";
    execv(program, words);
    return error_errno(&run->error, "cannot run %s", program);
}

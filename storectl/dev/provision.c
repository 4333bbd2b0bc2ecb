/* Gives a dev cluster's new daemons their names, ports and disks. */
#include <fcntl.h>
#include <inttypes.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/dev/dev.h"
#include "storectl/dev/ports.h"
#include "storectl/files.h"

enum {
    MAX_FORMATS_AT_ONCE = 16
};

/* With `port` 0, it is picked. The caller frees `*address`. */
static enum status make_address(struct dev *dev, const char *host, unsigned port, char **address)
{
    if (port == 0)
        TRY(port_claim(dev->site.dir, &port, dev->error));
    bool needs_brackets = host[0] != '[' && strchr(host, ':');
    *address = needs_brackets ? xasprintf("[%s]:%u", host, port) : xasprintf("%s:%u", host, port);
    return STATUS_OK;
}

static enum status plan_paths(struct dev *dev, json_t *node)
{
    const json_t *places = member(dev->shape, "path-address");
    for (int64_t i = 0; i < member_number(dev->shape, "paths"); i++) {
        const char *place = json_string_value(json_array_get(places, (size_t)i));
        SCOPED_STRING *copy = xstrdup(place ? place : LOOPBACK);
        SCOPED_STRING *address = NULL;
        char *local = copy;
        TRY(make_address(dev, strsep(&local, ","), 0, &address));
        node_plan_add_path(node, address, local);
    }
    return STATUS_OK;
}

enum status dev_plan_node(struct dev *dev, const char *zone, uint64_t number, uint64_t disks,
                          json_t *nodes)
{
    SCOPED_STRING *name = xasprintf("%sn%" PRIu64, zone, number);
    json_t *node = node_plan_new(name, zone);
    json_array_append_new(nodes, node);

    for (uint64_t disk = 1; disk <= disks; disk++) {
        SCOPED_STRING *path = disk == 1
                                  ? site_path(&dev->site, "nodes/%s/disk", name)
                                  : site_path(&dev->site, "nodes/%s/disk%" PRIu64, name, disk);
        node_plan_add_disk(node, path);
    }
    return plan_paths(dev, node);
}

struct formatting {
    const char *program;
    uint64_t disk_bytes;
    size_t running;
    bool failed;
};

static void await_formats(struct formatting *formatting, size_t leave_running)
{
    for (; formatting->running > leave_running; formatting->running--) {
        int ending;
        formatting->failed |= wait(&ending) < 0 || ending != 0;
    }
}

static enum status start_format(struct formatting *formatting, const json_t *node,
                                const json_t *disk, struct error *error)
{
    SCOPED_LIST arguments = node_format_arguments(node, disk);
    SCOPED_LIST command = {0};
    string_list_add(&command, formatting->program);
    for (size_t i = 0; i < arguments.count; i++)
        string_list_add(&command, arguments.items[i]);
    if (formatting->disk_bytes) {
        string_list_add(&command, "--capacity");
        *ARRAY_PUSH(command.items, command.count) = xasprintf("%" PRIu64, formatting->disk_bytes);
    }
    *ARRAY_PUSH(command.items, command.count) = NULL;
    TRY(file_make_directories(member_text(disk, "path"), 0755, error));

    posix_spawn_file_actions_t quiet;
    posix_spawn_file_actions_init(&quiet);
    posix_spawn_file_actions_addopen(&quiet, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
    int failure = posix_spawn(NULL, formatting->program, &quiet, NULL, command.items, environ);
    posix_spawn_file_actions_destroy(&quiet);
    if (failure)
        return error_set(error, STATUS_IO, "cannot run %s: %s", formatting->program,
                         strerror(failure));
    formatting->running++;
    await_formats(formatting, MAX_FORMATS_AT_ONCE - 1);
    return STATUS_OK;
}

enum status dev_format_disks(struct dev *dev, const json_t *nodes, uint64_t disk_bytes)
{
    SCOPED_STRING *program = NULL;
    TRY(find_program("stripestore-storaged", &program, dev->error));
    struct formatting formatting = {.program = program, .disk_bytes = disk_bytes};
    enum status status = STATUS_OK;

    size_t i;
    const json_t *node;
    json_array_foreach(nodes, i, node) {
        const json_t *disks = member(node, "disks");
        for (size_t disk = 0; disk < json_array_size(disks) && status == STATUS_OK; disk++)
            status = start_format(&formatting, node, json_array_get(disks, disk), dev->error);
    }
    await_formats(&formatting, 0);
    if (status == STATUS_OK && formatting.failed)
        return error_set(dev->error, STATUS_IO, "a disk could not be formatted");
    return status;
}

enum status dev_write_gateway(struct dev *dev, const char *name, unsigned port)
{
    static const char *const hosts[] = {LOOPBACK, "localhost", NULL};
    SCOPED_STRING *http = NULL;
    SCOPED_STRING *https = NULL;
    TRY(make_address(dev, LOOPBACK, port, &http));
    TRY(make_address(dev, LOOPBACK, 0, &https));
    return site_write_gateway(
        &dev->site, &(struct gateway_plan){name, http, https, hosts, .is_local = true}, dev->error);
}

/* `dev add` and `dev wipe`, which take the steps that an operator would. */
#include <inttypes.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/client/client.h"
#include "storectl/commands.h"
#include "storectl/dev/dev.h"
#include "storectl/files.h"
#include "storectl/output.h"

enum {
    MAX_DISKS = 32
};

/* The lowest number, from `first`, that no daemon has after `stem`. */
static uint64_t next_number(const struct dev *dev, const char *stem, uint64_t first)
{
    for (uint64_t number = first;; number++) {
        SCOPED_STRING *config =
            site_path(&dev->site, "config/%s%" PRIu64 "/" CONFIG_FILE_NAME, stem, number);
        if (!path_exists(config))
            return number;
    }
}

static enum status add_node(struct invocation *run, struct dev *dev, char **name)
{
    const char *zone = run->arguments[1];
    uint64_t number;
    uint64_t disks = (uint64_t)member_number(dev->shape, "disks-per-node");
    uint64_t disk_bytes = (uint64_t)member_number(dev->shape, "disk-size");
    if (zone[0] != 'z' || !parse_u64(zone + 1, &number))
        return wrong_usage(run, "'%s' is not a zone such as z1, nor gateway, nor repaird", zone);
    TRY(option_number(run, "disks-per-node", 0, MAX_DISKS, &disks));
    TRY(option_size(run, "disk-size", &disk_bytes));
    TRY(dev_connect(dev, NULL, &run->client));

    SCOPED_STRING *stem = xasprintf("%sn", zone);
    json_auto_t *nodes = json_array();
    TRY(dev_plan_node(dev, zone, next_number(dev, stem, 1), disks, nodes));
    json_t *node = json_array_get(nodes, 0);
    *name = xstrdup(member_text(node, "name"));
    TRY(site_enrol_node(&dev->site, run->client, node, dev->error));

    SCOPED_STRING *size_name = xasprintf("disk-size-%s", *name); /* for dev wipe */
    set_number(dev->shape, size_name, (int64_t)disk_bytes);
    TRY(dev_save_shape(dev));
    return dev_format_disks(dev, nodes, disk_bytes);
}

static enum status add_daemon(struct invocation *run, struct dev *dev, char **name)
{
    const char *where = run->arguments[1];
    bool is_gateway = strcmp(where, "gateway") == 0;
    if (!is_gateway && strcmp(where, "repaird") != 0)
        return add_node(run, dev, name);

    const char *catalog = member_text(dev->shape, "catalog");
    dev->site.catalog = catalog[0] ? xstrdup(catalog) : site_path(&dev->site, DEFAULT_CATALOG);
    *name = xasprintf("%s%" PRIu64, where, next_number(dev, where, 2));
    if (!is_gateway)
        return site_write_repaird(&dev->site, *name, dev->error);
    TRY(dev_write_gateway(dev, *name, 0));
    return dev_refresh_env(dev);
}

enum status run_dev_add(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    SCOPED_STRING *name = NULL;
    TRY(dev_open(run, &dev));
    TRY(site_open(&dev.site, dev.error));
    dev.site.settings = json_incref(member(dev.shape, "settings"));
    TRY(add_daemon(run, &dev, &name));

    dev_find_daemons(&dev);
    TRY(dev_choose(&dev, name));
    TRY(dev_start(&dev));
    json_auto_t *added = object_of("name", name, NULL);
    report(run, added, "Added and started %s.", name);
    return STATUS_OK;
}

static enum status blank_disks(struct dev *dev, const struct daemon *node)
{
    SCOPED_STRING *root = site_path(&dev->site, "nodes/%s", node->name);
    SCOPED_LIST disks = list_directory(root);
    for (size_t i = 0; i < disks.count; i++) {
        SCOPED_STRING *path = xasprintf("%s/%s", root, disks.items[i]);
        TRY(directory_blank(path, dev->error));
    }
    return STATUS_OK;
}

/* The disk's place is taken from this directory and not from the catalog, which after a copy of
 * the directory still names the original's. */
static enum status replace_disk(struct invocation *run, struct dev *dev, const json_t *disk)
{
    SCOPED_STRING *own_size = xasprintf("disk-size-%s", member_text(disk, "node"));
    int64_t capacity_bytes =
        member_number(dev->shape, member(dev->shape, own_size) ? own_size : "disk-size");
    SCOPED_STRING *inside = xasprintf("/nodes/%s/", member_text(disk, "node"));
    const char *ending = strstr(member_text(disk, "path"), inside);
    if (!ending || !member_is(disk, "condition", "offline"))
        return STATUS_OK;

    SCOPED_STRING *path = site_path(&dev->site, "%s", ending + 1);
    TRY(file_make_directories(path, 0755, dev->error));
    json_t *arguments = object_of("disk", member_text(disk, "uuid"), "path", path, NULL);
    json_object_set_new(arguments, "force", json_true());
    set_number(arguments, "capacity_bytes", capacity_bytes);
    json_auto_t *reply = NULL;
    return client_admin(run->client, "POST", "disks/replace", arguments, &reply, dev->error);
}

static enum status replace_disks(struct invocation *run, struct dev *dev)
{
    json_auto_t *reply = NULL;
    TRY(client_admin(run->client, "GET", "disks", NULL, &reply, dev->error));

    size_t i;
    const json_t *disk;
    json_array_foreach(member(reply, "disks"), i, disk) {
        FOR_EACH_DAEMON(daemon, dev) {
            if (daemon->chosen && member_is(disk, "node", daemon->name))
                TRY(replace_disk(run, dev, disk));
        }
    }
    return STATUS_OK;
}

enum status run_dev_wipe(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    bool has_node = false;
    TRY(dev_open(run, &dev));
    TRY(dev_choose(&dev, run->arguments[1]));
    FOR_EACH_DAEMON(daemon, &dev) {
        daemon->chosen &= daemon->role == ROLE_NODE;
        has_node |= daemon->chosen;
    }
    if (!has_node)
        return wrong_usage(run, "%s has no disks; name a node or a zone", run->arguments[1]);

    /* Nothing is destroyed unless the gateway takes our key, and so can replace it. */
    json_auto_t *reply = NULL;
    TRY(dev_connect(&dev, NULL, &run->client));
    TRY(client_admin(run->client, "GET", "config", NULL, &reply, dev.error));

    TRY(dev_kill(&dev));
    FOR_EACH_DAEMON(daemon, &dev) {
        if (daemon->chosen)
            TRY(blank_disks(&dev, daemon));
    }
    TRY(dev_start(&dev));
    TRY(replace_disks(run, &dev));
    return dev_await_gateways(&dev);
}

/* `dev up`: makes the cluster unless it is there, applies settings, and starts it. */
#include <inttypes.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/address.h"
#include "storectl/commands.h"
#include "storectl/dev/dev.h"
#include "storectl/dev/ports.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/site/config_text.h"
#include "storectl/site/env_file.h"

enum {
    DEFAULT_PORT = 9000,
    MAX_CONFIG_BYTES = 1 << 20,
    MAX_PATHS = 16
};

static const struct {
    const char *name;
    uint64_t fallback;
    uint64_t max;
} counts[] = {
    {"zones", 3, 32},        {"nodes-per-zone", 2, 32}, {"disks-per-node", 1, 32},
    {"paths", 1, MAX_PATHS}, {"gateways", 1, 16},
};

static enum status take_path_addresses(struct invocation *run, json_t *shape)
{
    size_t count = option_count(run, "path-address");
    if (count == 0)
        return STATUS_OK;
    if (count > MAX_PATHS ||
        (option_given(run, "paths") && member_number(shape, "paths") != (int64_t)count))
        return wrong_usage(run, "--path-address comes once for each path, at most %d times",
                           MAX_PATHS);

    for (size_t i = 0; i < count; i++) {
        SCOPED_STRING *copy = xstrdup(option_item(run, "path-address", i));
        struct address address;
        for (char *rest = copy, *host; (host = strsep(&rest, ","));) {
            if (address_parse(host, &address, &run->error) != STATUS_OK)
                return wrong_usage(run, "--path-address: %s", run->error.message);
        }
    }
    set_number(shape, "paths", (int64_t)count);
    json_object_set(shape, "path-address", member(run->options, "path-address"));
    return STATUS_OK;
}

/* The shape has a member for each option that cannot change later. */
static enum status take_shape(struct invocation *run, struct site *site, json_t *shape)
{
    for (size_t i = 0; i < ARRAY_SIZE(counts); i++) {
        uint64_t value = counts[i].fallback;
        TRY(option_number(run, counts[i].name, 1, counts[i].max, &value));
        set_number(shape, counts[i].name, (int64_t)value);
    }
    uint64_t disk_bytes = 0;
    const struct layout *layout;
    const char *netns = option_text(run, "node-netns");
    TRY(option_size(run, "disk-size", &disk_bytes));
    TRY(take_layout(run, &layout));
    TRY(site_take_catalog(run, site));
    if (netns && strchr(netns, '/'))
        return wrong_usage(run, "--node-netns takes a name, as `ip netns` lists them");

    set_number(shape, "disk-size", (int64_t)disk_bytes);
    set_text(shape, "layout", layout->name);
    set_text(shape, "catalog", site->catalog);
    set_text(shape, "node-netns", netns);
    return take_path_addresses(run, shape);
}

static char *spell_option(const json_t *value)
{
    if (json_is_string(value) && catalog_url_is_postgres(json_string_value(value)))
        return catalog_url_describe(json_string_value(value));
    return json_dumps(value, JSON_ENCODE_ANY);
}

static enum status check_same_shape(struct invocation *run, const struct dev *dev, json_t *wanted)
{
    const char *name;
    json_t *value;
    json_object_foreach(wanted, name, value) {
        const json_t *old = member(dev->shape, name);
        if (!option_given(run, name) || json_equal(value, old))
            continue;
        SCOPED_STRING *spelled = old ? spell_option(old) : NULL;
        return error_set(dev->error, STATUS_CONFLICT,
                         "%s holds a cluster made with %s--%s%s%s; leave the option out, or "
                         "choose another directory",
                         dev->site.dir, old ? "" : "no ", name, old ? " " : "", old ? spelled : "");
    }
    return STATUS_OK;
}

/* Disks may be there already, as mount points. What they hold is ours only in a cluster that was
 * left unfinished, because that began only once they were blank. */
static enum status prepare_disks(struct dev *dev)
{
    SCOPED_STRING *root = site_path(&dev->site, "nodes");
    SCOPED_LIST nodes = list_directory(root);
    bool unfinished = site_is_unfinished(&dev->site);

    for (size_t i = 0; i < nodes.count; i++) {
        SCOPED_STRING *node = xasprintf("%s/%s", root, nodes.items[i]);
        SCOPED_LIST disks = list_directory(node);
        for (size_t disk = 0; disk < disks.count; disk++) {
            SCOPED_STRING *path = xasprintf("%s/%s", node, disks.items[disk]);
            if (unfinished)
                TRY(directory_blank(path, dev->error));
            else if (!directory_is_blank(path))
                return error_set(
                    dev->error, STATUS_EXISTS,
                    "%s is not blank, and %s has no dev.json; choose another directory", path,
                    dev->site.dir);
        }
    }
    return STATUS_OK;
}

static enum status plan_nodes(struct dev *dev, json_t *nodes)
{
    uint64_t disks = (uint64_t)member_number(dev->shape, "disks-per-node");
    for (int64_t zone = 1; zone <= member_number(dev->shape, "zones"); zone++) {
        SCOPED_STRING *name = xasprintf("z%" PRId64, zone);
        for (int64_t node = 1; node <= member_number(dev->shape, "nodes-per-zone"); node++)
            TRY(dev_plan_node(dev, name, (uint64_t)node, disks, nodes));
    }
    return STATUS_OK;
}

static enum status create(struct dev *dev, unsigned port)
{
    struct site *site = &dev->site;
    json_auto_t *nodes = json_array();
    const struct layout *layout;
    ports_sweep();
    TRY(layout_parse(member_text(dev->shape, "layout"), &layout, dev->error));
    TRY(plan_nodes(dev, nodes));
    TRY(check_layout_fits(layout, nodes, dev->error));

    TRY(prepare_disks(dev));
    TRY(site_begin(site, dev->error));
    for (size_t i = 0; i < json_array_size(nodes); i++)
        TRY(site_write_node(site, json_array_get(nodes, i), dev->error));
    TRY(dev_write_gateway(dev, "gateway", port));
    for (int64_t gateway = 2; gateway <= member_number(dev->shape, "gateways"); gateway++) {
        SCOPED_STRING *name = xasprintf("gateway%" PRId64, gateway);
        TRY(dev_write_gateway(dev, name, 0));
    }
    TRY(site_write_repaird(site, "repaird", dev->error));
    TRY(dev_format_disks(dev, nodes, (uint64_t)member_number(dev->shape, "disk-size")));

    json_object_set(dev->shape, "settings", site->settings);
    TRY(dev_save_shape(dev));
    return site_finish(site, layout, nodes, dev->error);
}

/* Sets `daemon->chosen` if its config changes, and then stores it if `store` is true. */
static enum status revise_config(struct dev *dev, struct daemon *daemon, unsigned port, bool store)
{
    SCOPED_STRING *path = site_path(&dev->site, "config/%s/" CONFIG_FILE_NAME, daemon->name);
    SCOPED_TEXT config = {0};
    TRY(file_read(path, MAX_CONFIG_BYTES, &config, dev->error));
    SCOPED_STRING *before = xstrdup(config.data);

    site_apply_settings(&dev->site, daemon->role, &config);
    if (port && strcmp(daemon->name, "gateway") == 0) {
        SCOPED_STRING *listen = xasprintf(LOOPBACK ":%u", port);
        config_text_replace(&config, "gateway.listen", listen);
    }
    daemon->chosen = strcmp(before, config.data) != 0;
    if (!daemon->chosen || !store)
        return STATUS_OK;
    mode_t mode = strstr(config.data, "postgres") ? 0600 : 0644; /* its URL may hold a password */
    return file_write(path, config.data, config.length, mode, dev->error);
}

/* They are kept for the daemons that `dev add` makes later. */
static enum status remember_settings(struct dev *dev)
{
    json_t *kept = member(dev->shape, "settings");
    json_auto_t *before = json_copy(kept);
    size_t i;
    json_t *setting;
    json_array_foreach(dev->site.settings, i, setting) {
        for (size_t old = json_array_size(kept); old-- > 0;) {
            if (json_equal(json_array_get(kept, old), setting))
                json_array_remove(kept, old);
        }
        json_array_append(kept, setting);
    }
    return json_equal(before, kept) ? STATUS_OK : dev_save_shape(dev);
}

/* A daemon stops before its config changes, so none runs on with an old one after an interrupt. */
static enum status reconfigure(struct dev *dev, unsigned port)
{
    FOR_EACH_DAEMON(daemon, dev)
        TRY(revise_config(dev, daemon, port, false));
    TRY(dev_stop(dev));
    FOR_EACH_DAEMON(daemon, dev)
        TRY(revise_config(dev, daemon, port, true));
    TRY(remember_settings(dev));
    return dev_refresh_env(dev);
}

static enum status announce(const struct dev *dev)
{
    json_auto_t *variables = NULL;
    SCOPED_STRING *env = site_path(&dev->site, "env");
    SCOPED_TEXT quoted = {0};
    TRY(env_file_read(&dev->site, &variables, dev->error));
    text_add_shell_word(&quoted, env);
    say("The cluster serves at %s. To use it, run: . %s",
        member_text(variables, "AWS_ENDPOINT_URL"), quoted.data);
    return STATUS_OK;
}

enum status run_dev_up(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    json_auto_t *shape = json_object();
    uint64_t port = DEFAULT_PORT;
    TRY(option_number(run, "port", 0, UINT16_MAX, &port));
    TRY(take_shape(run, &dev.site, shape));
    TRY(site_take_settings(run, &dev.site));

    TRY(file_make_directories(run->arguments[0], 0755, &run->error));
    TRY(dev_lock(run, &dev));
    if (dev.shape) {
        TRY(check_same_shape(run, &dev, shape));
        TRY(site_check_catalog(&dev.site, dev.error));
        dev_find_daemons(&dev);
        TRY(reconfigure(&dev, option_given(run, "port") ? (unsigned)port : 0));
    } else {
        dev.shape = json_incref(shape);
        TRY(create(&dev, (unsigned)port));
        dev_find_daemons(&dev);
    }
    TRY(dev_choose(&dev, "all"));
    TRY(dev_start(&dev));
    return announce(&dev);
}

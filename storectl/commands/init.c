/* `init` and `node add`: the files of a cluster whose daemons the operator starts. */
#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/cluster/classes.h"
#include "common/catalog/names/keys.h"
#include "common/net/rpc/rpc_client.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/hosts/hosts.h"
#include "storectl/site/config_text.h"
#include "storectl/site/labels.h"
#include "storectl/site/site.h"

#define DEFAULT_LISTEN "127.0.0.1:9000"

/* Only the spelling: a name need not resolve on the machine that writes the configs. */
static enum status check_address(struct invocation *run, const char *address)
{
    const char *colon = strrchr(address, ':');
    uint64_t port;
    if (!colon || colon == address || !parse_u64(colon + 1, &port) || port < 1 ||
        port > UINT16_MAX || strpbrk(address, " ,/"))
        return wrong_usage(run, "'%s' is not HOST:PORT", address);
    return config_text_check("an address", address, &run->error);
}

static enum status check_node(struct invocation *run, const json_t *node)
{
    const char *name = member_text(node, "name");
    if (!plain_name_is_valid(name) || strlen(name) >= IDENTITY_NAME_SIZE ||
        !plain_name_is_valid(member_text(node, "zone")))
        return wrong_usage(run, "a node needs a name and a zone, of letters, digits and ._-");
    if (name_is_reserved(name))
        return wrong_usage(run, "names such as %s are kept for the other daemons", name);
    if (json_array_size(member(node, "paths")) == 0)
        return wrong_usage(run, "the node %s needs an address", name);
    if (json_array_size(member(node, "paths")) > RPC_MAX_PATHS)
        return wrong_usage(run, "the node %s may have at most %d addresses", name, RPC_MAX_PATHS);

    size_t i;
    const json_t *item;
    json_array_foreach(member(node, "paths"), i, item)
        TRY(check_address(run, member_text(item, "address")));

    json_auto_t *seen = json_object();
    json_array_foreach(member(node, "disks"), i, item) {
        const char *path = member_text(item, "path");
        if (path[0] != '/' || path[strlen(path) - 1] == '/' || json_object_get(seen, path))
            return wrong_usage(run, "'%s' comes twice, or is no full path such as /srv/disk1",
                               path);
        json_object_set_new(seen, path, json_true());
        TRY(config_text_check("a disk", path, &run->error));
    }
    return STATUS_OK;
}

static enum status label_last_disk(struct invocation *run, json_t *node, const char *label)
{
    const json_t *disks = member(node, "disks");
    json_t *disk = json_array_get(disks, json_array_size(disks) - 1);

    if (!disk || member(disk, "label"))
        return wrong_usage(run, "--node: each label= follows the disk= that it is for");
    if (disk_label_check(label, &run->error) != STATUS_OK)
        return wrong_usage(run, "--node: %s", run->error.message);
    set_text(disk, "label", label);
    return STATUS_OK;
}

static enum status parse_node(struct invocation *run, const char *spec, json_t *node)
{
    SCOPED_STRING *copy = xstrdup(spec);
    char *rest = copy;
    for (char *value; (value = strsep(&rest, ","));) {
        const char *field = strsep(&value, "=");
        if (value && (strcmp(field, "name") == 0 || strcmp(field, "zone") == 0))
            set_text(node, field, value);
        else if (value && strcmp(field, "address") == 0)
            node_plan_add_path(node, value, NULL);
        else if (value && strcmp(field, "disk") == 0)
            node_plan_add_disk(node, value);
        else if (value && strcmp(field, "label") == 0)
            TRY(label_last_disk(run, node, value));
        else
            return wrong_usage(
                run, "--node: '%s' is not name=, zone=, address=, disk= or label=", field);
    }
    return check_node(run, node);
}

static enum status take_nodes(struct invocation *run, json_t *nodes)
{
    for (size_t i = 0; i < option_count(run, "node"); i++) {
        json_t *node = node_plan_new("", "");
        json_array_append_new(nodes, node);
        TRY(parse_node(run, option_item(run, "node", i), node));
        for (size_t earlier = 0; earlier < i; earlier++) {
            if (member_is(json_array_get(nodes, earlier), "name", member_text(node, "name")))
                return wrong_usage(run, "two nodes are called %s", member_text(node, "name"));
        }
    }
    return STATUS_OK;
}

static enum status write_format_script(const struct site *site, const json_t *node,
                                       struct error *error)
{
    SCOPED_TEXT script = {0};
    text_add(&script,
             "#!/bin/sh\n# Run once, on the node, with its blank disks mounted.\nset -e\n");

    size_t i;
    const json_t *disk;
    json_array_foreach(member(node, "disks"), i, disk) {
        SCOPED_LIST arguments = node_format_arguments(node, disk);
        text_add(&script, "stripestore-storaged");
        for (size_t word = 0; word < arguments.count; word++) {
            text_add_char(&script, ' ');
            text_add_shell_word(&script, arguments.items[word]);
        }
        text_add_char(&script, '\n');
    }
    SCOPED_STRING *path = site_path(site, "config/%s/" FORMAT_SCRIPT, member_text(node, "name"));
    return file_write(path, script.data, script.length, 0755, error);
}

enum status site_write_new_node(const struct site *site, json_t *node, struct error *error)
{
    TRY(site_write_node(site, node, error));
    if (json_array_size(member(node, "disks")) == 0)
        return STATUS_OK;
    return write_format_script(site, node, error);
}

static enum status write_gateway(struct invocation *run, const struct site *site)
{
    struct gateway_plan gateway = {
        .name = "gateway",
        .listen = option_given(run, "listen") ? option_text(run, "listen") : DEFAULT_LISTEN,
        .listen_https = option_text(run, "listen-https"),
    };
    SCOPED_LIST hosts = {0};
    string_list_add(&hosts, "localhost");
    string_list_add(&hosts, "127.0.0.1");
    for (size_t i = 0; i < option_count(run, "host"); i++)
        string_list_add(&hosts, option_item(run, "host", i));
    if (gateway.listen_https) {
        const char *host = gateway.listen_https + (gateway.listen_https[0] == '[');
        const char *end = strchr(host, ']') ? strchr(host, ']') : strrchr(host, ':');
        *ARRAY_PUSH(hosts.items, hosts.count) = xstrndup(host, (size_t)(end - host));
    }
    *ARRAY_PUSH(hosts.items, hosts.count) = NULL;
    gateway.hosts = (const char *const *)hosts.items;
    return site_write_gateway(site, &gateway, &run->error);
}

static enum status check_init(struct invocation *run, struct site *site, json_t *nodes,
                              const struct layout **layout)
{
    static const char *const listeners[] = {"listen", "listen-https"};
    for (size_t i = 0; i < ARRAY_SIZE(listeners); i++) {
        if (option_given(run, listeners[i]))
            TRY(check_address(run, option_text(run, listeners[i])));
    }
    TRY(take_nodes(run, nodes));
    TRY(take_layout(run, layout));
    TRY(site_take_settings(run, site));
    TRY(site_take_catalog(run, site));
    return check_layout_fits(*layout, nodes, &run->error);
}

enum status run_init(struct invocation *run)
{
    if (option_given(run, "cluster"))
        return hosts_init(run);

    SCOPED_SITE site = {0};
    json_auto_t *nodes = json_array();
    const struct layout *layout;
    TRY(check_init(run, &site, nodes, &layout));

    TRY(file_make_directories(run->arguments[0], 0755, &run->error));
    site.dir = absolute_path(run->arguments[0]);
    TRY(site_begin(&site, &run->error));
    for (size_t i = 0; i < json_array_size(nodes); i++)
        TRY(site_write_new_node(&site, json_array_get(nodes, i), &run->error));
    TRY(write_gateway(run, &site));
    TRY(site_write_repaird(&site, "repaird", &run->error));
    TRY(site_finish(&site, layout, nodes, &run->error));

    say("Made the cluster %s in %s. Next:", id_text(&site.cluster).chars, site.dir);
    say("  1. Copy each node's folder in config/ to its host. There, run its " FORMAT_SCRIPT
        " and then");
    say("     stripestore-storaged --config " CONFIG_FILE_NAME);
    say("  2. Here, run stripestore-gateway --config config/gateway/" CONFIG_FILE_NAME " and");
    say("     stripestore-repaird --config config/repaird/" CONFIG_FILE_NAME);
    say("  3. . %s/env && storectl status", site.dir);
    say("Back up %s/" MASTER_KEY_FILE " now: nothing can be read without it.", site.dir);
    say("Each host of a gateway or repaird needs a copy. Never give it to a storage node.");
    return STATUS_OK;
}

enum status site_enrol_node(const struct site *site, struct client *client, json_t *node,
                            struct error *error)
{
    SCOPED_STRING *home = site_path(site, "config/%s", member_text(node, "name"));
    SCOPED_STRING *config = xasprintf("%s/" CONFIG_FILE_NAME, home);
    if (path_exists(config))
        return error_set(error, STATUS_EXISTS,
                         "%s exists. If that node was removed, delete its folder first", config);

    json_auto_t *reply = NULL;
    enum status status = site_write_new_node(site, node, error);
    if (status == STATUS_OK)
        status = client_admin(client, "POST", "nodes", json_incref(node), &reply, error);

    /* Without an answer the node may be enrolled, and then its certificate is needed. */
    if (status != STATUS_OK && status != STATUS_UNKNOWN)
        file_remove_tree(home, NULL);
    return status;
}

enum status run_node_add(struct invocation *run)
{
    const char *zone = option_text(run, "zone");
    json_auto_t *node = node_plan_new(run->arguments[0], zone ? zone : "");
    for (size_t i = 0; i < option_count(run, "address"); i++)
        node_plan_add_path(node, option_item(run, "address", i), NULL);
    for (size_t i = 0; i < option_count(run, "disk"); i++)
        node_plan_add_disk(node, option_item(run, "disk", i));
    TRY(labels_take(run, member(node, "disks"), xstrdup));
    TRY(check_node(run, node));

    SCOPED_SITE site = {0};
    TRY(site_take_directory(run, &site));
    TRY(remote_connect(run));
    TRY(site_enrol_node(&site, run->client, node, &run->error));

    SCOPED_STRING *home = site_path(&site, "config/%s", run->arguments[0]);
    set_text(node, "folder", home);
    report(run, node,
           "Added %s. Copy %s to its host, and there run %s`stripestore-storaged "
           "--config " CONFIG_FILE_NAME "`.",
           run->arguments[0], home, option_given(run, "disk") ? "./" FORMAT_SCRIPT " and " : "");
    return STATUS_OK;
}

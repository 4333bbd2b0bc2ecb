/* Makes a server's site, and writes its daemons' configs. */
#include <limits.h>
#include <unistd.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "storectl/client/client.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/server/register.h"
#include "storectl/server/server.h"
#include "storectl/site/env_file.h"

#define FIRST_ZONE "z1"

enum {
    /* Leaves room for a prefix, and for a number that tells it from another. */
    MAX_HOST_LABEL_BYTES = IDENTITY_NAME_SIZE - 12
};

static char *name_after_host(void)
{
    char host[HOST_NAME_MAX + 1] = "";

    gethostname(host, sizeof host - 1);
    host[MIN(strcspn(host, "."), MAX_HOST_LABEL_BYTES)] = '\0';
    if (!plain_name_is_valid(host))
        return xstrdup("node");
    return xasprintf("%s%s", name_is_reserved(host) ? "node-" : "", host);
}

json_t *server_plan(const struct server *server)
{
    SCOPED_STRING *name = server->name ? xstrdup(server->name) : name_after_host();
    json_t *node = node_plan_new(name, server->zone ? server->zone : FIRST_ZONE);
    json_t *named = json_array();

    for (size_t i = 0; i < server->disks.count; i++) {
        SCOPED_STRING *path = server_shorten_path(server, server->disks.items[i]);
        node_plan_add_disk(node, path);
        json_array_append_new(named, json_string(path));
    }
    json_object_del(node, "paths");
    return json_pack("{s:o, s:o, s:b, s:O}", "node", node, "named", named, "has_gateway",
                     server_has_gateway(server), "ports", server->ports);
}

json_t *server_describe_node(const struct server *server, const json_t *record, const char *address)
{
    json_t *node = json_deep_copy(member(record, "node"));
    size_t i;
    json_t *disk;

    json_array_foreach(member(node, "disks"), i, disk) {
        SCOPED_STRING *path = server_expand_path(server, member_text(disk, "path"));
        set_text(disk, "path", path);
    }
    json_object_set_new(node, "paths", json_array());
    node_plan_add_path(node, address, NULL);
    return node;
}

static enum status begin_site(struct server *server)
{
    bool is_repeat = site_is_unfinished(&server->site);
    enum status status = site_begin(&server->site, server->error);

    if (status == STATUS_EXISTS && is_repeat)
        complain("a first start here was cut short, and stored nothing. If that start made the "
                 "catalog, remove it");
    return status;
}

enum status server_found(struct server *server)
{
    struct site *site = &server->site;
    SCOPED_STRING *address = server_node_address(server);
    json_auto_t *record = server_plan(server);
    json_auto_t *nodes = json_pack("[o]", server_describe_node(server, record, address));
    const struct layout *layout = server->layout ? server->layout : layout_pick(nodes);
    enum survival goal;

    TRY(layout_goal_on(layout, nodes, &goal, server->error));
    TRY(begin_site(server));
    server->record = json_incref(record);
    set_text(member(record, "node"), "cluster", id_text(&site->cluster).chars);
    set_text(record, "registered", address);
    set_text(record, "picked_layout", server->layout ? NULL : layout->name);
    TRY(server_write_configs(server));

    site->first_key = server->first_key.id[0] ? &server->first_key : NULL;
    site->default_ownership = site_setting(site, OWNERSHIP_KEY);
    if (!site->default_ownership)
        site->default_ownership = "BucketOwnerEnforced";
    return site_finish(site, layout, nodes, server->error);
}

static enum status read_head(struct db *db, void *head)
{
    return cluster_head_load(db, head);
}

/* STATUS_NOT_FOUND for a database that is empty. */
static enum status check_catalog_is_ours(const struct site *site, const char *url,
                                         struct error *error)
{
    struct catalog *catalog;
    struct cluster_head head;
    enum status status = catalog_check_vacant(url, error);

    if (status == STATUS_OK)
        return error_set(error, STATUS_NOT_FOUND, "that database is empty");
    if (status != STATUS_EXISTS || catalog_open(url, 1, &catalog, error) != STATUS_OK)
        return STATUS_UNAVAILABLE;
    status = catalog_read_wait(catalog, read_head, &head);
    catalog_close(catalog);
    if (status != STATUS_OK)
        return error_set(error, STATUS_UNAVAILABLE, "cannot read it: %s", status_text(status));
    if (!id_equal(&head.cluster, &site->cluster))
        return error_set(error, STATUS_CONFLICT, "that is another cluster's catalog");
    return STATUS_OK;
}

/* PostgreSQL's password or hosts may change. And a catalog that is lost may be rebuilt in another
 * database, which is empty until then. */
static enum status check_new_url(const struct server *server, const char *remembered)
{
    const struct site *site = &server->site;
    enum status status = check_catalog_is_ours(site, site->catalog, server->error);

    if (status == STATUS_OK ||
        (status == STATUS_NOT_FOUND &&
         check_catalog_is_ours(site, remembered, &(struct error){0}) != STATUS_OK))
        return STATUS_OK;
    return error_set(server->error, STATUS_CONFLICT,
                     "the new URL of --catalog is not taken: %s. Correct it, or leave it out to "
                     "use the last one",
                     server->error->message);
}

enum status server_find_catalog(struct server *server)
{
    struct site *site = &server->site;
    struct config config;
    enum status status = site_load_config(site, "repaird", &config, server->error);
    const char *url = config.catalog.url ? config.catalog.url : "";
    SCOPED_STRING *found = catalog_url_path(url) ? plain_path(catalog_url_path(url)) : xstrdup(url);

    config_free(&config);
    TRY(status);
    if (!site->catalog)
        site->catalog = xstrdup(found);

    if (strcmp(site->catalog, found) == 0)
        return STATUS_OK;
    if (!catalog_url_is_postgres(site->catalog) || !catalog_url_is_postgres(found))
        return error_set(server->error, STATUS_CONFLICT,
                         "the catalog is elsewhere than --catalog says. Leave that out, or move "
                         "the catalog first: storectl catalog move %s URL",
                         site->dir);
    return check_new_url(server, found);
}

/* For HTTPS without a certificate of the operator's. */
static struct string_list list_https_hosts(const struct server *server)
{
    struct string_list hosts = server_hosts(server);
    char host[HOST_NAME_MAX + 1] = "";

    for (size_t i = 0; i < hosts.count; i++) {
        char *given = hosts.items[i];
        hosts.items[i] = given[0] == '[' ? xstrndup(given + 1, strlen(given) - 2) : xstrdup(given);
        free(given);
    }
    if (server->listen.host && server->listen.host[0] != '[' &&
        !host_is_wildcard(server->listen.host))
        string_list_add(&hosts, server->listen.host);
    if (gethostname(host, sizeof host - 1) == 0 && plain_name_is_valid(host))
        string_list_add(&hosts, host);
    string_list_add(&hosts, "localhost");
    string_list_add(&hosts, "127.0.0.1");
    *ARRAY_PUSH(hosts.items, hosts.count) = NULL;
    return hosts;
}

static enum status write_gateway(const struct server *server)
{
    const struct site *site = &server->site;
    SCOPED_STRING *listen = server_listen_address(server, "s3");
    SCOPED_LIST hosts = list_https_hosts(server);
    SCOPED_STRING *join_addresses = server_join_addresses(server, server->ports);
    struct gateway_plan plan = {"gateway", listen, .hosts = (const char *const *)hosts.items};

    if (server_is_first(server))
        plan.join_addresses = join_addresses;
    if (server_is_first(server) && !site_setting(site, "gateway.certificate"))
        plan.listen_https = site_setting(site, "gateway.listen_https");
    TRY(site_write_gateway(site, &plan, server->error));
    return site_write_repaird(site, "repaird", server->error);
}

enum status server_write_configs(struct server *server)
{
    SCOPED_STRING *listen = server_listen_address(server, "node");
    json_auto_t *node = server_describe_node(server, server->record, listen);

    server->site.keeps_certificates = true;
    server->site.has_local_sockets = true;
    TRY(site_write_node(&server->site, node, server->error));
    if (server_has_gateway(server))
        TRY(write_gateway(server));

    json_object_set(server->record, "ports", server->ports);
    set_text(server->record, "host", server->address.host);
    json_object_set_new(server->record, "listen_host",
                        json_string(server->listen.host ? server->listen.host : "0.0.0.0"));
    return server_save(server);
}

enum status bucket_make_if_missing(struct client *client, const char *name, struct error *error)
{
    SCOPED_STRING *path = xasprintf("/%s", name);
    json_auto_t *query = object_of("location", "", NULL);
    struct request request = {.method = "GET", .path = path, .query = query};

    if (client_ask(client, &request, NULL, error) == STATUS_OK)
        return STATUS_OK;
    request = (struct request){.method = "PUT", .path = path};
    return client_ask(client, &request, NULL, error);
}

/* `init --cluster`, `hosts write` and `catalog create`. */
#include "storectl/hosts/hosts.h"

#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/hosts/balancer.h"
#include "storectl/hosts/database.h"
#include "storectl/hosts/folders.h"
#include "storectl/site/env_file.h"
#include "storectl/site/labels.h"

/* The nodes, from `init` until `catalog create` has entered them. */
#define FOUNDING_FILE "config/founding.json"

enum {
    DEFAULT_WAIT_S = 120,
    RETRY_MS = 1000
};

static json_t *plan_node(const struct host *host)
{
    json_t *node = node_plan_new(host->name, host->zone);
    for (size_t i = 0; i < host->addresses.count; i++)
        node_plan_add_path(
            node, endpoint_text(host->addresses.items[i], host->ports[PORT_NODE]).chars, NULL);
    for (size_t i = 0; i < host->disks.count; i++) {
        node_plan_add_disk(node, host->disks.items[i]);
        if (host->labels.items[i][0])
            set_text(json_array_get(member(node, "disks"), i), "label", host->labels.items[i]);
    }
    return node;
}

static void take_catalog(struct site *site, const struct cluster_file *file)
{
    const char *path = file->catalog ? catalog_url_path(file->catalog) : NULL;
    site->catalog =
        file->catalog ? xstrdup(path ? path : file->catalog) : database_url(file, site->dir);
    site->awaits_database = !path;
}

/* For the next config that is written. */
static void choose_settings(struct site *site, const struct host *host, enum service service)
{
    json_decref(site->settings);
    site->settings = host_daemon_settings(host, service);
}

static enum status write_gateway(const struct site *site, const struct cluster_file *file,
                                 const struct host *host, struct error *error)
{
    SCOPED_STRING *name = host_daemon_name(host, SERVICE_GATEWAY);
    struct endpoint_text http = host_endpoint(host, PORT_HTTP);
    struct endpoint_text https = host_endpoint(host, PORT_HTTPS);
    SCOPED_LIST names = {0};

    string_list_add(&names, host->addresses.items[0]);
    for (size_t i = 0; i < file->names.count; i++)
        string_list_add(&names, file->names.items[i]);
    FOR_EACH_RUNNING(balancer, file, SERVICE_BALANCER)
        string_list_add(&names, balancer->addresses.items[0]);
    *ARRAY_PUSH(names.items, names.count) = NULL;

    const struct gateway_plan gateway = {.name = name,
                                         .listen = host->ports[PORT_HTTP] ? http.chars : NULL,
                                         .listen_https = https.chars,
                                         .hosts = (const char *const *)names.items};
    return site_write_gateway(site, &gateway, error);
}

static enum status write_catalog_users(struct site *site, const struct cluster_file *file,
                                       struct error *error)
{
    FOR_EACH_RUNNING(host, file, SERVICE_GATEWAY) {
        choose_settings(site, host, SERVICE_GATEWAY);
        TRY(balancer_add_trust(site, file, host, error));
        TRY(write_gateway(site, file, host, error));
    }
    FOR_EACH_RUNNING(host, file, SERVICE_REPAIRD) {
        SCOPED_STRING *name = host_daemon_name(host, SERVICE_REPAIRD);
        choose_settings(site, host, SERVICE_REPAIRD);
        TRY(site_write_repaird(site, name, error));
    }
    return STATUS_OK;
}

static enum status write_founding(const struct site *site, const json_t *nodes, struct error *error)
{
    SCOPED_STRING *path = site_path(site, FOUNDING_FILE);
    SCOPED_STRING *text = json_dumps(nodes, JSON_INDENT(2));
    return file_write(path, text, strlen(text), 0644, error);
}

static enum status write_site(struct site *site, const struct cluster_file *file,
                              const json_t *nodes, struct error *error)
{
    size_t index = 0;
    FOR_EACH_RUNNING(host, file, SERVICE_NODE) {
        choose_settings(site, host, SERVICE_NODE);
        TRY(site_write_new_node(site, json_array_get(nodes, index++), error));
    }
    TRY(balancer_make_secret(site, file, &(bool){false}, error));
    TRY(write_catalog_users(site, file, error));
    if (!file->catalog)
        TRY(database_found(site, file, error));
    if (!site->awaits_database)
        return site_finish(site, file->layout, nodes, error);

    TRY(write_founding(site, nodes, error));
    return site_finish_without_catalog(site, error);
}

static enum status check_init(struct invocation *run, struct cluster_file *file, json_t *nodes)
{
    for (const struct option_spec *option = run->command->options; option->name; option++) {
        if (option_given(run, option->name) && strcmp(option->name, "cluster") != 0)
            return wrong_usage(run, "--%s cannot go with --cluster: say it in the file",
                               option->name);
    }
    TRY(cluster_file_load(option_text(run, "cluster"), file, &run->error));
    SCOPED_LIST balancers = {0};
    TRY(balancer_list_addresses(file, &balancers, &run->error));
    FOR_EACH_RUNNING(host, file, SERVICE_NODE)
        json_array_append_new(nodes, plan_node(host));
    return check_layout_fits(file->layout, nodes, &run->error);
}

enum status hosts_init(struct invocation *run)
{
    SCOPED_CLUSTER_FILE file = {0};
    SCOPED_SITE site = {0};
    json_auto_t *nodes = json_array();
    TRY(check_init(run, &file, nodes));

    TRY(file_make_directories(run->arguments[0], 0700, &run->error));
    site.dir = absolute_path(run->arguments[0]);
    SCOPED_STRING *source = absolute_path(option_text(run, "cluster"));
    SCOPED_STRING *kept = site_path(&site, CLUSTER_FILE_NAME);
    bool is_in_place = strcmp(source, kept) == 0;
    if (path_exists(kept) && !is_in_place && !site_is_unfinished(&site))
        return error_set(&run->error, STATUS_EXISTS,
                         "%s exists, and is not overwritten; choose another directory", kept);

    take_catalog(&site, &file);
    TRY(site_begin(&site, &run->error));
    if (!is_in_place)
        TRY(copy_file(source, kept, &run->error));
    TRY(write_site(&site, &file, nodes, &run->error));
    TRY(host_folders_write(&site, &file, &run->error));

    say("Made the cluster %s in %s. Next:", id_text(&site.cluster).chars, site.dir);
    say("  1. Copy each folder in hosts/ to its host. There, with the blank disks mounted, run");
    say("     stripestore-setup --format FOLDER");
    say("  2. . %s/env && %sstorectl status", site.dir,
        site.awaits_database ? "storectl catalog create && " : "");
    say("Back up %s now: nothing can be read without its " MASTER_KEY_FILE ".", site.dir);
    return STATUS_OK;
}

static enum status load_file(const struct site *site, struct cluster_file *file,
                             struct error *error)
{
    SCOPED_STRING *path = site_path(site, CLUSTER_FILE_NAME);
    if (!path_exists(path))
        return error_set(error, STATUS_NOT_FOUND, "%s was not made from a cluster file", site->dir);
    TRY(cluster_file_load(path, file, error));
    return database_check_members(site, file, error);
}

enum status hosts_refresh(const struct site *site, struct error *error)
{
    SCOPED_STRING *path = site_path(site, CLUSTER_FILE_NAME);
    SCOPED_CLUSTER_FILE file = {0};
    if (!path_exists(path))
        return STATUS_OK;
    TRY(load_file(site, &file, error));
    return host_folders_write(site, &file, error);
}

static bool has_daemon(const struct site *site, const char *name)
{
    SCOPED_STRING *path = site_path(site, "config/%s/" CONFIG_FILE_NAME, name);
    return path_exists(path);
}

/* Its disks and the catalog both know a node's zone. */
static enum status check_zone(const struct site *site, const struct host *host, struct error *error)
{
    struct config config;
    enum status status = site_load_config(site, host->name, &config, error);
    if (status == STATUS_OK && config.node.zone && strcmp(config.node.zone, host->zone) != 0)
        status = error_set(error, STATUS_CONFLICT,
                           "the node %s is in the zone %s, and cannot move to %s", host->name,
                           config.node.zone, host->zone);
    config_free(&config);
    return status;
}

static enum status pass_on_labels(struct invocation *run, const json_t *node)
{
    json_auto_t *listing = NULL;
    size_t i;
    const json_t *enrolled;

    TRY(admin_get(run, "nodes", NULL, &listing));
    json_array_foreach(member(listing, "nodes"), i, enrolled) {
        if (!member_is(enrolled, "name", member_text(node, "name")))
            continue;

        json_auto_t *changes = labels_to_change(member(node, "disks"), enrolled);
        for (size_t at = 0; at < json_array_size(changes); at++) {
            json_t *change = json_array_get(changes, at);
            json_auto_t *reply = NULL;

            TRY(admin_post(run, "disks/label", json_incref(change), &reply));
            say("Disk %s now has the label %s.", member_text(change, "disk"),
                member_text(change, "label"));
        }
    }
    return STATUS_OK;
}

/* The folders are needed whether or not the cluster runs. */
static void update_labels(struct invocation *run, const struct host *host, const json_t *node)
{
    bool has_label = false;

    for (size_t i = 0; i < host->labels.count; i++)
        has_label |= host->labels.items[i][0] != '\0';
    if (has_label && pass_on_labels(run, node) != STATUS_OK)
        complain("warning: the labels of %s's disks may differ from the file's: %s", host->name,
                 run->error.message);
}

static enum status update_node(struct invocation *run, struct site *site, const struct host *host)
{
    choose_settings(site, host, SERVICE_NODE);
    json_auto_t *node = plan_node(host);
    if (has_daemon(site, host->name)) {
        update_labels(run, host, node);
        return site_write_node(site, node, &run->error);
    }

    TRY(remote_connect(run));
    if (site_enrol_node(site, run->client, node, &run->error) != STATUS_OK)
        return error_set(&run->error, STATUS_UNAVAILABLE, "cannot enrol the new node %s: %s",
                         host->name, run->error.message);
    say("Enrolled the node %s. Set its host up with --format.", host->name);
    return STATUS_OK;
}

static enum status update_env(const struct site *site, struct error *error)
{
    json_auto_t *variables = NULL;
    TRY(env_file_read(site, &variables, error));
    return env_file_write(site, member_text(variables, "AWS_ACCESS_KEY_ID"),
                          member_text(variables, "AWS_SECRET_ACCESS_KEY"), error);
}

enum status run_hosts_write(struct invocation *run)
{
    SCOPED_SITE site = {.keeps_certificates = true};
    SCOPED_CLUSTER_FILE file = {0};
    TRY(site_take_directory(run, &site));
    TRY(load_file(&site, &file, &run->error));
    FOR_EACH_RUNNING(host, &file, SERVICE_NODE) {
        if (has_daemon(&site, host->name))
            TRY(check_zone(&site, host, &run->error));
    }

    SCOPED_LIST balancers = {0};
    TRY(balancer_list_addresses(&file, &balancers, &run->error));
    take_catalog(&site, &file);
    FOR_EACH_RUNNING(host, &file, SERVICE_NODE)
        TRY(update_node(run, &site, host));
    bool is_secret_new;
    TRY(balancer_make_secret(&site, &file, &is_secret_new, &run->error));
    TRY(write_catalog_users(&site, &file, &run->error));
    TRY(update_env(&site, &run->error));
    TRY(host_folders_write(&site, &file, &run->error));
    say("Wrote %s/hosts/. Copy each folder to its host, and there run stripestore-setup FOLDER.",
        site.dir);
    if (is_secret_new) {
        say("From now on the balancers name each client in a PROXY header, which older gateways");
        say("refuse. Set a balancer up only when every gateway has been restarted on this "
            "release.");
        say("A gateway believes that header once it has been restarted with its new config.");
    }
    return STATUS_OK;
}

static enum status create_when_up(struct invocation *run, const struct site *site,
                                  const struct layout *layout, const json_t *nodes, uint64_t wait_s)
{
    uint64_t deadline_ms = clock_now_ms() + wait_s * 1000;
    for (bool is_first = true;; is_first = false) {
        enum status status = site_create_catalog(site, layout, nodes, &run->error);
        if (status == STATUS_OK || status == STATUS_EXISTS || clock_now_ms() >= deadline_ms)
            return status;
        if (is_first)
            complain("waiting for the database: %s", run->error.message);
        clock_sleep_ms(RETRY_MS);
    }
}

enum status run_catalog_create(struct invocation *run)
{
    SCOPED_SITE site = {0};
    SCOPED_CLUSTER_FILE file = {0};
    uint64_t wait_s = DEFAULT_WAIT_S;
    TRY(option_number(run, "wait", 0, UINT32_MAX, &wait_s));
    TRY(site_take_directory(run, &site));

    SCOPED_STRING *path = site_path(&site, FOUNDING_FILE);
    if (!path_exists(path))
        return error_set(&run->error, STATUS_EXISTS,
                         "this cluster's catalog was created before. If it is lost, rebuild it "
                         "with `storectl recover`");
    json_error_t problem;
    json_auto_t *nodes = json_load_file(path, 0, &problem);
    if (json_array_size(nodes) == 0)
        return error_set(&run->error, STATUS_INVALID, "%s lists no nodes. %s", path, problem.text);

    TRY(load_file(&site, &file, &run->error));
    take_catalog(&site, &file);
    log_set_level(LOG_LEVEL_ERROR);
    TRY(create_when_up(run, &site, file.layout, nodes, wait_s));
    TRY(file_remove_tree(path, &run->error));

    SCOPED_STRING *parent = site_path(&site, "config");
    TRY(file_sync_directory(parent, &run->error));
    say("Created the catalog. The gateways start serving within seconds.");
    return STATUS_OK;
}

/* Whether the hosts of a cluster file make a cluster. */
#include "common/base/json.h"
#include "common/base/util.h"
#include "common/net/rpc/rpc_client.h"
#include "storectl/hosts/cluster_file.h"

static const enum service port_services[PORT_COUNT] = {
    [PORT_NODE] = SERVICE_NODE,
    [PORT_HTTP] = SERVICE_GATEWAY,
    [PORT_WEBSITE] = SERVICE_GATEWAY,
    [PORT_BALANCER_WEBSITE] = SERVICE_BALANCER,
    [PORT_HTTPS] = SERVICE_GATEWAY,
    [PORT_BALANCER_HTTP] = SERVICE_BALANCER,
    [PORT_BALANCER_HTTPS] = SERVICE_BALANCER,
    [PORT_POSTGRESQL] = SERVICE_DATABASE,
    [PORT_PATRONI] = SERVICE_DATABASE,
    [PORT_ETCD] = SERVICE_DATABASE,
    [PORT_ETCD_PEER] = SERVICE_DATABASE,
    [PORT_NODE_METRICS] = SERVICE_NODE,
    [PORT_GATEWAY_METRICS] = SERVICE_GATEWAY,
    [PORT_REPAIRD_METRICS] = SERVICE_REPAIRD,
};

/* `taken` has the name of the host that listens at each endpoint. */
static enum status claim_endpoints(const struct host *host, json_t *taken, struct error *error)
{
    for (enum port port = 0; port < PORT_COUNT; port++) {
        if (!host->runs[port_services[port]] || host->ports[port] == 0)
            continue;
        for (size_t i = 0; i < (port == PORT_NODE ? host->addresses.count : 1); i++) {
            struct endpoint_text text = endpoint_text(host->addresses.items[i], host->ports[port]);
            const char *other = json_string_value(json_object_get(taken, text.chars));
            if (other)
                return error_set(error, STATUS_INVALID, "would listen on %s, as %s already does",
                                 text.chars, other);
            json_object_set_new(taken, text.chars, json_string(host->name));
        }
    }
    return STATUS_OK;
}

static enum status check_host(const struct cluster_file *file, const struct host *host,
                              json_t *taken, struct error *error)
{
    bool is_used = false;
    for (enum service service = 0; service < SERVICE_COUNT; service++)
        is_used |= host->runs[service];

    if (!host->zone || host->addresses.count == 0)
        return error_set(error, STATUS_INVALID, "has no %s", host->zone ? "address" : "zone");
    if (!is_used)
        return error_set(error, STATUS_INVALID, "has no disk and nothing to run");
    if (host->runs[SERVICE_NODE] && name_is_reserved(host->name))
        return error_set(error, STATUS_INVALID,
                         "has disks, and such names are kept for the other daemons");
    if (host->runs[SERVICE_NODE] && host->addresses.count > RPC_MAX_PATHS)
        return error_set(error, STATUS_INVALID, "has too many addresses: a node may have %d",
                         RPC_MAX_PATHS);
    if (count_running(file, SERVICE_BALANCER) > 0 && host_has_setting(host, "gateway.proxy_secret"))
        return error_set(error, STATUS_INVALID,
                         "has a gateway.proxy_secret, but the balancer sends one of its own");
    FOR_EACH_RUNNING(other, file, SERVICE_DATABASE) {
        if (other < host && host->runs[SERVICE_DATABASE] && strcmp(other->zone, host->zone) == 0)
            return error_set(error, STATUS_INVALID,
                             "runs the database in the same zone as %s. A commit must reach two "
                             "zones, so each may have only one member",
                             other->name);
    }
    return claim_endpoints(host, taken, error);
}

static enum status check_catalog(const struct cluster_file *file, struct error *error)
{
    size_t members = count_running(file, SERVICE_DATABASE);
    size_t users = 0;
    FOR_EACH_HOST(host, file)
        users += host->runs[SERVICE_GATEWAY] || host->runs[SERVICE_REPAIRD];

    if (!file->catalog && members == 0)
        return error_set(error, STATUS_INVALID,
                         "there is no catalog. Add `run = database` to a host in each of three "
                         "zones, or `catalog = URL` to [cluster]");
    if (file->catalog && members > 0)
        return error_set(error, STATUS_INVALID,
                         "[cluster] names a catalog, so no host may run the database");
    if (members == 2)
        return error_set(error, STATUS_INVALID,
                         "two hosts run the database, and the loss of either would stop it. Use "
                         "three, or one");
    if (file->catalog && catalog_url_path(file->catalog) && users > 1)
        return error_set(error, STATUS_INVALID,
                         "with an SQLite catalog, the gateway and repaird must share one host");
    return STATUS_OK;
}

static enum status check_services(const struct cluster_file *file, struct error *error)
{
    if (count_running(file, SERVICE_NODE) == 0)
        return error_set(error, STATUS_INVALID, "no [host NAME] has a disk");
    if (count_running(file, SERVICE_GATEWAY) == 0 || count_running(file, SERVICE_REPAIRD) == 0)
        return error_set(error, STATUS_INVALID, "no host has `run = %s`",
                         count_running(file, SERVICE_GATEWAY) ? "repaird" : "gateway");
    return check_catalog(file, error);
}

enum status cluster_file_check(const char *path, const struct cluster_file *file,
                               struct error *error)
{
    json_auto_t *taken = json_object();
    FOR_EACH_HOST(host, file) {
        if (check_host(file, host, taken, error) != STATUS_OK)
            return error_set(error, STATUS_INVALID, "%s:%d: the host %s %s", path, host->line,
                             host->name, error->message);
    }
    if (check_services(file, error) != STATUS_OK)
        return error_set(error, STATUS_INVALID, "%s: %s", path, error->message);
    return STATUS_OK;
}

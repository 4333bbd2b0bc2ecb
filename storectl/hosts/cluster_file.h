/* The cluster file: the hosts, their zones, addresses and disks, and what each runs.
 * docs/reference/cluster-file.md specifies it. */
#pragma once

#include "common/net/address.h"
#include "storectl/site/site.h"

#define CLUSTER_FILE_NAME "cluster.conf"

enum service {
    SERVICE_NODE, /* not named in `run`: a host with disks has one */
    SERVICE_GATEWAY,
    SERVICE_REPAIRD,
    SERVICE_DATABASE,
    SERVICE_BALANCER,
    SERVICE_COUNT
};

enum port {
    PORT_NODE,
    PORT_HTTPS,
    PORT_BALANCER_HTTP,
    PORT_BALANCER_HTTPS,
    PORT_POSTGRESQL,
    PORT_PATRONI,
    PORT_ETCD,
    PORT_ETCD_PEER,

    /* These may be 0, for none. */
    PORT_HTTP,
    PORT_WEBSITE,
    PORT_BALANCER_WEBSITE,
    PORT_NODE_METRICS,
    PORT_GATEWAY_METRICS,
    PORT_REPAIRD_METRICS,
    PORT_COUNT
};

struct host {
    char *name;
    int line;
    char *zone;
    struct string_list addresses; /* numeric; all but the node use only the first */
    struct string_list disks;
    struct string_list labels; /* in step with `disks`; "" for none */
    bool runs[SERVICE_COUNT];
    unsigned ports[PORT_COUNT];
    json_t *settings; /* as a site's: the cluster's, and then its own */
};

struct cluster_file {
    const struct layout *layout;
    struct string_list names; /* by which clients reach it */
    char *catalog;            /* a URL; NULL if hosts run the database */
    uint64_t postgresql_version;
    struct host defaults; /* only ports and settings */
    struct host *hosts;
    size_t host_count;
};

#define FOR_EACH_HOST(each, file)                                                              \
    for (struct host *each = (file)->hosts; each && each < (file)->hosts + (file)->host_count; \
         each++)

#define FOR_EACH_RUNNING(each, file, service) \
    FOR_EACH_HOST(each, file)                 \
        if (each->runs[service])

/* Start from {0}, and free it whatever the outcome. Errors name the file and the line. */
enum status cluster_file_load(const char *path, struct cluster_file *file, struct error *error);
void cluster_file_free(struct cluster_file *file);

#define SCOPED_CLUSTER_FILE __attribute__((cleanup(cluster_file_free))) struct cluster_file

/* What only the whole file shows: what is missing, and what clashes. Part of the load. */
enum status cluster_file_check(const char *path, const struct cluster_file *file,
                               struct error *error);

/* For a site's `settings`: the host's, and where this daemon serves its metrics. A new list. */
json_t *host_daemon_settings(const struct host *host, enum service service);

bool host_has_setting(const struct host *host, const char *name);

size_t count_running(const struct cluster_file *file, enum service service);

struct endpoint_text {
    char chars[ADDRESS_TEXT_SIZE];
};

/* ADDRESS:PORT, with an IPv6 address in brackets. */
struct endpoint_text endpoint_text(const char *address, unsigned port);
struct endpoint_text host_endpoint(const struct host *host, enum port port);

/* The name of the service's folder in the site's config/. The caller frees it. */
char *host_daemon_name(const struct host *host, enum service service);

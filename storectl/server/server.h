/* A server: a site for one host, whose daemons `storectl server` runs in the foreground. It adds:
 *
 *   server.json      the record: this host's node, its disks and its ports
 *   server.lock      held while the server, or any of its daemons, runs
 *   disk/            the only disk, if none was named
 *   keys/first.env   what `env` will hold, once the server serves
 *   invitations/     on the first server, which has the authority's key and admits the others
 *
 * The daemons' configs are written anew at each start, from the options and the environment. */
#pragma once

#include "common/catalog/names/keys.h"
#include "common/net/pki/invitation.h"
#include "storectl/site/site.h"

#define SERVER_ENV_FILE "keys/first.env"
#define JOINING_FILE "joining.json"

struct host_port {
    char *host; /* NULL if not given; an IPv6 address keeps its brackets */
    bool has_port;
    unsigned port;
};

struct server {
    struct site site;
    struct error *error;
    int lock;
    bool has_made_directory;

    /* {version, features, node, named, is_formatted, has_gateway, ports: {s3, node, join}, host,
     * listen_host, registered, picked_layout, inviter}. NULL before the first start. */
    json_t *record;

    /* As they were given. Each may be missing. */
    struct host_port listen;
    struct host_port address;
    char *name;
    char *zone;
    const struct layout *layout;
    struct token *token;
    struct access_key first_key;
    struct string_list buckets;
    struct string_list disks; /* absolute */

    json_t *new_disks; /* those of `disks` that the record lacks: [{path, adopt}] */
    json_t *labels;    /* for each of `disks`: [{path, label}] */
    json_t *ports;     /* for this run */
};

void server_close(struct server *server);

#define SCOPED_SERVER __attribute__((cleanup(server_close))) struct server

/* record.c */

/* Leaves `record` NULL if there is none. */
enum status server_load(struct server *server);
enum status server_save(const struct server *server);
enum status server_lock(struct server *server);

bool server_is_first(const struct server *server);
bool server_has_gateway(const struct server *server);

/* Whether it has joined without one, and now has a token for one. */
bool server_gains_gateway(const struct server *server);

/* The record spells a path inside DIR from there, so that DIR can move. The caller frees these. */
char *server_shorten_path(const struct server *server, const char *path);
char *server_expand_path(const struct server *server, const char *path);

/* A client of the gateway on this host, with the first key. */
enum status server_connect(const struct server *server, struct client **client);

/* options.c: these check, and touch nothing. */

enum status server_take_options(struct invocation *run, struct server *server);
enum status server_match_options(const struct server *server);

/* disks.c */

/* Checks DIR and the disks, and sets `new_disks`. */
enum status server_check_disks(struct server *server);

/* Formats the disks of the first start, unless that was done. */
enum status server_format_disks(struct server *server);

/* Formats a disk of a node's plan, unless it holds anything. */
enum status server_format_disk(const struct server *server, const json_t *node, const json_t *disk);

/* Whether the directory is empty, but for what a format that was cut short leaves. If it cannot be
 * listed, that is an error, and it is not blank. */
enum status disk_check_blank(const char *path, bool *is_blank, struct error *error);

/* {cluster, node, disk, zone}, or NULL if the directory is no disk. */
json_t *disk_read_superblock(const char *path);

/* addresses.c */

/* Sets `ports`, to those that are free. */
enum status server_choose_ports(struct server *server);

/* Where it listens for a use, which is "s3", "node" or "join". The caller frees it. */
char *server_listen_address(const struct server *server, const char *use);

/* Where gateways reach the node. The caller frees it. */
char *server_node_address(const struct server *server);

/* The names and addresses by which other hosts may reach this one, the likeliest first. */
struct string_list server_hosts(const struct server *server);

/* Those with the port for joining, between commas. The caller frees it. */
char *server_join_addresses(const struct server *server, const json_t *ports);

bool host_is_loopback(const char *host); /* also of HOST:PORT */
bool host_is_wildcard(const char *host);

/* setup.c */

/* The record of a first start. */
json_t *server_plan(const struct server *server);

/* A record's node, as POST /_admin/nodes takes it. */
json_t *server_describe_node(const struct server *server, const json_t *record,
                             const char *address);

/* Sets the site's catalog from the configs of the last start, unless --catalog names it. */
enum status server_find_catalog(struct server *server);

/* Makes a new cluster. */
enum status server_found(struct server *server);
enum status server_write_configs(struct server *server);

enum status bucket_make_if_missing(struct client *client, const char *name, struct error *error);

/* join.c */

/* Becomes a node of the token's cluster. */
enum status server_join(struct server *server);

/* Gets what a gateway and repaird need, for a server that has joined without them. */
enum status server_gain_gateway(struct server *server);

/* node_register() through the first server. */
enum status server_register_remotely(const struct server *server, const json_t *request,
                                     json_t **reply);

/* banner.c. `cluster` is the reply of node_register(), or NULL. */
void server_announce(const struct server *server, const json_t *cluster);

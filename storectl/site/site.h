/* The directory that `init` and `dev up` make:
 *
 *   ca/            the authority's certificate and key
 *   keys/          the master keys, for gateways and repaird
 *   config/NAME/   all that one daemon needs, and no other's secret
 *   catalog/       unless the catalog is elsewhere
 *   hosts/HOST/    if a cluster file, kept as cluster.conf, describes it
 *   env            the endpoints and the first admin key
 *   unfinished     only while it is being made
 *
 * A node is described as POST /_admin/nodes takes it:
 * {cluster, uuid, name, zone, paths: [{address, local}], disks: [{uuid, path, label}]}. */
#pragma once

#include "common/catalog/engine/url.h"
#include "common/codec/layout.h"
#include "common/net/pki/tls.h"
#include "common/net/s3/sigv4.h"
#include "common/stripe/placement/placement.h"
#include "storectl/invocation.h"

#define CONFIG_FILE_NAME "stripestore.conf"
#define MASTER_KEY_FILE "keys/master.key"
#define DEFAULT_CATALOG "catalog/catalog.db"
#define DEFAULT_LAYOUT "rs:4+2"
#define OWNERSHIP_KEY "s3.default_ownership"
#define FORMAT_SCRIPT "format-disks"

struct access_key;

struct site {
    char *dir; /* absolute */
    struct id cluster;
    char *catalog;    /* an SQLite file's absolute path, or a PostgreSQL URL; NULL for the default,
                       * until site_begin() */
    json_t *settings; /* a list of [name, value], for each config that is written */
    bool awaits_database;                /* PostgreSQL is not asked before site_create_catalog() */
    bool has_local_sockets;              /* its daemons run on one host, as one user */
    bool keeps_certificates;             /* a daemon that is written again stays who it is */
    const char *env_name;                /* in place of "env"; may be NULL */
    const struct access_key *first_key;  /* in place of a random one; may be NULL */
    const struct access_key *second_key; /* also for the first user; may be NULL */
    const char *default_ownership;       /* for the new catalog's live settings; may be NULL */
};

void site_free(struct site *site);

#define SCOPED_SITE __attribute__((cleanup(site_free))) struct site

/* DIR/..., which the caller frees. */
char *site_path(const struct site *site, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* Check --set, --catalog and --layout, and touch nothing. */
enum status site_take_settings(struct invocation *run, struct site *site);
enum status site_take_catalog(struct invocation *run, struct site *site);
enum status take_layout(struct invocation *run, const struct layout **layout);

/* Checks SECTION.KEY=VALUE, and adds it to the site's settings. */
enum status site_add_setting(struct site *site, const char *assignment, struct error *error);

/* placement_goal() on the nodes' disks. */
enum status layout_goal_on(const struct layout *layout, const json_t *nodes, enum survival *goal,
                           struct error *error);

/* Refuses a layout that the nodes' disks cannot hold, and warns of one that a zone would take. */
enum status check_layout_fits(const struct layout *layout, const json_t *nodes,
                              struct error *error);

/* Whether an attempt to make the site was cut short. No daemon has run in such a site. */
bool site_is_unfinished(const struct site *site);

/* Starts a new site in site->dir, with its authority, in place of an unfinished one. */
enum status site_begin(struct site *site, struct error *error);

/* Creates the catalog with the nodes and the first key, writes `env`, and marks the site whole. */
enum status site_finish(const struct site *site, const struct layout *layout, const json_t *nodes,
                        struct error *error);

/* The same in two steps, for a database that is started from the site's files. The second may be
 * tried again; it gives STATUS_EXISTS if the database holds another cluster's catalog. */
enum status site_finish_without_catalog(const struct site *site, struct error *error);
enum status site_create_catalog(const struct site *site, const struct layout *layout,
                                const json_t *nodes, struct error *error);

/* Reads the cluster's id from the authority in site->dir. */
enum status site_open(struct site *site, struct error *error);

/* site_open() of --dir, or of $STRIPESTORE_DIR. */
enum status site_take_directory(struct invocation *run, struct site *site);

/* Fails, and says what to do, if the gateway's config names a catalog that is missing or empty. */
enum status site_check_catalog(const struct site *site, struct error *error);

/* Whether a node's name could be taken for another daemon's. */
bool name_is_reserved(const char *name);

/* A node with no paths or disks yet. */
json_t *node_plan_new(const char *name, const char *zone);
void node_plan_add_path(json_t *node, const char *address, const char *local);
void node_plan_add_disk(json_t *node, const char *path);

/* The arguments that make stripestore-storaged format one of the node's disks. */
struct string_list node_format_arguments(const json_t *node, const json_t *disk);

/* Each of these writes config/NAME/. */
enum status site_write_node(const struct site *site, json_t *node, struct error *error);
enum status site_write_repaird(const struct site *site, const char *name, struct error *error);

/* The folder of a node on another host, by which `storectl recover` finds it. It has no key. With
 * no `certificate`, the one that is there stays. */
enum status site_note_node(const struct site *site, const char *name, const char *certificate,
                           const char *address, struct error *error);

/* With the script that formats its disks. */
enum status site_write_new_node(const struct site *site, json_t *node, struct error *error);

/* Writes a new node's folder, and has the gateway enter it in the catalog. */
enum status site_enrol_node(const struct site *site, struct client *client, json_t *node,
                            struct error *error);

struct gateway_plan {
    const char *name;
    const char *listen; /* either may be NULL */
    const char *listen_https;
    const char *const *hosts;   /* for its certificate; ends with NULL */
    bool is_local;              /* only this machine reaches it, so customers' keys need no HTTPS */
    const char *join_addresses; /* of a first server, whose gateway may then invite nodes */
};

enum status site_write_gateway(const struct site *site, const struct gateway_plan *gateway,
                               struct error *error);

/* The last value that the site's settings give it, or NULL. */
const char *site_setting(const struct site *site, const char *name);

/* Applies to a config those of the site's settings that concern the role. */
void site_apply_settings(const struct site *site, enum role role, struct text *config);

/* Loads config/NAME/. Free `config` whatever the outcome. */
enum status site_load_config(const struct site *site, const char *name, struct config *config,
                             struct error *error);

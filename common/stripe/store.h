/* One loop's access to the cluster's disks: which are up, how full they are, and calls to them.
 * Everything here runs on that loop, and what it returns holds until control goes back to it. */
#pragma once

#include "common/stripe/cluster/admission.h"
#include "common/stripe/cluster/cluster.h"
#include "common/stripe/placement/placement.h"

struct store;

/* `memory_bytes` bounds the bodies that uploads and downloads hold. */
struct store *store_open(struct cluster *cluster, struct loop *loop, size_t memory_bytes);

/* Lets the small bodies of both share stripes. Call it before their loops run. From then on, each
 * loop must run until no store that shares with it has an upload. */
void store_share_stripes(struct store *store, struct store *other);

/* Call when the loop has stopped: it runs the loop until the store's own work has ended. */
void store_close(struct store *store);

/* catalog_write() for a change that nobody waits for. `arg` is freed afterwards. */
void store_write_behind(struct store *store, db_function *function, void *arg);

struct loop *store_loop(struct store *store);
struct cluster *store_cluster(struct store *store);
struct admission_port *store_admission(struct store *store);
struct rpc_client *store_rpc(struct store *store);
const struct cluster_view *store_view(struct store *store);

/* What the node last said, at most about a second ago; NULL while it is down. */
const Node__NodeReport *store_node_report(struct store *store, uint32_t node);

/* Whether it is up, and has yet to answer a call made at `since_us` or later. A refresh does not
 * wait for a slow node. */
bool store_node_is_late(struct store *store, uint32_t node, uint64_t since_us);

/* NULL unless the node that the catalog names is up and serves the disk, ONLINE or SUSPECT. */
const Node__DiskReport *store_disk_report(struct store *store, uint32_t disk);

/* Whether it reaches no node in most of the zones. */
bool store_is_cut_off(struct store *store);

/* Takes up the newest map and asks every node again. Calls `done` exactly once, never before
 * returning, when all have answered or about a second has passed. A failover prolongs that. */
void store_refresh(struct store *store, void (*done)(void *arg), void *arg);

/* rpc_call() to the node that has `disk`, with `request->disk` filled in. A disk or node that the
 * map lacks ends in STATUS_UNREACHABLE. */
struct rpc_call *store_call(struct store *store, uint32_t disk, Node__Request *request,
                            const struct rpc_options *options, rpc_done_cb *done, void *arg);

enum store_flags {
    STORE_BACKGROUND = 1,   /* yields to clients */
    STORE_USE_RESERVE = 2,  /* may write into the disks' reserve */
    STORE_IGNORE_SPACE = 4, /* for store_topology(): as if no disk were full */
    STORE_BESIDE_TLS = 8    /* for fragment_get(): the caller authenticates the bytes */
};

/* Beside those, flags may carry a sender, for the nodes' own queues. */
static inline unsigned store_flags_of(struct sender sender)
{
    return (unsigned)sender.priority << 8 | (unsigned)sender.group << 16;
}

static inline struct sender store_sender_of(unsigned flags)
{
    return (struct sender){.priority = (uint8_t)(flags >> 8), .group = (uint8_t)(flags >> 16)};
}

/* The active, draining and absent disks. Only active ones that are up, writable and have room for
 * `fragment_bytes` have a weight. The caller frees `*disks`. */
struct topology store_topology(struct store *store, uint64_t fragment_bytes, unsigned flags,
                               struct placement_disk **disks);

/* placement_goal() for this cluster. */
enum survival store_goal(struct store *store, const struct layout *layout);

/* placement_goal() for the active and absent disks of any map; needs no store. */
enum status map_layout_goal(const struct cluster_map *map, const struct layout *layout,
                            enum survival *goal, struct error *error);

/* STATUS_INVALID, with the reason, if the class's disks alone do not reach that goal. */
enum status map_check_class(const struct cluster_map *map, enum storage_class storage_class,
                            const struct layout *layout, struct error *error);

/* The inside of a store, for the files of this folder. */
#pragma once

#include "common/stripe/store.h"

enum {
    GOAL_CACHE_SIZE = 8,
    READ_SIZE_CLASSES = 33 /* by bit length */
};

struct store_node {
    struct store *store;
    uint32_t id;
    bool up;
    bool asking;            /* a Status call, or the check of its answer, is in progress */
    bool trusted;           /* its watermark is in the catalog's past, so it may be told ours */
    uint32_t shard;         /* of the watermark that it last showed */
    struct watermark known; /* the highest that needs no check */
    uint64_t asked_after;   /* this many interruptions of the catalog */
    uint64_t asked_us;
    uint64_t answered_us; /* when the last Status call that has ended was made */
    Node__NodeReport *report;
    Node__NodeReport *unchecked; /* while the catalog checks its watermark */
};

struct store_disk {
    const Node__DiskReport *report; /* part of its node's */
    uint64_t written_bytes;         /* by this store since that report */
    uint64_t avoid_until_ms;        /* it has just failed a write, or was slow */
};

/* When a node's watermark was last found to lie in the catalog's past. */
struct watermark_proof {
    uint64_t asked_us;
    uint64_t interruptions;
};

struct store {
    struct cluster *cluster;
    struct loop *loop;
    struct rpc_client *rpc;
    struct cluster_view *view;
    struct timer *tick;
    struct store_node **nodes; /* in step with the view's */
    size_t node_count;
    struct store_disk *disks; /* likewise */
    size_t disk_count;
    size_t work; /* operations that must end before the store closes */
    bool closing;
    struct watermark_proof proof;
    struct watermark last_recorded; /* the end of the last journal segment that it recorded */
    uint64_t random;

    struct {
        const struct layout *layout;
        enum survival goal;
    } goals[GOAL_CACHE_SIZE];

    struct admission_port *admission;
    struct coalescer *coalescer;
    struct upload_pool *upload_pool;
    struct upload_pool *frame_pool; /* within that, for bodies that are being compressed */
    struct short_circuit *short_circuit;
    size_t download_limit_bytes;
    size_t download_bytes;
    uint64_t usual_read_us[READ_SIZE_CLASSES];
};

static inline struct catalog *store_catalog(struct store *store)
{
    return cluster_catalog(store->cluster);
}

/* NULL if the map lacks it. */
struct store_disk *store_disk(struct store *store, uint32_t disk);

bool store_disk_is_local(struct store *store, uint32_t disk);

/* Whether the node may be told a watermark that was read before this call. */
bool store_node_is_trusted(struct store_node *node);

/* A process that was stalled or cut off knows of no recent commit, so only a node can tell it that
 * the catalog is an old copy. False if no node has been asked lately. Any thread. */
bool watermark_proof_is_fresh(struct watermark_proof proof, struct catalog *catalog);

/* Has the node asked for its report, unless that is under way. */
void store_ask_node(struct store_node *node);
void store_forget_report(struct store_node *node);

/* Points each disk at its entry in its node's report. */
void store_match_disks(struct store *store, const struct store_node *node);

void store_follow_view(struct store *store);

/* The first step of closing. */
void store_disconnect(struct store *store);

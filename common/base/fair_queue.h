/* A queue that serves its flows in proportion to their weights, however much each puts in: self-
 * clocked fair queueing. A flow's own items keep their order, and a flow that was idle saves up no
 * credit. It takes no lock. */
#pragma once

#include <stdbool.h>
#include <stdint.h>
#include <sys/queue.h>

/* The node protocol and the catalog store these numbers. */
enum priority {
    PRIORITY_UNSET, /* counts as normal */
    PRIORITY_LOW,
    PRIORITY_NORMAL,
    PRIORITY_HIGH,
    PRIORITY_URGENT, /* only for the repair of a stripe that can lose nothing more */
    PRIORITY_COUNT
};

enum {
    /* What a request costs beside its bytes. */
    REQUEST_COST_BYTES = 16 << 10,
    SENDER_GROUPS = 256
};

/* On whose behalf a node is called. */
struct sender {
    uint8_t priority;
    uint8_t group; /* a hash of the user's name */
};

double priority_weight(enum priority priority);

/* NULL for PRIORITY_UNSET. */
const char *priority_name(enum priority priority);

/* Takes only those that an operator may give, and "none" for PRIORITY_UNSET. */
bool priority_parse(const char *name, enum priority *priority);

struct fair_item {
    uint64_t finish;
    TAILQ_ENTRY(fair_item) link;
};

/* Starts zeroed, and belongs to one queue. */
struct fair_flow {
    uint64_t finish;
};

struct fair_queue {
    TAILQ_HEAD(fair_items, fair_item) items;
    uint64_t now;
};

void fair_queue_init(struct fair_queue *queue);
void fair_queue_push(struct fair_queue *queue, struct fair_item *item, struct fair_flow *flow,
                     uint64_t cost, double weight);

/* The next to be served, or NULL. */
struct fair_item *fair_queue_first(const struct fair_queue *queue);
struct fair_item *fair_queue_next(const struct fair_item *item);

/* Removes any item, to serve it or to drop it. */
void fair_queue_remove(struct fair_queue *queue, struct fair_item *item);

/* One with a flow for every sender. */
struct sender_queue {
    struct fair_queue queue;
    struct fair_flow flows[PRIORITY_COUNT][SENDER_GROUPS];
};

void sender_queue_push(struct sender_queue *queue, struct fair_item *item, struct sender sender,
                       uint64_t bytes);

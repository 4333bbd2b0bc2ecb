/* Calls storage nodes, over every path that leads to them. One client serves one loop. */
#pragma once

#include <stdbool.h>

#include "common/base/buffer.h"
#include "common/base/config/config.h"
#include "common/base/runtime/loop.h"
#include "common/net/address.h"
#include "common/net/pki/tls.h"
#include "proto/node.pb-c.h"

enum {
    RPC_MAX_PATHS = 16 /* to one node */
};

struct rpc_client;
struct rpc_call;

struct rpc_path_spec {
    struct address remote;
    struct address local; /* length 0 to let the kernel choose */
    uint32_t weight;

    /* If not empty, these stand in for the addresses above. They may hold host names, which are
     * looked up again for each new connection. */
    char remote_text[ADDRESS_TEXT_SIZE];
    char local_text[ADDRESS_TEXT_SIZE];
};

/* `local` may be "". */
struct rpc_path_spec rpc_path_spec_of(const char *remote, const char *local, uint32_t weight);

/* A node is up while any of its paths is. Called once its first attempt has ended, either way, and
 * then at each change. May be NULL. */
typedef void rpc_node_cb(const struct id *node, bool up, void *arg);

struct rpc_client *rpc_client_new(struct loop *loop, struct tls *tls, const struct tuning *tuning,
                                  rpc_node_cb *on_node_change, void *arg);

/* Ends the calls still in flight with STATUS_CANCELLED. Not from inside a callback. */
void rpc_client_free(struct rpc_client *client);

/* Takes up changed multipath settings. */
void rpc_client_tune(struct rpc_client *client, const struct tuning *tuning);

/* Adds a node or changes its paths, and keeps the connections of those that stay. */
void rpc_client_set_node(struct rpc_client *client, const struct id *id,
                         const struct rpc_path_spec *paths, size_t path_count);

/* Whether it is up on a local socket, and so runs on this host as this user. */
bool rpc_client_is_local(const struct rpc_client *client, const struct id *id);

/* Its calls end with STATUS_UNREACHABLE, and its certificate is no longer accepted. */
void rpc_client_remove_node(struct rpc_client *client, const struct id *id);

struct rpc_options {
    struct slice payload; /* sent raw after the header; referenced, not copied */
    size_t reply_bytes;   /* the payload expected back, for which the node keeps room */
    uint64_t timeout_ms;  /* checked ten times a second; 0 for none */
};

/* With STATUS_OK there is a reply. When the node refused, `status` is the node's and `reply` has
 * its message. When no answer came, `reply` is NULL. Both arguments are borrowed. */
typedef void rpc_done_cb(enum status status, const Node__Reply *reply, struct slice payload,
                         void *arg);

/* Calls `done` exactly once, never before returning, unless the call is cancelled. `request` is
 * packed at once. It may reach the node more than once, so it must be idempotent. A call ends with
 * STATUS_UNREACHABLE when no path is up and one prompt attempt on each has failed. Calls may reach
 * the node in any order. */
struct rpc_call *rpc_call(struct rpc_client *client, const struct id *id,
                          const Node__Request *request, const struct rpc_options *options,
                          rpc_done_cb *done, void *arg);

/* `done` is not called. The node may still carry the request out. */
void rpc_cancel(struct rpc_call *call);

struct rpc_path_report {
    struct id node;
    char address[ADDRESS_TEXT_SIZE]; /* as its spec spells it */
    char local[ADDRESS_TEXT_SIZE];   /* empty if not bound */
    bool connected; /* the host has taken a connection, whether or not the node has answered */
    bool up;
    char problem[128];         /* why it is down */
    uint64_t read_bytes_per_s; /* while busy, over its recent transfers; 0 before the first */
    uint64_t write_bytes_per_s;
    uint64_t latency_us;
    uint64_t queued_requests; /* or pieces of them, sent and not yet acknowledged */
    uint64_t queued_bytes;
    uint64_t sent_bytes;
    uint64_t received_bytes;
};

/* Returns the number of paths. The caller frees `*reports`. */
size_t rpc_client_report(struct rpc_client *client, struct rpc_path_report **reports);

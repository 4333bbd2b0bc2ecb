/* A storage node's end of the protocol. It admits only this cluster's gateways and repaird. */
#pragma once

#include "common/base/buffer.h"
#include "common/base/loop.h"
#include "common/net/tls.h"
#include "proto/node.pb-c.h"

struct rpc_server;

/* Lives, with all that it points to, until rpc_reply(), even if its connection closes first. Other
 * threads may read it meanwhile. */
struct rpc_request {
    const Node__Request *message;
    struct slice payload; /* at the start of its buffer */
    enum role role;
};

typedef void rpc_handler(struct rpc_request *request, void *arg);

/* Stops taking bulk requests while the unanswered ones and the unsent replies hold more than
 * `memory_bytes`. */
struct rpc_server *rpc_server_new(struct loop *loop, struct tls *tls, size_t memory_bytes,
                                  rpc_handler *handler, void *arg);

/* Answer every request first. */
void rpc_server_free(struct rpc_server *server);

/* Both succeed if there is nothing to change, and leave open connections alone. */
enum status rpc_server_listen(struct rpc_server *server, const char *address, struct error *error);
enum status rpc_server_unlisten(struct rpc_server *server, const char *address,
                                struct error *error);

/* Takes no more connections or requests, so that the requests in hand are the last. */
void rpc_server_drain(struct rpc_server *server);

/* Exactly once for each request, on the server's loop; allowed inside the handler. `reply` is
 * packed at once, and `payload` is referenced. */
void rpc_reply(struct rpc_request *request, const Node__Reply *reply, struct slice payload);

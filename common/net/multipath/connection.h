/* A byte stream between two daemons, on an event loop: TLS, or a local socket (local.h). */
#pragma once

#include "common/base/runtime/loop.h"
#include "common/net/address.h"
#include "common/net/pki/tls.h"

enum {
    CONNECTION_MAX_WRITE_BYTES = 40 << 10,
    CONNECTION_PROBLEM_SIZE = 128
};

#define CONNECTION_CLOSED "closed by the peer"

struct connection;

/* Called from the loop, never from inside a function below. Only `failed` may free the connection,
 * and it must. */
struct connection_handlers {
    void (*secured)(void *arg);
    void (*readable)(void *arg); /* call connection_read() until it gives 0 */
    void (*unblocked)(void *arg);
    void (*failed)(const char *problem, void *arg);
};

/* `local` may have length 0. */
struct connection *connection_open(struct loop *loop, struct tls *tls, const struct address *remote,
                                   const struct address *local,
                                   const struct connection_handlers *handlers, void *arg);

/* Takes over `fd`, which was accepted, or comes from local_connect(). */
struct connection *connection_adopt(struct loop *loop, struct tls *tls, int fd,
                                    const struct connection_handlers *handlers, void *arg);
void connection_free(struct connection *connection);

/* Stops all traffic now, and calls `failed` later. The first problem is the one reported. */
void connection_fail(struct connection *connection, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
bool connection_has_failed(const struct connection *connection);

/* Whether the other host has taken it, which its kernel does even for a process that is stopped. */
bool connection_is_accepted(const struct connection *connection);

/* Valid from `secured` on. */
const struct identity *connection_peer(const struct connection *connection);
bool connection_is_local(const struct connection *connection);

enum connection_reading {
    READ_PLAINLY,   /* may spoil the part of `data` that it does not fill */
    READ_CAREFULLY, /* does not */
    READ_RAW        /* what connection_write_raw() sent: anybody on the way may have changed it */
};

size_t connection_read(struct connection *connection, void *data, size_t capacity,
                       enum connection_reading how);

/* Whether the socket holds something that the loop has not yet looked at. */
bool connection_has_news(const struct connection *connection);

/* If so, up to CONNECTION_MAX_WRITE_BYTES may be written before asking again. */
bool connection_can_write(struct connection *connection);

/* Copies. The bytes may wait for company until connection_flush(). */
void connection_write(struct connection *connection, const void *data, size_t length);

/* Right after a write that tells the peer how much comes so. */
void connection_write_raw(struct connection *connection, const void *data, size_t length);
void connection_flush(struct connection *connection);

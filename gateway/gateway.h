/* The gateway process: what its worker threads share, and what each has to itself. */
#pragma once

#include "common/stripe/store.h"

struct census;
struct console_sign_on;
struct data_keys;
struct gateway;
struct http_listener;
struct http_server;
struct lookups;
struct qos;
struct quotas;
struct sign_on;
struct workers;

/* One thread and its loop. A request stays on the worker that accepted its connection. */
struct worker {
    struct gateway *gateway;
    struct loop *loop;
    struct store *store;
    struct lookups *lookups;
    struct http_server *server;
};

/* Unchanged while the workers run. */
struct gateway {
    const struct config *config;
    struct cluster *cluster;
    struct catalog *catalog;
    struct census *census;
    struct console_sign_on *console_sign_on; /* NULL without a console.issuer */
    struct data_keys *data_keys;             /* NULL without a KMS */
    struct http_listener *listener;
    struct qos *qos;
    struct quotas *quotas;
    struct sign_on *sign_on;
    struct workers *remote_calls; /* for a request that asks another store */
    struct worker *workers;
    size_t worker_count;
};

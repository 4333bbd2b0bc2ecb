/* The HTTP/1.1 and HTTPS server: one listener for the process, and one server for each loop. */
#pragma once

#include "common/base/config/config.h"
#include "common/base/runtime/loop.h"
#include "common/base/telemetry/expiry.h"
#include "gateway/http/request.h"

/* The listening sockets, the certificate and the limits that the servers share. */
struct http_listener;
struct http_server;

/* Binds gateway.listen, listen_https and those for websites, and reads gateway.certificate, key,
 * max_connections, idle_timeout and the keys for proxies. Keeps no pointer to `config`. */
enum status http_listener_open(const struct config *config, struct http_listener **listener,
                               struct error *error);

bool http_config_has_https(const struct config *config);

/* Takes NULL. Free the servers first. */
void http_listener_free(struct http_listener *listener);

/* Reads gateway.certificate and key again, for new connections, and keeps the old if they are not
 * valid. Only for a listener that has HTTPS. Any thread may call it, and it blocks. */
enum status http_listener_reload(struct http_listener *listener, const struct config *config,
                                 struct error *error);

/* When the HTTPS certificate in use expires; all 0 without HTTPS. */
struct expiry http_listener_expiry(struct http_listener *listener);

/* The port of the `index`th socket, in the order of the config keys. */
unsigned http_listener_port(const struct http_listener *listener, size_t index);

/* Called on the server's loop when a request's headers are in. It owns the request. */
typedef void (*http_handler)(struct http_request *request, void *arg);

/* Call it on `loop`, or before that runs. Each connection goes to the server that has fewest. */
struct http_server *http_server_new(struct http_listener *listener, struct loop *loop,
                                    http_handler handler, void *arg);

/* On the server's loop: from now on each reply ends its connection, so that clients move away. */
void http_server_drain(struct http_server *server);
bool http_server_is_draining(const struct http_server *server);

/* On the server's loop: accepts no more, closes idle connections, and gives the requests under way
 * `grace_ms` before it hangs up on them. Calls `stopped`, never before returning, once the
 * handlers have let go of every request. */
void http_server_stop(struct http_server *server, uint64_t grace_ms, void (*stopped)(void *arg),
                      void *arg);

/* After `stopped`, or if the loop never ran; and before the loop is freed. Takes NULL. */
void http_server_free(struct http_server *server);

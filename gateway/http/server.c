/* The first server accepts for all of them, and hands each connection to the least busy. */
#include "gateway/http/server.h"

#include <errno.h>
#include <netinet/in.h>
#include <openssl/ssl.h>
#include <pthread.h>
#include <string.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/id.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/net/address.h"
#include "common/net/pki/certificate.h"
#include "gateway/http/connection.h"

enum {
    /* So many connections past the limit are told SlowDown, and any more are just closed. */
    MAX_REFUSED_CONNECTIONS = 256,
    ACCEPTS_PER_TURN = 64,
    ACCEPT_RETRY_MS = 100,
    SWEEP_MS = 1000,
    STOPPING_SWEEP_MS = 50
};

struct endpoint {
    struct http_listener *listener;
    int fd;
    unsigned port;
    bool is_tls;
    bool is_for_websites;
    struct event *event;
};

struct http_listener {
    struct endpoint *endpoints;
    size_t endpoint_count;
    uint64_t max_connections;
    uint64_t idle_timeout_ms;
    struct proxies proxies;
    struct http_server *acceptor;
    struct timer *accept_retry;
    bool is_failing;

    pthread_mutex_t mutex;            /* guards what follows, and each server's connection_count */
    LIST_HEAD(, http_server) servers; /* those that take new connections */
    size_t connection_count;
    SSL_CTX *tls;
};

struct http_server {
    struct connection_set set;
    struct http_listener *listener;
    LIST_ENTRY(http_server) link;
    size_t connection_count; /* with those on their way from the acceptor */
    struct timer *sweep;
    uint64_t stop_deadline_ms;
    void (*stopped)(void *arg);
    void *stopped_arg;
};

/* A connection on its way to its server's loop. */
struct arrival {
    struct task task;
    struct http_server *server;
    int fd;
    uint8_t peer[16];
    bool is_tls;
    bool is_for_websites;
    bool is_over_limit;
};

union socket_address {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
};

static enum status add_endpoints(struct http_listener *listener,
                                 const struct string_list *addresses, struct endpoint kind,
                                 struct error *error)
{
    for (size_t i = 0; i < addresses->count; i++) {
        int fd;
        TRY(address_listen(addresses->items[i], &fd, error));
        struct endpoint *endpoint = ARRAY_PUSH(listener->endpoints, listener->endpoint_count);
        *endpoint = kind;
        endpoint->listener = listener;
        endpoint->fd = fd;

        union socket_address bound = {0};
        if (getsockname(fd, &bound.any, &(socklen_t){sizeof bound}) != 0)
            return error_errno(error, "cannot find the port of %s", addresses->items[i]);
        endpoint->port =
            ntohs(bound.any.sa_family == AF_INET ? bound.v4.sin_port : bound.v6.sin6_port);
    }
    return STATUS_OK;
}

enum status http_listener_reload(struct http_listener *listener, const struct config *config,
                                 struct error *error)
{
    SSL_CTX *fresh;
    TRY(transport_load_certificate(config, &fresh, error));

    pthread_mutex_lock(&listener->mutex);
    SSL_CTX *old = listener->tls;
    listener->tls = fresh;
    pthread_mutex_unlock(&listener->mutex);
    SSL_CTX_free(old);
    return STATUS_OK;
}

/* The caller frees this reference, which outlasts a reload. NULL without HTTPS. */
static SSL_CTX *acquire_tls(struct http_listener *listener)
{
    pthread_mutex_lock(&listener->mutex);
    SSL_CTX *tls = listener->tls;
    if (tls)
        SSL_CTX_up_ref(tls);
    pthread_mutex_unlock(&listener->mutex);
    return tls;
}

struct expiry http_listener_expiry(struct http_listener *listener)
{
    SSL_CTX *tls = acquire_tls(listener);
    STACK_OF(X509) *chain = NULL;
    if (!tls)
        return (struct expiry){0};
    SSL_CTX_get0_chain_certs(tls, &chain);
    struct expiry expiry = chain_expiry(SSL_CTX_get0_certificate(tls), chain);
    SSL_CTX_free(tls);
    return expiry;
}

bool http_config_has_https(const struct config *config)
{
    return config->gateway.listen_https.count + config->gateway.website_listen_https.count > 0;
}

static enum status open_endpoints(struct http_listener *listener, const struct config *config,
                                  struct error *error)
{
    if (config->gateway.listen.count + config->gateway.listen_https.count == 0)
        return error_set(error, STATUS_INVALID,
                         "the gateway has no address. Set gateway.listen or gateway.listen_https");
    if (http_config_has_https(config)) {
        static const char *const needed[] = {"gateway.certificate", "gateway.key", NULL};
        TRY(config_require(config, needed, error));
        TRY(http_listener_reload(listener, config, error));
    }
    TRY(proxies_load(&listener->proxies, config, error));
    TRY(add_endpoints(listener, &config->gateway.listen, (struct endpoint){0}, error));
    TRY(add_endpoints(listener, &config->gateway.listen_https, (struct endpoint){.is_tls = true},
                      error));
    TRY(add_endpoints(listener, &config->gateway.website_listen,
                      (struct endpoint){.is_for_websites = true}, error));
    return add_endpoints(listener, &config->gateway.website_listen_https,
                         (struct endpoint){.is_tls = true, .is_for_websites = true}, error);
}

enum status http_listener_open(const struct config *config, struct http_listener **listener,
                               struct error *error)
{
    struct http_listener *made = xcalloc(1, sizeof *made);
    made->max_connections = config->gateway.max_connections;
    made->idle_timeout_ms = config->gateway.idle_timeout_ms;
    pthread_mutex_init(&made->mutex, NULL);

    enum status status = open_endpoints(made, config, error);
    if (status != STATUS_OK) {
        http_listener_free(made);
        made = NULL;
    }
    *listener = made;
    return status;
}

static void close_endpoints(struct http_listener *listener)
{
    for (size_t i = 0; i < listener->endpoint_count; i++) {
        struct endpoint *endpoint = &listener->endpoints[i];
        if (endpoint->event)
            event_free(endpoint->event);
        if (endpoint->fd >= 0)
            close(endpoint->fd);
        endpoint->event = NULL;
        endpoint->fd = -1;
    }
    timer_free(listener->accept_retry);
    listener->accept_retry = NULL;
}

void http_listener_free(struct http_listener *listener)
{
    if (!listener)
        return;
    close_endpoints(listener);
    free(listener->endpoints);
    proxies_free(&listener->proxies);
    SSL_CTX_free(listener->tls);
    pthread_mutex_destroy(&listener->mutex);
    free(listener);
}

unsigned http_listener_port(const struct http_listener *listener, size_t index)
{
    return listener->endpoints[index].port;
}

static void schedule_sweep(struct http_server *server)
{
    uint64_t interval_ms = server->set.is_stopping ? STOPPING_SWEEP_MS : SWEEP_MS;
    timer_start_ms(server->sweep, MIN(interval_ms, server->set.idle_timeout_ms / 4 + 1));
}

static void on_arrival(struct task *task)
{
    struct arrival *arrival = CONTAINER_OF(task, struct arrival, task);
    struct http_server *server = arrival->server;
    if (!timer_is_running(server->sweep))
        schedule_sweep(server);
    SSL_CTX *tls = arrival->is_tls ? acquire_tls(server->listener) : NULL;
    http_connection_open(&server->set, arrival->fd, arrival->peer, tls, arrival->is_for_websites,
                         arrival->is_over_limit);
    SSL_CTX_free(tls);
    free(arrival);
}

/* Counts a new connection. NULL if there is no place for it. */
static struct http_server *choose_server(struct http_listener *listener, bool *is_over_limit)
{
    struct http_server *chosen = NULL;
    pthread_mutex_lock(&listener->mutex);
    *is_over_limit = listener->connection_count >= listener->max_connections;
    if (listener->connection_count < listener->max_connections + MAX_REFUSED_CONNECTIONS) {
        struct http_server *server;
        LIST_FOREACH(server, &listener->servers, link) {
            if (!chosen || server->connection_count < chosen->connection_count)
                chosen = server;
        }
    }
    if (chosen) {
        chosen->connection_count++;
        listener->connection_count++;
    }
    pthread_mutex_unlock(&listener->mutex);
    return chosen;
}

static void hand_over(struct endpoint *endpoint, int fd, const union socket_address *peer)
{
    bool is_over_limit;
    struct http_server *server = choose_server(endpoint->listener, &is_over_limit);
    if (!server) {
        close(fd);
        return;
    }

    struct arrival *arrival = xmalloc(sizeof *arrival);
    *arrival = (struct arrival){.task.run = on_arrival,
                                .server = server,
                                .fd = fd,
                                .is_tls = endpoint->is_tls,
                                .is_for_websites = endpoint->is_for_websites,
                                .is_over_limit = is_over_limit};
    if (peer->any.sa_family == AF_INET)
        ip_from_v4(arrival->peer, &peer->v4.sin_addr);
    else
        memcpy(arrival->peer, &peer->v6.sin6_addr, IP_BYTES);
    loop_post(server->set.loop, &arrival->task);
}

static void start_accepting(void *arg)
{
    struct http_listener *listener = arg;
    for (size_t i = 0; i < listener->endpoint_count; i++)
        event_add(listener->endpoints[i].event, NULL);
}

/* The socket stays readable while descriptors are short, so waiting on it would spin. */
static void pause_accepting(struct endpoint *endpoint)
{
    struct http_listener *listener = endpoint->listener;
    if (!listener->is_failing)
        log_warning("cannot accept a connection: %s. Raise the limit on open files, or lower "
                    "gateway.max_connections",
                    strerror(errno));
    listener->is_failing = true;
    event_del(endpoint->event);
    timer_start_ms(listener->accept_retry, ACCEPT_RETRY_MS);
}

static void on_acceptable(evutil_socket_t listening_fd, short what, void *arg)
{
    (void)what;
    struct endpoint *endpoint = arg;
    for (int i = 0; i < ACCEPTS_PER_TURN; i++) {
        union socket_address peer = {0};
        int fd = accept4(listening_fd, &peer.any, &(socklen_t){sizeof peer},
                         SOCK_NONBLOCK | SOCK_CLOEXEC);
        if (fd >= 0) {
            hand_over(endpoint, fd, &peer);
        } else if (errno == EAGAIN) {
            endpoint->listener->is_failing = false;
            return;
        } else if (errno == EMFILE || errno == ENFILE || errno == ENOBUFS || errno == ENOMEM) {
            pause_accepting(endpoint);
            return;
        }
    }
}

static void become_acceptor(struct http_server *server)
{
    struct http_listener *listener = server->listener;
    listener->accept_retry = timer_new(server->set.loop, start_accepting, listener);
    for (size_t i = 0; i < listener->endpoint_count; i++) {
        struct endpoint *endpoint = &listener->endpoints[i];
        endpoint->event = event_new(loop_base(server->set.loop), endpoint->fd, EV_READ | EV_PERSIST,
                                    on_acceptable, endpoint);
    }
    start_accepting(listener);
}

static void on_connection_gone(struct connection_set *set)
{
    struct http_server *server = CONTAINER_OF(set, struct http_server, set);
    pthread_mutex_lock(&server->listener->mutex);
    server->connection_count--;
    server->listener->connection_count--;
    pthread_mutex_unlock(&server->listener->mutex);
}

/* One pass over the connections costs less than moving a timer with each request. */
static void on_sweep(void *arg)
{
    struct http_server *server = arg;
    uint64_t now_ms = clock_now_ms();
    bool is_out_of_time = server->set.is_stopping && now_ms >= server->stop_deadline_ms;
    struct http_connection *next;
    for (struct http_connection *each = LIST_FIRST(&server->set.connections); each; each = next) {
        next = LIST_NEXT(each, link);
        if (is_out_of_time)
            http_connection_abort(each);
        else
            http_connection_check_deadline(each, now_ms);
    }

    pthread_mutex_lock(&server->listener->mutex);
    bool has_connections = server->connection_count > 0;
    pthread_mutex_unlock(&server->listener->mutex);
    if (has_connections)
        schedule_sweep(server);
    else if (server->set.is_stopping)
        server->stopped(server->stopped_arg);
}

struct http_server *http_server_new(struct http_listener *listener, struct loop *loop,
                                    http_handler handler, void *arg)
{
    struct http_server *server = xcalloc(1, sizeof *server);
    server->set = (struct connection_set){.loop = loop,
                                          .handler = handler,
                                          .handler_arg = arg,
                                          .on_gone = on_connection_gone,
                                          .proxies = &listener->proxies,
                                          .idle_timeout_ms = listener->idle_timeout_ms,
                                          .scratch = xmalloc(HTTP_LARGE_READ_BYTES),
                                          .next_request_id = random_u64()};
    server->listener = listener;
    server->sweep = timer_new(loop, on_sweep, server);

    pthread_mutex_lock(&listener->mutex);
    LIST_INSERT_HEAD(&listener->servers, server, link);
    if (!listener->acceptor) {
        listener->acceptor = server;
        become_acceptor(server);
    }
    pthread_mutex_unlock(&listener->mutex);
    return server;
}

void http_server_drain(struct http_server *server)
{
    server->set.is_draining = true;
}

bool http_server_is_draining(const struct http_server *server)
{
    return server->set.is_draining;
}

static void stop_accepting(struct http_server *server)
{
    struct http_listener *listener = server->listener;
    http_server_drain(server);
    server->set.is_stopping = true;
    pthread_mutex_lock(&listener->mutex);
    LIST_REMOVE(server, link);
    if (listener->acceptor == server)
        close_endpoints(listener);
    pthread_mutex_unlock(&listener->mutex);
}

void http_server_stop(struct http_server *server, uint64_t grace_ms, void (*stopped)(void *arg),
                      void *arg)
{
    stop_accepting(server);
    server->stop_deadline_ms = clock_now_ms() + grace_ms;
    server->stopped = stopped;
    server->stopped_arg = arg;
    timer_start_ms(server->sweep, 0);
}

void http_server_free(struct http_server *server)
{
    if (!server)
        return;
    if (!server->set.is_stopping)
        stop_accepting(server);
    timer_free(server->sweep);
    free(server->set.scratch);
    free(server);
}

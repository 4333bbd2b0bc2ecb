/* Where a server listens, and how others reach it. */
#include <arpa/inet.h>
#include <ifaddrs.h>
#include <net/if.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/address.h"
#include "storectl/dev/ports.h"
#include "storectl/files.h"
#include "storectl/server/server.h"

#define EVERY_ADDRESS "0.0.0.0"
#define LOOPBACK "127.0.0.1"

enum {
    USUAL_S3_PORT = 9000,
    USUAL_NODE_PORT = 7000,
    MAX_INTERFACES = 4,
    /* A daemon that was killed lets go of the lock and of its ports in either order. */
    PORT_PATIENCE_MS = 500,
    POLL_MS = 20
};

bool host_is_loopback(const char *host)
{
    return strncmp(host, "127.", 4) == 0 || strncmp(host, "[::1]", 5) == 0 ||
           (strncmp(host, "localhost", 9) == 0 && (host[9] == ':' || host[9] == '\0'));
}

bool host_is_wildcard(const char *host)
{
    return strcmp(host, EVERY_ADDRESS) == 0 || strcmp(host, "[::]") == 0;
}

/* From --address, now or earlier, or from the join. NULL if there is none. */
static const char *public_host(const struct server *server)
{
    if (server->address.host)
        return server->address.host;
    return json_string_value(member(server->record, "host"));
}

static const char *listen_host(const struct server *server, const char *use)
{
    const char *host = public_host(server);

    /* That address may be a router's, so it is not the one to bind. */
    if (host && strcmp(use, "s3") != 0 && !host_is_loopback(host))
        return host[0] == '[' ? "[::]" : EVERY_ADDRESS;
    if (host && strcmp(use, "s3") != 0)
        return host;
    return server->listen.host ? server->listen.host : EVERY_ADDRESS;
}

char *server_listen_address(const struct server *server, const char *use)
{
    return xasprintf("%s:%u", listen_host(server, use),
                     (unsigned)member_number(server->ports, use));
}

char *server_node_address(const struct server *server)
{
    const char *host = public_host(server) ? public_host(server) : listen_host(server, "node");
    return xasprintf("%s:%u", host_is_wildcard(host) ? LOOPBACK : host,
                     (unsigned)member_number(server->ports, "node"));
}

struct string_list server_hosts(const struct server *server)
{
    const char *host = public_host(server) ? public_host(server) : listen_host(server, "join");
    struct string_list hosts = {0};
    struct ifaddrs *interfaces = NULL;

    if (host_is_wildcard(host))
        getifaddrs(&interfaces);
    for (struct ifaddrs *each = interfaces; each && hosts.count < MAX_INTERFACES;
         each = each->ifa_next) {
        char text[INET_ADDRSTRLEN];
        if (each->ifa_addr && each->ifa_addr->sa_family == AF_INET &&
            (each->ifa_flags & (IFF_RUNNING | IFF_LOOPBACK)) == IFF_RUNNING &&
            inet_ntop(AF_INET, &((struct sockaddr_in *)each->ifa_addr)->sin_addr, text,
                      sizeof text))
            string_list_add(&hosts, text);
    }
    if (interfaces)
        freeifaddrs(interfaces);
    if (hosts.count == 0)
        string_list_add(&hosts, host_is_wildcard(host) ? LOOPBACK : host);
    return hosts;
}

char *server_join_addresses(const struct server *server, const json_t *ports)
{
    SCOPED_LIST hosts = server_hosts(server);
    struct text addresses = {0};

    for (size_t i = 0; i < hosts.count; i++)
        text_printf(&addresses, "%s%s:%d", i ? "," : "", hosts.items[i],
                    (int)member_number(ports, "join"));
    return text_take(&addresses);
}

static enum status try_port(struct server *server, const char *use, unsigned port,
                            uint64_t patience_ms)
{
    set_number(server->ports, use, port);
    SCOPED_STRING *address = server_listen_address(server, use);
    uint64_t deadline_ms = clock_now_ms() + patience_ms;
    int fd;

    while (address_listen(address, &fd, server->error) != STATUS_OK) {
        if (clock_now_ms() >= deadline_ms)
            return STATUS_BUSY;
        clock_sleep_ms(POLL_MS);
    }
    close(fd);
    return STATUS_OK;
}

static enum status require_port(struct server *server, const char *use, unsigned port)
{
    if (try_port(server, use, port, server->record ? PORT_PATIENCE_MS : 0) == STATUS_OK)
        return STATUS_OK;

    struct error cause = *server->error;
    return error_set(server->error, STATUS_BUSY, "%s. Free it, or choose another with %s",
                     cause.message,
                     strcmp(use, "s3") == 0 ? "--listen HOST:PORT" : "--address HOST:PORT");
}

/* `preferred` if it is free, and otherwise any. */
static enum status pick_port(struct server *server, const char *use, unsigned preferred)
{
    if (preferred &&
        try_port(server, use, preferred, server->record ? PORT_PATIENCE_MS : 0) == STATUS_OK)
        return STATUS_OK;

    unsigned port;
    TRY(port_claim(server->site.dir, &port, server->error));
    return require_port(server, use, port);
}

static unsigned recorded_port(const struct server *server, const char *use)
{
    return (unsigned)member_number(member(server->record, "ports"), use);
}

static bool picks_s3_port(const struct server *server)
{
    return server->listen.has_port && server->listen.port == 0;
}

/* Other hosts know a recorded port, so only --address moves it. */
static enum status choose_own_port(struct server *server, const char *use, unsigned offset)
{
    const struct host_port *address = &server->address;

    if (address->port + offset > UINT16_MAX)
        return error_set(server->error, STATUS_INVALID, "--address also needs the port after %u",
                         address->port);
    if (address->port > 0)
        return require_port(server, use, address->port + offset);
    if (recorded_port(server, use))
        return require_port(server, use, recorded_port(server, use));
    return pick_port(server, use,
                     address->has_port || picks_s3_port(server) ? 0 : USUAL_NODE_PORT + offset);
}

static enum status check_distinct(const struct server *server)
{
    int64_t s3 = member_number(server->ports, "s3");

    if (s3 &&
        (s3 == member_number(server->ports, "node") || s3 == member_number(server->ports, "join")))
        return error_set(server->error, STATUS_CONFLICT,
                         "port %u is also one for other servers. Change --listen or --address",
                         (unsigned)s3);
    return STATUS_OK;
}

enum status server_choose_ports(struct server *server)
{
    server->ports = json_object();
    if (server_has_gateway(server) && picks_s3_port(server))
        TRY(pick_port(server, "s3", recorded_port(server, "s3")));
    else if (server_has_gateway(server))
        TRY(require_port(server, "s3",
                         server->listen.has_port ? server->listen.port : USUAL_S3_PORT));
    TRY(choose_own_port(server, "node", 0));
    if (server_is_first(server))
        TRY(choose_own_port(server, "join", 1));
    return check_distinct(server);
}

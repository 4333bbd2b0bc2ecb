/* `health`: whether the server in a directory serves. It is a container's health check. */
#include <errno.h>
#include <unistd.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/address.h"
#include "storectl/client/client.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/output.h"
#include "storectl/server/server.h"

enum {
    PATIENCE_S = 5
};

static enum status ask_gateway(const struct server *server)
{
    struct request request = {
        .method = "GET", .path = "/_health", .at_most_once = true, .stall_s = PATIENCE_S};
    struct client *client;

    TRY(server_connect(server, &client));
    enum status status = client_ask(client, &request, NULL, server->error);
    client_free(client);
    return status;
}

/* A connection to the wildcard address reaches this host. */
static enum status try_connection(const char *listen, struct error *error)
{
    const struct timeval patience = {.tv_sec = PATIENCE_S};
    struct address address;
    TRY(address_parse(listen, &address, error));

    enum status status = STATUS_OK;
    int fd = socket(address.storage.ss_family, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0 || setsockopt(fd, SOL_SOCKET, SO_SNDTIMEO, &patience, sizeof patience) != 0 ||
        connect(fd, (struct sockaddr *)&address.storage, address.length) != 0)
        status = error_errno(error, "cannot reach the node at %s", listen);
    if (fd >= 0)
        close(fd);
    return status;
}

/* A node answers only gateways and repaird, so this goes no further than its port. */
static enum status reach_node(const struct server *server)
{
    struct config config;
    enum status status = site_load_config(&server->site, member_text(server->record, "node.name"),
                                          &config, server->error);

    for (size_t i = 0; status == STATUS_OK && i < config.node.listen.count; i++)
        status = try_connection(config.node.listen.items[i], server->error);
    config_free(&config);
    return status;
}

enum status run_health(struct invocation *run)
{
    const char *dir = run->argument_count ? run->arguments[0] : getenv("STRIPESTORE_DIR");
    if (!dir || !dir[0])
        return wrong_usage(run, "name the server's directory, or set STRIPESTORE_DIR");

    SCOPED_SERVER server = {.site.dir = absolute_path(dir), .error = &run->error};
    SCOPED_STRING *env = site_path(&server.site, "env");
    if (access(env, R_OK) != 0)
        return errno == ENOENT ? error_set(&run->error, STATUS_UNAVAILABLE,
                                           "no server in %s has started to serve", server.site.dir)
                               : error_errno(&run->error, "cannot read %s", env);
    TRY(server_load(&server));
    if (!server.record)
        return error_set(&run->error, STATUS_INVALID,
                         "%s is not the directory of a `storectl server`. Use `storectl status`",
                         server.site.dir);
    TRY(server_has_gateway(&server) ? ask_gateway(&server) : reach_node(&server));
    say("ok");
    return STATUS_OK;
}

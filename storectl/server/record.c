/* A server's directory, and its record. */
#include <errno.h>
#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/client.h"
#include "storectl/files.h"
#include "storectl/server/server.h"
#include "storectl/site/env_file.h"

enum {
    RECORD_VERSION = 1,
    /* The daemons of a server that was killed take a moment to die. */
    LOCK_PATIENCE_MS = 3000,
    POLL_MS = 20
};

void server_close(struct server *server)
{
    site_free(&server->site);
    json_decref(server->record);
    json_decref(server->new_disks);
    json_decref(server->labels);
    json_decref(server->ports);
    free(server->listen.host);
    free(server->address.host);
    free(server->name);
    free(server->zone);
    token_free(server->token);
    string_list_free(&server->buckets);
    string_list_free(&server->disks);
    if (server->lock > 0)
        close(server->lock);
}

enum status server_load(struct server *server)
{
    SCOPED_STRING *path = site_path(&server->site, "server.json");
    json_decref(server->record);
    server->record = NULL;
    if (!path_exists(path) || site_is_unfinished(&server->site))
        return STATUS_OK;

    TRY(json_file_read(path, &server->record, server->error));
    if (member_number(server->record, "version") != RECORD_VERSION ||
        member_number(server->record, "features") != 0)
        return error_set(server->error, STATUS_UNSUPPORTED, "%s is of another version of storectl",
                         path);
    return site_open(&server->site, server->error);
}

enum status server_save(const struct server *server)
{
    SCOPED_STRING *path = site_path(&server->site, "server.json");
    set_number(server->record, "version", RECORD_VERSION);
    set_number(server->record, "features", 0);
    return json_file_write(path, server->record, server->error);
}

/* The daemons inherit the descriptor. */
enum status server_lock(struct server *server)
{
    SCOPED_STRING *path = site_path(&server->site, "server.lock");
    server->lock = open(path, O_RDONLY | O_CREAT, 0600);
    if (server->lock < 0)
        return error_errno(server->error, "DIR must be a directory that user %u can write: %s",
                           (unsigned)geteuid(), path);

    uint64_t deadline_ms = clock_now_ms() + LOCK_PATIENCE_MS;
    for (; flock(server->lock, LOCK_EX | LOCK_NB) != 0; clock_sleep_ms(POLL_MS)) {
        if (errno != EWOULDBLOCK)
            return error_errno(server->error, "cannot lock %s", path);
        if (clock_now_ms() > deadline_ms)
            return error_set(server->error, STATUS_BUSY,
                             "another server runs in %s. Stop it, or choose another directory",
                             server->site.dir);
    }
    return STATUS_OK;
}

bool server_is_first(const struct server *server)
{
    return server->record ? !member(server->record, "inviter") : !server->token;
}

bool server_has_gateway(const struct server *server)
{
    if (server->record)
        return member_flag(server->record, "has_gateway") || server_gains_gateway(server);
    return !server->token || server->token->is_for_gateway;
}

bool server_gains_gateway(const struct server *server)
{
    return server->record && !member_flag(server->record, "has_gateway") && server->token &&
           server->token->is_for_gateway;
}

char *server_shorten_path(const struct server *server, const char *path)
{
    return xstrdup(path_is_inside(path, server->site.dir) ? path + strlen(server->site.dir) + 1
                                                          : path);
}

char *server_expand_path(const struct server *server, const char *path)
{
    return path[0] == '/' ? xstrdup(path) : site_path(&server->site, "%s", path);
}

enum status server_connect(const struct server *server, struct client **client)
{
    json_auto_t *variables = NULL;
    TRY(env_file_read(&server->site, &variables, server->error));
    const struct signer signer = {member_text(variables, "AWS_ACCESS_KEY_ID"),
                                  member_text(variables, "AWS_SECRET_ACCESS_KEY"), "us-east-1",
                                  NULL};
    return client_new(member_text(variables, "AWS_ENDPOINT_URL"), &signer, NULL, client,
                      server->error);
}

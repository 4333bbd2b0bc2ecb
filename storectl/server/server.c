/* `storectl server`: check everything -> found or join -> start the daemons -> register -> serve.
 * Nothing is written before the checks have passed. */
#include "storectl/server/server.h"

#include <errno.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/runtime/daemon.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/net/address.h"
#include "storectl/client/client.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"
#include "storectl/server/reception.h"
#include "storectl/server/register.h"
#include "storectl/server/supervisor.h"
#include "storectl/site/env_file.h"

enum {
    IDLE_MS = 60000
};

static enum status check(struct server *server)
{
    SCOPED_STRING *lock = site_path(&server->site, "server.lock");
    struct stat found;

    if (stat(server->site.dir, &found) == 0 && !S_ISDIR(found.st_mode))
        return error_set(server->error, STATUS_INVALID, "%s is a file. Name a directory as DIR",
                         server->site.dir);
    if (path_exists(lock))
        TRY(server_lock(server));
    TRY(server_load(server));
    TRY(server_match_options(server));
    if (member_flag(server->record, "has_gateway"))
        TRY(server_find_catalog(server));
    TRY(server_check_disks(server));
    return server_choose_ports(server);
}

static enum status claim_directory(struct server *server)
{
    SCOPED_STRING *record = site_path(&server->site, "server.json");

    if (server->lock > 0)
        return STATUS_OK;
    server->has_made_directory = !path_exists(server->site.dir);
    TRY(file_make_directories(server->site.dir, 0700, server->error));
    TRY(server_lock(server));
    if (!server->record && path_exists(record) && !site_is_unfinished(&server->site))
        return error_set(server->error, STATUS_BUSY, "another server has just been made in %s",
                         server->site.dir);
    return STATUS_OK;
}

/* After a first start that has made nothing else. */
static void give_up_directory(const struct server *server)
{
    SCOPED_STRING *lock = site_path(&server->site, "server.lock");

    unlink(lock);
    if (server->has_made_directory)
        rmdir(server->site.dir);
}

/* A key that differs from the first may be meant as a change of the password. */
static enum status refresh_env(const struct server *server)
{
    json_auto_t *variables = NULL;
    TRY(env_file_read(&server->site, &variables, server->error));
    const char *id = member_text(variables, "AWS_ACCESS_KEY_ID");
    const char *secret = member_text(variables, "AWS_SECRET_ACCESS_KEY");

    if (server_is_first(server) && server->first_key.id[0] &&
        (strcmp(id, server->first_key.id) != 0 || strcmp(secret, server->first_key.secret) != 0))
        complain("warning: the key in STRIPESTORE_ROOT_* is not used: only the first start reads "
                 "it. `storectl key create NAME --admin` makes another");
    return env_file_write(&server->site, id, secret, server->error);
}

static enum status set_up(struct server *server)
{
    SCOPED_STRING *env = site_path(&server->site, "env");

    TRY(claim_directory(server));
    if (!server->record) {
        enum status status = server->token ? server_join(server) : server_found(server);
        if (status != STATUS_OK && !server->record)
            give_up_directory(server);
        TRY(status);
        json_array_clear(server->new_disks);
    }
    if (server_gains_gateway(server))
        TRY(server_gain_gateway(server));
    TRY(server_write_configs(server));
    TRY(server_format_disks(server));
    if (server_has_gateway(server))
        TRY(refresh_env(server));
    if (unlink(env) != 0 && errno != ENOENT)
        return error_errno(server->error, "cannot remove %s", env);
    return STATUS_OK;
}

static enum status note_registered(struct server *server, const char *address, const json_t *reply)
{
    size_t i;
    const json_t *added;

    json_array_foreach(member(reply, "added"), i, added) {
        SCOPED_STRING *path = server_shorten_path(server, json_string_value(added));
        json_array_append_new(member(server->record, "named"), json_string(path));
    }
    set_text(server->record, "registered", address);
    return server_save(server);
}

/* The daemons serve whether or not this works, and the next start tries again. */
static json_t *register_node(struct server *server, struct client *client)
{
    SCOPED_STRING *address = server_node_address(server);
    json_auto_t *request =
        object_of("uuid", member_text(server->record, "node.uuid"), "address", address,
                  "old_address", member_text(server->record, "registered"), NULL);
    json_t *reply = NULL;

    json_object_set(request, "disks", server->new_disks);
    json_object_set(request, "labels", server->labels);
    enum status status = server_is_first(server)
                             ? node_register(server, client, request, &reply)
                             : server_register_remotely(server, request, &reply);
    if (status == STATUS_OK)
        status = note_registered(server, address, reply);
    if (status == STATUS_DENIED && server_is_first(server))
        complain("warning: the key in %s/" SERVER_ENV_FILE " no longer works. Put an admin key "
                 "there, or no disk or server can be added",
                 server->site.dir);
    else if (status != STATUS_OK && status != STATUS_CANCELLED)
        complain("warning: %s", server->error->message);
    if (status != STATUS_OK && json_array_size(server->new_disks) > 0)
        complain("warning: the new disks may not be in use. The next start tries again");
    return reply;
}

/* The first start put this setting in the catalog, where it would override the config file. */
static void pass_on_ownership(const struct server *server, struct client *client)
{
    const char *given = site_setting(&server->site, OWNERSHIP_KEY);
    json_auto_t *reply = NULL;

    if (client && given &&
        client_admin(client, "POST", "config",
                     object_of("name", OWNERSHIP_KEY, "value", given, NULL), &reply,
                     server->error) != STATUS_OK)
        complain("warning: cannot set " OWNERSHIP_KEY ": %s", server->error->message);
}

static void make_buckets(const struct server *server, struct client *client)
{
    for (size_t i = 0; server_is_first(server) && i < server->buckets.count; i++) {
        const char *name = server->buckets.items[i];
        if (bucket_make_if_missing(client, name, server->error) != STATUS_OK)
            complain("warning: cannot make the bucket %s: %s", name, server->error->message);
    }
}

/* Without a gateway there is no key, and only the node to tell of. */
static enum status publish_env(const struct server *server)
{
    SCOPED_STRING *from = site_path(&server->site, SERVER_ENV_FILE);
    SCOPED_STRING *to = site_path(&server->site, "env");
    SCOPED_TEXT file = {0};

    if (server_has_gateway(server))
        return copy_file(from, to, server->error);
    text_add(&file, "# This server has no gateway. Use the env of one that has.\n");
    return file_write(to, file.data, file.length, 0600, server->error);
}

static enum status open_for_clients(struct server *server, struct supervisor *supervisor)
{
    struct client *client = NULL;

    if (server_has_gateway(server))
        TRY(server_connect(server, &client));
    json_auto_t *cluster = register_node(server, client);
    server->layout = NULL; /* so that no later join brings it back */
    pass_on_ownership(server, client);
    make_buckets(server, client);
    client_free(client);
    TRY(supervisor_wait(supervisor, -1, 0, NULL, server->error));
    server_announce(server, cluster);
    return publish_env(server);
}

/* `storectl recover` reads the disks through their nodes. */
static enum status serve_for_recovery(const struct server *server, struct supervisor *supervisor)
{
    complain("%s %s", server->error->message, server->site.dir);
    complain("only the node runs now, for that command. Start the server again afterwards");
    for (;;)
        TRY(supervisor_wait(supervisor, -1, IDLE_MS, NULL, server->error));
}

static enum status serve(struct server *server, struct supervisor *supervisor, int listener)
{
    const struct site *site = &server->site;

    TRY(supervisor_start(supervisor, site, member_text(server->record, "node.name"), ROLE_NODE,
                         server->error));
    if (server_has_gateway(server)) {
        if (site_check_catalog(site, server->error) != STATUS_OK)
            return serve_for_recovery(server, supervisor);
        TRY(supervisor_start(supervisor, site, "gateway", ROLE_GATEWAY, server->error));
        TRY(supervisor_start(supervisor, site, "repaird", ROLE_REPAIRD, server->error));
    }
    supervisor->restarts = true;
    TRY(open_for_clients(server, supervisor));
    daemon_notify_ready();

    for (;;) {
        bool has_visitor;
        bool has_room = supervisor->other_children < RECEPTION_MAX_VISITORS;
        TRY(supervisor_wait(supervisor, has_room ? listener : -1, IDLE_MS, &has_visitor,
                            server->error));
        if (has_visitor && reception_admit(server, listener))
            supervisor->other_children++;
    }
}

static enum status supervise(struct server *server, struct supervisor *supervisor)
{
    int listener = -1;

    if (server_is_first(server))
        TRY(reception_open(server, &listener));
    enum status status = serve(server, supervisor, listener);
    if (listener >= 0)
        close(listener);
    return status;
}

static void log_as_the_daemons_do(const struct server *server)
{
    struct config config;

    if (site_load_config(&server->site, member_text(server->record, "node.name"), &config, NULL) ==
        STATUS_OK) {
        log_set_level((enum log_level)config.log_level);
        log_set_format((enum log_format)config.log_format);
    }
    config_free(&config);
}

enum status run_server(struct invocation *run)
{
    SCOPED_SERVER server = {0};
    struct supervisor supervisor;

    setvbuf(stdout, NULL, _IOLBF, 0);
    TRY(server_take_options(run, &server));
    TRY(supervisor_open(&supervisor, &run->error));

    enum status status = check(&server);
    if (status == STATUS_OK)
        status = interrupted() ? STATUS_CANCELLED : set_up(&server);
    if (status == STATUS_OK) {
        log_as_the_daemons_do(&server);
        status = supervise(&server, &supervisor);
    }
    supervisor_close(&supervisor);
    return status == STATUS_CANCELLED ? STATUS_OK : status;
}

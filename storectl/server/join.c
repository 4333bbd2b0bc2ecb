/* A new server's side of a join. Its keys are made here, and only their public halves are sent.
 * They are kept in JOINING_FILE until the join is whole, so that it can be tried again. */
#include <unistd.h>

#include "common/base/bytes.h"
#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"
#include "storectl/server/channel.h"
#include "storectl/server/server.h"
#include "storectl/site/env_file.h"

static const enum role roles[] = {ROLE_NODE, ROLE_GATEWAY, ROLE_REPAIRD};

static enum status plan(const struct server *server, json_t **joining)
{
    uint8_t random[TOKEN_SECRET_BYTES];
    char retry_secret[2 * sizeof random + 1];

    random_bytes(random, sizeof random);
    hex_encode(retry_secret, random, sizeof random);
    *joining = json_pack("{s:o, s:{}, s:{}, s:s}", "record", server_plan(server), "private",
                         "public", "retry_secret", retry_secret);
    for (size_t i = 0; i < ARRAY_SIZE(roles); i++) {
        SCOPED_TEXT private_key = {0};
        SCOPED_TEXT public_key = {0};
        TRY(key_pair_generate(&private_key, &public_key, server->error));
        set_text(member(*joining, "private"), role_name(roles[i]), private_key.data);
        set_text(member(*joining, "public"), role_name(roles[i]), public_key.data);
    }
    return STATUS_OK;
}

/* The first server may have enrolled the node as it was planned then. */
static enum status resume(const struct server *server, const char *path, json_t **joining)
{
    json_auto_t *wanted = server_plan(server);

    TRY(json_file_read(path, joining, server->error));
    const json_t *record = member(*joining, "record");
    if (json_equal(member(record, "named"), member(wanted, "named")) &&
        member_is(record, "node.zone", server->zone) &&
        (!server->name || member_is(record, "node.name", server->name)) &&
        member_flag(record, "has_gateway") == server->token->is_for_gateway)
        return STATUS_OK;
    return error_set(server->error, STATUS_CONFLICT,
                     "a join in %s was cut short. Run it again with the same token, disks, zone "
                     "and name, which %s lists",
                     server->site.dir, path);
}

static enum status ask(const struct server *server, struct channel *channel, const json_t *joining,
                       json_t **reply)
{
    char secret[2 * TOKEN_SECRET_BYTES + 1];
    SCOPED_STRING *address = server_node_address(server);

    hex_encode(secret, server->token->secret, TOKEN_SECRET_BYTES);
    json_auto_t *request =
        json_pack("{s:s, s:o, s:O, s:b, s:s}", "secret", secret, "node",
                  server_describe_node(server, member(joining, "record"), address), "keys",
                  member(joining, "public"), "insists_on_name", server->name != NULL,
                  "retry_secret", member_text(joining, "retry_secret"));
    return channel_ask(channel, request, reply, server->error);
}

static enum status store(const struct server *server, const char *folder, const char *name,
                         const char *content, mode_t mode)
{
    SCOPED_STRING *directory = site_path(&server->site, "%s", folder);
    SCOPED_STRING *path = xasprintf("%s/%s", directory, name);

    TRY(file_make_directories(directory, 0700, server->error));
    return file_write(path, content, strlen(content), mode, server->error);
}

/* A folder with a config keeps its certificate when the config is written again. */
static enum status store_daemon(const struct server *server, const json_t *joining,
                                const json_t *reply, enum role role)
{
    const char *kind = role_name(role);
    SCOPED_STRING *home =
        xasprintf("config/%s", role == ROLE_NODE ? member_text(reply, "node.name") : kind);

    TRY(store(server, home, "tls.key", member_text(member(joining, "private"), kind), 0600));
    TRY(store(server, home, "tls.crt", member_text(member(reply, "certificates"), kind), 0644));
    return store(server, home, CONFIG_FILE_NAME, "", 0600);
}

static enum status store_gateway(struct server *server, const json_t *joining, const json_t *reply)
{
    TRY(store_daemon(server, joining, reply, ROLE_GATEWAY));
    TRY(store_daemon(server, joining, reply, ROLE_REPAIRD));
    TRY(store(server, "keys", "master.key", member_text(reply, "master_keys"), 0600));
    server->site.catalog = xstrdup(member_text(reply, "catalog"));
    return env_file_write(&server->site, member_text(reply, "access_key"),
                          member_text(reply, "secret_key"), server->error);
}

static enum status store_reply(struct server *server, const json_t *joining, const json_t *reply)
{
    if (!plain_name_is_valid(member_text(reply, "node.name")))
        return error_set(server->error, STATUS_INVALID, "the first server's reply names no node");
    TRY(store(server, "ca", "ca.crt", member_text(reply, "ca"), 0644));
    TRY(site_open(&server->site, server->error));
    TRY(store_daemon(server, joining, reply, ROLE_NODE));
    return server_has_gateway(server) ? store_gateway(server, joining, reply) : STATUS_OK;
}

static enum status conclude(struct server *server, const json_t *joining, const json_t *reply)
{
    TRY(store_reply(server, joining, reply));

    json_t *node = member(joining, "record.node");
    set_text(node, "name", member_text(reply, "node.name"));
    set_text(node, "cluster", id_text(&server->site.cluster).chars);
    server->record = json_incref(member(joining, "record"));
    set_text(server->record, "inviter", server->token->addresses);
    set_text(server->record, "registered",
             member_text(json_array_get(member(reply, "node.paths"), 0), "address"));
    return server_write_configs(server);
}

enum status server_join(struct server *server)
{
    SCOPED_STRING *path = site_path(&server->site, JOINING_FILE);
    SCOPED_CHANNEL channel = {0};
    json_auto_t *joining = NULL;
    json_auto_t *reply = NULL;
    bool is_repeat = path_exists(path);

    TRY(channel_connect(&channel, server->token->addresses, server->token->pin, NULL,
                        server->error));
    if (!server->address.host)
        server->address.host = channel_local_host(&channel);
    TRY(is_repeat ? resume(server, path, &joining) : plan(server, &joining));
    TRY(json_file_write(path, joining, server->error));

    enum status status = ask(server, &channel, joining, &reply);
    failpoint("join.reply");
    if (status == STATUS_OK)
        status = conclude(server, joining, reply);
    if (status == STATUS_OK || (status == STATUS_DENIED && !is_repeat))
        unlink(path);
    return status;
}

/* Under the node's certificate. */
static enum status ask_as_member(const struct server *server, const char *addresses,
                                 const json_t *request, json_t **reply)
{
    const char *name = member_text(server->record, "node.name");
    SCOPED_STRING *ca = site_path(&server->site, "ca/ca.crt");
    SCOPED_STRING *certificate = site_path(&server->site, "config/%s/tls.crt", name);
    SCOPED_STRING *key = site_path(&server->site, "config/%s/tls.key", name);
    SCOPED_CHANNEL channel = {0};
    uint8_t pin[TOKEN_PIN_BYTES];

    TRY(token_pin_of_file(ca, pin, server->error));
    TRY(channel_connect(&channel, addresses, pin, &(struct key_files){certificate, key},
                        server->error));
    return channel_ask(&channel, request, reply, server->error);
}

enum status server_register_remotely(const struct server *server, const json_t *request,
                                     json_t **reply)
{
    return ask_as_member(server, member_text(server->record, "inviter"), request, reply);
}

/* Nothing is kept for another try, since the token then works again for this node. */
enum status server_gain_gateway(struct server *server)
{
    char secret[2 * TOKEN_SECRET_BYTES + 1];
    json_auto_t *joining = NULL;
    json_auto_t *reply = NULL;
    TRY(plan(server, &joining));

    hex_encode(secret, server->token->secret, TOKEN_SECRET_BYTES);
    json_auto_t *request =
        json_pack("{s:s, s:O, s:s}", "secret", secret, "keys", member(joining, "public"), "uuid",
                  member_text(server->record, "node.uuid"));
    TRY(ask_as_member(server, server->token->addresses, request, &reply));
    failpoint("join.reply");
    TRY(store_gateway(server, joining, reply));
    json_object_set_new(server->record, "has_gateway", json_true());
    return STATUS_OK;
}

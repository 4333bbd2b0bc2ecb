#include "storectl/server/reception.h"

#include <fcntl.h>
#include <sys/file.h>
#include <unistd.h>

#include "common/base/bytes.h"
#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "storectl/client/client.h"
#include "storectl/files.h"
#include "storectl/server/channel.h"
#include "storectl/server/register.h"
#include "storectl/server/supervisor.h"
#include "storectl/site/env_file.h"

enum {
    REQUEST_PATIENCE_S = 10,
    VISIT_PATIENCE_S = 150,
    MAX_KEY_FILE_BYTES = 64 << 10
};

struct visit {
    struct server *server;
    const struct site *site;
    struct error *error;
    struct client *client;
    const json_t *request;
    json_t *reply;
    bool may_be_done;
};

enum status reception_open(const struct server *server, int *listener)
{
    const struct site *site = &server->site;
    SCOPED_STRING *folder = site_path(site, "invitations");
    SCOPED_STRING *ca_certificate = site_path(site, "ca/ca.crt");
    SCOPED_STRING *ca_key = site_path(site, "ca/ca.key");
    SCOPED_STRING *certificate = site_path(site, "ca/reception.crt");
    SCOPED_STRING *key = site_path(site, "ca/reception.key");
    SCOPED_STRING *address = server_listen_address(server, "join");

    TRY(file_make_directories(folder, 0700, server->error));
    if (!path_exists(ca_key))
        log_warning("no server can join, since %s is missing", ca_key);
    else if (!path_exists(certificate))
        TRY(authority_issue_reception((struct key_files){ca_certificate, ca_key},
                                      (struct key_files){certificate, key}, server->error));
    return address_listen(address, listener, server->error);
}

/* Visits take turns from here on, and each sees what the last one recorded. */
static enum status begin_work(struct visit *visit)
{
    SCOPED_STRING *folder = site_path(visit->site, "invitations");
    int fd = open(folder, O_RDONLY | O_DIRECTORY | O_CLOEXEC);

    if (fd < 0 || flock(fd, LOCK_EX) != 0)
        return error_errno(visit->error, "cannot lock %s", folder);
    TRY(server_load(visit->server));
    return server_connect(visit->server, &visit->client);
}

/* The visitor that used it may come again, if the reply was lost. Its public keys do not show that
 * it is the same, since anyone may know those. So it also has a secret, until it has joined. */
static enum status check_invitation(const struct visit *visit, const json_t *invitation)
{
    const json_t *keys = member(invitation, "keys");

    if (keys &&
        !(json_equal(keys, member(visit->request, "keys")) &&
          json_equal(member(invitation, "retry_secret"), member(visit->request, "retry_secret"))))
        return error_set(visit->error, STATUS_DENIED,
                         "the token was used already, by %s. Make another: storectl node invite",
                         member_text(invitation, "node.name"));
    if (!keys && clock_wall_ms() > member_number(invitation, "expires_at"))
        return error_set(visit->error, STATUS_DENIED,
                         "the token has expired. Make another: storectl node invite");
    return STATUS_OK;
}

/* Addresses on loopback lead each host only to itself. */
static enum status check_reach(const struct visit *visit, const char *other, bool is_for_gateway)
{
    const char *own = member_text(visit->server->record, "registered");

    if (is_for_gateway && host_is_loopback(own) && !host_is_loopback(other))
        return error_set(visit->error, STATUS_CONFLICT,
                         "a gateway here could not reach the first server's node at %s. Start that "
                         "server with --address HOST, and then use this token again",
                         own);
    return STATUS_OK;
}

static bool is_taken(const struct visit *visit, const char *name)
{
    SCOPED_STRING *home = site_path(visit->site, "config/%s", name);
    return path_exists(home);
}

static enum status settle_name(const struct visit *visit, json_t *node)
{
    SCOPED_STRING *wanted = xstrdup(member_text(node, "name"));
    struct id uuid;

    if (!plain_name_is_valid(wanted) || name_is_reserved(wanted) ||
        strlen(wanted) >= IDENTITY_NAME_SIZE || !id_parse(&uuid, member_text(node, "uuid")))
        return error_set(visit->error, STATUS_INVALID, "a node cannot be called '%s'", wanted);
    if (is_taken(visit, wanted) && member_flag(visit->request, "insists_on_name"))
        return error_set(visit->error, STATUS_EXISTS,
                         "there is, or was, a node %s. Choose another --name", wanted);
    for (unsigned number = 2; is_taken(visit, member_text(node, "name")); number++) {
        SCOPED_STRING *name = xasprintf("%s-%u", wanted, number);
        set_text(node, "name", name);
    }
    return STATUS_OK;
}

static enum status certify(const struct visit *visit, const json_t *node, enum role role)
{
    SCOPED_STRING *ca_certificate = site_path(visit->site, "ca/ca.crt");
    SCOPED_STRING *ca_key = site_path(visit->site, "ca/ca.key");
    SCOPED_TEXT certificate = {0};
    struct identity identity = {visit->site->cluster, id_random(), .role = role};

    if (role == ROLE_NODE)
        id_parse(&identity.id, member_text(node, "uuid"));
    SCOPED_STRING *name = xasprintf("%s%s%s", role == ROLE_NODE ? "" : role_name(role),
                                    role == ROLE_NODE ? "" : "-", member_text(node, "name"));
    string_copy(identity.name, sizeof identity.name, name);
    TRY(authority_certify((struct key_files){ca_certificate, ca_key}, &identity,
                          member_text(member(visit->request, "keys"), role_name(role)),
                          &certificate, visit->error));
    set_text(member(visit->reply, "certificates"), role_name(role), certificate.data);
    return STATUS_OK;
}

static enum status attach_file(const struct visit *visit, const char *name, const char *file)
{
    SCOPED_STRING *path = site_path(visit->site, "%s", file);
    SCOPED_TEXT content = {0};

    TRY(file_read_text(path, MAX_KEY_FILE_BYTES, &content, visit->error));
    set_text(visit->reply, name, text_string(&content));
    return STATUS_OK;
}

static enum status equip_gateway(const struct visit *visit, const json_t *node)
{
    json_auto_t *variables = NULL;

    TRY(certify(visit, node, ROLE_GATEWAY));
    TRY(certify(visit, node, ROLE_REPAIRD));
    TRY(attach_file(visit, "master_keys", MASTER_KEY_FILE));
    TRY(env_file_read(visit->site, &variables, visit->error));
    set_text(visit->reply, "catalog", visit->site->catalog);
    set_text(visit->reply, "access_key", member_text(variables, "AWS_ACCESS_KEY_ID"));
    set_text(visit->reply, "secret_key", member_text(variables, "AWS_SECRET_ACCESS_KEY"));
    return STATUS_OK;
}

/* Leaves `found` NULL if the cluster has no such node. */
static enum status find_node(const struct visit *visit, const char *uuid, json_t **found)
{
    json_auto_t *listing = NULL;
    size_t i;
    json_t *each;

    TRY(client_admin(visit->client, "GET", "nodes", NULL, &listing, visit->error));
    json_array_foreach(member(listing, "nodes"), i, each) {
        if (member_is(each, "uuid", uuid))
            *found = json_incref(each);
    }
    return STATUS_OK;
}

/* The token is spent first, so that no crash lets it admit two. A refusal gives it back. */
static enum status enrol(struct visit *visit, const char *path, json_t *invitation, json_t *node)
{
    bool is_repeat = member(invitation, "keys") != NULL;
    json_auto_t *unspent = json_copy(invitation);
    json_auto_t *reply = NULL;
    json_auto_t *found = NULL;

    TRY(find_node(visit, member_text(node, "uuid"), &found));
    if (found && !is_repeat)
        return error_set(visit->error, STATUS_EXISTS,
                         "this node has joined already, with another token. Use that one");
    if (found)
        return STATUS_OK;
    json_object_set(invitation, "keys", member(visit->request, "keys"));
    json_object_set(invitation, "retry_secret", member(visit->request, "retry_secret"));
    json_object_set(invitation, "node", node);
    TRY(json_file_write(path, invitation, visit->error));

    enum status status =
        client_admin(visit->client, "POST", "nodes", json_incref(node), &reply, visit->error);
    visit->may_be_done |=
        status == STATUS_OK || status == STATUS_UNKNOWN || status == STATUS_UNAVAILABLE;
    if (!visit->may_be_done)
        json_file_write(path, unspent, NULL);
    return status;
}

static enum status admit(struct visit *visit, const char *path)
{
    json_auto_t *invitation = NULL;
    TRY(json_file_read(path, &invitation, visit->error));
    TRY(check_invitation(visit, invitation));

    bool is_for_gateway = member_flag(invitation, "is_for_gateway");
    visit->may_be_done = member(invitation, "keys") != NULL;
    json_auto_t *node =
        json_deep_copy(member(visit->may_be_done ? invitation : visit->request, "node"));
    if (!visit->may_be_done) {
        TRY(settle_name(visit, node));
        TRY(check_reach(visit, member_text(json_array_get(member(node, "paths"), 0), "address"),
                        is_for_gateway));
        set_text(node, "cluster", id_text(&visit->site->cluster).chars);
    }
    json_object_set_new(visit->reply, "certificates", json_object());
    json_object_set(visit->reply, "node", node);
    TRY(certify(visit, node, ROLE_NODE));
    TRY(attach_file(visit, "ca", "ca/ca.crt"));
    if (is_for_gateway)
        TRY(equip_gateway(visit, node));
    TRY(enrol(visit, path, invitation, node));

    log_info("the node %s joins zone %s", member_text(node, "name"), member_text(node, "zone"));
    return site_note_node(
        visit->site, member_text(node, "name"), member_text(visit->reply, "certificates.node"),
        member_text(json_array_get(member(node, "paths"), 0), "address"), visit->error);
}

static bool is_from_its_node(const struct visit *visit, const struct channel *channel,
                             struct identity *peer)
{
    return channel_peer(channel, peer) && peer->role == ROLE_NODE &&
           member_is(visit->request, "uuid", id_text(&peer->id).chars);
}

/* For a node that has joined before. It may use the token again, until that expires. */
static enum status add_gateway(struct visit *visit, const struct channel *channel, const char *path)
{
    json_auto_t *invitation = NULL;
    json_auto_t *node = NULL;
    struct identity peer;
    TRY(json_file_read(path, &invitation, visit->error));
    TRY(find_node(visit, member_text(visit->request, "uuid"), &node));
    if (!node || !is_from_its_node(visit, channel, &peer) ||
        !member_flag(invitation, "is_for_gateway"))
        return error_set(visit->error, STATUS_DENIED,
                         "only a node of the cluster can gain a gateway, with a token from: "
                         "storectl node invite --gateway");
    if (member_is(invitation, "node.uuid", member_text(node, "uuid")))
        json_object_del(invitation, "keys");
    TRY(check_invitation(visit, invitation));
    TRY(check_reach(visit, json_string_value(json_array_get(member(node, "addresses"), 0)), true));

    json_object_set_new(visit->reply, "certificates", json_object());
    TRY(equip_gateway(visit, node));
    json_object_set_new(invitation, "keys", json_object());
    json_object_del(invitation, "retry_secret");
    json_object_set_new(invitation, "node",
                        object_of("name", peer.name, "uuid", member_text(node, "uuid"), NULL));
    log_info("the node %s gains a gateway", peer.name);
    return json_file_write(path, invitation, visit->error);
}

static enum status serve_join(struct visit *visit, const struct channel *channel)
{
    uint8_t secret[TOKEN_SECRET_BYTES] = {0};
    bool has_secret = hex_decode(secret, sizeof secret, member_text(visit->request, "secret"));
    SCOPED_STRING *folder = site_path(visit->site, "invitations");
    SCOPED_STRING *path = invitation_path(folder, secret);

    if (!has_secret || !path_exists(path))
        return error_set(visit->error, STATUS_DENIED,
                         "the first server does not know this token. Make another: storectl node "
                         "invite");
    TRY(begin_work(visit));
    return member(visit->request, "uuid") ? add_gateway(visit, channel, path) : admit(visit, path);
}

/* A node speaks only for itself, and only while it is a member. */
static enum status serve_register(struct visit *visit, const struct channel *channel)
{
    struct identity peer;

    if (!is_from_its_node(visit, channel, &peer))
        return error_set(visit->error, STATUS_DENIED, "only a node can register itself");
    TRY(begin_work(visit));
    json_decref(visit->reply);
    TRY(node_register(visit->server, visit->client, visit->request, &visit->reply));

    SCOPED_STRING *key = site_path(visit->site, "config/%s/tls.key", peer.name);
    if (path_exists(key))
        return STATUS_OK;
    return site_note_node(visit->site, peer.name, NULL, member_text(visit->request, "address"),
                          visit->error);
}

static void serve_visit(struct server *server, int fd)
{
    struct visit visit = {server, &server->site, server->error, .reply = json_object()};
    SCOPED_STRING *ca = site_path(visit.site, "ca/ca.crt");
    SCOPED_STRING *certificate = site_path(visit.site, "ca/reception.crt");
    SCOPED_STRING *key = site_path(visit.site, "ca/reception.key");
    SCOPED_CHANNEL channel = {0};
    json_auto_t *request = NULL;

    alarm(REQUEST_PATIENCE_S);
    if (channel_accept(&channel, fd, ca, (struct key_files){certificate, key}, visit.error) !=
            STATUS_OK ||
        channel_receive(&channel, &request, visit.error) != STATUS_OK) {
        log_debug("a visitor made no request: %s", visit.error->message);
    } else {
        alarm(VISIT_PATIENCE_S);
        visit.request = request;
        if ((member(request, "secret") ? serve_join(&visit, &channel)
                                       : serve_register(&visit, &channel)) != STATUS_OK) {
            log_warning("refusing another server: %s", visit.error->message);
            json_object_clear(visit.reply);
            set_text(visit.reply, "error", visit.error->message);
            json_object_set_new(visit.reply, "may_be_done", json_boolean(visit.may_be_done));
        }
        channel_send(&channel, visit.reply, NULL);
    }
    client_free(visit.client);
    json_decref(visit.reply);
}

bool reception_admit(struct server *server, int listener)
{
    int fd = accept4(listener, NULL, NULL, SOCK_CLOEXEC);
    if (fd < 0)
        return false;

    pid_t pid = fork_dependent();
    if (pid == 0) {
        close(listener);
        serve_visit(server, fd);
        _exit(EXIT_SUCCESS);
    }
    close(fd);
    return pid > 0;
}

/* The registrar's answers to storage pods. */
#include <openssl/crypto.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "storectl/files.h"
#include "storectl/pod/founding.h"
#include "storectl/pod/readiness.h"
#include "storectl/pod/registrar.h"
#include "storectl/pod/topology.h"

#define ONLY_ZONE "z1"

enum {
    REQUEST_PATIENCE_S = 10,
    VISIT_PATIENCE_S = 110
};

struct visit {
    struct registrar *registrar;
    struct site *site;
    struct error *error;
    struct client *client;
    const json_t *request;
    const char *name;
    const char *address;
    json_t *reply;
};

static enum status check_visitor(const struct visit *visit)
{
    const struct registrar *registrar = visit->registrar;
    const char *secret = member_text(visit->request, "secret");
    SCOPED_STRING *own =
        xasprintf("%s.%s:", visit->name, registrar->domain ? registrar->domain : "");

    if (strlen(secret) != strlen(registrar->join_secret) ||
        CRYPTO_memcmp(secret, registrar->join_secret, strlen(secret)) != 0)
        return error_set(visit->error, STATUS_INVALID,
                         "the pod's " JOIN_SECRET_VARIABLE " is not the registrar's");
    if (!user_name_is_valid(visit->name) || name_is_reserved(visit->name) ||
        visit->name[0] == '.' || strlen(visit->name) >= IDENTITY_NAME_SIZE)
        return error_set(visit->error, STATUS_INVALID, "a node cannot be called '%s'", visit->name);
    if (registrar->domain && strncmp(visit->address, own, strlen(own)) != 0)
        return error_set(visit->error, STATUS_INVALID, "the node's address must be %sPORT", own);
    return STATUS_OK;
}

static enum status certify(const struct visit *visit, const json_t *node)
{
    SCOPED_STRING *ca_certificate = site_path(visit->site, "ca/ca.crt");
    SCOPED_STRING *ca_key = site_path(visit->site, "ca/ca.key");
    SCOPED_TEXT certificate = {0};
    struct identity identity = {visit->site->cluster, .role = ROLE_NODE};

    if (!id_parse(&identity.id, member_text(node, "uuid")))
        return error_set(visit->error, STATUS_INVALID, "the node's UUID is malformed");
    string_copy(identity.name, sizeof identity.name, visit->name);
    TRY(authority_certify((struct key_files){ca_certificate, ca_key}, &identity,
                          member_text(visit->request, "key"), &certificate, visit->error));
    set_text(visit->reply, "zone", member_text(node, "zone"));
    set_text(visit->reply, "certificate", certificate.data);
    log_info("the node %s starts", visit->name);
    return site_note_node(visit->site, visit->name, certificate.data, visit->address, visit->error);
}

static enum status find_zone(const struct visit *visit, char **zone)
{
    const char *given = member_text(visit->request, "zone");

    if (visit->registrar->zone_label)
        return topology_read_zone(member_text(visit->request, "host"), visit->registrar->zone_label,
                                  zone, visit->error);
    *zone = xstrdup(given[0] ? given : ONLY_ZONE);
    return STATUS_OK;
}

/* Its data is of more use there than nowhere. */
static void warn_of_other_zone(const struct visit *visit, const json_t *node)
{
    SCOPED_STRING *zone = NULL;
    if (find_zone(visit, &zone) != STATUS_OK || member_is(node, "zone", zone))
        return;

    SCOPED_STRING *warning = xasprintf("the node %s belongs to zone %s, but runs in %s, and will "
                                       "fail with that zone. Move its pod back",
                                       visit->name, member_text(node, "zone"), zone);
    log_warning("%s", warning);
    set_text(visit->reply, "warning", warning);
}

/* Without a catalog, a node is who its disks say, so that `storectl recover` can read them. */
static enum status identify(struct visit *visit)
{
    json_auto_t *listing = NULL;
    SCOPED_STRING *zone = NULL;
    bool is_blank = member_flag(visit->request, "is_blank");
    TRY(founding_note_pod(visit->registrar, visit->name, is_blank));

    enum status status = client_admin(visit->client, "GET", "nodes", NULL, &listing, visit->error);
    if (status != STATUS_OK && is_blank)
        return founding_try(visit->registrar, visit->name);
    if (status != STATUS_OK && member(visit->request, "uuid"))
        return certify(visit, visit->request);
    if (status != STATUS_OK && member(visit->request, "unreadable"))
        return error_set(visit->error, STATUS_UNAVAILABLE, "%s",
                         member_text(visit->request, "unreadable"));
    if (status != STATUS_OK)
        return error_set(visit->error, STATUS_UNAVAILABLE,
                         "no gateway answers, and this pod's volumes are neither blank nor of this "
                         "cluster. If they are an earlier install's, bring back its Secrets");

    const json_t *node = listing_find_node(listing, visit->name);
    if (node) {
        warn_of_other_zone(visit, node);
        return certify(visit, node);
    }
    TRY(find_zone(visit, &zone));
    set_text(visit->reply, "zone", zone);
    return STATUS_OK;
}

static enum status enrol(struct visit *visit)
{
    json_t *node = member(visit->request, "node");
    json_auto_t *reply = NULL;

    set_text(node, "name", visit->name);
    json_object_set_new(node, "paths", json_array());
    node_plan_add_path(node, visit->address, NULL);
    if (client_admin(visit->client, "POST", "nodes", json_incref(node), &reply, visit->error) !=
        STATUS_OK)
        return error_set(visit->error, STATUS_UNAVAILABLE, "cannot add the node: %s%s",
                         visit->error->message,
                         strstr(visit->error->message, "already")
                             ? ". If it was removed, delete its volumes and the pod"
                             : "");
    log_info("the node %s joins zone %s", visit->name, member_text(node, "zone"));
    return STATUS_OK;
}

/* A registrar that is new learns the nodes again this way. */
static enum status note_node(const struct visit *visit, const struct channel *channel,
                             const char *name)
{
    SCOPED_STRING *path = site_path(visit->site, "config/%s/" CONFIG_FILE_NAME, name);
    if (path_exists(path))
        return STATUS_OK;

    SCOPED_STRING *certificate = channel_peer_certificate(channel);
    return site_note_node(visit->site, name, certificate, visit->address, visit->error);
}

static enum status check(struct visit *visit, const struct channel *channel)
{
    struct identity peer;

    if (!channel_peer(channel, &peer) || peer.role != ROLE_NODE)
        return error_set(visit->error, STATUS_INVALID, "only a node can ask whether it is ready");
    TRY(founding_note_pod(visit->registrar, peer.name, false));
    TRY(note_node(visit, channel, peer.name));
    return readiness_check(visit->client, &visit->registrar->readiness, peer.name,
                           id_text(&peer.id).chars, member_flag(visit->request, "is_starting"),
                           visit->error);
}

static enum status answer(struct visit *visit, const struct channel *channel)
{
    visit->name = member_text(visit->request, "name");
    visit->address = member_text(visit->request, "address");
    TRY(client_from_environment(&visit->client, visit->error));
    if (member_is(visit->request, "verb", "check"))
        return check(visit, channel);

    TRY(check_visitor(visit));
    if (member_is(visit->request, "verb", "identify"))
        return identify(visit);
    if (member_is(visit->request, "verb", "enrol") &&
        json_is_object(member(visit->request, "node")))
        return enrol(visit);
    return error_set(visit->error, STATUS_UNSUPPORTED, "the registrar is older than this pod");
}

void registrar_serve(struct registrar *registrar, int fd)
{
    struct visit visit = {registrar, &registrar->pod.site, registrar->pod.error,
                          .reply = json_object()};
    SCOPED_STRING *ca = site_path(visit.site, "ca/ca.crt");
    SCOPED_STRING *certificate = site_path(visit.site, "reception.crt");
    SCOPED_STRING *key = site_path(visit.site, "reception.key");
    SCOPED_CHANNEL channel = {0};
    json_auto_t *request = NULL;

    alarm(REQUEST_PATIENCE_S);
    if (channel_accept(&channel, fd, ca, (struct key_files){certificate, key}, visit.error) ==
            STATUS_OK &&
        channel_receive(&channel, &request, visit.error) == STATUS_OK) {
        alarm(VISIT_PATIENCE_S);
        visit.request = request;
        enum status status = answer(&visit, &channel);
        if (status != STATUS_OK) {
            json_object_clear(visit.reply);
            set_text(visit.reply, "error", visit.error->message);
            json_object_set_new(visit.reply, "may_be_done", json_boolean(status != STATUS_INVALID));
        }
        channel_send(&channel, visit.reply, NULL);
    }
    client_free(visit.client);
    json_decref(visit.reply);
}

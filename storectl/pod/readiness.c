#include "storectl/pod/readiness.h"

#include <netdb.h>

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/address.h"

json_t *listing_find_node(const json_t *listing, const char *name)
{
    size_t i;
    json_t *node;

    json_array_foreach(member(listing, "nodes"), i, node) {
        if (member_is(node, "name", name))
            return node;
    }
    return NULL;
}

static enum status check_node(const json_t *node, struct error *error)
{
    size_t i;
    const json_t *disk;

    if (!member_is(node, "state", "up"))
        return error_set(error, STATUS_UNAVAILABLE, "a gateway does not reach this node yet: %s",
                         member_text(node, "problem"));
    json_array_foreach(member(node, "disks"), i, disk) {
        int id = (int)member_number(disk, "id");
        if (member_is(disk, "condition", "offline") || member_is(disk, "condition", "hung"))
            return error_set(error, STATUS_UNAVAILABLE,
                             "disk %d, at %s, is %s. If its volume is lost, give the pod a blank "
                             "one and run: storectl disk replace %d",
                             id, member_text(disk, "path"), member_text(disk, "condition"), id);
        if (member_is(disk, "condition", "unreachable"))
            return error_set(error, STATUS_UNAVAILABLE, "the node does not answer");
    }
    return STATUS_OK;
}

static enum status ask_gateway(const struct address *address, const char *name, struct error *error)
{
    const struct signer signer = {getenv("AWS_ACCESS_KEY_ID"), getenv("AWS_SECRET_ACCESS_KEY"),
                                  "us-east-1", NULL};
    char text[ADDRESS_TEXT_SIZE];
    struct client *client;
    json_auto_t *listing = NULL;

    address_format(address, text);
    SCOPED_STRING *url = xasprintf("http://%s", text);
    TRY(client_new(url, &signer, NULL, &client, error));
    enum status status = client_admin(client, "GET", "nodes", NULL, &listing, error);
    client_free(client);
    return status == STATUS_OK ? check_node(listing_find_node(listing, name), error) : STATUS_OK;
}

/* Each gateway finds a pod's new address in its own time. */
static enum status ask_every_gateway(const char *name, struct error *error)
{
    const char *url = getenv("AWS_ENDPOINT_URL");
    char host[ADDRESS_HOST_SIZE];
    uint16_t port;
    struct addrinfo *found;
    TRY(address_split(url && strstr(url, "://") ? strstr(url, "://") + strlen("://") : "", host,
                      &port, error));

    SCOPED_STRING *service = xasprintf("%u", port);
    int failure =
        getaddrinfo(host, service, &(struct addrinfo){.ai_socktype = SOCK_STREAM}, &found);
    if (failure)
        return error_set(error, STATUS_UNAVAILABLE, "cannot resolve '%s': %s", host,
                         gai_strerror(failure));

    enum status status = STATUS_OK;
    for (const struct addrinfo *each = found; each && status == STATUS_OK; each = each->ai_next) {
        struct address address = {.length = each->ai_addrlen};
        memcpy(&address.storage, each->ai_addr, each->ai_addrlen);
        status = ask_gateway(&address, name, error);
    }
    freeaddrinfo(found);
    return status;
}

/* The node with the newest disk, which is where a rebuild or a move goes. NULL if some node is not
 * ready anyway, since one is enough to stop evictions. */
static const json_t *find_node_to_hold(const json_t *listing)
{
    const json_t *newest = NULL;
    int64_t highest = 0;
    size_t i;
    const json_t *node;

    json_array_foreach(member(listing, "nodes"), i, node) {
        const json_t *disks = member(node, "disks");
        int64_t id = member_number(json_array_get(disks, json_array_size(disks) - 1), "id");
        if (check_node(node, NULL) != STATUS_OK)
            return NULL;
        newest = id > highest ? node : newest;
        highest = MAX(highest, id);
    }
    return newest;
}

static enum status check_margin(struct client *client, bool owes_spare, struct error *error)
{
    json_auto_t *status = NULL;

    TRY(client_admin(client, "GET", "status", NULL, &status, error));
    if (member_number(status, "can_lose.nodes") >= 1)
        return STATUS_OK;
    if (member_number(status, "stripes.damaged") > 0)
        return error_set(error, STATUS_UNAVAILABLE,
                         "the node serves, but no other may stop until the damaged stripes are "
                         "rebuilt. See `storectl status`");
    if (owes_spare)
        return error_set(error, STATUS_UNAVAILABLE,
                         "the node serves, but no other may stop until the data can lose a node. "
                         "One may be down, data may still be moving, or a bucket may have a weaker "
                         "layout. See `storectl status`");
    return STATUS_OK;
}

enum status readiness_check(struct client *client, const struct readiness_rules *rules,
                            const char *name, const char *uuid, bool is_starting,
                            struct error *error)
{
    json_auto_t *listing = NULL;
    if (client_admin(client, "GET", "nodes", NULL, &listing, error) != STATUS_OK)
        return error_set(error, STATUS_UNAVAILABLE, "no gateway tells how the node is: %s",
                         error->message);

    const json_t *node = listing_find_node(listing, name);
    if (!member_is(node, "uuid", uuid))
        return error_set(error, STATUS_NOT_FOUND,
                         "the catalog lacks the node that this pod runs as. Delete the pod, and if "
                         "the node was removed, its volumes too");
    TRY(check_node(node, error));
    if (is_starting)
        TRY(ask_every_gateway(name, error));

    bool owes_spare =
        rules->spare_from && json_array_size(member(listing, "nodes")) >= rules->spare_from;
    const json_t *held = find_node_to_hold(listing);
    /* A rollout looks only at the pod that it has just restarted, even if another is down. */
    bool stops_rollout = is_starting && (held || (owes_spare && !rules->upgrades_while_degraded));
    return held == node || stops_rollout ? check_margin(client, owes_spare, error) : STATUS_OK;
}

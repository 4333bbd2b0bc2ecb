/* Storage nodes, and the paths that lead to them. */
#include <netinet/in.h>

#include "common/base/util.h"
#include "common/net/pki/invitation.h"
#include "common/net/rpc/rpc_client.h"
#include "gateway/admin/api/retire.h"
#include "gateway/admin/health/describe.h"
#include "gateway/admin/routes.h"

enum {
    MAX_PATH_WEIGHT = 1000000,
    MAX_ENROLLED = 256 /* disks, which all come in one transaction */
};

struct listing {
    json_t *reply;
    const struct survey *survey;
};

static enum status read_nodes(struct db *db, void *arg)
{
    const struct listing *listing = arg;
    int64_t repairds;
    TRY(workers_alive(db, &repairds));
    json_set_number(listing->reply, "repairds", repairds);
    json_object_set_new(listing->reply, "nodes", describe_nodes(db, listing->survey));
    return STATUS_OK;
}

static enum status list_nodes(struct admin_call *call, struct survey *survey)
{
    TRY(call_unpack(call, "{}"));
    return call_read(call, read_nodes, &(struct listing){call->reply, survey});
}

enum status admin_nodes_list(struct admin_call *call)
{
    return with_survey(call, list_nodes);
}

static enum status check_path(const struct map_path *path, struct error *error)
{
    struct address address;
    TRY(address_parse(path->address, &address, error));
    if (((const struct sockaddr_in *)&address.storage)->sin_port == 0)
        return error_set(error, STATUS_INVALID, "'%s' has no port", path->address);
    if (path->local[0])
        TRY(address_parse(path->local, &address, error));
    if (path->weight < 1 || path->weight > MAX_PATH_WEIGHT)
        return error_set(error, STATUS_INVALID, "a weight is 1 to %d", MAX_PATH_WEIGHT);
    return STATUS_OK;
}

/* Of more, a daemon would use only those that sort first, which need not be the ones that work. */
static enum status check_path_count(size_t count, struct error *error)
{
    if (count > RPC_MAX_PATHS)
        return error_set(error, STATUS_INVALID, "a node has at most %d paths", RPC_MAX_PATHS);
    return STATUS_OK;
}

static const struct map_path *find_path(const struct map_node *node, const char *address)
{
    for (size_t i = 0; i < node->path_count; i++) {
        if (strcmp(node->paths[i].address, address) == 0)
            return &node->paths[i];
    }
    return NULL;
}

struct enrolment {
    struct admin_call *call;
    struct id uuid;
    const char *name;
    const char *zone;
    struct map_path *paths;
    size_t path_count;
    struct new_disk *disks;
    size_t disk_count;
};

static enum status take_paths(struct enrolment *node, json_t *paths)
{
    struct error *error = &node->call->error;
    if (json_array_size(paths) == 0)
        return error_set(error, STATUS_INVALID, "a node needs at least one path");
    TRY(check_path_count(json_array_size(paths), error));

    for (size_t i = 0; i < json_array_size(paths); i++) {
        struct map_path *path = ARRAY_PUSH(node->paths, node->path_count);
        *path = (struct map_path){.local = "", .weight = 1};
        if (json_unpack(json_array_get(paths, i), "{s:s, s?s !}", "address", &path->address,
                        "local", &path->local) != 0)
            return error_set(error, STATUS_INVALID, "paths: expected an address and maybe a local");
        TRY(check_path(path, error));
    }
    return STATUS_OK;
}

static enum status take_disks(struct enrolment *node, json_t *disks)
{
    struct error *error = &node->call->error;

    if (disks && !json_is_array(disks))
        return error_set(error, STATUS_INVALID, "disks: expected a list");
    if (json_array_size(disks) > MAX_ENROLLED)
        return error_set(error, STATUS_INVALID,
                         "a node is added with at most %d disks; `storectl disk add` adds more",
                         MAX_ENROLLED);
    for (size_t i = 0; i < json_array_size(disks); i++) {
        struct new_disk *disk = ARRAY_PUSH(node->disks, node->disk_count);
        const char *uuid;

        disk->state = DISK_ACTIVE;
        if (json_unpack(json_array_get(disks, i), "{s:s, s:s, s?s !}", "uuid", &uuid, "path",
                        &disk->path, "label", &disk->label) != 0 ||
            !id_parse(&disk->uuid, uuid))
            return error_set(error, STATUS_INVALID, "disks: expected a uuid and a path");
        if (disk->label)
            TRY(disk_label_check(disk->label, error));
    }
    return STATUS_OK;
}

static enum status insert_node(struct db *db, void *arg)
{
    const struct enrolment *node = arg;
    struct error *error = &node->call->error;
    uint32_t id;
    enum status status = node_insert(db, &node->uuid, node->name, node->zone, &id);
    if (status == STATUS_EXISTS)
        return error_set(error, status, "there is a node %s already", node->name);
    TRY(status);

    TRY(paths_set(db, id, node->paths, node->path_count));
    if (node->disk_count == 0)
        return STATUS_OK;
    return disks_insert(db, id, node->disks, node->disk_count, &(uint32_t){0});
}

static enum status check_enrolment(struct enrolment *node, const char *cluster, const char *uuid)
{
    struct error *error = &node->call->error;
    struct id own = cluster_head(node->call->worker->gateway->cluster).cluster;

    if (strcmp(cluster, id_text(&own).chars) != 0)
        return error_set(error, STATUS_INVALID,
                         "the node's certificate is for the cluster %s, and this is %s", cluster,
                         id_text(&own).chars);
    if (!id_parse(&node->uuid, uuid))
        return error_set(error, STATUS_INVALID, "'%s' is no UUID", uuid);
    if (!plain_name_is_valid(node->name) || !plain_name_is_valid(node->zone))
        return error_set(error, STATUS_INVALID,
                         "name nodes and zones with letters, digits and ._-");
    return STATUS_OK;
}

enum status admin_node_add(struct admin_call *call)
{
    struct enrolment node = {.call = call};
    const char *cluster;
    const char *uuid;
    json_t *paths;
    json_t *disks = NULL;
    TRY(call_unpack(call, "{s:s, s:s, s:s, s:s, s:o, s?o}", "cluster", &cluster, "uuid", &uuid,
                    "name", &node.name, "zone", &node.zone, "paths", &paths, "disks", &disks));
    TRY(check_enrolment(&node, cluster, uuid));

    enum status status = take_paths(&node, paths);
    if (status == STATUS_OK)
        status = take_disks(&node, disks);
    if (status == STATUS_OK)
        status = call_write(call, insert_node, &node);
    free(node.disks);
    free(node.paths);
    call_reply(call,
               json_pack("{s:s, s:s, s:s}", "name", node.name, "uuid", uuid, "zone", node.zone));
    return status;
}

/* Never for a gateway: that token is worth the master key, which no admin key gives. */
enum status admin_node_invite(struct admin_call *call)
{
    const struct config *config = call->worker->gateway->config;
    struct invitation_plan plan = {config->gateway.invitations, config->tls.ca,
                                   .addresses = config->gateway.join_addresses};
    const char *life = INVITATION_DEFAULT_LIFE;

    TRY(call_unpack(call, "{s?s}", "expires", &life));
    if (!invitation_parse_life(life, &plan.life_ms))
        return error_set(&call->error, STATUS_INVALID,
                         "expires takes a duration up to 30d, such as 1h, not '%s'", life);
    if (!plan.folder || !plan.addresses)
        return error_set(&call->error, STATUS_CONFLICT,
                         "only the gateway of a cluster's first `storectl server` can invite. "
                         "Other clusters grow with `storectl node add`");

    json_t *invitation;
    TRY(invitation_issue(&plan, &invitation, &call->error));
    call_reply(call, invitation);
    return STATUS_OK;
}

static enum status drain_node(struct admin_call *call, struct survey *survey)
{
    struct departure departure = {.call = call, .survey = survey};
    const char *name;
    TRY(call_unpack(call, "{s:s, s?b}", "node", &name, "cancel", &departure.cancel));
    TRY(find_node(call, &survey->map, name, &departure.node));
    return change_map(call, departure_drain, &departure);
}

enum status admin_node_drain(struct admin_call *call)
{
    return with_survey(call, drain_node);
}

static enum status remove_node(struct admin_call *call, struct survey *survey)
{
    struct departure departure = {.call = call, .survey = survey};
    const char *name;
    TRY(call_unpack(call, "{s:s, s?b}", "node", &name, "force", &departure.force));
    TRY(find_node(call, &survey->map, name, &departure.node));
    TRY(departure_check(&departure));
    return change_map(call, departure_retire, &departure);
}

enum status admin_node_remove(struct admin_call *call)
{
    return with_survey(call, remove_node);
}

static enum status list_paths(struct admin_call *call, struct survey *survey)
{
    TRY(call_unpack(call, "{}"));
    json_object_set_new(call->reply, "paths", describe_paths(survey));
    return STATUS_OK;
}

enum status admin_paths_list(struct admin_call *call)
{
    return with_survey(call, list_paths);
}

struct path_change {
    struct admin_call *call;
    const struct map_node *node;
    struct map_path path;
};

static enum status tell_to_listen(const struct path_change *change, bool stop, struct error *error)
{
    Node__Listen listen = NODE__LISTEN__INIT;
    listen.address = change->path.address;
    listen.stop = stop;
    Node__Request request = NODE__REQUEST__INIT;
    request.op_case = NODE__REQUEST__OP_LISTEN;
    request.listen = &listen;
    return ask_node(change->call, change->node, &request, error);
}

static enum status store_path(struct db *db, void *arg)
{
    const struct path_change *change = arg;

    TRY(path_set(db, change->node->id, &change->path));
    return check_path_count(node_path_count(db, change->node->id), &change->call->error);
}

static enum status add_path(struct admin_call *call, struct survey *survey)
{
    struct path_change change = {.call = call};
    struct map_path *path = &change.path;
    const char *name;
    json_t *weight = NULL;
    int listen = true;
    TRY(call_unpack(call, "{s:s, s:s, s?s, s?o, s?b}", "node", &name, "address", &path->address,
                    "local", &path->local, "weight", &weight, "listen", &listen));
    TRY(find_node(call, &survey->map, name, &change.node));

    const struct map_path *old = find_path(change.node, path->address);
    if (!path->local)
        path->local = old ? old->local : "";
    path->weight = old ? old->weight : 1;
    if (weight)
        path->weight = (uint32_t)MIN((uint64_t)json_integer_value(weight), UINT32_MAX);
    TRY(check_path(path, &call->error));
    TRY(check_path_count(change.node->path_count + !old, &call->error));

    struct error refusal;
    enum status status = listen && !old ? tell_to_listen(&change, false, &refusal) : STATUS_OK;
    if (status != STATUS_OK)
        return error_set(&call->error, status,
                         "%s. If the address leads to the node already, add --no-listen",
                         refusal.message);
    return change_map(call, store_path, &change);
}

enum status admin_path_add(struct admin_call *call)
{
    return with_survey(call, add_path);
}

static enum status delete_path(struct db *db, void *arg)
{
    const struct path_change *change = arg;
    struct error *error = &change->call->error;
    enum status status = path_delete(db, change->node->id, change->path.address);

    if (status == STATUS_NOT_FOUND)
        return error_set(error, status, "%s has no path '%s'; see `storectl paths`",
                         change->node->name, change->path.address);
    if (status == STATUS_OK && node_path_count(db, change->node->id) == 0)
        return error_set(error, STATUS_CONFLICT, "this is the last path to %s; add another first",
                         change->node->name);
    return status;
}

static enum status remove_path(struct admin_call *call, struct survey *survey)
{
    struct path_change change = {.call = call};
    const char *name;
    TRY(call_unpack(call, "{s:s, s:s}", "node", &name, "address", &change.path.address));
    TRY(find_node(call, &survey->map, name, &change.node));
    TRY(change_map(call, delete_path, &change));

    struct error refusal;
    enum status status = tell_to_listen(&change, true, &refusal);
    if (status != STATUS_OK && status != STATUS_NOT_FOUND)
        call_warn(call, "the path is no longer used, but may still be listened on: %s",
                  refusal.message);
    return STATUS_OK;
}

enum status admin_path_remove(struct admin_call *call)
{
    return with_survey(call, remove_path);
}

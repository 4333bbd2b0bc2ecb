/* Disks: adding, labelling, replacing, draining and removing them. */
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/cluster/disk_watch.h"
#include "gateway/admin/api/classes.h"
#include "gateway/admin/api/retire.h"
#include "gateway/admin/health/describe.h"
#include "gateway/admin/routes.h"

struct listing {
    json_t *reply;
    const struct survey *survey;
    bool with_retired;
};

static enum status read_disks(struct db *db, void *arg)
{
    const struct listing *listing = arg;

    json_object_set_new(listing->reply, "disks",
                        describe_disks(db, listing->survey, listing->with_retired));
    return STATUS_OK;
}

static enum status list_disks(struct admin_call *call, struct survey *survey)
{
    const char *all = NULL;
    TRY(call_unpack(call, "{s?s}", "all", &all));
    return call_read(call, read_disks, &(struct listing){call->reply, survey, all != NULL});
}

enum status admin_disks_list(struct admin_call *call)
{
    return with_survey(call, list_disks);
}

/* A disk goes by its number, its UUID, NODE:PATH, or the name of a node that has no other. */
static bool is_called(const struct cluster_map *map, const struct map_disk *disk, const char *name)
{
    uint64_t number;
    struct id uuid;
    if (parse_u64(name, &number))
        return number == disk->id;
    if (id_parse(&uuid, name))
        return id_equal(&uuid, &disk->uuid);

    const char *node = map_node_by_id(map, disk->node)->name;
    size_t length = strlen(node);
    return strncmp(name, node, length) == 0 &&
           (!name[length] || (name[length] == ':' && strcmp(name + length + 1, disk->path) == 0));
}

static enum status find_disk(struct departure *departure, const char *name)
{
    const struct cluster_map *map = &departure->survey->map;
    struct error *error = &departure->call->error;

    for (size_t i = 0; i < map->disk_count; i++) {
        const struct map_disk *disk = &map->disks[i];
        if (disk->state == DISK_RETIRED || !is_called(map, disk, name))
            continue;
        if (departure->disk)
            return error_set(error, STATUS_INVALID,
                             "'%s' could be disk %u or %u; see `storectl disk list`", name,
                             departure->disk->id, disk->id);
        departure->disk = disk;
        departure->node = map_node_by_id(map, disk->node);
    }
    if (departure->disk)
        return STATUS_OK;
    error_set(error, STATUS_NOT_FOUND,
              "no disk in service is called '%s'; see `storectl disk list`", name);
    return STATUS_NOT_FOUND;
}

/* A directory that becomes a disk. */
struct arrival {
    struct admin_call *call;
    const struct survey *survey;
    const struct map_node *node;
    const char *path;
    const char *label; /* may be NULL */
    json_int_t capacity_bytes;
    enum disk_state state;
    struct id uuid;
    uint64_t events;
    struct departure *replaced; /* for a replacement */
};

/* Only the spelling that the node reports, so that the two can be compared. */
static enum status check_directory(const char *path, struct error *error)
{
    char *closed = xasprintf("%s/", path);
    bool is_plain = !strstr(closed, "//") && !strstr(closed, "/./") && !strstr(closed, "/../");
    free(closed);
    if (path[0] != '/' || !is_plain)
        return error_set(error, STATUS_INVALID,
                         "'%s' is not a directory's full path, such as /srv/disk1", path);
    return STATUS_OK;
}

static enum status send_add_disk(struct arrival *arrival, bool adopt)
{
    Node__AddDisk add = NODE__ADD_DISK__INIT;
    add.path = (char *)arrival->path;
    add.capacity_bytes = (uint64_t)arrival->capacity_bytes;
    add.adopt = adopt;
    Node__Request request = NODE__REQUEST__INIT;
    if (!adopt)
        request.disk = (ProtobufCBinaryData){ID_SIZE, arrival->uuid.bytes};
    request.op_case = NODE__REQUEST__OP_ADD_DISK;
    request.add_disk = &add;
    return ask_node(arrival->call, arrival->node, &request, &arrival->call->error);
}

/* Whether the node serves a disk in the directory, which then gives `arrival` its UUID. */
static bool find_served(const struct survey *survey, struct arrival *arrival)
{
    const struct map_node *node = map_node_by_id(&survey->map, arrival->node->id);
    const Node__DiskReport *report = survey_directory(survey, node, arrival->path);
    arrival->events = report ? report->events : 0;
    return report && report->state != NODE__DISK_REPORT__STATE__OFFLINE &&
           id_from_bytes(&arrival->uuid, report->id.data, report->id.len);
}

/* The node formats before the catalog records, so a disk that it serves and the catalog lacks is
 * left from an attempt that was cut short, and is taken as it is. */
static enum status format_disk(struct arrival *arrival)
{
    const struct survey *survey = arrival->survey;
    struct error *error = &arrival->call->error;
    TRY(check_directory(arrival->path, error));
    if (arrival->capacity_bytes < 0)
        return error_set(error, STATUS_INVALID, "a capacity cannot be negative");

    if (!find_served(survey, arrival)) {
        arrival->uuid = id_random();
        return send_add_disk(arrival, false);
    }
    const struct map_disk *known = map_disk_by_uuid(&survey->map, &arrival->uuid);
    if (known)
        return error_set(error, STATUS_EXISTS, "%s on %s holds disk %u, which is %s", arrival->path,
                         arrival->node->name, known->id, disk_state_name(known->state));
    return STATUS_OK;
}

static void reply_with_disk(const struct arrival *arrival, uint32_t id, enum disk_state state)
{
    call_reply(arrival->call,
               json_pack("{s:i, s:o, s:s, s:o, s:s}", "id", (int)id, "uuid",
                         json_of_id(&arrival->uuid), "node", arrival->node->name, "path",
                         json_of_text(arrival->path), "state", disk_state_name(state)));
}

static enum status insert_disk(struct db *db, void *arg)
{
    const struct arrival *arrival = arg;
    uint32_t id;
    struct new_disk disk = {arrival->uuid, arrival->path, arrival->state, arrival->label};
    TRY(disks_insert(db, arrival->node->id, &disk, 1, &id));
    reply_with_disk(arrival, id, arrival->state);
    return STATUS_OK;
}

/* Records where a disk that was formatted earlier now is. */
static enum status place_disk(struct db *db, void *arg)
{
    const struct arrival *arrival = arg;
    const struct survey *before = arrival->survey;
    const struct map_disk *disk = map_disk_by_uuid(&before->map, &arrival->uuid);
    struct error *error = &arrival->call->error;

    if (!disk)
        return insert_disk(db, arg);
    if (disk->state == DISK_RETIRED)
        return error_set(error, STATUS_CONFLICT,
                         "disk %u was retired for good; empty it, and add it as a new one",
                         disk->id);
    if (disk->node != arrival->node->id && disk_set_has(&before->up, disk->id))
        return error_set(error, STATUS_CONFLICT, "this is a clone: %s still serves disk %u",
                         map_node_by_id(&before->map, disk->node)->name, disk->id);

    /* The original may yet return, with all that this copy lacks. */
    struct disk_watch watch;
    const struct map_node *home = map_node_by_id(&before->map, disk->node);
    TRY(disk_watch_load(db, disk->id, &watch));
    if (arrival->events < watch.events && !survey_report(before, home) &&
        disk->state != DISK_ABSENT)
        return error_set(error, STATUS_CONFLICT,
                         "this is an older clone of disk %u, and %s may still have the original; "
                         "it is refused until repair.delay has passed",
                         disk->id, home->name);
    if (arrival->events < watch.events)
        call_warn(arrival->call, "this is an older copy of disk %u; what it lacks will be rebuilt",
                  disk->id);
    reply_with_disk(arrival, disk->id, disk->state);
    if (arrival->label)
        TRY(relabel_disk(db, disk->id, arrival->label));
    return disk_set_location(db, disk->id, arrival->node->id, arrival->path);
}

static enum status tell_to_drop(struct admin_call *call, const struct map_node *node,
                                const char *path, struct error *error)
{
    Node__RemoveDisk remove = NODE__REMOVE_DISK__INIT;
    remove.path = (char *)path;
    Node__Request request = NODE__REQUEST__INIT;
    request.op_case = NODE__REQUEST__OP_REMOVE_DISK;
    request.remove_disk = &remove;
    return ask_node(call, node, &request, error);
}

/* Has the node let go of a retired disk's directory, unless that is the new disk's, `kept`. */
static void release_directory(const struct departure *retired, const char *kept)
{
    const Node__DiskReport *report = survey_disk(retired->survey, retired->disk);
    struct error refusal;
    if (report && strcmp(report->path, kept) != 0 &&
        tell_to_drop(retired->call, retired->node, report->path, &refusal) != STATUS_OK)
        call_warn(retired->call, "the disk is retired, but may still be open: %s", refusal.message);
}

static enum status adopt_disk(struct arrival *arrival)
{
    struct admin_call *call = arrival->call;
    TRY(check_directory(arrival->path, &call->error));
    if (!find_served(arrival->survey, arrival)) {
        TRY(send_add_disk(arrival, true));
        struct survey after;
        bool served = survey_take(call, &after) == STATUS_OK && find_served(&after, arrival);
        survey_free(&after);
        if (!served)
            return error_set(&call->error, STATUS_OFFLINE, "%s does not serve %s after all",
                             arrival->node->name, arrival->path);
    }

    enum status status = change_map(call, place_disk, arrival);
    if (status == STATUS_CONFLICT)
        tell_to_drop(call, arrival->node, arrival->path, NULL);
    return status;
}

static enum status add_disk(struct admin_call *call, struct survey *survey)
{
    struct arrival arrival = {.call = call, .survey = survey};
    const char *node;
    int spare = false;
    int adopt = false;
    TRY(call_unpack(call, "{s:s, s:s, s?I, s?b, s?b, s?s}", "node", &node, "path", &arrival.path,
                    "capacity_bytes", &arrival.capacity_bytes, "spare", &spare, "adopt", &adopt,
                    "label", &arrival.label));
    if (arrival.label)
        TRY(disk_label_check(arrival.label, &call->error));
    TRY(find_node(call, &survey->map, node, &arrival.node));
    arrival.state = spare ? DISK_SPARE : DISK_ACTIVE;
    if (adopt)
        return adopt_disk(&arrival);

    /* The directory of a disk that is missing may be nothing but its empty mount point. */
    for (size_t i = 0; i < survey->map.disk_count; i++) {
        const struct map_disk *disk = &survey->map.disks[i];
        if (disk->node == arrival.node->id && disk->state != DISK_RETIRED &&
            strcmp(disk->path, arrival.path) == 0)
            return error_set(&call->error, STATUS_EXISTS,
                             "%s on %s is the place of disk %u; if a blank disk is there now, "
                             "run: storectl disk replace %u",
                             disk->path, node, disk->id, disk->id);
    }
    TRY(format_disk(&arrival));
    return change_map(call, insert_disk, &arrival);
}

enum status admin_disk_add(struct admin_call *call)
{
    return with_survey(call, add_disk);
}

/* A disk that still serves is drained, so that its stripes keep their redundancy meanwhile. */
static bool is_to_drain(const struct departure *old)
{
    return disk_set_has(&old->survey->up, old->disk->id) && !old->force;
}

static enum status swap_disks(struct db *db, void *arg)
{
    const struct arrival *arrival = arg;
    struct departure *old = arrival->replaced;
    bool drain = is_to_drain(old);

    TRY(insert_disk(db, arg));
    TRY(disk_mark_replaced(db, old->disk->id));
    TRY(drain ? departure_drain(db, old) : departure_retire(db, old));
    call_reply(arrival->call,
               json_pack("{s:{s:i, s:s}}", "replaced", "id", (int)old->disk->id, "state",
                         disk_state_name(drain ? DISK_DRAINING : DISK_RETIRED)));
    return STATUS_OK;
}

static enum status replace_disk(struct admin_call *call, struct survey *survey)
{
    struct departure old = {.call = call, .survey = survey};
    struct arrival arrival = {.call = call, .survey = survey, .replaced = &old};
    const char *name;
    TRY(call_unpack(call, "{s:s, s?s, s?I, s?b}", "disk", &name, "path", &arrival.path,
                    "capacity_bytes", &arrival.capacity_bytes, "force", &old.force));
    TRY(find_disk(&old, name));
    arrival.node = old.node;
    arrival.label = old.disk->label;
    arrival.state = old.disk->state == DISK_SPARE ? DISK_SPARE : DISK_ACTIVE;
    if (!arrival.path)
        arrival.path = old.disk->path;

    /* Before formatting, so that a refusal changes nothing. */
    if (!is_to_drain(&old))
        TRY(departure_check(&old));
    TRY(format_disk(&arrival));
    TRY(change_map(call, swap_disks, &arrival));
    if (!is_to_drain(&old))
        release_directory(&old, arrival.path);
    return STATUS_OK;
}

enum status admin_disk_replace(struct admin_call *call)
{
    return with_survey(call, replace_disk);
}

struct labelling {
    struct admin_call *call;
    uint32_t disk;
    const char *label;
};

static enum status store_label(struct db *db, void *arg)
{
    const struct labelling *change = arg;
    TRY(relabel_disk(db, change->disk, change->label));
    call_reply(change->call,
               json_pack("{s:i, s:s}", "id", (int)change->disk, "label", change->label));
    return warn_of_classes(db, change->call);
}

static enum status label_disk(struct admin_call *call, struct survey *survey)
{
    struct departure found = {.call = call, .survey = survey};
    struct labelling change = {.call = call};
    const char *name;
    TRY(call_unpack(call, "{s:s, s:s}", "disk", &name, "label", &change.label));
    if (change.label[0])
        TRY(disk_label_check(change.label, &call->error));
    TRY(find_disk(&found, name));
    change.disk = found.disk->id;
    return change_map(call, store_label, &change);
}

enum status admin_disk_label(struct admin_call *call)
{
    return with_survey(call, label_disk);
}

static enum status drain_disk(struct admin_call *call, struct survey *survey)
{
    struct departure departure = {.call = call, .survey = survey};
    const char *name;
    TRY(call_unpack(call, "{s:s, s?b}", "disk", &name, "cancel", &departure.cancel));
    TRY(find_disk(&departure, name));
    return change_map(call, departure_drain, &departure);
}

enum status admin_disk_drain(struct admin_call *call)
{
    return with_survey(call, drain_disk);
}

static enum status preview_drain(struct admin_call *call, struct survey *survey)
{
    struct departure departure = {.call = call, .survey = survey};
    const char *node = NULL;
    const char *disk = NULL;
    TRY(call_unpack(call, "{s?s, s?s}", "node", &node, "disk", &disk));
    if (!node == !disk)
        return error_set(&call->error, STATUS_INVALID, "give node or disk, but not both");
    TRY(node ? find_node(call, &survey->map, node, &departure.node) : find_disk(&departure, disk));
    return departure_preview(&departure);
}

enum status admin_drain_preview(struct admin_call *call)
{
    return with_survey(call, preview_drain);
}

static enum status remove_disk(struct admin_call *call, struct survey *survey)
{
    struct departure departure = {.call = call, .survey = survey};
    const char *name;
    TRY(call_unpack(call, "{s:s, s?b}", "disk", &name, "force", &departure.force));
    TRY(find_disk(&departure, name));
    TRY(departure_check(&departure));
    TRY(change_map(call, departure_retire, &departure));
    release_directory(&departure, "");
    return STATUS_OK;
}

enum status admin_disk_remove(struct admin_call *call)
{
    return with_survey(call, remove_disk);
}

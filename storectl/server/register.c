#include "storectl/server/register.h"

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/client.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"
#include "storectl/site/labels.h"

enum {
    NODE_PATIENCE_MS = 20000,
    POLL_MS = 10
};

static const char *const usual_layouts[] = {"rs:4+2", "rs:3+2",  "rs:2+2",
                                            "rs:2+1", "raid1:2", "raid0:1"};

const struct layout *layout_pick(const json_t *nodes)
{
    const struct layout *best = NULL;
    enum survival best_goal = SURVIVES_NOTHING;

    for (size_t i = 0; i < ARRAY_SIZE(usual_layouts); i++) {
        const struct layout *layout;
        enum survival goal;
        if (layout_parse(usual_layouts[i], &layout, NULL) == STATUS_OK &&
            layout_goal_on(layout, nodes, &goal, NULL) == STATUS_OK &&
            (!best || goal > best_goal)) {
            best = layout;
            best_goal = goal;
        }
    }
    return best;
}

struct registration {
    struct server *first;
    struct client *client;
    struct error *error;
    const json_t *request;
    json_t *reply;
    json_t *listing; /* of GET /_admin/nodes */
    json_t *node;    /* in it */
};

__attribute__((format(printf, 3, 4))) static void tell(const struct registration *job,
                                                       const char *list, const char *format, ...)
{
    SCOPED_TEXT line = {0};
    va_list arguments;
    va_start(arguments, format);
    text_vprintf(&line, format, arguments);
    va_end(arguments);
    json_array_append_new(member(job->reply, list), json_string(text_string(&line)));
}

/* The warnings are left out, since this host's banner says the same. */
static enum status post(const struct registration *job, const char *path, json_t *arguments)
{
    SCOPED_STRING *body = json_dumps(arguments, JSON_COMPACT);
    struct request request = {
        .method = "POST", .path = path, .body = bytes_of_string(body), .at_most_once = true};

    json_decref(arguments);
    return client_ask(job->client, &request, NULL, job->error);
}

static enum status look(struct registration *job)
{
    size_t i;
    json_t *node;

    json_decref(job->listing);
    job->listing = NULL;
    TRY(client_admin(job->client, "GET", "nodes", NULL, &job->listing, job->error));
    json_array_foreach(member(job->listing, "nodes"), i, node) {
        job->node = node;
        if (member_is(node, "uuid", member_text(job->request, "uuid")))
            return STATUS_OK;
    }
    return error_set(job->error, STATUS_NOT_FOUND,
                     "this node was removed from the cluster. To come back, join with a new "
                     "directory and empty disks");
}

static enum status move_address(struct registration *job)
{
    const char *name = member_text(job->node, "name");
    const char *address = member_text(job->request, "address");
    const char *old = member_text(job->request, "old_address");
    const json_t *addresses = member(job->node, "addresses");

    if (strcmp(address, old) == 0)
        return STATUS_OK;
    if (!list_has_text(addresses, address))
        TRY(post(job, "/_admin/paths",
                 json_pack("{s:s, s:s, s:b}", "node", name, "address", address, "listen", false)));
    if (list_has_text(addresses, old))
        TRY(post(job, "/_admin/paths/remove", object_of("node", name, "address", old, NULL)));
    tell(job, "notes", "The node has moved from %s to %s.", old, address);
    return look(job);
}

static enum status await_node(struct registration *job)
{
    uint64_t deadline_ms = clock_now_ms() + NODE_PATIENCE_MS;

    for (; !member_is(job->node, "state", "up"); clock_sleep_ms(POLL_MS)) {
        if (interrupted())
            return STATUS_CANCELLED;
        if (clock_now_ms() > deadline_ms)
            return error_set(job->error, STATUS_UNREACHABLE,
                             "the gateway does not reach this node at %s: %s. Open that port, or "
                             "name another with --address",
                             member_text(job->request, "address"),
                             member_text(job->node, "problem"));
        TRY(look(job));
    }
    return STATUS_OK;
}

static bool has_disk_at(const json_t *node, const char *path)
{
    size_t i;
    const json_t *disk;
    json_array_foreach(member(node, "disks"), i, disk) {
        if (member_is(disk, "path", path))
            return true;
    }
    return false;
}

static bool warn_of_missing_disks(const struct registration *job)
{
    bool has_missing = false;
    size_t i;
    const json_t *disk;

    json_array_foreach(member(job->node, "disks"), i, disk) {
        if (!member_is(disk, "condition", "offline"))
            continue;
        has_missing = true;
        tell(job, "warnings",
             "the disk %s is missing, and nothing is written there. Mount it again, or mount an "
             "empty one and run: storectl disk replace %d",
             member_text(disk, "path"), (int)member_number(disk, "id"));
    }
    return has_missing;
}

static void add_disk(const struct registration *job, const char *path, bool adopts, bool may_format)
{
    const char *node = member_text(job->node, "name");

    if (has_disk_at(job->node, path)) {
        tell(job, "added", "%s", path);
    } else if (!adopts && !may_format) {
        tell(job, "warnings",
             "%s is not added, since it may be a missing disk's mount point under another name. "
             "If it is a new disk, run: storectl disk add %s %s",
             path, node, path);
    } else if (post(job, "/_admin/disks",
                    json_pack("{s:s, s:s, s:b}", "node", node, "path", path, "adopt", adopts)) !=
               STATUS_OK) {
        tell(job, "warnings", "%s is not added: %s", path, job->error->message);
    } else {
        tell(job, "notes", "%s the disk %s.", adopts ? "Found" : "Added", path);
        tell(job, "added", "%s", path);
    }
}

/* Those that have moved come first, so that they do not count as missing. */
static enum status add_disks(struct registration *job)
{
    size_t i;
    const json_t *disk;

    json_array_foreach(member(job->request, "disks"), i, disk) {
        if (member_flag(disk, "adopt"))
            add_disk(job, member_text(disk, "path"), true, false);
    }
    TRY(look(job));

    bool may_format = !warn_of_missing_disks(job);
    json_array_foreach(member(job->request, "disks"), i, disk) {
        if (!member_flag(disk, "adopt"))
            add_disk(job, member_text(disk, "path"), false, may_format);
    }
    return look(job);
}

static void label_disks(const struct registration *job)
{
    json_auto_t *changes = labels_to_change(member(job->request, "labels"), job->node);
    size_t i;
    json_t *change;

    json_array_foreach(changes, i, change) {
        if (post(job, "/_admin/disks/label", json_incref(change)) == STATUS_OK)
            tell(job, "notes", "Disk %s now has the label %s.", member_text(change, "disk"),
                 member_text(change, "label"));
        else
            tell(job, "warnings", "disk %s is not labelled: %s", member_text(change, "disk"),
                 job->error->message);
    }
}

/* The nodes, with only the disks that are meant to take new stripes. */
static json_t *list_usable(const struct registration *job)
{
    json_t *nodes = json_deep_copy(member(job->listing, "nodes"));
    int64_t count = 0;
    size_t i;
    json_t *node;

    json_array_foreach(nodes, i, node) {
        json_t *disks = member(node, "disks");
        for (size_t disk = json_array_size(disks); disk-- > 0;) {
            if (!member_is(json_array_get(disks, disk), "state", "active") &&
                !member_is(json_array_get(disks, disk), "state", "absent"))
                json_array_remove(disks, disk);
        }
        count += (int64_t)json_array_size(disks);
    }
    set_number(job->reply, "disk_count", count);
    return nodes;
}

static bool are_all_online(const json_t *nodes)
{
    for (size_t i = 0; i < json_array_size(nodes); i++) {
        const json_t *disks = member(json_array_get(nodes, i), "disks");
        for (size_t disk = 0; disk < json_array_size(disks); disk++) {
            if (!member_is(json_array_get(disks, disk), "condition", "online"))
                return false;
        }
    }
    return true;
}

static void describe_survival(const struct registration *job, const struct layout *layout,
                              const json_t *nodes)
{
    enum survival goal = SURVIVES_NOTHING;
    unsigned width = layout->data_count;
    int margin = layout_margin(layout, width, layout_positions(layout, width));
    SCOPED_TEXT text = {0};

    layout_goal_on(layout, nodes, &goal, NULL);
    if (margin > 0)
        text_printf(&text, margin == 1 ? "any one disk" : "any %d disks", margin);
    if (goal >= SURVIVES_NODE)
        text_add(&text, goal == SURVIVES_ZONE ? ", or a whole zone" : ", or a whole server");
    if (margin > 0 && !are_all_online(nodes))
        text_add(&text, ", but only once every disk is online");
    if (goal >= SURVIVES_NODE && !catalog_url_is_postgres(job->first->site.catalog))
        text_add(&text, ". There is no service while the first server is down");
    if (json_array_size(nodes) > 1)
        tell(job, "notes", "Older data may survive less: `storectl status` tells.");
    set_text(job->reply, "layout", layout->name);
    set_text(job->reply, "survives", text_string(&text));
}

static enum status point_to_old_buckets(const struct registration *job, const struct layout *layout,
                                        const json_t *nodes)
{
    json_auto_t *listing = NULL;
    enum survival best = SURVIVES_NOTHING;
    size_t i;
    const json_t *bucket;

    layout_goal_on(layout, nodes, &best, NULL);
    TRY(client_admin(job->client, "GET", "buckets", NULL, &listing, job->error));
    json_array_foreach(member(listing, "buckets"), i, bucket) {
        const struct layout *own;
        enum survival goal = SURVIVES_NOTHING;
        if (layout_parse(member_text(bucket, "layout"), &own, NULL) != STATUS_OK)
            continue;
        layout_goal_on(own, nodes, &goal, NULL);
        if (goal < best || (goal == best && own->parity_count < layout->parity_count)) {
            tell(job, "warnings",
                 "the bucket %s still has %s, which survives less. To convert every bucket, run: "
                 "storectl layout set %s --all",
                 member_text(bucket, "name"), own->name, layout->name);
            break;
        }
    }
    return STATUS_OK;
}

/* The server picks the default layout for as long as nobody else has. */
static enum status settle_layout(struct registration *job)
{
    json_t *record = job->first->record;
    json_auto_t *nodes = list_usable(job);
    json_auto_t *status = NULL;
    const struct layout *layout;
    TRY(client_admin(job->client, "GET", "layout", NULL, &status, job->error));
    TRY(layout_parse(member_text(status, "layout"), &layout, job->error));

    const struct layout *wanted = job->first->layout;
    if (!wanted && member_is(record, "picked_layout", layout->name))
        wanted = layout_pick(nodes);
    if (wanted && wanted != layout) {
        if (post(job, "/_admin/layout", object_of("layout", wanted->name, NULL)) == STATUS_OK) {
            tell(job, "notes", "New buckets now get %s in place of %s.", wanted->name,
                 layout->name);
            layout = wanted;
        } else {
            tell(job, "warnings", "the layout stays %s: %s", layout->name, job->error->message);
        }
    }
    const char *picked = wanted && !job->first->layout ? layout->name : "";
    if (!member_is(record, "picked_layout", picked)) {
        set_text(record, "picked_layout", picked);
        TRY(server_save(job->first));
    }
    describe_survival(job, layout, nodes);
    return point_to_old_buckets(job, layout, nodes);
}

static enum status take_steps(struct registration *job)
{
    TRY(look(job));
    TRY(move_address(job));
    TRY(await_node(job));
    TRY(add_disks(job));
    label_disks(job);
    return settle_layout(job);
}

enum status node_register(struct server *first, struct client *client, const json_t *request,
                          json_t **reply)
{
    *reply = json_pack("{s:[], s:[], s:[]}", "added", "warnings", "notes");
    struct registration job = {first, client, first->error, request, .reply = *reply};
    enum status status = take_steps(&job);

    json_decref(job.listing);
    return status;
}

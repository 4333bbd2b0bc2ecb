/* Storage classes: the layout and the disks of each. */
#include "gateway/admin/api/classes.h"

#include "common/base/util.h"
#include "common/catalog/jobs/class_walks.h"
#include "gateway/admin/api/buckets.h"
#include "gateway/admin/health/class_health.h"
#include "gateway/admin/routes.h"

struct change {
    struct admin_call *call;
    enum storage_class storage_class;
    struct class_entry entry;
};

enum status admin_classes_list(struct admin_call *call)
{
    TRY(admin_status(call));

    json_t *classes = json_incref(json_object_get(call->reply, "classes"));
    json_object_clear(call->reply);
    json_object_set_new(call->reply, "classes", classes);
    return STATUS_OK;
}

void warn_of_classes_on(struct db *db, struct admin_call *call, const struct cluster_map *map)
{
    for (enum storage_class each = 0; each < CLASS_COUNT; each++) {
        struct error reason;

        if (class_check_disks(db, map, each, &reason) == STATUS_INVALID)
            call_warn(call, "%s cannot keep to its disks: %s", storage_class_name(each),
                      reason.message);
    }
}

enum status warn_of_classes(struct db *db, struct admin_call *call)
{
    struct cluster_map map = {0};
    enum status status = cluster_map_load(db, &map);

    if (status == STATUS_OK)
        warn_of_classes_on(db, call, &map);
    cluster_map_free(&map);
    return status;
}

enum status relabel_disk(struct db *db, uint32_t disk, const char *label)
{
    struct class_entry entries[CLASS_COUNT];

    TRY(classes_load(db, entries));
    TRY(disk_set_label(db, disk, label));
    return class_walk_start(db, CLASS_WALK_LABELS, classes_barred_by(entries, label));
}

/* With the map as the change leaves it. */
static enum status check_entry(struct db *db, const struct change *change,
                               const struct cluster_map *map)
{
    struct admin_call *call = change->call;
    struct error reason;

    if (change->entry.layout)
        TRY(check_layout(map, call, layout_by_id(change->entry.layout), &call->error));
    if (class_check_disks(db, map, change->storage_class, &reason) == STATUS_INVALID)
        return error_set(&call->error, STATUS_INVALID,
                         "%s. Label more disks with `storectl disk label`, or give the class "
                         "another layout",
                         reason.message);
    if (change->storage_class == CLASS_STANDARD && change->entry.layout)
        call_warn(call, "while STANDARD has a layout, a bucket's own applies only to the classes "
                        "that have none");
    return STATUS_OK;
}

static enum status queue_stored_data(struct db *db, const struct change *change,
                                     const struct class_entry *old)
{
    uint32_t classes = CLASS_BIT(change->storage_class);

    if (old->layout != change->entry.layout)
        TRY(class_walk_start(db, CLASS_WALK_LAYOUTS, classes));
    if (change->entry.label[0] && strcmp(old->label, change->entry.label) != 0)
        TRY(class_walk_start(db, CLASS_WALK_LABELS, classes));
    return STATUS_OK;
}

static enum status store_class(struct db *db, void *arg)
{
    const struct change *change = arg;
    const struct class_entry *entry = &change->entry;
    struct class_entry old[CLASS_COUNT];
    struct cluster_map map = {0};

    TRY(classes_load(db, old));
    if (entry->layout || entry->label[0])
        TRY(classes_enable(db, &change->call->error));
    else if (!old[change->storage_class].layout && !old[change->storage_class].label[0])
        return error_set(&change->call->error, STATUS_NOT_FOUND,
                         "%s has no layout or disks of its own; see `storectl class list`",
                         storage_class_name(change->storage_class));
    TRY(class_store(db, change->storage_class, entry));
    TRY(queue_stored_data(db, change, &old[change->storage_class]));

    enum status status = cluster_map_load(db, &map);
    if (status == STATUS_OK)
        status = check_entry(db, change, &map);
    cluster_map_free(&map);
    call_reply(change->call, describe_class_entry(change->storage_class, entry));
    return status;
}

enum status admin_class_set(struct admin_call *call)
{
    struct change change = {.call = call};
    const char *name;
    const char *layout_name = NULL;
    const char *label = NULL;
    const struct layout *layout;

    TRY(call_unpack(call, "{s:s, s?s, s?s}", "name", &name, "layout", &layout_name, "disks",
                    &label));
    TRY(storage_class_parse(name, &change.storage_class, &call->error));
    if (!layout_name && !label)
        return error_set(&call->error, STATUS_INVALID, "a class needs a layout, disks or both");
    if (layout_name) {
        TRY(layout_parse(layout_name, &layout, &call->error));
        change.entry.layout = layout->id;
    }
    if (label) {
        TRY(disk_label_check(label, &call->error));
        string_copy(change.entry.label, sizeof change.entry.label, label);
    }
    return change_map(call, store_class, &change);
}

enum status admin_class_remove(struct admin_call *call)
{
    struct change change = {.call = call};
    const char *name;

    TRY(call_unpack(call, "{s:s}", "name", &name));
    TRY(storage_class_parse(name, &change.storage_class, &call->error));
    return change_map(call, store_class, &change);
}

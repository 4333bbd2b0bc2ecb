#include "gateway/admin/health/class_health.h"

#include "common/base/util.h"
#include "common/catalog/names/buckets.h"

enum status class_check_disks(struct db *db, const struct cluster_map *map,
                              enum storage_class storage_class, struct error *reason)
{
    const struct class_entry *entry = &map->classes[storage_class];
    uint32_t *ids = NULL;
    size_t count = 0;
    enum status status = STATUS_OK;

    if (!entry->label[0])
        return STATUS_OK;
    if (entry->layout)
        *ARRAY_PUSH(ids, count) = entry->layout;
    else
        status = buckets_list_layouts(db, &ids, &count);
    for (size_t i = 0; i < count && status == STATUS_OK; i++) {
        const struct layout *layout = layout_by_id(ids[i]);

        if (layout)
            status = map_check_class(map, storage_class, layout, reason);
    }
    free(ids);
    return status;
}

json_t *describe_class_entry(enum storage_class storage_class, const struct class_entry *entry)
{
    return json_pack("{s:s, s:o?, s:s?}", "name", storage_class_name(storage_class), "layout",
                     entry->layout ? json_of_layout(entry->layout) : NULL, "disks",
                     entry->label[0] ? entry->label : NULL);
}

static json_t *describe_bytes(const struct survey *survey, enum storage_class storage_class,
                              const struct class_totals *totals)
{
    uint64_t capacity = 0;
    uint64_t free_bytes = 0;

    for (size_t i = 0; i < survey->map.disk_count; i++) {
        const struct map_disk *disk = &survey->map.disks[i];
        const Node__DiskReport *report = survey_disk(survey, disk);

        if (report && disk->state == DISK_ACTIVE &&
            !(disk->barred_classes & CLASS_BIT(storage_class))) {
            capacity += report->capacity_bytes;
            free_bytes += report->free_bytes;
        }
    }

    json_t *bytes = json_object();
    json_set_number(bytes, "logical", totals->logical_bytes);
    json_set_number(bytes, "raw", totals->raw_bytes);
    json_set_number(bytes, "capacity", (int64_t)capacity);
    json_set_number(bytes, "free", (int64_t)free_bytes);
    return bytes;
}

static void add_safety(json_t *json, enum storage_class storage_class, int64_t stripes,
                       const struct health_walk *walk, const struct stripe_tally *tally)
{
    const struct cluster_map *map = &walk->map;
    const struct class_tally *own = &tally->classes[storage_class];
    struct health health =
        health_judge_class(walk, tally, storage_class,
                           class_layout(&map->classes[storage_class], map->head.default_layout));

    json_object_set_new(json, "health", json_string(health_state_name(health.state)));
    json_object_set_new(
        json, "can_lose",
        json_pack("{s:i, s:i}", "nodes", health.node_margin, "zones", health.zone_margin));
    json_object_set_new(json, "stripes",
                        json_pack("{s:I, s:I, s:I}", "total", (json_int_t)stripes, "damaged",
                                  (json_int_t)own->damaged, "lost", (json_int_t)own->lost));
}

json_t *describe_classes(struct db *db, const struct survey *survey, const struct totals *totals,
                         const struct health_walk *walk, const struct stripe_tally *tally)
{
    struct class_totals all[CLASS_COUNT];
    json_t *list = json_array();

    class_totals_load(db, totals, all);
    for (enum storage_class each = 0; each < CLASS_COUNT; each++) {
        const struct class_entry *entry = &survey->map.classes[each];
        struct error problem = {0};

        if (each != CLASS_STANDARD && !entry->layout && !entry->label[0] && !all[each].contents &&
            !all[each].stripes)
            continue;

        json_t *json = describe_class_entry(each, entry);
        bool fits = class_check_disks(db, &survey->map, each, &problem) != STATUS_INVALID;

        json_set_number(json, "contents", all[each].contents);
        json_object_set_new(json, "bytes", describe_bytes(survey, each, &all[each]));
        add_safety(json, each, all[each].stripes, walk, tally);
        json_object_set_new(json, "fits_disks", json_boolean(fits));
        json_object_set_new(json, "problem", json_of_text(problem.message));
        json_array_append_new(list, json);
    }
    return list;
}

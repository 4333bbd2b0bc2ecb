/* Describes the cluster to placement. */
#include "common/stripe/store_state.h"

#include "common/base/clock.h"
#include "common/base/util.h"

/* A record's header and block sums, with room to spare. */
static uint64_t record_bytes(uint64_t fragment_bytes)
{
    return fragment_bytes + fragment_bytes / 512 + 8 * KIB;
}

static uint64_t weight_of(const struct store_disk *disk, uint64_t fragment_bytes, unsigned flags,
                          uint64_t now_ms)
{
    const Node__DiskReport *report = disk->report;
    if (!report || report->state != NODE__DISK_REPORT__STATE__ONLINE ||
        now_ms < disk->avoid_until_ms)
        return 0;

    uint64_t room = report->free_bytes + (flags & STORE_USE_RESERVE ? report->reserve_bytes : 0);
    room -= MIN(room, disk->written_bytes);
    if (room >= record_bytes(fragment_bytes))
        return room;
    return flags & STORE_IGNORE_SPACE ? 1 : 0;
}

static struct placement_disk describe(const struct cluster_map *map, const struct map_disk *disk)
{
    return (struct placement_disk){
        .id = disk->id,
        .node = disk->node,
        .zone = map_node_by_id(map, disk->node)->zone_id,
        .barred_classes = disk->barred_classes,
    };
}

struct topology store_topology(struct store *store, uint64_t fragment_bytes, unsigned flags,
                               struct placement_disk **disks)
{
    const struct cluster_map *map = &store->view->map;
    uint64_t now_ms = clock_now_ms();
    size_t count = 0;

    *disks = xreallocarray(NULL, map->disk_count, sizeof **disks);
    for (size_t i = 0; i < map->disk_count; i++) {
        const struct map_disk *disk = &map->disks[i];
        if (disk->state == DISK_SPARE || disk->state == DISK_RETIRED)
            continue;
        (*disks)[count] = describe(map, disk);

        /* An old catalog writes nothing, not even the journal. */
        if (disk->state == DISK_ACTIVE && store->nodes[disk->node - 1]->trusted)
            (*disks)[count].weight = weight_of(&store->disks[i], fragment_bytes, flags, now_ms);
        count++;
    }
    return (struct topology){*disks, count};
}

static enum status goal_without(const struct cluster_map *map, uint32_t barred_classes,
                                const struct layout *layout, enum survival *goal,
                                struct error *error)
{
    struct placement_disk *disks = xreallocarray(NULL, map->disk_count, sizeof *disks);
    size_t count = 0;

    for (size_t i = 0; i < map->disk_count; i++) {
        if ((map->disks[i].state == DISK_ACTIVE || map->disks[i].state == DISK_ABSENT) &&
            !(map->disks[i].barred_classes & barred_classes))
            disks[count++] = describe(map, &map->disks[i]);
    }
    enum status status = placement_goal(layout, &(struct topology){disks, count}, goal, error);
    free(disks);
    return status;
}

enum status map_layout_goal(const struct cluster_map *map, const struct layout *layout,
                            enum survival *goal, struct error *error)
{
    return goal_without(map, 0, layout, goal, error);
}

enum status map_check_class(const struct cluster_map *map, enum storage_class storage_class,
                            const struct layout *layout, struct error *error)
{
    static const char *const domains[] = {
        [SURVIVES_DISK] = "disk", [SURVIVES_NODE] = "node", [SURVIVES_ZONE] = "zone"};
    const char *label = map->classes[storage_class].label;
    enum survival goal;
    enum survival own;

    if (!label[0] || map_layout_goal(map, layout, &goal, NULL) != STATUS_OK)
        return STATUS_OK;
    if (goal_without(map, CLASS_BIT(storage_class), layout, &own, NULL) != STATUS_OK)
        return error_set(error, STATUS_INVALID, "%s needs %u disks, and fewer have the label %s",
                         layout->name, layout->data_count + layout->parity_count, label);
    if (own < goal)
        return error_set(error, STATUS_INVALID,
                         "the disks labelled %s are in too few %ss for %s to survive the loss of "
                         "one, as it does on all the disks",
                         label, domains[goal], layout->name);
    return STATUS_OK;
}

enum survival store_goal(struct store *store, const struct layout *layout)
{
    size_t slot = 0;
    while (slot + 1 < GOAL_CACHE_SIZE && store->goals[slot].layout &&
           store->goals[slot].layout != layout)
        slot++;

    if (store->goals[slot].layout != layout) {
        /* If the cluster has shrunk below the layout, stripes are narrow anyway: aim high. */
        store->goals[slot].layout = layout;
        if (map_layout_goal(&store->view->map, layout, &store->goals[slot].goal, NULL) != STATUS_OK)
            store->goals[slot].goal = SURVIVES_ZONE;
    }
    return store->goals[slot].goal;
}

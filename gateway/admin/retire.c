#include "gateway/admin/retire.h"

#include <inttypes.h>

#include "common/catalog/totals.h"
#include "gateway/admin/buckets.h"

static bool departs(const struct departure *departure, const struct map_disk *disk)
{
    if (disk->state == DISK_RETIRED)
        return false;
    return departure->disk ? disk->id == departure->disk->id : disk->node == departure->node->id;
}

/* Adds to the reply which disks depart, and how many fragments lie on them. */
static enum status count_fragments(struct db *db, const struct departure *departure,
                                   const struct cluster_map *map)
{
    int64_t fragments = 0;
    json_t *disks = json_array();
    json_object_set_new(departure->call->reply, "disks", disks);

    for (size_t i = 0; i < map->disk_count; i++) {
        struct disk_usage usage = {0};
        if (!departs(departure, &map->disks[i]))
            continue;
        TRY(disk_usage_load(db, map->disks[i].id, &usage));
        json_array_append_new(disks, json_integer(map->disks[i].id));
        fragments += usage.fragments;
    }
    json_set_number(departure->call->reply, "fragments", fragments);
    return STATUS_OK;
}

static enum status drain(struct db *db, const struct departure *departure,
                         const struct cluster_map *map)
{
    for (size_t i = 0; i < map->disk_count; i++) {
        const struct map_disk *disk = &map->disks[i];
        if (departs(departure, disk) && (disk->state == DISK_DRAINING) == !!departure->cancel)
            TRY(disk_set_state(db, disk->id, departure->cancel ? DISK_ACTIVE : DISK_DRAINING));
    }
    return count_fragments(db, departure, map);
}

static enum status check_loss(struct db *db, const struct departure *departure)
{
    const struct disk_set *up = &departure->survey->up;
    const struct map_disk *disk = departure->disk;
    int64_t lost = 0;
    TRY(health_lost_without(db, up, disk ? 0 : departure->node->id, disk ? disk->id : 0, &lost));
    json_set_number(departure->call->reply, "lost_stripes", lost);
    if (lost > 0 && !departure->force)
        return error_set(&departure->call->error, STATUS_CONFLICT,
                         "refused: %" PRId64 " %s would be lost without this %s. Drain it first, "
                         "or bring back the disks that are down; --force gives the data up",
                         lost, lost == 1 ? "stripe" : "stripes", disk ? "disk" : "node");
    if (lost > 0)
        call_warn(departure->call, "stripes lost: %" PRId64 "; see `storectl status --lost`", lost);
    return STATUS_OK;
}

static enum status retire(struct db *db, const struct departure *departure,
                          const struct cluster_map *map)
{
    TRY(check_loss(db, departure));
    TRY(count_fragments(db, departure, map));
    if (departure->disk)
        return disk_set_state(db, departure->disk->id, DISK_RETIRED);
    return node_mark_removed(db, departure->node->id);
}

/* Decides on the map as it is in this transaction, which may be newer than the survey's. */
static enum status depart(struct db *db, const struct departure *departure,
                          enum status (*step)(struct db *, const struct departure *,
                                              const struct cluster_map *))
{
    struct cluster_map map = {0};
    enum status status = cluster_map_load(db, &map);
    if (status == STATUS_OK)
        status = step(db, departure, &map);
    cluster_map_free(&map);
    return status;
}

enum status departure_drain(struct db *db, void *arg)
{
    const struct departure *departure = arg;
    TRY(depart(db, departure, drain));
    return warn_of_layouts(db, departure->call);
}

enum status departure_check(struct db *db, void *arg)
{
    return check_loss(db, arg);
}

enum status departure_retire(struct db *db, void *arg)
{
    const struct departure *departure = arg;
    TRY(depart(db, departure, retire));
    return warn_of_layouts(db, departure->call);
}

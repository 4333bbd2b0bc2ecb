#include "gateway/admin/api/retire.h"

#include <inttypes.h>

#include "common/base/runtime/failpoint.h"
#include "common/catalog/data/disk_records.h"
#include "gateway/admin/api/buckets.h"

enum {
    MAX_RECHECKED_FRAGMENTS = 256
};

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
    struct disk_record *records = disk_records_load(db, map);
    int64_t fragments = 0;
    json_t *disks = json_array();
    json_object_set_new(departure->call->reply, "disks", disks);

    for (size_t i = 0; i < map->disk_count; i++) {
        if (!departs(departure, &map->disks[i]))
            continue;
        json_array_append_new(disks, json_integer(map->disks[i].id));
        fragments += records[i].usage.fragments;
    }
    free(records);
    json_set_number(departure->call->reply, "fragments", fragments);
    return STATUS_OK;
}

static enum status drain_disk(struct db *db, const struct map_disk *disk,
                              const struct disk_watch *stored, bool draining, bool spare_departs)
{
    struct disk_watch watch = *stored;

    /* A disk that is absent remembers whether to go on draining when it returns. */
    if (disk->state == DISK_ABSENT)
        watch.was_draining = draining;

    /* Or repaird would call up the nearest spare, and fill the node that is being emptied. */
    if (spare_departs && draining && disk->state != DISK_SPARE)
        watch.replaced = true;
    if (!disk_watch_equal(&watch, stored))
        TRY(disk_watch_store(db, &watch));
    if (disk->state != (draining ? DISK_ACTIVE : DISK_DRAINING))
        return STATUS_OK;
    return disk_store_state(db, disk->id, draining ? DISK_DRAINING : DISK_ACTIVE);
}

static enum status drain(struct db *db, const struct departure *departure,
                         const struct cluster_map *map)
{
    struct disk_record *records = disk_records_load(db, map);
    enum status status = STATUS_OK;
    bool spare_departs = false;

    for (size_t i = 0; i < map->disk_count; i++)
        spare_departs |= departs(departure, &map->disks[i]) && map->disks[i].state == DISK_SPARE;
    for (size_t i = 0; i < map->disk_count && status == STATUS_OK; i++) {
        if (departs(departure, &map->disks[i]))
            status = drain_disk(db, &map->disks[i], &records[i].watch, !departure->cancel,
                                spare_departs);
    }
    free(records);
    TRY(status);
    return count_fragments(db, departure, map);
}

struct loss {
    const struct departure *departure;
    struct health_walk walk;
    int64_t stripes;
};

static enum status count_loss(struct db *db, void *arg)
{
    struct loss *loss = arg;
    const struct map_disk *disk = loss->departure->disk;

    TRY(health_walk_leaving(db, &loss->walk, disk ? 0 : loss->departure->node->id,
                            disk ? disk->id : 0));
    for (size_t i = 0; i < loss->walk.page.count; i++)
        loss->stripes += health_is_lost(&loss->walk, &loss->walk.page.stripes[i]);
    return STATUS_OK;
}

/* Without `db`, each page has a read of its own. */
static enum status check_loss(struct db *db, const struct departure *departure)
{
    const struct survey *survey = departure->survey;
    const struct map_disk *disk = departure->disk;
    struct loss loss = {departure, health_walk_new(&survey->trusted, &survey->trusted), 0};
    bool has_doubt = survey->doubted_count > 0;
    enum status status = STATUS_OK;

    while (status == STATUS_OK && !loss.walk.page.is_last)
        status = db ? count_loss(db, &loss) : call_read(departure->call, count_loss, &loss);
    health_walk_free(&loss.walk);
    TRY(status);

    int64_t lost = loss.stripes;
    json_set_number(departure->call->reply, "lost_stripes", lost);
    if (lost > 0 && !departure->force)
        return error_set(&departure->call->error, STATUS_CONFLICT,
                         "refused: %" PRId64 " %s would be lost without this %s. Drain it first, "
                         "or %s; --force gives the data up",
                         lost, lost == 1 ? "stripe" : "stripes", disk ? "disk" : "node",
                         has_doubt ? "wait until repaird has checked the disks that came back"
                                   : "bring back the disks that are down");
    return STATUS_OK;
}

enum status departure_check(struct departure *departure)
{
    TRY(check_loss(NULL, departure));
    failpoint("departure.checked");

    json_int_t lost = json_integer_value(json_object_get(departure->call->reply, "lost_stripes"));
    if (lost > 0)
        call_warn(departure->call, "stripes lost: %lld; see `storectl status --lost`", lost);
    return STATUS_OK;
}

/* Drains on a map of its own, which is never stored. */
static enum status suppose_drain(struct db *db, const struct departure *departure,
                                 struct cluster_map *map)
{
    struct disk_record *records = disk_records_load(db, map);
    int64_t bytes = 0;
    int64_t free_bytes = 0;

    for (size_t i = 0; i < map->disk_count; i++) {
        struct map_disk *disk = &map->disks[i];
        const struct map_disk *surveyed = map_disk_by_id(&departure->survey->map, disk->id);
        const Node__DiskReport *report = surveyed ? survey_disk(departure->survey, surveyed) : NULL;

        if (departs(departure, disk)) {
            bytes += records[i].usage.bytes;
            disk->state = DISK_DRAINING;
        } else if (disk->state == DISK_ACTIVE && report) {
            free_bytes += (int64_t)report->free_bytes;
        }
    }
    free(records);
    json_set_number(departure->call->reply, "bytes", bytes);
    json_set_number(departure->call->reply, "free_bytes", free_bytes);
    TRY(count_fragments(db, departure, map));
    return warn_of_layouts_on(db, departure->call, map);
}

static enum status read_preview(struct db *db, void *departure)
{
    struct cluster_map map = {0};
    enum status status = cluster_map_load(db, &map);
    if (status == STATUS_OK)
        status = suppose_drain(db, departure, &map);
    cluster_map_free(&map);
    return status;
}

enum status departure_preview(const struct departure *departure)
{
    struct departure supposed = *departure;

    supposed.force = true; /* a loss is counted, and not refused */
    TRY(check_loss(NULL, &supposed));
    return call_read(departure->call, read_preview, &supposed);
}

static bool has_another_retired(const struct cluster_map *before, const struct cluster_map *now)
{
    for (size_t i = 0; i < before->disk_count; i++) {
        const struct map_disk *disk = map_disk_by_id(now, before->disks[i].id);
        if (disk && disk->state == DISK_RETIRED && before->disks[i].state != DISK_RETIRED)
            return true;
    }
    return false;
}

/* A removal that raced this one voids the check. Where that is quick, it is made again anyway, for
 * the stripes that were written or damaged since. */
static enum status retire(struct db *db, const struct departure *departure,
                          const struct cluster_map *map)
{
    TRY(count_fragments(db, departure, map));
    json_int_t fragments = json_integer_value(json_object_get(departure->call->reply, "fragments"));
    if (!departure->force && fragments <= MAX_RECHECKED_FRAGMENTS)
        TRY(check_loss(db, departure));
    else if (!departure->force && has_another_retired(&departure->survey->map, map))
        return error_set(&departure->call->error, STATUS_CONFLICT,
                         "another disk was retired meanwhile; run the command again");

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

enum status departure_retire(struct db *db, void *arg)
{
    const struct departure *departure = arg;
    TRY(depart(db, departure, retire));
    return warn_of_layouts(db, departure->call);
}

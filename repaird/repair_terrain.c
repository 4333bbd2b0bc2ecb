#include "repaird/repair_terrain.h"

#include "common/base/clock.h"
#include "common/base/util.h"
#include "repaird/io.h"

enum {
    SLOW_FOR_MS = 10 * 60 * 1000
};

static enum standing standing_of(enum disk_state state, bool sound)
{
    switch (state) {
    case DISK_ACTIVE:
        return STANDING_ACTIVE;
    case DISK_ABSENT:
        return sound ? STANDING_RETURNING : STANDING_GIVEN_UP;
    case DISK_RETIRED:
        return STANDING_GIVEN_UP;
    default:
        return STANDING_DRAINING;
    }
}

static void survey_disks(struct store *store, void *arg)
{
    const struct cluster_map *map = &store_view(store)->map;
    struct terrain *terrain = arg;
    struct placement_disk *disks;

    terrain->limit = map->disk_count ? map->disks[map->disk_count - 1].id + 1 : 1;
    terrain->disks = xcalloc(terrain->limit, sizeof *terrain->disks);
    for (const struct map_disk *disk = map->disks; disk < map->disks + map->disk_count; disk++) {
        const Node__DiskReport *report = store_disk_report(store, disk->id);
        bool sound = report && report->state == NODE__DISK_REPORT__STATE__ONLINE;

        terrain->disks[disk->id].standing = standing_of(disk->state, sound);
        terrain->disks[disk->id].readable = report != NULL;
    }
    terrain->topology = store_topology(store, 1, STORE_BACKGROUND, &disks);
    for (size_t i = 0; i < terrain->topology.count; i++)
        terrain->disks[disks[i].id].writable = disks[i].weight > 0;
}

static bool same_prospects(const struct terrain *a, const struct terrain *b)
{
    if (a->limit != b->limit)
        return false;
    for (size_t i = 0; i < a->limit; i++) {
        const struct terrain_disk *before = &a->disks[i];
        const struct terrain_disk *after = &b->disks[i];

        if (before->standing != after->standing || before->readable != after->readable ||
            (after->writable && !before->writable))
            return false;
    }
    return true;
}

bool terrain_update(struct job *job, struct terrain *terrain)
{
    struct terrain next;

    io_on_loop(job, survey_disks, &next);
    bool changed = !same_prospects(terrain, &next);
    uint64_t now_ms = clock_now_ms();
    for (size_t i = 0; i < MIN(terrain->limit, next.limit); i++) {
        if (terrain->disks[i].slow_until_ms > now_ms)
            next.disks[i].slow_until_ms = terrain->disks[i].slow_until_ms;
    }
    terrain_free(terrain);
    *terrain = next;
    return changed;
}

void terrain_note_slow(struct terrain *terrain, uint32_t disk)
{
    if (disk < terrain->limit)
        terrain->disks[disk].slow_until_ms = clock_now_ms() + SLOW_FOR_MS;
}

void terrain_free(struct terrain *terrain)
{
    free(terrain->disks);
    free((void *)terrain->topology.disks);
    *terrain = (struct terrain){0};
}

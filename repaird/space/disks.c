#include "repaird/space/disks.h"

#include "common/base/util.h"

static void take_on_loop(struct store *store, void *arg)
{
    const struct cluster_map *map = &store_view(store)->map;
    struct disk_list *list = arg;

    for (size_t i = 0; i < map->disk_count; i++) {
        const Node__DiskReport *report = store_disk_report(store, map->disks[i].id);
        struct listed_disk *listed = ARRAY_PUSH(list->disks, list->count);

        listed->id = map->disks[i].id;
        listed->state = map->disks[i].state;
        if (report && listed->state != DISK_RETIRED) {
            listed->up = true;
            listed->capacity_bytes = report->capacity_bytes;
            listed->copies = report->copies;
        }
    }
}

struct disk_list disk_list_take(struct job *job)
{
    struct disk_list list = {0};

    io_on_loop(job, take_on_loop, &list);
    return list;
}

void disk_list_free(struct disk_list *list)
{
    free(list->disks);
    *list = (struct disk_list){0};
}

static int compare_id(const void *id, const void *listed)
{
    uint32_t wanted = *(const uint32_t *)id;
    uint32_t found = ((const struct listed_disk *)listed)->id;

    return (wanted > found) - (wanted < found);
}

const struct listed_disk *disk_list_find(const struct disk_list *list, uint32_t id)
{
    if (list->count == 0)
        return NULL;
    return bsearch(&id, list->disks, list->count, sizeof *list->disks, compare_id);
}

struct class_entry job_class(struct job *job, enum storage_class storage_class)
{
    struct cluster_view *view = cluster_view_acquire(job_cluster(job));
    struct class_entry entry = {0};

    if (storage_class < CLASS_COUNT)
        entry = view->map.classes[storage_class];
    cluster_view_release(view);
    return entry;
}

/* What placing one stripe costs, on one core, as the cluster grows. */
#include <stdio.h>

#include "common/stripe/placement/placement.h"
#include "tests/bench/parts/timing.h"

enum {
    ZONES = 3
};

struct job {
    const struct layout *layout;
    struct topology all_up;
    struct topology zone_down;
    struct placement placement;
    uint64_t seed;
};

static void choose_on(struct job *job, const struct topology *topology)
{
    if (placement_choose(job->layout, topology, SURVIVES_ZONE, job->layout->data_count, 1,
                         job->seed++, &job->placement) != STATUS_OK)
        abort();
}

static void run_zone_down(void *arg)
{
    struct job *job = arg;
    choose_on(job, &job->zone_down);
}

static void run_all_up(void *arg)
{
    struct job *job = arg;
    choose_on(job, &job->all_up);
}

static void run_replace_one(void *arg)
{
    struct job *job = arg;
    placement_complete(job->layout, &job->all_up, SURVIVES_ZONE, fragment_bit(0), job->seed++,
                       &job->placement);
}

static void bench(const char *name, uint32_t nodes, uint32_t disks_per_node)
{
    uint32_t count = nodes * disks_per_node;
    struct placement_disk *disks = xcalloc(2 * (size_t)count, sizeof *disks);
    for (uint32_t i = 0; i < count; i++) {
        uint32_t node = i / disks_per_node;
        disks[i] = disks[count + i] =
            (struct placement_disk){i + 1, node, node % ZONES, (500 + i * 37 % 500) * GIB, 0};
        if (disks[i].zone == 0)
            disks[count + i].weight = 0;
    }
    struct job job = {.all_up = {disks, count}, .zone_down = {disks + count, count}};
    if (layout_parse(name, &job.layout, NULL) != STATUS_OK)
        abort();

    struct contender contenders[] = {{run_zone_down, 0}, {run_all_up, 0}, {run_replace_one, 0}};
    timing_compare(contenders, ARRAY_SIZE(contenders), &job);
    printf("%-10s %6u %6u %10.2f %10.2f %12.2f\n", name, nodes, count, contenders[1].best_s * 1e6,
           contenders[0].best_s * 1e6, contenders[2].best_s * 1e6);
    free(disks);
}

int main(void)
{
    printf("\nMicroseconds to place a stripe on %d zones\n", ZONES);
    printf("%-10s %6s %6s %10s %10s %12s\n", "layout", "nodes", "disks", "all up", "zone down",
           "replace one");
    bench("rs:4+2", 6, 1);
    bench("lrc:8+2+2", 12, 1);
    bench("rs:8+4", 48, 12);
    bench("rs:8+4", 1000, 1);
    bench("lrc:8+2+2", 1000, 1);
    bench("rs:8+4", 1000, 12);
    return EXIT_SUCCESS;
}

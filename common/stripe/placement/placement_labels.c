/* Keeps a storage class to the disks that have its label. */
#include "common/stripe/placement/placement.h"

bool placement_keep_to_class(struct placement_disk *disks, size_t count, unsigned storage_class)
{
    bool any_bars = false;

    for (struct placement_disk *disk = disks; disk < disks + count; disk++) {
        if (placement_disk_bars(disk, storage_class)) {
            disk->weight = 0;
            any_bars = true;
        }
    }
    return any_bars;
}

fragment_set placement_strays(const struct topology *topology, const struct placement *placement,
                              unsigned storage_class)
{
    fragment_set strays = 0;

    for (size_t i = 0; i < topology->count; i++) {
        if (!placement_disk_bars(&topology->disks[i], storage_class))
            continue;
        for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
            if (placement->disks[position] == topology->disks[i].id)
                strays |= fragment_bit(position);
        }
    }
    return strays;
}

/* Chooses the disks for a stripe. Plain functions: no I/O and no clock. */
#pragma once

#include <stddef.h>
#include <stdint.h>

#include "common/codec/layout.h"

struct placement_disk {
    uint32_t id; /* never 0 */
    uint32_t node;
    uint32_t zone;
    uint64_t weight;         /* free bytes; 0 for a disk that cannot take a fragment now */
    uint32_t barred_classes; /* a bit for each storage class whose disks have another label */
};

/* Every disk that belongs to the cluster's working set, whether or not it is up. */
struct topology {
    const struct placement_disk *disks;
    size_t count;
};

/* The largest failure domain of which a stripe can lose any one. */
enum survival {
    SURVIVES_NOTHING,
    SURVIVES_DISK,
    SURVIVES_NODE,
    SURVIVES_ZONE
};

struct placement {
    unsigned width;
    uint32_t disks[LAYOUT_MAX_POSITIONS]; /* by position; 0 where there is none */
};

static inline bool placement_disk_bars(const struct placement_disk *disk, unsigned storage_class)
{
    return disk->barred_classes >> storage_class & 1;
}

/* Takes the weight from the disks that bar the class. False if none does. */
bool placement_keep_to_class(struct placement_disk *disks, size_t count, unsigned storage_class);

/* The positions that lie on such a disk. */
fragment_set placement_strays(const struct topology *topology, const struct placement *placement,
                              unsigned storage_class);

/* What a full-width stripe can survive with every disk up, whatever the weights: the goal that
 * the other functions aim for. STATUS_INVALID, with the reason, if the layout does not fit. */
enum status placement_goal(const struct layout *layout, const struct topology *topology,
                           enum survival *goal, struct error *error);

/* Places a new stripe, one fragment to a disk, spread over zones, then nodes, then disks, and
 * weighted at random from `seed`. Takes the widest stripe up to `max_width` that meets `goal`, and
 * lowers the goal only if no width does. If even width 1 does not fit, parities are left out;
 * STATUS_UNAVAILABLE if fewer than `min_redundancy` would remain of a layout that has them. */
enum status placement_choose(const struct layout *layout, const struct topology *topology,
                             enum survival goal, unsigned max_width, unsigned min_redundancy,
                             uint64_t seed, struct placement *placement);

/* Finds disks for the positions `wanted` and keeps the rest, for the best survival up to `goal`.
 * What `placement` holds for a wanted position is ignored. Returns the positions it could place,
 * and leaves 0 in the others. */
fragment_set placement_complete(const struct layout *layout, const struct topology *topology,
                                enum survival goal, fragment_set wanted, uint64_t seed,
                                struct placement *placement);

/* Tested against the matrix. A fragment on a disk that `topology` lacks counts as lost. */
enum survival placement_survival(const struct layout *layout, const struct topology *topology,
                                 const struct placement *placement);

/* How many more disks, nodes or zones can be lost, whichever they are; -1 if the stripe does not
 * decode. A fragment on a disk that `topology` lacks counts as lost. */
int placement_margin(const struct layout *layout, const struct topology *topology,
                     const struct placement *placement, enum survival domain);

/* Where a fragment should go. Plain functions: no I/O and no clock. */
#pragma once

#include "common/stripe/placement/placement.h"

struct disk_fill {
    struct placement_disk disk; /* its weight is the room that it has */
    uint64_t capacity_bytes;    /* never 0 */
    uint64_t used_bytes;
};

/* The active disks that are up. */
struct fills {
    struct disk_fill *disks;
    size_t count;
};

/* Emptiest first, in proportion to capacity. */
void fills_sort(struct fills *fills);

/* Books a move, and keeps the order. A disk that is not among them is ignored. */
void fills_transfer(struct fills *fills, uint32_t from, uint32_t to, uint64_t bytes);

/* A stripe, as the plans see it. */
struct move_subject {
    const struct layout *layout;
    const struct topology *topology;
    struct placement placement;
    fragment_set out_of_reach; /* damaged, or on a disk that is down */
    uint64_t fragment_bytes;
    unsigned storage_class; /* no plan puts a fragment on a disk that bars it */
};

/* The emptiest disk that takes the fragment and keeps what the stripe survives, both with every
 * disk up and as things are now; if it can, one that keeps its margins too. 0 if there is none. */
uint32_t move_plan_drain(const struct move_subject *subject, unsigned position,
                         const struct fills *fills);

/* Takes the fragments that lie on disks which bar the class to disks that do not, as far as the
 * stripe then survives no less. Returns the positions that change in `next`. */
fragment_set move_plan_homecoming(const struct move_subject *subject, const struct fills *fills,
                                  struct placement *next);

/* Changes few places in `next` so that the stripe survives more, `goal` if it can. Returns the
 * positions that change, or 0. */
fragment_set move_plan_spread(const struct move_subject *subject, enum survival goal, uint64_t seed,
                              struct placement *next);

/* Whether moving `bytes` from `source`, which points into `fills`, would even out a gap of more
 * than `gap_percent` of its fill. */
bool fills_can_shed(const struct fills *fills, const struct disk_fill *source, uint64_t bytes,
                    unsigned gap_percent);

/* The emptiest such disk that lowers none of the stripe's margins; 0 if there is none. */
uint32_t move_plan_balance(const struct move_subject *subject, unsigned position,
                           const struct fills *fills, const struct disk_fill *source,
                           unsigned gap_percent);

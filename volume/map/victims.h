/* Chooses the objects whose live bytes the collector copies forward. */
#pragma once

#include "volume/map/usage.h"

struct victim_policy {
    /* What is stored for each 100 live bytes, outside snapshots: collection starts above the first,
     * and goes down to the second. */
    unsigned start_percent;
    unsigned goal_percent;
    uint64_t min_gain_bytes; /* less is not worth a checkpoint */
    uint64_t small_bytes;
    size_t max_small; /* more objects than this below `small_bytes` are merged */
    uint64_t max_batch_bytes;
};

struct victims {
    struct sized_object *objects; /* the emptiest first; the caller frees it */
    size_t count;
    uint64_t stored_bytes; /* of the objects that no snapshot needs */
    uint64_t live_bytes;   /* likewise */
};

struct victims victims_choose(const struct usage *usage, const struct head *head,
                              const struct victim_policy *policy);

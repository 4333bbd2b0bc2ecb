/* How many nodes and zones a stripe can lose.
 *
 * The answer takes a search over subsets, but depends only on which positions share a node or a
 * zone, and few such patterns occur; so answers are cached by pattern. A survey also records them
 * in the catalog, where an index gives the least of a whole cluster at once. */
#pragma once

#include "common/catalog/cluster/cluster_map.h"
#include "common/catalog/data/stripes.h"
#include "common/codec/layout.h"

/* Each is -1 if the stripe does not decode as it is. */
struct fault_tolerance {
    int nodes;
    int zones;
};

enum {
    TOLERANCE_CACHE_SLOTS = 512
};

struct placement_pattern {
    uint32_t layout;
    uint32_t width;
    uint8_t domains[LAYOUT_MAX_POSITIONS]; /* numbered from 1 as they appear; 0 for a loss */
};

/* Start from {0}. For one thread at a time. */
struct fault_tolerance_cache {
    struct placement_pattern patterns[TOLERANCE_CACHE_SLOTS];
    int margins[TOLERANCE_CACHE_SLOTS];
};

/* With only the fragments `alive`. */
struct fault_tolerance stripe_fault_tolerance(struct fault_tolerance_cache *cache,
                                              const struct cluster_map *map,
                                              const struct stripe_row *stripe, fragment_set alive);

static inline void fault_tolerance_lower(struct fault_tolerance *least,
                                         struct fault_tolerance other)
{
    if (other.nodes < least->nodes)
        least->nodes = other.nodes;
    if (other.zones < least->zones)
        least->zones = other.zones;
}

/* In a write: surveys a page of the stripes that are new or have moved, and flags as misplaced
 * those that survive less than their layout could, or stray from their class's disks.
 * `*more` says whether the page was full. It is lookups and sets, and surveys nothing if `map` is
 * out of date. */
enum status fault_tolerance_survey(struct db *db, struct fault_tolerance_cache *cache,
                                   const struct cluster_map *map, bool *more);

/* Lowers each class's to what all its surveyed stripes have while their fragments are whole. */
enum status fault_tolerance_lower_to_surveyed(struct db *db,
                                              struct fault_tolerance least[CLASS_COUNT]);

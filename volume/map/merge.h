/* Applies overlays to the stored map. The pages that change are written anew, with the pages above
 * them, and the new map shares all the others with the old one. */
#pragma once

#include "volume/map/map.h"
#include "volume/map/overlay.h"

enum {
    MERGE_LAYERS = 2
};

struct merge {
    struct map *map;
    const struct overlay *layers[MERGE_LAYERS]; /* the oldest first */

    /* Finds a place for a new page. */
    enum status (*add_page)(struct merge *merge, unsigned level, uint64_t block, struct bytes page,
                            struct location *location, struct error *error);

    /* Told of each block and page that the map gains, loses or has in a new place. */
    enum status (*replace)(struct merge *merge, unsigned level, struct location before,
                           struct location after, struct error *error);
};

/* Changes `*root` to the new map's. */
enum status merge_run(struct merge *merge, struct location *root, struct error *error);

/* The log after the last checkpoint: where it ends, and what it changes. */
#pragma once

#include "volume/format/objects.h"
#include "volume/map/overlay.h"

/* Adds to `moment` the run of segments that starts at head->open_first and ends at the first gap.
 * A gap that a later segment proves to have been filled is STATUS_NOT_FOUND, unless `accepts_loss`.
 */
enum status tail_close(const struct objects *objects, const struct head *head, bool accepts_loss,
                       struct moment *moment, struct error *error);

struct replay {
    struct overlay overlay;
    struct sized_object *segments; /* those that were applied */
    size_t count;
};

/* Applies the moment's runs in order, up to the first segment that cannot be read. The caller frees
 * the members of `replay`, whatever happens. */
enum status tail_replay(const struct objects *objects, const struct moment *moment,
                        struct replay *replay, struct error *error);

/* Keeps only the first `count` segments of the moment's runs. */
void tail_cut(struct moment *moment, uint64_t count);

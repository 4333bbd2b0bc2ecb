/* Rewrites a batch of sources into one new stripe. */
#pragma once

#include "repaird/space/pass.h"
#include "repaird/space/rewrite/rewrite_plan.h"

/* Start from {.layout = ..., .storage_class = ...}. */
struct batch {
    const struct layout *layout;
    enum storage_class storage_class;
    struct rewrite_source *sources;
    size_t count;
    struct rewrite_sums sums;
};

static inline struct batch batch_like(const struct batch *other)
{
    return (struct batch){.layout = other->layout, .storage_class = other->storage_class};
}

/* Takes over the source's ranges. */
void batch_add(struct batch *batch, struct rewrite_source *source);

/* Rewrites the batch if that is worth it and safe, and empties it. Counts its sources in the pass,
 * as finished or as left. False if the disks failed a write that they looked fit for. */
bool batch_rewrite(struct pass *pass, struct batch *batch);

/* On the disks of the batch's class. */
struct reach batch_reach(struct job *job, const struct batch *batch, uint64_t fragment_bytes);

/* Notes in the pass that `count` stripes wait for disks. */
void batch_leave_waiting(struct pass *pass, const struct batch *batch, size_t count);

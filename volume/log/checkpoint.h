/* Takes the log and the collector's copies into the stored map, and commits that in the head. For
 * the maintenance thread. */
#pragma once

#include "volume/log/state.h"

/* What the collector has prepared. None of it counts until a checkpoint has it. */
struct moves {
    struct overlay overlay;
    struct sized_object *objects;
    size_t count;
};

void moves_free(struct moves *moves);

/* After a failure, volume->usage must be read again, and the objects it wrote are orphans. */
enum status checkpoint_make(struct volume *volume, const struct moves *moves, struct error *error);

/* Finds the stripes that no longer lie as their objects' classes ask, a bounded page at a time. */
#pragma once

#include "common/catalog/cluster/classes.h"

/* Stored numbers. */
enum class_walk {
    CLASS_WALK_LAYOUTS, /* flags stripes as outdated, for the rewrite job */
    CLASS_WALK_LABELS   /* flags stripes as misplaced, for the move job */
};

/* Call in the transaction that changes these classes, given as bits, or their disks. A walk that is
 * under way starts again. */
enum status class_walk_start(struct db *db, enum class_walk walk, uint32_t classes);

bool class_walk_is_pending(struct db *db, enum class_walk walk);

/* STATUS_NOT_FOUND if there is no such walk. */
enum status class_walk_advance(struct db *db, enum class_walk walk);

/* The same for the contents that transition_queue() has named. */
bool transitions_are_pending(struct db *db);
enum status transitions_advance(struct db *db);

/* Finds the stripes that a bucket's new layout has made outdated. */
#pragma once

#include "common/catalog/engine/db.h"

/* Call in the transaction that changes the bucket's layout. A reshape that is under way starts
 * again. repaird does the rest unasked, and a JOB_COMPACT run ends when it is done. */
enum status reshape_start(struct db *db, int64_t bucket);

bool reshapes_are_pending(struct db *db);
bool outdated_stripes_exist(struct db *db);

/* Marks the stripes of up to `max_extents` more extents of one bucket. STATUS_NOT_FOUND if no
 * bucket is waiting for that. */
enum status reshapes_advance(struct db *db, unsigned max_extents);

/* Makes each stripe's `outdated` flag true to its master key and to the contents that refer to it
 * now. */
enum status stripes_review_outdated(struct db *db, const struct id *stripes, size_t count);

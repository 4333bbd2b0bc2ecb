/* The fence that keeps an old copy of the catalog from changing anything. For catalog.c. */
#pragma once

#include "common/catalog/catalog.h"

bool fence_is_up(struct db *db);

/* Call on opening, before any other commit. */
enum status fence_skip_sequences(struct db *db);

/* STATUS_OK if it raised the fence, STATUS_EXISTS if that was up already, and STATUS_NOT_FOUND if
 * `seen` is no cause for one. */
enum status fence_raise_if_behind(struct db *db, struct watermark seen);
enum status fence_lift(struct db *db);

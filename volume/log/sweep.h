/* Deletes orphans: segments beyond a gap, what a failed checkpoint wrote, and late PUTs. */
#pragma once

#include "volume/log/state.h"

/* Looks at one page of the volume's objects after `*cursor`, and moves that on; at the end it is
 * empty again. For the maintenance thread, between checkpoints. */
enum status sweep_step(struct volume *volume, struct store_path *cursor, struct error *error);

/* Deletes the objects of all earlier volumes of this name, and counts them. */
enum status sweep_deleted(struct object_store *store, const struct volume_name *name,
                          uint64_t *deleted, struct error *error);

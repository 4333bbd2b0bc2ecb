/* The thread that decides when to checkpoint, collect and sweep, and watches the head. */
#pragma once

#include "volume/log/state.h"

void *maintenance_thread(void *arg /* the volume */);

/* The others want the lock. */

/* Whether the log after the last checkpoint is long enough for another. */
bool maintenance_is_due(const struct volume *volume);

/* Whether it is so long that a change must wait. A trim, which may be what makes room, is held back
 * only by the limits on memory. */
bool maintenance_is_overdue(const struct volume *volume, bool is_trim);

/* Has a cycle run that includes a checkpoint, and waits for its end. */
enum status maintenance_await(struct volume *volume, struct error *error);

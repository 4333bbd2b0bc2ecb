/* Copies what is live in some objects into new ones. For the maintenance thread.
 *
 * The copies are not part of the log. The next checkpoint applies them beneath the guest's writes,
 * so they cannot undo one, delay a flush, or show in the state after a crash. */
#pragma once

#include "volume/log/checkpoint.h"
#include "volume/map/victims.h"

/* Adds to `moves`. With little free space it copies only some, and passes over an object that is
 * damaged. */
enum status collect_victims(struct volume *volume, const struct victims *victims,
                            struct moves *moves, struct error *error);

/* Enters in the recovered catalog a stripe that the journal does not know. */
#pragma once

#include "storectl/recover/recovery.h"

/* The catalog's record of a disk of `recovery->access`; NULL if it has none. */
const struct map_disk *recovered_disk(const struct recovery *recovery, uint32_t disk);

/* Reads all of it first. STATUS_UNAVAILABLE, with nothing changed, if it does not decode. */
enum status adopt_stripe(struct recovery *recovery, const struct found_stripe *found,
                         enum storage_class storage_class);

/* For a stripe that could not be used. One with too few fragments is no cause for doubt: any crash
 * leaves some half written. */
void doubt_unjournaled_stripe(struct recovery *recovery, const struct fetch *fetch,
                              const char *problem);

/* Makes the usage table anew from the map and a listing, when the stored one is damaged. */
#pragma once

#include "volume/log/state.h"

/* For the maintenance thread. It reads every page of the map. No object's birth is known
 * afterwards, so each counts as older than every snapshot. */
enum status rebuild_usage(struct volume *volume, struct error *error);

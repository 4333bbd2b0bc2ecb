/* Moves fragments of misplaced stripes until they survive what their layout can, and lie on the
 * disks of their class. */
#pragma once

#include "repaird/space/move/mover.h"

void spread_stripes(struct mover *mover);

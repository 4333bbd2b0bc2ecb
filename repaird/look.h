/* One look at every disk: asks the nodes, and brings the catalog into line with their answers. */
#pragma once

#include "repaird/job.h"

/* `*awaited` is how many disks hold fragments and are missing, but are not given up yet. Any job
 * may look at any time; STATUS_CONFLICT if others keep changing the same records. */
enum status look_at_disks(struct job *job, size_t *awaited);

/* Taking disks out of service, one at a time or a node's all at once. */
#pragma once

#include "gateway/admin/survey.h"

struct departure {
    struct admin_call *call;
    const struct survey *survey;
    const struct map_node *node;
    const struct map_disk *disk; /* NULL for the whole node */
    int cancel;                  /* of a drain */
    int force;                   /* retire even if stripes are lost by it */
};

/* These are transactions on a `struct departure`. */
db_function departure_drain;

/* Both refuse, with the count, if a stripe could not be read afterwards. The first only looks. */
db_function departure_check;
db_function departure_retire;

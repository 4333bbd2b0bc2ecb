/* Taking disks out of service, one at a time or a node's all at once. */
#pragma once

#include "gateway/admin/health/survey.h"

struct departure {
    struct admin_call *call;
    const struct survey *survey;
    const struct map_node *node;
    const struct map_disk *disk; /* NULL for the whole node */
    int cancel;                  /* of a drain */
    int force;                   /* retire even if stripes are lost by it */
};

/* Refuses, with the count, if a stripe could not be read afterwards. Call it before retiring: it
 * looks at every fragment that departs, which may take too long for a write to do. */
enum status departure_check(struct departure *departure);

/* Replies with what a drain would move, what is at risk until it has, and its warnings. */
enum status departure_preview(const struct departure *departure);

/* These are write transactions on a `struct departure`. */
db_function departure_drain;
db_function departure_retire;

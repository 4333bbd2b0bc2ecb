/* One key's versions at both ends of an import, and what brings this end into line. */
#pragma once

#include "storectl/import/job.h"

struct history {
    char *key;
    struct entries source;
    struct entries here;
    struct entry **twins; /* for each of `source`, the one of its id in `here`, or NULL */
    bool *has_twin;       /* for each of `here` */
};

void history_free(struct history *history);

/* Pairs the two ends' versions, and gives those of the source orders below `ceiling_us` that keep
 * them as they are listed, whatever their times. No I/O. */
void history_match(struct history *history, int64_t ceiling_us);

/* Copies, updates and removes versions, and notes what it did in the job. */
void histories_sync(struct job *job, struct bridge *bridge, const struct history *histories,
                    size_t count);

/* After an interrupt, or when one end seems to be away. */
bool history_should_stop(const struct job *job);

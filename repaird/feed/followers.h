/* Keeps a destination's windows and the catalog in step. For the job's thread. */
#pragma once

#include "repaird/feed/destination.h"

/* Saves what has been sent, where that is due or `at_once`. Returns whether it saved any. */
bool followers_save(struct job *job, struct destination *destination, bool at_once);

/* Reads more into the windows that have room, and drops what is past the backlog's limit. */
void followers_fill(struct job *job, struct destination *destination);

/* Removes those that are no longer listed, or are stale, once their sends have ended. */
void followers_prune(struct destination *destination);

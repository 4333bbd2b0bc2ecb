/* Runs blocking steps side by side. */
#pragma once

#include <stddef.h>

#include "common/base/status.h"

enum {
    PARALLEL_MAX_WIDTH = 16
};

typedef enum status parallel_step(void *arg, size_t index, struct error *error);

/* Calls `step` for each index below `count`, on the caller's thread and up to `width` - 1 others.
 * Starts no step after one has failed, and returns the first failure once all have ended. */
enum status parallel_for(size_t count, size_t width, parallel_step *step, void *arg,
                         struct error *error);

/* Deletes the feed's records once every cursor has passed them. */
#pragma once

#include "common/catalog/feed/trim.h"
#include "repaird/runtime/job.h"

/* Does a page of that, and returns how long to wait before the next. */
uint64_t trimmer_step(struct job *job, struct trim *trim);

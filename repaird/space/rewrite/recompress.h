/* The part of the rewrite job that compresses what a bucket held before it had compression. */
#pragma once

#include "repaird/space/pass.h"

/* Takes each bucket's walk some way further, and returns so that the rest of the job can give back
 * the space that this frees. A large version cannot be put down, so it lifts the pass's time limit,
 * and calls `meanwhile` for the rest of the job every ten seconds. */
void recompress(struct pass *pass, void (*meanwhile)(struct job *job));

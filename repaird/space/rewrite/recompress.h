/* The part of the rewrite job that compresses what a bucket held before it had compression. */
#pragma once

#include "repaird/space/pass.h"

/* Takes each bucket's walk some way further. It returns in between, so that the rest of the job can
 * give back the space that this frees. */
void recompress(struct pass *pass);

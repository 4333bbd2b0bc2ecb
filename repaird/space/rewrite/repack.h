/* Reads a stored version, and gives its compressed form. */
#pragma once

#include "common/catalog/jobs/recompression.h"
#include "repaird/space/pass.h"

/* Takes the next bytes of the new content. Any other status ends the work, and is its outcome. */
typedef enum status repack_sink(struct bytes stored, void *arg);

/* Guesses the compressed size from a few frames from all over the version. STATUS_NOT_FOUND if none
 * of them shrinks. */
enum status repack_estimate(struct pass *pass, const struct plain_version *old, uint64_t *bytes);

/* Fills in the sizes and the parts of `replacement`, whose `parts` the caller frees in any case.
 * STATUS_NOT_FOUND if nothing is saved, STATUS_STALE if the version has gone, and STATUS_CORRUPT if
 * the bytes do not have their MD5. */
enum status repack(struct pass *pass, struct replacement *replacement, repack_sink *sink,
                   void *arg);

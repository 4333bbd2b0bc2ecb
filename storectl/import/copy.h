/* Copies one version or delete marker from the source, with all that it has.
 *
 * No version appears here with bytes that were not checked. They must match the ETag, or where that
 * is no MD5, a second read. */
#pragma once

#include "storectl/import/job.h"

/* `*is_stored` is false if the version has come some other way meanwhile. */
enum status copy_version(struct job *job, struct bridge *bridge, const struct entry *entry,
                         bool *is_stored, struct error *error);

/* Adds the reads that it will begin with. */
void copy_foresee_reads(const struct job *job, const struct entry *entry, json_t *reads);

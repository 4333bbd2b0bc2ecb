/* Reads a version's tags and lock, and carries their later changes over. */
#pragma once

#include "storectl/import/job.h"

/* A store that has no tags gives none. */
enum status read_tags(const struct job *job, struct bridge *bridge, enum side side,
                      const struct entry *entry, json_t **tags, struct error *error);

/* S3 leaves out of an object's headers what the key may not read. So this fails unless the
 * remote's key may read tags and locks, which it finds out once for each bucket. */
enum status require_readable_details(struct job *job, struct bridge *bridge,
                                     const struct entry *entry, struct error *error);

/* For a version that both ends have. Its metadata is only compared. */
enum status refresh_version(struct job *job, struct bridge *bridge, const struct entry *there,
                            const struct entry *here, bool *has_other_headers, struct error *error);
void refresh_foresee_reads(const struct job *job, const struct entry *there, json_t *reads);

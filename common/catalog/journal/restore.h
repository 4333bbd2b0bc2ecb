/* Builds a catalog from the journal, in an SQLite file that nothing else has open.
 *
 * It runs on the caller's thread, journals nothing and syncs nothing, so the file is worthless
 * until it is closed and synced. */
#pragma once

#include "common/catalog/cluster/head.h"

struct restore;

/* `path` must not exist. `schema` is the version of the first changes. */
enum status restore_open(const char *path, uint32_t schema, struct restore **out,
                         struct error *error);
void restore_close(struct restore *restore); /* takes NULL */

/* Takes a checkpoint's changes, and then those of the segments, in order. */
enum status restore_apply(struct restore *restore, uint32_t schema, struct bytes changes,
                          struct error *error);

/* Brings the schema up to this build's. From then on the rows are a catalog, which restore_db()
 * can read and change, except that its sums are wrong. */
enum status restore_end_journal(struct restore *restore, struct error *error);
struct db *restore_db(struct restore *restore);

/* Has the sweep look again for what this lease has left on the disks, even if it is unknown. */
enum status restore_sweep_lease(struct restore *restore, uint64_t lease);

/* Lets history go on from `start`. What is added after this comes after all that the journal has,
 * also in the change feed. */
enum status restore_begin_epoch(struct restore *restore, struct watermark start,
                                struct error *error);

/* Ends every lease, counts the sums again, and commits. */
enum status restore_finish(struct restore *restore, struct error *error);

/* For a scratch catalog: it refuses every write, and no node is ever told of its history. */
enum status restore_fence_for_good(struct db *db);

/* Codes one stripe and writes it to its disks. */
#pragma once

#include "common/stripe/draft.h"
#include "common/stripe/store.h"

/* The width that `bytes` of data and manifest get when enough disks are up. */
unsigned stripe_width_for(const struct layout *layout, uint64_t bytes, uint64_t min_fragment_bytes);

/* With STATUS_OK, every fragment in `stripe`, which is borrowed, is synced, and the caller records
 * it with stripe_record(). Otherwise STATUS_UNAVAILABLE or STATUS_NO_SPACE. */
typedef void stripe_write_cb(enum status status, const struct stripe_row *stripe, void *arg);

/* Takes over `draft`, and leaves it empty. A failed or slow disk means another disk, or a narrower
 * stripe. Calls `done` exactly once, never before returning. `lease` is borrowed until then. */
void stripe_write(struct store *store, const struct layout *layout, struct draft *draft,
                  struct lease *lease, unsigned flags, stripe_write_cb *done, void *arg);

/* Queues for deletion, in the background, the copies of a stripe that will never be recorded. */
void stripe_abandon(struct store *store, const struct stripe_row *stripe);

/* stripe_insert(), but STATUS_UNAVAILABLE if it does not decode without the disks that were given
 * up or began to drain since it was written: until now, no drain or repair could see it, and a
 * drained disk may be switched off. Undo it then. */
enum status stripe_record(struct db *db, const struct stripe_row *stripe);

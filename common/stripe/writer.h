/* Codes one stripe and writes it to its disks. */
#pragma once

#include "common/stripe/draft.h"
#include "common/stripe/store.h"

/* With STATUS_OK, every fragment in `stripe`, which is borrowed, is synced, and the caller records
 * it with stripe_insert(). Otherwise STATUS_UNAVAILABLE or STATUS_NO_SPACE. */
typedef void stripe_write_cb(enum status status, const struct stripe_row *stripe, void *arg);

/* Takes over `draft`, and leaves it empty. A failed or slow disk means another disk, or a narrower
 * stripe. Calls `done` exactly once, never before returning. `lease` is borrowed until then. */
void stripe_write(struct store *store, const struct layout *layout, struct draft *draft,
                  struct lease *lease, unsigned flags, stripe_write_cb *done, void *arg);

/* Room that a volume holds in its bucket, as objects that mean nothing.
 *
 * A log needs room even to give some back: for the trim, for the writes before it, and for the
 * checkpoint after it. So a write is taken only while the reserve covers all of those, and the
 * reserve is deleted when one of them finds the bucket full. */
#pragma once

#include "volume/log/state.h"

/* Whether a write of `bytes` may be taken. It wants the lock; the others take it. */
bool reserve_covers(const struct volume *volume, uint64_t bytes);

/* Finds what earlier writers left. */
enum status reserve_adopt(struct volume *volume, struct error *error);

/* Until it covers a write of `bytes`. */
enum status reserve_grow(struct volume *volume, uint64_t bytes, struct error *error);

/* Brings it to the size that an idle volume needs. */
enum status reserve_settle(struct volume *volume, struct error *error);

/* Runs `attempt`, and runs it again with more of the reserve given up while it finds no space. */
enum status reserve_spend(struct volume *volume, size_t bytes,
                          enum status (*attempt)(void *arg, struct error *error), void *arg,
                          struct error *error);

/* reserve_spend() for objects_put(). */
enum status reserve_put(struct volume *volume, uint64_t number, struct bytes body,
                        struct error *error);

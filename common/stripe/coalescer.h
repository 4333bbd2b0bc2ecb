/* Writes the last bytes of finished bodies and commits them, many to a stripe when they are small.
 *
 * A shared stripe is sealed when it is full, when no other is being written, or at a deadline. So a
 * lone write never waits, and under load many writes share one encode, one sync and one commit.
 *
 * Each store has a coalescer. Those of one process may fill the same stripes, each of which is then
 * written and committed by the loop that seals it. */
#pragma once

#include <sys/queue.h>

#include "common/base/runtime/loop.h"
#include "common/stripe/draft.h"
#include "common/stripe/store.h"

struct coalescer;

/* The end of one body. It and all that it points to are borrowed until upload_tail_done(). */
struct tail {
    const struct layout *layout;
    enum storage_class storage_class;
    struct draft draft; /* its bytes, not yet described; taken over */
    struct draft_entry entry;
    struct sender sender;

    struct extent extent;
    enum status status;
    STAILQ_ENTRY(tail) link;
    struct coalescer *home; /* on whose loop its upload runs */
    enum status write_status;
    struct task written;
    struct task done;
};

struct coalescer *coalescer_new(struct store *store);
void coalescer_free(struct coalescer *coalescer);

/* See store_share_stripes(). */
void coalescer_join(struct coalescer *coalescer, struct coalescer *other);

/* Calls upload_tail_written() and then upload_tail_done() on the caller's loop, each exactly once
 * and never before returning. */
void coalescer_add(struct coalescer *coalescer, struct tail *tail);

/* The steps of the upload that owns a tail, in their order. They are in upload.c. */

/* The bytes have left memory. `status` says whether a commit follows, which may be under way. */
void upload_tail_written(struct tail *tail, enum status status);

/* Runs in the transaction that records the stripe, with `tail->extent` filled in. */
enum status upload_commit(struct db *db, struct tail *tail);
void upload_tail_done(struct tail *tail, enum status status);

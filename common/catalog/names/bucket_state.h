/* What changes in a bucket's row with its objects: its usage, and what recovery must be told of.
 *
 * Every gateway changes these all the time. So a commit does not check that they are as it read
 * them, but only that what it decided from them is still right. */
#pragma once

#include "common/catalog/engine/db.h"

/* Bytes are those of every version and of unfinished uploads. Objects are versions that are no
 * delete markers. In a quota, 0 is no limit, and a negative number leaves no room at all. */
struct bucket_usage {
    int64_t bytes;
    int64_t objects;
};

/* Whether `growth`, which may be negative, would take `used` past `quota`. */
bool usage_would_overflow(struct bucket_usage used, struct bucket_usage growth,
                          struct bucket_usage quota);

void bucket_state_prefetch(struct db *db, int64_t id);

/* The usage with this transaction's changes. False if that would take a round trip to tell. */
bool bucket_peek_usage(struct db *db, int64_t id, struct bucket_usage *used);

enum status bucket_add_usage(struct db *db, int64_t id, struct bucket_usage growth);

/* The same, or STATUS_NO_SPACE if that would pass `quota`. */
enum status bucket_add_usage_within(struct db *db, int64_t id, struct bucket_usage growth,
                                    struct bucket_usage quota);

/* Keeps the sum of its versions' record_saved_bytes(). */
enum status bucket_add_saving(struct db *db, int64_t id, int64_t bytes);

/* For a change that decides how recovery publishes later PUTs. */
enum status bucket_note_change(struct db *db, int64_t id);

/* For an object that is deleted without versioning. */
enum status bucket_note_removal(struct db *db, int64_t id, int64_t modified_ms);

/* Has a PUT of this time wait for the journal, if that lacks the last change that was noted, or if
 * a newer object was removed. */
void bucket_require_journal_if_changed(struct db *db, int64_t id, int64_t modified_ms);

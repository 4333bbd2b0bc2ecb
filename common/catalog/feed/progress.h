/* How a subscription moves on: its cursor, and the keys that it has set aside. */
#pragma once

#include "common/catalog/feed/feed.h"

/* What has become of a record, if that concerns the ones set aside. */
struct aside_note {
    enum {
        NOTE_SET_ASIDE, /* the cursor passes it unsent */
        NOTE_FAILED,    /* its key is next tried at `retry_ms` */
        NOTE_FINISHED   /* it was set aside, and is now sent or dropped */
    } what;
    struct feed_position position;
    struct text key;
    struct text rule;
    unsigned failures;
    int64_t retry_ms;
};

/* All that has happened since the last save. Start from {0}. */
struct feed_progress {
    int64_t subscription;
    int64_t bucket;
    int64_t last_stamp;
    int64_t stamp; /* new and random */

    struct feed_position cursor;
    int64_t passed; /* these three are added */
    int64_t sent;
    int64_t dropped;
    int64_t expires_ms;
    int64_t aside_under;
    struct error trouble; /* ASCII */
    struct aside_note *notes;
    size_t note_count;
};

void feed_progress_free(struct feed_progress *progress);

/* Lookups and sets. Saving it twice does no harm. STATUS_STALE, with nothing changed, if the
 * subscription has ended or someone else has moved it on. */
enum status feed_progress_save(struct db *db, const struct feed_progress *progress);
void feed_progress_prefetch(struct db *db, const struct feed_progress *progress);

/* The rest takes a subscription's `aside_under`. These two are for a read. */
bool aside_has_key(struct db *db, int64_t subscription, struct bytes key);
void aside_prefetch_key(struct db *db, int64_t subscription, struct bytes key);

struct aside_key {
    struct text key;
    unsigned failures;
    struct feed_record *records; /* its first few, oldest first */
    size_t count;
};

struct aside_page {
    int64_t subscription;
    bool takes_any; /* whether it is due or not */
    size_t max_keys;
    size_t max_records_per_key;

    struct aside_key *keys;
    size_t count;
};

/* Fills in the keys whose time has come, in two round trips. */
enum status aside_read(struct db *db, struct aside_page *page);
void aside_page_free(struct aside_page *page);

/* Makes the next thousand of its keys due at once. */
enum status aside_hasten(struct db *db, int64_t subscription);

/* The records of one subscription that are in hand: which may be sent next, and how far the cursor
 * can move. It does no I/O, and its caller locks it.
 *
 *   WAITING -> SENDING -> SENT
 *      |  ^-------'  `--> ASIDE, with all later records of its key
 *      `--> DROPPED
 *
 * A fresh record comes from the feed, and leaves when the cursor passes it. A stored one is in the
 * catalog's list of those set aside. A key's stored records are older than its fresh ones, so while
 * it has any, its fresh ones are set aside too. */
#pragma once

#include <sys/queue.h>

#include "common/catalog/feed/progress.h"

enum {
    FIRST_RETRY_MS = 250,
    MAX_RETRY_MS = 30000,
    PARK_AFTER_MS = 1000
};

struct window_entry {
    struct feed_record record;
    unsigned failures; /* of its key, in a row */

    /* For the sender's use. */
    unsigned absences;
    uint64_t successes_seen;

    /* The window's own. */
    enum entry_state {
        ENTRY_WAITING,
        ENTRY_SENDING,
        ENTRY_SENT,
        ENTRY_UNWANTED,
        ENTRY_DROPPED,
        ENTRY_ASIDE
    } state;
    bool is_stored;
    int64_t retry_ms; /* unless 0, it has failed */
    uint64_t added_ms;
    struct lane *lane;
    TAILQ_ENTRY(window_entry) in_window;
    TAILQ_ENTRY(window_entry) in_lane;
    TAILQ_ENTRY(window_entry) in_ready;
};

TAILQ_HEAD(window_entries, window_entry);

struct window {
    struct feed_position cursor;
    struct feed_position last; /* that was read from the feed */
    size_t fresh_count;
    size_t stored_count;
    size_t stored_keys;
    size_t finished_count; /* of both kinds */
    size_t shed_count;     /* of those, the ones that will leave the backlog */
    size_t sending_count;

    struct window_entries fresh;
    struct window_entries stored;
    struct window_entries ready;
    void *lanes; /* a tree, by key */
};

void window_init(struct window *window, struct feed_position cursor);
void window_clear(struct window *window); /* nothing may be being sent */

/* Takes over the feed's next record. `is_key_aside` is what the catalog says of its key. */
void window_add(struct window *window, struct feed_record *record, bool is_wanted,
                bool is_key_aside, uint64_t now_ms);

/* Takes over a key's stored records, unless it has some of them already. */
void window_add_stored(struct window *window, struct aside_key *key);

static inline bool window_has_ready(const struct window *window)
{
    return !TAILQ_EMPTY(&window->ready);
}

static inline bool window_has_aside(const struct window *window)
{
    return window->finished_count > window->shed_count;
}

/* The next to send, or NULL. It is ended with one of the three below. */
struct window_entry *window_take(struct window *window);
void window_sent(struct window *window, struct window_entry *entry);
void window_put_back(struct window *window, struct window_entry *entry);
void window_failed(struct window *window, struct window_entry *entry, int64_t wall_ms);

/* Gives up the oldest that wait, until `shed_count` is `count`. Stored ones are older, so fresh
 * ones go only when no stored one is in hand but those being sent. */
void window_shed(struct window *window, size_t count);

/* Sets aside the sends that have held the cursor back for long, while they go on: a huge object, or
 * a key that changes faster than it can be sent. Their notes go in `progress`. */
void window_park(struct window *window, bool is_full, uint64_t now_ms,
                 struct feed_progress *progress);

/* The same for every send that holds it back, since a backlog past its limit cannot wait for them.
 */
void window_park_all(struct window *window, struct feed_progress *progress);

/* Moves all that is finished, as far as the cursor can pass it, into `progress`. The window must
 * get no more records until that is saved. */
void window_settle(struct window *window, struct feed_progress *progress);

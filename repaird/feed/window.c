#include "repaird/feed/window.h"

#include <search.h>

#include "common/base/util.h"

/* One key. It lives as long as the window has one of its records. */
struct lane {
    struct bytes key;
    struct window_entries queue; /* those that wait, after the one that is ready or being sent */
    size_t entry_count;
    size_t stored_count;
    bool is_aside;
    uint8_t key_bytes[];
};

static int compare_lanes(const void *a, const void *b)
{
    return bytes_compare(((const struct lane *)a)->key, ((const struct lane *)b)->key);
}

static struct lane *find_lane(struct window *window, struct bytes key)
{
    struct lane **found = tfind(&(struct lane){.key = key}, &window->lanes, compare_lanes);

    return found ? *found : NULL;
}

static struct lane *enter_lane(struct window *window, struct bytes key)
{
    struct lane *lane = find_lane(window, key);

    if (!lane) {
        lane = xcalloc(1, sizeof *lane + key.length);
        lane->key = bytes_of(memcpy(lane->key_bytes, key.data, key.length), key.length);
        TAILQ_INIT(&lane->queue);
        if (!tsearch(lane, &window->lanes, compare_lanes))
            abort();
    }
    lane->entry_count++;
    return lane;
}

void window_init(struct window *window, struct feed_position cursor)
{
    *window = (struct window){.cursor = cursor, .last = cursor};
    TAILQ_INIT(&window->fresh);
    TAILQ_INIT(&window->stored);
    TAILQ_INIT(&window->ready);
}

static bool is_finished(const struct window_entry *entry)
{
    return entry->state != ENTRY_WAITING && entry->state != ENTRY_SENDING;
}

static void mark_finished(struct window *window, struct window_entry *entry, enum entry_state state)
{
    entry->state = state;
    window->finished_count++;
    window->shed_count += state != ENTRY_ASIDE;
}

static void release(struct window *window, struct window_entry *entry)
{
    struct lane *lane = entry->lane;

    window->finished_count -= is_finished(entry);
    window->shed_count -= is_finished(entry) && entry->state != ENTRY_ASIDE;
    if (entry->is_stored) {
        TAILQ_REMOVE(&window->stored, entry, in_window);
        window->stored_count--;
        window->stored_keys -= --lane->stored_count == 0;
    } else {
        TAILQ_REMOVE(&window->fresh, entry, in_window);
        window->fresh_count--;
    }
    if (lane && --lane->entry_count == 0) {
        tdelete(lane, &window->lanes, compare_lanes);
        free(lane);
    }
    feed_record_free(&entry->record);
    free(entry);
}

void window_clear(struct window *window)
{
    for (struct window_entry *each = TAILQ_FIRST(&window->fresh), *next; each; each = next) {
        next = TAILQ_NEXT(each, in_window);
        release(window, each);
    }
    for (struct window_entry *each = TAILQ_FIRST(&window->stored), *next; each; each = next) {
        next = TAILQ_NEXT(each, in_window);
        release(window, each);
    }
    TAILQ_INIT(&window->ready);
}

static struct window_entry *new_entry(struct feed_record *record)
{
    struct window_entry *entry = xcalloc(1, sizeof *entry);

    entry->record = *record;
    *record = (struct feed_record){0};
    return entry;
}

static void enqueue(struct window *window, struct window_entry *entry)
{
    if (TAILQ_EMPTY(&entry->lane->queue))
        TAILQ_INSERT_TAIL(&window->ready, entry, in_ready);
    TAILQ_INSERT_TAIL(&entry->lane->queue, entry, in_lane);
}

/* For one that is not among the ready. */
static void dequeue(struct window *window, struct window_entry *entry)
{
    struct window_entry *next = TAILQ_NEXT(entry, in_lane);

    if (next && entry == TAILQ_FIRST(&entry->lane->queue))
        TAILQ_INSERT_TAIL(&window->ready, next, in_ready);
    TAILQ_REMOVE(&entry->lane->queue, entry, in_lane);
}

void window_add(struct window *window, struct feed_record *record, bool is_wanted,
                bool is_key_aside, uint64_t now_ms)
{
    struct window_entry *entry = new_entry(record);

    entry->added_ms = now_ms;
    window->last = entry->record.position;
    window->fresh_count++;
    TAILQ_INSERT_TAIL(&window->fresh, entry, in_window);
    if (!is_wanted) {
        mark_finished(window, entry, ENTRY_UNWANTED);
        return;
    }
    entry->lane = enter_lane(window, feed_record_key(&entry->record));
    entry->lane->is_aside |= is_key_aside;
    if (entry->lane->is_aside)
        mark_finished(window, entry, ENTRY_ASIDE);
    else
        enqueue(window, entry);
}

static void list_as_stored(struct window *window, struct window_entry *entry)
{
    entry->is_stored = true;
    entry->lane->is_aside = true;
    window->stored_keys += entry->lane->stored_count++ == 0;
    window->stored_count++;
    TAILQ_INSERT_TAIL(&window->stored, entry, in_window);
}

void window_add_stored(struct window *window, struct aside_key *key)
{
    struct bytes name = bytes_of(key->key.data, key->key.length);
    const struct lane *lane = find_lane(window, name);

    if (lane && lane->stored_count)
        return;
    for (size_t i = 0; i < key->count; i++) {
        struct window_entry *entry = new_entry(&key->records[i]);

        entry->failures = i == 0 ? key->failures : 0;
        entry->lane = enter_lane(window, name);
        list_as_stored(window, entry);
        if (entry->record.change)
            enqueue(window, entry);
        else
            mark_finished(window, entry, ENTRY_UNWANTED);
    }
}

struct window_entry *window_take(struct window *window)
{
    struct window_entry *entry = TAILQ_FIRST(&window->ready);

    if (entry) {
        TAILQ_REMOVE(&window->ready, entry, in_ready);
        entry->state = ENTRY_SENDING;
        window->sending_count++;
    }
    return entry;
}

void window_sent(struct window *window, struct window_entry *entry)
{
    window->sending_count--;
    dequeue(window, entry);
    mark_finished(window, entry, ENTRY_SENT);
}

void window_put_back(struct window *window, struct window_entry *entry)
{
    window->sending_count--;
    entry->state = ENTRY_WAITING;
    TAILQ_INSERT_TAIL(&window->ready, entry, in_ready);
}

static void set_followers_aside(struct window *window, struct window_entry *first)
{
    struct window_entry *next;

    first->lane->is_aside = true;
    while ((next = TAILQ_NEXT(first, in_lane))) {
        TAILQ_REMOVE(&first->lane->queue, next, in_lane);
        mark_finished(window, next, ENTRY_ASIDE);
    }
}

void window_failed(struct window *window, struct window_entry *entry, int64_t wall_ms)
{
    window->sending_count--;
    entry->retry_ms = wall_ms + MIN(FIRST_RETRY_MS << MIN(entry->failures, 16), MAX_RETRY_MS);
    entry->failures++;
    set_followers_aside(window, entry);
    dequeue(window, entry);
    mark_finished(window, entry, ENTRY_ASIDE);
}

static void shed(struct window *window, struct window_entries *list, size_t count)
{
    for (struct window_entry *entry = TAILQ_FIRST(list); entry && window->shed_count < count;
         entry = TAILQ_NEXT(entry, in_window)) {
        if (entry->state != ENTRY_WAITING)
            continue;
        if (entry == TAILQ_FIRST(&entry->lane->queue))
            TAILQ_REMOVE(&window->ready, entry, in_ready);
        dequeue(window, entry);
        mark_finished(window, entry, ENTRY_DROPPED);
    }
}

void window_shed(struct window *window, size_t count)
{
    const struct window_entry *entry = TAILQ_FIRST(&window->stored);

    while (entry && entry->state == ENTRY_SENDING)
        entry = TAILQ_NEXT(entry, in_window);
    shed(window, entry ? &window->stored : &window->fresh, count);
}

static struct aside_note *add_note(struct feed_progress *progress, const struct window_entry *entry,
                                   unsigned what)
{
    struct aside_note *note = ARRAY_PUSH(progress->notes, progress->note_count);

    note->what = what;
    note->position = entry->record.position;
    text_append(&note->key, entry->lane->key.data, entry->lane->key.length);
    if (what == NOTE_SET_ASIDE && entry->record.rule)
        text_add(&note->rule, entry->record.rule);
    return note;
}

static void settle(struct window *window, struct window_entry *entry,
                   struct feed_progress *progress)
{
    progress->sent += entry->state == ENTRY_SENT;
    progress->dropped += entry->state == ENTRY_DROPPED;
    if (entry->is_stored != (entry->state == ENTRY_ASIDE))
        add_note(progress, entry, entry->is_stored ? NOTE_FINISHED : NOTE_SET_ASIDE);
    if (entry->retry_ms) {
        struct aside_note *note = add_note(progress, entry, NOTE_FAILED);

        note->failures = entry->failures;
        note->retry_ms = entry->retry_ms;
    }
    release(window, entry);
}

static void pass(struct window *window, const struct window_entry *entry,
                 struct feed_progress *progress)
{
    window->cursor = entry->record.position;
    progress->passed++;
}

/* Returns the first fresh one that is left. */
static struct window_entry *pass_finished(struct window *window, struct feed_progress *progress)
{
    struct window_entry *entry = TAILQ_FIRST(&window->fresh);

    for (struct window_entry *next; entry && is_finished(entry); entry = next) {
        next = TAILQ_NEXT(entry, in_window);
        pass(window, entry, progress);
        settle(window, entry, progress);
    }
    return entry;
}

void window_settle(struct window *window, struct feed_progress *progress)
{
    for (struct window_entry *each = TAILQ_FIRST(&window->stored), *next; each; each = next) {
        next = TAILQ_NEXT(each, in_window);
        if (is_finished(each))
            settle(window, each, progress);
    }
    pass_finished(window, progress);
    progress->cursor = window->cursor;
}

static void park(struct window *window, struct window_entry *entry, struct feed_progress *progress)
{
    set_followers_aside(window, entry);
    pass(window, entry, progress);
    add_note(progress, entry, NOTE_SET_ASIDE);
    TAILQ_REMOVE(&window->fresh, entry, in_window);
    window->fresh_count--;
    list_as_stored(window, entry);
}

void window_park(struct window *window, bool is_full, uint64_t now_ms,
                 struct feed_progress *progress)
{
    struct window_entry *entry;

    while ((entry = pass_finished(window, progress)) && !window_has_ready(window) &&
           (is_full || window->finished_count) && now_ms - entry->added_ms >= PARK_AFTER_MS)
        park(window, entry, progress);
    progress->cursor = window->cursor;
}

void window_park_all(struct window *window, struct feed_progress *progress)
{
    struct window_entry *entry;

    while ((entry = pass_finished(window, progress)) && entry->state == ENTRY_SENDING)
        park(window, entry, progress);
    progress->cursor = window->cursor;
}

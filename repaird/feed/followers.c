#include "repaird/feed/followers.h"

#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/telemetry/log.h"

enum {
    /* A destination's subscriptions share the first. */
    DESTINATION_RECORDS = 16384,
    MIN_WINDOW_RECORDS = 16,
    MAX_WINDOW_RECORDS = 4096,

    RETRY_PAGE_KEYS = 256,
    RETRY_RECORDS_PER_KEY = 64,
    SAVE_MS = 200,
    SAVE_MAX_NOTES = 4096, /* after which no further subscription joins the transaction */
    SAVE_TROUBLE_MS = 5000,
    LOG_DROPS_MS = 60000
};

static size_t window_size(const struct destination *destination)
{
    size_t share = DESTINATION_RECORDS / destination->member_count;

    return MIN(MAX(share, MIN_WINDOW_RECORDS), MAX_WINDOW_RECORDS);
}

static int64_t aside_growth(const struct feed_progress *progress)
{
    int64_t growth = 0;

    for (size_t i = 0; i < progress->note_count; i++)
        growth += (progress->notes[i].what == NOTE_SET_ASIDE) -
                  (progress->notes[i].what == NOTE_FINISHED);
    return growth;
}

/* Trouble lasts while any key is set aside, or until something goes through or nothing is left. */
static void update_trouble(struct follower *follower, const struct feed_progress *progress)
{
    const struct subscription *row = &follower->row;

    if (row->aside + aside_growth(progress) == 0 && !window_has_aside(&follower->window) &&
        (follower->has_recovered || row->ahead <= progress->passed))
        follower->trouble = (struct error){""};
}

static bool has_news(const struct follower *follower, const struct feed_progress *progress,
                     uint64_t age_ms)
{
    const char *before = follower->row.trouble.message;
    const char *now = progress->trouble.message;

    return progress->passed || progress->note_count || !*before != !*now ||
           (age_ms >= SAVE_TROUBLE_MS && strcmp(before, now) != 0);
}

/* With the lock held. */
static void take_progress(struct destination *destination, struct follower *follower, int64_t limit,
                          bool at_once)
{
    struct feed_progress *progress = &follower->unsaved;
    struct window *window = &follower->window;
    size_t size = window_size(destination);
    uint64_t now_ms = clock_now_ms();
    uint64_t age_ms = now_ms - follower->saved_ms;

    if (!at_once && age_ms < SAVE_MS && window->finished_count < size / 2)
        return;

    bool is_full = window->fresh_count >= size;
    window_settle(window, progress);
    if (follower->row.held > limit)
        window_park_all(window, progress);
    else if (!destination->absences)
        window_park(window, is_full && !progress->passed, now_ms, progress);
    update_trouble(follower, progress);
    progress->trouble = follower->trouble;
    if (!has_news(follower, progress, age_ms)) {
        feed_progress_free(progress);
        return;
    }
    progress->subscription = follower->row.id;
    progress->aside_under = follower->row.aside_under;
    progress->bucket = follower->row.bucket;
    progress->last_stamp = follower->row.stamp;
    progress->stamp = (int64_t)(random_u64() >> 1);
}

struct saving {
    struct saved {
        struct follower *follower;
        enum status status;
    } * each;
    size_t count;
};

static enum status save_all(struct db *db, void *arg)
{
    struct saving *saving = arg;

    for (size_t i = 0; i < saving->count; i++)
        feed_progress_prefetch(db, &saving->each[i].follower->unsaved);
    for (struct saved *each = saving->each; each < saving->each + saving->count; each++) {
        each->status = feed_progress_save(db, &each->follower->unsaved);
        if (each->status != STATUS_STALE)
            TRY(each->status);
    }
    return STATUS_OK;
}

static void log_news(const struct destination *destination, struct follower *follower)
{
    const struct feed_progress *progress = &follower->unsaved;
    const char *job = job_kind_name(destination->subscriber->job);
    const char *bucket = follower->row.bucket_name;
    uint64_t now_ms = clock_now_ms();

    if (*progress->trouble.message && !*follower->row.trouble.message)
        log_warning("%s: bucket %s cannot send to %s, and keeps trying: %s", job, bucket,
                    destination->name, progress->trouble.message);
    if (!*progress->trouble.message && *follower->row.trouble.message)
        log_info("%s: bucket %s sends to %s again", job, bucket, destination->name);
    if (progress->dropped &&
        (!follower->dropped_logged_ms || now_ms - follower->dropped_logged_ms >= LOG_DROPS_MS)) {
        log_error("%s: the backlog of bucket %s for %s is past feed.backlog_limit, so its oldest "
                  "changes are dropped: %" PRId64 " so far",
                  job, bucket, destination->name, follower->row.dropped + progress->dropped);
        follower->dropped_logged_ms = now_ms;
    }
}

static void note_saved(const struct destination *destination, const struct saved *saved)
{
    struct follower *follower = saved->follower;
    struct feed_progress *progress = &follower->unsaved;
    struct subscription *row = &follower->row;

    follower->is_stale = saved->status == STATUS_STALE;
    if (!follower->is_stale)
        log_news(destination, follower);
    row->stamp = progress->stamp;
    row->trouble = progress->trouble;
    row->ahead -= progress->passed;
    row->aside += aside_growth(progress);
    row->held += aside_growth(progress) - progress->passed;
    follower->saved_ms = clock_now_ms();
    feed_progress_free(progress);
}

/* It does not wait for the jobs' turn: that would hold up every send behind a repair. */
bool followers_save(struct job *job, struct destination *destination, bool at_once)
{
    int64_t limit = (int64_t)job_tuning(job).feed.backlog_limit;
    struct saving saving = {0};
    size_t notes = 0;

    pthread_mutex_lock(&destination->lock);
    for (size_t i = 0; i < destination->member_count && notes < SAVE_MAX_NOTES; i++) {
        struct follower *follower = destination->members[i];

        if (!follower->unsaved.subscription && !follower->is_stale)
            take_progress(destination, follower, limit, at_once);
        if (follower->unsaved.subscription)
            ARRAY_PUSH(saving.each, saving.count)->follower = follower;
        notes += follower->unsaved.note_count;
    }
    pthread_mutex_unlock(&destination->lock);

    bool is_saved = saving.count && !failpoint("feed.saving") &&
                    catalog_write_wait_repeatable(cluster_catalog(job_cluster(job)), save_all,
                                                  &saving) == STATUS_OK &&
                    !failpoint("feed.saved");
    for (size_t i = 0; i < saving.count && is_saved; i++)
        note_saved(destination, &saving.each[i]);
    free(saving.each);
    return is_saved;
}

struct page {
    struct follower *follower;
    struct feed_position after;
    size_t limit;
    struct feed_record *records;
    size_t count;
    bool *is_key_aside;
    struct aside_page aside;
};

struct reading {
    struct page *pages;
    size_t count;
};

static void look_keys_up(struct db *db, struct page *page)
{
    int64_t id = page->follower->row.aside_under;

    for (size_t i = 0; i < page->count; i++) {
        if (page->records[i].change)
            aside_prefetch_key(db, id, feed_record_key(&page->records[i]));
    }
    for (size_t i = 0; i < page->count; i++)
        page->is_key_aside[i] =
            page->records[i].change && aside_has_key(db, id, feed_record_key(&page->records[i]));
}

static enum status read_pages(struct db *db, void *arg)
{
    struct reading *reading = arg;

    for (struct page *page = reading->pages; page < reading->pages + reading->count; page++) {
        const struct subscription *row = &page->follower->row;

        if (page->limit)
            TRY(feed_read(db, row->bucket, page->after, page->limit, &page->records, &page->count));
        page->is_key_aside = xcalloc(page->count + 1, sizeof *page->is_key_aside);
        if (row->aside)
            look_keys_up(db, page);
        if (page->aside.max_keys)
            TRY(aside_read(db, &page->aside));
    }
    return STATUS_OK;
}

/* With the lock held. The row's count bounds the page, so it never reaches past a closing. */
static struct page plan_page(struct follower *follower, size_t size, bool is_over_limit)
{
    const struct window *window = &follower->window;
    int64_t unread = MIN(follower->row.ahead, (int64_t)size) - (int64_t)window->fresh_count;
    struct page page = {follower, window->last, .limit = (size_t)MAX(unread, 0)};
    size_t keys = MIN(RETRY_PAGE_KEYS, size);

    if (follower->row.aside > (int64_t)window->stored_count && window->stored_count < size &&
        window->stored_keys < keys)
        page.aside =
            (struct aside_page){follower->row.aside_under, is_over_limit, keys,
                                .max_records_per_key = MIN(RETRY_RECORDS_PER_KEY,
                                                           MAX(size / RETRY_RECORDS_PER_KEY, 1))};
    return page;
}

static bool is_wanted(const struct subscriber *subscriber, const struct follower *follower,
                      const struct feed_record *record)
{
    return record->change && (follower->row.kinds & FEED_BIT(feed_record_kind(record))) &&
           (!subscriber->wants || subscriber->wants(follower->rules, record));
}

static void add_page(const struct destination *destination, struct page *page)
{
    const struct subscriber *subscriber = destination->subscriber;
    struct follower *follower = page->follower;
    uint64_t now_ms = clock_now_ms();

    for (size_t i = 0; i < page->aside.count; i++)
        window_add_stored(&follower->window, &page->aside.keys[i]);
    for (size_t i = 0; i < page->count; i++) {
        struct feed_record *record = &page->records[i];
        bool wanted = is_wanted(subscriber, follower, record);

        if (wanted && subscriber->name_rule)
            record->rule = xstrdup(subscriber->name_rule(follower->rules, record));
        window_add(&follower->window, record, wanted, page->is_key_aside[i], now_ms);
    }
}

static bool is_at_work(const struct follower *follower)
{
    return !follower->unsaved.subscription && !follower->is_ending && !follower->is_stale;
}

void followers_fill(struct job *job, struct destination *destination)
{
    int64_t limit = (int64_t)job_tuning(job).feed.backlog_limit;
    struct reading reading = {0};

    pthread_mutex_lock(&destination->lock);
    for (size_t i = 0; i < destination->member_count; i++) {
        struct follower *follower = destination->members[i];
        struct page page =
            plan_page(follower, window_size(destination), follower->row.held > limit);

        if (is_at_work(follower) && (page.limit || page.aside.max_keys))
            *ARRAY_PUSH(reading.pages, reading.count) = page;
    }
    pthread_mutex_unlock(&destination->lock);

    bool is_read = !reading.count || job_read(job, read_pages, &reading) == STATUS_OK;

    pthread_mutex_lock(&destination->lock);
    for (size_t i = 0; i < reading.count && is_read; i++)
        add_page(destination, &reading.pages[i]);
    for (size_t i = 0; i < destination->member_count && is_read; i++) {
        struct follower *follower = destination->members[i];

        if (is_at_work(follower) && follower->row.held > limit)
            window_shed(&follower->window, (size_t)(follower->row.held - limit));
    }
    destination_wake(destination);
    pthread_mutex_unlock(&destination->lock);

    for (struct page *page = reading.pages; page < reading.pages + reading.count; page++) {
        feed_records_free(page->records, page->count);
        free(page->is_key_aside);
        aside_page_free(&page->aside);
    }
    free(reading.pages);
}

void followers_prune(struct destination *destination)
{
    for (size_t i = destination->member_count; i-- > 0;) {
        struct follower *follower = destination->members[i];

        pthread_mutex_lock(&destination->lock);
        follower->is_ending |= !follower->is_listed || follower->is_stale;
        bool has_ended = follower->is_ending && follower->window.sending_count == 0;
        pthread_mutex_unlock(&destination->lock);
        if (has_ended)
            destination_remove(destination, i);
    }
}

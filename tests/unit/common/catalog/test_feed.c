/* The change feed on a real catalog. The changes are delete markers, which need no stripes. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/feed/progress.h"
#include "common/catalog/feed/subscriptions.h"
#include "common/catalog/feed/targets.h"
#include "common/catalog/feed/trim.h"
#include "tests/unit/support/catalog_rig.h"
#include "tests/unit/support/unit.h"

#define OK(call) ck_assert_int_eq((call), STATUS_OK)

enum {
    WRITERS = 6,
    STEPS = 40
};

static struct catalog *catalogs[2];
static int64_t bucket_id;

static enum status make_bucket(struct db *db, void *unused)
{
    struct bucket bucket = {.name = "photos", .owner = "ann"};

    (void)unused;
    TRY(bucket_create(db, &bucket));
    bucket_id = bucket.id;
    return STATUS_OK;
}

static void set_up(void)
{
    char *url = unit_catalog_url();

    OK(catalog_create(url, &(struct id){{1}}, 5, &catalogs[0], NULL));
    OK(catalog_open(url, 1, &catalogs[1], NULL));
    OK(catalog_write_wait(catalogs[0], make_bucket, NULL));
    free(url);
}

static void tear_down(void)
{
    catalog_close(catalogs[0]);
    catalog_close(catalogs[1]);
}

static enum status append(struct db *db, void *key)
{
    struct version marker = {.is_marker = true, .is_null = true};
    struct bucket bucket;

    TRY(bucket_load_rules(db, bucket_id, &bucket));
    return feed_append(db, &bucket, bytes_of_string(key), &marker, NULL,
                       &(struct feed_cause){.kind = FEED_DELETE_MARKER});
}

static void change(const char *key)
{
    OK(catalog_write_wait_repeatable(catalogs[0], append, (void *)key));
}

static enum status open_subscription(struct db *db, void *subscription)
{
    return subscription_open(db, subscription, NULL);
}

static enum status load(struct db *db, void *arg)
{
    struct subscription *subscription = arg;

    return subscription_load(db, subscription->id, subscription);
}

static struct subscription subscribe(uint64_t kinds)
{
    struct subscription subscription = {
        .bucket = bucket_id, .type = SUBSCRIBER_TARGET, .destination = "hook", .kinds = kinds};

    OK(catalog_write_wait(catalogs[0], open_subscription, &subscription));
    OK(catalog_read_wait(catalogs[0], load, &subscription));
    return subscription;
}

static enum status run_sql(struct db *db, void *sql)
{
    return db_execute(db, sql);
}

/* As if the journal had every commit. */
static void ship(void)
{
    OK(catalog_write_wait(catalogs[0], run_sql,
                          "UPDATE journal SET shipped = (SELECT sequence + 1 FROM cluster),"
                          " checkpoint_epoch = (SELECT epoch FROM cluster)"));
}

struct reading {
    struct feed_position after;
    struct feed_record *records;
    size_t count;
};

static enum status read_more(struct db *db, void *arg)
{
    struct reading *reading = arg;

    TRY(feed_read(db, bucket_id, reading->after, 1000, &reading->records, &reading->count));
    if (reading->count)
        reading->after = reading->records[reading->count - 1].position;
    return STATUS_OK;
}

struct counting {
    const char *sql;
    int64_t count;
};

static enum status select_count(struct db *db, void *arg)
{
    struct counting *counting = arg;

    return db_select_int(db, &counting->count, counting->sql);
}

#define ROWS(table) rows_of("SELECT COUNT(*) FROM " table)
static int64_t rows_of(const char *sql)
{
    struct counting counting = {sql, -1};

    OK(catalog_read_wait(catalogs[0], select_count, &counting));
    return counting.count;
}

START_TEST(only_wanted_changes_are_recorded_and_only_journaled_ones_are_read)
{
    struct reading reading = {0};

    change("before");
    subscribe(FEED_BIT(FEED_PUT));
    change("of another kind");
    ck_assert_int_eq(ROWS("feed_records"), 0);

    reading.after = subscribe(FEED_BIT(FEED_DELETE_MARKER)).cursor;
    change("wanted");
    OK(catalog_read_wait(catalogs[1], read_more, &reading));
    ck_assert_uint_eq(reading.count, 0);
    ship();
    OK(catalog_read_wait(catalogs[1], read_more, &reading));
    ck_assert_uint_eq(reading.count, 1);
    ck_assert_mem_eq(reading.records[0].change->key.data, "wanted", 6);
    feed_records_free(reading.records, reading.count);
}
END_TEST

struct writer {
    pthread_t thread;
    unsigned number;
    unsigned first_due; /* the first step that was answered after the subscription was */
    unsigned steps;
};

static atomic_bool is_subscribed;
static atomic_uint writers_left;

static void *write_steps(void *arg)
{
    struct writer *writer = arg;
    char key[32];

    for (unsigned due = 0; due < STEPS; writer->steps++) {
        bool is_due = is_subscribed;

        snprintf(key, sizeof key, "%u %u", writer->number, writer->steps);
        OK(catalog_write_wait_repeatable(catalogs[writer->number % 2], append, key));
        if (is_due && due++ == 0)
            writer->first_due = writer->steps;
    }
    writers_left--;
    return NULL;
}

static void check_writer(const struct writer *writer, const struct reading *reading)
{
    unsigned next = 0;

    for (size_t i = 0; i < reading->count; i++) {
        struct bytes key = feed_record_key(&reading->records[i]);
        char *text = xstrndup((const char *)key.data, key.length);
        char *rest;
        unsigned long number = strtoul(text, &rest, 10);
        unsigned long step = strtoul(rest, NULL, 10);

        free(text);
        if (number != writer->number)
            continue;
        ck_assert(next ? step == next : step <= writer->first_due);
        next = (unsigned)step + 1;
    }
    ck_assert_uint_eq(next, writer->steps);
}

START_TEST(a_cursor_among_racing_writers_misses_nothing)
{
    struct writer writers[WRITERS] = {0};

    writers_left = WRITERS;
    for (unsigned i = 0; i < WRITERS; i++) {
        writers[i].number = i;
        pthread_create(&writers[i].thread, NULL, write_steps, &writers[i]);
    }

    struct subscription subscription = subscribe(FEED_BIT(FEED_DELETE_MARKER));
    struct reading reading = {.after = subscription.cursor};
    is_subscribed = true;
    for (bool is_last = false; !is_last;) {
        is_last = writers_left == 0;
        ship();
        size_t before;
        do {
            before = reading.count;
            OK(catalog_read_wait(catalogs[1], read_more, &reading));
        } while (is_last && reading.count > before);
    }
    for (unsigned i = 0; i < WRITERS; i++) {
        pthread_join(writers[i].thread, NULL);
        check_writer(&writers[i], &reading);
    }
    for (size_t i = 1; i < reading.count; i++)
        ck_assert_str_lt(feed_sequencer(&reading.records[i - 1]).chars,
                         feed_sequencer(&reading.records[i]).chars);
    OK(catalog_read_wait(catalogs[0], load, &subscription));
    ck_assert_int_eq(subscription.ahead, reading.count);
    feed_records_free(reading.records, reading.count);
}
END_TEST

static enum status save(struct db *db, void *progress)
{
    return feed_progress_save(db, progress);
}

static void add_note(struct feed_progress *progress, unsigned what,
                     const struct feed_record *record)
{
    struct aside_note *note = ARRAY_PUSH(progress->notes, progress->note_count);

    *note = (struct aside_note){what, .position = record->position};
    text_append(&note->key, record->change->key.data, record->change->key.len);
}

static enum status read_aside(struct db *db, void *page)
{
    return aside_read(db, page);
}

static enum status tidy(struct db *db, void *unused)
{
    struct trim trim = {0};

    (void)unused;
    TRY(feed_plan_trim(db, &trim));
    TRY(feed_trim(db, &trim));
    return trim.has_leftovers ? feed_clear_leftovers(db) : STATUS_OK;
}

static enum status delete_bucket(struct db *db, void *unused)
{
    (void)unused;
    return bucket_delete(db, bucket_id);
}

static enum status cancel(struct db *db, void *subscription)
{
    return subscription_cancel(db, ((struct subscription *)subscription)->id);
}

START_TEST(records_stay_until_all_have_passed_them_and_outlive_their_bucket)
{
    struct subscription fast = subscribe(FEED_BIT(FEED_DELETE_MARKER));
    struct subscription slow = subscribe(FEED_BIT(FEED_DELETE_MARKER));
    struct reading reading = {.after = fast.cursor};

    change("bad");
    change("good");
    change("bad");
    OK(catalog_write_wait(catalogs[0], delete_bucket, NULL));
    ship();
    OK(catalog_read_wait(catalogs[0], read_more, &reading));

    struct feed_progress progress = {fast.id,       bucket_id,   0,         1,
                                     reading.after, .passed = 3, .sent = 1, .aside_under = fast.id};
    add_note(&progress, NOTE_SET_ASIDE, &reading.records[0]);
    add_note(&progress, NOTE_SET_ASIDE, &reading.records[2]);
    for (int twice = 0; twice < 2; twice++)
        OK(catalog_write_wait_repeatable(catalogs[0], save, &progress));
    progress.stamp = 2;
    ck_assert_int_eq(catalog_write_wait_repeatable(catalogs[1], save, &progress), STATUS_STALE);
    feed_progress_free(&progress);
    OK(catalog_read_wait(catalogs[0], load, &fast));
    ck_assert(fast.is_closed && fast.ahead == 0 && fast.aside == 2 && fast.sent == 1);
    ck_assert_str_eq(fast.bucket_name, "photos");

    OK(catalog_write_wait(catalogs[0], tidy, NULL));
    ck_assert_int_eq(ROWS("feed_records"), 3);
    OK(catalog_write_wait(catalogs[0], cancel, &slow));
    OK(catalog_write_wait(catalogs[0], tidy, NULL));
    ck_assert_int_eq(ROWS("feed_records"), 0);

    struct aside_page page = {fast.id, .max_keys = 10, .max_records_per_key = 10};
    OK(catalog_read_wait(catalogs[0], read_aside, &page));
    ck_assert(page.count == 1 && page.keys[0].count == 2);
    for (int64_t i = 0; i < 2; i++) {
        ck_assert_int_eq(ROWS("aside_keys"), 1);
        progress = (struct feed_progress){
            fast.id, bucket_id, i + 1, i + 2, .cursor = reading.after, .aside_under = fast.id};
        add_note(&progress, NOTE_FINISHED, &page.keys[0].records[i]);
        OK(catalog_write_wait_repeatable(catalogs[0], save, &progress));
        feed_progress_free(&progress);
    }
    ck_assert_int_eq(ROWS("aside_keys") + ROWS("aside_records"), 0);
    OK(catalog_write_wait(catalogs[0], tidy, NULL));
    ck_assert_int_eq(ROWS("subscriptions") + ROWS("feeds"), 0);
    aside_page_free(&page);
    feed_records_free(reading.records, reading.count);
}
END_TEST

static enum status fill_with_targets(struct db *db, void *unused)
{
    const Events__Target settings = EVENTS__TARGET__INIT;
    char name[DESTINATION_SIZE];

    (void)unused;
    for (int i = 0; i < MAX_EVENT_TARGETS; i++) {
        snprintf(name, sizeof name, "target%d", i);
        TRY(event_target_store(db, name, &settings));
    }
    ck_assert_int_eq(event_target_store(db, "another", &settings), STATUS_NO_SPACE);
    return event_target_store(db, "target0", &settings);
}

START_TEST(there_is_room_for_so_many_targets)
{
    OK(catalog_write_wait(catalogs[0], fill_with_targets, NULL));
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, only_wanted_changes_are_recorded_and_only_journaled_ones_are_read);
    tcase_add_test(tests, a_cursor_among_racing_writers_misses_nothing);
    tcase_add_test(tests, records_stay_until_all_have_passed_them_and_outlive_their_bucket);
    tcase_add_test(tests, there_is_room_for_so_many_targets);
}

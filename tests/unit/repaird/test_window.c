/* A subscription's window under random sends, failures, drops and crashes, beside a model of the
 * catalog. A record's ordinal is its number, from 1. */
#include "common/base/util.h"
#include "repaird/feed/window.h"
#include "tests/unit/support/unit.h"

enum {
    RECORDS = 300,
    KEYS = 7,
    WINDOW = 24,
    THREADS = 4,
    SEEDS = 60
};

struct world {
    uint64_t seed;
    bool drops;
    uint8_t keys[RECORDS + 1]; /* 0 for one that is not wanted */
    bool is_sent[RECORDS + 1];
    struct window window;
    struct window_entry *sending[THREADS];
    uint64_t now_ms;

    /* The catalog. */
    uint64_t cursor;
    bool is_aside[RECORDS + 1];
    int64_t finished; /* sent or dropped */
};

static unsigned pick(struct world *world, unsigned count)
{
    return (unsigned)(random_next(&world->seed) % count);
}

static struct feed_record record_of(const struct world *world, uint64_t number)
{
    const uint8_t packed[] = {0x12, 1, world->keys[number]};

    return (struct feed_record){{1, number},
                                .change = feed__change__unpack(NULL, sizeof packed, packed)};
}

/* The oldest `limit` of a key's stored records. */
static struct aside_key stored_of(const struct world *world, uint8_t key, size_t limit)
{
    struct aside_key found = {0};

    text_append(&found.key, &key, 1);
    for (uint64_t number = 1; number <= RECORDS && found.count < limit; number++) {
        if (world->is_aside[number] && world->keys[number] == key)
            *ARRAY_PUSH(found.records, found.count) = record_of(world, number);
    }
    return found;
}

static void free_stored(struct aside_key *key)
{
    feed_records_free(key->records, key->count);
    text_free(&key->key);
}

static void fill(struct world *world)
{
    struct window *window = &world->window;
    struct aside_key retried = stored_of(world, 1 + pick(world, KEYS), 3);

    window_add_stored(window, &retried);
    free_stored(&retried);
    while (window->fresh_count < WINDOW && window->last.ordinal < RECORDS) {
        uint64_t number = window->last.ordinal + 1;
        struct feed_record record = record_of(world, number);
        struct aside_key stored = stored_of(world, world->keys[number], 1);

        window_add(window, &record, world->keys[number], stored.count, world->now_ms);
        free_stored(&stored);
    }
}

static void save(struct world *world)
{
    struct feed_progress progress = {0};

    window_settle(&world->window, &progress);
    if (pick(world, 4) == 0)
        window_park_all(&world->window, &progress);
    else
        window_park(&world->window, pick(world, 2), world->now_ms, &progress);
    for (struct aside_note *note = progress.notes; note < progress.notes + progress.note_count;
         note++) {
        bool *is_aside = &world->is_aside[note->position.ordinal];

        ck_assert(*is_aside == (note->what != NOTE_SET_ASIDE));
        *is_aside = note->what != NOTE_FINISHED;
    }
    ck_assert_int_eq(progress.cursor.ordinal - world->cursor, progress.passed);
    world->cursor = progress.cursor.ordinal;
    world->finished += progress.sent + progress.dropped;
    feed_progress_free(&progress);
}

static void check_start(const struct world *world, const struct window_entry *entry)
{
    uint64_t number = entry->record.position.ordinal;
    uint8_t key = world->keys[number];

    for (size_t i = 0; i < THREADS; i++)
        ck_assert(!world->sending[i] || world->sending[i]->record.change->key.data[0] != key);
    for (uint64_t other = 1; other <= RECORDS; other++) {
        if (world->keys[other] == key && !world->drops && other < number && !world->is_sent[other])
            ck_abort_msg("%lu goes before %lu", (unsigned long)number, (unsigned long)other);
    }
}

static void step_thread(struct world *world, struct window_entry **slot)
{
    struct window_entry *entry = *slot;
    unsigned outcome = pick(world, 8);

    *slot = NULL;
    if (!entry && (entry = window_take(&world->window))) {
        check_start(world, entry);
        *slot = entry;
    } else if (entry && outcome == 0) {
        window_failed(&world->window, entry, 1);
    } else if (entry && outcome == 1) {
        window_put_back(&world->window, entry);
    } else if (entry) {
        world->is_sent[entry->record.position.ordinal] = true;
        window_sent(&world->window, entry);
    }
}

static void crash(struct world *world)
{
    memset(world->sending, 0, sizeof world->sending);
    window_clear(&world->window);
    window_init(&world->window, (struct feed_position){1, world->cursor});
}

static bool is_done(const struct world *world)
{
    return world->cursor == RECORDS && !memchr(world->is_aside, true, sizeof world->is_aside);
}

START_TEST(each_keys_records_go_in_order_and_each_is_counted_once)
{
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        struct world world = {seed, .drops = _i};
        int64_t wanted = 0;

        for (size_t number = 1; number <= RECORDS; number++) {
            world.keys[number] = (uint8_t)pick(&world, KEYS + 1);
            wanted += world.keys[number] != 0;
        }
        window_init(&world.window, (struct feed_position){1, 0});
        for (; !is_done(&world); world.now_ms += 50) {
            unsigned choice = pick(&world, 200);

            if (choice == 0)
                crash(&world);
            else if (choice < 5 && world.drops)
                window_shed(&world.window, choice);
            else if (choice < 20)
                save(&world);
            else if (choice < 40)
                fill(&world);
            else
                step_thread(&world, &world.sending[pick(&world, THREADS)]);
        }
        ck_assert_int_eq(world.finished, wanted);
        for (size_t number = 1; number <= RECORDS && !world.drops; number++)
            ck_assert(world.is_sent[number] == (world.keys[number] != 0));
        window_clear(&world.window);
        ck_assert_ptr_null(world.window.lanes);
    }
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_loop_test(tests, each_keys_records_go_in_order_and_each_is_counted_once, 0, 2);
}

/* The catalog's part in rewriting, moving and collecting. Each test is one write transaction. */
#include <sqlite3.h>

#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/cluster/cluster_map.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/cluster/master_keys.h"
#include "common/catalog/data/revocation.h"
#include "common/catalog/jobs/backlog.h"
#include "common/catalog/jobs/collection.h"
#include "common/catalog/jobs/destruction.h"
#include "common/catalog/jobs/moves.h"
#include "common/catalog/jobs/reshapes.h"
#include "common/catalog/jobs/rewrites.h"
#include "common/catalog/jobs/switches.h"
#include "tests/unit/support/catalog_rig.h"
#include "tests/unit/support/unit.h"

#define OK(call) ck_assert_int_eq(call, STATUS_OK)

enum {
    LEASE = 7,
    DISKS = 3,
    OLD_LAYOUT = 11,
    NEW_LAYOUT = 12,
    STRIPE_BYTES = 1 << 20
};

static uint32_t next_serial;

/* Buckets 1 and 2 have the old layout. */
static enum status set_up(struct db *db, void *arg)
{
    struct id uuid = id_random();
    uint32_t id;

    (void)arg;
    TRY(node_insert(db, &uuid, "node", "zone", &id));
    for (unsigned i = 0; i < DISKS; i++) {
        uuid = id_random();
        TRY(disk_insert(db, &uuid, 1, "disk", DISK_ACTIVE, &id));
    }
    TRY(db_execute(db, "INSERT INTO buckets (id, name, layout) VALUES (1, 'a', ?1), (2, 'b', ?1)",
                   DB_INT(OLD_LAYOUT)));
    return lease_open(db, LEASE, "test", 60000);
}

static void in_catalog(db_function *function)
{
    char *url = unit_catalog_url();
    struct id cluster = id_random();
    struct catalog *catalog;

    OK(catalog_create(url, &cluster, OLD_LAYOUT, &catalog, NULL));
    OK(catalog_write_wait(catalog, set_up, NULL));
    OK(catalog_write_wait(catalog, function, NULL));
    catalog_close(catalog);
    free(url);
}

/* Two fragments, on disks 1 and 2. */
static struct stripe_row add_stripe(struct db *db, uint32_t layout)
{
    struct stripe_row stripe = {.id = id_timed(),
                                .layout = layout,
                                .width = 1,
                                .data_bytes = STRIPE_BYTES,
                                .fragment_bytes = STRIPE_BYTES,
                                .positions = 3};

    for (uint32_t position = 0; position < 2; position++)
        stripe.fragments[position] = (struct fragment_row){position + 1, {LEASE, ++next_serial}, 5};
    OK(stripe_insert(db, &stripe));
    return stripe;
}

static struct content_ref add_content(struct db *db, int64_t bucket, const struct id *stripe,
                                      uint32_t offset, uint32_t length)
{
    struct content_ref content = {bucket, id_random()};

    OK(content_create_from(db, &content, bytes_of_string("key"), CLASS_STANDARD,
                           &(struct extent){0, *stripe, offset, length}, 1));
    return content;
}

static void set_layout(struct db *db, int64_t bucket, uint32_t layout)
{
    OK(db_execute(db, "UPDATE buckets SET layout = ?2 WHERE id = ?1", DB_INT(bucket),
                  DB_INT(layout)));
    OK(reshape_start(db, bucket));
}

static struct backlog backlog_now(struct db *db)
{
    struct backlog backlog;

    OK(backlog_load(db, &backlog));
    return backlog;
}

static int64_t references_to(struct db *db, const struct id *stripe)
{
    int64_t count = 0;

    OK(db_select_int(db, &count, "SELECT COUNT(*) FROM extents WHERE stripe = ?1", DB_ID(stripe)));
    return count;
}

static int64_t live_bytes_of(struct db *db, const struct id *stripe)
{
    int64_t bytes = 0;

    OK(db_select_int(db, &bytes, "SELECT live_bytes FROM stripes WHERE id = ?1", DB_ID(stripe)));
    return bytes;
}

static enum status reshape_twice(struct db *db, void *arg)
{
    (void)arg;
    for (unsigned i = 0; i < 10; i++) {
        struct stripe_row stripe = add_stripe(db, i < 4 ? NEW_LAYOUT : OLD_LAYOUT);

        add_content(db, 1, &stripe.id, 0, STRIPE_BYTES);
        OK(db_execute(db, "UPDATE stripes SET outdated = 0"));
    }
    set_layout(db, 1, OLD_LAYOUT);
    OK(reshapes_advance(db, 9));
    set_layout(db, 1, NEW_LAYOUT);
    OK(db_execute(db, "UPDATE stripes SET outdated = 0"));

    unsigned steps = 0;

    while (reshapes_advance(db, 3) == STATUS_OK)
        steps++;
    ck_assert_uint_eq(steps, 4);
    ck_assert_int_eq(backlog_now(db).counts[BACKLOG_OUTDATED], 6);
    ck_assert_int_eq(backlog_now(db).reshaping_buckets, 0);
    return STATUS_OK;
}

START_TEST(a_second_reshape_starts_again)
{
    in_catalog(reshape_twice);
}

static enum status switch_sharers(struct db *db, void *arg)
{
    struct stripe_row old = add_stripe(db, OLD_LAYOUT);
    struct stripe_row next = add_stripe(db, NEW_LAYOUT);
    struct rewrite_source *sources = NULL;
    size_t count = 0;

    (void)arg;
    set_layout(db, 2, NEW_LAYOUT);
    add_content(db, 1, &old.id, 100, 50);
    add_content(db, 2, &old.id, 100, 50);
    add_content(db, 2, &old.id, 100, 50);
    OK(rewrite_sources_load(db, &old.id, &sources, &count));
    ck_assert_uint_eq(count, 2);

    struct rewrite_source *source = &sources[sources[1].target_layout == NEW_LAYOUT];

    ck_assert(!source->sole);
    ck_assert_uint_eq(source->range_count, 1);
    ck_assert_uint_eq(source->live_bytes, 50);

    struct range_switch range = {old.id, OLD_LAYOUT, CLASS_STANDARD,         100,
                                 50,     0,          source->ranges->sharers};
    struct switch_page page = {next.id, NEW_LAYOUT, .ranges = &range, .count = 1};

    ck_assert_uint_eq(range.sharers, 2);
    for (unsigned i = 0; i < SWITCH_MAX_SHARERS; i++)
        add_content(db, 2, &old.id, 100, 50); /* copies made since the read */
    OK(ranges_switch(db, &page));
    ck_assert(page.finished == 0 && page.extents == SWITCH_MAX_SHARERS);
    OK(stripes_review_outdated(db, &old.id, 1));
    ck_assert_int_eq(backlog_now(db).counts[BACKLOG_OUTDATED], 1);

    OK(ranges_switch(db, &page));
    ck_assert(page.finished == 1 && page.extents == 2);
    OK(stripes_review_outdated(db, &old.id, 1));
    ck_assert_int_eq(backlog_now(db).counts[BACKLOG_OUTDATED], 0);
    ck_assert_int_eq(references_to(db, &old.id), 1);
    ck_assert_int_eq(references_to(db, &next.id), SWITCH_MAX_SHARERS + 2);
    ck_assert_int_eq(live_bytes_of(db, &old.id), 50);
    ck_assert_int_eq(live_bytes_of(db, &next.id), 50);
    rewrite_source_free(&sources[0]);
    rewrite_source_free(&sources[1]);
    free(sources);
    return STATUS_OK;
}

START_TEST(a_switch_takes_every_sharer_of_its_layout)
{
    in_catalog(switch_sharers);
}

static enum status switch_range_twice(struct db *db, void *arg)
{
    struct stripe_row old = add_stripe(db, OLD_LAYOUT);
    struct stripe_row next = add_stripe(db, OLD_LAYOUT);
    struct range_switch ranges[] = {{old.id, OLD_LAYOUT, CLASS_STANDARD, 100, 50, 0, 1},
                                    {old.id, OLD_LAYOUT, CLASS_STANDARD, 100, 50, 50, 1}};
    struct switch_page page = {next.id, OLD_LAYOUT, .ranges = ranges, .count = 2};

    (void)arg;
    add_content(db, 1, &old.id, 100, 50);
    OK(ranges_switch(db, &page));
    ck_assert_uint_eq(page.extents, 1);
    ck_assert_int_eq(live_bytes_of(db, &old.id), 0);
    ck_assert_int_eq(live_bytes_of(db, &next.id), 50);

    OK(stripe_retire(db, &old.id));
    ranges[0] = (struct range_switch){next.id, OLD_LAYOUT, CLASS_STANDARD, 0, 50, 0, 1};
    page = (struct switch_page){old.id, OLD_LAYOUT, .ranges = ranges, .count = 1};
    ck_assert_int_eq(ranges_switch(db, &page), STATUS_STALE);
    return STATUS_OK;
}

START_TEST(a_range_is_switched_once_and_never_to_a_retired_stripe)
{
    in_catalog(switch_range_twice);
}

static enum status retire_key(struct db *db, void *arg)
{
    struct stripe_row stripe = add_stripe(db, OLD_LAYOUT);
    struct rewrite_source *sources = NULL;
    size_t count = 0;

    (void)arg;
    OK(master_key_store(db, &(struct master_key_row){.version = 1, .state = MASTER_KEY_RETIRING}));
    OK(db_execute(db, "UPDATE stripes SET key_id = 1"));

    struct content_ref content = add_content(db, 1, &stripe.id, 0, STRIPE_BYTES);

    OK(stripes_review_outdated(db, &stripe.id, 1));
    ck_assert_int_eq(backlog_now(db).counts[BACKLOG_OUTDATED], 1);
    OK(rewrite_sources_load(db, &stripe.id, &sources, &count));
    ck_assert(count == 1 && sources->has_retiring_key);
    OK(content_release(db, &content));
    OK(destruction_step(db, INT64_MAX));
    OK(stripes_review_outdated(db, &stripe.id, 1));
    ck_assert_int_eq(backlog_now(db).counts[BACKLOG_OUTDATED], 0);
    rewrite_source_free(sources);
    free(sources);
    return STATUS_OK;
}

START_TEST(a_retiring_key_keeps_a_stripe_outdated_while_it_is_in_use)
{
    in_catalog(retire_key);
}

static enum status judge_orphans(struct db *db, void *arg)
{
    struct stripe_row stripe = add_stripe(db, OLD_LAYOUT);
    struct stored_copy named = {stripe.id, 0, stripe.fragments[0].copy};
    struct stored_copy stray = {stripe.id, 0, {LEASE, ++next_serial}};
    struct stored_copy foreign = {stripe.id, 0, {LEASE + 1, 1}};

    (void)arg;
    ck_assert_int_eq(copy_standing(db, 1, &stray), COPY_ACCOUNTED_FOR);
    OK(lease_end(db, LEASE));
    ck_assert_int_eq(copy_standing(db, 1, &stray), COPY_SPARE);
    ck_assert_int_eq(copy_standing(db, 1, &(struct stored_copy){id_timed(), 0, stray.copy}),
                     COPY_ORPHAN);
    ck_assert_int_eq(copy_standing(db, 1, &named), COPY_ACCOUNTED_FOR);
    ck_assert_int_eq(copy_standing(db, 1, &foreign), COPY_ACCOUNTED_FOR);
    OK(garbage_add(db, &stray.stripe, 0, 1, stray.copy));
    ck_assert_int_eq(copy_standing(db, 1, &stray), COPY_ACCOUNTED_FOR);
    return STATUS_OK;
}

START_TEST(an_orphan_needs_a_known_and_ended_lease)
{
    in_catalog(judge_orphans);
}

static enum status sweep_disks(struct db *db, void *arg)
{
    uint64_t lease = LEASE;
    uint64_t found[2];

    (void)arg;
    OK(sweep_record(db, 1, &lease, 1)); /* too early to count */
    OK(lease_end(db, LEASE));
    ck_assert_uint_eq(leases_to_sweep(db, 1, db_now_ms(db) - 1, INT64_MIN, found, 2), 0);
    ck_assert_uint_eq(leases_to_sweep(db, 1, db_now_ms(db), INT64_MIN, found, 2), 1);
    OK(sweep_record(db, 1, &lease, 1));
    OK(sweep_record(db, 2, &lease, 1));
    ck_assert_uint_eq(leases_to_sweep(db, 1, db_now_ms(db), INT64_MIN, found, 2), 0);
    OK(disk_set_state(db, 3, DISK_DRAINING));
    ck_assert_uint_eq(leases_fully_searched(db, found, 2), 0);
    OK(disk_set_state(db, 3, DISK_ABSENT));
    ck_assert_uint_eq(leases_fully_searched(db, found, 2), 1);
    OK(lease_mark_swept(db, found[0]));
    ck_assert_uint_eq(leases_fully_searched(db, found, 2), 0);
    ck_assert(!db_exists(db, "SELECT 1 FROM sweeps"));
    return STATUS_OK;
}

START_TEST(a_lease_is_swept_when_every_disk_has_answered)
{
    in_catalog(sweep_disks);
}

static enum status forget_leases(struct db *db, void *arg)
{
    struct garbage_row deleted = {.stored = {id_timed(), 0, {LEASE, 1}}};

    (void)arg;
    OK(lease_end(db, LEASE));
    OK(db_execute(db, "UPDATE leases SET expires_at = 1"));
    ck_assert(!old_leases_exist(db));
    OK(lease_mark_swept(db, LEASE));
    ck_assert(old_leases_exist(db));
    OK(garbage_forget(db, 1, &deleted, 1));
    ck_assert(!old_leases_exist(db));

    OK(db_execute(db, "UPDATE leases SET expires_at = 1"));
    OK(old_leases_forget(db, 1));
    ck_assert_int_eq(copy_standing(db, 1, &deleted.stored), COPY_ACCOUNTED_FOR);
    OK(garbage_forget(db, 1, &deleted, 1));
    ck_assert_int_eq(copy_standing(db, 1, &deleted.stored), COPY_ORPHAN);
    return STATUS_OK;
}

START_TEST(a_lease_is_forgotten_long_after_its_last_delete)
{
    in_catalog(forget_leases);
}

static enum status relocate_stale(struct db *db, void *arg)
{
    struct stripe_row seen = add_stripe(db, OLD_LAYOUT);
    struct fragment_row next[STRIPE_MAX_POSITIONS] = {{3, {LEASE, ++next_serial}, 5}};
    struct stripe_edit edit;

    (void)arg;
    OK(fragment_mark_damaged(db, &seen.id, 1, seen.fragments[1].copy));
    ck_assert_int_eq(stripe_relocate(db, &seen, 1, next, false), STATUS_CONFLICT);
    next[1] = (struct fragment_row){2, {LEASE, ++next_serial}, 5};
    OK(stripe_edit_load(db, &seen.id, &edit));
    OK(edit_switch(db, &edit, 2, seen.fragments, next));
    OK(stripe_edit_store(db, &edit));
    ck_assert_int_eq(stripe_relocate(db, &seen, 1, next, false), STATUS_CONFLICT);
    OK(stripe_load(db, &seen.id, &seen));
    OK(disk_set_state(db, 3, DISK_DRAINING));
    ck_assert_int_eq(stripe_relocate(db, &seen, 1, next, false), STATUS_CONFLICT);
    OK(disk_set_state(db, 3, DISK_ACTIVE));
    OK(stripe_relocate(db, &seen, 1, next, true));
    OK(stripe_load(db, &seen.id, &seen));
    ck_assert_uint_eq(seen.fragments[0].disk, 3);
    ck_assert(seen.misplaced);
    return STATUS_OK;
}

START_TEST(a_move_needs_the_whole_stripe_unchanged)
{
    in_catalog(relocate_stale);
}

static enum status relocate_both(struct db *db, void *arg)
{
    struct stripe_row seen = add_stripe(db, OLD_LAYOUT);
    struct fragment_row next[STRIPE_MAX_POSITIONS] = {{2, {LEASE, next_serial + 1}, 5},
                                                      {2, {LEASE, next_serial + 2}, 5}};
    int64_t garbage;

    (void)arg;
    next_serial += 2;
    ck_assert_int_eq(stripe_relocate(db, &seen, 3, next, false), STATUS_CONFLICT);
    next[1].disk = 1;
    ck_assert_int_eq(stripe_relocate(db, &seen, 1, next, false), STATUS_CONFLICT);
    OK(stripe_relocate(db, &seen, 3, next, false));
    OK(stripe_load(db, &seen.id, &seen));
    ck_assert_uint_eq(seen.fragments[0].disk, 2);
    ck_assert_uint_eq(seen.fragments[1].disk, 1);
    OK(db_select_int(db, &garbage, "SELECT COUNT(*) FROM garbage WHERE disk = position + 1"));
    ck_assert_int_eq(garbage, 2);
    return STATUS_OK;
}

START_TEST(fragments_may_trade_disks_but_not_share_one)
{
    in_catalog(relocate_both);
}

static uint64_t engine_steps;

static int count_step(void *arg)
{
    (void)arg;
    engine_steps++;
    return 0;
}

static int count_steps_of(sqlite3 *connection)
{
    sqlite3_progress_handler(connection, 1, count_step, NULL);
    return SQLITE_OK;
}

static void search_rewrites(struct db *db)
{
    struct rewrite_filter filter = {stripe_highest_id(db), INT64_MAX, 70, false};
    struct id ids[4];
    int64_t count;

    for (enum rewrite_reason reason = REWRITE_OUTDATED; reason <= REWRITE_SMALL; reason++) {
        struct rewrite_search search = {.reason = reason, .layout = OLD_LAYOUT};

        rewrite_search_rank(db, &search, &search.rank);
        ck_assert_uint_eq(rewrite_search_next(db, &filter, &search, ids, ARRAY_SIZE(ids)), 0);
    }
    ck_assert_uint_eq(small_layout_after(db, 0), 0);
    OK(rewrite_estimate(db, &filter, &count));
}

static uint64_t steps_to_find_no_work(struct db *db)
{
    uint64_t before = engine_steps;
    struct garbage_row garbage;
    struct move_page page;
    uint64_t lease;
    size_t count;

    search_rewrites(db);
    backlog_now(db);
    ck_assert(!unused_stripes_exist(db));
    OK(unused_stripes_retire(db, 1, &count));
    ck_assert_uint_eq(garbage_load(db, 1, INT64_MAX, &garbage, 1), 0);
    ck_assert_uint_eq(leases_to_sweep(db, 1, INT64_MAX, INT64_MIN, &lease, 1), 0);
    ck_assert_uint_eq(leases_fully_searched(db, &lease, 1), 0);
    ck_assert_int_eq(move_page_misplaced(db, &(struct id){0}, &page), STATUS_NOT_FOUND);
    ck_assert_int_eq(move_page_on_disk(db, 3, &(struct id){0}, &page), STATUS_NOT_FOUND);
    return engine_steps - before;
}

static void add_history(struct db *db, unsigned stripes)
{
    for (unsigned i = 0; i < stripes; i++) {
        struct stripe_row stripe = add_stripe(db, OLD_LAYOUT);
        uint64_t lease = LEASE + next_serial;

        add_content(db, 1, &stripe.id, 0, STRIPE_BYTES);
        OK(lease_open(db, lease, "test", 1));
        OK(lease_end(db, lease));
        OK(lease_mark_swept(db, lease));
    }
}

static enum status search_growing_catalog(struct db *db, void *arg)
{
    (void)arg;
    add_history(db, 10);
    steps_to_find_no_work(db); /* prepares the statements */

    uint64_t small = steps_to_find_no_work(db);

    add_history(db, 1000);
    ck_assert_uint_gt(small, 0);
    ck_assert_uint_lt(steps_to_find_no_work(db), 2 * small);
    return STATUS_OK;
}

START_TEST(looking_for_work_costs_the_same_in_a_larger_catalog)
{
    if (getenv("TEST_POSTGRES")) {
        unit_skip("it counts SQLite's steps");
        return;
    }

    sqlite3_auto_extension((void (*)(void))count_steps_of);
    in_catalog(search_growing_catalog);
    sqlite3_reset_auto_extension();
}

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, a_second_reshape_starts_again);
    tcase_add_test(tests, a_switch_takes_every_sharer_of_its_layout);
    tcase_add_test(tests, a_range_is_switched_once_and_never_to_a_retired_stripe);
    tcase_add_test(tests, a_retiring_key_keeps_a_stripe_outdated_while_it_is_in_use);
    tcase_add_test(tests, an_orphan_needs_a_known_and_ended_lease);
    tcase_add_test(tests, a_lease_is_swept_when_every_disk_has_answered);
    tcase_add_test(tests, a_lease_is_forgotten_long_after_its_last_delete);
    tcase_add_test(tests, a_move_needs_the_whole_stripe_unchanged);
    tcase_add_test(tests, fragments_may_trade_disks_but_not_share_one);
    tcase_add_test(tests, looking_for_work_costs_the_same_in_a_larger_catalog);
}

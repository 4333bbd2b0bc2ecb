/* The transactions that the invariants rest on, against a real database. */
#include "common/catalog/jobs/switches.h"
#include "tests/unit/support/catalog_rig.h"
#include "tests/unit/support/unit.h"

#include "common/base/runtime/loop.h"
#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/cluster/cluster_map.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/data/assembly.h"
#include "common/catalog/data/pins.h"
#include "common/catalog/data/revocation.h"
#include "common/catalog/data/stripe_edit.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/engine/driver.h"
#include "common/catalog/jobs/destruction.h"
#include "common/catalog/journal/journal.h"

#define OK(call) ck_assert_int_eq((call), STATUS_OK)

enum {
    LEASE = 77,
    LAYOUT = 5,
    DISKS = 4,
    STRIPE_BYTES = 1000
};

static char *url;
static struct db *db;

static void create_catalog(void)
{
    struct catalog *catalog;
    struct id cluster = id_random();

    url = unit_catalog_url();
    OK(catalog_create(url, &cluster, LAYOUT, &catalog, NULL));
    catalog_close(catalog);
}

/* Leaves `db` in a write transaction, with a node, its disks and an open lease. */
static void begin(void)
{
    uint32_t node;
    struct id uuid = id_random();

    create_catalog();
    OK(db_open(url, DB_WRITE, &db, NULL));
    OK(db_begin(db));
    OK(node_insert(db, &uuid, "n", "z", &node));
    for (uint32_t i = 0, disk; i < DISKS; i++) {
        uuid = id_random();
        OK(disk_insert(db, &uuid, node, "/d", DISK_ACTIVE, &disk));
    }
    OK(lease_open(db, LEASE, "test", 1000));
}

static void end(void)
{
    OK(db_finish(db, STATUS_OK));
    db_close(db);
    free(url);
}

static int64_t number(const char *sql)
{
    int64_t value = -1;
    OK(db_select_int(db, &value, sql));
    return value;
}

static struct stripe_row make_stripe(void)
{
    static uint32_t serial;
    struct stripe_row stripe = {.id = id_timed(),
                                .layout = LAYOUT,
                                .width = 1,
                                .data_bytes = STRIPE_BYTES,
                                .fragment_bytes = 1024,
                                .positions = 7};
    for (uint32_t i = 0; i < 3; i++)
        stripe.fragments[i] = (struct fragment_row){i + 1, {LEASE, ++serial}, UINT64_MAX - i};
    return stripe;
}

static struct content_ref store_content(const struct stripe_row *stripe, struct extent *extent)
{
    struct content_ref content = {1, id_timed()};
    *extent = (struct extent){0, stripe->id, 0, STRIPE_BYTES};
    OK(stripe_insert(db, stripe));
    OK(content_create_from(db, &content, bytes_of_string("k"), CLASS_STANDARD, extent, 1));
    return content;
}

static void collect(void)
{
    uint64_t horizon;

    OK(db_execute(db, "UPDATE cluster SET sequence = sequence + 1"));
    OK(destruction_horizon(db, &horizon));
    while (destruction_is_due(db, horizon))
        OK(destruction_step(db, horizon));
}

START_TEST(a_commit_under_an_ended_lease_fails)
{
    begin();
    struct stripe_row stripe = make_stripe();
    OK(lease_end(db, LEASE));
    ck_assert_int_eq(stripe_insert(db, &stripe), STATUS_REVOKED);
    ck_assert_int_eq(lease_renew(db, LEASE, 1000), STATUS_REVOKED);
    ck_assert_int_eq(number("SELECT COUNT(*) FROM stripes"), 0);
    end();
}
END_TEST

START_TEST(a_commit_onto_a_retired_disk_records_damage)
{
    begin();
    struct stripe_row stripe = make_stripe();
    struct stripe_row loaded;
    stripe.fragments[2] = (struct fragment_row){.checksum = 9};
    OK(disk_set_state(db, 1, DISK_RETIRED));
    OK(stripe_insert(db, &stripe));
    OK(stripe_load(db, &stripe.id, &loaded));
    ck_assert_uint_eq(loaded.damaged, 5);
    ck_assert_uint_eq(loaded.fragments[1].checksum, UINT64_MAX - 1);
    end();
}
END_TEST

START_TEST(a_commit_in_an_outdated_layout_queues_a_rewrite)
{
    begin();
    struct stripe_row stripe = make_stripe();
    struct extent extent;
    OK(db_execute(db, "INSERT INTO buckets (id, name, layout) VALUES (1, 'b', 6)"));
    store_content(&stripe, &extent);
    ck_assert_int_eq(number("SELECT outdated FROM stripes"), 1);
    end();
}
END_TEST

START_TEST(deleting_an_original_keeps_its_copy)
{
    begin();
    struct stripe_row stripe = make_stripe();
    struct extent extent;
    struct content_ref original = store_content(&stripe, &extent);
    struct content_ref copy = {1, id_timed()};
    struct totals totals;

    struct assembly_source source = {original, STRIPE_BYTES};
    struct assembly assembly = {copy, &source, 1, LEASE, CLASS_STANDARD};
    bool fits;
    OK(assembly_try_whole(db, &assembly, bytes_of_string("copy"), &fits));
    ck_assert(fits);
    OK(totals_load(db, &totals));
    ck_assert_int_eq(totals.logical_bytes, 2 * STRIPE_BYTES);
    ck_assert_int_eq(totals.live_bytes, STRIPE_BYTES);

    OK(content_release(db, &original));
    collect();
    ck_assert_int_eq(number("SELECT live_bytes FROM stripes"), STRIPE_BYTES);
    ck_assert_int_eq(stripe_retire(db, &stripe.id), STATUS_CONFLICT);
    ck_assert_int_eq(assembly_try_whole(db, &assembly, bytes_of_string("copy"), &fits),
                     STATUS_STALE);

    OK(content_release(db, &copy));
    collect();
    OK(stripe_retire(db, &stripe.id));
    ck_assert_int_eq(number("SELECT COUNT(*) FROM garbage"), 3);
    ck_assert_int_eq(
        content_create_from(db, &copy, bytes_of_string("k"), CLASS_STANDARD, &extent, 1),
        STATUS_STALE);
    OK(totals_load(db, &totals));
    ck_assert_mem_eq(&totals, &(struct totals){0}, sizeof totals);
    ck_assert_int_eq(number("SELECT SUM(bytes + fragments) FROM disks"), 0);
    end();
}
END_TEST

START_TEST(a_pin_keeps_a_deleted_content_until_its_lease_ends)
{
    begin();
    struct stripe_row stripe = make_stripe();
    struct extent extent;
    struct content_ref content = store_content(&stripe, &extent);
    struct content_map map = {0};

    OK(content_pin(db, &content, (struct copy_id){LEASE, 1}));
    OK(content_pin(db, &content, (struct copy_id){LEASE, 2}));
    OK(content_release(db, &content));
    OK(content_unpin(db, (struct copy_id){LEASE, 1}));
    collect();
    OK(content_map_load(db, &content, 10, 5, &map));
    ck_assert_uint_eq(map.count, 1);

    OK(lease_end(db, LEASE));
    collect();
    ck_assert_int_eq(content_map_load(db, &content, 10, 5, &map), STATUS_STALE);
    ck_assert_int_eq(number("SELECT live_bytes FROM stripes"), 0);
    end();
}
END_TEST

static enum status switch_first(const struct stripe_row *seen, const struct fragment_row *next)
{
    struct fragment_row places[STRIPE_MAX_POSITIONS] = {*next};
    struct stripe_edit edit;

    OK(stripe_edit_load(db, &seen->id, &edit));
    TRY(edit_switch(db, &edit, 1, seen->fragments, places));
    return stripe_edit_store(db, &edit);
}

START_TEST(only_unchanged_rows_are_switched)
{
    begin();
    struct stripe_row stripe = make_stripe();
    struct stripe_row rewritten = make_stripe();
    struct extent extent;
    store_content(&stripe, &extent);
    struct fragment_row *old = &stripe.fragments[0];
    struct fragment_row next = {DISKS, {LEASE, 100}, old->checksum};
    struct fragment_row crowded = {2, {LEASE, 101}, old->checksum};
    struct fragment_row wrong = {DISKS, {LEASE, 102}, 1};

    ck_assert_int_eq(switch_first(&stripe, &crowded), STATUS_CONFLICT);
    ck_assert_int_eq(switch_first(&stripe, &wrong), STATUS_CONFLICT);
    OK(fragment_mark_damaged(db, &stripe.id, 0, old->copy));
    OK(switch_first(&stripe, &next));
    ck_assert_int_eq(switch_first(&stripe, &next), STATUS_CONFLICT);
    OK(fragment_mark_damaged(db, &stripe.id, 0, old->copy));
    ck_assert_int_eq(number("SELECT COUNT(*) FROM damage"), 0);
    ck_assert_int_eq(number("SELECT serial FROM garbage"), old->copy.serial);

    OK(stripe_insert(db, &rewritten));
    struct range_switch range = {stripe.id, rewritten.layout, .offset = extent.stripe_offset,
                                 .length = extent.length};
    struct switch_page page = {rewritten.id, rewritten.layout, .ranges = &range, .count = 1};
    OK(ranges_switch(db, &page));
    ck_assert_uint_eq(page.extents, 1);
    OK(ranges_switch(db, &page));
    ck_assert_uint_eq(page.extents, 0);
    OK(stripe_retire(db, &stripe.id));
    end();
}
END_TEST

struct change {
    const char *name;
    enum status ends_with;
    enum status answer;
    size_t *pending;
};

static enum status run_change(struct db *transaction, void *arg)
{
    struct change *change = arg;
    TRY(setting_set(transaction, change->name, "1"));
    if (change->ends_with != STATUS_CONFLICT)
        return change->ends_with;

    /* A broken constraint sticks, although it is overlooked here. */
    db_execute(transaction, "INSERT INTO settings VALUES (?1, '2')", DB_TEXT(change->name));
    return STATUS_OK;
}

static void on_changed(enum status status, void *arg)
{
    struct change *change = arg;
    change->answer = status;
    --*change->pending;
}

static enum status load_map(struct db *transaction, void *map)
{
    return cluster_map_load(transaction, map);
}

START_TEST(a_failed_write_is_undone_alone)
{
    struct catalog *catalog;
    struct loop *loop = loop_new();
    struct cluster_map map = {0};
    size_t pending = 4;
    struct change changes[] = {{"a", STATUS_OK, .pending = &pending},
                               {"b", STATUS_DENIED, .pending = &pending},
                               {"c", STATUS_CONFLICT, .pending = &pending},
                               {"d", STATUS_OK, .pending = &pending}};

    create_catalog();
    OK(catalog_open(url, 1, &catalog, NULL));
    for (size_t i = 0; i < ARRAY_SIZE(changes); i++)
        catalog_write(catalog, loop, run_change, on_changed, &changes[i]);
    while (pending > 0)
        loop_run_once(loop);
    for (size_t i = 0; i < ARRAY_SIZE(changes); i++)
        ck_assert_int_eq(changes[i].answer, changes[i].ends_with);

    OK(catalog_read_wait(catalog, load_map, &map));
    ck_assert_uint_eq(map.setting_count, 2);
    ck_assert_str_eq(map.settings[1].name, "d");
    cluster_map_free(&map);
    catalog_close(catalog);
    loop_free(loop);
    free(url);
}
END_TEST

static enum status load_head(struct db *transaction, void *head)
{
    return cluster_head_load(transaction, head);
}

static enum status check_watermark(struct catalog *catalog, struct loop *loop,
                                   struct watermark seen)
{
    size_t pending = 1;
    struct change check = {.pending = &pending};
    catalog_check_watermark(catalog, loop, seen, on_changed, &check);
    while (pending > 0)
        loop_run_once(loop);
    return check.answer;
}

START_TEST(a_restored_catalog_is_fenced_even_after_it_has_counted_further)
{
    struct catalog *catalog;
    struct loop *loop = loop_new();
    struct cluster_head backup;
    struct change change = {.name = "a"};

    create_catalog();
    OK(catalog_open(url, 1, &catalog, NULL));
    OK(catalog_read_wait(catalog, load_head, &backup));
    catalog_close(catalog);

    /* As if the original had made one more commit before the backup was opened. */
    struct watermark lost = {backup.watermark.epoch, backup.watermark.sequence + 1};
    OK(catalog_open(url, 1, &catalog, NULL));
    OK(catalog_write_wait(catalog, run_change, &change));
    OK(check_watermark(catalog, loop, backup.watermark));
    ck_assert_int_eq(check_watermark(catalog, loop, lost), STATUS_READ_ONLY);
    ck_assert_int_eq(catalog_write_wait(catalog, run_change, &change), STATUS_READ_ONLY);

    OK(catalog_accept(catalog, NULL, NULL));
    OK(check_watermark(catalog, loop, lost));
    OK(catalog_write_wait(catalog, run_change, &change));
    catalog_close(catalog);
    loop_free(loop);
    free(url);
}
END_TEST

START_TEST(a_catalog_is_never_made_by_opening_nor_overwritten_nor_misread)
{
    struct catalog *catalog;
    struct error error;
    struct id cluster = id_random();
    char *nowhere = unit_catalog_url();

    ck_assert_int_eq(catalog_open(nowhere, 1, &catalog, NULL), STATUS_NOT_FOUND);
    begin();
    OK(db_execute(db, "UPDATE format SET incompatible = ?1", DB_INT(INT64_C(1) << 40)));
    OK(db_finish(db, STATUS_OK));
    ck_assert_int_eq(catalog_create(url, &cluster, LAYOUT, &catalog, &error), STATUS_EXISTS);
    ck_assert_int_eq(catalog_open(url, 1, &catalog, &error), STATUS_UNSUPPORTED);
    ck_assert_ptr_nonnull(strstr(error.message, "upgrade stripestore"));
    OK(db_begin(db));
    end();
    free(nowhere);
}
END_TEST

START_TEST(a_claim_on_the_checkpoint_lapses_with_its_lease)
{
    struct journal_batch first = {.lease = LEASE};
    struct journal_batch second = {.lease = LEASE + 1};

    begin();
    OK(lease_renew(db, first.lease, 3600000));
    OK(lease_open(db, second.lease, "other", 3600000));
    OK(journal_claim_checkpoint(db, &first));
    ck_assert_int_eq(journal_claim_checkpoint(db, &second), STATUS_CONFLICT);

    /* With no repaird to revoke it, the lease of a dead process stays open. */
    OK(db_execute(db, "UPDATE leases SET expires_at = 1 WHERE id = ?1", DB_INT(first.lease)));
    OK(journal_claim_checkpoint(db, &second));
    ck_assert_int_eq(journal_record_checkpoint(db, &first), STATUS_CONFLICT);
    OK(journal_record_checkpoint(db, &second));
    end();
}
END_TEST

static struct journal_batch claim_checkpoint(size_t parts)
{
    struct journal_batch checkpoint = {
        .lease = LEASE, .stripes = xcalloc(parts, sizeof(struct stripe_row)), .count = parts};

    OK(journal_claim_checkpoint(db, &checkpoint));
    for (size_t i = 0; i < parts; i++) {
        checkpoint.stripes[i] = make_stripe();
        checkpoint.stripes[i].id.bytes[0] = JOURNAL_ID_PREFIX;
        checkpoint.stripes[i].flags = STRIPE_JOURNAL;
    }
    return checkpoint;
}

static void record_page(struct journal_batch *checkpoint)
{
    OK(journal_record_checkpoint(db, checkpoint));
    checkpoint->recorded = journal_checkpoint_page_end(checkpoint);
}

static void expect_stripes_after_retiring(const struct journal_batch *checkpoint, size_t count)
{
    for (bool more = true; more;)
        OK(journal_retire_segments(db, checkpoint, &more));
    ck_assert_int_eq(number("SELECT COUNT(*) FROM stripes"), count);
    for (size_t i = 0; i < checkpoint->count; i++)
        ck_assert(stripe_exists(db, &checkpoint->stripes[i].id));
}

START_TEST(a_checkpoint_replaces_the_last_only_with_its_last_page)
{
    begin();
    struct journal_batch first = claim_checkpoint(2);
    record_page(&first);

    struct journal_batch given_up = claim_checkpoint(CHECKPOINT_PAGE_STRIPES + 1);
    record_page(&given_up);
    OK(journal_drop_claim(db, LEASE));
    ck_assert_int_eq(journal_record_checkpoint(db, &given_up), STATUS_CONFLICT);
    expect_stripes_after_retiring(&first, first.count + CHECKPOINT_PAGE_STRIPES);

    struct journal_batch second = claim_checkpoint(2 * CHECKPOINT_PAGE_STRIPES + 1);
    record_page(&second);
    record_page(&second);
    expect_stripes_after_retiring(&first, first.count + second.recorded);
    record_page(&second);
    expect_stripes_after_retiring(&second, second.count);
    ck_assert_int_eq(number("SELECT checkpoint_bytes FROM journal"),
                     second.count * second.stripes[0].data_bytes);
    free(first.stripes);
    free(given_up.stripes);
    free(second.stripes);
    end();
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, a_commit_under_an_ended_lease_fails);
    tcase_add_test(tests, a_commit_onto_a_retired_disk_records_damage);
    tcase_add_test(tests, a_commit_in_an_outdated_layout_queues_a_rewrite);
    tcase_add_test(tests, deleting_an_original_keeps_its_copy);
    tcase_add_test(tests, a_pin_keeps_a_deleted_content_until_its_lease_ends);
    tcase_add_test(tests, only_unchanged_rows_are_switched);
    tcase_add_test(tests, a_claim_on_the_checkpoint_lapses_with_its_lease);
    tcase_add_test(tests, a_checkpoint_replaces_the_last_only_with_its_last_page);
    tcase_add_test(tests, a_failed_write_is_undone_alone);
    tcase_add_test(tests, a_restored_catalog_is_fenced_even_after_it_has_counted_further);
    tcase_add_test(tests, a_catalog_is_never_made_by_opening_nor_overwritten_nor_misread);
}

/* The order of versions that come from elsewhere. Two buckets stand for two sites. */
#include <stdio.h>

#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/names/listing.h"
#include "common/catalog/names/origins.h"
#include "tests/unit/support/catalog_rig.h"
#include "tests/unit/support/unit.h"

#define KEY bytes_of_string("key")

enum {
    SEEDS = 12,
    STEPS = 30,
    MOST_VERSIONS = 2 * SETTLE_BATCH_VERSIONS,
    EPOCH_MS = 1000000
};

static struct bucket new_site(struct db *db)
{
    static unsigned count;
    struct bucket site = {0};

    snprintf(site.name, sizeof site.name, "site%u", count++);
    ck_assert_int_eq(bucket_create(db, &site), STATUS_OK);
    site.versioning = VERSIONING_ENABLED;
    ck_assert_int_eq(bucket_update(db, &site), STATUS_OK);
    return site;
}

/* Newest first. */
struct ids {
    struct version_id ids[MOST_VERSIONS];
    size_t count;
};

static bool note_id(struct bytes key, const struct version *version, void *arg)
{
    struct ids *ids = arg;

    (void)key;
    ck_assert_int_eq(version->replaced_ms == 0, ids->count == 0);
    ids->ids[ids->count++] = version_id(version);
    return true;
}

static struct ids ids_at(struct db *db, const struct bucket *site)
{
    struct scan scan = {site->id, .first = KEY, .limit = MOST_VERSIONS};
    struct ids ids = {0};

    ck_assert_int_eq(versions_scan(db, &scan, INT64_MIN, note_id, &ids), STATUS_OK);
    return ids;
}

static struct version find(struct db *db, const struct bucket *site, const char *id)
{
    struct version found = {0};

    ck_assert_int_eq(version_find(db, site, KEY, id, &found), STATUS_OK);
    return found;
}

/* An older release stores no order. */
static void write_here(struct db *db, const struct bucket *site, int64_t time_ms, bool is_marker,
                       bool is_by_older_release)
{
    struct content_ref content = {site->id, id_timed()};
    Object__Record record = OBJECT__RECORD__INIT;
    struct version added;

    record.modified_ms = time_ms;
    if (!is_marker)
        ck_assert_int_eq(content_create(db, &content, KEY), STATUS_OK);
    ck_assert_int_eq(version_add(db, site, KEY, is_marker ? NULL : &content.id, &record, &added),
                     STATUS_OK);

    struct version latest = find(db, site, NULL);
    ck_assert_str_eq(latest.id.chars, added.id.chars);
    if (is_by_older_release) {
        Object__Place *place = latest.record->place;

        latest.record->place = NULL;
        ck_assert_int_eq(version_update(db, KEY, &latest), STATUS_OK);
        latest.record->place = place;
    }
    version_free(&latest);
}

struct given {
    const char *id;
    int64_t time_ms;
    int64_t order_us; /* 0 for the time's */
    bool is_marker;
    bool is_import;
    const char *etag;
    enum given_outcome outcome;
};

static enum status give(struct db *db, const struct bucket *site, struct given *given)
{
    struct content_ref content = {site->id, id_timed()};
    Object__Origin origin = OBJECT__ORIGIN__INIT;
    Object__Place place = OBJECT__PLACE__INIT;
    Object__Record record = OBJECT__RECORD__INIT;
    struct version added;

    origin.is_replica = !given->is_import;
    origin.source = given->is_import ? "old" : "";
    origin.etag = (char *)(given->etag ? given->etag : "");
    place.version_id = (char *)(strcmp(given->id, "null") ? given->id : "");
    place.order_us = given->order_us ? given->order_us : given->time_ms * 1000;
    record.modified_ms = given->time_ms;
    record.origin = &origin;
    record.place = &place;
    if (!given->is_marker)
        TRY(content_create(db, &content, KEY));
    return version_add_given(db, site, KEY, given->is_marker ? NULL : &content.id, &record, &added,
                             &given->outcome);
}

static enum given_outcome must_give(struct db *db, const struct bucket *site, struct given given)
{
    ck_assert_int_eq(give(db, site, &given), STATUS_OK);
    return given.outcome;
}

static void send(struct db *db, const struct bucket *from, const struct bucket *to, const char *id)
{
    struct version version = find(db, from, id);

    for (bool is_done = version_order_is_final(&version); !is_done;)
        ck_assert_int_eq(versions_settle(db, from, KEY, 0, &is_done), STATUS_OK);
    version_free(&version);
    version = find(db, from, id);
    must_give(db, to,
              (struct given){id, version.record->modified_ms, version_order_us(&version),
                             .is_marker = version.is_marker});
    version_free(&version);
}

static void exchange_all(struct db *db, const struct bucket sites[2], uint64_t *seed)
{
    for (int from = 0; from < 2; from++) {
        struct ids ids = ids_at(db, &sites[from]);

        while (ids.count) {
            size_t next = random_next(seed) % ids.count;

            send(db, &sites[from], &sites[!from], ids.ids[next].chars);
            ids.ids[next] = ids.ids[--ids.count];
        }
    }
}

/* The versions of `part` stand in `whole` in the same order. */
static void assert_keeps_order(const struct ids *part, const struct ids *whole)
{
    size_t matched = 0;

    for (size_t i = 0; i < whole->count && matched < part->count; i++)
        matched += strcmp(whole->ids[i].chars, part->ids[matched].chars) == 0;
    ck_assert_uint_eq(matched, part->count);
}

static void play(struct db *db, uint64_t seed)
{
    const struct bucket sites[] = {new_site(db), new_site(db)};
    struct ids before[2];
    size_t written = 0;

    /* The clocks show any of a few milliseconds, so they tie and go back all the time. */
    for (unsigned step = 0; step < STEPS; step++) {
        int here = (int)(random_next(&seed) % 2);
        struct ids ids = ids_at(db, &sites[here]);
        bool is_early = step < STEPS / 3;

        if (!is_early && ids.count && random_next(&seed) % 2) {
            send(db, &sites[here], &sites[!here], ids.ids[random_next(&seed) % ids.count].chars);
            continue;
        }
        write_here(db, &sites[here], EPOCH_MS + (int64_t)(random_next(&seed) % 4),
                   random_next(&seed) % 4 == 0, is_early);
        written++;
    }
    for (int i = 0; i < 2; i++)
        before[i] = ids_at(db, &sites[i]);
    exchange_all(db, sites, &seed);

    struct ids after[] = {ids_at(db, &sites[0]), ids_at(db, &sites[1])};
    for (int i = 0; i < 2; i++) {
        ck_assert_uint_eq(after[i].count, written);
        assert_keeps_order(&before[i], &after[i]);
    }
    assert_keeps_order(&after[0], &after[1]);
}

static enum status play_seeds(struct db *db, void *arg)
{
    struct bucket_usage used;
    struct totals totals;
    int64_t buckets;

    (void)arg;
    for (uint64_t seed = 1; seed <= SEEDS; seed++)
        play(db, seed);

    /* A version that came twice has left no content behind. */
    TRY(buckets_sum(db, &buckets, &used));
    TRY(totals_load(db, &totals));
    ck_assert_int_eq(totals.contents, used.objects);
    return STATUS_OK;
}

START_TEST(two_sites_end_with_the_same_order)
{
    run_in_new_catalog(play_seeds);
}
END_TEST

static int64_t replaced_at(struct db *db, const struct bucket *site, const char *id)
{
    struct version version = find(db, site, id);
    int64_t time_ms = version.replaced_ms;

    version_free(&version);
    return time_ms;
}

static enum status give_out_of_order(struct db *db, void *arg)
{
    const struct bucket site = new_site(db);

    (void)arg;
    must_give(db, &site, (struct given){"third", .time_ms = 3000});
    must_give(db, &site, (struct given){"first", .time_ms = 1000});
    ck_assert_int_eq(replaced_at(db, &site, "first"), 3000);
    must_give(db, &site, (struct given){"second", 2000, .is_marker = true});
    must_give(db, &site, (struct given){"fourth", .time_ms = 4000});
    ck_assert_int_eq(replaced_at(db, &site, "first"), 2000);
    ck_assert_int_eq(replaced_at(db, &site, "second"), 3000);
    ck_assert_int_eq(replaced_at(db, &site, "third"), 4000);
    ck_assert_int_eq(give(db, &site, &(struct given){"first", .time_ms = 1001}), STATUS_EXISTS);

    for (struct ids ids = ids_at(db, &site); ids.count; ids = ids_at(db, &site)) {
        struct version latest = find(db, &site, NULL);

        TRY(version_remove(db, &site, KEY, &latest, false));
        version_free(&latest);
    }
    ck_assert(!db_exists(db, "SELECT 1 FROM version_ids"));
    return STATUS_OK;
}

START_TEST(a_version_is_replaced_when_the_next_was_first_written)
{
    run_in_new_catalog(give_out_of_order);
}
END_TEST

static enum status give_nulls(struct db *db, void *arg)
{
    const struct bucket site = new_site(db);

    (void)arg;
    must_give(db, &site, (struct given){"named", .time_ms = 2500});
    ck_assert_int_eq(must_give(db, &site, (struct given){"null", 2000, .etag = "b"}), GIVEN_STORED);
    ck_assert_int_eq(must_give(db, &site, (struct given){"null", 2000, .etag = "b"}),
                     GIVEN_PRESENT);
    ck_assert_int_eq(must_give(db, &site, (struct given){"null", 2000, .etag = "a"}),
                     GIVEN_SUPERSEDED);
    ck_assert_int_eq(must_give(db, &site, (struct given){"null", 1000, .etag = "c"}),
                     GIVEN_SUPERSEDED);
    ck_assert_int_eq(must_give(db, &site, (struct given){"null", 2000, .etag = "c"}), GIVEN_STORED);
    ck_assert_str_eq(ids_at(db, &site).ids[0].chars, "named");
    must_give(db, &site, (struct given){"null", 3000, .is_import = true});
    ck_assert_str_eq(ids_at(db, &site).ids[0].chars, "null");
    ck_assert_int_eq(must_give(db, &site, (struct given){"null", 500, .is_import = true}),
                     GIVEN_STORED);
    ck_assert_str_eq(ids_at(db, &site).ids[0].chars, "named");
    ck_assert_uint_eq(ids_at(db, &site).count, 2);
    return STATUS_OK;
}

START_TEST(the_newer_null_version_stays_unless_both_are_imports)
{
    run_in_new_catalog(give_nulls);
}
END_TEST

static enum status go_below_many(struct db *db, void *arg)
{
    const struct bucket site = new_site(db);
    bool are_many;
    bool is_done;

    (void)arg;
    for (int i = 0; i <= SETTLE_BATCH_VERSIONS; i++)
        write_here(db, &site, EPOCH_MS, true, false);

    struct ids before = ids_at(db, &site);
    TRY(versions_need_settling(db, &site, KEY, 1000, &are_many));
    TRY(versions_settle(db, &site, KEY, 1000, &is_done));
    ck_assert(are_many && !is_done);
    must_give(db, &site, (struct given){"oldest", .time_ms = 1});

    struct ids after = ids_at(db, &site);
    ck_assert_str_eq(after.ids[before.count].chars, "oldest");
    assert_keeps_order(&before, &after);
    return STATUS_OK;
}

START_TEST(a_long_history_is_settled_in_batches)
{
    run_in_new_catalog(go_below_many);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, two_sites_end_with_the_same_order);
    tcase_add_test(tests, a_version_is_replaced_when_the_next_was_first_written);
    tcase_add_test(tests, the_newer_null_version_stays_unless_both_are_imports);
    tcase_add_test(tests, a_long_history_is_settled_in_batches);
}

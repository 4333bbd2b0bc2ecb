/* Writers that race on a few keys, through two catalogs on one database. On PostgreSQL their
 * batches are decided without the lock, and must come out as if each had held it. */
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>

#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/cluster/cluster_map.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/engine/driver.h"
#include "common/catalog/journal/changes.h"
#include "common/catalog/journal/journal.h"
#include "common/catalog/names/versions.h"
#include "tests/unit/support/catalog_rig.h"
#include "tests/unit/support/unit.h"

#define OK(call) ck_assert_int_eq((call), STATUS_OK)

enum {
    LEASE = 77,
    LAYOUT = 5,
    DISKS = 3,
    WRITERS = 16,
    STEPS = 60,
    QUOTA_OBJECTS = 5
};

enum kind {
    PLAIN,
    VERSIONED,
    SUSPENDED, /* once it has had versions */
    LIMITED,
    COUNTING, /* each object is a byte larger than the one that it replaces */
    KIND_COUNT
};

struct writer {
    pthread_t thread;
    struct catalog *catalog;
    uint64_t seed;
    unsigned keys;
    unsigned counted;

    /* Of one step. */
    enum kind kind;
    char key[16];
    unsigned choice;
    struct stripe_row stripe;
    struct id content;
};

static int64_t bucket_ids[KIND_COUNT];

static enum status put(struct db *db, const struct writer *writer, const struct bucket *bucket,
                       uint32_t size)
{
    struct bytes key = bytes_of_string(writer->key);
    struct extent extent = {0, writer->stripe.id, 0, size};
    Object__Record record = OBJECT__RECORD__INIT;
    struct version added;

    record.size = size;
    record.modified_ms = db_now_ms(db);
    TRY(stripe_insert(db, &writer->stripe));
    TRY(content_create_written(db, &(struct content_ref){bucket->id, writer->content}, key,
                               CLASS_STANDARD, &extent, 1));
    return version_add(db, bucket, key, &writer->content, &record, &added);
}

static enum status step(struct db *db, void *arg)
{
    const struct writer *writer = arg;
    struct bytes key = bytes_of_string(writer->key);
    struct version found = {0};
    struct version added;
    struct bucket bucket;

    TRY(bucket_load_rules(db, bucket_ids[writer->kind], &bucket));

    enum status status =
        version_find(db, &bucket, key, writer->choice == 0 ? "null" : NULL, &found);
    if (status != STATUS_OK && status != STATUS_NOT_FOUND)
        return status;
    if (writer->kind == COUNTING)
        status = put(db, writer, &bucket, found.record ? (uint32_t)found.record->size + 1 : 1);
    else if (writer->choice < 3 && found.record)
        status = version_remove(db, &bucket, key, &found, false);
    else if (writer->choice == 3 && bucket.versioning != VERSIONING_NEVER)
        status = version_add_marker(db, &bucket, key, "", &added);
    else
        status = put(db, writer, &bucket, 1 + writer->choice);
    version_free(&found);
    return status;
}

static void *write_steps(void *arg)
{
    static atomic_uint serial;
    struct writer *writer = arg;

    for (unsigned i = 0; i < STEPS / 2; i++) {
        writer->kind = random_next(&writer->seed) % KIND_COUNT;
        writer->choice = random_next(&writer->seed) % 8;
        snprintf(writer->key, sizeof writer->key, "%u",
                 (unsigned)(random_next(&writer->seed) % writer->keys));
        writer->content = id_timed();
        writer->stripe =
            (struct stripe_row){id_timed(),         .layout = LAYOUT,       .width = 1,
                                .data_bytes = 1024, .fragment_bytes = 1024, .positions = 7};
        for (uint32_t disk = 0; disk < DISKS; disk++)
            writer->stripe.fragments[disk] = (struct fragment_row){disk + 1, {LEASE, ++serial}, 0};

        enum status status = catalog_write_wait_repeatable(writer->catalog, step, writer);
        if (writer->kind != LIMITED || status != STATUS_NO_SPACE)
            OK(status);
        writer->counted += writer->kind == COUNTING;
    }
    return NULL;
}

static enum status set_up(struct db *db, void *arg)
{
    struct id uuid = id_random();
    uint32_t node;

    (void)arg;
    TRY(node_insert(db, &uuid, "n", "z", &node));
    for (uint32_t i = 0, disk; i < DISKS; i++) {
        uuid = id_random();
        TRY(disk_insert(db, &uuid, node, "/d", DISK_ACTIVE, &disk));
    }
    for (enum kind kind = 0; kind < KIND_COUNT; kind++) {
        struct bucket bucket = {.name = {'b', 'i', 'n', (char)('a' + kind)}};

        TRY(bucket_create(db, &bucket));
        bucket.versioning =
            kind == PLAIN || kind == COUNTING ? VERSIONING_NEVER : VERSIONING_ENABLED;
        bucket.quota.objects = kind == LIMITED ? QUOTA_OBJECTS : 0;
        bucket_ids[kind] = bucket.id;
        TRY(bucket_update(db, &bucket));
    }
    return lease_open(db, LEASE, "test", 1000000);
}

static enum status suspend(struct db *db, void *arg)
{
    struct bucket bucket;

    (void)arg;
    TRY(bucket_load(db, bucket_ids[SUSPENDED], &bucket));
    bucket.versioning = VERSIONING_SUSPENDED;
    return bucket_update(db, &bucket);
}

static void race(struct writer *writers)
{
    for (size_t i = 0; i < WRITERS; i++)
        pthread_create(&writers[i].thread, NULL, write_steps, &writers[i]);
    for (size_t i = 0; i < WRITERS; i++)
        pthread_join(writers[i].thread, NULL);
}

#define OF_ITS_KEY "FROM versions o WHERE o.bucket = v.bucket AND o.key = v.key"

/* None of these may find a row. */
static const char *const faults[] = {
    "SELECT 1 FROM versions v WHERE (replaced_at = 0) <> (position = (SELECT "
    "MIN(position) " OF_ITS_KEY "))",
    "SELECT 1 FROM versions WHERE (hidden = 1) <> (is_marker = 1 OR replaced_at <> 0)",
    "SELECT 1 FROM versions v WHERE (SELECT SUM(is_null) " OF_ITS_KEY ") > 1",
    "SELECT 1 FROM versions v WHERE (SELECT COUNT(*) " OF_ITS_KEY
    " AND o.position = v.position) > 1",
    "SELECT 1 FROM versions, cluster WHERE added_in > sequence",
    "SELECT 1 FROM versions WHERE is_marker = 0 AND id NOT IN (SELECT id FROM contents)",
    "SELECT 1 FROM contents WHERE id NOT IN (SELECT id FROM versions)",
    "SELECT 1 FROM extents WHERE content NOT IN (SELECT id FROM contents)",
    "SELECT 1 FROM stripes WHERE live_bytes <>"
    " (SELECT COALESCE(SUM(length), 0) FROM extents WHERE stripe = stripes.id)",
    "SELECT 1 FROM disks WHERE fragments <> (SELECT COUNT(*) FROM stripes)",
    "SELECT 1 FROM totals WHERE live_bytes <> (SELECT SUM(length) FROM extents)",
    "SELECT 1 FROM buckets WHERE used_bytes <>"
    " (SELECT COALESCE(SUM(size), 0) FROM contents WHERE bucket = buckets.id)",
    "SELECT 1 FROM buckets WHERE quota_objects > 0 AND used_objects > quota_objects",
};

static void check_rows(struct db *db, const struct writer *writers)
{
    int64_t counted = 0;
    int64_t sizes = -1;

    for (size_t i = 0; i < ARRAY_SIZE(faults); i++)
        ck_assert_msg(!db_exists(db, faults[i]), "%s", faults[i]);
    for (size_t i = 0; i < WRITERS; i++)
        counted += writers[i].counted;
    OK(db_select_int(db, &sizes, "SELECT SUM(size) FROM contents WHERE bucket = ?1",
                     DB_INT(bucket_ids[COUNTING])));
    ck_assert_int_eq(sizes, counted);
}

static void check_same(struct db *db, struct db *replica, const char *sql, int columns)
{
    struct query *ours = db_query(db, sql);
    struct query *theirs = db_query(replica, sql);

    while (query_next(ours)) {
        ck_assert_msg(query_next(theirs), "%s", sql);
        for (int i = 0; i < columns; i++) {
            struct db_value a = query_value(ours, i);
            struct db_value b = query_value(theirs, i);
            ck_assert_msg(a.type == b.type &&
                              (a.type == DB_TYPE_INT ? a.number == b.number
                                                     : bytes_compare(a.bytes, b.bytes) == 0),
                          "column %d of %s", i, sql);
        }
    }
    ck_assert_msg(!query_next(theirs), "%s", sql);
    OK(query_end(ours));
    OK(query_end(theirs));
}

static void check_journal(struct db *db)
{
    char *url = xasprintf("sqlite:%s/replica.db", unit_directory());
    struct outbox_cursor cursor = {0};
    struct text changes = {0};
    struct catalog *catalog;
    struct db *replica;

    OK(catalog_create(url, &(struct id){{1}}, LAYOUT, &catalog, NULL));
    catalog_close(catalog);
    OK(db_open(url, DB_WRITE, &replica, NULL));
    OK(db_begin(replica));
    for (size_t before = SIZE_MAX; changes.length != before;) {
        before = changes.length;
        OK(journal_outbox_read(db, &cursor, SIZE_MAX, &changes));
    }
    OK(changes_apply(replica, bytes_of(changes.data, changes.length)));
    check_same(db, replica, "SELECT * FROM versions ORDER BY bucket, hidden, key, position", 10);
    check_same(db, replica, "SELECT * FROM contents ORDER BY bucket, id", 5);
    check_same(db, replica, "SELECT * FROM extents ORDER BY bucket, content", 6);
    check_same(db, replica, "SELECT id, live_bytes, changed_at FROM stripes ORDER BY id", 3);
    check_same(db, replica, "SELECT used_bytes, changed_in, removed_at FROM buckets ORDER BY id",
               3);
    OK(db_finish(replica, STATUS_OK));
    db_close(replica);
    text_free(&changes);
    free(url);
}

START_TEST(racing_batches_leave_sound_rows_and_a_journal_of_them)
{
    static const unsigned key_counts[] = {2, 12, 60};
    static struct writer writers[WRITERS];
    char *url = unit_catalog_url();
    struct catalog *catalogs[2];
    struct db *db;

    OK(catalog_create(url, &(struct id){{1}}, LAYOUT, &catalogs[0], NULL));
    OK(catalog_open(url, 1, &catalogs[1], NULL));
    OK(catalog_write_wait(catalogs[0], set_up, NULL));
    for (size_t i = 0; i < WRITERS; i++)
        writers[i] =
            (struct writer){.catalog = catalogs[i % 2], .seed = i + 1, .keys = key_counts[_i]};
    race(writers);
    OK(catalog_write_wait(catalogs[1], suspend, NULL));
    race(writers);
    catalog_close(catalogs[0]);
    catalog_close(catalogs[1]);

    OK(db_open(url, DB_WRITE, &db, NULL));
    OK(db_begin(db));
    check_rows(db, writers);
    check_journal(db);
    OK(db_finish(db, STATUS_OK));
    db_close(db);
    free(url);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_loop_test(tests, racing_batches_leave_sound_rows_and_a_journal_of_them, 0, 3);
}

/* The catalog's buckets and versions. Each test is one write transaction. */
#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/engine/capture.h"
#include "common/catalog/names/listing.h"
#include "common/catalog/names/multipart.h"
#include "common/catalog/names/versions.h"
#include "tests/unit/support/catalog_rig.h"
#include "tests/unit/support/unit.h"

#define KEY bytes_of_string("key")

enum {
    MODEL_STEPS = 3000
};

static enum status add_object(struct db *db, struct bucket *bucket, const Object__Record *record,
                              struct version *added)
{
    struct content_ref content = {bucket->id, id_timed()};

    TRY(bucket_load(db, bucket->id, bucket));
    TRY(content_create(db, &content, KEY));
    return version_add(db, bucket, KEY, &content.id, record, added);
}

/* One key's versions, oldest first. */
struct model {
    struct version versions[MODEL_STEPS];
    size_t count;
    size_t visited;
};

static void model_remove(struct model *model, size_t index)
{
    memmove(&model->versions[index], &model->versions[index + 1],
            (--model->count - index) * sizeof model->versions[0]);
}

static void model_add(struct model *model, const struct version *added)
{
    for (size_t i = 0; i < model->count && added->is_null; i++) {
        if (model->versions[i].is_null)
            model_remove(model, i);
    }
    model->versions[model->count++] = *added;
}

static bool compare_next(struct bytes key, const struct version *version, void *arg)
{
    struct model *model = arg;

    ck_assert_int_eq(bytes_compare(key, KEY), 0);
    ck_assert_uint_lt(model->visited, model->count);
    ck_assert_int_eq(version->replaced_ms == 0, model->visited == 0);

    const struct version *expected = &model->versions[model->count - ++model->visited];
    ck_assert(id_equal(&version->content.id, &expected->content.id));
    return true;
}

static enum status compare(struct db *db, struct bucket *bucket, struct model *model)
{
    struct scan scan = {bucket->id, .first = KEY, .limit = MODEL_STEPS};
    int64_t objects = 0;
    struct totals totals;

    model->visited = 0;
    TRY(versions_scan(db, &scan, INT64_MIN, compare_next, model));
    ck_assert_uint_eq(model->visited, model->count);
    model->visited = 0;
    TRY(objects_scan(db, &scan, compare_next, model));
    ck_assert_uint_eq(model->visited, model->count && !model->versions[model->count - 1].is_marker);

    for (size_t i = 0; i < model->count; i++)
        objects += !model->versions[i].is_marker;
    TRY(bucket_load(db, bucket->id, bucket));
    TRY(totals_load(db, &totals));
    ck_assert_int_eq(bucket->used.objects, objects);
    ck_assert_int_eq(bucket->used.bytes, objects * 7);
    ck_assert_int_eq(totals.contents, objects);
    return STATUS_OK;
}

static enum status remove_by_id(struct db *db, const struct bucket *bucket, const char *id,
                                bool bypass_governance)
{
    struct version found = {0};
    enum status status = version_find(db, bucket, KEY, id, &found);

    if (status == STATUS_OK)
        status = version_remove(db, bucket, KEY, &found, bypass_governance);
    version_free(&found);
    return status;
}

static enum status follow_model(struct db *db, void *arg)
{
    static struct model model;
    struct bucket bucket = {.name = "model"};
    Object__Record record = OBJECT__RECORD__INIT;
    uint64_t seed = 1;

    (void)arg;
    record.size = 7;
    TRY(bucket_create(db, &bucket));
    for (unsigned step = 0; step < MODEL_STEPS; step++) {
        unsigned choice = random_next(&seed) % 10;
        struct version added;

        if (choice == 0 && step > MODEL_STEPS / 10) {
            bucket.versioning = random_next(&seed) % 2 ? VERSIONING_ENABLED : VERSIONING_SUSPENDED;
            TRY(bucket_update(db, &bucket));
        } else if (choice < 6 && model.count > 0) {
            size_t index = random_next(&seed) % model.count;

            TRY(remove_by_id(db, &bucket, version_id(&model.versions[index]).chars, false));
            model_remove(&model, index);
        } else {
            TRY(choice == 9 && bucket.versioning ? version_add_marker(db, &bucket, KEY, "", &added)
                                                 : add_object(db, &bucket, &record, &added));
            ck_assert_int_eq(added.is_null, bucket.versioning != VERSIONING_ENABLED);
            model_add(&model, &added);
        }
        TRY(compare(db, &bucket, &model));
    }
    return STATUS_OK;
}

START_TEST(versions_follow_a_plain_list)
{
    run_in_new_catalog(follow_model);
}
END_TEST

static enum status try_locks(struct db *db, void *arg)
{
    struct bucket bucket = {.name = "locks"};
    Object__Record record = OBJECT__RECORD__INIT;
    struct version added;

    (void)arg;
    TRY(bucket_create(db, &bucket));
    record.lock_mode = OBJECT__LOCK_MODE__COMPLIANCE;
    record.retain_until_ms = db_now_ms(db);
    TRY(add_object(db, &bucket, &record, &added));
    TRY(remove_by_id(db, &bucket, "null", false));

    /* Even in a bucket that somehow has a lock and no versioning. */
    record.retain_until_ms++;
    TRY(add_object(db, &bucket, &record, &added));
    ck_assert_int_eq(remove_by_id(db, &bucket, "null", true), STATUS_DENIED);
    ck_assert_int_eq(add_object(db, &bucket, &record, &added), STATUS_DENIED);
    ck_assert_int_eq(version_add_marker(db, &bucket, KEY, "", &added), STATUS_DENIED);
    ck_assert_int_eq(bucket_delete(db, bucket.id), STATUS_CONFLICT);
    return STATUS_OK;
}

START_TEST(a_lock_holds_to_its_last_millisecond)
{
    run_in_new_catalog(try_locks);
}
END_TEST

static enum status recreate_bucket(struct db *db, void *arg)
{
    struct bucket first = {.name = "name"};
    struct bucket second = first;

    (void)arg;
    TRY(bucket_create(db, &first));
    TRY(bucket_delete(db, first.id));
    TRY(bucket_create(db, &second));
    ck_assert_int_ne(second.id, first.id);
    return STATUS_OK;
}

START_TEST(a_bucket_id_is_never_given_again)
{
    run_in_new_catalog(recreate_bucket);
}
END_TEST

/* Whether what was done since the last call would wait for the journal. */
static bool waits(struct db *db)
{
    bool required = db_capture(db)->required;

    db_capture(db)->required = false;
    return required;
}

/* As if all that was done so far were a commit of its own, and in the journal. */
static enum status ship(struct db *db)
{
    TRY(db_execute(db, "UPDATE cluster SET sequence = sequence + 1"));
    return db_execute(db, "UPDATE journal SET shipped = (SELECT sequence FROM cluster),"
                          " checkpoint_epoch = (SELECT epoch FROM cluster)");
}

static bool put_waits(struct db *db, struct bucket *bucket, const char *key)
{
    struct content_ref content = {bucket->id, id_timed()};
    Object__Record record = OBJECT__RECORD__INIT;
    struct version added;

    ck_assert_int_eq(bucket_load(db, bucket->id, bucket), STATUS_OK);
    ck_assert_int_eq(content_create(db, &content, bytes_of_string(key)), STATUS_OK);
    ck_assert_int_eq(version_add(db, bucket, bytes_of_string(key), &content.id, &record, &added),
                     STATUS_OK);
    return waits(db);
}

static void remove_latest(struct db *db, const struct bucket *bucket, const char *key)
{
    struct version version = {0};

    ck_assert_int_eq(version_find(db, bucket, bytes_of_string(key), NULL, &version), STATUS_OK);
    ck_assert_int_eq(version_remove(db, bucket, bytes_of_string(key), &version, false), STATUS_OK);
    version_free(&version);
}

static enum status change_keys(struct db *db, void *arg)
{
    struct bucket bucket = {.name = "bucket"};

    (void)arg;
    TRY(bucket_create(db, &bucket));
    TRY(ship(db));
    waits(db);
    ck_assert(!put_waits(db, &bucket, "a") && !put_waits(db, &bucket, "b"));
    ck_assert(put_waits(db, &bucket, "a"));
    ck_assert(!put_waits(db, &bucket, "c"));
    TRY(ship(db));
    ck_assert(!put_waits(db, &bucket, "a"));
    return STATUS_OK;
}

START_TEST(a_second_put_to_a_key_waits_for_the_journal)
{
    run_in_new_catalog(change_keys);
}
END_TEST

static enum status change_bucket(struct db *db, void *arg)
{
    struct bucket bucket = {.name = "bucket"};
    struct bucket empty = {.name = "empty"};

    (void)arg;
    TRY(bucket_create(db, &empty));
    TRY(ship(db));
    waits(db);
    TRY(bucket_create(db, &bucket));
    ck_assert(put_waits(db, &bucket, "a"));
    TRY(ship(db));

    bucket.quota.objects = 100;
    TRY(bucket_update(db, &bucket));
    ck_assert(!put_waits(db, &bucket, "b"));
    bucket.versioning = VERSIONING_SUSPENDED;
    TRY(bucket_update(db, &bucket));
    ck_assert(put_waits(db, &bucket, "c"));
    TRY(ship(db));

    ck_assert(!put_waits(db, &bucket, "d"));
    remove_latest(db, &bucket, "c");
    ck_assert(put_waits(db, &bucket, "c"));

    bucket.versioning = VERSIONING_ENABLED;
    TRY(bucket_update(db, &bucket));
    TRY(ship(db));
    ck_assert(put_waits(db, &bucket, "e"));
    return STATUS_OK;
}

START_TEST(a_put_waits_for_a_change_to_its_bucket_and_for_its_version_id)
{
    run_in_new_catalog(change_bucket);
}
END_TEST

START_TEST(a_later_record_is_refused)
{
    Object__Record record = OBJECT__RECORD__INIT;
    Object__Record *unpacked;
    struct text packed = {0};

    record.required_features = 1U << 31;
    record_pack(&record, &packed);
    ck_assert_int_eq(record_unpack(bytes_of(packed.data, packed.length), &unpacked),
                     STATUS_UNSUPPORTED);
    ck_assert_int_eq(record_unpack(bytes_of(packed.data, 1), &unpacked), STATUS_CORRUPT);
    text_free(&packed);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, versions_follow_a_plain_list);
    tcase_add_test(tests, a_lock_holds_to_its_last_millisecond);
    tcase_add_test(tests, a_bucket_id_is_never_given_again);
    tcase_add_test(tests, a_second_put_to_a_key_waits_for_the_journal);
    tcase_add_test(tests, a_put_waits_for_a_change_to_its_bucket_and_for_its_version_id);
    tcase_add_test(tests, a_later_record_is_refused);
}

/* Listings of more entities than one page looks at, and the noting of uses. Each test is one write
 * transaction. */
#include <stdio.h>
#include <strings.h>

#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/identity/directory.h"
#include "common/catalog/identity/user_keys.h"
#include "tests/unit/support/catalog_rig.h"
#include "tests/unit/support/unit.h"

enum {
    USERS = DIRECTORY_MAX_SCANNED + 10
};

/* Those on both sides of the first scan's end, and the last, are under /rare/. The others are as an
 * older release made them. */
static enum status add_users(struct db *db)
{
    for (int i = 1; i <= USERS; i++) {
        struct entity user = {.kind = ENTITY_USER, .path = "/rare/"};

        snprintf(user.name, sizeof user.name, "%c%05d", i % 2 ? 'u' : 'U', i);
        if (i == DIRECTORY_MAX_SCANNED || i == DIRECTORY_MAX_SCANNED + 1 || i == USERS)
            TRY(entity_create(db, &user));
        else
            TRY(db_execute(db, "INSERT INTO users (name, created_at) VALUES (?1, 1)",
                           DB_TEXT(user.name)));
    }
    return STATUS_OK;
}

/* How many there are on all pages, and on the first. */
static size_t walk(struct db *db, const char *prefix, size_t limit, size_t *on_first)
{
    char after[ENTITY_NAME_SIZE] = "";
    char previous[ENTITY_NAME_SIZE] = "";
    size_t count = 0;

    do {
        struct entity_page page = {0};

        ck_assert_int_eq(entities_list(db, ENTITY_USER, prefix, after, limit, &page), STATUS_OK);
        for (size_t i = 0; i < page.count; i++) {
            ck_assert_int_lt(strcasecmp(previous, page.entities[i].name), 0);
            string_copy(previous, sizeof previous, page.entities[i].name);
        }
        if (!after[0])
            *on_first = page.count;
        count += page.count;
        string_copy(after, sizeof after, page.marker);
        entity_page_free(&page);
    } while (after[0]);
    return count;
}

static enum status list_many(struct db *db, void *arg)
{
    size_t on_first = 0;

    (void)arg;
    TRY(add_users(db));
    ck_assert_uint_eq(walk(db, "/", 1000, &on_first), USERS);
    ck_assert_uint_eq(on_first, 1000);
    ck_assert_uint_eq(walk(db, "/rare/", 1000, &on_first), 3);
    ck_assert_uint_eq(on_first, 1);
    ck_assert_uint_eq(walk(db, "/r", 1, &on_first), 3);
    ck_assert_uint_eq(walk(db, "/none/", 1, &on_first), 0);
    return STATUS_OK;
}

START_TEST(bounded_pages_miss_nobody)
{
    run_in_new_catalog(list_many);
}
END_TEST

static enum status note_uses(struct db *db, void *arg)
{
    struct access_key key = {.id = "key", .user = "user"};

    (void)arg;
    TRY(access_key_create(db, &key));
    TRY(access_key_note_use(db, "key", key.created_ms - 1, "admin"));
    TRY(access_key_describe(db, "key", &key));
    ck_assert_int_eq(key.used_ms, 0);

    TRY(access_key_note_use(db, "key", key.created_ms + 2, "s3"));
    TRY(access_key_note_use(db, "key", key.created_ms + 1, "iam"));
    TRY(access_key_describe(db, "key", &key));
    ck_assert_int_eq(key.used_ms, key.created_ms + 2);
    ck_assert_str_eq(key.used_for, "s3");
    return STATUS_OK;
}

START_TEST(a_key_keeps_the_latest_use_since_it_was_made)
{
    run_in_new_catalog(note_uses);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, bounded_pages_miss_nobody);
    tcase_add_test(tests, a_key_keeps_the_latest_use_since_it_was_made);
}

#include "common/catalog/feed/targets.h"

#include "common/base/util.h"

/* clang-format off */
#define OF_TARGET(what) \
    "CAST(COALESCE((SELECT " what " FROM subscriptions s" \
    " WHERE s.type = 1 AND s.destination = name), 0) AS BIGINT)"
#define SELECT_TARGETS \
    "SELECT name, created_at, settings, sent + " OF_TARGET("SUM(s.sent)") \
    ", dropped + " OF_TARGET("SUM(s.dropped)") \
    ", dropped_at, " OF_TARGET("MAX(s.dropped_at)") " FROM event_targets "
/* clang-format on */
#define SELECT_TESTS "SELECT id, target, state, failure FROM target_tests "
#define WAITING_TEST SELECT_TESTS "WHERE state = 0 AND made_at > ?1 LIMIT 1"

void event_target_free(struct event_target *target)
{
    events__target__free_unpacked(target->settings, NULL);
    target->settings = NULL;
}

void event_targets_free(struct event_target *targets, size_t count)
{
    for (size_t i = 0; i < count; i++)
        event_target_free(&targets[i]);
    free(targets);
}

static enum status read_target(struct query *query, struct event_target *target)
{
    struct bytes packed = query_bytes(query, 2);

    event_target_free(target);
    string_copy(target->name, sizeof target->name, query_text(query, 0));
    target->created_ms = query_int(query, 1);
    target->sent = query_int(query, 3);
    target->dropped = query_int(query, 4);
    target->dropped_ms = MAX(query_int(query, 5), query_int(query, 6));
    target->settings = events__target__unpack(NULL, packed.length, packed.data);
    return target->settings ? STATUS_OK : STATUS_CORRUPT;
}

enum status event_target_find(struct db *db, const char *name, struct event_target *target)
{
    struct query *query = db_query(db, SELECT_TARGETS "WHERE name = ?1", DB_TEXT(name));
    enum status status = query_next(query) ? read_target(query, target) : STATUS_NOT_FOUND;

    TRY(query_end(query));
    return status;
}

enum status event_target_find_packed(struct db *db, const char *name, struct text *settings)
{
    struct query *query =
        db_query(db, "SELECT settings FROM event_targets WHERE name = ?1", DB_TEXT(name));
    bool found = query_next(query);

    if (found)
        text_append(settings, query_bytes(query, 0).data, query_bytes(query, 0).length);
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status event_targets_list_names(struct db *db, struct target_name **names, size_t *count)
{
    struct query *query = db_query(db, "SELECT name FROM event_targets ORDER BY name");

    while (query_next(query)) {
        struct target_name *name = ARRAY_PUSH(*names, *count);
        string_copy(name->chars, sizeof name->chars, query_text(query, 0));
    }
    return query_end(query);
}

enum status event_targets_list(struct db *db, struct event_target **targets, size_t *count)
{
    struct query *query = db_query(db, SELECT_TARGETS "ORDER BY name");
    enum status status = STATUS_OK;

    while (status == STATUS_OK && query_next(query))
        status = read_target(query, ARRAY_PUSH(*targets, *count));
    TRY(query_end(query));
    return status;
}

enum status event_target_store(struct db *db, const char *name, const Events__Target *settings)
{
    int64_t others = 0;

    TRY(db_select_int(db, &others, "SELECT COUNT(*) FROM event_targets WHERE name <> ?1",
                      DB_TEXT(name)));
    if (others >= MAX_EVENT_TARGETS)
        return STATUS_NO_SPACE;

    uint8_t *packed = xmalloc(events__target__get_packed_size(settings) + 1);
    size_t length = events__target__pack(settings, packed);
    enum status status =
        db_execute(db,
                   "INSERT INTO event_targets (name, created_at, settings) VALUES (?1, ?2, ?3)"
                   " ON CONFLICT (name) DO UPDATE SET settings = excluded.settings",
                   DB_TEXT(name), DB_INT(db_now_ms(db)), DB_BLOB(packed, length));
    free(packed);
    return status;
}

enum status event_target_drop_subscription(struct db *db, int64_t subscription)
{
    TRY(db_execute(db, "UPDATE subscriptions SET destination = '' WHERE id = ?1",
                   DB_INT(subscription)));
    return subscription_cancel(db, subscription);
}

enum status event_target_remove(struct db *db, const char *name)
{
    /* A later target of this name must not inherit from its subscriptions that have ended. */
    TRY(db_execute(db,
                   "UPDATE subscriptions SET destination = '' WHERE type = ?2 AND destination = ?1",
                   DB_TEXT(name), DB_INT(SUBSCRIBER_TARGET)));
    return db_execute(db, "DELETE FROM event_targets WHERE name = ?1", DB_TEXT(name));
}

#define OF_IT(column) "(SELECT s." column " FROM subscriptions s WHERE s.id = ?1)"

enum status event_target_inherit(struct db *db, int64_t subscription)
{
    /* clang-format off */
    return db_execute(db,
        "UPDATE event_targets SET sent = sent + " OF_IT("sent") ","
        " dropped = dropped + " OF_IT("dropped") ","
        " dropped_at = CASE WHEN dropped_at > " OF_IT("dropped_at") " THEN dropped_at"
        " ELSE " OF_IT("dropped_at") " END"
        " WHERE name = " OF_IT("destination") " AND " OF_IT("type") " = ?2",
        DB_INT(subscription), DB_INT(SUBSCRIBER_TARGET));
    /* clang-format on */
}

static int64_t oldest_kept_ms(struct db *db)
{
    return db_now_ms(db) - TARGET_TEST_KEPT_MS;
}

enum status target_test_request(struct db *db, struct target_test *test)
{
    test->id = (int64_t)(random_u64() >> 1);
    TRY(db_execute(db, "DELETE FROM target_tests WHERE made_at < ?1", DB_INT(oldest_kept_ms(db))));
    return db_execute(db,
                      "INSERT INTO target_tests (id, target, made_at, state, failure)"
                      " VALUES (?1, ?2, ?3, 0, '')",
                      DB_INT(test->id), DB_TEXT(test->target), DB_INT(db_now_ms(db)));
}

static enum status read_test(struct query *query, struct target_test *test)
{
    bool found = query_next(query);

    if (found) {
        test->id = query_int(query, 0);
        string_copy(test->target, sizeof test->target, query_text(query, 1));
        test->state = query_int(query, 2);
        string_copy(test->failure.message, sizeof test->failure.message, query_text(query, 3));
    }
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status target_test_load(struct db *db, struct target_test *test)
{
    return read_test(db_query(db, SELECT_TESTS "WHERE id = ?1", DB_INT(test->id)), test);
}

bool target_test_waits(struct db *db)
{
    return db_exists(db, WAITING_TEST, DB_INT(oldest_kept_ms(db)));
}

enum status target_test_claim(struct db *db, struct target_test *test)
{
    TRY(read_test(db_query(db, WAITING_TEST, DB_INT(oldest_kept_ms(db))), test));
    return db_execute(db, "UPDATE target_tests SET state = 1 WHERE id = ?1", DB_INT(test->id));
}

enum status target_test_end(struct db *db, const struct target_test *test)
{
    return db_execute(db, "UPDATE target_tests SET state = 2, failure = ?2 WHERE id = ?1",
                      DB_INT(test->id), DB_TEXT(test->failure.message));
}

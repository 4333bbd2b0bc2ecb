#include "common/catalog/feed/subscriptions.h"

#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/engine/sets.h"

#define SELECT_SUBSCRIPTIONS                                                                     \
    "SELECT id, subscriptions.bucket, type, destination, label, kinds, expires_at, name, owner," \
    " state, sequence, ordinal, passed, ends_after, appended, stamp, aside, sent, dropped,"      \
    " dropped_at, trouble, trouble_at, aside_under"                                              \
    " FROM subscriptions LEFT JOIN feeds ON feeds.bucket = subscriptions.bucket"                 \
    " WHERE NOT (" SUBSCRIPTION_HAS_ENDED ") AND "

void subscription_free(struct subscription *subscription)
{
    text_free(&subscription->rules);
}

void subscriptions_free(struct subscription *subscriptions, size_t count)
{
    for (size_t i = 0; i < count; i++)
        subscription_free(&subscriptions[i]);
    free(subscriptions);
}

/* Every write checks the bucket's row at its commit, so none that comes later goes by the old bits.
 */
static enum status tell_bucket(struct db *db, int64_t bucket)
{
    struct query *query = db_query(
        db, "SELECT kinds FROM subscriptions WHERE bucket = ?1 AND state = 0", DB_INT(bucket));
    int64_t kinds = 0;

    while (query_next(query))
        kinds |= query_int(query, 0);
    TRY(query_end(query));
    return db_execute(db, "UPDATE buckets SET feed_kinds = ?2 WHERE id = ?1", DB_INT(bucket),
                      DB_INT(kinds));
}

static enum status check_room(struct db *db, const struct subscription *subscription, size_t wanted,
                              struct error *error)
{
    int64_t count = 0;

    TRY(db_select_int(db, &count,
                      "SELECT COUNT(*) FROM subscriptions WHERE bucket = ?1 AND type = ?2"
                      " AND NOT (" SUBSCRIPTION_HAS_ENDED ")",
                      DB_INT(subscription->bucket), DB_INT(subscription->type)));
    if ((size_t)count + wanted <= MAX_SUBSCRIPTIONS_PER_BUCKET)
        return STATUS_OK;
    return error_set(error, STATUS_NO_SPACE,
                     "the bucket has %d subscriptions of this kind, counting earlier ones whose "
                     "changes are still to be sent",
                     MAX_SUBSCRIPTIONS_PER_BUCKET);
}

/* Ids keep up with the clock, so that of one which has ended does not come again. */
static enum status next_id(struct db *db, int64_t *id)
{
    TRY(db_select_int(db, id, "SELECT COALESCE(MAX(id), 0) FROM subscriptions"));
    *id = MAX(*id + 1, db_now_ms(db) * 1000);
    return STATUS_OK;
}

static enum status insert(struct db *db, const struct subscription *subscription)
{
    const struct text *rules = &subscription->rules;

    TRY(db_execute(db,
                   "INSERT INTO subscriptions (id, bucket, type, destination, label, kinds,"
                   " expires_at, state, sequence, ordinal, passed, ends_after, aside_under)"
                   " VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, 0, " SEQUENCE_SQL ", ?8,"
                   " (SELECT appended FROM feeds WHERE bucket = ?2), ?9, ?1)",
                   DB_INT(subscription->id), DB_INT(subscription->bucket),
                   DB_INT(subscription->type), DB_TEXT(subscription->destination),
                   DB_TEXT(subscription->label), DB_INT(subscription->kinds),
                   DB_INT(subscription->expires_ms), DB_INT(feed_next_ordinal()),
                   DB_INT(INT64_MAX)));
    if (rules->length)
        TRY(db_execute(db, "INSERT INTO subscription_rules (subscription, rules) VALUES (?1, ?2)",
                       DB_INT(subscription->id), DB_BLOB(rules->data, rules->length)));
    return STATUS_OK;
}

enum status subscriptions_open(struct db *db, struct subscription *subscriptions, size_t count,
                               struct error *error)
{
    int64_t id = 0;

    if (count == 0)
        return STATUS_OK;
    TRY(feature_enable(db, FEATURE_FEED, error));
    TRY(check_room(db, subscriptions, count, error));
    TRY(next_id(db, &id));
    TRY(db_execute(db,
                   "INSERT INTO feeds (bucket, name, owner, appended, trimmed)"
                   " SELECT id, name, owner, 0, 0 FROM buckets WHERE id = ?1"
                   " ON CONFLICT (bucket) DO NOTHING",
                   DB_INT(subscriptions->bucket)));
    for (size_t i = 0; i < count; i++) {
        subscriptions[i].id = id++;
        TRY(insert(db, &subscriptions[i]));
    }
    return tell_bucket(db, subscriptions->bucket);
}

enum status subscription_open(struct db *db, struct subscription *subscription, struct error *error)
{
    return subscriptions_open(db, subscription, 1, error);
}

#define CLOSE                                                                                    \
    "UPDATE subscriptions SET state = 1,"                                                        \
    " ends_after = (SELECT appended FROM feeds WHERE feeds.bucket = subscriptions.bucket) WHERE" \
    " state = 0 AND "

static enum status tell_bucket_of(struct db *db, int64_t id)
{
    int64_t bucket = 0;
    enum status status =
        db_select_int(db, &bucket, "SELECT bucket FROM subscriptions WHERE id = ?1", DB_INT(id));

    if (status == STATUS_OK)
        return tell_bucket(db, bucket);
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

enum status subscriptions_close(struct db *db, const struct subscription *subscriptions,
                                size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (!subscriptions[i].is_closed)
            TRY(db_execute(db, CLOSE "id = ?1", DB_INT(subscriptions[i].id)));
    }
    return count ? tell_bucket(db, subscriptions->bucket) : STATUS_OK;
}

enum status subscriptions_close_bucket(struct db *db, int64_t bucket)
{
    TRY(db_execute(db, CLOSE "bucket = ?1", DB_INT(bucket)));
    return tell_bucket(db, bucket);
}

enum status subscription_cancel(struct db *db, int64_t id)
{
    TRY(db_execute(db, "UPDATE subscriptions SET state = 2, ends_after = passed WHERE id = ?1",
                   DB_INT(id)));
    return tell_bucket_of(db, id);
}

enum status subscription_hand_over(struct db *db, const struct subscription *earlier,
                                   const struct subscription *next)
{
    int64_t stamp = (int64_t)(random_u64() >> 1);

    TRY(db_execute(db,
                   "UPDATE subscriptions SET aside = 0, stamp = ?3"
                   " WHERE id = ?1 AND stamp = ?2 AND state = 1 AND passed = ends_after",
                   DB_INT(earlier->id), DB_INT(earlier->stamp), DB_INT(stamp)));
    if (db_changes(db) != 1)
        return STATUS_STALE;
    TRY(db_execute(db,
                   "UPDATE subscriptions SET aside = ?3, aside_under = ?4, trouble = ?5,"
                   " trouble_at = ?6, stamp = ?7"
                   " WHERE id = ?1 AND stamp = ?2 AND state <> 2 AND aside = 0",
                   DB_INT(next->id), DB_INT(next->stamp), DB_INT(earlier->aside),
                   DB_INT(earlier->aside_under), DB_TEXT(earlier->trouble.message),
                   DB_INT(earlier->trouble_ms), DB_INT(stamp)));
    return db_changes(db) == 1 ? STATUS_OK : STATUS_STALE;
}

static void read_subscription(struct query *query, struct subscription *out)
{
    int64_t passed = query_int(query, 12);
    int64_t appended = query_int(query, 14);

    *out = (struct subscription){
        .id = query_int(query, 0),
        .bucket = query_int(query, 1),
        .type = (enum subscriber_type)query_int(query, 2),
        .kinds = (uint64_t)query_int(query, 5),
        .expires_ms = query_int(query, 6),
        .is_closed = query_int(query, 9) != 0,
        .cursor = {(uint64_t)query_int(query, 10), (uint64_t)query_int(query, 11)},
        .passed = passed,
        .ahead = MIN(query_int(query, 13), appended) - passed,
        .stamp = query_int(query, 15),
        .aside = query_int(query, 16),
        .sent = query_int(query, 17),
        .dropped = query_int(query, 18),
        .dropped_ms = query_int(query, 19),
        .trouble_ms = query_int(query, 21),
        .aside_under = query_int(query, 22)};
    out->held = out->aside + (out->ahead ? appended - passed : 0);
    string_copy(out->destination, sizeof out->destination, query_text(query, 3));
    string_copy(out->label, sizeof out->label, query_text(query, 4));
    string_copy(out->bucket_name, sizeof out->bucket_name, query_text(query, 7));
    string_copy(out->bucket_owner, sizeof out->bucket_owner, query_text(query, 8));
    string_copy(out->trouble.message, sizeof out->trouble.message, query_text(query, 20));
}

static const char rules_sql[] = "SELECT rules FROM subscription_rules WHERE subscription = ?1";

static enum status load_rules(struct db *db, struct subscription *subscription)
{
    struct query *query = db_peek(db, DB_QUESTION(rules_sql, DB_INT(subscription->id)));

    if (query_next(query))
        text_append(&subscription->rules, query_bytes(query, 0).data, query_bytes(query, 0).length);
    return query_end(query);
}

enum status subscription_load(struct db *db, int64_t id, struct subscription *subscription)
{
    struct query *query = db_query(db, SELECT_SUBSCRIPTIONS "id = ?1", DB_INT(id));
    bool found = query_next(query);

    if (found) {
        subscription_free(subscription);
        read_subscription(query, subscription);
    }
    TRY(query_end(query));
    return found ? load_rules(db, subscription) : STATUS_NOT_FOUND;
}

static enum status read_all(struct query *query, struct subscription **subscriptions, size_t *count)
{
    while (query_next(query))
        read_subscription(query, ARRAY_PUSH(*subscriptions, *count));
    return query_end(query);
}

enum status subscriptions_of_bucket(struct db *db, int64_t bucket, enum subscriber_type type,
                                    struct subscription **subscriptions, size_t *count)
{
    size_t first = *count;

    TRY(read_all(
        db_query(db, SELECT_SUBSCRIPTIONS "subscriptions.bucket = ?1 AND type = ?2 ORDER BY id",
                 DB_INT(bucket), DB_INT(type)),
        subscriptions, count));
    for (size_t i = first; i < *count; i++)
        db_prefetch(db, DB_QUESTION(rules_sql, DB_INT((*subscriptions)[i].id)));
    for (size_t i = first; i < *count; i++)
        TRY(load_rules(db, &(*subscriptions)[i]));
    return STATUS_OK;
}

enum status subscriptions_of_type(struct db *db, enum subscriber_type type,
                                  struct subscription **subscriptions, size_t *count)
{
    return read_all(db_query(db, SELECT_SUBSCRIPTIONS "type = ?1 ORDER BY id", DB_INT(type)),
                    subscriptions, count);
}

enum status subscriptions_of_destination(struct db *db, enum subscriber_type type,
                                         const char *destination, size_t limit,
                                         struct subscription **subscriptions, size_t *count)
{
    return read_all(db_query(db, SELECT_SUBSCRIPTIONS "type = ?1 AND destination = ?2 LIMIT ?3",
                             DB_INT(type), DB_TEXT(destination), DB_INT(limit)),
                    subscriptions, count);
}

enum status subscriptions_with_work(struct db *db, enum subscriber_type type,
                                    struct subscription **subscriptions, size_t *count)
{
    return read_all(db_query(db,
                             SELECT_SUBSCRIPTIONS
                             "type = ?1 AND (passed < appended OR aside > 0 OR trouble <> '')"
                             " ORDER BY id",
                             DB_INT(type)),
                    subscriptions, count);
}

bool subscriptions_exist(struct db *db, enum subscriber_type type)
{
    return db_exists(db, "SELECT 1 FROM subscriptions WHERE type = ?1 LIMIT 1", DB_INT(type));
}

int64_t subscription_lag_ms(struct db *db, const struct subscription *subscription)
{
    int64_t oldest_ms = db_now_ms(db);

    if (subscription->aside)
        db_select_int(db, &oldest_ms,
                      "SELECT made_at FROM aside_records WHERE subscription = ?1"
                      " ORDER BY sequence, ordinal LIMIT 1",
                      DB_INT(subscription->aside_under));
    else if (subscription->ahead)
        db_select_int(db, &oldest_ms,
                      "SELECT made_at FROM feed_records WHERE bucket = ?1"
                      " AND (sequence, ordinal) > (?2, ?3) ORDER BY sequence, ordinal LIMIT 1",
                      DB_INT(subscription->bucket), DB_INT(subscription->cursor.sequence),
                      DB_INT(subscription->cursor.ordinal));
    return MAX(db_now_ms(db) - oldest_ms, 0);
}

#include "common/catalog/replication/links.h"

#include <inttypes.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "common/catalog/engine/sets.h"

#define SELECT_LINKS                                                                             \
    "SELECT bucket, id, remote, remote_bucket, pass_kind, pass_number, pass_stage,"              \
    " pass_began_at, pass_ended_at, last_key, last_page_in, earlier_page_in, listed, differing," \
    " mended, refused, finding, subscription, dropped_seen FROM replications "
#define OF_LINK " WHERE bucket = ?1 AND id = ?2"
#define LINK(link) DB_INT((link)->bucket), DB_INT((link)->id)

#define CHANGES                                                                            \
    (FEED_CREATIONS | FEED_BIT(FEED_DELETE) | FEED_BIT(FEED_DELETE_MARKER) |               \
     FEED_BIT(FEED_EXPIRE_MARKER) | FEED_BIT(FEED_TAGS_PUT) | FEED_BIT(FEED_TAGS_DELETE) | \
     FEED_BIT(FEED_RETENTION) | FEED_BIT(FEED_LEGAL_HOLD) | FEED_BIT(FEED_RESYNC))

static const char *const kind_names[] = {"none", "copy", "verify", "mend"};

const char *pass_kind_name(enum pass_kind kind)
{
    return kind < ARRAY_SIZE(kind_names) ? kind_names[kind] : "unknown";
}

bool pass_kind_parse(const char *name, enum pass_kind *kind)
{
    for (*kind = PASS_COPY; *kind < ARRAY_SIZE(kind_names); (*kind)++) {
        if (strcmp(name, kind_names[*kind]) == 0)
            return true;
    }
    return false;
}

static void read_link(struct query *query, struct link *link)
{
    struct bytes key = query_bytes(query, 9);

    *link = (struct link){.bucket = query_int(query, 0),
                          .id = (uint64_t)query_int(query, 1),
                          .subscription = query_int(query, 17),
                          .pass = {.kind = (enum pass_kind)query_int(query, 4),
                                   .number = query_int(query, 5),
                                   .stage = (enum pass_stage)query_int(query, 6),
                                   .began_ms = query_int(query, 7),
                                   .ended_ms = query_int(query, 8),
                                   .last_page_in = (uint64_t)query_int(query, 10),
                                   .earlier_page_in = (uint64_t)query_int(query, 11),
                                   .listed_keys = query_int(query, 12),
                                   .dropped_seen = query_int(query, 18)},
                          .findings = {.differing = query_int(query, 13),
                                       .mended = query_int(query, 14),
                                       .refused = query_int(query, 15)}};
    if (key.length)
        memcpy(link->pass.last_key, key.data, MIN(key.length, sizeof link->pass.last_key - 1));
    string_copy(link->remote, sizeof link->remote, query_text(query, 2));
    string_copy(link->remote_bucket, sizeof link->remote_bucket, query_text(query, 3));
    error_set(&link->findings.last, STATUS_OK, "%s", query_text(query, 16));
}

enum status links_list(struct db *db, int64_t bucket, struct link **links, size_t *count)
{
    struct query *query =
        bucket ? db_query(db, SELECT_LINKS "WHERE bucket = ?1 ORDER BY remote, remote_bucket",
                          DB_INT(bucket))
               : db_query(db, SELECT_LINKS "ORDER BY bucket, remote, remote_bucket");

    while (query_next(query))
        read_link(query, ARRAY_PUSH(*links, *count));
    return query_end(query);
}

enum status links_list_with_pass(struct db *db, struct link **links, size_t *count)
{
    struct query *query =
        db_query(db,
                 SELECT_LINKS "WHERE pass_stage <> ?1 OR dropped_seen <"
                              " (SELECT dropped FROM subscriptions s WHERE s.id = subscription)",
                 DB_INT(PASS_ENDED));

    while (query_next(query))
        read_link(query, ARRAY_PUSH(*links, *count));
    return query_end(query);
}

static enum status read_only_link(struct query *query, struct link *link)
{
    bool is_found = query_next(query);

    if (is_found)
        read_link(query, link);
    TRY(query_end(query));
    return is_found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status link_load(struct db *db, int64_t bucket, uint64_t id, struct link *link)
{
    return read_only_link(db_query(db, SELECT_LINKS OF_LINK, DB_INT(bucket), DB_INT(id)), link);
}

enum status link_find(struct db *db, int64_t bucket, const char *remote, const char *remote_bucket,
                      struct link *link)
{
    return read_only_link(
        db_query(db, SELECT_LINKS "WHERE bucket = ?1 AND remote = ?2 AND remote_bucket = ?3",
                 DB_INT(bucket), DB_TEXT(remote), DB_TEXT(remote_bucket)),
        link);
}

/* The subscription's rules are the link's id. */
enum status link_add(struct db *db, struct link *link, struct error *error)
{
    struct subscription subscription = {
        .bucket = link->bucket, .type = SUBSCRIBER_REPLICATION, .kinds = CHANGES};

    link->id = random_u64() >> 1 | 1;
    string_copy(subscription.destination, sizeof subscription.destination, link->remote);
    string_copy(subscription.label, sizeof subscription.label, link->remote_bucket);
    text_printf(&subscription.rules, "%" PRIu64, link->id);
    enum status status = subscription_open(db, &subscription, error);
    link->subscription = subscription.id;
    subscription_free(&subscription);
    TRY(status == STATUS_NO_SPACE ? STATUS_CONFLICT : status);

    return db_execute(
        db,
        "INSERT INTO replications (bucket, id, subscription, remote, remote_bucket, last_key)"
        " VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
        LINK(link), DB_INT(link->subscription), DB_TEXT(link->remote), DB_TEXT(link->remote_bucket),
        DB_BLOB("", 0));
}

uint64_t link_of_subscription(const struct subscription *subscription)
{
    uint64_t id = 0;

    parse_u64(text_string(&subscription->rules), &id);
    return id;
}

enum status link_remove(struct db *db, const struct link *link)
{
    enum status status = subscription_cancel(db, link->subscription);

    TRY(status == STATUS_NOT_FOUND ? STATUS_OK : status);
    return db_execute(db, "DELETE FROM replications" OF_LINK, LINK(link));
}

bool bucket_has_links(struct db *db, int64_t bucket)
{
    return db_exists(db, "SELECT 1 FROM replications WHERE bucket = ?1 LIMIT 1", DB_INT(bucket));
}

bool remote_has_link(struct db *db, const char *remote, char bucket[BUCKET_NAME_SIZE])
{
    struct query *query = db_query(db,
                                   "SELECT name FROM replications JOIN buckets"
                                   " ON buckets.id = bucket WHERE remote = ?1 LIMIT 1",
                                   DB_TEXT(remote));
    bool has = query_next(query);

    if (has)
        string_copy(bucket, BUCKET_NAME_SIZE, query_text(query, 0));
    query_end(query);
    return has;
}

enum status link_store_pass(struct db *db, const struct link *link)
{
    const struct link_pass *pass = &link->pass;

    return db_execute(db,
                      "UPDATE replications SET pass_kind = ?3, pass_number = ?4, pass_stage = ?5,"
                      " pass_began_at = ?6, pass_ended_at = ?7, last_key = ?8, last_page_in = ?9,"
                      " earlier_page_in = ?10, listed = ?11, dropped_seen = ?12" OF_LINK,
                      LINK(link), DB_INT(pass->kind), DB_INT(pass->number), DB_INT(pass->stage),
                      DB_INT(pass->began_ms), DB_INT(pass->ended_ms),
                      DB_BYTES(bytes_of_string(pass->last_key)), DB_INT(pass->last_page_in),
                      DB_INT(pass->earlier_page_in), DB_INT(pass->listed_keys),
                      DB_INT(pass->dropped_seen));
}

/* The pages of the last pass still count, so that passes begun again and again fill no feed. */
enum status link_begin_pass(struct db *db, struct link *link, enum pass_kind kind)
{
    struct subscription subscription = {0};

    TRY(subscription_load(db, link->subscription, &subscription));
    int64_t dropped = subscription.dropped;
    subscription_free(&subscription);

    /* A comparison alone does not make up for them. */
    if (kind == PASS_VERIFY)
        dropped = link->pass.dropped_seen;
    if (link->pass.stage != PASS_ENDED && link->pass.kind == PASS_MEND)
        kind = PASS_MEND;
    link->pass = (struct link_pass){.kind = kind,
                                    .number = link->pass.number + 1,
                                    .stage = PASS_LISTING,
                                    .began_ms = db_now_ms(db),
                                    .dropped_seen = dropped,
                                    .last_page_in = link->pass.last_page_in,
                                    .earlier_page_in = link->pass.earlier_page_in};
    link->findings = (struct findings){0};
    TRY(link_store_pass(db, link));
    return db_execute(
        db, "UPDATE replications SET differing = 0, mended = 0, refused = 0, finding = ''" OF_LINK,
        LINK(link));
}

enum status link_add_findings(struct db *db, int64_t bucket, uint64_t id, int64_t pass_number,
                              const struct findings *findings)
{
    return db_execute(
        db,
        "UPDATE replications SET differing = differing + ?4, mended = mended + ?5,"
        " refused = refused + ?6, finding = ?7" OF_LINK " AND (pass_number = ?3 OR ?3 = 0)",
        DB_INT(bucket), DB_INT(id), DB_INT(pass_number), DB_INT(findings->differing),
        DB_INT(findings->mended), DB_INT(findings->refused), DB_TEXT(findings->last.message));
}

uint64_t commit_sequence(struct db *db)
{
    int64_t sequence = 0;

    db_select_int(db, &sequence, "SELECT " SEQUENCE_SQL);
    return (uint64_t)sequence;
}

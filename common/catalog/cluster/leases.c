#include "common/catalog/cluster/leases.h"

#include "common/base/util.h"
#include "common/catalog/engine/migrate.h"
#include "common/catalog/engine/outbox.h"
#include "common/catalog/engine/sets.h"

static const char open_sql[] = "SELECT opened_in FROM leases WHERE id = ?1 AND state = ?2";
#define IF_OPEN(lease) DB_QUESTION(open_sql, DB_INT(lease), DB_INT(LEASE_OPEN))

enum status lease_open(struct db *db, uint64_t lease, const char *holder, uint64_t ttl_ms)
{
    if (schema_has_unknown_features(db))
        return STATUS_UNSUPPORTED;
    TRY(db_execute(db,
                   "INSERT INTO lease_reads (lease, reading_from, features) VALUES (?1, ?2, ?3)",
                   DB_INT(lease), DB_INT(INT64_MAX), DB_INT(KNOWN_INCOMPATIBLE_FEATURES)));
    return db_execute(db,
                      "INSERT INTO leases (id, holder, state, expires_at, opened_in)"
                      " VALUES (?1, ?2, ?3, ?4, " SEQUENCE_SQL ")",
                      DB_INT(lease), DB_TEXT(holder), DB_INT(LEASE_OPEN),
                      DB_INT(db_now_ms(db) + (int64_t)ttl_ms));
}

enum status lease_begin_reading(struct db *db, uint64_t lease, uint64_t *reading_from)
{
    int64_t sequence = 0;

    TRY(db_select_int(db, &sequence, "SELECT " SEQUENCE_SQL));
    *reading_from = (uint64_t)sequence;
    return lease_read_from(db, lease, *reading_from);
}

enum status lease_read_from(struct db *db, uint64_t lease, uint64_t reading_from)
{
    static const struct db_set move = {"UPDATE lease_reads SET reading_from = ?2 WHERE lease = ?1",
                                       PHASE_UPDATE, MERGE_MIN, 1};

    return db_stage(db, &move, DB_INT(lease), DB_INT(reading_from));
}

struct renewal {
    uint64_t lease;
    int64_t expires_at_ms;
};

static enum status renew(struct db *db, void *arg)
{
    static const struct db_set extend = {"UPDATE leases SET expires_at = ?2 WHERE id = ?1",
                                         PHASE_UPDATE, MERGE_MAX, 1};
    const struct renewal *renewal = arg;

    TRY(lease_check(db, renewal->lease));
    return db_stage(db, &extend, DB_INT(renewal->lease), DB_INT(renewal->expires_at_ms));
}

/* Not journaled, so that an idle cluster writes nothing to its disks. */
enum status lease_renew(struct db *db, uint64_t lease, uint64_t ttl_ms)
{
    return db_unjournaled(db, renew, &(struct renewal){lease, db_now_ms(db) + (int64_t)ttl_ms});
}

void lease_prefetch(struct db *db, uint64_t lease)
{
    db_prefetch(db, IF_OPEN(lease));
}

void lease_require_journaled(struct db *db, uint64_t lease)
{
    int64_t opened_in = SEQUENCE_PENDING;
    query_single_int(db_recall(db, IF_OPEN(lease)), &opened_in);
    journal_require_if_behind(db, (uint64_t)opened_in);
}

enum status lease_check(struct db *db, uint64_t lease)
{
    return query_has_row(db_recall(db, IF_OPEN(lease))) ? STATUS_OK : STATUS_REVOKED;
}

bool leases_seem_expired(struct db *db)
{
    struct query *query = db_peek(
        db, DB_QUESTION("SELECT MIN(expires_at) FROM leases WHERE state = ?1", DB_INT(LEASE_OPEN)));
    bool has_expired =
        query_next(query) && !query_is_null(query, 0) && query_int(query, 0) < db_now_ms(db);

    query_end(query);
    return has_expired;
}

bool lease_exists(struct db *db, uint64_t lease)
{
    return db_exists(db, "SELECT 1 FROM leases WHERE id = ?1", DB_INT(lease));
}

enum status leases_list_open(struct db *db, struct open_lease **leases, size_t *count)
{
    struct query *query =
        db_query(db, "SELECT id, holder FROM leases WHERE state = ?1", DB_INT(LEASE_OPEN));

    while (query_next(query))
        *ARRAY_PUSH(*leases, *count) =
            (struct open_lease){(uint64_t)query_int(query, 0), xstrdup(query_text(query, 1))};
    return query_end(query);
}

#include "common/catalog/leases.h"

#include "common/catalog/contents.h"

enum status lease_open(struct db *db, uint64_t lease, const char *holder, uint64_t ttl_ms)
{
    return db_execute(db,
                      "INSERT INTO leases (id, holder, state, expires_at) VALUES (?1, ?2, ?3, ?4)",
                      DB_INT(lease), DB_TEXT(holder), DB_INT(LEASE_OPEN),
                      DB_INT(db_now_ms(db) + (int64_t)ttl_ms));
}

enum status lease_renew(struct db *db, uint64_t lease, uint64_t ttl_ms)
{
    TRY(db_execute(db, "UPDATE leases SET expires_at = ?3 WHERE id = ?1 AND state = ?2",
                   DB_INT(lease), DB_INT(LEASE_OPEN), DB_INT(db_now_ms(db) + (int64_t)ttl_ms)));
    return db_changes(db) ? STATUS_OK : STATUS_REVOKED;
}

enum status lease_check(struct db *db, uint64_t lease)
{
    bool open = db_exists(db, "SELECT 1 FROM leases WHERE id = ?1 AND state = ?2", DB_INT(lease),
                          DB_INT(LEASE_OPEN));
    return open ? STATUS_OK : STATUS_REVOKED;
}

enum status lease_end(struct db *db, uint64_t lease)
{
    TRY(db_execute(db, "UPDATE leases SET state = ?3, expires_at = ?4 WHERE id = ?1 AND state = ?2",
                   DB_INT(lease), DB_INT(LEASE_OPEN), DB_INT(LEASE_ENDED), DB_INT(db_now_ms(db))));
    return contents_unpin_lease(db, lease);
}

enum status leases_revoke_expired(struct db *db, size_t *count)
{
    int64_t lease = 0;

    *count = 0;
    while (db_select_int(db, &lease,
                         "SELECT id FROM leases WHERE state = ?1 AND expires_at < ?2 LIMIT 1",
                         DB_INT(LEASE_OPEN), DB_INT(db_now_ms(db))) == STATUS_OK) {
        TRY(lease_end(db, (uint64_t)lease));
        (*count)++;
    }
    return STATUS_OK;
}

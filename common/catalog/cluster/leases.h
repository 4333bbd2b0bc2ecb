/* Leases: under whose name copies are written and reads are pinned.
 *
 * A commit that names a copy needs its lease open. So once a lease has ended, whatever it wrote
 * that the catalog does not name is an orphan for good. */
#pragma once

#include "common/catalog/engine/db.h"

/* Stored numbers. */
enum lease_state {
    LEASE_OPEN = 0,
    LEASE_ENDED = 1, /* closed by its holder or revoked; its orphans are yet to be swept */
    LEASE_SWEPT = 2
};

/* STATUS_UNSUPPORTED if the catalog has come to use a feature that this version lacks. */
enum status lease_open(struct db *db, uint64_t lease, const char *holder, uint64_t ttl_ms);

/* A lease that is read under holds back the destruction of what was released after `reading_from`.
 * The first of these is for the transaction that opens it, and gives that commit. */
enum status lease_begin_reading(struct db *db, uint64_t lease, uint64_t *reading_from);
enum status lease_read_from(struct db *db, uint64_t lease, uint64_t reading_from);

/* These two give STATUS_REVOKED unless the lease is open. */
enum status lease_renew(struct db *db, uint64_t lease, uint64_t ttl_ms);
enum status lease_check(struct db *db, uint64_t lease);
void lease_prefetch(struct db *db, uint64_t lease);

/* Recovery reads manifests only under leases that the journal knows. So if it lacks this one, the
 * answer to this write waits for it. */
void lease_require_journaled(struct db *db, uint64_t lease);

bool lease_exists(struct db *db, uint64_t lease);

/* Whether an open one is past its time. A hint that takes no lock, and that no commit checks. */
bool leases_seem_expired(struct db *db);

struct open_lease {
    uint64_t id;
    char *holder;
};

/* Appends them. The caller frees each holder. */
enum status leases_list_open(struct db *db, struct open_lease **leases, size_t *count);

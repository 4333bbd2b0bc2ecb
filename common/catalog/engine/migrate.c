#include "common/catalog/engine/migrate.h"

#include <inttypes.h>

#include "common/base/util.h"
#include "common/catalog/engine/driver.h"

#define FEATURE_MOVED (INT64_C(1) << 62)

static const char *const migrations[] = {
#include "common/catalog/migrations.inc"
};

uint32_t schema_latest(void)
{
    return ARRAY_SIZE(migrations);
}

uint32_t schema_version(struct db *db)
{
    int64_t version = 0;
    db_select_int(db, &version, "SELECT version FROM format");
    return (uint32_t)version;
}

enum status schema_upgrade_to(struct db *db, uint32_t version)
{
    if (version > schema_latest())
        return STATUS_UNSUPPORTED;
    for (uint32_t next = schema_version(db); next < version; next++) {
        TRY(db_run_script(db, migrations[next]));
        TRY(db_execute(db, "UPDATE format SET version = ?1", DB_INT(next + 1)));
    }
    return db_failure(db);
}

enum status schema_create(struct db *db, uint32_t version, struct error *error)
{
    if (db_has_table(db, "format"))
        return error_set(error, STATUS_EXISTS, "there is a catalog there already");
    if (version > schema_latest())
        return error_set(error, STATUS_UNSUPPORTED,
                         "schema %u is newer than this version: upgrade stripestore", version);
    TRY(db_run_script(db, "CREATE TABLE format (version BIGINT NOT NULL,"
                          " compatible BIGINT NOT NULL, incompatible BIGINT NOT NULL);"
                          "INSERT INTO format VALUES (0, 0, 0)"));
    return schema_upgrade_to(db, version);
}

/* pg_dump locks every table until it ends. A migration that waited for one of them would hold up
 * all writes, and the reads of that table. Daemons use `format` only for a moment. */
static bool is_being_dumped(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM format WHERE false -- postgres: OR EXISTS (SELECT FROM"
                         " pg_locks WHERE relation = format.tableoid AND pid <> pg_backend_pid()"
                         " AND database = (SELECT oid FROM pg_database"
                         " WHERE datname = current_database()))\n");
}

enum status schema_upgrade(struct db *db, struct error *error)
{
    if (!db_has_table(db, "format"))
        return error_set(error, STATUS_NOT_FOUND,
                         "the database is empty. Restore it, or rebuild it with storectl recover");

    int64_t version = 0;
    int64_t features = 0;
    TRY(db_select_int(db, &version, "SELECT version FROM format"));
    TRY(db_select_int(db, &features, "SELECT incompatible FROM format"));
    if (features & FEATURE_MOVED)
        return error_set(error, STATUS_STALE,
                         "it has been moved. Set catalog.url to the new place or, if the move was "
                         "cut short, run storectl catalog move again");
    if (features & ~(int64_t)KNOWN_INCOMPATIBLE_FEATURES)
        return error_set(error, STATUS_UNSUPPORTED,
                         "its schema %" PRId64 " has features that this version lacks (%#" PRIx64
                         "): upgrade stripestore",
                         version, features);
    if (version < schema_latest() && is_being_dumped(db))
        return error_set(error, STATUS_BUSY,
                         "its schema cannot be upgraded while pg_dump or the like is reading it");

    return schema_upgrade_to(db, schema_latest());
}

bool schema_has_unknown_features(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM format WHERE (incompatible & ?1) <> 0",
                     DB_INT(~(FEATURE_MOVED | KNOWN_INCOMPATIBLE_FEATURES)));
}

enum status schema_mark_moved(struct db *db, bool moved)
{
    return db_execute(db, "UPDATE format SET incompatible = (incompatible & ?1) | ?2",
                      DB_INT(~FEATURE_MOVED), DB_INT(moved ? FEATURE_MOVED : 0));
}

bool schema_is_moved(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM format WHERE (incompatible & ?1) <> 0",
                     DB_INT(FEATURE_MOVED));
}

#include "common/catalog/journal/restore.h"

#include "common/base/util.h"
#include "common/catalog/cluster/cluster_map.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/data/revocation.h"
#include "common/catalog/engine/driver.h"
#include "common/catalog/engine/migrate.h"
#include "common/catalog/jobs/destruction.h"
#include "common/catalog/journal/changes.h"
#include "common/catalog/names/lifecycle_passes.h"

/* Sorting for an index takes as much memory again as the cache, and then spills to a file. */
#define LOADING                                                                      \
    "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA temp_store = FILE;" \
    "PRAGMA cache_size = -131072"

/* db_attempt() needs a way back. */
#define AMENDING "PRAGMA journal_mode = MEMORY"

struct restore {
    struct db *db;
    uint32_t schema;
    struct text index_script; /* makes the indexes that are dropped for now */
};

static enum status explain(struct restore *restore, enum status status, struct error *error)
{
    if (db_failure(restore->db) != STATUS_OK)
        return error_set(error, db_failure(restore->db), "cannot write the new catalog: %s",
                         db_message(restore->db));
    if (status == STATUS_UNSUPPORTED)
        return error_set(error, status, "the journal is of a later version: upgrade stripestore");
    if (status != STATUS_OK)
        return error_set(error, status, "the journal does not make a catalog: %s",
                         status_text(status));
    return STATUS_OK;
}

/* An index is built much faster by one sort than row by row. Unique ones stay, since a change
 * replaces the rows that it clashes with. */
static enum status drop_indexes(struct restore *restore)
{
    struct text script = {0};
    struct query *query = db_query(restore->db, "SELECT name, sql FROM sqlite_master"
                                                " WHERE sql LIKE 'CREATE INDEX %'");
    while (query_next(query)) {
        text_printf(&script, "DROP INDEX \"%s\";", query_text(query, 0));
        text_printf(&restore->index_script, "%s\n;", query_text(query, 1));
    }
    query_end(query);
    enum status status = db_run_script(restore->db, text_string(&script));
    text_free(&script);
    return status;
}

static enum status upgrade_with_indexes(struct restore *restore, uint32_t schema)
{
    TRY(db_run_script(restore->db, text_string(&restore->index_script)));
    text_free(&restore->index_script);
    restore->schema = schema;
    return schema_upgrade_to(restore->db, schema);
}

static enum status begin(struct restore *restore)
{
    TRY(db_run_script(restore->db, LOADING));
    TRY(db_begin(restore->db));
    TRY(schema_create(restore->db, restore->schema, NULL));
    return drop_indexes(restore);
}

enum status restore_open(const char *path, uint32_t schema, struct restore **out,
                         struct error *error)
{
    struct restore *restore = xcalloc(1, sizeof *restore);
    char *url = xasprintf("sqlite:%s", path);
    restore->schema = schema;

    enum status status = db_open(url, DB_CREATE, &restore->db, error);
    free(url);
    if (status == STATUS_OK)
        status = explain(restore, begin(restore), error);
    if (status == STATUS_OK)
        *out = restore;
    else
        restore_close(restore);
    return status;
}

void restore_close(struct restore *restore)
{
    if (!restore)
        return;
    if (restore->db)
        db_close(restore->db);
    text_free(&restore->index_script);
    free(restore);
}

static enum status apply(struct restore *restore, uint32_t schema, struct bytes changes)
{
    /* A checkpoint that was read after a migration holds every change from before it. */
    if (schema < restore->schema)
        return STATUS_OK;
    if (schema > restore->schema) {
        TRY(upgrade_with_indexes(restore, schema));
        TRY(drop_indexes(restore));
    }
    return changes_apply(restore->db, changes);
}

enum status restore_apply(struct restore *restore, uint32_t schema, struct bytes changes,
                          struct error *error)
{
    return explain(restore, apply(restore, schema, changes), error);
}

static enum status end_journal(struct restore *restore)
{
    TRY(db_finish(restore->db, upgrade_with_indexes(restore, schema_latest())));
    TRY(db_run_script(restore->db, AMENDING));
    return db_begin(restore->db);
}

enum status restore_end_journal(struct restore *restore, struct error *error)
{
    return explain(restore, end_journal(restore), error);
}

struct db *restore_db(struct restore *restore)
{
    return restore->db;
}

enum status restore_sweep_lease(struct restore *restore, uint64_t lease)
{
    return db_execute(restore->db,
                      "INSERT INTO leases (id, holder, state, expires_at) VALUES (?1, '', ?2, ?3)"
                      " ON CONFLICT (id) DO UPDATE SET state = ?2, expires_at = ?3",
                      DB_INT(lease), DB_INT(LEASE_ENDED), DB_INT(db_now_ms(restore->db)));
}

static enum status end_leases(struct db *db)
{
    int64_t lease = 0;
    while (db_select_int(db, &lease, "SELECT id FROM leases WHERE state = ?1 LIMIT 1",
                         DB_INT(LEASE_OPEN)) == STATUS_OK)
        TRY(lease_end(db, (uint64_t)lease));
    return STATUS_OK;
}

static enum status count_sums(struct db *db)
{
    return db_run_script(
        db, "UPDATE disks SET (fragments, bytes) ="
            " (SELECT COUNT(*), COALESCE(SUM(fragment_bytes), 0) FROM fragments"
            "  JOIN stripes ON stripes.id = stripe WHERE disk = disks.id);"
            "UPDATE totals SET (stripes, narrow_stripes, data_bytes, live_bytes) ="
            " (SELECT COUNT(*), COALESCE(SUM(narrow), 0), COALESCE(SUM(data_bytes), 0),"
            "  COALESCE(SUM(live_bytes), 0) FROM stripes),"
            " (contents, logical_bytes) = (SELECT COUNT(*), COALESCE(SUM(size), 0) FROM contents),"
            " raw_bytes = (SELECT COALESCE(SUM(bytes), 0) FROM disks)");
}

/* A PUT that only its manifest describes may have been the first of a class. */
static enum status count_classes(struct db *db)
{
    TRY(db_run_script(
        db,
        "UPDATE class_totals SET stripes = 0, contents = 0, logical_bytes = 0, raw_bytes = 0;"
        "UPDATE class_totals SET stripes = n, raw_bytes = bytes FROM (SELECT class AS kind,"
        " COUNT(*) AS n, SUM(fragment_bytes * (SELECT COUNT(*) FROM fragments"
        "  WHERE stripe = stripes.id AND disk <> 0)) AS bytes FROM stripes"
        " WHERE class <> 0 GROUP BY class) WHERE class = kind;"
        "UPDATE class_totals SET contents = n, logical_bytes = bytes FROM (SELECT class AS kind,"
        " COUNT(*) AS n, SUM(size) AS bytes FROM contents WHERE class <> 0 GROUP BY class)"
        " WHERE class = kind"));
    if (!db_exists(db, "SELECT 1 FROM class_totals WHERE stripes > 0 OR contents > 0"))
        return db_failure(db);
    return classes_enable(db, NULL);
}

static enum status finish(struct db *db)
{
    TRY(end_leases(db));
    TRY(destruction_finish_all(db));
    TRY(count_sums(db));
    TRY(count_classes(db));
    TRY(features_restore(db));
    TRY(lifecycle_passes_restore(db));

    /* Rows hold sequence numbers, and none may lie in the new catalog's future. */
    TRY(db_execute(db, "UPDATE cluster SET sequence = sequence + 1"));
    TRY(db_execute(db, "UPDATE journal SET shipped = (SELECT sequence FROM cluster)"));
    return cluster_map_changed(db);
}

enum status restore_begin_epoch(struct restore *restore, struct watermark start,
                                struct error *error)
{
    return explain(restore,
                   db_execute(restore->db,
                              "UPDATE cluster SET epoch = ?1, sequence = MAX(sequence, ?2),"
                              " fence_epoch = NULL",
                              DB_INT(start.epoch), DB_INT(start.sequence)),
                   error);
}

enum status restore_finish(struct restore *restore, struct error *error)
{
    return explain(restore, db_finish(restore->db, finish(restore->db)), error);
}

enum status restore_fence_for_good(struct db *db)
{
    return db_execute(db, "UPDATE cluster SET fence_epoch = ?1", DB_INT(INT64_MAX));
}

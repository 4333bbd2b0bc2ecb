#include "common/catalog/fence.h"

#include "common/catalog/cluster_map.h"

#define LEAST_SKIP (UINT64_C(1) << 36)

bool fence_is_up(struct db *db)
{
    return db_exists(db, "SELECT 1 FROM cluster WHERE fence_epoch IS NOT NULL");
}

enum status fence_skip_sequences(struct db *db)
{
    uint64_t count = LEAST_SKIP + random_u64() % LEAST_SKIP;
    TRY(db_execute(db,
                   "INSERT INTO skipped_sequences (first, last)"
                   " SELECT sequence + 1, sequence + ?1 FROM cluster",
                   DB_INT(count)));
    return db_execute(db, "UPDATE cluster SET sequence = sequence + ?1 + 1", DB_INT(count));
}

static bool was_skipped(struct db *db, uint64_t sequence)
{
    int64_t last = -1;
    db_select_int(
        db, &last,
        "SELECT last FROM skipped_sequences WHERE first <= ?1 ORDER BY first DESC LIMIT 1",
        DB_INT(sequence));
    return last >= 0 && sequence <= (uint64_t)last;
}

enum status fence_raise_if_behind(struct db *db, struct watermark seen)
{
    struct cluster_head head;
    TRY(cluster_head_load(db, &head));

    /* An earlier epoch's history was given up when this epoch began. */
    bool foreign = seen.epoch == head.watermark.epoch && was_skipped(db, seen.sequence);
    if (!foreign && !watermark_after(seen, head.watermark))
        return STATUS_NOT_FOUND;

    TRY(db_execute(db,
                   "UPDATE cluster SET fence_epoch = ?1, generation = generation + 1"
                   " WHERE fence_epoch IS NULL OR fence_epoch < ?1",
                   DB_INT(seen.epoch)));
    return db_changes(db) ? STATUS_OK : STATUS_EXISTS;
}

enum status fence_lift(struct db *db)
{
    return db_execute(db, "UPDATE cluster SET epoch = fence_epoch + 1, fence_epoch = NULL,"
                          " generation = generation + 1 WHERE fence_epoch IS NOT NULL");
}

#include "common/catalog/cluster/fence.h"

#include <inttypes.h>

#include "common/base/telemetry/log.h"
#include "common/catalog/engine/one_row.h"
#include "common/catalog/engine/sets.h"

#define LEAST_SKIP (UINT64_C(1) << 36)

void fence_init(struct fence *fence)
{
    *fence = (struct fence){0};
    pthread_mutex_init(&fence->lock, NULL);
}

void fence_note(struct fence *fence, enum witness witness, struct watermark commit)
{
    pthread_mutex_lock(&fence->lock);
    if (watermark_after(commit, fence->known[witness]))
        fence->known[witness] = commit;
    pthread_mutex_unlock(&fence->lock);
}

struct watermark fence_known(struct fence *fence, enum witness witness)
{
    pthread_mutex_lock(&fence->lock);
    struct watermark commit = fence->known[witness];
    pthread_mutex_unlock(&fence->lock);
    return commit;
}

struct witnessed fence_witnessed(struct fence *fence)
{
    struct witnessed witnessed;

    for (enum witness witness = 0; witness < WITNESS_COUNT; witness++)
        witnessed.commits[witness] = fence_known(fence, witness);
    return witnessed;
}

static void forget(struct fence *fence, enum witness witness)
{
    pthread_mutex_lock(&fence->lock);
    fence->known[witness] = (struct watermark){0};
    pthread_mutex_unlock(&fence->lock);
}

bool fence_is_up(struct db *db)
{
    struct cluster_head head;
    return cluster_head_load(db, &head) == STATUS_OK && head.fenced;
}

enum status fence_skip_sequences(struct db *db)
{
    uint64_t count = LEAST_SKIP + random_u64() % LEAST_SKIP;
    TRY(db_execute(db,
                   "INSERT INTO skipped_sequences (first, last)"
                   " SELECT sequence + 1, sequence + ?1 FROM " CLUSTER_ROW,
                   DB_INT(count)));
    return db_execute(db, "UPDATE cluster SET sequence = sequence + ?1 + 1" WHERE_CLUSTER_ROW,
                      DB_INT(count));
}

static const char skip_sql[] =
    "SELECT last FROM skipped_sequences WHERE first <= ?1 ORDER BY first DESC LIMIT 1";

void catalog_prefetch_commit(struct db *db, struct watermark commit)
{
    db_prefetch(db, DB_QUESTION(skip_sql, DB_INT(commit.sequence)));
}

/* A number that the catalog has passed is never skipped later, so the answer needs no check. */
static bool was_skipped(struct db *db, uint64_t sequence)
{
    int64_t last = -1;

    query_single_int(db_peek(db, DB_QUESTION(skip_sql, DB_INT(sequence))), &last);
    return last >= (int64_t)sequence;
}

static bool has_commit(struct db *db, const struct cluster_head *head, struct watermark commit)
{
    /* An earlier epoch's history was given up when this epoch began. */
    if (commit.epoch != head->watermark.epoch)
        return commit.epoch < head->watermark.epoch;
    return commit.sequence <= head->watermark.sequence && !was_skipped(db, commit.sequence);
}

bool catalog_has_commit(struct db *db, struct watermark commit)
{
    struct cluster_head head;
    return cluster_head_load(db, &head) == STATUS_OK && has_commit(db, &head, commit);
}

static enum status raise_fence(struct db *db, const struct cluster_head *head,
                               struct watermark missing)
{
    TRY(db_execute(
        db,
        "UPDATE cluster SET fence_epoch = ?1, generation = generation + 1" WHERE_CLUSTER_ROW
        " AND (fence_epoch IS NULL OR fence_epoch < ?1)",
        DB_INT(missing.epoch)));
    if (db_changes(db))
        log_error("the catalog is older than the nodes or this process, which know epoch %" PRIu64
                  " sequence %" PRIu64 ", and it lacks that commit (it is at epoch %" PRIu64
                  " sequence %" PRIu64 "): it is now read-only. See storectl status",
                  missing.epoch, missing.sequence, head->watermark.epoch, head->watermark.sequence);
    return STATUS_OK;
}

enum status fence_raise_if_behind(struct db *db, struct watermark commit)
{
    struct cluster_head head;
    TRY(cluster_head_load(db, &head));
    return has_commit(db, &head, commit) ? STATUS_NOT_FOUND : raise_fence(db, &head, commit);
}

enum status fence_check(struct db *db, struct fence *fence)
{
    struct cluster_head head;
    TRY(cluster_head_load(db, &head));

    for (enum witness witness = 0; witness < WITNESS_COUNT; witness++) {
        struct watermark commit = fence_known(fence, witness);

        /* What was learnt from the old copy must not fence the true catalog when that is back. */
        if (!has_commit(db, &head, commit))
            TRY(raise_fence(db, &head, commit));
        else if (head.fenced && witness != WITNESS_NODE)
            forget(fence, witness);
    }
    return STATUS_OK;
}

enum status fence_expect_down(struct db *db, const struct witnessed *witnessed)
{
    static const struct db_set guard = {
        "SELECT 1 FROM " CLUSTER_ROW
        " WHERE fence_epoch IS NOT NULL OR epoch <> ?1 OR sequence < ?2",
        .phase = PHASE_GUARD};
    struct cluster_head head;

    for (enum witness witness = 0; witness < WITNESS_COUNT; witness++)
        catalog_prefetch_commit(db, witnessed->commits[witness]);
    TRY(cluster_head_load(db, &head));
    for (enum witness witness = 0; witness < WITNESS_COUNT; witness++) {
        if (head.fenced || !has_commit(db, &head, witnessed->commits[witness]))
            return db_need_lock(db);
    }
    return db_stage(db, &guard, DB_INT(head.watermark.epoch), DB_INT(head.watermark.sequence));
}

/* An old copy may show a claim that its holder has long given up, and which would keep the new
 * epoch from its first checkpoint. */
enum status fence_lift(struct db *db)
{
    TRY(db_execute(db, "UPDATE journal SET checkpoint_lease = 0" WHERE_JOURNAL_ROW
                       " AND EXISTS (SELECT 1 FROM cluster WHERE fence_epoch IS NOT NULL)"));
    return db_execute(db, "UPDATE cluster SET epoch = fence_epoch + 1, fence_epoch = NULL,"
                          " generation = generation + 1" WHERE_CLUSTER_ROW
                          " AND fence_epoch IS NOT NULL");
}

#include "common/catalog/engine/outbox.h"

#include "common/base/util.h"
#include "common/catalog/engine/capture.h"
#include "common/catalog/engine/one_row.h"
#include "common/catalog/engine/sets.h"

enum {
    PIECE_BYTES = 256 << 10
};

void journal_require(struct db *db)
{
    db_capture(db)->required = true;
}

enum status journal_await(struct db *db, void *unused)
{
    (void)unused;
    journal_require(db);
    return STATUS_OK;
}

static const char shipped_sql[] = "SELECT shipped FROM " JOURNAL_ROW
                                  " WHERE checkpoint_epoch = (SELECT epoch FROM " CLUSTER_ROW ")";

void journal_prefetch(struct db *db)
{
    db_prefetch(db, DB_QUESTION(shipped_sql));
}

/* Within an epoch it only grows, so an old answer can only cause a needless wait. */
int64_t journal_shipped(struct db *db)
{
    int64_t shipped = -1;
    query_single_int(db_recall_unchecked(db, DB_QUESTION(shipped_sql)), &shipped);
    return shipped;
}

void journal_require_if_behind(struct db *db, uint64_t sequence)
{
    if (journal_shipped(db) < (int64_t)sequence)
        journal_require(db);
}

static uint64_t journal_sequence(struct db *db)
{
    int64_t sequence = 0;
    db_select_int(db, &sequence, "SELECT sequence + 1 FROM " CLUSTER_ROW);
    return (uint64_t)sequence;
}

/* The table's name and the key, without the kind of change. */
static struct bytes row_name(const struct capture *capture, size_t index)
{
    const struct captured_change *change = &capture->changes[index];
    return bytes_of(capture->bytes.data + change->start + 1, change->key_end - change->start - 1);
}

/* Sums are updated for every object of a group commit. A change is dropped if the next one to its
 * table is to the same row. */
static bool *find_overwritten(const struct capture *capture, size_t table_count)
{
    bool *overwritten = xcalloc(capture->count, sizeof *overwritten);
    size_t *next = xcalloc(table_count, sizeof *next);

    for (size_t i = capture->count; i-- > 0;) {
        size_t *later = &next[capture->changes[i].table];
        overwritten[i] =
            *later && bytes_compare(row_name(capture, i), row_name(capture, *later)) == 0;
        *later = i;
    }
    free(next);
    return overwritten;
}

static enum status store_pieces(struct db *db, const struct capture *capture)
{
    uint64_t sequence = journal_sequence(db);
    bool *overwritten = find_overwritten(capture, db_tables(db)->count);
    struct text piece = {0};

    for (size_t i = 0, number = 0; i < capture->count; i++) {
        bool last = i + 1 == capture->count;
        size_t start = capture->changes[i].start;
        size_t end = last ? capture->bytes.length : capture->changes[i + 1].start;
        if (!overwritten[i])
            text_append(&piece, capture->bytes.data + start, end - start);
        if (piece.length < PIECE_BYTES && !last)
            continue;
        db_execute(db,
                   "INSERT INTO journal_outbox (sequence, piece, made_at, format, changes)"
                   " VALUES (?1, ?2, ?3, (SELECT version FROM format), ?4)",
                   DB_INT(sequence), DB_INT(number), DB_INT(db_now_ms(db)),
                   DB_BLOB(piece.data, piece.length));
        number++;
        text_truncate(&piece, 0);
    }
    text_free(&piece);
    free(overwritten);
    return db_execute(db, "UPDATE cluster SET sequence = ?1" WHERE_CLUSTER_ROW, DB_INT(sequence));
}

enum status capture_store(struct db *db)
{
    static const struct db_set advance = {
        "UPDATE cluster SET sequence = sequence + 1" WHERE_CLUSTER_ROW
        " AND (SELECT 1 FROM journal_outbox"
        " WHERE journal_outbox.sequence = cluster.sequence + 1 LIMIT 1) = 1",
        .phase = PHASE_SEAL};
    struct capture *capture = db_capture(db);

    db_stop_capture(db);
    TRY(db_failure(db));
    if (db_has_sets(db))
        return db_stage(db, &advance);
    return capture->count ? store_pieces(db, capture) : STATUS_OK;
}

enum status db_unjournaled(struct db *db, db_function *function, void *arg)
{
    struct capture *capture = db_capture(db);
    bool was_on = capture->on;

    db_stop_capture(db);
    enum status status = function(db, arg);
    capture->on = was_on;
    return status;
}

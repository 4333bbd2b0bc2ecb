#include "common/catalog/names/bucket_state.h"

#include "common/base/util.h"
#include "common/catalog/engine/driver.h"
#include "common/catalog/engine/outbox.h"
#include "common/catalog/engine/sets.h"

struct state {
    struct bucket_usage used;
    int64_t changed_in;
    int64_t removed_ms;
};

static const char state_sql[] =
    "SELECT used_bytes, used_objects, changed_in, removed_at FROM buckets WHERE id = ?1";
#define STATE(id) DB_QUESTION(state_sql, DB_INT(id))

void bucket_state_prefetch(struct db *db, int64_t id)
{
    db_prefetch(db, STATE(id));
}

static struct state read_state(struct query *query)
{
    struct state state = {0};

    if (query_next(query))
        state = (struct state){
            {query_int(query, 0), query_int(query, 1)}, query_int(query, 2), query_int(query, 3)};
    query_end(query);
    return state;
}

static struct state peek(struct db *db, int64_t id)
{
    return read_state(db_peek(db, STATE(id)));
}

bool bucket_peek_usage(struct db *db, int64_t id, struct bucket_usage *used)
{
    if (db_has_sets(db) && !db_is_known(db, STATE(id)))
        return false;
    *used = peek(db, id).used;
    return true;
}

/* SQLite keeps an answer through a batch only if it has no column that each PUT changes. */
static struct state peek_without_usage(struct db *db, int64_t id)
{
    static const char sql[] = "SELECT 0, 0, changed_in, removed_at FROM buckets WHERE id = ?1";

    return db_has_sets(db) ? peek(db, id) : read_state(db_recall(db, DB_QUESTION(sql, DB_INT(id))));
}

static void assume_change(struct db *db, int64_t id, struct state change)
{
    if (!db_is_known(db, STATE(id))) {
        db_forget(db, STATE(id));
        return;
    }

    struct state old = peek(db, id);
    db_assume(db, STATE(id), DB_INT(old.used.bytes + change.used.bytes),
              DB_INT(old.used.objects + change.used.objects),
              DB_INT(MAX(old.changed_in, change.changed_in)),
              DB_INT(MAX(old.removed_ms, change.removed_ms)));
}

/* The most that may be in use afterwards. A bucket that is over its quota may still shrink. */
static int64_t ceiling(int64_t growth, int64_t limit)
{
    return limit != 0 && growth > 0 ? limit : INT64_MAX;
}

bool usage_would_overflow(struct bucket_usage used, struct bucket_usage growth,
                          struct bucket_usage quota)
{
    return used.bytes + growth.bytes > ceiling(growth.bytes, quota.bytes) ||
           used.objects + growth.objects > ceiling(growth.objects, quota.objects);
}

enum status bucket_add_usage(struct db *db, int64_t id, struct bucket_usage growth)
{
    static const struct db_set add = {"UPDATE buckets SET used_bytes = used_bytes + ?2,"
                                      " used_objects = used_objects + ?3 WHERE id = ?1",
                                      PHASE_UPDATE, MERGE_SUM, 1};

    if (!growth.bytes && !growth.objects)
        return STATUS_OK;
    assume_change(db, id, (struct state){.used = growth});
    return db_stage(db, &add, DB_INT(id), DB_INT(growth.bytes), DB_INT(growth.objects));
}

enum status bucket_add_usage_within(struct db *db, int64_t id, struct bucket_usage growth,
                                    struct bucket_usage quota)
{
    static const struct db_set guard = {
        "SELECT 1 FROM buckets WHERE id = ?1 AND (used_bytes > ?2 OR used_objects > ?3)",
        PHASE_GUARD, MERGE_MIN, 1};

    if (quota.bytes || quota.objects) {
        if (usage_would_overflow(peek(db, id).used, growth, quota)) {
            TRY(db_need_lock(db));
            return STATUS_NO_SPACE;
        }
        TRY(db_stage(db, &guard, DB_INT(id), DB_INT(ceiling(growth.bytes, quota.bytes)),
                     DB_INT(ceiling(growth.objects, quota.objects))));
    }
    return bucket_add_usage(db, id, growth);
}

enum status bucket_add_saving(struct db *db, int64_t id, int64_t bytes)
{
    static const struct db_set add = {
        "UPDATE buckets SET saved_bytes = saved_bytes + ?2 WHERE id = ?1", PHASE_UPDATE, MERGE_SUM,
        1};

    return bytes ? db_stage(db, &add, DB_INT(id), DB_INT(bytes)) : STATUS_OK;
}

enum status bucket_note_change(struct db *db, int64_t id)
{
    static const struct db_set note = {"UPDATE buckets SET changed_in = " SEQUENCE_SQL
                                       " WHERE id = ?1",
                                       PHASE_UPDATE, MERGE_MAX, 1};

    assume_change(db, id, (struct state){.changed_in = SEQUENCE_PENDING});
    return db_stage(db, &note, DB_INT(id));
}

enum status bucket_note_removal(struct db *db, int64_t id, int64_t modified_ms)
{
    static const struct db_set note = {
        "UPDATE buckets SET removed_at = ?2 WHERE id = ?1 AND removed_at < ?2", PHASE_UPDATE,
        MERGE_MAX, 1};

    assume_change(db, id, (struct state){.removed_ms = modified_ms});
    return db_stage(db, &note, DB_INT(id), DB_INT(modified_ms));
}

void bucket_require_journal_if_changed(struct db *db, int64_t id, int64_t modified_ms)
{
    static const struct db_set guard = {
        "SELECT 1 FROM buckets WHERE id = ?1 AND (changed_in > ?2 OR removed_at > ?3)", PHASE_GUARD,
        MERGE_MIN, 1};
    struct state state = peek_without_usage(db, id);

    journal_require_if_behind(db, (uint64_t)state.changed_in);
    if (modified_ms < state.removed_ms)
        journal_require(db);
    else
        db_stage(db, &guard, DB_INT(id), DB_INT(state.changed_in), DB_INT(modified_ms));
}

#include "common/catalog/feed/progress.h"

#include "common/base/util.h"
#include "common/catalog/engine/sets.h"

static const char stamp_sql[] = "SELECT stamp FROM subscriptions WHERE id = ?1 AND state <> 2";
static const char key_sql[] = "SELECT 1 FROM aside_keys WHERE subscription = ?1 AND key = ?2";
static const char records_sql[] = "SELECT " FEED_COLUMNS ", rule FROM aside_records"
                                  " WHERE subscription = ?1 AND key = ?2"
                                  " ORDER BY sequence, ordinal LIMIT ?3";

#define DB_KEY(text) DB_BLOB((text).data, (text).length)
#define RECORDS_OF(page, of)                                                  \
    DB_QUESTION(records_sql, DB_INT((page)->subscription), DB_KEY((of)->key), \
                DB_INT((page)->max_records_per_key))

void feed_progress_free(struct feed_progress *progress)
{
    for (size_t i = 0; i < progress->note_count; i++) {
        text_free(&progress->notes[i].key);
        text_free(&progress->notes[i].rule);
    }
    free(progress->notes);
    *progress = (struct feed_progress){0};
}

static enum status set_aside(struct db *db, const struct feed_progress *progress,
                             const struct aside_note *note)
{
    static const struct db_set copy = {
        "INSERT INTO aside_records (subscription, key, rule, " FEED_COLUMNS ")"
        " SELECT CAST(?1 AS BIGINT) AS subscription, ?2 AS key, ?6 AS rule, " FEED_COLUMNS
        " FROM feed_records"
        " WHERE bucket = ?3 AND sequence = ?4 AND ordinal = ?5",
        .phase = PHASE_INSERT};
    static const struct db_set list_key = {
        "INSERT INTO aside_keys (subscription, key, failures, retry_at) VALUES (?1, ?2, 0, 0)"
        " ON CONFLICT (subscription, key) DO NOTHING",
        PHASE_INSERT, MERGE_MAX, 2};

    TRY(db_stage(db, &copy, DB_INT(progress->aside_under), DB_KEY(note->key),
                 DB_INT(progress->bucket), DB_INT(note->position.sequence),
                 DB_INT(note->position.ordinal),
                 DB_BLOB(text_string(&note->rule), note->rule.length)));
    return db_stage(db, &list_key, DB_INT(progress->aside_under), DB_KEY(note->key));
}

static enum status schedule_key(struct db *db, int64_t subscription, const struct aside_note *note)
{
    static const struct db_set schedule = {
        "UPDATE aside_keys SET failures = ?3, retry_at = ?4 WHERE subscription = ?1 AND key = ?2",
        PHASE_UPDATE, MERGE_MAX, 2};

    return db_stage(db, &schedule, DB_INT(subscription), DB_KEY(note->key), DB_INT(note->failures),
                    DB_INT(note->retry_ms));
}

static enum status take_back(struct db *db, int64_t subscription, const struct aside_note *note)
{
    static const struct db_set delete = {
        "DELETE FROM aside_records WHERE subscription = ?1 AND sequence = ?2 AND ordinal = ?3",
        .phase = PHASE_VACATE};
    static const struct db_set forget_key = {
        "DELETE FROM aside_keys WHERE subscription = ?1 AND key = ?2 AND (SELECT 1 FROM"
        " aside_records r WHERE r.subscription = ?1 AND r.key = ?2 LIMIT 1) IS NULL",
        PHASE_DELETE, MERGE_MAX, 2};

    TRY(db_stage(db, &delete, DB_INT(subscription), DB_INT(note->position.sequence),
                 DB_INT(note->position.ordinal)));
    TRY(schedule_key(db, subscription, note));
    return db_stage(db, &forget_key, DB_INT(subscription), DB_KEY(note->key));
}

static enum status save_notes(struct db *db, const struct feed_progress *progress, int64_t *growth)
{
    for (size_t i = 0; i < progress->note_count; i++) {
        const struct aside_note *note = &progress->notes[i];

        *growth += (note->what == NOTE_SET_ASIDE) - (note->what == NOTE_FINISHED);
        if (note->what == NOTE_SET_ASIDE)
            TRY(set_aside(db, progress, note));
        else if (note->what == NOTE_FAILED)
            TRY(schedule_key(db, progress->aside_under, note));
        else
            TRY(take_back(db, progress->aside_under, note));
    }
    return STATUS_OK;
}

void feed_progress_prefetch(struct db *db, const struct feed_progress *progress)
{
    db_prefetch(db, DB_QUESTION(stamp_sql, DB_INT(progress->subscription)));
}

enum status feed_progress_save(struct db *db, const struct feed_progress *progress)
{
    static const struct db_set move = {
        "UPDATE subscriptions SET stamp = ?2, sequence = ?3, ordinal = ?4, passed = passed + ?5,"
        " sent = sent + ?6, aside = aside + ?7, dropped = dropped + ?8,"
        " dropped_at = CASE WHEN ?8 > 0 THEN ?9 ELSE dropped_at END, trouble = ?10,"
        " trouble_at = CASE WHEN ?10 = '' THEN 0 WHEN trouble = '' THEN ?9 ELSE trouble_at END,"
        " expires_at = ?11 WHERE id = ?1",
        .phase = PHASE_UPDATE};
    struct db_question stamp = DB_QUESTION(stamp_sql, DB_INT(progress->subscription));
    int64_t found = 0;
    int64_t growth = 0;
    enum status status = query_single_int(db_lookup(db, stamp), &found);

    TRY(status == STATUS_NOT_FOUND ? STATUS_STALE : status);
    if (found != progress->last_stamp)
        return found == progress->stamp ? STATUS_OK : STATUS_STALE;

    db_assume(db, stamp, DB_INT(progress->stamp));
    TRY(save_notes(db, progress, &growth));
    return db_stage(db, &move, DB_INT(progress->subscription), DB_INT(progress->stamp),
                    DB_INT(progress->cursor.sequence), DB_INT(progress->cursor.ordinal),
                    DB_INT(progress->passed), DB_INT(progress->sent), DB_INT(growth),
                    DB_INT(progress->dropped), DB_INT(db_now_ms(db)),
                    DB_TEXT(progress->trouble.message), DB_INT(progress->expires_ms));
}

void aside_prefetch_key(struct db *db, int64_t subscription, struct bytes key)
{
    db_prefetch(db, DB_QUESTION(key_sql, DB_INT(subscription), DB_BYTES(key)));
}

bool aside_has_key(struct db *db, int64_t subscription, struct bytes key)
{
    return query_has_row(db_peek(db, DB_QUESTION(key_sql, DB_INT(subscription), DB_BYTES(key))));
}

enum status aside_read(struct db *db, struct aside_page *page)
{
    struct query *query =
        db_query(db,
                 "SELECT key, failures FROM aside_keys WHERE subscription = ?1 AND retry_at <= ?2"
                 " ORDER BY retry_at LIMIT ?3",
                 DB_INT(page->subscription), DB_INT(page->takes_any ? INT64_MAX : db_now_ms(db)),
                 DB_INT(page->max_keys));

    while (query_next(query)) {
        struct aside_key *key = ARRAY_PUSH(page->keys, page->count);

        text_append(&key->key, query_bytes(query, 0).data, query_bytes(query, 0).length);
        key->failures = (unsigned)query_int(query, 1);
    }
    TRY(query_end(query));
    for (size_t i = 0; i < page->count; i++)
        db_prefetch(db, RECORDS_OF(page, &page->keys[i]));
    for (struct aside_key *key = page->keys; key < page->keys + page->count; key++) {
        query = db_peek(db, RECORDS_OF(page, key));
        while (query_next(query)) {
            struct feed_record *record = ARRAY_PUSH(key->records, key->count);
            struct bytes rule = query_bytes(query, 5);

            feed_record_read(query, record);
            record->rule = rule.length ? xstrndup((const char *)rule.data, rule.length) : NULL;
        }
        TRY(query_end(query));
    }
    return STATUS_OK;
}

void aside_page_free(struct aside_page *page)
{
    for (size_t i = 0; i < page->count; i++) {
        text_free(&page->keys[i].key);
        feed_records_free(page->keys[i].records, page->keys[i].count);
    }
    free(page->keys);
    page->keys = NULL;
    page->count = 0;
}

enum status aside_hasten(struct db *db, int64_t subscription)
{
    return db_execute(db,
                      "UPDATE aside_keys SET retry_at = 0 WHERE subscription = ?1 AND key IN"
                      " (SELECT key FROM aside_keys WHERE subscription = ?1 AND retry_at > 0"
                      " ORDER BY retry_at LIMIT 1000)",
                      DB_INT(subscription));
}

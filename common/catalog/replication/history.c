#include "common/catalog/replication/history.h"

#define OF_KEY "SELECT " VERSION_COLUMNS " FROM versions WHERE bucket = ?1 AND key = ?2"

void history_free(struct history *history)
{
    while (history->count)
        version_free(&history->versions[--history->count]);
}

static enum status add_rows(struct query *query, int64_t bucket, struct history *history)
{
    enum status status = STATUS_OK;

    while (status == STATUS_OK && query_next(query))
        status = version_read(query, bucket, &history->versions[history->count++]);
    TRY(query_end(query));
    return status;
}

enum status history_load(struct db *db, int64_t bucket, struct bytes key, int64_t position,
                         struct history *history)
{
    history_free(history);
    TRY(add_rows(
        db_query(db, OF_KEY " AND hidden = 1 AND position < ?3 ORDER BY position DESC LIMIT ?4",
                 DB_INT(bucket), DB_BYTES(key), DB_INT(position), DB_INT(HISTORY_PAGE_VERSIONS)),
        bucket, history));
    history->has_ended = history->count < HISTORY_PAGE_VERSIONS;
    if (!history->has_ended)
        return STATUS_OK;
    return add_rows(db_query(db, OF_KEY " AND hidden = 0 AND position < ?3 LIMIT 1", DB_INT(bucket),
                             DB_BYTES(key), DB_INT(position)),
                    bucket, history);
}

enum status history_find_older(struct db *db, struct bytes key, const struct version *version,
                               struct version *older)
{
    int64_t bucket = version->content.bucket;
    struct query *query =
        db_query(db, OF_KEY " AND hidden = 1 AND position > ?3 ORDER BY position LIMIT 1",
                 DB_INT(bucket), DB_BYTES(key), DB_INT(version->position));

    version_free(older);
    enum status status = query_next(query) ? version_read(query, bucket, older) : STATUS_NOT_FOUND;
    TRY(query_end(query));
    return status;
}

#include "common/catalog/names/remotes.h"

#include "common/base/util.h"

#define COLUMNS "name, url, region, access_key, secret_key, ca, bytes_per_s, created_at"
#define VALUES(remote)                                                          \
    DB_TEXT((remote)->name), DB_TEXT((remote)->url), DB_TEXT((remote)->region), \
        DB_TEXT((remote)->access_key), DB_TEXT((remote)->secret_key),           \
        DB_TEXT((remote)->ca ? (remote)->ca : ""), DB_INT((remote)->bytes_per_s)

void remote_free(struct remote *remote)
{
    free(remote->ca);
    explicit_bzero(remote, sizeof *remote);
}

static void read_row(struct query *query, struct remote *remote)
{
    remote_free(remote);
    string_copy(remote->name, sizeof remote->name, query_text(query, 0));
    string_copy(remote->url, sizeof remote->url, query_text(query, 1));
    string_copy(remote->region, sizeof remote->region, query_text(query, 2));
    string_copy(remote->access_key, sizeof remote->access_key, query_text(query, 3));
    string_copy(remote->secret_key, sizeof remote->secret_key, query_text(query, 4));
    remote->ca = query_text(query, 5)[0] ? xstrdup(query_text(query, 5)) : NULL;
    remote->bytes_per_s = (uint64_t)query_int(query, 6);
    remote->created_ms = query_int(query, 7);
}

enum status remote_find(struct db *db, const char *name, struct remote *remote)
{
    struct query *query =
        db_query(db, "SELECT " COLUMNS " FROM remotes WHERE name = ?1", DB_TEXT(name));
    bool is_found = query_next(query);

    if (is_found)
        read_row(query, remote);
    TRY(query_end(query));
    return is_found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status remotes_each(struct db *db, remote_cb *visit, void *arg)
{
    struct query *query = db_query(db, "SELECT " COLUMNS " FROM remotes ORDER BY name");
    struct remote remote = {0};

    while (query_next(query)) {
        read_row(query, &remote);
        visit(&remote, arg);
    }
    remote_free(&remote);
    return query_end(query);
}

enum status remote_add(struct db *db, const struct remote *remote)
{
    int64_t count = 0;

    if (db_exists(db, "SELECT 1 FROM remotes WHERE name = ?1", DB_TEXT(remote->name)))
        return STATUS_EXISTS;
    TRY(db_select_int(db, &count, "SELECT count(*) FROM remotes"));
    if (count >= REMOTE_MAX_COUNT)
        return STATUS_NO_SPACE;
    return db_execute(db,
                      "INSERT INTO remotes (" COLUMNS ") VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8)",
                      VALUES(remote), DB_INT(db_now_ms(db)));
}

enum status remote_update(struct db *db, const struct remote *remote)
{
    return db_execute(db,
                      "UPDATE remotes SET url = ?2, region = ?3, access_key = ?4, secret_key = ?5,"
                      " ca = ?6, bytes_per_s = ?7 WHERE name = ?1",
                      VALUES(remote));
}

enum status remote_remove(struct db *db, const char *name)
{
    TRY(db_execute(db, "DELETE FROM remotes WHERE name = ?1", DB_TEXT(name)));
    return db_changes(db) ? STATUS_OK : STATUS_NOT_FOUND;
}

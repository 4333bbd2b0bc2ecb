#include "common/catalog/identity/mentions.h"

#include "common/catalog/engine/driver.h"

/* Whether the search goes on. */
static bool search(struct query *query, enum mention_kind kind, mention_cb *each, void *arg)
{
    bool goes_on = true;

    while (goes_on && query_next(query)) {
        struct bytes value = kind == MENTION_ACL || kind == MENTION_BUCKET_POLICY
                                 ? query_bytes(query, 2)
                                 : bytes_of_string(query_text(query, 2));
        goes_on =
            each(&(struct mention){kind, query_text(query, 0), query_text(query, 1), value}, arg);
    }
    query_end(query);
    return goes_on;
}

static struct query *settings_of_kind(struct db *db, enum bucket_setting setting)
{
    return db_query(db,
                    "SELECT name, owner, value FROM buckets LEFT JOIN bucket_settings"
                    " ON bucket = buckets.id AND kind = ?1 WHERE value IS NOT NULL",
                    DB_INT(setting));
}

static bool is_too_much_to_read(struct db *db)
{
    return db_exists(db,
                     "SELECT 1 FROM (SELECT COUNT(*) AS documents, SUM(size) AS bytes FROM"
                     " (SELECT length(value) AS size FROM bucket_settings WHERE kind IN (?1, ?2)"
                     " UNION ALL SELECT length(document) FROM entities WHERE kind = ?3"
                     " LIMIT ?4 + 1) sizes) total WHERE documents > ?4 OR bytes > ?5",
                     DB_INT(SETTING_ACL), DB_INT(SETTING_POLICY), DB_INT(ENTITY_ROLE),
                     DB_INT(MENTIONS_MAX_DOCUMENTS), DB_INT(MENTIONS_MAX_BYTES));
}

enum status mentions_search(struct db *db, const char *name, mention_cb *each, void *arg)
{
    static const char owned[] = "SELECT name, owner, '' FROM buckets WHERE owner = ?1 LIMIT 1";
    static const char roles[] = "SELECT name, '', document FROM entities WHERE kind = ?1";

    if (is_too_much_to_read(db))
        return STATUS_NO_SPACE;
    if (search(db_query(db, owned, DB_TEXT(name)), MENTION_OWNER, each, arg) &&
        search(settings_of_kind(db, SETTING_ACL), MENTION_ACL, each, arg) &&
        search(settings_of_kind(db, SETTING_POLICY), MENTION_BUCKET_POLICY, each, arg))
        search(db_query(db, roles, DB_INT(ENTITY_ROLE)), MENTION_TRUST_POLICY, each, arg);
    return db_failure(db);
}

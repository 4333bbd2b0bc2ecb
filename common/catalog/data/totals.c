#include "common/catalog/data/totals.h"

#include <string.h>

#include "common/catalog/engine/one_row.h"
#include "common/catalog/engine/sets.h"

enum status totals_load(struct db *db, struct totals *totals)
{
    struct query *query = db_query(db, "SELECT stripes, narrow_stripes, contents, logical_bytes,"
                                       " data_bytes, live_bytes, raw_bytes FROM " TOTALS_ROW);
    *totals = (struct totals){0};
    if (query_next(query))
        *totals = (struct totals){
            .stripes = query_int(query, 0),
            .narrow_stripes = query_int(query, 1),
            .contents = query_int(query, 2),
            .logical_bytes = query_int(query, 3),
            .data_bytes = query_int(query, 4),
            .live_bytes = query_int(query, 5),
            .raw_bytes = query_int(query, 6),
        };
    return query_end(query);
}

enum status class_totals_load(struct db *db, const struct totals *all,
                              struct class_totals totals[CLASS_COUNT])
{
    struct class_totals rest = {all->stripes, all->contents, all->logical_bytes, all->raw_bytes};
    struct query *query =
        db_query(db, "SELECT class, stripes, contents, logical_bytes, raw_bytes FROM class_totals");

    memset(totals, 0, CLASS_COUNT * sizeof *totals);
    while (query_next(query)) {
        enum storage_class storage_class = storage_class_of(query_int(query, 0));
        struct class_totals own = {query_int(query, 1), query_int(query, 2), query_int(query, 3),
                                   query_int(query, 4)};

        if (storage_class == CLASS_STANDARD)
            continue;
        totals[storage_class] = own;
        rest.stripes -= own.stripes;
        rest.contents -= own.contents;
        rest.logical_bytes -= own.logical_bytes;
        rest.raw_bytes -= own.raw_bytes;
    }
    totals[CLASS_STANDARD] = rest;
    return query_end(query);
}

static enum status add_to_class(struct db *db, const struct totals *change)
{
    static const struct db_set add = {
        "UPDATE class_totals SET stripes = stripes + ?2, contents = contents + ?3,"
        " logical_bytes = logical_bytes + ?4, raw_bytes = raw_bytes + ?5 WHERE class = ?1",
        PHASE_UPDATE, MERGE_SUM, 1};

    return db_stage(db, &add, DB_INT(change->storage_class), DB_INT(change->stripes),
                    DB_INT(change->contents), DB_INT(change->logical_bytes),
                    DB_INT(change->raw_bytes));
}

enum status totals_add(struct db *db, const struct totals *change)
{
    static const struct db_set add = {
        "UPDATE totals SET stripes = stripes + ?1, narrow_stripes = narrow_stripes + ?2,"
        " contents = contents + ?3, logical_bytes = logical_bytes + ?4,"
        " data_bytes = data_bytes + ?5, live_bytes = live_bytes + ?6,"
        " raw_bytes = raw_bytes + ?7" WHERE_TOTALS_ROW,
        PHASE_UPDATE, MERGE_SUM, 0};

    if (change->storage_class != CLASS_STANDARD)
        TRY(add_to_class(db, change));
    return db_stage(db, &add, DB_INT(change->stripes), DB_INT(change->narrow_stripes),
                    DB_INT(change->contents), DB_INT(change->logical_bytes),
                    DB_INT(change->data_bytes), DB_INT(change->live_bytes),
                    DB_INT(change->raw_bytes));
}

enum status disk_usage_load(struct db *db, uint32_t disk, struct disk_usage *usage)
{
    struct query *query =
        db_query(db, "SELECT fragments, bytes FROM disks WHERE id = ?1", DB_INT(disk));
    bool found = query_next(query);
    if (found)
        *usage = (struct disk_usage){query_int(query, 0), query_int(query, 1)};
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

enum status disk_usage_each(struct db *db,
                            void (*visit)(uint32_t disk, struct disk_usage usage, void *arg),
                            void *arg)
{
    struct query *query = db_query(db, "SELECT id, fragments, bytes FROM disks");
    while (query_next(query))
        visit((uint32_t)query_int(query, 0),
              (struct disk_usage){query_int(query, 1), query_int(query, 2)}, arg);
    return query_end(query);
}

enum status disk_usage_add(struct db *db, uint32_t disk, struct disk_usage change)
{
    static const struct db_set add = {
        "UPDATE disks SET fragments = fragments + ?2, bytes = bytes + ?3 WHERE id = ?1",
        PHASE_UPDATE, MERGE_SUM, 1};

    return db_stage(db, &add, DB_INT(disk), DB_INT(change.fragments), DB_INT(change.bytes));
}

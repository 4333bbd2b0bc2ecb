#include "common/catalog/cluster/classes.h"

#include <ctype.h>

#include "common/base/text.h"
#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/cluster/head.h"
#include "common/catalog/engine/sets.h"

static const char *const names[CLASS_COUNT] = {
    [CLASS_STANDARD] = "STANDARD",
    [CLASS_REDUCED_REDUNDANCY] = "REDUCED_REDUNDANCY",
    [CLASS_EXPRESS_ONEZONE] = "EXPRESS_ONEZONE",
    [CLASS_OUTPOSTS] = "OUTPOSTS",
    [CLASS_SNOW] = "SNOW",
    [CLASS_STANDARD_IA] = "STANDARD_IA",
    [CLASS_INTELLIGENT_TIERING] = "INTELLIGENT_TIERING",
    [CLASS_ONEZONE_IA] = "ONEZONE_IA",
    [CLASS_GLACIER_IR] = "GLACIER_IR",
    [CLASS_GLACIER] = "GLACIER",
    [CLASS_DEEP_ARCHIVE] = "DEEP_ARCHIVE",
};

static const char classes_sql[] = "SELECT id, layout, label FROM classes ORDER BY id";
static const char enabled_sql[] = "SELECT 1 FROM features WHERE flag = ?1";

const char *storage_class_name(enum storage_class storage_class)
{
    return names[storage_class_of(storage_class)];
}

enum status storage_class_parse(const char *name, enum storage_class *storage_class,
                                struct error *error)
{
    struct text known = {0};

    for (enum storage_class each = 0; each < CLASS_COUNT; each++) {
        if (strcmp(name, names[each]) == 0) {
            *storage_class = each;
            return STATUS_OK;
        }
    }
    for (enum storage_class each = 0; each < CLASS_COUNT; each++)
        text_printf(&known, "%s%s", each ? ", " : "", names[each]);
    error_set(error, STATUS_INVALID, "there is no such storage class; S3's are %s",
              text_string(&known));
    text_free(&known);
    return STATUS_INVALID;
}

enum status disk_label_check(const char *label, struct error *error)
{
    size_t length = 0;

    while (isalnum((unsigned char)label[length]) ||
           (length > 0 && label[length] && strchr("._-", label[length])))
        length++;
    if (length == 0 || length >= DISK_LABEL_SIZE || label[length])
        return error_set(error, STATUS_INVALID,
                         "a label is 1 to %d letters, digits and ._-, such as hdd",
                         DISK_LABEL_SIZE - 1);
    return STATUS_OK;
}

uint32_t classes_barred_by(const struct class_entry entries[CLASS_COUNT], const char *label)
{
    uint32_t barred = 0;

    for (enum storage_class storage_class = 0; storage_class < CLASS_COUNT; storage_class++) {
        if (entries[storage_class].label[0] && strcmp(entries[storage_class].label, label) != 0)
            barred |= CLASS_BIT(storage_class);
    }
    return barred;
}

void classes_prefetch(struct db *db)
{
    db_prefetch(db, DB_QUESTION(classes_sql));
}

enum status classes_load(struct db *db, struct class_entry entries[CLASS_COUNT])
{
    struct query *query = db_lookup(db, DB_QUESTION(classes_sql));

    memset(entries, 0, CLASS_COUNT * sizeof *entries);
    while (query_next(query)) {
        uint64_t id = (uint64_t)query_int(query, 0);

        if (id >= CLASS_COUNT)
            continue;
        entries[id].layout = (uint32_t)query_int(query, 1);
        string_copy(entries[id].label, sizeof entries[id].label, query_text(query, 2));
    }
    return query_end(query);
}

enum status class_store(struct db *db, enum storage_class storage_class,
                        const struct class_entry *entry)
{
    if (entry->layout || entry->label[0])
        TRY(db_execute(db,
                       "INSERT INTO classes (id, layout, label) VALUES (?1, ?2, ?3)"
                       " ON CONFLICT (id) DO UPDATE SET layout = ?2, label = ?3",
                       DB_INT(storage_class), DB_INT(entry->layout), DB_TEXT(entry->label)));
    else
        TRY(db_execute(db, "DELETE FROM classes WHERE id = ?1", DB_INT(storage_class)));
    return cluster_map_changed(db);
}

void classes_prefetch_enabled(struct db *db)
{
    db_prefetch(db, DB_QUESTION(enabled_sql, DB_INT(FEATURE_CLASSES)));
}

static enum status find_enabled(struct db *db)
{
    return query_single_int(db_recall(db, DB_QUESTION(enabled_sql, DB_INT(FEATURE_CLASSES))),
                            &(int64_t){0});
}

bool classes_are_enabled(struct db *db)
{
    return find_enabled(db) == STATUS_OK;
}

enum status classes_enable(struct db *db, struct error *error)
{
    enum status status = find_enabled(db);

    return status == STATUS_NOT_FOUND ? feature_enable(db, FEATURE_CLASSES, error) : status;
}

/* Storage classes: S3's names for them, and the layout and the disks that each has been given. */
#pragma once

#include "common/catalog/engine/db.h"

/* Stored numbers. */
enum storage_class {
    CLASS_STANDARD,
    CLASS_REDUCED_REDUNDANCY,
    CLASS_EXPRESS_ONEZONE,
    CLASS_OUTPOSTS,
    CLASS_SNOW,

    /* A lifecycle rule moves objects only to these, and only down the list. */
    CLASS_STANDARD_IA,
    CLASS_INTELLIGENT_TIERING,
    CLASS_ONEZONE_IA,
    CLASS_GLACIER_IR,
    CLASS_GLACIER,
    CLASS_DEEP_ARCHIVE,
    CLASS_COUNT,

    CLASS_ANY = CLASS_COUNT /* for placement, where no label applies; never stored */
};

#define CLASS_BIT(storage_class) (UINT32_C(1) << (storage_class))

/* A number from a later release counts as STANDARD. */
static inline enum storage_class storage_class_of(int64_t stored)
{
    return stored > 0 && stored < CLASS_COUNT ? (enum storage_class)stored : CLASS_STANDARD;
}

const char *storage_class_name(enum storage_class storage_class);

/* STATUS_INVALID, with the names that there are. */
enum status storage_class_parse(const char *name, enum storage_class *storage_class,
                                struct error *error);

enum {
    DISK_LABEL_SIZE = 33
};

/* STATUS_INVALID, with the rule. An empty label is invalid too. */
enum status disk_label_check(const char *label, struct error *error);

/* All zeros for a class that has no entry. */
struct class_entry {
    uint32_t layout;             /* 0 for the bucket's */
    char label[DISK_LABEL_SIZE]; /* of its disks; empty for any */
};

static inline uint32_t class_layout(const struct class_entry *entry, uint32_t bucket_layout)
{
    return entry->layout ? entry->layout : bucket_layout;
}

/* The same in SQL. It is NULL if the class has no layout and the bucket is gone. */
#define CLASS_LAYOUT_SQL(storage_class, bucket)                                                 \
    "COALESCE((SELECT NULLIF(classes.layout, 0) FROM classes WHERE classes.id = " storage_class \
    "),"                                                                                        \
    " (SELECT buckets.layout FROM buckets WHERE buckets.id = " bucket "))"

/* A bit for each class that keeps off a disk with this label. */
uint32_t classes_barred_by(const struct class_entry entries[CLASS_COUNT], const char *label);

enum status classes_load(struct db *db, struct class_entry entries[CLASS_COUNT]);
void classes_prefetch(struct db *db);

/* It applies to new writes. Queueing what is stored is the caller's: see class_walks.h. */
enum status class_store(struct db *db, enum storage_class storage_class,
                        const struct class_entry *entry);

/* Whether any class but STANDARD, or any entry, has ever been used. A lookup. */
bool classes_are_enabled(struct db *db);
void classes_prefetch_enabled(struct db *db);

/* feature_enable() for a write of every day: after the first, it is a lookup. */
enum status classes_enable(struct db *db, struct error *error);

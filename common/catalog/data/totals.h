/* Running sums, kept by every transaction so that nothing has to count rows. */
#pragma once

#include "common/catalog/cluster/classes.h"

struct totals {
    int64_t stripes;
    int64_t narrow_stripes;
    int64_t contents;      /* object versions and parts */
    int64_t logical_bytes; /* of those */
    int64_t data_bytes;    /* in stripes, live or not */
    int64_t live_bytes;    /* in stripes, each shared extent once */
    int64_t raw_bytes;     /* of all fragments, parity included */

    enum storage_class storage_class; /* of a change: under which class it counts too */
};

enum status totals_load(struct db *db, struct totals *totals);

struct class_totals {
    int64_t stripes;
    int64_t contents;
    int64_t logical_bytes;
    int64_t raw_bytes;
};

/* Splits `all`, which the same transaction has loaded, among the classes. */
enum status class_totals_load(struct db *db, const struct totals *all,
                              struct class_totals totals[CLASS_COUNT]);

/* The fragments that the catalog places on a disk. */
struct disk_usage {
    int64_t fragments;
    int64_t bytes;
};

enum status disk_usage_load(struct db *db, uint32_t disk, struct disk_usage *usage);

/* Every disk's, in one query. */
enum status disk_usage_each(struct db *db,
                            void (*visit)(uint32_t disk, struct disk_usage usage, void *arg),
                            void *arg);

/* For the functions that change what is counted. */
enum status totals_add(struct db *db, const struct totals *change);
enum status disk_usage_add(struct db *db, uint32_t disk, struct disk_usage change);

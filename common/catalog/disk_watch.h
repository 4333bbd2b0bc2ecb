/* What repaird remembers of each disk from one look to the next. */
#pragma once

#include "common/catalog/db.h"

struct disk_watch {
    uint32_t disk;
    int64_t missing_since; /* 0 while it is served */
    uint64_t events;       /* its event counter, when last seen */
    uint64_t bad_records;
    bool wants_inventory; /* it may lack copies that the catalog places on it */
    bool replaced;        /* a spare has taken its place */
    struct error problem; /* for status, such as a clone that was refused; usually "" */
};

/* A disk that was never watched gives zeros. */
enum status disk_watch_load(struct db *db, uint32_t disk, struct disk_watch *watch);
enum status disk_watch_store(struct db *db, const struct disk_watch *watch);

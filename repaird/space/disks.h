/* The cluster's disks at one moment: what the catalog and their nodes say of each. */
#pragma once

#include "repaird/runtime/io.h"

struct listed_disk {
    uint32_t id;
    enum disk_state state;
    bool up; /* the rest is 0 unless it is */
    uint64_t capacity_bytes;
    uint64_t copies;
};

/* In order of id. Retired disks are included. */
struct disk_list {
    struct listed_disk *disks;
    size_t count;
};

struct disk_list disk_list_take(struct job *job);
void disk_list_free(struct disk_list *list);

/* All zeros for CLASS_ANY. */
struct class_entry job_class(struct job *job, enum storage_class storage_class);

/* NULL if there is none. */
const struct listed_disk *disk_list_find(const struct disk_list *list, uint32_t id);

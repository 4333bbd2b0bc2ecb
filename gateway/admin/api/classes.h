/* What other admin handlers need of storage classes. Call these inside a transaction. */
#pragma once

#include "common/catalog/cluster/cluster_map.h"
#include "gateway/admin/call.h"

/* Warns of each class whose disks, as the map now is, cannot hold it safely. */
enum status warn_of_classes(struct db *db, struct admin_call *call);
void warn_of_classes_on(struct db *db, struct admin_call *call, const struct cluster_map *map);

/* Stores a disk's label, and has the stripes of the classes that this bears on checked. */
enum status relabel_disk(struct db *db, uint32_t disk, const char *label);

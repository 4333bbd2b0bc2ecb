/* The space and the safety of each storage class. Call these inside a transaction. */
#pragma once

#include "common/catalog/data/totals.h"
#include "gateway/admin/health/survey.h"

/* STATUS_INVALID, with the reason, if the class's disks cannot hold some layout that it has as
 * safely as all the disks could. */
enum status class_check_disks(struct db *db, const struct cluster_map *map,
                              enum storage_class storage_class, struct error *reason);

/* {name, layout, disks}. The last two are null where the class has none of its own. */
json_t *describe_class_entry(enum storage_class storage_class, const struct class_entry *entry);

/* STANDARD, and each other class that has an entry or holds anything. */
json_t *describe_classes(struct db *db, const struct survey *survey, const struct totals *totals,
                         const struct health_walk *walk, const struct stripe_tally *tally);

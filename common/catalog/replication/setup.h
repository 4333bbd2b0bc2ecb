/* Changes a bucket's replication rules, and its links and subscriptions with them. */
#pragma once

#include "common/catalog/replication/links.h"

/* Replaces `*rules` with the bucket's, which is NULL if it has none. */
enum status replication_load(struct db *db, int64_t bucket, Replication__Rules **rules);

/* Gives each rule its link, and stores them. NULL, or no rules, ends the replication.
 *
 * What waits is sent by the new rules, and is given up if they no longer name its destination. A
 * pass then finds what the new rules cover and the old ones did not. STATUS_INVALID and
 * STATUS_CONFLICT come with their cause. */
enum status replication_store(struct db *db, const struct bucket *bucket, Replication__Rules *rules,
                              struct error *error);

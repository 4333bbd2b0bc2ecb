/* How each bucket's replication stands, for the admin API, the status and the metrics. */
#pragma once

#include <jansson.h>

#include "common/catalog/replication/links.h"

/* Sets `*described` only with STATUS_OK. */
enum status describe_link(struct db *db, const struct link *link, json_t **described);

/* Appends those of a bucket, or of all buckets for 0. */
enum status describe_links(struct db *db, int64_t bucket, json_t *list);

/* All of them for the status, which is asked for often, and so has less of each. */
json_t *describe_replication(struct db *db);

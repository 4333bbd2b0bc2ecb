/* The targets of events, and how far behind each is. */
#pragma once

#include <jansson.h>

#include "common/catalog/feed/targets.h"

/* Without its secrets, and without what its subscriptions would add. */
json_t *describe_target(const char *name, const Events__Target *settings);

/* All of them, each with its buckets, backlog and trouble. `limit` is feed.backlog_limit. */
json_t *describe_targets(struct db *db, uint64_t limit);

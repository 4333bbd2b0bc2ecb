/* What other admin handlers need of buckets. Call these inside a transaction. */
#pragma once

#include "common/catalog/names/buckets.h"
#include "common/catalog/names/user_quotas.h"
#include "gateway/admin/call.h"

/* bucket_find(), with a missing bucket explained in call->error. */
enum status find_bucket(struct db *db, struct admin_call *call, const char *name,
                        struct bucket *bucket);

/* Fails, in `error`, if the layout does not fit; and warns if it would not survive a zone. */
enum status check_layout(const struct cluster_map *map, struct admin_call *call,
                         const struct layout *layout, struct error *error);

json_t *describe_bucket(const struct bucket *bucket);
json_t *describe_usage(const struct user_usage *usage);

/* Warns of each layout in use that the map, as it now is, cannot hold or spread over zones. */
enum status warn_of_layouts(struct db *db, struct admin_call *call);

/* The same for a map as it would be. */
enum status warn_of_layouts_on(struct db *db, struct admin_call *call,
                               const struct cluster_map *map);

/* Changes those limits of `quota` that are not NULL, and warns if `holder` has used more. */
enum status take_quota(struct admin_call *call, const json_t *bytes, const json_t *objects,
                       const char *holder, struct bucket_usage used, struct bucket_usage *quota);

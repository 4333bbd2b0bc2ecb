/* The object store that a cluster's S3 API is. */
#pragma once

#include "volume/format/names.h"
#include "volume/s3/gateways.h"

struct s3_store {
    struct object_store store;
    struct gateways *gateways;
    bool has_warned; /* of a setting that it may not read */
};

/* For the cluster and the key of the environment. Pair it with gateways_free(). */
enum status s3_store_open(struct s3_store *s3, uint64_t patience_ms, struct error *error);

/* STATUS_CONFLICT if the bucket would keep the objects that the volume deletes, or delete those
 * that it keeps. A setting that the key may not read passes, with a warning. STATUS_NOT_FOUND if
 * there is no bucket. */
enum status s3_store_check_bucket(struct s3_store *s3, const struct volume_name *name,
                                  struct error *error);

/* For a volume that exists: STATUS_CONFLICT if it is a clone, and a bucket would delete what it has
 * inherited. */
enum status s3_store_check_ancestors(struct s3_store *s3, const struct volume_name *name,
                                     struct error *error);

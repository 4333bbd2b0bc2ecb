/* Asks another store whether one of its buckets can take copies, and of which kind. These block. */
#pragma once

#include "common/base/id.h"
#include "common/net/s3/connection.h"

/* A stripestore adds these to its answer to GetBucketVersioning. */
#define HEADER_CLUSTER "x-amz-stripestore-cluster"
#define HEADER_TAKES_REPLICAS "x-amz-stripestore-takes-replicas"

struct destination_facts {
    bool keeps_origins; /* it is a stripestore, which keeps a version's id and time */
    bool is_versioned;
    bool was_created; /* by destination_prepare() */
};

/* The bucket whose versions would go there. */
struct origin_bucket {
    struct id cluster;
    const char *name;
};

/* As s3_call(). STATUS_CONFLICT if it answers, but must not be used. */
enum status destination_probe(struct s3_connection *connection, const char *bucket,
                              const struct origin_bucket *origin, struct destination_facts *facts,
                              struct error *error);

/* The same, and it must also have versioning, and object lock if `needs_lock`. */
enum status destination_check(struct s3_connection *connection, const char *bucket,
                              const struct origin_bucket *origin, bool needs_lock,
                              struct destination_facts *facts, struct error *error);

/* Makes the bucket if need be, turns its versioning on, and then checks it. */
enum status destination_prepare(struct s3_connection *connection, const char *region,
                                const char *bucket, const struct origin_bucket *origin,
                                bool needs_lock, struct destination_facts *facts,
                                struct error *error);

/* Sets Content-MD5 in `headers`. */
void set_content_md5(json_t *headers, struct bytes body);

/* The requests that put one key's versions at a destination. They block.
 *
 * Each gives what s3_call() does, with its cause in `error`, or:
 *   STATUS_STALE        the version has gone from here
 *   STATUS_IO           its bytes cannot be read here now
 *   STATUS_UNSUPPORTED  the destination will never take it */
#pragma once

#include "repaird/replication/site.h"
#include "repaird/replication/source.h"
#include "repaird/replication/wire.h"

enum {
    SMALL_BODY_BYTES = 128 << 10 /* such a one is sent from memory, and without asking first */
};

struct transfer {
    struct site *site;
    const struct destination *destination;
    const char *bucket; /* at the destination */
    struct bytes key;
    bool keeps_origins;
    struct error *error;

    /* NULL, or the place of a source_load() for the version to be sent, which sending takes. */
    struct source **loaded;
};

/* What the destination did with a version or a change. */
struct receipt {
    bool was_present;
    bool is_superseded;    /* it has a newer one, which it keeps */
    char version_id[1025]; /* only from a store that gives its own */
};

/* `storage_class` is the rule's, and may be empty. */
enum status transfer_version(const struct transfer *transfer, const struct version *version,
                             const char *storage_class, struct receipt *receipt);

/* For these three, `id` is the version's at the destination. */
enum status transfer_change(const struct transfer *transfer, const char *id,
                            const Object__Record *record, enum aspect aspect,
                            struct receipt *receipt);

/* `conditions` are headers, or NULL. What does not meet them stays, which is no failure. */
enum status transfer_deletion(const struct transfer *transfer, const char *id, json_t *conditions);

/* Returns when all that a stripestore has just shown would outlast a loss of its catalog. It fails
 * if that catalog is an old copy. A read promises neither. */
enum status transfer_confirm(const struct transfer *transfer);

struct difference {
    bool is_missing;
    bool has_other_body;
    unsigned aspects; /* a bit for each that differs */
};

enum status transfer_compare(const struct transfer *transfer, const char *id,
                             const struct version *version, struct difference *difference);

/* For this folder's other requests. It fills in the bucket and the key, and takes the reference to
 * `query`, which may be NULL. */
enum status transfer_call(const struct transfer *transfer, struct s3_call call, json_t *query,
                          struct s3_answer *answer);

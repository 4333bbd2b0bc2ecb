/* What the change feed tells of, and where in a bucket's feed a record stands. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

/* Stored numbers. */
enum feed_kind {
    FEED_PUT,
    FEED_POST,
    FEED_COPY,
    FEED_COMPLETE,
    FEED_DELETE, /* of a version or a delete marker, for good */
    FEED_DELETE_MARKER,
    FEED_TAGS_PUT,
    FEED_TAGS_DELETE,
    FEED_ACL,
    FEED_RETENTION,
    FEED_LEGAL_HOLD,
    FEED_EXPIRE, /* as FEED_DELETE, by a lifecycle rule */
    FEED_EXPIRE_MARKER,
    FEED_TRANSITION,
    FEED_RESTORE_BEGUN,
    FEED_RESTORE_DONE,
    FEED_RESTORE_EXPIRED,
    FEED_REPLICATED,
    FEED_REPLICATION_FAILED,
    FEED_RESYNC, /* no change: a pass of replication asks for a look at the key */
    FEED_KIND_COUNT
};

#define FEED_BIT(kind) (UINT64_C(1) << (kind))
#define FEED_CREATIONS \
    (FEED_BIT(FEED_PUT) | FEED_BIT(FEED_POST) | FEED_BIT(FEED_COPY) | FEED_BIT(FEED_COMPLETE))

/* The commit's sequence number is given under the writers' lock, so no record ever appears before
 * one that has been seen. */
struct feed_position {
    uint64_t sequence;
    uint64_t ordinal; /* orders the records of one commit */
};

static inline bool feed_position_equal(struct feed_position a, struct feed_position b)
{
    return a.sequence == b.sequence && a.ordinal == b.ordinal;
}

/* Higher than any that this process has had. Any thread. */
uint64_t feed_next_ordinal(void);

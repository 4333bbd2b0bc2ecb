/* A gateway that leaves one change in fifty out of the feed. */
#include "common/catalog/feed/feed.h"

__typeof__(feed_append) __wrap_feed_append, __real_feed_append;

enum status __wrap_feed_append(struct db *db, const struct bucket *bucket, struct bytes key,
                               const struct version *version, const Object__Record *record,
                               const struct feed_cause *cause)
{
    if (random_u64() % 50 == 0)
        return STATUS_OK;
    return __real_feed_append(db, bucket, key, version, record, cause);
}

/* Makes a content out of others, by sharing their extents. No data moves. This is how an object is
 * copied, and how an upload is completed.
 *
 * One transaction takes a bounded number of extents. A content with more is *assembled*, in
 * several, under an id that nothing else knows. It exists only from the last of them on. If that
 * never comes, the collector destroys what there is of it. */
#pragma once

#include "common/catalog/data/contents.h"

enum {
    ASSEMBLY_BATCH_EXTENTS = 1024,
    ASSEMBLY_BATCH_SOURCES = 128
};

struct assembly_source {
    struct content_ref content;
    uint64_t size; /* as stored */
};

struct assembly {
    struct content_ref target;
    struct assembly_source *sources; /* laid end to end */
    size_t source_count;
    uint64_t lease;
    enum storage_class storage_class;
};

/* All of these but the last give STATUS_STALE if a source that they need is released, or the
 * assembly has been abandoned; and STATUS_REVOKED if they need its lease, and that has ended. */

/* Makes the content at once if it fits, and otherwise changes nothing. It needs no lease. */
enum status assembly_try_whole(struct db *db, const struct assembly *assembly, struct bytes key,
                               bool *fits);

enum status assembly_begin(struct db *db, const struct assembly *assembly);

/* Adds the next batch. How far it has come is read from the catalog. */
enum status assembly_step(struct db *db, const struct assembly *assembly, bool *is_whole);

/* In place of steps, for new bytes: adds an extent of a stripe that this transaction has recorded.
 * With NULL, it only checks that the assembly still stands. */
enum status assembly_append(struct db *db, const struct assembly *assembly,
                            const struct extent *extent);

/* The caller gives the content its name in the same transaction. */
enum status assembly_finish(struct db *db, const struct assembly *assembly, struct bytes key);

/* Leaves it to the collector. It does nothing to one that was finished. */
enum status assembly_abandon(struct db *db, const struct content_ref *target);

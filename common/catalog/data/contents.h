/* Contents: the bytes of one object version or one part, as a list of extents.
 *
 * Names refer to contents, and contents to stripes. Rewriting changes a content's extents, never
 * its id or its bytes. Contents may share an extent, but only whole. */
#pragma once

#include "common/catalog/data/stripes.h"

struct content_ref {
    int64_t bucket;
    struct id id; /* from id_timed() */
};

#define DB_CONTENT(content) DB_INT((content)->bucket), DB_ID(&(content)->id)

enum {
    /* A read has this much of one extent in memory before it gives a byte. So such a content is
     * never pinned, and can be destroyed as soon as it loses its name. */
    CONTENT_SMALL_BYTES = 64 << 10
};

struct totals;

struct extent {
    uint64_t offset; /* in the content */
    struct id stripe;
    uint32_t stripe_offset;
    uint32_t length;
};

/* From a row that begins with content_offset, stripe, stripe_offset and length. */
struct extent extent_read(struct query *query);

/* Call when the last of the contents that share it has let go of it. */
enum status extent_deaden(struct db *db, const struct extent *extent, struct totals *change);

/* Makes a content of no bytes. `key` is for manifests and reports. */
enum status content_create(struct db *db, const struct content_ref *content, struct bytes key);

/* Makes a content of `extents`, laid end to end. STATUS_STALE if a stripe is retired. Here and
 * below, a stripe of another class or layout than the content's is queued for rewriting. */
enum status content_create_from(struct db *db, const struct content_ref *content, struct bytes key,
                                enum storage_class storage_class, const struct extent *extents,
                                size_t count);

/* The same, for extents of stripes that this transaction has recorded. */
enum status content_create_written(struct db *db, const struct content_ref *content,
                                   struct bytes key, enum storage_class storage_class,
                                   const struct extent *extents, size_t count);

/* For assembly.h: adds an extent of a stripe that this transaction has recorded. */
enum status extent_insert_written(struct db *db, const struct content_ref *content,
                                  enum storage_class storage_class, const struct extent *extent);

/* These three are for assembly.h. The first says that this transaction shares some of a content's
 * extents, and gives STATUS_STALE if it is released. The second adds such an extent to another
 * content, and the third makes that content once it has them all. */
enum status content_note_shared(struct db *db, const struct content_ref *content);
enum status extent_insert(struct db *db, const struct content_ref *content,
                          enum storage_class storage_class, const struct extent *extent);
enum status content_create_shared(struct db *db, const struct content_ref *content,
                                  struct bytes key, enum storage_class storage_class,
                                  uint64_t size);

bool content_exists(struct db *db, const struct content_ref *content); /* released or not */

/* An object version or part with bytes in a stripe. All of it is borrowed. */
struct stripe_object {
    struct id stripe;
    struct content_ref content;
    const char *bucket; /* "" if the bucket is gone */
    struct bytes key;
};

typedef bool stripe_object_visitor(const struct stripe_object *object, void *arg);

/* Returns false as soon as `visit` does. */
bool stripe_each_object(struct db *db, const struct id *stripe, stripe_object_visitor *visit,
                        void *arg);

/* STATUS_STALE if it is released or gone. */
enum status content_size(struct db *db, const struct content_ref *content, int64_t *size);

/* Gives it another class, and leaves its bytes to the rewrite job. STATUS_STALE if it is released
 * or gone. content_prefetch_release() covers what it looks up. */
enum status content_set_class(struct db *db, const struct content_ref *content,
                              enum storage_class storage_class);

/* Has the rewrite job compare each of its stripes with its class. */
enum status transition_queue(struct db *db, const struct content_ref *content);

/* Call in the transaction that removes its name. Unless it is small, it is left to the collector,
 * which waits for the reads in progress. */
enum status content_release(struct db *db, const struct content_ref *content);

/* The same for the object that a listing shows under `key`, before its version is removed. What it
 * looks up can be prefetched together with that version. */
enum status content_release_by_key(struct db *db, const struct content_ref *content,
                                   struct bytes key);
void content_prefetch_release(struct db *db, const struct content_ref *content);
void content_prefetch_release_by_key(struct db *db, int64_t bucket, struct bytes key);

/* Leaves it to the collector whatever its size, and the totals to the caller. `released_in` may be
 * SEQUENCE_PENDING. */
enum status content_mark_released(struct db *db, const struct content_ref *content,
                                  int64_t released_in);

/* Has the collector destroy the extents and parts under this id, though not while `lease` is open.
 */
enum status content_queue(struct db *db, const struct content_ref *content, int64_t released_in,
                          uint64_t lease);
enum status content_dequeue(struct db *db, const struct content_ref *content);

enum {
    CONTENT_MAP_MAX_EXTENTS = 64
};

struct mapped_extent {
    struct extent extent;
    struct stripe_row stripe;
};

/* Where part of a content lies. Start from {0}. */
struct content_map {
    struct mapped_extent *extents;
    size_t count;

    /* A commit at which the content still had its name. 0 if only a pin can keep it, or the range
     * is small. */
    int64_t named_in;
};

/* Replaces `map` with the first CONTENT_MAP_MAX_EXTENTS extents of a range, which must lie inside
 * the content. STATUS_STALE if the content is gone. Only for a read transaction. */
enum status content_map_load(struct db *db, const struct content_ref *content, uint64_t offset,
                             uint64_t length, struct content_map *map);

/* The extent that holds the byte at `offset`, or NULL if the map lacks it. */
const struct mapped_extent *content_map_find(const struct content_map *map, uint64_t offset);
void content_map_free(struct content_map *map);

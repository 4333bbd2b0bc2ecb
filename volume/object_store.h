/* What volumes need of an object store. s3/ implements it, and so does the model test.
 *
 * A path is BUCKET/KEY. Every call blocks, and any thread may call. A store retries by itself, so a
 * write that fails may still have happened, or may happen later. That includes one that ends with
 * STATUS_CONFLICT, since a retry can trip over the attempt before it. */
#pragma once

#include "common/base/bytes.h"
#include "common/base/status.h"
#include "common/base/text.h"

enum {
    STORE_PATH_SIZE = 256,
    STORE_ETAG_SIZE = 128,
    STORE_MAX_BATCH = 1000
};

struct store_path {
    char chars[STORE_PATH_SIZE];
};

struct etag {
    char chars[STORE_ETAG_SIZE];
};

struct listed_object {
    struct store_path path; /* cut short if it is longer than any of a volume's */
    uint64_t size;
};

struct store_page {
    struct listed_object *objects; /* in order; the caller frees it */
    size_t count;
    bool has_more;
};

struct object_store {
    /* Appends the object, and sets `etag`. If that is the object's already, it appends nothing. */
    enum status (*get)(struct object_store *store, const char *path, size_t max_bytes,
                       struct text *out, struct etag *etag, struct error *error);

    /* STATUS_CORRUPT if the object ends before the range does. With `is_impatient` it gives up
     * after a few seconds. */
    enum status (*get_range)(struct object_store *store, const char *path, uint64_t offset,
                             size_t length, bool is_impatient, void *out, struct error *error);

    /* With `expected`, it is STATUS_CONFLICT unless the object has that ETag; an empty one stands
     * for no object. STATUS_NO_SPACE for a quota or a full cluster. */
    enum status (*put)(struct object_store *store, const char *path, struct bytes body,
                       const struct etag *expected, struct error *error);

    /* Up to STORE_MAX_BATCH objects of one bucket. One that does not exist is no error. */
    enum status (*remove)(struct object_store *store, const struct store_path *paths, size_t count,
                          struct error *error);
    enum status (*remove_if)(struct object_store *store, const char *path,
                             const struct etag *expected, struct error *error);

    /* Up to STORE_MAX_BATCH of the objects under `prefix` whose paths come after `after`, which may
     * be empty. */
    enum status (*list)(struct object_store *store, const char *prefix, const char *after,
                        struct store_page *page, struct error *error);
};

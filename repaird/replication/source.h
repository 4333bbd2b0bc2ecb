/* Reads a range of a version for a thread that may block. As download.h promises, once the first
 * bytes have come the rest will, whatever happens to the version. */
#pragma once

#include "common/catalog/names/versions.h"
#include "common/stripe/store.h"

struct source_range {
    struct bytes key;
    const struct version *version;
    bool is_stored_form; /* the range is of the content as it lies, not of the plain bytes */
    uint64_t offset;
    uint64_t length; /* not 0 */
};

struct source;

/* Returns when the first bytes are in memory. STATUS_STALE if the version has gone or been
 * replaced. Whatever it returns, pair it with source_close(). */
enum status source_open(struct store *store, const struct source_range *range,
                        struct source **source);

/* source_open() in two halves, for all the plain bytes of a version that this read has found. It
 * saves a small object a read of its own. The first replaces `*source`. */
enum status source_load(struct db *db, const struct version *version, struct source **source);
enum status source_start(struct store *store, struct source *source);

/* Gives up to `limit` of the next bytes, which live until the next call. Not past the range's end.
 */
enum status source_read(struct source *source, size_t limit, struct bytes *data);
void source_close(struct source *source); /* takes NULL */

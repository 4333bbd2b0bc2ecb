/* Finds a segment's records in the data itself, for what its index cache does not cover. */
#pragma once

#include "storaged/segment.h"

struct scan {
    struct entry *entries; /* in file order; the caller frees them */
    size_t count;
    uint64_t bad_records; /* torn records, and stretches that are neither record nor zeros */
    bool unreadable;      /* some of the file could not be read, and was skipped */
};

/* Blocks. A record of the last group may be torn, so it is taken only if all its blocks are sound.
 * The only error is STATUS_UNSUPPORTED, for a record of a later format. */
enum status scan_segment(const struct segment *segment, uint64_t start, uint64_t end,
                         struct scan *scan);

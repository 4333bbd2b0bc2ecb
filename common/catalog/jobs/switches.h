/* Points extents at a rewritten copy of their bytes.
 *
 * This changes what the lookups of contents.h give, and does not forget them. So it may not share a
 * commit with a change to contents. */
#pragma once

#include "common/catalog/data/stripes.h"

enum {
    SWITCH_MAX_SHARERS = 64 /* of one range, in one transaction */
};

/* A range of an old stripe, and where its copy lies in the new one. */
struct range_switch {
    struct id stripe;
    uint32_t layout; /* the old stripe's, under which a content counts if its bucket is gone */
    enum storage_class storage_class; /* likewise, if the content has no row */
    uint32_t offset;
    uint32_t length;
    uint32_t new_offset;
    size_t sharers; /* how many extents are expected there */
};

struct switch_page {
    struct id stripe; /* the new one */
    uint32_t layout;
    enum storage_class storage_class;
    const struct range_switch *ranges;
    size_t count;

    size_t finished; /* ranges, from the first; the others need another transaction */
    size_t extents;  /* that were switched */
};

void ranges_prefetch(struct db *db, const struct switch_page *page);

/* Switches the contents that share each range now, and now have the page's class and layout. It
 * always makes progress. STATUS_STALE if there are some, and the new stripe is retired. */
enum status ranges_switch(struct db *db, struct switch_page *page);

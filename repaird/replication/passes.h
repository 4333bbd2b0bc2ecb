/* Passes: lists a bucket's keys a page at a time, and puts those that need a look in its feed. The
 * feed then gives them their order among the changes, their threads and their retries. */
#pragma once

#include "common/catalog/replication/links.h"
#include "repaird/feed/subscriber.h"

/* Takes each pass a page further if its link has room. Whether any is under way. */
bool passes_step(struct job *job);

/* Of a FEED_RESYNC record. False if it is another link's. */
bool pass_of_record(const struct feed_record *record, uint64_t link, enum pass_kind *kind,
                    int64_t *number);

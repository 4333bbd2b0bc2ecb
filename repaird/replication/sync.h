/* Brings the destination into line with what one record of the feed tells of.
 *
 * It sends a version as it is now, and not as the record found it. So doing it twice does no harm,
 * and a version that has gone meanwhile is skipped. */
#pragma once

#include "repaird/replication/errand.h"

/* Gives what transfer.h and errand.h do. After STATUS_STALE, do it again. */
enum status sync_record(struct errand *errand);

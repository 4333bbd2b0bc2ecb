/* Writes one segment or checkpoint of the journal, and records it. For the shipper. */
#pragma once

#include "common/stripe/journal_format.h"
#include "common/stripe/store.h"

/* Calls `done` exactly once, never before returning. STATUS_CONFLICT if another process is doing
 * this work, or has done it. It gives up early once `*stopping` is set. */
void journal_write(struct store *store, enum journal_kind kind, const bool *stopping,
                   catalog_done_cb *done, void *arg);

/* A write transaction's part in the journal: its changes go to the outbox table, from which they
 * are shipped later, and its answer may wait for that. */
#pragma once

#include "common/catalog/engine/db.h"

/* Has the answer to this write wait until the journal holds it, and all before it. If the journal
 * cannot be written, the write stays committed, and is answered with STATUS_UNKNOWN. */
void journal_require(struct db *db);

/* A write that only waits so. */
enum status journal_await(struct db *db, void *unused);

/* The sequence number up to which the journal holds every commit; -1 while this epoch has none. */
int64_t journal_shipped(struct db *db);

/* journal_require(), unless the journal already holds the commit with this sequence number. */
void journal_require_if_behind(struct db *db, uint64_t sequence);
void journal_prefetch(struct db *db); /* for that */

/* Call last. If anything was captured, gives the transaction the next sequence number and puts its
 * changes in the outbox. */
enum status capture_store(struct db *db);

/* Runs `function` with nothing captured: for changes that recovery has no use for. */
enum status db_unjournaled(struct db *db, db_function *function, void *arg);

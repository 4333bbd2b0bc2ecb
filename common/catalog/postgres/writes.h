/* Holds a transaction's writes back until something depends on them, so that they cost no round
 * trips. Sums to one row become one statement, and an attempt gets a savepoint only if a write of
 * its own must be sent before it ends.
 *
 * The price: an error may come to light late, so it fails the outermost attempt. */
#pragma once

#include "common/catalog/postgres/statement.h"

struct writes;

/* `wire` is borrowed, and must be freed first. */
struct writes *writes_new(struct wire *wire);
void writes_free(struct writes *writes);

void writes_watch(struct writes *writes, row_watcher *watcher, void *arg);

/* `watched` is the table if the changed rows are to be reported, or NULL. The statement's own rows,
 * if it has a RETURNING, are in its `result` after writes_count_last(). */
void writes_add(struct writes *writes, struct statement *statement, const struct db_value *values,
                size_t count, const struct table *watched);

/* Waits for the last write, and gives how many rows it changed. */
enum status writes_count_last(struct writes *writes, int64_t *count);

/* Sends the writes that `read` depends on, or all. */
void writes_send_before(struct writes *writes, const struct sql *read);
void writes_send_all(struct writes *writes);

/* At the end of a transaction. */
void writes_discard(struct writes *writes);

/* As the driver's functions of the same names. */
enum status writes_savepoint(struct writes *writes, uint64_t attempt);
enum status writes_release(struct writes *writes);
enum status writes_undo(struct writes *writes);

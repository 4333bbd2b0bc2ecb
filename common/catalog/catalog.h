/* Runs transactions off the event loop.
 *
 * A transaction is a function of a `struct db`, run on one of the catalog's threads. It may
 * compute, but must not wait. Writes take effect one after another, across processes too; those
 * that wait together share a commit, in any order. A read sees one snapshot, with every write that
 * was answered before it was asked for.
 *
 * A plain transaction is run once, and a write then holds the writers' lock. A repeatable one may
 * be run any number of times, and only its last run counts, so no run may leave in memory what
 * would mislead the next. In return it is held while there is no primary, shares its round trips
 * with others, and takes the lock only for its commit if it keeps to engine/sets.h. */
#pragma once

#include "common/catalog/cluster/head.h"

struct catalog;
struct loop;

/* url.h describes `url`. Opening migrates the schema, and fails if there is no catalog. */
enum status catalog_open(const char *url, unsigned max_readers, struct catalog **catalog,
                         struct error *error);

/* Makes an empty catalog. STATUS_EXISTS if there is one. */
enum status catalog_create(const char *url, const struct id *cluster, uint32_t default_layout,
                           struct catalog **catalog, struct error *error);

/* STATUS_EXISTS if the database, which must be there, holds a catalog. */
enum status catalog_check_vacant(const char *url, struct error *error);

/* Finishes what is queued. The loops that wait for answers must still exist. */
void catalog_close(struct catalog *catalog);

/* `status` is the function's own, or: STATUS_BUSY if the queue is full; STATUS_READ_ONLY if the
 * catalog is fenced; STATUS_IO or STATUS_NO_SPACE from the engine; STATUS_NO_PRIMARY;
 * STATUS_UNKNOWN if the commit may or may not have happened. A write is undone unless its function
 * gives STATUS_OK. */
typedef void catalog_done_cb(enum status status, void *arg);

/* These call `done`, which may be NULL, exactly once, on `loop` and never before returning. */
void catalog_read(struct catalog *catalog, struct loop *loop, db_function *function,
                  catalog_done_cb *done, void *arg);
void catalog_write(struct catalog *catalog, struct loop *loop, db_function *function,
                   catalog_done_cb *done, void *arg);

struct repeatable_read {
    db_function *function;
    void (*forget)(void *arg); /* drops what `function` has loaded before another run; or NULL */
    catalog_done_cb *done;
    void *arg;
};

void catalog_read_repeatable(struct catalog *catalog, struct loop *loop,
                             const struct repeatable_read *reads, size_t count);
void catalog_write_repeatable(struct catalog *catalog, struct loop *loop, db_function *function,
                              catalog_done_cb *done, void *arg);

/* These block, so they are for threads that run no loop. */
enum status catalog_read_wait(struct catalog *catalog, db_function *function, void *arg);
enum status catalog_read_wait_repeatable(struct catalog *catalog, db_function *function, void *arg);
enum status catalog_write_wait(struct catalog *catalog, db_function *function, void *arg);
enum status catalog_write_wait_repeatable(struct catalog *catalog, db_function *function,
                                          void *arg);

bool catalog_can_fail_over(const struct catalog *catalog);

/* How long repeatable transactions are held, and an unknown commit is looked for. At first 0. */
void catalog_set_failover_wait(struct catalog *catalog, uint64_t wait_ms);
uint64_t catalog_failover_wait_ms(struct catalog *catalog);

/* For how long there has been no primary, and why; or 0. */
uint64_t catalog_outage_ms(struct catalog *catalog, struct error *cause);

/* status_text(), with the cause of STATUS_NO_PRIMARY in a few words that name no host. */
struct error catalog_explain(struct catalog *catalog, enum status status);

/* For how long the write that is under way has waited; or 0. */
uint64_t catalog_write_delay_ms(struct catalog *catalog);

/* A connection for catalog_read_nowait(), or NULL if the catalog allows none. Opening it blocks.
 * End it with db_close(). */
struct db *catalog_connect_nowait(struct catalog *catalog);

/* Reads on the caller's thread. It fails, maybe halfway through `function`, rather than wait for a
 * disk or a lock or take long; then use catalog_read(). */
enum status catalog_read_nowait(struct db *db, db_function *function, void *arg);

/* The answer to a committed write that called journal_require(). */
struct catalog_answer;

/* Called on the catalog's thread. Once the journal holds `commit`, or cannot, any thread passes
 * STATUS_OK or STATUS_UNKNOWN to catalog_answer(). Without such a function, writes do not wait. */
typedef void catalog_journal_cb(struct catalog_answer *answer, struct watermark commit, void *arg);
void catalog_set_journal(struct catalog *catalog, catalog_journal_cb *wait, void *arg);
void catalog_answer(struct catalog_answer *waiting, enum status journal_status);

/* A catalog that lacks a commit which this process or a node knows of is an old copy. It is then
 * fenced: it refuses every write, so that nothing is deleted on its word. Every write checks this
 * first, against the process's own commits and what the next two functions have seen. */

/* Checks a node's watermark. Calls `done` as catalog_write_repeatable() does, with
 * STATUS_READ_ONLY if the catalog lacks that commit. */
void catalog_check_watermark(struct catalog *catalog, struct loop *loop, struct watermark seen,
                             catalog_done_cb *done, void *arg);

/* catalog_read_wait() for the one thread that polls the catalog. The head that `function` sees may
 * be told to the nodes. STATUS_STALE if the catalog has gone back since the last call. */
enum status catalog_follow(struct catalog *catalog, db_function *function, void *arg);

/* Grows whenever a lost connection is made again, or the process has stalled. The catalog may have
 * gone back meanwhile, by commits that this process never saw. */
uint64_t catalog_interruptions(struct catalog *catalog);

/* The operator's word that this catalog is the truth: lifts the fence and starts an epoch above any
 * that was seen, unless `check`, which may be NULL, fails in the same transaction. It blocks. */
enum status catalog_accept(struct catalog *catalog, db_function *check, void *arg);

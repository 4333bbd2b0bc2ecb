/* The work that one record of the feed asks for, and what it leaves in the catalog. */
#pragma once

#include "common/catalog/replication/setup.h"
#include "repaird/replication/transfer.h"

struct errand {
    struct transfer transfer; /* its `keeps_origins` is set by errand_reach() */
    struct catalog *catalog;
    const struct feed_record *record;
    uint64_t link;
    enum pass_kind pass; /* of the pass that made the record, if one did */
    int64_t pass_number;
    enum status reach_status;

    /* errand_load() sets these. `rules` is NULL if the bucket or its replication has gone. */
    struct bucket bucket;
    Replication__Rules *rules;
};

/* In a read, with `bucket.id` set. */
enum status errand_load(struct db *db, struct errand *errand);

/* These three run `function` as often as they need to, and give STATUS_NO_PRIMARY for whatever
 * keeps the catalog from answering. */
enum status errand_read(struct errand *errand, db_function *function, void *arg);
enum status errand_write(struct errand *errand, db_function *function, void *arg);
enum status errand_add_findings(struct errand *errand, struct findings counts, const char *id,
                                const char *text);

/* Learns what kind of store the destination is. After a failure it fails for the rest of the
 * errand, so that nothing is sent by a plan that was made without knowing. */
enum status errand_reach(struct errand *errand);

/* Puts `copy` in the version's record, with an event if its state is new. `is_new` says that a
 * store which gives its own ids has just taken it. STATUS_STALE if the version has gone. One that
 * is left out needs no `rule`. */
enum status errand_note_copy(struct errand *errand, const struct version *version,
                             const Replication__Rule *rule, Object__Copy *copy, bool is_new);

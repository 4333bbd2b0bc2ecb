/* One run of recovery: replay the journal, publish what only manifests know, and say what is lost.
 */
#pragma once

#include "common/catalog/journal/restore.h"
#include "storectl/recover/fetch.h"

/* Set the first five and zero the rest. */
struct recovery {
    struct node_access *access;
    const struct roster *roster;
    const char *path; /* of the file to build */
    bool trust_unencrypted;
    struct error *error;

    struct restore *restore;
    struct cluster_map map;   /* the recovered one */
    struct inventory journal; /* its stripes, of use or not */
    struct watermark reached;
    uint64_t highest_epoch; /* in any part of the journal */
    json_t *report;         /* docs/reference/storectl.md has its members */
};

/* Leaves a catalog at `path`, closed but not synced, and the report, which the caller releases
 * whatever the outcome. The catalog may be short of the truth if the report has doubts. */
enum status recovery_run(struct recovery *recovery);

/* Its steps. */
enum status replay_journal(struct recovery *recovery);
enum status publish_unjournaled_stripes(struct recovery *recovery);

void recovery_doubt(struct recovery *recovery, const char *format, ...)
    __attribute__((format(printf, 2, 3)));
void recovery_count(struct recovery *recovery, const char *name, int64_t more);

/* `bucket` is NULL if nothing is known but the stripe. */
void recovery_lose(struct recovery *recovery, const struct id *stripe, const char *bucket,
                   struct bytes key, const char *reason);

/* STATUS_CANCELLED after Ctrl-C, and STATUS_UNAVAILABLE once a node has gone away. */
enum status recovery_goes_on(struct recovery *recovery);

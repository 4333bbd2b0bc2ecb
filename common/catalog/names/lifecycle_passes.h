/* How far lifecycle rules have been applied in each bucket that has some. */
#pragma once

#include "common/catalog/names/buckets.h"

/* Stored numbers. */
enum pass_stage {
    PASS_RESTING,
    PASS_VERSIONS,
    PASS_UPLOADS
};

/* Start from {0}; the caller frees `key`. */
struct lifecycle_pass {
    int64_t bucket;
    enum pass_stage stage;
    struct text key;  /* where the stage goes on */
    int64_t position; /* in that key: the first version to look at */
    struct id upload; /* or the last upload that was looked at */
};

/* Stores SETTING_LIFECYCLE, or removes it if it is empty. New rules get a new pass at once. */
enum status lifecycle_rules_store(struct db *db, int64_t bucket, struct bytes rules);

/* Of the passes that are under way, or have rested since `rested_since_ms`, the one that has waited
 * longest. STATUS_NOT_FOUND if there is none. */
enum status lifecycle_pass_next(struct db *db, int64_t rested_since_ms,
                                struct lifecycle_pass *pass);
enum status lifecycle_pass_store(struct db *db, const struct lifecycle_pass *pass);

/* For recovery, since the journal has the rules but not the passes: begins one for each bucket. */
enum status lifecycle_passes_restore(struct db *db);

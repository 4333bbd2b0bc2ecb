/* One key's versions from the oldest up, which is the order in which they are replicated. */
#pragma once

#include "common/catalog/names/versions.h"

enum {
    HISTORY_PAGE_VERSIONS = 32
};

/* Start from {0}, and pair with history_free(). */
struct history {
    struct version versions[HISTORY_PAGE_VERSIONS + 1];
    size_t count;
    bool has_ended;
};

/* Replaces the page with the next versions, which are newer than `position`; at first INT64_MAX. */
enum status history_load(struct db *db, int64_t bucket, struct bytes key, int64_t position,
                         struct history *history);
void history_free(struct history *history);

/* Replaces `older` with the version just below `version`, or gives STATUS_NOT_FOUND. */
enum status history_find_older(struct db *db, struct bytes key, const struct version *version,
                               struct version *older);

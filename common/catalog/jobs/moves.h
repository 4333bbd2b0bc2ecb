/* Finds fragments to move, and records their new places. */
#pragma once

#include "common/catalog/data/stripe_edit.h"

enum {
    MOVE_PAGE_STRIPES = 32
};

struct move_page {
    struct stripe_row stripes[MOVE_PAGE_STRIPES];
    size_t count;
};

/* These load the next stripes above `after`, in order of id. STATUS_NOT_FOUND at the end. */
enum status move_page_on_disk(struct db *db, uint32_t disk, const struct id *after,
                              struct move_page *page);
enum status move_page_misplaced(struct db *db, const struct id *after, struct move_page *page);

/* Gives `positions` the places in `next`, which is indexed by position, and sets the stripe's
 * `misplaced` flag. The choice of disks rests on where the other fragments lie, so this is
 * STATUS_CONFLICT, with nothing changed, unless the whole stripe is still as in `seen` and the new
 * disks are still active. */
enum status stripe_relocate(struct db *db, const struct stripe_row *seen, uint32_t positions,
                            const struct fragment_row *next, bool misplaced);

/* Whether there is damage that repair has not yet tried to mend. */
bool repair_is_pending(struct db *db);

/* The next layout that a bucket or a class has, or 0. */
uint32_t bucket_layout_after(struct db *db, uint32_t layout);

/* What a layout can survive in this cluster. When that rises, its stripes are surveyed for those
 * that fall short. */
struct layout_goal {
    uint32_t layout;
    unsigned goal;
    bool surveying;
    struct id surveyed_to;
};

enum status layout_goal_load(struct db *db, uint32_t layout, struct layout_goal *goal);
enum status layout_goal_store(struct db *db, const struct layout_goal *goal);

/* Looks at the next page of stripes, flags those of the layout for which `falls_short`, which must
 * not use `db`, is true, and stores how far it got. */
enum status layout_goal_survey(struct db *db, struct layout_goal *goal,
                               bool (*falls_short)(const struct stripe_row *stripe, void *arg),
                               void *arg);

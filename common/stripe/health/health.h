/* How safe the stored data is right now.
 *
 * It rests on which disks are up, not on what repair has recorded, so it is true as soon as a disk
 * is gone. It costs time only for stripes that are damaged, have a fragment on a disk that is not
 * up, or are too new for repaird to have surveyed. Those are read a page at a time. */
#pragma once

#include "common/catalog/data/contents.h"
#include "common/catalog/data/placements.h"
#include "common/stripe/health/fault_tolerance.h"
#include "common/stripe/store.h"

/* The disks that serve reads. Any thread may use a set. */
struct disk_set {
    bool *has; /* by disk id */
    size_t limit;
    unsigned suspects;       /* how many of those in service take no writes, having failed one */
    unsigned min_redundancy; /* what a write asks of them */
};

/* On the store's loop, best after store_refresh(). Free it with disk_set_free(). */
struct disk_set disks_up(struct store *store);
struct disk_set disk_set_copy(const struct disk_set *set);
void disk_set_free(struct disk_set *set);
bool disk_set_same_disks(const struct disk_set *a, const struct disk_set *b);

static inline bool disk_set_has(const struct disk_set *set, uint32_t disk)
{
    return disk < set->limit && set->has[disk];
}

/* The fragments that should be readable: on a disk that is up, and not known to be bad. */
fragment_set stripe_readable(struct db *db, const struct stripe_row *stripe,
                             const struct disk_set *up);

/* A pass over the stripes that may be in trouble. Each step has a bounded cost, and can have a
 * read of its own. Step until `page.is_last`. */
struct health_walk {
    struct disk_set up;
    struct disk_set trusted; /* those of them that a margin may rest on */
    struct cluster_map map;
    struct disk_set selected;
    struct stripe_selection selection;
    struct placements page;
    struct fault_tolerance_cache cache;
};

/* It copies the sets. */
struct health_walk health_walk_new(const struct disk_set *up, const struct disk_set *trusted);
void health_walk_free(struct health_walk *walk);

/* The next page of the stripes that are lost, with some that are not: see health_is_lost(). */
db_function health_walk_impaired;

/* The next page of those with a fragment on `node`, or else on `disk`, which then counts as down.
 * Pass 0 for the other. */
enum status health_walk_leaving(struct db *db, struct health_walk *walk, uint32_t node,
                                uint32_t disk);

/* Whether it holds objects, and the disks that are up cannot decode it. */
bool health_is_lost(const struct health_walk *walk, const struct placed_stripe *stripe);

/* Calls `visit`, which must not use `db`, until it returns false. An object comes once for each
 * lost stripe that it has bytes in. It has no bound, so it is for a catalog that nobody shares. */
enum status health_each_lost_object(struct db *db, const struct disk_set *up,
                                    stripe_object_visitor *visit, void *arg);

struct class_tally {
    int64_t damaged;
    int64_t lost;
};

/* Start from STRIPE_TALLY_NONE. */
struct stripe_tally {
    int64_t damaged;         /* with a fragment missing, corrupt or out of reach; lost ones too */
    int64_t lost;            /* that what is up cannot decode */
    int64_t damaged_journal; /* which count in nothing else here, as they hold no object */
    struct class_tally classes[CLASS_COUNT];
    struct fault_tolerance least[CLASS_COUNT]; /* INT_MAX for one that has no stripe */
    bool is_complete; /* or else these are only what has been found so far */
};

#define STRIPE_TALLY_NONE \
    ((struct stripe_tally){.least = {[0 ... CLASS_COUNT - 1] = {INT_MAX, INT_MAX}}})

/* Adds the walk's next page to `tally`. */
enum status health_walk_tally(struct db *db, struct health_walk *walk, struct stripe_tally *tally);

/* Takes the worse of each figure. It is complete if either is. */
void stripe_tally_merge(struct stripe_tally *tally, const struct stripe_tally *other);

enum health_state {
    HEALTH_OK,
    HEALTH_DEGRADED,   /* a stripe is damaged, or a disk in service is down, suspect or in doubt */
    HEALTH_UNAVAILABLE /* a stripe is lost, or too few disks are up to write */
};

const char *health_state_name(enum health_state state);

struct health {
    enum health_state state;
    bool writable; /* enough disks are up for a stripe of the default layout */

    /* How many more can be lost, whichever they are, with every stripe still readable; 0 if one is
     * lost already, or if the tally is incomplete. With nothing stored, the figures are those of a
     * stripe written now. */
    int node_margin;
    int zone_margin;
};

/* `walk` has taken a step. `tally` is its own, or that of another walk with the same disks. */
struct health health_judge(const struct health_walk *walk, const struct stripe_tally *tally);

/* The margins of one class, whose new stripes have `layout`, and whether one can be written. */
struct health health_judge_class(const struct health_walk *walk, const struct stripe_tally *tally,
                                 enum storage_class storage_class, uint32_t layout);

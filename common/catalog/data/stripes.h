/* Stripes, where their fragments lie, which are damaged, and which copies are garbage. */
#pragma once

#include "common/catalog/cluster/classes.h"
#include "common/catalog/cluster/disk_state.h"
#include "common/catalog/engine/db.h"
#include "common/catalog/engine/journal_id.h"

enum {
    STRIPE_MAX_POSITIONS = 32
};

/* Stored numbers. */
enum stripe_flags {
    STRIPE_ENCRYPTED = 1,
    STRIPE_JOURNAL = 2 /* has no extents, is left out of the totals, and is never rewritten */
};

struct fragment_row {
    uint32_t disk; /* 0 if it was never stored */
    struct copy_id copy;
    uint64_t checksum; /* known even if it was never stored */
};

struct stripe_row {
    struct id id;
    uint32_t layout;
    uint32_t width;
    uint32_t data_bytes;
    uint32_t manifest_bytes;
    uint32_t fragment_bytes;
    uint32_t flags;
    uint32_t key_id;
    enum storage_class storage_class;
    bool narrow;
    bool misplaced;     /* it survives less than it could, or strays from its class's disks */
    uint32_t positions; /* a bit for each position that this layout and width store */
    uint32_t damaged;   /* a bit for each of those that is known to be missing or corrupt */
    struct fragment_row fragments[STRIPE_MAX_POSITIONS];
};

/* The class whose disks it belongs on. For the journal it is one that no disk bars. */
static inline enum storage_class stripe_home_class(const struct stripe_row *stripe)
{
    return stripe->flags & STRIPE_JOURNAL ? CLASS_ANY : stripe->storage_class;
}

/* Records a stripe that was just written, with no references yet; exactly once for each stripe.
 * STATUS_REVOKED if a copy's lease has ended, or its key is retired. A fragment that was left out,
 * or whose disk has been given up meanwhile, is recorded as damage. */
enum status stripe_insert(struct db *db, const struct stripe_row *stripe);
void stripe_prefetch_insert(struct db *db, const struct stripe_row *stripe);

/* The same. Gives a bit for each position that is damaged, or on a disk that is being drained. */
enum status stripe_insert_doubting(struct db *db, const struct stripe_row *stripe,
                                   uint32_t *doubtful);

/* STATUS_NOT_FOUND once it is retired. */
enum status stripe_load(struct db *db, const struct id *id, struct stripe_row *stripe);
void stripe_prefetch(struct db *db, const struct id *id);

bool stripe_exists(struct db *db, const struct id *id);

/* Queues it for rewriting, unless it is of the class, and has that class's layout in the bucket. */
enum status stripe_outdate_unless_fit(struct db *db, const struct id *id, int64_t bucket,
                                      enum storage_class storage_class);

/* For a query that gives a row for each fragment, and starts with these columns. Begin each stripe
 * with `positions` at 0. */
#define STRIPE_COLUMNS                                                                       \
    "stripes.id, layout, width, data_bytes, manifest_bytes, fragment_bytes, flags, key_id, " \
    "narrow, misplaced, positions, position, disk, lease, serial, checksum, stripes.class"
#define STRIPE_JOINS                                  \
    "LEFT JOIN damage ON damage.stripe = stripes.id " \
    "LEFT JOIN fragments ON fragments.stripe = stripes.id"
enum {
    STRIPE_COLUMN_COUNT = 17
};
void stripe_read_row(struct query *query, struct stripe_row *stripe);

/* Forgets a stripe and queues its copies as garbage. STATUS_CONFLICT while anything refers to it.
 */
enum status stripe_retire(struct db *db, const struct id *id);

/* The same as sets, for a stripe that was just loaded. The caller sees to it that nothing refers to
 * it. */
enum status stripe_remove(struct db *db, const struct stripe_row *stripe);

#define DAMAGE_UNRANKED INT64_MIN

/* A stripe's place in repair's queue. One without damage has no positions. */
struct damage_row {
    uint32_t positions;
    uint32_t presumed; /* those that count as damaged only since their disk was given up */
    int64_t margin;    /* or DAMAGE_UNRANKED, if the damage is new or has changed */
    int64_t attempts;
    int64_t retry_at;
    int64_t ranked_at;
    int64_t tried_at;
};

enum status damage_load(struct db *db, const struct id *stripe, struct damage_row *damage);
void damage_prefetch(struct db *db, const struct id *stripe);

/* For whoever stages a change to what stripe_load() or damage_load() gives. */
void stripe_forget_answers(struct db *db, const struct id *id);

/* A lookup. A disk that does not exist, such as 0, counts as retired. */
enum disk_state disk_state_of(struct db *db, uint32_t disk);
void disk_state_prefetch(struct db *db, uint32_t disk);

/* Queues a copy for deletion. The caller knows that no commit has named it, and that none will. */
enum status garbage_add(struct db *db, const struct id *stripe, unsigned position, uint32_t disk,
                        struct copy_id copy);
bool garbage_has(struct db *db, struct copy_id copy);

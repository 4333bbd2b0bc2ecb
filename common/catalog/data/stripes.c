#include "common/catalog/data/stripes.h"

#include "common/base/util.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/cluster/master_keys.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/engine/sets.h"

static const char disk_state_sql[] = "SELECT state FROM disks WHERE id = ?1";
static const char key_state_sql[] = "SELECT state FROM master_keys WHERE version = ?1";
static const char exists_sql[] = "SELECT 1 FROM stripes WHERE id = ?1";
static const char stripe_sql[] =
    "SELECT " STRIPE_COLUMNS " FROM stripes " STRIPE_JOINS " WHERE stripes.id = ?1";
static const char damage_sql[] =
    "SELECT positions, presumed, margin, attempts, retry_at, ranked_at, tried_at FROM damage"
    " WHERE stripe = ?1";
#define DAMAGE(id) DB_QUESTION(damage_sql, DB_ID(id))
#define EXISTS(id) DB_QUESTION(exists_sql, DB_ID(id))
#define STRIPE(id) DB_QUESTION(stripe_sql, DB_ID(id))

static bool has_position(const struct stripe_row *stripe, unsigned position)
{
    return (stripe->positions >> position) & 1;
}

void disk_state_prefetch(struct db *db, uint32_t disk)
{
    db_prefetch(db, DB_QUESTION(disk_state_sql, DB_INT(disk)));
}

enum disk_state disk_state_of(struct db *db, uint32_t disk)
{
    int64_t state = DISK_RETIRED;
    query_single_int(db_lookup(db, DB_QUESTION(disk_state_sql, DB_INT(disk))), &state);
    return (enum disk_state)state;
}

/* `sign` is 1 for what comes and -1 for what goes. */
static enum status count_fragment(struct db *db, const struct stripe_row *stripe, uint32_t disk,
                                  int64_t sign)
{
    return disk_usage_add(db, disk, (struct disk_usage){sign, sign * stripe->fragment_bytes});
}

static enum status count_stripe(struct db *db, const struct stripe_row *stripe, int64_t sign)
{
    int64_t stored = 0;
    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        if (has_position(stripe, position) && stripe->fragments[position].disk) {
            TRY(count_fragment(db, stripe, stripe->fragments[position].disk, sign));
            stored++;
        }
    }
    if (stripe->flags & STRIPE_JOURNAL)
        return STATUS_OK;
    return totals_add(db, &(struct totals){
                              .stripes = sign,
                              .narrow_stripes = stripe->narrow ? sign : 0,
                              .data_bytes = sign * stripe->data_bytes,
                              .raw_bytes = sign * stored * stripe->fragment_bytes,
                              .storage_class = stripe->storage_class,
                          });
}

static enum status check_leases(struct db *db, const struct stripe_row *stripe)
{
    uint64_t checked = 0;
    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        const struct fragment_row *fragment = &stripe->fragments[position];
        if (!has_position(stripe, position) || !fragment->disk)
            continue;
        if (!checked || fragment->copy.lease != checked)
            TRY(lease_check(db, fragment->copy.lease));
        checked = fragment->copy.lease;
    }
    return STATUS_OK;
}

void stripe_prefetch_insert(struct db *db, const struct stripe_row *stripe)
{
    db_prefetch(db, DB_QUESTION(key_state_sql, DB_INT(stripe->key_id)));
    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        if (!has_position(stripe, position))
            continue;
        disk_state_prefetch(db, stripe->fragments[position].disk);
        lease_prefetch(db, stripe->fragments[position].copy.lease);
    }
}

static enum status insert_fragments(struct db *db, const struct stripe_row *stripe,
                                    uint32_t *doubtful)
{
    static const struct db_set insert = {
        "INSERT INTO fragments (stripe, position, disk, lease, serial, checksum)"
        " VALUES (?1, ?2, ?3, ?4, ?5, ?6)",
        .phase = PHASE_INSERT};
    static const struct db_set insert_damage = {
        "INSERT INTO damage (stripe, positions) VALUES (?1, ?2)", .phase = PHASE_INSERT};
    uint32_t damaged = 0;

    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        const struct fragment_row *fragment = &stripe->fragments[position];
        if (!has_position(stripe, position))
            continue;

        enum disk_state state = disk_state_of(db, fragment->disk);
        damaged |= (uint32_t)disk_is_given_up(state) << position;
        *doubtful |= (uint32_t)(disk_is_given_up(state) || state == DISK_DRAINING) << position;
        TRY(db_stage(db, &insert, DB_ID(&stripe->id), DB_INT(position), DB_INT(fragment->disk),
                     DB_INT(fragment->copy.lease), DB_INT(fragment->copy.serial),
                     DB_INT(fragment->checksum)));
    }
    return damaged ? db_stage(db, &insert_damage, DB_ID(&stripe->id), DB_INT(damaged)) : STATUS_OK;
}

enum status stripe_insert_doubting(struct db *db, const struct stripe_row *stripe,
                                   uint32_t *doubtful)
{
    static const struct db_set insert = {
        "INSERT INTO stripes (id, layout, width, data_bytes, manifest_bytes, fragment_bytes, flags,"
        " key_id, narrow, misplaced, changed_at, live_bytes, outdated, class)"
        " VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11, ?12, ?13, ?14)",
        .phase = PHASE_INSERT};

    *doubtful = 0;
    stripe_prefetch_insert(db, stripe);
    TRY(check_leases(db, stripe));

    /* The key may have been given up while the stripe was on its way. */
    int64_t key_state = MASTER_KEY_CURRENT;
    query_single_int(db_lookup(db, DB_QUESTION(key_state_sql, DB_INT(stripe->key_id))), &key_state);
    if (key_state == MASTER_KEY_RETIRED)
        return STATUS_REVOKED;

    bool of_journal = stripe->flags & STRIPE_JOURNAL;
    TRY(db_stage(db, &insert, DB_ID(&stripe->id), DB_INT(stripe->layout), DB_INT(stripe->width),
                 DB_INT(stripe->data_bytes), DB_INT(stripe->manifest_bytes),
                 DB_INT(stripe->fragment_bytes), DB_INT(stripe->flags), DB_INT(stripe->key_id),
                 DB_INT(stripe->narrow), DB_INT(stripe->misplaced), DB_INT(db_now_ms(db)),
                 DB_INT(of_journal ? stripe->data_bytes : 0),
                 DB_INT(key_state == MASTER_KEY_RETIRING && !of_journal),
                 DB_INT(stripe->storage_class)));
    TRY(insert_fragments(db, stripe, doubtful));
    db_assume(db, EXISTS(&stripe->id), DB_INT(1));
    stripe_forget_answers(db, &stripe->id);
    return count_stripe(db, stripe, 1);
}

enum status stripe_insert(struct db *db, const struct stripe_row *stripe)
{
    uint32_t doubtful;
    return stripe_insert_doubting(db, stripe, &doubtful);
}

void stripe_read_row(struct query *query, struct stripe_row *stripe)
{
    if (!stripe->positions)
        *stripe = (struct stripe_row){
            .id = query_id(query, 0),
            .layout = (uint32_t)query_int(query, 1),
            .width = (uint32_t)query_int(query, 2),
            .data_bytes = (uint32_t)query_int(query, 3),
            .manifest_bytes = (uint32_t)query_int(query, 4),
            .fragment_bytes = (uint32_t)query_int(query, 5),
            .flags = (uint32_t)query_int(query, 6),
            .key_id = (uint32_t)query_int(query, 7),
            .narrow = query_int(query, 8) != 0,
            .misplaced = query_int(query, 9) != 0,
            .damaged = (uint32_t)query_int(query, 10),
            .storage_class = storage_class_of(query_int(query, 16)),
        };

    uint64_t position = (uint64_t)query_int(query, 11);
    if (query_is_null(query, 11) || position >= STRIPE_MAX_POSITIONS)
        return;
    stripe->positions |= UINT32_C(1) << position;
    stripe->fragments[position] = (struct fragment_row){
        .disk = (uint32_t)query_int(query, 12),
        .copy = {(uint64_t)query_int(query, 13), (uint32_t)query_int(query, 14)},
        .checksum = (uint64_t)query_int(query, 15),
    };
}

void stripe_prefetch(struct db *db, const struct id *id)
{
    db_prefetch(db, STRIPE(id));
}

enum status stripe_load(struct db *db, const struct id *id, struct stripe_row *stripe)
{
    struct id wanted = *id; /* which may be `stripe`'s own */
    struct query *query = db_lookup(db, STRIPE(&wanted));
    bool found = query_next(query);

    if (found)
        stripe->positions = 0;
    for (bool more = found; more; more = query_next(query))
        stripe_read_row(query, stripe);
    TRY(query_end(query));
    return found ? STATUS_OK : STATUS_NOT_FOUND;
}

bool stripe_exists(struct db *db, const struct id *id)
{
    return query_has_row(db_lookup(db, EXISTS(id)));
}

enum status stripe_outdate_unless_fit(struct db *db, const struct id *id, int64_t bucket,
                                      enum storage_class storage_class)
{
    static const struct db_set outdate = {
        "UPDATE stripes SET outdated = 1 WHERE id = ?1 AND outdated = 0"
        " AND (class <> ?3 OR layout <> " CLASS_LAYOUT_SQL("?3", "?2") ")",
        PHASE_UPDATE, MERGE_SUM, 3};

    return db_stage(db, &outdate, DB_ID(id), DB_INT(bucket), DB_INT(storage_class));
}

void damage_prefetch(struct db *db, const struct id *stripe)
{
    db_prefetch(db, DAMAGE(stripe));
}

enum status damage_load(struct db *db, const struct id *stripe, struct damage_row *damage)
{
    struct query *query = db_lookup(db, DAMAGE(stripe));

    *damage = (struct damage_row){.margin = DAMAGE_UNRANKED};
    if (query_next(query))
        *damage = (struct damage_row){
            .positions = (uint32_t)query_int(query, 0),
            .presumed = (uint32_t)(query_int(query, 1) & query_int(query, 0)),
            .margin = query_is_null(query, 2) ? DAMAGE_UNRANKED : query_int(query, 2),
            .attempts = query_int(query, 3),
            .retry_at = query_int(query, 4),
            .ranked_at = query_int(query, 5),
            .tried_at = query_int(query, 6),
        };
    return query_end(query);
}

void stripe_forget_answers(struct db *db, const struct id *id)
{
    db_forget(db, STRIPE(id));
    db_forget(db, DAMAGE(id));
}

enum status stripe_remove(struct db *db, const struct stripe_row *stripe)
{
    static const struct db_set deletes[] = {
        {"DELETE FROM damage WHERE stripe = ?1", .phase = PHASE_DELETE},
        {"DELETE FROM fragments WHERE stripe = ?1", .phase = PHASE_DELETE},
        {"DELETE FROM stripes WHERE id = ?1", .phase = PHASE_DELETE},
    };

    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        const struct fragment_row *fragment = &stripe->fragments[position];
        if (fragment->disk)
            TRY(garbage_add(db, &stripe->id, position, fragment->disk, fragment->copy));
    }
    for (size_t i = 0; i < ARRAY_SIZE(deletes); i++)
        TRY(db_stage(db, &deletes[i], DB_ID(&stripe->id)));
    db_assume(db, EXISTS(&stripe->id));
    stripe_forget_answers(db, &stripe->id);
    return count_stripe(db, stripe, -1);
}

enum status stripe_retire(struct db *db, const struct id *id)
{
    struct stripe_row stripe;

    TRY(stripe_load(db, id, &stripe));
    if (db_exists(db, "SELECT 1 FROM extents WHERE stripe = ?1 LIMIT 1", DB_ID(id)))
        return STATUS_CONFLICT;
    return stripe_remove(db, &stripe);
}

enum status garbage_add(struct db *db, const struct id *stripe, unsigned position, uint32_t disk,
                        struct copy_id copy)
{
    static const struct db_set insert = {
        "INSERT INTO garbage (disk, queued_at, lease, serial, stripe, position, queued_in)"
        " VALUES (?1, ?2, ?3, ?4, ?5, ?6, " SEQUENCE_SQL ") ON CONFLICT DO NOTHING",
        .phase = PHASE_INSERT};

    return db_stage(db, &insert, DB_INT(disk), DB_INT(db_now_ms(db)), DB_INT(copy.lease),
                    DB_INT(copy.serial), DB_ID(stripe), DB_INT(position));
}

bool garbage_has(struct db *db, struct copy_id copy)
{
    return db_exists(db, "SELECT 1 FROM garbage WHERE lease = ?1 AND serial = ?2",
                     DB_INT(copy.lease), DB_INT(copy.serial));
}

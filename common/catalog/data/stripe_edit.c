#include "common/catalog/data/stripe_edit.h"

#include <assert.h>

#include "common/catalog/cluster/leases.h"
#include "common/catalog/data/totals.h"
#include "common/catalog/engine/sets.h"

static bool has(uint32_t positions, unsigned position)
{
    return position < STRIPE_MAX_POSITIONS && (positions >> position & 1);
}

void stripe_edit_prefetch(struct db *db, const struct id *id)
{
    stripe_prefetch(db, id);
    damage_prefetch(db, id);
}

enum status stripe_edit_load(struct db *db, const struct id *id, struct stripe_edit *edit)
{
    *edit = (struct stripe_edit){.row.id = *id};
    stripe_edit_prefetch(db, id);

    enum status status = stripe_load(db, id, &edit->row);
    if (status != STATUS_OK && status != STATUS_NOT_FOUND)
        return status;
    TRY(damage_load(db, id, &edit->damage));
    edit->loaded_damage = edit->damage;
    edit->was_misplaced = edit->row.misplaced;
    return STATUS_OK;
}

static bool damage_equal(const struct damage_row *a, const struct damage_row *b)
{
    if (!a->positions && !b->positions)
        return true;
    return a->positions == b->positions && a->presumed == b->presumed && a->margin == b->margin &&
           a->attempts == b->attempts && a->retry_at == b->retry_at &&
           a->ranked_at == b->ranked_at && a->tried_at == b->tried_at;
}

static enum status store_damage(struct db *db, const struct id *id, const struct damage_row *damage)
{
    static const struct db_set clear = {"DELETE FROM damage WHERE stripe = ?1",
                                        .phase = PHASE_DELETE};
    static const struct db_set store = {
        "INSERT INTO damage (stripe, positions, presumed, margin, attempts, retry_at, ranked_at,"
        " tried_at) VALUES (?1, ?2, ?3, NULLIF(?4, ?9), ?5, ?6, ?7, ?8)"
        " ON CONFLICT (stripe) DO UPDATE SET positions = excluded.positions,"
        " presumed = excluded.presumed, margin = excluded.margin, attempts = excluded.attempts,"
        " retry_at = excluded.retry_at, ranked_at = excluded.ranked_at,"
        " tried_at = excluded.tried_at",
        .phase = PHASE_INSERT};

    if (!damage->positions)
        return db_stage(db, &clear, DB_ID(id));
    return db_stage(db, &store, DB_ID(id), DB_INT(damage->positions), DB_INT(damage->presumed),
                    DB_INT(damage->margin), DB_INT(damage->attempts), DB_INT(damage->retry_at),
                    DB_INT(damage->ranked_at), DB_INT(damage->tried_at), DB_INT(DAMAGE_UNRANKED));
}

enum status stripe_edit_store(struct db *db, const struct stripe_edit *edit)
{
    /* A stripe whose fragments have moved is surveyed again. So is one whose flag is cleared, since
     * that may rest on labels which have just changed. */
    static const struct db_set flag = {
        "UPDATE stripes SET misplaced = ?2, margins = CASE WHEN ?3 = 0 THEN margins ELSE 0 END"
        " WHERE id = ?1",
        .phase = PHASE_UPDATE};
    const struct stripe_row *row = &edit->row;
    bool row_differs = edit->switched || row->misplaced != edit->was_misplaced;
    bool damage_differs = !damage_equal(&edit->damage, &edit->loaded_damage);

    if (row_differs)
        TRY(db_stage(db, &flag, DB_ID(&row->id), DB_INT(row->misplaced),
                     DB_INT(edit->switched || !row->misplaced)));
    if (damage_differs)
        TRY(store_damage(db, &row->id, &edit->damage));
    if (row_differs || damage_differs)
        stripe_forget_answers(db, &row->id);
    return STATUS_OK;
}

static bool is_place(const struct stripe_row *row, unsigned position, struct copy_id copy)
{
    return has(row->positions, position) && row->fragments[position].disk &&
           copy_id_equal(row->fragments[position].copy, copy);
}

/* New damage is looked at afresh, without the back-off that older damage has earned. */
static void add_damage(struct stripe_edit *edit, unsigned position)
{
    edit->damage.positions |= UINT32_C(1) << position;
    edit->damage.margin = DAMAGE_UNRANKED;
    edit->damage.attempts = 0;
    edit->damage.retry_at = 0;
    edit->row.damaged = edit->damage.positions;
}

static void clear_damage(struct stripe_edit *edit, unsigned position)
{
    if (!has(edit->damage.positions, position))
        return;
    edit->damage.positions &= ~(UINT32_C(1) << position);
    edit->damage.presumed &= edit->damage.positions;
    edit->damage.margin = DAMAGE_UNRANKED;
    edit->row.damaged = edit->damage.positions;
}

void edit_presume_damage(struct stripe_edit *edit, unsigned position)
{
    if (!has(edit->row.positions & ~edit->damage.positions, position))
        return;
    add_damage(edit, position);
    edit->damage.presumed |= UINT32_C(1) << position;
}

bool edit_confirm_damage(struct stripe_edit *edit, unsigned position, struct copy_id copy)
{
    if (!is_place(&edit->row, position, copy) ||
        has(edit->damage.positions & ~edit->damage.presumed, position))
        return false;
    add_damage(edit, position);
    edit->damage.presumed &= ~(UINT32_C(1) << position);
    return true;
}

/* Deep scrub may have found it wrong meanwhile, in a way that no node can see. */
void edit_mark_whole(struct db *db, struct stripe_edit *edit, unsigned position,
                     struct copy_id copy)
{
    if (has(edit->damage.presumed, position) && is_place(&edit->row, position, copy) &&
        !disk_is_given_up(disk_state_of(db, edit->row.fragments[position].disk)))
        clear_damage(edit, position);
}

enum status fragment_mark_damaged(struct db *db, const struct id *stripe, unsigned position,
                                  struct copy_id copy)
{
    struct stripe_edit edit;

    TRY(stripe_edit_load(db, stripe, &edit));
    if (is_place(&edit.row, position, copy) && !has(edit.damage.positions, position))
        add_damage(&edit, position);
    return stripe_edit_store(db, &edit);
}

void edit_prefetch_place(struct db *db, const struct fragment_row *next)
{
    lease_prefetch(db, next->copy.lease);
    disk_state_prefetch(db, next->disk);
}

static bool can_switch(struct db *db, const struct stripe_row *stripe, uint32_t positions,
                       const struct fragment_row *old, const struct fragment_row *next,
                       unsigned position)
{
    const struct fragment_row *current = &stripe->fragments[position];
    if (!has(stripe->positions, position) || current->disk != old[position].disk ||
        !copy_id_equal(current->copy, old[position].copy) ||
        current->checksum != next[position].checksum)
        return false;
    for (unsigned other = 0; other < STRIPE_MAX_POSITIONS; other++) {
        uint32_t disk = has(positions, other) ? next[other].disk : stripe->fragments[other].disk;
        if (other != position && disk == next[position].disk)
            return false;
    }
    return !disk_is_given_up(disk_state_of(db, next[position].disk));
}

static enum status switch_place(struct db *db, struct stripe_edit *edit, unsigned position,
                                const struct fragment_row *next)
{
    static const struct db_set place = {"UPDATE fragments SET disk = ?3, lease = ?4, serial = ?5"
                                        " WHERE stripe = ?1 AND position = ?2",
                                        .phase = PHASE_UPDATE};
    struct stripe_row *stripe = &edit->row;
    const struct fragment_row old = stripe->fragments[position];
    int64_t bytes = stripe->fragment_bytes;

    /* A set changes a row only once. */
    assert(!has(edit->switched, position));
    edit->switched |= UINT32_C(1) << position;
    stripe->fragments[position] = *next;
    clear_damage(edit, position);

    TRY(db_stage(db, &place, DB_ID(&stripe->id), DB_INT(position), DB_INT(next->disk),
                 DB_INT(next->copy.lease), DB_INT(next->copy.serial)));
    TRY(disk_usage_add(db, next->disk, (struct disk_usage){1, bytes}));
    if (!old.disk && (stripe->flags & STRIPE_JOURNAL))
        return STATUS_OK;
    if (!old.disk)
        return totals_add(
            db, &(struct totals){.raw_bytes = bytes, .storage_class = stripe->storage_class});
    TRY(disk_usage_add(db, old.disk, (struct disk_usage){-1, -bytes}));
    return garbage_add(db, &stripe->id, position, old.disk, old.copy);
}

enum status edit_switch(struct db *db, struct stripe_edit *edit, uint32_t positions,
                        const struct fragment_row *old, const struct fragment_row *next)
{
    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        if (has(positions, position))
            TRY(lease_check(db, next[position].copy.lease));
    }
    if (!edit->row.positions)
        return STATUS_CONFLICT;
    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        if (has(positions, position) && !can_switch(db, &edit->row, positions, old, next, position))
            return STATUS_CONFLICT;
    }
    for (unsigned position = 0; position < STRIPE_MAX_POSITIONS; position++) {
        if (has(positions, position))
            TRY(switch_place(db, edit, position, &next[position]));
    }
    return STATUS_OK;
}

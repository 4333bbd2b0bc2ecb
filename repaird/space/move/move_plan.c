#include "repaird/space/move/move_plan.h"

#include <string.h>

#include "common/base/util.h"

static double fill_with(const struct disk_fill *disk, double more_bytes)
{
    return ((double)disk->used_bytes + more_bytes) / (double)disk->capacity_bytes;
}

static int compare_fills(const void *left, const void *right)
{
    double a = fill_with(left, 0);
    double b = fill_with(right, 0);

    return (a > b) - (a < b);
}

void fills_sort(struct fills *fills)
{
    if (fills->count > 1)
        qsort(fills->disks, fills->count, sizeof *fills->disks, compare_fills);
}

void fills_transfer(struct fills *fills, uint32_t from, uint32_t to, uint64_t bytes)
{
    for (struct disk_fill *fill = fills->disks; fill < fills->disks + fills->count; fill++) {
        if (fill->disk.id == from)
            fill->used_bytes -= MIN(bytes, fill->used_bytes);
        if (fill->disk.id == to) {
            fill->used_bytes += bytes;
            fill->disk.weight -= MIN(bytes, fill->disk.weight);
        }
    }
    fills_sort(fills);
}

static bool holds_fragment(const struct placement *placement, uint32_t disk)
{
    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
        if (placement->disks[position] == disk)
            return true;
    }
    return false;
}

static const struct placement_disk *disk_at(const struct move_subject *subject, unsigned position)
{
    for (size_t i = 0; i < subject->topology->count; i++) {
        if (subject->topology->disks[i].id == subject->placement.disks[position])
            return &subject->topology->disks[i];
    }
    return NULL;
}

/* Whether the fragment only changes nodes within its zone, and has a node to itself before and
 * after. That is the usual move, and it needs no test against the matrix. */
static bool changes_no_domain(const struct move_subject *subject, unsigned position,
                              const struct placement_disk *target)
{
    const struct placement_disk *source = disk_at(subject, position);
    fragment_set all = layout_positions(subject->layout, subject->placement.width);

    if (!source || source->zone != target->zone)
        return false;
    FOR_EACH_POSITION(other, all & ~fragment_bit(position)) {
        const struct placement_disk *beside = disk_at(subject, other);

        if (beside && (beside->node == source->node || beside->node == target->node))
            return false;
    }
    return true;
}

/* From the worst to the best. */
enum effect {
    LOWERS_SURVIVAL,
    LOWERS_MARGIN,
    LOWERS_NOTHING
};

static enum effect effect_without(const struct move_subject *subject, struct placement after,
                                  fragment_set lost)
{
    const struct layout *layout = subject->layout;
    const struct topology *topology = subject->topology;
    struct placement before = subject->placement;

    FOR_EACH_POSITION(position, lost)
        before.disks[position] = after.disks[position] = 0;
    if (placement_survival(layout, topology, &after) <
        placement_survival(layout, topology, &before))
        return LOWERS_SURVIVAL;
    for (enum survival domain = SURVIVES_ZONE; domain >= SURVIVES_NODE; domain--) {
        if (placement_margin(layout, topology, &after, domain) <
            placement_margin(layout, topology, &before, domain))
            return LOWERS_MARGIN;
    }
    return LOWERS_NOTHING;
}

static enum effect effect_of(const struct move_subject *subject, unsigned position,
                             const struct disk_fill *target)
{
    struct placement next = subject->placement;

    if (target->disk.weight < subject->fragment_bytes || holds_fragment(&next, target->disk.id) ||
        placement_disk_bars(&target->disk, subject->storage_class))
        return LOWERS_SURVIVAL;
    if (changes_no_domain(subject, position, &target->disk))
        return LOWERS_NOTHING;
    next.disks[position] = target->disk.id;

    enum effect effect = effect_without(subject, next, 0);

    if (effect == LOWERS_SURVIVAL || !subject->out_of_reach)
        return effect;

    enum effect now = effect_without(subject, next, subject->out_of_reach);

    return MIN(effect, now);
}

uint32_t move_plan_drain(const struct move_subject *subject, unsigned position,
                         const struct fills *fills)
{
    uint32_t second_best = 0;

    for (size_t i = 0; i < fills->count; i++) {
        enum effect effect = effect_of(subject, position, &fills->disks[i]);

        if (effect == LOWERS_NOTHING)
            return fills->disks[i].disk.id;
        if (effect == LOWERS_MARGIN && !second_best)
            second_best = fills->disks[i].disk.id;
    }
    return second_best;
}

fragment_set move_plan_homecoming(const struct move_subject *subject, const struct fills *fills,
                                  struct placement *next)
{
    struct move_subject moving = *subject;
    fragment_set strays =
        placement_strays(subject->topology, &subject->placement, subject->storage_class) &
        ~subject->out_of_reach;
    fragment_set moved = 0;
    fragment_set before;

    /* One that leaves a zone may make room there for another. */
    do {
        before = moved;
        FOR_EACH_POSITION(position, strays & ~moved) {
            uint32_t target = move_plan_drain(&moving, position, fills);

            if (target) {
                moving.placement.disks[position] = target;
                moved |= fragment_bit(position);
            }
        }
    } while (moved != before);
    *next = moving.placement;
    return moved;
}

/* The one of `staying` that shares its zone, and then its node, with the most others. */
static unsigned most_crowded(const struct move_subject *subject, fragment_set staying)
{
    unsigned worst = 0;
    unsigned worst_crowd = 0;

    FOR_EACH_POSITION(position, staying) {
        const struct placement_disk *disk = disk_at(subject, position);
        unsigned crowd = 1;

        FOR_EACH_POSITION(other, staying) {
            const struct placement_disk *beside = disk_at(subject, other);

            if (disk && beside && beside->zone == disk->zone)
                crowd += LAYOUT_MAX_POSITIONS + (beside->node == disk->node);
        }
        if (crowd > worst_crowd) {
            worst = position;
            worst_crowd = crowd;
        }
    }
    return worst;
}

struct spread {
    const struct move_subject *subject;
    struct topology open; /* in which the disks that hold the stripe take nothing */
    enum survival goal;
    uint64_t seed;
    enum survival best;
    fragment_set moved;
    struct placement *next;
};

static void try_moving(struct spread *spread, fragment_set positions)
{
    const struct move_subject *subject = spread->subject;
    struct placement next = subject->placement;

    if (spread->best >= spread->goal ||
        placement_complete(subject->layout, &spread->open, spread->goal, positions, spread->seed,
                           &next) != positions)
        return;

    enum survival survival = placement_survival(subject->layout, subject->topology, &next);

    if (survival > spread->best) {
        spread->best = survival;
        spread->moved = positions;
        *spread->next = next;
    }
}

fragment_set move_plan_spread(const struct move_subject *subject, enum survival goal, uint64_t seed,
                              struct placement *next)
{
    const struct topology *topology = subject->topology;

    if (subject->out_of_reach)
        return 0;

    struct placement_disk *disks = xmemdup(topology->disks, topology->count * sizeof *disks);
    fragment_set all = layout_positions(subject->layout, subject->placement.width);
    struct spread spread = {
        .subject = subject,
        .open = {disks, topology->count},
        .goal = goal,
        .seed = seed,
        .best = placement_survival(subject->layout, topology, &subject->placement),
        .next = next,
    };

    for (size_t i = 0; i < topology->count; i++) {
        if (disks[i].weight < subject->fragment_bytes ||
            holds_fragment(&subject->placement, disks[i].id))
            disks[i].weight = 0;
    }
    placement_keep_to_class(disks, topology->count, subject->storage_class);

    /* Where the code is not MDS, it matters which fragment leaves a crowded zone: so each is tried
     * as the last to go. */
    for (fragment_set leaving = 0; leaving != all && spread.best < goal;) {
        FOR_EACH_POSITION(position, all & ~leaving)
            try_moving(&spread, leaving | fragment_bit(position));
        leaving |= fragment_bit(most_crowded(subject, all & ~leaving));
    }
    free(disks);
    return spread.moved;
}

/* The mean fill of some disks, and of those among them in one disk's zone. */
struct means {
    double cluster;
    double zone;
};

/* Disks are alike if they take the same classes. */
struct levels {
    struct means all;
    struct means alike;
};

static bool are_alike(const struct disk_fill *a, const struct disk_fill *b)
{
    return a->disk.barred_classes == b->disk.barred_classes;
}

static struct means means_around(const struct fills *fills, const struct disk_fill *source,
                                 bool only_alike)
{
    struct disk_fill cluster = {0};
    struct disk_fill zone = {0};

    for (const struct disk_fill *fill = fills->disks; fill < fills->disks + fills->count; fill++) {
        if (only_alike && !are_alike(fill, source))
            continue;
        cluster.used_bytes += fill->used_bytes;
        cluster.capacity_bytes += fill->capacity_bytes;
        if (fill->disk.zone == source->disk.zone) {
            zone.used_bytes += fill->used_bytes;
            zone.capacity_bytes += fill->capacity_bytes;
        }
    }
    return (struct means){fill_with(&cluster, 0), fill_with(&zone, 0)};
}

static struct levels levels_around(const struct fills *fills, const struct disk_fill *source)
{
    return (struct levels){means_around(fills, source, false), means_around(fills, source, true)};
}

static bool crosses(struct means means, const struct disk_fill *source,
                    const struct disk_fill *target)
{
    double high = fill_with(source, 0);
    double low = fill_with(target, 0);

    if (source->disk.zone == target->disk.zone && high > means.zone && low < means.zone)
        return true;
    return high > means.cluster && low < means.cluster;
}

/* The source stays at least as full as the target, so the sum of used * fill over all disks falls
 * with every move, and no sequence of moves comes back. Bytes only cross a mean, so that no disk
 * takes what it would have to pass on. Zone spread can hold a whole zone above or below the
 * cluster's mean; its disks then even out among themselves. So do the disks of one label. */
static bool evens_out(const struct disk_fill *source, const struct disk_fill *target,
                      struct levels levels, uint64_t bytes, unsigned gap_percent)
{
    double high = fill_with(source, 0);
    double low = fill_with(target, 0);

    if (target->disk.weight < bytes || (high - low) * 100 <= high * gap_percent ||
        fill_with(source, -(double)bytes) < fill_with(target, (double)bytes))
        return false;
    return crosses(levels.all, source, target) ||
           (are_alike(source, target) && crosses(levels.alike, source, target));
}

bool fills_can_shed(const struct fills *fills, const struct disk_fill *source, uint64_t bytes,
                    unsigned gap_percent)
{
    struct levels levels = levels_around(fills, source);

    for (const struct disk_fill *target = fills->disks; target < source; target++) {
        if (evens_out(source, target, levels, bytes, gap_percent))
            return true;
    }
    return false;
}

uint32_t move_plan_balance(const struct move_subject *subject, unsigned position,
                           const struct fills *fills, const struct disk_fill *source,
                           unsigned gap_percent)
{
    struct levels levels = levels_around(fills, source);

    for (const struct disk_fill *target = fills->disks; target < source; target++) {
        if (evens_out(source, target, levels, subject->fragment_bytes, gap_percent) &&
            effect_of(subject, position, target) == LOWERS_NOTHING)
            return target->disk.id;
    }
    return 0;
}

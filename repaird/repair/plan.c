#include "repaird/repair/plan.h"

#include "common/base/util.h"

struct repair_disk repair_disk(const struct repair_topology *topology, uint32_t id)
{
    if (id == 0)
        return (struct repair_disk){.standing = STANDING_GIVEN_UP};

    /* A disk too new to be known is no cause to rebuild anything. */
    return id < topology->limit ? topology->disks[id]
                                : (struct repair_disk){.standing = STANDING_ACTIVE};
}

static fragment_set positions_where(const struct repair_topology *topology,
                                    const struct stripe_row *stripe,
                                    bool (*holds)(struct repair_disk disk))
{
    fragment_set found = 0;

    FOR_EACH_POSITION(position, stripe->positions) {
        if (holds(repair_disk(topology, stripe->fragments[position].disk)))
            found |= fragment_bit(position);
    }
    return found;
}

static bool is_given_up(struct repair_disk disk)
{
    return disk.standing == STANDING_GIVEN_UP;
}

fragment_set plan_given_up(const struct repair_topology *topology, const struct stripe_row *stripe)
{
    return positions_where(topology, stripe, is_given_up);
}

static bool is_readable(struct repair_disk disk)
{
    return disk.readable;
}

fragment_set plan_readable(const struct repair_topology *topology, const struct stripe_row *stripe)
{
    return positions_where(topology, stripe, is_readable);
}

static bool hangs(struct repair_disk disk)
{
    return disk.hangs;
}

fragment_set plan_hanging(const struct repair_topology *topology, const struct stripe_row *stripe)
{
    return positions_where(topology, stripe, hangs);
}

fragment_set plan_doubted(const struct repair_topology *topology, const struct stripe_row *stripe,
                          fragment_set presumed)
{
    return presumed & ~plan_given_up(topology, stripe);
}

static bool can_take(const struct repair_topology *topology, const struct target_request *request,
                     const struct placement_disk *disk)
{
    for (size_t i = 0; i < request->shunned_count; i++) {
        if (request->shunned[i] == disk->id)
            return false;
    }
    return disk->weight >= request->fragment_bytes &&
           repair_disk(topology, disk->id).standing == STANDING_ACTIVE;
}

/* The positions of `among` that `placement` puts on a disk that can take them now. */
static fragment_set takers(const struct repair_topology *topology,
                           const struct target_request *request, const struct placement *placement,
                           fragment_set among)
{
    fragment_set found = 0;

    for (size_t i = 0; i < topology->candidates.count; i++) {
        const struct placement_disk *disk = &topology->candidates.disks[i];

        FOR_EACH_POSITION(position, among) {
            if (placement->disks[position] == disk->id && can_take(topology, request, disk))
                found |= fragment_bit(position);
        }
    }
    return found;
}

enum scope {
    DISKS_OF_CLASS,
    ALL_DISKS,
    ALL_DISKS_HOPED_FOR /* those that are down but not given up are places of last resort */
};

/* Places `moving` and says what the stripe then survives. */
static enum survival place(const struct repair_topology *topology,
                           const struct target_request *request, fragment_set moving,
                           enum scope scope, struct placement *placement)
{
    struct placement_disk *disks = xcalloc(topology->candidates.count + 1, sizeof *disks);
    struct topology allowed = {disks, topology->candidates.count};

    for (size_t i = 0; i < allowed.count; i++) {
        disks[i] = topology->candidates.disks[i];
        struct repair_disk disk = repair_disk(topology, disks[i].id);
        bool expected = disk.standing == STANDING_RETURNING ||
                        (disk.standing == STANDING_ACTIVE && !disk.readable);

        if (!can_take(topology, request, &disks[i]))
            disks[i].weight = scope == ALL_DISKS_HOPED_FOR && expected;
    }
    if (scope == DISKS_OF_CLASS)
        placement_keep_to_class(disks, allowed.count, request->storage_class);
    placement_complete(request->layout, &allowed, request->goal, moving, request->seed, placement);
    enum survival survival = placement_survival(request->layout, &allowed, placement);
    free(disks);
    return survival;
}

static unsigned count_placed(const struct placement *placement, fragment_set among)
{
    unsigned count = 0;

    FOR_EACH_POSITION(position, among)
        count += placement->disks[position] != 0;
    return count;
}

static enum survival place_now(const struct repair_topology *topology,
                               const struct target_request *request, fragment_set moving,
                               struct placement *placement)
{
    struct placement at_home = *placement;
    enum survival survival = place(topology, request, moving, ALL_DISKS, placement);

    if (!(placement_strays(&topology->candidates, placement, request->storage_class) & moving))
        return survival;

    enum survival survival_at_home = place(topology, request, moving, DISKS_OF_CLASS, &at_home);

    if (survival_at_home < survival ||
        count_placed(&at_home, moving) < count_placed(placement, moving))
        return survival;
    *placement = at_home;
    return survival_at_home;
}

fragment_set plan_targets(const struct repair_topology *topology,
                          const struct target_request *request, struct placement *placement)
{
    fragment_set moving = request->wanted & ~takers(topology, request, placement, request->wanted);

    if (!moving)
        return request->wanted;

    struct placement hoped = *placement;
    enum survival survival = place_now(topology, request, moving, placement);
    if (survival < request->goal &&
        place(topology, request, moving, ALL_DISKS_HOPED_FOR, &hoped) > survival)
        *placement = hoped;
    return takers(topology, request, placement, request->wanted);
}

fragment_set plan_sources(const struct layout *layout, unsigned width, fragment_set trusted,
                          fragment_set suspect, fragment_set in_hand, fragment_set *wanted)
{
    fragment_set alive = trusted | in_hand;
    fragment_set sources = layout_repair_sources(layout, width, alive, *wanted, in_hand);

    if (sources)
        return sources;

    /* One local group can be mended even while another is beyond reach. */
    alive |= suspect;
    FOR_EACH_POSITION(position, *wanted) {
        if (!layout_repair_sources(layout, width, alive, fragment_bit(position), in_hand))
            *wanted &= ~fragment_bit(position);
    }
    return *wanted ? layout_repair_sources(layout, width, alive, *wanted, in_hand) : 0;
}

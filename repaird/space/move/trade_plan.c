/* Places the stripe as if it were new, and then sends home every fragment that need not move. */
#include "repaird/space/move/trade_plan.h"

#include "common/base/util.h"

static bool survives(const struct move_subject *subject, const struct placement *placement,
                     enum survival aim)
{
    return placement_survival(subject->layout, subject->topology, placement) >= aim;
}

static fragment_set changed(const struct move_subject *subject, const struct placement *next)
{
    fragment_set positions = 0;

    FOR_EACH_POSITION(position, layout_positions(subject->layout, next->width)) {
        if (next->disks[position] != subject->placement.disks[position])
            positions |= fragment_bit(position);
    }
    return positions;
}

static bool place_anew(const struct move_subject *subject, enum survival aim, fragment_set leaving,
                       uint64_t seed, struct placement *fresh)
{
    size_t count = subject->topology->count;
    struct placement_disk *disks = xmemdup(subject->topology->disks, count * sizeof *disks);
    unsigned width = subject->placement.width;

    for (size_t i = 0; i < count; i++) {
        if (disks[i].weight < subject->fragment_bytes)
            disks[i].weight = 0;
        FOR_EACH_POSITION(position, leaving) {
            if (disks[i].id == subject->placement.disks[position])
                disks[i].weight = 0;
        }
    }
    placement_keep_to_class(disks, count, subject->storage_class);

    enum status status = placement_choose(subject->layout, &(struct topology){disks, count}, aim,
                                          width, 0, seed, fresh);

    free(disks);
    if (status != STATUS_OK || fresh->width != width)
        return false;
    FOR_EACH_POSITION(position, layout_positions(subject->layout, width)) {
        if (!fresh->disks[position])
            return false;
    }
    return survives(subject, fresh, aim);
}

/* The fragment that was to take its disk, if any, gets the one that it gives up. */
static struct placement sent_home(const struct move_subject *subject, struct placement next,
                                  unsigned position)
{
    uint32_t home = subject->placement.disks[position];

    FOR_EACH_POSITION(other, layout_positions(subject->layout, next.width)) {
        if (next.disks[other] == home)
            next.disks[other] = next.disks[position];
    }
    next.disks[position] = home;
    return next;
}

static bool send_one_home(const struct move_subject *subject, enum survival aim,
                          fragment_set leaving, struct placement *next)
{
    FOR_EACH_POSITION(position, changed(subject, next) & ~leaving) {
        struct placement nearer = sent_home(subject, *next, position);

        if (survives(subject, &nearer, aim)) {
            *next = nearer;
            return true;
        }
    }
    return false;
}

fragment_set trade_plan(const struct move_subject *subject, enum survival aim, fragment_set leaving,
                        uint64_t seed, struct placement *next)
{
    struct placement fresh;

    if (subject->layout->group_count == 1 || subject->out_of_reach ||
        !place_anew(subject, aim, leaving, seed, &fresh))
        return 0;
    while (send_one_home(subject, aim, leaving, &fresh))
        continue;
    *next = fresh;
    return changed(subject, next);
}

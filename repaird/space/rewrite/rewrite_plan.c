#include "repaird/space/rewrite/rewrite_plan.h"

#include "common/base/util.h"

enum {
    MANIFEST_ENTRY_BYTES = 40, /* without its key */
    MIN_FRAGMENT_BYTES = 64 << 10,
    MAX_CAPACITY_BYTES = 32 << 20
};

unsigned rewrite_reach(const struct layout *layout, const struct topology *topology,
                       enum survival goal)
{
    struct placement placement;

    if (placement_choose(layout, topology, goal, layout->data_count, 0, 0, &placement) != STATUS_OK)
        return 0;
    FOR_EACH_POSITION(position, layout_positions(layout, placement.width)) {
        if (!placement.disks[position])
            return 0;
    }
    return placement_survival(layout, topology, &placement) >= goal ? placement.width : 0;
}

void rewrite_sums_add(struct rewrite_sums *sums, const struct rewrite_source *source,
                      const struct layout *layout)
{
    const struct stripe_row *stripe = &source->stripe;
    bool converts = stripe->layout != layout->id;

    sums->sources++;
    sums->live_bytes += source->live_bytes;
    sums->draft_bytes +=
        source->live_bytes + source->key_bytes + source->range_count * MANIFEST_ENTRY_BYTES;
    if (source->sole)
        sums->freed_bytes +=
            (uint64_t)stripe->fragment_bytes * fragment_set_count(stripe->positions);
    sums->widest = MAX(sums->widest, converts ? layout->data_count : stripe->width);
    sums->needed |= converts || source->target_class != stripe->storage_class ||
                    source->has_retiring_key || source->live_bytes < stripe->data_bytes;
}

uint64_t rewrite_capacity(const struct layout *layout, const struct tuning *tuning)
{
    uint64_t full_bytes =
        layout->data_count * MAX(tuning->write.min_fragment_bytes, MIN_FRAGMENT_BYTES);

    return MAX(tuning->write.stripe_bytes, MIN(2 * full_bytes, MAX_CAPACITY_BYTES));
}

struct rewrite_plan rewrite_plan(const struct layout *layout, const struct rewrite_sums *sums,
                                 unsigned natural, struct reach reach)
{
    struct rewrite_plan plan = {.min_width = MIN(natural, sums->widest)};

    if (!sums->needed && sums->sources < 2) {
        if (sums->sources == 0 || natural <= sums->widest)
            return (struct rewrite_plan){.decision = REWRITE_POINTLESS};
        plan.min_width = sums->widest + 1;
    }

    unsigned width = MAX(1, MIN(natural, reach.with_reserve));
    uint64_t stored_bytes =
        divide_up(sums->draft_bytes, width) * fragment_set_count(layout_positions(layout, width));

    plan.use_reserve = stored_bytes < sums->freed_bytes;
    if ((plan.use_reserve ? reach.with_reserve : reach.plain) < plan.min_width)
        plan.decision = REWRITE_MUST_WAIT;
    return plan;
}

bool rewrite_plan_is_met(const struct rewrite_plan *plan, const struct stripe_row *written)
{
    FOR_EACH_POSITION(position, written->positions) {
        if (!written->fragments[position].disk)
            return false;
    }
    return !written->misplaced && written->width >= plan->min_width;
}

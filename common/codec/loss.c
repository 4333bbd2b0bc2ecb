/* What a layout can lose, and which fragments make up for a loss.
 *
 * A group decodes from as many of its fragments as it has data. Each global parity makes up for one
 * that some group is short of, as far as the matrix allows, and only then is the matrix consulted.
 */
#include "common/codec/layout.h"

#include <assert.h>
#include <limits.h>

#include "common/base/util.h"
#include "common/codec/matrix.h"

/* Groups take the data positions in order, so a narrow stripe uses the first few. */
static bool group_is_used(const struct layout *layout, unsigned width, unsigned index)
{
    return index < layout->group_count && (layout->groups[index].data & fragment_run(0, width));
}

fragment_set layout_positions(const struct layout *layout, unsigned width)
{
    assert(width >= 1 && width <= layout->data_count);
    fragment_set positions = fragment_run(0, width) | layout->global_parities;
    for (unsigned i = 0; group_is_used(layout, width, i); i++)
        positions |= layout->groups[i].parities;
    return positions;
}

struct census {
    int missing;     /* summed over the groups that cannot decode alone */
    int least_spare; /* of any group */
    int globals;
};

static struct census take_census(const struct layout *layout, unsigned width, fragment_set alive)
{
    struct census census = {
        .least_spare = INT_MAX,
        .globals = (int)fragment_set_count(alive & layout->global_parities),
    };
    for (unsigned i = 0; group_is_used(layout, width, i); i++) {
        const struct layout_group *group = &layout->groups[i];
        int spare = (int)fragment_set_count(group->parities & alive) -
                    (int)fragment_set_count(group->data & fragment_run(0, width) & ~alive);
        census.missing += MAX(-spare, 0);
        census.least_spare = MIN(census.least_spare, spare);
    }
    return census;
}

/* How many more losses are sure to be survived because every LRC survives G + 1. */
static int promised_margin(const struct layout *layout, unsigned width, fragment_set alive)
{
    return (int)fragment_set_count(layout->global_parities) + 1 -
           (int)fragment_set_count(layout_positions(layout, width) & ~alive);
}

unsigned layout_shortfall(const struct layout *layout, unsigned width, fragment_set alive)
{
    struct census census = take_census(layout, width, alive);
    if (layout->maximally_recoverable || census.missing == 0 ||
        promised_margin(layout, width, alive) >= 0)
        return (unsigned)MAX(census.missing - census.globals, 0);

    struct span span = {0};
    span_add_positions(&span, layout, width, alive);
    return width - span.rank;
}

bool layout_decodable(const struct layout *layout, unsigned width, fragment_set alive)
{
    return layout_shortfall(layout, width, alive) == 0;
}

/* Whether `alive` decodes without any `count` of `candidates`. */
static bool survives_any(const struct layout *layout, unsigned width, fragment_set alive,
                         fragment_set candidates, int count)
{
    if (count == 0)
        return layout_decodable(layout, width, alive);
    FOR_EACH_POSITION(position, candidates) {
        candidates &= ~fragment_bit(position);
        if (!survives_any(layout, width, alive & ~fragment_bit(position), candidates, count - 1))
            return false;
    }
    return true;
}

int layout_margin(const struct layout *layout, unsigned width, fragment_set alive)
{
    struct census census = take_census(layout, width, alive);
    int margin = census.missing ? MAX(census.globals - census.missing, -1)
                                : census.globals + census.least_spare;
    if (layout->maximally_recoverable)
        return margin;

    alive &= layout_positions(layout, width);
    int promised = MAX(promised_margin(layout, width, alive), -1);
    while (margin > promised && !survives_any(layout, width, alive, alive, margin))
        margin--;
    return margin;
}

/* Sources, from the first to take to the last. Within one, low positions come first: data. */
enum {
    TIER_WANTED,
    TIER_PREFERRED,
    TIER_OTHER,
    TIER_COUNT
};

/* The sources that give `missing` with no help from a global parity, or 0. */
static fragment_set sources_in_groups(const struct layout *layout, unsigned width,
                                      const fragment_set tiers[TIER_COUNT], fragment_set missing)
{
    fragment_set sources = 0;
    for (unsigned i = 0; group_is_used(layout, width, i); i++) {
        const struct layout_group *group = &layout->groups[i];
        fragment_set members = group->data | group->parities;
        if (!(missing & members))
            continue;

        unsigned needed = fragment_set_count(group->data & fragment_run(0, width));
        for (unsigned tier = 0; tier < TIER_COUNT; tier++) {
            FOR_EACH_POSITION(position, tiers[tier] & members) {
                if (needed == 0)
                    break;
                sources |= fragment_bit(position);
                needed--;
            }
        }
        if (needed > 0)
            return 0;
    }
    return missing & layout->global_parities ? 0 : sources;
}

/* The cheapest basis of all that is alive, less the fragments that have no part in `missing`. */
static fragment_set sources_by_matrix(const struct layout *layout, unsigned width,
                                      const fragment_set tiers[TIER_COUNT], fragment_set missing)
{
    struct span span = {0};
    fragment_set basis = 0;
    for (unsigned tier = 0; tier < TIER_COUNT; tier++)
        basis |= span_add_positions(&span, layout, width, tiers[tier]);

    struct row factors[LAYOUT_MAX_POSITIONS];
    if (!matrix_solve(layout, width, basis, missing, factors))
        return 0;
    fragment_set sources = 0;
    FOR_EACH_POSITION(position, missing)
        sources |= row_support(&factors[position]);
    return sources;
}

/* Preferred fragments only break a tie. */
static unsigned cost(const fragment_set tiers[TIER_COUNT], fragment_set sources)
{
    return fragment_set_count(sources & tiers[TIER_OTHER]) * LAYOUT_MAX_POSITIONS +
           fragment_set_count(sources & tiers[TIER_PREFERRED]);
}

fragment_set layout_repair_sources(const struct layout *layout, unsigned width, fragment_set alive,
                                   fragment_set wanted, fragment_set preferred)
{
    fragment_set stored = layout_positions(layout, width);
    alive &= stored;
    fragment_set missing = wanted & stored & ~alive;
    if (!missing)
        return wanted & alive;

    const fragment_set tiers[TIER_COUNT] = {
        [TIER_WANTED] = alive & wanted,
        [TIER_PREFERRED] = alive & preferred & ~wanted,
        [TIER_OTHER] = alive & ~preferred & ~wanted,
    };
    fragment_set sources = sources_in_groups(layout, width, tiers, missing);

    /* A global parity beats a group's own fragments only when it costs nothing. */
    if (layout->global_parities &&
        (!sources || (layout->global_parities & alive & ~tiers[TIER_OTHER]))) {
        fragment_set other = sources_by_matrix(layout, width, tiers, missing);
        if (!sources || cost(tiers, other) < cost(tiers, sources))
            sources = other;
    }
    return sources ? sources | tiers[TIER_WANTED] : 0;
}

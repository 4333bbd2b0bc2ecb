/* Placement on the clusters that people build, and on random ones from fixed seeds. */
#include <string.h>

#include "common/base/id.h"
#include "common/base/util.h"
#include "common/stripe/placement/placement.h"
#include "tests/unit/support/oracle.h"
#include "tests/unit/support/unit.h"

enum {
    MAX_DISKS = 1024,
    SEEDS = 200
};

/* Disk n has the id n + 1. */
static struct placement_disk disks[MAX_DISKS];
static struct topology topology = {disks, 0};

static void add_node(uint32_t zone, unsigned disk_count)
{
    uint32_t node = (uint32_t)topology.count + 1;
    for (unsigned i = 0; i < disk_count; i++, topology.count++)
        disks[topology.count] =
            (struct placement_disk){topology.count + 1, node, zone, 1000 * GIB, 0};
}

static void make_cluster(unsigned zones, unsigned nodes_per_zone, unsigned disks_per_node)
{
    topology.count = 0;
    for (unsigned node = 0; node < zones * nodes_per_zone; node++)
        add_node(node / nodes_per_zone, disks_per_node);
}

static void make_random_cluster(uint64_t *random, unsigned max_nodes)
{
    uint64_t zones = 1 + random_next(random) % 5;
    uint64_t max_disks = 1 + random_next(random) % 3;

    topology.count = 0;
    for (uint64_t nodes = 1 + random_next(random) % max_nodes; nodes > 0; nodes--)
        add_node(random_next(random) % zones, 1 + random_next(random) % max_disks);
    for (size_t i = 0; i < topology.count; i++)
        disks[i].weight = 1 + (random_next(random) >> (20 + random_next(random) % 44));
}

static enum survival goal_of(const struct layout *layout)
{
    enum survival goal;
    REQUIRE(placement_goal(layout, &topology, &goal, NULL) == STATUS_OK, "%s", layout->name);
    return goal;
}

static struct placement choose(const struct layout *layout, enum survival goal, uint64_t seed)
{
    struct placement placement;
    REQUIRE(placement_choose(layout, &topology, goal, layout->data_count, 1, seed, &placement) ==
                STATUS_OK,
            "%s", layout->name);
    return placement;
}

static uint32_t domain_of(uint32_t id, enum survival domain)
{
    const struct placement_disk *disk = &disks[id - 1];
    return domain == SURVIVES_ZONE ? disk->zone : domain == SURVIVES_NODE ? disk->node : id;
}

/* Also checks that no disk is used twice. */
static fragment_set placed_positions(const struct placement *placement)
{
    fragment_set placed = 0;
    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
        FOR_EACH_POSITION(other, placed)
            REQUIRE(placement->disks[other] != placement->disks[position], "a disk is used twice");
        if (placement->disks[position])
            placed |= fragment_bit(position);
    }
    return placed;
}

static fragment_set held_by(const struct placement *placement, enum survival domain, uint32_t name)
{
    fragment_set held = 0;
    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
        if (placement->disks[position] && domain_of(placement->disks[position], domain) == name)
            held |= fragment_bit(position);
    }
    return held;
}

/* By the oracle and by trying every order of losses, up to `most`. */
static int true_margin(const struct layout *layout, const struct placement *placement,
                       enum survival domain, fragment_set alive, int most)
{
    if (oracle_rank(layout, placement->width, alive) < placement->width)
        return -1;
    for (fragment_set left = alive; left && most > 0;) {
        uint32_t name = domain_of(placement->disks[__builtin_ctz(left)], domain);
        fragment_set lost = held_by(placement, domain, name);
        most = 1 + true_margin(layout, placement, domain, alive & ~lost, most - 1);
        left &= ~lost;
    }
    return most;
}

static enum survival true_survival(const struct layout *layout, const struct placement *placement)
{
    fragment_set placed = placed_positions(placement);
    enum survival survival = SURVIVES_ZONE;
    while (survival != SURVIVES_NOTHING && true_margin(layout, placement, survival, placed, 1) < 1)
        survival--;
    return survival;
}

static const struct {
    const char *layout;
    unsigned zones, nodes_per_zone, disks_per_node;
    unsigned disks_down;
    enum survival goal;
    unsigned width, fragments;
    enum survival survival;
} cases[] = {
    {"rs:4+2", 3, 2, 1, 0, SURVIVES_ZONE, 4, 6, SURVIVES_ZONE},
    {"rs:4+2", 3, 2, 1, 1, SURVIVES_ZONE, 3, 5, SURVIVES_ZONE},
    {"rs:4+2", 3, 2, 1, 2, SURVIVES_ZONE, 2, 4, SURVIVES_ZONE},
    {"rs:4+2", 3, 2, 1, 3, SURVIVES_ZONE, 1, 3, SURVIVES_ZONE},
    {"rs:4+2", 3, 2, 1, 4, SURVIVES_ZONE, 1, 2, SURVIVES_NODE},
    {"rs:4+2", 3, 2, 4, 8, SURVIVES_ZONE, 2, 4, SURVIVES_ZONE},
    {"rs:4+2", 3, 6, 1, 12, SURVIVES_ZONE, 4, 6, SURVIVES_NODE},
    {"rs:4+2", 1, 3, 2, 0, SURVIVES_NODE, 4, 6, SURVIVES_NODE},
    {"rs:4+2", 1, 1, 6, 0, SURVIVES_DISK, 4, 6, SURVIVES_DISK},
    {"rs:8+2", 3, 4, 1, 0, SURVIVES_NODE, 8, 10, SURVIVES_NODE},
    {"rs:8+4", 4, 250, 1, 0, SURVIVES_ZONE, 8, 12, SURVIVES_ZONE},
    {"lrc:8+2+2", 3, 4, 1, 0, SURVIVES_ZONE, 8, 12, SURVIVES_ZONE},
    {"lrc:8+2+2", 3, 4, 1, 4, SURVIVES_ZONE, 3, 6, SURVIVES_ZONE},
    {"lrc:12+2+4", 3, 6, 1, 0, SURVIVES_ZONE, 12, 18, SURVIVES_ZONE},
    {"raid0:4", 3, 2, 1, 0, SURVIVES_NOTHING, 4, 4, SURVIVES_NOTHING},
    {"raid0:4", 3, 2, 1, 5, SURVIVES_NOTHING, 1, 1, SURVIVES_NOTHING},
    {"raid1:3", 3, 2, 1, 2, SURVIVES_ZONE, 1, 3, SURVIVES_ZONE},
    {"raid5:2", 3, 2, 1, 2, SURVIVES_ZONE, 1, 2, SURVIVES_ZONE},
    {"raid6:4", 3, 2, 1, 0, SURVIVES_ZONE, 4, 6, SURVIVES_ZONE},
    {"raid10:16x2", 2, 16, 1, 0, SURVIVES_ZONE, 16, 32, SURVIVES_ZONE},
    {"raid50:4x2", 3, 4, 1, 0, SURVIVES_ZONE, 8, 12, SURVIVES_ZONE},
    {"raid50:2x4", 3, 2, 2, 0, SURVIVES_NODE, 8, 10, SURVIVES_NODE},
    {"raid60:2x4", 3, 4, 1, 0, SURVIVES_ZONE, 8, 12, SURVIVES_ZONE},
};

START_TEST(stripes_narrow_just_enough_to_keep_their_goal)
{
    const struct layout *layout = layout_named(cases[_i].layout);
    make_cluster(cases[_i].zones, cases[_i].nodes_per_zone, cases[_i].disks_per_node);
    for (unsigned i = 0; i < cases[_i].disks_down; i++)
        disks[i].weight = 0;
    ck_assert_int_eq(goal_of(layout), cases[_i].goal);

    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        struct placement placement = choose(layout, cases[_i].goal, seed);
        ck_assert_uint_eq(placement.width, cases[_i].width);
        ck_assert_uint_eq(fragment_set_count(placed_positions(&placement)), cases[_i].fragments);
        ck_assert_int_eq(true_survival(layout, &placement), cases[_i].survival);
    }
}
END_TEST

START_TEST(too_few_disks_are_refused)
{
    const struct layout *layout = layout_named("rs:4+2");
    struct placement placement;
    struct error error;
    enum survival goal = SURVIVES_ZONE;

    make_cluster(1, 1, 1);
    ck_assert_int_eq(placement_goal(layout, &topology, &goal, &error), STATUS_INVALID);
    ck_assert_ptr_nonnull(strstr(error.message, "rs:4+2 needs 6 disks"));
    ck_assert_int_eq(placement_choose(layout, &topology, goal, 4, 1, 0, &placement),
                     STATUS_UNAVAILABLE);
    ck_assert_int_eq(placement_choose(layout, &topology, goal, 4, 0, 0, &placement), STATUS_OK);
    ck_assert_uint_eq(placed_positions(&placement), 0x1);

    make_cluster(2, 1, 1);
    ck_assert_int_eq(placement_choose(layout, &topology, goal, 4, 2, 0, &placement),
                     STATUS_UNAVAILABLE);
    make_cluster(0, 0, 0);
    ck_assert_int_eq(placement_choose(layout, &topology, goal, 4, 0, 0, &placement),
                     STATUS_UNAVAILABLE);
}
END_TEST

START_TEST(every_node_holds_every_position_equally)
{
    const unsigned rounds = 24000;
    const struct layout *layout = layout_named(_i ? "lrc:8+2+2" : "rs:8+4");
    unsigned counts[12][12] = {0};

    make_cluster(3, 4, 1);
    for (uint64_t seed = 0; seed < rounds; seed++) {
        struct placement placement = choose(layout, SURVIVES_ZONE, seed);
        for (unsigned position = 0; position < 12; position++)
            counts[placement.disks[position] - 1][position]++;
    }
    for (unsigned cell = 0; cell < 12 * 12; cell++) {
        unsigned count = counts[cell / 12][cell % 12];
        ck_assert_double_eq_tol(count / (double)rounds, 1.0 / 12, 0.01);
    }
}
END_TEST

/* The expected number of fragments that one stripe puts on each disk. */
static const struct {
    const char *layout;
    unsigned zones, nodes_per_zone, disks_per_node;
    uint64_t weights[8];
    double shares[8];
} fills[] = {
    {"rs:2+1", 1, 6, 1, {1, 1, 2, 2, 3, 3}, {0.25, 0.25, 0.5, 0.5, 0.75, 0.75}},
    {"rs:2+1", 1, 5, 1, {1, 1, 1, 1, 100}, {0.5, 0.5, 0.5, 0.5, 1}},
    {"raid1:2", 2, 1, 2, {1, 3, 40, 10}, {0.25, 0.75, 0.8, 0.2}},
    {"rs:4+2", 4, 2, 1, {3, 3, 3, 3, 4, 4, 5, 5}, {0.6, 0.6, 0.6, 0.6, 0.8, 0.8, 1, 1}},
    {"rs:4+2", 4, 2, 1, {1, 1, 9, 9, 9, 9, 9, 9}, {0.5, 0.5, 0.83, 0.83, 0.83, 0.83, 0.83, 0.83}},
};

START_TEST(disks_fill_in_proportion_as_far_as_the_spread_allows)
{
    const unsigned rounds = 20000;
    const struct layout *layout = layout_named(fills[_i].layout);
    unsigned counts[8] = {0};

    make_cluster(fills[_i].zones, fills[_i].nodes_per_zone, fills[_i].disks_per_node);
    for (size_t i = 0; i < topology.count; i++)
        disks[i].weight = fills[_i].weights[i] * GIB;
    enum survival goal = goal_of(layout);
    for (uint64_t seed = 0; seed < rounds; seed++) {
        struct placement placement = choose(layout, goal, seed);
        FOR_EACH_POSITION(position, placed_positions(&placement))
            counts[placement.disks[position] - 1]++;
    }
    for (size_t i = 0; i < topology.count; i++)
        ck_assert_double_eq_tol(counts[i] / (double)rounds, fills[_i].shares[i], 0.02);
}
END_TEST

/* Tries every way to put `wanted` on free disks that are up. */
static enum survival best_survival(const struct layout *layout, struct placement placement,
                                   fragment_set wanted)
{
    if (!wanted)
        return placement_survival(layout, &topology, &placement);

    enum survival best = SURVIVES_NOTHING;
    for (size_t i = 0; i < topology.count && best < SURVIVES_ZONE; i++) {
        if (!disks[i].weight || held_by(&placement, SURVIVES_DISK, disks[i].id))
            continue;
        struct placement next = placement;
        next.disks[__builtin_ctz(wanted)] = disks[i].id;
        enum survival survival = best_survival(layout, next, wanted & (wanted - 1));
        best = MAX(best, survival);
    }
    return best;
}

static const char *const layouts[] = {"rs:2+1",     "rs:3+2",    "raid1:3",    "raid10:2x2",
                                      "raid50:2x2", "rs:4+2",    "rs:8+4",     "lrc:4+2+1",
                                      "lrc:8+2+2",  "lrc:6+2+3", "raid60:2x3", "raid0:3"};

static bool fits(const struct layout *layout)
{
    return topology.count >= layout->data_count + layout->parity_count;
}

START_TEST(the_goal_is_the_best_that_any_placement_reaches)
{
    const struct layout *layout = layout_named(layouts[_i]);
    const struct placement empty = {.width = layout->data_count};

    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        uint64_t random = seed;
        make_random_cluster(&random, 6);
        if (fits(layout) && topology.count <= 7)
            ck_assert_int_eq(goal_of(layout),
                             best_survival(layout, empty, layout_positions(layout, empty.width)));
    }
}
END_TEST

static unsigned take_disks_down(uint64_t *random)
{
    unsigned up = 0;
    for (size_t i = 0; i < topology.count; i++) {
        if (random_next(random) % 4 == 0)
            disks[i].weight = 0;
        up += disks[i].weight != 0;
    }
    return up;
}

static void check_reports(const struct layout *layout, const struct placement *placement)
{
    const int most = 3;
    ck_assert_int_eq(placement_survival(layout, &topology, placement),
                     true_survival(layout, placement));
    for (enum survival domain = SURVIVES_DISK; domain <= SURVIVES_ZONE; domain++) {
        int margin = placement_margin(layout, &topology, placement, domain);
        ck_assert_int_eq(MIN(margin, most),
                         true_margin(layout, placement, domain, placed_positions(placement), most));
    }
}

START_TEST(random_clusters_get_sound_stripes)
{
    const struct layout *layout = layout_named(layouts[_i]);

    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        uint64_t random = seed;
        make_random_cluster(&random, 20);
        if (!fits(layout))
            continue;
        enum survival goal = goal_of(layout);
        struct placement placement = choose(layout, goal, seed);
        REQUIRE(placement.width == layout->data_count && true_survival(layout, &placement) == goal,
                "%s, seed %lu", layout->name, seed);
        check_reports(layout, &placement);

        unsigned up = take_disks_down(&random);
        unsigned max_width = 1 + seed % layout->data_count;
        if (placement_choose(layout, &topology, goal, max_width, 0, seed, &placement) !=
            STATUS_OK) {
            ck_assert_uint_eq(up, 0);
            continue;
        }
        fragment_set placed = placed_positions(&placement);
        ck_assert_uint_le(placement.width, max_width);
        ck_assert(placed == layout_positions(layout, placement.width) ||
                  (placement.width == 1 && fragment_set_count(placed) == up));
        FOR_EACH_POSITION(position, placed)
            ck_assert_uint_gt(disks[placement.disks[position] - 1].weight, 0);
        check_reports(layout, &placement);
    }
}
END_TEST

START_TEST(completing_keeps_the_rest_and_finds_the_best_survival)
{
    const struct layout *layout = layout_named(layouts[_i]);

    for (uint64_t seed = 0; seed < SEEDS; seed++) {
        uint64_t random = seed;
        make_random_cluster(&random, 14);
        if (!fits(layout))
            continue;
        enum survival goal = goal_of(layout);
        struct placement kept = choose(layout, goal, seed);
        struct placement placement = kept;
        fragment_set wanted = random_subset(&random, placed_positions(&kept), 1 + seed % 3);
        FOR_EACH_POSITION(position, wanted)
            kept.disks[position] = 0;
        take_disks_down(&random);
        unsigned free_disks = 0;
        for (size_t i = 0; i < topology.count; i++)
            free_disks += disks[i].weight && !held_by(&kept, SURVIVES_DISK, disks[i].id);

        fragment_set placed = placement_complete(layout, &topology, goal, wanted, seed, &placement);
        ck_assert_uint_eq(fragment_set_count(placed), MIN(fragment_set_count(wanted), free_disks));
        ck_assert_uint_eq(placed_positions(&placement), placed_positions(&kept) | placed);
        FOR_EACH_POSITION(position, placed_positions(&kept))
            ck_assert_uint_eq(placement.disks[position], kept.disks[position]);
        FOR_EACH_POSITION(position, placed)
            ck_assert_uint_gt(disks[placement.disks[position] - 1].weight, 0);
        REQUIRE(true_survival(layout, &placement) >= best_survival(layout, kept, wanted),
                "%s, seed %lu", layout->name, seed);
    }
}
END_TEST

START_TEST(a_disk_that_left_the_cluster_counts_as_lost)
{
    const struct layout *layout = layout_named("rs:4+2");
    make_cluster(3, 2, 1);
    struct placement placement = choose(layout, SURVIVES_ZONE, 0);

    for (int margin = 2; margin >= -1; margin--, topology.count--)
        ck_assert_int_eq(placement_margin(layout, &topology, &placement, SURVIVES_NODE), margin);
    ck_assert_int_eq(placement_survival(layout, &topology, &placement), SURVIVES_NOTHING);
}
END_TEST

START_TEST(lrc_8_2_2_survives_a_zone_in_3850_of_5775_splits)
{
    const struct layout *layout = layout_named("lrc:8+2+2");
    unsigned splits = 0;
    unsigned survivors = 0;

    make_cluster(3, 4, 1);
    for (unsigned digits = 0; digits < 531441; digits++) { /* 3^12: a zone for each position */
        struct placement placement = {.width = 8};
        unsigned used[3] = {0};
        for (unsigned position = 0, rest = digits; position < 12; position++, rest /= 3)
            placement.disks[position] = rest % 3 * 4 + ++used[rest % 3];
        if (used[0] == 4 && used[1] == 4) {
            splits++;
            survivors += placement_survival(layout, &topology, &placement) == SURVIVES_ZONE;
        }
    }
    const unsigned zone_orders = 6;
    ck_assert_uint_eq(splits / zone_orders, 5775);
    ck_assert_uint_eq(survivors / zone_orders, 3850);
}
END_TEST

void unit_tests(TCase *tests)
{
    const int searched_layouts = 6; /* the first ones are small enough to try every placement */

    tcase_add_loop_test(tests, stripes_narrow_just_enough_to_keep_their_goal, 0, ARRAY_SIZE(cases));
    tcase_add_test(tests, too_few_disks_are_refused);
    tcase_add_loop_test(tests, every_node_holds_every_position_equally, 0, 2);
    tcase_add_loop_test(tests, disks_fill_in_proportion_as_far_as_the_spread_allows, 0,
                        ARRAY_SIZE(fills));
    tcase_add_loop_test(tests, the_goal_is_the_best_that_any_placement_reaches, 0,
                        searched_layouts);
    tcase_add_loop_test(tests, random_clusters_get_sound_stripes, 0, ARRAY_SIZE(layouts));
    tcase_add_loop_test(tests, completing_keeps_the_rest_and_finds_the_best_survival, 0,
                        ARRAY_SIZE(layouts));
    tcase_add_test(tests, a_disk_that_left_the_cluster_counts_as_lost);
    tcase_add_test(tests, lrc_8_2_2_survives_a_zone_in_3850_of_5775_splits);
}

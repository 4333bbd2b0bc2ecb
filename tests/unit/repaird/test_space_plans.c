/* The decisions of the rewrite and move jobs. */
#include "common/base/id.h"
#include "common/base/util.h"
#include "common/stripe/writer.h"
#include "repaird/space/move/move_plan.h"
#include "repaird/space/move/trade_plan.h"
#include "repaird/space/rewrite/live_ranges.h"
#include "repaird/space/rewrite/rewrite_plan.h"
#include "tests/unit/support/unit.h"

enum {
    MAX_DISKS = 16,
    STRIPES = 600,
    FRAGMENT_BYTES = 1 << 20
};

static const struct layout *layout_named(const char *name)
{
    const struct layout *layout;

    ck_assert_int_eq(layout_parse(name, &layout, NULL), STATUS_OK);
    return layout;
}

struct model {
    const struct layout *layout;
    struct placement_disk disks[MAX_DISKS];
    struct topology topology;
    struct disk_fill fill_disks[MAX_DISKS];
    struct fills fills;
    struct placement stripes[STRIPES];
    size_t cursors[MAX_DISKS + 1]; /* by disk id */
};

/* Each disk is a node of its own, and ids count from 1. */
static void add_disk(struct model *model, uint32_t zone, uint64_t capacity_bytes)
{
    uint32_t id = (uint32_t)model->topology.count + 1;

    model->disks[model->topology.count++] =
        (struct placement_disk){id, id, zone, capacity_bytes, 0};
    model->fill_disks[model->fills.count++] =
        (struct disk_fill){.disk = model->disks[id - 1], .capacity_bytes = capacity_bytes};
    fills_sort(&model->fills);
}

/* `zones` has a digit for each disk. */
static struct model *model_new(const char *layout, const char *zones)
{
    struct model *model = xcalloc(1, sizeof *model);

    model->layout = layout_named(layout);
    model->topology.disks = model->disks;
    model->fills.disks = model->fill_disks;
    for (; *zones; zones++)
        add_disk(model, (uint32_t)(*zones - '0'), 100 * GIB);
    return model;
}

START_TEST(reach_is_the_widest_stripe_that_keeps_the_goal)
{
    struct model *model = model_new("rs:4+2", "112233");

    ck_assert_uint_eq(rewrite_reach(model->layout, &model->topology, SURVIVES_ZONE), 4);
    model->disks[4].weight = model->disks[5].weight = 0;
    ck_assert_uint_eq(rewrite_reach(model->layout, &model->topology, SURVIVES_ZONE), 2);
    model->disks[2].weight = model->disks[3].weight = 0;
    ck_assert_uint_eq(rewrite_reach(model->layout, &model->topology, SURVIVES_ZONE), 0);
    free(model);
}

static void add_source(struct rewrite_sums *sums, const char *layout, unsigned width,
                       uint32_t data_bytes, uint32_t live_bytes)
{
    struct rewrite_source source = {
        .stripe = {.layout = layout_named(layout)->id,
                   .width = width,
                   .data_bytes = data_bytes,
                   .fragment_bytes = data_bytes / width + 100,
                   .positions = layout_positions(layout_named(layout), width)},
        .sole = true,
        .range_count = 1,
        .live_bytes = live_bytes,
    };

    rewrite_sums_add(sums, &source, layout_named("rs:4+2"));
}

static struct rewrite_plan plan_at(const struct rewrite_sums *sums, unsigned plain,
                                   unsigned reserve)
{
    const struct layout *layout = layout_named("rs:4+2");

    return rewrite_plan(layout, sums, stripe_width_for(layout, sums->live_bytes, 64 * KIB),
                        (struct reach){plain, reserve});
}

START_TEST(a_small_stripe_is_left_alone_until_it_has_company)
{
    struct rewrite_sums sums = {0};

    add_source(&sums, "rs:4+2", 1, 4096, 4096);
    ck_assert_int_eq(plan_at(&sums, 4, 4).decision, REWRITE_POINTLESS);
    add_source(&sums, "rs:4+2", 1, 4096, 4096);
    ck_assert_int_eq(plan_at(&sums, 4, 4).decision, REWRITE_GO);
}

START_TEST(a_stripe_from_an_outage_is_rewritten_only_to_be_wider)
{
    struct rewrite_sums sums = {0};

    add_source(&sums, "rs:4+2", 2, 4 * MIB, 4 * MIB);
    ck_assert_int_eq(plan_at(&sums, 2, 2).decision, REWRITE_MUST_WAIT);
    ck_assert_int_eq(plan_at(&sums, 4, 4).decision, REWRITE_GO);
    ck_assert_uint_eq(plan_at(&sums, 4, 4).min_width, 3);
}

START_TEST(dead_bytes_and_old_layouts_wait_for_full_width)
{
    struct rewrite_sums dead = {0};
    struct rewrite_sums foreign = {0};

    add_source(&dead, "rs:4+2", 4, 8 * MIB, 1 * MIB);
    add_source(&foreign, "raid5:2", 2, 8 * MIB, 8 * MIB);
    ck_assert_int_eq(plan_at(&dead, 3, 3).decision, REWRITE_MUST_WAIT);
    ck_assert_int_eq(plan_at(&foreign, 3, 3).decision, REWRITE_MUST_WAIT);
    ck_assert_int_eq(plan_at(&dead, 4, 4).decision, REWRITE_GO);
    ck_assert_int_eq(plan_at(&foreign, 4, 4).decision, REWRITE_GO);
}

START_TEST(only_a_rewrite_that_frees_space_uses_the_reserve)
{
    struct rewrite_sums shrinks = {0};
    struct rewrite_sums grows = {0};

    add_source(&shrinks, "rs:4+2", 4, 8 * MIB, 1 * MIB);
    add_source(&grows, "raid0:4", 4, 8 * MIB, 8 * MIB);
    ck_assert(plan_at(&shrinks, 0, 4).use_reserve);
    ck_assert_int_eq(plan_at(&shrinks, 0, 4).decision, REWRITE_GO);
    ck_assert(!plan_at(&grows, 4, 4).use_reserve);
    ck_assert_int_eq(plan_at(&grows, 0, 4).decision, REWRITE_MUST_WAIT);
}

START_TEST(a_stripe_that_came_out_worse_is_refused)
{
    struct rewrite_plan plan = {.min_width = 1};
    struct stripe_row good = {
        .width = 1, .positions = 0x31, .fragments = {[0] = {1}, [4] = {2}, [5] = {3}}};
    struct stripe_row misplaced = good;
    struct stripe_row incomplete = good;

    misplaced.misplaced = true;
    incomplete.fragments[5].disk = 0;
    ck_assert(rewrite_plan_is_met(&plan, &good));
    ck_assert(!rewrite_plan_is_met(&plan, &misplaced));
    ck_assert(!rewrite_plan_is_met(&plan, &incomplete));
    plan.min_width = 2;
    ck_assert(!rewrite_plan_is_met(&plan, &good));
}

START_TEST(only_fragments_with_live_bytes_are_wanted)
{
    struct live_range ranges[] = {{.offset = 0, .length = 100}, {.offset = 299, .length = 2}};
    struct rewrite_source source = {
        .stripe.fragment_bytes = 100, .ranges = ranges, .range_count = 2};

    ck_assert_uint_eq(ranges_positions(&source), 0xd);

    /* The tags push the same byte into the next fragment. */
    source.stripe = (struct stripe_row){.width = 2, .fragment_bytes = 4096};
    ranges[1].offset = 4090;
    ck_assert_uint_eq(ranges_positions(&source), 0x1);
    source.stripe.flags = STRIPE_ENCRYPTED;
    ck_assert_uint_eq(ranges_positions(&source), 0x3);
}

static struct move_subject subject_of(const struct model *model, struct placement placement)
{
    return (struct move_subject){model->layout, &model->topology, placement, 0, FRAGMENT_BYTES, 0};
}

START_TEST(a_drain_keeps_what_the_stripe_survives)
{
    struct model *model = model_new("rs:4+2", "1122331");
    struct move_subject subject = subject_of(model, (struct placement){4, {1, 2, 3, 4, 5, 6}});

    ck_assert_uint_eq(move_plan_drain(&subject, 0, &model->fills), 7);
    ck_assert_uint_eq(move_plan_drain(&subject, 2, &model->fills), 0);
    subject.fragment_bytes = 101 * GIB;
    ck_assert_uint_eq(move_plan_drain(&subject, 0, &model->fills), 0);
    free(model);
}

static void bar_class(struct model *model, uint32_t id, unsigned storage_class)
{
    model->disks[id - 1].barred_classes = 1U << storage_class;
    for (size_t i = 0; i < model->fills.count; i++) {
        if (model->fills.disks[i].disk.id == id)
            model->fills.disks[i].disk = model->disks[id - 1];
    }
}

START_TEST(a_stray_comes_home_only_if_the_stripe_survives_as_much)
{
    struct model *model = model_new("rs:4+2", "1122331");
    struct move_subject subject = subject_of(model, (struct placement){4, {1, 2, 3, 4, 5, 6}});
    struct placement next;

    bar_class(model, 1, 5);
    bar_class(model, 3, 5);
    ck_assert_uint_eq(move_plan_homecoming(&subject, &model->fills, &next), 0);

    subject.storage_class = 5;
    ck_assert_uint_eq(move_plan_homecoming(&subject, &model->fills, &next), fragment_bit(0));
    ck_assert_uint_eq(next.disks[0], 7);
    ck_assert_uint_eq(next.disks[2], 3);

    bar_class(model, 7, 5);
    ck_assert_uint_eq(move_plan_homecoming(&subject, &model->fills, &next), 0);
    ck_assert_uint_eq(move_plan_drain(&subject, 1, &model->fills), 0);
    free(model);
}

START_TEST(a_drain_counts_on_no_fragment_that_is_out_of_reach)
{
    struct model *model = model_new("raid1:3", "1232");
    struct move_subject subject = subject_of(model, (struct placement){1, {1, 2, 3}});

    ck_assert_uint_eq(move_plan_drain(&subject, 0, &model->fills), 4);
    subject.out_of_reach = fragment_bit(2);
    ck_assert_uint_eq(move_plan_drain(&subject, 0, &model->fills), 0);
    free(model);
}

static const struct {
    const char *layout;
    const char *zones;
    unsigned moves;
} spreads[] = {
    {"rs:4+2", "11122233", 2},
    {"raid1:3", "11123", 1},
    {"raid5:2", "1123", 1},
    {"lrc:4+2+2", "1111112233", 2},
};

START_TEST(a_spread_reaches_the_goal_in_few_moves)
{
    struct model *model = model_new(spreads[_i].layout, spreads[_i].zones);
    struct placement crowded = {.width = model->layout->data_count};
    struct placement next;

    FOR_EACH_POSITION(position, layout_positions(model->layout, crowded.width))
        crowded.disks[position] = position + 1;
    ck_assert_int_lt(placement_survival(model->layout, &model->topology, &crowded), SURVIVES_ZONE);

    struct move_subject subject = subject_of(model, crowded);
    fragment_set moved = move_plan_spread(&subject, SURVIVES_ZONE, 1, &next);

    ck_assert_uint_eq(fragment_set_count(moved), spreads[_i].moves);
    ck_assert_int_eq(placement_survival(model->layout, &model->topology, &next), SURVIVES_ZONE);

    model->disks[model->topology.count - 1].weight = 0;
    model->disks[model->topology.count - 2].weight = 0;
    ck_assert_uint_eq(move_plan_spread(&subject, SURVIVES_ZONE, 1, &next), 0);
    free(model);
}

/* As many disks as fragments, so none is free. */
static const struct {
    const char *layout;
    const char *zones;
} trades[] = {
    {"raid10:3x2", "112233"},
    {"raid10:4x2", "11112222"},
    {"lrc:4+2+2", "11112222"},
    {"lrc:8+2+2", "111122223333"},
};

static struct placement shuffled(const struct model *model, uint64_t *seed)
{
    struct placement placement = {.width = model->layout->data_count};

    for (uint32_t position = 0; position < model->topology.count; position++) {
        size_t other = random_next(seed) % (position + 1);

        placement.disks[position] = placement.disks[other];
        placement.disks[other] = position + 1;
    }
    return placement;
}

static void assert_moves_just(const struct move_subject *subject, const struct placement *next,
                              fragment_set moved)
{
    uint32_t disks = 0;

    FOR_EACH_POSITION(position, layout_positions(subject->layout, next->width)) {
        ck_assert_int_eq(next->disks[position] != subject->placement.disks[position],
                         fragment_set_has(moved, position));
        ck_assert(next->disks[position] != 0 && !(disks >> next->disks[position] & 1));
        disks |= 1U << next->disks[position];
    }
}

START_TEST(trades_mend_every_order_of_the_fragments)
{
    struct model *model = model_new(trades[_i].layout, trades[_i].zones);
    uint64_t seed = 1;
    unsigned mended = 0;
    unsigned moves = 0;

    for (unsigned round = 0; round < 1000; round++) {
        struct move_subject subject = subject_of(model, shuffled(model, &seed));
        struct placement next;

        if (placement_survival(model->layout, &model->topology, &subject.placement) ==
            SURVIVES_ZONE)
            continue;

        fragment_set moved = trade_plan(&subject, SURVIVES_ZONE, 0, round, &next);

        ck_assert_uint_ne(moved, 0);
        ck_assert_int_eq(placement_survival(model->layout, &model->topology, &next), SURVIVES_ZONE);
        assert_moves_just(&subject, &next, moved);
        mended++;
        moves += fragment_set_count(moved);
    }
    ck_assert_uint_gt(mended, 100);
    ck_assert_uint_le(moves, 3 * mended);
    free(model);
}

START_TEST(a_trade_needs_the_whole_stripe_and_room_for_it)
{
    struct model *model = model_new("raid10:3x2", "112233");
    struct move_subject subject = subject_of(model, (struct placement){3, {4, 6, 3, 1, 5, 2}});
    struct placement next;

    ck_assert_uint_eq(move_plan_spread(&subject, SURVIVES_ZONE, 1, &next), 0);
    ck_assert_uint_ne(trade_plan(&subject, SURVIVES_ZONE, 0, 1, &next), 0);
    subject.out_of_reach = fragment_bit(0);
    ck_assert_uint_eq(trade_plan(&subject, SURVIVES_ZONE, 0, 1, &next), 0);
    subject.out_of_reach = 0;
    model->disks[4].weight = model->disks[5].weight = FRAGMENT_BYTES - 1;
    ck_assert_uint_eq(trade_plan(&subject, SURVIVES_ZONE, 0, 1, &next), 0);
    free(model);
}

START_TEST(a_drain_trades_when_the_free_disk_is_beside_the_mirror)
{
    struct model *model = model_new("raid10:3x2", "1122332");
    struct move_subject subject = subject_of(model, (struct placement){3, {1, 2, 4, 3, 5, 6}});
    struct placement next;

    ck_assert_uint_eq(move_plan_drain(&subject, 0, &model->fills), 0);
    for (uint64_t seed = 0; seed < 100; seed++) {
        fragment_set moved = trade_plan(&subject, SURVIVES_ZONE, fragment_bit(0), seed, &next);

        ck_assert(fragment_set_has(moved, 0));
        ck_assert_int_eq(placement_survival(model->layout, &model->topology, &next), SURVIVES_ZONE);
        assert_moves_just(&subject, &next, moved);
        FOR_EACH_POSITION(position, moved)
            ck_assert_uint_ne(next.disks[position], 1);
    }
    free(model);
}

static void model_write(struct model *model)
{
    for (size_t i = 0; i < STRIPES; i++) {
        struct placement *placement = &model->stripes[i];

        ck_assert_int_eq(placement_choose(model->layout, &model->topology, SURVIVES_ZONE,
                                          model->layout->data_count, 1, i, placement),
                         STATUS_OK);
        FOR_EACH_POSITION(position, layout_positions(model->layout, placement->width))
            fills_transfer(&model->fills, 0, placement->disks[position], FRAGMENT_BYTES);
    }
}

static bool model_shed(struct model *model, const struct disk_fill *source)
{
    size_t *cursor = &model->cursors[source->disk.id];

    while (*cursor < STRIPES && fills_can_shed(&model->fills, source, 1, 2)) {
        struct placement *stripe = &model->stripes[(*cursor)++];

        FOR_EACH_POSITION(position, layout_positions(model->layout, stripe->width)) {
            if (stripe->disks[position] != source->disk.id)
                continue;

            struct move_subject subject = subject_of(model, *stripe);
            uint32_t target = move_plan_balance(&subject, position, &model->fills, source, 2);

            if (target) {
                stripe->disks[position] = target;
                fills_transfer(&model->fills, source->disk.id, target, FRAGMENT_BYTES);
                return true;
            }
        }
    }
    return false;
}

/* One pass, as the job makes it. Returns the number of moves. */
static unsigned model_balance(struct model *model)
{
    unsigned moves = 0;

    memset(model->cursors, 0, sizeof model->cursors);
    for (size_t i = model->fills.count; i-- > 0;) {
        if (model_shed(model, &model->fills.disks[i])) {
            moves++;
            i = model->fills.count;
        }
    }
    return moves;
}

static const struct {
    const char *layout;
    const char *zones;
    uint32_t new_zone;
    uint64_t new_capacity_bytes;
    unsigned share; /* in fragments */
} growths[] = {
    {"rs:4+2", "112233", 1, 100 * GIB, STRIPES * 2 / 3}, /* its zone holds two of each stripe */
    {"rs:4+2", "112233", 4, 100 * GIB, STRIPES * 6 / 7},
    {"rs:4+2", "112233", 1, 50 * GIB, STRIPES * 2 / 5},
    {"raid5:2", "112233", 2, 200 * GIB, STRIPES / 2},
    {"raid1:2", "112233", 3, 100 * GIB, STRIPES * 2 / 7},
    {"lrc:8+2+2", "111122223333", 1, 100 * GIB, STRIPES * 4 / 5},
};

START_TEST(a_new_disk_takes_its_share_and_little_else_moves)
{
    struct model *model = model_new(growths[_i].layout, growths[_i].zones);
    unsigned share = growths[_i].share;
    unsigned taken = 0;

    model_write(model);
    add_disk(model, growths[_i].new_zone, growths[_i].new_capacity_bytes);

    unsigned moves = 0;

    for (unsigned pass = 0; pass < 3; pass++)
        moves += model_balance(model);
    ck_assert_uint_le(moves, share * 12 / 10);
    ck_assert_uint_eq(model_balance(model), 0);
    for (size_t i = 0; i < model->fills.count; i++) {
        if (model->fills.disks[i].disk.id == model->topology.count)
            taken = (unsigned)(model->fills.disks[i].used_bytes / FRAGMENT_BYTES);
    }
    ck_assert_uint_ge(taken, share * 95 / 100);
    ck_assert_uint_le(taken, share * 105 / 100);
    for (size_t i = 0; i < STRIPES; i++) {
        ck_assert_int_eq(placement_survival(model->layout, &model->topology, &model->stripes[i]),
                         SURVIVES_ZONE);
    }
    free(model);
}

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, reach_is_the_widest_stripe_that_keeps_the_goal);
    tcase_add_test(tests, a_small_stripe_is_left_alone_until_it_has_company);
    tcase_add_test(tests, a_stripe_from_an_outage_is_rewritten_only_to_be_wider);
    tcase_add_test(tests, dead_bytes_and_old_layouts_wait_for_full_width);
    tcase_add_test(tests, only_a_rewrite_that_frees_space_uses_the_reserve);
    tcase_add_test(tests, a_stripe_that_came_out_worse_is_refused);
    tcase_add_test(tests, only_fragments_with_live_bytes_are_wanted);
    tcase_add_test(tests, a_drain_keeps_what_the_stripe_survives);
    tcase_add_test(tests, a_stray_comes_home_only_if_the_stripe_survives_as_much);
    tcase_add_test(tests, a_drain_counts_on_no_fragment_that_is_out_of_reach);
    tcase_add_loop_test(tests, a_spread_reaches_the_goal_in_few_moves, 0, ARRAY_SIZE(spreads));
    tcase_add_loop_test(tests, trades_mend_every_order_of_the_fragments, 0, ARRAY_SIZE(trades));
    tcase_add_test(tests, a_trade_needs_the_whole_stripe_and_room_for_it);
    tcase_add_test(tests, a_drain_trades_when_the_free_disk_is_beside_the_mirror);
    tcase_add_loop_test(tests, a_new_disk_takes_its_share_and_little_else_moves, 0,
                        ARRAY_SIZE(growths));
}

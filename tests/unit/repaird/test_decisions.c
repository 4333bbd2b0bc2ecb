/* The decisions of the monitor, repair and deep scrub, which need no cluster. */
#include "common/base/util.h"
#include "common/codec/checksum.h"
#include "common/codec/codec.h"
#include "repaird/monitor/disk_state.h"
#include "repaird/repair/plan.h"
#include "repaird/runtime/throttle.h"
#include "repaird/scrub/parity.h"
#include "tests/unit/support/unit.h"

static const struct layout *layout_named(const char *name)
{
    const struct layout *layout;

    ck_assert_int_eq(codec_init(NULL, NULL), STATUS_OK);
    ck_assert_int_eq(layout_parse(name, &layout, NULL), STATUS_OK);
    return layout;
}

START_TEST(throttle_follows_a_changing_rate)
{
    struct throttle throttle = {0};
    uint64_t now_us = 1000000000;

    /* A long rest earns only a twentieth of a second. */
    ck_assert_uint_eq(throttle_delay_ms(&throttle, 1000, now_us), 0);
    throttle_spend(&throttle, 2050);
    ck_assert_uint_eq(throttle_delay_ms(&throttle, 1000, now_us), 2000);
    ck_assert_uint_eq(throttle_delay_ms(&throttle, 1000, now_us + 1000000), 1000);
    ck_assert_uint_eq(throttle_delay_ms(&throttle, 10000, now_us + 1000000), 100);
    ck_assert_uint_eq(throttle_delay_ms(&throttle, 0, now_us + 1000000), 0);
    ck_assert_uint_eq(throttle_delay_ms(&throttle, 1, now_us + 1000000), 0);
}
END_TEST

enum {
    DELAY_MS = 1000
};

static const struct map_node own_node = {.id = 1, .name = "own"};
static const struct map_node other_node = {.id = 2, .name = "other"};

/* Decides the disk's state, and keeps the outcome as the monitor's commit would. */
static struct disk_decision decide(struct map_disk *disk, struct disk_observation *seen,
                                   int64_t now)
{
    seen->disk = disk;
    struct disk_decision decision = disk_decide(seen, now, DELAY_MS);
    seen->watch = decision.watch;
    disk->state = decision.watch.state;
    return decision;
}

START_TEST(a_disk_is_given_up_after_the_delay_and_returns_as_it_was)
{
    enum disk_state state = _i ? DISK_DRAINING : DISK_ACTIVE;
    struct map_disk disk = {.state = state};
    struct disk_observation seen = {0};

    ck_assert_int_eq(decide(&disk, &seen, 5000).watch.state, state);
    ck_assert_int_eq(decide(&disk, &seen, 5999).watch.state, state);
    ck_assert_int_eq(decide(&disk, &seen, 6000).watch.state, DISK_ABSENT);

    seen.home = (struct sighting){.node = &own_node, .suspect = true};
    ck_assert_int_eq(decide(&disk, &seen, 7000).watch.state, DISK_ABSENT);
    seen.home.suspect = false;
    ck_assert_int_eq(decide(&disk, &seen, 8000).watch.state, state);

    seen.home.suspect = true;
    ck_assert_int_eq(decide(&disk, &seen, 9000).watch.state, state);
    ck_assert_int_eq(decide(&disk, &seen, 10000).watch.state, DISK_ABSENT);
}
END_TEST

START_TEST(spare_and_retired_disks_keep_their_state)
{
    struct map_disk spare = {.state = DISK_SPARE};
    struct map_disk retired = {.state = DISK_RETIRED};
    struct disk_observation missing = {.watch.missing_since = 1};
    struct disk_observation served = {.home.node = &own_node};

    ck_assert_int_eq(decide(&spare, &missing, 5000).watch.state, DISK_SPARE);
    ck_assert_int_eq(decide(&retired, &served, 5000).watch.state, DISK_RETIRED);
}
END_TEST

START_TEST(each_sign_of_lost_copies_asks_for_one_inventory)
{
    struct map_disk disk = {0};
    struct disk_observation seen = {.fragments = 8, .home = {&own_node, .events = 10, .copies = 9}};

    ck_assert_ptr_null(decide(&disk, &seen, 1).inventory_cause);
    if (_i == 0)
        seen.home.events = 9;
    else if (_i == 1)
        seen.home.bad_records = 1;
    else
        seen.home.copies = 7;

    /* A slow node's last report may be older than the record, and proves nothing. */
    seen.home.is_late = true;
    ck_assert_ptr_null(decide(&disk, &seen, 2).inventory_cause);
    seen.home.is_late = false;
    ck_assert_ptr_nonnull(decide(&disk, &seen, 2).inventory_cause);
    ck_assert_ptr_null(decide(&disk, &seen, 3).inventory_cause);
}
END_TEST

START_TEST(a_disk_in_another_node_is_a_move_or_a_clone)
{
    struct map_disk disk = {0};
    struct disk_observation seen = {.node_is_up = true,
                                    .home = {&own_node, "/a", .events = 10},
                                    .away = {&other_node, "/b", .events = 9}};

    ck_assert_ptr_eq(decide(&disk, &seen, 1).place, &seen.home);
    ck_assert_ptr_nonnull(strstr(seen.watch.problem.message, "/b on other is a clone"));

    /* An older copy does not displace an original that may come back. */
    seen.home.node = NULL;
    seen.node_is_up = false;
    ck_assert_ptr_null(decide(&disk, &seen, 2).place);
    ck_assert_ptr_nonnull(strstr(seen.watch.problem.message, "older clone"));

    seen.away.events = 10;
    ck_assert_ptr_eq(decide(&disk, &seen, 3).place, &seen.away);
    ck_assert_str_eq(seen.watch.problem.message, "");
}
END_TEST

/* Three zones of three nodes with a disk each, and an rs:4+2 stripe on the first two of each. */
struct scene {
    struct repair_disk disks[10];
    struct placement_disk places[9];
    struct repair_topology topology;
    struct target_request request;
    struct placement placement;
};

static void set_scene(struct scene *scene)
{
    *scene = (struct scene){
        .topology = {scene->disks, 10, {scene->places, 9}},
        .request = {layout_named("rs:4+2"), SURVIVES_ZONE, 100, fragment_bit(0)},
        .placement = {4, {1, 2, 4, 5, 7, 8}},
    };
    for (uint32_t id = 1; id <= 9; id++) {
        scene->disks[id] = (struct repair_disk){.standing = STANDING_ACTIVE, .readable = true};
        scene->places[id - 1] = (struct placement_disk){id, id, (id + 2) / 3, 1000, 0};
    }
}

static void take_down(struct scene *scene, uint32_t disk, enum standing standing)
{
    scene->disks[disk] = (struct repair_disk){.standing = standing};
    scene->places[disk - 1].weight = 0;
}

/* The disk that position 0 is to go to, or 0. */
static uint32_t target_of(const struct scene *scene)
{
    struct placement placement = scene->placement;
    return plan_targets(&scene->topology, &scene->request, &placement) ? placement.disks[0] : 0;
}

START_TEST(targets_keep_the_disk_then_the_zone)
{
    struct scene scene;

    set_scene(&scene);
    scene.request.seed = (uint64_t)_i;
    ck_assert_uint_eq(target_of(&scene), 1);

    scene.places[0].weight = 99;
    ck_assert_uint_eq(target_of(&scene), 3);
    scene.places[0].weight = 1000;
    scene.request.shunned = &(uint32_t){1};
    scene.request.shunned_count = 1;
    ck_assert_uint_eq(target_of(&scene), 3);

    take_down(&scene, 1, STANDING_GIVEN_UP);
    take_down(&scene, 3, STANDING_ACTIVE);
    ck_assert_uint_eq(target_of(&scene), 0);

    /* With no hope left in its zone, any redundancy is better than none. */
    take_down(&scene, 3, STANDING_GIVEN_UP);
    ck_assert(target_of(&scene) == 6 || target_of(&scene) == 9);
}
END_TEST

START_TEST(targets_keep_the_label_unless_another_is_safer)
{
    struct scene scene;

    set_scene(&scene);
    scene.request.seed = (uint64_t)_i;
    scene.request.storage_class = CLASS_GLACIER;
    take_down(&scene, 1, STANDING_GIVEN_UP);

    /* Disks 3 and 6 are in the lost one's zone. */
    scene.places[5].zone = 1;
    scene.places[2].barred_classes = 1U << CLASS_GLACIER;
    ck_assert_uint_eq(target_of(&scene), 6);

    /* Disk 9 has the label, but its zone has two fragments already. */
    take_down(&scene, 6, STANDING_GIVEN_UP);
    ck_assert_uint_eq(target_of(&scene), 3);
}
END_TEST

START_TEST(sources_are_fewest_and_suspect_only_at_need)
{
    const struct layout *lrc = layout_named("lrc:8+2+2");
    const struct layout *rs = layout_named("rs:4+2");
    fragment_set wanted = 0x1;

    ck_assert_uint_eq(fragment_set_count(plan_sources(lrc, 8, 0xffe, 0, 0, &wanted)), 4);
    ck_assert_uint_eq(plan_sources(rs, 4, 0x3c, 0x03, 0, &wanted), 0x3c);
    ck_assert_uint_eq(plan_sources(rs, 4, 0x38, 0x02, 0, &wanted), 0x3a);
    ck_assert_uint_eq(plan_sources(rs, 4, 0x38, 0, 0, &wanted), 0);
    ck_assert_uint_eq(wanted, 0);

    /* The second group is gone, with the global parities; the first can still be mended. */
    wanted = 0x11;
    ck_assert_uint_eq(plan_sources(lrc, 8, 0x10e, 0, 0, &wanted), 0x10e);
    ck_assert_uint_eq(wanted, 0x1);
}
END_TEST

enum {
    LENGTH = 300
};

static const struct {
    const char *layout;
    fragment_set missing;
    fragment_set altered;
    fragment_set misrecorded; /* the catalog has another checksum for these */
    enum parity_finding decision;
} parity_cases[] = {
    {"rs:8+4", 0, 0, 0, PARITY_SOUND},
    {"rs:8+4", 0, 0x204, 0, PARITY_LOCATED},
    {"rs:8+4", 0x003, 0x004, 0, PARITY_LOCATED},
    {"rs:8+4", 0, 0x0f0, 0, PARITY_MISMATCHED},
    {"rs:8+4", 0, 0x1f0, 0, PARITY_UNPROVEN},
    {"rs:8+4", 0x00f, 0x010, 0, PARITY_MISMATCHED},
    {"rs:8+4", 0x003, 0, 0x010, PARITY_UNPROVEN},
    {"rs:8+4", 0, 0x001, 0x001, PARITY_UNPROVEN},
    {"rs:8+4", 0, 0, 0x001, PARITY_UNPROVEN},
    {"lrc:8+2+2", 0, 0x020, 0, PARITY_LOCATED},
    {"raid1:3", 0, 0x002, 0, PARITY_LOCATED},
    {"raid5:4", 0, 0x002, 0, PARITY_MISMATCHED},
    {"raid0:4", 0, 0x002, 0, PARITY_UNPROVEN},
};

START_TEST(wrong_bytes_are_named_only_with_proof)
{
    const struct layout *layout = layout_named(parity_cases[_i].layout);
    struct stripe_row stripe = {.width = layout->data_count, .fragment_bytes = LENGTH};
    fragment_set all = layout_positions(layout, stripe.width);
    uint8_t bytes[LAYOUT_MAX_POSITIONS][LENGTH];
    uint8_t *fragments[LAYOUT_MAX_POSITIONS];
    uint64_t seed = 1;
    fragment_set wrong;

    FOR_EACH_POSITION(position, all) {
        fragments[position] = bytes[position];
        for (size_t i = 0; i < LENGTH; i++)
            bytes[position][i] = (uint8_t)random_next(&seed);
    }
    codec_encode(layout, stripe.width, fragments, LENGTH);
    FOR_EACH_POSITION(position, all) {
        stripe.fragments[position].checksum =
            checksum_fragment(0, bytes[position], LENGTH) +
            fragment_set_has(parity_cases[_i].misrecorded, position);
        if (fragment_set_has(parity_cases[_i].altered, position))
            bytes[position][17] ^= (uint8_t)(position + 1);
    }

    enum parity_finding decision =
        parity_check(layout, &stripe, all & ~parity_cases[_i].missing, fragments, &wrong);
    ck_assert_int_eq(decision, parity_cases[_i].decision);
    ck_assert_uint_eq(wrong, decision == PARITY_UNPROVEN ? 0 : parity_cases[_i].altered);
}
END_TEST

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, throttle_follows_a_changing_rate);
    tcase_add_loop_test(tests, a_disk_is_given_up_after_the_delay_and_returns_as_it_was, 0, 2);
    tcase_add_test(tests, spare_and_retired_disks_keep_their_state);
    tcase_add_loop_test(tests, each_sign_of_lost_copies_asks_for_one_inventory, 0, 3);
    tcase_add_test(tests, a_disk_in_another_node_is_a_move_or_a_clone);
    tcase_add_loop_test(tests, targets_keep_the_disk_then_the_zone, 0, 8);
    tcase_add_loop_test(tests, targets_keep_the_label_unless_another_is_safer, 0, 8);
    tcase_add_test(tests, sources_are_fewest_and_suspect_only_at_need);
    tcase_add_loop_test(tests, wrong_bytes_are_named_only_with_proof, 0, ARRAY_SIZE(parity_cases));
}

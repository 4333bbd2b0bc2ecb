/* What recovery makes of the copies that it finds on the disks. */
#include "common/base/util.h"
#include "common/codec/layout.h"
#include "common/stripe/cipher.h"
#include "storectl/recover/inventory.h"
#include "tests/unit/unit.h"

enum {
    DATA_BYTES = 4096
};

/* Each has a position and a disk; the oldest of a position comes first. */
static struct stripe_row account_of(const char *name, const unsigned (*places)[2], size_t count)
{
    const struct layout *layout;
    struct found_copy *copies = xcalloc(count, sizeof *copies);

    ck_assert_int_eq(layout_parse(name, &layout, NULL), STATUS_OK);

    struct stripe_row stripe = {.data_bytes = DATA_BYTES};
    struct found_shape shape = {
        .layout = layout->id,
        .width = layout->data_count,
        .data_bytes = DATA_BYTES,
        .fragment_bytes = stripe_fragment_bytes(&stripe, layout->data_count),
    };

    for (size_t i = 0; i < count; i++) {
        copies[i] = (struct found_copy){
            .position = places[i][0], .fragment = {places[i][1], {1, i}, 0}, .shape = shape};
    }
    ck_assert(found_stripe_account(&(struct found_stripe){.copies = copies, .copy_count = count}, 0,
                                   &stripe));
    free(copies);
    return stripe;
}

START_TEST(an_old_copy_does_not_crowd_out_the_only_one_of_another_fragment)
{
    static const unsigned places[][2] = {{0, 1}, {0, 4}, {1, 2}, {1, 1}, {2, 2}};
    struct stripe_row stripe = account_of("raid5:2", places, ARRAY_SIZE(places));

    ck_assert_uint_eq(stripe.damaged, 0);
    ck_assert_uint_eq(stripe.fragments[0].disk, 4);
    ck_assert_uint_eq(stripe.fragments[1].disk, 1);
    ck_assert_uint_eq(stripe.fragments[2].disk, 2);
}

START_TEST(a_disk_counts_for_one_fragment)
{
    static const unsigned places[][2] = {{0, 1}, {1, 2}, {2, 1}, {2, 2}, {40, 3}};
    struct stripe_row stripe = account_of("raid5:2", places, ARRAY_SIZE(places));

    ck_assert_uint_eq(stripe.damaged, fragment_bit(2));
}

/* The last two positions have traded, and then a zone is lost. */
START_TEST(a_disk_gives_the_fragment_that_the_stripe_needs)
{
    static const unsigned places[][2] = {{0, 1}, {1, 2}, {3, 3}, {4, 4}, {5, 4}};
    struct stripe_row stripe = account_of("raid10:3x2", places, ARRAY_SIZE(places));

    ck_assert_uint_eq(stripe.damaged, fragment_bit(2) | fragment_bit(4));
}

void unit_tests(TCase *tests)
{
    tcase_add_test(tests, a_disk_gives_the_fragment_that_the_stripe_needs);
    tcase_add_test(tests, an_old_copy_does_not_crowd_out_the_only_one_of_another_fragment);
    tcase_add_test(tests, a_disk_counts_for_one_fragment);
}

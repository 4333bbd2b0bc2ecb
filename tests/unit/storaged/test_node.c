/* A node's answers to calls about copies and watermarks. */
#include "common/codec/checksum.h"
#include "tests/unit/support/node_rig.h"

START_TEST(ranges_come_back_with_their_sums)
{
    start_node();
    ASSERT_OK(ask_put(1, SMALL, 0));
    ASSERT_OK(ask_put(2, LARGE, 0));
    ASSERT_OK(ask_put(3, 9 * MIB, 0));
    ASSERT_OK(ask_get(1, 0, SMALL));
    ASSERT_OK(ask_get(1, 4096, SMALL - 4096));
    ASSERT_OK(ask_get(2, 8192, 4096));
    ASSERT_OK(ask_get(2, 0, LARGE));
    ASSERT_OK(ask_get(3, 0, 4096));
    ASSERT_OK(ask_get(3, MIB, 8 * MIB));
    ck_assert_uint_eq(report_on("disk")->written_bytes, SMALL + LARGE + 9 * MIB);
    ck_assert_uint_eq(report_on("disk")->read_bytes, 2 * SMALL + 4096 + LARGE + 8 * MIB);

    arm_failpoint("storaged.read", "fail");
    ck_assert_int_eq(ask_get(1, 0, SMALL), STATUS_IO);
    ck_assert(is_online("disk"));
}

START_TEST(bad_requests_are_refused)
{
    start_node();
    ASSERT_OK(ask_put(1, SMALL, 0));
    ck_assert_int_eq(ask_put(2, SMALL, 4), STATUS_INVALID);
    ck_assert_int_eq(ask_get(2, 0, SMALL), STATUS_NOT_FOUND);
    ck_assert_int_eq(ask_get(1, 1, 4096), STATUS_INVALID);
    ck_assert_int_eq(ask_get(1, 0, 100), STATUS_INVALID);
    ck_assert_int_eq(ask_get(1, 0, 8192), STATUS_INVALID);
    ck_assert_int_eq(ask_get(1, 8192, UINT32_MAX - 4095), STATUS_INVALID);
    ck_assert_int_eq(ask(NODE__REQUEST__OP_PUT, &(Node__Put)NODE__PUT__INIT), STATUS_INVALID);
    ck_assert_int_eq(ask(NODE__REQUEST__OP_GET, &(Node__Get)NODE__GET__INIT), STATUS_INVALID);
    ck_assert_int_eq(ask(NODE__REQUEST__OP_ADD_DISK, &(Node__AddDisk)NODE__ADD_DISK__INIT),
                     STATUS_INVALID);
    ck_assert_int_eq(ask(NODE__REQUEST__OP__NOT_SET, NULL), STATUS_UNSUPPORTED);
    rig.disk = id_random();
    ck_assert_int_eq(ask_get(1, 0, SMALL), STATUS_OFFLINE);
}

START_TEST(a_relay_of_the_wrong_length_is_refused)
{
    uint32_t counts[LATENCY_COUNTS + 1] = {0};
    Node__Relay relay = NODE__RELAY__INIT;

    start_node();
    relay.counts = counts;
    relay.n_counts = LATENCY_COUNTS + 1;
    ck_assert_int_eq(ask(NODE__REQUEST__OP_RELAY, &relay), STATUS_INVALID);
    relay.n_counts = LATENCY_COUNTS;
    ASSERT_OK(ask(NODE__REQUEST__OP_RELAY, &relay));
}
END_TEST

/* Returns how many copies the pages held, having checked their order. */
static size_t list_in_pages(Node__List list)
{
    Node__Copy after = NODE__COPY__INIT;
    struct copy_key last = {0};
    size_t count = 0;

    do {
        ASSERT_OK(ask(NODE__REQUEST__OP_LIST, &list));
        ck_assert_uint_le(rig.reply->n_entries, list.limit);
        for (size_t i = 0; i < rig.reply->n_entries; i++, count++) {
            struct copy_key key = key_of(rig.reply->entries[i]->copy->serial);
            ck_assert_int_lt(copy_key_compare(&last, &key), 0);
            ck_assert_uint_eq(rig.reply->entries[i]->length, 100 + key.serial);
            last = key;
        }
        after = *copy_of(last.serial);
        list.after = &after;
    } while (rig.reply->more);
    return count;
}

START_TEST(list_and_verify_show_what_the_disk_holds)
{
    start_node();
    for (uint32_t i = 0; i < 21; i++)
        ASSERT_OK(ask_put(i, 100 + i, 0));
    ASSERT_OK(ask_delete(20, 0, 0));

    Node__List list = NODE__LIST__INIT;
    list.limit = 4;
    ck_assert_uint_eq(list_in_pages(list), 20);
    list.leases = (uint64_t[]){99, key_of(1).lease, 3};
    list.n_leases = 3;
    ck_assert_uint_eq(list_in_pages(list), 10);

    run_shell("printf xx | dd of=$(ls disk/*.data) bs=1 seek=150 conv=notrunc status=none");
    Node__Verify verify = NODE__VERIFY__INIT;
    verify.copies = (Node__Copy *[]){copy_of(0), copy_of(1), copy_of(20)};
    verify.n_copies = 3;
    ASSERT_OK(ask(NODE__REQUEST__OP_VERIFY, &verify));
    struct slice payload = payload_of(1, 101);
    ck_assert_int_eq(rig.reply->entries[0]->status, STATUS_CORRUPT);
    ck_assert_int_eq(rig.reply->entries[1]->status, STATUS_OK);
    ck_assert_uint_eq(rig.reply->entries[1]->checksum, checksum_fragment(0, payload.data, 101));
    ck_assert_int_eq(rig.reply->entries[2]->status, STATUS_NOT_FOUND);
    slice_unref(&payload);

    ASSERT_OK(ask(NODE__REQUEST__OP_COMPACT, &(Node__Compact)NODE__COMPACT__INIT));
    ck_assert_uint_eq(report_on("disk")->dead_bytes, 0);
}

START_TEST(a_watermark_of_another_shard_is_refused)
{
    Node__Watermark watermark = NODE__WATERMARK__INIT;
    Node__Status status = NODE__STATUS__INIT;
    Node__Delete message = NODE__DELETE__INIT;
    watermark.epoch = 9;
    watermark.shard = 7;
    status.watermark = message.watermark = &watermark;
    start_node();
    ASSERT_OK(ask_put(1, SMALL, 0));

    ck_assert_int_eq(ask(NODE__REQUEST__OP_STATUS, &status), STATUS_UNSUPPORTED);
    ck_assert_ptr_nonnull(strstr(rig.reply->message, "shard 7"));
    message.copies = (Node__Copy *[]){copy_of(1)};
    message.n_copies = 1;
    ck_assert_int_eq(ask(NODE__REQUEST__OP_REMOVE, &message), STATUS_UNSUPPORTED);
    ASSERT_OK(ask_get(1, 0, SMALL));
    ck_assert_uint_eq(ask_status(0, 0)->watermark->epoch, 0);
}

START_TEST(an_old_catalog_deletes_nothing)
{
    start_node();
    ASSERT_OK(ask_put(1, SMALL, 0));
    ASSERT_OK(ask_delete(2, 2, 10));
    ck_assert_uint_eq(superblock_of("disk").watermark.sequence, 10);
    ask_status(3, 5);
    ck_assert_uint_eq(ask_status(2, 99)->watermark->sequence, 5);
    WAIT_UNTIL(superblock_of("disk").watermark.epoch == 3);

    uint64_t generation = superblock_of("disk").generation;
    ASSERT_OK(ask_delete(2, 3, 5));
    stop_node();
    ck_assert_uint_eq(superblock_of("disk").generation, generation);
    start_node();
    ck_assert_int_eq(ask_delete(1, 2, 100), STATUS_READ_ONLY);
    ASSERT_OK(ask_get(1, 0, SMALL));
    ASSERT_OK(ask_delete(1, 3, 1));
    ck_assert_int_eq(ask_get(1, 0, SMALL), STATUS_NOT_FOUND);
}

void unit_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, node_rig_set_up, node_rig_tear_down);
    tcase_add_test(tests, ranges_come_back_with_their_sums);
    tcase_add_test(tests, bad_requests_are_refused);
    tcase_add_test(tests, a_relay_of_the_wrong_length_is_refused);
    tcase_add_test(tests, list_and_verify_show_what_the_disk_holds);
    tcase_add_test(tests, a_watermark_of_another_shard_is_refused);
    tcase_add_test(tests, an_old_catalog_deletes_nothing);
}

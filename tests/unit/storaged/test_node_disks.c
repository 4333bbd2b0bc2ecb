/* Which disks and addresses a node serves, and what it remembers of them. */
#include <unistd.h>

#include "tests/unit/support/node_rig.h"

static enum status ask_listen(char *address, bool stop_it)
{
    Node__Listen listen = NODE__LISTEN__INIT;
    listen.address = address;
    listen.stop = stop_it;
    return ask(NODE__REQUEST__OP_LISTEN, &listen);
}

START_TEST(a_node_starts_whatever_its_disks_are)
{
    static const char *const names[] = {"blank", "missing", "foreign", "clone", "locked"};
    format_disk("foreign", id_random());
    format_disk("locked", rig.authority.cluster);
    struct disk *locked = open_disk("locked");
    run_shell("mkdir blank && cp -a disk clone");
    for (size_t i = 0; i < ARRAY_SIZE(names); i++)
        configure("node.disk", names[i]);
    start_node();

    ck_assert(is_online("disk"));
    assert_offline("blank", "have storectl format it");
    assert_offline("missing", "mount it");
    assert_offline("foreign", "foreign");
    assert_offline("clone", "clone of disk");
    ck_assert_uint_eq(report_on("clone")->id.len, 0);
    assert_offline("locked", "another process");
    ck_assert_int_eq(ask_add("clone", true), STATUS_EXISTS);
    ck_assert_int_eq(ask_add("blank", false), STATUS_EXISTS);
    rig.disk = id_random();
    ck_assert_int_eq(ask_add("foreign", false), STATUS_DENIED);
    ck_assert_int_eq(ask_add("blank", true), STATUS_NOT_FOUND);

    disk_close(locked);
    WAIT_UNTIL(is_online("locked"));
    run_shell("test ! -e missing && test -z \"$(ls -A blank)\"");
    struct superblock adopted = superblock_of("locked");
    ck_assert(id_equal(&adopted.node, &tls_identity(rig.node_tls)->id));
    ck_assert_str_eq(adopted.zone, "z9");
}

START_TEST(of_two_clones_the_newer_is_served)
{
    run_shell("cp -a disk newer");
    struct disk *newer = open_disk("newer");
    ASSERT_OK(put_fragment(newer, 1, SMALL));
    disk_close(newer);
    configure("node.disk", "newer");
    start_node();
    assert_offline("disk", "clone");
    ASSERT_OK(ask_get(1, 0, SMALL));
}

START_TEST(a_disk_that_moves_is_missed_and_found_again)
{
    configure("node.disk", "other");
    start_node();
    ASSERT_OK(ask_put(1, SMALL, 0));
    run_shell("mv disk other && mkdir disk");
    WAIT_UNTIL(is_online("other"));
    assert_offline("disk", "mount it");
    ASSERT_OK(ask_get(1, 0, SMALL));
    ck_assert_int_eq(rmdir("disk"), 0);
}

START_TEST(a_replaced_drive_is_formatted_only_on_request)
{
    start_node();
    ASSERT_OK(ask_put(1, SMALL, 0));
    run_shell("rm disk/*");
    struct id old = rig.disk;
    rig.disk = id_random();
    ASSERT_OK(ask_add("disk", false));
    ck_assert_mem_eq(rig.reply->report->disks[0]->id.data, rig.disk.bytes, ID_SIZE);
    ASSERT_OK(ask_put(2, SMALL, 0));
    rig.disk = old;
    ck_assert_int_eq(ask_get(1, 0, SMALL), STATUS_OFFLINE);
}

START_TEST(added_and_removed_disks_are_remembered)
{
    start_node();
    ASSERT_OK(ask(NODE__REQUEST__OP_REMOVE_DISK, &(Node__RemoveDisk)NODE__REMOVE_DISK__INIT));
    ASSERT_OK(ask(NODE__REQUEST__OP_REMOVE_DISK, &(Node__RemoveDisk)NODE__REMOVE_DISK__INIT));
    struct id first = rig.disk;
    rig.disk = id_random();
    ck_assert_int_eq(ask_add("disk", false), STATUS_EXISTS);
    ASSERT_OK(ask_add("new/second", false));
    run_shell("ln -s new/second link");
    ASSERT_OK(ask_add("link/.././/second/", false));
    ASSERT_OK(ask_put(1, SMALL, 0));

    stop_node();
    start_node();
    ck_assert_uint_eq(ask_status(0, 0)->n_disks, 1);
    ASSERT_OK(ask_get(1, 0, SMALL));
    rig.disk = first;
    ASSERT_OK(ask_add("disk", true));
    stop_node();
    start_node();
    ck_assert(is_online("disk") && is_online("second"));
}

START_TEST(changed_addresses_are_remembered)
{
    char *first = rig.config.node.listen.items[0];
    char second[ADDRESS_TEXT_SIZE];
    start_node();
    int fd = reserve_address(&rig.address, second);
    ck_assert_int_eq(ask_listen(first, true), STATUS_INVALID);
    ck_assert_int_ne(ask_listen((char *)"127.0.0.1:port", false), STATUS_OK);
    ASSERT_OK(ask_listen(second, false));
    ASSERT_OK(ask_listen(first, true));

    stop_node();
    start_node();
    ck_assert(is_online("disk"));
    ck_assert_int_eq(listen(rig.reserved_fd, 1), 0);
    close(fd);
}

void unit_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, node_rig_set_up, node_rig_tear_down);
    tcase_add_test(tests, a_node_starts_whatever_its_disks_are);
    tcase_add_test(tests, of_two_clones_the_newer_is_served);
    tcase_add_test(tests, a_disk_that_moves_is_missed_and_found_again);
    tcase_add_test(tests, a_replaced_drive_is_formatted_only_on_request);
    tcase_add_test(tests, added_and_removed_disks_are_remembered);
    tcase_add_test(tests, changed_addresses_are_remembered);
}

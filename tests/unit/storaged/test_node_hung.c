/* A node with a disk that stops answering. */
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "tests/unit/support/node_rig.h"

static size_t endings[STATUS_COUNT]; /* of the requests that nothing waits for */
static atomic_bool hangs;

/* These stand in for libc's, and wait while the directory "sick" hangs. They sync nothing, so that
 * no other disk passes a short node.disk_timeout on a busy machine. */
int fdatasync(int fd) /* NOLINT(readability-inconsistent-declaration-parameter-name) */
{
    char link[32];
    char path[PATH_MAX] = "";
    snprintf(link, sizeof link, "/proc/self/fd/%d", fd);
    while (hangs && readlink(link, path, sizeof path - 1) > 0 && strstr(path, "/sick/"))
        clock_sleep_ms(2);
    return 0;
}

int fsync(int fd)
{
    return fdatasync(fd);
}

static void count_ending(enum status status, const Node__Reply *reply, struct slice payload,
                         void *arg)
{
    (void)reply;
    (void)payload;
    (void)arg;
    endings[status]++;
}

/* Returns the id of a second disk. */
static struct id add_sick_disk(const char *timeout)
{
    configure("node.disk", "sick");
    configure("node.memory", "4M");
    configure("node.disk_timeout", timeout);
    return format_disk("sick", rig.authority.cluster);
}

static void send_puts_to(struct id disk, uint32_t count, size_t length)
{
    struct id usual = rig.disk;
    rig.disk = disk;
    for (uint32_t i = 0; i < count; i++)
        send_put(100 + i, length, 0, count_ending);
    rig.disk = usual;
}

static void assert_hung(const char *name)
{
    assert_offline(name, "node.disk_timeout");
    ck_assert(report_on(name)->hung);
}

/* In bulk, and in requests that are small enough for the node's reserve. */
START_TEST(a_stuck_disk_leaves_memory_for_the_others)
{
    uint32_t count = _i ? 300 : 30;
    struct id sick = add_sick_disk("1h");
    start_node();
    hangs = true;
    send_puts_to(sick, count, _i ? 100 * KIB : MIB);
    for (uint32_t i = 0; i < 8; i++) {
        ASSERT_OK(ask_put(i, MIB, 0));
        ASSERT_OK(ask_get(i, 0, MIB));
    }
    hangs = false;
    WAIT_UNTIL(is_online("sick") && endings[STATUS_OK] + endings[STATUS_OFFLINE] == count);
    ck_assert_uint_eq(endings[STATUS_OK], count);
    ck_assert_uint_eq(report_on("sick")->copies, count);
}

START_TEST(the_requests_that_wait_for_a_stuck_disk_fail_once_it_is_hung)
{
    struct id sick = add_sick_disk("2s");
    start_node();
    hangs = true;
    send_puts_to(sick, 12, MIB);
    WAIT_UNTIL(report_on("sick")->hung && endings[STATUS_OFFLINE] == 12);
    hangs = false;
    WAIT_UNTIL(is_online("sick"));
}

START_TEST(a_busy_disk_is_asked_again_and_refuses_nothing)
{
    struct id busy = add_sick_disk("1h");
    start_node();
    send_puts_to(busy, 12, MIB);
    WAIT_UNTIL(is_online("sick") && endings[STATUS_OK] + endings[STATUS_OFFLINE] == 12);
    ck_assert_uint_eq(endings[STATUS_OK], 12);
}

/* The one put is larger than all of node.memory. */
START_TEST(a_hung_disk_is_left_out_and_taken_back)
{
    struct id sick = add_sick_disk("1s");
    start_node();
    hangs = true;
    send_puts_to(sick, 1, 5 * MIB);
    WAIT_UNTIL(report_on("sick")->hung && endings[STATUS_OFFLINE] == 1);
    assert_hung("sick");
    ck_assert_mem_eq(report_on("sick")->id.data, sick.bytes, ID_SIZE);
    WAIT_UNTIL(ask_put(1, MIB, 0) == STATUS_OK);

    rig.disk = sick;
    ck_assert_int_eq(ask(NODE__REQUEST__OP_LIST, &(Node__List)NODE__LIST__INIT), STATUS_OFFLINE);
    ck_assert_int_eq(ask_add("sick", true), STATUS_OFFLINE);
    hangs = false;
    WAIT_UNTIL(is_online("sick"));
    ck_assert_uint_eq(report_on("sick")->copies, 1);
    WAIT_UNTIL(ask_put(2, SMALL, 0) == STATUS_OK);
}

START_TEST(a_node_starts_without_a_hung_disk)
{
    struct id sick = add_sick_disk("1s");
    struct disk *disk = open_disk("sick");
    disk_raise_watermark(disk, (struct watermark){4, 5});
    disk_close(disk);
    hangs = true;
    start_node();
    assert_hung("sick");
    ck_assert_uint_eq(ask_status(0, 0)->watermark->epoch, 4);
    WAIT_UNTIL(ask_put(1, SMALL, 0) == STATUS_OK);

    hangs = false;
    rig.disk = sick;
    WAIT_UNTIL(ask_put(2, SMALL, 0) == STATUS_OK);
}

START_TEST(disks_come_and_go_while_one_is_hung)
{
    struct id sick = add_sick_disk("1s");
    start_node();
    hangs = true;
    send_puts_to(sick, 3, SMALL);
    WAIT_UNTIL(report_on("sick")->hung);

    rig.disk = id_random();
    ck_assert_int_eq(ask_add("sick/deeper", false), STATUS_OFFLINE);
    ck_assert_ptr_null(report_on("deeper"));
    WAIT_UNTIL(ask_add("new", false) == STATUS_OK);
    rig.disk = sick;
    ASSERT_OK(ask(NODE__REQUEST__OP_REMOVE_DISK, &(Node__RemoveDisk)NODE__REMOVE_DISK__INIT));
    ck_assert_ptr_null(report_on("sick"));

    hangs = false;
    WAIT_UNTIL(ask_add("sick", true) == STATUS_OK);
}

void unit_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, node_rig_set_up, node_rig_tear_down);
    tcase_add_loop_test(tests, a_stuck_disk_leaves_memory_for_the_others, 0, 2);
    tcase_add_test(tests, the_requests_that_wait_for_a_stuck_disk_fail_once_it_is_hung);
    tcase_add_test(tests, a_busy_disk_is_asked_again_and_refuses_nothing);
    tcase_add_test(tests, a_hung_disk_is_left_out_and_taken_back);
    tcase_add_test(tests, a_node_starts_without_a_hung_disk);
    tcase_add_test(tests, disks_come_and_go_while_one_is_hung);
}

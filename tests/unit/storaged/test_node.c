/* A whole node, asked over TLS as gateways and repaird ask it. */
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "common/codec/checksum.h"
#include "storaged/node.h"
#include "tests/unit/support/net_rig.h"
#include "tests/unit/support/storaged_rig.h"

static struct {
    struct rig_authority authority;
    struct config config;
    struct tls *node_tls;
    struct tls *client_tls;
    struct loop *loop;
    struct node node;
    struct rpc_client *client;
    struct address address;
    int reserved_fd;
    struct id disk;

    bool answered;
    enum status status;
    Node__Reply *reply;
    struct slice payload;
    size_t endings[STATUS_COUNT]; /* of the requests that nothing waits for */
} test;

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

/* A bound socket that does not listen keeps a port from other programs, but not from the node. */
static int reserve_address(struct address *address, char text[ADDRESS_TEXT_SIZE])
{
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    ASSERT_OK(address_parse("127.0.0.1", address, NULL));
    setsockopt(fd, SOL_SOCKET, SO_REUSEADDR, &(int){1}, sizeof(int));
    ck_assert_int_eq(bind(fd, (struct sockaddr *)&address->storage, address->length), 0);
    getsockname(fd, (struct sockaddr *)&address->storage, &address->length);
    address_format(address, text);
    return fd;
}

static void ignore_change(const struct id *node, bool up, void *arg)
{
    (void)node;
    (void)up;
    (void)arg;
}

static void start(void)
{
    struct error error;
    ck_assert_msg(node_start(&test.node, test.loop, &test.config, test.node_tls, &error) ==
                      STATUS_OK,
                  "%s", error.message);
    test.client =
        rpc_client_new(test.loop, test.client_tls, &test.config.tuning, ignore_change, NULL);
    rpc_client_set_node(test.client, &tls_identity(test.node_tls)->id,
                        &(struct rpc_path_spec){.remote = test.address, .weight = 1}, 1);
}

static void stop(void)
{
    rpc_client_free(test.client);
    ck_assert(node_stop(&test.node));
}

static void configure(const char *key, const char *value)
{
    ASSERT_OK(config_set(&test.config, key, value, NULL));
}

static struct id format_disk(const char *path, struct id cluster)
{
    struct superblock superblock = some_superblock(0);
    superblock.cluster = cluster;
    ASSERT_OK(disk_format(path, &superblock, NULL));
    return superblock.disk;
}

static void set_up(void)
{
    char address[ADDRESS_TEXT_SIZE];
    enter_scratch();
    rig_authority_create(&test.authority);
    rig_issue(&test.config, &test.authority, &test.authority, ROLE_NODE);
    ASSERT_OK(tls_load(&test.config, ROLE_NODE, &test.node_tls, NULL));
    test.client_tls = rig_tls(&test.authority, &test.authority, ROLE_REPAIRD);
    test.loop = loop_new();
    test.reserved_fd = reserve_address(&test.address, address);
    test.disk = format_disk("disk", test.authority.cluster);
    configure("node.zone", "z9");
    configure("node.state_dir", "state");
    configure("node.listen", address);
    configure("node.disk", "disk");
    configure("multipath.silence", "60s");
}

static void forget_reply(void)
{
    node__reply__free_unpacked(test.reply, NULL);
    slice_unref(&test.payload);
    test.reply = NULL;
    test.answered = false;
}

static void tear_down(void)
{
    stop();
    forget_reply();
    loop_free(test.loop);
    tls_free(test.node_tls);
    tls_free(test.client_tls);
    config_free(&test.config);
    close(test.reserved_fd);
}

static void on_reply(enum status status, const Node__Reply *reply, struct slice payload, void *arg)
{
    (void)arg;
    ck_assert_msg(reply, "no reply: %s", status_text(status));
    uint8_t *packed = xmalloc(node__reply__get_packed_size(reply) + 1);
    test.reply = node__reply__unpack(NULL, node__reply__pack(reply, packed), packed);
    free(packed);
    test.payload = slice_ref(payload);
    test.status = status;
    test.answered = true;
}

/* Every member of the request's union is a pointer to a message. */
static void send_request(Node__Request__OpCase op, void *message, struct slice payload,
                         rpc_done_cb *done)
{
    Node__Request request = NODE__REQUEST__INIT;
    request.disk = (ProtobufCBinaryData){ID_SIZE, test.disk.bytes};
    request.op_case = op;
    request.put = message;
    rpc_call(test.client, &tls_identity(test.node_tls)->id, &request,
             &(struct rpc_options){.payload = payload, .timeout_ms = PATIENCE_MS}, done, NULL);
}

static enum status await_reply(void)
{
    while (!test.answered)
        loop_run_once(test.loop);
    return test.status;
}

static enum status ask(Node__Request__OpCase op, void *message)
{
    forget_reply();
    send_request(op, message, (struct slice){0}, on_reply);
    return await_reply();
}

/* It lasts for the next few calls. */
static Node__Copy *copy_of(uint32_t number)
{
    static struct copy_key keys[4];
    static Node__Copy copies[4];
    static size_t next;

    next = (next + 1) % ARRAY_SIZE(keys);
    keys[next] = key_of(number);
    copies[next] = (Node__Copy)NODE__COPY__INIT;
    copies[next].stripe = (ProtobufCBinaryData){ID_SIZE, keys[next].stripe.bytes};
    copies[next].position = keys[next].position;
    copies[next].lease = keys[next].lease;
    copies[next].serial = keys[next].serial;
    return &copies[next];
}

static void send_put(uint32_t number, size_t length, size_t missing_sum_bytes, rpc_done_cb *done)
{
    struct pending pending;
    prepare_put(&pending, number, payload_of(number, length));
    struct put *source = &pending.job.put;
    Node__Shape shape = NODE__SHAPE__INIT;
    Node__Put put = NODE__PUT__INIT;
    put.copy = copy_of(number);
    put.shape = &shape;
    put.checksum = source->checksum;
    put.block_sums = (ProtobufCBinaryData){
        block_count(length) * BLOCK_SUM_BYTES - missing_sum_bytes, (uint8_t *)source->sums};
    send_request(NODE__REQUEST__OP_PUT, &put, source->payload, done);
    slice_unref(&source->payload);
    free(put.block_sums.data);
}

static enum status ask_put(uint32_t number, size_t length, size_t missing_sum_bytes)
{
    forget_reply();
    send_put(number, length, missing_sum_bytes, on_reply);
    return await_reply();
}

static enum status ask_get(uint32_t number, uint32_t offset, uint32_t length)
{
    Node__Get get = NODE__GET__INIT;
    get.copy = copy_of(number);
    get.offset = offset;
    get.length = length;
    TRY(ask(NODE__REQUEST__OP_GET, &get));

    struct copy_key key = key_of(number);
    ck_assert_uint_eq(test.payload.length, length);
    ck_assert_uint_eq(test.reply->block_sums.len, block_count(length) * BLOCK_SUM_BYTES);
    ck_assert(block_sums_match(&key.stripe, key.position, offset, test.payload.data, length,
                               test.reply->block_sums.data));
    return STATUS_OK;
}

static enum status ask_delete(uint32_t number, uint64_t epoch, uint64_t sequence)
{
    Node__Watermark watermark = NODE__WATERMARK__INIT;
    watermark.epoch = epoch;
    watermark.sequence = sequence;
    Node__Delete message = NODE__DELETE__INIT;
    message.copies = (Node__Copy *[]){copy_of(number)};
    message.n_copies = 1;
    message.watermark = &watermark;
    return ask(NODE__REQUEST__OP_REMOVE, &message);
}

static const Node__NodeReport *ask_status(uint64_t epoch, uint64_t sequence)
{
    Node__Watermark watermark = NODE__WATERMARK__INIT;
    watermark.epoch = epoch;
    watermark.sequence = sequence;
    Node__Status status = NODE__STATUS__INIT;
    status.watermark = &watermark;
    ASSERT_OK(ask(NODE__REQUEST__OP_STATUS, &status));
    return test.reply->report;
}

/* NULL if the node does not list the directory. */
static const Node__DiskReport *report_on(const char *name)
{
    const Node__NodeReport *report = ask_status(0, 0);
    for (size_t i = 0; i < report->n_disks; i++)
        if (strcmp(strrchr(report->disks[i]->path, '/') + 1, name) == 0)
            return report->disks[i];
    return NULL;
}

static bool is_online(const char *name)
{
    return report_on(name)->state == NODE__DISK_REPORT__STATE__ONLINE;
}

static void assert_offline(const char *name, const char *reason)
{
    const Node__DiskReport *report = report_on(name);
    ck_assert_int_eq(report->state, NODE__DISK_REPORT__STATE__OFFLINE);
    ck_assert_msg(strstr(report->problem, reason), "%s", report->problem);
}

static enum status ask_add(const char *name, bool adopt)
{
    Node__AddDisk add = NODE__ADD_DISK__INIT;
    add.path = state_spell_path(name);
    add.adopt = adopt;
    enum status status = ask(NODE__REQUEST__OP_ADD_DISK, &add);
    free(add.path);
    return status;
}

static enum status ask_listen(char *address, bool stop_it)
{
    Node__Listen listen = NODE__LISTEN__INIT;
    listen.address = address;
    listen.stop = stop_it;
    return ask(NODE__REQUEST__OP_LISTEN, &listen);
}

static struct superblock superblock_of(const char *path)
{
    struct disk *disk;
    ASSERT_OK(disk_identify(path, true, &disk, NULL));
    struct superblock superblock = *disk_identity(disk);
    disk_close(disk);
    return superblock;
}

START_TEST(ranges_come_back_with_their_sums)
{
    start();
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
    start();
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
    test.disk = id_random();
    ck_assert_int_eq(ask_get(1, 0, SMALL), STATUS_OFFLINE);
}

START_TEST(a_relay_of_the_wrong_length_is_refused)
{
    uint32_t counts[LATENCY_COUNTS + 1] = {0};
    Node__Relay relay = NODE__RELAY__INIT;

    start();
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
        ck_assert_uint_le(test.reply->n_entries, list.limit);
        for (size_t i = 0; i < test.reply->n_entries; i++, count++) {
            struct copy_key key = key_of(test.reply->entries[i]->copy->serial);
            ck_assert_int_lt(copy_key_compare(&last, &key), 0);
            ck_assert_uint_eq(test.reply->entries[i]->length, 100 + key.serial);
            last = key;
        }
        after = *copy_of(last.serial);
        list.after = &after;
    } while (test.reply->more);
    return count;
}

START_TEST(list_and_verify_show_what_the_disk_holds)
{
    start();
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
    ck_assert_int_eq(test.reply->entries[0]->status, STATUS_CORRUPT);
    ck_assert_int_eq(test.reply->entries[1]->status, STATUS_OK);
    ck_assert_uint_eq(test.reply->entries[1]->checksum, checksum_fragment(0, payload.data, 101));
    ck_assert_int_eq(test.reply->entries[2]->status, STATUS_NOT_FOUND);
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
    start();
    ASSERT_OK(ask_put(1, SMALL, 0));

    ck_assert_int_eq(ask(NODE__REQUEST__OP_STATUS, &status), STATUS_UNSUPPORTED);
    ck_assert_ptr_nonnull(strstr(test.reply->message, "shard 7"));
    message.copies = (Node__Copy *[]){copy_of(1)};
    message.n_copies = 1;
    ck_assert_int_eq(ask(NODE__REQUEST__OP_REMOVE, &message), STATUS_UNSUPPORTED);
    ASSERT_OK(ask_get(1, 0, SMALL));
    ck_assert_uint_eq(ask_status(0, 0)->watermark->epoch, 0);
}

START_TEST(an_old_catalog_deletes_nothing)
{
    start();
    ASSERT_OK(ask_put(1, SMALL, 0));
    ASSERT_OK(ask_delete(2, 2, 10));
    ck_assert_uint_eq(superblock_of("disk").watermark.sequence, 10);
    ask_status(3, 5);
    ck_assert_uint_eq(ask_status(2, 99)->watermark->sequence, 5);
    WAIT_UNTIL(superblock_of("disk").watermark.epoch == 3);

    uint64_t generation = superblock_of("disk").generation;
    ASSERT_OK(ask_delete(2, 3, 5));
    stop();
    ck_assert_uint_eq(superblock_of("disk").generation, generation);
    start();
    ck_assert_int_eq(ask_delete(1, 2, 100), STATUS_READ_ONLY);
    ASSERT_OK(ask_get(1, 0, SMALL));
    ASSERT_OK(ask_delete(1, 3, 1));
    ck_assert_int_eq(ask_get(1, 0, SMALL), STATUS_NOT_FOUND);
}

START_TEST(a_node_starts_whatever_its_disks_are)
{
    static const char *const names[] = {"blank", "missing", "foreign", "clone", "locked"};
    format_disk("foreign", id_random());
    format_disk("locked", test.authority.cluster);
    struct disk *locked = open_disk("locked");
    run_shell("mkdir blank && cp -a disk clone");
    for (size_t i = 0; i < ARRAY_SIZE(names); i++)
        configure("node.disk", names[i]);
    start();

    ck_assert(is_online("disk"));
    assert_offline("blank", "have storectl format it");
    assert_offline("missing", "mount it");
    assert_offline("foreign", "foreign");
    assert_offline("clone", "clone of disk");
    ck_assert_uint_eq(report_on("clone")->id.len, 0);
    assert_offline("locked", "another process");
    ck_assert_int_eq(ask_add("clone", true), STATUS_EXISTS);
    ck_assert_int_eq(ask_add("blank", false), STATUS_EXISTS);
    test.disk = id_random();
    ck_assert_int_eq(ask_add("foreign", false), STATUS_DENIED);
    ck_assert_int_eq(ask_add("blank", true), STATUS_NOT_FOUND);

    disk_close(locked);
    WAIT_UNTIL(is_online("locked"));
    run_shell("test ! -e missing && test -z \"$(ls -A blank)\"");
    struct superblock adopted = superblock_of("locked");
    ck_assert(id_equal(&adopted.node, &tls_identity(test.node_tls)->id));
    ck_assert_str_eq(adopted.zone, "z9");
}

START_TEST(of_two_clones_the_newer_is_served)
{
    run_shell("cp -a disk newer");
    struct disk *newer = open_disk("newer");
    ASSERT_OK(put_fragment(newer, 1, SMALL));
    disk_close(newer);
    configure("node.disk", "newer");
    start();
    assert_offline("disk", "clone");
    ASSERT_OK(ask_get(1, 0, SMALL));
}

START_TEST(a_disk_that_moves_is_missed_and_found_again)
{
    configure("node.disk", "other");
    start();
    ASSERT_OK(ask_put(1, SMALL, 0));
    run_shell("mv disk other && mkdir disk");
    WAIT_UNTIL(is_online("other"));
    assert_offline("disk", "mount it");
    ASSERT_OK(ask_get(1, 0, SMALL));
    ck_assert_int_eq(rmdir("disk"), 0);
}

START_TEST(a_replaced_drive_is_formatted_only_on_request)
{
    start();
    ASSERT_OK(ask_put(1, SMALL, 0));
    run_shell("rm disk/*");
    struct id old = test.disk;
    test.disk = id_random();
    ASSERT_OK(ask_add("disk", false));
    ck_assert_mem_eq(test.reply->report->disks[0]->id.data, test.disk.bytes, ID_SIZE);
    ASSERT_OK(ask_put(2, SMALL, 0));
    test.disk = old;
    ck_assert_int_eq(ask_get(1, 0, SMALL), STATUS_OFFLINE);
}

START_TEST(added_and_removed_disks_are_remembered)
{
    start();
    ASSERT_OK(ask(NODE__REQUEST__OP_REMOVE_DISK, &(Node__RemoveDisk)NODE__REMOVE_DISK__INIT));
    ASSERT_OK(ask(NODE__REQUEST__OP_REMOVE_DISK, &(Node__RemoveDisk)NODE__REMOVE_DISK__INIT));
    struct id first = test.disk;
    test.disk = id_random();
    ck_assert_int_eq(ask_add("disk", false), STATUS_EXISTS);
    ASSERT_OK(ask_add("new/second", false));
    run_shell("ln -s new/second link");
    ASSERT_OK(ask_add("link/.././/second/", false));
    ASSERT_OK(ask_put(1, SMALL, 0));

    stop();
    start();
    ck_assert_uint_eq(ask_status(0, 0)->n_disks, 1);
    ASSERT_OK(ask_get(1, 0, SMALL));
    test.disk = first;
    ASSERT_OK(ask_add("disk", true));
    stop();
    start();
    ck_assert(is_online("disk") && is_online("second"));
}

START_TEST(changed_addresses_are_remembered)
{
    char *first = test.config.node.listen.items[0];
    char second[ADDRESS_TEXT_SIZE];
    start();
    int fd = reserve_address(&test.address, second);
    ck_assert_int_eq(ask_listen(first, true), STATUS_INVALID);
    ck_assert_int_ne(ask_listen((char *)"127.0.0.1:port", false), STATUS_OK);
    ASSERT_OK(ask_listen(second, false));
    ASSERT_OK(ask_listen(first, true));

    stop();
    start();
    ck_assert(is_online("disk"));
    ck_assert_int_eq(listen(test.reserved_fd, 1), 0);
    close(fd);
}

static void count_ending(enum status status, const Node__Reply *reply, struct slice payload,
                         void *arg)
{
    (void)reply;
    (void)payload;
    (void)arg;
    test.endings[status]++;
}

/* Returns the id of a second disk. */
static struct id add_sick_disk(const char *timeout)
{
    configure("node.disk", "sick");
    configure("node.memory", "4M");
    configure("node.disk_timeout", timeout);
    return format_disk("sick", test.authority.cluster);
}

static void send_puts_to(struct id disk, uint32_t count, size_t length)
{
    struct id usual = test.disk;
    test.disk = disk;
    for (uint32_t i = 0; i < count; i++)
        send_put(100 + i, length, 0, count_ending);
    test.disk = usual;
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
    start();
    hangs = true;
    send_puts_to(sick, count, _i ? 100 * KIB : MIB);
    for (uint32_t i = 0; i < 8; i++) {
        ASSERT_OK(ask_put(i, MIB, 0));
        ASSERT_OK(ask_get(i, 0, MIB));
    }
    hangs = false;
    WAIT_UNTIL(is_online("sick") &&
               test.endings[STATUS_OK] + test.endings[STATUS_OFFLINE] == count);
    ck_assert_uint_eq(test.endings[STATUS_OK], count);
    ck_assert_uint_eq(report_on("sick")->copies, count);
}

START_TEST(the_requests_that_wait_for_a_stuck_disk_fail_once_it_is_hung)
{
    struct id sick = add_sick_disk("2s");
    start();
    hangs = true;
    send_puts_to(sick, 12, MIB);
    WAIT_UNTIL(report_on("sick")->hung && test.endings[STATUS_OFFLINE] == 12);
    hangs = false;
    WAIT_UNTIL(is_online("sick"));
}

START_TEST(a_busy_disk_is_asked_again_and_refuses_nothing)
{
    struct id busy = add_sick_disk("1h");
    start();
    send_puts_to(busy, 12, MIB);
    WAIT_UNTIL(is_online("sick") && test.endings[STATUS_OK] + test.endings[STATUS_OFFLINE] == 12);
    ck_assert_uint_eq(test.endings[STATUS_OK], 12);
}

/* The one put is larger than all of node.memory. */
START_TEST(a_hung_disk_is_left_out_and_taken_back)
{
    struct id sick = add_sick_disk("1s");
    start();
    hangs = true;
    send_puts_to(sick, 1, 5 * MIB);
    WAIT_UNTIL(report_on("sick")->hung && test.endings[STATUS_OFFLINE] == 1);
    assert_hung("sick");
    ck_assert_mem_eq(report_on("sick")->id.data, sick.bytes, ID_SIZE);
    WAIT_UNTIL(ask_put(1, MIB, 0) == STATUS_OK);

    test.disk = sick;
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
    start();
    assert_hung("sick");
    ck_assert_uint_eq(ask_status(0, 0)->watermark->epoch, 4);
    WAIT_UNTIL(ask_put(1, SMALL, 0) == STATUS_OK);

    hangs = false;
    test.disk = sick;
    WAIT_UNTIL(ask_put(2, SMALL, 0) == STATUS_OK);
}

START_TEST(disks_come_and_go_while_one_is_hung)
{
    struct id sick = add_sick_disk("1s");
    start();
    hangs = true;
    send_puts_to(sick, 3, SMALL);
    WAIT_UNTIL(report_on("sick")->hung);

    test.disk = id_random();
    ck_assert_int_eq(ask_add("sick/deeper", false), STATUS_OFFLINE);
    ck_assert_ptr_null(report_on("deeper"));
    WAIT_UNTIL(ask_add("new", false) == STATUS_OK);
    test.disk = sick;
    ASSERT_OK(ask(NODE__REQUEST__OP_REMOVE_DISK, &(Node__RemoveDisk)NODE__REMOVE_DISK__INIT));
    ck_assert_ptr_null(report_on("sick"));

    hangs = false;
    WAIT_UNTIL(ask_add("sick", true) == STATUS_OK);
}

void unit_tests(TCase *tests)
{
    tcase_add_checked_fixture(tests, set_up, tear_down);
    tcase_add_test(tests, ranges_come_back_with_their_sums);
    tcase_add_test(tests, bad_requests_are_refused);
    tcase_add_test(tests, a_relay_of_the_wrong_length_is_refused);
    tcase_add_test(tests, list_and_verify_show_what_the_disk_holds);
    tcase_add_test(tests, a_watermark_of_another_shard_is_refused);
    tcase_add_test(tests, an_old_catalog_deletes_nothing);
    tcase_add_test(tests, a_node_starts_whatever_its_disks_are);
    tcase_add_test(tests, of_two_clones_the_newer_is_served);
    tcase_add_test(tests, a_disk_that_moves_is_missed_and_found_again);
    tcase_add_test(tests, a_replaced_drive_is_formatted_only_on_request);
    tcase_add_test(tests, added_and_removed_disks_are_remembered);
    tcase_add_test(tests, changed_addresses_are_remembered);
    tcase_add_loop_test(tests, a_stuck_disk_leaves_memory_for_the_others, 0, 2);
    tcase_add_test(tests, the_requests_that_wait_for_a_stuck_disk_fail_once_it_is_hung);
    tcase_add_test(tests, a_busy_disk_is_asked_again_and_refuses_nothing);
    tcase_add_test(tests, a_hung_disk_is_left_out_and_taken_back);
    tcase_add_test(tests, a_node_starts_without_a_hung_disk);
    tcase_add_test(tests, disks_come_and_go_while_one_is_hung);
}

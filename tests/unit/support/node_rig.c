#include "tests/unit/support/node_rig.h"

#include <unistd.h>

#include "common/codec/checksum.h"

struct node_rig rig;

int reserve_address(struct address *address, char text[ADDRESS_TEXT_SIZE])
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

void start_node(void)
{
    struct error error;
    ck_assert_msg(node_start(&rig.node, rig.loop, &rig.config, rig.node_tls, &error) == STATUS_OK,
                  "%s", error.message);
    rig.client = rpc_client_new(rig.loop, rig.client_tls, &rig.config.tuning, ignore_change, NULL);
    rpc_client_set_node(rig.client, &tls_identity(rig.node_tls)->id,
                        &(struct rpc_path_spec){.remote = rig.address, .weight = 1}, 1);
}

void stop_node(void)
{
    rpc_client_free(rig.client);
    ck_assert(node_stop(&rig.node));
}

void configure(const char *key, const char *value)
{
    ASSERT_OK(config_set(&rig.config, key, value, NULL));
}

struct id format_disk(const char *path, struct id cluster)
{
    struct superblock superblock = some_superblock(0);
    superblock.cluster = cluster;
    ASSERT_OK(disk_format(path, &superblock, NULL));
    return superblock.disk;
}

void node_rig_set_up(void)
{
    char address[ADDRESS_TEXT_SIZE];
    enter_scratch();
    rig_authority_create(&rig.authority);
    rig_issue(&rig.config, &rig.authority, &rig.authority, ROLE_NODE);
    ASSERT_OK(tls_load(&rig.config, ROLE_NODE, &rig.node_tls, NULL));
    rig.client_tls = rig_tls(&rig.authority, &rig.authority, ROLE_REPAIRD);
    rig.loop = loop_new();
    rig.reserved_fd = reserve_address(&rig.address, address);
    rig.disk = format_disk("disk", rig.authority.cluster);
    configure("node.zone", "z9");
    configure("node.state_dir", "state");
    configure("node.listen", address);
    configure("node.disk", "disk");
    configure("multipath.silence", "60s");
}

static void forget_reply(void)
{
    node__reply__free_unpacked(rig.reply, NULL);
    slice_unref(&rig.payload);
    rig.reply = NULL;
    rig.answered = false;
}

void node_rig_tear_down(void)
{
    stop_node();
    forget_reply();
    loop_free(rig.loop);
    tls_free(rig.node_tls);
    tls_free(rig.client_tls);
    config_free(&rig.config);
    close(rig.reserved_fd);
}

static void on_reply(enum status status, const Node__Reply *reply, struct slice payload, void *arg)
{
    (void)arg;
    ck_assert_msg(reply, "no reply: %s", status_text(status));
    uint8_t *packed = xmalloc(node__reply__get_packed_size(reply) + 1);
    rig.reply = node__reply__unpack(NULL, node__reply__pack(reply, packed), packed);
    free(packed);
    rig.payload = slice_ref(payload);
    rig.status = status;
    rig.answered = true;
}

/* Every member of the request's union is a pointer to a message. */
static void send_request(Node__Request__OpCase op, void *message, struct slice payload,
                         rpc_done_cb *done)
{
    Node__Request request = NODE__REQUEST__INIT;
    request.disk = (ProtobufCBinaryData){ID_SIZE, rig.disk.bytes};
    request.op_case = op;
    request.put = message;
    rpc_call(rig.client, &tls_identity(rig.node_tls)->id, &request,
             &(struct rpc_options){.payload = payload, .timeout_ms = PATIENCE_MS}, done, NULL);
}

static enum status await_reply(void)
{
    while (!rig.answered)
        loop_run_once(rig.loop);
    return rig.status;
}

enum status ask(Node__Request__OpCase op, void *message)
{
    forget_reply();
    send_request(op, message, (struct slice){0}, on_reply);
    return await_reply();
}

Node__Copy *copy_of(uint32_t number)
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

void send_put(uint32_t number, size_t length, size_t missing_sum_bytes, rpc_done_cb *done)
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

enum status ask_put(uint32_t number, size_t length, size_t missing_sum_bytes)
{
    forget_reply();
    send_put(number, length, missing_sum_bytes, on_reply);
    return await_reply();
}

enum status ask_get(uint32_t number, uint32_t offset, uint32_t length)
{
    Node__Get get = NODE__GET__INIT;
    get.copy = copy_of(number);
    get.offset = offset;
    get.length = length;
    TRY(ask(NODE__REQUEST__OP_GET, &get));

    struct copy_key key = key_of(number);
    ck_assert_uint_eq(rig.payload.length, length);
    ck_assert_uint_eq(rig.reply->block_sums.len, block_count(length) * BLOCK_SUM_BYTES);
    ck_assert(block_sums_match(&key.stripe, key.position, offset, rig.payload.data, length,
                               rig.reply->block_sums.data));
    return STATUS_OK;
}

enum status ask_delete(uint32_t number, uint64_t epoch, uint64_t sequence)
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

const Node__NodeReport *ask_status(uint64_t epoch, uint64_t sequence)
{
    Node__Watermark watermark = NODE__WATERMARK__INIT;
    watermark.epoch = epoch;
    watermark.sequence = sequence;
    Node__Status status = NODE__STATUS__INIT;
    status.watermark = &watermark;
    ASSERT_OK(ask(NODE__REQUEST__OP_STATUS, &status));
    return rig.reply->report;
}

const Node__DiskReport *report_on(const char *name)
{
    const Node__NodeReport *report = ask_status(0, 0);
    for (size_t i = 0; i < report->n_disks; i++)
        if (strcmp(strrchr(report->disks[i]->path, '/') + 1, name) == 0)
            return report->disks[i];
    return NULL;
}

bool is_online(const char *name)
{
    return report_on(name)->state == NODE__DISK_REPORT__STATE__ONLINE;
}

void assert_offline(const char *name, const char *reason)
{
    const Node__DiskReport *report = report_on(name);
    ck_assert_int_eq(report->state, NODE__DISK_REPORT__STATE__OFFLINE);
    ck_assert_msg(strstr(report->problem, reason), "%s", report->problem);
}

enum status ask_add(const char *name, bool adopt)
{
    Node__AddDisk add = NODE__ADD_DISK__INIT;
    add.path = state_spell_path(name);
    add.adopt = adopt;
    enum status status = ask(NODE__REQUEST__OP_ADD_DISK, &add);
    free(add.path);
    return status;
}

struct superblock superblock_of(const char *path)
{
    struct disk *disk;
    ASSERT_OK(disk_identify(path, true, &disk, NULL));
    struct superblock superblock = *disk_identity(disk);
    disk_close(disk);
    return superblock;
}

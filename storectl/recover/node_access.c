/* ask every node for its disks -> write the scratch catalog -> open a store on it */
#include "storectl/recover/node_access.h"

#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/journal/restore.h"
#include "storectl/dev/process.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"

enum {
    STATUS_TIMEOUT_MS = 10000,
    RETRY_MS = 20,
    PATIENCE_MS = 2000,
    STARTING_PATIENCE_MS = 90000,
    STORE_MEMORY_BYTES = 16 << 20 /* for uploads and downloads, of which there are none */
};

struct roll_call {
    struct node_access *access;
    const struct site *site;
    struct rpc_client *rpc;
    struct question *questions;
    size_t count;
    size_t pending;
    uint64_t started_ms;
};

struct question {
    struct roll_call *call;
    const struct site_node *node;
    struct timer *retry;
    bool answered;
    uint32_t shard; /* of its watermark */
};

static void take_report(struct node_access *access, const struct site_node *node,
                        const Node__NodeReport *report)
{
    if (report->watermark) {
        struct watermark told = {report->watermark->epoch, report->watermark->sequence};
        if (watermark_after(told, access->watermark))
            access->watermark = told;
    }
    for (size_t i = 0; i < report->n_disks; i++) {
        const Node__DiskReport *disk = report->disks[i];
        struct id uuid;
        if (disk->state != NODE__DISK_REPORT__STATE__OFFLINE &&
            id_from_bytes(&uuid, disk->id.data, disk->id.len) &&
            !node_access_has_disk(access, &uuid))
            *ARRAY_PUSH(access->disks, access->disk_count) =
                (struct reached_disk){.uuid = uuid, .node = node->identity.id};
    }
}

static bool is_worth_waiting_for(const struct question *question)
{
    const struct site_node *node = question->node;
    uint64_t waited_ms = clock_now_ms() - question->call->started_ms;

    if (interrupted())
        return false;
    if (!node->is_starting)
        return waited_ms < PATIENCE_MS;
    return waited_ms < STARTING_PATIENCE_MS &&
           process_state(question->call->site, node->identity.name) == PROCESS_RUNNING;
}

static void on_status(enum status status, const Node__Reply *reply, struct slice payload, void *arg)
{
    (void)payload;
    struct question *question = arg;

    question->answered = status == STATUS_OK && reply->report;
    if (!question->answered && is_worth_waiting_for(question)) {
        timer_start_ms(question->retry, RETRY_MS);
        return;
    }
    if (question->answered && reply->report->watermark)
        question->shard = reply->report->watermark->shard;
    if (question->answered)
        take_report(question->call->access, question->node, reply->report);
    else
        complain("warning: node %s does not answer: %s", question->node->identity.name,
                 status_text(status));
    question->call->pending--;
}

static void ask(void *arg)
{
    struct question *question = arg;
    Node__Status status = NODE__STATUS__INIT;
    Node__Request request = NODE__REQUEST__INIT;

    request.op_case = NODE__REQUEST__OP_STATUS;
    request.status = &status;
    rpc_call(question->call->rpc, &question->node->identity.id, &request,
             &(struct rpc_options){.timeout_ms = STATUS_TIMEOUT_MS}, on_status, question);
}

/* All at once, and before the nodes' time to answer starts. */
static void look_up_names(const struct roster *roster)
{
    const struct site_node *end = roster->nodes + roster->node_count;

    for (const struct site_node *node = roster->nodes; node < end; node++) {
        for (size_t i = 0; i < node->addresses.count; i++)
            address_refresh(node->addresses.items[i]);
    }
    for (const struct site_node *node = roster->nodes; node < end; node++) {
        for (size_t i = 0; i < node->addresses.count; i++) {
            struct address address;
            struct error error;
            if (address_resolve(node->addresses.items[i], UINT64_MAX, 0, &address, &error) !=
                STATUS_OK)
                complain("warning: node %s: %s", node->identity.name, error.message);
        }
    }
}

static void introduce(struct rpc_client *rpc, const struct site_node *node)
{
    struct rpc_path_spec paths[RPC_MAX_PATHS];
    size_t count = MIN(node->addresses.count, RPC_MAX_PATHS);

    for (size_t i = 0; i < count; i++)
        paths[i] = rpc_path_spec_of(node->addresses.items[i], "", 1);
    rpc_client_set_node(rpc, &node->identity.id, paths, count);
}

static enum status call_roll(struct roll_call *call, const struct roster *roster,
                             struct error *error)
{
    struct node_access *access = call->access;
    struct tls *tls;
    TRY(tls_load(&access->config, ROLE_REPAIRD, &tls, error));
    access->cluster_id = tls_identity(tls)->cluster;

    look_up_names(roster);
    call->rpc = rpc_client_new(access->loop, tls, &access->config.tuning, NULL, NULL);
    call->started_ms = clock_now_ms();
    call->pending = call->count;
    for (size_t i = 0; i < call->count; i++) {
        struct question *question = &call->questions[i];
        *question = (struct question){call, &roster->nodes[i],
                                      .retry = timer_new(access->loop, ask, question)};
        introduce(call->rpc, question->node);
        ask(question);
    }
    while (call->pending > 0)
        loop_run_once(access->loop);

    for (size_t i = 0; i < call->count; i++)
        timer_free(call->questions[i].retry);
    rpc_client_free(call->rpc);
    tls_free(tls);
    for (size_t i = 0; i < call->count; i++) {
        if (call->questions[i].shard != 0)
            return error_set(error, STATUS_UNSUPPORTED,
                             "node %s has a watermark of catalog shard %" PRIu32
                             ", and this build knows only shard 0: upgrade stripestore",
                             roster->nodes[i].identity.name, call->questions[i].shard);
    }
    if (access->disk_count == 0)
        return error_set(error, STATUS_UNAVAILABLE,
                         "no node answers with a disk. Start the nodes, or name their addresses "
                         "with --address");
    return STATUS_OK;
}

static enum status insert_nodes(struct db *db, const struct roll_call *call)
{
    for (size_t i = 0; i < call->count; i++) {
        const struct site_node *node = call->questions[i].node;
        uint32_t id;
        if (!call->questions[i].answered)
            continue;
        TRY(node_insert(db, &node->identity.id, node->identity.name, "", &id));
        for (size_t j = 0; j < MIN(node->addresses.count, RPC_MAX_PATHS); j++)
            TRY(path_set(db, id, &(struct map_path){node->addresses.items[j], NULL, 1}));
    }
    return STATUS_OK;
}

static enum status fill_scratch(struct db *db, void *arg)
{
    const struct roll_call *call = arg;
    const struct node_access *access = call->access;

    TRY(insert_nodes(db, call));
    for (size_t i = 0; i < access->disk_count; i++) {
        uint32_t node;
        uint32_t disk;
        TRY(node_find(db, &access->disks[i].node, &node));
        TRY(disk_insert(db, &access->disks[i].uuid, node, "", DISK_ACTIVE, &disk));
    }
    for (size_t i = 0; i < access->keyring.count; i++) {
        struct master_key_row key = master_key_describe(&access->keyring.keys[i]);
        TRY(master_key_store(db, &key));
    }
    return restore_fence_for_good(db);
}

static enum status write_scratch(struct roll_call *call, struct error *error)
{
    struct catalog *catalog;
    TRY(catalog_create(call->access->config.catalog.url, &call->access->cluster_id, 0, &catalog,
                       error));

    enum status status = catalog_write_wait(catalog, fill_scratch, call);
    catalog_close(catalog);
    if (status != STATUS_OK)
        return error_set(error, status, "cannot list the nodes in a scratch catalog: %s",
                         status_text(status));
    return STATUS_OK;
}

static void mark_done(void *flag)
{
    *(bool *)flag = true;
}

static enum status open_store(struct node_access *access, struct error *error)
{
    bool refreshed = false;

    TRY(cluster_open(&access->config, ROLE_REPAIRD, &access->cluster, error));
    access->store = store_open(access->cluster, access->loop, STORE_MEMORY_BYTES);
    store_refresh(access->store, mark_done, &refreshed);
    while (!refreshed)
        loop_run_once(access->loop);
    loop_start(access->loop, "recover");
    return STATUS_OK;
}

static enum status load_keys(struct node_access *access, const struct config *config,
                             struct error *error)
{
    struct vault *vault;

    access->key_file = config->master_key_file;
    TRY(vault_open(config, &vault, error));
    enum status status = keyring_load_unwrapped(access->key_file, vault, &access->keyring, error);
    vault_close(vault);
    if (status == STATUS_OK)
        return STATUS_OK;
    return error_set(
        error, STATUS_DENIED, "%s. %s: the disks cannot be read without them", error->message,
        access->keyring.wrapped_count > 0 ? "The KMS must unwrap the master keys"
                                          : "Restore the master keys from their backup");
}

enum status node_access_open(struct node_access *access, const struct site *site,
                             const struct roster *roster, const char *directory,
                             struct error *error)
{
    TRY(load_keys(access, &roster->config, error));

    /* All but the URL is borrowed. */
    access->config = roster->config;
    access->config.catalog.url = xasprintf("sqlite:%s/nodes.db", directory);
    access->loop = loop_new();

    struct roll_call call = {access, site, .count = roster->node_count};
    call.questions = xcalloc(call.count, sizeof *call.questions);
    enum status status = call_roll(&call, roster, error);
    if (status == STATUS_OK)
        status = write_scratch(&call, error);
    free(call.questions);
    return status == STATUS_OK ? open_store(access, error) : status;
}

void node_access_close(struct node_access *access)
{
    if (access->store) {
        loop_join(access->loop);
        store_close(access->store);
    }
    if (access->cluster)
        cluster_close(access->cluster);
    if (access->loop)
        loop_free(access->loop);
    keyring_free(&access->keyring);
    free(access->config.catalog.url);
    free(access->disks);
}

bool node_access_has_disk(const struct node_access *access, const struct id *uuid)
{
    for (size_t i = 0; i < access->disk_count; i++) {
        if (id_equal(&access->disks[i].uuid, uuid))
            return !access->disks[i].failed;
    }
    return false;
}

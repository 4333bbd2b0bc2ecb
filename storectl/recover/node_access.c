/* ask every node for its disks -> write the scratch catalog -> open a store on it */
#include "storectl/recover/node_access.h"

#include <inttypes.h>
#include <time.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/journal/restore.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"

enum {
    CHECK_INTERVAL_S = 1,
    NOTICE_INTERVAL_S = 30,
    STORE_MEMORY_BYTES = 16 << 20 /* for uploads and downloads, of which there are none */
};

struct first_call {
    struct node_access *access;
    const struct site_node *of_other_shard;
    uint32_t shard;
};

static void take_report(const struct site_node *node, const Node__NodeReport *report, void *arg)
{
    struct first_call *call = arg;
    struct node_access *access = call->access;

    if (report->watermark && report->watermark->shard != 0)
        *call = (struct first_call){access, node, report->watermark->shard};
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

static void list_nodes(struct node_access *access, const struct attendance *list, size_t count,
                       bool has_answered)
{
    for (size_t i = 0; i < count; i++) {
        if (list[i].has_answered != has_answered)
            continue;
        *ARRAY_PUSH(access->nodes, access->node_count) = list[i];
        if (!has_answered)
            complain("warning: node %s does not answer: %s", list[i].node->identity.name,
                     list[i].problem.message);
    }
}

static enum status find_nodes(struct node_access *access, const struct roster *roster,
                              struct error *error)
{
    struct attendance *list = xcalloc(roster->node_count, sizeof *list);
    struct first_call call = {.access = access};

    for (size_t i = 0; i < roster->node_count; i++)
        list[i].node = &roster->nodes[i];
    look_up_names(roster);
    roll_call_run(access->roll_call, list, roster->node_count, take_report, &call);
    list_nodes(access, list, roster->node_count, true);
    access->answered_count = access->node_count;
    list_nodes(access, list, roster->node_count, false);
    free(list);

    if (interrupted())
        return error_set(error, STATUS_CANCELLED, "interrupted");
    if (call.of_other_shard)
        return error_set(error, STATUS_UNSUPPORTED,
                         "node %s has a watermark of catalog shard %" PRIu32
                         ", and this build knows only shard 0: upgrade stripestore",
                         call.of_other_shard->identity.name, call.shard);
    if (access->disk_count == 0)
        return error_set(error, STATUS_UNAVAILABLE,
                         "no node answers with a disk. Start the nodes, or name their addresses "
                         "with --address");
    return STATUS_OK;
}

static enum status insert_nodes(struct db *db, const struct node_access *access)
{
    for (size_t i = 0; i < access->answered_count; i++) {
        const struct site_node *node = access->nodes[i].node;
        uint32_t id;
        TRY(node_insert(db, &node->identity.id, node->identity.name, "", &id));
        for (size_t j = 0; j < MIN(node->addresses.count, RPC_MAX_PATHS); j++)
            TRY(path_set(db, id, &(struct map_path){node->addresses.items[j], NULL, 1}));
    }
    return STATUS_OK;
}

static enum status fill_scratch(struct db *db, void *arg)
{
    const struct node_access *access = arg;

    TRY(insert_nodes(db, access));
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

static enum status write_scratch(struct node_access *access, struct error *error)
{
    struct catalog *catalog;
    TRY(catalog_create(access->config.catalog.url, &access->cluster_id, 0, &catalog, error));

    enum status status = catalog_write_wait(catalog, fill_scratch, access);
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
    if (status == STATUS_OK && access->keyring.count == 0 && config->tuning.encryption.at_rest)
        status = error_set(error, STATUS_INVALID, "%s holds no key", access->key_file);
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

    /* The daemons leave a silent node at once, since a client waits. Here that would lose data. */
    struct tuning *tuning = &access->config.tuning;
    tuning->multipath.silence_ms = MAX(tuning->multipath.silence_ms, 2 * access->timeout_ms);

    TRY(tls_load(&access->config, ROLE_REPAIRD, &access->tls, error));
    access->cluster_id = tls_identity(access->tls)->cluster;
    access->roll_call = roll_call_new(site, access->tls, tuning, access->timeout_ms);
    TRY(find_nodes(access, roster, error));
    TRY(write_scratch(access, error));
    return open_store(access, error);
}

void node_access_close(struct node_access *access)
{
    if (access->store) {
        loop_join(access->loop);
        store_close(access->store);
    }
    if (access->cluster)
        cluster_close(access->cluster);
    roll_call_free(access->roll_call);
    if (access->tls)
        tls_free(access->tls);
    if (access->loop)
        loop_free(access->loop);
    keyring_free(&access->keyring);
    free(access->config.catalog.url);
    free(access->disks);
    free(access->nodes);
}

static void drop_nodes(void *arg)
{
    struct node_access *access = arg;

    for (size_t i = 0; i < access->answered_count; i++)
        rpc_client_remove_node(store_rpc(access->store), &access->nodes[i].node->identity.id);
}

/* What was read so far counts on this node's copies, so going on without it could lose objects. */
static void stop_for(struct node_access *access, const struct attendance *absent)
{
    access->has_stopped = true;
    error_set(&access->stop_cause, STATUS_UNAVAILABLE,
              "node %s stopped answering: %s. No catalog was written. Bring the node back, or stop "
              "it for good, and run this again",
              absent->node->identity.name, absent->problem.message);
    loop_call(access->loop, drop_nodes, access);
}

bool node_access_await_nodes(struct node_access *access)
{
    if (access->has_stopped)
        return false;
    roll_call_run(access->roll_call, access->nodes, access->answered_count, NULL, NULL);
    for (size_t i = 0; i < access->answered_count && !access->has_stopped; i++) {
        if (access->nodes[i].presence != PRESENCE_HERE || interrupted())
            stop_for(access, &access->nodes[i]);
    }
    return !access->has_stopped;
}

void node_access_wait(struct node_access *access, sem_t *finished, const char *what)
{
    for (unsigned waited_s = CHECK_INTERVAL_S;; waited_s += CHECK_INTERVAL_S) {
        struct timespec deadline;
        clock_gettime(CLOCK_MONOTONIC, &deadline);
        deadline.tv_sec += CHECK_INTERVAL_S;
        if (sem_clockwait(finished, CLOCK_MONOTONIC, &deadline) == 0)
            return;
        if (node_access_await_nodes(access) && waited_s % NOTICE_INTERVAL_S == 0)
            complain("waiting for %s", what);
    }
}

bool node_access_has_disk(const struct node_access *access, const struct id *uuid)
{
    for (size_t i = 0; i < access->disk_count; i++) {
        if (id_equal(&access->disks[i].uuid, uuid))
            return !access->disks[i].failed;
    }
    return false;
}

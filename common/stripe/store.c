/* Keeps a store in step with the cluster's map, and routes calls to disks. */
#include "common/stripe/short_circuit.h"
#include "common/stripe/store_state.h"

#include "common/base/clock.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/stripe/coalescer.h"
#include "common/stripe/upload_pool.h"

enum {
    TICK_MS = 100,
    REPORT_INTERVAL_US = 1000000
};

static void on_node_change(const struct id *uuid, bool up, void *arg)
{
    struct store *store = arg;

    for (size_t i = 0; i < store->node_count && !store->closing; i++) {
        const struct map_node *entry = &store->view->map.nodes[i];
        if (!id_equal(&entry->uuid, uuid))
            continue;
        log_write(up ? LOG_LEVEL_INFO : LOG_LEVEL_WARNING, "node %s is %s", entry->name,
                  up ? "up" : "down");
        store->nodes[i]->up = up;
        if (up)
            store_ask_node(store->nodes[i]);
        else
            store_forget_report(store->nodes[i]);
    }
}

/* The map only ever gains nodes and disks. */
static void grow_to_map(struct store *store, const struct cluster_map *map)
{
    while (store->node_count < map->node_count) {
        struct store_node *node = xcalloc(1, sizeof *node);
        node->store = store;
        node->id = map->nodes[store->node_count].id;
        *ARRAY_PUSH(store->nodes, store->node_count) = node;
    }
    while (store->disk_count < map->disk_count)
        (void)ARRAY_PUSH(store->disks, store->disk_count);
}

static void set_paths(struct store *store, const struct map_node *node)
{
    struct rpc_path_spec specs[RPC_MAX_PATHS];
    size_t count = MIN(node->path_count, RPC_MAX_PATHS);

    for (size_t i = 0; i < count; i++)
        specs[i] =
            rpc_path_spec_of(node->paths[i].address, node->paths[i].local, node->paths[i].weight);
    rpc_client_set_node(store->rpc, &node->uuid, specs, count);
}

void store_follow_view(struct store *store)
{
    struct cluster_view *old = store->view;
    struct cluster_view *view = cluster_view_acquire(store->cluster);
    if (view == old || store->closing) {
        cluster_view_release(view);
        return;
    }

    store->view = view;
    memset(store->goals, 0, sizeof store->goals);
    grow_to_map(store, &view->map);
    rpc_client_tune(store->rpc, &view->tuning);

    for (size_t i = 0; i < view->map.node_count; i++) {
        const struct map_node *entry = &view->map.nodes[i];
        struct store_node *node = store->nodes[i];
        if (entry->removed) {
            node->up = false;
            store_forget_report(node);
            rpc_client_remove_node(store->rpc, &entry->uuid);
        } else {
            set_paths(store, entry);
            store_match_disks(store, node);
            store_ask_node(node);
        }
    }
    cluster_view_release(old);
}

static void on_tick(void *arg)
{
    struct store *store = arg;
    uint64_t now_us = clock_now_us();
    uint64_t interruptions = catalog_interruptions(store_catalog(store));

    store_follow_view(store);
    for (size_t i = 0; i < store->node_count; i++) {
        struct store_node *node = store->nodes[i];
        if (node->up &&
            (node->asked_us + REPORT_INTERVAL_US <= now_us || node->asked_after != interruptions))
            store_ask_node(node);
    }
    timer_start_ms(store->tick, TICK_MS);
}

struct store *store_open(struct cluster *cluster, struct loop *loop, size_t memory_bytes)
{
    struct store *store = xcalloc(1, sizeof *store);
    struct tuning tuning = cluster_tuning(cluster);

    store->cluster = cluster;
    store->loop = loop;
    store->random = random_u64();
    store->rpc = rpc_client_new(loop, cluster_tls(cluster), &tuning, on_node_change, store);
    store->tick = timer_new(loop, on_tick, store);

    /* Apart, so that slow readers cannot stop writers, nor the other way round. */
    store->download_limit_bytes = memory_bytes / 8 * 3;
    store->upload_pool = upload_pool_new(loop, memory_bytes - store->download_limit_bytes);
    store->frame_pool = upload_pool_new_within(loop, store->upload_pool);
    store->admission = admission_port_new(cluster_admission(cluster), loop);
    store->coalescer = coalescer_new(store);
    store->short_circuit = short_circuit_new(loop);

    on_tick(store);
    return store;
}

void store_share_stripes(struct store *store, struct store *other)
{
    coalescer_join(store->coalescer, other->coalescer);
}

void store_disconnect(struct store *store)
{
    store->closing = true;
    timer_stop(store->tick);

    /* Without their nodes, the writes in progress fail at once. */
    for (size_t i = 0; i < store->node_count; i++) {
        store_forget_report(store->nodes[i]);
        rpc_client_remove_node(store->rpc, &store->view->map.nodes[i].uuid);
    }
}

void store_close(struct store *store)
{
    store_disconnect(store);
    while (store->work > 0)
        loop_run_once(store->loop);

    rpc_client_free(store->rpc);
    admission_port_free(store->admission);
    coalescer_free(store->coalescer);
    short_circuit_free(store->short_circuit);
    upload_pool_free(store->frame_pool);
    upload_pool_free(store->upload_pool);
    timer_free(store->tick);
    for (size_t i = 0; i < store->node_count; i++)
        free(store->nodes[i]);
    free(store->nodes);
    free(store->disks);
    cluster_view_release(store->view);
    free(store);
}

struct loop *store_loop(struct store *store)
{
    return store->loop;
}

struct cluster *store_cluster(struct store *store)
{
    return store->cluster;
}

struct admission_port *store_admission(struct store *store)
{
    return store->admission;
}

struct rpc_client *store_rpc(struct store *store)
{
    return store->rpc;
}

const struct cluster_view *store_view(struct store *store)
{
    return store->view;
}

struct store_disk *store_disk(struct store *store, uint32_t disk)
{
    return disk >= 1 && disk <= store->disk_count ? &store->disks[disk - 1] : NULL;
}

bool store_disk_is_local(struct store *store, uint32_t disk)
{
    const struct cluster_map *map = &store->view->map;
    const struct map_disk *entry = map_disk_by_id(map, disk);

    return entry && rpc_client_is_local(store->rpc, &map_node_by_id(map, entry->node)->uuid);
}

struct rpc_call *store_call(struct store *store, uint32_t disk, Node__Request *request,
                            const struct rpc_options *options, rpc_done_cb *done, void *arg)
{
    static const struct id no_node;
    const struct cluster_map *map = &store->view->map;
    const struct map_disk *entry = map_disk_by_id(map, disk);

    /* A delete carries a watermark, which would replace the one that could fence this catalog. */
    if (!entry || (request->op_case == NODE__REQUEST__OP_REMOVE &&
                   !store_node_is_trusted(store->nodes[entry->node - 1])))
        return rpc_call(store->rpc, &no_node, request, options, done, arg);

    request->disk = (ProtobufCBinaryData){ID_SIZE, (uint8_t *)entry->uuid.bytes};
    return rpc_call(store->rpc, &map_node_by_id(map, entry->node)->uuid, request, options, done,
                    arg);
}

struct write_behind {
    struct store *store;
    db_function *function;
    void *arg;
};

static enum status run_write_behind(struct db *db, void *arg)
{
    struct write_behind *write = arg;
    return write->function(db, write->arg);
}

static void on_written_behind(enum status status, void *arg)
{
    (void)status;
    struct write_behind *write = arg;
    write->store->work--;
    free(write->arg);
    free(write);
}

void store_write_behind(struct store *store, db_function *function, void *arg)
{
    struct write_behind write = {store, function, arg};
    store->work++;
    catalog_write(store_catalog(store), store->loop, run_write_behind, on_written_behind,
                  xmemdup(&write, sizeof write));
}

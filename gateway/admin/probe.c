#include "gateway/admin/probe.h"

#include "common/base/util.h"
#include "gateway/admin/reply.h"
#include "gateway/http/server.h"

struct probe {
    struct worker *worker;
    struct http_request *request;
    struct cluster_head head;
};

/* Full disks count: taking every gateway out of service would also stop the reads and the deletes
 * that make room. */
static bool reaches_enough_disks(struct store *store)
{
    const struct cluster_view *view = store_view(store);
    const struct layout *layout = layout_by_id(view->map.head.default_layout);
    if (!layout)
        return false;

    size_t up = 0;
    for (size_t i = 0; i < view->map.disk_count; i++) {
        const struct map_disk *disk = &view->map.disks[i];
        up += disk->state != DISK_RETIRED && store_disk_report(store, disk->id);
    }
    return up > MIN(view->tuning.write.min_redundancy, layout->parity_count);
}

static enum status read_head(struct db *db, void *arg)
{
    struct probe *probe = arg;
    return cluster_head_load(db, &probe->head);
}

static void on_head(enum status status, void *arg)
{
    struct probe *probe = arg;
    const char *problem = NULL;

    if (status != STATUS_OK)
        problem = "the catalog does not answer";
    else if (!reaches_enough_disks(probe->worker->store))
        problem = "too few disks are in reach";

    if (problem) {
        reply_s3_error(probe->request, S3_SERVICE_UNAVAILABLE, problem);
    } else {
        json_t *body = json_pack("{s:s}", "status", probe->head.fenced ? "read-only" : "ok");
        reply_json(probe->request, 200, body);
        json_decref(body);
    }
    free(probe);
}

void probe_handle(struct worker *worker, struct http_request *request)
{
    if (http_server_is_draining(worker->server)) {
        reply_s3_error(request, S3_SERVICE_UNAVAILABLE, "this gateway is stopping");
        return;
    }
    struct probe *probe = xmalloc(sizeof *probe);
    *probe = (struct probe){.worker = worker, .request = request};
    catalog_read(worker->gateway->catalog, worker->loop, read_head, on_head, probe);
}

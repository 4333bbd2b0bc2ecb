#include "gateway/admin/minio.h"

#include "common/base/util.h"
#include "gateway/admin/probe.h"
#include "gateway/admin/reply.h"

static bool is_probe(const struct http_head *head)
{
    const char *name = head->path;

    return string_take_prefix(&name, "/minio/health/") &&
           (head->method == METHOD_GET || head->method == METHOD_HEAD) &&
           (!strcmp(name, "live") || !strcmp(name, "ready") || !strcmp(name, "cluster") ||
            !strcmp(name, "cluster/read")) &&
           !http_header(head, "authorization") && !http_parameter(head, "X-Amz-Signature") &&
           !http_parameter(head, "Signature");
}

bool minio_is_own_request(const struct http_head *head)
{
    const char *path = head->path;

    if (!string_take_prefix(&path, "/minio/"))
        return false;

    const char *agent = http_header(head, "user-agent");
    return is_probe(head) ||
           (string_take_prefix(&path, "admin/") && agent && strstr(agent, "madmin-go"));
}

void minio_handle(struct worker *worker, struct http_request *request)
{
    const struct http_head *head = http_head(request);
    json_auto_t *body = NULL;

    http_trace(request)->operation = is_probe(head) ? OPERATION_HEALTH : OPERATION_UNKNOWN;
    if (!is_probe(head)) {
        body =
            json_pack("{s:s, s:s}", "Code", "NotImplemented", "Message",
                      "This is stripestore, which lacks MinIO's admin API. Use storectl instead");
        reply_json(request, 501, body);
    } else if (strcmp(head->path, "/minio/health/live") == 0) {
        body = json_pack("{s:s}", "status", "ok");
        reply_json(request, 200, body);
    } else {
        probe_handle(worker, request);
    }
}

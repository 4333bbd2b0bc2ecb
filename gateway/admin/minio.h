/* The paths of MinIO's own that its users' probes and tools call. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/http/request.h"

/* A bucket may be called minio, so this takes only unsigned probes, and MinIO's admin client. */
bool minio_is_own_request(const struct http_head *head);
void minio_handle(struct worker *worker, struct http_request *request);

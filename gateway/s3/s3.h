/* The S3 API. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/http/request.h"

/* Takes over the request, and answers it. */
void s3_handle(struct worker *worker, struct http_request *request);

/* A thread that applies the buckets' lifecycle rules and aborts abandoned uploads. Any number of
 * gateways may run one. Stop it before the catalog closes. */
struct lifecycle;

struct lifecycle *lifecycle_start(struct gateway *gateway);
void lifecycle_stop(struct lifecycle *lifecycle);

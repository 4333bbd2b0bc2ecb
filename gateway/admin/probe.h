/* /_health, for load balancers. It needs no key, so it names nothing. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/http/request.h"

/* 200 while the catalog answers and enough disks are in reach for a write; otherwise 503. */
void probe_handle(struct worker *worker, struct http_request *request);

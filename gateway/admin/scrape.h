/* A gateway's metrics: its own, and the cluster's as it finds it. They need no key, so they name
 * zones, nodes and disks, but no bucket, object or user. */
#pragma once

#include "common/net/exporter.h"
#include "gateway/gateway.h"
#include "gateway/http/request.h"

/* Takes the gateway, whose workers must be running. */
exporter_cb scrape_write;

/* Answers /_metrics. */
void scrape_handle(struct worker *worker, struct http_request *request);

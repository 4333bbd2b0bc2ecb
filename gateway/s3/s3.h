/* The S3 API. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/http/request.h"

/* Takes over the request, and answers it. */
void s3_handle(struct worker *worker, struct http_request *http);

/* Whether the Host header names a bucket, which makes every path a key in it. */
bool s3_is_virtual_host(const struct config *config, const struct http_head *head);

/* Whether a request is for a website, by its port or its host. Nothing else is served there. */
bool s3_is_website(const struct config *config, const struct http_head *head);
void s3_handle_visit(struct worker *worker, struct http_request *http);

/* Refuses a domain that is both S3's and the websites'. */
enum status s3_check_domains(const struct config *config, struct error *error);

/* A thread that applies the buckets' lifecycle rules and aborts abandoned uploads. Any number of
 * gateways may run one. Stop it before the catalog closes. */
struct lifecycle;

struct lifecycle *lifecycle_start(struct gateway *gateway);
void lifecycle_stop(struct lifecycle *lifecycle);

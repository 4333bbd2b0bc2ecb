/* What a gateway serves beside the S3 API: /_admin/, /_health, /_console/ and /_metrics. */
#pragma once

#include "gateway/gateway.h"
#include "gateway/http/request.h"

/* Takes over a request whose path starts with "/_", which no bucket's name does.
 *
 * An admin request visits every worker's loop, so keep all the loops running until every server
 * has stopped. */
void admin_handle(struct worker *worker, struct http_request *request);

/* What the rest of the gateway needs of replication. */
#pragma once

#include "common/catalog/replication/links.h"
#include "common/net/s3/destination.h"
#include "gateway/s3/request.h"

/* x-amz-replication-status for the target's version. Its route loads SETTING_REPLICATION. */
void replication_add_status_header(struct s3_request *request);

/* Tells another site, in the answer to GetBucketVersioning, how to send to this one. */
void replication_add_site_headers(struct s3_request *request);

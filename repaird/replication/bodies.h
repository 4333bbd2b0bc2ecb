/* Sends an object's bytes, in one request or in the parts that it has. See transfer.h. */
#pragma once

#include "repaird/replication/transfer.h"

/* `headers` describe the version. `answer` is that of the last request. */
enum status bodies_send_whole(const struct transfer *transfer, const struct version *version,
                              json_t *headers, struct s3_answer *answer);
enum status bodies_send_parts(const struct transfer *transfer, const struct version *version,
                              json_t *headers, struct s3_answer *answer);

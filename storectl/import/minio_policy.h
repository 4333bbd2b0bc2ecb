/* MinIO's policies, rewritten so that they decide here as they did there. No I/O.
 *
 * They are in AWS's language, but MinIO reads it in its own way. What cannot be said here is left
 * out of an Allow and widens a Deny, so nobody gains a right. Each such thing adds a sentence to
 * the list `remarks`. The result may have no statement. */
#pragma once

#include "common/base/json.h"

/* Of a user, a group or a service account. With `drops_conditions`, no condition counts as one that
 * can be said here. */
json_t *minio_identity_policy(const json_t *policy, bool drops_conditions, json_t *remarks);

/* It differs from `policy` only if there is a remark. */
json_t *minio_bucket_policy(const json_t *policy, json_t *remarks);

/* Whether its holder could do more without it. */
bool minio_policy_denies(const json_t *policy);

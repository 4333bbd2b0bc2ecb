/* Turns MinIO's archive into the users, groups, policies and keys that give the same rights here.
 * No I/O. */
#pragma once

#include "common/base/json.h"

#define MINIO_ROOT_USER "minio-root"

/* Gives an object of these:
 *
 *   policies   NAME: {original, denies, names_user}
 *   groups     NAME: {policies: [NAME]}
 *   users      NAME: {is_enabled, policies: [NAME], groups: [NAME], keys: {ID: KEY}}
 *   remarks    [{name, reason, is_failure}]
 *
 * A KEY is {secret, is_enabled, expires_at, limit}, where the last two may be absent and `limit` is
 * a policy of MinIO's. `root` is the name of MinIO's root user, or NULL to infer it. */
json_t *iam_plan_make(const json_t *archive, const char *root, int64_t now_ms);

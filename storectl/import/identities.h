/* storectl import --iam: makes MinIO's users, groups, policies and keys through IAM.
 *
 * All that it makes has the path /minio/. A second run brings those into line with the archive,
 * and nothing with another path is ever touched. */
#pragma once

#include "storectl/import/findings.h"

enum status import_identities(struct invocation *run, struct findings *findings, json_t *summary);

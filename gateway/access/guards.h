/* What a change to users, roles or policies must not bring about. For the transaction that makes
 * it. */
#pragma once

#include "common/catalog/identity/entities.h"
#include "gateway/s3_error.h"

/* Before a user or a role is made: S3_ENTITY_ALREADY_EXISTS if the name was another's, and a
 * bucket or a trust policy would give the new one that other's rights. This and the next
 * give S3_LIMIT_EXCEEDED if there are too many of those to read. */
enum s3_error guard_new_name(struct db *db, enum entity_kind kind, const char *name,
                             struct error *detail);

/* Before a user is renamed: S3_UNMODIFIABLE_ENTITY if a bucket or a trust policy has the name,
 * since what it allows or denies would not follow the user. */
enum s3_error guard_old_name(struct db *db, const char *user, struct error *detail);

/* After a change: whether some admin key is in force for good, with no limit, and with no Deny
 * that could keep it from undoing the change. */
bool guard_admin_remains(struct db *db);

/* Where a user's or a role's name may stand for rights. */
#pragma once

#include "common/catalog/identity/entities.h"
#include "common/catalog/names/buckets.h"

enum {
    MENTIONS_MAX_DOCUMENTS = 20000,
    MENTIONS_MAX_BYTES = 32 << 20
};

enum mention_kind {
    MENTION_OWNER,
    MENTION_ACL,
    MENTION_BUCKET_POLICY,
    MENTION_TRUST_POLICY
};

/* It lives until the callback returns. */
struct mention {
    enum mention_kind kind;
    const char *place; /* a bucket or a role */
    const char *owner; /* of the bucket */
    struct bytes value;
};

/* False ends the search. */
typedef bool mention_cb(const struct mention *mention, void *arg);

/* Gives a bucket that `name` owns, and every bucket's ACL and policy and every trust policy,
 * whether or not they have the name. STATUS_NO_SPACE if those are past either limit. */
enum status mentions_search(struct db *db, const char *name, mention_cb *each, void *arg);

/* What a request does, in the words of bucket policies. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "gateway/access/acl.h"

/* Deleting a bucket's setting is its PUT action, except for the policy. */
enum action {
    ACTION_LIST_ALL_MY_BUCKETS,
    ACTION_CREATE_BUCKET,
    ACTION_DELETE_BUCKET,
    ACTION_LIST_BUCKET,
    ACTION_LIST_BUCKET_VERSIONS,
    ACTION_LIST_BUCKET_MULTIPART_UPLOADS,
    ACTION_GET_BUCKET_LOCATION,
    ACTION_GET_BUCKET_ACL,
    ACTION_PUT_BUCKET_ACL,
    ACTION_GET_BUCKET_POLICY,
    ACTION_PUT_BUCKET_POLICY,
    ACTION_DELETE_BUCKET_POLICY,
    ACTION_GET_BUCKET_POLICY_STATUS,
    ACTION_GET_BUCKET_OWNERSHIP_CONTROLS,
    ACTION_PUT_BUCKET_OWNERSHIP_CONTROLS,
    ACTION_GET_BUCKET_PUBLIC_ACCESS_BLOCK,
    ACTION_PUT_BUCKET_PUBLIC_ACCESS_BLOCK,
    ACTION_GET_BUCKET_CORS,
    ACTION_PUT_BUCKET_CORS,
    ACTION_GET_BUCKET_TAGGING,
    ACTION_PUT_BUCKET_TAGGING,
    ACTION_GET_BUCKET_VERSIONING,
    ACTION_PUT_BUCKET_VERSIONING,
    ACTION_GET_LIFECYCLE_CONFIGURATION,
    ACTION_PUT_LIFECYCLE_CONFIGURATION,
    ACTION_GET_BUCKET_OBJECT_LOCK_CONFIGURATION,
    ACTION_PUT_BUCKET_OBJECT_LOCK_CONFIGURATION,
    ACTION_GET_ENCRYPTION_CONFIGURATION,
    ACTION_PUT_ENCRYPTION_CONFIGURATION,
    ACTION_GET_ACCELERATE_CONFIGURATION,
    ACTION_GET_BUCKET_LOGGING,
    ACTION_GET_BUCKET_NOTIFICATION,
    ACTION_PUT_BUCKET_NOTIFICATION,
    ACTION_LISTEN_BUCKET_NOTIFICATION,
    ACTION_GET_BUCKET_REQUEST_PAYMENT,
    ACTION_GET_BUCKET_WEBSITE,
    ACTION_PUT_BUCKET_WEBSITE,
    ACTION_DELETE_BUCKET_WEBSITE,
    ACTION_GET_REPLICATION_CONFIGURATION,
    ACTION_PUT_REPLICATION_CONFIGURATION,
    ACTION_PUT_OBJECT,
    ACTION_DELETE_OBJECT,
    ACTION_DELETE_OBJECT_VERSION,
    ACTION_BYPASS_GOVERNANCE_RETENTION,
    ACTION_ABORT_MULTIPART_UPLOAD,
    ACTION_LIST_MULTIPART_UPLOAD_PARTS,
    ACTION_GET_OBJECT,
    ACTION_GET_OBJECT_VERSION,
    ACTION_GET_OBJECT_ATTRIBUTES,
    ACTION_GET_OBJECT_VERSION_ATTRIBUTES,
    ACTION_GET_OBJECT_ACL,
    ACTION_GET_OBJECT_VERSION_ACL,
    ACTION_PUT_OBJECT_ACL,
    ACTION_PUT_OBJECT_VERSION_ACL,
    ACTION_GET_OBJECT_TAGGING,
    ACTION_GET_OBJECT_VERSION_TAGGING,
    ACTION_PUT_OBJECT_TAGGING,
    ACTION_PUT_OBJECT_VERSION_TAGGING,
    ACTION_DELETE_OBJECT_TAGGING,
    ACTION_DELETE_OBJECT_VERSION_TAGGING,
    ACTION_RESTORE_OBJECT,
    ACTION_GET_OBJECT_RETENTION,
    ACTION_PUT_OBJECT_RETENTION,
    ACTION_GET_OBJECT_LEGAL_HOLD,
    ACTION_PUT_OBJECT_LEGAL_HOLD,
    ACTION_COUNT
};

enum action_scope {
    ACTS_ON_SERVICE, /* any user who may own buckets */
    ACTS_ON_BUCKET,
    ACTS_ON_LISTING,
    ACTS_ON_POLICY, /* the bucket's owner always may, and so can undo a policy */
    ACTS_ON_KEY,    /* on a name, whatever object has it */
    ACTS_ON_UPLOAD,
    ACTS_ON_OBJECT
};

struct action_traits {
    const char *name;
    enum action_scope scope;
    enum permission permission; /* that grants it in an ACL: the object's for ACTS_ON_OBJECT */
    bool is_write;
    enum action on_version; /* what it is called with a version id, if that differs */
};

extern const struct action_traits action_traits[ACTION_COUNT];

/* Whether its resource is BUCKET/KEY, and not the bucket. */
static inline bool action_has_key(enum action action)
{
    enum action_scope scope = action_traits[action].scope;
    return scope == ACTS_ON_KEY || scope == ACTS_ON_UPLOAD || scope == ACTS_ON_OBJECT;
}

typedef unsigned __int128 action_set;

#define ACTION_BIT(action) ((action_set)1 << (action))

/* Adds the actions that a pattern such as s3:Get* names. False if S3 has none. */
bool action_set_add(action_set *set, const char *spelling);

/* Whether such a pattern names the action, of whatever service. */
bool action_is_named(const char *spelling, const char *action);

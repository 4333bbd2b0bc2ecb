#include "gateway/access/policy/action.h"

#include <strings.h>

#include "common/base/util.h"
#include "gateway/access/policy/pattern.h"

_Static_assert(ACTION_COUNT <= 128, "an action_set has a bit for each action");

const struct action_traits action_traits[ACTION_COUNT] = {
    [ACTION_LIST_ALL_MY_BUCKETS] = {"s3:ListAllMyBuckets", ACTS_ON_SERVICE, PERMISSION_NONE,
                                    .is_write = false},
    [ACTION_CREATE_BUCKET] = {"s3:CreateBucket", ACTS_ON_SERVICE, PERMISSION_NONE,
                              .is_write = true},
    [ACTION_DELETE_BUCKET] = {"s3:DeleteBucket", ACTS_ON_BUCKET, PERMISSION_NONE, .is_write = true},
    [ACTION_LIST_BUCKET] = {"s3:ListBucket", ACTS_ON_LISTING, PERMISSION_READ, .is_write = false},
    [ACTION_LIST_BUCKET_VERSIONS] = {"s3:ListBucketVersions", ACTS_ON_LISTING, PERMISSION_READ,
                                     .is_write = false},
    [ACTION_LIST_BUCKET_MULTIPART_UPLOADS] = {"s3:ListBucketMultipartUploads", ACTS_ON_LISTING,
                                              PERMISSION_READ, .is_write = false},
    [ACTION_GET_BUCKET_LOCATION] = {"s3:GetBucketLocation", ACTS_ON_BUCKET, PERMISSION_NONE,
                                    .is_write = false},
    [ACTION_GET_BUCKET_ACL] = {"s3:GetBucketAcl", ACTS_ON_BUCKET, PERMISSION_READ_ACP,
                               .is_write = false},
    [ACTION_PUT_BUCKET_ACL] = {"s3:PutBucketAcl", ACTS_ON_BUCKET, PERMISSION_WRITE_ACP,
                               .is_write = true},
    [ACTION_GET_BUCKET_POLICY] = {"s3:GetBucketPolicy", ACTS_ON_POLICY, PERMISSION_NONE,
                                  .is_write = false},
    [ACTION_PUT_BUCKET_POLICY] = {"s3:PutBucketPolicy", ACTS_ON_POLICY, PERMISSION_NONE,
                                  .is_write = true},
    [ACTION_DELETE_BUCKET_POLICY] = {"s3:DeleteBucketPolicy", ACTS_ON_POLICY, PERMISSION_NONE,
                                     .is_write = true},
    [ACTION_GET_BUCKET_POLICY_STATUS] = {"s3:GetBucketPolicyStatus", ACTS_ON_BUCKET,
                                         PERMISSION_NONE, .is_write = false},
    [ACTION_GET_BUCKET_OWNERSHIP_CONTROLS] = {"s3:GetBucketOwnershipControls", ACTS_ON_BUCKET,
                                              PERMISSION_NONE, .is_write = false},
    [ACTION_PUT_BUCKET_OWNERSHIP_CONTROLS] = {"s3:PutBucketOwnershipControls", ACTS_ON_BUCKET,
                                              PERMISSION_NONE, .is_write = true},
    [ACTION_GET_BUCKET_PUBLIC_ACCESS_BLOCK] = {"s3:GetBucketPublicAccessBlock", ACTS_ON_BUCKET,
                                               PERMISSION_NONE, .is_write = false},
    [ACTION_PUT_BUCKET_PUBLIC_ACCESS_BLOCK] = {"s3:PutBucketPublicAccessBlock", ACTS_ON_BUCKET,
                                               PERMISSION_NONE, .is_write = true},
    [ACTION_GET_BUCKET_CORS] = {"s3:GetBucketCORS", ACTS_ON_BUCKET, PERMISSION_NONE,
                                .is_write = false},
    [ACTION_PUT_BUCKET_CORS] = {"s3:PutBucketCORS", ACTS_ON_BUCKET, PERMISSION_NONE,
                                .is_write = true},
    [ACTION_GET_BUCKET_TAGGING] = {"s3:GetBucketTagging", ACTS_ON_BUCKET, PERMISSION_NONE,
                                   .is_write = false},
    [ACTION_PUT_BUCKET_TAGGING] = {"s3:PutBucketTagging", ACTS_ON_BUCKET, PERMISSION_NONE,
                                   .is_write = true},
    [ACTION_GET_BUCKET_VERSIONING] = {"s3:GetBucketVersioning", ACTS_ON_BUCKET, PERMISSION_NONE,
                                      .is_write = false},
    [ACTION_PUT_BUCKET_VERSIONING] = {"s3:PutBucketVersioning", ACTS_ON_BUCKET, PERMISSION_NONE,
                                      .is_write = true},
    [ACTION_GET_LIFECYCLE_CONFIGURATION] = {"s3:GetLifecycleConfiguration", ACTS_ON_BUCKET,
                                            PERMISSION_NONE, .is_write = false},
    [ACTION_PUT_LIFECYCLE_CONFIGURATION] = {"s3:PutLifecycleConfiguration", ACTS_ON_BUCKET,
                                            PERMISSION_NONE, .is_write = true},
    [ACTION_GET_BUCKET_OBJECT_LOCK_CONFIGURATION] = {"s3:GetBucketObjectLockConfiguration",
                                                     ACTS_ON_BUCKET, PERMISSION_NONE,
                                                     .is_write = false},
    [ACTION_PUT_BUCKET_OBJECT_LOCK_CONFIGURATION] = {"s3:PutBucketObjectLockConfiguration",
                                                     ACTS_ON_BUCKET, PERMISSION_NONE,
                                                     .is_write = true},
    [ACTION_GET_ENCRYPTION_CONFIGURATION] = {"s3:GetEncryptionConfiguration", ACTS_ON_BUCKET,
                                             PERMISSION_NONE, .is_write = false},
    [ACTION_PUT_ENCRYPTION_CONFIGURATION] = {"s3:PutEncryptionConfiguration", ACTS_ON_BUCKET,
                                             PERMISSION_NONE, .is_write = true},
    [ACTION_GET_ACCELERATE_CONFIGURATION] = {"s3:GetAccelerateConfiguration", ACTS_ON_BUCKET,
                                             PERMISSION_NONE, .is_write = false},
    [ACTION_GET_BUCKET_LOGGING] = {"s3:GetBucketLogging", ACTS_ON_BUCKET, PERMISSION_NONE,
                                   .is_write = false},
    [ACTION_PUT_BUCKET_NOTIFICATION] = {"s3:PutBucketNotification", ACTS_ON_BUCKET, PERMISSION_NONE,
                                        .is_write = true},
    [ACTION_LISTEN_BUCKET_NOTIFICATION] = {"s3:ListenBucketNotification", ACTS_ON_LISTING,
                                           PERMISSION_NONE, .is_write = false},
    [ACTION_GET_BUCKET_NOTIFICATION] = {"s3:GetBucketNotification", ACTS_ON_BUCKET, PERMISSION_NONE,
                                        .is_write = false},
    [ACTION_GET_BUCKET_REQUEST_PAYMENT] = {"s3:GetBucketRequestPayment", ACTS_ON_BUCKET,
                                           PERMISSION_NONE, .is_write = false},
    [ACTION_PUT_BUCKET_WEBSITE] = {"s3:PutBucketWebsite", ACTS_ON_BUCKET, PERMISSION_NONE,
                                   .is_write = true},
    [ACTION_DELETE_BUCKET_WEBSITE] = {"s3:DeleteBucketWebsite", ACTS_ON_BUCKET, PERMISSION_NONE,
                                      .is_write = true},
    [ACTION_GET_BUCKET_WEBSITE] = {"s3:GetBucketWebsite", ACTS_ON_BUCKET, PERMISSION_NONE,
                                   .is_write = false},
    [ACTION_GET_REPLICATION_CONFIGURATION] = {"s3:GetReplicationConfiguration", ACTS_ON_BUCKET,
                                              PERMISSION_NONE, .is_write = false},
    [ACTION_PUT_REPLICATION_CONFIGURATION] = {"s3:PutReplicationConfiguration", ACTS_ON_BUCKET,
                                              PERMISSION_NONE, .is_write = true},
    [ACTION_PUT_OBJECT] = {"s3:PutObject", ACTS_ON_KEY, PERMISSION_WRITE, .is_write = true},
    [ACTION_DELETE_OBJECT] = {"s3:DeleteObject", ACTS_ON_KEY, PERMISSION_WRITE, .is_write = true,
                              .on_version = ACTION_DELETE_OBJECT_VERSION},
    [ACTION_DELETE_OBJECT_VERSION] = {"s3:DeleteObjectVersion", ACTS_ON_KEY, PERMISSION_NONE,
                                      .is_write = true},
    [ACTION_BYPASS_GOVERNANCE_RETENTION] = {"s3:BypassGovernanceRetention", ACTS_ON_KEY,
                                            PERMISSION_NONE, .is_write = true},
    [ACTION_ABORT_MULTIPART_UPLOAD] = {"s3:AbortMultipartUpload", ACTS_ON_UPLOAD, PERMISSION_WRITE,
                                       .is_write = true},
    [ACTION_LIST_MULTIPART_UPLOAD_PARTS] = {"s3:ListMultipartUploadParts", ACTS_ON_UPLOAD,
                                            PERMISSION_WRITE, .is_write = false},
    [ACTION_GET_OBJECT] = {"s3:GetObject", ACTS_ON_OBJECT, PERMISSION_READ, .is_write = false,
                           .on_version = ACTION_GET_OBJECT_VERSION},
    [ACTION_GET_OBJECT_VERSION] = {"s3:GetObjectVersion", ACTS_ON_OBJECT, PERMISSION_READ,
                                   .is_write = false},
    [ACTION_GET_OBJECT_ATTRIBUTES] = {"s3:GetObjectAttributes", ACTS_ON_OBJECT, PERMISSION_READ,
                                      .is_write = false,
                                      .on_version = ACTION_GET_OBJECT_VERSION_ATTRIBUTES},
    [ACTION_GET_OBJECT_VERSION_ATTRIBUTES] = {"s3:GetObjectVersionAttributes", ACTS_ON_OBJECT,
                                              PERMISSION_READ, .is_write = false},
    [ACTION_GET_OBJECT_ACL] = {"s3:GetObjectAcl", ACTS_ON_OBJECT, PERMISSION_READ_ACP,
                               .is_write = false, .on_version = ACTION_GET_OBJECT_VERSION_ACL},
    [ACTION_GET_OBJECT_VERSION_ACL] = {"s3:GetObjectVersionAcl", ACTS_ON_OBJECT,
                                       PERMISSION_READ_ACP, .is_write = false},
    [ACTION_PUT_OBJECT_ACL] = {"s3:PutObjectAcl", ACTS_ON_OBJECT, PERMISSION_WRITE_ACP,
                               .is_write = true, .on_version = ACTION_PUT_OBJECT_VERSION_ACL},
    [ACTION_PUT_OBJECT_VERSION_ACL] = {"s3:PutObjectVersionAcl", ACTS_ON_OBJECT,
                                       PERMISSION_WRITE_ACP, .is_write = true},
    [ACTION_GET_OBJECT_TAGGING] = {"s3:GetObjectTagging", ACTS_ON_OBJECT, PERMISSION_NONE,
                                   .is_write = false,
                                   .on_version = ACTION_GET_OBJECT_VERSION_TAGGING},
    [ACTION_GET_OBJECT_VERSION_TAGGING] = {"s3:GetObjectVersionTagging", ACTS_ON_OBJECT,
                                           PERMISSION_NONE, .is_write = false},
    [ACTION_PUT_OBJECT_TAGGING] = {"s3:PutObjectTagging", ACTS_ON_OBJECT, PERMISSION_NONE,
                                   .is_write = true,
                                   .on_version = ACTION_PUT_OBJECT_VERSION_TAGGING},
    [ACTION_PUT_OBJECT_VERSION_TAGGING] = {"s3:PutObjectVersionTagging", ACTS_ON_OBJECT,
                                           PERMISSION_NONE, .is_write = true},
    [ACTION_DELETE_OBJECT_TAGGING] = {"s3:DeleteObjectTagging", ACTS_ON_OBJECT, PERMISSION_NONE,
                                      .is_write = true,
                                      .on_version = ACTION_DELETE_OBJECT_VERSION_TAGGING},
    [ACTION_DELETE_OBJECT_VERSION_TAGGING] = {"s3:DeleteObjectVersionTagging", ACTS_ON_OBJECT,
                                              PERMISSION_NONE, .is_write = true},
    [ACTION_RESTORE_OBJECT] = {"s3:RestoreObject", ACTS_ON_OBJECT, PERMISSION_NONE,
                               .is_write = false},
    [ACTION_GET_OBJECT_RETENTION] = {"s3:GetObjectRetention", ACTS_ON_OBJECT, PERMISSION_NONE,
                                     .is_write = false},
    [ACTION_PUT_OBJECT_RETENTION] = {"s3:PutObjectRetention", ACTS_ON_OBJECT, PERMISSION_NONE,
                                     .is_write = true},
    [ACTION_GET_OBJECT_LEGAL_HOLD] = {"s3:GetObjectLegalHold", ACTS_ON_OBJECT, PERMISSION_NONE,
                                      .is_write = false},
    [ACTION_PUT_OBJECT_LEGAL_HOLD] = {"s3:PutObjectLegalHold", ACTS_ON_OBJECT, PERMISSION_NONE,
                                      .is_write = true},
};

/* A policy that was written for AWS may name these. No request here is one of them. */
static const char *const absent_actions[] = {
    "s3:GetAnalyticsConfiguration",
    "s3:GetIntelligentTieringConfiguration",
    "s3:GetInventoryConfiguration",
    "s3:GetMetricsConfiguration",
    "s3:GetObjectTorrent",
    "s3:GetObjectVersionForReplication",
    "s3:GetObjectVersionTorrent",
    "s3:ObjectOwnerOverrideToBucketOwner",
    "s3:PutAccelerateConfiguration",
    "s3:PutAnalyticsConfiguration",
    "s3:PutBucketLogging",
    "s3:PutBucketRequestPayment",
    "s3:PutIntelligentTieringConfiguration",
    "s3:PutInventoryConfiguration",
    "s3:PutMetricsConfiguration",
    "s3:ReplicateDelete",
    "s3:ReplicateObject",
    "s3:ReplicateTags",
};

/* Folding ASCII here is much cheaper than PATTERN_ANY_CASE. */
bool action_is_named(const char *spelling, const char *action)
{
    size_t plain = strcspn(spelling, "*?");
    if (strncasecmp(spelling, action, plain) != 0)
        return false;
    if (!spelling[plain] || strcmp(spelling + plain, "*") == 0)
        return spelling[plain] || !action[plain];

    char *pattern = xstrdup(spelling);
    char *name = xstrdup(action);
    http_lower_case(pattern);
    http_lower_case(name);
    bool matches =
        pattern_matches(pattern, bytes_of_string(name), PATTERN_WILDCARDS, &(struct matcher){0});
    free(pattern);
    free(name);
    return matches;
}

bool action_set_add(action_set *set, const char *spelling)
{
    bool is_known = false;
    for (enum action action = 0; action < ACTION_COUNT; action++) {
        if (action_is_named(spelling, action_traits[action].name)) {
            *set |= ACTION_BIT(action);
            is_known = true;
        }
    }
    for (size_t i = 0; i < ARRAY_SIZE(absent_actions) && !is_known; i++)
        is_known = action_is_named(spelling, absent_actions[i]);
    return is_known;
}

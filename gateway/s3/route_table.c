/* Every operation that is served. The first row whose method, scope and subresource fit decides, so
 * the rows without a subresource come last. docs/reference/s3.md is tested against this table. */
#include "common/base/util.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/routes.h"

#define ON_BUCKET(verb, name) .method = METHOD_##verb, .scope = TARGET_BUCKET, .subresource = (name)
#define ON_OBJECT(verb, name) .method = METHOD_##verb, .scope = TARGET_OBJECT, .subresource = (name)

#define LIFECYCLE SETTING_BIT(SETTING_LIFECYCLE)
#define REPLICATION SETTING_BIT(SETTING_REPLICATION)
#define NEW_OBJECT (LIFECYCLE | SETTING_BIT(SETTING_ENCRYPTION))
#define LIST_PARAMETERS "prefix delimiter encoding-type "
#define READ_PARAMETERS                                                          \
    "versionId partNumber response-cache-control response-content-disposition "  \
    "response-content-encoding response-content-language response-content-type " \
    "response-expires"

/* clang-format off */
const struct s3_route s3_routes[] = {
    {"ListBuckets", METHOD_GET, TARGET_SERVICE, NULL, handle_list_buckets,
     .action = ACTION_LIST_ALL_MY_BUCKETS,
     .parameters = "prefix max-buckets continuation-token bucket-region"},

    /* Listings */
    {"ListObjectsV2", ON_BUCKET(GET, "list-type"), handle_list_objects_v2, ACTION_LIST_BUCKET,
     .parameters = LIST_PARAMETERS "max-keys start-after continuation-token fetch-owner metadata",
     .flags = ROUTE_STRAY_VALUES},
    {"ListObjectVersions", ON_BUCKET(GET, "versions"), handle_list_versions,
     ACTION_LIST_BUCKET_VERSIONS,
     .parameters = LIST_PARAMETERS "max-keys key-marker version-id-marker metadata",
     .flags = ROUTE_ORIGIN, .settings = SETTING_BIT(SETTING_ORIGINS)},
    {"ListMultipartUploads", ON_BUCKET(GET, "uploads"), handle_list_uploads,
     ACTION_LIST_BUCKET_MULTIPART_UPLOADS,
     .parameters = LIST_PARAMETERS "max-uploads key-marker upload-id-marker"},

    /* Bucket settings */
    {"GetBucketLocation", ON_BUCKET(GET, "location"), handle_get_bucket_location,
     .action = ACTION_GET_BUCKET_LOCATION},
    {"GetBucketVersioning", ON_BUCKET(GET, "versioning"), handle_get_versioning,
     .action = ACTION_GET_BUCKET_VERSIONING},
    {"PutBucketVersioning", ON_BUCKET(PUT, "versioning"), handle_put_versioning,
     ACTION_PUT_BUCKET_VERSIONING, .document = "VersioningConfiguration"},
    {"GetBucketTagging", ON_BUCKET(GET, "tagging"), handle_get_bucket_tags, ACTION_GET_BUCKET_TAGGING,
     .settings = SETTING_BIT(SETTING_TAGS)},
    {"PutBucketTagging", ON_BUCKET(PUT, "tagging"), handle_put_bucket_tags, ACTION_PUT_BUCKET_TAGGING,
     .document = "Tagging"},
    {"DeleteBucketTagging", ON_BUCKET(DELETE, "tagging"), handle_delete_bucket_tags,
     .action = ACTION_PUT_BUCKET_TAGGING},
    {"GetObjectLockConfiguration", ON_BUCKET(GET, "object-lock"), handle_get_bucket_lock,
     .action = ACTION_GET_BUCKET_OBJECT_LOCK_CONFIGURATION},
    {"PutObjectLockConfiguration", ON_BUCKET(PUT, "object-lock"), handle_put_bucket_lock,
     ACTION_PUT_BUCKET_OBJECT_LOCK_CONFIGURATION, .document = "ObjectLockConfiguration"},
    {"GetBucketEncryption", ON_BUCKET(GET, "encryption"), handle_get_encryption,
     ACTION_GET_ENCRYPTION_CONFIGURATION, .settings = SETTING_BIT(SETTING_ENCRYPTION)},
    {"PutBucketEncryption", ON_BUCKET(PUT, "encryption"), handle_put_encryption,
     ACTION_PUT_ENCRYPTION_CONFIGURATION, .document = "ServerSideEncryptionConfiguration"},
    {"DeleteBucketEncryption", ON_BUCKET(DELETE, "encryption"), handle_delete_encryption,
     .action = ACTION_PUT_ENCRYPTION_CONFIGURATION},
    {"GetBucketLifecycleConfiguration", ON_BUCKET(GET, "lifecycle"), handle_get_lifecycle,
     ACTION_GET_LIFECYCLE_CONFIGURATION, .parameters = "withUpdatedAt", .settings = LIFECYCLE},
    {"PutBucketLifecycleConfiguration", ON_BUCKET(PUT, "lifecycle"), handle_put_lifecycle,
     ACTION_PUT_LIFECYCLE_CONFIGURATION, .document = "LifecycleConfiguration"},
    {"DeleteBucketLifecycle", ON_BUCKET(DELETE, "lifecycle"), handle_delete_lifecycle,
     .action = ACTION_PUT_LIFECYCLE_CONFIGURATION},

    /* Other sites */
    {"GetBucketReplication", ON_BUCKET(GET, "replication"), handle_get_replication,
     ACTION_GET_REPLICATION_CONFIGURATION, .settings = REPLICATION},
    {"PutBucketReplication", ON_BUCKET(PUT, "replication"), handle_put_replication,
     ACTION_PUT_REPLICATION_CONFIGURATION, .document = "ReplicationConfiguration"},
    {"DeleteBucketReplication", ON_BUCKET(DELETE, "replication"), handle_delete_replication,
     .action = ACTION_PUT_REPLICATION_CONFIGURATION},

    /* Events */
    {"GetBucketNotificationConfiguration", ON_BUCKET(GET, "notification"), handle_get_notification,
     .action = ACTION_GET_BUCKET_NOTIFICATION},
    {"PutBucketNotificationConfiguration", ON_BUCKET(PUT, "notification"), handle_put_notification,
     ACTION_PUT_BUCKET_NOTIFICATION, .document = "NotificationConfiguration"},
    {"ListenBucketNotification", ON_BUCKET(GET, "events"), handle_listen,
     ACTION_LISTEN_BUCKET_NOTIFICATION, .parameters = "prefix suffix ping"},

    /* Access */
    {"GetBucketAcl", ON_BUCKET(GET, "acl"), handle_get_acl, .action = ACTION_GET_BUCKET_ACL},
    {"PutBucketAcl", ON_BUCKET(PUT, "acl"), handle_put_acl, ACTION_PUT_BUCKET_ACL,
     .document = "AccessControlPolicy", .flags = ROUTE_BODY_OPTIONAL},
    {"GetObjectAcl", ON_OBJECT(GET, "acl"), handle_get_acl, ACTION_GET_OBJECT_ACL, "versionId",
     .flags = ROUTE_VERSION},
    {"PutObjectAcl", ON_OBJECT(PUT, "acl"), handle_put_acl, ACTION_PUT_OBJECT_ACL, "versionId",
     .document = "AccessControlPolicy", .flags = ROUTE_VERSION | ROUTE_BODY_OPTIONAL},
    {"GetBucketPolicy", ON_BUCKET(GET, "policy"), handle_get_policy,
     .action = ACTION_GET_BUCKET_POLICY},
    {"PutBucketPolicy", ON_BUCKET(PUT, "policy"), handle_put_policy, ACTION_PUT_BUCKET_POLICY,
     .flags = ROUTE_BODY},
    {"DeleteBucketPolicy", ON_BUCKET(DELETE, "policy"), handle_delete_policy,
     .action = ACTION_DELETE_BUCKET_POLICY},
    {"GetBucketPolicyStatus", ON_BUCKET(GET, "policyStatus"), handle_get_policy_status,
     .action = ACTION_GET_BUCKET_POLICY_STATUS},
    {"GetBucketOwnershipControls", ON_BUCKET(GET, "ownershipControls"), handle_get_ownership,
     .action = ACTION_GET_BUCKET_OWNERSHIP_CONTROLS},
    {"PutBucketOwnershipControls", ON_BUCKET(PUT, "ownershipControls"), handle_put_ownership,
     ACTION_PUT_BUCKET_OWNERSHIP_CONTROLS, .document = "OwnershipControls"},
    {"DeleteBucketOwnershipControls", ON_BUCKET(DELETE, "ownershipControls"),
     handle_delete_ownership, .action = ACTION_PUT_BUCKET_OWNERSHIP_CONTROLS},
    {"GetPublicAccessBlock", ON_BUCKET(GET, "publicAccessBlock"), handle_get_public_block,
     .action = ACTION_GET_BUCKET_PUBLIC_ACCESS_BLOCK},
    {"PutPublicAccessBlock", ON_BUCKET(PUT, "publicAccessBlock"), handle_put_public_block,
     ACTION_PUT_BUCKET_PUBLIC_ACCESS_BLOCK, .document = "PublicAccessBlockConfiguration"},
    {"DeletePublicAccessBlock", ON_BUCKET(DELETE, "publicAccessBlock"), handle_delete_public_block,
     .action = ACTION_PUT_BUCKET_PUBLIC_ACCESS_BLOCK},

    /* Browsers */
    {"GetBucketCors", ON_BUCKET(GET, "cors"), handle_get_cors, ACTION_GET_BUCKET_CORS,
     .settings = SETTING_BIT(SETTING_CORS)},
    {"PutBucketCors", ON_BUCKET(PUT, "cors"), handle_put_cors, ACTION_PUT_BUCKET_CORS,
     .document = "CORSConfiguration"},
    {"DeleteBucketCors", ON_BUCKET(DELETE, "cors"), handle_delete_cors,
     .action = ACTION_PUT_BUCKET_CORS},
    {"GetBucketWebsite", ON_BUCKET(GET, "website"), handle_get_website, ACTION_GET_BUCKET_WEBSITE,
     .settings = SETTING_BIT(SETTING_WEBSITE)},
    {"PutBucketWebsite", ON_BUCKET(PUT, "website"), handle_put_website, ACTION_PUT_BUCKET_WEBSITE,
     .document = "WebsiteConfiguration"},
    {"DeleteBucketWebsite", ON_BUCKET(DELETE, "website"), handle_delete_website,
     .action = ACTION_DELETE_BUCKET_WEBSITE},
    {"OptionsBucket", ON_BUCKET(OPTIONS, NULL), handle_preflight,
     .flags = ROUTE_ANY_PARAMETERS | ROUTE_OWN_ACCESS},
    {"OptionsObject", ON_OBJECT(OPTIONS, NULL), handle_preflight,
     .flags = ROUTE_ANY_PARAMETERS | ROUTE_OWN_ACCESS},

    /* Bucket settings that are never set */
    {"GetBucketAccelerateConfiguration", ON_BUCKET(GET, "accelerate"), handle_get_unset,
     .action = ACTION_GET_ACCELERATE_CONFIGURATION},
    {"GetBucketLogging", ON_BUCKET(GET, "logging"), handle_get_unset,
     .action = ACTION_GET_BUCKET_LOGGING},
    {"GetBucketRequestPayment", ON_BUCKET(GET, "requestPayment"), handle_get_unset,
     .action = ACTION_GET_BUCKET_REQUEST_PAYMENT},

    /* Likewise. Policies here have no actions for these reports, so that of logging stands in. */
    {"ListBucketAnalyticsConfigurations", ON_BUCKET(GET, "analytics"), handle_get_unset,
     ACTION_GET_BUCKET_LOGGING, .parameters = "id continuation-token"},
    {"ListBucketIntelligentTieringConfigurations", ON_BUCKET(GET, "intelligent-tiering"),
     handle_get_unset, ACTION_GET_BUCKET_LOGGING,
     .parameters = "id continuation-token"},
    {"ListBucketInventoryConfigurations", ON_BUCKET(GET, "inventory"), handle_get_unset,
     ACTION_GET_BUCKET_LOGGING, .parameters = "id continuation-token"},
    {"ListBucketMetricsConfigurations", ON_BUCKET(GET, "metrics"), handle_get_unset,
     ACTION_GET_BUCKET_LOGGING, .parameters = "id continuation-token"},

    /* Multipart uploads */
    {"CreateMultipartUpload", ON_OBJECT(POST, "uploads"), handle_create_upload, ACTION_PUT_OBJECT,
     .flags = ROUTE_ORIGIN, .settings = NEW_OBJECT, .load = metadata_describe},
    {"UploadPartCopy", ON_OBJECT(PUT, "uploadId"), handle_copy_part, ACTION_PUT_OBJECT,
     .parameters = "partNumber", .flags = ROUTE_COPY, .load = load_part_copy},
    {"UploadPart", ON_OBJECT(PUT, "uploadId"), handle_upload_part, ACTION_PUT_OBJECT,
     .parameters = "partNumber", .flags = ROUTE_ORIGIN, .load = load_upload},
    {"ListParts", ON_OBJECT(GET, "uploadId"), handle_list_parts, ACTION_LIST_MULTIPART_UPLOAD_PARTS,
     .parameters = "max-parts part-number-marker encoding-type", .settings = LIFECYCLE,
     .load = load_upload},
    {"CompleteMultipartUpload", ON_OBJECT(POST, "uploadId"), handle_complete_upload, ACTION_PUT_OBJECT,
     .document = "CompleteMultipartUpload",
     .flags = ROUTE_BODY_LIST | ROUTE_OBJECT_CHECKSUM | ROUTE_ORIGIN,
     .settings = LIFECYCLE, .load = load_completion},
    {"AbortMultipartUpload", ON_OBJECT(DELETE, "uploadId"), handle_abort_upload,
     ACTION_ABORT_MULTIPART_UPLOAD, .load = load_upload},

    /* What is known of an object */
    {"GetObjectAttributes", ON_OBJECT(GET, "attributes"), handle_get_attributes,
     ACTION_GET_OBJECT_ATTRIBUTES, "versionId", .flags = ROUTE_VERSION},
    {"GetObjectTagging", ON_OBJECT(GET, "tagging"), handle_get_object_tags, ACTION_GET_OBJECT_TAGGING, "versionId", .flags = ROUTE_VERSION},
    {"PutObjectTagging", ON_OBJECT(PUT, "tagging"), handle_change_object_tags,
     ACTION_PUT_OBJECT_TAGGING, "versionId", .document = "Tagging",
     .flags = ROUTE_VERSION | ROUTE_OWN_ACCESS | ROUTE_ORIGIN},
    {"DeleteObjectTagging", ON_OBJECT(DELETE, "tagging"), handle_change_object_tags,
     ACTION_DELETE_OBJECT_TAGGING, "versionId",
     .flags = ROUTE_VERSION | ROUTE_ORIGIN},
    {"RestoreObject", ON_OBJECT(POST, "restore"), handle_restore_object, ACTION_RESTORE_OBJECT,
     "versionId", .document = "RestoreRequest", .flags = ROUTE_VERSION},
    {"GetObjectRetention", ON_OBJECT(GET, "retention"), handle_get_retention,
     ACTION_GET_OBJECT_RETENTION, .parameters = "versionId", .flags = ROUTE_VERSION},
    {"PutObjectRetention", ON_OBJECT(PUT, "retention"), handle_put_retention,
     ACTION_PUT_OBJECT_RETENTION, .parameters = "versionId", .document = "Retention",
     .flags = ROUTE_VERSION | ROUTE_OWN_ACCESS | ROUTE_ORIGIN},
    {"GetObjectLegalHold", ON_OBJECT(GET, "legal-hold"), handle_get_legal_hold,
     ACTION_GET_OBJECT_LEGAL_HOLD, .parameters = "versionId", .flags = ROUTE_VERSION},
    {"PutObjectLegalHold", ON_OBJECT(PUT, "legal-hold"), handle_put_legal_hold,
     ACTION_PUT_OBJECT_LEGAL_HOLD, .parameters = "versionId", .document = "LegalHold",
     .flags = ROUTE_VERSION | ROUTE_OWN_ACCESS | ROUTE_ORIGIN},

    {"DeleteObjects", ON_BUCKET(POST, "delete"), handle_delete_objects, .document = "Delete",
     .flags = ROUTE_BODY_LIST | ROUTE_OWN_ACCESS | ROUTE_ACCESS_PER_KEY,
     .settings = SETTING_BIT(SETTING_ORIGINS)},

    /* No subresource */
    {"GetObject", ON_OBJECT(GET, NULL), handle_get_object, ACTION_GET_OBJECT,
     READ_PARAMETERS, .flags = ROUTE_VERSION | ROUTE_STRAY_VALUES,
     .settings = LIFECYCLE | REPLICATION, .load = load_object_range},
    {"HeadObject", ON_OBJECT(HEAD, NULL), handle_get_object, ACTION_GET_OBJECT,
     READ_PARAMETERS, .flags = ROUTE_VERSION | ROUTE_STRAY_VALUES | ROUTE_ORIGIN,
     .settings = LIFECYCLE | REPLICATION, .load = load_object_range},
    {"CopyObject", ON_OBJECT(PUT, NULL), handle_copy_object, ACTION_PUT_OBJECT, .flags = ROUTE_COPY,
     .settings = NEW_OBJECT, .load = load_object_copy},
    {"PutObject", ON_OBJECT(PUT, NULL), handle_put_object, ACTION_PUT_OBJECT, .settings = NEW_OBJECT,
     .flags = ROUTE_IN_MANIFEST | ROUTE_ORIGIN, .load = load_new_object},
    {"DeleteObject", ON_OBJECT(DELETE, NULL), handle_delete_object, ACTION_DELETE_OBJECT,
     .parameters = "versionId", .flags = ROUTE_ORIGIN, .load = load_deletion},
    {"PostObject", ON_BUCKET(POST, NULL), handle_post_object, ACTION_PUT_OBJECT,
     .flags = ROUTE_OWN_ACCESS | ROUTE_FORM | ROUTE_IN_MANIFEST, .settings = NEW_OBJECT},
    {"ListObjects", ON_BUCKET(GET, NULL), handle_list_objects, ACTION_LIST_BUCKET,
     .parameters = LIST_PARAMETERS "max-keys marker metadata", .flags = ROUTE_STRAY_VALUES},
    {"HeadBucket", ON_BUCKET(HEAD, NULL), handle_head_bucket, .action = ACTION_LIST_BUCKET},
    {"CreateBucket", ON_BUCKET(PUT, NULL), handle_create_bucket, ACTION_CREATE_BUCKET,
     .document = "CreateBucketConfiguration", .flags = ROUTE_NEW_BUCKET | ROUTE_BODY_OPTIONAL,
     .settings = SETTING_BIT(SETTING_TAGS)},
    {"DeleteBucket", ON_BUCKET(DELETE, NULL), handle_delete_bucket, .action = ACTION_DELETE_BUCKET},
};
/* clang-format on */

const size_t s3_route_count = ARRAY_SIZE(s3_routes);

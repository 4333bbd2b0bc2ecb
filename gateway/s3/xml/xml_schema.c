#include "gateway/s3/xml/xml_schema.h"

#include "common/base/util.h"

/* clang-format off */
#define CHILDREN(...) .children = (const struct xml_schema[]){__VA_ARGS__, {0}}
#define TEXT(element) {.name = (element)}
#define TEXTS(element) {.name = (element), .repeats = true}
#define BOOLEAN(element) {.name = (element), .is_boolean = true}
#define ONE(element, ...) {.name = (element), CHILDREN(__VA_ARGS__)}
#define MANY(element, ...) {.name = (element), CHILDREN(__VA_ARGS__), .repeats = true}
#define UNSUPPORTED(element, why) {.name = (element), .repeats = true, .unsupported = (why)}

#define TAGS MANY("Tag", TEXT("Key"), TEXT("Value"))
#define SWITCH(element) ONE(element, TEXT("Status"))
#define PREFIX_AND_SIZES TEXT("Prefix"), TEXT("ObjectSizeGreaterThan"), TEXT("ObjectSizeLessThan")
#define NO_SELECT "S3 Select is not supported."
#define ONLY_QUEUES "Name a target in a QueueConfiguration, as arn:stripestore:sqs:::NAME."
#define NO_DIRECTORY_BUCKETS "There are no directory buckets."
#define NO_TIME_CONTROL "There is no Replication Time Control. Alert on the lag instead."
#define NO_OTHER_OWNER "The remote's key decides who owns a replica."

static const struct xml_schema documents[] = {
    ONE("AccessControlPolicy",
        ONE("Owner", TEXT("ID"), TEXT("DisplayName")),
        ONE("AccessControlList",
            MANY("Grant",
                 ONE("Grantee", TEXT("ID"), TEXT("DisplayName"), TEXT("URI"), TEXT("EmailAddress")),
                 TEXT("Permission")))),

    ONE("CompleteMultipartUpload",
        MANY("Part",
             TEXT("PartNumber"), TEXT("ETag"), TEXT("ChecksumCRC32"), TEXT("ChecksumCRC32C"),
             TEXT("ChecksumCRC64NVME"), TEXT("ChecksumSHA1"), TEXT("ChecksumSHA256"),
             /* Some clients send back all that ListParts gave them. */
             TEXT("Size"), TEXT("LastModified"))),

    ONE("CORSConfiguration",
        MANY("CORSRule",
             TEXT("ID"), TEXTS("AllowedOrigin"), TEXTS("AllowedMethod"), TEXTS("AllowedHeader"),
             TEXTS("ExposeHeader"), TEXT("MaxAgeSeconds"))),

    ONE("CreateBucketConfiguration",
        TEXT("LocationConstraint"),
        ONE("Tags", TAGS),
        UNSUPPORTED("Location", NO_DIRECTORY_BUCKETS),
        UNSUPPORTED("Bucket", NO_DIRECTORY_BUCKETS)),

    ONE("Delete",
        MANY("Object",
             TEXT("Key"), TEXT("VersionId"), TEXT("ETag"), TEXT("LastModifiedTime"), TEXT("Size")),
        BOOLEAN("Quiet")),

    ONE("LegalHold", TEXT("Status")),

    ONE("LifecycleConfiguration",
        MANY("Rule",
             TEXT("ID"), TEXT("Status"), TEXT("Prefix"),
             ONE("Filter",
                 PREFIX_AND_SIZES,
                 ONE("Tag", TEXT("Key"), TEXT("Value")),
                 ONE("And", PREFIX_AND_SIZES, TAGS)),
             ONE("Expiration", TEXT("Days"), TEXT("Date"), BOOLEAN("ExpiredObjectDeleteMarker")),
             ONE("NoncurrentVersionExpiration",
                 TEXT("NoncurrentDays"), TEXT("NewerNoncurrentVersions")),
             ONE("AbortIncompleteMultipartUpload", TEXT("DaysAfterInitiation")),
             MANY("Transition", TEXT("Days"), TEXT("Date"), TEXT("StorageClass")),
             MANY("NoncurrentVersionTransition",
                  TEXT("NoncurrentDays"), TEXT("NewerNoncurrentVersions"), TEXT("StorageClass")))),

    ONE("NotificationConfiguration",
        MANY("QueueConfiguration",
             TEXT("Id"), TEXT("Queue"), TEXTS("Event"),
             ONE("Filter", ONE("S3Key", MANY("FilterRule", TEXT("Name"), TEXT("Value"))))),
        UNSUPPORTED("TopicConfiguration", ONLY_QUEUES),
        UNSUPPORTED("CloudFunctionConfiguration", ONLY_QUEUES),
        UNSUPPORTED("EventBridgeConfiguration", ONLY_QUEUES)),

    ONE("ObjectLockConfiguration",
        TEXT("ObjectLockEnabled"),
        ONE("Rule", ONE("DefaultRetention", TEXT("Mode"), TEXT("Days"), TEXT("Years")))),

    ONE("OwnershipControls", ONE("Rule", TEXT("ObjectOwnership"))),

    ONE("PublicAccessBlockConfiguration",
        BOOLEAN("BlockPublicAcls"), BOOLEAN("IgnorePublicAcls"),
        BOOLEAN("BlockPublicPolicy"), BOOLEAN("RestrictPublicBuckets")),

    ONE("RestoreRequest",
        TEXT("Days"), TEXT("Tier"), TEXT("Description"),
        ONE("GlacierJobParameters", TEXT("Tier")),
        UNSUPPORTED("Type", NO_SELECT),
        UNSUPPORTED("SelectParameters", NO_SELECT),
        UNSUPPORTED("OutputLocation", NO_SELECT)),

    ONE("ReplicationConfiguration",
        TEXT("Role"),
        MANY("Rule",
             TEXT("ID"), TEXT("Priority"), TEXT("Status"), TEXT("Prefix"),
             ONE("Filter",
                 TEXT("Prefix"),
                 ONE("Tag", TEXT("Key"), TEXT("Value")),
                 ONE("And", TEXT("Prefix"), TAGS)),
             ONE("SourceSelectionCriteria",
                 SWITCH("SseKmsEncryptedObjects"), SWITCH("ReplicaModifications")),
             SWITCH("ExistingObjectReplication"), SWITCH("DeleteMarkerReplication"),
             SWITCH("DeleteReplication"),
             ONE("Destination",
                 TEXT("Bucket"), TEXT("StorageClass"),
                 ONE("Metrics", TEXT("Status"), UNSUPPORTED("EventThreshold", NO_TIME_CONTROL)),
                 UNSUPPORTED("ReplicationTime", NO_TIME_CONTROL),
                 UNSUPPORTED("Account", NO_OTHER_OWNER),
                 UNSUPPORTED("AccessControlTranslation", NO_OTHER_OWNER),
                 UNSUPPORTED("EncryptionConfiguration",
                             "A replica of an SSE-KMS object keeps its key.")))),

    ONE("Retention", TEXT("Mode"), TEXT("RetainUntilDate")),

    ONE("ServerSideEncryptionConfiguration",
        ONE("Rule",
            ONE("ApplyServerSideEncryptionByDefault", TEXT("SSEAlgorithm"), TEXT("KMSMasterKeyID")),
            BOOLEAN("BucketKeyEnabled"),
            UNSUPPORTED("BlockedEncryptionTypes", "Block a kind of encryption with a policy."))),

    ONE("Tagging", ONE("TagSet", TAGS)),

    ONE("VersioningConfiguration", TEXT("Status"), TEXT("MfaDelete")),

    ONE("WebsiteConfiguration",
        ONE("IndexDocument", TEXT("Suffix")),
        ONE("ErrorDocument", TEXT("Key")),
        ONE("RedirectAllRequestsTo", TEXT("HostName"), TEXT("Protocol")),
        ONE("RoutingRules",
            MANY("RoutingRule",
                 ONE("Condition", TEXT("KeyPrefixEquals"), TEXT("HttpErrorCodeReturnedEquals")),
                 ONE("Redirect",
                     TEXT("HostName"), TEXT("Protocol"), TEXT("HttpRedirectCode"),
                     TEXT("ReplaceKeyPrefixWith"), TEXT("ReplaceKeyWith"))))),

    {0},
};
/* clang-format on */

static const struct xml_schema *find(const struct xml_schema *list, const char *name)
{
    for (; list && list->name; list++) {
        if (strcmp(list->name, name) == 0)
            return list;
    }
    return NULL;
}

const struct xml_schema *xml_schema_find(const char *root_name)
{
    return find(documents, root_name);
}

static enum s3_error check_text(const struct xml_schema *schema, const struct xml_element *element,
                                struct error *detail)
{
    if (schema->children && !xml_text_is(element, ""))
        return s3_fail(detail, S3_MALFORMED_XML, "%s holds elements, such as %s, and no text.",
                       element->name, schema->children->name);
    if (schema->is_boolean && !xml_text_is(element, "true") && !xml_text_is(element, "false"))
        return s3_fail(detail, S3_MALFORMED_XML, "%s must be true or false.", element->name);
    return S3_OK;
}

enum s3_error xml_schema_check(const struct xml_schema *schema, const struct xml_element *element,
                               struct error *detail)
{
    if (schema->unsupported)
        return s3_fail(detail, S3_NOT_IMPLEMENTED, "%s", schema->unsupported);
    S3_TRY(check_text(schema, element, detail));

    for (const struct xml_element *child = element->children; child; child = child->next) {
        const struct xml_schema *expected = find(schema->children, child->name);

        if (!expected)
            return s3_fail(detail, S3_MALFORMED_XML, "%s cannot hold an element %s.", element->name,
                           child->name);
        if (!expected->repeats && xml_sibling(child))
            return s3_fail(detail, S3_MALFORMED_XML, "%s can hold only one %s.", element->name,
                           child->name);
        S3_TRY(xml_schema_check(expected, child, detail));
    }
    return S3_OK;
}

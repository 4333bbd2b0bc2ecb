#include "common/events/names.h"

#include <string.h>

#include "common/base/util.h"

static const char *const names[FEED_KIND_COUNT] = {
    [FEED_PUT] = "s3:ObjectCreated:Put",
    [FEED_POST] = "s3:ObjectCreated:Post",
    [FEED_COPY] = "s3:ObjectCreated:Copy",
    [FEED_COMPLETE] = "s3:ObjectCreated:CompleteMultipartUpload",
    [FEED_DELETE] = "s3:ObjectRemoved:Delete",
    [FEED_DELETE_MARKER] = "s3:ObjectRemoved:DeleteMarkerCreated",
    [FEED_TAGS_PUT] = "s3:ObjectTagging:Put",
    [FEED_TAGS_DELETE] = "s3:ObjectTagging:Delete",
    [FEED_ACL] = "s3:ObjectAcl:Put",
    [FEED_RETENTION] = "s3:ObjectRetention:Put",
    [FEED_LEGAL_HOLD] = "s3:ObjectLegalHold:Put",
    [FEED_EXPIRE] = "s3:LifecycleExpiration:Delete",
    [FEED_EXPIRE_MARKER] = "s3:LifecycleExpiration:DeleteMarkerCreated",
    [FEED_TRANSITION] = "s3:LifecycleTransition",
    [FEED_RESTORE_BEGUN] = "s3:ObjectRestore:Post",
    [FEED_RESTORE_DONE] = "s3:ObjectRestore:Completed",
    [FEED_RESTORE_EXPIRED] = "s3:ObjectRestore:Delete",
    [FEED_REPLICATED] = "s3:Replication:OperationCompletedReplication",
    [FEED_REPLICATION_FAILED] = "s3:Replication:OperationFailedReplication",
};

/* Each needs a feature of AWS that no bucket here can have. */
static const char *const absent_names[] = {
    "s3:IntelligentTiering",
    "s3:ReducedRedundancyLostObject",
    "s3:Replication:OperationMissedThreshold",
    "s3:Replication:OperationNotTracked",
    "s3:Replication:OperationReplicatedAfterThreshold",
};

const char *event_name(enum feed_kind kind)
{
    return names[kind];
}

uint64_t event_kinds(void)
{
    uint64_t kinds = 0;

    for (enum feed_kind kind = 0; kind < FEED_KIND_COUNT; kind++)
        kinds |= names[kind] ? FEED_BIT(kind) : 0;
    return kinds;
}

static bool covers(const char *pattern, const char *name)
{
    size_t length = strlen(pattern);
    bool is_family = length > strlen("s3:*") && strcmp(pattern + length - 2, ":*") == 0;

    return is_family ? strncmp(pattern, name, length - 1) == 0 : strcmp(pattern, name) == 0;
}

bool event_name_parse(const char *name, uint64_t *kinds)
{
    bool is_known = false;

    for (enum feed_kind kind = 0; kind < FEED_KIND_COUNT; kind++) {
        if (names[kind] && covers(name, names[kind])) {
            *kinds |= FEED_BIT(kind);
            is_known = true;
        }
    }
    for (size_t i = 0; i < ARRAY_SIZE(absent_names); i++)
        is_known |= strcmp(name, absent_names[i]) == 0;
    return is_known;
}

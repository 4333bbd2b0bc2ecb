#include "common/events/message.h"

#include <stdio.h>
#include <time.h>

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/events/names.h"
#include "common/events/rules.h"

#define LIFECYCLE_PRINCIPAL "s3.amazonaws.com"

static void set_time(json_t *object, const char *name, int64_t time_ms)
{
    time_t seconds = time_ms / 1000;
    struct tm date = {0};
    char text[48];

    gmtime_r(&seconds, &date);
    size_t length = strftime(text, sizeof text, "%Y-%m-%dT%H:%M:%S", &date);
    snprintf(text + length, sizeof text - length, ".%03dZ", (int)(time_ms % 1000));
    set_text(object, name, text);
}

static void add_json(struct text *out, const json_t *json)
{
    SCOPED_STRING *text = json_dumps(json, JSON_COMPACT);

    text_add(out, text);
}

static const char *structure_version(enum feed_kind kind)
{
    if (kind == FEED_REPLICATED || kind == FEED_REPLICATION_FAILED)
        return "2.2";
    if (kind <= FEED_DELETE_MARKER || kind == FEED_RESTORE_BEGUN || kind == FEED_RESTORE_DONE)
        return "2.1";
    return "2.3";
}

static json_t *describe_object(const struct event_source *source, const struct feed_record *record)
{
    const Feed__Change *change = record->change;
    enum feed_kind kind = feed_record_kind(record);
    json_t *object = json_object();
    SCOPED_TEXT key = {0};

    if (source->is_for_watcher)
        text_append(&key, change->key.data, change->key.len);
    else
        event_add_key(&key, feed_record_key(record));
    set_text(object, "key", key.data);
    if (!change->is_marker && kind != FEED_DELETE && kind != FEED_EXPIRE) {
        set_number(object, "size", (int64_t)change->size);
        set_text(object, "eTag", change->etag);
    }
    if (change->is_versioned)
        set_text(object, "versionId", change->version_id);
    set_text(object, "sequencer", feed_sequencer(record).chars);
    return object;
}

static json_t *describe_s3(const struct event_source *source, const struct feed_record *record)
{
    SCOPED_STRING *arn = xasprintf("arn:aws:s3:::%s", source->bucket);
    json_t *s3 = object_of("s3SchemaVersion", "1.0", "configurationId", source->rule_id, NULL);
    json_t *bucket = object_of("name", source->bucket, NULL);

    json_object_set_new(bucket, "ownerIdentity",
                        object_of("principalId", source->bucket_owner, NULL));
    set_text(bucket, "arn", arn);
    json_object_set_new(s3, "bucket", bucket);
    json_object_set_new(s3, "object", describe_object(source, record));
    return s3;
}

static void add_details(json_t *event, const struct feed_record *record)
{
    const Feed__Cause *cause = record->change->cause;

    if (cause->kind == FEED_TRANSITION)
        json_object_set_new(event, "lifecycleEventData",
                            json_pack("{s:o}", "transitionEventData",
                                      object_of("destinationStorageClass", cause->detail, NULL)));
    else if (cause->kind == FEED_REPLICATED || cause->kind == FEED_REPLICATION_FAILED)
        json_object_set_new(
            event, "replicationEventData",
            object_of("replicationRuleId", cause->rule, "destinationBucket", cause->detail, NULL));
}

void event_message(const struct event_source *source, const struct feed_record *record,
                   struct text *out)
{
    const Feed__Cause *cause = record->change->cause;
    const char *name = event_name(feed_record_kind(record));
    json_t *event = object_of("eventVersion", structure_version(feed_record_kind(record)),
                              "eventSource", "aws:s3", "awsRegion", source->region, NULL);

    set_time(event, "eventTime", record->time_ms);
    set_text(event, "eventName", source->is_for_watcher ? name : name + strlen("s3:"));

    /* Programs tell by these words that no client made the change. */
    const char *principal = *cause->principal ? cause->principal : LIFECYCLE_PRINCIPAL;
    const char *address = *cause->address ? cause->address : LIFECYCLE_PRINCIPAL;
    json_object_set_new(event, "userIdentity", object_of("principalId", principal, NULL));
    json_object_set_new(event, "requestParameters", object_of("sourceIPAddress", address, NULL));
    json_object_set_new(
        event, "responseElements",
        object_of("x-amz-request-id", cause->request_id, "x-amz-id-2", cause->request_id, NULL));
    json_object_set_new(event, "s3", describe_s3(source, record));
    add_details(event, record);

    json_auto_t *message = json_pack("{s:[o]}", "Records", event);
    add_json(out, message);
}

void event_test_message(const char *request_id, int64_t time_ms, struct text *out)
{
    json_auto_t *message = object_of("Service", "Amazon S3", "Event", "s3:TestEvent", NULL);

    set_time(message, "Time", time_ms);
    set_text(message, "Bucket", "");
    set_text(message, "RequestId", request_id);
    set_text(message, "HostId", request_id);
    add_json(out, message);
}

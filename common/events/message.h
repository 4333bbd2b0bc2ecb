/* The JSON of an event, as AWS has it. No I/O. */
#pragma once

#include "common/catalog/feed/feed.h"

struct event_source {
    const char *region;
    const char *bucket;
    const char *bucket_owner;
    const char *rule_id;

    /* As MinIO's clients expect: eventName begins with "s3:", and the key is not encoded. */
    bool is_for_watcher;
};

/* Appends {"Records": [...]} with the one record, on one line and with no line break. */
void event_message(const struct event_source *source, const struct feed_record *record,
                   struct text *out);

/* Likewise for s3:TestEvent. */
void event_test_message(const char *request_id, int64_t time_ms, struct text *out);

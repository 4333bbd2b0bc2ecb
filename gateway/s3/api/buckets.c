/* Making, finding and deleting buckets, and their versioning. */
#include "common/base/util.h"
#include "common/catalog/names/multipart.h"
#include "common/catalog/names/qos.h"
#include "common/catalog/replication/setup.h"
#include "gateway/access/call.h"
#include "gateway/access/controls.h"
#include "gateway/s3/api/tags.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/replication/replication.h"
#include "gateway/s3/target.h"

/* S3's first region, which has rules of its own. */
#define CLASSIC_REGION "us-east-1"

enum {
    LIST_MAX_BUCKETS = 10000
};

const char *s3_region(const struct s3_request *request)
{
    const char *region = request->worker->gateway->config->gateway.region;

    return region ? region : CLASSIC_REGION;
}

static bool is_classic_region(const struct s3_request *request)
{
    return strcmp(s3_region(request), CLASSIC_REGION) == 0;
}

static void add_bucket(struct s3_request *request, const struct bucket *bucket)
{
    struct text *out = &request->reply;

    xml_open(out, "Bucket");
    xml_add(out, "Name", bucket->name);
    xml_add_time(out, "CreationDate", bucket->created_ms);
    xml_add(out, "BucketRegion", s3_region(request));
    xml_close(out, "Bucket");
}

/* Returns the name that the next page starts with, or NULL. */
static const char *add_buckets(struct s3_request *request, const struct bucket *buckets,
                               size_t count, const char *prefix, size_t page_size)
{
    const char *region = http_parameter(request->head, "bucket-region");

    if (region && strcmp(region, s3_region(request)) != 0)
        return NULL;
    for (size_t i = 0; i < count && strncmp(buckets[i].name, prefix, strlen(prefix)) == 0; i++) {
        if (i == page_size)
            return buckets[i].name;
        add_bucket(request, &buckets[i]);
    }
    return NULL;
}

static int compare_names(const void *a, const void *b)
{
    return strcmp(((const struct bucket *)a)->name, ((const struct bucket *)b)->name);
}

static bool has_bucket_named(const struct bucket *buckets, size_t count, const char *name)
{
    for (size_t i = 0; i < count; i++) {
        if (strcmp(buckets[i].name, name) == 0)
            return true;
    }
    return false;
}

/* As buckets_list(), for the few that a key is limited to. The user's other buckets are not read,
 * so not even a continuation token can name one. */
static enum status list_buckets_of_key(struct db *db, const struct access_key *key,
                                       const char *owner, const char *first,
                                       struct bucket **buckets, size_t *count)
{
    char names[sizeof key->buckets];

    *buckets = NULL;
    *count = 0;
    string_copy(names, sizeof names, key->buckets);
    for (char *rest = names; rest;) {
        const char *name = strsep(&rest, ",");
        struct bucket bucket;

        if (strcmp(name, first) < 0 || has_bucket_named(*buckets, *count, name))
            continue;

        enum status status = bucket_find(db, name, &bucket);
        if (status != STATUS_OK && status != STATUS_NOT_FOUND)
            return status;
        if (status == STATUS_OK && (!owner || strcmp(bucket.owner, owner) == 0))
            *ARRAY_PUSH(*buckets, *count) = bucket;
    }
    if (*count > 1)
        qsort(*buckets, *count, sizeof **buckets, compare_names);
    return STATUS_OK;
}

static enum s3_error list_buckets(struct db *db, struct s3_request *request)
{
    const char *prefix = http_parameter(request->head, "prefix");
    const char *token = http_parameter(request->head, "continuation-token");
    const char *first = prefix ? prefix : "";
    uint64_t page_size = LIST_MAX_BUCKETS;
    struct text *out = &request->reply;
    struct bucket *buckets;
    size_t count;

    S3_TRY(s3_number_parameter(request, "max-buckets", LIST_MAX_BUCKETS, &page_size));
    if (page_size == 0 || (token && token[0] && !bucket_name_is_valid(token)))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "max-buckets is 0, or the continuation token is not valid.");

    /* As in AWS, a policy that allows the listing shows all of the account's buckets. */
    const struct access_key *key = &request->caller.key;
    bool lists_all = target_decide(request, ACTION_LIST_ALL_MY_BUCKETS).reason == REASON_ALLOW;
    const char *owner = lists_all ? NULL : principal_owner(&request->caller);
    const char *from = token && strcmp(token, first) > 0 ? token : first;
    enum status status = key->buckets[0]
                             ? list_buckets_of_key(db, key, owner, from, &buckets, &count)
                             : buckets_list(db, owner, from, page_size + 1, &buckets, &count);
    xml_begin(out, "ListAllMyBucketsResult");
    xml_add_user(out, "Owner", principal_owner(&request->caller));
    xml_open(out, "Buckets");
    const char *next = add_buckets(request, buckets, count, first, page_size);
    xml_close(out, "Buckets");
    xml_add(out, "ContinuationToken", next);
    xml_add(out, "Prefix", prefix);
    xml_close(out, "ListAllMyBucketsResult");
    free(buckets);
    return s3_from_status(request, status);
}

enum s3_error handle_list_buckets(struct s3_request *request)
{
    return s3_read(request, list_buckets, s3_reply_xml);
}

static void release_settings(void *state)
{
    bucket_settings_free(state);
}

/* In the classic region, making one's own bucket again succeeds. It changes nothing, so it must
 * not seem to when the request asks for settings. */
static enum s3_error judge_existing(struct s3_request *request, const struct bucket *bucket,
                                    bool wants_lock)
{
    const struct bucket_settings *wanted = request->state;
    bool wants_settings = wants_lock && !bucket->lock.enabled;

    if (strcmp(bucket->owner, principal_owner(&request->caller)) != 0)
        return s3_refuse(request, S3_BUCKET_ALREADY_EXISTS);
    for (size_t i = 0; i < SETTING_COUNT; i++) {
        const struct text *has = &request->target.settings.values[i];

        /* No ACL asks for a private bucket. */
        if ((wanted->values[i].length || i == SETTING_ACL) &&
            bytes_compare(bytes_of(wanted->values[i].data, wanted->values[i].length),
                          bytes_of(has->data, has->length)) != 0)
            wants_settings = true;
    }
    if (wants_settings || !is_classic_region(request))
        return s3_refuse(request, S3_BUCKET_ALREADY_OWNED_BY_YOU);
    return S3_OK;
}

static enum s3_error create_bucket(struct db *db, struct s3_request *request)
{
    struct bucket_settings *settings = request->state;
    bool wants_lock = s3_header_is_true(request, "x-amz-bucket-object-lock-enabled");
    struct bucket bucket = {0};

    S3_TRY(controls_for_new_bucket(db, request->head, principal_owner(&request->caller), settings,
                                   &request->detail));
    string_copy(bucket.name, sizeof bucket.name, request->target.bucket_name);
    string_copy(bucket.owner, sizeof bucket.owner, principal_owner(&request->caller));

    enum status status = bucket_create(db, &bucket);
    if (status == STATUS_EXISTS)
        return judge_existing(request, &bucket, wants_lock);

    struct tuning tuning = cluster_tuning(request->worker->gateway->cluster);
    S3_TRY(controls_apply_default(config_ownerships[tuning.s3.default_ownership], bucket.owner,
                                  settings, &request->detail));
    if (status == STATUS_OK && wants_lock) {
        bucket.versioning = VERSIONING_ENABLED;
        bucket.lock.enabled = true;
        status = bucket_update(db, &bucket);
    }
    for (size_t i = 0; i < SETTING_COUNT && status == STATUS_OK; i++) {
        const struct text *value = &settings->values[i];

        if (value->length)
            status = bucket_setting_store(db, bucket.id, i, bytes_of(value->data, value->length));
    }
    return s3_from_status(request, status);
}

static enum s3_error reply_to_create(struct s3_request *request)
{
    http_add_headerf(request->http, "Location", "/%s", request->target.bucket_name);
    return s3_reply_ok(request);
}

static enum s3_error read_configuration(struct s3_request *request,
                                        struct bucket_settings *settings)
{
    const struct xml_element *document = request->document;
    const struct xml_element *tags = xml_child(document, "Tags");
    const char *location = xml_child_text(document, "LocationConstraint");

    if (location && location[0] && strcmp(location, s3_region(request)) != 0)
        return s3_fail(&request->detail, S3_INVALID_LOCATION_CONSTRAINT,
                       "This cluster's region is %s.", s3_region(request));
    return tags_describe_bucket(tags, &settings->values[SETTING_TAGS], &request->detail);
}

enum s3_error handle_create_bucket(struct s3_request *request)
{
    struct bucket_settings *settings = s3_state_new(request, sizeof *settings, release_settings);

    if (!bucket_name_is_valid(request->target.bucket_name))
        return s3_refuse(request, S3_INVALID_BUCKET_NAME);
    S3_TRY(read_configuration(request, settings));

    /* Whatever has the name now may be gone by the commit, and that is no error here. */
    request->target.has_bucket = false;
    return s3_write(request, create_bucket, reply_to_create);
}

enum s3_error handle_head_bucket(struct s3_request *request)
{
    http_add_header(request->http, "x-amz-bucket-region", s3_region(request));
    return s3_reply_ok(request);
}

/* Whoever can make new buckets at will, or lift a quota, gains nothing by it. */
static bool may_shed_limits(const struct s3_request *request)
{
    const struct principal *caller = &request->caller;
    const struct access_call call = {caller, request->head, &request->credentials,
                                     request->began_ms, .action = "admin:SetBucketQuota"};

    return (caller->standing.is_owner && !principal_is_limited(caller)) ||
           access_check_call(&call, NULL) == S3_OK;
}

/* A caller who is limited to a bucket could shed the operator's limits by deleting the bucket and
 * making it again, or by letting an unsigned request delete it. */
static enum s3_error keep_operator_limits(struct db *db, struct s3_request *request)
{
    const struct bucket *bucket = &request->target.bucket;
    struct qos_rule rule = {.kind = RULE_BUCKET};

    if (may_shed_limits(request))
        return S3_OK;
    string_copy(rule.name, sizeof rule.name, bucket->name);
    S3_TRY(s3_from_status(request, qos_rule_find(db, &rule)));
    if (bucket->quota.bytes || bucket->quota.objects || rule.requests_per_s || rule.bytes_per_s)
        return s3_fail(&request->detail, S3_ACCESS_DENIED,
                       "Access Denied: the bucket has a quota or a rate limit, so only a key that "
                       "is not limited to certain buckets may delete it.");
    return S3_OK;
}

/* Unfinished uploads go with the bucket, a few at a time so that other writes are not held up. */
static enum s3_error delete_bucket(struct db *db, struct s3_request *request)
{
    int64_t id = request->target.bucket.id;
    bool has_more = false;

    S3_TRY(keep_operator_limits(db, request));
    if (bucket_has_versions(db, id))
        return s3_refuse(request, S3_BUCKET_NOT_EMPTY);
    S3_TRY(s3_from_status(request, multiparts_abort_in_bucket(db, id, &has_more)));
    *(bool *)request->state = !has_more;
    if (!has_more && request->target.bucket.feed_kinds)
        S3_TRY(s3_from_status(request, replication_store(db, &request->target.bucket, NULL, NULL)));
    return has_more ? S3_OK : s3_from_status(request, bucket_delete(db, id));
}

static enum s3_error go_on_deleting(struct s3_request *request)
{
    const bool *is_deleted = request->state;

    return *is_deleted ? s3_reply_no_content(request)
                       : s3_write(request, delete_bucket, go_on_deleting);
}

enum s3_error handle_delete_bucket(struct s3_request *request)
{
    s3_state_new(request, sizeof(bool), NULL);
    return go_on_deleting(request);
}

enum s3_error handle_get_bucket_location(struct s3_request *request)
{
    xml_begin(&request->reply, "LocationConstraint");
    if (!is_classic_region(request))
        xml_add_text(&request->reply, s3_region(request));
    xml_close(&request->reply, "LocationConstraint");
    return s3_reply_xml(request);
}

enum s3_error handle_get_versioning(struct s3_request *request)
{
    enum versioning versioning = request->target.bucket.versioning;

    xml_begin(&request->reply, "VersioningConfiguration");
    if (versioning != VERSIONING_NEVER)
        xml_add(&request->reply, "Status",
                versioning == VERSIONING_ENABLED ? "Enabled" : "Suspended");
    xml_close(&request->reply, "VersioningConfiguration");
    replication_add_site_headers(request);
    return s3_reply_xml(request);
}

static enum s3_error store_versioning(struct db *db, struct s3_request *request)
{
    struct bucket *bucket = &request->target.bucket;

    bucket->versioning = *(const enum versioning *)request->state;
    if (bucket->lock.enabled && bucket->versioning != VERSIONING_ENABLED)
        return s3_fail(&request->detail, S3_INVALID_BUCKET_STATE,
                       "Versioning cannot be suspended in a bucket with object lock.");
    if (bucket->versioning != VERSIONING_ENABLED && bucket_has_links(db, bucket->id))
        return s3_fail(&request->detail, S3_INVALID_BUCKET_STATE,
                       "Versioning cannot be suspended in a bucket that is replicated.");
    return s3_from_status(request, bucket_update(db, bucket));
}

enum s3_error handle_put_versioning(struct s3_request *request)
{
    enum versioning *versioning = s3_state_new(request, sizeof *versioning, NULL);
    const char *status = xml_child_text(request->document, "Status");
    const char *mfa = xml_child_text(request->document, "MfaDelete");

    if (mfa && strcmp(mfa, "Enabled") == 0)
        return s3_fail(&request->detail, S3_NOT_IMPLEMENTED, "MFA delete is not supported.");
    if (mfa && strcmp(mfa, "Disabled") != 0)
        return s3_fail(&request->detail, S3_MALFORMED_XML, "MfaDelete is Enabled or Disabled.");
    if (!status)
        return s3_refuse(request, S3_ILLEGAL_VERSIONING_CONFIGURATION);
    if (strcmp(status, "Enabled") == 0)
        *versioning = VERSIONING_ENABLED;
    else if (strcmp(status, "Suspended") == 0)
        *versioning = VERSIONING_SUSPENDED;
    else
        return s3_fail(&request->detail, S3_MALFORMED_XML, "Status is Enabled or Suspended.");
    return s3_write(request, store_versioning, s3_reply_ok);
}

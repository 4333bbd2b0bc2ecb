/* DeleteObject and DeleteObjects. */
#include "common/base/util.h"
#include "gateway/s3/api/lock.h"
#include "gateway/s3/changes.h"
#include "gateway/s3/conditions.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/publish.h"
#include "gateway/s3/target.h"

enum {
    DELETE_MAX_KEYS = 1000,
    KEYS_PER_TRANSACTION = 250,
    DELETE_MAX_ETAG_BYTES = 256
};

static enum s3_error remove_version(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    bool bypass = target->version.record->lock_mode && lock_is_bypassed(request, target);
    enum status status =
        version_remove(db, &target->bucket, s3_key(target), &target->version, bypass);

    if (status == STATUS_DENIED)
        return s3_fail(&request->detail, S3_ACCESS_DENIED,
                       "Access Denied because object protected by object lock.");
    S3_TRY(s3_from_status(request, status));
    return s3_note_change(db, request, FEED_DELETE, &target->version, target->version.record);
}

static enum s3_error add_marker(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    const char *owner = request->caller.standing.is_owner ? request->caller.user : "";

    if (request->origin.kind)
        return publish_given(db, request, true);
    S3_TRY(s3_from_status(
        request, version_add_marker(db, &target->bucket, s3_key(target), owner, &request->added)));
    return s3_note_change(db, request, FEED_DELETE_MARKER, &request->added, NULL);
}

/* Deletes what the target names. A refusal, which is any error below 500, changes nothing. */
static enum s3_error delete_target(struct db *db, struct s3_request *request,
                                   const struct delete_conditions *conditions)
{
    struct s3_target *target = &request->target;
    bool is_conditional = conditions->etag || conditions->modified || conditions->size ||
                          conditions->none_match || conditions->unmodified_since;

    request->added = (struct version){0};
    S3_TRY(s3_from_status(request, target_load_version(db, target)));
    if (delete_conditions_probe(conditions))
        S3_TRY(target_authorize_precondition(request));
    S3_TRY(conditions_for_delete(conditions, target->version.record, &request->detail));
    if (target->version_id || target->bucket.versioning == VERSIONING_NEVER)
        return target->version.record ? remove_version(db, request) : S3_OK;
    return target->version.record || !is_conditional ? add_marker(db, request) : S3_OK;
}

/* The delete marker that was made or removed, or NULL. */
static const struct version *affected_marker(const struct s3_request *request)
{
    const struct version *version =
        request->target.version_id ? &request->target.version : &request->added;

    return version->is_marker ? version : NULL;
}

static enum s3_error delete_object(struct db *db, struct s3_request *request)
{
    struct delete_conditions conditions = {
        .etag = http_header(request->head, "if-match"),
        .modified = http_header(request->head, "x-amz-if-match-last-modified-time"),
        .size = http_header(request->head, "x-amz-if-match-size"),
        .none_match = http_header(request->head, "if-none-match"),
        .unmodified_since = http_header(request->head, "if-unmodified-since")};

    return delete_target(db, request, &conditions);
}

static enum s3_error reply_to_delete(struct s3_request *request)
{
    const struct version *marker = affected_marker(request);

    if (marker) {
        http_add_header(request->http, "x-amz-delete-marker", "true");
        http_add_header(request->http, "x-amz-version-id", version_id(marker).chars);
    } else if (request->target.version_id) {
        http_add_header(request->http, "x-amz-version-id", request->target.version_id);
    }
    origin_add_outcome_header(request);
    return s3_reply_no_content(request);
}

static enum s3_error write_deletion(struct s3_request *request)
{
    return s3_write(request, delete_object, reply_to_delete);
}

enum s3_error load_deletion(struct db *db, struct s3_request *request)
{
    if (!request->origin.kind || request->target.version_id)
        return S3_OK;
    request->record = record_new();
    return origin_describe(db, request);
}

enum s3_error handle_delete_object(struct s3_request *request)
{
    return origin_prepare(request, write_deletion);
}

struct batch {
    bool is_quiet;
    bool changes_nothing;
    const struct xml_element *share; /* the first Object of the next transaction */
    size_t done;
    enum s3_error refusals[DELETE_MAX_KEYS]; /* decided before the transaction */
};

static void aim_at(struct s3_target *target, const struct xml_element *object)
{
    target->key = xml_child_text(object, "Key");
    target->version_id = xml_child_text(object, "VersionId");
    target->is_in_batch = true;
    target->batch_etag = xml_child_text(object, "ETag");
    if (target->version_id && !target->version_id[0])
        target->version_id = NULL;
}

static void add_outcome(struct s3_request *request, enum s3_error error)
{
    const struct version *marker = affected_marker(request);
    const char *element = error ? "Error" : "Deleted";
    struct text *out = &request->reply;

    xml_open(out, element);
    xml_add(out, "Key", request->target.key);
    xml_add(out, "VersionId", request->target.version_id);
    if (error) {
        xml_add(out, "Code", s3_error_code(error));
        xml_add_portable(out, "Message", request->detail.message);
    } else if (marker) {
        xml_add_bool(out, "DeleteMarker", true);
        xml_add(out, "DeleteMarkerVersionId", version_id(marker).chars);
    }
    xml_close(out, element);
}

static enum s3_error judge_target(struct s3_request *request)
{
    const struct s3_target *target = &request->target;

    S3_TRY(target_check_key(target->key, strlen(target->key), &request->detail));
    S3_TRY(target_authorize(request, target, ACTION_DELETE_OBJECT));
    return target_check_id_fits(target, NULL) ? S3_NO_SUCH_VERSION : S3_OK;
}

/* Rather than deny the keys that happen to come last, this refuses all of them. */
static enum s3_error check_budget(struct s3_request *request)
{
    if (access_budget_is_spent(&request->access_budget))
        return s3_fail(&request->detail, S3_ACCESS_DENIED,
                       "Access Denied: it takes too long to compare these keys with the bucket "
                       "policy. Delete fewer keys at a time.");
    return S3_OK;
}

static enum s3_error delete_listed(struct db *db, struct s3_request *request,
                                   const struct xml_element *object, enum s3_error refusal)
{
    const struct batch *batch = request->state;
    struct delete_conditions conditions = {.etag = xml_child_text(object, "ETag"),
                                           .modified = xml_child_text(object, "LastModifiedTime"),
                                           .size = xml_child_text(object, "Size")};

    aim_at(&request->target, object);
    enum s3_error error = request->access_has_changed ? judge_target(request) : refusal;
    error = error ? s3_refuse(request, error) : delete_target(db, request, &conditions);
    if (error && s3_error_status(error) >= 500)
        return error;
    S3_TRY(check_budget(request));
    if (error || !batch->is_quiet)
        add_outcome(request, error);
    return S3_OK;
}

static void prefetch_share(struct db *db, struct s3_request *request)
{
    const struct batch *batch = request->state;
    const struct xml_element *object = batch->share;
    struct s3_target *target = &request->target;

    for (size_t i = 0; i < KEYS_PER_TRANSACTION && object; i++, object = xml_sibling(object)) {
        aim_at(target, object);
        if (!batch->refusals[batch->done + i])
            version_prefetch_for_write(db, &target->bucket, s3_key(target), target->version_id);
    }
}

static enum s3_error delete_share(struct db *db, struct s3_request *request)
{
    const struct batch *batch = request->state;
    const struct xml_element *object = batch->share;

    prefetch_share(db, request);
    for (size_t i = 0; i < KEYS_PER_TRANSACTION && object; i++, object = xml_sibling(object))
        S3_TRY(delete_listed(db, request, object, batch->refusals[batch->done + i]));
    return S3_OK;
}

static enum s3_error begin_share(struct s3_request *request);

static enum s3_error end_share(struct s3_request *request)
{
    struct batch *batch = request->state;

    for (size_t i = 0; i < KEYS_PER_TRANSACTION && batch->share; i++, batch->done++)
        batch->share = xml_sibling(batch->share);
    if (batch->share)
        return begin_share(request);
    xml_close(&request->reply, "DeleteResult");
    return s3_reply_xml(request);
}

/* A caller with no rights causes no commit. */
static enum s3_error begin_share(struct s3_request *request)
{
    const struct batch *batch = request->state;

    return (batch->changes_nothing ? s3_read : s3_write)(request, delete_share, end_share);
}

enum s3_error handle_delete_objects(struct s3_request *request)
{
    struct batch *batch = s3_state_new(request, sizeof *batch, NULL);
    size_t count = xml_count(request->document, "Object");
    size_t refused = 0;

    if (count == 0 || count > DELETE_MAX_KEYS)
        return s3_fail(&request->detail, S3_MALFORMED_XML, "Delete takes 1 to %d objects.",
                       DELETE_MAX_KEYS);
    batch->is_quiet = xml_text_is(xml_child(request->document, "Quiet"), "true");

    const struct xml_element *object = xml_child(request->document, "Object");
    for (size_t i = 0; i < count; i++, object = xml_sibling(object)) {
        aim_at(&request->target, object);
        if (!request->target.key || !request->target.key[0])
            return s3_fail(&request->detail, S3_MALFORMED_XML, "An Object needs a Key.");
        if (request->target.batch_etag &&
            strlen(request->target.batch_etag) > DELETE_MAX_ETAG_BYTES)
            return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "An ETag has at most %d bytes.",
                           DELETE_MAX_ETAG_BYTES);
        batch->refusals[i] = judge_target(request);
        S3_TRY(check_budget(request));
        refused += batch->refusals[i] != S3_OK;
    }
    batch->changes_nothing = refused == count;
    batch->share = xml_child(request->document, "Object");
    xml_begin(&request->reply, "DeleteResult");
    return begin_share(request);
}

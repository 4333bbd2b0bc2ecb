#include "gateway/s3/publish.h"

#include "common/base/clock.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/qos/quotas.h"
#include "gateway/s3/changes.h"
#include "gateway/s3/conditions.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/sse/encryption.h"
#include "gateway/s3/storage_class.h"
#include "gateway/s3/target.h"

/* The target's bucket, with its quota narrowed to what its owner's leaves. */
static struct bucket limited_bucket(const struct s3_request *request)
{
    struct bucket bucket = request->target.bucket;

    bucket.quota = quotas_limit(request->worker->gateway->quotas, &bucket);
    return bucket;
}

static enum s3_error refuse_over_quota(struct s3_request *request)
{
    struct bucket_usage own = request->target.bucket.quota;
    struct bucket_usage limit = limited_bucket(request).quota;

    if (limit.bytes == own.bytes && limit.objects == own.objects)
        return s3_refuse(request, S3_QUOTA_EXCEEDED);
    return s3_fail(&request->detail, S3_QUOTA_EXCEEDED,
                   "The quota of %s bucket's owner would be exceeded.",
                   own.bytes || own.objects ? "the bucket or of the" : "the");
}

static enum s3_error from_publishing_status(struct s3_request *request, enum status status)
{
    if (status == STATUS_NO_SPACE)
        return refuse_over_quota(request);
    if (status == STATUS_DENIED)
        return s3_fail(&request->detail, S3_ACCESS_DENIED, "The object is locked.");
    return s3_from_status(request, status);
}

enum s3_error publish_check_conditions(struct db *db, struct s3_request *request,
                                       const struct http_head *head)
{
    struct s3_target *target = &request->target;

    if (!write_is_conditional(head))
        return S3_OK;
    S3_TRY(s3_from_status(request, target_load_version(db, target)));
    if (write_conditions_probe(head))
        S3_TRY(target_authorize_precondition(request));
    return conditions_for_write(head, target_has_object(target) ? target->version.record : NULL,
                                &request->detail);
}

enum s3_error publish_given(struct db *db, struct s3_request *request, bool is_marker)
{
    struct bucket bucket = limited_bucket(request);
    enum status status = STATUS_OK;

    S3_TRY(origin_add_version(db, request, &bucket, is_marker, &status));
    S3_TRY(from_publishing_status(request, status));
    if (request->origin.outcome != GIVEN_STORED)
        return S3_OK;
    return is_marker ? s3_note_change(db, request, FEED_DELETE_MARKER, &request->added, NULL)
                     : s3_note_creation(db, request);
}

enum s3_error publish_version(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    struct bucket bucket = limited_bucket(request);

    S3_TRY(publish_check_conditions(db, request, request->head));
    if (record_class(request->record) != CLASS_STANDARD)
        S3_TRY(storage_class_enable(db, request));
    if (request->origin.kind)
        return publish_given(db, request, false);
    S3_TRY(from_publishing_status(request,
                                  version_add(db, &bucket, s3_key(target), &request->content.id,
                                              request->record, &request->added)));
    return s3_note_creation(db, request);
}

static enum s3_error precheck_quota(struct db *db, struct s3_request *request)
{
    struct bucket bucket = limited_bucket(request);
    const char *decoded = http_header(request->head, "x-amz-decoded-content-length");
    uint64_t length = request->head->content_length;
    struct version replaced = {0};

    if ((decoded && !parse_u64(decoded, &length)) || length > OBJECT_MAX_PUT_BYTES)
        return S3_OK;

    struct bucket_usage growth = {(int64_t)length, 1};
    if (!usage_would_overflow(bucket.used, growth, bucket.quota))
        return S3_OK;
    if (bucket.versioning != VERSIONING_ENABLED &&
        version_find(db, &bucket, s3_key(&request->target), "null", &replaced) == STATUS_OK) {
        growth.bytes -= (int64_t)replaced.record->size;
        growth.objects -= !replaced.is_marker;
    }
    version_free(&replaced);
    if (usage_would_overflow(bucket.used, growth, bucket.quota))
        return refuse_over_quota(request);
    return S3_OK;
}

enum s3_error publish_precheck(struct db *db, struct s3_request *request)
{
    S3_TRY(publish_check_conditions(db, request, request->head));
    /* A version that is here already takes no more room. */
    return request->origin.kind ? S3_OK : precheck_quota(db, request);
}

static enum s3_error publish_part(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    const Object__Record *record = request->record;
    struct content_ref upload = {.bucket = target->bucket.id};
    struct part part = {.number = record->part_number,
                        .content = request->content.id,
                        .size = record->size,
                        .packed_size = record->packed_size,
                        .bare_size = record->bare_size,
                        .modified_ms = record->modified_ms,
                        .checksum_kind = record->checksum_kind};

    memcpy(upload.id.bytes, record->upload.data, ID_SIZE);
    memcpy(part.md5, record->md5.data, sizeof part.md5);
    if (record->checksum.len)
        memcpy(part.checksum, record->checksum.data, record->checksum.len);

    struct bucket bucket = limited_bucket(request);
    enum status status = multipart_add_part(db, &bucket, &upload, s3_key(target), &part);
    if (status == STATUS_NOT_FOUND)
        return s3_refuse(request, S3_NO_SUCH_UPLOAD);
    return from_publishing_status(request, status);
}

/* In the transaction that records the upload's stripes. */
static enum status publish_upload(struct db *db, void *arg)
{
    struct s3_request *request = arg;
    enum s3_error error = s3_begin_write(db, request);

    if (!error)
        error =
            request->record->part_number ? publish_part(db, request) : publish_version(db, request);
    return s3_end_write(db, request, error);
}

static void on_upload_done(enum status status, void *arg)
{
    struct s3_request *request = arg;

    request->upload = NULL;
    s3_resume(status, request);
}

static enum entry_kind entry_kind_of(const struct s3_request *request)
{
    if (request->record->part_number)
        return ENTRY_PART;
    /* Whether a given version is stored also depends on what its key has at the commit. */
    return write_is_conditional(request->head) || request->origin.kind ? ENTRY_CONDITIONAL_PUT
                                                                       : ENTRY_PUT;
}

/* False if the upload has no room for all of it yet. */
static bool write_encrypted(struct s3_request *request)
{
    struct bytes output = encryptor_output(request->encryptor);

    if (output.length == 0)
        return true;

    size_t taken = upload_write(request->upload, output.data, output.length);
    encryptor_take(request->encryptor, taken);
    return taken == output.length;
}

/* Takes the body's bytes once they are compressed, if they are. */
static size_t write_packed(void *arg, const uint8_t *data, size_t length)
{
    struct s3_request *request = arg;
    size_t taken = 0;

    if (!request->encryptor)
        return upload_write(request->upload, data, length);
    while (taken < length && write_encrypted(request))
        taken += encryptor_add(request->encryptor, data + taken, length - taken);
    return taken;
}

/* False until the upload has all that the transforms hold. */
static bool finish_transforms(struct s3_request *request)
{
    struct packing packing = {0};

    if (request->packer && !packer_finish(request->packer, &packing)) {
        upload_note_progress(request->upload, true);
        return false;
    }
    if (request->packer)
        record_set_packing(request->record, packing.packed_size, packing.bare_size);
    if (!request->encryptor)
        return true;
    if (!write_encrypted(request))
        return false;
    encryptor_finish(request->encryptor);
    return write_encrypted(request);
}

static void commit_when_written(struct s3_request *request)
{
    struct text packed = {0};

    if (!finish_transforms(request))
        return;
    s3_pack_for_manifest(request, &packed);
    s3_await(request, request->next_step);
    upload_finish(request->upload, bytes_of(packed.data, packed.length), publish_upload);
    text_free(&packed);
}

static void on_upload_ready(void *arg)
{
    struct s3_request *request = arg;

    if (request->packer)
        packer_flush(request->packer);
    if (request->on_ready)
        request->on_ready(request);
    else
        commit_when_written(request);
}

/* Whoever can choose a part of a body learns of the rest from its compressed length. A customer
 * who keeps their own key has not agreed to that. */
bool publish_compresses(const struct s3_request *request)
{
    return request->target.bucket.compression != COMPRESSION_OFF && !request->origin.is_sealed &&
           request->record->encryption != OBJECT__ENCRYPTION__CUSTOMER_KEY;
}

/* If the class has changed since the map was read, the commit queues a rewrite. */
static const struct layout *layout_of(const struct s3_request *request)
{
    const struct cluster_map *map = &store_view(request->worker->store)->map;

    return layout_by_id(
        class_layout(&map->classes[record_class(request->record)], request->target.bucket.layout));
}

void publish_begin(struct s3_request *request, uint64_t expected_bytes, void (*on_ready)(void *arg))
{
    const struct s3_target *target = &request->target;

    if (publish_compresses(request))
        request->packer =
            packer_new(request->worker->store, &(struct packer_spec){expected_bytes, write_packed,
                                                                     on_upload_ready, request});
    if (record_has_body_key(request->record) && !request->origin.is_sealed) {
        uint8_t salt[SALT_BYTES];

        random_bytes(salt, sizeof salt);
        record_set_bytes(&request->record->md5, bytes_of(salt, sizeof salt));
        request->encryptor = encryptor_new(&request->body_key, salt);
        if (expected_bytes != UPLOAD_LENGTH_UNKNOWN)
            expected_bytes = encrypted_size(expected_bytes);
    }
    request->on_ready = on_ready;
    request->content = (struct content_ref){target->bucket.id, id_timed()};
    request->upload =
        upload_begin(request->worker->store,
                     &(struct upload_spec){.kind = entry_kind_of(request),
                                           .content = request->content,
                                           .key = s3_key(target),
                                           .layout = layout_of(request),
                                           .storage_class = record_class(request->record),
                                           .flow = s3_flow(request),
                                           .expected_bytes = expected_bytes,
                                           .on_ready = on_upload_ready,
                                           .on_done = on_upload_done,
                                           .arg = request});
}

size_t publish_write(void *arg, const uint8_t *data, size_t length)
{
    struct s3_request *request = arg;

    if (!request->packer)
        return write_packed(request, data, length);

    size_t taken = packer_write(request->packer, data, length);
    upload_note_progress(request->upload, taken < length);
    return taken;
}

static void describe_body(struct s3_request *request, const struct payload_result *result)
{
    Object__Record *record = request->record;

    record->size = result->length;
    if (!request->encryptor)
        record_set_bytes(&record->md5, bytes_of(result->md5, sizeof result->md5));
    checksum_store(request, result->checksum);
}

enum s3_error publish_finish(struct s3_request *request, const struct payload_result *result,
                             s3_step *next)
{
    if (!request->record->origin)
        request->record->modified_ms = clock_wall_ms();
    if (!request->origin.is_sealed)
        describe_body(request, result);
    request->on_ready = NULL;
    request->next_step = next;
    commit_when_written(request);
    return S3_OK;
}

static void resume_body(void *arg)
{
    struct s3_request *request = arg;

    http_resume_body(request->http);
}

static void on_body_end(void *arg, enum s3_error error, const char *message,
                        const struct payload_result *result)
{
    struct s3_request *request = arg;

    if (error)
        s3_fail(&request->detail, error, "%s", message);
    else if (request->origin.is_sealed)
        error = origin_unseal(request, result->length);
    if (error)
        s3_reply_error(request, error);
    else
        publish_finish(request, result, request->next_step);
}

enum s3_error publish_body(struct s3_request *request, enum digest_kind checksum_kind,
                           s3_step *next)
{
    static const struct body_consumer consumer = {publish_write, on_body_end};
    bool is_sealed = request->origin.is_sealed;
    /* HTTP's own chunks mark the end of a body as well as a length does. */
    bool needs_length = request->head->content_length != HTTP_LENGTH_UNKNOWN;
    struct payload_options options = {.max_bytes = is_sealed ? encrypted_size(OBJECT_MAX_PUT_BYTES)
                                                             : OBJECT_MAX_PUT_BYTES,
                                      .needs_length = needs_length,
                                      .checksum_kind = checksum_kind,
                                      .skips_md5 = request->body_key.is_given || is_sealed};

    S3_TRY(body_open(request->http, &request->credentials, &options, &request->body,
                     &request->detail));

    const struct payload *payload = body_payload(request->body);
    uint64_t length = payload_length(payload);
    if (checksum_kind && payload_checksum_kind(payload) != checksum_kind)
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "The upload was created for %s checksums, but this one is %s.",
                       digest_name(checksum_kind), digest_name(payload_checksum_kind(payload)));
    request->next_step = next;
    publish_begin(request, length == HTTP_LENGTH_UNKNOWN ? UPLOAD_LENGTH_UNKNOWN : length,
                  resume_body);
    body_stream(request->body, &consumer, request);
    return S3_OK;
}

void publish_add_headers(struct s3_request *request)
{
    if (!request->added.is_null)
        http_add_header(request->http, "x-amz-version-id", version_id(&request->added).chars);
    origin_add_outcome_header(request);
    encryption_add_headers(request, request->record);
    lifecycle_add_expiration_header(request, request->record);
}

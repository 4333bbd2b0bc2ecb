#include "gateway/s3/origin.h"
#include "common/catalog/cluster/features.h"
#include "gateway/s3/publish.h"

#include <ctype.h>
#include <inttypes.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/s3/routes.h"

#define HEADER(name) ORIGIN_HEADER_PREFIX name

#define MAKING "PutObject CreateMultipartUpload"

static const struct {
    const char *name;
    const char *honoured_by;
} origin_headers[] = {
    {HEADER("version-id"), MAKING " DeleteObject"},
    {HEADER("modified"), MAKING " DeleteObject"},
    {HEADER("order"), MAKING " DeleteObject"},
    {HEADER("source"), MAKING " DeleteObject"},
    {HEADER("etag"), MAKING},
    {HEADER("sealed"), MAKING " UploadPart"},
    {HEADER("tags-changed"), MAKING " PutObjectTagging DeleteObjectTagging"},
    {HEADER("retention-changed"), MAKING " PutObjectRetention"},
    {HEADER("hold-changed"), MAKING " PutObjectLegalHold"},
};

static bool is_honoured(const struct s3_request *request, const char *name)
{
    /* A removal names its version in the usual way. */
    if (request->target.version_id && !(request->route->flags & ROUTE_VERSION))
        return false;
    for (size_t i = 0; i < ARRAY_SIZE(origin_headers); i++) {
        if (strcmp(name, origin_headers[i].name) == 0)
            return s3_route_is_among(request->route, origin_headers[i].honoured_by);
    }
    return false;
}

/* Leaves `*time` alone if the header is not there. */
static enum s3_error read_time(struct s3_request *request, const char *name, bool is_ms,
                               int64_t *time)
{
    const char *text = http_header(request->head, name);
    uint64_t value;

    if (!text)
        return S3_OK;
    if (!parse_u64(text, &value) || value == 0 || value > ORDER_MAX_GIVEN_US / (is_ms ? 1000 : 1))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "%s is a time after 1970 and up to 2200, in %sseconds.", name,
                       is_ms ? "milli" : "micro");
    *time = (int64_t)value;
    return S3_OK;
}

static enum s3_error read_change_times(struct s3_request *request, int64_t *tags_ms,
                                       int64_t *retention_ms, int64_t *hold_ms)
{
    S3_TRY(read_time(request, HEADER("tags-changed"), true, tags_ms));
    S3_TRY(read_time(request, HEADER("retention-changed"), true, retention_ms));
    return read_time(request, HEADER("hold-changed"), true, hold_ms);
}

enum s3_error origin_parse(struct s3_request *request)
{
    const struct http_head *head = request->head;
    const char *kind = request->route->flags & ROUTE_ORIGIN ? http_parameter(head, "origin") : NULL;
    struct request_origin *origin = &request->origin;

    if (!kind)
        return S3_OK;
    if (strcmp(kind, "import") != 0 && strcmp(kind, "replica") != 0)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "origin is import or replica.");
    origin->kind = strcmp(kind, "import") == 0 ? ORIGIN_IMPORT : ORIGIN_REPLICA;
    for (size_t i = 0; i < head->header_count; i++) {
        const char *name = head->headers[i].name;

        if (strncmp(name, ORIGIN_HEADER_PREFIX, strlen(ORIGIN_HEADER_PREFIX)) == 0 &&
            !is_honoured(request, name))
            return s3_fail(&request->detail, S3_INVALID_REQUEST,
                           "This %s does not take the header %s.", request->route->operation, name);
    }
    origin->is_sealed = http_header(head, HEADER("sealed"));

    /* An operation that changes a version takes only one of the three. */
    return read_change_times(request, &origin->changed_ms, &origin->changed_ms,
                             &origin->changed_ms);
}

/* A policy that narrows an admin's key or session cannot name this right, so it leaves it out. */
bool origin_is_allowed(const struct s3_request *request)
{
    const struct principal *caller = &request->caller;

    return caller->key.admin && !caller->has_key_limit && !principal_has_session_limit(caller);
}

enum s3_error origin_authorize(struct s3_request *request)
{
    if (!request->origin.kind || origin_is_allowed(request))
        return S3_OK;
    return s3_fail(&request->detail, S3_ACCESS_DENIED,
                   "Access Denied: only an admin key may import or replicate, since that sets a "
                   "version's id and time.");
}

static bool etag_is_valid(const char *etag)
{
    for (const char *c = etag; *c; c++) {
        if (!isgraph((unsigned char)*c) || strchr("\",*\\", *c))
            return false;
    }
    return etag[0] && strlen(etag) <= ETAG_MAX_GIVEN_BYTES;
}

static enum s3_error describe_place(struct s3_request *request, Object__Record *record)
{
    const char *id = http_header(request->head, HEADER("version-id"));
    int64_t modified_ms = 0;

    S3_TRY(read_time(request, HEADER("modified"), true, &modified_ms));
    if (!id || !modified_ms)
        return s3_fail(
            &request->detail, S3_MISSING_SECURITY_HEADER,
            "A version with an origin needs " HEADER("version-id") " and " HEADER("modified") ".");
    if (!version_id_is_valid(id))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "A version's id is 1 to %d letters, digits and " VERSION_ID_SIGNS,
                       VERSION_ID_SIZE - 1);

    int64_t order_us = modified_ms * 1000;
    S3_TRY(read_time(request, HEADER("order"), false, &order_us));
    record_set_place(record, strcmp(id, "null") == 0 ? "" : id, order_us);
    record->modified_ms = modified_ms;
    return S3_OK;
}

static bool is_one_line(const char *text)
{
    while (*text && !iscntrl((unsigned char)*text))
        text++;
    return !*text;
}

/* Copies the seal into `request->record`. */
static enum s3_error read_seal(struct s3_request *request)
{
    Object__Record *record = request->record;
    Object__Record *seal;
    enum status status = seal_unpack(http_header(request->head, HEADER("sealed")), &seal);

    if (status == STATUS_UNSUPPORTED)
        return s3_fail(&request->detail, S3_NOT_IMPLEMENTED,
                       "The sealed body is in a format of a later release.");
    if (status == STATUS_OK) {
        if (record->part_number) /* its upload says under which key it is */
            seal->encryption = record->encryption;
        record_copy_body(record, seal);
        record_free(seal);
    }

    const Object__Kms *kms = record->kms;
    uint32_t feature = kms ? RECORD_FEATURE_KMS_KEY : RECORD_FEATURE_CUSTOMER_KEY;
    if (status != STATUS_OK || !record_has_body_key(record) ||
        !(record->required_features & feature) ||
        (record->encryption == OBJECT__ENCRYPTION__KMS_KEY) != (kms != NULL) ||
        (kms && !(is_one_line(kms->key_id) && is_one_line(kms->context))))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       HEADER("sealed") " does not describe a body under SSE-C or SSE-KMS.");
    return S3_OK;
}

static enum s3_error refuse_keys(struct s3_request *request)
{
    static const char prefix[] = "x-amz-server-side-encryption";

    for (size_t i = 0; i < request->head->header_count; i++) {
        if (strncmp(request->head->headers[i].name, prefix, strlen(prefix)) == 0)
            return s3_fail(&request->detail, S3_INVALID_REQUEST,
                           "A sealed body is encrypted already, and takes no %s.",
                           request->head->headers[i].name);
    }
    return S3_OK;
}

static enum s3_error check_versioning(struct s3_request *request, bool is_marker)
{
    if (request->target.bucket.versioning == VERSIONING_NEVER &&
        (is_marker || request->record->place->version_id[0]))
        return s3_fail(&request->detail, S3_INVALID_BUCKET_STATE,
                       "Without versioning, a bucket takes only objects whose version id is null.");
    return S3_OK;
}

static enum s3_error describe_origin(struct s3_request *request, Object__Record *record)
{
    const char *etag = http_header(request->head, HEADER("etag"));
    const char *source = http_header(request->head, HEADER("source"));

    if (source && (request->origin.kind != ORIGIN_IMPORT || !plain_name_is_valid(source)))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       HEADER("source") " is the name of the remote that an import comes from.");
    if (etag && !etag_is_valid(etag))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       HEADER("etag") " is up to %d visible characters, without quotes.",
                       ETAG_MAX_GIVEN_BYTES);
    record->required_features |= RECORD_FEATURE_ORIGIN;
    record->origin = xmalloc(sizeof *record->origin);
    object__origin__init(record->origin);
    record->origin->is_replica = request->origin.kind == ORIGIN_REPLICA;
    record_set_string(&record->origin->etag, etag ? etag : "");
    record_set_string(&record->origin->source, source ? source : "");
    return S3_OK;
}

enum s3_error origin_describe(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    Object__Record *record = request->record;

    S3_TRY(describe_place(request, record));
    S3_TRY(check_versioning(request, request->head->method == METHOD_DELETE));
    S3_TRY(read_change_times(request, &record->tags_changed_ms, &record->retention_changed_ms,
                             &record->hold_changed_ms));
    S3_TRY(describe_origin(request, record));
    if (request->origin.is_sealed) {
        S3_TRY(refuse_keys(request));
        S3_TRY(read_seal(request));
    }
    return s3_from_status(request, versions_need_settling(db, &target->bucket, s3_key(target),
                                                          record->place->order_us,
                                                          &request->origin.is_unsettled));
}

enum s3_error origin_enable(struct db *db, struct s3_request *request)
{
    struct error cause;
    enum status status = origins_enable(db, request->target.bucket.id, &cause);

    if (status == STATUS_OK && request->record && record_is_compressed(request->record))
        status = feature_enable(db, FEATURE_COMPRESSION, &cause);
    if (status == STATUS_CONFLICT)
        return s3_fail(&request->detail, S3_INVALID_BUCKET_STATE, "%s.", cause.message);
    return s3_from_status(request, status);
}

static enum s3_error settle_batch(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    bool is_done;

    S3_TRY(origin_enable(db, request));

    enum status status = versions_settle(db, &target->bucket, s3_key(target),
                                         request->record->place->order_us, &is_done);
    request->origin.is_unsettled = !is_done;
    return s3_from_status(request, status);
}

static enum s3_error settle(struct s3_request *request)
{
    if (request->origin.is_unsettled)
        return s3_write(request, settle_batch, settle);
    return request->origin.when_settled(request);
}

enum s3_error origin_prepare(struct s3_request *request, s3_step *next)
{
    request->origin.when_settled = next;
    return settle(request);
}

enum s3_error origin_join_upload(struct s3_request *request, const Object__Record *upload)
{
    struct request_origin *origin = &request->origin;
    enum origin_kind kind = record_is_replica(upload) ? ORIGIN_REPLICA : ORIGIN_IMPORT;
    bool is_sealed = upload->origin && upload->origin->is_sealed;

    if (origin->kind != (upload->origin ? kind : ORIGIN_HERE))
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "The request must have the same origin as the one that created its upload.");
    if (request->head->method == METHOD_PUT && origin->is_sealed != is_sealed)
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "A part is sealed if and only if its upload is.");
    origin->is_sealed = is_sealed;
    return is_sealed ? refuse_keys(request) : S3_OK;
}

enum s3_error origin_unseal(struct s3_request *request, uint64_t length)
{
    const Object__Record *record = request->record;

    if (record->part_number)
        S3_TRY(read_seal(request));

    struct packing packing = packing_of_record(record);
    uint64_t size = packing_stored_size(&packing);
    if (size > length || encrypted_size(size) != length || record->size > OBJECT_MAX_PUT_BYTES ||
        !packing_is_valid(&packing))
        return s3_fail(&request->detail, S3_INCOMPLETE_BODY,
                       "%" PRIu64 " bytes are not the ciphertext of %" PRIu64 ".", length, size);
    return S3_OK;
}

enum s3_error origin_add_version(struct db *db, struct s3_request *request,
                                 const struct bucket *bucket, bool is_marker, enum status *status)
{
    S3_TRY(origin_enable(db, request));
    *status = version_add_given(db, bucket, s3_key(&request->target),
                                is_marker ? NULL : &request->content.id, request->record,
                                &request->added, &request->origin.outcome);
    if (*status == STATUS_EXISTS)
        return s3_refuse(request, S3_VERSION_CONFLICT);
    if (*status == STATUS_INVALID)
        return s3_fail(
            &request->detail, S3_INVALID_REQUEST,
            "The key has %d versions of that very time. Give each an " HEADER("order") ".",
            POSITION_SLOTS);
    return S3_OK;
}

bool origin_takes_change(struct db *db, struct s3_request *request, int64_t *changed_ms,
                         bool wins_tie)
{
    struct request_origin *origin = &request->origin;
    bool takes = !origin->changed_ms || origin->changed_ms > *changed_ms ||
                 (origin->changed_ms == *changed_ms && wins_tie);

    if (takes)
        origin->outcome = GIVEN_STORED;
    else
        origin->outcome = origin->changed_ms == *changed_ms ? GIVEN_PRESENT : GIVEN_SUPERSEDED;
    if (takes)
        *changed_ms = origin->changed_ms ? origin->changed_ms : MAX(db_now_ms(db), *changed_ms + 1);
    return takes;
}

void origin_add_outcome_header(struct s3_request *request)
{
    static const char *const names[] = {
        [GIVEN_STORED] = "stored", [GIVEN_PRESENT] = "present", [GIVEN_SUPERSEDED] = "superseded"};

    if (request->origin.kind)
        http_add_header(request->http, HEADER("outcome"), names[request->origin.outcome]);
}

#include "repaird/replication/transfer.h"

#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "repaird/replication/bodies.h"

/* The same request will always get these. */
static const char *const lasting_refusals[] = {
    "EntityTooLarge",
    "EntityTooSmall",
    "InvalidObjectName",
    "InvalidTag",
    "InvalidURI",
    "KeyTooLongError",
    "MetadataTooLarge",
    "VersionConflict",
    "XMinioInvalidObjectName",
    "XMinioInvalidResourceName",
};

static bool is_stopping(void *destination)
{
    return destination_is_stopping(destination);
}

enum status transfer_call(const struct transfer *transfer, struct s3_call call, json_t *query,
                          struct s3_answer *answer)
{
    json_auto_t *parameters = query ? query : json_object();
    bool is_abort = strcmp(call.method, "DELETE") == 0 && json_object_get(query, "uploadId");

    if (transfer->keeps_origins && strcmp(call.method, "GET") != 0 && !is_abort)
        set_text(parameters, "origin", "replica");
    call.bucket = transfer->bucket;
    call.key = transfer->key;
    call.query = parameters;
    call.is_cancelled = is_abort ? NULL : is_stopping;
    call.cancel_arg = (void *)transfer->destination;

    enum status status = site_call(transfer->site, &call, answer, transfer->error);
    for (size_t i = 0; i < ARRAY_SIZE(lasting_refusals); i++) {
        if (strcmp(answer->code, lasting_refusals[i]) == 0)
            return STATUS_UNSUPPORTED;
    }
    return strcmp(answer->code, "NoSuchBucket") == 0 ? STATUS_DENIED : status;
}

static void read_receipt(const struct transfer *transfer, const struct s3_answer *answer,
                         struct receipt *receipt)
{
    const char *outcome = s3_answer_header(answer, WIRE_HEADER("outcome"));

    receipt->was_present = strcmp(outcome, "present") == 0;
    receipt->is_superseded = strcmp(outcome, "superseded") == 0;
    string_copy(receipt->version_id, sizeof receipt->version_id,
                transfer->keeps_origins ? "" : s3_answer_header(answer, "x-amz-version-id"));
}

static enum status send_version(const struct transfer *transfer, const struct version *version,
                                json_t *headers, struct s3_answer *answer)
{
    if (version->is_marker)
        return transfer_call(transfer, (struct s3_call){"DELETE", .headers = headers}, NULL,
                             answer);
    if (version->record->part_count)
        return bodies_send_parts(transfer, version, headers, answer);
    return bodies_send_whole(transfer, version, headers, answer);
}

enum status transfer_version(const struct transfer *transfer, const struct version *version,
                             const char *storage_class, struct receipt *receipt)
{
    json_auto_t *headers = wire_version_headers(version, transfer->keeps_origins, clock_wall_ms());
    enum storage_class class = record_class(version->record);
    const char *own_class = class ? storage_class_name(class) : NULL;
    SCOPED_ANSWER answer = {0};

    if (record_is_sealed(version->record) && !transfer->keeps_origins)
        return error_set(transfer->error, STATUS_UNSUPPORTED,
                         "only a stripestore can take an SSE-C or SSE-KMS object without its key");
    if (!version->is_marker)
        set_text(headers, "x-amz-storage-class", storage_class[0] ? storage_class : own_class);

    enum status status = send_version(transfer, version, headers, &answer);
    if (!storage_class[0] && strcmp(answer.code, "InvalidStorageClass") == 0) {
        json_object_del(headers, "x-amz-storage-class");
        status = send_version(transfer, version, headers, &answer);
    }
    TRY(status);

    read_receipt(transfer, &answer, receipt);
    if (!transfer->keeps_origins && !receipt->version_id[0])
        return error_set(transfer->error, STATUS_DENIED,
                         "it gave no version id; its bucket must have versioning enabled");
    return STATUS_OK;
}

enum status transfer_change(const struct transfer *transfer, const char *id,
                            const Object__Record *record, enum aspect aspect,
                            struct receipt *receipt)
{
    json_auto_t *headers = json_object();
    json_auto_t *query = object_of(aspects[aspect].subresource, "", "versionId", id, NULL);
    SCOPED_TEXT document = {0};
    SCOPED_ANSWER answer = {0};
    bool is_plain_retention = aspect == ASPECT_RETENTION && !transfer->keeps_origins;

    *receipt = (struct receipt){0};
    if (is_plain_retention && record->lock_mode && record->retain_until_ms <= clock_wall_ms())
        return STATUS_OK;
    wire_add_aspect(&document, record, aspect);

    /* What has never changed is older than any change. */
    if (transfer->keeps_origins)
        json_object_set_new(headers, aspects[aspect].time_header,
                            json_sprintf("%" PRId64, MAX(aspect_changed_ms(record, aspect), 1)));
    const struct s3_call call = {"PUT", .headers = headers,
                                 .body = bytes_of(document.data, document.length)};
    set_content_md5(headers, call.body);
    enum status status = transfer_call(transfer, call, json_incref(query), &answer);

    /* It was shortened here, by someone who had the right to. */
    if (status == STATUS_DENIED && is_plain_retention) {
        set_text(headers, "x-amz-bypass-governance-retention", "true");
        status = transfer_call(transfer, call, json_incref(query), &answer);
        if (status == STATUS_DENIED && answer.status < 500)
            status = STATUS_UNSUPPORTED;
    }
    read_receipt(transfer, &answer, receipt);
    return status;
}

/* A lock at the destination is never bypassed. It may last for years, so the key does not wait. */
enum status transfer_deletion(const struct transfer *transfer, const char *id, json_t *conditions)
{
    SCOPED_ANSWER answer = {0};
    enum status status = transfer_call(transfer, (struct s3_call){"DELETE", .headers = conditions},
                                       object_of("versionId", id, NULL), &answer);

    if (status == STATUS_DENIED &&
        (answer.status == 400 || strcmp(answer.code, "AccessDenied") == 0))
        return STATUS_UNSUPPORTED;
    return status == STATUS_NOT_FOUND || answer.status == 412 ? STATUS_OK : status;
}

/* Any write will do, so it deletes a version that cannot exist. */
enum status transfer_confirm(const struct transfer *transfer)
{
    SCOPED_ANSWER answer = {0};

    if (!transfer->keeps_origins)
        return STATUS_OK;
    return transfer_call(transfer, (struct s3_call){.method = "DELETE"},
                         object_of("versionId", "00000000000000000000000000000000", NULL), &answer);
}

/* Another store's ETag is the MD5 only if no key of its own has encrypted the object. */
static bool shows_body(const struct transfer *transfer, const struct s3_answer *answer,
                       const Object__Record *record)
{
    const char *etag = s3_answer_header(answer, "etag");
    uint64_t size;

    if (!parse_u64(s3_answer_header(answer, "content-length"), &size) || size != record->size)
        return false;
    if (transfer->keeps_origins)
        return strcmp(etag, record_etag(record).chars) == 0;
    return s3_answer_header(answer, "x-amz-server-side-encryption")[0] || !record->md5.len ||
           strcmp(etag, etag_of(record->md5.data, record->part_count).chars) == 0;
}

enum status transfer_compare(const struct transfer *transfer, const char *id,
                             const struct version *version, struct difference *difference)
{
    const Object__Record *record = version->record;
    json_auto_t *headers = object_of("accept-encoding", "identity", NULL);
    SCOPED_ANSWER answer = {0};
    enum status status = transfer_call(transfer, (struct s3_call){"HEAD", .headers = headers},
                                       object_of("versionId", id, NULL), &answer);
    bool is_marker = answer.status == 405;

    /* A bucket that has never had a replica takes a foreign id for malformed. */
    *difference = (struct difference){.is_missing = answer.status == 404 || answer.status == 400};
    if (difference->is_missing)
        return STATUS_OK;
    if (!is_marker)
        TRY(status);
    difference->has_other_body =
        is_marker != version->is_marker || (!is_marker && !shows_body(transfer, &answer, record));
    if (is_marker || difference->has_other_body)
        return STATUS_OK;

    difference->aspects = !wire_shows_retention(answer.headers, record, clock_wall_ms())
                              << ASPECT_RETENTION |
                          !wire_shows_hold(answer.headers, record) << ASPECT_HOLD;
    if (!record->n_tags && !s3_answer_header(&answer, "x-amz-tagging-count")[0])
        return STATUS_OK;
    TRY(transfer_call(transfer, (struct s3_call){.method = "GET"},
                      object_of("tagging", "", "versionId", id, NULL), &answer));
    difference->aspects |= !wire_shows_tags(answer.xml, record) << ASPECT_TAGS;
    return STATUS_OK;
}

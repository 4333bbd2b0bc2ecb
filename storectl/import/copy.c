#include "storectl/import/copy.h"

#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/import/details.h"
#include "storectl/import/parts.h"
#include "storectl/import/refresh.h"

#define ORIGIN(name) "x-amz-stripestore-" name
#define ENCRYPTION "x-amz-server-side-encryption"
#define PUT_MAX_BYTES (5 * GIB)

enum {
    SMALL_BYTES = 1 << 20 /* up to which a body is held in memory */
};

static const char *const checksum_kinds[] = {"crc32", "crc32c", "crc64nvme", "sha1", "sha256"};

/* A cluster may lack what these ask for, and the object is worth more than they are. */
static const char *const optional_headers[] = {"x-amz-storage-class",
                                               "x-amz-website-redirect-location"};

struct copy {
    struct job *job;
    struct bridge *bridge;
    const struct entry *entry;
    char *path;
    json_t *query;
    struct response source; /* with the body, if it is small */
    json_t *details;
    struct response stored;
    struct error *error;

    /* Each refusal gives up one more thing. */
    bool doubts_etag;
    bool drops_checksum;
    bool drops_optional;

    bool has_other_md5;
    bool has_other_parts;
};

static bool is_small(const struct entry *entry)
{
    return entry->size <= SMALL_BYTES && !etag_part_count(entry->etag);
}

static json_t *first_read(const struct job *job, const struct entry *entry)
{
    return job_read(job, is_small(entry) ? "GET" : "HEAD", entry, NULL, NULL);
}

void copy_foresee_reads(const struct job *job, const struct entry *entry, json_t *reads)
{
    if (entry->is_marker)
        return;
    json_array_append_new(reads, first_read(job, entry));
    if (json_object_size(member(entry->details, "tags")))
        json_array_append_new(reads, job_read(job, "GET", entry, "tagging", ""));
    if (job->has_object_acls)
        json_array_append_new(reads, job_read(job, "GET", entry, "acl", ""));
}

static const char *source_header(const struct copy *copy, const char *name)
{
    return json_string_value(json_object_get(copy->source.headers, name));
}

static bool is_under_kms(const struct copy *copy)
{
    const char *algorithm = source_header(copy, ENCRYPTION);

    return algorithm && string_take_prefix(&algorithm, "aws:kms");
}

/* Of an object under a customer's key, a HEAD says only that the request is bad. */
static enum status read_source(struct copy *copy)
{
    const struct entry *entry = copy->entry;
    json_t *tags = NULL;
    enum status status = bridge_read(copy->bridge, SIDE_SOURCE, first_read(copy->job, entry),
                                     entry->etag, &copy->source, copy->error);

    if (copy->source.status == 400)
        return error_set(
            copy->error, status,
            "%s. If it is under a customer's key (SSE-C), copy it with a client that has the key",
            copy->error->message);
    TRY(status);
    TRY(require_readable_details(copy->job, copy->bridge, entry, copy->error));

    /* Not every store counts the tags in its answer to a HEAD. */
    if (source_header(copy, "x-amz-tagging-count") || !is_small(entry) ||
        json_object_size(member(entry->details, "tags")))
        TRY(read_tags(copy->job, copy->bridge, SIDE_SOURCE, entry, &tags, copy->error));
    copy->details = details_from_headers(copy->source.headers);
    json_object_set_new(copy->details, "tags", tags);
    return STATUS_OK;
}

static json_t *origin_headers(const struct copy *copy)
{
    const struct entry *entry = copy->entry;
    SCOPED_STRING *modified = xasprintf("%" PRId64, entry->modified_ms);
    SCOPED_STRING *order = xasprintf("%" PRId64, entry->order_us);

    return object_of(ORIGIN("version-id"), entry->id, ORIGIN("modified"), modified, ORIGIN("order"),
                     order, ORIGIN("source"), copy->bridge->remote, ORIGIN("etag"),
                     entry->etag[0] ? entry->etag : NULL, NULL);
}

static json_t *object_headers(const struct copy *copy)
{
    const json_t *details = copy->details;
    const char *hold = source_header(copy, "x-amz-object-lock-legal-hold");
    SCOPED_STRING *tags = tags_to_query(member(details, "tags"));
    json_t *headers = origin_headers(copy);

    json_object_update(headers, member(details, "headers"));
    /* The client looks for this spelling. */
    json_object_set(headers, "Content-Type", member(details, "headers.content-type"));
    json_object_del(headers, "content-type");
    set_text(headers, "x-amz-tagging", tags[0] ? tags : NULL);
    if (hold && hold[0])
        set_text(headers, "x-amz-object-lock-legal-hold",
                 member_flag(details, "is_held") ? "ON" : "OFF");
    if (copy->job->has_lock) /* so that one without a retention gets no default */
        json_object_set(headers, ORIGIN("retention-changed"),
                        json_object_get(headers, ORIGIN("modified")));
    if (member(details, "retention.mode")) {
        set_text(headers, "x-amz-object-lock-mode", member_text(details, "retention.mode"));
        set_text(headers, "x-amz-object-lock-retain-until-date",
                 time_to_iso(member_number(details, "retention.until")).chars);
    }
    if (source_header(copy, ENCRYPTION) && !(is_under_kms(copy) && copy->job->encrypts_here))
        set_text(headers, ENCRYPTION, "AES256");
    for (size_t i = 0; i < ARRAY_SIZE(optional_headers) && !copy->drops_optional; i++)
        set_text(headers, optional_headers[i], source_header(copy, optional_headers[i]));
    return headers;
}

/* The source's checksum as an object of one header, or of none. */
static json_t *checksum_header(const struct copy *copy, const char **kind)
{
    for (size_t i = 0; i < ARRAY_SIZE(checksum_kinds) && !copy->drops_checksum; i++) {
        SCOPED_STRING *name = xasprintf("x-amz-checksum-%s", checksum_kinds[i]);

        *kind = checksum_kinds[i];
        if (source_header(copy, name))
            return object_of(name, source_header(copy, name), NULL);
    }
    *kind = NULL;
    return json_object();
}

static enum status put_in_parts(struct copy *copy)
{
    const char *kind;
    json_auto_t *headers = object_headers(copy);
    json_auto_t *checksum = checksum_header(copy, &kind);
    struct upload_plan plan = {headers, checksum, .has_md5_etag = !is_under_kms(copy)};

    if (kind) {
        bool is_composite =
            kind[0] == 's' ||
            strchr(json_string_value(json_object_iter_value(json_object_iter(checksum))), '-');

        set_text(headers, "x-amz-checksum-algorithm", kind);
        set_text(headers, "x-amz-checksum-type", is_composite ? "COMPOSITE" : "FULL_OBJECT");
    }

    enum status status =
        parts_copy_object(copy->job, copy->bridge, copy->entry, &plan, &copy->stored, copy->error);
    copy->has_other_md5 = plan.has_other_md5;
    copy->has_other_parts = plan.has_other_parts;
    return status;
}

/* The MD5 that the bytes must have: the ETag's, or else that of a read of its own. */
static enum status expect_md5(struct copy *copy, uint8_t md5[DIGEST_BYTES])
{
    const struct entry *entry = copy->entry;
    struct piece whole = {.length = entry->size};
    bool claims_md5 = !is_under_kms(copy) && strlen(entry->etag) == (size_t)2 * DIGEST_BYTES &&
                      hex_decode(md5, DIGEST_BYTES, entry->etag);

    if (claims_md5 && !copy->doubts_etag)
        return STATUS_OK;
    TRY(relay_hash(copy->job, copy->bridge, entry, &whole, copy->error));
    copy->has_other_md5 = claims_md5 && memcmp(md5, whole.md5, DIGEST_BYTES) != 0;
    memcpy(md5, whole.md5, DIGEST_BYTES);
    return STATUS_OK;
}

static enum status put_whole(struct copy *copy)
{
    const char *kind;
    json_auto_t *headers = object_headers(copy);
    struct request put = {"PUT", copy->path, copy->query, headers, .keeps_headers = true};
    struct piece whole = {.length = copy->entry->size};
    char md5[BASE64_SIZE(DIGEST_BYTES)];

    TRY(expect_md5(copy, whole.md5));
    base64_encode(md5, whole.md5, DIGEST_BYTES);
    set_text(headers, "Content-MD5", md5);
    json_object_update_new(headers, checksum_header(copy, &kind));
    if (!is_small(copy->entry))
        return relay_piece(copy->job, copy->bridge, copy->entry, &whole, put, &copy->stored,
                           copy->error);
    put.body = bytes_of(copy->source.body.data, copy->source.body.length);
    return client_send(copy->bridge->here, &put, &copy->stored, copy->error);
}

static bool has_optional_header(const struct copy *copy)
{
    for (size_t i = 0; i < ARRAY_SIZE(optional_headers); i++) {
        if (source_header(copy, optional_headers[i]))
            return true;
    }
    return false;
}

/* Whether another try may succeed, with less. */
static bool give_way(struct copy *copy, bool is_in_parts)
{
    const char *message = copy->error->message;
    bool *concession = &copy->drops_optional;

    if (string_take_prefix(&message, "BadDigest:"))
        concession = copy->doubts_etag || is_in_parts ? &copy->drops_checksum : &copy->doubts_etag;
    else if (strcasestr(message, "checksum"))
        concession = &copy->drops_checksum;
    else if (!has_optional_header(copy) ||
             !(strcasestr(message, "class") || strcasestr(message, "redirect")))
        return false;

    bool is_new = !*concession;
    *concession = true;
    return is_new;
}

static enum status put_object(struct copy *copy)
{
    bool is_in_parts = etag_part_count(copy->entry->etag) || copy->entry->size > PUT_MAX_BYTES;
    enum status status;

    TRY(read_source(copy));
    do {
        /* What was read may have been damaged on its way. */
        if (copy->doubts_etag && is_small(copy->entry))
            TRY(bridge_read(copy->bridge, SIDE_SOURCE, first_read(copy->job, copy->entry),
                            copy->entry->etag, &copy->source, copy->error));
        status = is_in_parts ? put_in_parts(copy) : put_whole(copy);
    } while (status == STATUS_CONFLICT && give_way(copy, is_in_parts));
    return status;
}

static bool has_grants(struct copy *copy)
{
    SCOPED_RESPONSE response = {0};
    enum status status =
        bridge_read(copy->bridge, SIDE_SOURCE, job_read(copy->job, "GET", copy->entry, "acl", ""),
                    NULL, &response, copy->error);

    return status == STATUS_OK && acl_is_shared(&response.body);
}

static void note_differences(struct copy *copy)
{
    struct job *job = copy->job;
    struct subject subject = job_subject(job, copy->entry);

#define NOTE(...) findings_add(job->findings, FINDING_NOTE, subject, __VA_ARGS__)
    if (copy->has_other_md5)
        NOTE("its ETag is not the MD5 of its bytes, which two reads gave alike; it may be damaged "
             "at the source");
    if (copy->has_other_parts)
        NOTE("the source does not tell its parts, so it has other parts here, and the same ETag");
    if (copy->drops_checksum)
        NOTE("its checksum does not fit its bytes or its parts, and was left out");
    for (size_t i = 0; i < ARRAY_SIZE(optional_headers) && copy->drops_optional; i++) {
        if (source_header(copy, optional_headers[i]))
            NOTE("its %s, %s, was left out", optional_headers[i],
                 source_header(copy, optional_headers[i]));
    }
    if (source_header(copy, "x-amz-missing-meta"))
        NOTE("it has metadata that the source cannot send as headers");
    if (job->has_object_acls && has_grants(copy))
        NOTE("its ACL was left out; give the rights with a policy");
#undef NOTE
    job->tally.from_kms += is_under_kms(copy);
}

static enum status put_marker(struct copy *copy)
{
    json_auto_t *headers = origin_headers(copy);

    return client_send(
        copy->bridge->here,
        &(struct request){"DELETE", copy->path, copy->query, headers, .keeps_headers = true},
        &copy->stored, copy->error);
}

enum status copy_version(struct job *job, struct bridge *bridge, const struct entry *entry,
                         bool *is_stored, struct error *error)
{
    SCOPED_STRING *path = xasprintf("/%s/%s", job->bucket, entry->key);
    json_auto_t *query = object_of("origin", "import", NULL);
    struct copy copy = {job, bridge, entry, path, query, .error = error};

    if (strpbrk(entry->id, "\r\n") || strpbrk(entry->etag, "\r\n"))
        return error_set(error, STATUS_INVALID, "its id or its ETag has a line break");

    enum status status = entry->is_marker ? put_marker(&copy) : put_object(&copy);
    const char *outcome = member_text(copy.stored.headers, ORIGIN("outcome"));
    *is_stored = strcmp(outcome, "present") != 0 && strcmp(outcome, "superseded") != 0;
    if (status == STATUS_OK && strcmp(outcome, "superseded") == 0)
        findings_add(job->findings, FINDING_NOTE, job_subject(job, entry),
                     "a newer object was written here, and stays");
    else if (status == STATUS_OK && !entry->is_marker)
        note_differences(&copy);
    response_free(&copy.source);
    response_free(&copy.stored);
    json_decref(copy.details);
    return status;
}

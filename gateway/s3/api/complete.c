/* CompleteMultipartUpload: it moves no data, and the object appears in one transaction. */
#include <inttypes.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/access/controls.h"
#include "gateway/s3/api/joining.h"
#include "gateway/s3/api/multipart_conditions.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/publish.h"
#include "gateway/s3/sse/encryption.h"

#define PART_MIN_BYTES (5 * MIB)

/* One Part of the request. */
struct choice {
    uint32_t number;
    bool has_md5; /* any other ETag matches no part */
    uint8_t md5[MD5_BYTES];
    struct digest checksum;
};

struct completion {
    struct joining joining;
    struct content_ref upload;
    struct choice *choices;
    size_t count;
    struct digest md5;   /* of their MD5s */
    struct part *parts;  /* the upload's, and then in step with the choices */
    size_t stored_count; /* of the upload's */
};

static void release_completion(void *state)
{
    struct completion *completion = state;

    joining_free(&completion->joining);
    free(completion->choices);
    free(completion->parts);
}

static bool parse_etag(const char *text, uint8_t md5[MD5_BYTES])
{
    size_t quotes = text[0] == '"';

    return strlen(text) == 2 * (MD5_BYTES + quotes) && hex_decode(md5, MD5_BYTES, text + quotes);
}

static enum s3_error parse_choice(const struct xml_element *element, struct choice *choice,
                                  struct error *detail)
{
    const char *number_text = xml_child_text(element, "PartNumber");
    const char *etag = xml_child_text(element, "ETag");
    uint64_t number;

    if (!number_text || !etag || !parse_u64(number_text, &number))
        return s3_fail(detail, S3_MALFORMED_XML, "A Part needs a PartNumber and an ETag.");
    if (number == 0 || number > PART_MAX_NUMBER)
        return s3_fail(detail, S3_INVALID_PART, "There can be no part %s.", number_text);
    choice->number = number;
    choice->has_md5 = parse_etag(etag, choice->md5);

    for (const struct xml_element *child = element->children; child; child = child->next) {
        if (strncmp(child->name, "Checksum", strlen("Checksum")) != 0 || !child->text.length)
            continue;
        if (choice->checksum.kind)
            return s3_fail(detail, S3_INVALID_PART, "Part %s has only one checksum.", number_text);
        if (!digest_parse(&choice->checksum, digest_from_name(child->name + strlen("Checksum")),
                          child->text.data))
            return s3_fail(detail, S3_INVALID_PART, "The %s of part %s is malformed.", child->name,
                           number_text);
    }
    return S3_OK;
}

static enum s3_error parse_choices(struct s3_request *request, struct completion *completion)
{
    struct digester md5s = {0};

    for (const struct xml_element *element = xml_child(request->document, "Part"); element;
         element = xml_sibling(element)) {
        struct choice *choice = ARRAY_PUSH(completion->choices, completion->count);

        S3_TRY(parse_choice(element, choice, &request->detail));
        if (completion->count > 1 && choice->number <= choice[-1].number)
            return s3_refuse(request, S3_INVALID_PART_ORDER);
    }
    if (completion->count == 0)
        return s3_fail(&request->detail, S3_MALFORMED_XML, "You must specify at least one part.");

    digester_start(&md5s, DIGEST_MD5);
    for (size_t i = 0; i < completion->count; i++)
        digester_add(&md5s, completion->choices[i].md5, MD5_BYTES);
    completion->md5 = digester_finish(&md5s);
    return S3_OK;
}

/* Without its customer's key a checksum cannot be compared, but the ETag names the part too. */
static bool is_chosen(const struct s3_request *request, const struct part *part,
                      const struct choice *choice)
{
    struct digest checksum = checksum_of_part(request, part).digest;

    if (part->number != choice->number || !choice->has_md5 ||
        memcmp(part->md5, choice->md5, MD5_BYTES) != 0)
        return false;
    return !choice->checksum.kind || encryption_is_closed(request, request->record) ||
           digest_equal(&checksum, &choice->checksum);
}

/* Leaves only the chosen parts, and adds up their sizes. */
static enum s3_error pick_parts(struct db *db, struct s3_request *request)
{
    struct completion *completion = request->state;
    size_t next = 0;

    free(completion->parts);
    S3_TRY(s3_from_status(request, multipart_load_parts(db, &request->content, &completion->parts,
                                                        &completion->stored_count)));

    size_t stored = completion->stored_count;
    for (size_t i = 0; i < completion->count; i++) {
        const struct choice *choice = &completion->choices[i];

        while (next < stored && completion->parts[next].number < choice->number)
            next++;
        if (next == stored || !is_chosen(request, &completion->parts[next], choice))
            return s3_fail(&request->detail, S3_INVALID_PART,
                           "Part %u was not uploaded, or has another ETag or checksum.",
                           choice->number);
        completion->parts[i] = completion->parts[next++];
    }
    for (size_t i = 0; i < completion->count; i++) {
        const struct part *part = &completion->parts[i];

        if (part->size < PART_MIN_BYTES && i + 1 < completion->count &&
            !(request->origin.kind && part->size))
            return s3_fail(&request->detail, S3_ENTITY_TOO_SMALL,
                           "Part %u has %" PRIu64 " bytes, but all except the last need 5 MiB.",
                           part->number, part->size);
        request->record->size += part->size;
    }
    record_sum_packing(request->record, completion->parts, completion->count);
    return S3_OK;
}

static struct digest join_checksums(const struct s3_request *request)
{
    const struct completion *completion = request->state;
    bool is_composite = request->record->checksum_is_composite;
    struct digest whole = {0};
    struct digester composite = {0};

    if (is_composite)
        digester_start(&composite, request->record->checksum_kind);
    for (size_t i = 0; i < completion->count; i++) {
        struct digest next = checksum_of_part(request, &completion->parts[i]).digest;

        if (is_composite)
            digester_add(&composite, next.bytes, digest_size(next.kind));
        else if (i == 0)
            whole = next;
        else
            digest_combine(&whole, &next, completion->parts[i].size);
    }
    return is_composite ? digester_finish(&composite) : whole;
}

/* The checksum of the whole object that the client expects, or NULL. */
static const struct http_field *claimed_checksum(const struct http_head *head)
{
    for (size_t i = 0; i < head->header_count; i++) {
        if (digest_from_header(head->headers[i].name) != DIGEST_NONE)
            return &head->headers[i];
    }
    return NULL;
}

static enum s3_error settle_checksum(struct s3_request *request)
{
    const struct completion *completion = request->state;
    const struct http_field *claim = claimed_checksum(request->head);
    enum digest_kind claimed_kind = claim ? digest_from_header(claim->name) : DIGEST_NONE;
    Object__Record *record = request->record;

    /* An upload that named no algorithm takes the claim's, provided that every part has it. */
    if (claim && !record->checksum_kind) {
        record->checksum_kind = claimed_kind;
        record->checksum_is_composite =
            claimed_kind == DIGEST_SHA1 || claimed_kind == DIGEST_SHA256 ||
            (claimed_kind != DIGEST_CRC64NVME && strchr(claim->value, '-'));
    }
    if (!checksum_type(record))
        return S3_OK;
    S3_TRY(encryption_open(request, record)); /* as in S3, only a checksum needs the key */
    for (size_t i = 0; i < completion->count; i++) {
        if (completion->parts[i].checksum_kind != record->checksum_kind)
            return s3_fail(&request->detail, S3_INVALID_REQUEST, "Part %u has no %s checksum.",
                           completion->parts[i].number, digest_name(record->checksum_kind));
    }

    struct digest digest = join_checksums(request);
    checksum_store(request, digest);
    if (!claim)
        return S3_OK;

    /* A composite one may come with or without its number of parts. */
    struct checksum checksum = checksum_of_record(request, record);
    if (claimed_kind != digest.kind || (strcmp(claim->value, checksum_text(&checksum).chars) != 0 &&
                                        strcmp(claim->value, digest_text(&digest).chars) != 0))
        return s3_fail(&request->detail, S3_BAD_DIGEST, "%s does not match the parts.",
                       claim->name);
    return S3_OK;
}

static enum s3_error check_claims(struct s3_request *request)
{
    const char *type = http_header(request->head, "x-amz-checksum-type");
    const char *size_text = http_header(request->head, "x-amz-mp-object-size");
    const char *own_type = checksum_type(request->record);
    uint64_t size;

    if (type && own_type && strcmp(type, own_type) != 0)
        return s3_fail(&request->detail, S3_BAD_DIGEST, "The upload's checksum type is %s.",
                       own_type);
    if (size_text && (!parse_u64(size_text, &size) || size != request->record->size))
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "x-amz-mp-object-size is not the %" PRIu64 " bytes of the parts.",
                       request->record->size);
    return S3_OK;
}

/* A client that missed the answer can have it again. */
static enum s3_error load_completed(struct db *db, struct s3_request *request)
{
    struct version *added = &request->added;
    struct content_ref object;

    if (multipart_find_object(db, &request->content, &object) != STATUS_OK ||
        version_find_by_content(db, &object, s3_key(&request->target), added) != STATUS_OK)
        return s3_refuse(request, S3_NO_SUCH_UPLOAD);
    record_free(request->record);
    request->record = added->record;
    added->record = NULL;
    return S3_OK;
}

/* For the policy to see. The write transaction looks again. */
enum s3_error load_completion(struct db *db, struct s3_request *request)
{
    enum s3_error error = load_upload(db, request);

    return error == S3_NO_SUCH_UPLOAD ? load_completed(db, request) : error;
}

static enum s3_error find_completed(struct db *db, struct s3_request *request)
{
    const struct completion *completion = request->state;

    S3_TRY(load_completed(db, request));
    if (request->record->part_count != completion->count ||
        bytes_compare(record_bytes(request->record->md5),
                      bytes_of(completion->md5.bytes, MD5_BYTES)) != 0)
        return s3_refuse(request, S3_NO_SUCH_UPLOAD);
    if (checksum_type(request->record) && !request->origin.is_sealed)
        return encryption_open(request, request->record);
    return encryption_open_if_given(request, request->record);
}

static enum s3_error settle_kept_conditions(struct db *db, struct s3_request *request)
{
    struct http_field fields[KEPT_PRECONDITIONS_MAX];
    struct http_head kept = multipart_conditions_head(request->record, fields);

    S3_TRY(multipart_conditions_check(request, PRECONDITION_ON_KEY));
    S3_TRY(publish_check_conditions(db, request, &kept));
    multipart_conditions_drop(request->record);
    return S3_OK;
}

static enum status choose_sources(struct completion *completion, int64_t bucket)
{
    struct assembly *assembly = &completion->joining.assembly;

    assembly->source_count = completion->count;
    assembly->sources =
        xreallocarray(assembly->sources, completion->count, sizeof *assembly->sources);
    for (size_t i = 0; i < completion->count; i++) {
        const struct part *part = &completion->parts[i];

        if (part->size > 0 && part->content_size == 0)
            return STATUS_CORRUPT;
        assembly->sources[i] =
            (struct assembly_source){{bucket, part->content}, part->content_size};
    }
    return STATUS_OK;
}

/* Whether no part was uploaded again while they were being assembled. */
static bool has_same_sources(const struct completion *completion)
{
    for (size_t i = 0; i < completion->count; i++) {
        if (!id_equal(&completion->parts[i].content,
                      &completion->joining.assembly.sources[i].content.id))
            return false;
    }
    return true;
}

/* Ends the upload and makes the object's content, or only begins to assemble that. */
static enum status join(struct db *db, struct s3_request *request, bool *is_made)
{
    struct completion *completion = request->state;
    struct assembly *assembly = &completion->joining.assembly;
    const struct content_ref *upload = &request->content;
    struct bytes key = s3_key(&request->target);

    assembly->storage_class = record_class(request->record);
    *is_made = completion->joining.is_assembled;
    if (*is_made) {
        TRY(has_same_sources(completion) ? assembly_finish(db, assembly, key) : STATUS_STALE);
        return multipart_abort(db, upload, key);
    }

    struct assembly at_once = {.target = *upload, .storage_class = assembly->storage_class};

    TRY(choose_sources(completion, upload->bucket));
    at_once.sources = assembly->sources;
    at_once.source_count = assembly->source_count;
    if (completion->stored_count <= PARTS_PER_BATCH)
        TRY(assembly_try_whole(db, &at_once, key, is_made));
    if (!*is_made)
        return joining_begin(db, &completion->joining);
    TRY(multipart_abort(db, upload, key));
    return parts_add_all(db, upload, completion->parts, completion->count);
}

static enum status add_parts(struct db *db, struct s3_request *request, bool *has_all)
{
    const struct completion *completion = request->state;

    TRY(parts_add_batch(db, &completion->joining.assembly.target, completion->parts,
                        completion->count, has_all));
    return multipart_is_open(db, &completion->upload, s3_key(&request->target)) ? STATUS_OK
                                                                                : STATUS_STALE;
}

static struct content_ref new_target(const struct s3_request *request)
{
    const struct completion *completion = request->state;

    return multipart_assembly_target(&completion->upload);
}

static enum s3_error complete(struct db *db, struct s3_request *request)
{
    const struct completion *completion = request->state;
    bool is_made = false;

    multipart_prefetch_end(db, &completion->upload, s3_key(&request->target));

    enum s3_error error = load_upload(db, request);
    if (error)
        return error == S3_NO_SUCH_UPLOAD ? find_completed(db, request) : error;

    Object__Record *record = request->record;
    record->modified_ms = record->origin ? record->origin->modified_ms : db_now_ms(db);
    record->part_count = completion->count;
    record_set_bytes(&record->md5, bytes_of(completion->md5.bytes, MD5_BYTES));
    record_set_string(&record->initiator, "");
    S3_TRY(encryption_open_if_given(request, record));
    S3_TRY(controls_admit_upload(&request->target.settings, record->owner,
                                 bytes_of(record->acl.data, record->acl.len), &request->detail));
    S3_TRY(settle_kept_conditions(db, request));
    S3_TRY(pick_parts(db, request));
    if (!request->origin.is_sealed) /* or else the upload has had it from the start */
        S3_TRY(settle_checksum(request));
    S3_TRY(check_claims(request));
    S3_TRY(s3_from_status(request, join(db, request, &is_made)));
    if (!is_made)
        return S3_OK;
    if (completion->joining.is_assembled)
        request->content = completion->joining.assembly.target;
    return publish_version(db, request);
}

static enum s3_error reply_to_complete(struct s3_request *request)
{
    const struct http_head *head = request->head;
    const char *host = http_header(head, "host");
    struct text *out = &request->reply;
    char *location =
        xasprintf("%s://%s%s", head->is_tls ? "https" : "http", host ? host : "", head->raw_path);

    xml_begin(out, "CompleteMultipartUploadResult");
    xml_add(out, "Location", location);
    xml_add(out, "Bucket", request->target.bucket_name);
    xml_add(out, "Key", request->target.key);
    xml_add(out, "ETag", record_etag(request->record).chars);
    checksum_add_xml(out, checksum_of_record(request, request->record));
    xml_add(out, "ChecksumType", checksum_type(request->record));
    xml_close(out, "CompleteMultipartUploadResult");
    free(location);
    publish_add_headers(request);
    return s3_reply_xml(request);
}

static enum s3_error start_joining(struct s3_request *request)
{
    static const struct joining_plan plan = {complete, reply_to_complete, new_target, add_parts};

    return joining_start(request, &plan);
}

enum s3_error handle_complete_upload(struct s3_request *request)
{
    struct completion *completion = s3_state_new(request, sizeof *completion, release_completion);

    completion->upload = request->content;
    request->upload_record = request->record;
    request->record = NULL;
    S3_TRY(origin_join_upload(request, request->upload_record));
    S3_TRY(parse_choices(request, completion));
    return kms_fetch_key(request, request->upload_record, &request->body_key, start_joining);
}

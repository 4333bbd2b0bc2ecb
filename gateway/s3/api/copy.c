/* CopyObject and UploadPartCopy.
 *
 * A whole object that keeps its layout, its encryption and its compression shares the source's
 * extents. Anything else is streamed:
 *
 *   object_reader_next -> on_data -> pump -> publish_write
 *        ^                            | `-> full: on_ready -> pump
 *        `----------------------------+---> at the end: publish_finish */
#include "common/base/util.h"
#include "gateway/access/copy_source.h"
#include "gateway/s3/api/joining.h"
#include "gateway/s3/api/multipart.h"
#include "gateway/s3/api/multipart_conditions.h"
#include "gateway/s3/conditions.h"
#include "gateway/s3/flow.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/publish.h"
#include "gateway/s3/sse/encryption.h"
#include "gateway/s3/target.h"

struct copy {
    struct joining joining;
    char *source_text; /* the source's names point into it */
    struct s3_target source;
    struct body_key source_key;
    struct byte_range range;
    bool shares_extents;

    struct slice pending; /* read, and not yet written */
    uint64_t received;
    struct digester md5;
    struct digester checksum;
};

static void release_copy(void *state)
{
    struct copy *copy = state;

    joining_free(&copy->joining);
    free(copy->source_text);
    target_free(&copy->source);
    explicit_bzero(&copy->source_key, sizeof copy->source_key);
    slice_unref(&copy->pending);
    digester_discard(&copy->md5);
    digester_discard(&copy->checksum);
}

static enum s3_error parse_source(struct s3_request *request, struct copy *copy)
{
    struct copy_source named;
    bool is_decoded = copy_source_parse(http_header(request->head, "x-amz-copy-source"), &named);

    copy->source_text = named.path;
    copy->source.version_id = named.version_id;
    if (!is_decoded || target_from_path(&copy->source, named.path, named.path_length, NULL) ||
        !copy->source.key)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "x-amz-copy-source must be BUCKET/KEY, percent-encoded.");
    return target_check_version_id(copy->source.version_id, &request->detail);
}

static enum s3_error load_source(struct db *db, struct s3_request *request, struct copy *copy)
{
    struct s3_target *source = &copy->source;

    S3_TRY(parse_source(request, copy));
    S3_TRY(s3_from_status(request, target_load_bucket(db, source, target_settings_for_id(source))));
    S3_TRY(target_check_id_fits(source, &request->detail));
    if (!source->has_bucket)
        return s3_fail(&request->detail, S3_NO_SUCH_BUCKET, "The source's bucket does not exist.");
    S3_TRY(s3_from_status(request, target_load_version(db, source)));

    enum s3_error error = target_check_object(request, source, ACTION_GET_OBJECT);
    if (error == S3_METHOD_NOT_ALLOWED)
        return s3_fail(&request->detail, S3_INVALID_REQUEST, "A delete marker cannot be copied.");
    S3_TRY(error);
    request->copy_source = source;
    S3_TRY(encryption_open_source(request, source->version.record, &copy->source_key));
    S3_TRY(conditions_for_copy(request->head, source->version.record, &request->detail));
    S3_TRY(range_for_copy(request->head, source->version.record->size, &copy->range,
                          &request->detail));
    return S3_OK;
}

static enum s3_error load_extents(struct db *db, struct s3_request *request, struct copy *copy)
{
    const struct version *source = &copy->source.version;

    if (copy->range.length > OBJECT_MAX_PUT_BYTES)
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "One request copies at most 5 GiB; copy a larger object in parts.");
    if (copy->shares_extents || copy->range.length == 0)
        return S3_OK;
    return s3_from_status(request,
                          object_reader_load(db, &request->reader, &source->content, source->record,
                                             copy->range.offset, copy->range.length));
}

/* Under the KMS, a copy gets a data key of its own, so that it outlives the source's key. */
static bool keeps_encryption(const struct s3_request *request, const struct copy *copy)
{
    const Object__Record *original = copy->source.version.record;

    return request->record->encryption == original->encryption && !original->kms &&
           (!request->body_key.is_given || body_key_opens(&request->body_key, original));
}

/* A plain source in a bucket that compresses did not shrink, or waits for the rewrite job, which
 * takes its copies along. */
static bool keeps_compression(const struct s3_request *request, const struct copy *copy)
{
    if (record_is_compressed(copy->source.version.record))
        return publish_compresses(request);
    return !publish_compresses(request) || copy->source.bucket.compression != COMPRESSION_OFF;
}

/* A copy into another class of the same layout is as safe where it is, until it is rewritten. */
static bool keeps_layout(const struct s3_request *request, const struct s3_target *source)
{
    struct cluster_view *view = cluster_view_acquire(request->worker->gateway->cluster);
    const struct class_entry *classes = view->map.classes;
    bool keeps =
        class_layout(&classes[record_class(source->version.record)], source->bucket.layout) ==
        class_layout(&classes[record_class(request->record)], request->target.bucket.layout);

    cluster_view_release(view);
    return keeps;
}

static enum s3_error read_directive(struct s3_request *request, const char *header, bool *copies)
{
    const char *directive = http_header(request->head, header);

    *copies = !directive || strcmp(directive, "COPY") == 0;
    if (!*copies && strcmp(directive, "REPLACE") != 0)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "%s is COPY or REPLACE.", header);
    return S3_OK;
}

/* S3 refuses a copy that would change nothing. */
static bool is_pointless(const struct s3_request *request, const struct s3_target *source)
{
    return source->bucket.id == request->target.bucket.id && !source->version_id &&
           strcmp(source->key, request->target.key) == 0 &&
           keeps_encryption(request, request->state) &&
           !http_header(request->head, "x-amz-server-side-encryption") &&
           !http_header(request->head, "x-amz-storage-class") &&
           record_class(source->version.record) == CLASS_STANDARD &&
           !http_header(request->head, "x-amz-website-redirect-location") &&
           !http_header(request->head, "x-amz-checksum-algorithm");
}

static enum s3_error apply_directives(struct s3_request *request, const struct s3_target *source)
{
    const Object__Record *original = source->version.record;
    Object__Record *record = request->record;
    bool copies_metadata;
    bool copies_tags;

    S3_TRY(read_directive(request, "x-amz-metadata-directive", &copies_metadata));
    S3_TRY(read_directive(request, "x-amz-tagging-directive", &copies_tags));
    if (copies_metadata && is_pointless(request, source))
        return s3_fail(&request->detail, S3_INVALID_REQUEST,
                       "This copy request is illegal because it is trying to copy an object to "
                       "itself without changing the object's metadata.");
    if (copies_metadata)
        metadata_copy(request, original);
    if (!copies_tags)
        return S3_OK;
    fields_copy(&record->tags, &record->n_tags, original->tags, original->n_tags);
    request->copies_tags = record->n_tags > 0;
    return request->copies_tags ? target_authorize(request, source, ACTION_GET_OBJECT_TAGGING)
                                : S3_OK;
}

enum s3_error load_object_copy(struct db *db, struct s3_request *request)
{
    struct copy *copy = s3_state_new(request, sizeof *copy, release_copy);

    if (http_header(request->head, "x-amz-copy-source-range"))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "Only a part can copy a range.");
    S3_TRY(metadata_describe(db, request));
    S3_TRY(load_source(db, request, copy));
    S3_TRY(apply_directives(request, &copy->source));

    /* Another kind of checksum can only come from reading the bytes. */
    enum digest_kind source_kind = checksum_kind_of(copy->source.version.record);
    enum digest_kind kind = source_kind;
    S3_TRY(checksum_requested_kind(request, &kind));
    copy->shares_extents = keeps_layout(request, &copy->source) && kind == source_kind &&
                           keeps_encryption(request, copy) && keeps_compression(request, copy);
    if (!copy->shares_extents)
        digester_start(&copy->checksum, kind);
    return load_extents(db, request, copy);
}

enum s3_error load_part_copy(struct db *db, struct s3_request *request)
{
    struct copy *copy = s3_state_new(request, sizeof *copy, release_copy);

    S3_TRY(load_upload(db, request));
    S3_TRY(multipart_conditions_check(request, PRECONDITION_ON_SOURCE));
    S3_TRY(load_source(db, request, copy));

    struct http_field fields[KEPT_PRECONDITIONS_MAX];
    struct http_head kept = multipart_conditions_head(request->record, fields);
    S3_TRY(conditions_for_copy(&kept, copy->source.version.record, &request->detail));
    return load_extents(db, request, copy);
}

static enum s3_error reply_to_copy(struct s3_request *request)
{
    const struct copy *copy = request->state;
    const Object__Record *record = request->record;
    const char *root = record->part_number ? "CopyPartResult" : "CopyObjectResult";
    struct text *out = &request->reply;

    if (copy->source.bucket.versioning != VERSIONING_NEVER)
        http_add_header(request->http, "x-amz-copy-source-version-id",
                        version_id(&copy->source.version).chars);
    xml_begin(out, root);
    xml_add_time(out, "LastModified", record->modified_ms);
    xml_add(out, "ETag", record_etag(record).chars);
    checksum_add_xml(out, checksum_of_record(request, record));
    if (!record->part_number) {
        xml_add(out, "ChecksumType", checksum_type(record));
        publish_add_headers(request);
    } else {
        encryption_add_headers(request, record);
    }
    xml_close(out, root);
    return s3_reply_xml(request);
}

static void finish_stream(struct s3_request *request)
{
    struct copy *copy = request->state;
    struct payload_result result = {.length = copy->received,
                                    .checksum = digester_finish(&copy->checksum)};

    memcpy(result.md5, digester_finish(&copy->md5).bytes, MD5_BYTES);
    object_reader_free(request->reader);
    request->reader = NULL;
    publish_finish(request, &result, reply_to_copy);
}

static void pump(void *arg)
{
    struct s3_request *request = arg;
    struct copy *copy = request->state;
    struct slice *pending = &copy->pending;

    if (!pending->length)
        return;

    size_t taken = publish_write(request, pending->data, pending->length);
    *pending = slice_part(*pending, taken, pending->length - taken);
    if (pending->length)
        return;
    slice_unref(pending);
    if (copy->received < copy->range.length)
        object_reader_next(request->reader);
    else
        finish_stream(request);
}

static void on_data(enum status status, struct slice data, void *arg)
{
    struct s3_request *request = arg;
    struct copy *copy = request->state;
    struct slice *pending = &copy->pending;

    if (status != STATUS_OK) {
        s3_reply_error(request, s3_from_status(request, status));
        return;
    }
    *pending = slice_ref(data);
    copy->received += pending->length;
    qos_count_bytes(&http_trace(request->http)->visit, pending->length);
    digester_add(&copy->md5, pending->data, pending->length);
    digester_add(&copy->checksum, pending->data, pending->length);
    pump(request);
}

static enum s3_error stream(struct s3_request *request)
{
    struct copy *copy = request->state;

    S3_TRY(s3_admit_to_bucket(request, copy->source.bucket_name));
    digester_start(&copy->md5, DIGEST_MD5);
    publish_begin(request, copy->range.length, pump);
    if (copy->range.length == 0) {
        finish_stream(request);
        return S3_OK;
    }
    object_reader_start(request->reader, request->worker->store, s3_flow(request),
                        &copy->source_key, on_data, request);
    object_reader_next(request->reader);
    return S3_OK;
}

/* Makes the copy's content, or only begins to assemble it. */
static enum status join(struct db *db, struct s3_request *request, bool *is_made)
{
    struct copy *copy = request->state;
    struct assembly *assembly = &copy->joining.assembly;
    const struct content_ref *source = &copy->source.version.content;
    int64_t size;

    TRY(content_size(db, source, &size));
    assembly->sources = xreallocarray(assembly->sources, 1, sizeof *assembly->sources);
    assembly->sources[0] = (struct assembly_source){*source, (uint64_t)size};
    assembly->source_count = 1;
    assembly->storage_class = record_class(request->record);

    *is_made = copy->joining.is_assembled;
    if (*is_made)
        return assembly_finish(db, assembly, s3_key(&request->target));
    TRY(assembly_try_whole(db, assembly, s3_key(&request->target), is_made));
    return *is_made ? STATUS_OK : joining_begin(db, &copy->joining);
}

static struct content_ref new_target(const struct s3_request *request)
{
    return (struct content_ref){request->target.bucket.id, id_timed()};
}

/* If the source has gone since it was read, this is stale and the request starts again. Without
 * reading the bytes there is no new MD5, so the copy keeps the source's ETag, and its parts. */
static enum s3_error share(struct db *db, struct s3_request *request)
{
    const struct copy *copy = request->state;
    const struct version *source = &copy->source.version;
    Object__Record *record = request->record;
    bool is_made = false;

    S3_TRY(s3_from_status(request, join(db, request, &is_made)));
    if (!is_made)
        return S3_OK;
    record->size = source->record->size;
    record->modified_ms = db_now_ms(db);
    record->part_count = source->record->part_count;
    record_set_packing(record, source->record->packed_size, source->record->bare_size);
    record->checksum_kind = source->record->checksum_kind;
    record->checksum_is_composite = source->record->checksum_is_composite;
    record_set_bytes(&record->md5, record_bytes(source->record->md5));
    record_set_bytes(&record->checksum, record_bytes(source->record->checksum));
    request->content = copy->joining.assembly.target;
    if (record->part_count)
        S3_TRY(s3_from_status(request, parts_copy(db, &request->content, &source->content)));
    return publish_version(db, request);
}

static enum s3_error open_source(struct s3_request *request)
{
    struct copy *copy = request->state;

    return kms_fetch_key(request, copy->source.version.record, &copy->source_key, stream);
}

enum s3_error handle_copy_object(struct s3_request *request)
{
    static const struct joining_plan plan = {share, reply_to_copy, new_target, NULL};
    const struct copy *copy = request->state;

    return copy->shares_extents ? joining_start(request, &plan)
                                : kms_make_key(request, open_source);
}

enum s3_error handle_copy_part(struct s3_request *request)
{
    struct copy *copy = request->state;

    S3_TRY(multipart_describe_part(request));
    digester_start(&copy->checksum, request->record->checksum_kind);
    return kms_fetch_key(request, request->upload_record, &request->body_key, open_source);
}

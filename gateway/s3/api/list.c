/* The listings of a bucket: its objects, its versions and its multipart uploads. */
#include <strings.h>

#include "common/base/util.h"
#include "common/catalog/names/listing.h"
#include "gateway/s3/api/list_extras.h"
#include "gateway/s3/api/multipart.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/metadata.h"
#include "gateway/s3/pager.h"
#include "gateway/s3/target.h"

/* A continuation token is this, and the last key or common prefix in base64. */
#define TOKEN_VERSION '1'

struct listing {
    struct s3_request *request;
    struct pager pager;
    struct text marker; /* the key that the request names to start after */
    struct text token;  /* the key that its continuation token names, which comes first */
    struct text entries;
    bool shows_owners;
    struct list_extras extras;
    struct version_id last_version;
    struct id last_upload;
};

static void release_listing(void *state)
{
    struct listing *listing = state;

    pager_free(&listing->pager);
    text_free(&listing->marker);
    text_free(&listing->token);
    text_free(&listing->entries);
}

/* Empty if it is not there. */
static struct bytes parameter(const struct s3_request *request, const char *name)
{
    const struct http_field *field = http_find_parameter(request->head, name);

    return field ? bytes_of(field->value, field->value_length) : bytes_of_string("");
}

static enum s3_error begin_listing(struct s3_request *request, const char *page_size_name,
                                   const char *marker_name)
{
    struct listing *listing = s3_state_new(request, sizeof *listing, release_listing);
    const char *encoding = http_parameter(request->head, "encoding-type");
    uint64_t page_size;

    S3_TRY(s3_page_size(request, page_size_name, &page_size));
    if (encoding && strcmp(encoding, "url") != 0)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "encoding-type can only be url.");
    listing->request = request;
    listing->shows_owners = true;
    listing->pager = (struct pager){.prefix = parameter(request, "prefix"),
                                    .delimiter = parameter(request, "delimiter"),
                                    .page_size = page_size,
                                    .encodes_urls = encoding != NULL};
    pager_read_marker(&listing->pager, parameter(request, marker_name), &listing->marker);
    return list_extras_parse(request, &listing->extras);
}

static struct bytes marker_of(const struct listing *listing)
{
    return bytes_of(text_string(&listing->marker), listing->marker.length);
}

/* In each run of the transaction; see pager_begin(). */
static bool begin_page(struct listing *listing, bool within_marker)
{
    const struct text *token = &listing->token;

    text_truncate(&listing->entries, 0);
    return pager_begin(&listing->pager,
                       token->length ? bytes_of(token->data, token->length) : marker_of(listing),
                       within_marker);
}

static struct bytes last_entry(const struct listing *listing)
{
    return bytes_of(listing->pager.last.data, listing->pager.last.length);
}

static void add_key(struct listing *listing, const char *name, struct bytes key)
{
    pager_add_key(&listing->pager, &listing->request->reply, name, key);
}

static void open_result(struct listing *listing, const char *root, const char *bucket_element)
{
    struct text *out = &listing->request->reply;

    xml_begin(out, root);
    xml_add(out, bucket_element, listing->request->target.bucket_name);
    add_key(listing, "Prefix", listing->pager.prefix);
}

static void close_result(struct listing *listing, const char *root, const char *page_size_element)
{
    const struct pager *pager = &listing->pager;
    struct text *out = &listing->request->reply;

    xml_add_number(out, page_size_element, (int64_t)pager->page_size);
    if (pager->delimiter.length)
        add_key(listing, "Delimiter", pager->delimiter);
    if (pager->encodes_urls)
        xml_add(out, "EncodingType", "url");
    xml_add_bool(out, "IsTruncated", pager->is_truncated);
    text_add(out, text_string(&listing->entries));
    text_add(out, text_string(&pager->common_prefixes));
    xml_close(out, root);
}

static void add_version_details(struct listing *listing, const struct version *version)
{
    const Object__Record *record = version->record;
    struct text *out = &listing->entries;

    xml_add_time(out, "LastModified", record->modified_ms);
    if (!version->is_marker) {
        xml_add(out, "ETag", record_etag(record).chars);
        checksum_add_kind_xml(out, record);
        xml_add_number(out, "Size", (int64_t)record->size);
        xml_add(out, "StorageClass", storage_class_name(record_class(record)));
    }
    if (listing->shows_owners)
        xml_add_user(out, "Owner", target_owner_of(&listing->request->target, record));
}

static bool visit_object(struct bytes key, const struct version *version, void *arg)
{
    struct listing *listing = arg;

    if (!pager_offer(&listing->pager, key))
        return true;
    xml_open(&listing->entries, "Contents");
    pager_add_key(&listing->pager, &listing->entries, "Key", key);
    add_version_details(listing, version);
    list_extras_add(listing->request, listing->extras, key, version, false, &listing->entries);
    xml_close(&listing->entries, "Contents");
    return true;
}

static enum s3_error scan_objects(struct db *db, struct s3_request *request)
{
    struct listing *listing = request->state;

    begin_page(listing, false);

    struct scan scan = pager_scan(&listing->pager, request->target.bucket.id);
    return s3_from_status(request, objects_scan(db, &scan, visit_object, listing));
}

static enum s3_error reply_with_objects(struct s3_request *request)
{
    struct listing *listing = request->state;

    open_result(listing, "ListBucketResult", "Name");
    add_key(listing, "Marker", marker_of(listing));
    if (listing->pager.is_truncated && listing->pager.delimiter.length)
        add_key(listing, "NextMarker", last_entry(listing));
    close_result(listing, "ListBucketResult", "MaxKeys");
    return s3_reply_xml(request);
}

enum s3_error handle_list_objects(struct s3_request *request)
{
    S3_TRY(begin_listing(request, "max-keys", "marker"));
    return s3_read(request, scan_objects, reply_with_objects);
}

static enum s3_error reply_with_objects_v2(struct s3_request *request)
{
    struct listing *listing = request->state;
    struct bytes start_after = marker_of(listing);
    struct text *out = &request->reply;

    open_result(listing, "ListBucketResult", "Name");
    if (start_after.length)
        add_key(listing, "StartAfter", start_after);
    xml_add(out, "ContinuationToken", http_parameter(request->head, "continuation-token"));
    if (listing->pager.is_truncated) {
        char token[1 + BASE64_SIZE(OBJECT_KEY_MAX_BYTES)] = {TOKEN_VERSION};

        base64_encode(token + 1, listing->pager.last.data, listing->pager.last.length);
        xml_add(out, "NextContinuationToken", token);
    }
    xml_add_number(out, "KeyCount", (int64_t)listing->pager.count);
    close_result(listing, "ListBucketResult", "MaxKeys");
    return s3_reply_xml(request);
}

enum s3_error handle_list_objects_v2(struct s3_request *request)
{
    const char *token = http_parameter(request->head, "continuation-token");
    const char *fetch_owner = http_parameter(request->head, "fetch-owner");
    struct bytes marker = {0};
    uint8_t decoded[OBJECT_KEY_MAX_BYTES];

    if (strcmp(http_parameter(request->head, "list-type"), "2") != 0)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "list-type can only be 2.");
    if (fetch_owner && fetch_owner[0] && strcasecmp(fetch_owner, "true") != 0 &&
        strcasecmp(fetch_owner, "false") != 0)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "fetch-owner is true or false.");
    if (token && token[0]) {
        marker.data = decoded;
        if (token[0] != TOKEN_VERSION ||
            !base64_decode(decoded, sizeof decoded, &marker.length, token + 1) || !marker.length)
            return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                           "The continuation token provided is incorrect.");
    }
    S3_TRY(begin_listing(request, "max-keys", "start-after"));

    struct listing *listing = request->state;
    listing->shows_owners = fetch_owner && strcasecmp(fetch_owner, "true") == 0;
    if (marker.length)
        text_append(&listing->token, marker.data, marker.length);
    return s3_read(request, scan_objects, reply_with_objects_v2);
}

static bool visit_version(struct bytes key, const struct version *version, void *arg)
{
    const char *element = version->is_marker ? "DeleteMarker" : "Version";
    struct listing *listing = arg;
    struct text *out = &listing->entries;

    if (!pager_offer(&listing->pager, key))
        return true;
    listing->last_version = version_id(version);
    xml_open(out, element);
    pager_add_key(&listing->pager, out, "Key", key);
    xml_add(out, "VersionId", listing->last_version.chars);
    xml_add_bool(out, "IsLatest", !version->replaced_ms);
    add_version_details(listing, version);
    list_extras_add(listing->request, listing->extras, key, version, true, out);
    xml_close(out, element);
    return true;
}

/* The null version's id does not say where it was, and in a bucket with versions from elsewhere no
 * id is sure to. If such a one is gone, its key is listed from the start, which may repeat a
 * version but skips none. */
static int64_t position_after(struct db *db, const struct s3_target *target, struct bytes key,
                              const char *id)
{
    struct version version = {0};
    int64_t position;

    if (!target->settings.values[SETTING_ORIGINS].length && version_id_position(id, &position))
        return position + 1;
    position = version_find(db, &target->bucket, key, id, &version) == STATUS_OK
                   ? version.position + 1
                   : INT64_MIN;
    version_free(&version);
    return position;
}

static enum s3_error scan_versions(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    const char *id_marker = http_parameter(request->head, "version-id-marker");
    struct listing *listing = request->state;
    struct bytes marker = marker_of(listing);
    int64_t position = INT64_MIN;

    if (begin_page(listing, id_marker && id_marker[0]))
        position = position_after(db, target, marker, id_marker);

    /* The bucket may have got its first version from elsewhere since its settings were read. */
    bool trusts_id = position != INT64_MIN && !target->settings.values[SETTING_ORIGINS].length;
    if (trusts_id)
        origins_prefetch_enabled(db, target->bucket.id);

    struct scan scan = pager_scan(&listing->pager, target->bucket.id);
    S3_TRY(s3_from_status(request, versions_scan(db, &scan, position, visit_version, listing)));
    if (trusts_id && origins_are_enabled(db, target->bucket.id))
        return s3_from_status(request, STATUS_STALE);
    return S3_OK;
}

static enum s3_error reply_with_versions(struct s3_request *request)
{
    struct listing *listing = request->state;

    open_result(listing, "ListVersionsResult", "Name");
    add_key(listing, "KeyMarker", marker_of(listing));
    xml_add_bytes(&request->reply, "VersionIdMarker", parameter(request, "version-id-marker"));
    if (listing->pager.is_truncated) {
        add_key(listing, "NextKeyMarker", last_entry(listing));
        if (!listing->pager.last_is_prefix)
            xml_add(&request->reply, "NextVersionIdMarker", listing->last_version.chars);
    }
    close_result(listing, "ListVersionsResult", "MaxKeys");
    return s3_reply_xml(request);
}

enum s3_error handle_list_versions(struct s3_request *request)
{
    const char *id_marker = http_parameter(request->head, "version-id-marker");
    bool has_origins = request->target.settings.values[SETTING_ORIGINS].length;

    if (id_marker && id_marker[0] &&
        (!version_id_is_valid(id_marker) || (version_id_is_foreign(id_marker) && !has_origins) ||
         !parameter(request, "key-marker").length))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "version-id-marker must be a version id, and needs a key-marker.");
    S3_TRY(begin_listing(request, "max-keys", "key-marker"));
    return s3_read(request, scan_versions, reply_with_versions);
}

static bool visit_upload(struct bytes key, const struct id *upload, const Object__Record *record,
                         void *arg)
{
    struct listing *listing = arg;
    struct text *out = &listing->entries;

    if (!pager_offer(&listing->pager, key))
        return true;
    listing->last_upload = *upload;
    xml_open(out, "Upload");
    pager_add_key(&listing->pager, out, "Key", key);
    multipart_add_xml(listing->request, out, upload, record);
    xml_add_time(out, "Initiated", record->modified_ms);
    xml_close(out, "Upload");
    return true;
}

static enum s3_error scan_uploads(struct db *db, struct s3_request *request)
{
    struct bytes id_marker = parameter(request, "upload-id-marker");
    struct listing *listing = request->state;
    struct id after = {0};

    if (begin_page(listing, id_marker.length > 0) &&
        !upload_id_parse(&after, (const char *)id_marker.data))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT, "upload-id-marker is no upload id.");

    struct scan scan = pager_scan(&listing->pager, request->target.bucket.id);
    return s3_from_status(request, multiparts_scan(db, &scan, &after, visit_upload, listing));
}

static enum s3_error reply_with_uploads(struct s3_request *request)
{
    struct listing *listing = request->state;

    open_result(listing, "ListMultipartUploadsResult", "Bucket");
    add_key(listing, "KeyMarker", marker_of(listing));
    xml_add_bytes(&request->reply, "UploadIdMarker", parameter(request, "upload-id-marker"));
    add_key(listing, "NextKeyMarker", last_entry(listing));
    if (listing->pager.count && !listing->pager.last_is_prefix)
        xml_add(&request->reply, "NextUploadIdMarker", upload_id_text(&listing->last_upload).chars);
    else
        xml_add(&request->reply, "NextUploadIdMarker", "");
    close_result(listing, "ListMultipartUploadsResult", "MaxUploads");
    return s3_reply_xml(request);
}

enum s3_error handle_list_uploads(struct s3_request *request)
{
    S3_TRY(begin_listing(request, "max-uploads", "key-marker"));
    return s3_read(request, scan_uploads, reply_with_uploads);
}

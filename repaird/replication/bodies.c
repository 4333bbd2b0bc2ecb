/* Every body goes with its MD5, so the destination stores no other bytes than were written here. */
#include "repaird/replication/bodies.h"

#include "common/base/json.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/runtime/workers.h"
#include "common/base/scoped.h"
#include "common/crypto/md5.h"
#include "common/stripe/body/body_cipher.h"
#include "repaird/replication/source.h"

enum {
    HEAD_BYTES = 1024, /* about what a request takes beside its body */
    PARTS_AT_ONCE = 16,

    /* An object's other parts would be lost with it, so a part outlasts a short outage. */
    PART_ATTEMPTS = 7,
    FIRST_PAUSE_MS = 250,

    COMPLETION_PATIENCE_S = 600,
    ABORT_PATIENCE_S = 3
};

/* One request's bytes. */
struct body {
    const struct transfer *transfer;
    struct source_range range;
    const uint8_t *md5; /* NULL if it is not known, as for ciphertext */
    struct source *source;
    enum status failure;
};

static enum status explain_read(const struct body *body, enum status status)
{
    if (status == STATUS_OK || status == STATUS_STALE || status == STATUS_CANCELLED)
        return status;
    return error_set(body->transfer->error, STATUS_IO, "it cannot be read here: %s",
                     status_text(status));
}

static enum status open_body(struct body *body)
{
    struct store *store = site_store(body->transfer->site);
    struct source **loaded = body->transfer->loaded;

    source_close(body->source);
    if (!loaded || !*loaded)
        return explain_read(body, source_open(store, &body->range, &body->source));
    body->source = *loaded;
    *loaded = NULL;
    return explain_read(body, source_start(store, body->source));
}

/* Into `md5` or `copy`, whichever is not NULL. */
static enum status read_through(struct body *body, struct md5 *md5, struct text *copy)
{
    struct bytes data;

    if (body->range.length)
        TRY(open_body(body));
    for (uint64_t left = body->range.length; left > 0; left -= data.length) {
        if (destination_is_stopping(body->transfer->destination))
            return STATUS_CANCELLED;
        TRY(explain_read(body, source_read(body->source, SIZE_MAX, &data)));
        if (md5)
            md5_add(md5, data.data, data.length);
        else
            text_append(copy, data.data, data.length);
    }
    return STATUS_OK;
}

static void set_md5(json_t *headers, const uint8_t md5[RECORD_MD5_BYTES])
{
    char text[BASE64_SIZE(RECORD_MD5_BYTES)];

    base64_encode(text, md5, RECORD_MD5_BYTES);
    set_text(headers, "content-md5", text);
}

static enum status put_from_memory(struct body *body, json_t *query, json_t *headers,
                                   struct s3_answer *answer)
{
    const struct transfer *transfer = body->transfer;
    SCOPED_TEXT bytes = {0};

    if (!site_admit_body(transfer->site, transfer->destination, HEAD_BYTES + body->range.length))
        return STATUS_CANCELLED;
    TRY(read_through(body, NULL, &bytes));

    const struct s3_call call = {"PUT", .headers = headers,
                                 .body = bytes_of(bytes.data, bytes.length)};
    if (body->md5)
        set_md5(headers, body->md5);
    else
        set_content_md5(headers, call.body);
    return transfer_call(transfer, call, json_incref(query), answer);
}

static size_t read_piece(void *arg, void *out, size_t capacity)
{
    struct body *body = arg;
    struct site *site = body->transfer->site;
    struct bytes data;

    body->failure = source_read(body->source, MIN(capacity, site_piece_bytes(site)), &data);
    if (body->failure != STATUS_OK ||
        !site_admit_piece(site, body->transfer->destination, data.length))
        return 0;
    memcpy(out, data.data, data.length);
    return data.length;
}

static enum status put_streamed(struct body *body, json_t *query, json_t *headers,
                                struct s3_answer *answer)
{
    const struct s3_call call = {"PUT", .headers = headers, .read = read_piece, .read_arg = body,
                                 .length = body->range.length};
    uint8_t digest[RECORD_MD5_BYTES];

    if (!body->md5) {
        struct md5 md5 = MD5_START;

        TRY(read_through(body, &md5, NULL));
        md5_finish(&md5, digest);
    }
    set_md5(headers, body->md5 ? body->md5 : digest);
    TRY(open_body(body));
    failpoint("replication.streaming");

    enum status status = transfer_call(body->transfer, call, json_incref(query), answer);
    return body->failure == STATUS_OK ? status : explain_read(body, body->failure);
}

static enum status put(struct body *body, json_t *query, json_t *headers, struct s3_answer *answer)
{
    struct site *site = body->transfer->site;
    enum status status = STATUS_CANCELLED;

    if (body->range.length <= SMALL_BODY_BYTES) {
        status = put_from_memory(body, query, headers, answer);
    } else if (site_begin_stream(site, body->transfer->destination)) {
        status = put_streamed(body, query, headers, answer);
        site_end_stream(site);
    }
    source_close(body->source);
    body->source = NULL;
    return status;
}

enum status bodies_send_whole(const struct transfer *transfer, const struct version *version,
                              json_t *headers, struct s3_answer *answer)
{
    const Object__Record *record = version->record;
    struct body body = {transfer,
                        {transfer->key, version, .length = record->size},
                        .md5 = record->md5.len ? record->md5.data : NULL};

    if (record_is_sealed(record)) {
        body.range.is_stored_form = true;
        body.range.length =
            encrypted_size(record->packed_size ? record->packed_size : record->size);
        body.md5 = NULL;
    }
    return put(&body, NULL, headers, answer);
}

/* A multipart upload. Its threads take the parts in turn. */
struct upload_of_parts {
    const struct transfer *transfer;
    const struct version *version;
    char *id;
    struct part *parts;
    size_t count;
    uint64_t *stored_offsets;
    char **etags;

    atomic_size_t next;
    _Atomic enum status failure; /* whoever sets it first also writes the transfer's error */
};

static enum status load_parts(struct db *db, void *arg)
{
    struct upload_of_parts *upload = arg;

    TRY(parts_list(db, &upload->version->content, 0, PART_MAX_NUMBER, &upload->parts,
                   &upload->count));
    return upload->count == upload->version->record->part_count ? STATUS_OK : STATUS_STALE;
}

static enum status send_part(const struct transfer *transfer, struct upload_of_parts *upload,
                             size_t index)
{
    const struct part *part = &upload->parts[index];
    const Object__Record *record = upload->version->record;
    SCOPED_STRING *number = xasprintf("%u", part->number);
    json_auto_t *query = object_of("partNumber", number, "uploadId", upload->id, NULL);
    json_auto_t *headers = wire_part_headers(record, part, transfer->keeps_origins);
    struct body body = {transfer,
                        {transfer->key, upload->version, false, part->offset, part->size},
                        .md5 = part->md5};
    SCOPED_ANSWER answer = {0};

    if (record_is_sealed(record)) {
        body.range.is_stored_form = true;
        body.range.offset = upload->stored_offsets[index];
        body.range.length = encrypted_size(part_body_bytes(part));
        body.md5 = NULL;
    }
    TRY(put(&body, query, headers, &answer));
    upload->etags[index] = xstrdup(s3_answer_header(&answer, "etag"));
    return STATUS_OK;
}

static bool may_pass(enum status status)
{
    return status == STATUS_UNREACHABLE || status == STATUS_UNAVAILABLE || status == STATUS_IO;
}

static void *send_some_parts(void *arg)
{
    struct upload_of_parts *upload = arg;
    struct transfer own = *upload->transfer;
    struct error error = {""};

    own.error = &error;
    for (size_t index; upload->failure == STATUS_OK && (index = upload->next++) < upload->count;) {
        enum status status = send_part(&own, upload, index);
        enum status none = STATUS_OK;

        for (unsigned attempt = 1;
             upload->count > 1 && attempt < PART_ATTEMPTS && may_pass(status) &&
             pause_unless_stopping(own.destination, FIRST_PAUSE_MS << attempt);
             attempt++)
            status = send_part(&own, upload, index);
        if (status != STATUS_OK && atomic_compare_exchange_strong(&upload->failure, &none, status))
            *upload->transfer->error = error;
    }
    return NULL;
}

static enum status send_all_parts(struct upload_of_parts *upload)
{
    struct site *site = upload->transfer->site;
    pthread_t helpers[PARTS_AT_ONCE - 1];
    size_t count = 0;

    for (size_t i = 1; i < upload->count; i++)
        upload->stored_offsets[i] =
            upload->stored_offsets[i - 1] + encrypted_size(part_body_bytes(&upload->parts[i - 1]));
    while (count < MIN(ARRAY_SIZE(helpers), upload->count - 1) && site_take_helper(site))
        helpers[count++] = thread_start("send-parts", send_some_parts, upload);
    send_some_parts(upload);
    while (count) {
        pthread_join(helpers[--count], NULL);
        site_return_helper(site);
    }
    return upload->failure;
}

static enum status complete(struct upload_of_parts *upload, struct s3_answer *answer)
{
    const struct transfer *transfer = upload->transfer;
    SCOPED_TEXT document = {0};

    text_add(&document, "<CompleteMultipartUpload>");
    for (size_t i = 0; i < upload->count; i++)
        wire_add_part(&document, upload->version->record, &upload->parts[i], upload->etags[i],
                      transfer->keeps_origins);
    text_add(&document, "</CompleteMultipartUpload>");

    const struct s3_call call = {"POST", .body = bytes_of(document.data, document.length),
                                 .patience_s =
                                     upload->count > PARTS_AT_ONCE ? COMPLETION_PATIENCE_S : 0};
    return transfer_call(transfer, call, object_of("uploadId", upload->id, NULL), answer);
}

/* If this fails too, the upload stays until the destination ends it. */
static void abort_upload(const struct upload_of_parts *upload)
{
    struct transfer quiet = *upload->transfer;
    SCOPED_ANSWER answer = {0};

    quiet.error = NULL;
    transfer_call(&quiet, (struct s3_call){"DELETE", .patience_s = ABORT_PATIENCE_S},
                  object_of("uploadId", upload->id, NULL), &answer);
}

static enum status run_upload(struct upload_of_parts *upload, json_t *headers,
                              struct s3_answer *answer)
{
    const struct transfer *transfer = upload->transfer;
    struct catalog *catalog = cluster_catalog(store_cluster(site_store(transfer->site)));

    TRY(explain_read(&(struct body){.transfer = transfer},
                     catalog_read_wait(catalog, load_parts, upload)));
    upload->stored_offsets = xcalloc(upload->count, sizeof *upload->stored_offsets);
    upload->etags = xcalloc(upload->count, sizeof *upload->etags);
    TRY(transfer_call(transfer, (struct s3_call){"POST", .headers = headers},
                      object_of("uploads", "", NULL), answer));
    upload->id = xstrdup(member_text(answer->xml, "UploadId"));
    if (!upload->id[0])
        return error_set(transfer->error, STATUS_DENIED, "it gave no UploadId");

    enum status status = send_all_parts(upload);
    if (status == STATUS_OK)
        status = complete(upload, answer);
    if (status != STATUS_OK)
        abort_upload(upload);
    return status;
}

enum status bodies_send_parts(const struct transfer *transfer, const struct version *version,
                              json_t *headers, struct s3_answer *answer)
{
    struct upload_of_parts upload = {.transfer = transfer, .version = version};
    enum status status = run_upload(&upload, headers, answer);

    for (size_t i = 0; upload.etags && i < upload.count; i++)
        free(upload.etags[i]);
    free(upload.etags);
    free(upload.stored_offsets);
    free(upload.parts);
    free(upload.id);
    return status;
}

#include "storectl/import/parts.h"

#include <inttypes.h>
#include <stdio.h>

#include "common/base/clock.h"
#include "common/base/runtime/workers.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/crypto/md5.h"
#include "common/net/s3/xml.h"
#include "storectl/interrupt.h"

#define PART_MAX_BYTES (5 * GIB)

enum {
    MAX_PARTS = 10000,
    OWN_PART_BYTES = 64 << 20,
    SIGNED_AHEAD = 32,
    MAX_LANES = 4,
    LANE_MIN_BYTES = 64 << 20,
    PART_ATTEMPTS = 3,
    RETRY_PAUSE_MS = 500
};

struct upload {
    struct job *job;
    const struct entry *entry;
    char *path;
    char *id;
    struct piece *pieces;
    char (*etags)[ETAG_TEXT_SIZE];
    size_t count;

    pthread_mutex_t lock;
    size_t next;
    int64_t done_bytes;
    enum status status;
    struct error error;
};

uint64_t etag_part_count(const char *etag)
{
    const char *dash = strrchr(etag, '-');
    uint64_t count;

    return dash && dash - etag == (ptrdiff_t)2 * DIGEST_BYTES && parse_u64(dash + 1, &count) &&
                   count <= MAX_PARTS
               ? count
               : 0;
}

static json_t *read_of_part(const struct upload *upload, size_t index)
{
    SCOPED_STRING *number = xasprintf("%zu", index + 1);

    return job_read(upload->job, "HEAD", upload->entry, "partNumber", number);
}

/* Leaves `count` 0 if the source cannot tell them. */
static enum status find_parts(struct upload *upload, struct bridge *bridge, size_t count,
                              struct error *error)
{
    uint64_t offset = 0;

    for (size_t i = 0; i < count; i++) {
        json_auto_t *ahead = json_array();
        SCOPED_RESPONSE response = {0};

        for (size_t j = i; i % SIGNED_AHEAD == 0 && j < MIN(count, i + SIGNED_AHEAD); j++)
            json_array_append_new(ahead, read_of_part(upload, j));
        TRY(bridge_sign(bridge, ahead, error));

        enum status status = bridge_read(bridge, SIDE_SOURCE, read_of_part(upload, i),
                                         upload->entry->etag, &response, error);
        if (status == STATUS_CONFLICT ||
            (status == STATUS_OK &&
             (uint64_t)response.length > MIN(PART_MAX_BYTES, upload->entry->size - offset)))
            return STATUS_OK;
        TRY(status);
        upload->pieces[i] = (struct piece){offset, .length = (uint64_t)response.length};
        offset += (uint64_t)response.length;
    }
    upload->count = offset == upload->entry->size ? count : 0;
    return STATUS_OK;
}

static void choose_parts(struct upload *upload)
{
    uint64_t size = upload->entry->size;
    uint64_t part_bytes = MAX(OWN_PART_BYTES, divide_up(size, MAX_PARTS));

    upload->count = MAX(divide_up(size, part_bytes), 1);
    for (size_t i = 0; i < upload->count; i++)
        upload->pieces[i] =
            (struct piece){i * part_bytes, .length = MIN(part_bytes, size - i * part_bytes)};
}

static enum status send_part(struct upload *upload, struct bridge *bridge, size_t index,
                             struct error *error)
{
    SCOPED_STRING *number = xasprintf("%zu", index + 1);
    json_auto_t *query =
        object_of("uploadId", upload->id, "partNumber", number, "origin", "import", NULL);
    SCOPED_RESPONSE response = {0};
    char md5[2 * DIGEST_BYTES + 1];

    TRY(relay_piece(upload->job, bridge, upload->entry, &upload->pieces[index],
                    (struct request){"PUT", upload->path, query, .keeps_headers = true}, &response,
                    error));
    memcpy(upload->etags[index], response.etag, ETAG_TEXT_SIZE);
    hex_encode(md5, upload->pieces[index].md5, DIGEST_BYTES);

    /* Under the KMS, a part's ETag is no MD5. */
    if (!strstr(response.etag, md5) &&
        !member_is(response.headers, "x-amz-server-side-encryption", "aws:kms"))
        return error_set(error, STATUS_UNAVAILABLE, "part %s was changed on its way here", number);
    return STATUS_OK;
}

static bool take_part(struct upload *upload, size_t *index)
{
    pthread_mutex_lock(&upload->lock);
    *index = upload->next++;

    bool is_taken = *index < upload->count && upload->status == STATUS_OK;
    pthread_mutex_unlock(&upload->lock);
    return is_taken;
}

static void run_lane(struct upload *upload, struct bridge *bridge)
{
    for (size_t index; take_part(upload, &index);) {
        struct error error = {""};
        enum status status = send_part(upload, bridge, index, &error);

        for (uint64_t i = 1; i < PART_ATTEMPTS && status_is_passing(status) && !interrupted();
             i++) {
            clock_sleep_ms(i * RETRY_PAUSE_MS);
            status = send_part(upload, bridge, index, &error);
        }
        pthread_mutex_lock(&upload->lock);
        upload->done_bytes += (int64_t)upload->pieces[index].length;
        upload->job->streamed_bytes += (int64_t)upload->pieces[index].length;
        if (status != STATUS_OK) {
            upload->status = status;
            upload->error = error;
        }
        pthread_mutex_unlock(&upload->lock);
    }
}

struct lane {
    struct upload *upload;
    struct bridge bridge;
    pthread_t thread;
};

static void *run_other_lane(void *arg)
{
    struct lane *lane = arg;

    run_lane(lane->upload, &lane->bridge);
    return NULL;
}

static enum status send_parts(struct upload *upload, struct bridge *bridge, struct error *error)
{
    size_t wanted = MIN(upload->count, 1 + upload->entry->size / LANE_MIN_BYTES);
    size_t others = MIN(wanted, MIN(MAX_LANES, upload->job->options->threads)) - 1;
    struct lane lanes[MAX_LANES];

    for (size_t i = 0; i < others; i++) {
        lanes[i] = (struct lane){upload, .bridge = bridge_copy(bridge)};
        lanes[i].thread = thread_start("parts", run_other_lane, &lanes[i]);
    }
    run_lane(upload, bridge);
    for (size_t i = 0; i < others; i++) {
        pthread_join(lanes[i].thread, NULL);
        bridge_close(&lanes[i].bridge);
    }
    *error = upload->error;
    return upload->status;
}

static bool matches_etag(const struct upload *upload)
{
    struct md5 md5 = MD5_START;
    uint8_t digest[DIGEST_BYTES];
    char hex[2 * DIGEST_BYTES + 1];

    for (size_t i = 0; i < upload->count; i++)
        md5_add(&md5, upload->pieces[i].md5, DIGEST_BYTES);
    md5_finish(&md5, digest);
    hex_encode(hex, digest, sizeof digest);
    return strncasecmp(hex, upload->entry->etag, strlen(hex)) == 0;
}

static enum status read_again(struct upload *upload, struct bridge *bridge, struct error *error)
{
    for (size_t i = 0; i < upload->count; i++) {
        struct piece again = upload->pieces[i];

        TRY(relay_hash(upload->job, bridge, upload->entry, &again, error));
        if (memcmp(again.md5, upload->pieces[i].md5, DIGEST_BYTES) != 0)
            return error_set(error, STATUS_UNAVAILABLE, "the source gives other bytes each time");
    }
    return STATUS_OK;
}

static enum status complete(const struct upload *upload, struct bridge *bridge,
                            const json_t *checksum, struct response *response, struct error *error)
{
    json_auto_t *query = object_of("uploadId", upload->id, "origin", "import", NULL);
    SCOPED_TEXT xml = {0};

    text_add(&xml, "<CompleteMultipartUpload>");
    for (size_t i = 0; i < upload->count; i++)
        text_printf(&xml, "<Part><PartNumber>%zu</PartNumber><ETag>%s</ETag></Part>", i + 1,
                    upload->etags[i]);
    text_add(&xml, "</CompleteMultipartUpload>");
    TRY(client_send(bridge->here,
                    &(struct request){"POST", upload->path, query, checksum,
                                      bytes_of(xml.data, xml.length), .keeps_headers = true},
                    response, error));

    json_auto_t *reply = xml_to_json(&response->body);
    if (!member(reply, "ETag")) /* it may fail after it has sent 200 */
        return error_set(error, STATUS_UNAVAILABLE, "%s: %s", member_text(reply, "Code"),
                         member_text(reply, "Message"));
    return STATUS_OK;
}

static enum status fill(struct upload *upload, struct bridge *bridge, struct upload_plan *plan,
                        struct response *response, struct error *error)
{
    TRY(send_parts(upload, bridge, error));
    if (!matches_etag(upload)) {
        TRY(read_again(upload, bridge, error));
        plan->has_other_md5 =
            plan->has_md5_etag && !plan->has_other_parts && etag_part_count(upload->entry->etag);
    }
    return complete(upload, bridge, plan->has_other_parts ? NULL : plan->checksum, response, error);
}

static enum status run_upload(struct upload *upload, struct bridge *bridge,
                              struct upload_plan *plan, struct response *response,
                              struct error *error)
{
    size_t listed = etag_part_count(upload->entry->etag);
    json_auto_t *query = object_of("uploads", "", "origin", "import", NULL);
    json_auto_t *created = NULL;

    TRY(find_parts(upload, bridge, listed, error));
    plan->has_other_parts = listed && !upload->count;
    if (!upload->count)
        choose_parts(upload);
    TRY(client_ask(bridge->here,
                   &(struct request){"POST", upload->path, query, .headers = plan->headers},
                   &created, error));
    upload->id = xstrdup(member_text(created, "UploadId"));

    enum status status = fill(upload, bridge, plan, response, error);
    if (status != STATUS_OK) {
        json_auto_t *named = object_of("uploadId", upload->id, NULL);

        client_ask(bridge->here,
                   &(struct request){"DELETE", upload->path, named, .ignores_interrupt = true},
                   NULL, NULL);
    }
    return status;
}

enum status parts_copy_object(struct job *job, struct bridge *bridge, const struct entry *entry,
                              struct upload_plan *plan, struct response *response,
                              struct error *error)
{
    size_t room =
        MAX(etag_part_count(entry->etag), MIN(1 + entry->size / OWN_PART_BYTES, MAX_PARTS));
    struct upload upload = {job,
                            entry,
                            xasprintf("/%s/%s", job->bucket, entry->key),
                            .pieces = xcalloc(room, sizeof(struct piece)),
                            .etags = xcalloc(room, ETAG_TEXT_SIZE),
                            .lock = PTHREAD_MUTEX_INITIALIZER};
    enum status status = run_upload(&upload, bridge, plan, response, error);

    job->streamed_bytes -= upload.done_bytes;
    free(upload.path);
    free(upload.id);
    free(upload.pieces);
    free(upload.etags);
    return status;
}

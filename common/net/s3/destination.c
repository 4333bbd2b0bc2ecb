#include "common/net/s3/destination.h"

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/crypto/md5.h"
#include "common/net/s3/xml.h"

#define XMLNS " xmlns=\"http://s3.amazonaws.com/doc/2006-03-01/\""

enum {
    PATIENCE_S = 5
};

void set_content_md5(json_t *headers, struct bytes body)
{
    struct md5 md5 = MD5_START;
    uint8_t digest[MD5_WORDS * sizeof(uint32_t)];
    char text[BASE64_SIZE(sizeof digest)];

    if (body.length)
        md5_add(&md5, body.data, body.length);
    md5_finish(&md5, digest);
    base64_encode(text, digest, sizeof digest);
    set_text(headers, "content-md5", text);
}

static enum status get_setting(struct s3_connection *connection, const char *bucket,
                               const char *name, struct s3_answer *answer, struct error *error)
{
    json_auto_t *query = object_of(name, "", NULL);
    const struct s3_call call = {"GET", bucket, .query = query, .patience_s = PATIENCE_S};

    return s3_call(connection, &call, answer, error);
}

enum status destination_probe(struct s3_connection *connection, const char *bucket,
                              const struct origin_bucket *origin, struct destination_facts *facts,
                              struct error *error)
{
    SCOPED_ANSWER answer = {0};
    enum status status = get_setting(connection, bucket, "versioning", &answer, error);

    if (status == STATUS_NOT_FOUND)
        return error_set(error, status, "it has no bucket %s", bucket);
    TRY(status);

    const char *cluster = s3_answer_header(&answer, HEADER_CLUSTER);
    facts->keeps_origins = cluster[0];
    facts->is_versioned = member_is(answer.xml, "Status", "Enabled");
    if (strcmp(cluster, id_text(&origin->cluster).chars) == 0 && strcmp(bucket, origin->name) == 0)
        return error_set(error, STATUS_CONFLICT, "that is the bucket itself");

    /* Its copies could not be marked as such, and might come back without end. */
    if (cluster[0] && strcmp(s3_answer_header(&answer, HEADER_TAKES_REPLICAS), "true") != 0)
        return error_set(error, STATUS_CONFLICT,
                         "a stripestore takes replicas only from an admin key; give the remote "
                         "one with storectl remote set");
    return STATUS_OK;
}

enum status destination_check(struct s3_connection *connection, const char *bucket,
                              const struct origin_bucket *origin, bool needs_lock,
                              struct destination_facts *facts, struct error *error)
{
    SCOPED_ANSWER answer = {0};

    TRY(destination_probe(connection, bucket, origin, facts, error));
    if (!facts->is_versioned)
        return error_set(error, STATUS_CONFLICT, "its bucket %s must have versioning enabled",
                         bucket);
    if (!needs_lock)
        return STATUS_OK;

    enum status status = get_setting(connection, bucket, "object-lock", &answer, error);
    if (status != STATUS_NOT_FOUND)
        TRY(status);
    if (!member_is(answer.xml, "ObjectLockEnabled", "Enabled"))
        return error_set(error, STATUS_CONFLICT,
                         "%s has object lock, so its bucket %s must have that too", origin->name,
                         bucket);
    return STATUS_OK;
}

static enum status create_bucket(struct s3_connection *connection, const char *region,
                                 const char *bucket, bool needs_lock, struct error *error)
{
    json_auto_t *headers =
        object_of("x-amz-bucket-object-lock-enabled", needs_lock ? "true" : NULL, NULL);
    SCOPED_TEXT body = {0};
    SCOPED_ANSWER answer = {0};

    if (strcmp(region, "us-east-1") != 0) {
        text_add(&body, "<CreateBucketConfiguration" XMLNS "><LocationConstraint>");
        xml_add_escaped(&body, region, strlen(region));
        text_add(&body, "</LocationConstraint></CreateBucketConfiguration>");
    }
    const struct s3_call call = {"PUT", bucket, .headers = headers,
                                 .body = bytes_of(body.data, body.length)};
    return s3_call(connection, &call, &answer, error);
}

static enum status enable_versioning(struct s3_connection *connection, const char *bucket,
                                     struct error *error)
{
    static const char document[] =
        "<VersioningConfiguration" XMLNS "><Status>Enabled</Status></VersioningConfiguration>";
    json_auto_t *query = object_of("versioning", "", NULL);
    json_auto_t *headers = json_object();
    const struct s3_call call = {"PUT", bucket,  {0},
                                 query, headers, .body = bytes_of_string(document)};
    SCOPED_ANSWER answer = {0};

    set_content_md5(headers, call.body);
    return s3_call(connection, &call, &answer, error);
}

enum status destination_prepare(struct s3_connection *connection, const char *region,
                                const char *bucket, const struct origin_bucket *origin,
                                bool needs_lock, struct destination_facts *facts,
                                struct error *error)
{
    enum status status = destination_probe(connection, bucket, origin, facts, error);

    if (status == STATUS_NOT_FOUND) {
        TRY(create_bucket(connection, region, bucket, needs_lock, error));
        facts->was_created = true;
        status = destination_probe(connection, bucket, origin, facts, error);
    }
    TRY(status);
    if (!facts->is_versioned)
        TRY(enable_versioning(connection, bucket, error));
    return destination_check(connection, bucket, origin, needs_lock, facts, error);
}

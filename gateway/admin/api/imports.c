/* What `storectl import` needs of a gateway: signatures for its reads of a remote, whose secret key
 * it never sees, and the outcome of lifecycle rules that are not in force yet. */

#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/names/remotes.h"
#include "common/net/s3/endpoint.h"
#include "common/net/s3/sigv4.h"
#include "gateway/admin/routes.h"
#include "gateway/s3/api/tags.h"
#include "gateway/s3/lifecycle/rules.h"

enum {
    MAX_BATCH = 1000
};

/* Only these are signed, so that nothing but S3's reads is. */
static const char *const read_parameters[] = {"acl",
                                              "continuation-token",
                                              "cors",
                                              "encoding-type",
                                              "encryption",
                                              "key-marker",
                                              "legal-hold",
                                              "lifecycle",
                                              "list-type",
                                              "logging",
                                              "max-keys",
                                              "metadata",
                                              "notification",
                                              "object-lock",
                                              "ownershipControls",
                                              "partNumber",
                                              "policy",
                                              "publicAccessBlock",
                                              "replication",
                                              "retention",
                                              "tagging",
                                              "uploads",
                                              "version-id-marker",
                                              "versionId",
                                              "versioning",
                                              "versions",
                                              "website"};

static enum status check_batch(struct admin_call *call, const char *name, const json_t *list)
{
    if (!json_is_array(list) || json_array_size(list) > MAX_BATCH)
        return error_set(&call->error, STATUS_INVALID, "%s: expected a list of up to %d", name,
                         MAX_BATCH);
    return STATUS_OK;
}

/* The audit log shows the arguments, and the whole batch would drown it. */
static void shorten_for_audit(struct admin_call *call, const char *name)
{
    json_set_number(call->arguments, name,
                    (int64_t)json_array_size(json_object_get(call->arguments, name)));
}

static bool is_read_parameter(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(read_parameters); i++) {
        if (strcmp(name, read_parameters[i]) == 0)
            return true;
    }
    return false;
}

/* The admin APIs lie under /minio/ in MinIO, /admin/ in Ceph, and /_admin/ here. Ceph's needs
 * parameters that are not signed here, so a bucket may have its name. */
static bool is_s3_path(const char *path)
{
    SCOPED_STRING *bucket = xstrndup(path + 1, strcspn(path + 1, "/"));

    return strcmp(path, "/") == 0 || (plain_name_is_valid(bucket) && strcmp(bucket, "minio") != 0);
}

static enum status check_read(const char *method, const char *path, json_t *query,
                              struct error *error)
{
    const char *name;
    json_t *value;

    if (strcmp(method, "GET") != 0 && strcmp(method, "HEAD") != 0)
        return error_set(error, STATUS_INVALID, "only GET and HEAD are signed");
    if (path[0] != '/' || !is_s3_path(path))
        return error_set(error, STATUS_INVALID, "%s is not /BUCKET or /BUCKET/KEY", path);
    if (query && !json_is_object(query))
        return error_set(error, STATUS_INVALID, "query: expected an object");
    json_object_foreach(query, name, value) {
        if (!is_read_parameter(name) || !json_is_string(value))
            return error_set(error, STATUS_INVALID, "no read with ?%s is signed", name);
    }
    return STATUS_OK;
}

struct signing {
    const char *name;
    struct remote remote;
    time_t now;
};

static enum status find_remote(struct db *db, void *arg)
{
    struct signing *signing = arg;

    return remote_find(db, signing->name, &signing->remote);
}

static enum status sign_read(const struct signing *signing, json_t *read, json_t *signatures,
                             struct error *error)
{
    const struct remote *remote = &signing->remote;
    const char *method, *path;
    json_t *query = NULL;
    json_error_t problem;

    if (json_unpack_ex(read, &problem, JSON_STRICT, "{s:s, s:s, s?o}", "method", &method, "path",
                       &path, "query", &query))
        return error_set(error, STATUS_INVALID, "reads: %s", problem.text);
    TRY(check_read(method, path, query, error));

    const struct signer signer = {remote->access_key, remote->secret_key, remote->region, NULL};
    SCOPED_STRING *host = s3_endpoint_host(remote->url);
    SCOPED_TEXT encoded = {0};
    json_auto_t *headers = object_of("x-amz-checksum-mode", "ENABLED", NULL);
    char empty_hash[SIGV4_HASH_SIZE];

    sigv4_hash(bytes_of_string(""), empty_hash);
    text_add_uri_encoded(&encoded, path, strlen(path), true);

    const struct signable signable = {method,       host, encoded.data, query,
                                      signing->now, NULL, headers};
    SCOPED_STRING *authorization = sigv4_authorization(&signer, &signable, empty_hash);
    json_array_append_new(signatures, json_string(authorization));
    return STATUS_OK;
}

enum status admin_remote_sign(struct admin_call *call)
{
    struct signing signing = {.now = time(NULL)};
    json_auto_t *signatures = json_array();
    json_t *reads;

    TRY(call_unpack(call, "{s:s, s:o}", "name", &signing.name, "reads", &reads));
    TRY(check_batch(call, "reads", reads));

    enum status status = call_read(call, find_remote, &signing);
    if (status == STATUS_NOT_FOUND)
        error_set(&call->error, status, "there is no remote %s; see storectl remote list",
                  signing.name);
    for (size_t i = 0; i < json_array_size(reads) && status == STATUS_OK; i++)
        status = sign_read(&signing, json_array_get(reads, i), signatures, &call->error);
    if (status == STATUS_OK)
        call_reply(call, json_pack("{s:s, s:s*, s:I, s:O}", "url", signing.remote.url, "ca",
                                   json_array_size(reads) ? NULL : signing.remote.ca, "signed_at",
                                   (json_int_t)signing.now * 1000, "authorizations", signatures));
    remote_free(&signing.remote);
    shorten_for_audit(call, "reads");
    return status;
}

static enum status parse_rules(const char *xml, Lifecycle__Rules **rules, struct error *error)
{
    struct xml_element *document = NULL;
    SCOPED_TEXT stored = {0};
    bool is_valid =
        !xml_parse(bytes_of_string(xml), "LifecycleConfiguration", &document, error) &&
        !rules_from_xml(document, LIFECYCLE__RULES__SMALL_OBJECTS__ALL_STAY, &stored, error);

    xml_free(document);
    *rules = is_valid ? rules_unpack(&stored) : NULL;
    return *rules ? STATUS_OK : STATUS_INVALID;
}

static enum status judge(struct admin_call *call, const Lifecycle__Rules *rules, json_t *described,
                         json_t *verdicts)
{
    const char *key, *tags = "";
    json_int_t size, modified_ms, replaced_ms, newer_count;
    json_error_t problem;

    if (json_unpack_ex(described, &problem, JSON_STRICT, "{s:s, s:I, s:I, s:I, s:I, s?s}", "key",
                       &key, "size", &size, "modified_at", &modified_ms, "replaced_at",
                       &replaced_ms, "newer_noncurrent", &newer_count, "tags", &tags))
        return error_set(&call->error, STATUS_INVALID, "versions: %s", problem.text);
    if (MIN(modified_ms, replaced_ms) < 0 || MAX(modified_ms, replaced_ms) > ORDER_MAX_GIVEN_US)
        return error_set(&call->error, STATUS_INVALID, "versions: a time is out of range");

    struct version version = {.replaced_ms = replaced_ms, .record = record_new()};
    version.record->size = (uint64_t)size;
    version.record->modified_ms = modified_ms;

    /* Tags that could not be stored here match no rule. */
    tags_from_query(tags, &version.record->tags, &version.record->n_tags, NULL);

    struct rule_outcome outcome =
        rules_evaluate(rules, bytes_of_string(key), &version, clock_wall_ms(),
                       (int64_t)cluster_tuning(call->worker->gateway->cluster).lifecycle.day_ms);
    json_array_append_new(verdicts, json_boolean(outcome.action != OUTCOME_KEEP &&
                                                 newer_count >= outcome.newer_needed));
    version_free(&version);
    return STATUS_OK;
}

enum status admin_lifecycle_preview(struct admin_call *call)
{
    json_auto_t *verdicts = json_array();
    Lifecycle__Rules *rules;
    const char *xml;
    json_t *versions;

    TRY(call_unpack(call, "{s:s, s:o}", "rules", &xml, "versions", &versions));
    TRY(check_batch(call, "versions", versions));
    TRY(parse_rules(xml, &rules, &call->error));

    enum status status = STATUS_OK;
    for (size_t i = 0; i < json_array_size(versions) && status == STATUS_OK; i++)
        status = judge(call, rules, json_array_get(versions, i), verdicts);
    rules_free(rules);
    call_reply(call, json_pack("{s:O}", "expired", verdicts));
    json_object_del(call->arguments, "rules");
    shorten_for_audit(call, "versions");
    return status;
}

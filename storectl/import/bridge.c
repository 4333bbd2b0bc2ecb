#include "storectl/import/bridge.h"

#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"

enum {
    SIGNATURE_LIFE_MS = 5 * 60 * 1000, /* of the 15 minutes that S3 allows for clocks and all */
    MAX_SIGNATURES = 256
};

static enum status ask_for_signatures(struct client *here, const char *remote, const json_t *reads,
                                      json_t **reply, struct error *error)
{
    json_auto_t *arguments = json_pack("{s:s, s:O}", "name", remote, "reads", reads);
    SCOPED_STRING *body = json_dumps(arguments, JSON_COMPACT);

    if (!body)
        return error_set(error, STATUS_INVALID, "the name is not UTF-8");
    return client_ask(
        here, &(struct request){"POST", "/_admin/remotes/sign", .body = bytes_of_string(body)},
        reply, error);
}

enum status bridge_open(struct bridge *bridge, struct client *here, const char *remote,
                        struct error *error)
{
    json_auto_t *none = json_array();
    json_auto_t *reply = NULL;

    TRY(ask_for_signatures(here, remote, none, &reply, error));
    *bridge = (struct bridge){remote, client_copy(here), .signatures = json_object()};
    return client_new_keyless(member_text(reply, "url"), json_string_value(member(reply, "ca")),
                              &bridge->source, error);
}

struct bridge bridge_copy(const struct bridge *bridge)
{
    return (struct bridge){bridge->remote, client_copy(bridge->here), client_copy(bridge->source),
                           json_object()};
}

void bridge_close(struct bridge *bridge)
{
    client_free(bridge->here);
    client_free(bridge->source);
    json_decref(bridge->signatures);
}

json_t *read_of(const char *method, const char *bucket, const char *key, const char *version,
                const char *name, const char *value)
{
    SCOPED_STRING *path = xasprintf("/%s%s%s", bucket, key ? "/" : "", key ? key : "");
    json_t *read = object_of("method", method, "path", path, NULL);

    json_object_set_new(read, "query", object_of("versionId", version, name, value, NULL));
    return read;
}

enum status bridge_sign(struct bridge *bridge, const json_t *reads, struct error *error)
{
    json_auto_t *reply = NULL;

    if (json_array_size(reads) == 0)
        return STATUS_OK;
    TRY(ask_for_signatures(bridge->here, bridge->remote, reads, &reply, error));
    if (json_object_size(bridge->signatures) + json_array_size(reads) > MAX_SIGNATURES)
        json_object_clear(bridge->signatures);
    for (size_t i = 0; i < json_array_size(reads); i++) {
        SCOPED_STRING *name = json_dumps(json_array_get(reads, i), JSON_COMPACT);

        json_object_set_new(bridge->signatures, name,
                            json_pack("{s:O, s:O, s:I}", "authorization",
                                      json_array_get(member(reply, "authorizations"), i),
                                      "signed_at", member(reply, "signed_at"), "good_until",
                                      (json_int_t)clock_now_ms() + SIGNATURE_LIFE_MS));
    }
    return STATUS_OK;
}

static void aim(struct request *request, const json_t *read, const json_t *headers)
{
    request->method = member_text(read, "method");
    request->path = member_text(read, "path");
    request->query = member(read, "query");
    request->headers = headers;
    request->keeps_headers = true;
}

enum status bridge_prepare(struct bridge *bridge, const json_t *read, json_t *headers,
                           struct request *request, struct error *error)
{
    SCOPED_STRING *name = json_dumps(read, JSON_COMPACT);

    if (member_number(json_object_get(bridge->signatures, name), "good_until") <
        (int64_t)clock_now_ms()) {
        json_auto_t *reads = json_pack("[O]", read);

        TRY(bridge_sign(bridge, reads, error));
    }

    const json_t *signature = json_object_get(bridge->signatures, name);
    aim(request, read, headers);
    set_text(headers, "x-amz-checksum-mode", "ENABLED");
    request->authorization = member_text(signature, "authorization");
    request->signed_at = member_number(signature, "signed_at") / 1000;
    return STATUS_OK;
}

enum status bridge_explain(enum status status, const struct response *response, struct error *error)
{
    const char *region = member_text(response->headers, "x-amz-bucket-region");

    if (status == STATUS_OK || status == STATUS_CANCELLED)
        return status;
    if (response->status == 412)
        return error_set(error, STATUS_STALE,
                         "it has just changed at the source; run the import again");
    if (response->status == 429 || response->status == 502 || response->status == 504)
        status = STATUS_UNAVAILABLE;
    if (region[0] && (response->status / 100 == 3 || strstr(error->message, "AuthorizationHeader")))
        return error_set(
            error, status,
            "the bucket is in the region %s; add a remote with that region and its address",
            region);
    if (response->status >= 300 && !response->body.length)
        return error_set(error, status, "the source answers with HTTP status %ld",
                         response->status);
    return error_set(error, status, "at the source: %s", error->message);
}

enum status bridge_read(struct bridge *bridge, enum side side, json_t *read, const char *etag,
                        struct response *response, struct error *error)
{
    json_auto_t *taken = read;
    SCOPED_STRING *quoted = etag && etag[0] ? xasprintf("\"%s\"", etag) : NULL;
    json_auto_t *headers = object_of("If-Match", quoted, NULL);
    struct request request = {0};

    response_free(response);
    if (side == SIDE_HERE) {
        aim(&request, taken, headers);
        return client_send(bridge->here, &request, response, error);
    }
    TRY(bridge_prepare(bridge, taken, headers, &request, error));
    return bridge_explain(client_send(bridge->source, &request, response, error), response, error);
}

bool status_is_passing(enum status status)
{
    return status == STATUS_UNAVAILABLE || status == STATUS_UNREACHABLE || status == STATUS_UNKNOWN;
}

#include "volume/s3/s3_store.h"

#include <inttypes.h>
#include <stdio.h>

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/s3/xml.h"
#include "volume/format/objects.h"

enum {
    MAX_DOCUMENT_BYTES = 16 << 20,
    HEADER_SIZE = STORE_ETAG_SIZE + 32
};

static enum status send_call(struct object_store *store, struct call *call, struct error *error)
{
    return gateways_call(CONTAINER_OF(store, struct s3_store, store)->gateways, call, error);
}

/* With the reply's XML in `*reply`, unless that is NULL. */
static enum status ask(struct object_store *store, struct call call, json_t **reply,
                       struct error *error)
{
    call.max_bytes = MAX_DOCUMENT_BYTES;
    enum status status = send_call(store, &call, error);
    if (status == STATUS_OK && reply && !(*reply = xml_to_json(&call.reply)))
        status = error_set(error, STATUS_IO, "%s %s: the reply is not XML", call.method, call.path);
    text_free(&call.reply);
    return status;
}

static enum status get(struct object_store *store, const char *path, size_t max_bytes,
                       struct text *out, struct etag *etag, struct error *error)
{
    char header[HEADER_SIZE];
    snprintf(header, sizeof header, "If-None-Match: %s", etag->chars);
    struct call call = {"GET", path, .header = etag->chars[0] ? header : NULL,
                        .max_bytes = max_bytes};

    enum status status = send_call(store, &call, error);
    if (status == STATUS_OK && call.code != 304) {
        text_append(out, text_string(&call.reply), call.reply.length);
        *etag = call.etag;
    }
    if (status == STATUS_OK && !etag->chars[0])
        status = error_set(error, STATUS_IO, "GET %s: the reply has no ETag", path);
    text_free(&call.reply);
    return status;
}

static enum status get_range(struct object_store *store, const char *path, uint64_t offset,
                             size_t length, bool is_impatient, void *out, struct error *error)
{
    char header[HEADER_SIZE];
    snprintf(header, sizeof header, "Range: bytes=%" PRIu64 "-%" PRIu64, offset,
             offset + length - 1);
    struct call call = {"GET",
                        path,
                        .header = header,
                        .is_impatient = is_impatient,
                        .out = out,
                        .max_bytes = length};

    enum status status = send_call(store, &call, error);
    text_free(&call.reply);
    if (call.code == 416 || (status == STATUS_OK && call.received != length))
        return error_set(error, STATUS_CORRUPT, "the object %s is damaged: it is cut short", path);
    return status;
}

static enum status send_if(struct object_store *store, struct call call,
                           const struct etag *expected, struct error *error)
{
    char header[HEADER_SIZE] = "If-None-Match: *";

    if (expected->chars[0])
        snprintf(header, sizeof header, "If-Match: %s", expected->chars);
    call.header = header;
    enum status status = ask(store, call, NULL, error);
    return status == STATUS_NOT_FOUND && expected->chars[0] ? STATUS_CONFLICT : status;
}

static enum status put(struct object_store *store, const char *path, struct bytes body,
                       const struct etag *expected, struct error *error)
{
    const struct call call = {"PUT", path, .body = body};
    return expected ? send_if(store, call, expected, error) : ask(store, call, NULL, error);
}

static enum status remove_if(struct object_store *store, const char *path,
                             const struct etag *expected, struct error *error)
{
    return send_if(store, (struct call){.method = "DELETE", .path = path}, expected, error);
}

static const char *key_of(const char *path)
{
    return strchr(path, '/') + 1;
}

static char *bucket_of(const char *path)
{
    return xstrndup(path, strcspn(path, "/"));
}

static enum status remove_all(struct object_store *store, const struct store_path *paths,
                              size_t count, struct error *error)
{
    SCOPED_STRING *bucket = bucket_of(paths[0].chars);
    SCOPED_TEXT body = {0};
    json_auto_t *query = object_of("delete", "", NULL);
    json_auto_t *reply = NULL;

    text_add(&body, "<Delete><Quiet>true</Quiet>");
    for (size_t i = 0; i < count; i++)
        text_printf(&body, "<Object><Key>%s</Key></Object>", key_of(paths[i].chars));
    text_add(&body, "</Delete>");
    TRY(ask(store, (struct call){"POST", bucket, query, .body = bytes_of(body.data, body.length)},
            &reply, error));
    if (!member(reply, "Error"))
        return STATUS_OK;
    return error_set(error,
                     member_is(reply, "Error.Code", "AccessDenied") ? STATUS_DENIED : STATUS_IO,
                     "cannot delete %s/%s: %s: %s", bucket, member_text(reply, "Error.Key"),
                     member_text(reply, "Error.Code"), member_text(reply, "Error.Message"));
}

static enum status list(struct object_store *store, const char *prefix, const char *after,
                        struct store_page *page, struct error *error)
{
    SCOPED_STRING *bucket = bucket_of(prefix);
    json_auto_t *query = object_of("list-type", "2", "prefix", key_of(prefix), "start-after",
                                   after[0] ? key_of(after) : NULL, NULL);
    json_auto_t *reply = NULL;
    const json_t *item;
    size_t i;

    TRY(ask(store, (struct call){.method = "GET", .path = bucket, .query = query}, &reply, error));

    /* A reply that is not a listing must not pass for the end of a log. */
    if (!member(reply, "IsTruncated"))
        return error_set(error, STATUS_IO, "GET %s: the reply is not a listing", bucket);
    *page = (struct store_page){.has_more = member_is(reply, "IsTruncated", "true")};
    json_array_foreach(member(reply, "Contents"), i, item) {
        struct listed_object *object = ARRAY_PUSH(page->objects, page->count);
        snprintf(object->path.chars, sizeof object->path.chars, "%s/%s", bucket,
                 member_text(item, "Key"));
        parse_u64(member_text(item, "Size"), &object->size);
    }
    return STATUS_OK;
}

enum status s3_store_open(struct s3_store *s3, uint64_t patience_ms, struct error *error)
{
    *s3 = (struct s3_store){.store = {get, get_range, put, remove_all, remove_if, list}};
    return gateways_new(patience_ms, &s3->gateways, error);
}

static enum status read_setting(struct s3_store *s3, const char *bucket, const char *setting,
                                json_t **reply, struct error *error)
{
    json_auto_t *query = object_of(setting, "", NULL);
    enum status status = ask(
        &s3->store, (struct call){.method = "GET", .path = bucket, .query = query}, reply, error);
    if (status != STATUS_DENIED)
        return status;
    if (!s3->has_warned)
        log_warning("this key may not read the bucket's %s, so nothing checks that %s suits a "
                    "volume: %s",
                    setting, bucket, error->message);
    s3->has_warned = true;
    return STATUS_OK;
}

/* A volume's objects have no tags, and may be of any size. */
static bool may_expire(const json_t *rule, const char *folder)
{
    static const char *const places[] = {"Prefix", "Filter.Prefix", "Filter.And.Prefix"};

    if (!member_is(rule, "Status", "Enabled") || member(rule, "Filter.Tag") ||
        member(rule, "Filter.And.Tag") ||
        !(member(rule, "Expiration.Days") || member(rule, "Expiration.Date")))
        return false;
    for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
        const char *prefix = member_text(rule, places[i]);
        if (strncmp(prefix, folder, MIN(strlen(prefix), strlen(folder))) != 0)
            return false;
    }
    return true;
}

/* `owner` has the objects, and `user` needs them. */
static enum status check_lifecycle(struct s3_store *s3, const struct volume_name *owner,
                                   const struct volume_name *user, struct error *error)
{
    json_auto_t *lifecycle = NULL;
    const json_t *rule;
    size_t i;

    enum status status = read_setting(s3, owner->bucket, "lifecycle", &lifecycle, error);
    if (status != STATUS_OK && status != STATUS_NOT_FOUND)
        return status;

    json_array_foreach(member(lifecycle, "Rule"), i, rule) {
        if (may_expire(rule, key_of(volume_prefix(owner).chars)))
            return error_set(
                error, STATUS_CONFLICT,
                "the lifecycle rule '%s' of the bucket %s would delete the data of %s; "
                "remove it, or limit it to another prefix",
                member_text(rule, "ID"), owner->bucket, volume_name_text(user).chars);
    }
    return STATUS_OK;
}

enum status s3_store_check_ancestors(struct s3_store *s3, const struct volume_name *name,
                                     struct error *error)
{
    SCOPED_HEAD head = {0};

    TRY(head_read(&s3->store, name, &head, &(struct etag){0}, error));
    for (uint32_t i = 0; i < head.ancestor_count; i++)
        TRY(check_lifecycle(s3, &head.ancestors[i].home.name, name, error));
    return STATUS_OK;
}

enum status s3_store_check_bucket(struct s3_store *s3, const struct volume_name *name,
                                  struct error *error)
{
    json_auto_t *versioning = NULL;

    enum status status = read_setting(s3, name->bucket, "versioning", &versioning, error);
    if (status == STATUS_NOT_FOUND)
        return error_set(error, status,
                         "there is no bucket %s; make it with `storectl bucket create %s`",
                         name->bucket, name->bucket);
    TRY(status);
    TRY(check_lifecycle(s3, name, name, error));
    if (member_is(versioning, "Status", "Enabled"))
        return error_set(error, STATUS_CONFLICT,
                         "the bucket %s keeps versions, so overwritten blocks would take space for "
                         "ever; use a bucket without versioning or object lock",
                         name->bucket);
    return STATUS_OK;
}

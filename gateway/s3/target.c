#include "gateway/s3/target.h"

#include <strings.h>

#include "common/base/util.h"
#include "gateway/access/access.h"
#include "gateway/s3/changes.h"
#include "gateway/s3/routes.h"
#include "gateway/s3/s3.h"

/* A name that ends in a dot is the same name, spelled in full. */
static size_t without_root_dot(const char *name, size_t length)
{
    return length && name[length - 1] == '.' ? length - 1 : length;
}

static size_t host_name_length(const char *host)
{
    return host ? without_root_dot(host, strcspn(host, ":")) : 0;
}

/* The length of the longest of `domains` that is the host or lies above it, or 0. */
static size_t longest_domain(const struct string_list *domains, const char *host)
{
    size_t host_length = domains->count ? host_name_length(host) : 0;
    size_t longest = 0;

    for (size_t i = 0; i < domains->count; i++) {
        size_t length = without_root_dot(domains->items[i], strlen(domains->items[i]));

        if (length <= longest || length > host_length)
            continue;

        const char *tail = host + host_length - length;
        if (strncasecmp(tail, domains->items[i], length) == 0 && (tail == host || tail[-1] == '.'))
            longest = length;
    }
    return longest;
}

/* How much of the Host header is a bucket's name. The longest domain that fits decides, so that
 * s3.example.com can be served beside example.com. */
static size_t name_before(const struct string_list *domains, const char *host)
{
    size_t longest = longest_domain(domains, host);

    return longest && longest < host_name_length(host) ? host_name_length(host) - longest - 1 : 0;
}

static size_t host_bucket_length(const struct config *config, const char *host)
{
    return name_before(&config->gateway.domains, host);
}

/* On S3's ports, no bucket's name can make a site of another host, such as the console's. */
bool s3_is_website(const struct config *config, const struct http_head *head)
{
    const struct string_list *domains = &config->gateway.website_domains;

    if (head->is_on_website_port || domains->count == 0)
        return head->is_on_website_port;

    const char *host = http_header(head, "host");
    return name_before(domains, host) > 0 &&
           longest_domain(domains, host) > longest_domain(&config->gateway.domains, host);
}

enum status s3_check_domains(const struct config *config, struct error *error)
{
    for (size_t i = 0; i < config->gateway.website_domains.count; i++) {
        const char *domain = config->gateway.website_domains.items[i];

        if (domain[0] &&
            longest_domain(&config->gateway.domains, domain) == host_name_length(domain))
            return error_set(error, STATUS_INVALID,
                             "%s is both a gateway.domain and a gateway.website_domain. Give "
                             "websites a domain of their own",
                             domain);
    }
    return STATUS_OK;
}

bool s3_is_virtual_host(const struct config *config, const struct http_head *head)
{
    return host_bucket_length(config, http_header(head, "host")) > 0;
}

enum s3_error target_check_key(const char *key, size_t length, struct error *detail)
{
    if (length > OBJECT_KEY_MAX_BYTES)
        return s3_fail_plainly(detail, S3_KEY_TOO_LONG);
    if (length == 0 || memchr(key, '\0', length) || !utf8_is_valid(key, length))
        return s3_fail(detail, S3_INVALID_URI, "A key is UTF-8 text, not empty and without NULs.");
    return S3_OK;
}

enum s3_error target_check_version_id(const char *id, struct error *detail)
{
    if (id && !version_id_is_valid(id))
        return s3_fail(detail, S3_INVALID_ARGUMENT, "Invalid version id specified.");
    return S3_OK;
}

unsigned target_settings_for_id(const struct s3_target *target)
{
    return target->version_id && version_id_is_foreign(target->version_id)
               ? SETTING_BIT(SETTING_ORIGINS)
               : 0;
}

enum s3_error target_check_id_fits(const struct s3_target *target, struct error *detail)
{
    if (target_settings_for_id(target) && !target->settings.values[SETTING_ORIGINS].length)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "Invalid version id specified.");
    return target_check_version_id(target->version_id, detail);
}

static enum s3_error set_bucket_name(struct s3_target *target, const char *name, size_t length,
                                     struct error *detail)
{
    if (length == 0 || length >= sizeof target->bucket_name || memchr(name, '\0', length) ||
        !utf8_is_valid(name, length))
        return s3_fail_plainly(detail, S3_INVALID_BUCKET_NAME);
    memcpy(target->bucket_name, name, length);
    target->bucket_name[length] = '\0';
    return S3_OK;
}

static enum s3_error set_key(struct s3_target *target, const char *key, size_t length,
                             struct error *detail)
{
    if (length == 0)
        return S3_OK;
    S3_TRY(target_check_key(key, length, detail));
    target->key = key;
    return S3_OK;
}

enum s3_error target_from_path(struct s3_target *target, const char *path, size_t length,
                               struct error *detail)
{
    const char *slash = memchr(path, '/', length);
    size_t name_length = slash ? (size_t)(slash - path) : length;

    S3_TRY(set_bucket_name(target, path, name_length, detail));
    return slash ? set_key(target, slash + 1, length - name_length - 1, detail) : S3_OK;
}

enum s3_error target_from_url(struct s3_request *request)
{
    const struct http_head *head = request->head;
    struct s3_target *target = &request->target;
    struct error *detail = &request->detail;
    const char *host = http_header(head, "host");
    size_t name_length = host_bucket_length(request->worker->gateway->config, host);

    if (name_length) {
        request->is_virtual_host = true;
        S3_TRY(set_bucket_name(target, host, name_length, detail));
        http_lower_case(target->bucket_name);
        S3_TRY(set_key(target, head->path + 1, head->path_length - 1, detail));
    } else if (head->path_length > 1) {
        S3_TRY(target_from_path(target, head->path + 1, head->path_length - 1, detail));
    }
    target->version_id = http_parameter(head, "versionId");
    return target_check_version_id(target->version_id, detail);
}

enum s3_error target_from_site_url(struct s3_request *request)
{
    const struct http_head *head = request->head;
    const char *host = http_header(head, "host");
    size_t length = name_before(&request->worker->gateway->config->gateway.website_domains, host);

    if (set_bucket_name(&request->target, host, length ? length : host_name_length(host), NULL))
        return s3_refuse(request, S3_NO_SUCH_BUCKET);
    http_lower_case(request->target.bucket_name);
    return set_key(&request->target, head->path + 1, head->path_length - 1, &request->detail);
}

enum status target_load_bucket(struct db *db, struct s3_target *target, unsigned settings)
{
    enum status status = bucket_find_with_settings(
        db, target->bucket_name, settings | ACCESS_SETTINGS, &target->bucket, &target->settings);

    target->has_bucket = status == STATUS_OK;
    if (!target->has_bucket) /* creating it is authorized by name */
        string_copy(target->bucket.name, sizeof target->bucket.name, target->bucket_name);
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

enum status target_load_version(struct db *db, struct s3_target *target)
{
    enum status status =
        version_find(db, &target->bucket, s3_key(target), target->version_id, &target->version);

    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

bool target_has_object(const struct s3_target *target)
{
    return target->version.record && !target->version.is_marker;
}

static struct access_query query_for(struct s3_request *request, const struct s3_target *target,
                                     enum action action)
{
    const Object__Record *proposed =
        request->upload_record ? request->upload_record : request->record;
    struct access_query query = {.action = action,
                                 .head = request->head,
                                 .credentials = &request->credentials,
                                 .principal = &request->caller,
                                 .region = request->worker->gateway->config->gateway.region,
                                 .now_ms = request->began_ms,
                                 .budget = &request->access_budget,
                                 .bucket = target->bucket_name[0] ? &target->bucket : NULL,
                                 .settings = &target->settings,
                                 .object_key = bytes_of_string(target->key ? target->key : ""),
                                 .version_id = target->version_id,
                                 .is_copy_source = target != &request->target,
                                 .is_in_batch = target->is_in_batch,
                                 .batch_etag = target->batch_etag};

    if (action_traits[action].scope == ACTS_ON_UPLOAD)
        query.object = proposed;
    else if (target_has_object(target))
        query.object = target->version.record;
    if (!query.is_copy_source)
        query.proposed = proposed;
    return query;
}

struct decision target_decide(struct s3_request *request, enum action action)
{
    struct access_query query = query_for(request, &request->target, action);

    return access_decide(&query);
}

enum s3_error target_authorize(struct s3_request *request, const struct s3_target *target,
                               enum action action)
{
    struct access_query query = query_for(request, target, action);

    return access_check(&query, &request->detail);
}

enum s3_error target_authorize_precondition(struct s3_request *request)
{
    struct access_query query = query_for(request, &request->target, ACTION_GET_OBJECT);

    return access_check_precondition(&query, &request->detail);
}

const char *target_owner_of(const struct s3_target *target, const Object__Record *record)
{
    return access_object_owner(&target->bucket, &target->settings, record);
}

enum s3_error target_check_object(struct s3_request *request, const struct s3_target *target,
                                  enum action action)
{
    S3_TRY(target_authorize(request, target, action));
    if (target_has_object(target))
        return S3_OK;
    if (!target->version_id)
        return s3_refuse(request, S3_NO_SUCH_KEY);
    if (target->version.is_marker)
        return s3_fail(&request->detail, S3_METHOD_NOT_ALLOWED, "The version is a delete marker.");
    return s3_refuse(request, S3_NO_SUCH_VERSION);
}

enum s3_error target_reload_object(struct db *db, struct s3_request *request)
{
    S3_TRY(s3_from_status(request, target_load_version(db, &request->target)));
    return target_check_object(request, &request->target, request->route->action);
}

enum s3_error target_store_version(struct db *db, struct s3_request *request, enum feed_kind change)
{
    const struct s3_target *target = &request->target;

    S3_TRY(s3_from_status(request, version_update(db, s3_key(target), &target->version)));
    return s3_note_change(db, request, change, &target->version, target->version.record);
}

struct setting_change {
    enum bucket_setting setting;
    struct bytes value;
};

static enum s3_error store_setting(struct db *db, struct s3_request *request)
{
    const struct setting_change *change = request->state;

    return s3_from_status(request, bucket_setting_store(db, request->target.bucket.id,
                                                        change->setting, change->value));
}

enum s3_error target_store_setting(struct s3_request *request, enum bucket_setting setting,
                                   struct bytes value, s3_step *next)
{
    struct setting_change *change = s3_state_new(request, sizeof *change, NULL);

    *change = (struct setting_change){setting, value};
    return s3_write(request, store_setting, next);
}

enum s3_error target_reply_with_setting(struct s3_request *request, enum bucket_setting setting,
                                        enum s3_error if_unset)
{
    const struct text *value = &request->target.settings.values[setting];

    if (!value->length)
        return s3_refuse(request, if_unset);
    return s3_reply(request, 200, "application/xml", bytes_of(value->data, value->length));
}

void target_add_version_header(struct s3_request *request)
{
    const struct s3_target *target = &request->target;

    if (target->bucket.versioning != VERSIONING_NEVER)
        http_add_header(request->http, "x-amz-version-id", version_id(&target->version).chars);
}

void target_free(struct s3_target *target)
{
    bucket_settings_free(&target->settings);
    version_free(&target->version);
    target->bucket = (struct bucket){0};
    target->has_bucket = false;
}

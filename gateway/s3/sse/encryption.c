#include "gateway/s3/sse/encryption.h"

#include <stdio.h>

#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/routes.h"
#include "gateway/s3/target.h"

#define SERVER_HEADER "x-amz-server-side-encryption"
#define CUSTOMER_HEADERS SERVER_HEADER "-customer-"
#define SOURCE_HEADERS "x-amz-copy-source-server-side-encryption-customer-"
#define ALGORITHM "AES256"
#define SETTING_ROOT "ServerSideEncryptionConfiguration"

static const char *key_header(const struct s3_request *request, const char *prefix,
                              const char *name)
{
    char full[sizeof SOURCE_HEADERS "algorithm"];

    snprintf(full, sizeof full, "%s%s", prefix, name);
    return http_header(request->head, full);
}

/* No message here may quote the key. */
static enum s3_error read_key(struct s3_request *request, const char *prefix, struct body_key *key)
{
    const char *algorithm = key_header(request, prefix, "algorithm");
    const char *secret = key_header(request, prefix, "key");
    const char *md5 = key_header(request, prefix, "key-md5");
    struct error *detail = &request->detail;
    size_t length;

    *key = (struct body_key){0};
    if (!algorithm && !secret && !md5)
        return S3_OK;
    if (!request->head->is_tls && !request->worker->gateway->config->gateway.sse_c_over_http)
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "A request with a customer-provided key must be made over HTTPS.");
    if (!algorithm || !secret || !md5)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "%salgorithm, -key and -key-MD5 go together.",
                       prefix);
    if (strcmp(algorithm, ALGORITHM) != 0)
        return s3_fail(detail, S3_INVALID_ENCRYPTION_ALGORITHM,
                       "The algorithm must be " ALGORITHM ".");
    if (!base64_decode(key->secret, sizeof key->secret, &length, secret) || length != KEY_BYTES)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "The key must be 256 bits, in base64.");

    struct digest digest = digest_of(DIGEST_MD5, key->secret, KEY_BYTES);
    if (strcmp(md5, digest_text(&digest).chars) != 0)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "The key does not match its MD5.");
    key->is_given = true;
    return S3_OK;
}

static enum s3_error refuse_algorithm(const char *name, enum s3_error if_unknown,
                                      struct error *detail)
{
    return s3_fail(detail, strncmp(name, "aws:", 4) == 0 ? S3_NOT_IMPLEMENTED : if_unknown,
                   "Server-side encryption is " ALGORITHM " or " KMS_ALGORITHM ".");
}

static enum s3_error require_encryption_at_rest(struct s3_request *request)
{
    if (!cluster_tuning(request->worker->gateway->cluster).encryption.at_rest)
        return s3_fail(&request->detail, S3_NOT_IMPLEMENTED,
                       "Server-side encryption needs encryption.at_rest, which is off.");
    return S3_OK;
}

static const struct xml_element *choice_of(const struct xml_element *setting)
{
    return xml_child(xml_child(setting, "Rule"), "ApplyServerSideEncryptionByDefault");
}

static struct kms_default kms_default_of(const struct xml_element *setting)
{
    const char *key_id = xml_child_text(choice_of(setting), "KMSMasterKeyID");

    return (struct kms_default){
        key_id && key_id[0] ? key_id : NULL,
        xml_text_is(xml_child(xml_child(setting, "Rule"), "BucketKeyEnabled"), "true")};
}

static bool asks_for_kms(const char *setting)
{
    return strstr(setting, "<SSEAlgorithm>" KMS_ALGORITHM "<");
}

char *encryption_default_kms_key(const struct config *config, const struct text *stored)
{
    struct xml_element *setting = NULL;
    struct error ignored;

    if (!asks_for_kms(text_string(stored)) ||
        xml_parse_stored(bytes_of(stored->data, stored->length), SETTING_ROOT, &setting, &ignored))
        return NULL;

    const char *own = kms_default_of(setting).key_id;
    const char *key_id = own ? own : config->kms.default_key;
    char *copy = key_id ? xstrdup(key_id) : NULL;

    xml_free(setting);
    return copy;
}

static enum s3_error describe_with_kms(struct s3_request *request, Object__Record *record)
{
    const struct text *stored = &request->target.settings.values[SETTING_ENCRYPTION];
    struct xml_element *setting = NULL;

    if (stored->length)
        S3_TRY(xml_parse_stored(bytes_of(stored->data, stored->length), SETTING_ROOT, &setting,
                                &request->detail));

    enum s3_error error = kms_describe_object(request, kms_default_of(setting), record);
    xml_free(setting);
    return error;
}

enum s3_error encryption_describe_object(struct s3_request *request, Object__Record *record)
{
    const char *algorithm = http_header(request->head, SERVER_HEADER);
    const char *setting = text_string(&request->target.settings.values[SETTING_ENCRYPTION]);

    S3_TRY(read_key(request, CUSTOMER_HEADERS, &request->body_key));
    if (request->body_key.is_given && algorithm)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       "A customer-provided key does not go with " SERVER_HEADER ".");
    if (algorithm && strcmp(algorithm, KMS_ALGORITHM) == 0)
        return describe_with_kms(request, record);
    if (algorithm && strcmp(algorithm, ALGORITHM) != 0)
        return refuse_algorithm(algorithm, S3_INVALID_ARGUMENT, &request->detail);
    S3_TRY(kms_refuse_headers(request));

    if (request->body_key.is_given) {
        body_key_bind(&request->body_key, record);
        return S3_OK;
    }
    if (!algorithm && !setting[0])
        return S3_OK;
    if (!algorithm && asks_for_kms(setting))
        return describe_with_kms(request, record);
    record->encryption = OBJECT__ENCRYPTION__CLUSTER_KEY;
    return require_encryption_at_rest(request);
}

static enum s3_error check_key(const struct body_key *key, const Object__Record *record,
                               struct error *detail)
{
    bool is_needed = record->encryption == OBJECT__ENCRYPTION__CUSTOMER_KEY;

    if (key->is_given != is_needed)
        return s3_fail(detail, S3_INVALID_REQUEST,
                       is_needed ? "The object is encrypted with a key that the request must give."
                                 : "The object is not encrypted with a customer-provided key.");
    if (is_needed && !body_key_opens(key, record))
        return s3_fail(detail, S3_INVALID_REQUEST, "The object is encrypted with another key.");
    return S3_OK;
}

/* NULL unless the server keeps the key. */
static const char *algorithm_of(const Object__Record *record)
{
    if (record->kms)
        return KMS_ALGORITHM;
    return record->encryption == OBJECT__ENCRYPTION__CLUSTER_KEY ? ALGORITHM : NULL;
}

/* Some clients repeat the headers on every request of an upload. */
static enum s3_error check_repeated(struct s3_request *request, const Object__Record *record)
{
    const char *algorithm = http_header(request->head, SERVER_HEADER);
    bool is_upload = !(request->route->flags & ROUTE_VERSION);

    if (algorithm &&
        (!is_upload || !algorithm_of(record) || strcmp(algorithm, algorithm_of(record)) != 0))
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       SERVER_HEADER
                       " belongs on the request that creates an object or an upload.");
    return is_upload ? kms_check_repeated(request, record) : kms_refuse_headers(request);
}

enum s3_error encryption_open_if_given(struct s3_request *request, const Object__Record *record)
{
    struct body_key *key = &request->body_key;
    struct body_key sent;

    S3_TRY(check_repeated(request, record));

    enum s3_error error = read_key(request, CUSTOMER_HEADERS, &sent);
    if (!error && sent.is_given)
        *key = sent;
    explicit_bzero(&sent, sizeof sent);
    if (error || !key->is_given)
        return error;
    if (!key->is_from_kms)
        return check_key(key, record, &request->detail);

    /* The record may have been read again since its key was fetched. */
    return s3_from_status(request, body_key_opens(key, record) ? STATUS_OK : STATUS_STALE);
}

enum s3_error encryption_open(struct s3_request *request, const Object__Record *record)
{
    S3_TRY(encryption_open_if_given(request, record));
    if (encryption_is_closed(request, record))
        return check_key(&request->body_key, record, &request->detail);
    return S3_OK;
}

enum s3_error encryption_open_source(struct s3_request *request, const Object__Record *source,
                                     struct body_key *key)
{
    S3_TRY(read_key(request, SOURCE_HEADERS, key));
    return check_key(key, source, &request->detail);
}

enum s3_error encryption_open_for_part(struct s3_request *request, const Object__Record *upload)
{
    if (upload->encryption == OBJECT__ENCRYPTION__CLUSTER_KEY)
        S3_TRY(require_encryption_at_rest(request));
    return encryption_open(request, upload);
}

bool encryption_is_closed(const struct s3_request *request, const Object__Record *record)
{
    return record_has_body_key(record) && !request->body_key.is_given;
}

void encryption_add_headers(struct s3_request *request, const Object__Record *record)
{
    if (algorithm_of(record))
        http_add_header(request->http, SERVER_HEADER, algorithm_of(record));
    if (record->kms) {
        kms_add_headers(request, record);
    } else if (request->body_key.is_given) {
        http_add_header(request->http, CUSTOMER_HEADERS "algorithm", ALGORITHM);
        http_add_header(request->http, CUSTOMER_HEADERS "key-MD5",
                        key_header(request, CUSTOMER_HEADERS, "key-md5"));
    }
}

enum s3_error handle_get_encryption(struct s3_request *request)
{
    return target_reply_with_setting(request, SETTING_ENCRYPTION,
                                     S3_SERVER_SIDE_ENCRYPTION_CONFIGURATION_NOT_FOUND);
}

static struct bytes spell_default(struct s3_request *request)
{
    struct kms_default kms = kms_default_of(request->document);
    struct text *value = &request->reply;

    xml_begin(value, SETTING_ROOT);
    text_add(value, "<Rule><ApplyServerSideEncryptionByDefault>");
    xml_add(value, "SSEAlgorithm", xml_child_text(choice_of(request->document), "SSEAlgorithm"));
    xml_add(value, "KMSMasterKeyID", kms.key_id);
    xml_close(value, "ApplyServerSideEncryptionByDefault");

    /* As in S3, this means nothing without KMS, and reads back as it was set. */
    xml_add_bool(value, "BucketKeyEnabled", kms.has_bucket_key);
    text_add(value, "</Rule></" SETTING_ROOT ">");
    return bytes_of(value->data, value->length);
}

/* An older gateway would take this default for AES256. */
static enum s3_error write_kms_default(struct db *db, struct s3_request *request)
{
    struct error cause;
    enum status status = feature_enable(db, FEATURE_IDENTITY, &cause);

    if (status == STATUS_CONFLICT)
        return s3_fail(&request->detail, S3_INVALID_BUCKET_STATE, "%s.", cause.message);
    S3_TRY(s3_from_status(request, status));
    return s3_from_status(request,
                          bucket_setting_store(db, request->target.bucket.id, SETTING_ENCRYPTION,
                                               spell_default(request)));
}

static enum s3_error store_kms_default(struct s3_request *request)
{
    return s3_write(request, write_kms_default, s3_reply_ok);
}

enum s3_error handle_put_encryption(struct s3_request *request)
{
    const char *algorithm = xml_child_text(choice_of(request->document), "SSEAlgorithm");
    const char *key_id = kms_default_of(request->document).key_id;

    /* A misspelled key is refused now, and not at each PUT. */
    if (algorithm && strcmp(algorithm, KMS_ALGORITHM) == 0)
        return kms_try_key(request, key_id, store_kms_default);
    if (!algorithm || strcmp(algorithm, ALGORITHM) != 0)
        return refuse_algorithm(algorithm ? algorithm : "", S3_MALFORMED_XML, &request->detail);
    if (key_id)
        return s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                       ALGORITHM " takes no KMSMasterKeyID.");
    S3_TRY(require_encryption_at_rest(request));
    return target_store_setting(request, SETTING_ENCRYPTION, spell_default(request), s3_reply_ok);
}

enum s3_error handle_delete_encryption(struct s3_request *request)
{
    return target_store_setting(request, SETTING_ENCRYPTION, (struct bytes){0},
                                s3_reply_no_content);
}

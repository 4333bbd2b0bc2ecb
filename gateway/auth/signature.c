#include "gateway/auth/signature.h"

#include <strings.h>

#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/auth/schemes.h"
#include "gateway/http/date.h"

#define SESSION_TOKEN_FIELD "x-amz-security-token"

enum {
    MAX_SKEW_MS = 15 * 60 * 1000,
    MAX_PRESIGNED_S = 7 * 24 * 3600,
    DATE_DIGITS = 8
};

static enum s3_error set_access_key(struct credentials *credentials, const char *key, size_t length,
                                    struct error *detail)
{
    if (length == 0 || length >= sizeof credentials->access_key)
        return s3_fail_plainly(detail, S3_INVALID_ACCESS_KEY_ID);
    memcpy(credentials->access_key, key, length);
    return S3_OK;
}

bool auth_is_for_service(const struct credentials *credentials, const char *service)
{
    const char *scope = credentials->scope;
    const char *slash = scope[DATE_DIGITS] == '/' ? strchr(scope + DATE_DIGITS + 1, '/') : NULL;
    size_t length = strlen(service);

    return slash && strncmp(slash + 1, service, length) == 0 &&
           strcmp(slash + 1 + length, "/aws4_request") == 0;
}

/* KEY/DATE/REGION/SERVICE/aws4_request, once the timestamp is known. */
static enum s3_error parse_credential(struct credentials *credentials, const char *text,
                                      size_t length, enum s3_error fault, struct error *detail)
{
    const char *slash = memchr(text, '/', length);
    size_t scope_length = slash ? length - (size_t)(slash - text) - 1 : 0;
    char *scope = credentials->scope;
    if (slash && scope_length < sizeof credentials->scope)
        memcpy(scope, slash + 1, scope_length);

    if (credentials->is_call ? !scope[0] : !auth_is_for_service(credentials, "s3"))
        return s3_fail(detail, fault,
                       "The credential must read ACCESS_KEY/YYYYMMDD/REGION/%s/aws4_request.",
                       credentials->is_call ? "SERVICE" : "s3");
    if (memcmp(scope, credentials->timestamp, DATE_DIGITS) != 0)
        return s3_fail(detail, fault, "The credential's date is not the date of the request.");
    return set_access_key(credentials, text, (size_t)(slash - text), detail);
}

static bool set_timestamp(struct credentials *credentials, const char *compact)
{
    return date_parse_compact(compact, &credentials->signed_at_ms) &&
           string_copy(credentials->timestamp, sizeof credentials->timestamp, compact);
}

static void timestamp_from_time(struct credentials *credentials)
{
    struct date_text iso = date_iso(credentials->signed_at_ms);
    char *out = credentials->timestamp;
    for (const char *c = iso.chars; *c != '.'; c++) {
        if (*c != '-' && *c != ':')
            *out++ = *c;
    }
    *out = 'Z';
}

static enum s3_error read_request_time(const struct http_head *head, int64_t now_ms,
                                       struct credentials *credentials, struct error *detail)
{
    const char *date = http_header(head, "x-amz-date");
    if (!date)
        date = http_header(head, "date");
    if (!date || !set_timestamp(credentials, date)) {
        if (!date || !date_parse_http(date, &credentials->signed_at_ms) ||
            credentials->signed_at_ms < 0)
            return s3_fail(detail, S3_ACCESS_DENIED,
                           "AWS authentication requires a valid Date or x-amz-date header");
        timestamp_from_time(credentials);
    }
    if (llabs(now_ms - credentials->signed_at_ms) > MAX_SKEW_MS)
        return s3_fail_plainly(detail, S3_REQUEST_TIME_TOO_SKEWED);
    return S3_OK;
}

/* Finds NAME=VALUE in the Authorization header. */
static bool find_component(const char *list, const char *name, const char **value, size_t *length)
{
    size_t name_length = strlen(name);
    while (http_list_next(&list, value, length)) {
        if (*length > name_length && memcmp(*value, name, name_length) == 0) {
            *value += name_length;
            *length -= name_length;
            return true;
        }
    }
    return false;
}

static enum s3_error parse_v4_header(const struct http_head *head, const char *list, int64_t now_ms,
                                     struct credentials *credentials, struct error *detail)
{
    credentials->kind = AUTH_V4_HEADER;
    const char *credential;
    size_t credential_length;
    const char *signature;
    size_t signature_length;
    if (!find_component(list, "Credential=", &credential, &credential_length) ||
        !find_component(list, "Signature=", &signature, &signature_length) ||
        !find_component(list, "SignedHeaders=", &credentials->signed_headers,
                        &credentials->signed_headers_length))
        return s3_fail(detail, S3_AUTHORIZATION_HEADER_MALFORMED,
                       "The Authorization header needs Credential, SignedHeaders and Signature.");
    credentials->signature = sigv4_parse_hash(signature, signature_length);

    S3_TRY(read_request_time(head, now_ms, credentials, detail));
    S3_TRY(parse_credential(credentials, credential, credential_length,
                            S3_AUTHORIZATION_HEADER_MALFORMED, detail));
    if (!credentials->is_call && !http_header(head, "x-amz-content-sha256"))
        return s3_fail(detail, S3_INVALID_REQUEST,
                       "Missing required header for this request: x-amz-content-sha256");
    return S3_OK;
}

enum s3_error auth_check_expiry(const struct credentials *credentials, int64_t now_ms,
                                struct error *detail)
{
    bool is_presigned = credentials->kind == AUTH_V4_QUERY || credentials->kind == AUTH_V2_QUERY;

    if (is_presigned && now_ms >= credentials->expires_ms)
        return s3_fail(detail, S3_ACCESS_DENIED, "Request has expired");
    return S3_OK;
}

static enum s3_error parse_v4_query(const struct http_head *head, int64_t now_ms,
                                    struct credentials *credentials, struct error *detail)
{
    const enum s3_error fault = S3_AUTHORIZATION_QUERY_PARAMETERS;
    const char *algorithm = http_parameter(head, "X-Amz-Algorithm");
    const char *credential = http_parameter(head, "X-Amz-Credential");
    const char *date = http_parameter(head, "X-Amz-Date");
    const char *expires = http_parameter(head, "X-Amz-Expires");
    const char *signed_headers = http_parameter(head, "X-Amz-SignedHeaders");
    const char *signature = http_parameter(head, "X-Amz-Signature");
    if (!algorithm || !credential || !date || !expires || !signed_headers || !signature)
        return s3_fail(detail, fault,
                       "A presigned URL needs X-Amz-Algorithm, X-Amz-Credential, X-Amz-Date, "
                       "X-Amz-Expires, X-Amz-SignedHeaders and X-Amz-Signature.");
    if (strcmp(algorithm, SIGV4_ALGORITHM) != 0)
        return s3_fail(detail, fault, "X-Amz-Algorithm must be " SIGV4_ALGORITHM ".");
    if (!set_timestamp(credentials, date))
        return s3_fail(detail, fault, "X-Amz-Date must have the form YYYYMMDDTHHMMSSZ.");
    uint64_t lifetime_s;
    if (!parse_u64(expires, &lifetime_s) || lifetime_s > MAX_PRESIGNED_S)
        return s3_fail(detail, fault, "X-Amz-Expires must be from 0 to 604800 seconds, a week.");
    S3_TRY(parse_credential(credentials, credential, strlen(credential), fault, detail));

    if (credentials->signed_at_ms > now_ms + MAX_SKEW_MS)
        return s3_fail(detail, S3_ACCESS_DENIED, "Request is not valid yet");
    credentials->kind = AUTH_V4_QUERY;
    credentials->expires_ms = credentials->signed_at_ms + (int64_t)lifetime_s * 1000;
    S3_TRY(auth_check_expiry(credentials, now_ms, detail));
    credentials->signed_headers = signed_headers;
    credentials->signed_headers_length = strlen(signed_headers);
    credentials->signature = sigv4_parse_hash(signature, strlen(signature));
    return S3_OK;
}

static void set_v2_signature(struct credentials *credentials, const char *base64)
{
    if (!digest_parse(&credentials->signature, DIGEST_SHA1, base64))
        credentials->signature.kind = DIGEST_NONE;
}

static enum s3_error parse_v2_header(const struct http_head *head, const char *pair, int64_t now_ms,
                                     struct credentials *credentials, struct error *detail)
{
    const char *colon = strrchr(pair, ':');
    if (!colon)
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "The Authorization header must read AWS ACCESS_KEY:SIGNATURE.");
    credentials->kind = AUTH_V2_HEADER;
    set_v2_signature(credentials, colon + 1);
    S3_TRY(read_request_time(head, now_ms, credentials, detail));
    return set_access_key(credentials, pair, (size_t)(colon - pair), detail);
}

static enum s3_error parse_v2_query(const struct http_head *head, int64_t now_ms,
                                    struct credentials *credentials, struct error *detail)
{
    const char *key = http_parameter(head, "AWSAccessKeyId");
    const char *expires = http_parameter(head, "Expires");
    const char *signature = http_parameter(head, "Signature");
    uint64_t expires_s;
    if (!key || !signature || !expires || !parse_u64(expires, &expires_s))
        return s3_fail(detail, S3_ACCESS_DENIED,
                       "A presigned URL needs AWSAccessKeyId, Signature, and Expires in seconds.");
    credentials->kind = AUTH_V2_QUERY;
    credentials->expires_ms = (int64_t)MIN(expires_s, INT64_MAX / 1000) * 1000;
    S3_TRY(auth_check_expiry(credentials, now_ms, detail));
    set_v2_signature(credentials, signature);
    return set_access_key(credentials, key, strlen(key), detail);
}

/* SDKs presign a PUT with the checksum of the empty body that they hold at the time. */
static bool is_placeholder(const struct http_field *parameter)
{
    enum digest_kind kind = digest_from_header(parameter->name);
    if (kind == DIGEST_NONE)
        return strcasecmp(parameter->name, "x-amz-sdk-checksum-algorithm") == 0;
    struct digest of_nothing = digest_of(kind, "", 0);
    return strcmp(parameter->value, digest_text(&of_nothing).chars) == 0;
}

static enum s3_error adopt_parameters(struct http_head *head, enum auth_kind kind,
                                      struct error *detail)
{
    for (size_t i = 0; i < head->parameter_count; i++) {
        const struct http_field *parameter = &head->parameters[i];
        if (strncasecmp(parameter->name, "x-amz-", 6) != 0 ||
            (kind == AUTH_V4_QUERY && is_placeholder(parameter)))
            continue;
        if (!http_adopt_header(head, i))
            return s3_fail(detail, S3_INVALID_ARGUMENT,
                           "An x-amz- parameter holds what a header cannot.");
    }
    return S3_OK;
}

static enum s3_error parse_header(const struct http_head *head, const char *header, int64_t now_ms,
                                  struct credentials *credentials, struct error *detail)
{
    static const char v4[] = SIGV4_ALGORITHM " ";
    static const char v2[] = "AWS ";
    if (strncmp(header, v4, strlen(v4)) == 0)
        return parse_v4_header(head, header + strlen(v4), now_ms, credentials, detail);
    if (strncmp(header, v2, strlen(v2)) == 0)
        return parse_v2_header(head, header + strlen(v2), now_ms, credentials, detail);
    return s3_fail(detail, S3_INVALID_ARGUMENT, "Unsupported Authorization Type");
}

static enum s3_error parse_signature(struct http_head *head, int64_t now_ms,
                                     struct credentials *credentials, struct error *detail)
{
    const char *header = http_header(head, "authorization");
    bool has_header = header && *header;
    bool has_v4_query =
        http_parameter(head, "X-Amz-Algorithm") || http_parameter(head, "X-Amz-Signature");
    bool has_v2_query = http_parameter(head, "AWSAccessKeyId") || http_parameter(head, "Signature");
    if (has_header + has_v4_query + has_v2_query > 1)
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "Sign a request in one way only: in its header, or in its query.");

    if (has_header)
        return parse_header(head, header, now_ms, credentials, detail);
    if (has_v4_query)
        S3_TRY(parse_v4_query(head, now_ms, credentials, detail));
    else if (has_v2_query)
        S3_TRY(parse_v2_query(head, now_ms, credentials, detail));
    else
        return S3_OK;
    return adopt_parameters(head, credentials->kind, detail);
}

/* Some clients send an empty token with a permanent key. */
static void set_session_token(struct credentials *credentials, const char *token)
{
    credentials->session_token = token && *token ? token : NULL;
}

static enum s3_error parse(struct http_head *head, int64_t now_ms, struct credentials *credentials,
                           struct error *detail)
{
    S3_TRY(parse_signature(head, now_ms, credentials, detail));
    set_session_token(credentials, http_header(head, SESSION_TOKEN_FIELD));
    return S3_OK;
}

enum s3_error auth_parse(struct http_head *head, int64_t now_ms, struct credentials *credentials,
                         struct error *detail)
{
    *credentials = (struct credentials){.kind = AUTH_ANONYMOUS};
    return parse(head, now_ms, credentials, detail);
}

enum s3_error auth_parse_call(struct http_head *head, int64_t now_ms,
                              struct credentials *credentials, struct error *detail)
{
    *credentials = (struct credentials){.kind = AUTH_ANONYMOUS, .is_call = true};
    return parse(head, now_ms, credentials, detail);
}

/* Otherwise whoever holds a signed request could add an ACL or a copy source to it. The payload
 * hash has a line of its own in what is signed. */
static enum s3_error check_signed_headers(const struct http_head *head,
                                          const struct credentials *credentials,
                                          struct error *detail)
{
    if (!sigv4_signs_header(credentials, "host"))
        return s3_fail(detail, S3_ACCESS_DENIED, "The Host header must be signed.");
    for (size_t i = 0; i < head->sent_header_count; i++) {
        const char *name = head->headers[i].name;
        if (is_amz_name(name) && !sigv4_signs_header(credentials, name) &&
            strcmp(name, "x-amz-content-sha256") != 0)
            return s3_fail(detail, S3_ACCESS_DENIED,
                           "There were headers present in the request which were not signed: %s",
                           name);
    }
    return S3_OK;
}

enum s3_error auth_verify(const struct http_head *head, struct credentials *credentials,
                          const char *secret, const char *host_bucket, struct error *detail)
{
    bool matches = false;
    if (credentials->kind == AUTH_V4_HEADER || credentials->kind == AUTH_V4_QUERY) {
        S3_TRY(check_signed_headers(head, credentials, detail));
        matches = sigv4_matches(head, credentials, secret);
    } else if (credentials->kind == AUTH_V2_HEADER || credentials->kind == AUTH_V2_QUERY) {
        matches = sigv2_matches(head, credentials, secret, host_bucket);
    }
    return matches ? S3_OK : s3_fail_plainly(detail, S3_SIGNATURE_DOES_NOT_MATCH);
}

static enum s3_error parse_v4_form(const struct http_field *fields, size_t count,
                                   struct credentials *credentials, struct error *detail)
{
    const char *algorithm = http_field_value(fields, count, "x-amz-algorithm");
    const char *credential = http_field_value(fields, count, "x-amz-credential");
    const char *date = http_field_value(fields, count, "x-amz-date");
    const char *signature = http_field_value(fields, count, "x-amz-signature");
    if (!algorithm || strcmp(algorithm, SIGV4_ALGORITHM) != 0 || !credential || !signature ||
        !date || !set_timestamp(credentials, date))
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "The form needs x-amz-algorithm (" SIGV4_ALGORITHM
                       "), x-amz-credential, x-amz-date and x-amz-signature.");
    credentials->kind = AUTH_V4_FORM;
    credentials->signature = sigv4_parse_hash(signature, strlen(signature));
    return parse_credential(credentials, credential, strlen(credential), S3_INVALID_ARGUMENT,
                            detail);
}

enum s3_error auth_parse_form(const struct http_field *fields, size_t count,
                              struct credentials *credentials, struct error *detail)
{
    *credentials = (struct credentials){.kind = AUTH_ANONYMOUS};
    const char *key = http_field_value(fields, count, "awsaccesskeyid");
    const char *signature = http_field_value(fields, count, "signature");
    bool is_v4 = http_field_value(fields, count, "x-amz-credential") ||
                 http_field_value(fields, count, "x-amz-signature");
    if (!is_v4 && !key && !signature)
        return S3_OK;
    if (!http_field_value(fields, count, "policy"))
        return s3_fail(detail, S3_INVALID_ARGUMENT, "A signed form needs a policy field.");
    set_session_token(credentials, http_field_value(fields, count, SESSION_TOKEN_FIELD));
    if (is_v4)
        return parse_v4_form(fields, count, credentials, detail);

    if (!key || !signature)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "The form needs AWSAccessKeyId and signature.");
    credentials->kind = AUTH_V2_FORM;
    set_v2_signature(credentials, signature);
    return set_access_key(credentials, key, strlen(key), detail);
}

enum s3_error auth_verify_form(const struct credentials *credentials, const char *secret,
                               const char *policy, struct error *detail)
{
    struct digest expected;
    if (credentials->kind == AUTH_V4_FORM) {
        struct digest key = sigv4_signing_key(secret, credentials->scope);
        expected =
            digest_hmac(DIGEST_SHA256, bytes_of(key.bytes, SHA256_BYTES), bytes_of_string(policy));
    } else {
        expected = digest_hmac(DIGEST_SHA1, bytes_of_string(secret), bytes_of_string(policy));
    }
    if (!digest_equal(&expected, &credentials->signature))
        return s3_fail_plainly(detail, S3_SIGNATURE_DOES_NOT_MATCH);
    return S3_OK;
}

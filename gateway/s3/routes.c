#include "gateway/s3/routes.h"

#include <strings.h>

#include "common/base/util.h"
#include "gateway/s3/ambiguity.h"

/* What SigV2 puts in a presigned URL. SigV4's parameters, like all that S3 ignores, start with x-.
 */
#define SIGNATURE_PARAMETERS "AWSAccessKeyId Expires Signature content-type content-md5"

/* Ignoring one of these would promise what is not done. Each stands for the names it starts. */
static const char *const unsupported_headers[] = {
    "x-amz-write-offset-bytes",
    "x-amz-rename-source",
    "x-amz-if-match-initiated-time",
    "x-amz-mfa",
    "x-amz-checksum-md5",
    "x-amz-checksum-sha512",
    "x-amz-checksum-xxhash",
};

#define COPIES "CopyObject UploadPartCopy"

/* With the requests of a multipart upload: see api/multipart_conditions.h. */
#define UPLOAD_ENDS "CreateMultipartUpload CompleteMultipartUpload AbortMultipartUpload"
#define ON_KEY "PutObject CopyObject DeleteObject UploadPart UploadPartCopy " UPLOAD_ENDS
#define ON_SOURCE COPIES " " UPLOAD_ENDS
#define ENCRYPTING COPIES " PutObject UploadPart CreateMultipartUpload CompleteMultipartUpload"

/* Headers that narrow a write to a part of an object, or make it depend on something. A write that
 * ignored one would do what its sender ruled out, so all but the named operations refuse it. */
static const struct write_modifier {
    const char *name;
    const char *honoured_by;
    enum s3_error refusal;
} write_modifiers[] = {
    {"if-match", ON_KEY, S3_NOT_IMPLEMENTED},
    {"if-none-match", ON_KEY, S3_NOT_IMPLEMENTED},
    {"if-unmodified-since", ON_KEY, S3_NOT_IMPLEMENTED},
    {"if-modified-since", NULL, S3_NOT_IMPLEMENTED},
    {"x-amz-if-match-last-modified-time", "DeleteObject", S3_NOT_IMPLEMENTED},
    {"x-amz-if-match-size", "DeleteObject", S3_NOT_IMPLEMENTED},
    {"content-range", NULL, S3_INVALID_REQUEST},
    {"range", NULL, S3_INVALID_REQUEST},
    {"if-range", NULL, S3_INVALID_REQUEST},
    {"x-amz-copy-source-range", COPIES, S3_INVALID_REQUEST},
    {"x-amz-copy-source-if-match", ON_SOURCE, S3_INVALID_REQUEST},
    {"x-amz-copy-source-if-none-match", ON_SOURCE, S3_INVALID_REQUEST},
    {"x-amz-copy-source-if-modified-since", ON_SOURCE, S3_INVALID_REQUEST},
    {"x-amz-copy-source-if-unmodified-since", ON_SOURCE, S3_INVALID_REQUEST},
    {"x-amz-server-side-encryption-aws-kms-key-id", ENCRYPTING, S3_NOT_IMPLEMENTED},
    {"x-amz-server-side-encryption-context", ENCRYPTING, S3_NOT_IMPLEMENTED},
};

/* A misspelled value must not pass for "false". */
static const char *const boolean_headers[] = {
    "x-amz-bucket-object-lock-enabled",
    "x-amz-bypass-governance-retention",
    "x-amz-server-side-encryption-bucket-key-enabled",
};

static bool is_among(const char *word, const char *words)
{
    while (words && *words) {
        size_t length = strcspn(words, " ");

        if (length == strlen(word) && memcmp(words, word, length) == 0)
            return true;
        words += length + (words[length] == ' ');
    }
    return false;
}

bool s3_route_is_among(const struct s3_route *route, const char *operations)
{
    return is_among(route->operation, operations);
}

static bool is_read(const struct s3_route *route, const char *name)
{
    return (route->subresource && strcmp(name, route->subresource) == 0) ||
           ((route->flags & ROUTE_ORIGIN) && strcmp(name, "origin") == 0) ||
           is_among(name, route->parameters) || is_among(name, SIGNATURE_PARAMETERS) ||
           strncasecmp(name, "x-amz-", 6) == 0;
}

static bool is_ignored(const struct s3_route *route, const struct http_field *parameter)
{
    return strncasecmp(parameter->name, "x-", 2) == 0 ||
           ((route->flags & ROUTE_STRAY_VALUES) && parameter->value_length > 0);
}

static enum s3_error check_parameter(const struct http_head *head, const struct s3_route *route,
                                     const struct http_field *parameter, struct error *detail)
{
    if (route->flags & ROUTE_ANY_PARAMETERS)
        return S3_OK;
    if (is_read(route, parameter->name))
        return ambiguity_check_parameter(head, parameter, detail);
    if (!is_ignored(route, parameter))
        return s3_fail(detail, S3_NOT_IMPLEMENTED, "%s with ?%s is not supported.",
                       head->method_name, parameter->name);
    return S3_OK;
}

static enum s3_error check_header(const struct http_field *header, struct error *detail)
{
    if (strncmp(header->name, "x-amz-", 6) != 0)
        return S3_OK;
    for (size_t i = 0; i < ARRAY_SIZE(unsupported_headers); i++) {
        if (strncmp(header->name, unsupported_headers[i], strlen(unsupported_headers[i])) == 0)
            return s3_fail(detail, S3_NOT_IMPLEMENTED, "The header %s is not supported.",
                           header->name);
    }
    for (size_t i = 0; i < ARRAY_SIZE(boolean_headers); i++) {
        if (strcmp(header->name, boolean_headers[i]) == 0 &&
            strcasecmp(header->value, "true") != 0 && strcasecmp(header->value, "false") != 0)
            return s3_fail(detail, S3_INVALID_ARGUMENT, "%s is true or false.", header->name);
    }

    enum storage_class storage_class;
    struct error cause;
    if (strcmp(header->name, "x-amz-storage-class") == 0 &&
        storage_class_parse(header->value, &storage_class, &cause) != STATUS_OK)
        return s3_fail(detail, S3_INVALID_STORAGE_CLASS, "%s.", cause.message);
    return S3_OK;
}

enum s3_error s3_check_headers(const struct http_head *head, struct error *detail)
{
    for (size_t i = 0; i < head->header_count; i++)
        S3_TRY(check_header(&head->headers[i], detail));
    return ambiguity_check_headers(head, detail);
}

static const struct write_modifier *find_write_modifier(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(write_modifiers); i++) {
        if (strcmp(name, write_modifiers[i].name) == 0)
            return &write_modifiers[i];
    }
    return NULL;
}

static enum s3_error check_write_modifiers(const struct http_head *head,
                                           const struct s3_route *route, struct error *detail)
{
    if (head->method != METHOD_PUT && head->method != METHOD_POST && head->method != METHOD_DELETE)
        return S3_OK;
    for (size_t i = 0; i < head->header_count; i++) {
        const char *name = head->headers[i].name;
        const struct write_modifier *modifier = find_write_modifier(name);

        if (strncmp(name, ORIGIN_HEADER_PREFIX, strlen(ORIGIN_HEADER_PREFIX)) == 0 &&
            !http_parameter(head, "origin"))
            return s3_fail(detail, S3_INVALID_REQUEST, "The header %s needs ?origin.", name);
        if (!modifier)
            continue;
        if (!is_among(route->operation, modifier->honoured_by))
            return s3_fail(detail, modifier->refusal, "%s does not take the header %s.",
                           route->operation, name);
        if (http_field_value(head->headers, i, name))
            return s3_fail(detail, S3_INVALID_REQUEST, "The header %s may be sent only once.",
                           name);
    }
    return S3_OK;
}

static const struct s3_route *first_fit(const struct http_head *head, enum s3_scope scope)
{
    for (size_t i = 0; i < s3_route_count; i++) {
        const struct s3_route *route = &s3_routes[i];

        if (route->method == head->method && route->scope == scope &&
            (!route->subresource || http_parameter(head, route->subresource)) &&
            (!(route->flags & ROUTE_COPY) || http_header(head, "x-amz-copy-source")))
            return route;
    }
    return NULL;
}

const char *s3_allowed_methods(enum s3_scope scope)
{
    static const char *const methods[] = {
        [TARGET_SERVICE] = "GET, POST",
        [TARGET_BUCKET] = "GET, HEAD, PUT, POST, DELETE, OPTIONS",
        [TARGET_OBJECT] = "GET, HEAD, PUT, DELETE, OPTIONS",
    };

    return methods[scope];
}

enum s3_error s3_route_find(const struct http_head *head, enum s3_scope scope,
                            const struct s3_route **route, struct error *detail)
{
    *route = first_fit(head, scope);
    if (!*route)
        return s3_fail_plainly(detail,
                               head->parameter_count ? S3_NOT_IMPLEMENTED : S3_METHOD_NOT_ALLOWED);
    for (size_t i = 0; i < head->parameter_count; i++)
        S3_TRY(check_parameter(head, *route, &head->parameters[i], detail));
    S3_TRY(check_write_modifiers(head, *route, detail));
    return s3_check_headers(head, detail);
}

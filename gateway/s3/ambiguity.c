#include "gateway/s3/ambiguity.h"

#include "common/base/bytes.h"
#include "common/base/util.h"

/* Every value of this one is used. */
#define LIST_PARAMETER "events"

static const char *const byte_parameters[] = {"prefix", "delimiter", "marker", "key-marker",
                                              "start-after"};

/* Every line of these is used. Each stands for the names that it starts. */
static const char *const list_headers[] = {"x-amz-meta-", "x-amz-grant-", "x-amz-object-attributes",
                                           "x-amz-optional-object-attributes"};

static bool starts_with_any(const char *name, const char *const *prefixes, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (strncmp(name, prefixes[i], strlen(prefixes[i])) == 0)
            return true;
    }
    return false;
}

static bool differ(const struct http_field *a, const struct http_field *b)
{
    return a != b && bytes_compare(bytes_of(a->value, a->value_length),
                                   bytes_of(b->value, b->value_length)) != 0;
}

enum s3_error ambiguity_check_parameter(const struct http_head *head,
                                        const struct http_field *parameter, struct error *detail)
{
    if (differ(parameter, http_find_parameter(head, parameter->name)) &&
        strcmp(parameter->name, LIST_PARAMETER) != 0)
        return s3_fail(detail, S3_INVALID_ARGUMENT, "The parameter %s has two values.",
                       parameter->name);
    if (strlen(parameter->value) != parameter->value_length &&
        !starts_with_any(parameter->name, byte_parameters, ARRAY_SIZE(byte_parameters)))
        return s3_fail(detail, S3_INVALID_ARGUMENT, "The parameter %s holds a NUL.",
                       parameter->name);
    return S3_OK;
}

static bool takes_one_value(const char *name)
{
    return strncmp(name, "x-amz-", strlen("x-amz-")) == 0 &&
           !starts_with_any(name, list_headers, ARRAY_SIZE(list_headers));
}

enum s3_error ambiguity_check_headers(const struct http_head *head, struct error *detail)
{
    for (size_t i = 0; i < head->header_count; i++) {
        const struct http_field *header = &head->headers[i];
        if (takes_one_value(header->name) &&
            strcmp(header->value, http_header(head, header->name)) != 0)
            return s3_fail(detail, S3_INVALID_ARGUMENT, "The header %s has two values.",
                           header->name);
    }
    return S3_OK;
}

#include "common/base/text.h"
#include "common/base/util.h"
#include "gateway/auth/schemes.h"

/* The parameters that are signed, in order. Any that selects an operation must be here, or it
 * could be added to a URL that was signed for another. */
static const char *const subresources[] = {"accelerate",
                                           "acl",
                                           "analytics",
                                           "attributes",
                                           "cors",
                                           "delete",
                                           "encryption",
                                           "inventory",
                                           "legal-hold",
                                           "lifecycle",
                                           "location",
                                           "logging",
                                           "metrics",
                                           "notification",
                                           "object-lock",
                                           "ownershipControls",
                                           "partNumber",
                                           "policy",
                                           "policyStatus",
                                           "publicAccessBlock",
                                           "replication",
                                           "requestPayment",
                                           "response-cache-control",
                                           "response-content-disposition",
                                           "response-content-encoding",
                                           "response-content-language",
                                           "response-content-type",
                                           "response-expires",
                                           "restore",
                                           "retention",
                                           "select",
                                           "select-type",
                                           "tagging",
                                           "torrent",
                                           "uploadId",
                                           "uploads",
                                           "versionId",
                                           "versioning",
                                           "versions",
                                           "website"};

static void add_line(struct text *out, const char *value)
{
    text_add(out, value ? value : "");
    text_add_char(out, '\n');
}

/* By name, and those of one name as they were sent. */
static int compare_headers(const void *a, const void *b)
{
    const struct http_field *first = *(const struct http_field *const *)a;
    const struct http_field *second = *(const struct http_field *const *)b;
    int order = strcmp(first->name, second->name);
    return order != 0 ? order : (first > second) - (first < second);
}

static void add_amz_headers(struct text *out, const struct http_head *head)
{
    const struct http_field *headers[HTTP_MAX_HEADERS + HTTP_MAX_PARAMETERS];
    size_t count = 0;
    for (size_t i = 0; i < head->header_count; i++) {
        if (is_amz_name(head->headers[i].name))
            headers[count++] = &head->headers[i];
    }

    qsort(headers, count, sizeof(const struct http_field *), compare_headers);
    for (size_t i = 0; i < count; i++) {
        if (i > 0 && strcmp(headers[i - 1]->name, headers[i]->name) == 0)
            out->data[out->length - 1] = ',';
        else
            text_printf(out, "%s:", headers[i]->name);
        add_line(out, headers[i]->value);
    }
}

static void add_subresources(struct text *out, const struct http_head *head)
{
    char separator = '?';
    for (size_t i = 0; i < ARRAY_SIZE(subresources); i++) {
        for (size_t j = 0; j < head->parameter_count; j++) {
            const struct http_field *parameter = &head->parameters[j];
            if (strcmp(parameter->name, subresources[i]) != 0)
                continue;
            text_printf(out, "%c%s%s", separator, parameter->name,
                        parameter->value_length > 0 ? "=" : "");
            text_append(out, parameter->value, parameter->value_length);
            separator = '&';
        }
    }
}

static bool matches_with_suffix(const struct http_head *head, const struct credentials *credentials,
                                const char *secret, const char *host_bucket, const char *suffix)
{
    struct text text = {0};
    add_line(&text, head->method_name);
    add_line(&text, http_header(head, "content-md5"));
    add_line(&text, http_header(head, "content-type"));
    if (credentials->kind == AUTH_V2_QUERY)
        add_line(&text, http_parameter(head, "Expires"));
    else
        add_line(&text, http_header(head, "x-amz-date") ? NULL : http_header(head, "date"));
    add_amz_headers(&text, head);
    if (host_bucket)
        text_printf(&text, "/%s", host_bucket);
    text_printf(&text, "%s%s", head->raw_path, suffix);
    add_subresources(&text, head);

    struct digest expected =
        digest_hmac(DIGEST_SHA1, bytes_of_string(secret), bytes_of(text.data, text.length));
    text_free(&text);
    return digest_equal(&expected, &credentials->signature);
}

bool sigv2_matches(const struct http_head *head, const struct credentials *credentials,
                   const char *secret, const char *host_bucket)
{
    if (matches_with_suffix(head, credentials, secret, host_bucket, ""))
        return true;

    /* botocore asks for /BUCKET and signs /BUCKET/, which is the same resource. */
    bool names_bucket = !host_bucket && head->path_length > 1 &&
                        !memchr(head->path + 1, '/', head->path_length - 1);
    return names_bucket && matches_with_suffix(head, credentials, secret, NULL, "/");
}

#include "gateway/access/form_policy.h"

#include <jansson.h>
#include <strings.h>

#include "common/base/bytes.h"
#include "common/base/text.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "gateway/http/date.h"

#define INVALID(detail, ...) \
    s3_fail(detail, S3_INVALID_POLICY_DOCUMENT, "Invalid Policy: " __VA_ARGS__)
#define DENIED(detail, ...) \
    s3_fail(detail, S3_ACCESS_DENIED, "Invalid according to Policy: " __VA_ARGS__)

struct checker {
    const struct http_field *fields;
    size_t count;
    const char *bucket;
    struct size_range *file_size;
    bool *is_covered; /* for each field */
    bool is_bucket_covered;
    const char *failed_field; /* reported last, since a malformed policy comes first */
};

/* A field that is missing counts as empty. */
static const char *cover(struct checker *checker, const char *name)
{
    const char *value = "";
    for (size_t i = 0; i < checker->count; i++) {
        if (strcasecmp(checker->fields[i].name, name) == 0) {
            checker->is_covered[i] = true;
            value = checker->fields[i].value;
        }
    }
    if (strcasecmp(name, "bucket") != 0)
        return value;
    checker->is_bucket_covered = true;
    return checker->bucket;
}

static bool starts_with(const char *name, const char *value, const char *prefix)
{
    size_t prefix_length = strlen(prefix);
    if (strncmp(value, prefix, prefix_length) != 0)
        return false;

    /* Browsers take the last of several content types. */
    const char *item;
    size_t length;
    while (strcasecmp(name, "content-type") == 0 && http_list_next(&value, &item, &length)) {
        if (strncmp(item, prefix, prefix_length) != 0)
            return false;
    }
    return true;
}

static void match(struct checker *checker, const char *name, const char *wanted, bool is_prefix)
{
    const char *value = cover(checker, name);
    if (is_prefix ? !starts_with(name, value, wanted) : strcmp(value, wanted) != 0)
        checker->failed_field = name;
}

static bool read_size(const json_t *json, uint64_t *size)
{
    if (json_is_string(json))
        return parse_u64(json_string_value(json), size);
    *size = (uint64_t)json_integer_value(json);
    return json_is_integer(json) && json_integer_value(json) >= 0;
}

static enum s3_error check_triple(struct checker *checker, json_t *triple, struct error *detail)
{
    const char *operation = json_string_value(json_array_get(triple, 0));
    if (!operation || json_array_size(triple) != 3)
        return INVALID(detail, "a condition must be {FIELD: VALUE}, or a list of three.");

    if (strcasecmp(operation, "content-length-range") == 0) {
        struct size_range range;
        if (!read_size(json_array_get(triple, 1), &range.min_bytes) ||
            !read_size(json_array_get(triple, 2), &range.max_bytes))
            return INVALID(detail, "content-length-range takes two numbers of bytes.");
        checker->file_size->min_bytes = MAX(checker->file_size->min_bytes, range.min_bytes);
        checker->file_size->max_bytes = MIN(checker->file_size->max_bytes, range.max_bytes);
        return S3_OK;
    }

    bool is_prefix = strcasecmp(operation, "starts-with") == 0;
    const char *field = json_string_value(json_array_get(triple, 1));
    const char *wanted = json_string_value(json_array_get(triple, 2));
    if ((!is_prefix && strcasecmp(operation, "eq") != 0) || !field || field[0] != '$' || !wanted)
        return INVALID(detail, "a list must hold eq or starts-with, then $FIELD, then a string.");
    match(checker, field + 1, wanted, is_prefix);
    return S3_OK;
}

static enum s3_error check_condition(struct checker *checker, json_t *condition,
                                     struct error *detail)
{
    if (!json_is_object(condition))
        return check_triple(checker, condition, detail);

    void *pair = json_object_iter(condition);
    const char *wanted = json_string_value(json_object_iter_value(pair));
    if (json_object_size(condition) != 1 || !wanted)
        return INVALID(detail, "a condition in braces must have one field, and a string for it.");
    match(checker, json_object_iter_key(pair), wanted, false);
    return S3_OK;
}

static bool needs_condition(const char *name)
{
    static const char *const exempt[] = {"awsaccesskeyid", "policy", "signature",
                                         "x-amz-signature"};
    for (size_t i = 0; i < ARRAY_SIZE(exempt); i++) {
        if (strcmp(name, exempt[i]) == 0)
            return false;
    }
    return strncmp(name, "x-ignore-", strlen("x-ignore-")) != 0;
}

static enum s3_error check_document(struct checker *checker, json_t *document, int64_t now_ms,
                                    struct error *detail)
{
    const char *expiration = json_string_value(json_object_get(document, "expiration"));
    json_t *conditions = json_object_get(document, "conditions");
    int64_t expiration_ms;
    if (!expiration || !date_parse_iso(expiration, &expiration_ms))
        return INVALID(detail, "it needs an expiration such as 2030-01-31T12:00:00Z.");
    if (!json_is_array(conditions) || json_object_size(document) != 2)
        return INVALID(detail, "it must have a list of conditions, an expiration and no more.");
    for (size_t i = 0; i < json_array_size(conditions); i++)
        S3_TRY(check_condition(checker, json_array_get(conditions, i), detail));

    if (now_ms >= expiration_ms)
        return DENIED(detail, "Policy expired.");
    if (checker->failed_field)
        return DENIED(detail, "Policy Condition failed: %s", checker->failed_field);
    if (!checker->is_bucket_covered)
        return DENIED(detail, "no condition names the bucket.");
    for (size_t i = 0; i < checker->count; i++) {
        if (!checker->is_covered[i] && needs_condition(checker->fields[i].name))
            return DENIED(detail, "Extra input fields: %s", checker->fields[i].name);
    }
    return S3_OK;
}

/* Many encoders break base64 into lines. */
static json_t *decode(const char *policy)
{
    struct text base64 = {0};
    for (; *policy; policy++) {
        if (*policy != '\r' && *policy != '\n')
            text_add_char(&base64, *policy);
    }
    char *json = xmalloc(base64.length + 1);
    size_t length;
    json_t *document = NULL;
    if (base64_decode(json, base64.length, &length, text_string(&base64)))
        document = json_loadb(json, length, JSON_REJECT_DUPLICATES, NULL);
    free(json);
    text_free(&base64);
    return document;
}

enum s3_error form_policy_check(const char *policy, const struct http_field *fields, size_t count,
                                const char *bucket, int64_t now_ms, struct size_range *file_size,
                                struct error *detail)
{
    json_t *document = decode(policy);
    if (!document)
        return INVALID(detail, "it is not JSON in base64.");
    struct checker checker = {.fields = fields,
                              .count = count,
                              .bucket = bucket,
                              .file_size = file_size,
                              .is_covered = xcalloc(count + 1, sizeof(bool))};
    enum s3_error error = check_document(&checker, document, now_ms, detail);
    free(checker.is_covered);
    json_decref(document);
    return error;
}

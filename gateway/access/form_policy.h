/* The policy document of a browser upload, which says what its signer lets the form hold. */
#pragma once

#include "gateway/http/head.h"
#include "gateway/s3_error.h"

struct size_range {
    uint64_t min_bytes;
    uint64_t max_bytes;
};

/* `policy` is the field's base64, and the names of `fields` are in lower case. Each condition must
 * hold, and each field must have a condition. Narrows `file_size`. */
enum s3_error form_policy_check(const char *policy, const struct http_field *fields, size_t count,
                                const char *bucket, int64_t now_ms, struct size_range *file_size,
                                struct error *detail);

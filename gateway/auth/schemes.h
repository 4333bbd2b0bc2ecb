/* The arithmetic of the two signature versions. Outside gateway/auth, use signature.h. */
#pragma once

#include "gateway/auth/signature.h"

#define SIGV4_ALGORITHM "AWS4-HMAC-SHA256"

/* Leaves the signing key in `credentials`, for the signatures of an aws-chunked body. */
bool sigv4_matches(const struct http_head *head, struct credentials *credentials,
                   const char *secret);
bool sigv4_signs_header(const struct credentials *credentials, const char *name);
struct digest sigv4_signing_key(const char *secret, const char *scope);

/* Signs `algorithm`, the timestamp, the scope and each of `hashes`, a line for each. */
struct digest sigv4_sign(const struct credentials *credentials, const char *algorithm,
                         const struct digest *hashes, size_t hash_count);

/* DIGEST_NONE, which matches nothing, unless `text` is 64 hexadecimal digits. */
struct digest sigv4_parse_hash(const char *text, size_t length);

bool sigv2_matches(const struct http_head *head, const struct credentials *credentials,
                   const char *secret, const char *host_bucket);

static inline bool is_amz_name(const char *name)
{
    return strncmp(name, "x-amz-", 6) == 0;
}

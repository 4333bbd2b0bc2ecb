/* Who signed a request: SigV4 and SigV2, in headers and in presigned URLs. No I/O; any thread.
 *
 * auth_parse() -> the caller looks up the secret of `access_key` -> auth_verify() */
#pragma once

#include "gateway/body/digest.h"
#include "gateway/http/head.h"
#include "gateway/s3_error.h"

enum {
    AUTH_ACCESS_KEY_SIZE = 129,
    AUTH_SCOPE_SIZE = 96,
    AUTH_TIMESTAMP_SIZE = 17
};

enum auth_kind {
    AUTH_ANONYMOUS,
    AUTH_V4_HEADER,
    AUTH_V4_QUERY,
    AUTH_V2_HEADER,
    AUTH_V2_QUERY,
    AUTH_V4_FORM,
    AUTH_V2_FORM
};

/* Borrows from the head, and needs no freeing. */
struct credentials {
    enum auth_kind kind;
    char access_key[AUTH_ACCESS_KEY_SIZE];
    int64_t signed_at_ms;      /* 0 if the request does not say */
    int64_t expires_ms;        /* of a presigned URL; otherwise 0 */
    const char *session_token; /* of a temporary key, or NULL */
    struct digest body_hash;   /* see auth_parse_call() */

    /* The rest is for gateway/auth alone. */
    bool is_call;
    char timestamp[AUTH_TIMESTAMP_SIZE];
    char scope[AUTH_SCOPE_SIZE]; /* DATE/REGION/SERVICE/aws4_request */
    const char *signed_headers;
    size_t signed_headers_length;
    struct digest signature;
    struct digest signing_key;
};

/* Checks the form of the credentials, and their time against `now_ms`. Any region is accepted. The
 * x-amz-* parameters of a presigned URL become headers of `head`, as in S3. */
enum s3_error auth_parse(struct http_head *head, int64_t now_ms, struct credentials *credentials,
                         struct error *detail);

/* The same for a call to IAM or STS, whose signature covers its body. Set `body_hash` to the
 * SHA-256 of that before auth_verify(), and see that it is signed with SigV4 for the right service.
 */
enum s3_error auth_parse_call(struct http_head *head, int64_t now_ms,
                              struct credentials *credentials, struct error *detail);
bool auth_is_for_service(const struct credentials *credentials, const char *service);

/* Fails once a presigned URL has expired. auth_parse() includes it. */
enum s3_error auth_check_expiry(const struct credentials *credentials, int64_t now_ms,
                                struct error *detail);

/* Not for AUTH_ANONYMOUS. `host_bucket` is the bucket that the Host header names, or NULL; SigV2
 * signs it. An access key that does not exist is the caller's S3_INVALID_ACCESS_KEY_ID. */
enum s3_error auth_verify(const struct http_head *head, struct credentials *credentials,
                          const char *secret, const char *host_bucket, struct error *detail);

/* The same two steps for a browser's POST, whose form `fields` sign its policy document. Their
 * names are in lower case. */
enum s3_error auth_parse_form(const struct http_field *fields, size_t count,
                              struct credentials *credentials, struct error *detail);
enum s3_error auth_verify_form(const struct credentials *credentials, const char *secret,
                               const char *policy, struct error *detail);

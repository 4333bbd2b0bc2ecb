/* The client's side of AWS Signature Version 4. No I/O and no clock. */
#pragma once

#include <jansson.h>
#include <time.h>

#include "common/base/bytes.h"
#include "common/base/text.h"

enum {
    SIGV4_HASH_SIZE = 65,
    SIGV4_TIMESTAMP_SIZE = 17
};

struct signer {
    const char *access_key;
    const char *secret_key;
    const char *region;
    const char *session_token; /* NULL unless the key is temporary */
};

struct signable {
    const char *method;
    const char *host;
    const char *path;    /* percent-encoded */
    const json_t *query; /* an object of strings, or NULL */
    time_t now;
    const char *service;   /* NULL for "s3" */
    const json_t *headers; /* others to sign, as `query` is; their names may be in any case */
};

void sigv4_hash(struct bytes data, char hash[SIGV4_HASH_SIZE]);
void sigv4_timestamp(time_t now, char timestamp[SIGV4_TIMESTAMP_SIZE]);

/* Appends the query as it is signed, which is also how it is sent. */
void sigv4_add_query(struct text *text, const json_t *query);

/* The Authorization header's value, which covers Host, X-Amz-Content-Sha256, X-Amz-Date, any
 * X-Amz-Security-Token and the request's `headers`. The caller frees it. */
char *sigv4_authorization(const struct signer *signer, const struct signable *request,
                          const char *payload_hash);

/* The query of a presigned URL. The caller frees it. */
char *sigv4_presign(const struct signer *signer, const struct signable *request,
                    uint64_t expires_s);

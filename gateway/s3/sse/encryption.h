/* S3's encryption headers. SSE-S3 promises what the stripes' own encryption does anyway, so it is
 * only recorded. SSE-C and SSE-KMS add the layer of body_cipher.h. */
#pragma once

#include "gateway/s3/sse/kms.h"

/* Decides a new object's encryption from the headers and the bucket's SETTING_ENCRYPTION, and sets
 * `request->body_key`. Any thread, as for the next four. */
enum s3_error encryption_describe_object(struct s3_request *request, Object__Record *record);

/* Checks that the request has the customer's key of an existing object or upload, if and only if
 * that has one, and sets `request->body_key`. The KMS's keys are left to kms.h. */
enum s3_error encryption_open(struct s3_request *request, const Object__Record *record);

/* The same for a request that can do without the key, and for a copy's source. */
enum s3_error encryption_open_if_given(struct s3_request *request, const Object__Record *record);
enum s3_error encryption_open_source(struct s3_request *request, const Object__Record *source,
                                     struct body_key *key);

/* encryption_open() for a request that adds a part to an upload. */
enum s3_error encryption_open_for_part(struct s3_request *request, const Object__Record *upload);

/* Whether the record is under a key that the request lacks, or has yet to fetch. */
bool encryption_is_closed(const struct s3_request *request, const Object__Record *record);

void encryption_add_headers(struct s3_request *request, const Object__Record *record);

/* The id of the KMS key that a bucket's SETTING_ENCRYPTION gives new objects, which the caller
 * frees, or NULL. */
char *encryption_default_kms_key(const struct config *config, const struct text *stored);

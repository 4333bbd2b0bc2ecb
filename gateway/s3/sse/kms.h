/* SSE-KMS: the body's key comes from a data key, which the record holds as the KMS has wrapped it.
 *
 * No transaction can wait for the KMS. So the first read only describes the object, and the handler
 * fetches the key once the caller is allowed, and only if it needs one. */
#pragma once

#include "gateway/access/call.h"
#include "gateway/s3/request.h"

#define KMS_ALGORITHM "aws:kms"
#define KMS_TO_CREATE "kms:GenerateDataKey"
#define KMS_TO_OPEN "kms:Decrypt"

/* What a bucket's SETTING_ENCRYPTION says of SSE-KMS. */
struct kms_default {
    const char *key_id; /* may be NULL */
    bool has_bucket_key;
};

/* Gives S3_NOT_IMPLEMENTED on a gateway without a KMS. */
enum s3_error kms_require(struct s3_request *request);

/* Refuses the headers that only go with KMS_ALGORITHM. */
enum s3_error kms_refuse_headers(struct s3_request *request);

/* Marks a new record as under the key that the headers, the bucket or the config name. */
enum s3_error kms_describe_object(struct s3_request *request, struct kms_default bucket,
                                  Object__Record *record);

/* Checks that the headers, if a later request of an upload repeats them, are the upload's. */
enum s3_error kms_check_repeated(struct s3_request *request, const Object__Record *upload);

/* Gives a part's record what the reply's headers need. It gets no wrapped key. */
void kms_describe_part(const Object__Record *upload, Object__Record *part);

void kms_add_headers(struct s3_request *request, const Object__Record *record);

/* Whether the call's principal may use its action on the key of that name. For one who has signed,
 * `decision` says why. */
bool kms_key_is_allowed(const struct config *config, const char *name, struct access_call call,
                        struct decision *decision);

/* For a write's transaction: checks again that the caller may use the keys that it has used. */
enum s3_error kms_recheck(struct s3_request *request);

/* The rest are steps, on the loop. Each ends with `next`, at once if the record is not under the
 * KMS. The first makes the key of the new `request->record`, as `request->body_key`. */
enum s3_error kms_make_key(struct s3_request *request, s3_step *next);

/* Sets `key` to that of `record`. Both last as long as the request. */
enum s3_error kms_fetch_key(struct s3_request *request, const Object__Record *record,
                            struct body_key *key, s3_step *next);

/* Sees that the KMS can make keys with `key_id`, which may be NULL for kms.default_key. */
enum s3_error kms_try_key(struct s3_request *request, const char *key_id, s3_step *next);

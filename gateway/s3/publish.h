/* The one way that objects and parts get written: PUT, POST, copy and multipart upload.
 *
 *   metadata_describe -> publish_begin -> publish_write... -> publish_finish
 *     -> (the stripes are written) -> publish_upload, in the commit -> on_upload_done -> the reply
 */
#pragma once

#include "gateway/s3/request.h"

#define OBJECT_MAX_PUT_BYTES ((uint64_t)5 << 30)

/* Begins `request->upload` for the target's key, as a part if `request->record` has a part number.
 * `on_ready` gets the request. If the upload fails, that becomes the reply. */
void publish_begin(struct s3_request *request, uint64_t expected_bytes,
                   void (*on_ready)(void *arg));

/* upload_write() for the request in `arg`, through its transforms: compression if
 * publish_compresses(), and then its body key if it has one. */
size_t publish_write(void *arg, const uint8_t *data, size_t length);

/* Whether `request->record`'s body is offered for compression. */
bool publish_compresses(const struct s3_request *request);

/* Completes the record from `result`, and commits. Then `next` runs, with `request->added` set
 * for an object. Returns S3_OK. */
enum s3_error publish_finish(struct s3_request *request, const struct payload_result *result,
                             s3_step *next);

/* All of the above for the request's own body. `checksum_kind` is computed even if the client
 * sends none, and it may send no other. */
enum s3_error publish_body(struct s3_request *request, enum digest_kind checksum_kind,
                           s3_step *next);

/* Tests the If-* headers of `head` against the target's latest version, if the caller may. */
enum s3_error publish_check_conditions(struct db *db, struct s3_request *request,
                                       const struct http_head *head);

/* In a write: checks the preconditions, the lock and the quota, and makes `request->content`, with
 * `request->record`, the key's latest version. */
enum s3_error publish_version(struct db *db, struct s3_request *request);

/* Its last step for a request with an origin, which may also be for a delete marker. */
enum s3_error publish_given(struct db *db, struct s3_request *request, bool is_marker);

/* For a route's `load`: finds out, before the body is sent, most of what publish_version() would
 * refuse. */
enum s3_error publish_precheck(struct db *db, struct s3_request *request);

/* The new object's version, encryption and expiry. The route must load SETTING_LIFECYCLE. */
void publish_add_headers(struct s3_request *request);

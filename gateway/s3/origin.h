/* Writes that repeat what happened at another site or store, with its id and its time. They have
 * the query parameter `origin`, and only an admin may make them. docs/internals/origins.md has the
 * headers, and common/catalog/names/origins.h the order of such versions. */
#pragma once

#include "gateway/s3/request.h"

/* Sets `request->origin`, and refuses a header that the operation would not honour. */
enum s3_error origin_parse(struct s3_request *request);
enum s3_error origin_authorize(struct s3_request *request);
bool origin_is_allowed(const struct s3_request *request);

/* Adds the id, the times, the ETag and any seal to `request->record`, which is of a new object,
 * upload or delete marker. In the request's first read. */
enum s3_error origin_describe(struct db *db, struct s3_request *request);

/* Runs `next` when the key is ready for what was described, which may take some writes. */
enum s3_error origin_prepare(struct s3_request *request, s3_step *next);

/* A part or a completion must have the origin that its upload has. */
enum s3_error origin_join_upload(struct s3_request *request, const Object__Record *upload);

/* Completes `request->record` for a sealed body of `length` bytes. */
enum s3_error origin_unseal(struct s3_request *request, uint64_t length);

/* In a write, before an origin's record is stored. */
enum s3_error origin_enable(struct db *db, struct s3_request *request);

/* In a write: adds the version that `request->record` describes, with `request->content` unless it
 * is a marker. `*status` is what version_add() might also have given. */
enum s3_error origin_add_version(struct db *db, struct s3_request *request,
                                 const struct bucket *bucket, bool is_marker, enum status *status);

/* For a change of a version's tags, retention or legal hold, which last changed at `*changed_ms`:
 * whether to make it, and if so sets that time. Only another site's change can be too old.
 * `wins_tie` decides between changes of the same time, and must be the same at every site. */
bool origin_takes_change(struct db *db, struct s3_request *request, int64_t *changed_ms,
                         bool wins_tie);

void origin_add_outcome_header(struct s3_request *request);

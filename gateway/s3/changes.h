/* Tells the change feed what a request has done. */
#pragma once

#include "common/catalog/feed/feed.h"
#include "common/catalog/feed/subscriptions.h"
#include "gateway/s3/request.h"

/* In the write that changes a version of the request's target. `record` is the version's, and may
 * be NULL for a delete marker. */
enum s3_error s3_note_change(struct db *db, struct s3_request *request, enum feed_kind kind,
                             const struct version *version, const Object__Record *record);

/* The same for `request->added`, with the kind that its route implies. */
enum s3_error s3_note_creation(struct db *db, struct s3_request *request);

/* Packs `request->record` for its manifest entry. In a bucket with subscribers that says who wrote
 * the object and how, so that recovery gives the same event as the commit would have. */
void s3_pack_for_manifest(struct s3_request *request, struct text *packed);

/* subscriptions_open(), with its refusals as S3's errors. */
enum s3_error s3_subscribe(struct db *db, struct s3_request *request,
                           struct subscription *subscriptions, size_t count);

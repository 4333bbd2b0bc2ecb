/* From a URL or a copy source to a bucket, a key and a version. */
#pragma once

#include "common/catalog/feed/kinds.h"
#include "gateway/access/policy/action.h"
#include "gateway/s3/request.h"

/* Fills in the names, which borrow from the head. */
enum s3_error target_from_url(struct s3_request *request);

/* The same for a website: the bucket is what precedes a website domain, or else the whole host. */
enum s3_error target_from_site_url(struct s3_request *request);

/* `path` is BUCKET or BUCKET/KEY, decoded, with a NUL after its `length` bytes. It is borrowed. */
enum s3_error target_from_path(struct s3_target *target, const char *path, size_t length,
                               struct error *detail);

enum s3_error target_check_key(const char *key, size_t length, struct error *detail);
enum s3_error target_check_version_id(const char *id, struct error *detail);

/* An id such as MinIO's is no id in a bucket that has never had a version from elsewhere. The
 * second needs the bucket to be loaded with the settings that the first gives. */
unsigned target_settings_for_id(const struct s3_target *target);
enum s3_error target_check_id_fits(const struct s3_target *target, struct error *detail);

/* Looks up the bucket, with `settings` and those that decide access. Not finding it is no error. */
enum status target_load_bucket(struct db *db, struct s3_target *target, unsigned settings);

/* Looks up the version, in a bucket that exists. Not finding it is no error. */
enum status target_load_version(struct db *db, struct s3_target *target);

/* Whether that found a version that is no delete marker. */
bool target_has_object(const struct s3_target *target);

/* Whether the caller may do `action` to the request's target or its copy source. For access
 * conditions, `request->record` is what the request would set, or the upload. Any thread. */
enum s3_error target_authorize(struct s3_request *request, const struct s3_target *target,
                               enum action action);

/* The same for the request's target, with what decided it. */
struct decision target_decide(struct s3_request *request, enum action action);

/* Whether the caller may learn what a write's precondition tells of the target's loaded version. */
enum s3_error target_authorize_precondition(struct s3_request *request);

/* target_authorize(), and then that the loaded version exists and is an object. */
enum s3_error target_check_object(struct s3_request *request, const struct s3_target *target,
                                  enum action action);

/* The owner to show for an object or an upload. */
const char *target_owner_of(const struct s3_target *target, const Object__Record *record);

/* For a write on a ROUTE_VERSION route: loads the object again, which may be another by now, and
 * authorizes again. Change `request->target.version.record`, then call target_store_version(). */
enum s3_error target_reload_object(struct db *db, struct s3_request *request);
enum s3_error target_store_version(struct db *db, struct s3_request *request,
                                   enum feed_kind change);

/* Stores one of the bucket's settings, or removes it if `value` is empty, and goes on to `next`.
 * `value` must live as long as the request, as `request->reply` does. Replaces `request->state`. */
enum s3_error target_store_setting(struct s3_request *request, enum bucket_setting setting,
                                   struct bytes value, s3_step *next);

/* Replies with a loaded setting that is an XML document, or fails with `if_unset`. */
enum s3_error target_reply_with_setting(struct s3_request *request, enum bucket_setting setting,
                                        enum s3_error if_unset);

/* Adds x-amz-version-id for the loaded version, if the bucket has ever had versioning. */
void target_add_version_header(struct s3_request *request);

void target_free(struct s3_target *target);

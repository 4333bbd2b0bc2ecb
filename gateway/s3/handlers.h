/* The handlers that the route table names, by the file that has them. */
#pragma once

#include "gateway/s3/request.h"

/* buckets.c */
s3_step handle_list_buckets, handle_create_bucket, handle_head_bucket, handle_delete_bucket;
s3_step handle_get_bucket_location, handle_get_versioning, handle_put_versioning;
const char *s3_region(const struct s3_request *request);

/* unset.c */
s3_step handle_get_unset;

/* list.c */
s3_step handle_list_objects, handle_list_objects_v2, handle_list_versions, handle_list_uploads;

/* objects.c and attributes.c */
s3_transaction load_object_range, load_new_object, load_deletion;
s3_step handle_get_object, handle_put_object, handle_get_attributes;

/* delete.c */
s3_step handle_delete_object, handle_delete_objects;

/* copy.c */
s3_transaction load_object_copy, load_part_copy;
s3_step handle_copy_object, handle_copy_part;

/* multipart.c and complete.c */
s3_transaction load_upload; /* into `request->record` and `request->content` */
s3_step handle_create_upload, handle_upload_part, handle_list_parts, handle_abort_upload;
s3_transaction load_completion;
s3_step handle_complete_upload;

/* tags.c */
s3_step handle_get_bucket_tags, handle_put_bucket_tags, handle_delete_bucket_tags;
s3_step handle_get_object_tags, handle_change_object_tags;

/* encryption.c */
s3_step handle_get_encryption, handle_put_encryption, handle_delete_encryption;

/* lock.c */
s3_step handle_get_bucket_lock, handle_put_bucket_lock;
s3_step handle_restore_object;
s3_step handle_get_retention, handle_put_retention, handle_get_legal_hold, handle_put_legal_hold;

/* access.c */
s3_step handle_get_acl, handle_put_acl;
s3_step handle_get_policy, handle_put_policy, handle_delete_policy, handle_get_policy_status;
s3_step handle_get_ownership, handle_put_ownership, handle_delete_ownership;
s3_step handle_get_public_block, handle_put_public_block, handle_delete_public_block;

/* cors.c and post.c */
s3_step handle_get_cors, handle_put_cors, handle_delete_cors, handle_preflight, handle_post_object;
void cors_add_headers(struct s3_request *request);

/* notification.c and watch.c */
s3_step handle_get_notification, handle_put_notification, handle_listen;

/* website_api.c */
s3_step handle_get_website, handle_put_website, handle_delete_website;

/* lifecycle_api.c */
s3_step handle_get_lifecycle, handle_put_lifecycle, handle_delete_lifecycle;
s3_step handle_get_replication, handle_put_replication, handle_delete_replication;

/* These say when the bucket's rules will end the target's latest version, or its upload. */
void lifecycle_add_expiration_header(struct s3_request *request, const Object__Record *object);
void lifecycle_add_abort_headers(struct s3_request *request, const Object__Record *upload);

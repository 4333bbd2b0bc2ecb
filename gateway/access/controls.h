/* A bucket's ownership controls and public-access block, and the ACLs that they let a request set.
 * `db` serves only to see that a grant's user exists. */
#pragma once

#include "common/catalog/names/buckets.h"
#include "gateway/access/acl.h"

struct principal;

/* The numbers of these two are stored. */
enum ownership {
    OWNERSHIP_UNSET, /* works as OWNERSHIP_OBJECT_WRITER */
    OWNERSHIP_OBJECT_WRITER,
    OWNERSHIP_BUCKET_OWNER_PREFERRED,
    OWNERSHIP_BUCKET_OWNER_ENFORCED,
    OWNERSHIP_COUNT
};

enum public_block {
    BLOCK_PUBLIC_ACLS = 1 << 0,
    IGNORE_PUBLIC_ACLS = 1 << 1,
    BLOCK_PUBLIC_POLICY = 1 << 2,
    RESTRICT_PUBLIC_BUCKETS = 1 << 3,
    PUBLIC_BLOCK_ALL = (1 << 4) - 1
};

const char *ownership_name(enum ownership ownership);
enum ownership ownership_from_name(const char *name); /* OWNERSHIP_UNSET if there is none */

/* A stored value that this version cannot read counts as the strictest. */
enum ownership controls_ownership(const struct bucket_settings *settings);
unsigned controls_public_block(const struct bucket_settings *settings);

/* Replaces `stored` with the stored form of either. */
void controls_pack(unsigned value, struct text *stored);

/* For a bucket that has just been made: fills in SETTING_OWNERSHIP with the one that is `usual`,
 * unless it is set. */
enum s3_error controls_apply_default(const char *usual, const char *owner,
                                     struct bucket_settings *settings, struct error *detail);

/* Changes SETTING_ACL for a bucket that goes to another user: the old owner's grants go with it.
 * With `enforces`, the ACL is dropped and the ownership becomes OWNERSHIP_BUCKET_OWNER_ENFORCED.
 * False if the ACL cannot be read. */
bool controls_hand_over(struct bucket_settings *settings, const char *from, const char *to,
                        bool enforces);

/* CreateBucket: fills in SETTING_ACL and SETTING_OWNERSHIP from the headers. Either may stay empty.
 */
enum s3_error controls_for_new_bucket(struct db *db, const struct http_head *head,
                                      const char *owner, struct bucket_settings *settings,
                                      struct error *detail);

/* PutObject, CopyObject, CreateMultipartUpload and POST: the record's owner, which points into
 * `bucket` or `principal`, and its ACL. */
enum s3_error controls_for_new_object(struct db *db, const struct http_head *head,
                                      const struct principal *principal,
                                      const struct bucket *bucket,
                                      const struct bucket_settings *settings, const char **owner,
                                      struct text *acl, struct error *detail);

/* Whether `acl` may replace that of the bucket or of one of its objects. */
enum s3_error controls_admit_acl(struct db *db, const struct bucket_settings *settings,
                                 const struct acl *acl, struct error *detail);

/* CompleteMultipartUpload: the block may have been set since the upload got its ACL. */
enum s3_error controls_admit_upload(const struct bucket_settings *settings, const char *owner,
                                    struct bytes stored_acl, struct error *detail);

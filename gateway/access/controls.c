#include "gateway/access/controls.h"

#include "common/base/util.h"
#include "gateway/access/access.h"
#include "gateway/access/stored.h"

static const char *const ownership_names[OWNERSHIP_COUNT] = {
    [OWNERSHIP_OBJECT_WRITER] = "ObjectWriter",
    [OWNERSHIP_BUCKET_OWNER_PREFERRED] = "BucketOwnerPreferred",
    [OWNERSHIP_BUCKET_OWNER_ENFORCED] = "BucketOwnerEnforced",
};

const char *ownership_name(enum ownership ownership)
{
    return ownership_names[ownership];
}

enum ownership ownership_from_name(const char *name)
{
    for (enum ownership each = OWNERSHIP_OBJECT_WRITER; each < OWNERSHIP_COUNT; each++) {
        if (strcmp(name, ownership_names[each]) == 0)
            return each;
    }
    return OWNERSHIP_UNSET;
}

static unsigned unpack(const struct text *setting, unsigned strictest)
{
    struct bytes stored = bytes_of(setting->data, setting->length);
    if (stored.length == 0)
        return 0;
    if (!stored_is_readable(stored) || stored.length != STORED_HEADER_BYTES + 1 ||
        stored.data[STORED_HEADER_BYTES] > strictest)
        return strictest;
    return stored.data[STORED_HEADER_BYTES];
}

enum ownership controls_ownership(const struct bucket_settings *settings)
{
    return unpack(&settings->values[SETTING_OWNERSHIP], OWNERSHIP_BUCKET_OWNER_ENFORCED);
}

unsigned controls_public_block(const struct bucket_settings *settings)
{
    return unpack(&settings->values[SETTING_PUBLIC_ACCESS_BLOCK], PUBLIC_BLOCK_ALL);
}

void controls_pack(unsigned value, struct text *stored)
{
    stored_start(stored);
    text_add_char(stored, (char)value);
}

/* `known` needs no look-up. */
static enum s3_error check_users(struct db *db, const struct acl *acl, const char *known,
                                 struct error *detail)
{
    for (size_t i = 0; i < acl->count; i++) {
        const struct grant *grant = &acl->grants[i];
        if (grant->grantee == GRANTEE_USER && strcmp(grant->user, known) != 0 &&
            strcmp(grant->user, ACCOUNT_ID) != 0 && !user_exists(db, grant->user))
            return s3_fail(detail, S3_INVALID_ARGUMENT, "Invalid id: there is no user %s.",
                           grant->user);
    }
    return S3_OK;
}

static enum s3_error check_public_block(const struct bucket_settings *settings,
                                        const struct acl *acl, struct error *detail)
{
    if ((controls_public_block(settings) & BLOCK_PUBLIC_ACLS) && acl_is_public(acl))
        return s3_fail(detail, S3_ACCESS_DENIED,
                       "The bucket's BlockPublicAcls setting forbids a public ACL.");
    return S3_OK;
}

enum s3_error controls_for_new_bucket(struct db *db, const struct http_head *head,
                                      const char *owner, struct bucket_settings *settings,
                                      struct error *detail)
{
    const char *name = http_header(head, "x-amz-object-ownership");
    enum ownership ownership = name ? ownership_from_name(name) : OWNERSHIP_UNSET;
    if (name && ownership == OWNERSHIP_UNSET)
        return s3_fail(detail, S3_INVALID_ARGUMENT,
                       "x-amz-object-ownership must be ObjectWriter, BucketOwnerPreferred or "
                       "BucketOwnerEnforced.");

    struct acl acl;
    S3_TRY(acl_from_headers(&acl, head, owner, owner, detail));
    if (ownership == OWNERSHIP_BUCKET_OWNER_ENFORCED && !acl_names_only(&acl, owner))
        return s3_fail_plainly(detail, S3_INVALID_BUCKET_ACL_WITH_OBJECT_OWNERSHIP);
    S3_TRY(check_users(db, &acl, owner, detail));

    text_free(&settings->values[SETTING_ACL]);
    text_free(&settings->values[SETTING_OWNERSHIP]);
    acl_pack(&acl, owner, &settings->values[SETTING_ACL]);
    if (ownership != OWNERSHIP_UNSET)
        controls_pack(ownership, &settings->values[SETTING_OWNERSHIP]);
    return S3_OK;
}

enum s3_error controls_apply_default(const char *usual, const char *owner,
                                     struct bucket_settings *settings, struct error *detail)
{
    enum ownership ownership = ownership_from_name(usual);
    if (ownership == OWNERSHIP_OBJECT_WRITER || settings->values[SETTING_OWNERSHIP].length)
        return S3_OK;

    const struct text *stored = &settings->values[SETTING_ACL];
    struct acl acl;
    acl_unpack(&acl, owner, bytes_of(stored->data, stored->length));
    if (ownership == OWNERSHIP_BUCKET_OWNER_ENFORCED && !acl_names_only(&acl, owner))
        return s3_fail(detail, S3_INVALID_BUCKET_ACL_WITH_OBJECT_OWNERSHIP,
                       "New buckets here have BucketOwnerEnforced ownership, and so no ACLs. Use a "
                       "bucket policy, or send x-amz-object-ownership: ObjectWriter.");
    controls_pack(ownership, &settings->values[SETTING_OWNERSHIP]);
    return S3_OK;
}

bool controls_hand_over(struct bucket_settings *settings, const char *from, const char *to,
                        bool enforces)
{
    struct text *stored = &settings->values[SETTING_ACL];
    if (enforces) {
        text_free(stored);
        controls_pack(OWNERSHIP_BUCKET_OWNER_ENFORCED, &settings->values[SETTING_OWNERSHIP]);
        return true;
    }

    struct acl acl;
    if (!acl_unpack(&acl, from, bytes_of(stored->data, stored->length)))
        return false;
    for (struct grant *grant = acl.grants; grant < acl.grants + acl.count; grant++) {
        if (grant->grantee == GRANTEE_USER && strcmp(grant->user, from) == 0)
            string_copy(grant->user, sizeof grant->user, to);
    }
    acl_pack(&acl, to, stored);
    return true;
}

/* Many clients send the ACL `private` unasked. */
static bool asks_for_no_acl(const char *canned, const struct principal *principal,
                            const struct bucket *bucket)
{
    if (strcmp(canned, "bucket-owner-full-control") == 0)
        return true;
    return strcmp(canned, "private") == 0 &&
           (principal->key.admin || principal->policy_count ||
            strcmp(access_writer(principal, bucket), bucket->owner) == 0);
}

enum s3_error controls_for_new_object(struct db *db, const struct http_head *head,
                                      const struct principal *principal,
                                      const struct bucket *bucket,
                                      const struct bucket_settings *settings, const char **owner,
                                      struct text *acl, struct error *detail)
{
    enum ownership ownership = controls_ownership(settings);
    const char *canned = http_header(head, "x-amz-acl");
    bool is_handed_over = canned && strcmp(canned, "bucket-owner-full-control") == 0;
    bool is_enforced = ownership == OWNERSHIP_BUCKET_OWNER_ENFORCED;
    if (is_enforced || (ownership == OWNERSHIP_BUCKET_OWNER_PREFERRED && is_handed_over))
        *owner = bucket->owner;
    else
        *owner = access_writer(principal, bucket);

    text_free(acl);
    if (!acl_is_in_headers(head))
        return S3_OK;

    struct acl grants;
    S3_TRY(acl_from_headers(&grants, head, *owner, bucket->owner, detail));
    if (is_enforced && !(canned ? asks_for_no_acl(canned, principal, bucket)
                                : acl_names_only(&grants, bucket->owner)))
        return s3_fail_plainly(detail, S3_ACCESS_CONTROL_LIST_NOT_SUPPORTED);
    S3_TRY(check_public_block(settings, &grants, detail));
    S3_TRY(check_users(db, &grants, *owner, detail));
    acl_pack(&grants, *owner, acl);
    return S3_OK;
}

enum s3_error controls_admit_acl(struct db *db, const struct bucket_settings *settings,
                                 const struct acl *acl, struct error *detail)
{
    if (controls_ownership(settings) == OWNERSHIP_BUCKET_OWNER_ENFORCED)
        return s3_fail_plainly(detail, S3_ACCESS_CONTROL_LIST_NOT_SUPPORTED);
    S3_TRY(check_public_block(settings, acl, detail));
    return check_users(db, acl, "", detail);
}

enum s3_error controls_admit_upload(const struct bucket_settings *settings, const char *owner,
                                    struct bytes stored_acl, struct error *detail)
{
    struct acl acl;

    acl_unpack(&acl, owner, stored_acl);
    return check_public_block(settings, &acl, detail);
}

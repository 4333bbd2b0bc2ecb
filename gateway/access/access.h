/* Decides whether an S3 request is allowed: by its key's limits, the policies (see decision.h),
 * ownership, ACLs and the public-access block. Deny is the default. Any thread. */
#pragma once

#include <jansson.h>

#include "common/catalog/names/buckets.h"
#include "gateway/access/decision.h"
#include "gateway/access/policy/action.h"

#define ACCESS_SETTINGS                                                                        \
    (SETTING_BIT(SETTING_ACL) | SETTING_BIT(SETTING_POLICY) | SETTING_BIT(SETTING_OWNERSHIP) | \
     SETTING_BIT(SETTING_PUBLIC_ACCESS_BLOCK))

enum {
    /* One decision has MATCHER_MAX_STEPS, and a DeleteObjects makes thousands. */
    ACCESS_MAX_REQUEST_STEPS = 1 << 25
};

/* The work that policies have caused for one request. Start from zero. */
struct access_budget {
    size_t steps;
};

/* From then on every policy denies. */
static inline bool access_budget_is_spent(const struct access_budget *budget)
{
    return budget->steps > ACCESS_MAX_REQUEST_STEPS;
}

struct context_key {
    const char *name;
    const char *value;
};

struct access_query {
    enum action action; /* with `version_id`, its ...Version action is checked instead */
    const struct http_head *head;
    const struct credentials *credentials;
    const struct principal *principal;
    const char *region; /* the gateway's; may be NULL */
    int64_t now_ms;
    struct access_budget *budget; /* may be NULL */

    const struct bucket *bucket;            /* NULL to list buckets; only its name to create one */
    const struct bucket_settings *settings; /* with ACCESS_SETTINGS */
    struct bytes object_key;
    const char *version_id; /* as the request names it, or NULL */
    bool is_copy_source;
    bool is_in_batch;       /* one key of a DeleteObjects */
    const char *batch_etag; /* the ETag that goes with that key, or NULL */
    bool is_upload;         /* access_check() sets it, for ACTION_PUT_OBJECT and what that needs */

    /* The version that is acted on, or the upload for ACTS_ON_UPLOAD. NULL says that there is none,
     * and the request is then allowed if its sender may learn that. Not needed for ACTS_ON_KEY. */
    const Object__Record *object;

    /* The tags, retention and legal hold that the request would set, or NULL. For a part or a
     * completion, it is the upload. */
    const Object__Record *proposed;

    /* Only for call.h, and then nothing above that is about S3 counts. */
    const char *call_action;
    const char *call_resource;
    json_t *resource_tags; /* may be NULL */
    const struct context_key *keys;
    size_t key_count;
};

/* It also checks x-amz-expected-bucket-owner, and for ACTION_PUT_OBJECT and ACTION_CREATE_BUCKET
 * the rights that the request's ACL, tags and object lock need. */
struct decision access_decide(const struct access_query *query);

/* The same, as S3_OK or S3_ACCESS_DENIED. */
enum s3_error access_check(const struct access_query *query, struct error *detail);

/* For a write whose precondition is about to be tested against `query->object`. The outcome tells
 * the sender about the object, so it takes the right to read it. The action is not looked at. */
enum s3_error access_check_precondition(const struct access_query *query, struct error *detail);

/* Whose the objects are that it writes, as far as the bucket's ownership controls leave that open.
 * Only a user who may own buckets owns objects. */
const char *access_writer(const struct principal *principal, const struct bucket *bucket);

/* Appends who is recorded as having begun a multipart upload. Nothing for an unsigned request. */
void access_add_initiator(const struct principal *principal, struct text *out);

/* The owner to show for an object or an upload. */
const char *access_object_owner(const struct bucket *bucket, const struct bucket_settings *settings,
                                const Object__Record *object);

/* Whether the user owns the bucket, or its policy or ACL gives them any right at all. */
bool access_has_any_right(const struct bucket *bucket, const struct bucket_settings *settings,
                          const char *user);

/* Whether the bucket's policy or ACL opens it to everyone. */
bool access_is_public(const struct bucket *bucket, const struct bucket_settings *settings);

/* Decides what is not S3: the actions of IAM, STS, KMS and the admin API. Any thread. */
#pragma once

#include "gateway/access/access.h"

struct access_call {
    const struct principal *principal;
    const struct http_head *head;
    const struct credentials *credentials;
    int64_t now_ms;

    const char *action;   /* such as iam:CreateUser; one that call_action.c lacks is denied */
    const char *resource; /* an ARN; NULL for an action that has none */

    /* The condition keys that come from its parameters, such as iam:PolicyARN, aws:RequestTag/KEY
     * and sts:ExternalId. One that has several values is repeated. */
    const struct context_key *keys;
    size_t key_count;

    const char *resource_tags; /* as `struct entity` holds them; may be NULL */

    /* For sts:AssumeRole and its like: the role's trust policy, which must allow it too. */
    const char *trust_policy;

    bool is_open_to_owners; /* a user whom `storectl key create` made needs no policy for it */
};

struct decision access_decide_call(const struct access_call *call);

/* S3_OK, or S3_ACCESS_DENIED with the reason. */
enum s3_error access_check_call(const struct access_call *call, struct error *detail);

/* For what needs no right, but may be denied. */
struct decision access_decide_not_denied(const struct access_call *call);
enum s3_error access_check_not_denied(const struct access_call *call, struct error *detail);

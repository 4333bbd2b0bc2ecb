/* Combines the policies that bear on a request, in AWS's order for one account:
 *
 *   1. a Deny in any of them
 *   2. the key's own policy, and the session's, which must allow it if there are any
 *   3. an Allow in the principal's policies or the resource's; or ownership, or an ACL
 *
 * Any thread. */
#pragma once

#include "gateway/access/principal.h"

struct access_query;

enum effect {
    EFFECT_NONE,
    EFFECT_ALLOW,
    EFFECT_DENY
};

/* How closely a statement's Principal fits. Each includes those before it. */
enum fit {
    FIT_NONE,
    FIT_ACCOUNT, /* an Allow then leaves the matter to the principal's own policies */
    FIT_NAME,
    FIT_SESSION
};

/* What one policy says. Its pointers last as long as the principal, and until the thread's next
 * decision. */
struct ruling {
    enum effect effect;
    enum fit fit;
    const struct held_policy *held; /* NULL for the bucket's policy or the trust policy */
    size_t statement;               /* from 1; 0 for a policy that is unreadable, or too costly */
    const char *sid;                /* or NULL */
};

enum reason {
    REASON_NOTHING_ALLOWS,
    REASON_DENY,
    REASON_READ_ONLY_KEY,
    REASON_OTHER_BUCKETS,
    REASON_BEYOND_KEY_POLICY,
    REASON_BEYOND_SESSION_POLICY,
    REASON_OTHER_OWNER,
    REASON_UNSIGNED_COPY,
    REASON_WOULD_WIDEN,
    REASON_SESSION_OF_USER,
    REASON_SESSION,
    REASON_NOT_TRUSTED,

    /* The rest allow. */
    REASON_ALLOW,
    REASON_ADMIN,
    REASON_OWNER,
    REASON_ACL,
    REASON_NEEDS_NO_RIGHT
};

struct decision {
    enum reason reason;
    const char *action; /* that it turned on, which may be one that the request also needs */
    struct ruling by;   /* for REASON_DENY and REASON_ALLOW */
    bool is_on_role;    /* the resource's policy is a trust policy */
};

static inline bool decision_allows(const struct decision *decision)
{
    return decision->reason >= REASON_ALLOW;
}

/* What all the policies say of one action. */
struct rulings {
    struct ruling denial;
    struct ruling identity; /* an Allow, or nothing */
    struct ruling resource; /* likewise */
    bool is_beyond_key_policy;
    bool is_beyond_session_policy;
};

/* `document` is the policy of the query's bucket, or for a call the role's; it may be empty. */
struct rulings rulings_gather(const struct access_query *query, struct bytes document);

/* `standing` is what allows it without a policy, or REASON_NOTHING_ALLOWS. */
struct decision rulings_decide(const struct access_query *query, const struct rulings *rulings,
                               enum reason standing);

/* Appends a clause such as "statement 2 of the policy logs of the group ops denies s3:PutObject".
 */
void decision_explain(const struct decision *decision, const struct principal *principal,
                      struct text *out);

/* Appends only the name of the policy in `by`. */
void decision_name_policy(const struct decision *decision, const struct principal *principal,
                          struct text *out);

/* S3_OK, or S3_ACCESS_DENIED with the explanation. */
enum s3_error decision_enforce(const struct decision *decision, const struct principal *principal,
                               struct error *detail);

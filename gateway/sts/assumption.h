/* What the three ways to take a role share.
 *
 *   assumption_begin() -> the caller proves who they are -> in the catalog: assumption_grant()
 *   -> assumption_issue() */
#pragma once

#include "common/catalog/identity/entities.h"
#include "gateway/access/principal.h"
#include "gateway/query/call.h"
#include "gateway/sts/claims.h"

/* A group or a policy, as a session names it. */
struct named_id {
    Sts__Reference reference;
    char id[ENTITY_ID_SIZE];
};

/* It is `call->state`, or the first member of that. */
struct assumption {
    Sts__Session session; /* owns nothing */

    bool is_own_session; /* a signed call names no role */

    /* A sign-on fills these in before assumption_grant(). */
    const char *role_name;
    struct claims claims;
    char **offered_groups; /* names, which may be no group's */
    size_t offered_count;

    /* The rest is for assumption.c alone. */
    const char *role_arn; /* may be NULL */
    uint64_t duration_s;
    struct entity role;
    struct named_id policies[SESSION_MAX_POLICIES], groups[SESSION_MAX_GROUPS];
    Sts__Reference *policy_list[SESSION_MAX_POLICIES], *group_list[SESSION_MAX_GROUPS];
};

/* Makes the call's state, of `state_size` bytes, and checks the parameters about the role and the
 * session. `release` must call assumption_release(). */
enum s3_error assumption_begin(struct aws_call *call, size_t state_size, void (*release)(void *));
void assumption_release(void *arg);

/* Offers the group `prefix` + `name`. `prefix` may be NULL. */
void assumption_offer_group(struct assumption *assumption, const char *prefix, const char *name);

/* The caller as a trust policy sees them after a sign-on. It borrows, and needs no freeing. */
struct principal assumption_federated_caller(struct assumption *assumption);

/* Finds the role, sees that `caller` may take it, and finds the session's groups and policies. */
enum s3_error assumption_grant(struct db *db, struct aws_call *call,
                               const struct principal *caller);

/* After that, whether the role would also be given to `caller`. */
bool assumption_is_allowed(struct aws_call *call, const struct principal *caller);

/* Adds the temporary key to the result, and for a role <AssumedRoleUser>. */
enum s3_error assumption_issue(struct aws_call *call);

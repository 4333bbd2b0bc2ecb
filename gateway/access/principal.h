/* Who a request is from, and the policies that they hold. Start from {0}, which is anonymous.
 *
 *   principal_open() -> in the catalog: principal_find() -> the signature -> principal_load()
 *
 * Nothing is kept from one request to the next. Any thread, but one at a time. */
#pragma once

#include "common/base/text.h"
#include "common/catalog/identity/callers.h"
#include "gateway/auth/session_token.h"
#include "gateway/auth/signature.h"

struct policy;

enum principal_kind {
    PRINCIPAL_ANONYMOUS,
    PRINCIPAL_USER,     /* with a permanent key, or in a session that has no role */
    PRINCIPAL_ROLE,     /* always in a session */
    PRINCIPAL_FEDERATED /* has signed on, and asks for a role; only `session` is filled in */
};

enum policy_use {
    USE_IDENTITY,
    USE_KEY_LIMIT,    /* what an access key's own policy does not allow, the key may not do */
    USE_SESSION_LIMIT /* likewise for a session's policies */
};

struct held_policy {
    struct policy *policy; /* NULL if this version cannot read it, and it then denies everything */
    enum policy_use use;
    enum entity_kind holder_kind;
    size_t holder; /* these two are offsets in the principal's `names` */
    size_t name;
};

struct principal {
    enum principal_kind kind;
    char user[USER_NAME_SIZE]; /* "" unless it is PRINCIPAL_USER */
    Sts__Session *session;     /* NULL with a permanent key */
    uint32_t master_key;       /* that sealed the session's token; 0 without one */
    struct standing standing;  /* of its user or role */

    /* The permanent key that signed, or that its session comes from; none after a sign-on. In a
     * role's session it has no `admin`. */
    struct access_key key;

    bool has_policies; /* or may have */
    bool has_key_limit;
    struct held_policy *policies;
    size_t policy_count;
    struct text names;
};

/* Opens the credentials' session token, if they have one. */
enum s3_error principal_open(struct principal *principal, const struct cluster_view *view,
                             const struct credentials *credentials, int64_t now_ms,
                             struct error *detail);

/* Looks up what is needed for principal_secret(), and no more: the sender may be anybody. It drops
 * what an earlier run has loaded. */
enum s3_error principal_find(struct db *db, struct principal *principal, const char *access_key,
                             struct error *detail);
const char *principal_secret(const struct principal *principal);

/* Once the signature is verified: fails if the key, the user, the role or the provider is not in
 * force, and otherwise loads the policies. */
enum s3_error principal_load(struct db *db, struct principal *principal, int64_t now_ms,
                             struct error *detail);

/* All of the last three, for a request that is signed in its head and names no bucket there. */
enum s3_error principal_authenticate(struct db *db, struct principal *principal,
                                     const struct http_head *head, struct credentials *credentials,
                                     int64_t now_ms, struct error *detail);

/* Says what they will look up. `has_policies` is a guess. */
void principal_prefetch(struct db *db, const struct principal *principal, const char *access_key,
                        bool has_policies);

/* For the transaction that commits a write: loads it again, and fails as principal_load() does,
 * or if its session's master key has been retired. Sets `*has_changed` if a decision may now come
 * out otherwise, and never clears it. */
enum s3_error principal_reload(struct db *db, struct principal *principal, int64_t now_ms,
                               bool *has_changed, struct error *detail);

/* A user as a new key of theirs would be, or a role as in a session called `check`.
 * S3_NO_SUCH_ENTITY, or what principal_load() fails with. */
enum s3_error principal_suppose(struct db *db, struct principal *principal, enum entity_kind kind,
                                const char *name, struct error *detail);

void principal_free(struct principal *principal);

static inline bool principal_is_signed(const struct principal *principal)
{
    return principal->kind != PRINCIPAL_ANONYMOUS;
}

/* AWS's tools know the account's root user by its ARN. It has no right that other admins lack. */
static inline bool principal_is_root(const struct principal *principal)
{
    return principal->key.admin && strcmp(principal->user, "root") == 0;
}

static inline bool principal_has_session_limit(const struct principal *principal)
{
    return principal->session && (principal->session->policy[0] || principal->session->n_policies);
}

/* Whether its key or its session may do less than its user or role. */
static inline bool principal_is_limited(const struct principal *principal)
{
    return principal->key.read_only || principal->key.buckets[0] || principal->has_key_limit ||
           principal_has_session_limit(principal);
}

/* The user who signed, or who assumed the role; else "". */
static inline const char *principal_origin(const struct principal *principal)
{
    return principal->key.user;
}

/* The owner of the buckets that it makes. */
static inline const char *principal_owner(const struct principal *principal)
{
    return principal->user[0] ? principal->user : ACCOUNT_ID;
}

/* These append what GetCallerIdentity gives: the ARN of the user or the role's session, and
 * aws:userid. */
void principal_add_arn(const struct principal *principal, struct text *out);
void principal_add_id(const struct principal *principal, struct text *out);

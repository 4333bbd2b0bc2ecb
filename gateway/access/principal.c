#include "gateway/access/principal.h"

#include "common/base/util.h"
#include "gateway/access/policy/arn.h"
#include "gateway/access/policy/builtin.h"
#include "gateway/access/policy/policy.h"

/* A failure of the catalog sticks, and is what the transaction ends with. */
static enum s3_error from_status(enum status status, struct error *detail)
{
    return status == STATUS_OK ? S3_OK : s3_fail_plainly(detail, S3_INTERNAL_ERROR);
}

static bool is_of_role(const Sts__Session *session)
{
    return session && session->role_id[0];
}

static void unload(struct principal *principal)
{
    for (size_t i = 0; i < principal->policy_count; i++)
        policy_free(principal->policies[i].policy);
    free(principal->policies);
    principal->policies = NULL;
    principal->policy_count = 0;
    principal->has_key_limit = false;
    text_free(&principal->names);
    standing_free(&principal->standing);
}

void principal_free(struct principal *principal)
{
    unload(principal);
    session_close(principal->session);
    explicit_bzero(principal, sizeof *principal);
}

enum s3_error principal_open(struct principal *principal, const struct cluster_view *view,
                             const struct credentials *credentials, int64_t now_ms,
                             struct error *detail)
{
    principal_free(principal);
    if (credentials->kind == AUTH_ANONYMOUS || !credentials->session_token)
        return S3_OK;
    S3_TRY(session_open(view, credentials->access_key, credentials->session_token, now_ms,
                        &principal->session, detail));
    principal->master_key = session_master_key(credentials->session_token);
    return S3_OK;
}

const char *principal_secret(const struct principal *principal)
{
    return principal->session ? principal->session->secret_key : principal->key.secret;
}

enum s3_error principal_find(struct db *db, struct principal *principal, const char *access_key,
                             struct error *detail)
{
    unload(principal);
    if (principal->session)
        return S3_OK;

    enum status status = caller_find(db, access_key, &principal->key, &principal->standing,
                                     &principal->has_policies);
    if (status == STATUS_NOT_FOUND)
        return s3_fail_plainly(detail, S3_INVALID_ACCESS_KEY_ID);
    return from_status(status, detail);
}

static size_t keep_name(struct principal *principal, const char *name)
{
    size_t offset = principal->names.length;

    text_append(&principal->names, name, strlen(name) + 1);
    return offset;
}

static void hold(struct principal *principal, const struct policy_row *row, enum policy_use use)
{
    const struct builtin_policy *builtin =
        row->source == POLICY_BUILT_IN ? builtin_policy_find(row->name) : NULL;
    struct bytes document = builtin ? bytes_of_string(builtin->document) : row->document;

    *ARRAY_PUSH(principal->policies, principal->policy_count) = (struct held_policy){
        .policy = policy_share(policy_cached(POLICY_FOR_IDENTITY, document, NULL)),
        .use = use,
        .holder_kind = row->holder_kind,
        .holder = keep_name(principal, row->holder),
        .name = keep_name(principal, row->name)};
    principal->has_key_limit |= use == USE_KEY_LIMIT;
}

static void hold_own(const struct policy_row *row, void *principal)
{
    hold(principal, row, row->holder_kind == ENTITY_KEY ? USE_KEY_LIMIT : USE_IDENTITY);
}

_Static_assert(SESSION_MAX_GROUPS <= 64, "a word has a bit for each group");

/* What a session's groups and policies have been found to be. */
struct resolution {
    struct principal *principal;
    uint64_t found_groups;
    size_t found_policies;
};

static void hold_as_limit(const struct policy_row *row, void *arg)
{
    struct resolution *resolution = arg;

    hold(resolution->principal, row, USE_SESSION_LIMIT);
    resolution->found_policies++;
}

/* A group that has been made again is not the one that the session is in. */
static void hold_if_member(const struct policy_row *row, void *arg)
{
    struct resolution *resolution = arg;
    const Sts__Session *session = resolution->principal->session;
    uint64_t found = 0;

    for (size_t i = 0; i < session->n_groups; i++)
        found |= (uint64_t)(strcmp(session->groups[i]->id, row->holder_id) == 0) << i;
    resolution->found_groups |= found;
    if (found && row->name[0])
        hold(resolution->principal, row, USE_IDENTITY);
}

/* With a NULL `into`, it only says what it will look up. */
static enum status resolve(struct db *db, const Sts__Session *session, struct resolution *into)
{
    if (is_of_role(session))
        TRY(policies_of_holder(db, ENTITY_ROLE, session->role_name, into ? hold_own : NULL,
                               into ? into->principal : NULL));
    for (size_t first = 0; first < session->n_groups; first += GROUPS_PER_LOOKUP) {
        const char *names[GROUPS_PER_LOOKUP];

        for (size_t i = 0; i < GROUPS_PER_LOOKUP; i++)
            names[i] = first + i < session->n_groups ? session->groups[first + i]->name : "";
        TRY(policies_of_groups(db, names, into ? hold_if_member : NULL, into));
    }
    for (size_t i = 0; i < session->n_policies; i++) {
        const Sts__Reference *policy = session->policies[i];

        if (policy->id[0])
            TRY(policy_by_reference(db, policy->name, policy->id, into ? hold_as_limit : NULL,
                                    into));
        else if (into)
            hold_as_limit(
                &(struct policy_row){.holder = "", .source = POLICY_BUILT_IN, .name = policy->name},
                into);
    }
    return STATUS_OK;
}

/* A group or a policy that is gone may have had a Deny, so the session cannot go on without it. */
static enum s3_error load_session_policies(struct db *db, struct principal *principal,
                                           struct error *detail)
{
    const Sts__Session *session = principal->session;
    struct resolution resolution = {.principal = principal};

    S3_TRY(from_status(resolve(db, session, &resolution), detail));
    for (size_t i = 0; i < session->n_groups; i++) {
        if (!(resolution.found_groups >> i & 1))
            return s3_fail(detail, S3_INVALID_ACCESS_KEY_ID,
                           "The session has ended: the group %s has been deleted or renamed.",
                           session->groups[i]->name);
    }
    if (resolution.found_policies < session->n_policies)
        return s3_fail(detail, S3_INVALID_ACCESS_KEY_ID,
                       "The session has ended: one of its session policies has been deleted.");
    if (session->policy[0])
        hold(principal,
             &(struct policy_row){
                 .holder = "", .name = "", .document = bytes_of_string(session->policy)},
             USE_SESSION_LIMIT);
    return S3_OK;
}

void principal_prefetch(struct db *db, const struct principal *principal, const char *access_key,
                        bool has_policies)
{
    const Sts__Session *session = principal->session;
    const char *key_id = session ? session->access_key : access_key;

    if (key_id[0])
        caller_prefetch(db, key_id);
    if (session ? !is_of_role(session) : has_policies)
        policies_of_key(db, key_id, NULL, NULL);
    if (!session)
        return;
    if (is_of_role(session))
        standing_prefetch(db, ENTITY_ROLE, session->role_name);
    for (size_t i = 0; i < session->n_earlier_roles; i++)
        standing_prefetch(db, ENTITY_ROLE, session->earlier_roles[i]->name);
    if (session->provider_id[0])
        standing_prefetch(db, ENTITY_PROVIDER, session->provider);
    resolve(db, session, NULL);
}

/* NULL if the key and its user are in force. */
static const char *fault_of_key(const struct principal *principal, int64_t now_ms)
{
    if (principal->key.is_inactive)
        return "is inactive";
    if (principal->key.expires_ms && principal->key.expires_ms <= now_ms)
        return "has expired";
    return principal->standing.is_disabled ? "belongs to a user who is disabled" : NULL;
}

static enum s3_error fail_ended(struct error *detail, const char *fault)
{
    return s3_fail(detail, S3_INVALID_ACCESS_KEY_ID,
                   "The session has ended: the access key that began it %s.", fault);
}

static enum s3_error load_origin(struct db *db, struct principal *principal, int64_t now_ms,
                                 struct error *detail)
{
    const Sts__Session *session = principal->session;
    enum status status = caller_find(db, session->access_key, &principal->key, &principal->standing,
                                     &principal->has_policies);

    if (status == STATUS_NOT_FOUND ||
        (status == STATUS_OK && principal->key.created_ms != session->access_key_created_ms))
        return fail_ended(detail, "has been deleted");
    S3_TRY(from_status(status, detail));

    const char *fault = fault_of_key(principal, now_ms);
    return fault ? fail_ended(detail, fault) : S3_OK;
}

static enum s3_error load_standing(struct db *db, enum entity_kind kind, const char *name,
                                   const char *id, struct standing *standing, struct error *detail)
{
    enum status status = standing_find(db, kind, name, standing);
    bool is_gone =
        status == STATUS_NOT_FOUND || (status == STATUS_OK && strcmp(standing->id, id) != 0);

    if (!is_gone && (status != STATUS_OK || !standing->is_disabled))
        return from_status(status, detail);
    return s3_fail(detail, S3_INVALID_ACCESS_KEY_ID, "The session has ended: the %s %s %s.",
                   kind == ENTITY_ROLE ? "role" : "identity provider", name,
                   is_gone ? "has been deleted" : "is disabled");
}

/* A role's session takes no right from the key or the user that it comes from. */
static enum s3_error load_role(struct db *db, struct principal *principal, struct error *detail)
{
    const Sts__Session *session = principal->session;

    if (session->provider_id[0])
        S3_TRY(load_standing(db, ENTITY_PROVIDER, session->provider, session->provider_id,
                             &principal->standing, detail));
    for (size_t i = 0; i < session->n_earlier_roles; i++)
        S3_TRY(load_standing(db, ENTITY_ROLE, session->earlier_roles[i]->name,
                             session->earlier_roles[i]->id, &principal->standing, detail));
    S3_TRY(load_standing(db, ENTITY_ROLE, session->role_name, session->role_id,
                         &principal->standing, detail));
    principal->kind = PRINCIPAL_ROLE;
    principal->key.admin = false;
    principal->standing.is_owner = false;
    return S3_OK;
}

static enum s3_error load_user(struct db *db, struct principal *principal, int64_t now_ms,
                               struct error *detail)
{
    const char *fault = fault_of_key(principal, now_ms);

    if (fault)
        return s3_fail(detail, S3_INVALID_ACCESS_KEY_ID, "The access key %s.", fault);
    principal->kind = PRINCIPAL_USER;
    memcpy(principal->user, principal->key.user, sizeof principal->user);
    if (!principal->has_policies)
        return S3_OK;
    return from_status(policies_of_key(db, principal->key.id, hold_own, principal), detail);
}

enum s3_error principal_load(struct db *db, struct principal *principal, int64_t now_ms,
                             struct error *detail)
{
    const Sts__Session *session = principal->session;

    if (!session)
        return load_user(db, principal, now_ms, detail);
    principal_prefetch(db, principal, "", false);
    if (session->access_key[0])
        S3_TRY(load_origin(db, principal, now_ms, detail));
    S3_TRY(is_of_role(session) ? load_role(db, principal, detail)
                               : load_user(db, principal, now_ms, detail));
    return load_session_policies(db, principal, detail);
}

enum s3_error principal_authenticate(struct db *db, struct principal *principal,
                                     const struct http_head *head, struct credentials *credentials,
                                     int64_t now_ms, struct error *detail)
{
    S3_TRY(principal_find(db, principal, credentials->access_key, detail));
    S3_TRY(auth_verify(head, credentials, principal_secret(principal), NULL, detail));
    return principal_load(db, principal, now_ms, detail);
}

static bool texts_differ(const char *a, const char *b)
{
    return strcmp(a ? a : "", b ? b : "") != 0;
}

/* A key's own flags never change. */
static bool rights_differ(const struct principal *a, const struct principal *b)
{
    if (a->policy_count != b->policy_count || strcmp(a->user, b->user) != 0 ||
        texts_differ(a->standing.path, b->standing.path) ||
        texts_differ(a->standing.tags, b->standing.tags))
        return true;
    for (size_t i = 0; i < a->policy_count; i++) {
        if (a->policies[i].use != b->policies[i].use ||
            !policies_are_equal(a->policies[i].policy, b->policies[i].policy))
            return true;
    }
    return false;
}

static enum s3_error check_master_key(struct db *db, uint32_t version, struct error *detail)
{
    enum master_key_state state = MASTER_KEY_CURRENT;

    S3_TRY(from_status(master_key_find_state(db, version, &state), detail));
    return session_check_master_key(version, state, detail);
}

static enum s3_error load_again(struct db *db, const struct principal *before,
                                struct principal *now, int64_t now_ms, struct error *detail)
{
    principal_prefetch(db, before, before->key.id, before->has_policies);
    if (before->master_key)
        S3_TRY(check_master_key(db, before->master_key, detail));
    S3_TRY(principal_find(db, now, before->key.id, detail));

    /* A key may have been deleted, and its id given to another. */
    if (!now->session && now->key.created_ms != before->key.created_ms)
        return s3_fail_plainly(detail, S3_INVALID_ACCESS_KEY_ID);
    return principal_load(db, now, now_ms, detail);
}

enum s3_error principal_reload(struct db *db, struct principal *principal, int64_t now_ms,
                               bool *has_changed, struct error *detail)
{
    if (!principal_is_signed(principal))
        return S3_OK;

    struct principal now = {.session = principal->session, .master_key = principal->master_key};
    enum s3_error error = load_again(db, principal, &now, now_ms, detail);

    if (error == S3_OK && rights_differ(principal, &now)) {
        *has_changed = true;
        unload(principal);
        *principal = now;
    } else {
        unload(&now);
    }
    return error;
}

static void suppose_session(struct principal *principal, const struct entity *role)
{
    Sts__Session session = STS__SESSION__INIT;
    uint8_t packed[sizeof *role];

    session.role_id = (char *)role->id;
    session.role_name = (char *)role->name;
    session.name = "check";
    principal->session = sts__session__unpack(NULL, sts__session__pack(&session, packed), packed);
}

static enum s3_error suppose_user(struct db *db, struct principal *principal,
                                  const struct entity *user, struct error *detail)
{
    if (user->is_disabled)
        return s3_fail(detail, S3_INVALID_ACCESS_KEY_ID, "The user is disabled.");
    standing_find(db, ENTITY_USER, user->name, &principal->standing);
    principal->standing.is_owner = user->is_owner;
    principal->kind = PRINCIPAL_USER;
    string_copy(principal->user, sizeof principal->user, user->name);
    return from_status(policies_of_user(db, user->name, hold_own, principal), detail);
}

enum s3_error principal_suppose(struct db *db, struct principal *principal, enum entity_kind kind,
                                const char *name, struct error *detail)
{
    struct entity entity;
    enum status status = entity_find(db, kind, name, &entity);

    entity_free(&entity);
    principal_free(principal);
    if (status == STATUS_NOT_FOUND)
        return s3_fail_plainly(detail, S3_NO_SUCH_ENTITY);
    S3_TRY(from_status(status, detail));
    if (kind == ENTITY_USER)
        return suppose_user(db, principal, &entity, detail);
    if (entity.is_disabled)
        return s3_fail(detail, S3_INVALID_ACCESS_KEY_ID, "The role is disabled.");
    suppose_session(principal, &entity);
    return principal_load(db, principal, 0, detail);
}

void principal_add_arn(const struct principal *principal, struct text *out)
{
    if (principal->kind == PRINCIPAL_USER)
        arn_add_entity(out, ENTITY_USER, principal->standing.path, principal->user);
    else if (principal->kind == PRINCIPAL_ROLE)
        text_printf(out, SESSION_ARN_PREFIX "%s/%s", principal->session->role_name,
                    principal->session->name);
}

void principal_add_id(const struct principal *principal, struct text *out)
{
    if (principal->kind == PRINCIPAL_USER)
        text_add(out, principal->standing.is_owner ? principal->user : principal->standing.id);
    else if (principal->kind == PRINCIPAL_ROLE)
        text_printf(out, "%s:%s", principal->session->role_id, principal->session->name);
}

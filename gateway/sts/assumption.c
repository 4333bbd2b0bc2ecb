#include "gateway/sts/assumption.h"

#include "common/base/util.h"
#include "common/catalog/identity/entity_ids.h"
#include "gateway/access/call.h"
#include "gateway/access/policy/arn.h"
#include "gateway/access/policy/builtin.h"
#include "gateway/access/policy/policy.h"
#include "gateway/s3/xml/xml.h"
#include "gateway/sts/credentials.h"

#define BUILTIN_ARN PRINCIPAL_PREFIX "aws:policy/"
/* What MinIO's users give to a client that insists on a role. */
#define PLACEHOLDER_ARN "arn:xxx:xxx:xxx:xxxx"
#define NAME_CHARACTERS "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789_+=,.@-"

enum {
    DEFAULT_DURATION_S = 3600,
    CHAINED_MAX_S = 3600,
    ROLE_SESSION_MAX_S = 12 * 3600,
    ARN_MAX_LENGTH = 2048,
    SESSION_NAME_MAX_LENGTH = 64,
    EXTERNAL_ID_MAX_LENGTH = 1224,
    POLICY_MAX_CHARACTERS = 2048
};

/* The /PATH/NAME of this account's arn:aws:iam::ACCOUNT:`kind`/PATH/NAME, or NULL. */
static const char *path_in(const char *arn, const char *kind)
{
    if (strlen(arn) > ARN_MAX_LENGTH ||
        strncmp(arn, PRINCIPAL_PREFIX, strlen(PRINCIPAL_PREFIX)) != 0)
        return NULL;
    arn += strlen(PRINCIPAL_PREFIX);
    if (strncmp(arn, ACCOUNT_ID, strlen(ACCOUNT_ID)) == 0)
        arn += strlen(ACCOUNT_ID);
    if (arn[0] != ':' || strncmp(arn + 1, kind, strlen(kind)) != 0)
        return NULL;
    arn += 1 + strlen(kind);
    return arn[0] == '/' && strrchr(arn, '/')[1] ? arn : NULL;
}

static char *name_in(const char *arn)
{
    return strrchr(arn, '/') + 1;
}

static const char *policy_arn(const struct aws_call *call, size_t index)
{
    return parameter_member(&call->parameters, "PolicyArns", index, "arn");
}

static bool is_builtin(const char *arn)
{
    return strncmp(arn, BUILTIN_ARN, strlen(BUILTIN_ARN)) == 0;
}

static enum s3_error check_word(struct aws_call *call, const char *name, const char *characters,
                                size_t max_length)
{
    const char *value = aws_parameter(call, name);
    size_t length = value ? strspn(value, characters) : 0;

    if (!value || (value[length] == '\0' && length >= 2 && length <= max_length))
        return S3_OK;
    return s3_fail(&call->detail, S3_VALIDATION_ERROR,
                   "%s must be 2 to %zu letters, digits and %s characters.", name, max_length,
                   strchr(characters, '_'));
}

static enum s3_error check_policies(struct aws_call *call)
{
    const char *document = aws_parameter(call, "Policy");
    size_t count = parameter_member_count(&call->parameters, "PolicyArns"), characters = 0;

    if (count > SESSION_MAX_POLICIES)
        return s3_fail(&call->detail, S3_VALIDATION_ERROR, "PolicyArns has at most %d members.",
                       SESSION_MAX_POLICIES);
    for (size_t i = 0; i < count; i++) {
        if (!is_builtin(policy_arn(call, i)) && !path_in(policy_arn(call, i), "policy"))
            return s3_fail(&call->detail, S3_VALIDATION_ERROR,
                           "%.200s is not the ARN of a policy of this account.",
                           policy_arn(call, i));
    }
    if (!document)
        return S3_OK;

    for (const char *c = document; *c; c++)
        characters += (*c & 0xc0) != 0x80;
    if (characters == 0 || characters > POLICY_MAX_CHARACTERS)
        return s3_fail(&call->detail, S3_VALIDATION_ERROR, "Policy must have 1 to %d characters.",
                       POLICY_MAX_CHARACTERS);
    return policy_validate(POLICY_FOR_IDENTITY, bytes_of_string(document), NULL, &call->detail);
}

enum s3_error assumption_begin(struct aws_call *call, size_t state_size, void (*release)(void *))
{
    struct assumption *assumption = aws_state_new(call, state_size, release);
    Sts__Session *session = &assumption->session;

    sts__session__init(session);
    assumption->role_arn = aws_parameter(call, "RoleArn");
    assumption->is_own_session =
        principal_is_signed(&call->caller) &&
        (!assumption->role_arn || strcmp(assumption->role_arn, PLACEHOLDER_ARN) == 0);
    if (assumption->is_own_session)
        assumption->role_arn = NULL;
    if (assumption->role_arn && !path_in(assumption->role_arn, "role"))
        return s3_fail(&call->detail, S3_VALIDATION_ERROR,
                       "RoleArn must be like " ACCOUNT_PREFIX "role/NAME.");
    if (assumption->role_arn)
        assumption->role_name = name_in(assumption->role_arn);

    assumption->duration_s = DEFAULT_DURATION_S;
    S3_TRY(parameter_number(&call->parameters, "DurationSeconds", SESSION_MIN_S, ROLE_SESSION_MAX_S,
                            &assumption->duration_s, &call->detail));
    S3_TRY(check_word(call, "RoleSessionName", NAME_CHARACTERS, SESSION_NAME_MAX_LENGTH));
    S3_TRY(check_word(call, "ExternalId", NAME_CHARACTERS ":/", EXTERNAL_ID_MAX_LENGTH));
    S3_TRY(check_policies(call));
    if (aws_parameter(call, "RoleSessionName"))
        session->name = (char *)aws_parameter(call, "RoleSessionName");
    return S3_OK;
}

void assumption_release(void *arg)
{
    struct assumption *assumption = arg;

    for (size_t i = 0; i < assumption->offered_count; i++)
        free(assumption->offered_groups[i]);
    free(assumption->offered_groups);
    claims_free(&assumption->claims);
    entity_free(&assumption->role);
}

void assumption_offer_group(struct assumption *assumption, const char *prefix, const char *name)
{
    if (name[0] && name[strspn(name, NAME_CHARACTERS)] == '\0')
        *ARRAY_PUSH(assumption->offered_groups, assumption->offered_count) =
            xasprintf("%s%s", prefix ? prefix : "", name);
}

static void lend_claims(struct assumption *assumption)
{
    assumption->session.claims = assumption->claims.items;
    assumption->session.n_claims = assumption->claims.count;
}

struct principal assumption_federated_caller(struct assumption *assumption)
{
    lend_claims(assumption);
    return (struct principal){.kind = PRINCIPAL_FEDERATED, .session = &assumption->session};
}

bool assumption_is_allowed(struct aws_call *call, const struct principal *caller)
{
    const struct assumption *assumption = call->state;
    const struct entity *role = &assumption->role;
    const struct context_key keys[] = {{"sts:RoleSessionName", assumption->session.name},
                                       {"sts:ExternalId", aws_parameter(call, "ExternalId")}};
    char *action = xasprintf("sts:%s", call->action->name);
    char *arn = xasprintf(ACCOUNT_PREFIX "role%s%s", role->path, role->name);
    const struct access_call query = {.principal = caller,
                                      .head = call->head,
                                      .credentials = &call->credentials,
                                      .now_ms = call->began_ms,
                                      .action = action,
                                      .resource = arn,
                                      .resource_tags = role->tags,
                                      .keys = keys,
                                      .key_count = keys[1].value ? 2 : 1,
                                      .trust_policy = role->document};
    bool is_allowed = access_check_call(&query, &call->detail) == S3_OK;

    free(action);
    free(arn);
    return is_allowed;
}

/* One answer for every cause, so that it tells nobody which roles there are. */
static enum s3_error deny(struct aws_call *call, const struct principal *caller)
{
    const struct assumption *assumption = call->state;
    struct text who = {0};

    if (caller->kind == PRINCIPAL_FEDERATED)
        text_printf(&who, "%s, from %s,", caller->session->subject, caller->session->provider);
    else
        principal_add_arn(caller, &who);
    s3_fail(&call->detail, S3_ACCESS_DENIED,
            "%.250s is not authorized to perform sts:%s on the role %.64s. The role must exist, be "
            "enabled and trust the caller, and the caller's own policies must allow it.",
            text_string(&who), call->action->name, assumption->role_name);
    text_free(&who);
    return S3_ACCESS_DENIED;
}

static enum s3_error find_role(struct db *db, struct aws_call *call, const struct principal *caller)
{
    struct assumption *assumption = call->state;
    struct entity *role = &assumption->role;

    entity_free(role);
    enum status status = entity_find(db, ENTITY_ROLE, assumption->role_name, role);
    if (status != STATUS_NOT_FOUND)
        S3_TRY(aws_from_status(call, status));
    if (status == STATUS_NOT_FOUND || role->is_disabled ||
        (assumption->role_arn && !arn_has_path_of(assumption->role_arn, role)) ||
        !assumption_is_allowed(call, caller))
        return deny(call, caller);

    if (caller->kind == PRINCIPAL_ROLE && assumption->duration_s > CHAINED_MAX_S)
        return s3_fail(&call->detail, S3_VALIDATION_ERROR,
                       "The requested DurationSeconds exceeds the 1 hour session limit for roles "
                       "assumed by role chaining.");
    if (assumption->duration_s > (uint64_t)MAX(role->max_session_s, DEFAULT_DURATION_S))
        return s3_fail(&call->detail, S3_VALIDATION_ERROR,
                       "The requested DurationSeconds exceeds the MaxSessionDuration set for this "
                       "role.");
    return S3_OK;
}

static Sts__Reference *refer(struct named_id *place, char *name, const char *id)
{
    sts__reference__init(&place->reference);
    string_copy(place->id, sizeof place->id, id);
    place->reference.name = name;
    place->reference.id = place->id;
    return &place->reference;
}

static enum s3_error find_policies(struct db *db, struct aws_call *call)
{
    struct assumption *assumption = call->state;
    size_t count = parameter_member_count(&call->parameters, "PolicyArns");

    for (size_t i = 0; i < count; i++) {
        const char *arn = policy_arn(call, i);
        char id[ENTITY_ID_SIZE] = "";
        enum status status;

        if (is_builtin(arn))
            status = builtin_policy_find(arn + strlen(BUILTIN_ARN)) ? STATUS_OK : STATUS_NOT_FOUND;
        else
            status = entity_id_find(db, ENTITY_POLICY, name_in(arn), id);
        if (status == STATUS_NOT_FOUND)
            return s3_fail(&call->detail, S3_MALFORMED_POLICY, "The policy %.200s does not exist.",
                           arn);
        S3_TRY(aws_from_status(call, status));
        assumption->policy_list[i] = refer(&assumption->policies[i], name_in(arn), id);
    }
    return S3_OK;
}

static bool has_group(const Sts__Session *session, const char *id)
{
    for (size_t i = 0; i < session->n_groups; i++) {
        if (strcmp(session->groups[i]->id, id) == 0)
            return true;
    }
    return false;
}

/* One that were left out might be the one with a Deny, so too many are an error. */
static enum s3_error find_groups(struct db *db, struct aws_call *call)
{
    struct assumption *assumption = call->state;
    Sts__Session *session = &assumption->session;

    session->groups = assumption->group_list;
    session->n_groups = 0;
    for (size_t i = 0; i < assumption->offered_count; i++) {
        char *name = assumption->offered_groups[i], id[ENTITY_ID_SIZE];
        enum status status = entity_id_find(db, ENTITY_GROUP, name, id);

        if (status == STATUS_NOT_FOUND || (status == STATUS_OK && has_group(session, id)))
            continue;
        S3_TRY(aws_from_status(call, status));
        if (session->n_groups == SESSION_MAX_GROUPS)
            return s3_fail(&call->detail, S3_IDP_REJECTED_CLAIM,
                           "The caller is in more than %d of this cluster's groups.",
                           SESSION_MAX_GROUPS);
        session->groups[session->n_groups] =
            refer(&assumption->groups[session->n_groups], name, id);
        session->n_groups++;
    }
    return S3_OK;
}

enum s3_error assumption_grant(struct db *db, struct aws_call *call, const struct principal *caller)
{
    const struct assumption *assumption = call->state;

    for (size_t i = 0; i < assumption->offered_count; i++)
        entity_id_prefetch(db, ENTITY_GROUP, assumption->offered_groups[i]);
    for (size_t i = 0; policy_arn(call, i); i++)
        entity_id_prefetch(db, ENTITY_POLICY, name_in(policy_arn(call, i)));
    if (!assumption->is_own_session)
        S3_TRY(find_role(db, call, caller));
    S3_TRY(find_policies(db, call));
    return find_groups(db, call);
}

enum s3_error assumption_issue(struct aws_call *call)
{
    struct assumption *assumption = call->state;
    Sts__Session *session = &assumption->session;

    /* Only now: they limit the new session, and not the caller who asks for it. */
    if (aws_parameter(call, "Policy"))
        session->policy = (char *)aws_parameter(call, "Policy");
    session->policies = assumption->policy_list;
    session->n_policies = parameter_member_count(&call->parameters, "PolicyArns");

    if (assumption->is_own_session)
        return credentials_issue(call, session, assumption->duration_s);

    lend_claims(assumption);
    session->role_id = assumption->role.id;
    session->role_name = assumption->role.name;
    S3_TRY(credentials_issue(call, session, assumption->duration_s));

    char *id = xasprintf("%s:%s", session->role_id, session->name);
    char *arn = xasprintf(SESSION_ARN_PREFIX "%s/%s", session->role_name, session->name);
    xml_open(&call->result, "AssumedRoleUser");
    xml_add(&call->result, "AssumedRoleId", id);
    xml_add(&call->result, "Arn", arn);
    xml_close(&call->result, "AssumedRoleUser");
    free(id);
    free(arn);
    return S3_OK;
}

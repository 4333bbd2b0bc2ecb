#include "gateway/sts/sts.h"

#include <unistd.h>

#include "common/base/util.h"
#include "gateway/access/policy/arn.h"
#include "gateway/s3/xml/xml.h"
#include "gateway/sts/assumption.h"
#include "gateway/sts/credentials.h"
#include "gateway/sts/directory.h"
#include "gateway/sts/handlers.h"
#include "gateway/sts/issuers.h"

enum {
    USER_SESSION_DEFAULT_S = 12 * 3600,
    USER_SESSION_MAX_S = 36 * 3600
};

static enum s3_error handle_get_caller_identity(struct aws_call *call)
{
    struct text arn = {0}, id = {0};

    if (principal_is_root(&call->caller)) {
        text_add(&arn, ACCOUNT_ARN);
        text_add(&id, ACCOUNT_ID);
    } else {
        principal_add_arn(&call->caller, &arn);
        principal_add_id(&call->caller, &id);
    }
    xml_add(&call->result, "Arn", text_string(&arn));
    xml_add(&call->result, "UserId", text_string(&id));
    xml_add(&call->result, "Account", ACCOUNT_ID);
    text_free(&arn);
    text_free(&id);
    return aws_reply(call);
}

/* A user's own session needs no right, since it has the policies of their key. */
static enum s3_error check_own_session(struct aws_call *call, const char *action)
{
    if (call->caller.session)
        return s3_fail(&call->detail, S3_ACCESS_DENIED,
                       "Cannot call GetSessionToken, or AssumeRole without a RoleArn, with session "
                       "credentials.");
    return access_check_not_denied(&(struct access_call){.principal = &call->caller,
                                                         .head = call->head,
                                                         .credentials = &call->credentials,
                                                         .now_ms = call->began_ms,
                                                         .action = action},
                                   &call->detail);
}

static enum s3_error handle_get_session_token(struct aws_call *call)
{
    Sts__Session session = STS__SESSION__INIT;
    uint64_t duration_s = USER_SESSION_DEFAULT_S;

    S3_TRY(check_own_session(call, "sts:GetSessionToken"));
    S3_TRY(parameter_number(&call->parameters, "DurationSeconds", SESSION_MIN_S, USER_SESSION_MAX_S,
                            &duration_s, &call->detail));
    session.access_key = call->caller.key.id;
    session.access_key_created_ms = call->caller.key.created_ms;
    S3_TRY(credentials_issue(call, &session, duration_s));
    return aws_reply(call);
}

static enum s3_error grant_to_caller(struct db *db, struct aws_call *call)
{
    return assumption_grant(db, call, &call->caller);
}

/* Each role is listed once, so a role may be assumed from itself again and again. */
static size_t list_earlier_roles(const Sts__Session *earlier, Sts__Reference *last,
                                 Sts__Reference *roles[SESSION_MAX_EARLIER_ROLES + 1])
{
    size_t count = 0;

    *last = (Sts__Reference)STS__REFERENCE__INIT;
    last->name = earlier->role_name;
    last->id = earlier->role_id;
    for (size_t i = 0; i < earlier->n_earlier_roles; i++) {
        if (strcmp(earlier->earlier_roles[i]->id, last->id) != 0)
            roles[count++] = earlier->earlier_roles[i];
    }
    if (last->id[0])
        roles[count++] = last;
    return count;
}

/* A role's session ends with whatever its caller came from, and is still known by their claims. */
static enum s3_error reply_to_caller(struct aws_call *call)
{
    struct assumption *assumption = call->state;
    const Sts__Session *earlier = call->caller.session;
    Sts__Session *session = &assumption->session;
    Sts__Reference last, *roles[SESSION_MAX_EARLIER_ROLES + 1];

    session->access_key = call->caller.key.id;
    session->access_key_created_ms = call->caller.key.created_ms;
    if (earlier) {
        session->provider = earlier->provider;
        session->provider_id = earlier->provider_id;
        session->subject = earlier->subject;
        session->n_earlier_roles = list_earlier_roles(earlier, &last, roles);
        session->earlier_roles = roles;
        for (size_t i = 0; i < earlier->n_claims; i++) {
            for (size_t j = 0; j < earlier->claims[i]->n_values; j++)
                claims_add(&assumption->claims, earlier->claims[i]->name,
                           earlier->claims[i]->values[j]);
        }
    }
    if (session->n_earlier_roles > SESSION_MAX_EARLIER_ROLES)
        return s3_fail(&call->detail, S3_VALIDATION_ERROR,
                       "A role can be assumed through at most %d others.",
                       SESSION_MAX_EARLIER_ROLES);
    S3_TRY(assumption_issue(call));
    return aws_reply(call);
}

/* Without a role it is MinIO's GetSessionToken, which takes session policies. */
static enum s3_error check_role_parameters(struct aws_call *call)
{
    const struct assumption *assumption = call->state;

    if (!assumption->is_own_session)
        return aws_parameter(call, "RoleSessionName") ? S3_OK
                                                      : s3_fail(&call->detail, S3_VALIDATION_ERROR,
                                                                "RoleArn needs a RoleSessionName.");
    if (aws_parameter(call, "ExternalId"))
        return s3_fail(&call->detail, S3_VALIDATION_ERROR, "ExternalId needs a RoleArn.");
    S3_TRY(check_own_session(call, "sts:GetSessionToken"));
    return check_own_session(call, "sts:AssumeRole");
}

static enum s3_error handle_assume_role(struct aws_call *call)
{
    S3_TRY(assumption_begin(call, sizeof(struct assumption), assumption_release));
    S3_TRY(check_role_parameters(call));
    return aws_read(call, grant_to_caller, reply_to_caller);
}

#define LIMITS "DurationSeconds Policy PolicyArns[].arn"

static const struct aws_action actions[] = {
    {"AssumeRole", handle_assume_role, .optional = "RoleArn RoleSessionName ExternalId " LIMITS,
     .flags = AWS_AUDITED},
    {"AssumeRoleWithLDAPIdentity", handle_assume_role_with_ldap_identity,
     "LDAPUsername LDAPPassword", "RoleArn " LIMITS, .flags = AWS_UNSIGNED | AWS_AUDITED},
    {"AssumeRoleWithWebIdentity", handle_assume_role_with_web_identity,
     "RoleArn RoleSessionName WebIdentityToken", LIMITS, .flags = AWS_UNSIGNED | AWS_AUDITED},
    {"GetCallerIdentity", .handle = handle_get_caller_identity},
    {"GetSessionToken", handle_get_session_token, .optional = "DurationSeconds",
     .flags = AWS_AUDITED},
    {0},
};

const struct aws_service sts_service = {
    "sts", "2011-06-15", "https://sts.amazonaws.com/doc/2011-06-15/", OPERATION_STS, actions};

enum status sign_on_start(const struct config *config, struct sign_on **sign_on,
                          struct error *error)
{
    struct directory *directory;

    if (config->oidc.ca_file && access(config->oidc.ca_file, R_OK) != 0)
        return error_errno(error, "cannot read %s, the oidc.ca_file", config->oidc.ca_file);
    TRY(directory_new(config, &directory, error));
    *sign_on = xmalloc(sizeof **sign_on);
    **sign_on = (struct sign_on){issuers_new(config), directory};
    return STATUS_OK;
}

void sign_on_stop(struct sign_on *sign_on)
{
    issuers_free(sign_on->issuers);
    directory_free(sign_on->directory);
    free(sign_on);
}

#include "gateway/access/call.h"

#include "gateway/access/policy/call_action.h"

static bool is_of(const char *action, const char *service)
{
    return strncmp(action, service, strlen(service)) == 0;
}

/* These end in a key or a policy that outlasts, and can outgrow, whoever made it. */
static bool can_grant(const char *action)
{
    return (is_of(action, "iam:") && !call_action_only_reads(action)) ||
           strcmp(action, "admin:CreateKey") == 0;
}

/* What no policy can lift; or REASON_ALLOW. KMS is used only on behalf of an S3 request, which the
 * key's limits have already passed. */
static enum reason judge_credentials(const struct principal *principal, const char *action)
{
    const struct access_key *key = &principal->key;

    if (is_of(action, "kms:"))
        return REASON_ALLOW;
    if (key->buckets[0] || (principal_is_limited(principal) && is_of(action, "sts:AssumeRole")))
        return REASON_WOULD_WIDEN;
    if (key->read_only && !call_action_only_reads(action))
        return REASON_READ_ONLY_KEY;
    if (principal->kind == PRINCIPAL_USER && principal->session &&
        (is_of(action, "iam:") || can_grant(action)))
        return REASON_SESSION_OF_USER;
    return principal_is_limited(principal) && can_grant(action) ? REASON_WOULD_WIDEN : REASON_ALLOW;
}

static enum reason standing_for(const struct access_call *call)
{
    if (call->principal->key.admin)
        return REASON_ADMIN;
    return call->is_open_to_owners && call->principal->standing.is_owner ? REASON_OWNER
                                                                         : REASON_NOTHING_ALLOWS;
}

static struct access_query query_of(const struct access_call *call)
{
    return (struct access_query){.head = call->head,
                                 .credentials = call->credentials,
                                 .principal = call->principal,
                                 .now_ms = call->now_ms,
                                 .call_action = call->action,
                                 .call_resource = call->resource,
                                 .keys = call->keys,
                                 .key_count = call->key_count};
}

struct decision access_decide_call(const struct access_call *call)
{
    struct access_query query = query_of(call);
    bool needs_trust = is_of(call->action, "sts:AssumeRole");
    enum reason reason = judge_credentials(call->principal, call->action);

    if (!principal_is_signed(call->principal) || !call_action_find(call->action))
        reason = REASON_NOTHING_ALLOWS;
    if (reason != REASON_ALLOW)
        return (struct decision){reason, .action = call->action};

    json_auto_t *tags = call->resource_tags ? json_loads(call->resource_tags, 0, NULL) : NULL;
    query.resource_tags = tags;

    struct rulings rulings =
        rulings_gather(&query, bytes_of_string(call->trust_policy ? call->trust_policy : ""));
    if (needs_trust && !rulings.denial.effect && !rulings.resource.effect)
        return (struct decision){REASON_NOT_TRUSTED, .action = call->action};
    return rulings_decide(&query, &rulings, standing_for(call));
}

enum s3_error access_check_call(const struct access_call *call, struct error *detail)
{
    struct decision decision = access_decide_call(call);

    return decision_enforce(&decision, call->principal, detail);
}

struct decision access_decide_not_denied(const struct access_call *call)
{
    const struct access_query query = query_of(call);
    struct rulings rulings = rulings_gather(&query, bytes_of_string(""));

    return (struct decision){rulings.denial.effect ? REASON_DENY : REASON_NEEDS_NO_RIGHT,
                             .action = call->action, .by = rulings.denial};
}

enum s3_error access_check_not_denied(const struct access_call *call, struct error *detail)
{
    struct decision decision = access_decide_not_denied(call);

    return decision_enforce(&decision, call->principal, detail);
}

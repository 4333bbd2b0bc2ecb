#include "gateway/access/decision.h"

#include "common/base/util.h"
#include "gateway/access/policy/condition_keys.h"
#include "gateway/access/policy/policy.h"

/* ListBuckets has no bucket, and AWS matches it with this too. */
static void add_resource(const struct access_query *query, struct text *out)
{
    if (query->call_action) {
        text_add(out, query->call_resource ? query->call_resource : "*");
        return;
    }
    text_add(out, RESOURCE_PREFIX);
    text_add(out, query->action == ACTION_LIST_ALL_MY_BUCKETS ? "*" : query->bucket->name);
    if (action_has_key(query->action)) {
        text_add_char(out, '/');
        text_append(out, query->object_key.data, query->object_key.length);
    }
}

static void gather_held(const struct access_query *query, struct bytes resource,
                        struct rulings *rulings)
{
    const struct principal *principal = query->principal;

    for (size_t i = 0; i < principal->policy_count && !rulings->denial.effect; i++) {
        const struct held_policy *held = &principal->policies[i];
        struct ruling ruling = policy_evaluate(held->policy, query, resource);

        ruling.held = held;
        if (ruling.effect == EFFECT_DENY)
            rulings->denial = ruling;
        else if (ruling.effect == EFFECT_NONE)
            continue;
        else if (held->use == USE_KEY_LIMIT)
            rulings->is_beyond_key_policy = false;
        else if (held->use == USE_SESSION_LIMIT)
            rulings->is_beyond_session_policy = false;
        else if (!rulings->identity.effect)
            rulings->identity = ruling;
    }
}

static void gather_resource(const struct access_query *query, struct bytes resource,
                            struct bytes document, struct rulings *rulings)
{
    const struct policy *policy =
        query->call_action ? policy_cached(POLICY_FOR_TRUST, document, NULL)
                           : policy_cached(POLICY_FOR_BUCKET, document, query->bucket->name);
    struct ruling ruling = policy_evaluate(policy, query, resource);

    if (ruling.effect == EFFECT_DENY)
        rulings->denial = ruling;
    else
        rulings->resource = ruling;
}

struct rulings rulings_gather(const struct access_query *query, struct bytes document)
{
    const struct principal *principal = query->principal;
    struct rulings rulings = {.is_beyond_key_policy = principal->has_key_limit,
                              .is_beyond_session_policy = principal_has_session_limit(principal)};

    if (!principal->policy_count && !document.length)
        return rulings;

    struct access_budget budget = {0};
    struct access_query budgeted = *query;
    struct text arn = {0};

    if (!budgeted.budget)
        budgeted.budget = &budget;
    add_resource(query, &arn);
    gather_held(&budgeted, bytes_of(arn.data, arn.length), &rulings);
    if (document.length && !rulings.denial.effect)
        gather_resource(&budgeted, bytes_of(arn.data, arn.length), document, &rulings);
    text_free(&arn);
    return rulings;
}

struct decision rulings_decide(const struct access_query *query, const struct rulings *rulings,
                               enum reason standing)
{
    struct decision decision = {.action = query->call_action ? query->call_action
                                                             : action_traits[query->action].name,
                                .is_on_role = query->call_action != NULL};

    /* As in AWS, what a bucket gives to a role's session itself is not the role's to limit. */
    bool is_given_to_session = !query->call_action && query->principal->kind == PRINCIPAL_ROLE &&
                               rulings->resource.fit == FIT_SESSION;

    if (rulings->denial.effect) {
        decision.reason = REASON_DENY;
        decision.by = rulings->denial;
    } else if (rulings->is_beyond_key_policy) {
        decision.reason = REASON_BEYOND_KEY_POLICY;
    } else if (rulings->is_beyond_session_policy && !is_given_to_session) {
        decision.reason = REASON_BEYOND_SESSION_POLICY;
    } else if (rulings->resource.fit >= FIT_NAME) {
        decision.reason = REASON_ALLOW;
        decision.by = rulings->resource;
    } else if (rulings->identity.effect) {
        decision.reason = REASON_ALLOW;
        decision.by = rulings->identity;
    } else {
        decision.reason = standing;
    }
    return decision;
}

void decision_name_policy(const struct decision *decision, const struct principal *principal,
                          struct text *out)
{
    static const char *const kinds[] = {
        [ENTITY_USER] = "user", [ENTITY_GROUP] = "group", [ENTITY_ROLE] = "role"};
    const struct held_policy *held = decision->by.held;

    if (!held) {
        text_add(out, decision->is_on_role ? "the role's trust policy" : "the bucket policy");
        return;
    }

    const char *name = principal->names.data + held->name;
    if (held->use == USE_KEY_LIMIT)
        text_add(out, "the access key's policy");
    else if (held->use == USE_SESSION_LIMIT)
        text_printf(out, "the session policy%s%s", name[0] ? " " : "", name);
    else
        text_printf(out, "the policy %s of the %s %s", name, kinds[held->holder_kind],
                    principal->names.data + held->holder);
}

static void explain_ruling(const struct decision *decision, const struct principal *principal,
                           struct text *out)
{
    const struct ruling *by = &decision->by;

    decision_name_policy(decision, principal, out);
    text_printf(out, " %s %s", by->effect == EFFECT_DENY ? "denies" : "allows", decision->action);
    if (!by->statement) {
        text_add(out, ", as this gateway cannot read it or it takes too long to evaluate");
        return;
    }
    text_printf(out, ", in statement %zu", by->statement);
    if (by->sid && by->sid[0]) {
        text_add(out, " (");
        text_add_printable(out, by->sid, strnlen(by->sid, POLICY_SHOWN_SID_BYTES));
        text_add_char(out, ')');
    }
}

/* The action follows those that end in a blank. */
static const char *const explanations[] = {
    [REASON_NOTHING_ALLOWS] = "nothing allows ",
    [REASON_READ_ONLY_KEY] = "the access key may only read",
    [REASON_OTHER_BUCKETS] = "the access key is limited to other buckets",
    [REASON_BEYOND_KEY_POLICY] = "the access key's policy does not allow ",
    [REASON_BEYOND_SESSION_POLICY] = "no session policy allows ",
    [REASON_OTHER_OWNER] = "the bucket has another owner",
    [REASON_UNSIGNED_COPY] = "a copy must be signed",
    [REASON_WOULD_WIDEN] = "a key or a session that has limits could shed them with ",
    [REASON_SESSION_OF_USER] = "a session from GetSessionToken may not use ",
    [REASON_SESSION] = "a session may not use ",
    [REASON_NOT_TRUSTED] = "the role's trust policy does not allow ",
    [REASON_ADMIN] = "an admin key may use ",
    [REASON_OWNER] = "as an owner, the user may use ",
    [REASON_ACL] = "an ACL grants ",
    [REASON_NEEDS_NO_RIGHT] = "no right is needed for ",
};

void decision_explain(const struct decision *decision, const struct principal *principal,
                      struct text *out)
{
    if (decision->reason == REASON_DENY || decision->reason == REASON_ALLOW) {
        explain_ruling(decision, principal, out);
        return;
    }
    text_add(out, explanations[decision->reason]);
    if (out->data[out->length - 1] == ' ')
        text_add(out, decision->action);
}

enum s3_error decision_enforce(const struct decision *decision, const struct principal *principal,
                               struct error *detail)
{
    if (decision_allows(decision))
        return S3_OK;

    /* A stranger learns nothing of what the bucket's policy says. */
    struct text why = {0};
    if (decision->reason == REASON_DENY && !decision->by.held) {
        decision_name_policy(decision, principal, &why);
        text_printf(&why, " denies %s", decision->action);
    } else {
        decision_explain(decision, principal, &why);
    }
    s3_fail(detail, S3_ACCESS_DENIED, "Access Denied: %s.", why.data);
    text_free(&why);
    return S3_ACCESS_DENIED;
}

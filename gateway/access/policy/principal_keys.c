/* To the policies of earlier releases, a user who may own buckets is an account whose id is their
 * name. Any other user, and every role, is as in AWS. */
#include "gateway/access/policy/principal_keys.h"

#include <jansson.h>
#include <strings.h>

#include "common/base/util.h"
#include "gateway/access/policy/arn.h"
#include "gateway/access/policy/pattern.h"
#include "gateway/http/date.h"

enum {
    JSON_BYTE_STEPS = 8
};

static void end_value(struct text *values)
{
    text_add_char(values, '\0');
}

static void add(struct text *values, const char *value)
{
    text_append(values, value, strlen(value) + 1);
}

static bool is_known(const struct principal *principal)
{
    return principal->kind == PRINCIPAL_USER || principal->kind == PRINCIPAL_ROLE;
}

static void read_anonymous(const struct access_query *query, const char *name, struct text *values)
{
    (void)name;
    if (!principal_is_signed(query->principal))
        add(values, "anonymous");
}

static void read_name(const struct access_query *query, struct text *values)
{
    if (query->principal->kind == PRINCIPAL_USER)
        add(values, query->principal->user);
}

static void read_id(const struct access_query *query, struct text *values)
{
    if (!is_known(query->principal))
        return;
    principal_add_id(query->principal, values);
    end_value(values);
}

/* Any user may be denied by name. */
static void read_other_ids(const struct access_query *query, const char *name, struct text *values)
{
    read_anonymous(query, name, values);
    if (!query->principal->standing.is_owner)
        read_name(query, values);
    if (principal_is_root(query->principal))
        add(values, ACCOUNT_ID);
}

static void read_account(const struct access_query *query, struct text *values)
{
    const struct principal *principal = query->principal;

    if (is_known(principal))
        add(values, principal->standing.is_owner ? principal->user : ACCOUNT_ID);
}

static void add_user_arn(const struct principal *principal, bool as_account, struct text *values)
{
    if (as_account)
        text_printf(values, PRINCIPAL_PREFIX "%s" PRINCIPAL_SUFFIX, principal->user);
    else
        principal_add_arn(principal, values);
    end_value(values);
}

/* As in AWS, a session has the ARN of its role. */
static void read_arn(const struct access_query *query, struct text *values)
{
    const struct principal *principal = query->principal;

    if (principal->kind == PRINCIPAL_USER) {
        add_user_arn(principal, principal->standing.is_owner, values);
    } else if (principal->kind == PRINCIPAL_ROLE) {
        arn_add_entity(values, ENTITY_ROLE, principal->standing.path,
                       principal->session->role_name);
        end_value(values);
    }
}

/* An owner has the second ARN only once IAM has given them a path, or a stored Deny of *user* would
 * come to match everybody. */
static void read_other_arn(const struct access_query *query, const char *name, struct text *values)
{
    const struct principal *principal = query->principal;
    const struct standing *user = &principal->standing;

    (void)name;
    if (principal->kind == PRINCIPAL_USER && (!user->is_owner || user->path))
        add_user_arn(principal, !user->is_owner, values);
}

static void read_type(const struct access_query *query, struct text *values)
{
    static const char *const types[] = {[PRINCIPAL_ANONYMOUS] = "Anonymous",
                                        [PRINCIPAL_USER] = "User",
                                        [PRINCIPAL_ROLE] = "AssumedRole",
                                        [PRINCIPAL_FEDERATED] = "WebIdentityUser"};

    add(values, query->principal->standing.is_owner ? "Account" : types[query->principal->kind]);
}

static void read_tag(const struct access_query *query, const char *name, struct text *values)
{
    const char *stored = query->principal->standing.tags;
    json_auto_t *tags = stored ? json_loads(stored, 0, NULL) : NULL;
    const char *key;
    json_t *value;

    json_object_foreach(tags, key, value) {
        if (strcasecmp(key, name) == 0 && json_is_string(value))
            add(values, json_string_value(value));
    }
}

static void read_issue_time(const struct access_query *query, struct text *values)
{
    if (is_known(query->principal) && query->principal->session)
        add(values, date_iso(query->principal->session->issued_ms).chars);
}

static void read_provider(const struct access_query *query, struct text *values)
{
    const Sts__Session *session = query->principal->session;

    if (!session || !session->provider[0])
        return;
    if (session->provider_id[0])
        arn_add_entity(values, ENTITY_PROVIDER, NULL, session->provider);
    else
        text_add(values, session->provider);
    end_value(values);
}

static void read_claim(const struct access_query *query, const char *name, struct text *values)
{
    const Sts__Session *session = query->principal->session;
    const Sts__Claim *claim = session ? session_claim(session, name) : NULL;

    for (size_t i = 0; claim && i < claim->n_values; i++)
        add(values, claim->values[i]);
}

const struct condition_key principal_keys[] = {
    {"aws:FederatedProvider", .read = read_provider},
    {"aws:PrincipalAccount", .read = read_account, .read_aliases = read_other_ids,
     .names_sender = true, .is_variable = true},
    {"aws:PrincipalArn", .read = read_arn, .read_aliases = read_other_arn, .is_principal_arn = true,
     .names_sender = true},
    {"aws:PrincipalTag/", .read_named = read_tag, .is_variable = true},
    {"aws:PrincipalType", .read = read_type, .choices = "Account, Anonymous, AssumedRole, User"},
    {"aws:TokenIssueTime", KEY_DATE, .read = read_issue_time},
    {"aws:userid", .read = read_id, .read_aliases = read_other_ids, .names_sender = true,
     .is_variable = true},
    {"aws:username", .read = read_name, .names_sender = true, .is_variable = true},
};

const size_t principal_key_count = ARRAY_SIZE(principal_keys);

const struct condition_key claim_key = {"a claim", .read_named = read_claim, .is_whole_name = true,
                                        .is_untyped = true, .is_variable = true};

bool key_is_claim(const char *name)
{
    static const char *const services[] = {"aws:", "iam:", "kms:", "s3:", "sts:"};
    static const char *const sources[] = {"jwt:", "ldap:", "localhost:"};
    const char *colon = strrchr(name, ':');

    /* A comma would begin a variable's default, which is not supported. */
    if (!colon || !colon[1] || strpbrk(name, " ,'${") || strstr(name, "://"))
        return false;
    for (size_t i = 0; i < ARRAY_SIZE(services); i++) {
        if (strncasecmp(name, services[i], strlen(services[i])) == 0)
            return false;
    }
    for (size_t i = 0; i < ARRAY_SIZE(sources); i++) {
        if (strncasecmp(name, sources[i], strlen(sources[i])) == 0)
            return true;
    }
    return name + strcspn(name, "./:") < colon;
}

size_t principal_search_steps(const struct principal *principal)
{
    return (principal->session ? principal->session->n_claims * MATCH_SETUP_STEPS : 0) +
           (principal->standing.tags ? strlen(principal->standing.tags) * JSON_BYTE_STEPS : 0);
}

bool principal_variable_is_known(const char *name)
{
    const char *argument;
    const struct condition_key *key = condition_key_find(name, &argument);

    return key && key->is_variable;
}

bool principal_variable_add(const struct principal *principal, const char *name, struct text *out,
                            size_t *steps)
{
    const struct access_query query = {.principal = principal};
    const char *argument;
    const struct condition_key *key = condition_key_find(name, &argument);
    struct text values = {0};

    if (!key || !key->is_variable)
        return false;
    if (key->read) {
        key->read(&query, &values);
    } else {
        key->read_named(&query, argument, &values);
        *steps += principal_search_steps(principal);
    }
    *steps += values.length;

    size_t length = strlen(text_string(&values));
    bool has_value =
        length > 0 && length + 1 == values.length && utf8_is_valid(values.data, length);
    if (has_value)
        text_append(out, values.data, length);
    text_free(&values);
    return has_value;
}

/* AWS's order of evaluation within one account. The bucket `b` and its object `k` belong to alice.
 * Policies are written with ' for ". */
#include "common/base/util.h"
#include "gateway/access/call.h"
#include "gateway/access/policy/arn.h"
#include "gateway/access/policy/builtin.h"
#include "gateway/access/policy/policy.h"
#include "tests/unit/support/parsed_head.h"

#define POLICY(statements) "{'Version':'2012-10-17','Statement':[" statements "]}"
#define SAYS(effect, action, resource, rest) \
    "{'Effect':'" effect "','Action':'" action "','Resource':'" resource "'" rest "}"
#define ALLOW(action, resource) POLICY(SAYS("Allow", action, resource, ""))
#define DENY(action, resource) POLICY(SAYS("Deny", action, resource, ""))
#define ALLOW_IF(condition) POLICY(SAYS("Allow", "*", "*", ",'Condition':{" condition "}"))
#define S3(path) "arn:aws:s3:::" path
#define ALL ALLOW("*", "*")
#define NONE DENY("*", "*")
#define OTHER ALLOW("s3:GetObject", S3("other/*"))
#define TO(effect, who) POLICY(SAYS(effect, "s3:*", S3("b*"), ",'Principal':{'AWS':'" who "'}"))
#define ALL_BUT(who) POLICY(SAYS("Deny", "s3:*", S3("b*"), ",'NotPrincipal':{'AWS':'" who "'}"))
#define EVERYONE_IF(effect, condition) \
    POLICY(SAYS(effect, "s3:*", S3("b*"), ",'Principal':'*','Condition':{" condition "}"))
#define TRUSTS(effect, kind, who, rest) \
    "{'Effect':'" effect "','Action':'sts:AssumeRole*','Principal':{'" kind "':'" who "'}" rest "}"
#define TRUST(kind, who) POLICY(TRUSTS("Allow", kind, who, ""))

#define USER_ARN ACCOUNT_PREFIX "user/staff/bob"
#define ROLE_ARN ACCOUNT_PREFIX "role/staff/job"
#define SESSION_ARN SESSION_ARN_PREFIX "job/run"

enum who {
    USER, /* bob, whom IAM made */
    OWNER,
    ADMIN,
    ROLE,
    SIGNED_ON, /* and has no role yet */
    USER_SESSION,
    NOBODY
};

struct scene {
    enum reason reason;
    enum who who;
    const char *identity;
    const char *group;
    const char *resource; /* the bucket's policy, or the trust policy */
    const char *session;
    const char *key_policy;
    struct access_key key;

    const char *call;   /* on the role; or else: */
    enum action action; /* ACTION_GET_OBJECT, unless it is set */
    const char *object_key;
    const char *object_owner;
    const char *object_acl; /* these two as headers */
    const char *headers;
    bool is_missing;
    bool is_remade; /* after the object was written */
    bool owns_bucket;

    const char *explanation; /* checked if it is there */
};

static char *json_of(const char *quoted)
{
    char *json = xstrdup(quoted ? quoted : "");

    for (char *c = json; (c = strchr(c, '\''));)
        *c = '"';
    return json;
}

static void hold(struct principal *principal, const char *quoted, enum policy_use use,
                 enum entity_kind holder_kind)
{
    if (!quoted)
        return;

    char *json = json_of(quoted);
    struct held_policy *held = ARRAY_PUSH(principal->policies, principal->policy_count);

    *held = (struct held_policy){.use = use, .holder_kind = holder_kind, .name = sizeof "h"};
    if (strcmp(quoted, "unreadable") != 0)
        ck_assert_s3(
            policy_parse(POLICY_FOR_IDENTITY, bytes_of_string(json), NULL, &held->policy, NULL),
            S3_OK);
    free(json);
}

static Sts__Session *session_for(const struct scene *scene)
{
    Sts__Session session = STS__SESSION__INIT;
    Sts__Claim claims[] = {STS__CLAIM__INIT, STS__CLAIM__INIT, STS__CLAIM__INIT};
    Sts__Claim *list[] = {&claims[0], &claims[1], &claims[2]};
    char *values[] = {"k", "*", "k", "ops"};
    uint8_t packed[1024];

    for (size_t i = 0; i < ARRAY_SIZE(claims); i++) {
        claims[i].name = (char *[]){"jwt:sub", "jwt:star", "jwt:groups"}[i];
        claims[i].values = &values[i];
        claims[i].n_values = i == 2 ? 2 : 1;
    }
    session.secret_key = "secret";
    session.policy = scene->session ? "held" : "";
    if (scene->who != USER_SESSION) {
        session.role_id = "AROAJOB";
        session.role_name = "job";
        session.name = "run";
        session.provider = "idp.example/realm";
        session.claims = list;
        session.n_claims = ARRAY_SIZE(claims);
    }
    return sts__session__unpack(NULL, sts__session__pack(&session, packed), packed);
}

static void cast(const struct scene *scene, struct principal *principal)
{
    static const char *const users[] = {"bob", "alice", "root", "", "", "bob", ""};
    static const enum principal_kind kinds[] = {
        PRINCIPAL_USER,      PRINCIPAL_USER, PRINCIPAL_USER,     PRINCIPAL_ROLE,
        PRINCIPAL_FEDERATED, PRINCIPAL_USER, PRINCIPAL_ANONYMOUS};

    *principal = (struct principal){kinds[scene->who], .key = scene->key,
                                    .has_key_limit = scene->key_policy};
    string_copy(principal->user, sizeof principal->user, users[scene->who]);
    principal->key.admin |= scene->who == ADMIN;
    principal->standing = (struct standing){
        "AIDABOB", .is_owner = scene->who == OWNER || scene->who == ADMIN,
        .remade_ms = scene->is_remade, .path = scene->who == OWNER ? NULL : xstrdup("/staff/"),
        .tags = xstrdup("{\"Team\": \"k\"}")};
    if (scene->who >= ROLE && scene->who != NOBODY)
        principal->session = session_for(scene);
    text_append(&principal->names, "h\0p", sizeof "h\0p");
    hold(principal, scene->identity, USE_IDENTITY, scene->who == ROLE ? ENTITY_ROLE : ENTITY_USER);
    hold(principal, scene->group, USE_IDENTITY, ENTITY_GROUP);
    hold(principal, scene->session, USE_SESSION_LIMIT, ENTITY_USER);
    hold(principal, scene->key_policy, USE_KEY_LIMIT, ENTITY_KEY);
}

static struct decision decide_for_s3(const struct scene *scene, const struct principal *principal,
                                     char *bucket_policy)
{
    struct bucket_settings settings = {0};
    struct bucket bucket = {.name = "b", .owner = "alice"};
    Object__Record object = OBJECT__RECORD__INIT;
    struct text stored = {0};
    struct acl acl;

    if (scene->owns_bucket)
        string_copy(bucket.owner, sizeof bucket.owner, principal_owner(principal));
    settings.values[SETTING_POLICY] = (struct text){bucket_policy, strlen(bucket_policy), 0};
    object.owner = scene->object_owner ? (char *)scene->object_owner : bucket.owner;
    acl_from_headers(&acl, parsed_head("PUT /", scene->object_acl ? scene->object_acl : ""),
                     object.owner, bucket.owner, NULL);
    acl_pack(&acl, object.owner, &stored);
    object.acl = (ProtobufCBinaryData){stored.length, (uint8_t *)stored.data};

    struct decision decision = access_decide(&(struct access_query){
        .action = scene->action ? scene->action : ACTION_GET_OBJECT,
        .head = parsed_head("PUT /", scene->headers ? scene->headers : ""),
        .credentials = &(struct credentials){.kind = AUTH_V4_HEADER},
        .principal = principal,
        .bucket = &bucket,
        .settings = &settings,
        .object_key = bytes_of_string(scene->object_key ? scene->object_key : "k"),
        .object = scene->is_missing ? NULL : &object});
    text_free(&stored);
    return decision;
}

static void check_scene(const struct scene *scene)
{
    static const struct context_key keys[] = {{"sts:ExternalId", "x"}};
    char *document = json_of(scene->resource);
    struct principal principal;
    struct text why = {0};

    cast(scene, &principal);

    struct decision decision =
        scene->call
            ? access_decide_call(&(struct access_call){&principal, parsed_head("POST /", ""),
                                                       &(struct credentials){0}, 0, scene->call,
                                                       ROLE_ARN, keys, 1, .trust_policy = document})
            : decide_for_s3(scene, &principal, document);
    decision_explain(&decision, &principal, &why);
    ck_assert_msg(decision.reason == scene->reason, "%s", why.data);
    if (scene->explanation)
        ck_assert_str_eq(why.data, scene->explanation);
    else /* or a mistake in the scene's policy would pass for a Deny */
        ck_assert(decision.reason != REASON_DENY || decision.by.statement);
    text_free(&why);
    principal_free(&principal);
    free(document);
}

#define PUT .action = ACTION_PUT_OBJECT
#define MAKE .action = ACTION_CREATE_BUCKET
#define PUBLIC "x-amz-acl: public-read\n"

static const struct scene order[] = {
    /* Nothing is allowed by default. */
    {REASON_NOTHING_ALLOWS, .who = USER},
    {REASON_NOTHING_ALLOWS, .who = ROLE},
    {REASON_NOTHING_ALLOWS, USER, MAKE},
    {REASON_NOTHING_ALLOWS, USER, .identity = OTHER, .group = OTHER},

    /* A Deny in any policy wins over every Allow. */
    {REASON_DENY, USER, NONE, ALL, TO("Allow", "bob"), .key_policy = ALL},
    {REASON_DENY, USER, ALL, NONE, TO("Allow", "bob"), .key_policy = ALL},
    {REASON_DENY, USER, ALL, ALL, TO("Deny", "bob"), .key_policy = ALL},
    {REASON_DENY, USER, ALL, ALL, TO("Allow", "bob"), .key_policy = NONE},
    {REASON_DENY, ROLE, ALL, ALL, TO("Allow", SESSION_ARN), .session = NONE},
    {REASON_DENY, ROLE, NONE, .resource = TO("Allow", SESSION_ARN)},
    {REASON_DENY, ROLE, ALL, .resource = TO("Deny", ROLE_ARN)},
    {REASON_DENY, ROLE, ALL, .resource = TO("Deny", SESSION_ARN)},
    {REASON_DENY, ROLE, ALL, .resource = TO("Deny", ACCOUNT_ARN)},
    {REASON_DENY, OWNER, .resource = TO("Deny", ACCOUNT_ID)},
    {REASON_DENY, OWNER, .identity = NONE},
    {REASON_DENY, OWNER, NONE, MAKE},
    {REASON_DENY, ADMIN, .group = NONE},
    {REASON_DENY, USER, NONE, .object_acl = PUBLIC},
    {REASON_DENY, USER, NONE, ALL, .is_missing = true},
    {REASON_DENY, USER, ALL, "unreadable",
     .explanation = "the policy p of the group h denies s3:GetObject, as this gateway cannot read "
                    "it or it takes too long to evaluate"},
    {REASON_ALLOW, ROLE, ALL, .resource = TO("Deny", SESSION_ARN "2")},
    {REASON_ACL, NOBODY, .resource = TO("Deny", ACCOUNT_ARN), .object_acl = PUBLIC},

    /* NotPrincipal spares only those whom it names themselves. */
    {REASON_ALLOW, ROLE, ALL, .resource = ALL_BUT(ROLE_ARN)},
    {REASON_DENY, ROLE, ALL, .resource = ALL_BUT(ACCOUNT_ARN)},
    {REASON_DENY, ROLE, ALL, .resource = ALL_BUT("job")},

    /* Either an identity's policy or the bucket's is enough. */
    {REASON_ALLOW, USER, .identity = ALL},
    {REASON_ALLOW, USER, OTHER, .group = ALL},
    {REASON_ALLOW, USER, OTHER, .resource = TO("Allow", USER_ARN)},
    {REASON_ALLOW, USER, .resource = TO("Allow", "bob")},
    {REASON_ALLOW, ROLE, .resource = TO("Allow", ROLE_ARN)},
    {REASON_ALLOW, ROLE, .resource = TO("Allow", "arn:aws:iam:::role/job")},
    {REASON_NOTHING_ALLOWS, ROLE, .resource = TO("Allow", "job")},
    {REASON_NOTHING_ALLOWS, USER, .resource = TO("Allow", ACCOUNT_PREFIX "role/bob")},
    {REASON_NOTHING_ALLOWS, ROLE, .resource = TO("Allow", SESSION_ARN "2")},

    /* Naming the account leaves it to the identity's policies. */
    {REASON_NOTHING_ALLOWS, USER, .resource = TO("Allow", ACCOUNT_ARN)},
    {REASON_ALLOW, USER, ALL, .resource = TO("Allow", ACCOUNT_ARN)},

    /* A session policy only takes away, but not what the bucket gives the session itself. */
    {REASON_NOTHING_ALLOWS, ROLE, OTHER, .session = ALL},
    {REASON_ALLOW, ROLE, ALL, .session = ALL},
    {REASON_BEYOND_SESSION_POLICY, ROLE, ALL, ALL, .session = OTHER},
    {REASON_ALLOW, ROLE, .resource = TO("Allow", ROLE_ARN), .session = ALL},
    {REASON_BEYOND_SESSION_POLICY, ROLE, .resource = TO("Allow", ROLE_ARN), .session = OTHER},
    {REASON_BEYOND_SESSION_POLICY, ROLE, .session = OTHER, .object_acl = PUBLIC},
    {REASON_ALLOW, ROLE, .resource = TO("Allow", SESSION_ARN), .session = OTHER},
    {REASON_ALLOW, ROLE, .resource = TO("Allow", "*"), .session = OTHER},

    /* A key's limits hold whatever allows it. */
    {REASON_NOTHING_ALLOWS, USER, .key_policy = ALL},
    {REASON_BEYOND_KEY_POLICY, USER, ALL, .resource = TO("Allow", "*"), .key_policy = OTHER},
    {REASON_BEYOND_KEY_POLICY, OWNER, .key_policy = OTHER},
    {REASON_BEYOND_KEY_POLICY, ADMIN, .key_policy = OTHER, .action = ACTION_PUT_BUCKET_POLICY},
    {REASON_BEYOND_KEY_POLICY, OWNER, PUT, .key_policy = ALLOW("s3:PutObject", "*"),
     .headers = PUBLIC},
    {REASON_OWNER, OWNER, .key_policy = ALL},
    {REASON_READ_ONLY_KEY, USER, ALL, PUT, .key.read_only = true},
    {REASON_OTHER_BUCKETS, USER, ALL, .key.buckets = "a"},

    /* Ownership and ACLs. */
    {REASON_OWNER, OWNER, .identity = OTHER},
    {REASON_ADMIN, .who = ADMIN},
    {REASON_NOTHING_ALLOWS, USER, .owns_bucket = true},
    {REASON_NOTHING_ALLOWS, USER, PUT, .owns_bucket = true},
    {REASON_NOTHING_ALLOWS, ROLE, PUT, .owns_bucket = true},
    {REASON_ALLOW, USER, ALL, .object_owner = "carol"},
    {REASON_NOTHING_ALLOWS, USER, .resource = TO("Allow", "bob"), .object_owner = "carol"},
    {REASON_ACL, USER, .object_acl = "x-amz-grant-read: id=bob\n"},
    {REASON_ACL, ROLE, .object_acl = "x-amz-acl: authenticated-read\n"},
    {REASON_NOTHING_ALLOWS, USER, .object_acl = "x-amz-grant-read: id=bob\n", .is_remade = true},
    {REASON_NOTHING_ALLOWS, USER, ALLOW("s3:GetObject", "*"), .is_missing = true},
    {REASON_ALLOW, USER, ALLOW("s3:ListBucket", S3("b")), .is_missing = true},

    /* What comes with a request takes its own right. */
    {REASON_ALLOW, USER, ALLOW("s3:CreateBucket", S3("b")), MAKE},
    {REASON_NOTHING_ALLOWS, USER, ALLOW("s3:CreateBucket", "*"), MAKE, .headers = PUBLIC,
     .explanation = "nothing allows s3:PutBucketAcl"},
    {REASON_NOTHING_ALLOWS, ROLE, ALLOW("s3:PutObject", "*"), PUT, .headers = PUBLIC},
    {REASON_NOTHING_ALLOWS, USER, ALLOW("s3:PutObject", "*"), PUT,
     .headers = "x-amz-grant-read: id=bob\n"},
    {REASON_ALLOW, USER, ALL, .action = ACTION_PUT_BUCKET_POLICY},
    {REASON_DENY, USER, ALL, .resource = TO("Deny", "*"), .action = ACTION_PUT_BUCKET_POLICY},
    {REASON_OWNER, OWNER, .resource = TO("Deny", "*"), .action = ACTION_PUT_BUCKET_POLICY},

    /* The statement that decided. */
    {REASON_DENY, USER, ALL,
     POLICY(SAYS("Allow", "*", "*", "") "," SAYS("Deny", "s3:Get*", "*", ",'Sid':'Closed'")),
     .explanation = "the policy p of the group h denies s3:GetObject, in statement 2 (Closed)"},
    {REASON_ALLOW, ROLE, .resource = TO("Allow", ROLE_ARN),
     .explanation = "the bucket policy allows s3:GetObject, in statement 1"},
};

#define HOME(variable) ALLOW("s3:GetObject", S3("b/${" variable "}"))

static const struct scene variables[] = {
    {REASON_ALLOW, USER, HOME("aws:username"), .object_key = "bob"},
    {REASON_ALLOW, USER, HOME("aws:userid"), .object_key = "AIDABOB"},
    {REASON_ALLOW, ROLE, HOME("aws:userid"), .object_key = "AROAJOB:run"},
    {REASON_ALLOW, USER, .identity = HOME("aws:PrincipalTag/team")},
    {REASON_ALLOW, ROLE, .identity = HOME("jwt:sub")},
    {REASON_ALLOW, ROLE, .identity = HOME("idp.example/realm:sub")},
    {REASON_NOTHING_ALLOWS, ROLE, .identity = HOME("other.example:sub")},
    {REASON_NOTHING_ALLOWS, ROLE, .identity = HOME("jwt:star")},
    {REASON_ALLOW, ROLE, HOME("jwt:star"), .object_key = "*"},
    {REASON_NOTHING_ALLOWS, ROLE, .identity = HOME("jwt:groups")},
    {REASON_NOTHING_ALLOWS, ROLE, .identity = ALLOW("s3:*", S3("b/${aws:username}*"))},
    {REASON_NOTHING_ALLOWS, USER, .identity = ALLOW("s3:*", S3("b/${ldap:username}*"))},

    {REASON_ALLOW, ROLE, .identity = ALLOW_IF("'ForAnyValue:StringEquals':{'jwt:groups':'ops'}")},
    {REASON_NOTHING_ALLOWS, ROLE, .identity = ALLOW_IF("'StringEquals':{'jwt:groups':'ops'}")},
    {REASON_ALLOW, ROLE, .identity = ALLOW_IF("'ArnEquals':{'aws:PrincipalArn':'" ROLE_ARN "'}")},
    {REASON_ALLOW, USER, .identity = ALLOW_IF("'ArnEquals':{'aws:PrincipalArn':'" USER_ARN "'}")},
    {REASON_ALLOW, OWNER,
     .identity = ALLOW_IF("'ArnEquals':{'aws:PrincipalArn':'" ACCOUNT_PREFIX "user/alice'}")},
    {REASON_ALLOW, ROLE,
     .identity = ALLOW_IF("'StringEquals':{'aws:PrincipalType':'AssumedRole',"
                          "'aws:PrincipalAccount':'" ACCOUNT_ID "'}")},
    {REASON_ALLOW, ROLE, .identity = ALLOW_IF("'Null':{'aws:TokenIssueTime':'false'}")},
    {REASON_NOTHING_ALLOWS, USER, .identity = ALLOW_IF("'Null':{'aws:TokenIssueTime':'false'}")},

    {REASON_DENY, ADMIN,
     .resource =
         EVERYONE_IF("Deny", "'ArnLike':{'aws:PrincipalArn':'" ACCOUNT_PREFIX "user/staff/*'}")},

    /* Policies that were stored before there were roles. */
    {REASON_DENY, USER, ALL,
     .resource = EVERYONE_IF("Deny", "'ArnEquals':{'aws:PrincipalArn':'arn:aws:iam::bob:root'}")},
    {REASON_DENY, USER, ALL,
     .resource = EVERYONE_IF("Deny", "'StringEquals':{'aws:userid':'bob'}")},
    {REASON_DENY, ROLE, ALL,
     .resource = EVERYONE_IF("Deny", "'StringNotEquals':{'aws:username':'alice'}")},
    {REASON_OWNER, OWNER,
     .resource = EVERYONE_IF("Deny", "'ArnLike':{'aws:PrincipalArn':'*user*'}")},
};

#define ASSUME .call = "sts:AssumeRole"
#define SIGN_ON .call = "sts:AssumeRoleWithWebIdentity"
#define PROVIDER_ARN ACCOUNT_PREFIX "oidc-provider/idp.example/realm"
#define ONLY_IF(key, value) ",'Condition':{'StringEquals':{'" key "':'" value "'}}"

static const struct scene calls[] = {
    /* The trust policy must allow it, even for an admin. */
    {REASON_NOT_TRUSTED, ADMIN, ALL, ASSUME, .resource = TRUST("AWS", "carol")},
    {REASON_NOT_TRUSTED, ADMIN, ASSUME},
    {REASON_ALLOW, USER, ASSUME, .resource = TRUST("AWS", USER_ARN)},
    {REASON_NOTHING_ALLOWS, OWNER, ASSUME, .resource = TRUST("AWS", ACCOUNT_ARN)},
    {REASON_ALLOW, USER, ALLOW("sts:AssumeRole", "arn:aws:iam:::role/staff/*"), ASSUME,
     .resource = TRUST("AWS", ACCOUNT_ARN)},
    {REASON_DENY, USER, NONE, ASSUME, .resource = TRUST("AWS", "bob")},
    {REASON_ALLOW, USER, ASSUME,
     .resource = POLICY(TRUSTS("Allow", "AWS", "bob", ONLY_IF("sts:ExternalId", "x")))},
    {REASON_NOT_TRUSTED, USER, ASSUME,
     .resource = POLICY(TRUSTS("Allow", "AWS", "bob", ONLY_IF("sts:ExternalId", "y")))},
    {REASON_NOTHING_ALLOWS, NOBODY, ASSUME, .resource = TRUST("AWS", "*")},

    {REASON_ALLOW, SIGNED_ON, SIGN_ON, .resource = TRUST("Federated", PROVIDER_ARN)},
    {REASON_NOT_TRUSTED, SIGNED_ON, SIGN_ON, .resource = TRUST("Federated", "idp.example")},
    {REASON_NOT_TRUSTED, SIGNED_ON, SIGN_ON, .resource = TRUST("AWS", "*")},
    {REASON_NOT_TRUSTED, SIGNED_ON, SIGN_ON, .resource = TRUST("AWS", ACCOUNT_ARN)},
    {REASON_NOT_TRUSTED, ROLE, ASSUME, .resource = TRUST("Federated", PROVIDER_ARN)},
    {REASON_DENY, SIGNED_ON, SIGN_ON,
     .resource = POLICY(TRUSTS("Allow", "Federated", PROVIDER_ARN, "") "," TRUSTS(
         "Deny", "AWS", "*", ONLY_IF("idp.example/realm:sub", "k")))},

    /* No limit can be shed. */
    {REASON_WOULD_WIDEN, USER, ASSUME, .resource = TRUST("AWS", "bob"), .key.read_only = true},
    {REASON_WOULD_WIDEN, USER, ASSUME, .resource = TRUST("AWS", "bob"), .key.buckets = "b"},
    {REASON_WOULD_WIDEN, USER, ASSUME, .resource = TRUST("AWS", "*"), .key_policy = ALL},
    {REASON_WOULD_WIDEN, ROLE, ASSUME, .resource = TRUST("AWS", "*"), .session = ALL},
    {REASON_READ_ONLY_KEY, ADMIN, .call = "iam:CreateAccessKey", .key.read_only = true},
    {REASON_ADMIN, ADMIN, .call = "iam:ListUsers", .key.read_only = true},
    {REASON_WOULD_WIDEN, USER, ALL, .call = "iam:CreateAccessKey", .key.buckets = "b"},
    {REASON_WOULD_WIDEN, USER, ALL, .call = "iam:CreateAccessKey", .key_policy = ALL},
    {REASON_WOULD_WIDEN, ROLE, ALL, .call = "iam:PutRolePolicy", .session = ALL},
    {REASON_WOULD_WIDEN, ROLE, ALL, .call = "admin:CreateKey", .session = ALL},
    {REASON_SESSION_OF_USER, USER_SESSION, ALL, .call = "iam:CreateAccessKey"},
    {REASON_SESSION_OF_USER, USER_SESSION, .call = "admin:CreateKey", .key.admin = true},
    {REASON_ADMIN, USER_SESSION, .call = "admin:DrainNode", .key.admin = true},

    {REASON_NOTHING_ALLOWS, OWNER, .call = "iam:ListUsers"},
    {REASON_ALLOW, ROLE, ALL, .call = "iam:CreateUser"},
    {REASON_NOTHING_ALLOWS, USER, ALLOW("s3:*", "*"), .call = "admin:GetStatus"},
    {REASON_ALLOW, USER, ALLOW("ADMIN:get*", "*"), .call = "admin:GetStatus"},
    {REASON_DENY, ADMIN, DENY("iam:*", ROLE_ARN), .call = "iam:DeleteRole"},
    {REASON_DENY, ADMIN, POLICY("{'Effect':'Deny','NotAction':'s3:*','Resource':'*'}"),
     .call = "admin:GetStatus"},
    {REASON_NOTHING_ALLOWS, ADMIN, ALL, .call = "iam:NoSuchAction"},
};

START_TEST(policies_combine_in_the_order_of_aws)
{
    check_scene(&order[_i]);
}

START_TEST(variables_and_keys_describe_the_principal)
{
    check_scene(&variables[_i]);
}

START_TEST(calls_and_trust_are_decided_alike)
{
    check_scene(&calls[_i]);
}

static const struct {
    enum policy_kind kind;
    const char *policy;
    const char *cause; /* NULL if it is sound */
} documents[] = {
    {POLICY_FOR_IDENTITY, ALLOW("ec2:*", "*"), "invalid action: ec2:*"},
    {POLICY_FOR_IDENTITY, ALLOW("iam:CreateUsers", "*"), "invalid action"},
    {POLICY_FOR_IDENTITY, ALLOW("*", "b/*"), "invalid resource: b/*"},
    {POLICY_FOR_IDENTITY, ALLOW("*", "arn:aws:iam::123456789012:role/a"), "invalid resource"},
    {POLICY_FOR_IDENTITY, ALLOW("*", "arn:aws:kms:r:123456789012:key/a"), "invalid resource"},
    {POLICY_FOR_IDENTITY, ALLOW("*", S3("b/${aws:SourceIp}")), "known variables"},
    {POLICY_FOR_IDENTITY, ALLOW("*", S3("b/${jwt:sub, x}")), "known variables"},
    {POLICY_FOR_IDENTITY, ALLOW("*", S3("b/${jwt:sub")), "known variables"},
    {POLICY_FOR_IDENTITY, TO("Allow", "bob"), "prohibited field Principal"},
    {POLICY_FOR_IDENTITY, ALLOW_IF("'Bool':{'aws:MultiFactorAuthPresent':true}"), "MultiFactor"},
    {POLICY_FOR_IDENTITY, ALLOW_IF("'StringEquals':{'ec2:ResourceTag/a':'b'}"), "ec2:ResourceTag"},
    {POLICY_FOR_IDENTITY, "{'Statement':" SAYS("Allow", "*", S3("${jwt:sub}"), "") "}", "Version"},
    {POLICY_FOR_IDENTITY,
     POLICY(SAYS("Allow", "*", "*", ",'Sid':'a'") "," SAYS("Deny", "*", "*", ",'Sid':'a'")), "Sid"},
    {POLICY_FOR_IDENTITY, DENY("s3:GetObject", S3("b")), "does not apply"},
    {POLICY_FOR_IDENTITY, DENY("s3:ListAllMyBuckets", S3("b")), "does not apply"},
    {POLICY_FOR_IDENTITY, DENY("admin:*", S3("*")), "does not apply"},
    {POLICY_FOR_IDENTITY, POLICY(SAYS("Deny", "s3:GetObject", "*", ONLY_IF("s3:prefix", "a"))),
     "s3:prefix"},
    {POLICY_FOR_IDENTITY, DENY("kms:Decrypt", "arn:aws:kms:*:*:key/a"), NULL},
    {POLICY_FOR_IDENTITY, DENY("admin:UseRemote", "arn:stripestore:s3:b::prod-*"), NULL},
    {POLICY_FOR_IDENTITY, DENY("admin:ReplicateDeletes", "arn:stripestore:s3:*"), NULL},
    {POLICY_FOR_IDENTITY, DENY("admin:SetRemote", "arn:stripestore:s3:*"), "does not apply"},
    {POLICY_FOR_IDENTITY, DENY("kms:Decrypt", "arn:stripestore:s3:*"), "does not apply"},
    {POLICY_FOR_IDENTITY, DENY("s3:*", S3("b/*")), NULL},
    {POLICY_FOR_IDENTITY, POLICY(SAYS("Deny", "iam:*", "*", ONLY_IF("iam:PolicyARN", "a"))), NULL},
    {POLICY_FOR_TRUST, TRUST("Service", "ec2.amazonaws.com"), "no Service here"},
    {POLICY_FOR_TRUST, TRUST("AWS", "arn:aws:iam::123456789012:role/a"), "Invalid principal"},
    {POLICY_FOR_TRUST, TRUST("AWS", ACCOUNT_PREFIX "role/*"), "Invalid principal"},
    {POLICY_FOR_TRUST, TRUST("Federated", "*"), "Invalid principal"},
    {POLICY_FOR_TRUST, TRUST("Federated", "https://idp.example"), "Invalid principal"},
    {POLICY_FOR_TRUST, TO("Allow", "bob"), "invalid action"},
    {POLICY_FOR_TRUST, POLICY(TRUSTS("Allow", "AWS", "*", ",'Resource':'*'")), "field Resource"},
    {POLICY_FOR_TRUST, ALLOW("sts:AssumeRole", "*"), "Missing required field Principal"},
    {POLICY_FOR_TRUST, TRUST("Federated", "ldap"), NULL},
};

START_TEST(what_is_not_supported_is_refused_with_its_cause)
{
    char *json = json_of(documents[_i].policy);
    struct error detail = {0};
    enum s3_error error = policy_validate(documents[_i].kind, bytes_of_string(json), NULL, &detail);
    const char *cause = documents[_i].cause;

    ck_assert_msg(cause ? error == S3_MALFORMED_POLICY && strstr(detail.message, cause) : !error,
                  "%s", detail.message);
    free(json);
}

START_TEST(built_in_policies_are_sound)
{
    for (const struct builtin_policy *each = builtin_policies; each->name; each++)
        ck_assert_s3(
            policy_validate(POLICY_FOR_IDENTITY, bytes_of_string(each->document), NULL, NULL),
            S3_OK);
}

static struct policy *cached(unsigned number)
{
    char *text = xasprintf("{\"Statement\": {\"Effect\": \"Allow\", \"Action\": \"*\", \"Sid\": "
                           "\"%u\", \"Resource\": \"*\"}}%50000s",
                           number, "");
    struct policy *policy = policy_cached(POLICY_FOR_IDENTITY, bytes_of_string(text), NULL);

    free(text);
    return policy;
}

START_TEST(a_policy_that_is_held_outlives_the_cache)
{
    struct policy *first = policy_share(cached(0));

    ck_assert_ptr_eq(cached(0), first);
    for (unsigned number = 1; number < 400; number++)
        ck_assert(!policies_are_equal(cached(number), first));
    ck_assert_ptr_ne(cached(0), first);
    ck_assert(policies_are_equal(cached(0), first));
    policy_free(first);
}

void unit_tests(TCase *tests)
{
    tcase_add_loop_test(tests, policies_combine_in_the_order_of_aws, 0, ARRAY_SIZE(order));
    tcase_add_loop_test(tests, variables_and_keys_describe_the_principal, 0, ARRAY_SIZE(variables));
    tcase_add_loop_test(tests, calls_and_trust_are_decided_alike, 0, ARRAY_SIZE(calls));
    tcase_add_loop_test(tests, what_is_not_supported_is_refused_with_its_cause, 0,
                        ARRAY_SIZE(documents));
    tcase_add_test(tests, built_in_policies_are_sound);
    tcase_add_test(tests, a_policy_that_is_held_outlives_the_cache);
}

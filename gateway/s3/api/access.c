/* The operations on ACLs, policies, ownership controls and public-access blocks. Each of these
 * limits what another may be, so a change is checked in the transaction that stores it. */
#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "gateway/access/controls.h"
#include "gateway/access/policy/policy.h"
#include "gateway/s3/handlers.h"
#include "gateway/s3/target.h"

static struct bytes setting(const struct s3_request *request, enum bucket_setting which)
{
    const struct text *value = &request->target.settings.values[which];
    return bytes_of(value->data, value->length);
}

static enum s3_error store(struct db *db, struct s3_request *request, enum bucket_setting which,
                           struct bytes value)
{
    return s3_from_status(request,
                          bucket_setting_store(db, request->target.bucket.id, which, value));
}

static struct bytes packed(const struct s3_request *request)
{
    return bytes_of(request->reply.data, request->reply.length);
}

/* ACLs, of the bucket or of the object that the request names */

static const char *acl_owner(const struct s3_target *target)
{
    if (!target->key)
        return target->bucket.owner;
    return access_object_owner(&target->bucket, &target->settings, target->version.record);
}

static void write_grant(struct text *out, const struct grant *grant)
{
    bool is_user = grant->grantee == GRANTEE_USER;
    text_printf(out,
                "<Grant><Grantee xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" "
                "xsi:type=\"%s\">",
                is_user ? "CanonicalUser" : "Group");
    xml_add(out, "ID", is_user ? grant->user : NULL);
    xml_add(out, "DisplayName", is_user ? grant->user : NULL);
    xml_add(out, "URI", grantee_uri(grant->grantee));
    xml_close(out, "Grantee");
    xml_add(out, "Permission", permission_name(grant->permission));
    xml_close(out, "Grant");
}

enum s3_error handle_get_acl(struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    const char *owner = acl_owner(target);
    struct bytes stored =
        target->key ? record_bytes(target->version.record->acl) : setting(request, SETTING_ACL);
    struct acl acl;
    if (controls_ownership(&target->settings) == OWNERSHIP_BUCKET_OWNER_ENFORCED)
        acl_make_private(&acl, owner);
    else if (!acl_unpack(&acl, owner, stored))
        return s3_from_status(request, STATUS_UNSUPPORTED);

    struct text *out = &request->reply;
    xml_begin(out, "AccessControlPolicy");
    xml_add_user(out, "Owner", owner);
    xml_open(out, "AccessControlList");
    for (size_t i = 0; i < acl.count; i++)
        write_grant(out, &acl.grants[i]);
    xml_close(out, "AccessControlList");
    xml_close(out, "AccessControlPolicy");
    if (target->key)
        target_add_version_header(request);
    return s3_reply_xml(request);
}

static enum s3_error read_grant(struct acl *acl, const struct xml_element *grant,
                                struct error *detail)
{
    static const struct {
        const char *type;
        const char *element;
    } kinds[] = {
        {"CanonicalUser", "ID"}, {"Group", "URI"}, {"AmazonCustomerByEmail", "EmailAddress"}};

    const struct xml_element *grantee = xml_child(grant, "Grantee");
    const char *name = xml_child_text(grant, "Permission");
    enum permission permission = name ? permission_from_name(name) : PERMISSION_NONE;
    if (permission == PERMISSION_NONE)
        return s3_fail(detail, S3_MALFORMED_ACL, "A Grant needs one Grantee and one Permission.");

    size_t named = 0;
    for (size_t i = 0; i < ARRAY_SIZE(kinds); i++) {
        const char *value = xml_child_text(grantee, kinds[i].element);
        named += value && value[0];
    }
    if (named > 1)
        return s3_fail(detail, S3_MALFORMED_ACL, "A Grantee has one of ID, URI and EmailAddress.");

    for (size_t i = 0; i < ARRAY_SIZE(kinds); i++) {
        const char *value = xml_child_text(grantee, kinds[i].element);
        if (value && (!grantee->type || strcmp(grantee->type, kinds[i].type) == 0))
            return acl_add(acl, permission, kinds[i].element, value, detail);
    }
    return s3_fail(detail, S3_MALFORMED_ACL, "A Grantee needs the ID or URI that its type says.");
}

static enum s3_error read_acl(struct s3_request *request, const char *owner, struct acl *acl)
{
    const struct xml_element *document = request->document;
    struct error *detail = &request->detail;
    if (acl_is_in_headers(request->head)) {
        if (document)
            return s3_fail(detail, S3_UNEXPECTED_CONTENT, "Give an ACL in headers or in the body.");
        return acl_from_headers(acl, request->head, owner, request->target.bucket.owner, detail);
    }
    if (!document)
        return s3_fail(detail, S3_MISSING_SECURITY_HEADER, "The request has no ACL.");

    const struct xml_element *list = xml_child(document, "AccessControlList");
    const char *named_owner = xml_child_text(xml_child(document, "Owner"), "ID");
    if (named_owner && strcmp(named_owner, owner) != 0)
        return s3_fail(detail, S3_ACCESS_DENIED, "An ACL cannot change the owner.");

    acl->count = 0;
    for (const struct xml_element *grant = xml_child(list, "Grant"); grant; grant = grant->next)
        S3_TRY(read_grant(acl, grant, detail));
    return S3_OK;
}

static enum s3_error store_acl(struct db *db, struct s3_request *request)
{
    struct s3_target *target = &request->target;
    if (target->key)
        S3_TRY(target_reload_object(db, request));

    struct acl acl;
    S3_TRY(read_acl(request, acl_owner(target), &acl));
    S3_TRY(controls_admit_acl(db, &target->settings, &acl, &request->detail));
    acl_pack(&acl, acl_owner(target), &request->reply);
    if (!target->key)
        return store(db, request, SETTING_ACL, packed(request));
    record_set_bytes(&target->version.record->acl, packed(request));
    return target_store_version(db, request, FEED_ACL);
}

static enum s3_error reply_to_acl(struct s3_request *request)
{
    if (request->target.key)
        target_add_version_header(request);
    return s3_reply_ok(request);
}

enum s3_error handle_put_acl(struct s3_request *request)
{
    return s3_write(request, store_acl, reply_to_acl);
}

/* Policies */

enum s3_error handle_get_policy(struct s3_request *request)
{
    struct bytes document = setting(request, SETTING_POLICY);
    if (document.length == 0)
        return s3_refuse(request, S3_NO_SUCH_BUCKET_POLICY);
    return s3_reply(request, 200, "application/json", document);
}

struct new_policy {
    struct policy *policy;
};

static void release_policy(void *state)
{
    struct new_policy *new = state;
    policy_free(new->policy);
}

/* It looks up each principal, which need not hold up the catalog's writer. */
static enum s3_error lint_policy(struct db *db, struct s3_request *request)
{
    const struct new_policy *new = request->state;
    return policy_lint(new->policy, db, &request->detail);
}

static enum s3_error store_policy(struct db *db, struct s3_request *request)
{
    const struct new_policy *new = request->state;
    if (policy_is_public(new->policy) &&
        (controls_public_block(&request->target.settings) & BLOCK_PUBLIC_POLICY))
        return s3_fail(&request->detail, S3_ACCESS_DENIED,
                       "The bucket's BlockPublicPolicy setting forbids a public policy.");

    struct error cause;
    if (policy_names_account(new->policy) &&
        feature_enable(db, FEATURE_IDENTITY, &cause) == STATUS_CONFLICT)
        return s3_fail(&request->detail, S3_MALFORMED_POLICY,
                       "The policy names the account, and %s.", cause.message);
    return store(db, request, SETTING_POLICY, policy_without_mark(body_bytes(request->body)));
}

static enum s3_error accept_policy(struct s3_request *request)
{
    return s3_write(request, store_policy, s3_reply_no_content);
}

enum s3_error handle_put_policy(struct s3_request *request)
{
    struct new_policy *new = s3_state_new(request, sizeof *new, release_policy);
    S3_TRY(policy_parse(POLICY_FOR_BUCKET, body_bytes(request->body), request->target.bucket.name,
                        &new->policy, &request->detail));
    return s3_read(request, lint_policy, accept_policy);
}

enum s3_error handle_delete_policy(struct s3_request *request)
{
    return target_store_setting(request, SETTING_POLICY, (struct bytes){0}, s3_reply_no_content);
}

enum s3_error handle_get_policy_status(struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    xml_begin(&request->reply, "PolicyStatus");
    xml_add_bool(&request->reply, "IsPublic", access_is_public(&target->bucket, &target->settings));
    xml_close(&request->reply, "PolicyStatus");
    return s3_reply_xml(request);
}

/* Ownership controls */

enum s3_error handle_get_ownership(struct s3_request *request)
{
    enum ownership ownership = controls_ownership(&request->target.settings);
    if (ownership == OWNERSHIP_UNSET)
        return s3_refuse(request, S3_OWNERSHIP_CONTROLS_NOT_FOUND);

    struct text *out = &request->reply;
    xml_begin(out, "OwnershipControls");
    xml_open(out, "Rule");
    xml_add(out, "ObjectOwnership", ownership_name(ownership));
    xml_close(out, "Rule");
    xml_close(out, "OwnershipControls");
    return s3_reply_xml(request);
}

static enum s3_error store_ownership(struct db *db, struct s3_request *request)
{
    const struct xml_element *rule = xml_child(request->document, "Rule");
    const char *name = xml_child_text(rule, "ObjectOwnership");
    enum ownership ownership = name ? ownership_from_name(name) : OWNERSHIP_UNSET;
    if (ownership == OWNERSHIP_UNSET)
        return s3_fail(&request->detail, S3_MALFORMED_XML,
                       "ObjectOwnership must be ObjectWriter, BucketOwnerPreferred or "
                       "BucketOwnerEnforced.");

    const char *owner = request->target.bucket.owner;
    struct acl acl;
    acl_unpack(&acl, owner, setting(request, SETTING_ACL));
    if (ownership == OWNERSHIP_BUCKET_OWNER_ENFORCED && !acl_names_only(&acl, owner))
        return s3_refuse(request, S3_INVALID_BUCKET_ACL_WITH_OBJECT_OWNERSHIP);
    controls_pack(ownership, &request->reply);
    return store(db, request, SETTING_OWNERSHIP, packed(request));
}

enum s3_error handle_put_ownership(struct s3_request *request)
{
    return s3_write(request, store_ownership, s3_reply_ok);
}

enum s3_error handle_delete_ownership(struct s3_request *request)
{
    return target_store_setting(request, SETTING_OWNERSHIP, (struct bytes){0}, s3_reply_no_content);
}

/* Public-access blocks */

static const struct {
    const char *name;
    enum public_block bit;
} block_switches[] = {
    {"BlockPublicAcls", BLOCK_PUBLIC_ACLS},
    {"IgnorePublicAcls", IGNORE_PUBLIC_ACLS},
    {"BlockPublicPolicy", BLOCK_PUBLIC_POLICY},
    {"RestrictPublicBuckets", RESTRICT_PUBLIC_BUCKETS},
};

enum s3_error handle_get_public_block(struct s3_request *request)
{
    if (setting(request, SETTING_PUBLIC_ACCESS_BLOCK).length == 0)
        return s3_refuse(request, S3_NO_SUCH_PUBLIC_ACCESS_BLOCK_CONFIGURATION);

    unsigned block = controls_public_block(&request->target.settings);
    xml_begin(&request->reply, "PublicAccessBlockConfiguration");
    for (size_t i = 0; i < ARRAY_SIZE(block_switches); i++)
        xml_add_bool(&request->reply, block_switches[i].name, block & block_switches[i].bit);
    xml_close(&request->reply, "PublicAccessBlockConfiguration");
    return s3_reply_xml(request);
}

enum s3_error handle_put_public_block(struct s3_request *request)
{
    unsigned block = 0;
    for (size_t i = 0; i < ARRAY_SIZE(block_switches); i++) {
        if (xml_text_is(xml_child(request->document, block_switches[i].name), "true"))
            block |= block_switches[i].bit;
    }
    controls_pack(block, &request->reply);
    return target_store_setting(request, SETTING_PUBLIC_ACCESS_BLOCK, packed(request), s3_reply_ok);
}

enum s3_error handle_delete_public_block(struct s3_request *request)
{
    return target_store_setting(request, SETTING_PUBLIC_ACCESS_BLOCK, (struct bytes){0},
                                s3_reply_no_content);
}

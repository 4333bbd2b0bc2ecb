/* Every action that is served. docs/reference/iam.md is tested against this table. */
#include "gateway/iam/handlers.h"
#include "gateway/iam/iam.h"

/* clang-format off */
#define ACTION(name, on, entity, required, optional, flags, ...) \
    {name, iam_handle, required, optional, flags, \
     &(const struct iam_traits){.target = ON_##on, .kind = ENTITY_##entity, __VA_ARGS__}}
#define READ(name, on, entity, function, required, optional) \
    ACTION(name, on, entity, required, optional, 0, .perform = (function))
#define WRITE(name, on, entity, function, required, optional) \
    ACTION(name, on, entity, required, optional, AWS_AUDITED, .perform = (function))
#define EXTENSION(name, like, entity, function, required, optional) \
    ACTION(name, EXISTING, entity, required, optional, AWS_AUDITED, .perform = (function), \
           .also_needs = (like))
#define EMPTY(name, on, entity, list, required, optional) \
    ACTION(name, on, entity, required, optional, 0, .perform = iam_list_nothing, .empty_list = (list))

#define PAGE "Marker MaxItems"
#define TAGS "Tags[].Key Tags[].Value"
#define PROVIDER_ARN "OpenIDConnectProviderArn"
#define KEY_LIMITS "Expiration PolicyDocument"

#define POLICY_ACTIONS(Kind, KIND) \
    WRITE("Put" Kind "Policy", EXISTING, KIND, iam_put_inline, \
          Kind "Name PolicyName PolicyDocument", NULL), \
    READ("Get" Kind "Policy", EXISTING, KIND, iam_get_inline, Kind "Name PolicyName", NULL), \
    WRITE("Delete" Kind "Policy", EXISTING, KIND, iam_delete_inline, Kind "Name PolicyName", NULL), \
    READ("List" Kind "Policies", EXISTING, KIND, iam_list_inline, Kind "Name", PAGE), \
    WRITE("Attach" Kind "Policy", EXISTING, KIND, iam_attach, Kind "Name PolicyArn", NULL), \
    WRITE("Detach" Kind "Policy", EXISTING, KIND, iam_detach, Kind "Name PolicyArn", NULL), \
    READ("ListAttached" Kind "Policies", EXISTING, KIND, iam_list_attached, Kind "Name", \
         "PathPrefix " PAGE)

#define TAG_ACTIONS(Kind, KIND, subject) \
    WRITE("Tag" Kind, EXISTING, KIND, iam_tag, subject " " TAGS, NULL), \
    WRITE("Untag" Kind, EXISTING, KIND, iam_untag, subject " TagKeys[]", NULL), \
    READ("List" Kind "Tags", EXISTING, KIND, iam_list_tags, subject, PAGE)

static const struct aws_action actions[] = {
    WRITE("CreateUser", NEW, USER, iam_create, "UserName", "Path " TAGS),
    READ("GetUser", EXISTING, USER, iam_get_user, NULL, "UserName"),
    READ("ListUsers", LISTING, USER, iam_list, NULL, "PathPrefix " PAGE),
    WRITE("UpdateUser", EXISTING, USER, iam_move, "UserName", "NewUserName NewPath"),
    WRITE("DeleteUser", EXISTING, USER, iam_delete, "UserName", NULL),
    POLICY_ACTIONS("User", USER),
    TAG_ACTIONS("User", USER, "UserName"),

    WRITE("CreateGroup", NEW, GROUP, iam_create, "GroupName", "Path"),
    READ("GetGroup", EXISTING, GROUP, iam_get_group, "GroupName", PAGE),
    READ("ListGroups", LISTING, GROUP, iam_list, NULL, "PathPrefix " PAGE),
    WRITE("UpdateGroup", EXISTING, GROUP, iam_move, "GroupName", "NewGroupName NewPath"),
    WRITE("DeleteGroup", EXISTING, GROUP, iam_delete, "GroupName", NULL),
    WRITE("AddUserToGroup", EXISTING, GROUP, iam_add_member, "GroupName UserName", NULL),
    WRITE("RemoveUserFromGroup", EXISTING, GROUP, iam_remove_member, "GroupName UserName", NULL),
    READ("ListGroupsForUser", EXISTING, USER, iam_list_groups_for_user, "UserName", PAGE),
    POLICY_ACTIONS("Group", GROUP),

    WRITE("CreateRole", NEW, ROLE, iam_create_role, "RoleName AssumeRolePolicyDocument",
          "Path Description MaxSessionDuration " TAGS),
    READ("GetRole", EXISTING, ROLE, iam_get, "RoleName", NULL),
    READ("ListRoles", LISTING, ROLE, iam_list, NULL, "PathPrefix " PAGE),
    WRITE("UpdateRole", EXISTING, ROLE, iam_update_role, "RoleName", "Description MaxSessionDuration"),
    WRITE("UpdateRoleDescription", EXISTING, ROLE, iam_update_role_description,
          "RoleName Description", NULL),
    WRITE("UpdateAssumeRolePolicy", EXISTING, ROLE, iam_update_role, "RoleName PolicyDocument", NULL),
    WRITE("DeleteRole", EXISTING, ROLE, iam_delete, "RoleName", NULL),
    POLICY_ACTIONS("Role", ROLE),
    TAG_ACTIONS("Role", ROLE, "RoleName"),

    WRITE("CreatePolicy", NEW, POLICY, iam_create_policy, "PolicyName PolicyDocument",
          "Path Description " TAGS),
    READ("GetPolicy", EXISTING, POLICY, iam_get, "PolicyArn", NULL),
    READ("ListPolicies", LISTING, POLICY, iam_list_policies, NULL,
         "Scope OnlyAttached PolicyUsageFilter PathPrefix " PAGE),
    WRITE("DeletePolicy", EXISTING, POLICY, iam_delete_policy, "PolicyArn", NULL),
    WRITE("CreatePolicyVersion", EXISTING, POLICY, iam_create_version, "PolicyArn PolicyDocument",
          "SetAsDefault"),
    READ("GetPolicyVersion", EXISTING, POLICY, iam_get_version, "PolicyArn VersionId", NULL),
    READ("ListPolicyVersions", EXISTING, POLICY, iam_list_versions, "PolicyArn", PAGE),
    WRITE("SetDefaultPolicyVersion", EXISTING, POLICY, iam_set_default_version,
          "PolicyArn VersionId", NULL),
    WRITE("DeletePolicyVersion", EXISTING, POLICY, iam_delete_version, "PolicyArn VersionId", NULL),
    READ("ListEntitiesForPolicy", EXISTING, POLICY, iam_list_holders, "PolicyArn",
         "EntityFilter PolicyUsageFilter PathPrefix " PAGE),
    TAG_ACTIONS("Policy", POLICY, "PolicyArn"),

    WRITE("CreateAccessKey", EXISTING, USER, iam_create_key, NULL, "UserName " KEY_LIMITS),
    READ("ListAccessKeys", EXISTING, USER, iam_list_keys, NULL, "UserName " PAGE),
    WRITE("UpdateAccessKey", EXISTING, USER, iam_update_key, "AccessKeyId Status", "UserName"),
    WRITE("DeleteAccessKey", EXISTING, USER, iam_delete_key, "AccessKeyId", "UserName"),
    READ("GetAccessKeyLastUsed", KEY_OWNER, USER, iam_get_key_last_used, "AccessKeyId", NULL),

    WRITE("CreateOpenIDConnectProvider", NEW, PROVIDER, iam_create_provider, "Url",
          "ClientIDList[] ThumbprintList[] " TAGS),
    READ("GetOpenIDConnectProvider", EXISTING, PROVIDER, iam_get_provider, PROVIDER_ARN, NULL),
    READ("ListOpenIDConnectProviders", LISTING, PROVIDER, iam_list_providers, NULL, NULL),
    WRITE("DeleteOpenIDConnectProvider", EXISTING, PROVIDER, iam_delete_provider, PROVIDER_ARN, NULL),
    WRITE("AddClientIDToOpenIDConnectProvider", EXISTING, PROVIDER, iam_add_client_id,
          PROVIDER_ARN " ClientID", NULL),
    WRITE("RemoveClientIDFromOpenIDConnectProvider", EXISTING, PROVIDER, iam_remove_client_id,
          PROVIDER_ARN " ClientID", NULL),
    WRITE("UpdateOpenIDConnectProviderThumbprint", EXISTING, PROVIDER, iam_update_thumbprints,
          PROVIDER_ARN " ThumbprintList[]", NULL),
    TAG_ACTIONS("OpenIDConnectProvider", PROVIDER, PROVIDER_ARN),

    READ("GetAccountSummary", ACCOUNT, USER, iam_get_account_summary, NULL, NULL),

    /* AWS has none of these. */
    EXTENSION("SetUserStatus", "UpdateUser", USER, iam_set_status, "UserName Status", NULL),
    EXTENSION("SetRoleStatus", "UpdateRole", ROLE, iam_set_status, "RoleName Status", NULL),
    EXTENSION("SetAccessKeyExpiration", "UpdateAccessKey", USER, iam_set_key_expiration,
              "AccessKeyId Expiration", "UserName"),
    EXTENSION("ImportAccessKey", "CreateAccessKey", USER, iam_import_key,
              "UserName AccessKeyId SecretAccessKey", KEY_LIMITS),

    /* These find nothing, since nothing of the kind can be made. */
    EMPTY("ListAccountAliases", ACCOUNT, USER, "AccountAliases", NULL, PAGE),
    EMPTY("ListInstanceProfilesForRole", EXISTING, ROLE, "InstanceProfiles", "RoleName", PAGE),
    EMPTY("ListMFADevices", EXISTING, USER, "MFADevices", NULL, "UserName " PAGE),
    EMPTY("ListVirtualMFADevices", ACCOUNT, USER, "VirtualMFADevices", NULL,
          "AssignmentStatus " PAGE),
    EMPTY("ListSSHPublicKeys", EXISTING, USER, "SSHPublicKeys", NULL, "UserName " PAGE),
    EMPTY("ListSigningCertificates", EXISTING, USER, "Certificates", NULL, "UserName " PAGE),
    EMPTY("ListServiceSpecificCredentials", EXISTING, USER, "ServiceSpecificCredentials", NULL,
          "UserName ServiceName " PAGE),
    READ("GetLoginProfile", EXISTING, USER, iam_lack_login_profile, NULL, "UserName"),
    WRITE("DeleteLoginProfile", EXISTING, USER, iam_lack_login_profile, NULL, "UserName"),
    {NULL},
};
/* clang-format on */

const struct aws_service iam_service = {
    "iam", "2010-05-08", "https://iam.amazonaws.com/doc/2010-05-08/", OPERATION_IAM, actions};

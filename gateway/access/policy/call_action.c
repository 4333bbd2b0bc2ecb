#include "gateway/access/policy/call_action.h"

#include <strings.h>

#include "common/base/util.h"
#include "gateway/access/policy/action.h"

/* A few are here only because policies that were written for AWS often name them. */
static const char *const actions[] = {
    "admin:AcceptCatalog",
    "admin:AddDisk",
    "admin:AddNode",
    "admin:AddPath",
    "admin:CreateBucket",
    "admin:CreateKey",
    "admin:DeleteKey",
    "admin:DrainDisk",
    "admin:DrainNode",
    "admin:GetAccess",
    "admin:GetConfig",
    "admin:GetJob",
    "admin:GetLayout",
    "admin:GetObjectPlaces",
    "admin:GetQos",
    "admin:GetStatus",
    "admin:GetTraffic",
    "admin:InviteNode",
    "admin:LabelDisk",
    "admin:ListBuckets",
    "admin:ListClasses",
    "admin:ListDisks",
    "admin:ListKeys",
    "admin:ListLostObjects",
    "admin:ListMasterKeys",
    "admin:ListNodes",
    "admin:ListPaths",
    "admin:ListRemotes",
    "admin:ListReplication",
    "admin:ListTargets",
    "admin:ListUsage",
    "admin:RemoveDisk",
    "admin:RemoveNode",
    "admin:RemovePath",
    "admin:RemoveRemote",
    "admin:RemoveTarget",
    "admin:ReplicateDeletes",
    "admin:ReplaceDisk",
    "admin:RetireMasterKey",
    "admin:RotateMasterKey",
    "admin:SetBucketLayout",
    "admin:SetBucketOwner",
    "admin:SetBucketQuota",
    "admin:SetClass",
    "admin:SetConfig",
    "admin:SetLayout",
    "admin:SetQos",
    "admin:SetRemote",
    "admin:SetReplication",
    "admin:SetTarget",
    "admin:SetUserQuota",
    "admin:StartJob",
    "admin:TestTarget",
    "admin:UseRemote",
    "iam:AddClientIDToOpenIDConnectProvider",
    "iam:AddUserToGroup",
    "iam:AttachGroupPolicy",
    "iam:AttachRolePolicy",
    "iam:AttachUserPolicy",
    "iam:ChangePassword",
    "iam:CreateAccessKey",
    "iam:CreateGroup",
    "iam:CreateOpenIDConnectProvider",
    "iam:CreatePolicy",
    "iam:CreatePolicyVersion",
    "iam:CreateRole",
    "iam:CreateUser",
    "iam:DeleteAccessKey",
    "iam:DeleteGroup",
    "iam:DeleteGroupPolicy",
    "iam:DeleteLoginProfile",
    "iam:DeleteOpenIDConnectProvider",
    "iam:DeletePolicy",
    "iam:DeletePolicyVersion",
    "iam:DeleteRole",
    "iam:DeleteRolePolicy",
    "iam:DeleteUser",
    "iam:DeleteUserPolicy",
    "iam:DetachGroupPolicy",
    "iam:DetachRolePolicy",
    "iam:DetachUserPolicy",
    "iam:GetAccessKeyLastUsed",
    "iam:GetAccountAuthorizationDetails",
    "iam:GetAccountSummary",
    "iam:GetGroup",
    "iam:GetGroupPolicy",
    "iam:GetLoginProfile",
    "iam:GetOpenIDConnectProvider",
    "iam:GetPolicy",
    "iam:GetPolicyVersion",
    "iam:GetRole",
    "iam:GetRolePolicy",
    "iam:GetUser",
    "iam:GetUserPolicy",
    "iam:ImportAccessKey",
    "iam:ListAccessKeys",
    "iam:ListAccountAliases",
    "iam:ListAttachedGroupPolicies",
    "iam:ListAttachedRolePolicies",
    "iam:ListAttachedUserPolicies",
    "iam:ListEntitiesForPolicy",
    "iam:ListGroupPolicies",
    "iam:ListGroups",
    "iam:ListGroupsForUser",
    "iam:ListInstanceProfilesForRole",
    "iam:ListMFADevices",
    "iam:ListOpenIDConnectProviderTags",
    "iam:ListOpenIDConnectProviders",
    "iam:ListPolicies",
    "iam:ListPolicyTags",
    "iam:ListPolicyVersions",
    "iam:ListRolePolicies",
    "iam:ListRoleTags",
    "iam:ListRoles",
    "iam:ListSSHPublicKeys",
    "iam:ListServiceSpecificCredentials",
    "iam:ListSigningCertificates",
    "iam:ListUserPolicies",
    "iam:ListUserTags",
    "iam:ListUsers",
    "iam:ListVirtualMFADevices",
    "iam:PassRole",
    "iam:PutGroupPolicy",
    "iam:PutRolePolicy",
    "iam:PutUserPolicy",
    "iam:RemoveClientIDFromOpenIDConnectProvider",
    "iam:RemoveUserFromGroup",
    "iam:SetAccessKeyExpiration",
    "iam:SetDefaultPolicyVersion",
    "iam:SetRoleStatus",
    "iam:SetUserStatus",
    "iam:TagOpenIDConnectProvider",
    "iam:TagPolicy",
    "iam:TagRole",
    "iam:TagUser",
    "iam:UntagOpenIDConnectProvider",
    "iam:UntagPolicy",
    "iam:UntagRole",
    "iam:UntagUser",
    "iam:UpdateAccessKey",
    "iam:UpdateAssumeRolePolicy",
    "iam:UpdateGroup",
    "iam:UpdateOpenIDConnectProviderThumbprint",
    "iam:UpdateRole",
    "iam:UpdateRoleDescription",
    "iam:UpdateUser",
    "kms:Decrypt",
    "kms:DescribeKey",
    "kms:Encrypt",
    "kms:GenerateDataKey",
    "kms:GenerateDataKeyWithoutPlaintext",
    "kms:ReEncryptFrom",
    "kms:ReEncryptTo",
    "sts:AssumeRole",
    "sts:AssumeRoleWithLDAPIdentity",
    "sts:AssumeRoleWithWebIdentity",
    "sts:GetCallerIdentity",
    "sts:GetSessionToken",
    "sts:SetSourceIdentity",
    "sts:TagSession",
};

bool call_action_is_known(const char *spelling, const char *service)
{
    for (size_t i = 0; i < ARRAY_SIZE(actions); i++) {
        if ((!service || strncmp(actions[i], service, strlen(service)) == 0) &&
            action_is_named(spelling, actions[i]))
            return true;
    }
    return false;
}

const char *call_action_find(const char *name)
{
    for (size_t i = 0; i < ARRAY_SIZE(actions); i++) {
        if (strcasecmp(actions[i], name) == 0)
            return actions[i];
    }
    return NULL;
}

const char *call_action_at(size_t index)
{
    return index < ARRAY_SIZE(actions) ? actions[index] : NULL;
}

bool call_action_only_reads(const char *action)
{
    return strstr(action, ":Get") || strstr(action, ":List");
}

#include "gateway/admin/routes.h"

#include "common/base/util.h"

static const struct admin_route routes[] = {
    {METHOD_GET, "/_admin/caller", admin_caller, JOURNAL_UNUSED, NULL},

    {METHOD_GET, "/_admin/status", admin_status, JOURNAL_UNUSED, "admin:GetStatus"},
    {METHOD_GET, "/_admin/lost", admin_lost, JOURNAL_UNUSED, "admin:ListLostObjects"},
    {METHOD_GET, "/_admin/object", admin_object, JOURNAL_UNUSED, "admin:GetObjectPlaces"},
    {METHOD_GET, "/_admin/traffic", admin_traffic, JOURNAL_UNUSED, "admin:GetTraffic"},

    {METHOD_GET, "/_admin/buckets", admin_buckets_list, JOURNAL_UNUSED, "admin:ListBuckets"},
    {METHOD_POST, "/_admin/buckets", admin_bucket_create, JOURNAL_REQUIRED, "admin:CreateBucket"},
    {METHOD_POST, "/_admin/buckets/layout", admin_bucket_layout, JOURNAL_REQUIRED,
     "admin:SetBucketLayout"},
    {METHOD_POST, "/_admin/buckets/compression", admin_bucket_compression, JOURNAL_REQUIRED,
     "admin:SetBucketCompression"},
    {METHOD_POST, "/_admin/buckets/owner", admin_bucket_owner, JOURNAL_REQUIRED,
     "admin:SetBucketOwner"},
    {METHOD_POST, "/_admin/buckets/quota", admin_bucket_quota, JOURNAL_REQUIRED,
     "admin:SetBucketQuota"},

    {METHOD_GET, "/_admin/layout", admin_layout_show, JOURNAL_UNUSED, "admin:GetLayout"},
    {METHOD_POST, "/_admin/layout", admin_layout_set, JOURNAL_REQUIRED, "admin:SetLayout"},

    {METHOD_GET, "/_admin/classes", admin_classes_list, JOURNAL_UNUSED, "admin:ListClasses"},
    {METHOD_POST, "/_admin/classes", admin_class_set, JOURNAL_REQUIRED, "admin:SetClass"},
    {METHOD_POST, "/_admin/classes/remove", admin_class_remove, JOURNAL_REQUIRED, "admin:SetClass"},

    {METHOD_GET, "/_admin/keys", admin_keys_list, JOURNAL_UNUSED, "admin:ListKeys"},
    {METHOD_POST, "/_admin/keys", admin_key_create, JOURNAL_REQUIRED, "admin:CreateKey"},
    {METHOD_POST, "/_admin/keys/delete", admin_key_delete, JOURNAL_REQUIRED, "admin:DeleteKey"},
    {METHOD_GET, "/_admin/access", admin_access_check, JOURNAL_UNUSED, "admin:GetAccess"},

    {METHOD_GET, "/_admin/usage", admin_usage_list, JOURNAL_UNUSED, "admin:ListUsage"},
    {METHOD_POST, "/_admin/usage/quota", admin_user_quota, JOURNAL_REQUIRED, "admin:SetUserQuota"},

    {METHOD_GET, "/_admin/targets", admin_targets_list, JOURNAL_UNUSED, "admin:ListTargets"},
    {METHOD_POST, "/_admin/targets", admin_target_add, JOURNAL_REQUIRED, "admin:SetTarget"},
    {METHOD_POST, "/_admin/targets/set", admin_target_set, JOURNAL_REQUIRED, "admin:SetTarget"},
    {METHOD_POST, "/_admin/targets/remove", admin_target_remove, JOURNAL_REQUIRED,
     "admin:RemoveTarget"},
    {METHOD_POST, "/_admin/targets/test", admin_target_test, JOURNAL_UNUSED, "admin:TestTarget"},
    {METHOD_GET, "/_admin/remotes", admin_remotes_list, JOURNAL_UNUSED, "admin:ListRemotes"},
    {METHOD_POST, "/_admin/remotes", admin_remote_add, JOURNAL_REQUIRED, "admin:SetRemote"},
    {METHOD_POST, "/_admin/remotes/set", admin_remote_set, JOURNAL_REQUIRED, "admin:SetRemote"},
    {METHOD_POST, "/_admin/remotes/remove", admin_remote_remove, JOURNAL_REQUIRED,
     "admin:RemoveRemote"},
    {METHOD_GET, "/_admin/replication", admin_replication_list, JOURNAL_UNUSED,
     "admin:ListReplication"},
    {METHOD_POST, "/_admin/replication", admin_replication_set, JOURNAL_REQUIRED,
     "admin:SetReplication"},
    {METHOD_POST, "/_admin/replication/pass", admin_replication_pass, JOURNAL_REQUIRED,
     "admin:SetReplication"},
    {METHOD_POST, "/_admin/replication/remove", admin_replication_remove, JOURNAL_REQUIRED,
     "admin:SetReplication"},
    {METHOD_POST, "/_admin/remotes/sign", admin_remote_sign, JOURNAL_UNUSED, "admin:ReadRemote"},
    {METHOD_POST, "/_admin/lifecycle/preview", admin_lifecycle_preview, JOURNAL_UNUSED,
     "admin:PreviewLifecycle"},

    {METHOD_GET, "/_admin/nodes", admin_nodes_list, JOURNAL_UNUSED, "admin:ListNodes"},
    {METHOD_POST, "/_admin/nodes", admin_node_add, JOURNAL_OR_WARN, "admin:AddNode"},
    {METHOD_POST, "/_admin/nodes/invite", admin_node_invite, JOURNAL_UNUSED, "admin:InviteNode"},
    {METHOD_POST, "/_admin/nodes/drain", admin_node_drain, JOURNAL_OR_WARN, "admin:DrainNode"},
    {METHOD_POST, "/_admin/nodes/remove", admin_node_remove, JOURNAL_OR_WARN, "admin:RemoveNode"},

    {METHOD_GET, "/_admin/disks", admin_disks_list, JOURNAL_UNUSED, "admin:ListDisks"},
    {METHOD_POST, "/_admin/disks", admin_disk_add, JOURNAL_OR_WARN, "admin:AddDisk"},
    {METHOD_POST, "/_admin/disks/replace", admin_disk_replace, JOURNAL_OR_WARN,
     "admin:ReplaceDisk"},
    {METHOD_POST, "/_admin/disks/label", admin_disk_label, JOURNAL_OR_WARN, "admin:LabelDisk"},
    {METHOD_POST, "/_admin/disks/drain", admin_disk_drain, JOURNAL_OR_WARN, "admin:DrainDisk"},
    {METHOD_POST, "/_admin/disks/remove", admin_disk_remove, JOURNAL_OR_WARN, "admin:RemoveDisk"},

    {METHOD_GET, "/_admin/drain", admin_drain_preview, JOURNAL_UNUSED, "admin:ListDisks"},

    {METHOD_GET, "/_admin/paths", admin_paths_list, JOURNAL_UNUSED, "admin:ListPaths"},
    {METHOD_POST, "/_admin/paths", admin_path_add, JOURNAL_OR_WARN, "admin:AddPath"},
    {METHOD_POST, "/_admin/paths/remove", admin_path_remove, JOURNAL_OR_WARN, "admin:RemovePath"},

    {METHOD_GET, "/_admin/config", admin_config_list, JOURNAL_UNUSED, "admin:GetConfig"},
    {METHOD_POST, "/_admin/config", admin_config_set, JOURNAL_OR_WARN, "admin:SetConfig"},
    {METHOD_POST, "/_admin/config/unset", admin_config_unset, JOURNAL_OR_WARN, "admin:SetConfig"},
    {METHOD_POST, "/_admin/catalog/accept", admin_catalog_accept, JOURNAL_OR_WARN,
     "admin:AcceptCatalog"},

    {METHOD_GET, "/_admin/encryption", admin_encryption_list, JOURNAL_UNUSED,
     "admin:ListMasterKeys"},
    {METHOD_POST, "/_admin/encryption/rotate", admin_encryption_rotate, JOURNAL_REQUIRED,
     "admin:RotateMasterKey"},
    {METHOD_POST, "/_admin/encryption/retire", admin_encryption_retire, JOURNAL_REQUIRED,
     "admin:RetireMasterKey"},

    {METHOD_GET, "/_admin/qos", admin_qos, JOURNAL_UNUSED, "admin:GetQos"},
    {METHOD_POST, "/_admin/qos/key", admin_qos_key, JOURNAL_REQUIRED, "admin:SetQos"},
    {METHOD_POST, "/_admin/qos/bucket", admin_qos_bucket, JOURNAL_REQUIRED, "admin:SetQos"},
    {METHOD_POST, "/_admin/qos/application", admin_qos_application, JOURNAL_REQUIRED,
     "admin:SetQos"},
    {METHOD_POST, "/_admin/qos/record", admin_qos_record, JOURNAL_REQUIRED, "admin:SetQos"},
    {METHOD_POST, "/_admin/qos/train", admin_qos_train, JOURNAL_REQUIRED, "admin:SetQos"},
    {METHOD_POST, "/_admin/qos/forget", admin_qos_forget, JOURNAL_REQUIRED, "admin:SetQos"},

    {METHOD_GET, "/_admin/runs", admin_runs_list, JOURNAL_UNUSED, "admin:GetJob"},
    {METHOD_GET, "/_admin/jobs", admin_job_show, JOURNAL_UNUSED, "admin:GetJob"},
    {METHOD_POST, "/_admin/jobs", admin_job_start, JOURNAL_UNUSED, "admin:StartJob"},
};

static const struct admin_route *find(enum http_method method, const char *path)
{
    for (size_t i = 0; i < ARRAY_SIZE(routes); i++) {
        if (routes[i].method == method && strcmp(routes[i].path, path) == 0)
            return &routes[i];
    }
    return NULL;
}

const struct admin_route *admin_route_find(const struct http_head *head)
{
    return find(head->method, head->raw_path);
}

const char *admin_allowed_methods(const struct http_head *head)
{
    bool takes_post = find(METHOD_POST, head->raw_path) != NULL;

    if (find(METHOD_GET, head->raw_path))
        return takes_post ? "GET, POST" : "GET";
    return takes_post ? "POST" : NULL;
}

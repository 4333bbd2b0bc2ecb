/* The routes under /_admin/, and their handlers. docs/reference/storectl.md is tested against the
 * table. */
#pragma once

#include "gateway/admin/call.h"
#include "gateway/http/head.h"

/* What the answer to a POST waits for. */
enum admin_journal {
    JOURNAL_REQUIRED, /* the change fails unless it would come back after a lost catalog */
    JOURNAL_OR_WARN,  /* it may be what mends a cluster that cannot write its journal */
    JOURNAL_UNUSED    /* it changes nothing that recovery brings back */
};

struct admin_route {
    enum http_method method;
    const char *path;
    admin_handler *handler;
    enum admin_journal journal;

    /* That the caller must be allowed; it is also in access/policy/call_action.c. With NULL, any
     * signed request is served. */
    const char *action;
};

/* NULL if there is none. */
const struct admin_route *admin_route_find(const struct http_head *head);

/* The methods that the request's path takes, for an Allow header. NULL if no route has the path. */
const char *admin_allowed_methods(const struct http_head *head);

admin_handler admin_status, admin_lost, admin_object, admin_traffic;
admin_handler admin_buckets_list, admin_bucket_create, admin_bucket_compression,
    admin_bucket_layout, admin_layout_show, admin_layout_set, admin_bucket_owner,
    admin_bucket_quota;
admin_handler admin_keys_list, admin_key_create, admin_key_delete, admin_access_check;
admin_handler admin_usage_list, admin_user_quota;
admin_handler admin_targets_list, admin_target_add, admin_target_set, admin_target_remove,
    admin_target_test;
admin_handler admin_remotes_list, admin_remote_add, admin_remote_set, admin_remote_remove;
admin_handler admin_replication_list, admin_replication_set, admin_replication_pass,
    admin_replication_remove;
admin_handler admin_remote_sign, admin_lifecycle_preview;
admin_handler admin_nodes_list, admin_node_add, admin_node_drain, admin_node_remove;
admin_handler admin_disks_list, admin_disk_add, admin_disk_replace, admin_disk_drain,
    admin_disk_remove;
admin_handler admin_classes_list, admin_class_set, admin_class_remove, admin_disk_label;
admin_handler admin_caller, admin_node_invite, admin_drain_preview, admin_runs_list;
admin_handler admin_paths_list, admin_path_add, admin_path_remove;
admin_handler admin_config_list, admin_config_set, admin_config_unset, admin_catalog_accept;
admin_handler admin_encryption_list, admin_encryption_rotate, admin_encryption_retire;
admin_handler admin_job_start, admin_job_show;
admin_handler admin_qos, admin_qos_key, admin_qos_bucket, admin_qos_application;
admin_handler admin_qos_record, admin_qos_train, admin_qos_forget;

/* `name` is an access key, or a user who has only one. The key comes without its secret. */
enum status admin_key_find(struct db *db, const char *name, struct access_key *key,
                           struct error *error);

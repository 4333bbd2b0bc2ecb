/* The table of commands. --help comes from it, and docs/reference/storectl.md is tested against it.
 */
#pragma once

#include "storectl/invocation.h"

extern const struct command commands[];
extern const size_t command_count;

command_handler run_put, run_get, run_ls, run_rm, run_presign;
command_handler run_cp, run_mv, run_du, run_bucket_info;
command_handler run_status, run_stat, run_plan;
command_handler run_bucket_create, run_bucket_list, run_bucket_delete, run_bucket_set_compression,
    run_bucket_set_layout, run_bucket_set_owner, run_bucket_set_quota, run_layout_set;
command_handler run_key_create, run_key_list, run_key_delete;
command_handler run_key_disable, run_key_enable, run_key_expire;
command_handler run_grant, run_revoke, run_grants, run_access_check;
command_handler run_holder_list, run_holder_show, run_holder_disable, run_holder_enable,
    run_holder_delete;
command_handler run_user_create, run_group_create, run_group_add, run_group_remove;
command_handler run_policy_create, run_policy_list, run_policy_show, run_policy_update,
    run_policy_attach, run_policy_detach, run_policy_delete;
command_handler run_role_create, run_role_trust, run_role_assume;
command_handler run_provider_add, run_provider_list, run_provider_remove;
command_handler run_user_usage, run_user_set_quota;
command_handler run_node_add, run_node_list, run_node_drain, run_node_remove;
command_handler run_disk_add, run_disk_list, run_disk_replace, run_disk_drain, run_disk_remove;
command_handler run_class_set, run_class_list, run_class_remove, run_disk_label, run_disk_unlabel;
command_handler run_paths, run_paths_add, run_paths_remove;
command_handler run_config_list, run_config_set, run_config_unset, run_catalog_accept;
command_handler run_catalog_move;
command_handler run_encryption_list, run_encryption_rotate, run_encryption_retire,
    run_encryption_wrap, run_encryption_unwrap;
command_handler run_qos, run_qos_key, run_qos_bucket, run_qos_priority;
command_handler run_qos_record, run_qos_train, run_qos_forget;
command_handler run_volume_create, run_volume_list, run_volume_info, run_volume_resize,
    run_volume_delete, run_volume_snapshot, run_volume_clone, run_volume_serve;
command_handler run_job;
command_handler run_target_add, run_target_set, run_target_list, run_target_remove;
command_handler run_target_test, run_target_flush, run_watch;
command_handler run_remote_add, run_remote_set, run_remote_list, run_remote_remove;
command_handler run_replicate;
command_handler run_import;
command_handler run_hosts_write, run_catalog_create, run_certificate_list, run_certificate_renew;
command_handler run_generate;
command_handler run_server, run_health, run_node_invite;
command_handler run_pod_node, run_pod_gateway, run_pod_repaird, run_pod_run, run_pod_ready,
    run_pod_registrar;
command_handler run_init, run_recover, run_inspect, run_bench;
command_handler run_dev_up, run_dev_down, run_dev_kill, run_dev_start, run_dev_pause,
    run_dev_resume, run_dev_wipe, run_dev_add;

/* What the actions do, once they are allowed and their subject is found. Many serve several kinds
 * of entity. */
#pragma once

#include "gateway/iam/operation.h"

enum {
    MAX_GROUPS_PER_USER = 32,
    MAX_KEYS_PER_USER = 100,
    MAX_ATTACHED_POLICIES = 20,
    MAX_INLINE_POLICIES = 128,
    MAX_INLINE_CHARACTERS = 64 << 10 /* of one holder's in all */
};

/* identities.c */
iam_function iam_create, iam_create_role, iam_get, iam_get_user, iam_list, iam_move,
    iam_update_role, iam_update_role_description, iam_set_status, iam_delete;

/* members.c */
iam_function iam_get_group, iam_list_groups_for_user, iam_add_member, iam_remove_member;

/* holdings.c */
iam_function iam_put_inline, iam_get_inline, iam_delete_inline, iam_list_inline, iam_attach,
    iam_detach, iam_list_attached, iam_list_holders;

/* policies.c */
iam_function iam_create_policy, iam_list_policies, iam_delete_policy, iam_create_version,
    iam_get_version, iam_list_versions, iam_set_default_version, iam_delete_version;

/* keys.c */
iam_function iam_create_key, iam_import_key, iam_list_keys, iam_update_key, iam_set_key_expiration,
    iam_delete_key, iam_get_key_last_used;

/* providers.c */
iam_function iam_create_provider, iam_get_provider, iam_list_providers, iam_delete_provider,
    iam_add_client_id, iam_remove_client_id, iam_update_thumbprints;

/* tags.c */
iam_function iam_tag, iam_untag, iam_list_tags;

/* account.c */
iam_function iam_get_account_summary, iam_list_nothing, iam_lack_login_profile;

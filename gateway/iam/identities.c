/* Users, groups and roles. */
#include "common/catalog/identity/holdings.h"
#include "common/catalog/identity/memberships.h"
#include "common/catalog/identity/user_keys.h"
#include "common/catalog/names/buckets.h"
#include "common/catalog/names/user_quotas.h"
#include "gateway/access/guards.h"
#include "gateway/access/policy/arn.h"
#include "gateway/iam/handlers.h"
#include "gateway/iam/inputs.h"
#include "gateway/iam/results.h"
#include "gateway/iam/subjects.h"

enum {
    MIN_SESSION_LIMIT_S = 3600,
    MAX_SESSION_LIMIT_S = 12 * 3600,
    MAX_RENAMED_MEMBERS = 1000 /* each is a row that the rename writes */
};

enum s3_error iam_get(struct iam *iam)
{
    result_add_entity(iam, iam_kind(iam)->element, &iam->subject);
    return S3_OK;
}

enum s3_error iam_get_user(struct iam *iam)
{
    if (iam_parameter(iam, "UserName") || !principal_is_root(&iam->call->caller))
        return iam_get(iam);
    xml_open(iam->out, "User");
    xml_add(iam->out, "UserId", ACCOUNT_ID);
    xml_add(iam->out, "Arn", ACCOUNT_ARN);
    result_add_date(iam, "CreateDate", iam->subject.entity.created_ms);
    xml_close(iam->out, "User");
    return S3_OK;
}

enum s3_error iam_create(struct iam *iam)
{
    S3_TRY(iam_create_subject(iam));
    return iam_get(iam);
}

static enum s3_error read_role_settings(struct iam *iam, const char *trust_parameter)
{
    struct entity *role = &iam->subject.entity;
    uint64_t max_session_s = (uint64_t)role->max_session_s;
    const char *trust = NULL;

    S3_TRY(parameter_number(iam->parameters, "MaxSessionDuration", MIN_SESSION_LIMIT_S,
                            MAX_SESSION_LIMIT_S, &max_session_s, iam->detail));
    role->max_session_s = (int64_t)max_session_s;
    S3_TRY(input_policy(iam, trust_parameter, POLICY_FOR_TRUST, &trust));
    if (trust)
        replace_string(&role->document, trust);
    return input_description(iam);
}

enum s3_error iam_create_role(struct iam *iam)
{
    iam->subject.entity.max_session_s = MIN_SESSION_LIMIT_S;
    S3_TRY(read_role_settings(iam, "AssumeRolePolicyDocument"));
    return iam_create(iam);
}

enum s3_error iam_update_role(struct iam *iam)
{
    S3_TRY(read_role_settings(iam, "PolicyDocument"));
    return iam_store_subject(iam);
}

enum s3_error iam_update_role_description(struct iam *iam)
{
    S3_TRY(iam_update_role(iam));
    return iam_get(iam);
}

enum s3_error iam_set_status(struct iam *iam)
{
    S3_TRY(input_status(iam, &iam->subject.entity.is_disabled));
    return iam_store_subject(iam);
}

enum s3_error iam_list(struct iam *iam)
{
    const struct entity *pattern = &iam->subject.entity;
    struct entity_page found = {0};
    struct page page;

    S3_TRY(page_begin(iam, iam_kind(iam)->max_page, &page));

    enum status status =
        entities_list(iam->db, pattern->kind, pattern->path, page.after, page.limit, &found);
    result_add_entities(iam, pattern->kind, &found);
    entity_page_free(&found);
    return iam_check(iam, status);
}

static enum s3_error check_owns_no_bucket(struct iam *iam)
{
    const char *user = iam->subject.entity.name;
    struct bucket *buckets = NULL;
    size_t count = 0;
    enum s3_error error = iam_check(iam, buckets_list(iam->db, user, "", 1, &buckets, &count));

    if (!error && count)
        error = s3_fail(iam->detail, S3_DELETE_CONFLICT,
                        "%s owns the bucket %s. Delete it, or give it to another with `storectl "
                        "bucket set-owner`.",
                        user, buckets[0].name);
    free(buckets);
    return error;
}

/* Buckets, objects, ACLs and the principals of policies all know a user by name. */
static enum s3_error rename_user(struct iam *iam, const char *name)
{
    struct entity *user = &iam->subject.entity;
    struct user_usage usage;

    if (user->is_owner)
        return s3_fail(iam->detail, S3_UNMODIFIABLE_ENTITY,
                       "%s was made by `storectl key create`, and owns objects by that name. Such "
                       "a user cannot be renamed.",
                       user->name);
    S3_TRY(guard_old_name(iam->db, user->name, iam->detail));
    S3_TRY(iam_check(iam, user_usage_find(iam->db, user->name, &usage)));
    S3_TRY(iam_check(iam, user_quota_store(iam->db, user->name, (struct bucket_usage){0})));
    S3_TRY(iam_check(iam, user_quota_store(iam->db, name, usage.quota)));
    return iam_check(iam, entity_rename(iam->db, user, name));
}

static enum s3_error rename_group(struct iam *iam, const char *name)
{
    struct entity *group = &iam->subject.entity;

    if (group_count_members(iam->db, group->name, MAX_RENAMED_MEMBERS + 1) > MAX_RENAMED_MEMBERS)
        return s3_fail(iam->detail, S3_LIMIT_EXCEEDED,
                       "A group of more than %d members cannot be renamed.", MAX_RENAMED_MEMBERS);
    return iam_check(iam, entity_rename(iam->db, group, name));
}

enum s3_error iam_move(struct iam *iam)
{
    struct entity *entity = &iam->subject.entity;
    bool is_user = entity->kind == ENTITY_USER;
    const char *name = entity->name;
    const char *path = entity->path;

    S3_TRY(input_new_name(iam, entity->kind, is_user ? "NewUserName" : "NewGroupName", &name));
    S3_TRY(input_path(iam, "NewPath", &path));
    S3_TRY(iam_authorize(iam, iam->call->action->name, path, name));
    if (path != entity->path)
        string_copy(entity->path, sizeof entity->path, path);
    if (strcmp(name, entity->name) == 0)
        return iam_store_subject(iam);
    S3_TRY(subject_check_name_is_free(iam, name));
    return is_user ? rename_user(iam, name) : rename_group(iam, name);
}

/* What must be taken from it first, or NULL. */
static const char *hindrance(struct db *db, const struct entity *entity)
{
    struct holding_totals policies = holdings_total(db, entity->kind, entity->name);

    if (policies.attached_count)
        return "has attached policies. Detach them";
    if (policies.inline_count)
        return "has inline policies. Delete them";
    if (entity->kind == ENTITY_GROUP && group_count_members(db, entity->name, 1))
        return "has members. Remove them";
    if (entity->kind == ENTITY_USER && user_count_groups(db, entity->name))
        return "is in groups. Remove it from them";
    if (entity->kind == ENTITY_USER && user_count_keys(db, entity->name))
        return "has access keys. Delete them";
    return NULL;
}

enum s3_error iam_delete(struct iam *iam)
{
    const struct entity *entity = &iam->subject.entity;
    const char *cause = hindrance(iam->db, entity);

    if (cause)
        return s3_fail(iam->detail, S3_DELETE_CONFLICT, "The %s %s %s first.", iam_kind(iam)->word,
                       entity->name, cause);
    if (entity->kind == ENTITY_USER) {
        S3_TRY(check_owns_no_bucket(iam));
        S3_TRY(iam_check(iam, user_quota_store(iam->db, entity->name, (struct bucket_usage){0})));
    }
    return iam_check(iam, entity_delete(iam->db, entity->kind, entity->name));
}

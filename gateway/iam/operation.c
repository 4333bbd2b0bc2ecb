#include "gateway/iam/operation.h"

#include <inttypes.h>

#include "common/base/runtime/failpoint.h"
#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/identity/directory.h"
#include "gateway/access/call.h"
#include "gateway/access/guards.h"
#include "gateway/iam/subjects.h"
#include "gateway/iam/tags.h"

/* Providers have no paging. */
const struct kind_traits kinds[ENTITY_PROVIDER + 1] = {
    [ENTITY_USER] = {"User", "Users", "user", "UserName", 64, 50000, 1000},
    [ENTITY_GROUP] = {"Group", "Groups", "group", "GroupName", 128, 5000, 1000},
    [ENTITY_ROLE] = {"Role", "Roles", "role", "RoleName", 64, 5000, 100},
    [ENTITY_POLICY] = {"Policy", "Policies", "policy", "PolicyName", 128, 5000, 100},
    [ENTITY_PROVIDER] = {"OpenIDConnectProvider", "Providers", "provider", "Url", 255, 100, 100},
};

enum s3_error iam_check(struct iam *iam, enum status status)
{
    if (status == STATUS_OK)
        return S3_OK;
    return s3_fail(iam->detail, S3_INTERNAL_ERROR, "The catalog failed: %s.", status_text(status));
}

/* It owns their names, and borrows their values. */
struct context {
    struct context_key *keys;
    size_t count;
};

static void add_key(struct context *context, const char *name, const char *tag, const char *value)
{
    *ARRAY_PUSH(context->keys, context->count) =
        (struct context_key){xasprintf("%s%s", name, tag), value};
}

static void add_tag_keys(struct context *context, const struct iam *iam)
{
    const char *key;
    json_t *value;

    json_object_foreach(iam->tags, key, value) {
        add_key(context, "aws:RequestTag/", key, json_string_value(value));
        add_key(context, "aws:TagKeys", "", key);
    }
    for (size_t i = 0; (key = parameter_member(iam->parameters, "TagKeys", i, NULL)); i++)
        add_key(context, "aws:TagKeys", "", key);
}

static enum s3_error decide(struct iam *iam, const char *name, const char *resource)
{
    const struct aws_call *call = iam->call;
    const char *tags = iam->subject.entity.tags;
    struct context context = {0};
    struct text policy_arn = {0};
    char *action = xasprintf("iam:%s", name);

    add_tag_keys(&context, iam);
    if (iam->policy.entity.name[0]) {
        subject_add_arn(&iam->policy, &policy_arn);
        add_key(&context, "iam:PolicyARN", "", policy_arn.data);
    }

    enum s3_error error = access_check_call(&(struct access_call){.principal = &call->caller,
                                                                  .head = call->head,
                                                                  .credentials = &call->credentials,
                                                                  .now_ms = call->began_ms,
                                                                  .action = action,
                                                                  .resource = resource,
                                                                  .resource_tags = tags,
                                                                  .keys = context.keys,
                                                                  .key_count = context.count},
                                            iam->detail);
    for (size_t i = 0; i < context.count; i++)
        free((char *)context.keys[i].name);
    free(context.keys);
    free(action);
    text_free(&policy_arn);
    return error;
}

enum s3_error iam_authorize(struct iam *iam, const char *action, const char *path, const char *name)
{
    struct subject other = iam->subject;
    struct text arn = {0};

    string_copy(other.entity.path, sizeof other.entity.path, path);
    string_copy(other.entity.name, sizeof other.entity.name, name);
    subject_add_arn(&other, &arn);

    enum s3_error error = decide(iam, action, arn.data);
    text_free(&arn);
    return error;
}

static enum s3_error authorize(struct iam *iam)
{
    const struct aws_action *action = iam->call->action;
    const struct iam_traits *traits = action->traits;
    const struct entity *entity = &iam->subject.entity;

    S3_TRY(tags_read(iam));
    S3_TRY(subjects_find(iam, traits->target, traits->kind));
    if (traits->target == ON_ACCOUNT)
        return decide(iam, action->name, NULL);
    S3_TRY(iam_authorize(iam, action->name, entity->path, entity->name));
    if (traits->also_needs)
        S3_TRY(iam_authorize(iam, traits->also_needs, entity->path, entity->name));
    if (traits->target != ON_NEW || json_object_size(iam->tags) == 0)
        return S3_OK;

    /* A tag may give rights. */
    char *tagging = xasprintf("Tag%s", iam_kind(iam)->element);
    enum s3_error error = iam_authorize(iam, tagging, entity->path, entity->name);
    free(tagging);
    return error;
}

enum s3_error iam_create_subject(struct iam *iam)
{
    struct entity *entity = &iam->subject.entity;
    const struct kind_traits *kind = iam_kind(iam);

    S3_TRY(subject_check_name_is_free(iam, entity->name));
    if (entities_count(iam->db, entity->kind) >= kind->max_count)
        return s3_fail(iam->detail, S3_LIMIT_EXCEEDED,
                       "There is no room for another %s: the limit is %" PRId64 ".", kind->word,
                       kind->max_count);
    tags_set(entity, iam->tags);
    return iam_check(iam, entity_create(iam->db, entity));
}

enum s3_error iam_store_subject(struct iam *iam)
{
    return iam_check(iam, entity_store(iam->db, &iam->subject.entity));
}

static enum s3_error perform_write(struct iam *iam, const struct iam_traits *traits)
{
    struct error cause;

    if (iam->subject.is_built_in)
        return s3_fail(iam->detail, S3_UNMODIFIABLE_ENTITY,
                       "%s is built in, and cannot be changed.", iam->subject.entity.name);

    enum status status = feature_enable(iam->db, FEATURE_IDENTITY, &cause);
    if (status == STATUS_CONFLICT)
        return s3_fail(iam->detail, S3_INVALID_REQUEST, "%s.", cause.message);
    S3_TRY(iam_check(iam, status));

    /* Where no admin is left, others must still be able to mend that. */
    bool needs_admin = traits->target != ON_NEW && guard_admin_remains(iam->db);
    S3_TRY(traits->perform(iam));
    if (needs_admin && !guard_admin_remains(iam->db))
        return s3_fail(iam->detail, S3_UNMODIFIABLE_ENTITY,
                       "That would leave no admin key that can undo it. First make another, with "
                       "`storectl key create NAME --admin`.");
    return S3_OK;
}

static bool is_write(const struct aws_call *call)
{
    return call->action->flags & AWS_AUDITED;
}

static enum s3_error perform(struct iam *iam)
{
    const struct iam_traits *traits = iam->call->action->traits;

    S3_TRY(authorize(iam));
    if (traits->target == ON_EXISTING || traits->target == ON_KEY_OWNER)
        S3_TRY(subject_check_exists(iam, &iam->subject));
    return is_write(iam->call) ? perform_write(iam, traits) : traits->perform(iam);
}

static enum s3_error run(struct db *db, struct aws_call *call, iam_function *function)
{
    struct iam iam = {.db = db,
                      .call = call,
                      .parameters = &call->parameters,
                      .tags = json_object(),
                      .out = &call->result,
                      .detail = &call->detail};
    enum s3_error error = function(&iam);

    entity_free(&iam.subject.entity);
    entity_free(&iam.policy.entity);
    json_decref(iam.tags);
    return error;
}

enum s3_error iam_run(struct db *db, struct aws_call *call)
{
    return run(db, call, perform);
}

static enum s3_error only_authorize(struct db *db, struct aws_call *call)
{
    S3_TRY(run(db, call, authorize));
    failpoint("iam.authorized");
    return S3_OK;
}

static enum s3_error start_write(struct aws_call *call)
{
    return aws_write(call, iam_run, aws_reply);
}

enum s3_error iam_handle(struct aws_call *call)
{
    if (is_write(call))
        return aws_read(call, only_authorize, start_write);
    return aws_read(call, iam_run, aws_reply);
}

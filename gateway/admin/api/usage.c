/* What each user's buckets hold together, and the quota on that. */
#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/names/user_quotas.h"
#include "gateway/admin/api/buckets.h"
#include "gateway/admin/routes.h"
#include "gateway/qos/quotas.h"

enum {
    PAGE_USERS = 1000
};

struct change {
    struct admin_call *call;
    const char *user;
    json_t *bytes;
    json_t *objects;
};

json_t *describe_usage(const struct user_usage *usage)
{
    json_t *json = json_pack("{s:s}", "user", usage->user);
    json_set_number(json, "buckets", usage->buckets);
    json_set_number(json, "objects", usage->used.objects);
    json_set_number(json, "bytes", usage->used.bytes);
    json_set_number(json, "quota_objects", usage->quota.objects);
    json_set_number(json, "quota_bytes", usage->quota.bytes);
    return json;
}

static enum status find_usage(struct db *db, const struct change *change, struct user_usage *usage)
{
    enum status status = user_usage_find(db, change->user, usage);
    if (status == STATUS_NOT_FOUND)
        error_set(&change->call->error, status, "no user is called '%s'", change->user);
    return status;
}

static enum status read_user(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct user_usage usage;
    TRY(find_usage(db, change, &usage));
    call_reply(change->call, json_pack("{s:[o]}", "usage", describe_usage(&usage)));
    return STATUS_OK;
}

static enum status read_page(struct db *db, void *arg)
{
    const struct change *page = arg;
    struct user_usage *users = NULL;
    size_t count = 0;
    enum status status = user_usage_list(db, page->user, PAGE_USERS + 1, &users, &count);

    json_t *list = json_array();
    for (size_t i = 0; i < MIN(count, PAGE_USERS); i++)
        json_array_append_new(list, describe_usage(&users[i]));
    json_object_set_new(page->call->reply, "usage", list);
    if (count > PAGE_USERS)
        json_object_set_new(page->call->reply, "next", json_string(users[PAGE_USERS].user));
    free(users);
    return status;
}

enum status admin_usage_list(struct admin_call *call)
{
    const char *user = NULL;
    const char *first = NULL;
    TRY(call_unpack(call, "{s?s, s?s}", "user", &user, "first", &first));
    if (user && first)
        return error_set(&call->error, STATUS_INVALID, "give user or first, but not both");
    if (user)
        return call_read(call, read_user, &(struct change){call, .user = user});
    return call_read(call, read_page, &(struct change){call, .user = first ? first : ""});
}

static enum status set_quota(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct admin_call *call = change->call;
    struct user_usage usage;
    TRY(find_usage(db, change, &usage));
    TRY(take_quota(call, change->bytes, change->objects, usage.user, usage.used, &usage.quota));

    /* An older gateway would let every write through. */
    if (usage.quota.bytes || usage.quota.objects)
        TRY(feature_enable(db, FEATURE_IDENTITY, &call->error));
    TRY(user_quota_store(db, usage.user, usage.quota));
    call_reply(call, describe_usage(&usage));
    return cluster_map_changed(db);
}

enum status admin_user_quota(struct admin_call *call)
{
    struct change change = {.call = call};
    TRY(call_unpack(call, "{s:s, s?o, s?o}", "user", &change.user, "bytes", &change.bytes,
                    "objects", &change.objects));
    TRY(call_write(call, set_quota, &change));
    quotas_refresh(call->worker->gateway->quotas);
    return STATUS_OK;
}

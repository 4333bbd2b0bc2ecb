/* What S3 has no words for: a bucket's layout, its compression, its quota, and a change of its
 * owner. */
#include "gateway/admin/api/buckets.h"

#include "common/base/util.h"
#include "common/catalog/cluster/features.h"
#include "common/catalog/identity/entities.h"
#include "common/catalog/jobs/recompression.h"
#include "common/catalog/jobs/reshapes.h"
#include "common/catalog/names/user_quotas.h"
#include "gateway/access/access.h"
#include "gateway/access/controls.h"
#include "gateway/admin/api/classes.h"
#include "gateway/admin/routes.h"
#include "gateway/qos/quotas.h"

enum {
    PAGE_BUCKETS = 1000
};

struct change {
    struct admin_call *call;
    const char *name;
    const char *owner;
    const char *layout;
    const char *compression;
    json_t *bytes;
    json_t *objects;
    int enforces;
};

static const char *const compressions[] = {[COMPRESSION_OFF] = "off", [COMPRESSION_ZSTD] = "zstd"};

enum status find_bucket(struct db *db, struct admin_call *call, const char *name,
                        struct bucket *bucket)
{
    enum status status = bucket_find(db, name, bucket);
    if (status == STATUS_NOT_FOUND)
        error_set(&call->error, status, "no bucket is called '%s'", name);
    return status;
}

json_t *describe_bucket(const struct bucket *bucket)
{
    static const char *const versioning[] = {"off", "enabled", "suspended"};
    json_t *json =
        json_pack("{s:s, s:s, s:o, s:s}", "name", bucket->name, "owner", bucket->owner, "layout",
                  json_of_layout(bucket->layout), "versioning", versioning[bucket->versioning]);
    json_set_number(json, "created_at", bucket->created_ms);
    json_set_number(json, "objects", bucket->used.objects);
    json_set_number(json, "bytes", bucket->used.bytes);
    json_object_set_new(json, "compression",
                        json_string(compressions[bucket->compression != COMPRESSION_OFF]));
    json_set_number(json, "saved_bytes", bucket->saved_bytes);
    json_set_number(json, "quota_objects", bucket->quota.objects);
    json_set_number(json, "quota_bytes", bucket->quota.bytes);
    return json;
}

static enum status read_buckets(struct db *db, void *arg)
{
    const struct change *page = arg;
    struct bucket *buckets = NULL;
    size_t count = 0;
    enum status status = buckets_list(db, NULL, page->name, PAGE_BUCKETS + 1, &buckets, &count);

    json_t *list = json_array();
    for (size_t i = 0; i < MIN(count, PAGE_BUCKETS); i++)
        json_array_append_new(list, describe_bucket(&buckets[i]));
    json_object_set_new(page->call->reply, "buckets", list);
    if (count > PAGE_BUCKETS)
        json_object_set_new(page->call->reply, "next", json_string(buckets[PAGE_BUCKETS].name));
    free(buckets);
    return status;
}

enum status admin_buckets_list(struct admin_call *call)
{
    struct change page = {.call = call, .name = ""};
    TRY(call_unpack(call, "{s?s}", "first", &page.name));
    return call_read(call, read_buckets, &page);
}

enum status check_layout(const struct cluster_map *map, struct admin_call *call,
                         const struct layout *layout, struct error *error)
{
    enum survival goal = SURVIVES_ZONE;
    enum status status = map_layout_goal(map, layout, &goal, error);

    static const char *const survives[] = {
        [SURVIVES_NOTHING] = "nor that of a single disk",
        [SURVIVES_DISK] = "nor that of a node: only that of a disk",
        [SURVIVES_NODE] = "only that of a node",
    };
    if (status == STATUS_OK && goal != SURVIVES_ZONE)
        call_warn(call, "in this cluster, %s cannot survive the loss of a zone, %s", layout->name,
                  survives[goal]);
    return status;
}

enum status warn_of_layouts_on(struct db *db, struct admin_call *call,
                               const struct cluster_map *map)
{
    uint32_t *ids = NULL;
    size_t count = 0;
    enum status status = buckets_list_layouts(db, &ids, &count);

    for (size_t i = 0; i < CLASS_COUNT; i++) {
        if (map->classes[i].layout)
            *ARRAY_PUSH(ids, count) = map->classes[i].layout;
    }
    for (size_t i = 0; i < count && status == STATUS_OK; i++) {
        const struct layout *layout = layout_by_id(ids[i]);
        struct error reason;
        if (layout && check_layout(map, call, layout, &reason) == STATUS_INVALID)
            call_warn(call, "%s; until it fits again, its stripes are narrower", reason.message);
    }
    free(ids);
    if (status == STATUS_OK)
        warn_of_classes_on(db, call, map);
    return status;
}

/* A bucket's layout is that of the classes which have none. */
static void warn_of_overrides(const struct cluster_map *map, struct admin_call *call,
                              const struct layout *layout)
{
    const struct layout *standard = layout_by_id(map->classes[CLASS_STANDARD].layout);
    struct error reason;

    if (standard && standard != layout)
        call_warn(call, "objects of the class STANDARD keep %s, which that class has been given",
                  standard->name);
    for (enum storage_class each = 0; each < CLASS_COUNT; each++) {
        if (!map->classes[each].layout && map_check_class(map, each, layout, &reason) != STATUS_OK)
            call_warn(call, "%s cannot keep to its disks: %s", storage_class_name(each),
                      reason.message);
    }
}

enum status warn_of_layouts(struct db *db, struct admin_call *call)
{
    struct cluster_map map = {0};
    enum status status = cluster_map_load(db, &map);

    if (status == STATUS_OK)
        status = warn_of_layouts_on(db, call, &map);
    cluster_map_free(&map);
    return status;
}

static enum status choose_layout(struct db *db, const struct change *change, uint32_t *id)
{
    const struct layout *layout;
    TRY(layout_parse(change->layout, &layout, &change->call->error));
    *id = layout->id;

    struct cluster_map map = {0};
    enum status status = cluster_map_load(db, &map);
    if (status == STATUS_OK)
        status = check_layout(&map, change->call, layout, &change->call->error);
    if (status == STATUS_OK)
        warn_of_overrides(&map, change->call, layout);
    cluster_map_free(&map);
    return status;
}

static enum status store_controls(struct db *db, int64_t id, const struct bucket_settings *settings)
{
    static const enum bucket_setting controls[] = {SETTING_ACL, SETTING_OWNERSHIP};

    for (size_t i = 0; i < ARRAY_SIZE(controls); i++) {
        const struct text *value = &settings->values[controls[i]];
        TRY(bucket_setting_store(db, id, controls[i], bytes_of(value->data, value->length)));
    }
    return STATUS_OK;
}

static enum status store_default_ownership(struct db *db, struct admin_call *call,
                                           const struct bucket *bucket)
{
    struct tuning tuning = cluster_tuning(call->worker->gateway->cluster);
    struct bucket_settings settings = {0};

    controls_apply_default(config_ownerships[tuning.s3.default_ownership], bucket->owner, &settings,
                           NULL);
    enum status status = store_controls(db, bucket->id, &settings);
    bucket_settings_free(&settings);
    return status;
}

/* Fails if there is no such user, and warns if owning the bucket would give them no right to it. */
static enum status check_owner(struct db *db, const struct change *change)
{
    struct entity user = {0};

    if (strcmp(change->owner, ACCOUNT_ID) == 0)
        return STATUS_OK;

    enum status status = entity_find(db, ENTITY_USER, change->owner, &user);

    if (status == STATUS_NOT_FOUND)
        error_set(&change->call->error, status, "no user is called '%s'", change->owner);
    else if (status == STATUS_OK && !user.is_owner)
        call_warn(change->call,
                  "%s has only the rights that policies give, even as an owner; to give them the "
                  "bucket, run `storectl grant %s %s full`",
                  user.name, user.name, change->name);
    entity_free(&user);
    return status;
}

static enum status create_bucket(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct error *error = &change->call->error;
    struct bucket bucket = {0};

    if (!bucket_name_is_valid(change->name))
        return error_set(error, STATUS_INVALID,
                         "'%s' is no bucket name: use 3 to 63 lower-case letters, digits, dots "
                         "and hyphens",
                         change->name);
    TRY(check_owner(db, change));
    string_copy(bucket.name, sizeof bucket.name, change->name);
    string_copy(bucket.owner, sizeof bucket.owner, change->owner);
    if (change->layout)
        TRY(choose_layout(db, change, &bucket.layout));

    enum status status = bucket_create(db, &bucket);
    if (status == STATUS_EXISTS)
        return error_set(error, status, "the bucket %s exists, and belongs to %s", bucket.name,
                         bucket.owner);
    TRY(status);
    TRY(store_default_ownership(db, change->call, &bucket));
    call_reply(change->call, describe_bucket(&bucket));
    return STATUS_OK;
}

enum status admin_bucket_create(struct admin_call *call)
{
    struct change change = {.call = call, .owner = principal_owner(&call->caller)};
    TRY(call_unpack(call, "{s:s, s?s, s?s}", "name", &change.name, "layout", &change.layout,
                    "owner", &change.owner));
    return call_write(call, create_bucket, &change);
}

static enum status set_layout(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct bucket bucket;
    TRY(find_bucket(db, change->call, change->name, &bucket));
    TRY(choose_layout(db, change, &bucket.layout));
    TRY(bucket_update(db, &bucket));
    TRY(reshape_start(db, bucket.id));
    call_reply(change->call, describe_bucket(&bucket));
    return STATUS_OK;
}

enum status admin_bucket_layout(struct admin_call *call)
{
    struct change change = {.call = call};
    TRY(call_unpack(call, "{s:s, s:s}", "name", &change.name, "layout", &change.layout));
    return call_write(call, set_layout, &change);
}

static enum status set_compression(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct error *error = &change->call->error;
    bool is_on = strcmp(change->compression, compressions[COMPRESSION_ZSTD]) == 0;
    struct bucket bucket;

    if (!is_on && strcmp(change->compression, compressions[COMPRESSION_OFF]) != 0)
        return error_set(error, STATUS_INVALID, "'%s' is no compression: use zstd or off",
                         change->compression);
    TRY(find_bucket(db, change->call, change->name, &bucket));
    if (is_on)
        TRY(feature_enable(db, FEATURE_COMPRESSION, error));
    bucket.compression = is_on ? COMPRESSION_ZSTD : COMPRESSION_OFF;
    TRY(bucket_set_compression(db, bucket.id, bucket.compression));
    TRY(is_on ? compression_walk_start(db, bucket.id) : compression_walk_stop(db, bucket.id));
    call_reply(change->call, describe_bucket(&bucket));
    return STATUS_OK;
}

enum status admin_bucket_compression(struct admin_call *call)
{
    struct change change = {.call = call};
    TRY(call_unpack(call, "{s:s, s:s}", "name", &change.name, "compression", &change.compression));
    return call_write(call, set_compression, &change);
}

static enum status hand_over(struct db *db, const struct change *change, struct bucket *bucket,
                             struct bucket_settings *settings)
{
    struct admin_call *call = change->call;

    TRY(bucket_settings_load(db, bucket->id, ACCESS_SETTINGS, settings));
    if (!controls_hand_over(settings, bucket->owner, change->owner, change->enforces))
        return error_set(&call->error, STATUS_UNSUPPORTED,
                         "this gateway cannot read the ACL of %s; --enforce drops it",
                         bucket->name);
    if (controls_ownership(settings) != OWNERSHIP_BUCKET_OWNER_ENFORCED && bucket->used.objects)
        call_warn(call,
                  "the objects in %s still belong to those who wrote them, so %s may be unable to "
                  "read them; to hand them over too, add --enforce",
                  bucket->name, change->owner);
    if (settings->values[SETTING_POLICY].length)
        call_warn(call, "the policy of %s stays in force, and may still name %s", bucket->name,
                  bucket->owner);
    string_copy(bucket->owner, sizeof bucket->owner, change->owner);
    TRY(store_controls(db, bucket->id, settings));
    return bucket_set_owner(db, bucket->id, bucket->owner);
}

static enum status set_owner(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct bucket bucket;
    TRY(find_bucket(db, change->call, change->name, &bucket));
    TRY(check_owner(db, change));

    struct bucket_settings settings = {0};
    enum status status = hand_over(db, change, &bucket, &settings);
    bucket_settings_free(&settings);
    TRY(status);

    struct user_usage owner = {0};
    if (strcmp(bucket.owner, ACCOUNT_ID) != 0)
        TRY(user_usage_find(db, bucket.owner, &owner));
    if (usage_would_overflow((struct bucket_usage){0}, owner.used, owner.quota))
        call_warn(change->call, "%s is now over their quota, so their buckets can only shrink",
                  owner.user);
    call_reply(change->call, describe_bucket(&bucket));
    return STATUS_OK;
}

enum status admin_bucket_owner(struct admin_call *call)
{
    struct change change = {.call = call};
    TRY(call_unpack(call, "{s:s, s:s, s?b}", "name", &change.name, "owner", &change.owner,
                    "enforce", &change.enforces));
    TRY(call_write(call, set_owner, &change));
    quotas_refresh(call->worker->gateway->quotas);
    return STATUS_OK;
}

static enum status show_default(struct db *db, void *call)
{
    struct cluster_head head;
    TRY(cluster_head_load(db, &head));
    call_reply(call, json_pack("{s:o}", "layout", json_of_layout(head.default_layout)));
    return STATUS_OK;
}

static enum status try_layout(struct db *db, void *change)
{
    return choose_layout(db, change, &(uint32_t){0});
}

enum status admin_layout_show(struct admin_call *call)
{
    struct change change = {.call = call};
    TRY(call_unpack(call, "{s?s}", "check", &change.layout));
    if (change.layout)
        TRY(call_read(call, try_layout, &change));
    return call_read(call, show_default, call);
}

static enum status set_default(struct db *db, void *arg)
{
    const struct change *change = arg;
    uint32_t id;
    TRY(choose_layout(db, change, &id));
    call_reply(change->call, json_pack("{s:o}", "layout", json_of_layout(id)));
    return cluster_set_default_layout(db, id);
}

enum status admin_layout_set(struct admin_call *call)
{
    struct change change = {.call = call};
    TRY(call_unpack(call, "{s:s}", "layout", &change.layout));
    return call_write(call, set_default, &change);
}

static enum status take_limit(struct admin_call *call, const json_t *given, int64_t *limit)
{
    if (given && (!json_is_integer(given) || json_integer_value(given) < 0))
        return error_set(&call->error, STATUS_INVALID, "a quota is a whole number, or 0 for none");
    if (given)
        *limit = json_integer_value(given);
    return STATUS_OK;
}

enum status take_quota(struct admin_call *call, const json_t *bytes, const json_t *objects,
                       const char *holder, struct bucket_usage used, struct bucket_usage *quota)
{
    TRY(take_limit(call, bytes, &quota->bytes));
    TRY(take_limit(call, objects, &quota->objects));
    if ((quota->bytes && used.bytes > quota->bytes) ||
        (quota->objects && used.objects > quota->objects))
        call_warn(call, "%s already holds more than that, so it can only shrink", holder);
    return STATUS_OK;
}

static enum status set_quota(struct db *db, void *arg)
{
    const struct change *change = arg;
    struct bucket bucket;
    TRY(find_bucket(db, change->call, change->name, &bucket));
    TRY(take_quota(change->call, change->bytes, change->objects, bucket.name, bucket.used,
                   &bucket.quota));
    TRY(bucket_update(db, &bucket));
    call_reply(change->call, describe_bucket(&bucket));
    return STATUS_OK;
}

enum status admin_bucket_quota(struct admin_call *call)
{
    struct change change = {.call = call};
    TRY(call_unpack(call, "{s:s, s?o, s?o}", "name", &change.name, "bytes", &change.bytes,
                    "objects", &change.objects));
    return call_write(call, set_quota, &change);
}

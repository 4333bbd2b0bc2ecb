#include "gateway/s3/recheck.h"

#include "common/base/clock.h"
#include "gateway/access/access.h"
#include "gateway/access/controls.h"
#include "gateway/s3/origin.h"
#include "gateway/s3/routes.h"
#include "gateway/s3/sse/kms.h"
#include "gateway/s3/target.h"

static bool texts_differ(const struct text *a, const struct text *b)
{
    return bytes_compare(bytes_of(a->data, a->length), bytes_of(b->data, b->length)) != 0;
}

/* What one run has found changed stays so for the next, which no longer sees a difference. */
static enum s3_error reload_access_settings(struct db *db, struct s3_request *request,
                                            struct s3_target *target)
{
    struct bucket_settings now = {0};
    enum status status = bucket_settings_load(db, target->bucket.id, ACCESS_SETTINGS, &now);

    for (size_t i = 0; i < SETTING_COUNT && status == STATUS_OK; i++) {
        struct text *held = &target->settings.values[i];

        if (!(ACCESS_SETTINGS & SETTING_BIT(i)) || !texts_differ(held, &now.values[i]))
            continue;
        text_free(held);
        *held = now.values[i];
        now.values[i] = (struct text){0};
        request->access_has_changed = true;
    }
    bucket_settings_free(&now);
    return s3_from_status(request, status);
}

/* By id, so that a new bucket of the same name is not taken for the one that was authorized. */
static enum status reload_bucket(struct db *db, struct s3_request *request, struct bucket *bucket)
{
    struct bucket now;

    TRY(bucket_load_rules(db, bucket->id, &now));
    request->access_has_changed |= strcmp(now.owner, bucket->owner) != 0;
    *bucket = now;
    return STATUS_OK;
}

/* The bucket may have come to refuse such an ACL, as with BlockPublicAcls. */
static enum s3_error check_object_acl(struct db *db, struct s3_request *request)
{
    const struct s3_target *target = &request->target;
    struct text acl = {0};
    const char *owner;
    enum s3_error error =
        controls_for_new_object(db, request->head, &request->caller, &target->bucket,
                                &target->settings, &owner, &acl, &request->detail);

    text_free(&acl);
    return error;
}

enum s3_error s3_recheck(struct db *db, struct s3_request *request)
{
    struct s3_target *target = &request->target;
    struct s3_target *source = request->copy_source;

    S3_TRY(principal_reload(db, &request->caller, clock_wall_ms(), &request->access_has_changed,
                            &request->detail));
    S3_TRY(origin_authorize(request));
    if (request->access_has_changed)
        S3_TRY(kms_recheck(request));
    if (source) {
        bucket_prefetch_for_write(db, source->bucket.id, ACCESS_SETTINGS);
        reload_bucket(db, request, &source->bucket); /* one that is gone stays as it was read */
        S3_TRY(reload_access_settings(db, request, source));
    }
    if (source && request->access_has_changed)
        S3_TRY(target_authorize(request, source, ACTION_GET_OBJECT));
    if (request->copies_tags && request->access_has_changed)
        S3_TRY(target_authorize(request, source, ACTION_GET_OBJECT_TAGGING));
    if (!target->has_bucket) /* it is being made */
        return request->access_has_changed
                   ? target_authorize(request, target, request->route->action)
                   : S3_OK;

    if (reload_bucket(db, request, &target->bucket) != STATUS_OK)
        return s3_refuse(request, S3_NO_SUCH_BUCKET);
    S3_TRY(reload_access_settings(db, request, target));
    if (!request->access_has_changed || (request->route->flags & ROUTE_ACCESS_PER_KEY))
        return S3_OK;

    /* An earlier run of the transaction may have changed the record that the policy looks at. */
    if (request->route->flags & ROUTE_VERSION)
        return target_reload_object(db, request);
    S3_TRY(target_authorize(request, target, request->route->action));
    return request->sets_object_acl ? check_object_acl(db, request) : S3_OK;
}

#include "gateway/s3/changes.h"

#include "common/catalog/engine/outbox.h"
#include "gateway/s3/routes.h"

/* A cause, and the text that it points to. */
struct held_cause {
    struct feed_cause cause;
    char address[HTTP_PEER_TEXT_SIZE];
    struct text principal;
};

static void describe(const struct s3_request *request, enum feed_kind kind, struct held_cause *held)
{
    const struct principal *caller = &request->caller;

    held->principal = (struct text){0};
    if (caller->kind == PRINCIPAL_ROLE)
        principal_add_arn(caller, &held->principal);
    else
        text_add(&held->principal, principal_is_signed(caller) ? caller->user : "Anonymous");
    http_peer_text(request->head, held->address);
    held->cause = (struct feed_cause){kind, held->principal.data, held->address, request->head->id,
                                      .is_replica = request->origin.kind == ORIGIN_REPLICA};
}

enum s3_error s3_note_change(struct db *db, struct s3_request *request, enum feed_kind kind,
                             const struct version *version, const Object__Record *record)
{
    const struct s3_target *target = &request->target;
    struct held_cause held;

    if (!feed_wants(&target->bucket, kind))
        return S3_OK;
    describe(request, kind, &held);

    enum status status =
        feed_append(db, &target->bucket, s3_key(target), version, record, &held.cause);
    text_free(&held.principal);
    return s3_from_status(request, status);
}

static enum feed_kind creation_kind(const struct s3_request *request)
{
    const struct s3_route *route = request->route;

    if (route->flags & ROUTE_FORM)
        return FEED_POST;
    if (route->flags & ROUTE_COPY)
        return FEED_COPY;
    return route->method == METHOD_POST ? FEED_COMPLETE : FEED_PUT;
}

enum s3_error s3_note_creation(struct db *db, struct s3_request *request)
{
    /* The bucket got its first subscriber while the body was being written. */
    if (request->target.bucket.feed_kinds && !request->manifest_has_cause)
        journal_require(db);
    return s3_note_change(db, request, creation_kind(request), &request->added, request->record);
}

void s3_pack_for_manifest(struct s3_request *request, struct text *packed)
{
    Object__Record record = *request->record;
    struct text cause = {0};

    request->manifest_has_cause = request->target.bucket.feed_kinds && !record.part_number;
    if (request->manifest_has_cause) {
        struct held_cause held;

        describe(request, creation_kind(request), &held);
        feed_cause_pack(&held.cause, &cause);
        text_free(&held.principal);
        record.cause = (ProtobufCBinaryData){cause.length, (uint8_t *)cause.data};
    }
    record_pack(&record, packed);
    text_free(&cause);
}

enum s3_error s3_subscribe(struct db *db, struct s3_request *request,
                           struct subscription *subscriptions, size_t count)
{
    struct error error;
    enum status status = subscriptions_open(db, subscriptions, count, &error);

    if (status == STATUS_CONFLICT || status == STATUS_NO_SPACE)
        return s3_fail(&request->detail, S3_INVALID_REQUEST, "This cannot be done now: %s.",
                       error.message);
    return s3_from_status(request, status);
}

/* Put and GetBucketNotificationConfiguration. The configuration is stored as the bucket's open
 * subscriptions, one for each target. A change closes the old one, so what waits for a target is
 * still sent under the rules of its time. */
#include "common/base/util.h"
#include "common/catalog/feed/targets.h"
#include "gateway/s3/changes.h"
#include "gateway/s3/events/configuration.h"
#include "gateway/s3/handlers.h"

struct subscriptions {
    struct subscription *each;
    size_t count;
};

static enum s3_error load_current(struct db *db, struct s3_request *request,
                                  struct subscriptions *current)
{
    return s3_from_status(request,
                          subscriptions_of_bucket(db, request->target.bucket.id, SUBSCRIBER_TARGET,
                                                  &current->each, &current->count));
}

static enum s3_error write_rules(struct s3_request *request, const struct subscriptions *current)
{
    struct text by_index[NOTIFICATION_MAX_RULES] = {0};
    enum s3_error error = S3_OK;

    for (const struct subscription *each = current->each; each < current->each + current->count;
         each++) {
        Events__Rules *rules = each->is_closed ? NULL : event_rules_unpack(&each->rules);

        if (!rules && !each->is_closed)
            error = s3_from_status(request, STATUS_UNSUPPORTED);
        for (size_t i = 0; rules && i < rules->n_rules; i++)
            notification_rule_to_xml(each->destination, rules->rules[i],
                                     &by_index[rules->rules[i]->index % NOTIFICATION_MAX_RULES]);
        event_rules_free(rules);
    }
    xml_begin(&request->reply, "NotificationConfiguration");
    for (size_t i = 0; i < NOTIFICATION_MAX_RULES; i++) {
        text_add(&request->reply, text_string(&by_index[i]));
        text_free(&by_index[i]);
    }
    xml_close(&request->reply, "NotificationConfiguration");
    return error;
}

static enum s3_error read_configuration(struct db *db, struct s3_request *request)
{
    struct subscriptions current = {0};
    enum s3_error error = load_current(db, request, &current);

    if (!error)
        error = write_rules(request, &current);
    subscriptions_free(current.each, current.count);
    return error;
}

enum s3_error handle_get_notification(struct s3_request *request)
{
    return s3_read(request, read_configuration, s3_reply_xml);
}

static bool is_first_for_its_target(const struct notification *notification, size_t index)
{
    for (size_t i = 0; i < index; i++) {
        if (strcmp(notification->rules[i].target, notification->rules[index].target) == 0)
            return false;
    }
    return true;
}

static bool is_among(const char *name, const struct target_name *names, size_t count)
{
    for (size_t i = 0; i < count; i++) {
        if (strcmp(names[i].chars, name) == 0)
            return true;
    }
    return false;
}

static enum s3_error check_targets(struct db *db, struct s3_request *request)
{
    const struct notification *notification = request->state;
    struct target_name *names = NULL;
    size_t count = 0;
    enum s3_error error = s3_from_status(request, event_targets_list_names(db, &names, &count));

    for (size_t i = 0; i < notification->count && !error; i++) {
        if (!is_among(notification->rules[i].target, names, count))
            error = s3_fail(&request->detail, S3_INVALID_ARGUMENT,
                            "Unable to validate the destination " TARGET_ARN_PREFIX "%s: there is "
                            "no such target. The operator adds one with storectl target add.",
                            notification->rules[i].target);
    }
    free(names);
    return error;
}

/* One that would stay the same is kept, and is then marked as closed in `current`. */
static void plan_for_target(struct s3_request *request, const char *target,
                            struct subscriptions *current, struct subscriptions *added)
{
    struct subscription wanted = {.bucket = request->target.bucket.id, .type = SUBSCRIBER_TARGET};
    bool is_kept = false;

    string_copy(wanted.destination, sizeof wanted.destination, target);
    wanted.kinds = notification_pack(request->state, target, s3_region(request), &wanted.rules);
    for (struct subscription *each = current->each; each < current->each + current->count; each++) {
        if (!each->is_closed && strcmp(each->destination, target) == 0 &&
            bytes_compare(bytes_of(each->rules.data, each->rules.length),
                          bytes_of(wanted.rules.data, wanted.rules.length)) == 0)
            each->is_closed = is_kept = true;
    }
    if (is_kept)
        subscription_free(&wanted);
    else
        *ARRAY_PUSH(added->each, added->count) = wanted;
}

static enum s3_error replace_subscriptions(struct db *db, struct s3_request *request,
                                           struct subscriptions *current,
                                           struct subscriptions *added)
{
    const struct notification *notification = request->state;

    S3_TRY(load_current(db, request, current));
    S3_TRY(check_targets(db, request));
    for (size_t i = 0; i < notification->count; i++) {
        if (is_first_for_its_target(notification, i))
            plan_for_target(request, notification->rules[i].target, current, added);
    }
    S3_TRY(s3_subscribe(db, request, added->each, added->count));
    return s3_from_status(request, subscriptions_close(db, current->each, current->count));
}

static enum s3_error store_configuration(struct db *db, struct s3_request *request)
{
    struct subscriptions current = {0}, added = {0};
    enum s3_error error = replace_subscriptions(db, request, &current, &added);

    subscriptions_free(current.each, current.count);
    subscriptions_free(added.each, added.count);
    return error;
}

static void release(void *notification)
{
    notification_free(notification);
}

enum s3_error handle_put_notification(struct s3_request *request)
{
    struct notification *notification = s3_state_new(request, sizeof *notification, release);

    S3_TRY(notification_from_xml(request->document, notification, &request->detail));
    return s3_write(request, store_configuration, s3_reply_ok);
}

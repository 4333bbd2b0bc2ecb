#include "gateway/admin/health/targets.h"

#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/events/rules.h"
#include "common/events/target_url.h"

enum {
    MAX_LAG_LOOKUPS = 64 /* for each target */
};

json_t *describe_target(const char *name, const Events__Target *settings)
{
    SCOPED_STRING *arn = xasprintf(TARGET_ARN_PREFIX "%s", name);
    struct target_url url = {0};
    bool is_valid = target_url_parse(settings->url, settings->secret, &url, NULL) == STATUS_OK;
    json_t *target = object_of("name", name, "arn", arn, "type",
                               is_valid ? target_type_name(url.type) : "unknown", "url",
                               is_valid ? url.shown : "", NULL);

    json_object_set_new(target, "signed",
                        json_boolean(url.type == TARGET_WEBHOOK && *settings->secret));
    json_object_set_new(target, "has_ca", json_boolean(*settings->ca));
    target_url_free(&url);
    return target;
}

struct sums {
    int64_t backlog, aside;              /* of all its subscriptions */
    int64_t held, lag_ms;                /* of the worst */
    const struct subscription *troubled; /* for longest */
    size_t lag_lookups;
};

static void add_subscription(struct db *db, struct sums *sums, const struct subscription *each)
{
    sums->backlog += subscription_backlog(each);
    sums->aside += each->aside;
    sums->held = MAX(sums->held, each->held);
    if (each->trouble_ms && (!sums->troubled || each->trouble_ms < sums->troubled->trouble_ms))
        sums->troubled = each;
    if (subscription_backlog(each) && sums->lag_lookups++ < MAX_LAG_LOOKUPS) {
        int64_t lag_ms = subscription_lag_ms(db, each);

        sums->lag_ms = MAX(sums->lag_ms, lag_ms);
    }
}

static void add_sums(struct db *db, json_t *target, const struct sums *sums, uint64_t limit)
{
    int64_t now_ms = db_now_ms(db);

    set_number(target, "backlog", sums->backlog);
    set_number(target, "set_aside", sums->aside);
    set_number(target, "lag_ms", sums->lag_ms);
    json_object_set_new(target, "limit_used", json_real((double)sums->held / (double)limit));
    set_text(target, "trouble", sums->troubled ? sums->troubled->trouble.message : "");
    set_number(target, "trouble_ms",
               sums->troubled ? MAX(now_ms - sums->troubled->trouble_ms, 0) : 0);
}

json_t *describe_targets(struct db *db, uint64_t limit)
{
    json_t *list = json_array();
    struct event_target *targets = NULL;
    struct subscription *subscriptions = NULL;
    size_t target_count = 0;
    size_t count = 0;

    if (event_targets_list(db, &targets, &target_count) == STATUS_OK && target_count)
        subscriptions_of_type(db, SUBSCRIBER_TARGET, &subscriptions, &count);
    for (size_t i = 0; i < target_count && targets[i].settings; i++) {
        json_t *target = describe_target(targets[i].name, targets[i].settings);
        json_t *buckets = json_array();
        struct sums sums = {0};

        for (size_t at = 0; at < count; at++) {
            if (strcmp(subscriptions[at].destination, targets[i].name) != 0)
                continue;
            add_subscription(db, &sums, &subscriptions[at]);
            if (!subscriptions[at].is_closed)
                json_array_append_new(buckets, json_string(subscriptions[at].bucket_name));
        }
        set_number(target, "created_at", targets[i].created_ms);
        set_number(target, "sent", targets[i].sent);
        set_number(target, "dropped", targets[i].dropped);
        set_number(target, "dropped_at", targets[i].dropped_ms);
        json_object_set_new(target, "buckets", buckets);
        add_sums(db, target, &sums, limit);
        json_array_append_new(list, target);
    }
    subscriptions_free(subscriptions, count);
    event_targets_free(targets, target_count);
    return list;
}

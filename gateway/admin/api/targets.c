/* The targets of events. A secret or a password goes in, and is never shown again. */
#include "gateway/admin/health/targets.h"

#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/util.h"
#include "common/catalog/jobs/jobs.h"
#include "common/events/target_url.h"
#include "common/net/pki/certificate.h"
#include "gateway/admin/routes.h"

enum {
    TEST_POLL_MS = 50,
    TEST_PATIENCE_MS = 25000,
    DROPS_PER_COMMIT = 4 /* subscriptions; each takes round trips under the writers' lock */
};

/* What a request gives. NULL leaves a setting as it is. */
struct change {
    struct admin_call *call;
    bool is_new;
    const char *name, *url, *secret, *ca;
    int force;
    bool is_unsigned; /* a webhook without a secret */

    /* Of a removal. */
    int64_t dropped;
    bool is_removed;
};

static enum status list(struct db *db, void *arg)
{
    struct admin_call *call = arg;
    uint64_t limit = cluster_tuning(call->worker->gateway->cluster).feed.backlog_limit;

    json_object_set_new(call->reply, "targets", describe_targets(db, limit));
    return STATUS_OK;
}

enum status admin_targets_list(struct admin_call *call)
{
    TRY(call_unpack(call, "{}"));
    return call_read(call, list, call);
}

/* No error quotes a value that is not a name, since a secret may be in the wrong place. */
static enum status check_name(struct admin_call *call, const char *name)
{
    if (plain_name_is_valid(name))
        return STATUS_OK;
    return error_set(&call->error, STATUS_INVALID,
                     "a target's name is 1 to 64 letters, digits and ._-");
}

static enum status find(struct db *db, struct admin_call *call, const char *name,
                        struct event_target *target)
{
    enum status status = event_target_find(db, name, target);

    if (status == STATUS_NOT_FOUND)
        error_set(&call->error, status, "there is no target %s; see storectl target list", name);
    return status;
}

static enum status check_settings(struct change *change, const Events__Target *settings)
{
    struct error *error = &change->call->error;
    struct target_url url = {0};
    enum status status = target_url_parse(settings->url, settings->secret, &url, error);

    change->is_unsigned = url.type == TARGET_WEBHOOK && !*settings->secret;
    if (status == STATUS_OK && *settings->ca && !url.is_tls)
        status = error_set(error, STATUS_INVALID,
                           "a CA needs a URL with TLS: https, nats+tls, amqps or kafka+tls");
    target_url_free(&url);
    TRY(status);
    return *settings->ca ? certificate_check_authorities(settings->ca, error) : STATUS_OK;
}

/* A webhook's secret only signs, but a broker's is sent to it. */
static bool may_keep_secret(const char *old_text, const char *new_text, const char *secret)
{
    struct target_url old = {0};
    struct target_url new = {0};

    target_url_parse(old_text, secret, &old, NULL);
    target_url_parse(new_text, secret, &new, NULL);

    bool is_same = old.is_tls <= new.is_tls &&old.host_count == new.host_count;
    for (size_t i = 0; is_same && i < old.host_count; i++)
        is_same = old.hosts[i].name &&
                  new.hosts[i].name &&old.hosts[i].port ==
                      new.hosts[i].port &&strcmp(old.hosts[i].name, new.hosts[i].name) == 0;
    bool may = old.type == new.type && (old.type == TARGET_WEBHOOK || is_same);
    target_url_free(&old);
    target_url_free(&new);
    return may;
}

static enum status apply(struct db *db, struct change *change, Events__Target settings)
{
    if (change->url && !change->secret && *settings.secret &&
        !may_keep_secret(settings.url, change->url, settings.secret))
        return error_set(&change->call->error, STATUS_INVALID,
                         "its secret does not go to another broker or another kind of target: "
                         "give one with --secret -, or none with --secret ''");
    settings.url = change->url ? (char *)change->url : settings.url;
    settings.secret = change->secret ? (char *)change->secret : settings.secret;
    settings.ca = change->ca ? (char *)change->ca : settings.ca;
    TRY(check_settings(change, &settings));

    enum status status = event_target_store(db, change->name, &settings);
    if (status == STATUS_NO_SPACE)
        return error_set(&change->call->error, STATUS_CONFLICT, "there may be only %d targets",
                         MAX_EVENT_TARGETS);
    call_reply(change->call, describe_target(change->name, &settings));
    return status;
}

static enum status store(struct db *db, void *arg)
{
    struct change *change = arg;
    struct event_target old = {0};
    enum status status = find(db, change->call, change->name, &old);

    if (status == STATUS_OK && change->is_new) {
        status = error_set(&change->call->error, STATUS_EXISTS,
                           "there is a target %s already; change it with storectl target set",
                           change->name);
    } else if (status == STATUS_OK) {
        status = apply(db, change, *old.settings);
    } else if (status == STATUS_NOT_FOUND && change->is_new) {
        change->call->error = (struct error){""};
        status = apply(db, change, (Events__Target)EVENTS__TARGET__INIT);
    }
    event_target_free(&old);
    return status;
}

static enum status change_target(struct admin_call *call, const char *format, bool is_new)
{
    struct change change = {.call = call, .is_new = is_new};

    TRY(call_unpack(call, format, "name", &change.name, "url", &change.url, "secret",
                    &change.secret, "ca", &change.ca));
    TRY(check_name(call, change.name));
    TRY(call_write(call, store, &change));
    if (change.is_unsigned)
        call_warn(call,
                  "its requests are not signed; to sign them, run storectl target set %s "
                  "--secret -",
                  change.name);
    return STATUS_OK;
}

enum status admin_target_add(struct admin_call *call)
{
    return change_target(call, "{s:s, s:s, s?s, s?s}", true);
}

enum status admin_target_set(struct admin_call *call)
{
    return change_target(call, "{s:s, s?s, s?s, s?s}", false);
}

static enum status end_subscription(struct db *db, const struct change *change,
                                    const struct subscription *each)
{
    if (change->force)
        return event_target_drop_subscription(db, each->id);
    if (each->is_closed)
        return error_set(&change->call->error, STATUS_CONFLICT,
                         "%" PRId64 " changes to bucket %s still wait for it. Let them be sent, "
                         "or drop them with --force",
                         subscription_backlog(each), each->bucket_name);
    return error_set(&change->call->error, STATUS_CONFLICT,
                     "bucket %s sends events to it. Change that bucket's notifications, or with "
                     "--force remove those rules and drop what waits",
                     each->bucket_name);
}

/* Ends a page of its subscriptions, and with the last of them removes it. */
static enum status go_on_removing(struct db *db, void *arg)
{
    struct change *change = arg;
    struct event_target target = {0};
    struct subscription *subscriptions = NULL;
    size_t count = 0;
    enum status status = find(db, change->call, change->name, &target);

    if (status == STATUS_OK)
        status = subscriptions_of_destination(db, SUBSCRIBER_TARGET, change->name, DROPS_PER_COMMIT,
                                              &subscriptions, &count);
    for (size_t i = 0; i < count && status == STATUS_OK; i++) {
        change->dropped += subscription_backlog(&subscriptions[i]);
        status = end_subscription(db, change, &subscriptions[i]);
    }
    subscriptions_free(subscriptions, count);
    event_target_free(&target);
    TRY(status);
    change->is_removed = count < DROPS_PER_COMMIT;
    return change->is_removed ? event_target_remove(db, change->name) : STATUS_OK;
}

enum status admin_target_remove(struct admin_call *call)
{
    struct change change = {.call = call};

    TRY(call_unpack(call, "{s:s, s?b}", "name", &change.name, "force", &change.force));
    TRY(check_name(call, change.name));
    while (!change.is_removed)
        TRY(call_write(call, go_on_removing, &change));
    call_reply(call,
               json_pack("{s:s, s:I}", "name", change.name, "dropped", (json_int_t)change.dropped));
    return STATUS_OK;
}

struct trial {
    struct admin_call *call;
    struct target_test test;
};

static enum status request_test(struct db *db, void *arg)
{
    struct trial *trial = arg;
    struct event_target target = {0};
    int64_t repairds = 0;
    enum status status = find(db, trial->call, trial->test.target, &target);

    event_target_free(&target);
    TRY(status);
    TRY(workers_alive(db, &repairds));
    if (repairds == 0)
        return error_set(&trial->call->error, STATUS_CONFLICT,
                         "no repaird is running, and it is repaird that sends events");
    return target_test_request(db, &trial->test);
}

static enum status load_test(struct db *db, void *test)
{
    return target_test_load(db, test);
}

enum status admin_target_test(struct admin_call *call)
{
    struct trial trial = {.call = call};
    uint64_t deadline_ms = clock_now_ms() + TEST_PATIENCE_MS;
    const char *name;

    TRY(call_unpack(call, "{s:s}", "name", &name));
    TRY(check_name(call, name));
    string_copy(trial.test.target, sizeof trial.test.target, name);
    TRY(call_write(call, request_test, &trial));
    while (trial.test.state != TEST_ENDED) {
        if (clock_now_ms() >= deadline_ms)
            return error_set(&call->error, STATUS_CONFLICT,
                             "no repaird has done the test; see storectl status");
        clock_sleep_ms(TEST_POLL_MS);
        TRY(call_read(call, load_test, &trial.test));
    }
    if (*trial.test.failure.message)
        return error_set(&call->error, STATUS_CONFLICT, "%s did not take the test event: %s", name,
                         trial.test.failure.message);
    call_reply(call, json_pack("{s:s, s:b}", "name", name, "delivered", true));
    return STATUS_OK;
}

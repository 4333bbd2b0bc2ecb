#include "repaird/replication/replication.h"

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "repaird/replication/passes.h"
#include "repaird/replication/sync.h"

enum {
    PASS_STEP_MS = 50,
    PASS_SEARCH_MS = 200,
    MAX_STALE_ATTEMPTS = 4,
    SHOWN_KEY_BYTES = 120
};

struct state {
    struct dispatcher *dispatcher;
    uint64_t pass_due_ms;
    bool has_pass;
};

static void *open_site(struct job *job, const char *name, struct bytes description,
                       struct sender_limits *limits, struct error *error)
{
    (void)name, (void)error;
    *limits = (struct sender_limits){SITE_MAX_REQUESTS, 1};
    return site_open(job_store(job), description);
}

static void close_site(void *site)
{
    site_close(site);
}

static void *parse_link(const struct subscription *subscription)
{
    uint64_t link = link_of_subscription(subscription);

    return xmemdup(&link, sizeof link);
}

/* What another site has made or deleted is not passed on, so nothing loops. Its changes to tags and
 * locks are, as far as the version is this site's own: there they change nothing, and end. */
static bool wants(const void *link, const struct feed_record *record)
{
    enum feed_kind kind = feed_record_kind(record);
    enum pass_kind pass;
    int64_t number;

    if (kind == FEED_RESYNC)
        return pass_of_record(record, *(const uint64_t *)link, &pass, &number);
    return !record->change->cause->is_replica ||
           !(FEED_BIT(kind) &
             (FEED_CREATIONS | FEED_BIT(FEED_DELETE) | FEED_BIT(FEED_DELETE_MARKER)));
}

static enum send_outcome outcome_of(enum status status)
{
    if (status == STATUS_OK)
        return SEND_DONE;
    if (status == STATUS_DENIED || status == STATUS_NOT_FOUND || status == STATUS_IO ||
        status == STATUS_STALE)
        return SEND_FAILED;
    return SEND_AWAY;
}

static void deliver(struct site *site, const struct destination *destination,
                    struct delivery *delivery)
{
    const struct feed_record *record = delivery->record;
    struct errand errand = {.transfer = {site, destination, delivery->subscription->label,
                                         feed_record_key(record), .error = &delivery->error},
                            .catalog = cluster_catalog(store_cluster(site_store(site))),
                            .record = record,
                            .link = *(const uint64_t *)delivery->rules,
                            .bucket.id = delivery->subscription->bucket};
    enum status status = STATUS_STALE;

    if (feed_record_kind(record) == FEED_RESYNC)
        pass_of_record(record, errand.link, &errand.pass, &errand.pass_number);
    for (unsigned attempt = 0; status == STATUS_STALE && attempt < MAX_STALE_ATTEMPTS; attempt++)
        status = sync_record(&errand);
    replication_rules_free(errand.rules);

    delivery->outcome = outcome_of(status);
    if (status == STATUS_STALE)
        error_set(&delivery->error, status, "its versions keep changing");
    if (delivery->outcome == SEND_FAILED) {
        SCOPED_TEXT key = {0};

        site_forget(site, errand.transfer.bucket);
        text_add_printable(&key, errand.transfer.key.data,
                           MIN(errand.transfer.key.length, SHOWN_KEY_BYTES));
        error_set(&delivery->error, status, "%s: %s", text_string(&key), delivery->error.message);
    }
}

static void send_each(void *site, struct destination *destination,
                      struct delivery *const *deliveries, size_t count)
{
    for (size_t i = 0; i < count; i++)
        deliver(site, destination, deliveries[i]);
}

static const struct subscriber subscriber = {
    .type = SUBSCRIBER_REPLICATION,
    .job = JOB_REPLICATION,
    .describe = site_describe,
    .open = open_site,
    .close = close_site,
    .parse_rules = parse_link,
    .free_rules = free,
    .wants = wants,
    .send = send_each,
};

static struct dispatcher *dispatcher_of(struct job *job)
{
    struct state *state = job_state(job);

    if (!state->dispatcher)
        state->dispatcher = dispatcher_new(job, &subscriber);
    return state->dispatcher;
}

static uint64_t step(struct job *job)
{
    struct state *state = job_state(job);
    uint64_t pause_ms = dispatcher_step(dispatcher_of(job));

    if (clock_now_ms() >= state->pass_due_ms) {
        state->has_pass = passes_step(job);
        state->pass_due_ms = clock_now_ms() + (state->has_pass ? PASS_STEP_MS : PASS_SEARCH_MS);
    }
    return state->has_pass ? MIN(pause_ms, PASS_STEP_MS) : pause_ms;
}

static enum status run(struct job *job, struct job_run *job_run, struct error *error)
{
    (void)job_run;
    return dispatcher_run(dispatcher_of(job), error);
}

static void finish(struct job *job)
{
    dispatcher_free(((struct state *)job_state(job))->dispatcher);
}

const struct job_spec replication_job = {
    .kind = JOB_REPLICATION,
    .rate_offset = JOB_NO_RATE,
    .state_bytes = sizeof(struct state),
    .step = step,
    .run = run,
    .finish = finish,
};

#include "repaird/events/events.h"

#include <stdio.h>

#include "common/base/clock.h"
#include "common/base/runtime/workers.h"
#include "common/catalog/feed/targets.h"
#include "common/events/message.h"
#include "common/events/rules.h"
#include "repaird/events/sender.h"
#include "repaird/events/tester.h"
#include "repaird/feed/trimmer.h"

enum {
    LOOK_FOR_TESTS_MS = 500,
    CLOSING_THREADS = 4
};

struct events {
    struct dispatcher *dispatcher;
    struct tester *tester;
    struct workers *closer;
    struct trim trim;
    uint64_t trim_at_ms;
    uint64_t test_at_ms;
};

struct session {
    struct event_sender *sender;
    struct workers *closer;
    struct task closing;
};

static void finish_closing(struct task *task)
{
    struct session *session = CONTAINER_OF(task, struct session, closing);

    sender_close(session->sender);
    free(session);
}

static void *open_target(struct job *job, const char *name, struct bytes settings,
                         struct sender_limits *limits, struct error *error)
{
    struct event_sender *sender = sender_open(settings, error);
    const struct events *events = job_state(job);

    (void)name;
    if (!sender)
        return NULL;
    *limits = sender->protocol->limits;
    return xmemdup(&(struct session){sender, events->closer, {.run = finish_closing}},
                   sizeof(struct session));
}

/* A library may wait for a dead broker as it closes, and the job's thread serves every target. */
static void close_target(void *arg)
{
    struct session *session = arg;

    if (!workers_submit(session->closer, &session->closing))
        finish_closing(&session->closing);
}

static void *parse_rules(const struct subscription *subscription)
{
    return event_rules_unpack(&subscription->rules);
}

static void free_rules(void *rules)
{
    event_rules_free(rules);
}

static bool wants(const void *rules, const struct feed_record *record)
{
    return rules && event_rules_match(rules, record);
}

static const char *name_rule(const void *rules, const struct feed_record *record)
{
    return event_rules_match(rules, record)->id;
}

static void compose(const struct delivery *delivery, struct message *message)
{
    const struct subscription *subscription = delivery->subscription;
    const struct feed_record *record = delivery->record;
    const Events__Rules *rules = delivery->rules;

    message->outcome = SEND_AWAY;
    snprintf(message->id, sizeof message->id, "%s-%s", subscription->destination,
             feed_sequencer(record).chars);
    for (char *dot; (dot = strchr(message->id, '.'));)
        *dot = '~'; /* a dot ends the id in what a webhook's signature covers */
    text_printf(&message->key, "%s/", subscription->bucket_name);
    text_append(&message->key, record->change->key.data, record->change->key.len);
    event_message(&(struct event_source){rules ? rules->region : "", subscription->bucket_name,
                                         subscription->bucket_owner, .rule_id = record->rule},
                  record, &message->body);
}

static bool is_stopping(const void *destination)
{
    return destination_is_stopping(destination);
}

static void send_events(void *session, struct destination *destination,
                        struct delivery *const *deliveries, size_t count)
{
    struct message *messages = xcalloc(count, sizeof *messages);

    for (size_t i = 0; i < count; i++)
        compose(deliveries[i], &messages[i]);
    sender_send(((struct session *)session)->sender,
                &(struct messages){messages, count, is_stopping, destination});
    for (size_t i = 0; i < count; i++) {
        deliveries[i]->outcome = messages[i].outcome;
        deliveries[i]->error = messages[i].error;
        message_free(&messages[i]);
    }
    free(messages);
}

static const struct subscriber targets = {
    .type = SUBSCRIBER_TARGET,
    .job = JOB_EVENTS,
    .describe = event_target_find_packed,
    .open = open_target,
    .close = close_target,
    .parse_rules = parse_rules,
    .free_rules = free_rules,
    .wants = wants,
    .name_rule = name_rule,
    .send = send_events,
};

static struct events *state_of(struct job *job)
{
    struct events *events = job_state(job);

    if (!events->dispatcher) {
        events->dispatcher = dispatcher_new(job, &targets);
        events->tester = tester_new(job);
        events->closer = workers_new("target-close", CLOSING_THREADS, MAX_EVENT_TARGETS);
    }
    return events;
}

static uint64_t step(struct job *job)
{
    struct events *events = state_of(job);
    uint64_t now_ms = clock_now_ms();

    if (now_ms >= events->trim_at_ms)
        events->trim_at_ms = now_ms + trimmer_step(job, &events->trim);
    if (now_ms >= events->test_at_ms) {
        tester_step(events->tester);
        events->test_at_ms = now_ms + LOOK_FOR_TESTS_MS;
    }

    uint64_t pause_ms = dispatcher_step(events->dispatcher);
    return MIN(pause_ms, events->trim_at_ms - now_ms);
}

static enum status run(struct job *job, struct job_run *ticket, struct error *error)
{
    (void)ticket;
    return dispatcher_run_with(state_of(job)->dispatcher, step, error);
}

static void finish(struct job *job)
{
    struct events *events = job_state(job);

    tester_free(events->tester);
    dispatcher_free(events->dispatcher);
    if (events->closer)
        workers_free(events->closer);
}

const struct job_spec events_job = {.kind = JOB_EVENTS,
                                    .rate_offset = JOB_NO_RATE,
                                    .state_bytes = sizeof(struct events),
                                    .step = step,
                                    .run = run,
                                    .finish = finish};

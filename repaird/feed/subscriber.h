/* Serves the subscriptions of one type: their cursors, each key's order, parallel sends, keys that
 * fail, and the backlog's limit. A subscriber only says how to send. See docs/internals/feed.md.
 *
 * Delivery is at least once. A key's next change is sent only when the one before it is done, but
 * after a crash the last few may be sent again, in the same order. */
#pragma once

#include "common/catalog/feed/feed.h"
#include "common/catalog/feed/subscriptions.h"
#include "repaird/runtime/job.h"

enum send_outcome {
    SEND_DONE,
    SEND_FAILED, /* this change was refused: its key is set aside, and tried again later */
    SEND_AWAY /* the destination does not answer: all its sends pause, and this one is repeated */
};

struct delivery {
    const struct subscription *subscription; /* its counts and cursor are not kept up */
    void *rules;                             /* from parse_rules(), or NULL */
    const struct feed_record *record;
    unsigned failures; /* how often its key has had SEND_FAILED in a row */

    enum send_outcome outcome; /* send() sets these two. It begins as SEND_AWAY */
    struct error error;        /* shown in status and logged, so it holds no secret */
};

struct destination;

struct sender_limits {
    size_t threads; /* how many calls of send() may run at once; they start as needed */
    size_t batch;   /* the most deliveries in one call */
};

struct subscriber {
    enum subscriber_type type;
    enum job_kind job;

    /* In a read, every second or so: appends all that open() needs, such as a URL and a secret. If
     * that changes, the session is closed and opened again. */
    enum status (*describe)(struct db *db, const char *destination, struct text *description);

    /* On the job's thread, so they must not wait for the network: connect in send(). NULL, with
     * `error`, counts as SEND_AWAY. close() comes after the last send() has returned. */
    void *(*open)(struct job *job, const char *destination, struct bytes description,
                  struct sender_limits *limits, struct error *error);
    void (*close)(void *session);

    /* These four may be NULL. A record that is not of the subscription's kinds, or is not wanted,
     * is passed without a send. The rules are read by several threads at once. */
    void *(*parse_rules)(const struct subscription *subscription);
    void (*free_rules)(void *rules);
    bool (*wants)(const void *rules, const struct feed_record *record);

    /* For a wanted record's `rule`. One that is set aside keeps that, and may be sent under the
     * rules of a later subscription, which need not want it. */
    const char *(*name_rule)(const void *rules, const struct feed_record *record);

    /* Blocks, on one of the destination's threads. No two deliveries in flight have the same
     * subscription and key. It may take long, as for a huge object, and then holds up only its key;
     * but it returns soon after destination_is_stopping(). It may use the catalog's blocking calls.
     */
    void (*send)(void *session, struct destination *destination, struct delivery *const *deliveries,
                 size_t count);
};

/* The daemon is stopping, or another one has taken over. Any thread. */
bool destination_is_stopping(const struct destination *destination);

/* As ASCII, since it may quote the other side, and goes into the catalog and into JSON. */
struct error trouble_text(const struct error *error);

/* One for each job, used from its thread. */
struct dispatcher;
struct dispatcher *dispatcher_new(struct job *job, const struct subscriber *subscriber);
void dispatcher_free(struct dispatcher *dispatcher); /* takes NULL */

/* For the job's `step`: reads, hands out and records what there is. Sends go on between steps.
 * Returns how long to wait, which is never 0. Call it at least every second. */
uint64_t dispatcher_step(struct dispatcher *dispatcher);

/* For the job's `run`: tries at once whatever has failed, and returns when all that waited at the
 * start is sent, or with STATUS_UNAVAILABLE once sends have failed for ten seconds. */
enum status dispatcher_run(struct dispatcher *dispatcher, struct error *error);

/* The same for a job whose `step` has more to do than to call dispatcher_step(). */
enum status dispatcher_run_with(struct dispatcher *dispatcher, uint64_t (*step)(struct job *job),
                                struct error *error);

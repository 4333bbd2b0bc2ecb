/* One destination's session and threads, and the subscriptions that they serve. The threads take
 * records from the windows and send them; the job's thread fills and settles the windows. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>

#include "repaird/feed/subscriber.h"
#include "repaird/feed/window.h"

/* A subscription that is being served. */
struct follower {
    struct subscription subscription; /* as it was at first; it never changes */
    void *rules;

    /* Under the destination's lock. */
    struct window window;
    bool is_ending;       /* nothing more is sent */
    struct error trouble; /* of the last send that failed, in ASCII */
    bool has_recovered;   /* a send has gone through since */
    TAILQ_ENTRY(follower) link;

    /* The job thread's own. */
    struct subscription row;      /* as the catalog last had it, without rules */
    struct feed_progress unsaved; /* it has a subscription while it is to be saved */
    uint64_t saved_ms;
    uint64_t dropped_logged_ms;
    bool is_listed;
    bool is_stale; /* it can save nothing */
};

struct destination {
    char name[DESTINATION_SIZE];
    const struct subscriber *subscriber;
    struct text description;
    void *session; /* NULL if it could not be opened, and `refusal` then says why */
    struct error refusal;
    struct sender_limits limits;
    atomic_bool is_stopping;

    pthread_mutex_t lock;
    pthread_cond_t changed;
    TAILQ_HEAD(followers, follower) followers; /* the threads rotate it, to take turns */
    pthread_t *threads;
    size_t thread_count;
    size_t live_threads;
    size_t busy_threads;
    uint64_t paced_until_ms; /* by when the threads so far would have started, one at a time */
    uint64_t owned_until_ms; /* another repaird may take over after that */
    uint64_t paused_until_ms;
    unsigned absences; /* pauses since a send went through */
    unsigned refusals; /* keys that have begun to fail since then */
    uint64_t successes;

    /* The job thread's own. */
    struct follower **members; /* the same as `followers`, in a fixed order */
    size_t member_count;
    uint64_t opened_ms;
    uint64_t used_ms;
};

struct destination *destination_open(struct job *job, const struct subscriber *subscriber,
                                     const char *name, struct bytes description);

/* Lets the sends in flight end, and starts no more. */
void destination_stop(struct destination *destination);
bool destination_has_stopped(struct destination *destination);

/* Waits for the threads, after destination_stop(). */
void destination_join(struct destination *destination);
void destination_close(struct destination *destination);

/* Takes over the subscription's rules. */
struct follower *destination_add(struct destination *destination,
                                 struct subscription *subscription);
void destination_remove(struct destination *destination, size_t member);

/* With the lock held: there may be something new to send. */
void destination_wake(struct destination *destination);

#include "repaird/feed/destination.h"

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/runtime/workers.h"

enum {
    FIRST_PAUSE_MS = 100,
    MAX_PAUSE_MS = 5000,

    /* A destination that refuses this many keys in a row refuses everything, and is spared. */
    MAX_REFUSALS = 64,
    REFUSAL_PAUSE_MS = 1000,

    /* A record that finds nobody this often, while others get through, is itself the cause. */
    MAX_LONE_ABSENCES = 3,

    /* Each new thread makes a connection, and hundreds of handshakes at once hold up every send. */
    THREADS_AT_ONCE = 16,
    THREAD_EVERY_MS = 5
};

struct batch {
    struct parcel {
        struct follower *follower;
        struct window_entry *entry;
        struct delivery delivery;
    } * parcels;
    struct delivery **deliveries;
    size_t count;
};

bool destination_is_stopping(const struct destination *destination)
{
    return destination->is_stopping;
}

static struct follower *next_ready(struct destination *destination)
{
    struct follower *follower;

    TAILQ_FOREACH(follower, &destination->followers, link) {
        if (!follower->is_ending && window_has_ready(&follower->window))
            break;
    }
    return follower;
}

static void gather(struct destination *destination, struct batch *batch)
{
    struct follower *follower;

    batch->count = 0;
    while (batch->count < destination->limits.batch && (follower = next_ready(destination))) {
        struct parcel *parcel = &batch->parcels[batch->count];
        struct window_entry *entry = window_take(&follower->window);

        parcel->follower = follower;
        parcel->entry = entry;
        parcel->delivery = (struct delivery){&follower->subscription, follower->rules,
                                             &entry->record, entry->failures, .outcome = SEND_AWAY};
        batch->deliveries[batch->count++] = &parcel->delivery;
        TAILQ_REMOVE(&destination->followers, follower, link);
        TAILQ_INSERT_TAIL(&destination->followers, follower, link);
    }
}

struct error trouble_text(const struct error *error)
{
    struct error text = *error->message ? *error : (struct error){"no answer"};

    for (char *c = text.message; *c; c++) {
        if ((unsigned char)*c < ' ' || (unsigned char)*c > '~')
            *c = '?';
    }
    return text;
}

static bool is_lone_absence(const struct destination *destination, struct window_entry *entry)
{
    if (entry->successes_seen != destination->successes)
        entry->absences++;
    entry->successes_seen = destination->successes;
    return entry->absences >= MAX_LONE_ABSENCES;
}

static void note_failure(struct destination *destination, struct parcel *parcel)
{
    struct window *window = &parcel->follower->window;
    uint64_t now_ms = clock_now_ms();

    if (!destination->is_stopping) {
        parcel->follower->trouble = trouble_text(&parcel->delivery.error);
        parcel->follower->has_recovered = false;
    }
    if (parcel->delivery.outcome == SEND_FAILED || is_lone_absence(destination, parcel->entry)) {
        destination->refusals += parcel->entry->failures == 0;
        if (destination->refusals >= MAX_REFUSALS)
            destination->paused_until_ms = now_ms + REFUSAL_PAUSE_MS;
        window_failed(window, parcel->entry, clock_wall_ms());
        return;
    }
    window_put_back(window, parcel->entry);
    if (now_ms >= destination->paused_until_ms) {
        destination->paused_until_ms =
            now_ms + MIN(FIRST_PAUSE_MS << MIN(destination->absences, 16), MAX_PAUSE_MS);
        destination->absences++;
    }
}

static void note_outcome(struct destination *destination, struct parcel *parcel)
{
    if (parcel->delivery.outcome != SEND_DONE) {
        note_failure(destination, parcel);
        return;
    }
    window_sent(&parcel->follower->window, parcel->entry);
    parcel->follower->has_recovered = true;
    destination->successes++;
    destination->absences = 0;
    destination->refusals = 0;
    destination->paused_until_ms = 0;
}

static void send_batch(struct destination *destination, struct batch *batch)
{
    destination->busy_threads++;
    destination_wake(destination);
    pthread_mutex_unlock(&destination->lock);

    failpoint("feed.sending");
    if (destination->session)
        destination->subscriber->send(destination->session, destination, batch->deliveries,
                                      batch->count);
    for (size_t i = 0; i < batch->count && !destination->session; i++)
        batch->deliveries[i]->error = destination->refusal;
    failpoint("feed.sent");

    pthread_mutex_lock(&destination->lock);
    destination->busy_threads--;
    for (size_t i = 0; i < batch->count; i++)
        note_outcome(destination, &batch->parcels[i]);
}

static bool may_send(const struct destination *destination)
{
    uint64_t now_ms = clock_now_ms();

    return now_ms >= destination->paused_until_ms && now_ms < destination->owned_until_ms;
}

/* The job's thread wakes one at each step, so the end of a pause needs no timer. */
static void *serve(void *arg)
{
    struct destination *destination = arg;
    struct batch batch = {xcalloc(destination->limits.batch, sizeof *batch.parcels),
                          xcalloc(destination->limits.batch, sizeof(void *)), 0};

    pthread_mutex_lock(&destination->lock);
    while (!destination->is_stopping) {
        batch.count = 0;
        if (may_send(destination))
            gather(destination, &batch);
        if (batch.count)
            send_batch(destination, &batch);
        else
            pthread_cond_wait(&destination->changed, &destination->lock);
    }
    destination->live_threads--;
    pthread_mutex_unlock(&destination->lock);
    free(batch.parcels);
    free(batch.deliveries);
    return NULL;
}

static bool take_turn_to_start(struct destination *destination)
{
    uint64_t now_ms = clock_now_ms();
    uint64_t turn_ms = MAX(destination->paced_until_ms, now_ms);

    if (turn_ms - now_ms >= (uint64_t)THREADS_AT_ONCE * THREAD_EVERY_MS)
        return false;
    destination->paced_until_ms = turn_ms + THREAD_EVERY_MS;
    return true;
}

void destination_wake(struct destination *destination)
{
    if (destination->is_stopping || !may_send(destination) || !next_ready(destination))
        return;
    if (destination->busy_threads < destination->thread_count) {
        pthread_cond_signal(&destination->changed);
    } else if (destination->thread_count < destination->limits.threads &&
               take_turn_to_start(destination)) {
        destination->live_threads++;
        destination->threads[destination->thread_count++] =
            thread_start("send", serve, destination);
    }
}

struct destination *destination_open(struct job *job, const struct subscriber *subscriber,
                                     const char *name, struct bytes description)
{
    struct destination *destination = xmalloc(sizeof *destination);

    *destination = (struct destination){.subscriber = subscriber,
                                        .limits = {1, 1},
                                        .lock = PTHREAD_MUTEX_INITIALIZER,
                                        .changed = PTHREAD_COND_INITIALIZER,
                                        .opened_ms = clock_now_ms(),
                                        .used_ms = clock_now_ms()};
    string_copy(destination->name, sizeof destination->name, name);
    text_append(&destination->description, description.data, description.length);
    TAILQ_INIT(&destination->followers);
    destination->session =
        subscriber->open(job, name, description, &destination->limits, &destination->refusal);
    destination->threads = xcalloc(destination->limits.threads, sizeof *destination->threads);
    return destination;
}

void destination_stop(struct destination *destination)
{
    pthread_mutex_lock(&destination->lock);
    destination->is_stopping = true;
    pthread_cond_broadcast(&destination->changed);
    pthread_mutex_unlock(&destination->lock);
}

bool destination_has_stopped(struct destination *destination)
{
    pthread_mutex_lock(&destination->lock);
    bool has_stopped = destination->is_stopping && destination->live_threads == 0;
    pthread_mutex_unlock(&destination->lock);
    return has_stopped;
}

void destination_join(struct destination *destination)
{
    while (destination->thread_count)
        pthread_join(destination->threads[--destination->thread_count], NULL);
}

void destination_close(struct destination *destination)
{
    destination_join(destination);
    if (destination->session)
        destination->subscriber->close(destination->session);
    while (destination->member_count)
        destination_remove(destination, 0);
    text_free(&destination->description);
    free(destination->members);
    free(destination->threads);
    free(destination);
}

struct follower *destination_add(struct destination *destination, struct subscription *subscription)
{
    struct follower *follower = xcalloc(1, sizeof *follower);

    follower->subscription = *subscription;
    subscription->rules = (struct text){0};
    follower->row = *subscription;
    follower->trouble = subscription->trouble;
    follower->saved_ms = clock_now_ms();
    if (destination->subscriber->parse_rules)
        follower->rules = destination->subscriber->parse_rules(&follower->subscription);
    window_init(&follower->window, subscription->cursor);
    destination->members =
        xreallocarray(destination->members, destination->member_count + 1, sizeof(void *));
    destination->members[destination->member_count++] = follower;

    pthread_mutex_lock(&destination->lock);
    TAILQ_INSERT_TAIL(&destination->followers, follower, link);
    pthread_mutex_unlock(&destination->lock);
    return follower;
}

void destination_remove(struct destination *destination, size_t member)
{
    struct follower *follower = destination->members[member];

    destination->members[member] = destination->members[--destination->member_count];
    pthread_mutex_lock(&destination->lock);
    TAILQ_REMOVE(&destination->followers, follower, link);
    pthread_mutex_unlock(&destination->lock);

    window_clear(&follower->window);
    if (follower->rules && destination->subscriber->free_rules)
        destination->subscriber->free_rules(follower->rules);
    feed_progress_free(&follower->unsaved);
    subscription_free(&follower->subscription);
    free(follower);
}

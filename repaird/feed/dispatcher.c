/* Each step: save what was sent -> survey the subscriptions -> claim and open their destinations ->
 * fill the windows. */
#include <inttypes.h>

#include "common/base/clock.h"
#include "repaird/feed/followers.h"

enum {
    BUSY_STEP_MS = 25,
    QUIET_STEP_MS = 100,
    IDLE_STEP_MS = 1000,
    SURVEY_MS = 1000, /* and whenever the journal has moved */
    REOPEN_MS = 10000,
    CLOSE_UNUSED_MS = 60000,
    RUN_PATIENCE_MS = 10000,

    /* A claim that was seen to hold cannot lapse within this time. */
    OWNED_FOR_MS = WORKER_TTL_MS / 2
};

struct dispatcher {
    struct job *job;
    const struct subscriber *subscriber;
    struct destination **destinations;
    size_t count;
    uint64_t horizon;
    uint64_t surveyed_ms;
    bool has_subscriptions;
};

/* What the catalog says of a destination that has work, or is open. */
struct sighting {
    char name[DESTINATION_SIZE];
    int64_t owner;
    bool has_work;
    enum status status; /* of describing it */
    struct text description;
};

struct survey {
    struct dispatcher *dispatcher;
    bool is_forced;
    bool is_taken;
    uint64_t began_ms;
    uint64_t horizon;
    bool has_subscriptions;
    struct subscription *subscriptions;
    size_t count;
    struct sighting *sightings;
    size_t sighting_count;
};

struct dispatcher *dispatcher_new(struct job *job, const struct subscriber *subscriber)
{
    struct dispatcher *dispatcher = xcalloc(1, sizeof *dispatcher);

    dispatcher->job = job;
    dispatcher->subscriber = subscriber;
    return dispatcher;
}

void dispatcher_free(struct dispatcher *dispatcher)
{
    if (!dispatcher)
        return;
    for (size_t i = 0; i < dispatcher->count; i++)
        destination_stop(dispatcher->destinations[i]);
    for (size_t i = 0; i < dispatcher->count; i++) {
        destination_join(dispatcher->destinations[i]);
        followers_save(dispatcher->job, dispatcher->destinations[i], true);
        destination_close(dispatcher->destinations[i]);
    }
    free(dispatcher->destinations);
    free(dispatcher);
}

static struct destination *find_destination(const struct dispatcher *dispatcher, const char *name)
{
    for (size_t i = 0; i < dispatcher->count; i++) {
        if (strcmp(dispatcher->destinations[i]->name, name) == 0)
            return dispatcher->destinations[i];
    }
    return NULL;
}

static struct follower *find_follower(const struct destination *destination, int64_t id)
{
    for (size_t i = 0; destination && i < destination->member_count; i++) {
        if (destination->members[i]->row.id == id)
            return destination->members[i];
    }
    return NULL;
}

static enum job_kind claim_kind(const struct dispatcher *dispatcher)
{
    return JOB_LASTING_CLAIMS(dispatcher->subscriber->job);
}

static struct sighting *sight(struct db *db, struct survey *survey, const char *name)
{
    const struct dispatcher *dispatcher = survey->dispatcher;

    for (size_t i = 0; i < survey->sighting_count; i++) {
        if (strcmp(survey->sightings[i].name, name) == 0)
            return &survey->sightings[i];
    }

    struct sighting *sighting = ARRAY_PUSH(survey->sightings, survey->sighting_count);
    string_copy(sighting->name, sizeof sighting->name, name);
    sighting->owner = job_claim_holder(db, claim_kind(dispatcher), bytes_of_string(name));
    if (sighting->owner == job_worker(dispatcher->job))
        sighting->status = dispatcher->subscriber->describe(db, name, &sighting->description);
    return sighting;
}

/* The oldest that it must wait for, or NULL. A bucket that is made again has the same keys. */
static struct subscription *find_earlier(const struct survey *survey,
                                         const struct subscription *later)
{
    for (struct subscription *each = survey->subscriptions; each < later; each++) {
        if (each->is_closed && strcmp(each->bucket_name, later->bucket_name) == 0 &&
            strcmp(each->destination, later->destination) == 0 &&
            strcmp(each->label, later->label) == 0)
            return each;
    }
    return NULL;
}

static enum status take_survey(struct db *db, void *arg)
{
    struct survey *survey = arg;
    struct dispatcher *dispatcher = survey->dispatcher;
    enum subscriber_type type = dispatcher->subscriber->type;

    survey->horizon = feed_horizon(db);
    survey->is_taken = survey->is_forced || survey->horizon != dispatcher->horizon;
    if (!survey->is_taken)
        return STATUS_OK;
    survey->has_subscriptions = subscriptions_exist(db, type);
    if (survey->has_subscriptions)
        TRY(subscriptions_with_work(db, type, &survey->subscriptions, &survey->count));
    for (size_t i = 0; i < dispatcher->count; i++)
        sight(db, survey, dispatcher->destinations[i]->name);
    for (size_t i = 0; i < survey->count; i++) {
        struct subscription *each = &survey->subscriptions[i];
        struct sighting *sighting = sight(db, survey, each->destination);

        sighting->has_work = true;
        if (sighting->owner == job_worker(dispatcher->job) && !find_earlier(survey, each) &&
            !find_follower(find_destination(dispatcher, each->destination), each->id))
            TRY(subscription_load(db, each->id, each));
    }
    return STATUS_OK;
}

static void survey_free(struct survey *survey)
{
    for (size_t i = 0; i < survey->sighting_count; i++)
        text_free(&survey->sightings[i].description);
    free(survey->sightings);
    subscriptions_free(survey->subscriptions, survey->count);
}

struct claim {
    struct dispatcher *dispatcher;
    const char *name;
};

static enum status write_claim(struct db *db, void *arg)
{
    const struct claim *claim = arg;

    job_claim(db, job_worker(claim->dispatcher->job), claim_kind(claim->dispatcher),
              bytes_of_string(claim->name));
    return STATUS_OK;
}

static bool is_outdated(const struct destination *destination, const struct sighting *sighting)
{
    const struct text *had = &destination->description;
    const struct text *has = &sighting->description;
    uint64_t now_ms = clock_now_ms();

    return bytes_compare(bytes_of(had->data, had->length), bytes_of(has->data, has->length)) != 0 ||
           (!destination->session && now_ms - destination->opened_ms >= REOPEN_MS) ||
           now_ms - destination->used_ms >= CLOSE_UNUSED_MS;
}

static struct destination *open_destination(struct dispatcher *dispatcher,
                                            const struct sighting *sighting)
{
    struct destination *destination =
        destination_open(dispatcher->job, dispatcher->subscriber, sighting->name,
                         bytes_of(sighting->description.data, sighting->description.length));

    dispatcher->destinations =
        xreallocarray(dispatcher->destinations, dispatcher->count + 1, sizeof(void *));
    dispatcher->destinations[dispatcher->count++] = destination;
    return destination;
}

static void heed_sighting(struct dispatcher *dispatcher, const struct sighting *sighting,
                          uint64_t seen_ms)
{
    struct destination *destination = find_destination(dispatcher, sighting->name);
    bool is_ours = sighting->owner == job_worker(dispatcher->job);

    if (!sighting->owner && sighting->has_work &&
        catalog_write_wait_repeatable(cluster_catalog(job_cluster(dispatcher->job)), write_claim,
                                      &(struct claim){dispatcher, sighting->name}) == STATUS_OK)
        dispatcher->surveyed_ms = 0;
    if (!destination && is_ours && sighting->has_work && sighting->status == STATUS_OK)
        destination = open_destination(dispatcher, sighting);
    if (!destination)
        return;
    if (sighting->has_work)
        destination->used_ms = seen_ms;
    if (!is_ours || sighting->status != STATUS_OK || is_outdated(destination, sighting)) {
        destination_stop(destination);
        return;
    }
    pthread_mutex_lock(&destination->lock);
    destination->owned_until_ms = seen_ms + OWNED_FOR_MS;
    pthread_mutex_unlock(&destination->lock);
}

static void heed_subscription(struct dispatcher *dispatcher, struct subscription *subscription)
{
    struct destination *destination = find_destination(dispatcher, subscription->destination);
    struct follower *follower = find_follower(destination, subscription->id);

    if (!follower && destination && !destination->is_stopping)
        follower = destination_add(destination, subscription);
    if (!follower)
        return;
    follower->is_listed = true;

    /* While a save is in doubt, the catalog may have the row from before it or from after. */
    if (follower->unsaved.subscription)
        return;
    follower->is_stale |= subscription->stamp != follower->row.stamp;
    follower->row = *subscription;
    follower->row.rules = (struct text){0};
}

struct handover {
    const struct subscription *earlier;
    const struct subscription *next;
};

static enum status write_handover(struct db *db, void *arg)
{
    const struct handover *handover = arg;

    return subscription_hand_over(db, handover->earlier, handover->next);
}

/* It is not served meanwhile, so its follower goes once its sends have ended. */
static void hand_over(struct dispatcher *dispatcher, struct handover handover)
{
    struct destination *destination = find_destination(dispatcher, handover.earlier->destination);

    if (destination && !destination->is_stopping &&
        !find_follower(destination, handover.earlier->id))
        catalog_write_wait(cluster_catalog(job_cluster(dispatcher->job)), write_handover,
                           &handover);
    if (destination)
        dispatcher->surveyed_ms = 0;
}

/* Those that wait count towards the limit of the one that is served, whose records are oldest. */
static void heed_subscriptions(struct dispatcher *dispatcher, struct survey *survey)
{
    const struct subscription **next = xcalloc(survey->count + 1, sizeof(void *));

    for (size_t i = survey->count; i-- > 0;) {
        struct subscription *each = &survey->subscriptions[i];
        struct subscription *earlier = find_earlier(survey, each);

        if (earlier) {
            earlier->held = MAX(earlier->held, subscription_backlog(earlier) + each->held);
            next[earlier - survey->subscriptions] = each;
        } else if (next[i] && each->ahead == 0) {
            hand_over(dispatcher, (struct handover){each, next[i]});
        } else {
            heed_subscription(dispatcher, each);
        }
    }
    free(next);
}

static void heed_survey(struct dispatcher *dispatcher, struct survey *survey)
{
    dispatcher->horizon = survey->horizon;
    dispatcher->surveyed_ms = survey->began_ms;
    dispatcher->has_subscriptions = survey->has_subscriptions;
    for (size_t i = 0; i < survey->sighting_count; i++)
        heed_sighting(dispatcher, &survey->sightings[i], survey->began_ms);
    for (size_t i = 0; i < dispatcher->count; i++) {
        for (size_t member = 0; member < dispatcher->destinations[i]->member_count; member++)
            dispatcher->destinations[i]->members[member]->is_listed = false;
    }
    heed_subscriptions(dispatcher, survey);
}

static bool save_and_close(struct dispatcher *dispatcher)
{
    bool has_changed = false;

    for (size_t i = dispatcher->count; i-- > 0;) {
        struct destination *destination = dispatcher->destinations[i];
        bool has_stopped = destination_has_stopped(destination);

        has_changed |= followers_save(dispatcher->job, destination, has_stopped) | has_stopped;
        if (has_stopped) {
            destination_close(destination);
            dispatcher->destinations[i] = dispatcher->destinations[--dispatcher->count];
        }
    }
    return has_changed;
}

static bool is_sending(struct destination *destination)
{
    pthread_mutex_lock(&destination->lock);
    bool is_away = destination->absences > 0;
    pthread_mutex_unlock(&destination->lock);
    return destination->member_count && !is_away;
}

uint64_t dispatcher_step(struct dispatcher *dispatcher)
{
    bool has_changed = save_and_close(dispatcher);
    struct survey survey = {dispatcher, .began_ms = clock_now_ms()};

    survey.is_forced = has_changed || survey.began_ms - dispatcher->surveyed_ms >= SURVEY_MS;
    if (job_read(dispatcher->job, take_survey, &survey) == STATUS_OK && survey.is_taken)
        heed_survey(dispatcher, &survey);
    survey_free(&survey);

    bool is_busy = !dispatcher->surveyed_ms && dispatcher->has_subscriptions;
    for (size_t i = 0; i < dispatcher->count; i++) {
        struct destination *destination = dispatcher->destinations[i];

        followers_prune(destination);
        if (!destination->is_stopping)
            followers_fill(dispatcher->job, destination);
        is_busy |= is_sending(destination);
    }
    if (is_busy)
        return BUSY_STEP_MS;
    return dispatcher->has_subscriptions ? QUIET_STEP_MS : IDLE_STEP_MS;
}

/* A run goes by the catalog alone, since another repaird may be the one that sends. */
struct run {
    enum subscriber_type type;
    uint64_t (*step)(struct job *job);
    struct subscription *start;
    size_t count;
    int64_t left;
    struct error trouble;
};

static enum status begin_run(struct db *db, void *arg)
{
    struct run *run = arg;

    TRY(subscriptions_with_work(db, run->type, &run->start, &run->count));
    for (size_t i = 0; i < run->count; i++) {
        if (run->start[i].aside)
            TRY(aside_hasten(db, run->start[i].aside_under));
    }
    return STATUS_OK;
}

static enum status measure_run(struct db *db, void *arg)
{
    struct run *run = arg;
    struct subscription *now = NULL;
    size_t count = 0;
    enum status status = subscriptions_with_work(db, run->type, &now, &count);

    run->left = 0;
    run->trouble = (struct error){""};
    for (size_t i = 0, at = 0; i < run->count; i++) {
        const struct subscription *start = &run->start[i];

        while (at < count && now[at].id < start->id)
            at++;
        if (at == count || now[at].id != start->id)
            continue;

        int64_t left = MAX(start->passed + start->ahead - now[at].passed, 0) + now[at].aside;
        run->left += left;
        if (left && *now[at].trouble.message)
            error_set(&run->trouble, STATUS_OK, "bucket %s cannot send to %s: %s",
                      start->bucket_name, start->destination, now[at].trouble.message);
    }
    subscriptions_free(now, count);
    return status;
}

static enum status follow_run(struct dispatcher *dispatcher, struct run *run, struct error *error)
{
    struct job *job = dispatcher->job;
    int64_t total = 0;
    int64_t least = INT64_MAX;
    uint64_t moved_ms = 0;

    for (uint64_t pause_ms = 0; job_sleep(job, MIN(pause_ms, QUIET_STEP_MS));) {
        pause_ms = run->step ? run->step(job) : dispatcher_step(dispatcher);
        TRY(job_read(job, measure_run, run));
        if (run->left == 0)
            return STATUS_OK;
        total = MAX(total, run->left);
        job_set_progress(job, total - run->left, total);
        if (run->left < least || !*run->trouble.message)
            moved_ms = clock_now_ms();
        least = MIN(least, run->left);
        if (clock_now_ms() - moved_ms >= RUN_PATIENCE_MS)
            return error_set(error, STATUS_UNAVAILABLE, "%" PRId64 " changes wait; %s", run->left,
                             run->trouble.message);
    }
    return STATUS_CANCELLED;
}

enum status dispatcher_run_with(struct dispatcher *dispatcher, uint64_t (*step)(struct job *job),
                                struct error *error)
{
    struct run run = {.type = dispatcher->subscriber->type, .step = step};
    enum status status = job_write(dispatcher->job, begin_run, &run);

    if (status == STATUS_OK)
        status = job_await_journal(dispatcher->job);
    if (status == STATUS_OK)
        status = follow_run(dispatcher, &run, error);
    subscriptions_free(run.start, run.count);
    return status;
}

enum status dispatcher_run(struct dispatcher *dispatcher, struct error *error)
{
    return dispatcher_run_with(dispatcher, NULL, error);
}

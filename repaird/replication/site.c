#include "repaird/replication/site.h"

#include <errno.h>
#include <semaphore.h>

#include "common/base/clock.h"
#include "common/stripe/cluster/remote_store.h"

enum {
    MAX_HELPERS = SITE_MAX_STREAMS,
    MAX_CONNECTIONS = SITE_MAX_REQUESTS + MAX_HELPERS,
    KNOWN_BUCKETS = 64,
    KNOWN_FOR_MS = 60000,
    STOP_CHECK_MS = 100,

    /* Under a limit there are few streams, so that none is slow enough to be cut off. */
    STREAM_BYTES_PER_S = 128 << 10,
    PIECES_PER_S = 16,
    MAX_PIECE_BYTES = 128 << 10,
    CREDIT_US = 20000 /* makes up for sleeps that last too long */
};

struct site {
    struct store *store;
    struct remote remote;
    struct s3_store s3;
    sem_t streams;
    sem_t helpers;
    pthread_mutex_t body_turn; /* small bodies take turns, and together count as one stream */

    pthread_mutex_t lock; /* for the rest */
    struct s3_connection *idle[MAX_CONNECTIONS];
    size_t idle_count;
    uint64_t paid_until_us; /* when all that has been admitted is within the limit */
    struct known_bucket {
        char name[BUCKET_NAME_SIZE];
        char origin[BUCKET_NAME_SIZE];
        bool keeps_origins;
        uint64_t until_ms;
    } known[KNOWN_BUCKETS];
    size_t next_known;
};

/* A description never leaves the process: it is the struct itself, and then the CA. */
enum status site_describe(struct db *db, const char *name, struct text *description)
{
    struct remote remote;

    memset(&remote, 0, sizeof remote);
    enum status status = remote_find(db, name, &remote);
    char *ca = remote.ca;

    remote.ca = NULL;
    text_append(description, &remote, sizeof remote);
    text_add(description, ca ? ca : "");
    remote.ca = ca;
    remote_free(&remote);
    return status;
}

struct site *site_open(struct store *store, struct bytes description)
{
    struct site *site = xcalloc(1, sizeof *site);
    size_t ca_bytes = description.length - sizeof site->remote;

    memcpy(&site->remote, description.data, sizeof site->remote);
    if (ca_bytes)
        site->remote.ca = xstrndup((const char *)description.data + sizeof site->remote, ca_bytes);
    site->store = store;
    site->s3 = remote_store(&site->remote);

    uint64_t rate = site->remote.bytes_per_s;
    sem_init(&site->streams, 0,
             rate ? MIN(divide_up(rate, STREAM_BYTES_PER_S), SITE_MAX_STREAMS) : SITE_MAX_STREAMS);
    sem_init(&site->helpers, 0, MAX_HELPERS);
    pthread_mutex_init(&site->body_turn, NULL);
    pthread_mutex_init(&site->lock, NULL);
    return site;
}

void site_close(struct site *site)
{
    while (site->idle_count)
        s3_connection_free(site->idle[--site->idle_count]);
    sem_destroy(&site->streams);
    sem_destroy(&site->helpers);
    pthread_mutex_destroy(&site->body_turn);
    pthread_mutex_destroy(&site->lock);
    remote_free(&site->remote);
    free(site);
}

struct store *site_store(const struct site *site)
{
    return site->store;
}

static struct s3_connection *take_connection(struct site *site)
{
    pthread_mutex_lock(&site->lock);
    struct s3_connection *connection = site->idle_count ? site->idle[--site->idle_count] : NULL;
    pthread_mutex_unlock(&site->lock);
    return connection ? connection : s3_connection_new(&site->s3);
}

/* Each thread has one at a time, so there is room. */
static void return_connection(struct site *site, struct s3_connection *connection)
{
    pthread_mutex_lock(&site->lock);
    site->idle[site->idle_count++] = connection;
    pthread_mutex_unlock(&site->lock);
}

enum status site_call(struct site *site, const struct s3_call *call, struct s3_answer *answer,
                      struct error *error)
{
    struct s3_connection *connection = take_connection(site);
    enum status status = s3_call(connection, call, answer, error);

    return_connection(site, connection);
    return status;
}

static bool recall(struct site *site, const char *bucket, const char *origin, bool *keeps_origins)
{
    uint64_t now_ms = clock_now_ms();
    bool is_known = false;

    pthread_mutex_lock(&site->lock);
    for (size_t i = 0; i < KNOWN_BUCKETS && !is_known; i++) {
        const struct known_bucket *known = &site->known[i];

        is_known = known->until_ms > now_ms && strcmp(known->name, bucket) == 0 &&
                   strcmp(known->origin, origin) == 0;
        *keeps_origins = known->keeps_origins;
    }
    pthread_mutex_unlock(&site->lock);
    return is_known;
}

enum status site_probe(struct site *site, const char *bucket, const char *origin,
                       bool *keeps_origins, struct error *error)
{
    if (recall(site, bucket, origin, keeps_origins))
        return STATUS_OK;

    const struct origin_bucket from = {cluster_head(store_cluster(site->store)).cluster, origin};
    struct s3_connection *connection = take_connection(site);
    struct destination_facts facts;
    enum status status = destination_check(connection, bucket, &from, false, &facts, error);

    return_connection(site, connection);
    TRY(status);
    if (recall(site, bucket, origin, keeps_origins))
        return STATUS_OK;

    pthread_mutex_lock(&site->lock);
    struct known_bucket *known = &site->known[site->next_known++ % KNOWN_BUCKETS];
    string_copy(known->name, sizeof known->name, bucket);
    string_copy(known->origin, sizeof known->origin, origin);
    known->keeps_origins = *keeps_origins = facts.keeps_origins;
    known->until_ms = clock_now_ms() + KNOWN_FOR_MS;
    pthread_mutex_unlock(&site->lock);
    return STATUS_OK;
}

void site_forget(struct site *site, const char *bucket)
{
    pthread_mutex_lock(&site->lock);
    for (size_t i = 0; i < KNOWN_BUCKETS; i++) {
        if (strcmp(site->known[i].name, bucket) == 0)
            site->known[i].until_ms = 0;
    }
    pthread_mutex_unlock(&site->lock);
}

bool pause_unless_stopping(const struct destination *destination, uint64_t duration_ms)
{
    uint64_t until_ms = clock_now_ms() + duration_ms;

    for (uint64_t now_ms; (now_ms = clock_now_ms()) < until_ms;) {
        if (destination_is_stopping(destination))
            break;
        clock_sleep_ms(MIN(until_ms - now_ms, STOP_CHECK_MS));
    }
    return !destination_is_stopping(destination);
}

/* Whoever asks first is served first. */
bool site_admit_piece(struct site *site, const struct destination *destination, size_t bytes)
{
    uint64_t rate = site->remote.bytes_per_s;

    if (!rate)
        return !destination_is_stopping(destination);
    pthread_mutex_lock(&site->lock);
    uint64_t now_us = clock_now_us();
    uint64_t turn_us = MAX(site->paid_until_us, now_us - CREDIT_US);
    site->paid_until_us = turn_us + divide_up(bytes * UINT64_C(1000000), rate);
    pthread_mutex_unlock(&site->lock);
    return pause_unless_stopping(destination, turn_us > now_us ? (turn_us - now_us) / 1000 : 0);
}

bool site_admit_body(struct site *site, const struct destination *destination, size_t bytes)
{
    if (!site->remote.bytes_per_s)
        return true;
    pthread_mutex_lock(&site->body_turn);
    bool is_admitted = site_admit_piece(site, destination, bytes);
    pthread_mutex_unlock(&site->body_turn);
    return is_admitted;
}

size_t site_piece_bytes(const struct site *site)
{
    uint64_t rate = site->remote.bytes_per_s;

    return rate ? MIN(rate / PIECES_PER_S, MAX_PIECE_BYTES) : MAX_PIECE_BYTES;
}

/* Those who have a place give it up soon once the destination is stopping. */
bool site_begin_stream(struct site *site, const struct destination *destination)
{
    while (sem_wait(&site->streams) != 0 && errno == EINTR) {
    }
    if (!destination_is_stopping(destination))
        return true;
    site_end_stream(site);
    return false;
}

void site_end_stream(struct site *site)
{
    sem_post(&site->streams);
}

bool site_take_helper(struct site *site)
{
    return sem_trywait(&site->helpers) == 0;
}

void site_return_helper(struct site *site)
{
    sem_post(&site->helpers);
}

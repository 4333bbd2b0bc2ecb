/* New work takes the current lease. An older one is renewed for as long as anything holds it.
 *
 * A gateway's renewal also says from which commit on it reads without pins. That lags a little
 * behind the catalog, so that a read which has just looked its object up is not too late for a
 * hold. */
#include "common/stripe/cluster/lease_manager.h"

#include <inttypes.h>
#include <pthread.h>
#include <sys/queue.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "common/catalog/cluster/certificates.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/data/pins.h"
#include "common/catalog/data/revocation.h"

enum {
    RENEWALS_PER_TTL = 4,
    READ_LAG_MS = 100,
    EARLY_RENEWAL_PAUSE_MS = 250
};

/* Leaves the other half of the serial numbers to the work that still holds the lease. */
#define ROTATE_AT_SERIAL (UINT32_MAX / 2)

struct lease {
    uint64_t id;
    atomic_uint holders;
    atomic_uint next_serial;
    atomic_bool spoilt;

    struct lease_manager *manager;
    uint64_t ttl_ms;
    uint64_t opened_ms;
    uint64_t renewed_ms;
    bool revoked;

    uint64_t reading_from; /* only grows; under the manager's lock, as are the holds */
    LIST_HEAD(, read_hold) holds;
    uint64_t cleared_to; /* the lease holds back nothing that was released by then */
    LIST_ENTRY(lease) link;
};

struct lease_manager {
    struct catalog *catalog;
    char *holder;
    bool serves_reads;
    bool succeeds_another; /* until its first lease is open */
    LIST_HEAD(, lease) leases;
    struct expiries announced; /* with the current lease, which ends when they change */

    pthread_mutex_t lock; /* for changing `current`, and for reading it from other threads */
    struct lease *current;
    uint64_t lagging_sequence;

    uint64_t seen_sequence; /* the next to become the lagging one */
    uint64_t seen_ms;
};

struct lease_manager *lease_manager_new(struct catalog *catalog, const char *holder,
                                        bool serves_reads)
{
    struct lease_manager *manager = xcalloc(1, sizeof *manager);
    manager->catalog = catalog;
    manager->holder = xstrdup(holder);
    manager->serves_reads = serves_reads;
    manager->succeeds_another = true;
    pthread_mutex_init(&manager->lock, NULL);
    return manager;
}

static void set_current(struct lease_manager *manager, struct lease *lease)
{
    pthread_mutex_lock(&manager->lock);
    manager->current = lease;
    pthread_mutex_unlock(&manager->lock);
}

static enum status run_open(struct db *db, void *arg)
{
    struct lease *lease = arg;
    if (lease->manager->succeeds_another)
        TRY(leases_end_for_holder(db, lease->manager->holder));
    TRY(lease_open(db, lease->id, lease->manager->holder, lease->ttl_ms));
    if (lease->manager->serves_reads)
        TRY(lease_begin_reading(db, lease->id, &lease->reading_from));
    return certificates_store(db, lease->manager->holder, &lease->manager->announced);
}

static enum status run_renew(struct db *db, void *arg)
{
    struct lease *lease = arg;
    TRY(lease_renew(db, lease->id, lease->ttl_ms));
    return lease->manager->serves_reads ? lease_read_from(db, lease->id, lease->reading_from)
                                        : STATUS_OK;
}

static enum status run_end(struct db *db, void *arg)
{
    return lease_end(db, ((struct lease *)arg)->id);
}

/* A feature is switched on only while no older daemon has a lease, so this one has been stalled or
 * cut off. Even the requests that are under way could go wrong. */
static _Noreturn void exit_as_outdated(void)
{
    log_error("the catalog now has features that this version lacks: upgrade stripestore");
    _exit(EXIT_FAILURE);
}

static void rotate(struct lease_manager *manager, uint64_t ttl_ms)
{
    struct lease *lease = xcalloc(1, sizeof *lease);
    lease->id = random_u64() % INT64_MAX + 1;
    lease->manager = manager;
    lease->ttl_ms = ttl_ms;
    lease->opened_ms = clock_now_ms();
    lease->renewed_ms = lease->opened_ms;

    manager->announced = expiries_get();
    enum status status = catalog_write_wait(manager->catalog, run_open, lease);
    if (status == STATUS_UNSUPPORTED)
        exit_as_outdated();
    if (status != STATUS_OK) {
        manager->announced = (struct expiries){0};
        free(lease);
        return;
    }
    manager->succeeds_another = false;
    lease->cleared_to = lease->reading_from;
    LIST_INSERT_HEAD(&manager->leases, lease, link);
    set_current(manager, lease);
}

/* Under the manager's lock. */
static uint64_t oldest_read(const struct lease *lease)
{
    uint64_t oldest = lease->manager->lagging_sequence;
    const struct read_hold *hold;

    LIST_FOREACH(hold, &lease->holds, link)
        oldest = MIN(oldest, hold->sequence);
    return MAX(oldest, lease->reading_from);
}

struct span {
    uint64_t first;
    uint64_t last;
};

static enum status find_released(struct db *db, void *arg)
{
    const struct span *span = arg;
    return contents_released_between(db, span->first, span->last) ? STATUS_OK : STATUS_NOT_FOUND;
}

/* Whether a renewal would let the collector destroy something. */
static bool is_in_the_way(struct lease *lease)
{
    struct lease_manager *manager = lease->manager;

    if (!manager->serves_reads || clock_now_ms() - lease->renewed_ms < EARLY_RENEWAL_PAUSE_MS)
        return false;
    pthread_mutex_lock(&manager->lock);
    struct span span = {lease->cleared_to, oldest_read(lease)};
    pthread_mutex_unlock(&manager->lock);
    if (span.last <= span.first)
        return false;

    enum status status = catalog_read_wait(manager->catalog, find_released, &span);
    if (status == STATUS_NOT_FOUND)
        lease->cleared_to = span.last;
    return status == STATUS_OK;
}

static void renew_if_due(struct lease *lease, uint64_t ttl_ms)
{
    struct lease_manager *manager = lease->manager;
    uint64_t now_ms = clock_now_ms();
    bool due = now_ms - lease->renewed_ms >= ttl_ms / RENEWALS_PER_TTL || ttl_ms != lease->ttl_ms;
    if (lease->revoked || !(due || is_in_the_way(lease)))
        return;

    /* From here on no older read gets a hold, whether or not the commit is answered. */
    pthread_mutex_lock(&manager->lock);
    lease->reading_from = oldest_read(lease);
    pthread_mutex_unlock(&manager->lock);

    lease->ttl_ms = ttl_ms;
    enum status status = catalog_write_wait(manager->catalog, run_renew, lease);
    if (status == STATUS_OK) {
        lease->renewed_ms = now_ms;
        lease->cleared_to = lease->reading_from;
    }
    if (status != STATUS_REVOKED)
        return;

    log_warning("lease %016" PRIx64 " was revoked; the writes under it will fail", lease->id);
    lease->revoked = true;
    if (lease == manager->current)
        set_current(manager, NULL);
}

/* If the catalog refuses, the lease expires instead. */
static void end(struct lease *lease)
{
    catalog_write_wait(lease->manager->catalog, run_end, lease);
    LIST_REMOVE(lease, link);
    free(lease);
}

static bool has_other_certificates(const struct lease_manager *manager)
{
    struct expiries in_use = expiries_get();
    return memcmp(&in_use, &manager->announced, sizeof in_use) != 0;
}

static void follow_sequence(struct lease_manager *manager, uint64_t sequence)
{
    if (clock_now_ms() - manager->seen_ms < READ_LAG_MS)
        return;
    pthread_mutex_lock(&manager->lock);
    manager->lagging_sequence = MIN(manager->seen_sequence, sequence);
    pthread_mutex_unlock(&manager->lock);
    manager->seen_sequence = sequence;
    manager->seen_ms = clock_now_ms();
}

void lease_manager_poll(struct lease_manager *manager, const struct tuning *tuning,
                        uint64_t sequence)
{
    follow_sequence(manager, sequence);

    struct lease *next;
    for (struct lease *lease = LIST_FIRST(&manager->leases); lease; lease = next) {
        next = LIST_NEXT(lease, link);
        if (lease != manager->current && atomic_load(&lease->holders) == 0)
            end(lease);
        else
            renew_if_due(lease, tuning->lease.ttl_ms);
    }

    struct lease *current = manager->current;
    if (!current || atomic_load(&current->spoilt) || has_other_certificates(manager) ||
        clock_now_ms() - current->opened_ms >= tuning->lease.rotate_ms ||
        atomic_load(&current->next_serial) >= ROTATE_AT_SERIAL)
        rotate(manager, tuning->lease.ttl_ms);
}

void lease_manager_free(struct lease_manager *manager)
{
    struct lease *next;
    for (struct lease *lease = LIST_FIRST(&manager->leases); lease; lease = next) {
        next = LIST_NEXT(lease, link);
        end(lease);
    }
    pthread_mutex_destroy(&manager->lock);
    free(manager->holder);
    free(manager);
}

static struct lease *lease_ref(struct lease *lease)
{
    atomic_fetch_add(&lease->holders, 1);
    return lease;
}

struct lease *lease_manager_acquire(struct lease_manager *manager)
{
    pthread_mutex_lock(&manager->lock);
    struct lease *lease = manager->current ? lease_ref(manager->current) : NULL;
    pthread_mutex_unlock(&manager->lock);
    return lease;
}

void lease_release(struct lease *lease)
{
    if (lease)
        atomic_fetch_sub(&lease->holders, 1);
}

/* A read may have seen commits that a failover undoes, but the lagging sequence is confirmed. */
bool read_hold_take(struct read_hold *hold, struct lease *lease, uint64_t named_in)
{
    struct lease_manager *manager = lease->manager;

    pthread_mutex_lock(&manager->lock);
    if (manager->serves_reads && named_in >= lease->reading_from) {
        hold->lease = lease_ref(lease);
        hold->sequence = MIN(named_in, manager->lagging_sequence);
        LIST_INSERT_HEAD(&lease->holds, hold, link);
    }
    pthread_mutex_unlock(&manager->lock);
    return hold->lease != NULL;
}

void read_hold_drop(struct read_hold *hold)
{
    struct lease *lease = hold->lease;

    if (!lease)
        return;
    pthread_mutex_lock(&lease->manager->lock);
    LIST_REMOVE(hold, link);
    pthread_mutex_unlock(&lease->manager->lock);
    hold->lease = NULL;
    lease_release(lease);
}

void lease_spoil(struct lease *lease)
{
    atomic_store(&lease->spoilt, true);
}

uint64_t lease_id(const struct lease *lease)
{
    return lease->id;
}

struct copy_id lease_next_copy(struct lease *lease)
{
    return (struct copy_id){lease->id, atomic_fetch_add(&lease->next_serial, 1) + 1};
}

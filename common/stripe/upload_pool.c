#include "common/stripe/upload_pool.h"

#include <assert.h>

#include "common/base/util.h"

enum {
    SMALL_SHARE = 8, /* one part in this many is kept for small bodies */
    PRESSURE_INTERVAL_MS = 250
};

TAILQ_HEAD(member_list, pool_member);

struct upload_pool {
    size_t limit_bytes;
    size_t used_bytes;
    struct upload_pool *whole; /* that this one is within, or NULL */
    size_t lent_bytes;         /* what the one within this one uses */
    struct member_list members;
    struct member_list waiting[2]; /* by `small`, so that small bodies pass large ones */
    struct pool_member *woken;     /* whose turn it is */
    struct timer *wake;
    struct timer *pressure;
};

static size_t limit_for(const struct upload_pool *pool, bool small)
{
    return pool->limit_bytes - (small ? 0 : pool->limit_bytes / SMALL_SHARE);
}

size_t upload_pool_largest_take(const struct upload_pool *pool)
{
    return limit_for(pool, false) / 2;
}

/* The smallest buffer may exceed a tiny pool, or it could never be written. */
static bool has_room(const struct upload_pool *pool, const struct pool_member *member, size_t bytes)
{
    return pool->used_bytes == 0 ||
           pool->used_bytes + pool->lent_bytes + bytes <= limit_for(pool, member->small);
}

static bool has_waiters(const struct upload_pool *pool)
{
    return !TAILQ_EMPTY(&pool->waiting[false]) || !TAILQ_EMPTY(&pool->waiting[true]);
}

static void stop_waiting(struct upload_pool *pool, struct pool_member *member)
{
    if (member->wanted_bytes)
        TAILQ_REMOVE(&pool->waiting[member->small], member, waiting_link);
    member->wanted_bytes = 0;
}

static void wake_in_turn(struct upload_pool *pool, struct member_list *waiting)
{
    struct pool_member *member;
    while ((member = TAILQ_FIRST(waiting)) && has_room(pool, member, member->wanted_bytes)) {
        stop_waiting(pool, member);
        pool->woken = member;
        member->on_room(member);
        pool->woken = NULL;
    }
}

static void on_wake(void *arg)
{
    struct upload_pool *pool = arg;
    wake_in_turn(pool, &pool->waiting[true]);
    wake_in_turn(pool, &pool->waiting[false]);
}

static void on_pressure(void *arg)
{
    struct upload_pool *pool = arg;
    if (!has_waiters(pool))
        return;

    struct pool_member *next;
    for (struct pool_member *member = TAILQ_FIRST(&pool->members); member; member = next) {
        next = TAILQ_NEXT(member, link);
        member->on_pressure(member);
    }
    timer_start_ms(pool->pressure, PRESSURE_INTERVAL_MS);
}

struct upload_pool *upload_pool_new(struct loop *loop, size_t limit_bytes)
{
    struct upload_pool *pool = xcalloc(1, sizeof *pool);
    pool->limit_bytes = limit_bytes;
    TAILQ_INIT(&pool->members);
    TAILQ_INIT(&pool->waiting[false]);
    TAILQ_INIT(&pool->waiting[true]);
    pool->wake = timer_new(loop, on_wake, pool);
    pool->pressure = timer_new(loop, on_pressure, pool);
    return pool;
}

struct upload_pool *upload_pool_new_within(struct loop *loop, struct upload_pool *whole)
{
    struct upload_pool *pool = upload_pool_new(loop, whole->limit_bytes / SMALL_SHARE);
    pool->whole = whole;
    return pool;
}

void upload_pool_free(struct upload_pool *pool)
{
    assert(pool->used_bytes == 0 && TAILQ_EMPTY(&pool->members));
    timer_free(pool->wake);
    timer_free(pool->pressure);
    free(pool);
}

void upload_pool_join(struct upload_pool *pool, struct pool_member *member)
{
    TAILQ_INSERT_TAIL(&pool->members, member, link);
}

void upload_pool_leave(struct upload_pool *pool, struct pool_member *member)
{
    stop_waiting(pool, member);
    TAILQ_REMOVE(&pool->members, member, link);
    upload_pool_give_back(pool, 0); /* those behind it may fit */
}

bool upload_pool_take(struct upload_pool *pool, struct pool_member *member, size_t bytes)
{
    struct member_list *waiting = &pool->waiting[member->small];

    if ((pool->woken == member || TAILQ_EMPTY(waiting)) && has_room(pool, member, bytes)) {
        pool->woken = NULL;
        pool->used_bytes += bytes;
        if (pool->whole)
            pool->whole->lent_bytes += bytes;
        return true;
    }
    if (!member->wanted_bytes)
        TAILQ_INSERT_TAIL(waiting, member, waiting_link);
    member->wanted_bytes = bytes;
    if (!timer_is_running(pool->pressure))
        timer_start_ms(pool->pressure, PRESSURE_INTERVAL_MS);
    return false;
}

void upload_pool_give_back(struct upload_pool *pool, size_t bytes)
{
    assert(bytes <= pool->used_bytes);
    pool->used_bytes -= bytes;
    if (pool->whole) {
        pool->whole->lent_bytes -= bytes;
        upload_pool_give_back(pool->whole, 0);
    }
    if (has_waiters(pool) && !timer_is_running(pool->wake))
        timer_start_us(pool->wake, 0);
}

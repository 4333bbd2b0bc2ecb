/* Bounds the memory that one store's uploads hold, and queues those that must wait for it. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <sys/queue.h>

#include "common/base/runtime/loop.h"

struct upload_pool;

/* Embed one in each upload. Neither callback comes from inside a call to the pool. */
struct pool_member {
    void (*on_room)(struct pool_member *member);     /* try upload_pool_take() again */
    void (*on_pressure)(struct pool_member *member); /* others are waiting; it may leave */
    bool small;                                      /* may use the part kept for small bodies */

    size_t wanted_bytes; /* while it waits */
    TAILQ_ENTRY(pool_member) link;
    TAILQ_ENTRY(pool_member) waiting_link;
};

struct upload_pool *upload_pool_new(struct loop *loop, size_t limit_bytes);

/* A pool whose memory counts as that of `whole` too. It is as large as what `whole` keeps from
 * large bodies, so they cannot starve it, nor it them. Free it first. */
struct upload_pool *upload_pool_new_within(struct loop *loop, struct upload_pool *whole);
void upload_pool_free(struct upload_pool *pool);

void upload_pool_join(struct upload_pool *pool, struct pool_member *member);
void upload_pool_leave(struct upload_pool *pool, struct pool_member *member);

/* No buffer should cost more, so that one can fill while another is written. */
size_t upload_pool_largest_take(const struct upload_pool *pool);

/* False if there is no room, or others are waiting first. Then the member waits for on_room. */
bool upload_pool_take(struct upload_pool *pool, struct pool_member *member, size_t bytes);
void upload_pool_give_back(struct upload_pool *pool, size_t bytes);

#include "tests/volume/fibers.h"

#include <errno.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdarg.h>
#include <stdio.h>
#include <ucontext.h>
#include <unistd.h>

#include "common/base/id.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#include <sanitizer/common_interface_defs.h>
#else
#define __sanitizer_start_switch_fiber(saved, stack, size) ((void)(saved))
#define __sanitizer_finish_switch_fiber(saved, stack, size) ((void)(saved))
#define ASAN_UNPOISON_MEMORY_REGION(address, size) ((void)0)
#endif

#pragma GCC diagnostic ignored "-Wmissing-prototypes"

enum {
    STACK_BYTES = 256 << 10,
    MAX_FIBERS = 2048,
    HANG_MS = 4 * 3600 * 1000,
    MAX_SWITCHES_AT_ONE_TIME = 1000000
};

struct fiber {
    ucontext_t context;
    void *(*run)(void *arg);
    void *arg;
    const void *waits_for;
    uint64_t wake_ms; /* it is ready from then on */
    bool has_ended;
    struct fiber *next_free;
    _Alignas(64) char stack[STACK_BYTES];
};

bool is_tracing;
bool expects_damage;

static struct {
    uint64_t seed;
    uint64_t random;
    uint64_t now_ms;
    unsigned yield_percent;
    struct fiber *all[MAX_FIBERS];
    size_t count;
    struct fiber *current;
    struct fiber *first_free;
    ucontext_t context;
    const void *stack;
    size_t stack_bytes;
} world;

uint64_t roll(uint64_t bound)
{
    return random_next(&world.random) % bound;
}

bool chance(unsigned percent)
{
    return roll(100) < percent;
}

uint64_t fibers_now_ms(void)
{
    return world.now_ms;
}

__attribute__((format(printf, 2, 0))) static void print(const char *kind, const char *format,
                                                        va_list arguments)
{
    printf("seed %" PRIu64 " at %" PRIu64 " ms: %s", world.seed, world.now_ms, kind);
    vprintf(format, arguments);
    putchar('\n');
}

void trace(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    if (is_tracing)
        print("", format, arguments);
    va_end(arguments);
}

void fail(const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    print("FAILED: ", format, arguments);
    va_end(arguments);
    fflush(stdout);
    _exit(EXIT_FAILURE);
}

static void block(const void *on, uint64_t wake_ms)
{
    struct fiber *fiber = world.current;
    void *saved = NULL;

    fiber->waits_for = on;
    fiber->wake_ms = wake_ms;
    __sanitizer_start_switch_fiber(fiber->has_ended ? NULL : &saved, world.stack,
                                   world.stack_bytes);
    swapcontext(&fiber->context, &world.context);
    __sanitizer_finish_switch_fiber(saved, NULL, NULL);
    fiber->waits_for = NULL;
}

static void wake(const void *on, size_t max_count)
{
    size_t first = world.count ? roll(world.count) : 0;

    for (size_t i = 0; i < world.count && max_count > 0; i++) {
        struct fiber *fiber = world.all[(first + i) % world.count];
        if (fiber->waits_for == on) {
            fiber->waits_for = NULL;
            fiber->wake_ms = 0;
            max_count--;
        }
    }
}

static void enter(void)
{
    struct fiber *fiber = world.current;

    __sanitizer_finish_switch_fiber(NULL, &world.stack, &world.stack_bytes);
    fiber->run(fiber->arg);
    fiber->has_ended = true;
    wake(fiber, SIZE_MAX);
    block(NULL, UINT64_MAX);
}

struct fiber *fiber_start(void *(*run)(void *arg), void *arg)
{
    if (!world.first_free)
        world.first_free = xcalloc(1, sizeof(struct fiber));
    if (world.count == MAX_FIBERS)
        fail("there are too many threads");

    struct fiber *fiber = world.all[world.count++] = world.first_free;
    world.first_free = fiber->next_free;
    ASAN_UNPOISON_MEMORY_REGION(fiber->stack, STACK_BYTES);
    fiber->run = run;
    fiber->arg = arg;
    fiber->wake_ms = 0;
    fiber->has_ended = false;
    getcontext(&fiber->context);
    fiber->context.uc_stack = (stack_t){.ss_sp = fiber->stack, .ss_size = STACK_BYTES};
    makecontext(&fiber->context, enter, 0);
    return fiber;
}

void fiber_join(struct fiber *fiber)
{
    if (!fiber)
        return;
    while (!fiber->has_ended)
        block(fiber, UINT64_MAX);
    fiber->next_free = world.first_free;
    world.first_free = fiber;
}

void fiber_sleep_ms(uint64_t duration_ms)
{
    block(NULL, world.now_ms + duration_ms);
}

/* Any of those that are ready. If there is none, the clock moves on. */
static size_t choose(void)
{
    for (;;) {
        size_t ready[MAX_FIBERS];
        size_t count = 0;
        uint64_t next_ms = UINT64_MAX;

        for (size_t i = 0; i < world.count; i++) {
            if (world.all[i]->wake_ms <= world.now_ms)
                ready[count++] = i;
            next_ms = MIN(next_ms, world.all[i]->wake_ms);
        }
        if (count > 0)
            return ready[roll(count)];
        if (next_ms > HANG_MS)
            fail("it hangs");
        world.now_ms = next_ms;
    }
}

static void resume(struct fiber *fiber)
{
    void *saved = NULL;

    world.current = fiber;
    __sanitizer_start_switch_fiber(&saved, fiber->stack, STACK_BYTES);
    swapcontext(&world.context, &fiber->context);
    __sanitizer_finish_switch_fiber(saved, NULL, NULL);
    world.current = NULL;
}

void fibers_run(uint64_t seed, void *(*run)(void *arg), void *arg)
{
    world.seed = world.random = seed;
    world.now_ms = 1;
    world.yield_percent = (unsigned)roll(30);

    struct fiber *first = fiber_start(run, arg);
    for (uint64_t switches = 0, then_ms = 0; world.count > 0; then_ms = world.now_ms) {
        size_t index = choose();
        switches = world.now_ms == then_ms ? switches + 1 : 0;
        if (switches > MAX_SWITCHES_AT_ONE_TIME)
            fail("it spins");
        resume(world.all[index]);
        if (world.all[index]->has_ended)
            world.all[index] = world.all[--world.count];
    }
    fiber_join(first);
}

/* NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp): the linker chooses the
 * names */

pthread_t __wrap_thread_start(const char *name, void *(*run)(void *arg), void *arg)
{
    (void)name;
    return (pthread_t)fiber_start(run, arg);
}

int __wrap_pthread_join(pthread_t thread, void **result)
{
    (void)result;
    fiber_join((struct fiber *)thread); /* NOLINT(performance-no-int-to-ptr) */
    return 0;
}

/* A mutex's first byte says whether it is held, and its second whether a fiber waits for it. */
int __wrap_pthread_mutex_lock(pthread_mutex_t *mutex)
{
    char *flags = (char *)mutex;

    if (world.current && chance(world.yield_percent))
        block(NULL, world.now_ms + (roll(64) == 0 ? roll(20) : 0));
    while (flags[0]) {
        flags[1] = true;
        block(mutex, UINT64_MAX);
    }
    flags[0] = true;
    return 0;
}

int __wrap_pthread_mutex_unlock(pthread_mutex_t *mutex)
{
    char *flags = (char *)mutex;

    if (!flags[0])
        fail("a mutex that is not held is unlocked");
    if (flags[1])
        wake(mutex, SIZE_MAX);
    flags[0] = flags[1] = false;
    return 0;
}

static int wait_until(pthread_cond_t *condition, pthread_mutex_t *mutex, uint64_t wake_ms)
{
    __wrap_pthread_mutex_unlock(mutex);
    block(condition, wake_ms);
    __wrap_pthread_mutex_lock(mutex);
    return world.now_ms >= wake_ms ? ETIMEDOUT : 0;
}

int __wrap_pthread_cond_wait(pthread_cond_t *condition, pthread_mutex_t *mutex)
{
    return wait_until(condition, mutex, UINT64_MAX);
}

int __wrap_pthread_cond_clockwait(pthread_cond_t *condition, pthread_mutex_t *mutex,
                                  clockid_t clock, const struct timespec *deadline)
{
    (void)clock;
    return wait_until(condition, mutex,
                      (uint64_t)deadline->tv_sec * 1000 + (uint64_t)deadline->tv_nsec / 1000000);
}

int __wrap_pthread_cond_signal(pthread_cond_t *condition)
{
    wake(condition, 1);
    return 0;
}

int __wrap_pthread_cond_broadcast(pthread_cond_t *condition)
{
    wake(condition, SIZE_MAX);
    return 0;
}

uint64_t __wrap_clock_now_ms(void)
{
    return world.now_ms;
}

ssize_t __wrap_getrandom(void *out, size_t length, unsigned flags)
{
    (void)flags;
    for (size_t i = 0; i < length; i++)
        ((uint8_t *)out)[i] = (uint8_t)roll(256);
    return (ssize_t)length;
}

/* The engine logs damage and carries on, but unless the test has done some there must be none. */
__attribute__((format(printf, 2, 3))) void __wrap_log_write(enum log_level level,
                                                            const char *format, ...)
{
    char line[1024];
    va_list arguments;

    va_start(arguments, format);
    vsnprintf(line, sizeof line, format, arguments);
    va_end(arguments);
    trace("log: %s", line);
    if (level == LOG_LEVEL_ERROR && !expects_damage &&
        (strstr(line, "is missing") || strstr(line, "is damaged") || strstr(line, "disagree")))
        fail("%s", line);
}

/* NOLINTEND(bugprone-reserved-identifier,cert-dcl37-c,cert-dcl51-cpp) */

/* Runs the engine's threads as fibers, one at a time, in an order and on a clock that come from the
 * seed. The linker sends the engine's calls of pthreads and of the clock here. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

struct fiber;

/* Returns when `run` and every fiber that it started have ended. */
void fibers_run(uint64_t seed, void *(*run)(void *arg), void *arg);

struct fiber *fiber_start(void *(*run)(void *arg), void *arg);
void fiber_join(struct fiber *fiber); /* takes NULL */
void fiber_sleep_ms(uint64_t duration_ms);
uint64_t fibers_now_ms(void);

uint64_t roll(uint64_t bound); /* below it */
bool chance(unsigned percent);

extern bool expects_damage; /* otherwise a line about it in the log fails the seed */
extern bool is_tracing;
void trace(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Names the seed, and exits with status 1. */
_Noreturn void fail(const char *format, ...) __attribute__((format(printf, 1, 2)));

/* Drives a simulated block's streams, and holds what comes out to the rules of AXI4-Stream and to
 * the beats that a test expects. Any difference ends the program with status 1.
 *
 * A test queues beats on the streams, calls bench_run(), and repeats. The runs take turns: at full
 * rate, twice with random stalls, and cut short by a reset. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "tests/rtl/bench/model.h"

enum {
    BEAT_MAX_BYTES = 64
};

/* A field that the stream has no port for is zero. */
struct beat {
    uint8_t data[BEAT_MAX_BYTES];
    uint32_t user;
    uint8_t id;
    bool last;
    bool any_user;  /* tuser means nothing in this beat */
    uint64_t clock; /* when it was taken */
};

struct stream {
    const struct port *valid, *ready, *data, *last, *id, *user;
    struct beat *beats;
    size_t count, capacity;
    size_t taken;
    bool waiting; /* a beat was offered in the last clock, and not taken */
    bool moves;   /* a beat is taken in this clock */
    unsigned stall_percent;
    unsigned pause; /* clocks that a long stall has left */
};

struct bench {
    struct model model;
    char **options;
    uint64_t random;
    uint64_t clock;
    unsigned runs, resets;
    const struct port *clk, *rst_n;
    struct stream job, in, out;
    struct beat offered; /* by the block */
    bool in_reset, was_in_reset;
    bool full_rate;
    bool waits_for_valid; /* the receiver is ready only once it has seen a beat */

    /* A test may set these. */
    bool ready_follows_ready; /* s_tready may change between clock edges */
    bool records;             /* fill the queued output beats, and compare nothing */
    void *context;
    void (*drive)(struct bench *bench);   /* sets other inputs, in each clock */
    void (*observe)(struct bench *bench); /* sees each clock just before its edge */
};

/* Loads the model and resets it. `options` are NAME=VALUE, and end with NULL. */
void bench_open(struct bench *bench, const char *model_path, char **options);

/* Checks that nothing more comes out. */
void bench_close(struct bench *bench);

/* An option or a port that is missing ends the program with status 2. */
const char *bench_text(const struct bench *bench, const char *option);
unsigned bench_number(const struct bench *bench, const char *option);
const struct port *bench_port(const struct bench *bench, const char *name);

/* Of a port's low 64 bits. */
uint64_t port_get(const struct port *port);
void port_set(const struct port *port, uint64_t value);

unsigned bench_below(struct bench *bench, unsigned limit);
void bench_fill(struct bench *bench, uint8_t *bytes, size_t length);

/* Empties the queues, and chooses how the next run goes. */
void bench_begin(struct bench *bench);

/* A new beat of zeros at the end of the queue. The pointer holds until the next call. */
struct beat *stream_add(struct stream *stream);

/* Runs until all the queued beats have gone in and come out. False if a reset came first. */
bool bench_run(struct bench *bench);

/* Runs so many clocks, whatever is left in the queues. */
void bench_run_for(struct bench *bench, unsigned clocks);
void bench_reset(struct bench *bench);

/* These two check a run at full rate, and pass any other. */
void bench_expect_latency(const struct bench *bench, size_t in, size_t out, unsigned clocks);
void bench_expect_no_gaps(const struct bench *bench, const struct stream *stream, size_t first,
                          size_t count);

_Noreturn void bench_fail(const struct bench *bench, const char *format, ...)
    __attribute__((format(printf, 2, 3)));

/* For a mistake in the bench's use, which must not pass for a fault that was caught. */
_Noreturn void bench_misused(const char *problem, const char *name);

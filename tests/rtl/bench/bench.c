#include "tests/rtl/bench/bench.h"

#include <dlfcn.h>
#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/base/id.h"
#include "common/base/util.h"

enum {
    RUN_KINDS = 4,
    HUNG_CLOCKS = 20000,
    QUIET_CLOCKS = 1000, /* more than any block's latency */
    LONG_STALL_ODDS = 512,
    LONG_STALL_CLOCKS = 400
};

void bench_fail(const struct bench *bench, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    fprintf(stderr, "FAIL in run %u, clock %" PRIu64 ": ", bench->runs, bench->clock);
    vfprintf(stderr, format, arguments);
    fputc('\n', stderr);
    va_end(arguments);
    exit(1);
}

void bench_misused(const char *problem, const char *name)
{
    fprintf(stderr, "bench: %s: %s\n", problem, name);
    exit(2);
}

const char *bench_text(const struct bench *bench, const char *option)
{
    size_t length = strlen(option);
    for (char **each = bench->options; *each; each++) {
        if (strncmp(*each, option, length) == 0 && (*each)[length] == '=')
            return *each + length + 1;
    }
    bench_misused("missing option", option);
}

unsigned bench_number(const struct bench *bench, const char *option)
{
    const char *text = bench_text(bench, option);
    char *end;
    unsigned long number = strtoul(text, &end, 10);
    if (end == text || *end || number > UINT32_MAX)
        bench_misused("not a 32-bit number", option);
    return (unsigned)number;
}

static const struct port *find_port(const struct bench *bench, const char *prefix, const char *name)
{
    size_t length = strlen(prefix);
    for (const struct port *port = bench->model.ports; port->name; port++) {
        if (strncmp(port->name, prefix, length) == 0 && strcmp(port->name + length, name) == 0)
            return port;
    }
    return NULL;
}

const struct port *bench_port(const struct bench *bench, const char *name)
{
    const struct port *port = find_port(bench, "", name);
    if (!port)
        bench_misused("the model has no such port", name);
    return port;
}

static size_t port_bytes(const struct port *port)
{
    return (port->bits + 7) / 8;
}

static void port_write(const struct port *port, const void *value)
{
    uint8_t *bytes = port->bytes;
    memcpy(bytes, value, port_bytes(port));
    if (port->bits % 8)
        bytes[port->bits / 8] &= (1u << port->bits % 8) - 1;
}

uint64_t port_get(const struct port *port)
{
    const uint8_t *bytes = port->bytes;
    uint64_t value = 0;
    for (size_t i = MIN(port_bytes(port), sizeof value); i-- > 0;)
        value = value << 8 | bytes[i];
    return value;
}

void port_set(const struct port *port, uint64_t value)
{
    uint64_t words[BEAT_MAX_BYTES / sizeof value] = {value};
    port_write(port, words);
}

unsigned bench_below(struct bench *bench, unsigned limit)
{
    return (unsigned)((random_next(&bench->random) >> 32) * limit >> 32);
}

void bench_fill(struct bench *bench, uint8_t *bytes, size_t length)
{
    for (size_t at = 0; at < length; at += sizeof(uint64_t)) {
        uint64_t value = random_next(&bench->random);
        memcpy(bytes + at, &value, MIN(length - at, sizeof value));
    }
}

struct beat *stream_add(struct stream *stream)
{
    if (stream->count == stream->capacity) {
        stream->capacity = 2 * stream->capacity + 1;
        stream->beats = xreallocarray(stream->beats, stream->capacity, sizeof *stream->beats);
    }
    stream->beats[stream->count] = (struct beat){0};
    return &stream->beats[stream->count++];
}

static bool stalls(struct bench *bench, struct stream *stream)
{
    if (stream->stall_percent == 0)
        return false;
    if (stream->pause > 0) {
        stream->pause--;
        return true;
    }
    if (bench_below(bench, LONG_STALL_ODDS) == 0)
        stream->pause = bench_below(bench, LONG_STALL_CLOCKS);
    return bench_below(bench, 100) < stream->stall_percent;
}

/* While nothing is offered the wires carry noise, which the block must ignore. */
static void drive_sender(struct bench *bench, struct stream *stream)
{
    if (!stream->valid || (stream->waiting && !bench->in_reset))
        return;
    bool offers = !bench->in_reset && stream->taken < stream->count && !stalls(bench, stream);
    port_set(stream->valid, offers);
    if (offers) {
        port_write(stream->data, stream->beats[stream->taken].data);
    } else {
        uint8_t noise[BEAT_MAX_BYTES];
        bench_fill(bench, noise, port_bytes(stream->data));
        port_write(stream->data, noise);
    }
    if (stream->last)
        port_set(stream->last, offers ? stream->beats[stream->taken].last : bench_below(bench, 2));
}

static void note_handshake(struct bench *bench, struct stream *stream)
{
    bool valid = stream->valid && !bench->in_reset && port_get(stream->valid);
    stream->moves = valid && port_get(stream->ready);
    stream->waiting = valid && !stream->moves;
    if (stream->moves)
        stream->beats[stream->taken++].clock = bench->clock;
}

static struct beat read_beat(const struct stream *stream)
{
    struct beat beat = {
        .last = stream->last && port_get(stream->last),
        .id = stream->id ? (uint8_t)port_get(stream->id) : 0,
        .user = stream->user ? (uint32_t)port_get(stream->user) : 0,
    };
    memcpy(beat.data, stream->data->bytes, port_bytes(stream->data));
    return beat;
}

static void compare_beats(const struct bench *bench, const struct beat *got,
                          const struct beat *wanted, const char *problem)
{
    if (memcmp(got->data, wanted->data, sizeof got->data) == 0 && got->last == wanted->last &&
        got->id == wanted->id && (wanted->any_user || got->user == wanted->user))
        return;

    size_t at = 0;
    while (at + 1 < port_bytes(bench->out.data) && got->data[at] == wanted->data[at])
        at++;
    bench_fail(bench,
               "beat %zu %s: tdata's byte %zu is %02x for %02x, tlast %d for %d, tid %u for %u, "
               "tuser %" PRIx32 " for %" PRIx32,
               bench->out.taken, problem, at, got->data[at], wanted->data[at], got->last,
               wanted->last, got->id, wanted->id, got->user, wanted->user);
}

static void check_output(struct bench *bench)
{
    struct stream *out = &bench->out;
    bool valid = port_get(out->valid);
    if (valid && bench->was_in_reset)
        bench_fail(bench, "m_tvalid is high after a clock of reset");
    if (bench->in_reset)
        return;
    if (!valid && out->waiting)
        bench_fail(bench, "m_tvalid fell before its beat was taken");
    if (!valid)
        return;
    if (out->taken == out->count)
        bench_fail(bench, "a beat came out that no input asked for");

    struct beat beat = read_beat(out);
    if (out->waiting)
        compare_beats(bench, &beat, &bench->offered, "changed while it waited");
    else if (bench->records)
        out->beats[out->taken] = beat;
    else
        compare_beats(bench, &beat, &out->beats[out->taken], "is wrong");
    bench->offered = beat;
}

/* Those of the block's handshake signals that only a clock edge may change. */
static unsigned registered_signals(const struct bench *bench)
{
    return (unsigned)(port_get(bench->out.valid) |
                      (bench->ready_follows_ready ? 0 : port_get(bench->in.ready) << 1) |
                      (bench->job.ready ? port_get(bench->job.ready) << 2 : 0));
}

static void tick(struct bench *bench)
{
    unsigned before = registered_signals(bench);
    port_set(bench->clk, 0);
    port_set(bench->rst_n, !bench->in_reset);
    drive_sender(bench, &bench->job);
    drive_sender(bench, &bench->in);
    port_set(bench->out.ready,
             !stalls(bench, &bench->out) && (bench->out.waiting || !bench->waits_for_valid));
    if (bench->drive)
        bench->drive(bench);
    bench->model.evaluate();
    if (bench->clock > 0 && registered_signals(bench) != before)
        bench_fail(bench, "a tvalid or tready followed an input within the clock");

    check_output(bench);
    note_handshake(bench, &bench->job);
    note_handshake(bench, &bench->in);
    note_handshake(bench, &bench->out);
    if (bench->observe)
        bench->observe(bench);

    port_set(bench->clk, 1);
    bench->model.evaluate();
    bench->was_in_reset = bench->in_reset;
    bench->clock++;
}

void bench_run_for(struct bench *bench, unsigned clocks)
{
    while (clocks-- > 0)
        tick(bench);
}

static void empty_queues(struct bench *bench)
{
    bench->job.count = bench->in.count = bench->out.count = 0;
    bench->job.taken = bench->in.taken = bench->out.taken = 0;
}

/* One clock of reset must be enough, so that is the usual length. */
void bench_reset(struct bench *bench)
{
    bench->in_reset = true;
    bench_run_for(bench, bench->resets++ % 4 == 3 ? 3 : 1);
    bench->in_reset = false;
    empty_queues(bench);
}

void bench_begin(struct bench *bench)
{
    static const unsigned percents[] = {0, 3, 25, 50, 75};
    struct stream *streams[] = {&bench->job, &bench->in, &bench->out};

    empty_queues(bench);
    bench->full_rate = bench->runs++ % RUN_KINDS == 0;
    bench->waits_for_valid = !bench->full_rate && bench_below(bench, 5) == 0;
    for (size_t i = 0; i < ARRAY_SIZE(streams); i++) {
        streams[i]->stall_percent =
            bench->full_rate ? 0 : percents[bench_below(bench, ARRAY_SIZE(percents))];
    }
}

static size_t beats_left(const struct bench *bench)
{
    return bench->job.count - bench->job.taken + bench->in.count - bench->in.taken +
           bench->out.count - bench->out.taken;
}

bool bench_run(struct bench *bench)
{
    bool interrupted = bench->runs % RUN_KINDS == 0;
    size_t stop_at = interrupted ? bench_below(bench, (unsigned)beats_left(bench)) : 0;

    for (unsigned idle = 0; beats_left(bench) > stop_at;) {
        tick(bench);
        idle = bench->job.moves || bench->in.moves || bench->out.moves ? 0 : idle + 1;
        if (idle == HUNG_CLOCKS)
            bench_fail(bench, "the block hangs, with %zu beats left", beats_left(bench));
    }
    if (interrupted) {
        /* So that the reset also meets clocks in which no beat moves. */
        bench_run_for(bench, bench_below(bench, 1u << bench_below(bench, 9)));
        bench_reset(bench);
    }
    return !interrupted;
}

void bench_expect_latency(const struct bench *bench, size_t in, size_t out, unsigned clocks)
{
    uint64_t took = bench->out.beats[out].clock - bench->in.beats[in].clock;
    if (bench->full_rate && took != clocks)
        bench_fail(bench, "the latency is %" PRIu64 " clocks, and not %u", took, clocks);
}

void bench_expect_no_gaps(const struct bench *bench, const struct stream *stream, size_t first,
                          size_t count)
{
    uint64_t took = stream->beats[first + count - 1].clock - stream->beats[first].clock + 1;
    if (bench->full_rate && took != count)
        bench_fail(bench, "%zu beats of %s took %" PRIu64 " clocks", count, stream->data->name,
                   took);
}

static struct stream find_stream(const struct bench *bench, const char *prefix)
{
    return (struct stream){
        .valid = find_port(bench, prefix, "tvalid"),
        .ready = find_port(bench, prefix, "tready"),
        .data = find_port(bench, prefix, "tdata"),
        .last = find_port(bench, prefix, "tlast"),
        .id = find_port(bench, prefix, "tid"),
        .user = find_port(bench, prefix, "tuser"),
    };
}

void bench_open(struct bench *bench, const char *model_path, char **options)
{
    *bench = (struct bench){.options = options};
    bench->random = bench_number(bench, "seed");

    void *library = dlopen(model_path, RTLD_NOW);
    typeof(model_create) *create = library ? dlsym(library, "model_create") : NULL;
    if (!create)
        bench_misused("cannot load the model", dlerror());
    bench->model = create(1 + (int)bench_below(bench, INT32_MAX));
    bench->clk = bench_port(bench, "clk");
    bench->rst_n = bench_port(bench, "rst_n");
    bench->job = find_stream(bench, "job_");
    bench->in = find_stream(bench, "s_");
    bench->out = find_stream(bench, "m_");
    bench_reset(bench);
}

void bench_close(struct bench *bench)
{
    bench_run_for(bench, QUIET_CLOCKS);
    printf("%" PRIu64 " clocks, %u resets\n", bench->clock, bench->resets);
    free(bench->job.beats);
    free(bench->in.beats);
    free(bench->out.beats);
}

/* The stripe engine against common/codec. */
#include <inttypes.h>
#include <stdio.h>

#include "common/base/util.h"
#include "common/codec/checksum.h"
#include "common/codec/codec.h"
#include "tests/rtl/bench/stripe_job.h"
#include "tests/rtl/bench/tests.h"

enum {
    LATENCY = 9,
    MAX_LAYOUTS = 2048,
    MAX_FAMILIES = 16,
    FIRST_POSITION_BYTE = 20, /* in a description */
    SETTLING_CLOCKS = 200
};

struct layouts {
    const struct layout *all[MAX_LAYOUTS];
    unsigned count;
    unsigned family_starts[MAX_FAMILIES + 1];
    unsigned family_count;
};

/* Asks the codec for every id, so that a family that it gains is tested too. */
static void find_layouts(struct layouts *layouts)
{
    const unsigned numbers = LAYOUT_MAX_POSITIONS + 1;
    for (uint32_t family = 0; family < MAX_FAMILIES; family++) {
        for (unsigned i = 0; i < numbers * numbers * numbers; i++) {
            const struct layout *layout = layout_by_id(family << 24 | i / numbers / numbers << 16 |
                                                       i / numbers % numbers << 8 | i % numbers);
            if (layout && layouts->count == MAX_LAYOUTS)
                bench_misused("too many layouts", layout->name);
            if (layout)
                layouts->all[layouts->count++] = layout;
        }
        if (layouts->count > layouts->family_starts[layouts->family_count])
            layouts->family_starts[++layouts->family_count] = layouts->count;
    }
}

static void start_job(struct bench *bench, struct stripe_job *job, size_t length)
{
    *job = (struct stripe_job){0};
    stripe_job_allocate(job, length);
    bench_fill(bench, job->stripe.bytes, ID_SIZE);
    if (bench_below(bench, 2))
        job->first_block = bench_below(bench, 4) ? bench_below(bench, UINT16_MAX) : UINT16_MAX;
    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++)
        bench_fill(bench, job->inputs[position], length);
}

/* Some fragments, as many as the others can give back. */
static fragment_set any_loss(struct bench *bench, const struct layout *layout, unsigned width)
{
    fragment_set stored = layout_positions(layout, width), lost = 0;
    for (unsigned tries = 1 + bench_below(bench, 2 * layout->parity_count + 1); tries; tries--) {
        fragment_set more =
            fragment_bit(bench_below(bench, layout->data_count + layout->parity_count)) & stored;
        if (layout_decodable(layout, width, stored & ~(lost | more)))
            lost |= more;
    }
    return lost;
}

/* Where there is nothing to work out, as in RAID 0, the job copies the data for its block sums. */
static void fill_codec_job(struct bench *bench, struct stripe_job *job, const struct layout *layout,
                           unsigned width, bool rebuilds)
{
    fragment_set stored = layout_positions(layout, width), data = fragment_run(0, width);
    fragment_set lost = rebuilds ? any_loss(bench, layout, width) : 0;

    codec_encode(layout, width, job->inputs, job->length);
    job->wanted = lost ? lost : stored == data ? data : stored & ~data;
    job->sources = lost ? layout_repair_sources(layout, width, stored & ~lost, lost, 0) : data;
    FOR_EACH_POSITION(position, stored & ~lost)
        memcpy(job->outputs[position], job->inputs[position], job->length);
    if (!codec_rebuild(layout, width, job->sources, lost, job->outputs, job->length) ||
        !matrix_solve(layout, width, job->sources, job->wanted, job->factors))
        bench_misused("the codec cannot rebuild its own choice", layout->name);
}

static void fill_any_matrix(struct bench *bench, struct stripe_job *job, unsigned sources,
                            unsigned outputs)
{
    job->sources = fragment_run(0, sources);
    job->wanted = fragment_run(LAYOUT_MAX_POSITIONS - outputs, outputs);
    FOR_EACH_POSITION(position, job->wanted) {
        bench_fill(bench, job->factors[position].at, sources);
        FOR_EACH_POSITION(source, job->sources) {
            for (size_t at = 0; at < job->length; at++)
                job->outputs[position][at] ^=
                    field_multiply(job->factors[position].at[source], job->inputs[source][at]);
        }
    }
}

/* The rate and the latency that the header of stripe_engine.sv gives, for the run's first job. */
static void check_timing(const struct bench *bench, const struct stripe_job *job)
{
    unsigned sources = fragment_set_count(job->sources), outputs = fragment_set_count(job->wanted);
    unsigned rows = bench_number(bench, "ROWS"), clocks = 0;
    for (unsigned row = 0; row < outputs; row += rows)
        clocks += MAX(sources, MIN(rows, outputs - row));

    bench_expect_latency(bench, sources - 1, 0, LATENCY);
    for (size_t column = 1; bench->full_rate && column < job->length / beat_bytes(bench);
         column++) {
        uint64_t took = bench->out.beats[column * outputs].clock -
                        bench->out.beats[(column - 1) * outputs].clock;
        if (took != clocks)
            bench_fail(bench, "a column of %u sources and %u outputs took %" PRIu64 " clocks",
                       sources, outputs, took);
    }
}

/* The jobs follow each other without a pause. They are run again if a reset cuts them short. */
static void run_jobs(struct bench *bench, struct stripe_job *jobs, size_t count)
{
    do {
        bench_begin(bench);
        for (size_t i = 0; i < count; i++)
            stripe_job_queue(bench, &jobs[i]);
    } while (!bench_run(bench));
    check_timing(bench, &jobs[0]);
    if (port_get(bench_port(bench, "error")))
        bench_fail(bench, "good input raised an error");
    for (size_t i = 0; i < count; i++)
        stripe_job_free(&jobs[i]);
}

static size_t short_length(struct bench *bench)
{
    return beat_bytes(bench) * (1 + bench_below(bench, 8));
}

static void encode_and_rebuild(struct bench *bench, const struct layout *layout, unsigned width)
{
    struct stripe_job jobs[2];
    bool rebuilds = bench_below(bench, 2);
    for (size_t i = 0; i < ARRAY_SIZE(jobs); i++, rebuilds = !rebuilds) {
        start_job(bench, &jobs[i], short_length(bench));
        fill_codec_job(bench, &jobs[i], layout, width, rebuilds);
    }
    run_jobs(bench, jobs, ARRAY_SIZE(jobs));
}

/* Small matrices bring an output's beats closest together, and can afford several blocks. */
static void multiply_blocks(struct bench *bench, unsigned outputs)
{
    struct stripe_job job;
    size_t blocks = 1 + bench_below(bench, 2);
    start_job(bench, &job, blocks * BLOCK_BYTES + beat_bytes(bench) * bench_below(bench, 3));
    fill_any_matrix(bench, &job, 1 + bench_below(bench, 2), outputs);
    run_jobs(bench, &job, 1);
}

static void multiply_largest(struct bench *bench)
{
    struct stripe_job job;
    start_job(bench, &job, 2 * beat_bytes(bench));
    fill_any_matrix(bench, &job, LAYOUT_MAX_POSITIONS, LAYOUT_MAX_POSITIONS);
    run_jobs(bench, &job, 1);
}

/* Each is done to a job of 3 sources, 2 outputs and 2 columns, with a good job behind it. */
static const struct bad_input {
    size_t beat;
    int value; /* for that beat of the description, or -1 to invert its tlast */
    unsigned error;
} bad_inputs[] = {
    {0, 0, 1},
    {0, 33, 1},
    {0, 65, 1},
    {1, 0, 1},
    {1, 33, 1},
    {1, 160, 1},
    {FIRST_POSITION_BYTE, 32, 1},
    {0, -1, 2},
    {23, -1, 2},
    {26, -1, 2},
    {27, -1, 2},
    {3, -1, 4}, /* and these, that beat of the sources */
    {4, -1, 4},
};

static void refuse(struct bench *bench, const struct bad_input *bad)
{
    const unsigned sources = 3, outputs = 2;
    bool in_sources = bad->error == 4;
    struct stream *stream = in_sources ? &bench->in : &bench->job;
    struct stripe_job job;

    start_job(bench, &job, 2 * beat_bytes(bench));
    fill_any_matrix(bench, &job, sources, outputs);
    bench_begin(bench);
    stripe_job_queue(bench, &job);
    size_t description = bench->job.count;
    stripe_job_queue(bench, &job);
    stripe_job_free(&job);

    if (bad->value < 0)
        stream->beats[bad->beat].last ^= true;
    else
        stream->beats[bad->beat].data[0] = (uint8_t)bad->value;
    bench->out.count = in_sources ? outputs : 0;
    bench->job.stall_percent = bench->in.stall_percent = bench->out.stall_percent = 0;
    bench_run_for(bench, SETTLING_CLOCKS);

    uint64_t error = port_get(bench_port(bench, "error"));
    if (error != bad->error || stream->taken != bad->beat + 1 ||
        bench->out.taken != bench->out.count ||
        (in_sources ? bench->job.taken != description : bench->in.taken != 0))
        bench_fail(bench, "bad input %td gave error %" PRIu64 " after %zu and %zu beats",
                   bad - bad_inputs, error, bench->job.taken, bench->in.taken);
    bench_reset(bench);
}

void test_stripe_engine(struct bench *bench)
{
    static struct layouts layouts;
    find_layouts(&layouts);

    for (size_t i = 0; i < ARRAY_SIZE(bad_inputs); i++)
        refuse(bench, &bad_inputs[i]);
    for (unsigned outputs = 1; outputs <= 5; outputs++)
        multiply_blocks(bench, outputs);
    multiply_largest(bench);

    unsigned count = bench_number(bench, "count");
    for (unsigned i = 0; i < count; i++) {
        const unsigned *family = &layouts.family_starts[i % layouts.family_count];
        const struct layout *layout =
            layouts.all[family[0] + bench_below(bench, family[1] - family[0])];
        unsigned absent = bench_below(bench, 2) ? 0 : bench_below(bench, layout->data_count);
        encode_and_rebuild(bench, layout, layout->data_count - absent);
        if (i % layouts.family_count == 0)
            multiply_blocks(bench, 1 + bench_below(bench, 3));
    }
    printf("%u stripes of %u families, ", count, layouts.family_count);
}

void test_every_layout(struct bench *bench)
{
    static struct layouts layouts;
    find_layouts(&layouts);

    unsigned stripes = 0;
    for (unsigned i = 0; i < layouts.count; i++) {
        for (unsigned width = 1; width <= layouts.all[i]->data_count; width++, stripes++)
            encode_and_rebuild(bench, layouts.all[i], width);
    }
    printf("%u stripes of %u layouts, ", stripes, layouts.count);
}

#include "tests/rtl/bench/stripe_job.h"

#include <stdlib.h>

#include "common/base/util.h"
#include "common/codec/checksum.h"

void stripe_job_allocate(struct stripe_job *job, size_t length)
{
    job->length = length;
    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
        job->inputs[position] = xcalloc(1, length);
        job->outputs[position] = xcalloc(1, length);
    }
}

void stripe_job_free(struct stripe_job *job)
{
    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
        free(job->inputs[position]);
        free(job->outputs[position]);
    }
}

static void describe(struct bench *bench, unsigned byte)
{
    stream_add(&bench->job)->data[0] = (uint8_t)byte;
}

static void queue_description(struct bench *bench, const struct stripe_job *job)
{
    describe(bench, fragment_set_count(job->sources));
    describe(bench, fragment_set_count(job->wanted));
    describe(bench, job->first_block);
    describe(bench, job->first_block >> 8);
    for (size_t i = 0; i < ID_SIZE; i++)
        describe(bench, job->stripe.bytes[i]);
    FOR_EACH_POSITION(position, job->wanted) {
        describe(bench, position);
        FOR_EACH_POSITION(source, job->sources)
            describe(bench, job->factors[position].at[source]);
    }
    bench->job.beats[bench->job.count - 1].last = true;
}

static void expect_output(struct bench *bench, const struct stripe_job *job, unsigned position,
                          size_t at)
{
    size_t end = at + beat_bytes(bench), block = at - at % BLOCK_BYTES;
    struct beat *beat = stream_add(&bench->out);

    memcpy(beat->data, job->outputs[position] + at, beat_bytes(bench));
    beat->id = (uint8_t)position;
    beat->last = end % BLOCK_BYTES == 0 || end == job->length;
    beat->any_user = !beat->last;
    if (beat->last)
        block_sums_make(&job->stripe, position, (uint32_t)(job->first_block * BLOCK_BYTES + block),
                        job->outputs[position] + block, end - block, (uint8_t *)&beat->user);
}

void stripe_job_queue(struct bench *bench, const struct stripe_job *job)
{
    queue_description(bench, job);
    for (size_t at = 0; at < job->length; at += beat_bytes(bench)) {
        FOR_EACH_POSITION(source, job->sources)
            memcpy(stream_add(&bench->in)->data, job->inputs[source] + at, beat_bytes(bench));
        FOR_EACH_POSITION(position, job->wanted)
            expect_output(bench, job, position, at);
    }
    bench->in.beats[bench->in.count - 1].last = true;
}

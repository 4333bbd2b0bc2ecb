/* A job of the stripe engine, as a host would put it on the engine's streams. */
#pragma once

#include "common/base/id.h"
#include "common/codec/matrix.h"
#include "tests/rtl/bench/bench.h"

/* The arrays are indexed by position. */
struct stripe_job {
    struct id stripe;
    unsigned first_block;
    size_t length; /* of each fragment */
    fragment_set sources, wanted;
    struct row factors[LAYOUT_MAX_POSITIONS];
    uint8_t *inputs[LAYOUT_MAX_POSITIONS];
    uint8_t *outputs[LAYOUT_MAX_POSITIONS];
};

/* Gives every position an input and an output, all zeros. */
void stripe_job_allocate(struct stripe_job *job, size_t length);
void stripe_job_free(struct stripe_job *job);

/* Queues the description and the inputs, and expects the outputs with the store's block sums. */
void stripe_job_queue(struct bench *bench, const struct stripe_job *job);

static inline size_t beat_bytes(const struct bench *bench)
{
    return bench->in.data->bits / 8;
}

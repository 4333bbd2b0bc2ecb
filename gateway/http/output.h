/* The slices that wait to be written to a connection. Start from {0}. */
#pragma once

#include <sys/uio.h>

#include "common/base/buffer.h"

struct output {
    struct slice *slices;
    size_t first;
    size_t count;
    size_t capacity;
    size_t bytes;
};

/* Takes over the caller's reference. */
void output_push(struct output *output, struct slice slice);
void output_push_copy(struct output *output, const void *data, size_t length);

/* Describes the front of the queue, and returns how many vectors that took. */
size_t output_peek(const struct output *output, struct iovec *vectors, size_t capacity);
void output_consume(struct output *output, size_t length);
void output_free(struct output *output);

#include "gateway/http/output.h"

#include <string.h>

#include "common/base/util.h"

enum {
    FIRST_CAPACITY = 4
};

static struct slice *slice_at(const struct output *output, size_t index)
{
    return &output->slices[output->first + index];
}

static void make_room(struct output *output)
{
    if (output->first > 0) {
        memmove(output->slices, slice_at(output, 0), output->count * sizeof *output->slices);
        output->first = 0;
    }
    if (2 * output->count >= output->capacity) {
        output->capacity = MAX(FIRST_CAPACITY, 2 * output->capacity);
        output->slices = xreallocarray(output->slices, output->capacity, sizeof *output->slices);
    }
}

void output_push(struct output *output, struct slice slice)
{
    if (output->first + output->count == output->capacity)
        make_room(output);
    *slice_at(output, output->count++) = slice;
    output->bytes += slice.length;
}

void output_push_copy(struct output *output, const void *data, size_t length)
{
    struct slice slice = slice_new(length);
    memcpy(slice.data, data, length);
    output_push(output, slice);
}

size_t output_peek(const struct output *output, struct iovec *vectors, size_t capacity)
{
    size_t count = MIN(output->count, capacity);
    for (size_t i = 0; i < count; i++)
        vectors[i] = (struct iovec){slice_at(output, i)->data, slice_at(output, i)->length};
    return count;
}

void output_consume(struct output *output, size_t length)
{
    output->bytes -= length;
    while (output->count > 0) {
        struct slice *slice = slice_at(output, 0);
        if (length < slice->length) {
            *slice = slice_part(*slice, length, slice->length - length);
            return;
        }
        length -= slice->length;
        slice_unref(slice);
        output->first++;
        output->count--;
    }
}

void output_free(struct output *output)
{
    output_consume(output, output->bytes);
    free(output->slices);
    *output = (struct output){0};
}

/* Reference-counted memory for bulk data. Any thread may take or drop a reference. */
#pragma once

#include <stdatomic.h>
#include <stddef.h>
#include <stdint.h>

/* Buffers of at least BUFFER_LARGE bytes start on a page, for direct I/O, and are recycled. */
enum {
    BUFFER_LARGE = 32 << 10,
    BUFFER_PAGE = 4096
};

struct buffer {
    uint8_t *data;   /* not zeroed */
    size_t capacity; /* at least what was asked for, and at most a quarter more */
    atomic_uint references;
    struct buffer *next_cached;
};

struct buffer *buffer_new(size_t size) __attribute__((returns_nonnull));
struct buffer *buffer_ref(struct buffer *buffer);
void buffer_unref(struct buffer *buffer); /* takes NULL */

/* Gives back to the system the recycled buffers that nothing has used since the last call. */
void buffer_trim(void);

/* Part of a buffer. A function that is passed a slice borrows it, and takes a reference to keep
 * it. The empty slice is {0}. */
struct slice {
    struct buffer *buffer;
    uint8_t *data;
    size_t length;
};

static inline struct slice slice_new(size_t length)
{
    struct buffer *buffer = buffer_new(length);
    return (struct slice){buffer, buffer->data, length};
}

static inline struct slice slice_ref(struct slice slice)
{
    if (slice.buffer)
        buffer_ref(slice.buffer);
    return slice;
}

static inline void slice_unref(struct slice *slice)
{
    buffer_unref(slice->buffer);
    *slice = (struct slice){0};
}

/* Takes no reference. */
static inline struct slice slice_part(struct slice slice, size_t offset, size_t length)
{
    return (struct slice){slice.buffer, slice.data + offset, length};
}

/* 128-bit names for clusters, nodes, disks, stripes and contents, and random numbers. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

enum {
    ID_SIZE = 16,
    ID_TEXT_SIZE = 37
};

struct id {
    uint8_t bytes[ID_SIZE];
};

/* A version 4 UUID. */
struct id id_random(void);

/* The time in milliseconds, then 80 random bits. The time only keeps new ids close together in an
 * index; nothing may take an order from it. */
struct id id_timed(void);

static inline int id_compare(const struct id *a, const struct id *b)
{
    return memcmp(a->bytes, b->bytes, ID_SIZE);
}

static inline bool id_equal(const struct id *a, const struct id *b)
{
    return id_compare(a, b) == 0;
}

bool id_is_zero(const struct id *id);

/* False, with `id` unchanged, unless `length` is ID_SIZE. */
bool id_from_bytes(struct id *id, const void *data, size_t length);

/* Spelled as a UUID. `id_text(&id).chars` lives to the end of the enclosing expression. */
struct id_text {
    char chars[ID_TEXT_SIZE];
};
struct id_text id_text(const struct id *id);
bool id_parse(struct id *id, const char *string);

/* One stored copy of a fragment. No two copies ever share a name, so a delete that names one
 * cannot hit a later copy of the same fragment. */
struct copy_id {
    uint64_t lease; /* of the process that wrote it */
    uint32_t serial;
};

static inline bool copy_id_equal(struct copy_id a, struct copy_id b)
{
    return a.lease == b.lease && a.serial == b.serial;
}

/* Fit for secrets. */
void random_bytes(void *out, size_t length);
uint64_t random_u64(void);

/* A fast sequence that repeats for the same seed; not for secrets. */
uint64_t random_next(uint64_t *state);

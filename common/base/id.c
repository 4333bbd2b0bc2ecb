#include "common/base/id.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/random.h>

#include "common/base/bytes.h"
#include "common/base/clock.h"
#include "common/base/util.h"

enum {
    TIME_BYTES = 6
};

/* The bytes between the hyphens of a UUID. */
static const size_t group_bytes[] = {4, 2, 2, 2, 6};

void random_bytes(void *out, size_t length)
{
    for (size_t done = 0; done < length;) {
        ssize_t got = getrandom((uint8_t *)out + done, length - done, 0);
        if (got < 0 && errno != EINTR) {
            perror("getrandom");
            abort();
        }
        done += got > 0 ? (size_t)got : 0;
    }
}

uint64_t random_u64(void)
{
    uint64_t value;
    random_bytes(&value, sizeof value);
    return value;
}

/* SplitMix64. */
uint64_t random_next(uint64_t *state)
{
    *state += 0x9e3779b97f4a7c15;
    uint64_t value = *state;
    value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9;
    value = (value ^ (value >> 27)) * 0x94d049bb133111eb;
    return value ^ (value >> 31);
}

struct id id_random(void)
{
    struct id id;
    random_bytes(id.bytes, ID_SIZE);
    id.bytes[6] = (id.bytes[6] & 0x0f) | 0x40;
    id.bytes[8] = (id.bytes[8] & 0x3f) | 0x80;
    return id;
}

struct id id_timed(void)
{
    struct id id;
    uint64_t now = htobe64((uint64_t)clock_wall_ms() << (64 - 8 * TIME_BYTES));
    memcpy(id.bytes, &now, TIME_BYTES);
    random_bytes(id.bytes + TIME_BYTES, ID_SIZE - TIME_BYTES);
    return id;
}

bool id_is_zero(const struct id *id)
{
    return id_equal(id, &(struct id){0});
}

bool id_from_bytes(struct id *id, const void *data, size_t length)
{
    if (length != ID_SIZE)
        return false;
    memcpy(id->bytes, data, ID_SIZE);
    return true;
}

struct id_text id_text(const struct id *id)
{
    struct id_text text;
    char *out = text.chars;
    const uint8_t *in = id->bytes;

    for (size_t group = 0; group < ARRAY_SIZE(group_bytes); group++) {
        if (group > 0)
            *out++ = '-';
        hex_encode(out, in, group_bytes[group]);
        out += 2 * group_bytes[group];
        in += group_bytes[group];
    }
    return text;
}

bool id_parse(struct id *id, const char *string)
{
    uint8_t *out = id->bytes;

    for (size_t group = 0; group < ARRAY_SIZE(group_bytes); group++) {
        if (group > 0 && *string++ != '-')
            return false;
        if (!hex_decode(out, group_bytes[group], string))
            return false;
        string += 2 * group_bytes[group];
        out += group_bytes[group];
    }
    return *string == '\0';
}

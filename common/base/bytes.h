/* Runs of bytes: little-endian fields, hexadecimal and base64. */
#pragma once

#include <endian.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

/* Borrowed bytes. */
struct bytes {
    const uint8_t *data;
    size_t length;
};

static inline struct bytes bytes_of(const void *data, size_t length)
{
    return (struct bytes){data, length};
}

static inline struct bytes bytes_of_string(const char *string)
{
    return bytes_of(string, strlen(string));
}

/* Orders as memcmp() does, a prefix first. */
int bytes_compare(struct bytes a, struct bytes b);

#define DEFINE_LITTLE_ENDIAN(bits)                                        \
    static inline uint##bits##_t load_le##bits(const void *source)        \
    {                                                                     \
        uint##bits##_t value;                                             \
        memcpy(&value, source, sizeof value);                             \
        return le##bits##toh(value);                                      \
    }                                                                     \
    static inline void store_le##bits(void *target, uint##bits##_t value) \
    {                                                                     \
        value = htole##bits(value);                                       \
        memcpy(target, &value, sizeof value);                             \
    }
DEFINE_LITTLE_ENDIAN(16)
DEFINE_LITTLE_ENDIAN(32)
DEFINE_LITTLE_ENDIAN(64)

/* Writes 2 * length lower-case digits and a NUL. */
void hex_encode(char *out, const void *data, size_t length);

/* Reads exactly 2 * length digits of either case; what follows them is not looked at. */
bool hex_decode(void *out, size_t length, const char *digits);

#define BASE64_SIZE(length) (((length) + 2) / 3 * 4 + 1)

/* Writes BASE64_SIZE(length) characters, the NUL among them. */
void base64_encode(char *out, const void *data, size_t length);

/* False if `string` is not padded base64, or holds more than `capacity` bytes. */
bool base64_decode(void *out, size_t capacity, size_t *length, const char *string);

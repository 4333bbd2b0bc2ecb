/* A CRC is the message, as a polynomial, modulo P. So a piece of it can be replaced by its product
 * with x^n mod P, n bits further on. Folding does that with carry-less multiplication until 16
 * bytes are left for the tables, and combining does it to a whole CRC. */
#include "common/codec/crc.h"

#include <assert.h>
#ifdef __x86_64__
#include <immintrin.h>
#endif

#include "common/base/bytes.h"

static uint64_t times_x(struct crc_polynomial polynomial, uint64_t value)
{
    return value >> 1 ^ (value & 1 ? polynomial.value : 0);
}

static uint64_t multiply(struct crc_polynomial polynomial, uint64_t a, uint64_t b)
{
    uint64_t product = 0;
    for (unsigned bit = polynomial.bits; bit-- > 0; b = times_x(polynomial, b)) {
        if (a >> bit & 1)
            product ^= b;
    }
    return product;
}

/* x^(degree * exponent), for a small degree */
static uint64_t power(struct crc_polynomial polynomial, unsigned degree, uint64_t exponent)
{
    assert(polynomial.bits > degree);
    uint64_t result = (uint64_t)1 << (polynomial.bits - 1);
    for (uint64_t base = result >> degree; exponent; exponent >>= 1) {
        if (exponent & 1)
            result = multiply(polynomial, result, base);
        base = multiply(polynomial, base, base);
    }
    return result;
}

uint64_t crc_combine(struct crc_polynomial polynomial, uint64_t first, uint64_t second,
                     uint64_t second_length)
{
    return multiply(polynomial, first, power(polynomial, 8, second_length)) ^ second;
}

/* The product of two reflected numbers comes out multiplied by x, hence one bit less. */
static void set_fold(uint64_t fold[2], struct crc_polynomial polynomial, uint64_t distance_bytes)
{
    fold[0] = power(polynomial, 1, 8 * distance_bytes + 64 - 1);
    fold[1] = power(polynomial, 1, 8 * distance_bytes - 1);
}

void crc64_init(struct crc64 *crc64, struct crc_polynomial polynomial)
{
    for (unsigned byte = 0; byte < 256; byte++) {
        uint64_t value = byte;
        for (unsigned table = 0; table < 8; table++) {
            for (unsigned bit = 0; bit < 8; bit++)
                value = times_x(polynomial, value);
            crc64->tables[table][byte] = value;
        }
    }
    set_fold(crc64->fold_16, polynomial, 16);
    set_fold(crc64->fold_64, polynomial, 64);
    set_fold(crc64->fold_256, polynomial, 256);

    crc64->method = CRC64_TABLES;
#ifdef __x86_64__
    if (__builtin_cpu_supports("pclmul"))
        crc64->method = CRC64_FOLD_128;
    if (__builtin_cpu_supports("vpclmulqdq") && __builtin_cpu_supports("avx512f"))
        crc64->method = CRC64_FOLD_512;
#endif
}

static uint64_t update_by_tables(const struct crc64 *crc64, uint64_t state, const uint8_t *data,
                                 size_t length)
{
    for (; length >= 8; data += 8, length -= 8) {
        uint64_t word = state ^ load_le64(data);
        state = 0;
#pragma GCC unroll 8
        for (unsigned i = 0; i < 8; i++)
            state ^= crc64->tables[7 - i][word >> 8 * i & 0xff];
    }
    for (; length > 0; data++, length--)
        state = state >> 8 ^ crc64->tables[0][(state ^ *data) & 0xff];
    return state;
}

#ifdef __x86_64__
#define TARGET_128 __attribute__((target("pclmul")))
#define TARGET_512 __attribute__((target("avx512f,vpclmulqdq")))

/* Several independent lanes hide the latency of the multiplier. */
enum {
    LANES = 4,
    STEP_128_BYTES = LANES * sizeof(__m128i),
    STEP_512_BYTES = LANES * sizeof(__m512i)
};

TARGET_128 static __m128i fold_128(__m128i value, const uint64_t fold[2], __m128i next)
{
    __m128i factors = _mm_loadu_si128((const __m128i *)fold);
    return _mm_clmulepi64_si128(value, factors, 0x00) ^ _mm_clmulepi64_si128(value, factors, 0x11) ^
           next;
}

TARGET_512 static __m512i fold_512(__m512i value, const uint64_t fold[2], __m512i next)
{
    __m512i factors = _mm512_broadcast_i32x4(_mm_loadu_si128((const __m128i *)fold));
    return _mm512_clmulepi64_epi128(value, factors, 0x00) ^
           _mm512_clmulepi64_epi128(value, factors, 0x11) ^ next;
}

/* `length` is a multiple of STEP_128_BYTES, and not 0. */
TARGET_128 static uint64_t update_by_128(const struct crc64 *crc64, uint64_t state,
                                         const uint8_t *data, size_t length)
{
    __m128i lanes[LANES];
    memcpy(lanes, data, sizeof lanes);
    lanes[0] ^= _mm_cvtsi64_si128((long long)state);
    for (size_t offset = STEP_128_BYTES; offset < length; offset += STEP_128_BYTES) {
#pragma GCC unroll 4
        for (size_t i = 0; i < LANES; i++)
            lanes[i] = fold_128(lanes[i], crc64->fold_64,
                                _mm_loadu_si128((const __m128i *)(data + offset) + i));
    }
    __m128i rest = lanes[0];
#pragma GCC unroll 4
    for (size_t i = 1; i < LANES; i++)
        rest = fold_128(rest, crc64->fold_16, lanes[i]);
    return update_by_tables(crc64, 0, (const uint8_t *)&rest, sizeof rest);
}

/* `length` is a multiple of STEP_512_BYTES, and not 0. Leaves an equivalent message in `rest`. */
TARGET_512 static void shorten_by_512(const struct crc64 *crc64, uint64_t state,
                                      const uint8_t *data, size_t length,
                                      uint8_t rest[STEP_128_BYTES])
{
    __m512i lanes[LANES];
    memcpy(lanes, data, sizeof lanes);
    lanes[0] ^= _mm512_maskz_set1_epi64(1, (long long)state);
    for (size_t offset = STEP_512_BYTES; offset < length; offset += STEP_512_BYTES) {
#pragma GCC unroll 4
        for (size_t i = 0; i < LANES; i++)
            lanes[i] = fold_512(lanes[i], crc64->fold_256,
                                _mm512_loadu_si512((const __m512i *)(data + offset) + i));
    }
    __m512i sum = lanes[0];
#pragma GCC unroll 4
    for (size_t i = 1; i < LANES; i++)
        sum = fold_512(sum, crc64->fold_64, lanes[i]);
    _mm512_storeu_si512(rest, sum);
}
#endif

uint64_t crc64_update(const struct crc64 *crc64, uint64_t crc, const uint8_t *data, size_t length)
{
    uint64_t state = ~crc;
#ifdef __x86_64__
    if (crc64->method >= CRC64_FOLD_512 && length >= STEP_512_BYTES) {
        size_t bulk = length - length % STEP_512_BYTES;
        uint8_t rest[STEP_128_BYTES];
        shorten_by_512(crc64, state, data, bulk, rest);
        state = update_by_128(crc64, 0, rest, sizeof rest);
        data += bulk;
        length -= bulk;
    }
    if (crc64->method >= CRC64_FOLD_128 && length >= STEP_128_BYTES) {
        size_t bulk = length - length % STEP_128_BYTES;
        state = update_by_128(crc64, state, data, bulk);
        data += bulk;
        length -= bulk;
    }
#endif
    return ~update_by_tables(crc64, state, data, length);
}

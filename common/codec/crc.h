/* What ISA-L 2.30 lacks of reflected CRCs: any 64-bit polynomial, and combining. */
#pragma once

#include <stddef.h>
#include <stdint.h>

/* Reflected: the highest of `bits` stands for x^0. */
struct crc_polynomial {
    uint64_t value;
    unsigned bits;
};

uint64_t crc_combine(struct crc_polynomial polynomial, uint64_t first, uint64_t second,
                     uint64_t second_length);

enum crc64_method {
    CRC64_TABLES,
    CRC64_FOLD_128, /* PCLMULQDQ */
    CRC64_FOLD_512  /* VPCLMULQDQ and AVX-512 */
};

struct crc64 {
    enum crc64_method method; /* the best that the CPU has; any before it works too */
    uint64_t fold_16[2];      /* these move 16 bytes ahead by so many bytes */
    uint64_t fold_64[2];
    uint64_t fold_256[2];
    uint64_t tables[8][256];
};

void crc64_init(struct crc64 *crc64, struct crc_polynomial polynomial);

/* Start from 0, and pass the last result to go on. */
uint64_t crc64_update(const struct crc64 *crc64, uint64_t crc, const uint8_t *data, size_t length);

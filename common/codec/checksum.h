/* Checksums: those that guard fragments, and the CRCs that S3 clients ask for. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "common/base/id.h"

/* Start from 0, and pass the last result to go on. */
uint32_t checksum_crc32c(uint32_t crc, const void *data, size_t length);
uint32_t checksum_crc32(uint32_t crc, const void *data, size_t length);
uint64_t checksum_crc64nvme(uint64_t crc, const void *data, size_t length);

/* The CRC of two runs, one after the other, from the CRC of each. */
uint32_t checksum_crc32c_combine(uint32_t first, uint32_t second, uint64_t second_length);
uint32_t checksum_crc32_combine(uint32_t first, uint32_t second, uint64_t second_length);
uint64_t checksum_crc64nvme_combine(uint64_t first, uint64_t second, uint64_t second_length);

enum {
    BLOCK_BYTES = 4096,
    BLOCK_SUM_BYTES = 4
};

static inline size_t block_count(size_t length)
{
    return (length + BLOCK_BYTES - 1) / BLOCK_BYTES;
}

/* Writes a little-endian sum for each block of `data`, which lies at `offset` (a multiple of
 * BLOCK_BYTES) in a fragment. Only a fragment's last block is short. A sum is the CRC32C of the
 * stripe id, the position (4 bytes), the block's offset (4 bytes) and the block, so a good block in
 * the wrong place fails too. */
void block_sums_make(const struct id *stripe, unsigned position, uint32_t offset,
                     const uint8_t *data, size_t length, uint8_t *sums);
bool block_sums_match(const struct id *stripe, unsigned position, uint32_t offset,
                      const uint8_t *data, size_t length, const uint8_t *sums);

/* The catalog's checksum of a whole fragment: CRC-64/XZ, which shares nothing with the block sums.
 * Start from 0. */
uint64_t checksum_fragment(uint64_t crc, const void *data, size_t length);

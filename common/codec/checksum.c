#include "common/codec/checksum.h"

#include <isa-l/crc.h>
#include <isa-l/crc64.h>
#include <pthread.h>

#include "common/base/bytes.h"
#include "common/base/util.h"
#include "common/codec/crc.h"

enum {
    CACHE_LINE_BYTES = 64
};

static const struct crc_polynomial crc32c_polynomial = {0x82f63b78, 32};
static const struct crc_polynomial crc32_polynomial = {0xedb88320, 32};
static const struct crc_polynomial nvme_polynomial = {0x9a6c9329ac4bc9b5, 64};

static struct crc64 nvme;
static pthread_once_t nvme_once = PTHREAD_ONCE_INIT;

static void init_nvme(void)
{
    crc64_init(&nvme, nvme_polynomial);
}

uint32_t checksum_crc32c(uint32_t crc, const void *data, size_t length)
{
    /* Unlike its relatives, crc32_iscsi() takes an int and inverts nothing. */
    uint32_t state = ~crc;
    for (size_t offset = 0; offset < length; offset += GIB)
        state = crc32_iscsi((uint8_t *)data + offset, (int)MIN(length - offset, GIB), state);
    return ~state;
}

uint32_t checksum_crc32(uint32_t crc, const void *data, size_t length)
{
    return crc32_gzip_refl(crc, data, length);
}

uint64_t checksum_crc64nvme(uint64_t crc, const void *data, size_t length)
{
    pthread_once(&nvme_once, init_nvme);
    return crc64_update(&nvme, crc, data, length);
}

uint64_t checksum_fragment(uint64_t crc, const void *data, size_t length)
{
    return crc64_ecma_refl(crc, data, length);
}

uint32_t checksum_crc32c_combine(uint32_t first, uint32_t second, uint64_t second_length)
{
    return (uint32_t)crc_combine(crc32c_polynomial, first, second, second_length);
}

uint32_t checksum_crc32_combine(uint32_t first, uint32_t second, uint64_t second_length)
{
    return (uint32_t)crc_combine(crc32_polynomial, first, second, second_length);
}

uint64_t checksum_crc64nvme_combine(uint64_t first, uint64_t second, uint64_t second_length)
{
    return crc_combine(nvme_polynomial, first, second, second_length);
}

/* CRC32C reads a block in three places at once, which the CPU does not foresee. On data that is not
 * cached, asking for the next block doubles its speed. */
static void prefetch_block(struct bytes data, size_t start)
{
    for (size_t at = start; at < MIN(data.length, start + BLOCK_BYTES); at += CACHE_LINE_BYTES)
        __builtin_prefetch(data.data + at);
}

/* The sum of the block that starts `start` bytes into `data`. */
static uint32_t block_sum(const struct id *stripe, unsigned position, uint32_t offset,
                          struct bytes data, size_t start)
{
    uint8_t place[ID_SIZE + 2 * sizeof(uint32_t)];
    memcpy(place, stripe->bytes, ID_SIZE);
    store_le32(place + ID_SIZE, position);
    store_le32(place + ID_SIZE + sizeof(uint32_t), offset + (uint32_t)start);
    prefetch_block(data, start + BLOCK_BYTES);

    return checksum_crc32c(checksum_crc32c(0, place, sizeof place), data.data + start,
                           MIN(data.length - start, BLOCK_BYTES));
}

void block_sums_make(const struct id *stripe, unsigned position, uint32_t offset,
                     const uint8_t *data, size_t length, uint8_t *sums)
{
    for (size_t start = 0; start < length; start += BLOCK_BYTES, sums += BLOCK_SUM_BYTES)
        store_le32(sums, block_sum(stripe, position, offset, bytes_of(data, length), start));
}

bool block_sums_match(const struct id *stripe, unsigned position, uint32_t offset,
                      const uint8_t *data, size_t length, const uint8_t *sums)
{
    for (size_t start = 0; start < length; start += BLOCK_BYTES, sums += BLOCK_SUM_BYTES) {
        if (load_le32(sums) != block_sum(stripe, position, offset, bytes_of(data, length), start))
            return false;
    }
    return true;
}

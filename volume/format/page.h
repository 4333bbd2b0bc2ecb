/* A page of the map: a sorted list of the slots that are in use, out of 512.
 *
 * The map is a radix tree of a fixed height. Level 0 is a block of data, level 1 a page that
 * locates 512 blocks, and level 4 the root. A location holds the checksum of what it points to. */
#pragma once

#include "common/base/bytes.h"

enum {
    VOLUME_BLOCK_BYTES = 4096,
    PAGE_SLOT_BITS = 9,
    PAGE_SLOTS = 1 << PAGE_SLOT_BITS,
    PAGE_ENTRY_BYTES = 20,
    PAGE_MAX_BYTES = PAGE_SLOTS * PAGE_ENTRY_BYTES,
    LEVEL_DATA = 0,
    LEVEL_LEAF = 1,
    LEVEL_ROOT = 4
};

/* How many blocks a thing of that level stands for. */
static inline uint64_t level_span(unsigned level)
{
    return (uint64_t)1 << PAGE_SLOT_BITS * level;
}

#define VOLUME_MAX_BLOCKS level_span(LEVEL_ROOT)
#define VOLUME_MAX_BYTES (VOLUME_MAX_BLOCKS * VOLUME_BLOCK_BYTES)

/* With an `object` of 0 there is nothing, which reads as zeros. */
struct location {
    uint64_t object;
    uint32_t offset;
    uint32_t length;
    uint32_t crc;
};

static inline bool location_equal(struct location a, struct location b)
{
    return a.object == b.object && a.offset == b.offset;
}

/* The other functions take only a page that has passed this. */
bool page_is_valid(struct bytes page, unsigned level);

static inline size_t page_count(struct bytes page)
{
    return page.length / PAGE_ENTRY_BYTES;
}

unsigned page_slot(struct bytes page, size_t entry);
struct location page_location(struct bytes page, size_t entry);

/* The first entry whose slot is `slot` or a later one; page_count() if there is none. */
size_t page_seek(struct bytes page, unsigned slot);
struct location page_find(struct bytes page, unsigned slot);

/* Returns the length, which is 0 if no slot is in use. */
size_t page_encode(const struct location slots[PAGE_SLOTS], uint8_t out[PAGE_MAX_BYTES]);

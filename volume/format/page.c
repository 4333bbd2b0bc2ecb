#include "volume/format/page.h"

#include "volume/format/names.h"

enum {
    AT_SLOT = 0,
    AT_LENGTH = 2,
    AT_OFFSET = 4,
    AT_OBJECT = 8,
    AT_CRC = 16
};

unsigned page_slot(struct bytes page, size_t entry)
{
    return load_le16(page.data + entry * PAGE_ENTRY_BYTES + AT_SLOT);
}

struct location page_location(struct bytes page, size_t entry)
{
    const uint8_t *at = page.data + entry * PAGE_ENTRY_BYTES;
    return (struct location){load_le64(at + AT_OBJECT), load_le32(at + AT_OFFSET),
                             load_le16(at + AT_LENGTH), load_le32(at + AT_CRC)};
}

bool page_is_valid(struct bytes page, unsigned level)
{
    if (page.length == 0 || page.length > PAGE_MAX_BYTES || page.length % PAGE_ENTRY_BYTES != 0)
        return false;
    for (size_t i = 0; i < page_count(page); i++) {
        struct location child = page_location(page, i);
        unsigned slot = page_slot(page, i);
        bool fits = level == LEVEL_LEAF ? child.length == VOLUME_BLOCK_BYTES
                                        : child.length > 0 && child.length <= PAGE_MAX_BYTES;
        if (!fits || number_epoch(child.object) == 0 || slot >= PAGE_SLOTS ||
            (i > 0 && slot <= page_slot(page, i - 1)))
            return false;
    }
    return true;
}

size_t page_seek(struct bytes page, unsigned slot)
{
    size_t low = 0;
    size_t high = page_count(page);
    if (high == PAGE_SLOTS)
        return slot;
    while (low < high) {
        size_t middle = (low + high) / 2;
        if (page_slot(page, middle) < slot)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

struct location page_find(struct bytes page, unsigned slot)
{
    size_t entry = page_seek(page, slot);
    if (entry < page_count(page) && page_slot(page, entry) == slot)
        return page_location(page, entry);
    return (struct location){0};
}

size_t page_encode(const struct location slots[PAGE_SLOTS], uint8_t out[PAGE_MAX_BYTES])
{
    uint8_t *at = out;
    for (unsigned slot = 0; slot < PAGE_SLOTS; slot++) {
        if (!slots[slot].object)
            continue;
        store_le16(at + AT_SLOT, (uint16_t)slot);
        store_le16(at + AT_LENGTH, (uint16_t)slots[slot].length);
        store_le32(at + AT_OFFSET, slots[slot].offset);
        store_le64(at + AT_OBJECT, slots[slot].object);
        store_le32(at + AT_CRC, slots[slot].crc);
        at += PAGE_ENTRY_BYTES;
    }
    return (size_t)(at - out);
}

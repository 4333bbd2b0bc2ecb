/* Changes to the map that no checkpoint has yet, in the order of their blocks. Start from {0}. */
#pragma once

#include "volume/format/page.h"

/* No object has one of these numbers, since epochs start at 1. */
enum {
    CHANGE_HOLE = 0, /* `count` blocks are trimmed */
    CHANGE_REWRITE =
        1 /* nothing changes, but the pages that start at this block are written anew */
};

struct change {
    uint64_t block;
    uint64_t object;
    union {
        uint32_t offset;
        uint32_t count;
    };
    uint32_t crc;
};

static inline struct change change_to_hole(uint64_t block, uint64_t count)
{
    return (struct change){.block = block, .object = CHANGE_HOLE, .count = (uint32_t)count};
}

static inline struct change change_to(uint64_t block, struct location location)
{
    return (struct change){block, location.object, {location.offset}, location.crc};
}

static inline uint64_t change_end(const struct change *change)
{
    return change->block + (change->object == CHANGE_HOLE ? change->count : 1);
}

static inline struct location change_location(const struct change *change)
{
    if (change->object == CHANGE_HOLE)
        return (struct location){0};
    return (struct location){change->object, change->offset, VOLUME_BLOCK_BYTES, change->crc};
}

struct overlay {
    struct overlay_shelf *shelves;
    size_t shelf_count;
};

struct overlay_cursor {
    const struct overlay *overlay;
    size_t shelf;
    size_t index;
};

void overlay_free(struct overlay *overlay); /* leaves {0} */
size_t overlay_bytes(const struct overlay *overlay);

/* Replaces whatever the overlay has for those blocks. */
void overlay_set(struct overlay *overlay, struct change change);

/* Moves the changes of `newer` on top of those of `overlay`. */
void overlay_absorb(struct overlay *overlay, struct overlay *newer);

/* The first change that ends after `block`, and those that follow it; NULL at the end. They last
 * until the overlay changes. `cursor` may be NULL. */
const struct change *overlay_seek(const struct overlay *overlay, uint64_t block,
                                  struct overlay_cursor *cursor);
const struct change *overlay_next(struct overlay_cursor *cursor);

/* The change that covers `block`, or NULL. */
const struct change *overlay_find(const struct overlay *overlay, uint64_t block);

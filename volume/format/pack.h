/* The layout that segments, copies and pages of the map share: the payloads, then an index with a
 * record for each, then a trailer. With the index last, a block's offset is known as it arrives. */
#pragma once

#include "common/base/buffer.h"
#include "common/base/id.h"
#include "volume/format/page.h"

enum {
    PACK_RECORD_BYTES = 16,
    PACK_TRAILER_BYTES = 48,
    PACK_MAX_BYTES = 1 << 27,
    LEVEL_HOLE = 0xff /* of a record without a payload, which stands for trimmed blocks */
};

struct pack_record {
    uint64_t block;  /* the first that it stands for */
    uint32_t level;  /* page.h's, or LEVEL_HOLE */
    uint32_t offset; /* of the payload; not stored */
    uint32_t length; /* of the payload; for a hole, the number of blocks */
    uint32_t crc;
};

struct pack_trailer {
    struct id volume;
    uint64_t number;
    uint64_t stored_end; /* in a segment: its writer's segments below this number were all stored */
};

/* One that is being built. */
struct pack {
    uint64_t number;
    struct buffer *buffer;
    size_t capacity;
    size_t payload_bytes;
    struct pack_record *records;
    size_t record_count;
};

struct pack pack_new(uint64_t number, size_t capacity);
void pack_free(struct pack *pack); /* takes {0}, and leaves that */

/* Of the object, if it were finished now. */
static inline size_t pack_size(const struct pack *pack)
{
    return pack->payload_bytes + pack->record_count * PACK_RECORD_BYTES + PACK_TRAILER_BYTES;
}

/* The caller has seen to it that there is room. */
struct location pack_add(struct pack *pack, unsigned level, uint64_t block, struct bytes payload,
                         uint32_t crc);
void pack_add_hole(struct pack *pack, uint64_t block, uint32_t count);

/* The whole object, borrowed from `pack`. It leaves the payloads untouched. */
struct bytes pack_finish(struct pack *pack, const struct id *volume, uint64_t stored_end);

/* How many bytes the index and the trailer take, going by the last bytes of an object; 0 if those
 * are no trailer. */
size_t pack_index_bytes(struct bytes end);

/* `end` is the last pack_index_bytes() or more of an object of `size` bytes. The caller frees the
 * records, if it returns true. */
bool pack_parse(struct bytes end, uint64_t size, struct pack_trailer *trailer,
                struct pack_record **records, size_t *count);

/* The stored form of a compressed body: an object without parts, or one part. No I/O.
 *
 *   | bare bytes | frame | frame | ... | index |
 *
 * The bytes before the first frame that shrinks are *bare*: they are stored as they are. So a body
 * that does not shrink at all is no different from one that was never offered. Each frame decodes
 * alone, and says how long it is, so only a read that begins or ends in the middle needs the index.
 * docs/internals/formats.md has the bytes. */
#pragma once

#include "common/base/buffer.h"
#include "common/base/bytes.h"
#include "common/base/status.h"
#include "common/base/text.h"

/* These are part of the stored format. */
enum {
    FRAME_SPAN_BYTES = 256 << 10, /* no frame crosses a multiple of this, in plain bytes */
    FRAME_HEAD_BYTES = 12,
    FRAME_INDEX_ENTRY_BYTES = 8
};

/* What the catalog knows of a body. */
struct packing {
    uint64_t size;        /* of the plain bytes */
    uint64_t packed_size; /* of the stored form; 0 if all of it is bare */
    uint64_t bare_size;   /* likewise 0 then */
};

static inline uint64_t packing_stored_size(const struct packing *packing)
{
    return packing->packed_size ? packing->packed_size : packing->size;
}

/* The functions that read take only a packing that passes this. */
bool packing_is_valid(const struct packing *packing);

/* A guess from a sample, in about a hundredth of the time that compressing takes. */
bool compression_may_pay(struct bytes plain);

/* Set `data`, `plain_bytes` and `offset`, and then call frame_compress() or frame_keep(). */
struct packed_frame {
    uint8_t *data;
    uint32_t plain_bytes;
    uint64_t offset; /* in the body's plain bytes */
    uint32_t stored_bytes;
    uint32_t checksum; /* only if it has shrunk */
};

/* Replaces the frame's data with less, if that saves enough. Any thread. */
void frame_compress(struct packed_frame *frame);
void frame_keep(struct packed_frame *frame);

/* Lays a body's frames end to end. Start from {0}, and free `index` in the end. */
struct frame_list {
    struct packing packing;
    struct text index; /* to be stored after the last frame */
};

/* Takes the next frame. Returns how many bytes of `head` are to be stored before its data. */
size_t frame_list_add(struct frame_list *list, const struct packed_frame *frame,
                      uint8_t head[FRAME_HEAD_BYTES]);

/* Counts bytes that were stored without a look at their bounds, while no frame has shrunk. */
void frame_list_add_bare(struct frame_list *list, size_t length);

/* Where in the stored form a read must begin for the plain byte at `offset`, or end for the bytes
 * before `end`. */
struct stored_bound {
    uint64_t offset;
    bool is_in_index; /* `offset` is that of the index's entry, which holds the bound */
};

struct stored_bound packing_find_start(const struct packing *packing, uint64_t offset);
struct stored_bound packing_find_end(const struct packing *packing, uint64_t end);

/* Replaces a bound that is in the index. STATUS_CORRUPT if the entry points outside the frames. */
enum status packing_read_entry(const struct packing *packing, const uint8_t *entry,
                               struct stored_bound *bound);

/* Turns a body's stored bytes, from a start as above, into a range of its plain bytes. Whatever it
 * is fed, it holds one frame at most. Pair unpacker_start() with unpacker_free(). */
struct unpacker {
    struct packing packing;
    uint64_t stored_offset; /* of the next byte that it is fed */
    uint64_t frame_offset;  /* the plain offset of the frame in hand, or of the next */
    uint64_t offset;        /* of the next plain byte to give */
    uint64_t end;

    uint8_t head[FRAME_HEAD_BYTES];
    size_t head_bytes;
    struct slice frame;
    size_t gathered_bytes;
};

/* The range is not empty, and lies inside the body. */
void unpacker_start(struct unpacker *unpacker, const struct packing *packing,
                    uint64_t stored_offset, uint64_t offset, uint64_t end);

/* Moves `data` past what it takes, and gives a reference to the next plain bytes. Those are none
 * only if all of `data` is taken, or the range is at its end. It decodes one frame at most, of
 * which it gives up to `max_bytes`, and decodes it again for the rest. */
enum status unpacker_next(struct unpacker *unpacker, struct slice *data, size_t max_bytes,
                          struct slice *plain);
void unpacker_free(struct unpacker *unpacker);

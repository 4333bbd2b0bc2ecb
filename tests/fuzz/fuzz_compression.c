/* A compressed body. The first bytes choose its sizes, a range, and how it is cut into reads.
 *
 * First the rest is taken for its stored form, frames and index, with every checksum made to pass
 * if the first byte is odd. No read may give more than its range, or hold more than a frame. Then
 * the rest is taken for plain bytes, which must come back from their stored form. */
#include "common/codec/checksum.h"
#include "common/codec/compression.h"
#include "tests/fuzz/fuzz.h"

static bool checksums_are_zero;

__typeof__(checksum_crc32c) __wrap_checksum_crc32c;
uint32_t __wrap_checksum_crc32c(uint32_t crc, const void *data, size_t length)
{
    extern __typeof__(checksum_crc32c) __real_checksum_crc32c;

    return checksums_are_zero ? 0 : __real_checksum_crc32c(crc, data, length);
}

static uint64_t take_size(struct bytes *input)
{
    uint64_t size = 0;

    for (int i = 0; i < 3; i++)
        size |= (uint64_t)take_byte(input) << (8 * i);
    return size;
}

struct reading {
    uint64_t offset;
    uint64_t length;
    size_t step;
};

static bool resolve(const struct packing *packing, struct bytes stored, struct stored_bound *bound)
{
    REQUIRE(bound->offset + (bound->is_in_index ? FRAME_INDEX_ENTRY_BYTES : 0) <= stored.length);
    return !bound->is_in_index ||
           packing_read_entry(packing, stored.data + bound->offset, bound) == STATUS_OK;
}

/* Whether all of the range came, which begins at `reading->offset` afterwards. */
static bool read_range(const struct packing *packing, struct bytes stored, struct reading *reading,
                       struct text *out)
{
    uint64_t offset = reading->offset %= packing->size;
    uint64_t end = offset + 1 + reading->length % (packing->size - offset);
    struct stored_bound first = packing_find_start(packing, offset);
    struct stored_bound last = packing_find_end(packing, end);
    struct unpacker unpacker;
    struct slice data = {0};
    bool goes_on = true;

    if (!resolve(packing, stored, &first) || !resolve(packing, stored, &last))
        return false;
    unpacker_start(&unpacker, packing, first.offset, offset, end);
    for (uint64_t at = first.offset; goes_on && out->length < end - offset;) {
        struct slice plain;

        if (!data.length && at < last.offset) {
            data = (struct slice){NULL, (uint8_t *)stored.data + at,
                                  MIN(reading->step, last.offset - at)};
            at += data.length;
        }
        goes_on = unpacker_next(&unpacker, &data, FRAME_SPAN_BYTES / 4, &plain) == STATUS_OK &&
                  (plain.length || at < last.offset);
        REQUIRE(unpacker.frame.length <= FRAME_SPAN_BYTES);
        if (plain.length)
            text_append(out, plain.data, plain.length);
        slice_unref(&plain);
    }
    unpacker_free(&unpacker);
    REQUIRE(out->length <= end - offset);
    return out->length == end - offset;
}

static void there_and_back(struct bytes plain, size_t frame_bytes, struct reading reading)
{
    struct frame_list list = {0};
    struct text stored = {0};
    struct text out = {0};

    while (list.packing.size < plain.length) {
        uint64_t offset = list.packing.size;
        size_t length = MIN(MIN(frame_bytes, plain.length - offset),
                            FRAME_SPAN_BYTES - offset % FRAME_SPAN_BYTES);
        struct packed_frame frame = {xmemdup(plain.data + offset, length), length, offset, 0, 0};
        uint8_t head[FRAME_HEAD_BYTES];

        frame_keep(&frame);
        if (compression_may_pay(bytes_of(frame.data, length)))
            frame_compress(&frame);
        text_append(&stored, head, frame_list_add(&list, &frame, head));
        text_append(&stored, frame.data, frame.stored_bytes);
        free(frame.data);
    }
    text_append(&stored, text_string(&list.index), list.index.length);
    REQUIRE(packing_is_valid(&list.packing));
    REQUIRE(read_range(&list.packing, bytes_of(stored.data, stored.length), &reading, &out));
    REQUIRE(memcmp(text_string(&out), plain.data + reading.offset, out.length) == 0);
    text_free(&list.index);
    text_free(&stored);
    text_free(&out);
}

void fuzz_one(struct bytes input)
{
    uint8_t choices = take_byte(&input);
    struct packing packing = {0};
    struct reading reading = {.step = 1 + take_byte(&input)};
    struct text out = {0};

    packing.size = take_size(&input);
    packing.bare_size = take_size(&input);
    reading.offset = take_size(&input);
    reading.length = take_size(&input);
    packing.packed_size = input.length;
    if (!input.length)
        return;

    checksums_are_zero = choices & 1;
    if (packing_is_valid(&packing))
        read_range(&packing, input, &(struct reading){reading.offset, reading.length, reading.step},
                   &out);
    text_free(&out);
    checksums_are_zero = false;
    there_and_back(input, 128 + 8 * (size_t)choices, reading);
}

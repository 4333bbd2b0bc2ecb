#include "common/codec/compression.h"

#include <assert.h>
#include <math.h>
#include <pthread.h>
#include <zstd.h>

#include "common/base/util.h"
#include "common/codec/checksum.h"

enum {
    LEVEL = 1,
    LEAST_SAVING_SHARE = 16, /* a frame must lose one part in this many */
    LEAST_FRAME_BYTES = 128,

    SAMPLE_MAX_WORDS = 512,
    SAMPLE_TABLE_BITS = 11,
    /* Below this, coding bytes by their frequency saves less than a frame must. */
    SKEWED_PERCENT = 130
};

/* Each thread keeps libzstd's tables, which cost more to make than a small frame does to code. */
struct workspace {
    ZSTD_CCtx *compressor;
    ZSTD_DCtx *decompressor;
    uint8_t scratch[FRAME_SPAN_BYTES];
};

static pthread_key_t workspace_key;

static void free_workspace(void *arg)
{
    struct workspace *workspace = arg;

    ZSTD_freeCCtx(workspace->compressor);
    ZSTD_freeDCtx(workspace->decompressor);
    free(workspace);
}

static void make_workspace_key(void)
{
    if (pthread_key_create(&workspace_key, free_workspace))
        abort();
}

static struct workspace *own_workspace(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    pthread_once(&once, make_workspace_key);

    struct workspace *workspace = pthread_getspecific(workspace_key);
    if (workspace)
        return workspace;
    workspace = xmalloc(sizeof *workspace);
    workspace->compressor = ZSTD_createCCtx();
    workspace->decompressor = ZSTD_createDCtx();
    if (!workspace->compressor || !workspace->decompressor ||
        pthread_setspecific(workspace_key, workspace))
        abort();
    return workspace;
}

/* Whether two bytes of the sample are equal much more often than by chance. */
static bool is_skewed(const uint8_t *data, size_t step, size_t words)
{
    uint32_t counts[256] = {0};
    uint64_t sampled = words * sizeof(uint64_t);
    uint64_t equal_pairs = 0;

    for (size_t i = 0; i < words; i++) {
        for (size_t at = 0; at < sizeof(uint64_t); at++)
            counts[data[i * step + at]]++;
    }
    for (size_t i = 0; i < ARRAY_SIZE(counts); i++)
        equal_pairs += (uint64_t)counts[i] * counts[i];
    return (equal_pairs - sampled) * 256 * 100 >= sampled * (sampled - 1) * SKEWED_PERCENT;
}

static size_t slot_of(uint64_t word)
{
    return (word * 0x9e3779b97f4a7c15) >> (64 - SAMPLE_TABLE_BITS);
}

/* Whether the first bytes come again. Each of the first `step` offsets is compared with every
 * multiple of `step`, and so every distance is tried. The second round makes up for words that
 * have lost their slot. */
static bool repeats(const uint8_t *data, size_t step, size_t words)
{
    uint16_t offsets[1 << SAMPLE_TABLE_BITS] = {0};

    for (size_t at = 0; at < step; at++)
        offsets[slot_of(load_le64(data + at))] = (uint16_t)at;
    for (size_t i = 1; i < words; i++) {
        for (size_t at = i * step; at < i * step + 2; at++) {
            uint64_t word = load_le64(data + at);

            if (word == load_le64(data + offsets[slot_of(word)]))
                return true;
        }
    }
    return false;
}

bool compression_may_pay(struct bytes plain)
{
    if (plain.length < LEAST_FRAME_BYTES)
        return false;

    size_t length = MIN(plain.length, FRAME_SPAN_BYTES);
    size_t words = MIN((size_t)sqrt((double)length), SAMPLE_MAX_WORDS);
    size_t step = length / words;

    return is_skewed(plain.data, step, words) || repeats(plain.data, step, words);
}

/* It covers the frame's place too, so that a good frame in the wrong place fails. */
static uint32_t checksum_frame(const uint8_t *plain, size_t length, uint64_t offset)
{
    uint8_t place[sizeof offset];

    store_le64(place, offset);
    return checksum_crc32c(checksum_crc32c(0, place, sizeof place), plain, length);
}

void frame_keep(struct packed_frame *frame)
{
    frame->stored_bytes = frame->plain_bytes;
}

void frame_compress(struct packed_frame *frame)
{
    size_t length = frame->plain_bytes;

    assert(length <= FRAME_SPAN_BYTES);
    frame_keep(frame);
    if (length < LEAST_FRAME_BYTES)
        return;

    struct workspace *workspace = own_workspace();
    size_t room = length - length / LEAST_SAVING_SHARE - FRAME_HEAD_BYTES;
    size_t stored = ZSTD_compressCCtx(workspace->compressor, workspace->scratch, room, frame->data,
                                      length, LEVEL);
    if (ZSTD_isError(stored))
        return;
    frame->checksum = checksum_frame(frame->data, length, frame->offset);
    frame->stored_bytes = (uint32_t)stored;
    memcpy(frame->data, workspace->scratch, stored);
}

void frame_list_add_bare(struct frame_list *list, size_t length)
{
    assert(!list->packing.packed_size);
    list->packing.size += length;
}

size_t frame_list_add(struct frame_list *list, const struct packed_frame *frame,
                      uint8_t head[FRAME_HEAD_BYTES])
{
    struct packing *packing = &list->packing;
    bool has_shrunk = frame->stored_bytes < frame->plain_bytes;

    assert(frame->offset == packing->size && frame->plain_bytes > 0);
    assert(frame->offset % FRAME_SPAN_BYTES + frame->plain_bytes <= FRAME_SPAN_BYTES);
    if (!packing->packed_size && !has_shrunk) {
        frame_list_add_bare(list, frame->plain_bytes);
        return 0;
    }
    if (!packing->packed_size) {
        packing->packed_size = packing->bare_size = packing->size;
    } else if (frame->offset % FRAME_SPAN_BYTES == 0) {
        uint8_t entry[FRAME_INDEX_ENTRY_BYTES];

        store_le64(entry, packing->packed_size - list->index.length);
        text_append(&list->index, entry, sizeof entry);
        packing->packed_size += sizeof entry;
    }
    packing->size += frame->plain_bytes;
    packing->packed_size += FRAME_HEAD_BYTES + frame->stored_bytes;
    store_le32(head, frame->plain_bytes);
    store_le32(head + 4, frame->stored_bytes);
    store_le32(head + 8, has_shrunk
                             ? frame->checksum
                             : checksum_frame(frame->data, frame->plain_bytes, frame->offset));
    return FRAME_HEAD_BYTES;
}

static uint64_t bare_end(const struct packing *packing)
{
    return packing->packed_size ? packing->bare_size : packing->size;
}

/* The index has an entry for each span that begins after the first frame does. */
static uint64_t entries_up_to(const struct packing *packing, uint64_t offset)
{
    return offset / FRAME_SPAN_BYTES - packing->bare_size / FRAME_SPAN_BYTES;
}

static uint64_t index_bytes(const struct packing *packing)
{
    return entries_up_to(packing, packing->size - 1) * FRAME_INDEX_ENTRY_BYTES;
}

static uint64_t frames_end(const struct packing *packing)
{
    return packing->packed_size - index_bytes(packing);
}

bool packing_is_valid(const struct packing *packing)
{
    if (packing->size > INT64_MAX / 2 || packing->packed_size > INT64_MAX / 2)
        return false;
    if (!packing->packed_size)
        return packing->bare_size == 0;
    return packing->bare_size < packing->size &&
           packing->packed_size > packing->bare_size + FRAME_HEAD_BYTES + index_bytes(packing);
}

static struct stored_bound span_start(const struct packing *packing, uint64_t offset)
{
    uint64_t entries = entries_up_to(packing, offset);

    if (entries == 0)
        return (struct stored_bound){packing->bare_size, false};
    return (struct stored_bound){frames_end(packing) + (entries - 1) * FRAME_INDEX_ENTRY_BYTES,
                                 true};
}

struct stored_bound packing_find_start(const struct packing *packing, uint64_t offset)
{
    if (offset < bare_end(packing))
        return (struct stored_bound){offset, false};
    return span_start(packing, offset);
}

struct stored_bound packing_find_end(const struct packing *packing, uint64_t end)
{
    uint64_t next_span = round_up(end, FRAME_SPAN_BYTES);

    if (end <= bare_end(packing))
        return (struct stored_bound){end, false};
    if (next_span >= packing->size)
        return (struct stored_bound){frames_end(packing), false};
    return span_start(packing, next_span);
}

enum status packing_read_entry(const struct packing *packing, const uint8_t *entry,
                               struct stored_bound *bound)
{
    uint64_t offset = load_le64(entry);

    if (offset <= packing->bare_size || offset >= frames_end(packing))
        return STATUS_CORRUPT;
    *bound = (struct stored_bound){offset, false};
    return STATUS_OK;
}

void unpacker_start(struct unpacker *unpacker, const struct packing *packing,
                    uint64_t stored_offset, uint64_t offset, uint64_t end)
{
    assert(offset < end && end <= packing->size);
    *unpacker = (struct unpacker){
        .packing = *packing,
        .stored_offset = stored_offset,
        .frame_offset = MAX(offset - offset % FRAME_SPAN_BYTES, bare_end(packing)),
        .offset = offset,
        .end = end,
    };
}

void unpacker_free(struct unpacker *unpacker)
{
    slice_unref(&unpacker->frame);
}

/* Borrows up to `wanted` bytes. */
static struct slice take(struct unpacker *unpacker, struct slice *data, uint64_t wanted)
{
    struct slice taken = slice_part(*data, 0, MIN(wanted, data->length));

    *data = slice_part(*data, taken.length, data->length - taken.length);
    unpacker->stored_offset += taken.length;
    return taken;
}

static uint32_t plain_bytes_of(const struct unpacker *unpacker)
{
    return load_le32(unpacker->head);
}

static uint32_t stored_bytes_of(const struct unpacker *unpacker)
{
    return load_le32(unpacker->head + 4);
}

static enum status gather_head(struct unpacker *unpacker, struct slice *data)
{
    const struct packing *packing = &unpacker->packing;
    struct slice piece = take(unpacker, data, FRAME_HEAD_BYTES - unpacker->head_bytes);

    memcpy(unpacker->head + unpacker->head_bytes, piece.data, piece.length);
    unpacker->head_bytes += piece.length;
    if (unpacker->head_bytes < FRAME_HEAD_BYTES)
        return STATUS_OK;

    uint64_t room = MIN(FRAME_SPAN_BYTES - unpacker->frame_offset % FRAME_SPAN_BYTES,
                        packing->size - unpacker->frame_offset);
    uint32_t stored = stored_bytes_of(unpacker);
    bool fits = stored > 0 && stored <= plain_bytes_of(unpacker) &&
                plain_bytes_of(unpacker) <= room &&
                unpacker->stored_offset + stored <= frames_end(packing);

    return fits ? STATUS_OK : STATUS_CORRUPT;
}

static void gather_frame(struct unpacker *unpacker, struct slice *data)
{
    size_t stored = stored_bytes_of(unpacker);
    struct slice piece = take(unpacker, data, stored - unpacker->gathered_bytes);

    if (piece.length == stored) {
        unpacker->frame = slice_ref(piece);
    } else {
        if (unpacker->gathered_bytes == 0)
            unpacker->frame = slice_new(stored);
        memcpy(unpacker->frame.data + unpacker->gathered_bytes, piece.data, piece.length);
    }
    unpacker->gathered_bytes += piece.length;
}

static bool has_frame(const struct unpacker *unpacker)
{
    return unpacker->gathered_bytes > 0 && unpacker->gathered_bytes == stored_bytes_of(unpacker);
}

/* In one call and into a buffer of known size, libzstd allocates nothing, whatever the frame
 * claims. Its decoders of formats from before 1.0 would, so only one frame of today's gets there.
 */
static bool decompress(struct slice frame, uint8_t *plain, size_t length)
{
    return frame.length > sizeof(uint32_t) && load_le32(frame.data) == ZSTD_MAGICNUMBER &&
           ZSTD_findFrameCompressedSize(frame.data, frame.length) == frame.length &&
           ZSTD_decompressDCtx(own_workspace()->decompressor, plain, length, frame.data,
                               frame.length) == length;
}

/* A small share of a frame is copied out, so that it does not keep the rest in memory. */
static enum status decode(const struct unpacker *unpacker, size_t skipped, size_t wanted,
                          struct slice *plain)
{
    size_t length = plain_bytes_of(unpacker);
    struct slice whole;

    if (unpacker->frame.length == length)
        whole = slice_ref(unpacker->frame);
    else if (wanted > length / 2)
        whole = slice_new(length);
    else
        whole = (struct slice){NULL, own_workspace()->scratch, length};

    if ((unpacker->frame.length < length && !decompress(unpacker->frame, whole.data, length)) ||
        checksum_frame(whole.data, length, unpacker->frame_offset) !=
            load_le32(unpacker->head + 8)) {
        slice_unref(&whole);
        return STATUS_CORRUPT;
    }
    if (whole.buffer) {
        *plain = slice_part(whole, skipped, wanted);
    } else {
        *plain = slice_new(wanted);
        memcpy(plain->data, whole.data + skipped, wanted);
    }
    return STATUS_OK;
}

/* Gives nothing of a frame that lies before the range. */
static enum status give_from_frame(struct unpacker *unpacker, size_t max_bytes, struct slice *plain)
{
    uint64_t frame_end = unpacker->frame_offset + plain_bytes_of(unpacker);

    if (unpacker->offset < frame_end) {
        TRY(decode(unpacker, unpacker->offset - unpacker->frame_offset,
                   MIN(MIN(frame_end, unpacker->end) - unpacker->offset, max_bytes), plain));
        unpacker->offset += plain->length;
    }
    if (unpacker->offset >= MIN(frame_end, unpacker->end)) {
        slice_unref(&unpacker->frame);
        unpacker->frame_offset = frame_end;
        unpacker->head_bytes = unpacker->gathered_bytes = 0;
    }
    return STATUS_OK;
}

enum status unpacker_next(struct unpacker *unpacker, struct slice *data, size_t max_bytes,
                          struct slice *plain)
{
    uint64_t bare = MIN(bare_end(&unpacker->packing), unpacker->end);

    *plain = (struct slice){0};
    while (!plain->length && unpacker->offset < unpacker->end) {
        if (has_frame(unpacker)) {
            TRY(give_from_frame(unpacker, max_bytes, plain));
        } else if (!data->length) {
            break;
        } else if (unpacker->offset < bare) {
            *plain = slice_ref(take(unpacker, data, bare - unpacker->offset));
            unpacker->offset += plain->length;
        } else if (unpacker->head_bytes < FRAME_HEAD_BYTES) {
            TRY(gather_head(unpacker, data));
        } else {
            gather_frame(unpacker, data);
        }
    }
    return STATUS_OK;
}

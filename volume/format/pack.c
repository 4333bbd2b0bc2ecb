#include "volume/format/pack.h"

#include <assert.h>

#include "common/base/util.h"
#include "common/codec/checksum.h"
#include "volume/format/names.h"

#define MAGIC "SSVOLPK1"

enum {
    LEVEL_SHIFT = 56,

    AT_MAGIC = 0,
    AT_VOLUME = 8,
    AT_NUMBER = 24,
    AT_STORED_END = 32,
    AT_COUNT = 40,
    AT_CRC = 44
};

struct pack pack_new(uint64_t number, size_t capacity)
{
    assert(capacity <= PACK_MAX_BYTES);
    return (struct pack){.number = number, .buffer = buffer_new(capacity), .capacity = capacity};
}

void pack_free(struct pack *pack)
{
    buffer_unref(pack->buffer);
    free(pack->records);
    *pack = (struct pack){0};
}

struct location pack_add(struct pack *pack, unsigned level, uint64_t block, struct bytes payload,
                         uint32_t crc)
{
    const struct location location = {pack->number, (uint32_t)pack->payload_bytes,
                                      (uint32_t)payload.length, crc};

    assert(pack_size(pack) + payload.length + PACK_RECORD_BYTES <= pack->capacity);
    *ARRAY_PUSH(pack->records, pack->record_count) =
        (struct pack_record){block, level, location.offset, location.length, crc};
    memcpy(pack->buffer->data + location.offset, payload.data, payload.length);
    pack->payload_bytes += payload.length;
    return location;
}

void pack_add_hole(struct pack *pack, uint64_t block, uint32_t count)
{
    assert(pack_size(pack) + PACK_RECORD_BYTES <= pack->capacity);
    *ARRAY_PUSH(pack->records, pack->record_count) =
        (struct pack_record){.block = block, .level = LEVEL_HOLE, .length = count};
}

struct bytes pack_finish(struct pack *pack, const struct id *volume, uint64_t stored_end)
{
    uint8_t *index = pack->buffer->data + pack->payload_bytes;
    uint8_t *at = index;

    for (size_t i = 0; i < pack->record_count; i++, at += PACK_RECORD_BYTES) {
        const struct pack_record *record = &pack->records[i];
        store_le64(at, (uint64_t)record->level << LEVEL_SHIFT | record->block);
        store_le32(at + 8, record->length);
        store_le32(at + 12, record->crc);
    }
    memcpy(at + AT_MAGIC, MAGIC, AT_VOLUME);
    memcpy(at + AT_VOLUME, volume->bytes, ID_SIZE);
    store_le64(at + AT_NUMBER, pack->number);
    store_le64(at + AT_STORED_END, stored_end);
    store_le32(at + AT_COUNT, (uint32_t)pack->record_count);
    store_le32(at + AT_CRC, checksum_crc32c(0, index, (size_t)(at + AT_CRC - index)));
    return bytes_of(pack->buffer->data, pack_size(pack));
}

size_t pack_index_bytes(struct bytes end)
{
    if (end.length < PACK_TRAILER_BYTES)
        return 0;
    const uint8_t *trailer = end.data + end.length - PACK_TRAILER_BYTES;
    if (memcmp(trailer + AT_MAGIC, MAGIC, AT_VOLUME) != 0)
        return 0;
    return (size_t)load_le32(trailer + AT_COUNT) * PACK_RECORD_BYTES + PACK_TRAILER_BYTES;
}

static bool record_is_valid(const struct pack_record *record, enum object_kind kind)
{
    if (record->block >= VOLUME_MAX_BLOCKS || record->length == 0)
        return false;
    if (record->level == LEVEL_HOLE)
        return kind == OBJECT_SEGMENT && record->length <= VOLUME_MAX_BLOCKS - record->block;
    if (record->level == LEVEL_DATA)
        return kind != OBJECT_PAGES && record->length == VOLUME_BLOCK_BYTES;
    return kind == OBJECT_PAGES && record->level <= LEVEL_ROOT &&
           record->length <= PAGE_MAX_BYTES && record->block % level_span(record->level) == 0;
}

static bool parse_records(const uint8_t *at, size_t count, enum object_kind kind,
                          uint64_t payload_bytes, struct pack_record *records)
{
    uint64_t offset = 0;

    for (size_t i = 0; i < count && offset <= payload_bytes; i++, at += PACK_RECORD_BYTES) {
        uint64_t key = load_le64(at);
        records[i] = (struct pack_record){key & (((uint64_t)1 << LEVEL_SHIFT) - 1),
                                          (uint32_t)(key >> LEVEL_SHIFT), (uint32_t)offset,
                                          load_le32(at + 8), load_le32(at + 12)};
        if (!record_is_valid(&records[i], kind))
            return false;
        offset += records[i].level == LEVEL_HOLE ? 0 : records[i].length;
    }
    return offset == payload_bytes;
}

bool pack_parse(struct bytes end, uint64_t size, struct pack_trailer *trailer,
                struct pack_record **records, size_t *count)
{
    size_t index_bytes = pack_index_bytes(end);
    if (index_bytes == 0 || index_bytes > end.length || index_bytes > size || size > PACK_MAX_BYTES)
        return false;

    const uint8_t *index = end.data + end.length - index_bytes;
    const uint8_t *at = end.data + end.length - PACK_TRAILER_BYTES;
    if (load_le32(at + AT_CRC) != checksum_crc32c(0, index, (size_t)(at + AT_CRC - index)))
        return false;
    memcpy(trailer->volume.bytes, at + AT_VOLUME, ID_SIZE);
    trailer->number = load_le64(at + AT_NUMBER);
    trailer->stored_end = load_le64(at + AT_STORED_END);

    *count = load_le32(at + AT_COUNT);
    *records = xcalloc(*count + 1, sizeof **records);
    if (parse_records(index, *count, number_kind(trailer->number), size - index_bytes, *records))
        return true;
    free(*records);
    *records = NULL;
    return false;
}

/* One of a volume's formats, chosen by the first byte, with its checksum made to pass. What is
 * accepted must be written back the same, and point only within its object. Or changes to an
 * overlay, which must agree with a plain array. */
#include "common/base/scoped.h"
#include "common/codec/checksum.h"
#include "tests/fuzz/fuzz.h"
#include "volume/map/overlay.h"
#include "volume/map/victims.h"

enum {
    HEAD_FIELDS_AT = 16,
    OVERLAY_BLOCKS = 1024
};

static void fuzz_head(struct bytes fields)
{
    SCOPED_TEXT stored = {0};
    SCOPED_TEXT again = {0};
    SCOPED_HEAD head = {0};

    REQUIRE(head_decode(fields, &head) != STATUS_OK || fields.length > HEAD_FIELDS_AT);
    text_append(&stored, "SSVOLUME\1\0\0\0....", HEAD_FIELDS_AT);
    text_append(&stored, fields.data, fields.length);
    store_le32(stored.data + HEAD_FIELDS_AT - 4, checksum_crc32c(0, fields.data, fields.length));
    if (head_decode(bytes_of(stored.data, stored.length), &head) != STATUS_OK)
        return;

    head_encode(&head, &again);
    size_t used = again.length;
    while (used > HEAD_FIELDS_AT && again.data[used - 1] == 0)
        used--;
    REQUIRE(used <= stored.length &&
            memcmp(again.data + HEAD_FIELDS_AT, fields.data, used - HEAD_FIELDS_AT) == 0);
    REQUIRE(head_decode(bytes_of(again.data, again.length), &head) == STATUS_OK);
}

static void fuzz_pack(struct bytes input)
{
    uint64_t payload_bytes = take_byte(&input);
    payload_bytes |= (uint64_t)take_byte(&input) << 8;
    uint8_t *end = xmemdup(input.data, input.length);
    size_t index_bytes = pack_index_bytes(input);
    struct pack_trailer trailer;
    struct pack_record *records;
    size_t count;

    if (index_bytes > 0 && index_bytes <= input.length)
        store_le32(end + input.length - 4,
                   checksum_crc32c(0, end + input.length - index_bytes, index_bytes - 4));
    if (pack_parse(bytes_of(end, input.length), payload_bytes + index_bytes, &trailer, &records,
                   &count)) {
        for (size_t i = 0; i < count; i++)
            REQUIRE(records[i].level == LEVEL_HOLE
                        ? records[i].block + records[i].length <= VOLUME_MAX_BLOCKS
                        : (uint64_t)records[i].offset + records[i].length <= payload_bytes);
        free(records);
    }
    free(end);
}

static void fuzz_page(struct bytes page)
{
    struct location slots[PAGE_SLOTS];
    uint8_t again[PAGE_MAX_BYTES];

    if (!page_is_valid(page, LEVEL_LEAF) && !page_is_valid(page, LEVEL_ROOT))
        return;
    for (unsigned slot = 0; slot < PAGE_SLOTS; slot++)
        slots[slot] = page_find(page, slot);
    REQUIRE(bytes_compare(bytes_of(again, page_encode(slots, again)), page) == 0);
}

static void fuzz_usage(struct bytes part)
{
    const struct victim_policy policy = {120, 110, 0, 4096, 1, GIB};
    struct usage usage = {0};
    SCOPED_TEXT first = {0};
    SCOPED_TEXT second = {0};

    if (usage_decode(&usage, part)) {
        free(victims_choose(&usage, &(struct head){0}, &policy).objects);
        usage_encode(&usage, true, &first);
        REQUIRE(usage_decode(&usage, part));
        usage_encode(&usage, true, &second);
        REQUIRE(texts_equal(&first, &second));
    }
    usage_free(&usage);
}

static void fuzz_name(struct bytes input)
{
    SCOPED_STRING *text = xstrndup((const char *)input.data, input.length);
    struct home home = {.name = {"b", "v"}};
    char snapshot[VOLUME_NAME_SIZE];
    uint64_t number;

    if (numbered_path_parse(&home.name, text, &home.id, &number))
        REQUIRE(strcmp(numbered_path(&home, number).chars, text) == 0);
    if (volume_name_parse(text, &home.name, snapshot, NULL) == STATUS_OK)
        REQUIRE(strstr(text, volume_name_text(&home.name).chars));
}

static void fuzz_overlay(struct bytes input)
{
    uint64_t expected[2 * OVERLAY_BLOCKS] = {0}; /* one more than the object */
    struct overlay overlay = {0};

    for (uint64_t object = CHANGE_REWRITE + 1; input.length > 0; object++) {
        uint8_t kind = take_byte(&input);
        uint64_t block = (uint64_t)take_byte(&input) << 2 | (kind & 3);
        struct change change = kind < 0xe0 ? (struct change){.block = block, .object = object}
                                           : change_to_hole(block, 1 + take_byte(&input));
        overlay_set(&overlay, change);
        for (; block < change_end(&change); block++)
            expected[block] = change.object + 1;
    }
    for (uint64_t block = 0; block < ARRAY_SIZE(expected); block++) {
        const struct change *found = overlay_find(&overlay, block);
        REQUIRE(expected[block] == (found ? found->object + 1 : 0));
    }
    overlay_free(&overlay);
}

void fuzz_one(struct bytes input)
{
    static void (*const kinds[])(struct bytes) = {fuzz_head,  fuzz_pack, fuzz_page,
                                                  fuzz_usage, fuzz_name, fuzz_overlay};
    size_t kind = take_byte(&input) % ARRAY_SIZE(kinds);
    kinds[kind](input);
}

#include "common/stripe/draft.h"

#include <assert.h>

#include "common/base/util.h"
#include "common/stripe/cipher.h"
#include "proto/manifest.pb-c.h"

enum {
    MANIFEST_VERSION = 1,
    USUAL_TAIL_BYTES = 2048 /* of manifest and padding */
};

/* The size of buffer that holds this much data and a usual manifest without growing. */
static size_t draft_buffer_bytes(size_t data_bytes)
{
    return data_bytes + USUAL_TAIL_BYTES;
}

static bool holds(const struct draft *draft, size_t bytes)
{
    return draft->buffer && draft->buffer->capacity >= bytes;
}

static void move_to_new_buffer(struct draft *draft, size_t bytes)
{
    struct buffer *buffer = buffer_new(bytes);
    if (draft->buffer)
        memcpy(buffer->data, draft->buffer->data, draft->data_bytes);
    buffer_unref(draft->buffer);
    draft->buffer = buffer;
}

void draft_reserve(struct draft *draft, size_t data_bytes)
{
    if (!holds(draft, draft_buffer_bytes(data_bytes)))
        move_to_new_buffer(draft, draft_buffer_bytes(data_bytes));
}

void draft_append(struct draft *draft, const void *data, size_t length)
{
    size_t needed = draft->data_bytes + length;
    if (!holds(draft, needed))
        draft_reserve(draft, MAX(needed, 2 * (size_t)draft->data_bytes));
    if (length)
        memcpy(draft->buffer->data + draft->data_bytes, data, length);
    draft->data_bytes += (uint32_t)length;
}

static ProtobufCBinaryData binary(const void *data, size_t length)
{
    return (ProtobufCBinaryData){length, (uint8_t *)data};
}

/* Packed messages that follow one another read as one, so each entry is packed alone. */
static void append_entry(struct text *packed, Manifest__Entry *entry)
{
    Manifest__Manifest manifest = MANIFEST__MANIFEST__INIT;
    manifest.version = packed->length == 0 ? MANIFEST_VERSION : 0;
    manifest.n_entries = 1;
    manifest.entries = &entry;

    uint8_t *bytes = xmalloc(manifest__manifest__get_packed_size(&manifest));
    text_append(packed, bytes, manifest__manifest__pack(&manifest, bytes));
    free(bytes);
}

uint32_t draft_describe(struct draft *draft, const struct draft_entry *entry)
{
    /* Recovery takes a list of extents only from the entry that completes a body: invariant 8. */
    assert(entry->last || entry->earlier_count == 0);

    Manifest__Extent *extents = xcalloc(entry->earlier_count, sizeof *extents);
    Manifest__Extent **list = xcalloc(entry->earlier_count, sizeof(Manifest__Extent *));
    for (size_t i = 0; i < entry->earlier_count; i++) {
        manifest__extent__init(&extents[i]);
        extents[i].stripe = binary(entry->earlier[i].stripe.bytes, ID_SIZE);
        extents[i].offset = entry->earlier[i].stripe_offset;
        extents[i].length = entry->earlier[i].length;
        list[i] = &extents[i];
    }

    Manifest__Entry message = MANIFEST__ENTRY__INIT;
    message.kind = entry->kind;
    message.bucket = entry->content.bucket;
    message.key = binary(entry->key.data, entry->key.length);
    message.content = binary(entry->content.id.bytes, ID_SIZE);
    message.content_offset = entry->content_offset;
    message.offset = draft->described_bytes;
    message.length = draft->data_bytes - draft->described_bytes;
    message.last = entry->last;
    message.metadata = binary(entry->metadata.data, entry->metadata.length);
    message.n_earlier = entry->earlier_count;
    message.earlier = list;
    append_entry(&draft->manifest, &message);

    free(list);
    free(extents);
    draft->described_bytes = draft->data_bytes;
    return message.offset;
}

/* The most that the data fragments of any width hold. */
static size_t padded_bytes(const struct stripe_row *stripe, unsigned max_width)
{
    size_t most = 0;
    for (unsigned width = 1; width <= max_width; width++)
        most = MAX(most, (size_t)width * stripe_fragment_bytes(stripe, width));
    return most;
}

static struct id new_stripe_id(const struct draft *draft)
{
    struct id id = id_timed();
    if (draft->journal) {
        memmove(id.bytes + 1, id.bytes, ID_SIZE - 1);
        id.bytes[0] = JOURNAL_ID_PREFIX;
    }
    return id;
}

struct buffer *draft_seal(struct draft *draft, const struct master_key *master, unsigned max_width,
                          struct stripe_row *stripe)
{
    /* Recovery could not tell whose bytes they are. */
    assert(draft->journal || draft->described_bytes == draft->data_bytes);

    *stripe = (struct stripe_row){
        .id = new_stripe_id(draft),
        .data_bytes = draft->data_bytes,
        .manifest_bytes = (uint32_t)draft->manifest.length,
        .flags = (master ? STRIPE_ENCRYPTED : 0) | (draft->journal ? STRIPE_JOURNAL : 0),
        .key_id = master ? master->version : 0,
        .storage_class = draft->storage_class,
    };
    size_t plain_bytes = draft->data_bytes + draft->manifest.length;
    size_t stored_bytes = stripe_stored_bytes(stripe);
    size_t total_bytes = padded_bytes(stripe, max_width);

    assert(stored_bytes <= total_bytes);
    size_t needed = master ? plain_bytes : total_bytes;
    if (!holds(draft, needed))
        move_to_new_buffer(draft, needed);
    memcpy(draft->buffer->data + draft->data_bytes, text_string(&draft->manifest),
           draft->manifest.length);

    struct buffer *stored = master ? buffer_new(total_bytes) : buffer_ref(draft->buffer);
    if (master) {
        struct cipher *cipher = cipher_new(master, stripe);
        cipher_encrypt(cipher, draft->buffer->data, plain_bytes, stored->data);
        cipher_free(cipher);
    }
    memset(stored->data + stored_bytes, 0, total_bytes - stored_bytes);
    draft_free(draft);
    return stored;
}

void draft_free(struct draft *draft)
{
    buffer_unref(draft->buffer);
    text_free(&draft->manifest);
    *draft = (struct draft){0};
}

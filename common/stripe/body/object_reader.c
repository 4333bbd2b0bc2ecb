/* An object is a row of bodies: its parts, or else one. Each is compressed, and then encrypted, by
 * itself. A range that begins or ends among a body's frames first fetches those bounds from the
 * index. Then one download brings all the stored bytes, so one hold covers them (invariant 6).
 *
 *   fetch_next -> on_stored -> read_entries -> fetch_next                     (up to twice)
 *   fetch_next -> on_stored -> give_plain -> on_data -> object_reader_next -> give_plain */
#include "common/stripe/body/object_reader.h"

#include "common/base/util.h"
#include "common/stripe/store_state.h"

enum {
    /* Two entries that lie this close are fetched together. */
    ENTRIES_MAX_BYTES = 4096,

    /* The extents that are looked up with a body's index. Most bodies have no others. */
    MAP_BEFORE_INDEX_BYTES = 32 << 20,
    MAP_AFTER_INDEX_BYTES = 1 << 20
};

struct object_reader {
    struct content_ref content;
    struct content_map map;
    bool is_encrypted;
    bool is_compressed;
    uint64_t offset; /* of the range, in the object */
    uint64_t end;

    struct part *parts; /* those that hold some of it; none if the bytes are stored as they are */
    size_t part_count;
    struct stored_bound first; /* in the first of those */
    struct stored_bound last;  /* in the last */

    struct store *store;
    struct flow *flow;
    const struct body_key *key;
    download_cb *on_data;
    void *arg;

    struct download *download;
    struct decryptor *decryptor;
    uint64_t unfetched_bytes;
    uint64_t entries_offset; /* while the index is being read */
    struct text entries;

    struct slice stored; /* fetched, and not yet unpacked */
    struct unpacker unpacker;
    size_t current;    /* the part that it is at */
    size_t held_bytes; /* counted with the store's downloads */
    struct task step;
    bool is_step_posted;
    bool is_freed;
};

static struct packing packing_of(const struct part *part)
{
    return (struct packing){part->size, part->packed_size, part->bare_size};
}

static const struct part *last_part(const struct object_reader *reader)
{
    return &reader->parts[reader->part_count - 1];
}

static uint64_t content_bytes(const struct object_reader *reader, const struct part *part)
{
    return reader->is_encrypted ? encrypted_size(part_body_bytes(part)) : part_body_bytes(part);
}

/* The parts of an object that is not compressed may be older than their `content_offset`. */
static enum status load_parts(struct db *db, struct object_reader *reader)
{
    struct part_range range;
    enum status status = parts_in_range(db, &reader->content, reader->offset,
                                        reader->end - reader->offset, CIPHER_BLOCK_BYTES, &range);

    reader->parts = range.parts;
    for (size_t i = 0; i < range.count; i++) {
        if (range.parts[i].size > 0)
            reader->parts[reader->part_count++] = range.parts[i];
    }
    for (size_t i = 0; i < reader->part_count && !reader->is_compressed; i++) {
        struct part *part = &reader->parts[i];

        part->content_offset =
            i == 0 ? part->offset + (uint64_t)range.earlier_blocks * CIPHER_TAG_BYTES
                   : part[-1].content_offset + content_bytes(reader, &part[-1]);
    }
    return status;
}

static enum status describe_whole(struct object_reader *reader, const Object__Record *record)
{
    struct part *whole = ARRAY_PUSH(reader->parts, reader->part_count);

    *whole = (struct part){
        .size = record->size, .packed_size = record->packed_size, .bare_size = record->bare_size};
    if (reader->is_encrypted && record->md5.len != SALT_BYTES)
        return STATUS_CORRUPT;
    if (reader->is_encrypted)
        memcpy(whole->md5, record->md5.data, SALT_BYTES);
    return STATUS_OK;
}

/* The walk relies on parts that follow each other and cover the range. */
static enum status check_parts(const struct object_reader *reader)
{
    if (reader->part_count == 0)
        return STATUS_CORRUPT;
    for (const struct part *part = reader->parts; part <= last_part(reader); part++) {
        struct packing packing = packing_of(part);

        if (!packing_is_valid(&packing) || part->offset >= reader->end ||
            part->offset + part->size <= reader->offset)
            return STATUS_CORRUPT;
        if (part > reader->parts &&
            (part->offset != part[-1].offset + part[-1].size ||
             part->content_offset != part[-1].content_offset + content_bytes(reader, &part[-1])))
            return STATUS_CORRUPT;
    }
    return reader->parts->offset <= reader->offset &&
                   last_part(reader)->offset + last_part(reader)->size >= reader->end
               ? STATUS_OK
               : STATUS_CORRUPT;
}

/* Some parts' stored bytes, from an offset in the first to one in the last. */
struct stretch {
    const struct part *first;
    const struct part *last;
    uint64_t offset;
    uint64_t end;
};

static bool needs_index(const struct object_reader *reader)
{
    return reader->first.is_in_index || reader->last.is_in_index;
}

static struct stretch next_stretch(const struct object_reader *reader)
{
    const struct part *first = reader->parts;
    const struct part *last = last_part(reader);
    uint64_t offset = reader->first.offset;
    uint64_t end = reader->last.offset;

    if (!needs_index(reader))
        return (struct stretch){first, last, offset, end};
    if (!reader->first.is_in_index)
        return (struct stretch){last, last, end, end + FRAME_INDEX_ENTRY_BYTES};
    if (first == last && reader->last.is_in_index && end - offset < ENTRIES_MAX_BYTES)
        return (struct stretch){first, first, offset, end + FRAME_INDEX_ENTRY_BYTES};
    return (struct stretch){first, first, offset, offset + FRAME_INDEX_ENTRY_BYTES};
}

static uint64_t content_start(const struct object_reader *reader, struct stretch stretch)
{
    return stretch.first->content_offset +
           (reader->is_encrypted ? encrypted_start(stretch.offset) : stretch.offset);
}

static uint64_t content_end(const struct object_reader *reader, struct stretch stretch)
{
    const struct part *part = stretch.last;

    return part->content_offset +
           (reader->is_encrypted ? encrypted_end(part_body_bytes(part), stretch.end) : stretch.end);
}

static enum status load_map(struct db *db, struct object_reader *reader)
{
    struct stretch stretch = next_stretch(reader);
    uint64_t start = content_start(reader, stretch);
    uint64_t end = content_end(reader, stretch);

    if (needs_index(reader)) {
        const struct part *last = last_part(reader);

        start -= MIN(start - reader->parts->content_offset, MAP_BEFORE_INDEX_BYTES);
        end = MIN(last->content_offset + content_bytes(reader, last), end + MAP_AFTER_INDEX_BYTES);
    }
    return content_map_load(db, &reader->content, start, end - start, &reader->map);
}

enum status object_reader_load(struct db *db, struct object_reader **loaded,
                               const struct content_ref *content, const Object__Record *record,
                               uint64_t offset, uint64_t length)
{
    struct object_reader *reader = *loaded = xcalloc(1, sizeof *reader);

    reader->content = *content;
    reader->is_encrypted = record_has_body_key(record);
    reader->is_compressed = record_is_compressed(record);
    reader->offset = offset;
    reader->end = offset + length;
    if (!reader->is_encrypted && !reader->is_compressed)
        return content_map_load(db, content, offset, length, &reader->map);

    TRY(record->part_count ? load_parts(db, reader) : describe_whole(reader, record));
    TRY(check_parts(reader));

    struct packing first = packing_of(reader->parts);
    struct packing last = packing_of(last_part(reader));

    reader->first = packing_find_start(&first, offset - reader->parts->offset);
    reader->last = packing_find_end(&last, reader->end - last_part(reader)->offset);
    return load_map(db, reader);
}

static void count_memory(struct object_reader *reader, size_t held_bytes)
{
    reader->store->download_bytes += held_bytes - reader->held_bytes;
    reader->held_bytes = held_bytes;
}

static void unpack_part(struct object_reader *reader, size_t index)
{
    const struct part *part = &reader->parts[index];
    struct packing packing = packing_of(part);

    reader->current = index;
    unpacker_free(&reader->unpacker);
    unpacker_start(&reader->unpacker, &packing, index == 0 ? reader->first.offset : 0,
                   MAX(reader->offset, part->offset) - part->offset,
                   MIN(reader->end - part->offset, part->size));
}

/* Steps over the index of a part that has been given. False until all of it has come. */
static bool leave_part(struct object_reader *reader)
{
    struct unpacker *unpacker = &reader->unpacker;
    struct slice *stored = &reader->stored;
    uint64_t left = packing_stored_size(&unpacker->packing) - unpacker->stored_offset;
    size_t skipped = MIN(left, stored->length);

    *stored = slice_part(*stored, skipped, stored->length - skipped);
    unpacker->stored_offset += skipped;
    if (skipped < left || reader->current + 1 == reader->part_count)
        return false;
    unpack_part(reader, reader->current + 1);
    return true;
}

static void fail(struct object_reader *reader, enum status status)
{
    reader->on_data(status, (struct slice){0}, reader->arg);
}

/* When memory is short, a slow client keeps a frame as it is stored, and little of it decoded. */
static void give_plain(struct object_reader *reader)
{
    const struct store *store = reader->store;
    struct unpacker *unpacker = &reader->unpacker;
    bool is_short = store->download_bytes + FRAME_SPAN_BYTES > store->download_limit_bytes;
    struct slice plain = {0};
    enum status status = STATUS_OK;

    if (unpacker->offset < unpacker->end || leave_part(reader))
        status = unpacker_next(unpacker, &reader->stored,
                               is_short ? CONTENT_SMALL_BYTES : FRAME_SPAN_BYTES, &plain);
    if (!reader->stored.length)
        slice_unref(&reader->stored);
    count_memory(reader, unpacker->frame.length + plain.length);
    if (status != STATUS_OK) {
        fail(reader, status);
    } else if (plain.length) {
        reader->on_data(STATUS_OK, plain, reader->arg);
        slice_unref(&plain);
    } else if (reader->unfetched_bytes > 0) {
        download_next(reader->download);
    } else {
        fail(reader, STATUS_CORRUPT);
    }
}

static enum status read_entry(const struct object_reader *reader, const struct part *part,
                              struct stored_bound *bound)
{
    struct packing packing = packing_of(part);
    const uint8_t *entries = (const uint8_t *)reader->entries.data;

    return packing_read_entry(&packing, entries + (bound->offset - reader->entries_offset), bound);
}

static enum status read_entries(struct object_reader *reader)
{
    bool has_last = !reader->first.is_in_index || reader->entries.length > FRAME_INDEX_ENTRY_BYTES;

    if (reader->first.is_in_index)
        TRY(read_entry(reader, reader->parts, &reader->first));
    if (has_last)
        TRY(read_entry(reader, last_part(reader), &reader->last));
    if (!needs_index(reader) && reader->part_count == 1 &&
        reader->first.offset >= reader->last.offset)
        return STATUS_CORRUPT;
    return STATUS_OK;
}

static void fetch_next(struct object_reader *reader);

static void take_entries(struct object_reader *reader)
{
    text_append(&reader->entries, reader->stored.data, reader->stored.length);
    slice_unref(&reader->stored);
    if (reader->unfetched_bytes == 0) {
        enum status status = read_entries(reader);

        if (status != STATUS_OK) {
            fail(reader, status);
            return;
        }
        download_end(reader->download);
        fetch_next(reader);
    }
    download_next(reader->download);
}

static void on_stored(enum status status, struct slice data, void *arg)
{
    struct object_reader *reader = arg;

    reader->unfetched_bytes -= data.length;
    if (status == STATUS_OK && reader->decryptor)
        status = decryptor_next(reader->decryptor, data, &reader->stored);
    else if (status == STATUS_OK)
        reader->stored = slice_ref(data);

    if (status != STATUS_OK)
        fail(reader, status);
    else if (!reader->stored.length)
        download_next(reader->download);
    else if (needs_index(reader))
        take_entries(reader);
    else
        give_plain(reader);
}

static void fetch_next(struct object_reader *reader)
{
    struct stretch stretch = next_stretch(reader);
    uint64_t start = content_start(reader, stretch);
    struct content_map map = reader->map;

    text_free(&reader->entries);
    reader->entries_offset = stretch.offset;
    if (needs_index(reader)) {
        map.extents = xmemdup(map.extents, map.count * sizeof *map.extents);
    } else {
        reader->map = (struct content_map){0};
        unpack_part(reader, 0);
    }
    decryptor_free(reader->decryptor);
    reader->decryptor = NULL;
    if (reader->is_encrypted)
        reader->decryptor =
            decryptor_new(reader->key, stretch.first, (size_t)(stretch.last - stretch.first) + 1,
                          stretch.offset, stretch.end);
    reader->unfetched_bytes = content_end(reader, stretch) - start;
    reader->download = download_begin(reader->store, reader->flow, &reader->content, &map, start,
                                      reader->unfetched_bytes, on_stored, reader);
}

static void on_step(struct task *task)
{
    struct object_reader *reader = CONTAINER_OF(task, struct object_reader, step);

    reader->is_step_posted = false;
    reader->store->work--;
    if (reader->is_freed)
        free(reader);
    else
        give_plain(reader);
}

void object_reader_start(struct object_reader *reader, struct store *store, struct flow *flow,
                         const struct body_key *key, download_cb *on_data, void *arg)
{
    reader->store = store;
    reader->flow = flow;
    reader->key = key;
    reader->on_data = on_data;
    reader->arg = arg;
    reader->step.run = on_step;
    if (reader->part_count)
        fetch_next(reader);
    else
        reader->download =
            download_begin(store, flow, &reader->content, &reader->map, reader->offset,
                           reader->end - reader->offset, on_data, arg);
}

/* Each frame is a step of its own, so that other requests get their turns between. */
void object_reader_next(struct object_reader *reader)
{
    bool has_nothing = !reader->stored.length && !reader->unpacker.frame.length;

    if (!reader->part_count || (has_nothing && reader->unfetched_bytes > 0)) {
        count_memory(reader, 0);
        download_next(reader->download);
    } else if (!reader->is_step_posted) {
        reader->is_step_posted = true;
        reader->store->work++;
        loop_post(reader->store->loop, &reader->step);
    }
}

void object_reader_free(struct object_reader *reader)
{
    if (!reader)
        return;
    if (reader->download) {
        count_memory(reader, 0);
        download_end(reader->download);
    }
    decryptor_free(reader->decryptor);
    unpacker_free(&reader->unpacker);
    slice_unref(&reader->stored);
    text_free(&reader->entries);
    content_map_free(&reader->map);
    free(reader->parts);
    reader->is_freed = true;
    if (!reader->is_step_posted)
        free(reader);
}

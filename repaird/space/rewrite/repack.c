#include "repaird/space/rewrite/repack.h"

#include "common/codec/compression.h"
#include "common/crypto/md5.h"

enum {
    READ_BYTES = 8 * FRAME_SPAN_BYTES,
    SAMPLED_FRAMES = 16,
    MAX_LOOKUPS = 3 /* for one read, whose stripe may have been rewritten meanwhile */
};

struct source {
    struct pass *pass;
    const struct version *version;
    struct content_map map;
    uint64_t offset; /* for a lookup */
};

static enum status load_map(struct db *db, void *arg)
{
    struct source *source = arg;
    const struct content_ref *content = &source->version->content;
    int64_t size;
    enum status status = content_size(db, content, &size);

    if (status == STATUS_OK)
        status = content_map_load(db, content, source->offset, (uint64_t)size - source->offset,
                                  &source->map);
    return status == STATUS_STALE ? STATUS_NOT_FOUND : status;
}

/* Reads up to the end of an extent. */
static enum status read_some(struct source *source, uint64_t offset, size_t wanted, struct io *io)
{
    enum status status = STATUS_STALE;

    for (unsigned lookups = 0; status != STATUS_OK && lookups < MAX_LOOKUPS; lookups++) {
        const struct mapped_extent *mapped = content_map_find(&source->map, offset);

        if (!mapped || lookups > 0) {
            source->offset = offset;
            status = pass_read(source->pass, load_map, source);
            TRY(status == STATUS_NOT_FOUND ? STATUS_STALE : status);
            mapped = content_map_find(&source->map, offset);
        }
        if (!mapped)
            return STATUS_CORRUPT;

        uint32_t skipped = (uint32_t)(offset - mapped->extent.offset);
        *io = (struct io){.kind = IO_STRIPE_READ,
                          .stripe = &mapped->stripe,
                          .offset = mapped->extent.stripe_offset + skipped,
                          .length = MIN(wanted, mapped->extent.length - skipped)};
        if (!pass_admit(source->pass, io->length))
            return STATUS_CANCELLED;
        status = io_run(source->pass->job, io, 1);
    }
    return status == STATUS_STALE || status == STATUS_NOT_FOUND ? STATUS_UNAVAILABLE : status;
}

static enum status read_all(struct source *source, uint64_t offset, size_t length, uint8_t *out)
{
    for (size_t done = 0; done < length;) {
        struct io io;

        TRY(read_some(source, offset + done, length - done, &io));
        memcpy(out + done, io.data.data, io.length);
        done += io.length;
        io_clear(&io);
    }
    job_count(source->pass->job, (struct job_counts){.read_bytes = (int64_t)length});
    return STATUS_OK;
}

static bool shrink(struct packed_frame *frame)
{
    if (compression_may_pay(bytes_of(frame->data, frame->plain_bytes)))
        frame_compress(frame);
    else
        frame_keep(frame);
    return frame->stored_bytes < frame->plain_bytes;
}

enum status repack_estimate(struct pass *pass, const struct plain_version *old, uint64_t *bytes)
{
    struct source source = {.pass = pass, .version = &old->version};
    uint64_t step = old->version.record->size / SAMPLED_FRAMES;
    struct packed_frame frame = {.data = xmalloc(FRAME_SPAN_BYTES),
                                 .plain_bytes = MIN(step, FRAME_SPAN_BYTES)};
    enum status status = STATUS_OK;
    bool any_shrinks = false;

    *bytes = 0;
    for (unsigned i = 0; i < SAMPLED_FRAMES && status == STATUS_OK; i++) {
        status = read_all(&source, i * step, frame.plain_bytes, frame.data);
        any_shrinks |= status == STATUS_OK && shrink(&frame);
        *bytes += step * frame.stored_bytes / MAX(frame.plain_bytes, 1);
    }
    free(frame.data);
    content_map_free(&source.map);
    return status == STATUS_OK && !any_shrinks ? STATUS_NOT_FOUND : status;
}

struct repacking {
    struct source source;
    struct replacement *replacement;
    repack_sink *sink;
    void *arg;
    uint8_t *buffer;
    struct frame_list list;
};

static enum status pack_buffer(struct repacking *work, size_t length)
{
    for (size_t at = 0; at < length; at += FRAME_SPAN_BYTES) {
        struct packed_frame frame = {.data = work->buffer + at,
                                     .plain_bytes = MIN(length - at, FRAME_SPAN_BYTES),
                                     .offset = work->list.packing.size};
        uint8_t head[FRAME_HEAD_BYTES];

        shrink(&frame);
        TRY(work->sink(bytes_of(head, frame_list_add(&work->list, &frame, head)), work->arg));
        TRY(work->sink(bytes_of(frame.data, frame.stored_bytes), work->arg));
    }
    return STATUS_OK;
}

/* The old bytes are let go on the strength of this read, so it is checked from end to end. */
static enum status pack_body(struct repacking *work, struct part *body)
{
    struct frame_list *list = &work->list;
    uint8_t digest[RECORD_MD5_BYTES];
    struct md5 md5 = MD5_START;

    text_free(&list->index);
    *list = (struct frame_list){0};
    while (list->packing.size < body->size) {
        size_t length = MIN(body->size - list->packing.size, READ_BYTES);

        TRY(read_all(&work->source, body->offset + list->packing.size, length, work->buffer));
        md5_add(&md5, work->buffer, length);
        TRY(pack_buffer(work, length));
    }
    md5_finish(&md5, digest);
    if (memcmp(digest, body->md5, sizeof digest) != 0)
        return STATUS_CORRUPT;
    body->packed_size = list->packing.packed_size;
    body->bare_size = list->packing.bare_size;
    body->content_size = part_body_bytes(body);
    return work->sink(bytes_of(text_string(&list->index), list->index.length), work->arg);
}

static enum status pack_whole(struct repacking *work)
{
    const Object__Record *record = work->source.version->record;
    struct part whole = {.size = record->size};

    if (record->md5.len != sizeof whole.md5)
        return STATUS_CORRUPT;
    memcpy(whole.md5, record->md5.data, sizeof whole.md5);
    TRY(pack_body(work, &whole));
    work->replacement->packed_size = whole.packed_size;
    work->replacement->bare_size = whole.bare_size;
    return STATUS_OK;
}

static enum status load_parts(struct db *db, void *arg)
{
    struct replacement *replacement = arg;

    free(replacement->parts);
    return parts_list(db, &replacement->old->version.content, 0, PART_MAX_NUMBER,
                      &replacement->parts, &replacement->part_count);
}

static enum status pack_parts(struct repacking *work)
{
    struct replacement *replacement = work->replacement;
    Object__Record sum = OBJECT__RECORD__INIT;

    TRY(pass_read(work->source.pass, load_parts, replacement));
    if (replacement->part_count != work->source.version->record->part_count)
        return STATUS_STALE;
    for (size_t i = 0; i < replacement->part_count; i++) {
        if (replacement->parts[i].offset != sum.size)
            return STATUS_CORRUPT;
        TRY(pack_body(work, &replacement->parts[i]));
        sum.size += replacement->parts[i].size;
    }
    record_sum_packing(&sum, replacement->parts, replacement->part_count);
    replacement->packed_size = sum.packed_size;
    return sum.size == work->source.version->record->size ? STATUS_OK : STATUS_CORRUPT;
}

enum status repack(struct pass *pass, struct replacement *replacement, repack_sink *sink, void *arg)
{
    const struct version *version = &replacement->old->version;
    uint64_t size = version->record->size;
    struct repacking work = {.source = {.pass = pass, .version = version},
                             .replacement = replacement,
                             .sink = sink,
                             .arg = arg,
                             .buffer = xmalloc(MIN(size, READ_BYTES))};
    enum status status = version->record->part_count ? pack_parts(&work) : pack_whole(&work);

    free(work.buffer);
    text_free(&work.list.index);
    content_map_free(&work.source.map);
    TRY(status);
    return replacement->packed_size > 0 && replacement->packed_size < size ? STATUS_OK
                                                                           : STATUS_NOT_FOUND;
}

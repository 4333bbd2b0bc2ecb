/* Writes, trims and flushes. A request goes into one segment, in one hold of the lock. So the log
 * has the requests of all connections in one order, and any start of it is a state that the disk
 * had. */
#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/util.h"
#include "common/codec/checksum.h"
#include "volume/log/maintenance.h"
#include "volume/log/reserve.h"
#include "volume/log/upload.h"

enum {
    /* How far back the open segment is searched for a block that is written again. */
    REUSE_RECORDS = 16
};

/* A block of which a request changes only a part. */
struct edge {
    uint64_t block;
    uint32_t crc;
    bool is_zero;
    uint8_t bytes[VOLUME_BLOCK_BYTES];
};

struct update {
    const uint8_t *data; /* NULL for a trim */
    uint64_t offset;
    uint64_t length;

    uint64_t first_whole; /* block */
    uint64_t whole_count;
    uint32_t *crcs; /* of the whole blocks */
    struct claim claim;
    bool has_claim;
    size_t edge_count;
    struct edge *edges;
};

static const uint8_t *whole_block(const struct update *update, uint64_t index)
{
    return update->data + ((update->first_whole + index) * VOLUME_BLOCK_BYTES - update->offset);
}

static void plan(struct update *update, struct edge edges[2])
{
    uint64_t end = update->offset + update->length;
    uint64_t end_whole = end / VOLUME_BLOCK_BYTES;

    update->claim.first = update->offset / VOLUME_BLOCK_BYTES;
    update->claim.end = divide_up(end, VOLUME_BLOCK_BYTES);
    update->first_whole = divide_up(update->offset, VOLUME_BLOCK_BYTES);
    update->whole_count = end_whole > update->first_whole ? end_whole - update->first_whole : 0;

    update->edges = edges;
    if (update->claim.first < update->first_whole)
        edges[update->edge_count++].block = update->claim.first;
    if (end_whole < update->claim.end && end_whole >= update->first_whole)
        edges[update->edge_count++].block = end_whole;

    if (update->data) {
        update->crcs = xmalloc((update->whole_count + 1) * sizeof *update->crcs);
        for (uint64_t i = 0; i < update->whole_count; i++)
            update->crcs[i] = checksum_crc32c(0, whole_block(update, i), VOLUME_BLOCK_BYTES);
    }
}

/* The most that it adds to a segment. */
static size_t update_bytes(const struct update *update)
{
    size_t blocks = update->edge_count + (update->data ? update->whole_count : 0);
    return blocks * (VOLUME_BLOCK_BYTES + PACK_RECORD_BYTES) + PACK_RECORD_BYTES;
}

static enum status fill_edge(struct volume *volume, const struct update *update, uint64_t size,
                             struct edge *edge, struct error *error)
{
    static const uint8_t zeros[VOLUME_BLOCK_BYTES];
    uint64_t start = edge->block * VOLUME_BLOCK_BYTES;
    uint64_t from = MAX(update->offset, start);
    uint64_t to = MIN(update->offset + update->length, start + VOLUME_BLOCK_BYTES);

    memset(edge->bytes, 0, VOLUME_BLOCK_BYTES);
    TRY(volume_read(volume, edge->bytes, start, MIN(size - start, VOLUME_BLOCK_BYTES), error));
    memcpy(edge->bytes + (from - start),
           update->data ? update->data + (from - update->offset) : zeros, to - from);
    edge->crc = checksum_crc32c(0, edge->bytes, VOLUME_BLOCK_BYTES);
    edge->is_zero = memcmp(edge->bytes, zeros, VOLUME_BLOCK_BYTES) == 0;
    return STATUS_OK;
}

static bool is_claimed(const struct volume *volume, const struct claim *wanted)
{
    const struct claim *other;
    LIST_FOREACH(other, &volume->claims, link) {
        if (other != wanted && other->first < wanted->end && wanted->first < other->end)
            return true;
    }
    return false;
}

/* Until the claim ends, nothing else changes the blocks that were read. */
static enum status claim_edges(struct volume *volume, struct update *update, struct error *error)
{
    enum status status = STATUS_OK;
    uint64_t size = volume->size;

    LIST_INSERT_HEAD(&volume->claims, &update->claim, link);
    update->has_claim = true;
    pthread_mutex_unlock(&volume->lock);
    for (size_t i = 0; i < update->edge_count && status == STATUS_OK; i++)
        status = fill_edge(volume, update, size, &update->edges[i], error);
    pthread_mutex_lock(&volume->lock);
    return status;
}

/* Grows the reserve. If the bucket has no room for that, it first has everything stored, and then
 * collected, and fails only when that frees nothing more. */
static enum status find_room(struct volume *volume, size_t bytes, struct error *error)
{
    pthread_mutex_unlock(&volume->lock);
    enum status status = reserve_grow(volume, bytes, error);
    pthread_mutex_lock(&volume->lock);
    if (status != STATUS_NO_SPACE)
        return status;
    if (volume->pending_bytes > 0)
        return upload_await(volume, volume->next_segment, error);

    uint64_t cycles = volume->cycles_with_work;
    volume->wants_room = true;
    TRY(maintenance_await(volume, error));
    return volume->cycles_with_work == cycles ? STATUS_NO_SPACE : STATUS_OK;
}

/* Gives the open segment once the update may go into it, or else waits for what hinders it. */
static enum status try_admit(struct volume *volume, struct update *update, struct pack **pack,
                             struct error *error)
{
    size_t bytes = update_bytes(update);

    TRY(state_check(volume, update->offset, update->length, error));
    if (volume->is_closed)
        return error_set(error, STATUS_CANCELLED, "the server is stopping");
    if (is_claimed(volume, &update->claim)) {
        pthread_cond_wait(&volume->progress, &volume->lock);
        return STATUS_OK;
    }
    if (update->edge_count > 0 && !update->has_claim)
        return claim_edges(volume, update, error);
    if (maintenance_is_overdue(volume, !update->data))
        return maintenance_await(volume, error);

    bool is_over =
        volume->pending_bytes > 0 && volume->pending_bytes + bytes > volume->limits.pending_bytes;
    if (is_over || (update->data && volume->failing_uploads > 0))
        return upload_await(volume, volume->stored_end + 1, error);
    if (update->data && !reserve_covers(volume, bytes))
        return find_room(volume, bytes, error);
    *pack = upload_make_room(volume, bytes);
    return *pack ? STATUS_OK : upload_await(volume, volume->stored_end + 1, error);
}

static void append_block(struct volume *volume, struct pack *pack, uint64_t block,
                         const uint8_t *bytes, uint32_t crc)
{
    struct location location =
        pack_add(pack, LEVEL_DATA, block, bytes_of(bytes, VOLUME_BLOCK_BYTES), crc);
    overlay_set(&volume->active, change_to(block, location));
}

static void append_hole(struct volume *volume, struct pack *pack, uint64_t block, uint64_t count)
{
    pack_add_hole(pack, block, (uint32_t)count);
    overlay_set(&volume->active, change_to_hole(block, count));
}

/* Sector by sector, a block is written many times in a row. It then takes room only once. */
static bool overwrite_edge(struct volume *volume, struct pack *pack, const struct edge *edge)
{
    const struct change *change = overlay_find(&volume->active, edge->block);
    if (!change || change->object != pack->number)
        return false;

    for (size_t i = pack->record_count; i > 0 && i + REUSE_RECORDS > pack->record_count; i--) {
        struct pack_record *record = &pack->records[i - 1];
        if (record->level != LEVEL_DATA || record->block != edge->block)
            continue;
        struct change renewed = *change;
        renewed.crc = record->crc = edge->crc;
        memcpy(pack->buffer->data + record->offset, edge->bytes, VOLUME_BLOCK_BYTES);
        overlay_set(&volume->active, renewed);
        return true;
    }
    return false;
}

static void append_edge(struct volume *volume, struct pack *pack, const struct edge *edge)
{
    if (edge->is_zero)
        append_hole(volume, pack, edge->block, 1);
    else if (!overwrite_edge(volume, pack, edge))
        append_block(volume, pack, edge->block, edge->bytes, edge->crc);
}

static void append(struct volume *volume, struct pack *pack, const struct update *update)
{
    size_t before = pack_size(pack);
    size_t edge = 0;

    if (update->claim.first < update->first_whole)
        append_edge(volume, pack, &update->edges[edge++]);
    for (uint64_t i = 0; update->data && i < update->whole_count; i++)
        append_block(volume, pack, update->first_whole + i, whole_block(update, i),
                     update->crcs[i]);
    if (!update->data && update->whole_count > 0)
        append_hole(volume, pack, update->first_whole, update->whole_count);
    if (edge < update->edge_count)
        append_edge(volume, pack, &update->edges[edge]);

    volume->pending_bytes += pack_size(pack) - before;
    volume->changed_ms = clock_now_ms();
    volume->is_at_rest = false;
    if (pack->payload_bytes >= volume->limits.segment_bytes)
        upload_seal(volume);
}

static enum status apply(struct volume *volume, struct update update, struct error *error)
{
    struct edge edges[2];
    struct pack *pack = NULL;
    enum status status = STATUS_OK;

    if (volume->epoch == 0)
        return error_set(error, STATUS_READ_ONLY, "a snapshot cannot be changed");
    if (update.offset > VOLUME_MAX_BYTES)
        return error_set(error, STATUS_INVALID, "%" PRIu64 " lies beyond any volume",
                         update.offset);
    plan(&update, edges);

    pthread_mutex_lock(&volume->lock);
    if (update.length == 0)
        status = state_check(volume, update.offset, 0, error);
    while (status == STATUS_OK && update.length > 0 && !pack)
        status = try_admit(volume, &update, &pack, error);
    if (pack)
        append(volume, pack, &update);
    if (update.data && (pack || status == STATUS_NO_SPACE))
        volume->is_full = !pack;
    if (update.has_claim) {
        LIST_REMOVE(&update.claim, link);
        pthread_cond_broadcast(&volume->progress);
    }
    pthread_mutex_unlock(&volume->lock);
    free(update.crcs);
    return status;
}

enum status volume_write(struct volume *volume, const void *data, uint64_t offset, size_t length,
                         struct error *error)
{
    if (length > VOLUME_MAX_REQUEST_BYTES)
        return error_set(error, STATUS_INVALID, "a write of %zu bytes is too long", length);
    return apply(volume, (struct update){.data = data, .offset = offset, .length = length}, error);
}

enum status volume_trim(struct volume *volume, uint64_t offset, uint32_t length,
                        struct error *error)
{
    return apply(volume, (struct update){.offset = offset, .length = length}, error);
}

/* A writer that takes over changes the head first, and then lists the log. So if the head is still
 * ours after the segments were stored, any successor will find them. */
enum status volume_flush(struct volume *volume, struct error *error)
{
    pthread_mutex_lock(&volume->lock);
    uint64_t end = volume->next_segment;
    enum status status = state_check(volume, 0, 0, error);
    if (status == STATUS_OK)
        status = upload_await(volume, end, error);
    bool is_confirmed = volume->confirmed_end >= end;
    pthread_mutex_unlock(&volume->lock);

    return status != STATUS_OK || is_confirmed ? status : state_confirm(volume, error);
}

/* read the victims' indexes -> keep the records that the map points to -> copy those blocks */
#include "volume/log/collect.h"

#include "common/base/telemetry/log.h"
#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"
#include "volume/log/reserve.h"
#include "volume/parallel.h"

enum {
    /* Objects of small pages have far more records than their size suggests. */
    MAX_ITEMS = 1 << 19,
    LOOKUPS_PER_STEP = 256,
    COPY_WIDTH = 4
};

METRIC(copied_bytes, "volume_collected_bytes_total", METRIC_COUNTER,
       "Live bytes that a volume's collector has copied.");

struct item {
    uint64_t block;
    uint32_t victim;
    uint32_t offset;
    uint32_t crc;
    uint8_t level;
    bool is_live;
};

struct collection {
    struct volume *volume;
    struct objects sources; /* impatient, since checkpoints wait meanwhile */
    const struct victims *victims;
    size_t blocks_per_object;

    pthread_mutex_t lock; /* for these, and for marks in the usage table */
    struct moves *moves;
    struct item *items;
    size_t count;
};

static struct location location_of(const struct collection *collection, const struct item *item)
{
    return (struct location){collection->victims->objects[item->victim].number, item->offset,
                             VOLUME_BLOCK_BYTES, item->crc};
}

/* The object stays as it is, so reads of what is damaged go on failing, until that is overwritten.
 * One that the cluster cannot read while it can read the head is passed over too. */
static enum status pass_over(struct collection *collection, uint32_t victim, enum status status,
                             struct error *error)
{
    struct error cause;

    if (!is_damage(status) && status != STATUS_UNAVAILABLE)
        return status;
    status = state_confirm(collection->volume, &cause);
    if (status != STATUS_OK)
        return error_set(error, status, "%s", cause.message);
    pthread_mutex_lock(&collection->lock);
    struct usage_entry *entry =
        usage_find(&collection->volume->usage, collection->victims->objects[victim].number);
    if (!entry->is_damaged)
        log_error("cannot collect an object: %s", error->message);
    entry->is_damaged = true;
    pthread_mutex_unlock(&collection->lock);
    return STATUS_OK;
}

static enum status read_victim(void *arg, size_t victim, struct error *error)
{
    struct collection *collection = arg;
    const struct sized_object *object = &collection->victims->objects[victim];
    struct pack_index index;

    pthread_mutex_lock(&collection->lock);
    bool has_enough = collection->count >= MAX_ITEMS;
    pthread_mutex_unlock(&collection->lock);
    if (has_enough)
        return STATUS_OK;

    enum status status =
        objects_read_index(&collection->sources, object->number, object->size, &index, error);
    pthread_mutex_lock(&collection->lock);
    has_enough = collection->count >= MAX_ITEMS;
    for (size_t i = 0; status == STATUS_OK && !has_enough && i < index.count; i++) {
        const struct pack_record *record = &index.records[i];
        if (record->level != LEVEL_HOLE)
            *ARRAY_PUSH(collection->items, collection->count) =
                (struct item){record->block, (uint32_t)victim,       record->offset,
                              record->crc,   (uint8_t)record->level, false};
    }
    pthread_mutex_unlock(&collection->lock);
    free(index.records);
    return pass_over(collection, (uint32_t)victim, status, error);
}

static bool is_overwritten(struct volume *volume, uint64_t block)
{
    pthread_mutex_lock(&volume->lock);
    bool is_found = overlay_find(&volume->active, block) || overlay_find(&volume->frozen, block);
    pthread_mutex_unlock(&volume->lock);
    return is_found;
}

static enum status look_up(void *arg, size_t step, struct error *error)
{
    struct collection *collection = arg;
    struct volume *volume = collection->volume;

    for (size_t i = step * LOOKUPS_PER_STEP;
         i < MIN((step + 1) * LOOKUPS_PER_STEP, collection->count); i++) {
        struct item *item = &collection->items[i];
        struct location current;

        enum status status = map_locate(volume->map, volume->head.moment.root, item->block,
                                        item->level, &current, NULL, error);
        TRY(pass_over(collection, item->victim, status, error));
        item->is_live = status == STATUS_OK &&
                        location_equal(current, location_of(collection, item)) &&
                        (item->level != LEVEL_DATA || !is_overwritten(volume, item->block));
    }
    return STATUS_OK;
}

static int compare_blocks(const void *a, const void *b)
{
    const struct item *first = a;
    const struct item *second = b;
    return (first->block > second->block) - (first->block < second->block);
}

static int compare_places(const void *a, const void *b)
{
    const struct item *first = a;
    const struct item *second = b;
    if (first->victim != second->victim)
        return first->victim < second->victim ? -1 : 1;
    return (first->offset > second->offset) - (first->offset < second->offset);
}

/* Leaves the blocks to copy, in the order in which they are stored. Pages need no copying here,
 * since the checkpoint writes them. Looking blocks up in their own order reads each page once. */
static enum status keep_live(struct collection *collection, struct error *error)
{
    size_t kept = 0;

    qsort(collection->items, collection->count, sizeof *collection->items, compare_blocks);
    TRY(parallel_for(divide_up(collection->count, LOOKUPS_PER_STEP), PARALLEL_MAX_WIDTH, look_up,
                     collection, error));
    for (size_t i = 0; i < collection->count; i++) {
        const struct item *item = &collection->items[i];
        if (item->is_live && item->level == LEVEL_DATA)
            collection->items[kept++] = *item;
        else if (item->is_live)
            overlay_set(&collection->moves->overlay,
                        (struct change){.block = item->block, .object = CHANGE_REWRITE});
    }
    collection->count = kept;
    qsort(collection->items, kept, sizeof *collection->items, compare_places);
    return STATUS_OK;
}

/* Reads the items from `*next` on that lie within one `span` of the same victim. */
static enum status copy_span(struct collection *collection, size_t *next, size_t end,
                             struct slice span, struct pack *pack, struct error *error)
{
    const struct objects *objects = &collection->sources;
    const struct item *first = &collection->items[*next];
    const struct item *last = first;

    while (++*next < end && last[1].victim == first->victim &&
           last[1].offset - first->offset + VOLUME_BLOCK_BYTES <= span.length)
        last++;
    enum status status =
        objects_read(objects, location_of(collection, first).object, first->offset,
                     last->offset - first->offset + VOLUME_BLOCK_BYTES, span.data, error);
    if (status != STATUS_OK)
        return pass_over(collection, first->victim, status, error);

    for (const struct item *item = first; item <= last; item++) {
        const uint8_t *bytes = span.data + (item->offset - first->offset);
        status = objects_verify(objects, location_of(collection, item), bytes, error);
        if (status == STATUS_OK)
            pack_add(pack, LEVEL_DATA, item->block, bytes_of(bytes, VOLUME_BLOCK_BYTES), item->crc);
        TRY(pass_over(collection, item->victim, status, error));
    }
    return STATUS_OK;
}

static void note_moves(struct collection *collection, const struct pack *pack)
{
    struct moves *moves = collection->moves;

    pthread_mutex_lock(&collection->lock);
    *ARRAY_PUSH(moves->objects, moves->count) =
        (struct sized_object){pack->number, pack_size(pack)};
    for (size_t i = 0; i < pack->record_count; i++) {
        const struct pack_record *record = &pack->records[i];
        overlay_set(&moves->overlay,
                    (struct change){record->block, pack->number, {record->offset}, record->crc});
    }
    pthread_mutex_unlock(&collection->lock);
    metric_add(&copied_bytes, 0, pack->payload_bytes);
}

/* Only the first object may spend the reserve, which must last for the checkpoint too. */
static enum status copy_object(struct collection *collection, size_t index, struct error *error)
{
    struct volume *volume = collection->volume;
    size_t next = index * collection->blocks_per_object;
    size_t end = MIN(next + collection->blocks_per_object, collection->count);
    struct slice span = slice_new(volume->limits.segment_bytes);
    struct pack pack =
        pack_new(state_new_number(volume, OBJECT_COPIES),
                 (end - next) * (VOLUME_BLOCK_BYTES + PACK_RECORD_BYTES) + PACK_TRAILER_BYTES);

    pthread_mutex_lock(&volume->lock);
    enum status status = state_check_running(volume, error);
    pthread_mutex_unlock(&volume->lock);
    while (status == STATUS_OK && next < end)
        status = copy_span(collection, &next, end, span, &pack, error);
    slice_unref(&span);

    if (status == STATUS_OK && pack.record_count > 0) {
        struct bytes body = pack_finish(&pack, &volume->objects.home.id, 0);
        status = index == 0 ? reserve_put(volume, pack.number, body, error)
                            : objects_put(&volume->objects, pack.number, body, error);
        if (status == STATUS_OK)
            note_moves(collection, &pack);
    }
    pack_free(&pack);
    return status;
}

static enum status copy_later_object(void *arg, size_t index, struct error *error)
{
    return copy_object(arg, index + 1, error);
}

static enum status run(struct collection *collection, struct error *error)
{
    TRY(parallel_for(collection->victims->count, PARALLEL_MAX_WIDTH, read_victim, collection,
                     error));
    if (collection->count > 0)
        TRY(keep_live(collection, error));
    if (collection->count == 0)
        return STATUS_OK;

    TRY(copy_object(collection, 0, error));
    enum status status =
        parallel_for(divide_up(collection->count, collection->blocks_per_object) - 1, COPY_WIDTH,
                     copy_later_object, collection, error);
    return status == STATUS_NO_SPACE ? STATUS_OK : status;
}

enum status collect_victims(struct volume *volume, const struct victims *victims,
                            struct moves *moves, struct error *error)
{
    struct collection collection = {
        .volume = volume,
        .sources = volume->objects,
        .victims = victims,
        .blocks_per_object = volume->limits.segment_bytes / VOLUME_BLOCK_BYTES,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .moves = moves,
    };
    collection.sources.is_impatient = true;
    enum status status = run(&collection, error);
    free(collection.items);
    return status;
}

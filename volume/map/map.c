#include "volume/map/map.h"

#include <inttypes.h>
#include <pthread.h>
#include <sys/queue.h>

#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"

enum {
    BYTES_PER_BUCKET = 2048
};

METRIC(page_reads, "volume_map_reads_total", METRIC_COUNTER,
       "Pages of a volume's map that were read from the store.");

struct cached_page {
    struct location location;
    unsigned level;
    unsigned holders;
    bool is_loading;
    LIST_ENTRY(cached_page) in_bucket;
    TAILQ_ENTRY(cached_page) in_age; /* while nobody holds it */
    uint8_t bytes[];
};

LIST_HEAD(bucket, cached_page);

struct map {
    const struct objects *objects;
    size_t max_bytes;
    size_t bucket_count;

    pthread_mutex_t lock;
    pthread_cond_t loaded;
    size_t bytes;
    struct bucket *buckets;
    TAILQ_HEAD(, cached_page) by_age;
};

struct map *map_new(const struct objects *objects, size_t cache_bytes)
{
    struct map *map = xmalloc(sizeof *map);
    *map = (struct map){
        .objects = objects,
        .max_bytes = cache_bytes,
        .bucket_count = cache_bytes / BYTES_PER_BUCKET + 1,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .loaded = PTHREAD_COND_INITIALIZER,
    };
    map->buckets = xcalloc(map->bucket_count, sizeof *map->buckets);
    TAILQ_INIT(&map->by_age);
    return map;
}

static void forget(struct map *map, struct cached_page *page)
{
    LIST_REMOVE(page, in_bucket);
    map->bytes -= sizeof *page + page->location.length;
    free(page);
}

static void evict_down_to(struct map *map, size_t bytes)
{
    for (struct cached_page *page = TAILQ_FIRST(&map->by_age), *next; page && map->bytes > bytes;
         page = next) {
        next = TAILQ_NEXT(page, in_age);
        TAILQ_REMOVE(&map->by_age, page, in_age);
        forget(map, page);
    }
}

void map_free(struct map *map)
{
    if (!map)
        return;
    evict_down_to(map, 0);
    free(map->buckets);
    free(map);
}

size_t map_cached_bytes(struct map *map)
{
    pthread_mutex_lock(&map->lock);
    size_t bytes = map->bytes;
    pthread_mutex_unlock(&map->lock);
    return bytes;
}

static struct bucket *bucket_of(struct map *map, struct location location)
{
    return &map->buckets[(location.crc ^ location.offset) % map->bucket_count];
}

static struct cached_page *find(struct map *map, struct location location)
{
    struct cached_page *page;
    LIST_FOREACH(page, bucket_of(map, location), in_bucket) {
        if (location_equal(page->location, location))
            break;
    }
    return page;
}

static struct cached_page *add(struct map *map, struct location location, unsigned level)
{
    struct cached_page *page = xmalloc(sizeof *page + location.length);
    *page = (struct cached_page){.location = location, .level = level};
    LIST_INSERT_HEAD(bucket_of(map, location), page, in_bucket);
    map->bytes += sizeof *page + location.length;
    evict_down_to(map, map->max_bytes);
    return page;
}

static enum status not_a_page(const struct map *map, struct location location, struct error *error)
{
    return error_set(error, STATUS_CORRUPT,
                     "the object %s is damaged: it has no page of the map at %" PRIu32,
                     objects_path(map->objects, location.object).chars, location.offset);
}

static enum status fetch(const struct map *map, struct cached_page *page, struct error *error)
{
    const struct location location = page->location;

    if (location.length == 0)
        return not_a_page(map, location, error);
    metric_add(&page_reads, 0, 1);
    TRY(objects_read(map->objects, location.object, location.offset, location.length, page->bytes,
                     error));
    TRY(objects_verify(map->objects, location, page->bytes, error));
    if (!page_is_valid(bytes_of(page->bytes, location.length), page->level))
        return not_a_page(map, location, error);
    return STATUS_OK;
}

/* Lets go of the lock meanwhile. Others who want the page wait, and do not read it too. */
static enum status load(struct map *map, struct cached_page *page, struct error *error)
{
    page->is_loading = true;
    pthread_mutex_unlock(&map->lock);
    enum status status = fetch(map, page, error);
    pthread_mutex_lock(&map->lock);
    page->is_loading = false;
    pthread_cond_broadcast(&map->loaded);
    return status;
}

enum status map_hold(struct map *map, struct location location, unsigned level, struct bytes *page,
                     struct error *error)
{
    enum status status = STATUS_OK;
    struct cached_page *cached;

    *page = (struct bytes){0};
    if (!location.object)
        return STATUS_OK;
    pthread_mutex_lock(&map->lock);
    while ((cached = find(map, location)) && cached->is_loading)
        pthread_cond_wait(&map->loaded, &map->lock);
    if (!cached) {
        cached = add(map, location, level);
        status = load(map, cached, error);
        if (status != STATUS_OK)
            forget(map, cached);
    } else if (cached->level != level) {
        status = not_a_page(map, location, error);
    } else if (cached->holders == 0) {
        TAILQ_REMOVE(&map->by_age, cached, in_age);
    }
    if (status == STATUS_OK) {
        cached->holders++;
        *page = bytes_of(cached->bytes, cached->location.length);
    }
    pthread_mutex_unlock(&map->lock);
    return status;
}

void map_release(struct map *map, struct bytes page)
{
    if (!page.data)
        return;
    struct cached_page *cached = CONTAINER_OF(page.data, struct cached_page, bytes);
    pthread_mutex_lock(&map->lock);
    if (--cached->holders == 0)
        TAILQ_INSERT_TAIL(&map->by_age, cached, in_age);
    pthread_mutex_unlock(&map->lock);
}

bool map_is_cached(struct map *map, struct location location)
{
    pthread_mutex_lock(&map->lock);
    bool is_cached = find(map, location) != NULL;
    pthread_mutex_unlock(&map->lock);
    return is_cached;
}

void map_remember(struct map *map, struct location location, unsigned level, struct bytes page)
{
    pthread_mutex_lock(&map->lock);
    struct cached_page *cached = add(map, location, level);
    memcpy(cached->bytes, page.data, page.length);
    TAILQ_INSERT_TAIL(&map->by_age, cached, in_age);
    pthread_mutex_unlock(&map->lock);
}

enum status map_locate(struct map *map, struct location root, uint64_t block, unsigned level,
                       struct location *location, uint64_t *empty_end, struct error *error)
{
    uint64_t end = VOLUME_MAX_BLOCKS;

    *location = root;
    for (unsigned above = LEVEL_ROOT; above > level && location->object; above--) {
        struct bytes page;
        TRY(map_hold(map, *location, above, &page, error));

        unsigned slot = (unsigned)(block / level_span(above - 1) % PAGE_SLOTS);
        size_t entry = page_seek(page, slot);
        unsigned found = entry < page_count(page) ? page_slot(page, entry) : PAGE_SLOTS;
        *location = found == slot ? page_location(page, entry) : (struct location){0};
        end = block - block % level_span(above) + found * level_span(above - 1);
        map_release(map, page);
    }
    if (empty_end)
        *empty_end = end;
    return STATUS_OK;
}

enum status map_locate_blocks(struct map *map, struct location root, uint64_t block, size_t count,
                              struct location *locations, struct error *error)
{
    for (size_t done = 0; done < count;) {
        struct location leaf;
        struct bytes page;
        TRY(map_locate(map, root, block + done, LEVEL_LEAF, &leaf, NULL, error));
        TRY(map_hold(map, leaf, LEVEL_LEAF, &page, error));
        for (unsigned slot = (block + done) % PAGE_SLOTS; slot < PAGE_SLOTS && done < count; slot++)
            locations[done++] = page_find(page, slot);
        map_release(map, page);
    }
    return STATUS_OK;
}

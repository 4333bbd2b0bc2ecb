/* Reads the stored map, through a cache of its pages. Pages never change, so any thread may call
 * with any root. */
#pragma once

#include "volume/format/objects.h"

struct map;

/* `objects` is borrowed. */
struct map *map_new(const struct objects *objects, size_t cache_bytes);
void map_free(struct map *map); /* takes NULL */
size_t map_cached_bytes(struct map *map);

/* The page stays in memory until map_release(). Where there is no page, it is empty. */
enum status map_hold(struct map *map, struct location location, unsigned level, struct bytes *page,
                     struct error *error);
void map_release(struct map *map, struct bytes page);

bool map_is_cached(struct map *map, struct location location);

/* Caches a page that is about to be stored. */
void map_remember(struct map *map, struct location location, unsigned level, struct bytes page);

/* Where the block, or the page of that level above it, lies. If there is none, `*empty_end` is the
 * first later block that may have one. `empty_end` may be NULL. */
enum status map_locate(struct map *map, struct location root, uint64_t block, unsigned level,
                       struct location *location, uint64_t *empty_end, struct error *error);

/* The same for `count` blocks in a row. */
enum status map_locate_blocks(struct map *map, struct location root, uint64_t block, size_t count,
                              struct location *locations, struct error *error);

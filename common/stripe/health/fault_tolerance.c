#include "common/stripe/health/fault_tolerance.h"

#include "common/base/util.h"
#include "common/catalog/data/stripe_pages.h"
#include "common/codec/checksum.h"
#include "common/stripe/store.h"

enum {
    SURVEY_PAGE = 256,
    NOT_COUNTED = -1,  /* stripes.margins of a journal stripe */
    PACKED_RADIX = 256 /* stripes.margins is 1 + the number whose digits are class, zones, nodes */
};

/* Asks placement about a made-up cluster in which each of the pattern's domains is a node. */
static int search_margin(const struct layout *layout, const struct placement_pattern *pattern)
{
    struct placement_disk disks[LAYOUT_MAX_POSITIONS];
    struct topology topology = {disks, 0};
    struct placement placement = {.width = pattern->width};

    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
        uint32_t domain = pattern->domains[position];

        if (domain) {
            placement.disks[position] = position + 1;
            disks[topology.count++] = (struct placement_disk){
                .id = position + 1, .node = domain, .zone = domain, .weight = 1};
        }
    }
    return placement_margin(layout, &topology, &placement, SURVIVES_NODE);
}

static int domain_margin(struct fault_tolerance_cache *cache, const struct layout *layout,
                         unsigned width, const uint32_t domains[LAYOUT_MAX_POSITIONS])
{
    struct placement_pattern pattern = {.layout = layout->id, .width = width};
    uint8_t seen = 0;

    for (unsigned position = 0; position < LAYOUT_MAX_POSITIONS; position++) {
        if (!domains[position])
            continue;
        unsigned first = 0;
        while (domains[first] != domains[position])
            first++;
        pattern.domains[position] = first == position ? ++seen : pattern.domains[first];
    }

    size_t slot = checksum_crc32c(0, &pattern, sizeof pattern) % TOLERANCE_CACHE_SLOTS;
    if (memcmp(&cache->patterns[slot], &pattern, sizeof pattern) != 0) {
        cache->patterns[slot] = pattern;
        cache->margins[slot] = search_margin(layout, &pattern);
    }
    return cache->margins[slot];
}

struct fault_tolerance stripe_fault_tolerance(struct fault_tolerance_cache *cache,
                                              const struct cluster_map *map,
                                              const struct stripe_row *stripe, fragment_set alive)
{
    const struct layout *layout = layout_by_id(stripe->layout);
    uint32_t nodes[LAYOUT_MAX_POSITIONS] = {0};
    uint32_t zones[LAYOUT_MAX_POSITIONS] = {0};

    if (!layout)
        return (struct fault_tolerance){-1, -1};
    FOR_EACH_POSITION(position, alive) {
        const struct map_disk *disk = map_disk_by_id(map, stripe->fragments[position].disk);
        const struct map_node *node = disk ? map_node_by_id(map, disk->node) : NULL;

        if (node) {
            nodes[position] = node->id;
            zones[position] = node->zone_id;
        }
    }
    return (struct fault_tolerance){domain_margin(cache, layout, stripe->width, nodes),
                                    domain_margin(cache, layout, stripe->width, zones)};
}

struct survey {
    struct fault_tolerance_cache *cache;
    const struct cluster_map *map;
    const struct layout *layout; /* the last one seen, and its goal */
    enum survival goal;
};

static bool falls_short(struct survey *survey, const struct stripe_row *stripe,
                        struct fault_tolerance margins)
{
    const struct layout *layout = layout_by_id(stripe->layout);

    /* A stripe that lacks a fragment is surveyed again when it gets one. */
    FOR_EACH_POSITION(position, stripe->positions) {
        if (!stripe->fragments[position].disk)
            return false;
    }
    if (!layout || margins.zones > 0)
        return false;
    if (layout != survey->layout) {
        survey->layout = layout;
        if (map_layout_goal(survey->map, layout, &survey->goal, NULL) != STATUS_OK)
            survey->goal = SURVIVES_NOTHING;
    }
    return survey->goal == SURVIVES_ZONE || (survey->goal == SURVIVES_NODE && margins.nodes <= 0);
}

static bool strays(const struct cluster_map *map, const struct stripe_row *stripe)
{
    FOR_EACH_POSITION(position, stripe->positions) {
        const struct map_disk *disk = map_disk_by_id(map, stripe->fragments[position].disk);

        if (disk && (disk->barred_classes & CLASS_BIT(stripe_home_class(stripe))))
            return true;
    }
    return false;
}

static enum status survey_stripe(struct db *db, struct survey *survey,
                                 const struct stripe_row *stripe)
{
    struct fault_tolerance margins =
        stripe_fault_tolerance(survey->cache, survey->map, stripe, stripe->positions);
    int packed =
        1 + ((int)stripe->storage_class * PACKED_RADIX + MAX(margins.zones, 0)) * PACKED_RADIX +
        MAX(margins.nodes, 0);

    return stripe_set_margins(db, &stripe->id,
                              stripe->flags & STRIPE_JOURNAL ? NOT_COUNTED : packed,
                              !stripe->misplaced && (falls_short(survey, stripe, margins) ||
                                                     strays(survey->map, stripe)));
}

enum status fault_tolerance_survey(struct db *db, struct fault_tolerance_cache *cache,
                                   const struct cluster_map *map, bool *more)
{
    struct survey survey = {.cache = cache, .map = map};
    struct id ids[SURVEY_PAGE];
    size_t count = unsurveyed_stripes_page(db, &(struct id){0}, ids, SURVEY_PAGE);

    for (size_t i = 0; i < count; i++)
        stripe_prefetch(db, &ids[i]);
    *more = true;
    if (!cluster_map_is_current(db, map))
        return STATUS_OK;
    for (size_t i = 0; i < count; i++) {
        struct stripe_row stripe;
        enum status status = stripe_load(db, &ids[i], &stripe);

        if (status != STATUS_NOT_FOUND)
            TRY(status == STATUS_OK ? survey_stripe(db, &survey, &stripe) : status);
    }
    *more = count == SURVEY_PAGE;
    return STATUS_OK;
}

static void lower_to_packed(int64_t packed, void *arg)
{
    struct fault_tolerance *least = arg;
    int64_t digits = packed - 1;

    fault_tolerance_lower(&least[storage_class_of(digits / PACKED_RADIX / PACKED_RADIX)],
                          (struct fault_tolerance){(int)(digits % PACKED_RADIX),
                                                   (int)(digits / PACKED_RADIX % PACKED_RADIX)});
}

enum status fault_tolerance_lower_to_surveyed(struct db *db,
                                              struct fault_tolerance least[CLASS_COUNT])
{
    return stripes_each_margins(db, lower_to_packed, least);
}

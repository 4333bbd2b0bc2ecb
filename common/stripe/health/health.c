#include "common/stripe/health/health.h"

#include "common/base/util.h"
#include "common/catalog/jobs/damage.h"

enum {
    PAGE = 1024,
    MIN_PER_DISK = 4
};

static struct disk_set disk_set_new(const struct cluster_map *map)
{
    size_t limit = map->disk_count ? map->disks[map->disk_count - 1].id + 1 : 1;
    return (struct disk_set){.has = xcalloc(limit, sizeof(bool)), .limit = limit};
}

struct disk_set disks_up(struct store *store)
{
    const struct cluster_view *view = store_view(store);
    const struct cluster_map *map = &view->map;
    struct disk_set up = disk_set_new(map);

    up.min_redundancy = (unsigned)view->tuning.write.min_redundancy;
    for (const struct map_disk *disk = map->disks; disk < map->disks + map->disk_count; disk++) {
        const Node__DiskReport *report = store_disk_report(store, disk->id);

        up.has[disk->id] = report && disk->state != DISK_RETIRED;
        up.suspects += report && report->state == NODE__DISK_REPORT__STATE__SUSPECT &&
                       disk_is_in_service(disk->state);
    }
    return up;
}

struct disk_set disk_set_copy(const struct disk_set *set)
{
    struct disk_set copy = *set;

    copy.has = xmemdup(set->has, set->limit * sizeof(bool));
    return copy;
}

bool disk_set_same_disks(const struct disk_set *a, const struct disk_set *b)
{
    return a->limit == b->limit && memcmp(a->has, b->has, a->limit * sizeof(bool)) == 0;
}

void disk_set_free(struct disk_set *set)
{
    free(set->has);
    *set = (struct disk_set){0};
}

const char *health_state_name(enum health_state state)
{
    static const char *const names[] = {"ok", "degraded", "unavailable"};
    return names[state];
}

static fragment_set positions_on(const struct stripe_row *stripe, const struct disk_set *disks)
{
    fragment_set found = 0;

    FOR_EACH_POSITION(position, stripe->positions) {
        if (disk_set_has(disks, stripe->fragments[position].disk))
            found |= fragment_bit(position);
    }
    return found;
}

fragment_set stripe_readable(struct db *db, const struct stripe_row *stripe,
                             const struct disk_set *up)
{
    fragment_set bad = stripe->damaged ? stripe->damaged & ~damage_presumed(db, &stripe->id) : 0;
    return positions_on(stripe, up) & ~bad;
}

static fragment_set readable_on(const struct placed_stripe *stripe, const struct disk_set *disks)
{
    return positions_on(&stripe->row, disks) & ~(stripe->row.damaged & ~stripe->presumed);
}

struct health_walk health_walk_new(const struct disk_set *up, const struct disk_set *trusted)
{
    return (struct health_walk){.up = disk_set_copy(up), .trusted = disk_set_copy(trusted)};
}

void health_walk_free(struct health_walk *walk)
{
    disk_set_free(&walk->up);
    disk_set_free(&walk->trusted);
    disk_set_free(&walk->selected);
    cluster_map_free(&walk->map);
    placements_free(&walk->page);
}

static void count_out(struct health_walk *walk, uint32_t disk)
{
    if (disk < walk->up.limit)
        walk->up.has[disk] = false;
    if (disk < walk->trusted.limit)
        walk->trusted.has[disk] = false;
}

/* Selects the disks of `node`, or `disk`; or with neither, those that are not trusted. The map has
 * the last word on which are retired. */
static enum status begin(struct db *db, struct health_walk *walk, uint32_t node, uint32_t disk)
{
    const struct cluster_map *map = &walk->map;
    size_t holding = 0;

    if (walk->selected.has)
        return STATUS_OK;
    TRY(cluster_map_load(db, &walk->map));
    walk->selected = disk_set_new(map);
    for (const struct map_disk *each = map->disks; each < map->disks + map->disk_count; each++) {
        bool is_retired = each->state == DISK_RETIRED;
        bool leaves = !is_retired && (each->node == node || each->id == disk);

        if (is_retired || leaves)
            count_out(walk, each->id);
        walk->selected.has[each->id] =
            node || disk ? leaves : !disk_set_has(&walk->trusted, each->id);
        holding += walk->selected.has[each->id] && !is_retired;
    }
    walk->selection = (struct stripe_selection){
        .on_disks = walk->selected.has,
        .disk_limit = walk->selected.limit,
        .damaged = !node && !disk,
        .per_disk = MAX(PAGE / MAX(holding, 1), MIN_PER_DISK),
        .per_reason = PAGE,
    };
    return STATUS_OK;
}

enum status health_walk_leaving(struct db *db, struct health_walk *walk, uint32_t node,
                                uint32_t disk)
{
    TRY(begin(db, walk, node, disk));
    return placements_next(db, &walk->selection, &walk->page);
}

enum status health_walk_impaired(struct db *db, void *walk)
{
    return health_walk_leaving(db, walk, 0, 0);
}

bool health_is_lost(const struct health_walk *walk, const struct placed_stripe *stripe)
{
    const struct layout *layout = layout_by_id(stripe->row.layout);

    if (stripe->row.flags & STRIPE_JOURNAL)
        return false;
    return !layout || !layout_decodable(layout, stripe->row.width, readable_on(stripe, &walk->up));
}

enum status health_each_lost_object(struct db *db, const struct disk_set *up,
                                    stripe_object_visitor *visit, void *arg)
{
    struct health_walk walk = health_walk_new(up, up);
    enum status status = STATUS_OK;
    bool goes_on = true;

    while (status == STATUS_OK && goes_on && !walk.page.is_last) {
        status = health_walk_impaired(db, &walk);
        for (size_t i = 0; i < walk.page.count && goes_on; i++) {
            if (health_is_lost(&walk, &walk.page.stripes[i]))
                goes_on = stripe_each_object(db, &walk.page.stripes[i].row.id, visit, arg);
        }
    }
    health_walk_free(&walk);
    return status;
}

static void tally_stripe(struct health_walk *walk, const struct placed_stripe *stripe,
                         struct stripe_tally *tally)
{
    const struct stripe_row *row = &stripe->row;
    bool is_damaged = row->damaged || positions_on(row, &walk->up) != row->positions;

    if (row->flags & STRIPE_JOURNAL) {
        tally->damaged_journal += is_damaged;
        return;
    }

    bool is_lost = is_damaged && health_is_lost(walk, stripe);

    tally->damaged += is_damaged;
    tally->lost += is_lost;
    tally->classes[row->storage_class].damaged += is_damaged;
    tally->classes[row->storage_class].lost += is_lost;
    fault_tolerance_lower(
        &tally->least[row->storage_class],
        stripe_fault_tolerance(&walk->cache, &walk->map, row, readable_on(stripe, &walk->trusted)));
}

enum status health_walk_tally(struct db *db, struct health_walk *walk, struct stripe_tally *tally)
{
    TRY(begin(db, walk, 0, 0));
    walk->selection.unsurveyed = true;
    TRY(placements_next(db, &walk->selection, &walk->page));
    for (size_t i = 0; i < walk->page.count; i++)
        tally_stripe(walk, &walk->page.stripes[i], tally);

    /* Last, to cover the stripes that were surveyed before the walk came to them. */
    if (walk->page.is_last)
        TRY(fault_tolerance_lower_to_surveyed(db, tally->least));
    tally->is_complete = walk->page.is_last;
    return STATUS_OK;
}

void stripe_tally_merge(struct stripe_tally *tally, const struct stripe_tally *other)
{
    tally->damaged = MAX(tally->damaged, other->damaged);
    tally->lost = MAX(tally->lost, other->lost);
    tally->damaged_journal = MAX(tally->damaged_journal, other->damaged_journal);
    for (size_t i = 0; i < CLASS_COUNT; i++) {
        tally->classes[i].damaged = MAX(tally->classes[i].damaged, other->classes[i].damaged);
        tally->classes[i].lost = MAX(tally->classes[i].lost, other->classes[i].lost);
        fault_tolerance_lower(&tally->least[i], other->least[i]);
    }
    tally->is_complete |= other->is_complete;
}

/* Places a stripe on the disks that are up, as a write would. */
static bool place_trial_stripe(const struct cluster_map *map, const struct disk_set *up,
                               uint32_t layout_id, struct stripe_row *stripe)
{
    const struct layout *layout = layout_by_id(layout_id);
    struct placement placement;
    enum survival goal;

    if (!layout)
        return false;
    if (map_layout_goal(map, layout, &goal, NULL) != STATUS_OK)
        goal = SURVIVES_NOTHING;

    struct placement_disk *disks = xcalloc(map->disk_count + 1, sizeof *disks);
    struct topology topology = {disks, 0};
    for (const struct map_disk *disk = map->disks; disk < map->disks + map->disk_count; disk++) {
        const struct map_node *node = map_node_by_id(map, disk->node);
        if (node && disk->state == DISK_ACTIVE && disk_set_has(up, disk->id))
            disks[topology.count++] = (struct placement_disk){
                .id = disk->id, .node = node->id, .zone = node->zone_id, .weight = 1};
    }
    enum status status = placement_choose(layout, &topology, goal, layout->data_count,
                                          up->min_redundancy, 0, &placement);
    free(disks);
    if (status != STATUS_OK)
        return false;

    *stripe = (struct stripe_row){.layout = layout->id, .width = placement.width};
    stripe->positions = layout_positions(layout, placement.width);
    FOR_EACH_POSITION(position, stripe->positions)
        stripe->fragments[position].disk = placement.disks[position];
    return true;
}

static struct health judge_margins(const struct health_walk *walk, const struct stripe_tally *tally,
                                   struct fault_tolerance least, uint32_t layout)
{
    const struct cluster_map *map = &walk->map;
    struct stripe_row trial;
    struct health health = {HEALTH_OK,
                            .writable = place_trial_stripe(map, &walk->up, layout, &trial)};

    if (least.nodes == INT_MAX && place_trial_stripe(map, &walk->trusted, layout, &trial))
        least = stripe_fault_tolerance(&(struct fault_tolerance_cache){0}, map, &trial,
                                       trial.positions);
    if (tally->is_complete && least.nodes != INT_MAX) {
        health.node_margin = MAX(least.nodes, 0);
        health.zone_margin = MAX(least.zones, 0);
    }
    return health;
}

struct health health_judge_class(const struct health_walk *walk, const struct stripe_tally *tally,
                                 enum storage_class storage_class, uint32_t layout)
{
    struct health health = judge_margins(walk, tally, tally->least[storage_class], layout);

    if (tally->classes[storage_class].lost || !health.writable)
        health.state = HEALTH_UNAVAILABLE;
    else if (tally->classes[storage_class].damaged)
        health.state = HEALTH_DEGRADED;
    return health;
}

struct health health_judge(const struct health_walk *walk, const struct stripe_tally *tally)
{
    const struct cluster_map *map = &walk->map;
    struct fault_tolerance least = {INT_MAX, INT_MAX};

    for (size_t i = 0; i < CLASS_COUNT; i++)
        fault_tolerance_lower(&least, tally->least[i]);

    struct health health = judge_margins(walk, tally, least, map->head.default_layout);
    bool lacks_disk = walk->up.suspects > 0;

    for (const struct map_disk *disk = map->disks; disk < map->disks + map->disk_count; disk++)
        lacks_disk |= !disk_set_has(&walk->trusted, disk->id) &&
                      (disk_is_in_service(disk->state) || disk_set_has(&walk->up, disk->id));
    if (tally->lost || !health.writable)
        health.state = HEALTH_UNAVAILABLE;
    else if (tally->damaged || tally->damaged_journal || lacks_disk)
        health.state = HEALTH_DEGRADED;
    return health;
}

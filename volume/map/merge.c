#include "volume/map/merge.h"

#include "common/base/util.h"
#include "volume/parallel.h"

/* One page on its way from the old map to the new. */
struct draft {
    struct merge *merge;
    unsigned level;
    uint64_t first; /* block */
    bool has_changed;
    struct location slots[PAGE_SLOTS];
    unsigned touched[PAGE_SLOTS]; /* the slots that the overlays bear on */
    size_t touched_count;
    struct location uncached[PAGE_SLOTS];
    uint8_t encoded[PAGE_MAX_BYTES];
};

static enum status merge_page(struct merge *merge, unsigned level, uint64_t first,
                              struct location *location, struct error *error);

/* Where the map is empty, only data makes a difference. */
static bool is_touched(const struct merge *merge, uint64_t first, uint64_t end, bool is_empty)
{
    for (size_t i = 0; i < MERGE_LAYERS; i++) {
        struct overlay_cursor cursor;
        for (const struct change *change = overlay_seek(merge->layers[i], first, &cursor);
             change && change->block < end; change = overlay_next(&cursor)) {
            if (!is_empty || change->object > CHANGE_REWRITE)
                return true;
        }
    }
    return false;
}

static enum status set_slot(struct draft *draft, unsigned slot, struct location location,
                            struct error *error)
{
    struct location before = draft->slots[slot];
    if (location_equal(before, location))
        return STATUS_OK;
    draft->slots[slot] = location;
    draft->has_changed = true;
    return draft->merge->replace(draft->merge, draft->level - 1, before, location, error);
}

static enum status merge_blocks(struct draft *draft, struct error *error)
{
    const uint64_t end = draft->first + PAGE_SLOTS;

    for (size_t i = 0; i < MERGE_LAYERS; i++) {
        struct overlay_cursor cursor;
        for (const struct change *change =
                 overlay_seek(draft->merge->layers[i], draft->first, &cursor);
             change && change->block < end; change = overlay_next(&cursor)) {
            if (change->object == CHANGE_REWRITE)
                continue;
            for (uint64_t block = MAX(change->block, draft->first);
                 block < MIN(change_end(change), end); block++)
                TRY(set_slot(draft, block % PAGE_SLOTS, change_location(change), error));
        }
    }
    return STATUS_OK;
}

static enum status fetch_child(void *arg, size_t index, struct error *error)
{
    struct draft *draft = arg;
    struct bytes page;

    TRY(map_hold(draft->merge->map, draft->uncached[index], draft->level - 1, &page, error));
    map_release(draft->merge->map, page);
    return STATUS_OK;
}

static enum status merge_children(struct draft *draft, struct error *error)
{
    const uint64_t span = level_span(draft->level - 1);
    size_t uncached_count = 0;

    for (unsigned slot = 0; slot < PAGE_SLOTS; slot++) {
        const struct location child = draft->slots[slot];
        uint64_t first = draft->first + slot * span;
        if (!is_touched(draft->merge, first, first + span, !child.object))
            continue;
        draft->touched[draft->touched_count++] = slot;
        if (child.object && !map_is_cached(draft->merge->map, child))
            draft->uncached[uncached_count++] = child;
    }
    TRY(parallel_for(uncached_count, PARALLEL_MAX_WIDTH, fetch_child, draft, error));

    for (size_t i = 0; i < draft->touched_count; i++) {
        unsigned slot = draft->touched[i];
        struct location child = draft->slots[slot];
        TRY(merge_page(draft->merge, draft->level - 1, draft->first + slot * span, &child, error));
        TRY(set_slot(draft, slot, child, error));
    }
    return STATUS_OK;
}

static enum status revise(struct draft *draft, struct location *location, struct error *error)
{
    struct merge *merge = draft->merge;
    struct bytes page;

    TRY(map_hold(merge->map, *location, draft->level, &page, error));
    for (size_t i = 0; i < page_count(page); i++)
        draft->slots[page_slot(page, i)] = page_location(page, i);
    map_release(merge->map, page);

    for (size_t i = 0; i < MERGE_LAYERS; i++) {
        const struct change *change = overlay_find(merge->layers[i], draft->first);
        draft->has_changed |= change && change->object == CHANGE_REWRITE;
    }
    TRY(draft->level == LEVEL_LEAF ? merge_blocks(draft, error) : merge_children(draft, error));
    if (!draft->has_changed)
        return STATUS_OK;

    page = bytes_of(draft->encoded, page_encode(draft->slots, draft->encoded));
    *location = (struct location){0};
    if (page.length == 0)
        return STATUS_OK;
    TRY(merge->add_page(merge, draft->level, draft->first, page, location, error));
    map_remember(merge->map, *location, draft->level, page);
    return STATUS_OK;
}

static enum status merge_page(struct merge *merge, unsigned level, uint64_t first,
                              struct location *location, struct error *error)
{
    struct draft *draft = xcalloc(1, sizeof *draft);
    draft->merge = merge;
    draft->level = level;
    draft->first = first;
    enum status status = revise(draft, location, error);
    free(draft);
    return status;
}

enum status merge_run(struct merge *merge, struct location *root, struct error *error)
{
    const struct location before = *root;

    TRY(merge_page(merge, LEVEL_ROOT, 0, root, error));
    if (location_equal(before, *root))
        return STATUS_OK;
    return merge->replace(merge, LEVEL_ROOT, before, *root, error);
}

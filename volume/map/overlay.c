/* A sorted list of short sorted arrays, the shelves. A change lies on the last shelf whose `low` is
 * not above its first block, and no shelf is empty. */
#include "volume/map/overlay.h"

#include "common/base/util.h"

enum {
    SHELF_CHANGES = 128
};

struct overlay_shelf {
    uint64_t low; /* counts as 0 on the first shelf */
    size_t count;
    struct change *changes;
};

void overlay_free(struct overlay *overlay)
{
    for (size_t i = 0; i < overlay->shelf_count; i++)
        free(overlay->shelves[i].changes);
    free(overlay->shelves);
    *overlay = (struct overlay){0};
}

size_t overlay_bytes(const struct overlay *overlay)
{
    return overlay->shelf_count *
           (sizeof(struct overlay_shelf) + SHELF_CHANGES * sizeof(struct change));
}

/* Where a change that starts at `block` belongs: after all that start at or before it. */
static struct overlay_cursor place_of(const struct overlay *overlay, uint64_t block)
{
    size_t shelf = 0;
    for (size_t end = overlay->shelf_count; shelf + 1 < end;) {
        size_t middle = (shelf + end) / 2;
        if (overlay->shelves[middle].low <= block)
            shelf = middle;
        else
            end = middle;
    }

    size_t index = 0;
    for (size_t end = overlay->shelf_count ? overlay->shelves[shelf].count : 0; index < end;) {
        size_t middle = (index + end) / 2;
        if (overlay->shelves[shelf].changes[middle].block <= block)
            index = middle + 1;
        else
            end = middle;
    }
    return (struct overlay_cursor){overlay, shelf, index};
}

static struct change *change_at(struct overlay_cursor *cursor)
{
    const struct overlay *overlay = cursor->overlay;

    if (cursor->shelf < overlay->shelf_count &&
        cursor->index == overlay->shelves[cursor->shelf].count) {
        cursor->shelf++;
        cursor->index = 0;
    }
    if (cursor->shelf == overlay->shelf_count)
        return NULL;
    return &overlay->shelves[cursor->shelf].changes[cursor->index];
}

const struct change *overlay_seek(const struct overlay *overlay, uint64_t block,
                                  struct overlay_cursor *cursor)
{
    struct overlay_cursor after = place_of(overlay, block);
    struct overlay_cursor before = after;

    if (before.index == 0 && before.shelf > 0)
        before.index = overlay->shelves[--before.shelf].count;
    if (before.index > 0) {
        before.index--;
        if (change_end(change_at(&before)) > block)
            after = before;
    }
    const struct change *found = change_at(&after);
    if (cursor)
        *cursor = after;
    return found;
}

const struct change *overlay_next(struct overlay_cursor *cursor)
{
    cursor->index++;
    return change_at(cursor);
}

const struct change *overlay_find(const struct overlay *overlay, uint64_t block)
{
    const struct change *change = overlay_seek(overlay, block, NULL);
    return change && change->block <= block ? change : NULL;
}

static struct overlay_shelf *add_shelf(struct overlay *overlay, size_t position, uint64_t low)
{
    overlay->shelves = array_grow(overlay->shelves, overlay->shelf_count, sizeof *overlay->shelves);
    struct overlay_shelf *shelf = &overlay->shelves[position];
    memmove(shelf + 1, shelf, (overlay->shelf_count++ - position) * sizeof *shelf);
    *shelf = (struct overlay_shelf){low, 0, xmalloc(SHELF_CHANGES * sizeof(struct change))};
    return shelf;
}

static void insert(struct overlay *overlay, struct change change)
{
    if (overlay->shelf_count == 0)
        add_shelf(overlay, 0, 0);
    struct overlay_cursor place = place_of(overlay, change.block);
    struct overlay_shelf *shelf = &overlay->shelves[place.shelf];

    if (shelf->count == SHELF_CHANGES) {
        size_t half = SHELF_CHANGES / 2;
        struct overlay_shelf *upper =
            add_shelf(overlay, place.shelf + 1, shelf->changes[half].block);
        shelf = upper - 1;
        memcpy(upper->changes, shelf->changes + half, half * sizeof change);
        upper->count = shelf->count = half;
        if (place.index > half) {
            shelf = upper;
            place.index -= half;
        }
    }
    struct change *at = &shelf->changes[place.index];
    memmove(at + 1, at, (shelf->count++ - place.index) * sizeof *at);
    *at = change;
}

/* Removes the changes of one shelf, from `place` on, that start before `end`. Returns the end of
 * the last of them. */
static uint64_t remove_from(struct overlay *overlay, struct overlay_cursor place, uint64_t end)
{
    struct overlay_shelf *shelf = &overlay->shelves[place.shelf];
    size_t kept = place.index;

    while (kept < shelf->count && shelf->changes[kept].block < end)
        kept++;
    uint64_t last_end = change_end(&shelf->changes[kept - 1]);
    memmove(shelf->changes + place.index, shelf->changes + kept,
            (shelf->count - kept) * sizeof(struct change));
    shelf->count -= kept - place.index;
    if (shelf->count == 0) {
        free(shelf->changes);
        memmove(shelf, shelf + 1, (--overlay->shelf_count - place.shelf) * sizeof *shelf);
    }
    return last_end;
}

void overlay_set(struct overlay *overlay, struct change change)
{
    const uint64_t end = change_end(&change);
    struct overlay_cursor place;

    for (const struct change *found;
         (found = overlay_seek(overlay, change.block, &place)) && found->block < end;) {
        struct change *old = change_at(&place);
        uint64_t old_end = change_end(old);

        if (old->block == change.block && old_end == end) {
            *old = change;
            return;
        }
        if (old->block < change.block)
            old->count = (uint32_t)(change.block - old->block);
        else
            old_end = remove_from(overlay, place, end);
        if (old_end > end)
            insert(overlay, change_to_hole(end, old_end - end));
    }
    insert(overlay, change);
}

void overlay_absorb(struct overlay *overlay, struct overlay *newer)
{
    if (overlay->shelf_count == 0) {
        overlay_free(overlay);
        *overlay = *newer;
        *newer = (struct overlay){0};
        return;
    }
    struct overlay_cursor cursor;
    for (const struct change *change = overlay_seek(newer, 0, &cursor); change;
         change = overlay_next(&cursor))
        overlay_set(overlay, *change);
    overlay_free(newer);
}

#include "volume/map/victims.h"

#include "common/base/util.h"

enum {
    MAX_VICTIMS = 16384
};

struct candidate {
    const struct usage_entry *entry;
    bool is_pinned;
};

static int compare_emptiness(const void *a, const void *b)
{
    const struct usage_entry *first = ((const struct candidate *)a)->entry;
    const struct usage_entry *second = ((const struct candidate *)b)->entry;
    uint64_t left = (uint64_t)first->live * second->size;
    uint64_t right = (uint64_t)second->live * first->size;

    if (left != right)
        return left < right ? -1 : 1;
    return (first > second) - (first < second);
}

/* Copying out of an object that a snapshot needs frees nothing until the snapshot goes. But a
 * volume may always have some snapshot, so it is done once most of the object is dead. */
static bool is_mostly_dead(const struct usage_entry *entry)
{
    return (uint64_t)entry->live * 2 < entry->size;
}

struct victims victims_choose(const struct usage *usage, const struct head *head,
                              const struct victim_policy *policy)
{
    struct victims victims = {0};
    struct candidate *candidates = NULL;
    size_t count = 0;
    size_t small_count = 0;
    uint64_t pinned_gain = 0;

    for (size_t i = 0; i < usage->count; i++) {
        const struct usage_entry *entry = &usage->entries[i];
        if (entry->died || entry->is_damaged)
            continue;
        bool is_pinned = usage_is_pinned(entry, head);
        bool is_small = entry->size < policy->small_bytes;
        small_count += is_small;
        victims.stored_bytes += is_pinned ? 0 : entry->size;
        victims.live_bytes += is_pinned ? 0 : entry->live;
        pinned_gain += is_pinned && is_mostly_dead(entry) ? entry->size - entry->live : 0;
        if (is_small || entry->live + PACK_TRAILER_BYTES < entry->size)
            *ARRAY_PUSH(candidates, count) = (struct candidate){entry, is_pinned};
    }

    bool merges_small = small_count > policy->max_small;
    bool takes_pinned = pinned_gain > policy->min_gain_bytes;
    uint64_t stored = victims.stored_bytes;
    uint64_t goal = victims.live_bytes * policy->goal_percent / 100;
    if (stored <= victims.live_bytes * policy->start_percent / 100 + policy->min_gain_bytes)
        goal = stored;
    if (count > 0 && (merges_small || takes_pinned || stored > goal))
        qsort(candidates, count, sizeof *candidates, compare_emptiness);

    uint64_t batch = 0;
    for (size_t i = 0; i < count && batch < policy->max_batch_bytes && victims.count < MAX_VICTIMS;
         i++) {
        const struct usage_entry *entry = candidates[i].entry;
        bool is_due =
            candidates[i].is_pinned ? takes_pinned && is_mostly_dead(entry) : stored > goal;
        if (!is_due && !(merges_small && entry->size < policy->small_bytes))
            continue;
        *ARRAY_PUSH(victims.objects, victims.count) =
            (struct sized_object){entry->number, entry->size};
        batch += entry->size;
        stored -= candidates[i].is_pinned ? 0 : entry->size - entry->live;
    }
    free(candidates);
    return victims;
}

#include "volume/map/usage.h"

#include "common/base/util.h"

#define MAX_PART_BYTES (2 * GIB)

void usage_free(struct usage *usage)
{
    free(usage->entries);
    *usage = (struct usage){0};
}

static int compare_numbers(const void *a, const void *b)
{
    uint64_t first = ((const struct usage_entry *)a)->number;
    uint64_t second = ((const struct usage_entry *)b)->number;
    return (first > second) - (first < second);
}

struct usage_entry *usage_find(const struct usage *usage, uint64_t number)
{
    const struct usage_entry wanted = {.number = number};
    if (usage->count == 0)
        return NULL;
    return bsearch(&wanted, usage->entries, usage->count, sizeof wanted, compare_numbers);
}

/* `added` is sorted, and has no number that the table has. */
static void insert(struct usage *usage, const struct usage_entry *added, size_t count)
{
    size_t old = usage->count;

    usage->count += count;
    usage->entries = xreallocarray(usage->entries, usage->count + 1, sizeof *added);
    for (size_t at = usage->count; count > 0;) {
        bool takes_old = old > 0 && usage->entries[old - 1].number > added[count - 1].number;
        usage->entries[--at] = takes_old ? usage->entries[--old] : added[--count];
    }
}

static void drop_deleted(struct usage *usage)
{
    size_t kept = 0;
    for (size_t i = 0; i < usage->count; i++) {
        if (usage->entries[i].size > 0)
            usage->entries[kept++] = usage->entries[i];
    }
    usage->count = kept;
}

static bool decode_entry(const uint8_t *at, struct usage_entry *entry)
{
    uint32_t size = load_le32(at + 8);
    *entry = (struct usage_entry){
        .number = load_le64(at),
        .size = MIN(size, PACK_MAX_BYTES),
        .live = load_le32(at + 12),
        .born = load_le32(at + 16),
        .died = load_le32(at + 20),
    };
    return size <= PACK_MAX_BYTES && entry->live <= size &&
           number_kind(entry->number) <= OBJECT_PAGES && (entry->live == 0) == (entry->died != 0);
}

bool usage_decode(struct usage *usage, struct bytes part)
{
    struct usage_entry *added = xcalloc(part.length / USAGE_ENTRY_BYTES + 1, sizeof *added);
    size_t count = 0;
    uint64_t last = 0;
    bool is_valid = part.length % USAGE_ENTRY_BYTES == 0;

    for (size_t at = 0; is_valid && at < part.length; at += USAGE_ENTRY_BYTES) {
        struct usage_entry entry;
        is_valid = decode_entry(part.data + at, &entry) && entry.number > last;
        last = entry.number;
        struct usage_entry *known = usage_find(usage, entry.number);
        *(known ? known : &added[count++]) = entry;
    }
    if (is_valid) {
        insert(usage, added, count);
        drop_deleted(usage);
    }
    free(added);
    return is_valid;
}

static enum status load_part(struct usage *usage, const struct objects *objects,
                             struct location part, struct error *error)
{
    enum status status = STATUS_OK;
    bool is_valid = part.length > 0 && part.length <= MAX_PART_BYTES;

    if (is_valid) {
        uint8_t *bytes = xmalloc(part.length);
        status = objects_read(objects, part.object, 0, part.length, bytes, error);
        if (status == STATUS_OK)
            status = objects_verify(objects, part, bytes, error);
        is_valid = status != STATUS_OK || usage_decode(usage, bytes_of(bytes, part.length));
        free(bytes);
    }
    if (is_valid)
        return status;
    return error_set(error, STATUS_CORRUPT, "the object %s is damaged: it is not a usage table",
                     objects_path(objects, part.object).chars);
}

enum status usage_load(struct usage *usage, const struct objects *objects, const struct head *head,
                       struct error *error)
{
    usage_free(usage);
    for (uint32_t i = 0; i < head->usage_count; i++)
        TRY(load_part(usage, objects, head->usage[i], error));
    return STATUS_OK;
}

size_t usage_dirty_count(const struct usage *usage)
{
    size_t count = 0;
    for (size_t i = 0; i < usage->count; i++)
        count += usage->entries[i].is_dirty;
    return count;
}

void usage_encode(struct usage *usage, bool is_whole, struct text *out)
{
    for (size_t i = 0; i < usage->count; i++) {
        struct usage_entry *entry = &usage->entries[i];
        uint8_t bytes[USAGE_ENTRY_BYTES];

        if (is_whole ? entry->size > 0 : entry->is_dirty) {
            store_le64(bytes, entry->number);
            store_le32(bytes + 8, entry->size);
            store_le32(bytes + 12, entry->live);
            store_le32(bytes + 16, entry->born);
            store_le32(bytes + 20, entry->died);
            text_append(out, bytes, sizeof bytes);
        }
        entry->is_dirty = false;
    }
    drop_deleted(usage);
}

void usage_add(struct usage *usage, const struct sized_object *objects, size_t count,
               uint32_t generation)
{
    struct usage_entry *added = xcalloc(count + 1, sizeof *added);

    for (size_t i = 0; i < count; i++)
        added[i] = (struct usage_entry){.number = objects[i].number,
                                        .size = (uint32_t)objects[i].size,
                                        .is_dirty = true,
                                        .born = generation};
    qsort(added, count, sizeof *added, compare_numbers);
    insert(usage, added, count);
    free(added);
}

bool usage_count(struct usage *usage, struct location location, bool is_live)
{
    struct usage_entry *entry = usage_find(usage, location.object);
    uint32_t bytes = location.length + PACK_RECORD_BYTES;

    if (!entry || entry->died ||
        (is_live ? entry->live + bytes > entry->size : entry->live < bytes))
        return false;
    entry->live = is_live ? entry->live + bytes : entry->live - bytes;
    entry->is_dirty = true;
    return true;
}

uint64_t usage_settle(struct usage *usage, uint32_t generation)
{
    uint64_t bytes = 0;

    for (size_t i = 0; i < usage->count; i++) {
        struct usage_entry *entry = &usage->entries[i];
        if (entry->live == 0 && !entry->died)
            entry->died = generation;
        bytes += entry->size;
    }
    return bytes;
}

/* Snapshots are in the order of time, so of those made before the object died, the newest needs it
 * if any does. */
bool usage_is_pinned(const struct usage_entry *entry, const struct head *head)
{
    uint32_t before_death = 0;
    for (uint32_t end = head->snapshot_count; before_death < end;) {
        uint32_t middle = (before_death + end) / 2;
        if (!entry->died || head->snapshots[middle].moment.generation < entry->died)
            before_death = middle + 1;
        else
            end = middle;
    }
    if (before_death == 0)
        return false;

    const struct moment *moment = &head->snapshots[before_death - 1].moment;
    return entry->born <= moment->generation ||
           (number_kind(entry->number) == OBJECT_SEGMENT && moment->run_count > 0 &&
            entry->number < moment->runs[moment->run_count - 1].end);
}

enum status usage_delete_dead(struct usage *usage, const struct objects *objects,
                              const struct head *head, uint64_t *freed, struct error *error)
{
    uint64_t numbers[STORE_MAX_BATCH];

    for (size_t next = 0; next < usage->count;) {
        size_t count = 0;
        for (; next < usage->count && count < ARRAY_SIZE(numbers); next++) {
            const struct usage_entry *entry = &usage->entries[next];
            if (entry->died && entry->size > 0 && !usage_is_pinned(entry, head))
                numbers[count++] = entry->number;
        }
        TRY(objects_remove(objects, numbers, count, error));
        for (size_t i = 0; i < count; i++) {
            struct usage_entry *entry = usage_find(usage, numbers[i]);
            *freed += entry->size;
            entry->size = 0;
            entry->is_dirty = true;
        }
    }
    return STATUS_OK;
}

#include "volume/log/sweep.h"

#include "common/base/util.h"

static bool is_in_reserve(struct volume *volume, uint64_t number)
{
    bool is_found = false;

    pthread_mutex_lock(&volume->reserve_lock);
    for (size_t i = 0; i < volume->reserve_count && !is_found; i++)
        is_found = volume->reserve[i] == number;
    pthread_mutex_unlock(&volume->reserve_lock);
    return is_found;
}

/* It is safe even for a writer that has been replaced and does not know. What that one takes for an
 * orphan is in none of its checkpoints and not in its log, so no successor can have it either. */
static bool is_orphan(struct volume *volume, uint64_t number)
{
    const struct head *head = &volume->head;
    const struct usage_entry *entry = usage_find(&volume->usage, number);

    if (number_epoch(number) > volume->epoch || (entry && entry->size > 0))
        return false;
    for (uint32_t i = 0; i < head->usage_count; i++) {
        if (head->usage[i].object == number)
            return false;
    }
    if (number_kind(number) == OBJECT_RESERVE)
        return !is_in_reserve(volume, number);
    return !head_has_in_log(head, number);
}

enum status sweep_step(struct volume *volume, struct store_path *cursor, struct error *error)
{
    const struct objects *objects = &volume->objects;
    struct store_page page = {0};
    uint64_t orphans[STORE_MAX_BATCH];
    size_t count = 0;

    TRY(objects->store->list(objects->store, home_prefix(&objects->home).chars, cursor->chars,
                             &page, error));
    for (size_t i = 0; i < page.count && count < ARRAY_SIZE(orphans); i++) {
        struct id id;
        if (numbered_path_parse(&objects->home.name, page.objects[i].path.chars, &id,
                                &orphans[count]))
            count += is_orphan(volume, orphans[count]);
    }
    enum status status = objects_remove(objects, orphans, count, error);
    if (status == STATUS_OK)
        *cursor = page.has_more && page.count > 0 ? page.objects[page.count - 1].path
                                                  : (struct store_path){0};
    free(page.objects);
    return status;
}

/* A volume's head exists before its objects do. So the head is read after the listing, and an
 * object with another id is of a volume that is gone. */
static enum status sweep_page(struct object_store *store, const struct volume_name *name,
                              const struct store_page *page, uint64_t *deleted, struct error *error)
{
    SCOPED_HEAD head = {0};
    enum status status = head_read(store, name, &head, &(struct etag){0}, error);
    if (status != STATUS_OK && status != STATUS_NOT_FOUND)
        return status;

    struct store_path *paths = xcalloc(page->count, sizeof *paths);
    size_t count = 0;
    for (size_t i = 0; i < page->count; i++) {
        struct id id;
        uint64_t number;
        if (numbered_path_parse(name, page->objects[i].path.chars, &id, &number) &&
            !id_equal(&id, &head.id))
            paths[count++] = page->objects[i].path;
    }
    status = count > 0 ? store->remove(store, paths, count, error) : STATUS_OK;
    *deleted += count;
    free(paths);
    return status;
}

enum status sweep_deleted(struct object_store *store, const struct volume_name *name,
                          uint64_t *deleted, struct error *error)
{
    struct store_path after = {0};
    enum status status = STATUS_OK;

    for (bool has_more = true; has_more && status == STATUS_OK;) {
        struct store_page page = {0};
        TRY(store->list(store, volume_prefix(name).chars, after.chars, &page, error));
        has_more = page.has_more && page.count > 0;
        if (page.count > 0) {
            after = page.objects[page.count - 1].path;
            status = sweep_page(store, name, &page, deleted, error);
        }
        free(page.objects);
    }
    return status;
}

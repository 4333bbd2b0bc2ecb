#include "volume/log/rebuild.h"

#include "common/base/util.h"

static enum status add_kind(struct volume *volume, enum object_kind kind, struct error *error)
{
    const struct objects *objects = &volume->objects;
    struct sized_object *found = NULL;
    size_t count = 0;
    size_t kept = 0;

    enum status status =
        objects_list(objects, object_number(objects->inherited_epoch + 1, kind, 1),
                     object_number(volume->epoch, kind + 1, 0), &found, &count, error);
    for (size_t i = 0; i < count; i++) {
        if (found[i].size > 0 && found[i].size <= PACK_MAX_BYTES &&
            !head_has_in_log(&volume->head, found[i].number))
            found[kept++] = found[i];
    }
    usage_add(&volume->usage, found, kept, 0);
    free(found);
    return status;
}

static enum status count_tree(struct volume *volume, struct location location, unsigned level,
                              struct error *error)
{
    struct bytes page;

    /* An ancestor's page points only to what the ancestors have. */
    if (!objects_own(&volume->objects, location.object))
        return STATUS_OK;
    if (!usage_count(&volume->usage, location, true))
        return error_set(error, STATUS_CORRUPT, "the object %s is missing, or is cut short",
                         objects_path(&volume->objects, location.object).chars);
    if (level == LEVEL_DATA)
        return STATUS_OK;

    pthread_mutex_lock(&volume->lock);
    enum status status = state_check_running(volume, error);
    pthread_mutex_unlock(&volume->lock);
    TRY(status);
    TRY(map_hold(volume->map, location, level, &page, error));
    for (size_t i = 0; i < page_count(page) && status == STATUS_OK; i++)
        status = count_tree(volume, page_location(page, i), level - 1, error);
    map_release(volume->map, page);
    return status;
}

enum status rebuild_usage(struct volume *volume, struct error *error)
{
    usage_free(&volume->usage);
    for (enum object_kind kind = OBJECT_SEGMENT; kind <= OBJECT_PAGES; kind++)
        TRY(add_kind(volume, kind, error));
    TRY(count_tree(volume, volume->head.moment.root, LEVEL_ROOT, error));
    usage_settle(&volume->usage, volume->head.moment.generation);
    return STATUS_OK;
}

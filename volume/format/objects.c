#include "volume/format/objects.h"

#include <inttypes.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/codec/checksum.h"

enum {
    MAX_HEAD_TRIES = 1000,
    MAX_LISTED_OBJECTS = 1 << 20,

    /* The index of whole blocks takes a 257th of an object. This leaves room for some holes. */
    INDEX_GUESS_SHARE = 200,
    INDEX_GUESS_BYTES = 1024
};

enum status head_read(struct object_store *store, const struct volume_name *name, struct head *head,
                      struct etag *etag, struct error *error)
{
    const struct store_path path = head_path(name);
    struct etag found = *etag;
    SCOPED_TEXT bytes = {0};

    enum status status = store->get(store, path.chars, HEAD_MAX_BYTES, &bytes, &found, error);
    if (status == STATUS_NOT_FOUND)
        return error_set(error, status, "there is no volume %s", volume_name_text(name).chars);
    if (status != STATUS_OK || (etag->chars[0] && strcmp(found.chars, etag->chars) == 0))
        return status;

    status = head_decode(bytes_of(text_string(&bytes), bytes.length), head);
    if (status == STATUS_UNSUPPORTED)
        return error_set(error, status,
                         "%s has a newer format than version %d; upgrade stripestore", path.chars,
                         VOLUME_FORMAT_VERSION);
    if (status != STATUS_OK)
        return error_set(error, status, "%s is damaged, or is not a volume's head", path.chars);
    *etag = found;
    return STATUS_OK;
}

static enum status write_head(struct object_store *store, const struct volume_name *name,
                              const struct head *head, const struct etag *expected,
                              struct error *error)
{
    SCOPED_TEXT bytes = {0};

    head_encode(head, &bytes);
    return store->put(store, head_path(name).chars, bytes_of(bytes.data, bytes.length), expected,
                      error);
}

/* A head that shows the change already is written all the same. A write can be read before it is in
 * the cluster's journal, and only the answer to a PUT says that it would outlive the catalog. */
enum status head_update(struct object_store *store, const struct volume_name *name,
                        head_change *change, void *arg, struct head *head, struct error *error)
{
    struct etag doubted = {0};

    for (unsigned tries = 0; tries < MAX_HEAD_TRIES; tries++) {
        struct etag etag = {0};
        TRY(head_read(store, name, head, &etag, error));

        enum status status = change(head, arg, error);
        if (status == STATUS_REPEAT && strcmp(etag.chars, doubted.chars) == 0)
            return STATUS_CORRUPT;
        if (status == STATUS_REPEAT) {
            doubted = etag;
            continue;
        }
        TRY(status);
        head->revision++;
        status = write_head(store, name, head, &etag, error);
        if (status != STATUS_CONFLICT)
            return status;
    }
    return error_set(error, STATUS_BUSY, "%s keeps changing; try again", head_path(name).chars);
}

static enum status require_id(struct head *head, void *arg, struct error *error)
{
    const struct home *home = arg;

    if (id_equal(&head->id, &home->id))
        return STATUS_OK;
    return error_set(error, STATUS_EXISTS, "the volume %s exists already",
                     volume_name_text(&home->name).chars);
}

enum status head_create(struct object_store *store, const struct volume_name *name,
                        const struct head *head, struct error *error)
{
    SCOPED_HEAD found = {0};
    enum status status = write_head(store, name, head, &(struct etag){0}, error);

    if (status != STATUS_CONFLICT)
        return status;
    return head_update(store, name, require_id, &(struct home){*name, head->id}, &found, error);
}

void objects_init(struct objects *objects, struct object_store *store,
                  const struct volume_name *name, const struct head *head)
{
    objects->store = store;
    objects->is_impatient = false;
    objects->home = (struct home){*name, head->id};
    objects->inherited_epoch = head_inherited_epoch(head);
    objects->ancestor_count = head->ancestor_count;
    memcpy(objects->ancestors, head->ancestors, sizeof objects->ancestors);
}

static const struct home *home_of(const struct objects *objects, uint64_t number)
{
    for (uint32_t i = 0; i < objects->ancestor_count; i++) {
        if (number_epoch(number) <= objects->ancestors[i].last_epoch)
            return &objects->ancestors[i].home;
    }
    return &objects->home;
}

struct store_path objects_path(const struct objects *objects, uint64_t number)
{
    return numbered_path(home_of(objects, number), number);
}

enum status objects_missing(const struct objects *objects, uint64_t number, struct error *error)
{
    return error_set(error, STATUS_NOT_FOUND, "the object %s is missing",
                     objects_path(objects, number).chars);
}

enum status objects_read(const struct objects *objects, uint64_t number, uint64_t offset,
                         size_t length, void *out, struct error *error)
{
    enum status status =
        objects->store->get_range(objects->store, objects_path(objects, number).chars, offset,
                                  length, objects->is_impatient, out, error);
    return status == STATUS_NOT_FOUND ? objects_missing(objects, number, error) : status;
}

enum status objects_verify(const struct objects *objects, struct location location,
                           const void *data, struct error *error)
{
    if (checksum_crc32c(0, data, location.length) == location.crc)
        return STATUS_OK;
    return error_set(
        error, STATUS_CORRUPT,
        "the object %s is damaged: the %" PRIu32 " bytes at %" PRIu32 " fail their checksum",
        objects_path(objects, location.object).chars, location.length, location.offset);
}

static enum status read_end(const struct objects *objects, uint64_t number, uint64_t size,
                            size_t length, struct slice *end, struct error *error)
{
    slice_unref(end);
    *end = slice_new(length);
    return objects_read(objects, number, size - length, length, end->data, error);
}

enum status objects_read_index(const struct objects *objects, uint64_t number, uint64_t size,
                               struct pack_index *index, struct error *error)
{
    __attribute__((cleanup(slice_unref))) struct slice end = {0};

    *index = (struct pack_index){0};
    if (size >= PACK_TRAILER_BYTES && size <= PACK_MAX_BYTES) {
        TRY(read_end(objects, number, size, MIN(size, size / INDEX_GUESS_SHARE + INDEX_GUESS_BYTES),
                     &end, error));
        size_t needed = pack_index_bytes(bytes_of(end.data, end.length));
        if (needed > end.length && needed <= size)
            TRY(read_end(objects, number, size, needed, &end, error));
    }
    if (pack_parse(bytes_of(end.data, end.length), size, &index->trailer, &index->records,
                   &index->count) &&
        index->trailer.number == number &&
        id_equal(&index->trailer.volume, &home_of(objects, number)->id))
        return STATUS_OK;
    return error_set(error, STATUS_CORRUPT, "the object %s is damaged: its index is not valid",
                     objects_path(objects, number).chars);
}

enum status objects_put(const struct objects *objects, uint64_t number, struct bytes body,
                        struct error *error)
{
    return objects->store->put(objects->store, objects_path(objects, number).chars, body, NULL,
                               error);
}

enum status objects_remove(const struct objects *objects, const uint64_t *numbers, size_t count,
                           struct error *error)
{
    struct store_path *paths = xcalloc(MIN(count, STORE_MAX_BATCH) + 1, sizeof *paths);
    enum status status = STATUS_OK;

    for (size_t done = 0; done < count && status == STATUS_OK; done += STORE_MAX_BATCH) {
        size_t batch = MIN(count - done, STORE_MAX_BATCH);
        for (size_t i = 0; i < batch; i++)
            paths[i] = numbered_path(&objects->home, numbers[done + i]);
        status = objects->store->remove(objects->store, paths, batch, error);
    }
    free(paths);
    return status;
}

enum status objects_list(const struct objects *objects, uint64_t first, uint64_t end,
                         struct sized_object **found, size_t *count, struct error *error)
{
    const struct home *home = home_of(objects, first);
    const struct store_path prefix = kind_prefix(home, number_kind(first));
    struct store_path after = numbered_path(home, first - 1);

    for (bool has_more = true; has_more;) {
        struct store_page page = {0};
        TRY(objects->store->list(objects->store, prefix.chars, after.chars, &page, error));
        has_more = page.has_more && page.count > 0;
        for (size_t i = 0; i < page.count; i++) {
            struct id id;
            uint64_t number;
            after = page.objects[i].path;
            if (!numbered_path_parse(&home->name, after.chars, &id, &number))
                continue;
            if (number < end)
                *ARRAY_PUSH(*found, *count) = (struct sized_object){number, page.objects[i].size};
            has_more &= number + 1 < end;
        }
        free(page.objects);
        if (*count > MAX_LISTED_OBJECTS)
            return error_set(error, STATUS_INVALID, "%s has far more objects than a volume makes",
                             prefix.chars);
    }
    return STATUS_OK;
}

/* The reading runs on the store's loop. The thread posts one task at a time, and waits for it. */
#include "repaird/replication/source.h"

#include <semaphore.h>

#include "common/base/util.h"
#include "common/stripe/body/object_reader.h"

struct source {
    struct store *store;
    struct source_range range;
    struct content_ref content;
    struct content_map map;

    struct task task;
    sem_t answered;
    struct object_reader *reader; /* one of these two */
    struct download *download;
    bool is_running;
    uint64_t received;

    enum status status;
    struct slice data;
    size_t taken;
};

static bool has_same_body(const Object__Record *a, const Object__Record *b, bool is_stored_form)
{
    return a->size == b->size && a->part_count == b->part_count &&
           bytes_compare(record_bytes(a->md5), record_bytes(b->md5)) == 0 &&
           (!is_stored_form || a->packed_size == b->packed_size);
}

/* The version is found again, since a job may have given it another content. */
static enum status load(struct db *db, void *arg)
{
    struct source *source = arg;
    const struct source_range *range = &source->range;
    const struct bucket bucket = {.id = range->version->content.bucket,
                                  .versioning = VERSIONING_ENABLED};
    struct version now = {0};
    enum status status =
        version_find(db, &bucket, range->key, version_id(range->version).chars, &now);

    if (status == STATUS_NOT_FOUND ||
        (status == STATUS_OK &&
         !has_same_body(now.record, range->version->record, range->is_stored_form)))
        status = STATUS_STALE;
    source->content = now.content;
    object_reader_free(source->reader);
    source->reader = NULL;
    if (status == STATUS_OK && range->is_stored_form)
        status = content_map_load(db, &now.content, range->offset, range->length, &source->map);
    else if (status == STATUS_OK)
        status = object_reader_load(db, &source->reader, &now.content, now.record, range->offset,
                                    range->length);
    version_free(&now);
    return status;
}

static void end_reading(void *arg)
{
    struct source *source = arg;

    object_reader_free(source->reader);
    if (source->download)
        download_end(source->download);
    source->reader = NULL;
    source->download = NULL;
    source->is_running = false;
}

static void on_data(enum status status, struct slice data, void *arg)
{
    struct source *source = arg;

    source->status = status;
    source->data = slice_ref(data);
    source->received += data.length;
    if (status != STATUS_OK || source->received == source->range.length)
        end_reading(source);
    sem_post(&source->answered);
}

static void ask_for_more(struct task *task)
{
    struct source *source = CONTAINER_OF(task, struct source, task);

    if (!source->is_running && source->reader)
        object_reader_start(source->reader, source->store, NULL, NULL, on_data, source);
    else if (!source->is_running)
        source->download =
            download_begin(source->store, NULL, &source->content, &source->map,
                           source->range.offset, source->range.length, on_data, source);
    source->is_running = true;
    if (source->reader)
        object_reader_next(source->reader);
    else
        download_next(source->download);
}

static enum status fetch(struct source *source)
{
    slice_unref(&source->data);
    source->taken = 0;
    source->task.run = ask_for_more;
    loop_post(store_loop(source->store), &source->task);
    while (sem_wait(&source->answered) != 0) {
    }
    return source->status;
}

static struct source *source_new(const struct source_range *range)
{
    struct source *source = xcalloc(1, sizeof *source);

    source->range = *range;
    sem_init(&source->answered, 0, 0);
    return source;
}

enum status source_load(struct db *db, const struct version *version, struct source **source)
{
    source_close(*source);
    *source = source_new(&(struct source_range){.length = version->record->size});
    return object_reader_load(db, &(*source)->reader, &version->content, version->record, 0,
                              version->record->size);
}

enum status source_start(struct store *store, struct source *source)
{
    source->store = store;
    return fetch(source);
}

enum status source_open(struct store *store, const struct source_range *range,
                        struct source **source)
{
    *source = source_new(range);
    TRY(catalog_read_wait_repeatable(cluster_catalog(store_cluster(store)), load, *source));
    return source_start(store, *source);
}

enum status source_read(struct source *source, size_t limit, struct bytes *data)
{
    TRY(source->status);
    if (source->taken == source->data.length) {
        if (source->received == source->range.length)
            return STATUS_INVALID;
        TRY(fetch(source));
    }
    *data = bytes_of(source->data.data + source->taken,
                     MIN(limit, source->data.length - source->taken));
    source->taken += data->length;
    return STATUS_OK;
}

void source_close(struct source *source)
{
    if (!source)
        return;
    if (source->is_running)
        loop_call(store_loop(source->store), end_reading, source);
    else
        end_reading(source);
    slice_unref(&source->data);
    content_map_free(&source->map);
    sem_destroy(&source->answered);
    free(source);
}

#include "tests/volume/store.h"

#include <inttypes.h>
#include <stdio.h>

#include "common/base/util.h"
#include "common/codec/checksum.h"
#include "tests/volume/fibers.h"

struct object {
    struct store_path path;
    uint8_t *data;
    size_t size;
};

/* A PUT, or with no `data` a DELETE. */
struct mutation {
    struct object object;
    bool is_conditional;
    struct etag expected;
    uint64_t due_ms;
};

static struct {
    struct object **objects; /* by path */
    size_t count;
    uint64_t bytes;
    uint64_t quota;
    struct mutation *late;
    size_t late_count;
} bucket;

static size_t seek(const char *path)
{
    size_t low = 0;
    for (size_t high = bucket.count; low < high;) {
        size_t middle = (low + high) / 2;
        if (strcmp(bucket.objects[middle]->path.chars, path) < 0)
            low = middle + 1;
        else
            high = middle;
    }
    return low;
}

static struct object *find(const char *path)
{
    size_t index = seek(path);
    return index < bucket.count && strcmp(bucket.objects[index]->path.chars, path) == 0
               ? bucket.objects[index]
               : NULL;
}

static bool is_under(size_t index, const char *prefix)
{
    return index < bucket.count &&
           strncmp(bucket.objects[index]->path.chars, prefix, strlen(prefix)) == 0;
}

/* As S3's, it depends only on the content. */
static struct etag etag_of(const struct object *object)
{
    struct etag etag = {0};
    if (object)
        snprintf(etag.chars, sizeof etag.chars, "%" PRIx64,
                 checksum_fragment(0, object->data, object->size));
    return etag;
}

static enum status mutate(const struct mutation *mutation)
{
    const struct object *wanted = &mutation->object;
    struct object *old = find(wanted->path.chars);
    size_t old_size = old ? old->size : 0;
    size_t index = seek(wanted->path.chars);

    if (mutation->is_conditional && (old || wanted->data) &&
        strcmp(etag_of(old).chars, mutation->expected.chars) != 0)
        return STATUS_CONFLICT;
    if (old && wanted->data && !mutation->is_conditional &&
        (old->size != wanted->size || memcmp(old->data, wanted->data, old->size) != 0) &&
        !expects_damage)
        fail("%s is given other bytes", wanted->path.chars);
    if (bucket.quota && wanted->size > old_size &&
        bucket.bytes + wanted->size - old_size > bucket.quota)
        return STATUS_NO_SPACE;

    trace("%s %s", wanted->data ? "PUT" : "DELETE", wanted->path.chars);
    bucket.bytes += wanted->size - old_size;
    if (old) {
        free(old->data);
        free(old);
        memmove(&bucket.objects[index], &bucket.objects[index + 1],
                (--bucket.count - index) * sizeof(void *));
    }
    if (wanted->data) {
        bucket.objects = array_grow(bucket.objects, bucket.count, sizeof(void *));
        memmove(&bucket.objects[index + 1], &bucket.objects[index],
                (bucket.count++ - index) * sizeof(void *));
        bucket.objects[index] = xmemdup(wanted, sizeof *wanted);
        bucket.objects[index]->data = xmemdup(wanted->data, wanted->size);
    }
    return STATUS_OK;
}

static void run_late(uint64_t until_ms)
{
    for (size_t i = 0; i < bucket.late_count;) {
        if (bucket.late[i].due_ms > until_ms) {
            i++;
            continue;
        }
        mutate(&bucket.late[i]);
        free(bucket.late[i].object.data);
        bucket.late[i] = bucket.late[--bucket.late_count];
    }
}

static void travel(const struct client *client)
{
    fiber_sleep_ms(client->fault_percent && chance(2) ? roll(400) : roll(4));
    while (fibers_now_ms() < client->frozen_until_ms)
        fiber_sleep_ms(MIN(client->frozen_until_ms - fibers_now_ms(), 5000));
    run_late(fibers_now_ms());
}

static enum status lose(struct error *error)
{
    return error_set(error, STATUS_UNAVAILABLE, "the store does not answer");
}

static enum status begin_read(struct object_store *store, struct error *error)
{
    const struct client *client = CONTAINER_OF(store, struct client, store);

    travel(client);
    return client->is_dead || chance(client->fault_percent / 4) ? lose(error) : STATUS_OK;
}

static enum status end_call(struct object_store *store, const char *path, enum status status,
                            struct error *error)
{
    travel(CONTAINER_OF(store, struct client, store));
    return status == STATUS_OK ? status
                               : error_set(error, status, "%s: %s", path, status_text(status));
}

static void postpone(const struct mutation *mutation)
{
    /* One that would make a head may outlive the volume, and would then make an empty one again. */
    if (mutation->is_conditional && !mutation->expected.chars[0])
        return;
    struct mutation *late = ARRAY_PUSH(bucket.late, bucket.late_count);
    *late = *mutation;
    late->due_ms = fibers_now_ms() + roll(chance(50) ? 50 : 20000);
    if (mutation->object.data)
        late->object.data = xmemdup(mutation->object.data, mutation->object.size);
}

static enum status change(struct object_store *store, const char *path, struct bytes body,
                          const struct etag *expected, struct error *error)
{
    const struct client *client = CONTAINER_OF(store, struct client, store);
    struct mutation mutation = {.object = {.data = (uint8_t *)body.data, .size = body.length},
                                .is_conditional = expected != NULL};

    string_copy(mutation.object.path.chars, STORE_PATH_SIZE, path);
    if (expected)
        mutation.expected = *expected;
    bool was_dead = client->is_dead;
    travel(client);
    if (was_dead)
        return lose(error);

    if (client->is_dead || chance(client->fault_percent)) {
        /* The first attempt is lost, happens unseen, or happens late. The store may then try again.
         */
        uint64_t fate = roll(3);
        if (fate == 1)
            mutate(&mutation);
        if (fate == 2)
            postpone(&mutation);
        travel(client);
        if (client->is_dead || chance(40))
            return lose(error);
    }
    return end_call(store, path, mutate(&mutation), error);
}

static enum status get(struct object_store *store, const char *path, size_t max_bytes,
                       struct text *out, struct etag *etag, struct error *error)
{
    TRY(begin_read(store, error));
    const struct object *object = find(path);
    if (object && object->size <= max_bytes && strcmp(etag_of(object).chars, etag->chars) != 0) {
        text_append(out, object->data, object->size);
        *etag = etag_of(object);
    }
    return end_call(store, path, object ? STATUS_OK : STATUS_NOT_FOUND, error);
}

static enum status get_range(struct object_store *store, const char *path, uint64_t offset,
                             size_t length, bool is_impatient, void *out, struct error *error)
{
    (void)is_impatient;
    TRY(begin_read(store, error));
    const struct object *object = find(path);
    if (!object || offset + length > object->size)
        return end_call(store, path, object ? STATUS_CORRUPT : STATUS_NOT_FOUND, error);
    memcpy(out, object->data + offset, length);
    return end_call(store, path, STATUS_OK, error);
}

static enum status put(struct object_store *store, const char *path, struct bytes body,
                       const struct etag *expected, struct error *error)
{
    enum status status = change(store, path, body, expected, error);

    if (expected)
        CONTAINER_OF(store, struct client, store)->has_doubtful_head = status != STATUS_OK;
    return status;
}

static enum status remove_if(struct object_store *store, const char *path,
                             const struct etag *expected, struct error *error)
{
    return change(store, path, (struct bytes){0}, expected, error);
}

static enum status remove_all(struct object_store *store, const struct store_path *paths,
                              size_t count, struct error *error)
{
    const struct client *client = CONTAINER_OF(store, struct client, store);

    TRY(remove_if(store, paths[0].chars, NULL, error));
    for (size_t i = 1; i < count; i++) {
        if (client->is_dead || chance(client->fault_percent / 4))
            return lose(error);
        mutate(&(struct mutation){.object.path = paths[i]});
    }
    return STATUS_OK;
}

static enum status list(struct object_store *store, const char *prefix, const char *after,
                        struct store_page *page, struct error *error)
{
    TRY(begin_read(store, error));
    size_t max_count = chance(50) ? 1 + roll(8) : STORE_MAX_BATCH;
    size_t index = strcmp(after, prefix) < 0 ? seek(prefix) : seek(after) + (find(after) != NULL);

    *page = (struct store_page){0};
    for (; is_under(index, prefix) && page->count < max_count; index++)
        *ARRAY_PUSH(page->objects, page->count) =
            (struct listed_object){bucket.objects[index]->path, bucket.objects[index]->size};
    page->has_more = is_under(index, prefix);
    return end_call(store, prefix, STATUS_OK, error);
}

struct client client_new(unsigned fault_percent)
{
    return (struct client){.store = {get, get_range, put, remove_all, remove_if, list},
                           .fault_percent = fault_percent};
}

void store_settle(void)
{
    run_late(UINT64_MAX);
}

void store_reset(void)
{
    store_settle();
    while (bucket.count > 0)
        mutate(&(struct mutation){.object.path = bucket.objects[bucket.count - 1]->path});
    bucket.quota = 0;
}

void store_set_quota(uint64_t bytes)
{
    trace("the quota is %" PRIu64 ", with %" PRIu64 " in use", bytes, bucket.bytes);
    bucket.quota = bytes;
}

uint64_t store_bytes(const char *prefix)
{
    uint64_t bytes = 0;
    for (size_t index = seek(prefix); is_under(index, prefix); index++)
        bytes += bucket.objects[index]->size;
    return bytes;
}

struct store_path store_damage(const char *prefix)
{
    size_t first = seek(prefix);
    size_t count = 0;

    while (is_under(first + count, prefix))
        count++;
    struct object *object = bucket.objects[first + roll(count)];
    const struct store_path path = object->path;
    size_t at = roll(object->size);

    if (chance(33)) {
        mutate(&(struct mutation){.object.path = path});
    } else if (chance(50)) {
        object->data[at] ^= (uint8_t)(1 + roll(255));
    } else {
        bucket.bytes -= object->size - at;
        object->size = at;
    }
    return path;
}

#include "volume/log/manage.h"

#include <inttypes.h>

#include "common/base/clock.h"
#include "common/base/telemetry/log.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "volume/log/sweep.h"
#include "volume/log/tail.h"
#include "volume/log/writer.h"

enum {
    MAX_DELETE_TRIES = 100,
    SHRINK_STEP_BYTES = 1 << 30
};

/* The argument of this file's changes to a head. */
struct order {
    struct object_store *store;
    const struct volume_name *name;
    uint64_t size;
    const char *snapshot;
    uint64_t snapshot_id;
    struct home clone;
    struct volume *open;
};

static enum status carry_out(struct order *order, head_change *change, struct error *error)
{
    SCOPED_HEAD head = {0};
    return head_update(order->store, order->name, change, order, &head, error);
}

static enum status check_size(uint64_t size, struct error *error)
{
    if (size == 0 || size > VOLUME_MAX_BYTES || size % VOLUME_SECTOR_BYTES != 0)
        return error_set(error, STATUS_INVALID,
                         "a volume cannot have %" PRIu64 " bytes: give a multiple of %d, up to %s",
                         size, VOLUME_SECTOR_BYTES, format_size(VOLUME_MAX_BYTES).chars);
    return STATUS_OK;
}

static struct head new_head(void)
{
    return (struct head){.id = id_random(), .revision = 1, .created_ms = (uint64_t)clock_wall_ms()};
}

enum status volume_create(struct object_store *store, const struct volume_name *name, uint64_t size,
                          struct error *error)
{
    struct head head = new_head();

    TRY(check_size(size, error));
    head.is_ready = true;
    head.moment.size = size;
    return head_create(store, name, &head, error);
}

static enum status grow(struct head *head, void *arg, struct error *error)
{
    const struct order *order = arg;

    if (order->size < head->moment.size)
        return error_set(error, STATUS_CONFLICT,
                         "%s has %s, so that would cut off its end. If that is meant, add --shrink",
                         volume_name_text(order->name).chars, format_size(head->moment.size).chars);
    head->moment.size = order->size;
    return STATUS_OK;
}

enum status volume_grow(struct object_store *store, const struct volume_name *name, uint64_t size,
                        struct error *error)
{
    TRY(check_size(size, error));
    return carry_out(&(struct order){store, name, .size = size}, grow, error);
}

static enum status shrink(struct head *head, void *arg, struct error *error)
{
    const struct order *order = arg;

    TRY(state_check_head(order->open, head, error));
    head->moment.size = order->size;
    return STATUS_OK;
}

/* The end is trimmed first, so that it reads as zeros if the volume grows again. */
static enum status trim_and_shrink(struct order *order, struct error *error)
{
    uint64_t old_size = volume_size(order->open);

    for (uint64_t offset = order->size, end; offset < old_size; offset = end) {
        end = MIN(round_up(offset + 1, SHRINK_STEP_BYTES), old_size);
        TRY(volume_trim(order->open, offset, (uint32_t)(end - offset), error));
    }
    TRY(volume_flush(order->open, error));
    return carry_out(order, shrink, error);
}

enum status volume_shrink(struct object_store *store, const struct volume_options *options,
                          uint64_t size, struct error *error)
{
    struct order order = {store, &options->name, .size = size};
    SCOPED_HEAD head = {0};
    struct error ignored;

    TRY(check_size(size, error));
    TRY(head_read(store, &options->name, &head, &(struct etag){0}, error));
    if (size >= head.moment.size)
        return volume_grow(store, &options->name, size, error);
    TRY(writer_check_free(&options->name, &head, &options->writer, "Stop that server first",
                          error));

    TRY(volume_open(store, options, &order.open, error));
    volume_start(order.open);
    enum status status = trim_and_shrink(&order, error);
    volume_stop(order.open, &ignored);
    volume_free(order.open);
    return status;
}

static enum status add_snapshot(struct head *head, void *arg, struct error *error)
{
    const struct order *order = arg;
    const struct store_path name = volume_name_text(order->name);
    const struct snapshot *existing = head_find_snapshot(head, order->snapshot);

    if (existing && existing->id == order->snapshot_id)
        return STATUS_OK;
    if (existing)
        return error_set(error, STATUS_EXISTS, "%s has a snapshot %s already", name.chars,
                         order->snapshot);
    if (!head->is_ready)
        return error_set(error, STATUS_CONFLICT, "the clone %s was never finished", name.chars);
    if (head->snapshot_count == MAX_SNAPSHOTS)
        return error_set(error, STATUS_CONFLICT, "%s has %d snapshots, the most it can; delete one",
                         name.chars, MAX_SNAPSHOTS);

    struct snapshot snapshot = {
        .id = order->snapshot_id, .created_ms = (uint64_t)clock_wall_ms(), .moment = head->moment};
    struct objects objects;
    string_copy(snapshot.name, sizeof snapshot.name, order->snapshot);
    objects_init(&objects, order->store, order->name, head);

    /* If a checkpoint has let the writer delete part of this log, the head is no longer this one.
     */
    enum status status = tail_close(&objects, head, false, &snapshot.moment, error);
    TRY(is_damage(status) ? STATUS_REPEAT : status);
    *ARRAY_PUSH(head->snapshots, head->snapshot_count) = snapshot;
    return STATUS_OK;
}

enum status volume_snapshot(struct object_store *store, const struct volume_name *name,
                            const char *snapshot, struct error *error)
{
    struct order order = {store, name, .snapshot = snapshot, .snapshot_id = random_u64() | 1};

    TRY(name_check(snapshot, "snapshot", error));
    return carry_out(&order, add_snapshot, error);
}

enum status volume_clone_exists(struct object_store *store, const struct clone *clone, bool *exists,
                                struct error *error)
{
    SCOPED_HEAD head = {0};
    enum status status = head_read(store, &clone->home.name, &head, &(struct etag){0}, error);

    *exists = status == STATUS_OK && id_equal(&head.id, &clone->home.id);
    return status == STATUS_NOT_FOUND ? STATUS_OK : status;
}

/* Fails if the snapshot, or with NULL any snapshot, has a clone. A clone's head is made before its
 * parent knows of it, so one without a head is gone for good, and is dropped from the list. */
static enum status require_no_clones(const struct order *order, struct head *head,
                                     const struct snapshot *snapshot, struct error *error)
{
    uint32_t kept = 0;

    for (uint32_t i = 0; i < head->clone_count; i++) {
        const struct clone *clone = &head->clones[i];
        bool exists;

        if (snapshot && clone->snapshot_id != snapshot->id) {
            head->clones[kept++] = *clone;
            continue;
        }
        TRY(volume_clone_exists(order->store, clone, &exists, error));
        if (exists)
            return error_set(
                error, STATUS_CONFLICT, "the clone %s depends on %s%s%s; delete it first",
                volume_name_text(&clone->home.name).chars, volume_name_text(order->name).chars,
                snapshot ? "@" : "", snapshot ? snapshot->name : "");
    }
    head->clone_count = kept;
    return STATUS_OK;
}

static enum status no_snapshot(const struct order *order, struct error *error)
{
    return error_set(error, STATUS_NOT_FOUND, "%s has no snapshot %s",
                     volume_name_text(order->name).chars, order->snapshot);
}

static enum status remove_snapshot(struct head *head, void *arg, struct error *error)
{
    struct order *order = arg;
    struct snapshot *snapshot = head_find_snapshot(head, order->snapshot);

    if (order->snapshot_id && (!snapshot || snapshot->id != order->snapshot_id))
        return STATUS_OK;
    if (!snapshot)
        return no_snapshot(order, error);
    order->snapshot_id = snapshot->id;
    TRY(require_no_clones(order, head, snapshot, error));
    head->snapshot_count--;
    memmove(snapshot, snapshot + 1,
            (size_t)(head->snapshots + head->snapshot_count - snapshot) * sizeof *snapshot);
    return STATUS_OK;
}

enum status volume_delete_snapshot(struct object_store *store, const struct volume_name *name,
                                   const char *snapshot, struct error *error)
{
    struct order order = {store, name, .snapshot = snapshot};
    SCOPED_HEAD head = {0};

    TRY(head_update(store, name, remove_snapshot, &order, &head, error));

    /* A writer deletes what only this snapshot needed, but there may be none for a long time. */
    struct objects objects;
    struct usage usage = {0};
    uint64_t freed = 0;
    objects_init(&objects, store, name, &head);
    enum status status = usage_load(&usage, &objects, &head, error);
    if (status == STATUS_OK)
        status = usage_delete_dead(&usage, &objects, &head, &freed, error);
    usage_free(&usage);
    if (status != STATUS_OK && !head.writer.token)
        log_warning("the snapshot's space is freed when the volume is next served: %s",
                    error->message);
    return STATUS_OK;
}

static struct clone *find_clone(const struct head *head, const struct id *id)
{
    for (uint32_t i = 0; i < head->clone_count; i++) {
        if (id_equal(&head->clones[i].home.id, id))
            return &head->clones[i];
    }
    return NULL;
}

static enum status add_clone(struct head *head, void *arg, struct error *error)
{
    const struct order *order = arg;
    const struct snapshot *snapshot = head_find_snapshot(head, order->snapshot);

    if (!snapshot || snapshot->id != order->snapshot_id)
        return no_snapshot(order, error);
    if (find_clone(head, &order->clone.id))
        return STATUS_OK;
    if (head->clone_count == MAX_CLONES)
        return error_set(error, STATUS_CONFLICT, "%s has %d clones, the most it can",
                         volume_name_text(order->name).chars, MAX_CLONES);
    *ARRAY_PUSH(head->clones, head->clone_count) = (struct clone){snapshot->id, order->clone};
    return STATUS_OK;
}

static enum status remove_clone(struct head *head, void *arg, struct error *error)
{
    struct clone *clone = find_clone(head, &((const struct order *)arg)->clone.id);

    (void)error;
    if (clone)
        *clone = head->clones[--head->clone_count];
    return STATUS_OK;
}

static enum status make_ready(struct head *head, void *arg, struct error *error)
{
    const struct order *order = arg;

    if (!id_equal(&head->id, &order->clone.id))
        return error_set(error, STATUS_CONFLICT, "%s was deleted while it was being made",
                         volume_name_text(order->name).chars);
    head->is_ready = true;
    return STATUS_OK;
}

static enum status plan_clone(struct order *order, struct head *child, struct error *error)
{
    SCOPED_HEAD parent = {0};

    TRY(head_read(order->store, order->name, &parent, &(struct etag){0}, error));
    const struct snapshot *snapshot = head_find_snapshot(&parent, order->snapshot);
    if (!snapshot)
        return no_snapshot(order, error);
    if (parent.ancestor_count == MAX_ANCESTORS)
        return error_set(error, STATUS_CONFLICT,
                         "%s is the last of %d clones in a row; copy it into a new volume instead",
                         volume_name_text(order->name).chars, MAX_ANCESTORS);

    order->snapshot_id = snapshot->id;
    child->epoch = parent.epoch;
    child->moment = snapshot->moment;
    child->ancestor_count = parent.ancestor_count + 1;
    memcpy(child->ancestors, parent.ancestors, sizeof child->ancestors);
    struct ancestor *last = &child->ancestors[parent.ancestor_count];
    *last = (struct ancestor){.home = {*order->name, parent.id}, .last_epoch = parent.epoch};
    string_copy(last->snapshot, sizeof last->snapshot, snapshot->name);
    return STATUS_OK;
}

/* Deletes the head if it is still of this volume, and not ready. */
static void abandon_clone(struct object_store *store, const struct home *clone)
{
    SCOPED_HEAD head = {0};
    struct etag etag = {0};
    struct error ignored;

    if (head_read(store, &clone->name, &head, &etag, &ignored) == STATUS_OK &&
        id_equal(&head.id, &clone->id) && !head.is_ready)
        store->remove_if(store, head_path(&clone->name).chars, &etag, &ignored);
}

/* The clone cannot be used until its parent's head lists it, which keeps the snapshot. */
enum status volume_clone(struct object_store *store, const struct volume_name *parent,
                         const char *snapshot, const struct volume_name *name, struct error *error)
{
    struct head child = new_head();
    struct order order = {store, parent, .snapshot = snapshot, .clone = {*name, child.id}};

    TRY(plan_clone(&order, &child, error));
    TRY(head_create(store, name, &child, error));
    enum status status = carry_out(&order, add_clone, error);
    order.name = name;
    if (status == STATUS_OK)
        status = carry_out(&order, make_ready, error);
    if (status != STATUS_OK)
        abandon_clone(store, &order.clone);
    return status;
}

static enum status check_deletable(const struct order *order, struct head *head,
                                   const struct writer *self, bool is_forced, struct error *error)
{
    TRY(require_no_clones(order, head, NULL, error));
    if (is_forced)
        return STATUS_OK;
    TRY(writer_check_free(order->name, head, self, "Stop that server, or add --force", error));
    if (head->snapshot_count > 0)
        return error_set(error, STATUS_CONFLICT,
                         "%s has snapshots, such as %s. Delete them first, or add --force",
                         volume_name_text(order->name).chars, head->snapshots[0].name);
    return STATUS_OK;
}

/* Leaves the deleted head in `head`. */
static enum status delete_head(const struct order *order, const struct writer *self, bool is_forced,
                               struct head *head, struct error *error)
{
    struct etag etag = {0};

    TRY(head_read(order->store, order->name, head, &etag, error));
    const struct id id = head->id;
    for (unsigned tries = 0; tries < MAX_DELETE_TRIES; tries++) {
        TRY(check_deletable(order, head, self, is_forced, error));
        enum status status =
            order->store->remove_if(order->store, head_path(order->name).chars, &etag, error);
        if (status != STATUS_CONFLICT)
            return status;

        etag = (struct etag){0};
        status = head_read(order->store, order->name, head, &etag, error);
        if (status == STATUS_NOT_FOUND)
            return STATUS_OK;
        TRY(status);
        if (!id_equal(&head->id, &id)) {
            head_free(head);
            return STATUS_OK;
        }
    }
    return error_set(error, STATUS_BUSY, "%s keeps changing; try again",
                     head_path(order->name).chars);
}

/* The head goes first. That fences the writer, and needs no free space. */
enum status volume_delete(struct object_store *store, const struct volume_name *name,
                          const struct writer *self, bool is_forced, struct error *error)
{
    struct order order = {.store = store, .name = name};
    SCOPED_HEAD head = {0};
    struct error cause;
    uint64_t deleted = 0;

    enum status found = delete_head(&order, self, is_forced, &head, error);
    if (found != STATUS_OK && found != STATUS_NOT_FOUND)
        return found;
    enum status status = sweep_deleted(store, name, &deleted, &cause);
    if (found == STATUS_NOT_FOUND && deleted == 0)
        return found;
    if (status != STATUS_OK)
        return error_set(error, status,
                         "%s is deleted, but not all its objects; delete it again. %s",
                         volume_name_text(name).chars, cause.message);

    /* This only tidies up, so it may fail. */
    if (head.ancestor_count > 0) {
        order.name = &head.ancestors[head.ancestor_count - 1].home.name;
        order.clone.id = head.id;
        carry_out(&order, remove_clone, &cause);
    }
    return STATUS_OK;
}

/* A volume's objects in the store: its head, and the others by number. Errors name the object. */
#pragma once

#include "volume/format/head.h"
#include "volume/format/pack.h"

/* STATUS_NOT_FOUND if there is no such volume. If `etag` is the head's already, `head` is left as
 * it is; pass an empty one to have it read. */
enum status head_read(struct object_store *store, const struct volume_name *name, struct head *head,
                      struct etag *etag, struct error *error);

/* Makes its change in `head`. It may be called again with a newer head, which may already have the
 * change, and must then leave it as it is. STATUS_REPEAT asks for a newer head, and stands for
 * STATUS_CORRUPT if there is none. */
typedef enum status head_change(struct head *head, void *arg, struct error *error);

/* Reads, changes and writes the head until no other change comes between. Leaves it in `head`. */
enum status head_update(struct object_store *store, const struct volume_name *name,
                        head_change *change, void *arg, struct head *head, struct error *error);

/* STATUS_EXISTS if another volume has the name. */
enum status head_create(struct object_store *store, const struct volume_name *name,
                        const struct head *head, struct error *error);

struct objects {
    struct object_store *store;
    bool is_impatient; /* in its reads */
    struct home home;
    uint32_t inherited_epoch;
    uint32_t ancestor_count;
    struct ancestor ancestors[MAX_ANCESTORS];
};

void objects_init(struct objects *objects, struct object_store *store,
                  const struct volume_name *name, const struct head *head);

static inline bool objects_own(const struct objects *objects, uint64_t number)
{
    return number_epoch(number) > objects->inherited_epoch;
}

struct store_path objects_path(const struct objects *objects, uint64_t number);

/* Whether a status of the functions below means that the object is missing or damaged. */
static inline bool is_damage(enum status status)
{
    return status == STATUS_NOT_FOUND || status == STATUS_CORRUPT;
}

enum status objects_missing(const struct objects *objects, uint64_t number, struct error *error);

/* Checks nothing. */
enum status objects_read(const struct objects *objects, uint64_t number, uint64_t offset,
                         size_t length, void *out, struct error *error);

/* Checks `data`, which was read from `location`, against its checksum. */
enum status objects_verify(const struct objects *objects, struct location location,
                           const void *data, struct error *error);

struct pack_index {
    struct pack_trailer trailer;
    struct pack_record *records; /* the caller frees it, whatever happens */
    size_t count;
};

enum status objects_read_index(const struct objects *objects, uint64_t number, uint64_t size,
                               struct pack_index *index, struct error *error);

enum status objects_put(const struct objects *objects, uint64_t number, struct bytes body,
                        struct error *error);
enum status objects_remove(const struct objects *objects, const uint64_t *numbers, size_t count,
                           struct error *error);

struct sized_object {
    uint64_t number;
    uint64_t size;
};

/* Appends the objects of one kind whose numbers are from `first` up to, but not including, `end`.
 * They are all of one home. */
enum status objects_list(const struct objects *objects, uint64_t first, uint64_t end,
                         struct sized_object **found, size_t *count, struct error *error);

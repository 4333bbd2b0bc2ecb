/* Makes, resizes and deletes volumes, snapshots and clones. Any process may call these beside the
 * writer, since each change is one conditional write of a head. */
#pragma once

#include "volume/log/volume.h"

enum status volume_create(struct object_store *store, const struct volume_name *name, uint64_t size,
                          struct error *error);

/* STATUS_CONFLICT if the volume is larger. */
enum status volume_grow(struct object_store *store, const struct volume_name *name, uint64_t size,
                        struct error *error);

/* Discards what lies beyond `size`. It must be the writer meanwhile, so it opens the volume. */
enum status volume_shrink(struct object_store *store, const struct volume_options *options,
                          uint64_t size, struct error *error);

/* Refuses a volume that has clones, and unless `is_forced`, one with a writer or snapshots. It also
 * finishes a deletion that was cut short. */
enum status volume_delete(struct object_store *store, const struct volume_name *name,
                          const struct writer *self, bool is_forced, struct error *error);

/* It has at least what was flushed before the call. */
enum status volume_snapshot(struct object_store *store, const struct volume_name *name,
                            const char *snapshot, struct error *error);

/* Refuses one that has clones. */
enum status volume_delete_snapshot(struct object_store *store, const struct volume_name *name,
                                   const char *snapshot, struct error *error);

enum status volume_clone(struct object_store *store, const struct volume_name *parent,
                         const char *snapshot, const struct volume_name *name, struct error *error);

/* Whether the volume that `clone` stands for is still there. */
enum status volume_clone_exists(struct object_store *store, const struct clone *clone, bool *exists,
                                struct error *error);

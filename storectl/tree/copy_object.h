/* Copies or moves one object within the cluster. No byte of it passes through storectl. */
#pragma once

#include "storectl/client/remote.h"

struct copy_options {
    const char *version;       /* of the source; NULL for the latest */
    const char *storage_class; /* NULL for the source's */
    uint64_t part_bytes;       /* a larger object is copied in parts */
    bool moves;
};

/* The copy keeps the source's metadata, tags, class and encryption. A move deletes the source only
 * if it is still what was copied. Any thread may call it, with a client of its own. */
enum status copy_object(struct client *client, const struct object_name *source,
                        const struct object_name *target, const struct copy_options *options,
                        uint64_t *bytes, struct error *error);

/* For the object `FOLDER/`, where the target has no name for it. A move deletes an empty one. One
 * that holds data is an error, and stays. */
enum status drop_folder_object(struct client *client, const struct object_name *source,
                               const struct copy_options *options, struct error *error);

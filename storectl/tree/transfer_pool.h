/* Threads that move the files of a tree, several at a time. A file that fails is reported, and the
 * others go on. */
#pragma once

#include "storectl/client/listing.h"
#include "storectl/client/remote.h"

/* One file. The pool frees the strings. */
struct file_transfer {
    char *key;
    char *local;       /* for put */
    size_t key_length; /* for get, as a key may hold NULs */
    int64_t size;      /* for get */
};

struct transfer_work {
    const char *verb; /* such as "put" */

    /* Fills in the next transfer, or gives STATUS_NOT_FOUND with `error` untouched at the end. One
     * thread at a time. */
    enum status (*next)(void *arg, struct client *client, struct file_transfer *file_transfer,
                        struct error *error);

    /* From several threads at once. STATUS_INVALID is for a transfer that could never succeed. */
    enum status (*run)(void *arg, struct client *client, const struct file_transfer *file_transfer,
                       uint64_t *bytes, struct error *error);
    void *arg;
    const char *outcome; /* such as "Stored" */
};

/* The objects under a prefix, as transfers. */
struct key_walk {
    struct listing listing;
    json_t *page;
    size_t taken; /* of the page */
    size_t count; /* in all */
};

struct key_walk key_walk_start(const char *bucket, const char *prefix);
void key_walk_free(struct key_walk *walk);

/* As transfer_work's `next`. */
enum status key_walk_next(struct key_walk *walk, struct client *client,
                          struct file_transfer *file_transfer, struct error *error);

/* Takes --parallel and --json, prints a summary, and fails if any transfer did. */
enum status transfer_pool_run(struct invocation *run, const struct transfer_work *work);

/* The key with a slash at its end, unless it is empty. The caller frees it. */
char *folder_prefix(const char *key);

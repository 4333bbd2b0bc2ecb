/* A node's disks: which directories it looks at, and which of them it serves.
 *
 * One thread at a time makes changes, and those calls block. Any thread may acquire, report or use
 * the watermark, and those never do. */
#pragma once

#include "common/base/config.h"
#include "common/base/workers.h"
#include "storaged/disk.h"

struct assembly;

/* A disk in service. It has threads of its own for reads, so a hung disk holds up no other. */
struct served_disk {
    struct disk *disk;
    struct workers *client_readers;
    struct sender_queue waiting_reads; /* one for each task that those have queued */
    pthread_mutex_t waiting_lock;
    struct workers *background_readers;
    atomic_uint client_reads; /* queued or running */
    size_t users;
};

/* Opens what it can of `paths`, and formats nothing. `options->zone` is borrowed. */
struct assembly *assembly_new(const struct id *cluster, const struct disk_options *options,
                              const struct string_list *paths);

/* Cuts long work short, so that the disks are soon released. Any thread may call it. */
void assembly_wind_down(struct assembly *assembly);

/* Every disk must have been released. */
void assembly_free(struct assembly *assembly);

/* Closes the disks that have vanished, and tries the offline paths again. */
void assembly_probe(struct assembly *assembly);

struct new_disk {
    const char *path;
    struct id id; /* may be zero with `adopt` */
    uint64_t capacity_bytes;
    bool adopt;
};

/* Succeeds without a change if it was done before. */
enum status assembly_add(struct assembly *assembly, const struct new_disk *wanted,
                         struct error *error);

/* The path where the disk is, or was last seen, or NULL. The caller frees it. */
char *assembly_path_of(struct assembly *assembly, const struct id *id);

/* Waits for the disk's users, closes it and stops looking at the path. */
void assembly_remove(struct assembly *assembly, const char *path);

/* Keeps a disk open until it is released. STATUS_OFFLINE if it is not in service here. */
enum status assembly_acquire(struct assembly *assembly, const struct id *id,
                             struct served_disk **served, struct error *error);
void assembly_release(struct assembly *assembly, struct served_disk *served);

/* Passes `told` to every disk if it is the highest so far, and returns the highest. */
struct watermark assembly_raise_watermark(struct assembly *assembly, struct watermark told);

struct path_report {
    char *path;
    struct id id; /* zero if none is known, or if it would be taken for a disk in service */
    bool online;
    struct disk_report disk; /* offline, only `problem` is set */
};

size_t assembly_report(struct assembly *assembly, struct path_report **reports);
void path_reports_free(struct path_report *reports, size_t count);

/* The life of the process that serves a volume: its settings, start, metrics and end. */
#pragma once

#include <pthread.h>
#include <stdatomic.h>
#include <sys/types.h>

#include "volume/log/volume.h"
#include "volume/s3/s3_store.h"

extern const char server_help[];

/* Start from {0}. */
struct server {
    struct volume_options options;
    char snapshot[VOLUME_NAME_SIZE];
    uint64_t cache_bytes;
    uint64_t timeout_ms;
    const char *metrics_address;
    const char *socket_path;
    const char *shown_address;

    struct s3_store s3;
    struct volume *volume;
    atomic_bool is_bucket_unfit;
    ino_t socket_inode;
    pthread_t watcher;
    bool is_watched;

    _Atomic uint64_t log_second;
    atomic_uint log_lines;
};

/* `value` is borrowed for good. */
enum status server_configure(struct server *server, const char *key, const char *value,
                             struct error *error);

/* Before nbdkit listens or forks. */
enum status server_open(struct server *server, struct error *error);

/* After that. From then on SIGTERM flushes and ends the process, without waiting for clients. */
enum status server_start(struct server *server, struct error *error);

/* Does the same as SIGTERM, if the server was started. */
void server_stop(struct server *server);

/* Leaves out all but the first few of each second. */
void server_log_failure(struct server *server, const char *command, const struct error *error);

#include "volume/nbdkit/server.h"

#include <semaphore.h>
#include <signal.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/runtime/daemon.h"
#include "common/base/runtime/workers.h"
#include "common/base/telemetry/log.h"
#include "common/base/telemetry/metrics.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "common/net/exporter.h"
#include "volume/log/writer.h"

enum {
    DEFAULT_TIMEOUT_MS = 10 * 60 * 1000,
    OPEN_PATIENCE_MS = 10000,
    STOP_PATIENCE_MS = 60000,
    BUCKET_CHECK_S = 600,
    MAX_FAILURES_PER_SECOND = 20
};

const char server_help[] =
    "volume=BUCKET/NAME[@SNAPSHOT]  (required) the volume\n"
    "force=true                     take it over from another server\n"
    "accept-loss=true               cut a damaged log off before the damage\n"
    "cache=SIZE                     memory for pages of the map\n"
    "timeout=DURATION               how long a request waits for the cluster\n"
    "metrics=HOST:PORT              serve Prometheus metrics there\n"
    "socket=PATH, address=TEXT      where nbdkit listens, for the log and to remove the socket\n"
    "The cluster and the key come from the environment, as for storectl.";

static sem_t stop_wanted;

static enum status parse_switch(const char *key, const char *value, bool *is_on,
                                struct error *error)
{
    *is_on = strcmp(value, "true") == 0;
    if (*is_on || strcmp(value, "false") == 0)
        return STATUS_OK;
    return error_set(error, STATUS_INVALID, "%s must be true or false", key);
}

enum status server_configure(struct server *server, const char *key, const char *value,
                             struct error *error)
{
    if (strcmp(key, "volume") == 0)
        return volume_name_parse(value, &server->options.name, server->snapshot, error);
    if (strcmp(key, "force") == 0)
        return parse_switch(key, value, &server->options.takes_over, error);
    if (strcmp(key, "accept-loss") == 0)
        return parse_switch(key, value, &server->options.accepts_loss, error);

    if (strcmp(key, "cache") == 0) {
        if (!parse_size(value, &server->cache_bytes) || server->cache_bytes < MIB ||
            server->cache_bytes > 1024 * GIB)
            return error_set(error, STATUS_INVALID, "the cache must be a size from 1M to 1T");
    } else if (strcmp(key, "timeout") == 0) {
        if (!parse_duration(value, &server->timeout_ms) || server->timeout_ms == 0)
            return error_set(error, STATUS_INVALID, "the timeout must be a duration, such as 30s");
    } else if (strcmp(key, "metrics") == 0) {
        server->metrics_address = value;
    } else if (strcmp(key, "socket") == 0) {
        server->shown_address = server->socket_path = value;
    } else if (strcmp(key, "address") == 0) {
        server->shown_address = value;
    } else {
        return error_set(error, STATUS_INVALID, "there is no parameter '%s'", key);
    }
    return STATUS_OK;
}

/* A volume that exists is served whatever its bucket has become, since that is how its data gets
 * out.
 */
static enum status check_bucket(struct server *server, struct error *error)
{
    enum status status = s3_store_check_bucket(&server->s3, &server->options.name, error);

    if (status == STATUS_OK)
        status = s3_store_check_ancestors(&server->s3, &server->options.name, error);
    if (status == STATUS_CONFLICT && !server->is_bucket_unfit)
        log_warning("%s", error->message);
    if (status == STATUS_OK || status == STATUS_CONFLICT)
        server->is_bucket_unfit = status == STATUS_CONFLICT;
    return status == STATUS_CONFLICT ? STATUS_OK : status;
}

enum status server_open(struct server *server, struct error *error)
{
    struct volume_options *options = &server->options;

    if (!options->name.name[0])
        return error_set(error, STATUS_INVALID, "name a volume, as volume=BUCKET/NAME");
    options->snapshot = server->snapshot[0] ? server->snapshot : NULL;
    options->writer = writer_of_this_process();
    options->limits = volume_default_limits;
    if (server->cache_bytes)
        options->limits.cache_bytes = server->cache_bytes;

    /* A mistake in the endpoints should show soon. Only a guest is better off waiting. */
    TRY(s3_store_open(&server->s3, OPEN_PATIENCE_MS, error));
    TRY(check_bucket(server, error));
    TRY(volume_open(&server->s3.store, options, &server->volume, error));
    gateways_set_patience(server->s3.gateways,
                          server->timeout_ms ? server->timeout_ms : DEFAULT_TIMEOUT_MS);
    return STATUS_OK;
}

static void write_metrics(struct text *out, void *arg)
{
    struct server *server = arg;
    const struct volume_gauges now = volume_gauges(server->volume);
    const struct store_path name = volume_name_text(&server->options.name);
    const char *const labels[] = {"volume", name.chars, "snapshot", server->snapshot, NULL};
    const struct {
        const char *name;
        const char *help;
        uint64_t value;
    } gauges[] = {
        {"volume_size_bytes", "The size of the volume.", now.size},
        {"volume_used_bytes", "Blocks that hold data, at the last checkpoint.", now.mapped_bytes},
        {"volume_stored_bytes", "The volume's own objects, before parity.", now.stored_bytes},
        {"volume_pending_bytes", "Writes that are only in memory.", now.pending_bytes},
        {"volume_log_bytes", "The log after the last checkpoint.", now.log_bytes},
        {"volume_map_memory_bytes", "Memory for the map's pages and changes.",
         now.map_memory_bytes},
        {"volume_fenced", "1 if the volume was taken over or deleted.", now.is_fenced},
        {"volume_full", "1 if the last write found no space.", now.is_full},
        {"volume_stalled", "1 if a segment or a checkpoint cannot be stored.", now.is_stalled},
        {"volume_at_rest", "1 if it is idle, with nothing left to collect.", now.is_at_rest},
        {"volume_bucket_unfit", "1 if the bucket keeps versions, or would expire the volume.",
         server->is_bucket_unfit},
    };

    exporter_write_process(out, NULL);
    for (size_t i = 0; i < ARRAY_SIZE(gauges); i++) {
        metrics_write_heading(out, gauges[i].name, "gauge", gauges[i].help);
        metrics_write_sample(out, gauges[i].name, labels, (double)gauges[i].value);
    }
    gateways_write_metrics(server->s3.gateways, out);
}

static void *watch_bucket(void *arg)
{
    struct error error;

    for (;;) {
        clock_sleep_ms((uint64_t)BUCKET_CHECK_S * 1000);
        check_bucket(arg, &error);
    }
    return NULL;
}

static void on_signal(int number)
{
    (void)number;
    sem_post(&stop_wanted);
}

/* The path may have been given to another server's socket meanwhile. */
static ino_t socket_inode(const struct server *server)
{
    struct stat found;
    return server->socket_path && lstat(server->socket_path, &found) == 0 ? found.st_ino : 0;
}

/* nbdkit itself would wait for every client to leave, and a guest never does. */
static void *await_stop(void *arg)
{
    struct server *server = arg;
    struct error error;

    while (sem_wait(&stop_wanted) != 0)
        continue;
    if (server->socket_inode && socket_inode(server) == server->socket_inode)
        unlink(server->socket_path);
    gateways_set_deadline(server->s3.gateways, STOP_PATIENCE_MS);
    enum status status = volume_stop(server->volume, &error);
    if (status != STATUS_OK)
        log_error("writes since the last flush may be lost: %s", error.message);
    _exit(status == STATUS_OK ? EXIT_SUCCESS : EXIT_FAILURE);
}

enum status server_start(struct server *server, struct error *error)
{
    static const int signals[] = {SIGINT, SIGTERM, SIGHUP, SIGQUIT};
    const struct config config = {.metrics.listen = (char *)server->metrics_address};
    struct exporter *exporter;

    volume_start(server->volume);
    enum status status = exporter_start(&config, write_metrics, server, &exporter, error);
    if (status != STATUS_OK) {
        volume_stop(server->volume, &(struct error){0});
        return status;
    }

    server->socket_inode = socket_inode(server);
    sem_init(&stop_wanted, 0, 0);
    server->watcher = thread_start("volume-stop", await_stop, server);
    server->is_watched = true;
    pthread_detach(thread_start("volume-bucket", watch_bucket, server));
    for (size_t i = 0; i < ARRAY_SIZE(signals); i++)
        sigaction(signals[i], &(struct sigaction){.sa_handler = on_signal, .sa_flags = SA_RESTART},
                  NULL);

    log_info("serving %s%s%s (%s)%s%s", volume_name_text(&server->options.name).chars,
             server->snapshot[0] ? "@" : "", server->snapshot,
             format_size(volume_gauges(server->volume).size).chars,
             server->shown_address ? " at " : "",
             server->shown_address ? server->shown_address : "");
    daemon_notify_ready();
    return STATUS_OK;
}

void server_stop(struct server *server)
{
    if (!server->is_watched)
        return;
    sem_post(&stop_wanted);
    pthread_join(server->watcher, NULL);
}

void server_log_failure(struct server *server, const char *command, const struct error *error)
{
    uint64_t second = clock_now_ms() / 1000;

    if (atomic_exchange(&server->log_second, second) != second)
        server->log_lines = 0;
    if (server->log_lines++ < MAX_FAILURES_PER_SECOND)
        log_error("a %s failed: %s", command, error->message);
}

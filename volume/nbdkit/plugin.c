/* The nbdkit plugin that serves one volume. `storectl volume serve` runs nbdkit with it. */
#define NBDKIT_API_VERSION 2
#define THREAD_MODEL NBDKIT_THREAD_MODEL_PARALLEL

#include <errno.h>
#include <nbdkit-plugin.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/runtime/daemon.h"
#include "common/base/telemetry/log.h"
#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"
#include "volume/nbdkit/server.h"

enum {
    MAX_ADVERTISED_BYTES = 32 << 20,
    MAX_EXTENTS = 1024
};

enum command {
    COMMAND_READ,
    COMMAND_WRITE,
    COMMAND_TRIM,
    COMMAND_FLUSH,
    COMMAND_EXTENTS,
    COMMAND_COUNT
};

static const char *command_name(size_t command)
{
    static const char *const names[] = {"read", "write", "trim", "flush", "extents"};
    return names[command];
}

METRIC(request_time, "volume_request_seconds", METRIC_HISTOGRAM,
       "How long a volume's NBD requests took.", "command", command_name, COMMAND_COUNT);
METRIC(request_bytes, "volume_request_bytes_total", METRIC_COUNTER,
       "Bytes of a volume that NBD requests have covered.", "command", command_name, COMMAND_COUNT);
METRIC(request_errors, "volume_request_errors_total", METRIC_COUNTER,
       "NBD requests of a volume that failed.", "command", command_name, COMMAND_COUNT);

static struct server server;

static int fail_start(enum status status, const struct error *error)
{
    if (status != STATUS_OK)
        nbdkit_error("%s", error->message);
    return status == STATUS_OK ? 0 : -1;
}

static int configure(const char *key, const char *value)
{
    struct error error;
    return fail_start(server_configure(&server, key, value, &error), &error);
}

static int get_ready(void)
{
    struct error error;
    return fail_start(server_open(&server, &error), &error);
}

static int after_fork(void)
{
    struct error error;
    return fail_start(server_start(&server, &error), &error);
}

static void cleanup(void)
{
    server_stop(&server);
}

static void *open_connection(int is_read_only)
{
    (void)is_read_only;
    return NBDKIT_HANDLE_NOT_NEEDED;
}

static int64_t get_size(void *handle)
{
    (void)handle;
    return (int64_t)volume_size(server.volume);
}

static int block_size(void *handle, uint32_t *minimum, uint32_t *preferred, uint32_t *maximum)
{
    (void)handle;
    *minimum = 1;
    *preferred = VOLUME_BLOCK_BYTES;
    *maximum = MAX_ADVERTISED_BYTES;
    return 0;
}

static int can_write(void *handle)
{
    (void)handle;
    return !server.snapshot[0];
}

static int always(void *handle)
{
    (void)handle;
    return 1;
}

/* nbdkit follows the request with a flush. The log is in order, so nothing less would do. */
static int can_fua(void *handle)
{
    (void)handle;
    return NBDKIT_FUA_EMULATE;
}

static int errno_of(enum status status)
{
    switch (status) {
    case STATUS_NO_SPACE:
        return ENOSPC;
    case STATUS_READ_ONLY:
        return EROFS;
    default:
        return EIO;
    }
}

static int finish(enum command command, uint64_t started_us, uint32_t bytes, enum status status,
                  const struct error *error)
{
    /* The process is about to end. A client that reconnects sends a request again if it had no
     * answer, but passes an error on to its guest. */
    if (status == STATUS_CANCELLED) {
        for (;;)
            pause();
    }
    metric_observe(&request_time, command, clock_now_us() - started_us);
    if (status == STATUS_OK) {
        metric_add(&request_bytes, command, bytes);
        return 0;
    }
    metric_add(&request_errors, command, 1);
    server_log_failure(&server, command_name(command), error);
    nbdkit_set_error(errno_of(status));
    return -1;
}

static int on_read(void *handle, void *out, uint32_t length, uint64_t offset, uint32_t flags)
{
    uint64_t started_us = clock_now_us();
    struct error error;

    (void)handle;
    (void)flags;
    enum status status = volume_read(server.volume, out, offset, length, &error);
    return finish(COMMAND_READ, started_us, length, status, &error);
}

static int on_write(void *handle, const void *data, uint32_t length, uint64_t offset,
                    uint32_t flags)
{
    uint64_t started_us = clock_now_us();
    struct error error;

    (void)handle;
    (void)flags;
    enum status status = volume_write(server.volume, data, offset, length, &error);
    return finish(COMMAND_WRITE, started_us, length, status, &error);
}

/* Zeroes are a trim too. A log cannot set room aside for a block, since each write takes new room.
 */
static int on_trim(void *handle, uint32_t length, uint64_t offset, uint32_t flags)
{
    uint64_t started_us = clock_now_us();
    struct error error;

    (void)handle;
    (void)flags;
    enum status status = volume_trim(server.volume, offset, length, &error);
    return finish(COMMAND_TRIM, started_us, length, status, &error);
}

static int on_flush(void *handle, uint32_t flags)
{
    uint64_t started_us = clock_now_us();
    struct error error;

    (void)handle;
    (void)flags;
    enum status status = volume_flush(server.volume, &error);
    return finish(COMMAND_FLUSH, started_us, 0, status, &error);
}

static int on_extents(void *handle, uint32_t length, uint64_t offset, uint32_t flags,
                      struct nbdkit_extents *extents)
{
    uint64_t started_us = clock_now_us();
    size_t wanted = flags & NBDKIT_FLAG_REQ_ONE ? 1 : MAX_EXTENTS;
    enum status status = STATUS_OK;
    struct error error;
    uint64_t done = 0;

    (void)handle;
    for (size_t i = 0; i < wanted && done < length; i++) {
        bool is_data;
        uint64_t run;

        status = volume_extent(server.volume, offset + done, length - done, &is_data, &run, &error);
        if (status != STATUS_OK)
            break;
        if (nbdkit_add_extent(extents, offset + done, run,
                              is_data ? 0 : NBDKIT_EXTENT_HOLE | NBDKIT_EXTENT_ZERO) < 0)
            return -1;
        done += run;
    }
    return finish(COMMAND_EXTENTS, started_us, (uint32_t)done, status, &error);
}

static struct nbdkit_plugin plugin = {
    .name = "stripestore",
    .longname = "stripestore volume",
    .version = STRIPESTORE_VERSION,
    .config = configure,
    .config_help = server_help,
    .magic_config_key = "volume",
    .get_ready = get_ready,
    .after_fork = after_fork,
    .cleanup = cleanup,
    .open = open_connection,
    .get_size = get_size,
    .block_size = block_size,
    .can_write = can_write,
    .can_multi_conn = always,
    .can_fast_zero = always,
    .can_fua = can_fua,
    .pread = on_read,
    .pwrite = on_write,
    .trim = on_trim,
    .zero = on_trim,
    .flush = on_flush,
    .extents = on_extents,
};

#pragma GCC visibility push(default)
struct nbdkit_plugin *plugin_init(void);
NBDKIT_REGISTER_PLUGIN(plugin)
#pragma GCC visibility pop

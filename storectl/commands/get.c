/* `get`: streams an object, and goes on from where it was if a gateway drops out. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/client/transfer.h"
#include "storectl/commands.h"
#include "storectl/files.h"
#include "storectl/interrupt.h"
#include "storectl/progress.h"

struct download {
    struct client *client;
    const char *path;
    const char *version;
    const char *target;
    int fd;
    uint64_t received_bytes;
    uint64_t total_bytes;
    bool is_resumed;
    char etag[ETAG_TEXT_SIZE];
    struct progress progress;
    struct error *error;
};

static bool on_data(void *arg, const struct response *response, struct bytes data)
{
    struct download *download = arg;
    if (download->is_resumed && response->status != 206) {
        error_set(download->error, STATUS_CONFLICT, "the gateway cannot resume the download");
        return false;
    }
    if (download->received_bytes == 0) {
        download->total_bytes = (uint64_t)MAX(response->length, 0);
        string_copy(download->etag, sizeof download->etag, response->etag);
    }
    for (size_t done = 0; done < data.length;) {
        ssize_t written = write(download->fd, data.data + done, data.length - done);
        if (written < 0 && (errno != EINTR || interrupted())) {
            error_errno(download->error, "cannot write %s", download->target);
            return false;
        }
        done += written > 0 ? (size_t)written : 0;
    }
    download->received_bytes += data.length;
    progress_bytes(&download->progress, download->received_bytes, download->total_bytes);
    return true;
}

static enum status fetch_rest(struct download *download)
{
    SCOPED_STRING *range = xasprintf("bytes=%" PRIu64 "-", download->received_bytes);
    json_auto_t *headers = object_of("Range", range, "If-Match", download->etag, NULL);
    json_auto_t *query = object_of("versionId", download->version, NULL);
    download->is_resumed = download->received_bytes > 0;

    const struct request request = {
        .method = "GET",
        .path = download->path,
        .query = query,
        .headers = download->is_resumed ? headers : NULL,
        .sink = on_data,
        .arg = download,
    };
    return client_ask(download->client, &request, NULL, download->error);
}

static enum status fetch_all(struct download *download)
{
    enum status status;
    uint64_t before;
    do {
        before = download->received_bytes;
        status = fetch_rest(download);
    } while (status == STATUS_UNREACHABLE && download->received_bytes > before);
    return status;
}

enum status get_descriptor(struct client *client, const char *path, int fd, const char *target,
                           uint64_t *bytes, struct error *error)
{
    struct download download = {
        .client = client, .path = path, .target = target, .fd = fd, .error = error};
    enum status status = fetch_all(&download);
    *bytes = download.received_bytes;
    return status;
}

static enum status fetch(struct download *download)
{
    download->progress = progress_start("get");
    download->progress.visible &= !isatty(download->fd);
    enum status status = fetch_all(download);
    progress_end(&download->progress);
    return status;
}

static mode_t mode_for(const char *target)
{
    struct stat old;
    if (stat(target, &old) == 0)
        return old.st_mode & ACCESSPERMS;
    mode_t mask = umask(0);
    umask(mask);
    return DEFFILEMODE & ~mask;
}

static enum status fetch_to_file(struct invocation *run, struct download *download)
{
    SCOPED_STRING *final = absolute_path(download->target); /* through a link, not over it */
    SCOPED_STRING *copy = xstrdup(final);
    SCOPED_STRING *draft = xasprintf("%s/.storectl-XXXXXX", dirname(copy));
    interrupt_defer();
    signal(SIGXFSZ, SIG_IGN);
    download->fd = mkostemp(draft, O_CLOEXEC);
    if (download->fd < 0)
        return error_errno(&run->error, "cannot write %s", download->target);

    enum status status = fetch(download);
    if (status == STATUS_OK && (fchmod(download->fd, mode_for(final)) != 0 ||
                                fdatasync(download->fd) != 0 || rename(draft, final) != 0))
        status = error_errno(&run->error, "cannot write %s", download->target);
    close(download->fd);
    if (status != STATUS_OK)
        unlink(draft);
    return status;
}

/* A device or a pipe has no name to hide a partial file from. */
static enum status fetch_to_device(struct invocation *run, struct download *download)
{
    download->fd = open(download->target, O_WRONLY | O_CLOEXEC);
    if (download->fd < 0)
        return error_errno(&run->error, "cannot open %s", download->target);
    enum status status = fetch(download);
    close(download->fd);
    return status;
}

/* Only the key's last part names a file in a directory, so no key leads out of it. */
static enum status choose_target(struct invocation *run, const char *key, char **target)
{
    const char *given = run->arguments[1];
    struct stat found;
    if (given[strlen(given) - 1] != '/' && (stat(given, &found) != 0 || !S_ISDIR(found.st_mode))) {
        *target = xstrdup(given);
        return STATUS_OK;
    }
    const char *last = strrchr(key, '/') ? strrchr(key, '/') + 1 : key;
    *target = xasprintf("%s/%s", given, last);
    if (!last[0] || strcmp(last, ".") == 0 || strcmp(last, "..") == 0)
        return wrong_usage(run, "the key '%s' gives no file name; name the file", key);
    return STATUS_OK;
}

enum status run_get(struct invocation *run)
{
    if (option_given(run, "recursive"))
        return get_tree(run);
    if (option_given(run, "parallel") || option_given(run, "json"))
        return wrong_usage(run, "--parallel and --json go with --recursive");

    struct object_name name;
    TRY(object_name_parse(run, run->arguments[0], true, &name));
    TRY(remote_connect(run));

    SCOPED_STRING *path = object_path(&name);
    struct download download = {.client = run->client,
                                .path = path,
                                .version = option_text(run, "version"),
                                .target = "standard output",
                                .fd = STDOUT_FILENO,
                                .error = &run->error};
    if (strcmp(run->arguments[1], "-") == 0 || strcmp(run->arguments[1], "/dev/stdout") == 0)
        return fetch(&download);

    SCOPED_STRING *target = NULL;
    struct stat found;
    TRY(choose_target(run, name.key, &target));
    download.target = target;
    if (stat(target, &found) == 0 && !S_ISREG(found.st_mode))
        return fetch_to_device(run, &download);
    return fetch_to_file(run, &download);
}

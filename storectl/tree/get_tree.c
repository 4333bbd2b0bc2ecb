/* `get --recursive`: every object under a prefix.
 *
 * A key is anyone's text, so nothing may be written outside the target for it. Each part of a key
 * must be an ordinary name, and is opened from its parent's descriptor without following a link. */
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/id.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/listing.h"
#include "storectl/client/transfer.h"
#include "storectl/tree/transfer_pool.h"

struct harvest {
    struct object_name name;
    int root;
    struct key_walk walk;
};

static enum status next_key(void *arg, struct client *client, struct file_transfer *file_transfer,
                            struct error *error)
{
    return key_walk_next(&((struct harvest *)arg)->walk, client, file_transfer, error);
}

/* Only the last part may be empty: that key stands for a folder. */
static bool is_safe_path(const char *path)
{
    while (*path) {
        size_t length = strcspn(path, "/");
        if (length <= 2 && strspn(path, ".") >= length)
            return false;
        path += length + (path[length] == '/');
    }
    return true;
}

/* Makes the folders of `*path`, and leaves its last part there. The caller closes `*folder`. */
static enum status open_folders(int root, char **path, int *folder, struct error *error)
{
    *folder = fcntl(root, F_DUPFD_CLOEXEC, 0);
    while (*folder >= 0 && strchr(*path, '/')) {
        const char *name = strsep(path, "/");
        int inner = -1;
        if (mkdirat(*folder, name, ACCESSPERMS) == 0 || errno == EEXIST)
            inner = openat(*folder, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
        if (inner < 0 && (errno == ENOTDIR || errno == ELOOP))
            return error_set(error, STATUS_INVALID,
                             "a file or a link is in the way of the folder %s", name);
        if (inner < 0)
            return error_errno(error, "cannot make the folder %s", name);
        close(*folder);
        *folder = inner;
    }
    return *folder < 0 ? error_errno(error, "cannot open the target") : STATUS_OK;
}

/* The rename replaces a link, and never writes through it. */
static enum status fetch_into(struct client *client, const char *path, int folder, const char *name,
                              uint64_t *bytes, struct error *error)
{
    SCOPED_STRING *draft = xasprintf(".storectl-%016" PRIx64, random_u64());
    struct stat old;
    bool replaces = fstatat(folder, name, &old, AT_SYMLINK_NOFOLLOW) == 0 && S_ISREG(old.st_mode);
    int fd = openat(folder, draft, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC,
                    replaces ? S_IRUSR | S_IWUSR : DEFFILEMODE);
    if (fd < 0)
        return error_errno(error, "cannot write %s", name);

    enum status status = get_descriptor(client, path, fd, name, bytes, error);
    if (status == STATUS_OK && ((replaces && fchmod(fd, old.st_mode & ACCESSPERMS) != 0) ||
                                fdatasync(fd) != 0 || renameat(folder, draft, folder, name) != 0))
        status = error_errno(error, "cannot write %s", name);
    close(fd);
    if (status != STATUS_OK)
        unlinkat(folder, draft, 0);
    return status;
}

static enum status get_file(void *arg, struct client *client,
                            const struct file_transfer *file_transfer, uint64_t *bytes,
                            struct error *error)
{
    const struct harvest *harvest = arg;
    size_t prefix_length = strlen(harvest->name.key);
    if (strlen(file_transfer->key) != file_transfer->key_length ||
        strncmp(file_transfer->key, harvest->name.key, prefix_length) != 0 ||
        !is_safe_path(file_transfer->key + prefix_length))
        return error_set(
            error, STATUS_INVALID,
            "this key is no path inside the folder; fetch it alone, to a name that you "
            "choose");

    SCOPED_STRING *path = xasprintf("/%s/%s", harvest->name.bucket, file_transfer->key);
    SCOPED_STRING *relative = xstrdup(file_transfer->key + prefix_length);
    char *name = relative;
    int folder;
    enum status status = open_folders(harvest->root, &name, &folder, error);
    if (status == STATUS_OK && name[0])
        status = fetch_into(client, path, folder, name, bytes, error);
    else if (status == STATUS_OK && file_transfer->size > 0)
        status = error_set(error, STATUS_INVALID,
                           "this key names a folder, but has bytes; fetch it alone, to a name that "
                           "you choose");
    if (folder >= 0)
        close(folder);
    return status;
}

enum status get_tree(struct invocation *run)
{
    const char *target = run->arguments[1];
    struct harvest harvest = {0};
    if (option_given(run, "version") || strcmp(target, "-") == 0)
        return wrong_usage(run, "--recursive fetches the latest versions, into a directory");
    TRY(object_name_parse(run, run->arguments[0], false, &harvest.name));
    TRY(remote_connect(run));

    SCOPED_STRING *prefix = folder_prefix(harvest.name.key);
    struct key_walk *walk = &harvest.walk;
    harvest.name.key = prefix;
    *walk = key_walk_start(harvest.name.bucket, prefix);

    enum status status = listing_next(&walk->listing, run->client, &walk->page, &run->error);
    if (status == STATUS_OK && prefix[0] && walk->listing.has_ended &&
        json_array_size(walk->page) == 0)
        status = error_set(&run->error, STATUS_NOT_FOUND, "no key starts with %s", prefix);
    if (status == STATUS_OK)
        status = file_make_directories(target, ACCESSPERMS, &run->error);
    if (status == STATUS_OK && (harvest.root = open(target, O_DIRECTORY | O_CLOEXEC)) < 0)
        status = error_errno(&run->error, "cannot open %s", target);
    if (status == STATUS_OK) {
        signal(SIGXFSZ, SIG_IGN);
        status = transfer_pool_run(
            run, &(struct transfer_work){"get", next_key, get_file, &harvest, "Fetched"});
        close(harvest.root);
    }
    key_walk_free(walk);
    return status;
}

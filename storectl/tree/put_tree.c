/* `put --recursive`: every regular file under a directory. Links are not followed. */
#include <errno.h>
#include <fcntl.h>
#include <fts.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/transfer.h"
#include "storectl/tree/transfer_pool.h"

enum {
    PARTS_PER_FILE = 2
};

struct walk {
    FTS *tree;
    size_t root_length; /* with its slash */
    struct object_name name;
    struct put_options options;
};

static enum status next_file(void *arg, struct client *client, struct file_transfer *file_transfer,
                             struct error *error)
{
    (void)client;
    struct walk *walk = arg;

    for (const FTSENT *entry; (errno = 0, entry = fts_read(walk->tree));) {
        int kind = entry->fts_info;
        if (kind == FTS_D || kind == FTS_DP)
            continue;
        if (kind == FTS_SL || kind == FTS_SLNONE || kind == FTS_DEFAULT) {
            complain("warning: left out %s, which is not a regular file", entry->fts_path);
            continue;
        }
        /* What could not be read becomes a transfer too, which fails with the reason. */
        const char *relative = entry->fts_level > 0 ? entry->fts_path + walk->root_length : "";
        *file_transfer = (struct file_transfer){.local = xstrdup(entry->fts_path),
                                                .key = xasprintf("%s%s", walk->name.key, relative)};
        return STATUS_OK;
    }
    return errno ? error_errno(error, "cannot read the directory") : STATUS_NOT_FOUND;
}

static enum status put_file(void *arg, struct client *client,
                            const struct file_transfer *file_transfer, uint64_t *bytes,
                            struct error *error)
{
    const struct walk *walk = arg;
    if (!utf8_is_valid(file_transfer->key, strlen(file_transfer->key)))
        return error_set(error, STATUS_INVALID, "a key must be UTF-8; rename the file");

    int fd = open(file_transfer->local, O_RDONLY | O_NOFOLLOW | O_NONBLOCK | O_CLOEXEC);
    if (fd < 0) {
        error_errno(error, "cannot open %s", file_transfer->local);
        return STATUS_INVALID;
    }
    SCOPED_STRING *path = xasprintf("/%s/%s", walk->name.bucket, file_transfer->key);
    struct stat found;
    enum status status;
    if (fstat(fd, &found) == 0 && S_ISREG(found.st_mode))
        status =
            put_descriptor(client, fd, file_transfer->local, path, &walk->options, bytes, error);
    else
        status = error_set(error, STATUS_INVALID, "cannot read %s", file_transfer->local);
    close(fd);
    return status;
}

enum status put_tree(struct invocation *run, const struct put_options *options)
{
    struct walk walk = {.options = *options};
    struct stat found;
    TRY(object_name_parse(run, run->arguments[1], false, &walk.name));
    if (stat(run->arguments[0], &found) != 0)
        return error_errno(&run->error, "cannot open %s", run->arguments[0]);
    if (!S_ISDIR(found.st_mode))
        return wrong_usage(run, "--recursive takes a directory, and %s is none", run->arguments[0]);

    SCOPED_STRING *prefix = folder_prefix(walk.name.key);
    SCOPED_STRING *root = xasprintf("%s/.", run->arguments[0]); /* through a link to it */
    walk.name.key = prefix;
    walk.options.parallel = PARTS_PER_FILE;
    walk.root_length = strlen(root) + 1;
    walk.tree = fts_open((char *[]){root, NULL}, FTS_PHYSICAL | FTS_NOCHDIR, NULL);
    if (!walk.tree)
        return error_errno(&run->error, "cannot read %s", run->arguments[0]);

    enum status status = transfer_pool_run(
        run, &(struct transfer_work){"put", next_file, put_file, &walk, "Stored"});
    fts_close(walk.tree);
    return status;
}

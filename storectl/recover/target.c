#include "storectl/recover/target.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <libgen.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/catalog/catalog.h"
#include "common/catalog/copy.h"
#include "common/catalog/engine/url.h"
#include "storectl/files.h"
#include "storectl/output.h"

static enum status open_parent(struct target *target, const char *path, struct error *error)
{
    SCOPED_STRING *copy = xstrdup(path);
    SCOPED_STRING *name = xstrdup(strrchr(copy, '/') ? strrchr(copy, '/') + 1 : copy);
    const char *parent = dirname(copy);
    target->made_parent = !path_exists(parent);
    TRY(file_make_directories(parent, 0700, error));
    target->parent = absolute_path(parent);
    target->path = xasprintf("%s/%s", target->parent, name);
    return STATUS_OK;
}

enum status target_open(struct target *target, const char *url, const char *site_dir,
                        struct error *error)
{
    TRY(catalog_url_check(url, error));
    if (catalog_url_is_postgres(url)) {
        target->url = xstrdup(url);
        target->path = catalog_url_describe(url);
    } else {
        TRY(open_parent(target, catalog_url_path(url), error));
    }

    SCOPED_STRING *workshop = target->url ? xasprintf("%s/catalog-recovering", site_dir)
                                          : xasprintf("%s-recovering", target->path);
    TRY(file_make_directories(workshop, 0700, error));
    target->lock = open(workshop, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (target->lock < 0)
        return error_errno(error, "cannot open %s", workshop);
    if (flock(target->lock, LOCK_EX | LOCK_NB) != 0)
        return error_set(error, STATUS_BUSY, "another recovery is at work in %s", workshop);

    target->workshop = xstrdup(workshop);
    target->draft = xasprintf("%s/catalog.db", workshop);
    return directory_blank(workshop, error);
}

void target_close(struct target *target)
{
    if (target->workshop)
        file_remove_tree(target->workshop, NULL);
    if (target->made_parent && target->parent)
        rmdir(target->parent); /* only if it is still empty */
    if (target->lock > 0)
        close(target->lock);
    free(target->url);
    free(target->path);
    free(target->parent);
    free(target->workshop);
    free(target->draft);
}

/* SQLite holds a lock on this file for as long as it has the database open. */
static bool is_in_use(const struct target *target)
{
    SCOPED_STRING *path = xasprintf("%s-shm", target->path);
    struct flock lock = {.l_type = F_WRLCK, .l_whence = SEEK_SET};
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return false;

    bool locked = fcntl(fd, F_OFD_GETLK, &lock) == 0 && lock.l_type != F_UNLCK;
    close(fd);
    return locked;
}

enum status target_check_vacant(const struct target *target, struct error *error)
{
    struct stat found;

    if (target->url) {
        TRY(catalog_check_vacant(target->url, error));
        return catalog_check_deserted(target->url, error);
    }
    if (lstat(target->path, &found) == 0)
        return error_set(error, STATUS_EXISTS,
                         "%s exists, and is never overwritten. If it is empty, damaged or an old "
                         "backup, stop the gateways and repaird and move it away",
                         target->path);
    if (is_in_use(target))
        return error_set(error, STATUS_BUSY,
                         "a process still has the lost catalog %s open. Stop the gateways and "
                         "repaird first",
                         target->path);
    return STATUS_OK;
}

/* SQLite would play the lost catalog's log into the new one. */
static enum status set_logs_aside(const struct target *target, struct error *error)
{
    static const char *const suffixes[] = {"-wal", "-shm", "-journal"};

    for (size_t i = 0; i < ARRAY_SIZE(suffixes); i++) {
        SCOPED_STRING *path = xasprintf("%s%s", target->path, suffixes[i]);
        SCOPED_STRING *aside = xasprintf("%s.stale-%" PRId64, path, clock_wall_ms());
        if (rename(path, aside) == 0)
            complain("%s was left by the lost catalog, and is now %s", path, aside);
        else if (errno != ENOENT)
            return error_errno(error, "cannot move %s aside", path);
    }
    return file_sync_directory(target->parent, error);
}

static enum status sync_file(const char *path, struct error *error)
{
    int fd = open(path, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        return error_errno(error, "cannot open %s", path);

    enum status status = fsync(fd) == 0 ? STATUS_OK : error_errno(error, "cannot sync %s", path);
    close(fd);
    return status;
}

enum status target_publish(const struct target *target, struct error *error)
{
    if (target->url) {
        SCOPED_STRING *draft = xasprintf(SQLITE_SCHEME "%s", target->draft);
        TRY(target_check_vacant(target, error));
        return catalog_copy(draft, target->url, error);
    }
    TRY(sync_file(target->draft, error));
    TRY(target_check_vacant(target, error));
    TRY(set_logs_aside(target, error));
    if (link(target->draft, target->path) != 0)
        return error_errno(error, "cannot create %s", target->path);
    return file_sync_directory(target->parent, error);
}

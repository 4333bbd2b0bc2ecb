#include "common/catalog/sqlite_nowait.h"

#include <errno.h>
#include <sqlite3.h>
#include <sys/uio.h>
#include <unistd.h>

#include "common/base/util.h"

static _Thread_local bool is_hurried;
static sqlite3_vfs vfs;
static int (*usual_sleep)(sqlite3_vfs *vfs, int microseconds);

static ssize_t read_at(int fd, void *data, size_t length, off_t offset)
{
    if (!is_hurried)
        return pread(fd, data, length, offset);

    /* Linux 5.9 and 5.10 may give 0 before the file's end, which SQLite would read as zeros. */
    ssize_t count = preadv2(fd, &(struct iovec){data, length}, 1, offset, RWF_NOWAIT);
    if (count == 0)
        errno = EAGAIN;
    return count > 0 ? count : -1;
}

/* SQLite gives up by itself after a hundred tries. */
static int sleep_unless_hurried(sqlite3_vfs *own, int microseconds)
{
    return is_hurried ? microseconds : usual_sleep(own, microseconds);
}

/* A build of SQLite reads with one of these, or else with read(), which cannot be told not to wait.
 */
static bool replace_reads(sqlite3_vfs *usual)
{
    static const char *const names[] = {"pread", "pread64"};
    bool is_replaced = false;

    if (usual->iVersion < 3 || !usual->xGetSystemCall || sizeof(off_t) != sizeof(off64_t))
        return false;
    for (size_t i = 0; i < ARRAY_SIZE(names); i++) {
        if (usual->xGetSystemCall(usual, names[i]))
            is_replaced |=
                usual->xSetSystemCall(usual, names[i], (sqlite3_syscall_ptr)read_at) == SQLITE_OK;
    }
    return is_replaced;
}

void sqlite_nowait_init(void)
{
    sqlite3_vfs *usual = sqlite3_vfs_find("unix");

    if (!usual || !replace_reads(usual))
        return;
    usual_sleep = usual->xSleep;
    vfs = *usual;
    vfs.zName = "nowait";
    vfs.xSleep = sleep_unless_hurried;
    sqlite3_vfs_register(&vfs, false);
}

const char *sqlite_nowait_vfs(void)
{
    return vfs.zName;
}

void sqlite_nowait_set(bool must_not_wait)
{
    is_hurried = must_not_wait;
}

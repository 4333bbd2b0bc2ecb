/* Preloaded into a daemon, it moves the wall clock, slows syncs, and fails the Nth call on a file.
 * The orders are in the file that STRIPESTORE_SHIM names, which daemons.py also maps. */
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/time.h>
#include <sys/uio.h>
#include <time.h>
#include <unistd.h>

enum call {
    CALL_WRITE = 1,
    CALL_SYNC = 2,
    CALL_READ = 3
};

struct orders {
    _Atomic int64_t skew_s;
    _Atomic int64_t sync_delay_us;
    _Atomic int64_t call;      /* the kind that is counted, or 0 */
    _Atomic int64_t countdown; /* the call that takes it to 0 is the one */
    _Atomic int64_t error;     /* its errno, or 0 for SIGKILL */
};

static struct orders no_orders;
static struct orders *orders = &no_orders;

__attribute__((constructor)) static void map_orders(void)
{
    const char *path = getenv("STRIPESTORE_SHIM");
    int fd = path ? open(path, O_RDWR | O_CLOEXEC) : -1;
    if (fd < 0)
        abort();
    orders = mmap(NULL, sizeof *orders, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    if (orders == MAP_FAILED)
        abort();
    close(fd);
}

/* The function that ours hides. */
#define NEXT(name)                          \
    ({                                      \
        static void *_Atomic next;          \
        if (!next)                          \
            next = dlsym(RTLD_NEXT, #name); \
        (__typeof__(&(name)))next;          \
    })

static bool fails(enum call call, int fd)
{
    struct stat file;
    int64_t delay_us = orders->sync_delay_us;

    if (call == CALL_SYNC && delay_us)
        usleep((useconds_t)delay_us);
    if (orders->call != call || fstat(fd, &file) != 0)
        return false;
    if (!(S_ISREG(file.st_mode) || S_ISDIR(file.st_mode)) || --orders->countdown != 0)
        return false;
    if (!orders->error)
        kill(getpid(), SIGKILL);
    errno = (int)orders->error;
    return true;
}

/* NOLINTBEGIN(readability-inconsistent-declaration-parameter-name) */
int clock_gettime(clockid_t clock, struct timespec *now)
{
    int result = NEXT(clock_gettime)(clock, now);
    if (result == 0 && clock == CLOCK_REALTIME)
        now->tv_sec += orders->skew_s;
    return result;
}

int gettimeofday(struct timeval *restrict now, void *restrict zone)
{
    int result = NEXT(gettimeofday)(now, zone);
    now->tv_sec += orders->skew_s;
    return result;
}

time_t time(time_t *out)
{
    time_t now = NEXT(time)(NULL) + orders->skew_s;
    if (out)
        *out = now;
    return now;
}

int fsync(int fd)
{
    return fails(CALL_SYNC, fd) ? -1 : NEXT(fsync)(fd);
}

int fdatasync(int fd)
{
    return fails(CALL_SYNC, fd) ? -1 : NEXT(fdatasync)(fd);
}

ssize_t pwrite(int fd, const void *data, size_t length, off_t offset)
{
    return fails(CALL_WRITE, fd) ? -1 : NEXT(pwrite)(fd, data, length, offset);
}

ssize_t pwrite64(int fd, const void *data, size_t length, off64_t offset)
{
    return fails(CALL_WRITE, fd) ? -1 : NEXT(pwrite64)(fd, data, length, offset);
}

ssize_t pwritev(int fd, const struct iovec *parts, int count, off_t offset)
{
    return fails(CALL_WRITE, fd) ? -1 : NEXT(pwritev)(fd, parts, count, offset);
}

ssize_t read(int fd, void *data, size_t length)
{
    return fails(CALL_READ, fd) ? -1 : NEXT(read)(fd, data, length);
}

ssize_t pread(int fd, void *data, size_t length, off_t offset)
{
    return fails(CALL_READ, fd) ? -1 : NEXT(pread)(fd, data, length, offset);
}

ssize_t pread64(int fd, void *data, size_t length, off64_t offset)
{
    return fails(CALL_READ, fd) ? -1 : NEXT(pread64)(fd, data, length, offset);
}

ssize_t preadv2(int fd, const struct iovec *parts, int count, off_t offset, int flags)
{
    return fails(CALL_READ, fd) ? -1 : NEXT(preadv2)(fd, parts, count, offset, flags);
}
/* NOLINTEND(readability-inconsistent-declaration-parameter-name) */

#include "storectl/dev/ports.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <stdio.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/id.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/files.h"

enum {
    FIRST_PORT = 10240, /* above the ports that services usually have */
    ATTEMPTS = 4000,
    STRICT_ATTEMPTS = 2000 /* after these, any free port will do */
};

static char *claims_path(void)
{
    return xasprintf("/var/tmp/stripestore-ports-%u", (unsigned)geteuid());
}

/* The locked directory of claims, or -1 if there is no safe one; ports then go unclaimed. */
static int open_claims(void)
{
    SCOPED_STRING *path = claims_path();
    struct stat found;
    mkdir(path, 0700);
    int fd = open(path, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC);
    if (fd >= 0 && (fstat(fd, &found) != 0 || found.st_uid != geteuid() || flock(fd, LOCK_EX))) {
        close(fd);
        return -1;
    }
    return fd;
}

void ports_sweep(void)
{
    int claims = open_claims();
    if (claims < 0)
        return;
    SCOPED_STRING *path = claims_path();
    SCOPED_LIST names = list_directory(path);
    for (size_t i = 0; i < names.count; i++) {
        struct stat owner;
        if (fstatat(claims, names.items[i], &owner, 0) != 0 && errno == ENOENT)
            unlinkat(claims, names.items[i], 0);
    }
    close(claims);
}

static void read_ephemeral_range(unsigned long *low, unsigned long *high)
{
    SCOPED_TEXT range = {0};
    char *rest;
    if (file_read("/proc/sys/net/ipv4/ip_local_port_range", KIB, &range, NULL) != STATUS_OK)
        text_add(&range, "32768 60999");
    *low = strtoul(range.data, &rest, 10);
    *high = strtoul(rest, NULL, 10);
}

/* On every address. The socket never listens. */
static bool is_free(unsigned port)
{
    const struct sockaddr_in any = {.sin_family = AF_INET, .sin_port = htons((uint16_t)port)};
    int fd = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd < 0)
        return false;
    bool bound = bind(fd, (const struct sockaddr *)&any, sizeof any) == 0;
    close(fd);
    return bound;
}

/* Claims before it tries the port: trying one that another cluster is about to bind fails that. */
static bool take(int claims, const char *owner, unsigned port)
{
    SCOPED_STRING *name = xasprintf("%u", port);
    if (claims >= 0 && symlinkat(owner, claims, name) != 0 && errno == EEXIST)
        return false;
    if (is_free(port))
        return true;
    if (claims >= 0)
        unlinkat(claims, name, 0);
    return false;
}

enum status port_claim(const char *owner, unsigned *port, struct error *error)
{
    unsigned long low;
    unsigned long high;
    read_ephemeral_range(&low, &high);
    int claims = open_claims();
    bool found = false;

    for (int attempt = 0; attempt < ATTEMPTS && !found; attempt++) {
        *port = FIRST_PORT + (unsigned)(random_u64() % (UINT16_MAX - FIRST_PORT));
        bool is_ephemeral = *port >= low && *port <= high;
        found = (!is_ephemeral || attempt >= STRICT_ATTEMPTS) && take(claims, owner, *port);
    }
    if (claims >= 0)
        close(claims);
    return found ? STATUS_OK : error_set(error, STATUS_BUSY, "cannot find a free port");
}

/* `volume serve` checks what it can, and then becomes nbdkit. All that might fail later is tried
 * first, so that --force does not stop one server for another that cannot start. */
#include <errno.h>
#include <libgen.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/net/address.h"
#include "common/net/s3/environment.h"
#include "storectl/commands.h"
#include "storectl/output.h"
#include "storectl/volume/target.h"

#define PLUGIN "nbdkit-stripestore-plugin.so"

enum {
    MAX_WORDS = 32,
    MAX_PSK_FILE_BYTES = 16 << 20
};

struct launch {
    char *words[MAX_WORDS];
    size_t count;
    char *place; /* the plugin's parameter for where nbdkit listens */
};

static void add(struct launch *launch, char *word)
{
    launch->words[launch->count++] = word;
}

static void launch_free(struct launch *launch)
{
    while (launch->count > 0)
        free(launch->words[--launch->count]);
    free(launch->place);
}

/* Beside storectl in the build tree, and under lib/ once it is installed. */
static enum status add_plugin(struct launch *launch, struct error *error)
{
    static const char *const places[] = {"/" PLUGIN, "/../lib/stripestore/" PLUGIN};
    SCOPED_STRING *self = realpath("/proc/self/exe", NULL);

    if (!self)
        return error_errno(error, "cannot find storectl's own path");
    const char *directory = dirname(self);
    for (size_t i = 0; i < ARRAY_SIZE(places); i++) {
        SCOPED_STRING *path = xasprintf("%s%s", directory, places[i]);
        if (access(path, R_OK) == 0) {
            add(launch, xstrdup(path));
            return STATUS_OK;
        }
    }
    return error_set(error, STATUS_NOT_FOUND, "cannot find %s%s", directory, places[1]);
}

/* A socket that nobody listens on is what a killed server leaves. */
static enum status clear_socket(const struct sockaddr_un *address, struct error *error)
{
    const char *path = address->sun_path;
    struct stat found;

    if (lstat(path, &found) != 0)
        return STATUS_OK;
    if (!S_ISSOCK(found.st_mode))
        return error_set(error, STATUS_EXISTS, "%s exists, and is not a socket", path);

    int fd = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | SOCK_NONBLOCK, 0);
    bool is_dead = connect(fd, (const struct sockaddr *)address, sizeof *address) != 0 &&
                   errno == ECONNREFUSED;
    close(fd);
    if (!is_dead)
        return error_set(error, STATUS_BUSY, "%s is in use by another server", path);
    return unlink(path) == 0 ? STATUS_OK : error_errno(error, "cannot remove %s", path);
}

static enum status add_socket(struct invocation *run, const char *path, struct launch *launch)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};

    if (!path[0] || strcmp(path, "-") == 0 ||
        !string_copy(address.sun_path, sizeof address.sun_path, path))
        return wrong_usage(run, "--socket needs a path of 1 to %zu bytes",
                           sizeof address.sun_path - 1);
    TRY(clear_socket(&address, &run->error));

    SCOPED_STRING *copy = xstrdup(path);
    SCOPED_STRING *directory = realpath(dirname(copy), NULL);
    if (!directory || access(directory, W_OK | X_OK) != 0)
        return error_errno(&run->error, "cannot make the socket %s", path);
    add(launch, xasprintf("--unix=%s", path));
    launch->place = xasprintf("socket=%s", path);
    return STATUS_OK;
}

/* Finds out whether the address can be listened on, and for port 0 a port that is free. */
static enum status try_address(struct invocation *run, const char *option, struct address *bound)
{
    const char *text = option_text(run, option);
    const char *colon = strrchr(text, ':');
    int fd;

    if (!colon || strchr(colon, ']') || (text[0] != '[' && colon != strchr(text, ':')))
        return wrong_usage(run, "--%s: '%s' is not HOST:PORT, such as 127.0.0.1:10809", option,
                           text);
    TRY(address_listen(text, &fd, &run->error));
    bound->length = sizeof bound->storage;
    getsockname(fd, (struct sockaddr *)&bound->storage, &bound->length);
    close(fd);
    return STATUS_OK;
}

static enum status add_address(struct invocation *run, struct launch *launch)
{
    char text[ADDRESS_TEXT_SIZE];
    char host[ADDRESS_HOST_SIZE];
    struct address bound;
    uint16_t port;

    TRY(try_address(run, "listen", &bound));
    address_format(&bound, text);
    TRY(address_split(text, host, &port, &run->error));
    if (!s3_host_is_loopback(text) && !option_given(run, "tls-certificates") &&
        !option_given(run, "tls-psk"))
        complain("warning: without --tls-certificates or --tls-psk, whoever can reach %s can read "
                 "and change the volume",
                 text);
    add(launch, xasprintf("--ipaddr=%s", host));
    add(launch, xasprintf("--port=%u", port));
    launch->place = xasprintf("address=%s", text);
    return STATUS_OK;
}

static bool is_psk_line(const char *line)
{
    const char *colon = strchr(line, ':');
    size_t digits = colon ? strspn(colon + 1, "0123456789abcdefABCDEF") : 0;
    bool has_mark = string_take_prefix(&line, "\xef\xbb\xbf");

    return !has_mark && digits > 0 && digits % 2 == 0 && !colon[1 + digits];
}

/* GnuTLS reads the file only when a client connects, and names no line then. */
static enum status check_psk_file(const char *path, struct error *error)
{
    SCOPED_TEXT file = {0};
    size_t usable = 0;

    TRY(file_read(path, MAX_PSK_FILE_BYTES, &file, error));
    char *rest = file.data;
    for (size_t number = 1; rest; number++) {
        const char *line = strsep(&rest, "\n");

        if (is_psk_line(line))
            usable++;
        else if (line[strspn(line, " \t\r")] && line[0] != '#')
            complain("warning: %s:%zu is not USER:HEX alone; look for a blank, a byte-order mark "
                     "or a Windows line end",
                     path, number);
    }
    return usable ? STATUS_OK
                  : error_set(error, STATUS_INVALID, "%s has no key that a client could use", path);
}

static enum status add_tls(struct invocation *run, struct launch *launch)
{
    const char *certificates = option_text(run, "tls-certificates");
    const char *keys = option_text(run, "tls-psk");

    if (certificates && keys)
        return wrong_usage(run, "give --tls-certificates or --tls-psk, not both");
    add(launch, xstrdup(certificates || keys ? "--tls=require" : "--tls=off"));
    if (keys) {
        TRY(check_psk_file(keys, &run->error));
        add(launch, xasprintf("--tls-psk=%s", keys));
    }
    if (certificates) {
        static const char *const files[] = {"ca-cert.pem", "server-cert.pem", "server-key.pem"};
        for (size_t i = 0; i < ARRAY_SIZE(files); i++) {
            SCOPED_STRING *path = xasprintf("%s/%s", certificates, files[i]);
            if (access(path, R_OK) != 0)
                return error_errno(&run->error, "cannot read %s", path);
        }
        add(launch, xasprintf("--tls-certificates=%s", certificates));
        add(launch, xstrdup("--tls-verify-peer"));
    }
    return STATUS_OK;
}

static void add_parameters(const struct invocation *run, struct launch *launch)
{
    static const char *const options[] = {"force", "accept-loss", "cache", "timeout", "metrics"};

    add(launch, xasprintf("volume=%s", run->arguments[0]));
    add(launch, xstrdup(launch->place));
    for (size_t i = 0; i < ARRAY_SIZE(options); i++) {
        const char *value = option_text(run, options[i]);
        if (value)
            add(launch, xasprintf("%s=%s", options[i], value[0] ? value : "true"));
    }
}

enum status run_volume_serve(struct invocation *run)
{
    __attribute__((cleanup(launch_free))) struct launch launch = {0};
    const char *path = option_text(run, "socket");
    SCOPED_TARGET target = {0};

    if (!path == !option_given(run, "listen"))
        return wrong_usage(run, "give either --socket or --listen");
    TRY(volume_target_open(run, run->arguments[0], true, &target));
    if (target.snapshot[0] && (option_given(run, "force") || option_given(run, "accept-loss")))
        return wrong_usage(run,
                           "a snapshot is only read, so --force and --accept-loss do not apply");

    add(&launch, xstrdup("nbdkit"));
    add(&launch, xstrdup("--foreground"));
    add(&launch, xstrdup("--log=stderr"));
    add(&launch, xstrdup("--threads=32"));
    TRY(add_tls(run, &launch));
    if (option_given(run, "metrics"))
        TRY(try_address(run, "metrics", &(struct address){0}));
    TRY(path ? add_socket(run, path, &launch) : add_address(run, &launch));
    TRY(add_plugin(&launch, &run->error));
    add_parameters(run, &launch);

    execvp(launch.words[0], launch.words);
    return error_errno(&run->error, "cannot run nbdkit; install the package of that name");
}

#include "storectl/dev/process.h"

#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"

enum {
    POLL_MS = 2,
    MAX_PROC_BYTES = 1 << 20,

    /* In /proc/PID/stat. */
    FIELD_STATE = 3,
    FIELD_THREADS = 20,
    FIELD_START_TIME = 22
};

/* Appends to `stamp` what tells this process from any other. */
static enum process_state observe(const struct site *site, pid_t pid, struct text *stamp)
{
    SCOPED_STRING *path = xasprintf("/proc/%d/stat", pid);
    SCOPED_STRING *run = site_path(site, "run");
    SCOPED_TEXT line = {0};
    SCOPED_TEXT boot = {0};
    struct stat directory;
    if (file_read(path, MAX_PROC_BYTES, &line, NULL) != STATUS_OK || !strrchr(line.data, ')') ||
        stat(run, &directory) != 0)
        return PROCESS_GONE;
    file_read("/proc/sys/kernel/random/boot_id", MAX_PROC_BYTES, &boot, NULL);

    const char *fields[FIELD_START_TIME + 1] = {0};
    char *rest = strrchr(line.data, ')') + 1;
    for (int field = FIELD_STATE - 1; field <= FIELD_START_TIME; field++)
        fields[field] = strsep(&rest, " ");
    if (!fields[FIELD_START_TIME])
        return PROCESS_GONE;
    text_printf(stamp, "%d %s %ju:%ju %s", pid, fields[FIELD_START_TIME],
                (uintmax_t)directory.st_dev, (uintmax_t)directory.st_ino, text_string(&boot));

    /* Its ports and locks are free only when the last thread has ended. */
    char state = fields[FIELD_STATE][0];
    if (state == 'X' || (state == 'Z' && strtol(fields[FIELD_THREADS], NULL, 10) <= 1))
        return PROCESS_GONE;
    return state == 'T' ? PROCESS_PAUSED : PROCESS_RUNNING;
}

static enum process_state find(const struct site *site, const char *name, pid_t *pid)
{
    SCOPED_STRING *path = site_path(site, "run/%s.process", name);
    SCOPED_TEXT recorded = {0};
    SCOPED_TEXT stamp = {0};
    if (file_read(path, MAX_PROC_BYTES, &recorded, NULL) != STATUS_OK)
        return PROCESS_GONE;
    *pid = (pid_t)strtol(recorded.data, NULL, 10);
    enum process_state state = observe(site, *pid, &stamp);
    return strcmp(text_string(&stamp), recorded.data) == 0 ? state : PROCESS_GONE;
}

enum process_state process_state(const struct site *site, const char *name)
{
    pid_t pid;
    return find(site, name, &pid);
}

enum status process_signal(const struct site *site, const char *name, int number,
                           struct error *error)
{
    pid_t pid;
    if (find(site, name, &pid) == PROCESS_GONE)
        return STATUS_OK;

    /* The descriptor stays with the process that the second look confirms. Where the kernel has
     * none to give, a plain kill() follows the look at once. */
    int fd = (int)syscall(SYS_pidfd_open, pid, 0);
    long result = 0;
    if (find(site, name, &pid) != PROCESS_GONE)
        result = fd >= 0 ? syscall(SYS_pidfd_send_signal, fd, number, NULL, 0) : kill(pid, number);
    enum status status = STATUS_OK;
    if (result != 0 && errno != ESRCH)
        status = error_errno(error, "cannot signal %s, process %d", name, pid);
    if (fd >= 0)
        close(fd);
    return status;
}

bool process_await(const struct site *site, const char *name, enum process_state wanted,
                   uint64_t timeout_ms)
{
    for (uint64_t deadline = clock_now_ms() + timeout_ms;; clock_sleep_ms(POLL_MS)) {
        enum process_state state = process_state(site, name);
        if (state == wanted || state == PROCESS_GONE || clock_now_ms() > deadline)
            return state == wanted;
    }
}

bool process_has_started(pid_t pid)
{
    static const char label[] = "\nSigCgt:";
    SCOPED_STRING *path = xasprintf("/proc/%d/status", pid);
    SCOPED_TEXT status = {0};
    file_read(path, MAX_PROC_BYTES, &status, NULL);
    const char *caught = strstr(text_string(&status), label);
    return caught && strtoull(caught + strlen(label), NULL, 16) >> (SIGTERM - 1) & 1;
}

void process_forget(const struct site *site, const char *name)
{
    SCOPED_STRING *pid_file = site_path(site, "run/%s.pid", name);
    SCOPED_STRING *stamp_file = site_path(site, "run/%s.process", name);
    unlink(pid_file);
    unlink(stamp_file);
}

/* In one step, but unsynced: it means nothing after a reboot. */
static enum status write_run_file(const struct site *site, const char *name, const char *ending,
                                  const char *text, struct error *error)
{
    SCOPED_STRING *draft = site_path(site, "run/draft");
    SCOPED_STRING *path = site_path(site, "run/%s.%s", name, ending);
    int fd = open(draft, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC, 0644);
    bool written =
        fd >= 0 && file_pwrite(fd, text, strlen(text), 0) == STATUS_OK && rename(draft, path) == 0;
    enum status status = written ? STATUS_OK : error_errno(error, "cannot write %s", path);
    if (fd >= 0)
        close(fd);
    return status;
}

static enum status record(const struct site *site, const char *name, pid_t pid, struct error *error)
{
    SCOPED_TEXT stamp = {0};
    SCOPED_STRING *number = xasprintf("%d\n", pid);
    if (observe(site, pid, &stamp) == PROCESS_GONE)
        return error_set(error, STATUS_IO, "cannot follow %s in /proc", name);
    TRY(write_run_file(site, name, "process", stamp.data, error));
    return write_run_file(site, name, "pid", number, error);
}

static _Noreturn void child_fail(const char *action, const char *thing)
{
    dprintf(STDERR_FILENO, "cannot %s %s: %s\n", action, thing, strerror(errno));
    _exit(EXIT_FAILURE);
}

static void close_from(int first)
{
    if (syscall(SYS_close_range, first, ~0U, 0) == 0)
        return;
    for (long fd = first, limit = sysconf(_SC_OPEN_MAX); fd < limit; fd++)
        close((int)fd);
}

/* The child waits at `go_ahead` for a byte that says it is recorded. */
static _Noreturn void become_daemon(const char *home, const char *program, const char *netns,
                                    int log, int go_ahead)
{
    char recorded;
    setsid();
    if (read(go_ahead, &recorded, 1) != 1)
        _exit(EXIT_FAILURE);

    sigset_t none;
    sigemptyset(&none);
    signal(SIGTERM, SIG_DFL);
    sigprocmask(SIG_SETMASK, &none, NULL);
    dup2(log, STDOUT_FILENO);
    dup2(log, STDERR_FILENO);
    int nothing = open("/dev/null", O_RDONLY);
    if (nothing < 0 || dup2(nothing, STDIN_FILENO) < 0)
        child_fail("open", "/dev/null");
    if (chdir(home) != 0)
        child_fail("enter", home);
    if (netns[0]) {
        int fd = open(xasprintf("/run/netns/%s", netns), O_RDONLY);
        if (fd < 0 || setns(fd, CLONE_NEWNET) != 0)
            child_fail("enter the network namespace", netns);
    }
    close_from(STDERR_FILENO + 1);
    execl(program, program, "--config", xasprintf("%s/" CONFIG_FILE_NAME, home), (char *)NULL);
    child_fail("run", program);
}

/* The child starts with SIGTERM blocked, or a handler of storectl's could swallow an early one. */
static pid_t fork_unsignalled(void)
{
    sigset_t terminate;
    sigset_t before;
    sigemptyset(&terminate);
    sigaddset(&terminate, SIGTERM);
    sigprocmask(SIG_BLOCK, &terminate, &before);

    pid_t pid = fork();
    if (pid != 0)
        sigprocmask(SIG_SETMASK, &before, NULL);
    return pid;
}

enum status process_spawn(const struct site *site, const char *name, const char *program,
                          const char *netns, pid_t *pid, struct error *error)
{
    SCOPED_STRING *home = site_path(site, "config/%s", name);
    SCOPED_STRING *log_path = site_path(site, "logs/%s.log", name);
    int log = open(log_path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0640);
    if (log < 0)
        return error_errno(error, "cannot open %s", log_path);

    int go_ahead[2] = {-1, -1};
    *pid = pipe2(go_ahead, O_CLOEXEC) == 0 ? fork_unsignalled() : -1;
    if (*pid == 0) {
        close(go_ahead[1]);
        become_daemon(home, program, netns, log, go_ahead[0]);
    }
    enum status status =
        *pid < 0 ? error_errno(error, "cannot start %s", name) : record(site, name, *pid, error);
    if (status == STATUS_OK && write(go_ahead[1], "", 1) != 1)
        status = error_errno(error, "cannot start %s", name);
    if (go_ahead[0] >= 0) {
        close(go_ahead[0]);
        close(go_ahead[1]);
    }
    close(log);
    return status;
}

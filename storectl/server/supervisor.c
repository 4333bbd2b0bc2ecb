#include "storectl/server/supervisor.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/signalfd.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/telemetry/log.h"
#include "common/base/util.h"
#include "storectl/dev/process.h"
#include "storectl/files.h"

enum {
    POLL_MS = 5,
    FIRST_PAUSE_MS = 100,
    LONGEST_PAUSE_MS = 10000,
    STEADY_AFTER_MS = 60000,
    STOP_PATIENCE_MS = 90000,
    MAX_OUTPUT_BYTES = 64 << 10
};

static const char *const programs[] = {
    [ROLE_NODE] = "stripestore-storaged",
    [ROLE_GATEWAY] = "stripestore-gateway",
    [ROLE_REPAIRD] = "stripestore-repaird",
};

#define FOR_EACH_CHILD(child, supervisor)              \
    for (struct child *child = (supervisor)->children; \
         child < (supervisor)->children + (supervisor)->child_count; child++)

/* Process 1 gets no signal that it has left to the default, unless it is blocked. */
enum status supervisor_open(struct supervisor *supervisor, struct error *error)
{
    static const int numbers[] = {SIGTERM, SIGINT, SIGHUP, SIGCHLD};
    sigset_t set;

    sigemptyset(&set);
    for (size_t i = 0; i < ARRAY_SIZE(numbers); i++)
        sigaddset(&set, numbers[i]);
    sigprocmask(SIG_BLOCK, &set, NULL);
    signal(SIGCHLD, SIG_DFL);
    signal(SIGPIPE, SIG_IGN);
    *supervisor = (struct supervisor){.signals = signalfd(-1, &set, SFD_NONBLOCK | SFD_CLOEXEC)};
    return supervisor->signals < 0 ? error_errno(error, "cannot wait for signals") : STATUS_OK;
}

pid_t fork_dependent(void)
{
    pid_t parent = getpid();
    sigset_t hangup;

    fflush(NULL);
    pid_t pid = fork();
    if (pid != 0)
        return pid;
    if (prctl(PR_SET_PDEATHSIG, SIGKILL) != 0 || getppid() != parent)
        _exit(EXIT_FAILURE);

    /* A Ctrl-C is for the supervisor alone, which stops the daemons in their order. */
    setsid();
    signal(SIGTERM, SIG_DFL);
    sigemptyset(&hangup);
    sigaddset(&hangup, SIGHUP);
    sigprocmask(SIG_SETMASK, &hangup, NULL);
    return 0;
}

static _Noreturn void become(const char *name, const char *const *arguments, int output)
{
    struct string_list command = {0};
    char *path;
    struct error error;

    dup2(output, STDOUT_FILENO);
    dup2(output, STDERR_FILENO);
    unsetenv("NOTIFY_SOCKET");
    if (find_program(name, &path, &error) == STATUS_OK) {
        string_list_add(&command, path);
        while (*arguments)
            string_list_add(&command, *arguments++);
        *ARRAY_PUSH(command.items, command.count) = NULL;
        execv(path, command.items);
        error_errno(&error, "cannot run %s", path);
    }
    dprintf(STDERR_FILENO, "%s\n", error.message);
    _exit(EXIT_FAILURE);
}

enum status program_run(const char *name, const char *const *arguments, struct text *output,
                        struct error *error)
{
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return error_errno(error, "cannot run %s", name);
    pid_t pid = fork_dependent();
    if (pid == 0)
        become(name, arguments, ends[1]);
    close(ends[1]);

    char piece[4096];
    for (ssize_t got; (got = read(ends[0], piece, sizeof piece)) > 0;) {
        if (output->length < MAX_OUTPUT_BYTES)
            text_append(output, piece, (size_t)got);
    }
    close(ends[0]);

    int ending;
    if (pid < 0 || waitpid(pid, &ending, 0) < 0)
        return error_errno(error, "cannot run %s", name);
    if (ending != 0)
        return error_set(error, STATUS_IO, "%.*s", (int)strcspn(text_string(output), "\n"),
                         text_string(output));
    return STATUS_OK;
}

pid_t daemon_launch(enum role role, const char *config)
{
    pid_t pid = fork_dependent();

    if (pid == 0)
        become(programs[role], (const char *[]){"--config", config, NULL}, STDOUT_FILENO);
    if (pid < 0)
        log_error("cannot start %s: %s", programs[role], strerror(errno));
    return pid;
}

static void put_off(struct child *child)
{
    bool was_steady = clock_now_ms() - child->started_ms >= STEADY_AFTER_MS;

    child->pid = 0;
    child->pause_ms = was_steady ? FIRST_PAUSE_MS
                                 : MIN(MAX(2 * child->pause_ms, FIRST_PAUSE_MS), LONGEST_PAUSE_MS);
    child->due_ms = clock_now_ms() + child->pause_ms;
}

static void launch(struct child *child)
{
    child->started_ms = clock_now_ms();
    child->pid = daemon_launch(child->role, child->config);
    if (child->pid < 0)
        put_off(child);
}

static void note_end(struct supervisor *supervisor, struct child *child, int ending)
{
    put_off(child);
    if (supervisor->is_stopping)
        return;
    if (!supervisor->restarts)
        supervisor->casualty = child->program;
    else if (WIFSIGNALED(ending))
        log_error("%s died of SIG%s, and is started again", child->program,
                  sigabbrev_np(WTERMSIG(ending)));
    else
        log_error("%s exited with status %d, and is started again", child->program,
                  WEXITSTATUS(ending));
}

/* As process 1, it also inherits orphans. */
static void reap(struct supervisor *supervisor)
{
    int ending;
    for (pid_t pid; (pid = waitpid(-1, &ending, WNOHANG)) > 0;) {
        struct child *ended = NULL;
        FOR_EACH_CHILD(child, supervisor)
        ended = child->pid == pid ? child : ended;
        if (ended)
            note_end(supervisor, ended, ending);
        else if (supervisor->other_children > 0)
            supervisor->other_children--;
    }
}

static void take_signals(struct supervisor *supervisor)
{
    struct signalfd_siginfo signal;

    while (read(supervisor->signals, &signal, sizeof signal) == sizeof signal) {
        supervisor->is_stopping |= signal.ssi_signo == SIGTERM || signal.ssi_signo == SIGINT;
        FOR_EACH_CHILD(child, supervisor)
        {
            if (signal.ssi_signo == SIGHUP && child->pid > 0)
                kill(child->pid, SIGHUP);
        }
    }
    reap(supervisor);
}

enum status supervisor_wait(struct supervisor *supervisor, int fd, int timeout_ms,
                            bool *is_readable, struct error *error)
{
    struct pollfd watched[] = {{supervisor->signals, POLLIN, 0}, {fd, POLLIN, 0}};

    FOR_EACH_CHILD(child, supervisor)
    {
        if (child->pid == 0 && clock_now_ms() >= child->due_ms)
            launch(child);
        if (child->pid == 0)
            timeout_ms = MIN(timeout_ms, FIRST_PAUSE_MS);
    }
    poll(watched, ARRAY_SIZE(watched), timeout_ms);
    take_signals(supervisor);
    if (is_readable)
        *is_readable = watched[1].revents != 0;
    if (supervisor->casualty)
        return error_set(error, STATUS_IO, "%s did not start, for the reason above",
                         supervisor->casualty);
    return supervisor->is_stopping ? STATUS_CANCELLED : STATUS_OK;
}

enum status supervisor_start(struct supervisor *supervisor, const struct site *site,
                             const char *name, enum role role, struct error *error)
{
    struct child *child = &supervisor->children[supervisor->child_count++];

    *child = (struct child){programs[role], site_path(site, "config/%s/" CONFIG_FILE_NAME, name),
                            .role = role};
    do
        TRY(supervisor_wait(supervisor, -1, POLL_MS, NULL, error));
    while (child->pid == 0 || !process_has_started(child->pid));
    return STATUS_OK;
}

static bool signal_tier(struct supervisor *supervisor, bool nodes, int number)
{
    bool any_runs = false;

    FOR_EACH_CHILD(child, supervisor)
    {
        if ((child->role == ROLE_NODE) == nodes && child->pid > 0) {
            kill(child->pid, number);
            any_runs = true;
        }
    }
    return any_runs;
}

static void stop_tier(struct supervisor *supervisor, bool nodes)
{
    uint64_t deadline_ms = clock_now_ms() + STOP_PATIENCE_MS;

    signal_tier(supervisor, nodes, SIGTERM);
    while (signal_tier(supervisor, nodes, SIGCONT) && clock_now_ms() < deadline_ms) {
        poll(&(struct pollfd){supervisor->signals, POLLIN, 0}, 1, FIRST_PAUSE_MS);
        take_signals(supervisor);
    }
    if (signal_tier(supervisor, nodes, SIGKILL))
        log_warning("killing a daemon that does not stop");
}

void supervisor_close(struct supervisor *supervisor)
{
    supervisor->is_stopping = true;
    stop_tier(supervisor, false);
    stop_tier(supervisor, true);
    FOR_EACH_CHILD(child, supervisor)
    free(child->config);
    close(supervisor->signals);
}

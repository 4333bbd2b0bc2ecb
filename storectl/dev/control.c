/* Starts, stops, kills, freezes and thaws daemons. */
#include <signal.h>
#include <sys/stat.h>

#include "common/base/file.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/commands.h"
#include "storectl/dev/dev.h"
#include "storectl/dev/process.h"
#include "storectl/files.h"
#include "storectl/output.h"

enum {
    STOP_TIMEOUT_MS = 30000,
    SIGNAL_TIMEOUT_MS = 60000
};

static const char *const programs[] = {
    [ROLE_NODE] = "stripestore-storaged",
    [ROLE_GATEWAY] = "stripestore-gateway",
    [ROLE_REPAIRD] = "stripestore-repaird",
};

static enum status signal_chosen(struct dev *dev, int number)
{
    FOR_EACH_DAEMON(daemon, dev) {
        if (daemon->chosen)
            TRY(process_signal(&dev->site, daemon->name, number, dev->error));
    }
    return STATUS_OK;
}

enum status dev_kill(struct dev *dev)
{
    TRY(signal_chosen(dev, SIGKILL));
    FOR_EACH_DAEMON(daemon, dev) {
        if (!daemon->chosen)
            continue;
        if (!process_await(&dev->site, daemon->name, PROCESS_GONE, SIGNAL_TIMEOUT_MS))
            return error_set(dev->error, STATUS_TIMEOUT, "%s outlives SIGKILL", daemon->name);
        process_forget(&dev->site, daemon->name);
    }
    return STATUS_OK;
}

static enum status stop_tier(struct dev *dev, bool nodes)
{
    FOR_EACH_DAEMON(daemon, dev) {
        if (daemon->chosen && (daemon->role == ROLE_NODE) == nodes)
            TRY(process_signal(&dev->site, daemon->name, SIGTERM, dev->error));
    }
    FOR_EACH_DAEMON(daemon, dev) {
        if (daemon->chosen && (daemon->role == ROLE_NODE) == nodes &&
            !process_await(&dev->site, daemon->name, PROCESS_GONE, STOP_TIMEOUT_MS))
            complain("warning: %s did not stop, so it is killed", daemon->name);
    }
    return STATUS_OK;
}

/* The nodes go last, so that the others can finish their work. */
enum status dev_stop(struct dev *dev)
{
    TRY(signal_chosen(dev, SIGCONT));
    TRY(stop_tier(dev, false));
    TRY(stop_tier(dev, true));
    return dev_kill(dev);
}

enum status dev_launch(struct dev *dev, struct daemon *daemon)
{
    SCOPED_STRING *program = NULL;
    SCOPED_STRING *log = site_path(&dev->site, "logs/%s.log", daemon->name);
    struct stat found;
    TRY(find_program(programs[daemon->role], &program, dev->error));
    daemon->log_offset = stat(log, &found) == 0 ? found.st_size : 0;

    const char *netns = daemon->role == ROLE_NODE ? member_text(dev->shape, "node-netns") : "";
    return process_spawn(&dev->site, daemon->name, program, netns, &daemon->child, dev->error);
}

static enum status launch_tier(struct dev *dev, bool nodes)
{
    FOR_EACH_DAEMON(daemon, dev) {
        if (daemon->chosen && (daemon->role == ROLE_NODE) == nodes &&
            process_state(&dev->site, daemon->name) == PROCESS_GONE)
            TRY(dev_launch(dev, daemon));
    }
    return STATUS_OK;
}

/* The nodes go first, so that the others find them at their first try. */
static enum status start_chosen(struct dev *dev)
{
    SCOPED_STRING *run = site_path(&dev->site, "run");
    SCOPED_STRING *logs = site_path(&dev->site, "logs");
    TRY(file_make_directories(run, 0755, dev->error));
    TRY(file_make_directories(logs, 0755, dev->error));

    TRY(signal_chosen(dev, SIGCONT));
    TRY(launch_tier(dev, true));
    TRY(dev_await_started(dev));
    TRY(launch_tier(dev, false));
    TRY(dev_await_started(dev));
    return dev_await_gateways(dev);
}

enum status dev_start(struct dev *dev)
{
    enum status status = start_chosen(dev);
    if (status == STATUS_OK)
        return STATUS_OK;

    struct error cause = *dev->error;
    FOR_EACH_DAEMON(daemon, dev)
        daemon->chosen = daemon->child > 0;
    dev_stop(dev);
    *dev->error = cause;
    return status;
}

enum status run_dev_down(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    if (dev_open(run, &dev) != STATUS_OK && dev.lock <= 0)
        return STATUS_NOT_FOUND;

    /* Whatever is wrong with the files, the daemons can still be stopped. */
    SCOPED_STRING *pids = site_path(&dev.site, "run");
    if (!dev.shape && !path_exists(pids) && !site_is_unfinished(&dev.site))
        return STATUS_NOT_FOUND;
    dev_find_daemons(&dev);
    FOR_EACH_DAEMON(daemon, &dev)
        daemon->chosen = true;
    return dev_stop(&dev);
}

static enum status open_and_choose(struct invocation *run, struct dev *dev)
{
    TRY(dev_open(run, dev));
    return dev_choose(dev, run->arguments[1]);
}

enum status run_dev_kill(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    TRY(open_and_choose(run, &dev));
    return dev_kill(&dev);
}

enum status run_dev_start(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    TRY(open_and_choose(run, &dev));
    return dev_start(&dev);
}

static enum status choose_living(struct invocation *run, struct dev *dev)
{
    bool found = false;
    TRY(open_and_choose(run, dev));
    FOR_EACH_DAEMON(daemon, dev) {
        daemon->chosen &= process_state(&dev->site, daemon->name) != PROCESS_GONE;
        found |= daemon->chosen;
    }
    if (!found)
        return error_set(dev->error, STATUS_NOT_FOUND,
                         "%s is not running; `storectl dev start` starts it", run->arguments[1]);
    return STATUS_OK;
}

enum status run_dev_pause(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    TRY(choose_living(run, &dev));
    TRY(signal_chosen(&dev, SIGSTOP));
    FOR_EACH_DAEMON(daemon, &dev) {
        if (daemon->chosen &&
            !process_await(&dev.site, daemon->name, PROCESS_PAUSED, SIGNAL_TIMEOUT_MS))
            return error_set(dev.error, STATUS_TIMEOUT, "%s does not freeze", daemon->name);
    }
    return STATUS_OK;
}

enum status run_dev_resume(struct invocation *run)
{
    SCOPED_DEV dev = {0};
    TRY(choose_living(run, &dev));
    return dev_start(&dev);
}

/* Waits until the daemons that a command started serve, or says why they do not. */
#include <stdio.h>
#include <sys/wait.h>
#include <unistd.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/client.h"
#include "storectl/dev/dev.h"
#include "storectl/dev/process.h"
#include "storectl/output.h"

enum {
    POLL_MS = 10,
    SETTLE_WAIT_MS = 3000,
    READY_TIMEOUT_MS = 90000,
    PROBE_STALL_S = 5,
    LOG_TAIL_BYTES = 2000
};

static void print_log_tail(const char *path, off_t from)
{
    FILE *log = fopen(path, "re");
    if (!log)
        return;
    fseeko(log, 0, SEEK_END);
    fseeko(log, MAX(from, ftello(log) - LOG_TAIL_BYTES), SEEK_SET);

    SCOPED_STRING *line = NULL;
    size_t capacity = 0;
    while (getline(&line, &capacity, log) > 0)
        complain("| %.*s", (int)strcspn(line, "\n"), line);
    fclose(log);
}

static enum status explain_exit(struct dev *dev, const struct daemon *daemon)
{
    SCOPED_STRING *log = site_path(&dev->site, "logs/%s.log", daemon->name);
    int ending = 0;
    waitpid(daemon->child, &ending, 0);
    print_log_tail(log, daemon->log_offset);
    if (WIFSIGNALED(ending))
        return error_set(dev->error, STATUS_IO, "%s did not start: it died of SIG%s; see %s",
                         daemon->name, sigabbrev_np(WTERMSIG(ending)), log);
    return error_set(dev->error, STATUS_IO, "%s did not start: it exited with status %d; see %s",
                     daemon->name, WEXITSTATUS(ending), log);
}

static enum status check_alive(struct dev *dev)
{
    FOR_EACH_DAEMON(daemon, dev) {
        if (!daemon->chosen || process_state(&dev->site, daemon->name) != PROCESS_GONE)
            continue;
        if (daemon->child)
            return explain_exit(dev, daemon);
        TRY(dev_launch(dev, daemon)); /* it was still dying when the command began */
    }
    return STATUS_OK;
}

enum status dev_await_started(struct dev *dev)
{
    uint64_t deadline = clock_now_ms() + READY_TIMEOUT_MS;
    FOR_EACH_DAEMON(daemon, dev) {
        while (daemon->child && !process_has_started(daemon->child)) {
            if (process_state(&dev->site, daemon->name) == PROCESS_GONE)
                return explain_exit(dev, daemon);
            if (clock_now_ms() > deadline)
                return error_set(dev->error, STATUS_TIMEOUT, "%s hangs in its start; see %s/logs/",
                                 daemon->name, dev->site.dir);
            clock_sleep_ms(POLL_MS);
        }
    }
    return STATUS_OK;
}

enum readiness {
    NOT_READY,
    READY,  /* the chosen nodes are in use */
    SETTLED /* and so is everything else that runs, over every path */
};

static bool is_running(const struct dev *dev, const struct daemon *daemon)
{
    return process_state(&dev->site, daemon->name) == PROCESS_RUNNING;
}

static enum readiness judge_node(const struct dev *dev, const struct daemon *daemon,
                                 const json_t *node, bool has_repaird)
{
    if (!member_is(node, "state", "up")) {
        if (!daemon->chosen)
            return is_running(dev, daemon) ? READY : SETTLED;
        error_set(dev->error, STATUS_TIMEOUT, "it does not reach %s: %s", daemon->name,
                  member_text(node, "problem"));
        return NOT_READY;
    }

    size_t i;
    const json_t *disk;
    json_array_foreach(member(node, "disks"), i, disk) {
        if (has_repaird && member_is(disk, "state", "absent") &&
            member_is(disk, "condition", "online"))
            return READY; /* repaird is about to take it back */
    }
    return !daemon->chosen || member_flag(node, "all_paths_up") ? SETTLED : READY;
}

static enum readiness judge(const struct dev *dev, const json_t *reply)
{
    enum readiness worst = SETTLED;
    bool has_repaird = false;
    FOR_EACH_DAEMON(daemon, dev) {
        has_repaird |= daemon->role == ROLE_REPAIRD && is_running(dev, daemon);
        if (daemon->role == ROLE_REPAIRD && daemon->chosen && !member_number(reply, "repairds"))
            worst = READY;
    }

    /* A node that was removed is not listed, and nothing waits for it. */
    size_t i;
    const json_t *node;
    json_array_foreach(member(reply, "nodes"), i, node) {
        FOR_EACH_DAEMON(daemon, dev) {
            if (!member_is(node, "name", daemon->name))
                continue;
            enum readiness readiness = judge_node(dev, daemon, node, has_repaird);
            worst = MIN(worst, readiness);
        }
    }
    return worst;
}

static enum readiness probe(const struct dev *dev, struct client *client)
{
    struct request request = {
        .method = "GET", .path = "/_admin/nodes", .at_most_once = true, .stall_s = PROBE_STALL_S};
    json_auto_t *reply = NULL;
    enum status status = client_ask(client, &request, &reply, dev->error);
    if (status == STATUS_OK)
        return judge(dev, reply);

    /* The key in `env` may have been deleted. */
    request.path = "/_health";
    if (status == STATUS_DENIED && client_ask(client, &request, NULL, dev->error) == STATUS_OK)
        return READY;
    return NOT_READY;
}

static enum status await_gateway(struct dev *dev, const struct daemon *gateway,
                                 struct client *client)
{
    uint64_t deadline = clock_now_ms() + READY_TIMEOUT_MS;
    uint64_t settle_by = 0;

    for (;; clock_sleep_ms(POLL_MS)) {
        enum readiness readiness = probe(dev, client);
        TRY(check_alive(dev));
        if (readiness == READY && !settle_by)
            settle_by = clock_now_ms() + SETTLE_WAIT_MS;
        if (readiness == SETTLED || (readiness == READY && clock_now_ms() > settle_by))
            return STATUS_OK;
        if (!gateway->chosen && !is_running(dev, gateway))
            return STATUS_OK;
        if (readiness == NOT_READY && clock_now_ms() > deadline)
            return error_set(dev->error, STATUS_TIMEOUT, "%s is not ready: %s; see %s/logs/",
                             gateway->name, dev->error->message, dev->site.dir);
    }
}

enum status dev_await_gateways(struct dev *dev)
{
    FOR_EACH_DAEMON(daemon, dev) {
        if (daemon->role != ROLE_GATEWAY || !(daemon->chosen || is_running(dev, daemon)))
            continue;
        struct client *client = NULL;
        enum status status = dev_connect(dev, daemon, &client);
        if (status == STATUS_OK)
            status = await_gateway(dev, daemon, client);
        client_free(client);
        TRY(status);
    }
    TRY(check_alive(dev));
    return dev_await_started(dev);
}

/* Waits are counted in ticks, so that a storectl that is starved does not blame the nodes. */
#include "storectl/recover/roll_call.h"

#include "common/base/util.h"
#include "storectl/dev/process.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"

enum {
    TICK_MS = 50,
    MAX_REFUSALS = 40, /* one a tick */
    CONNECT_LIMIT_MS = 10000,
    FIRST_NOTICE_MS = 2000,
    NOTICE_INTERVAL_MS = 30000
};

struct question {
    struct roll_call *call;
    struct attendance *attendance;
    struct rpc_call *pending;
    bool excuses_hung_disk;
    unsigned refusals;
    uint64_t unconnected_ms;
};

struct roll_call {
    const struct site *site;
    uint64_t timeout_ms;
    struct loop *loop;
    struct rpc_client *rpc;
    struct timer *tick;

    /* Of one run. */
    struct question *questions;
    size_t count;
    size_t open_count;
    uint64_t waited_ms;
    roll_call_report_cb *on_report;
    void *arg;
};

static void settle(struct question *question, enum presence presence)
{
    if (question->pending)
        rpc_cancel(question->pending);
    question->pending = NULL;
    question->attendance->presence = presence;
    question->call->open_count--;
}

static const Node__DiskReport *find_hung_disk(const Node__NodeReport *report)
{
    for (size_t i = 0; i < report->n_disks; i++) {
        if (report->disks[i]->hung)
            return report->disks[i];
    }
    return NULL;
}

static void on_status(enum status status, const Node__Reply *reply, struct slice payload, void *arg)
{
    (void)payload;
    struct question *question = arg;
    struct attendance *attendance = question->attendance;

    question->pending = NULL;
    if (status != STATUS_OK || !reply->report) {
        question->refusals++;
        return;
    }
    const Node__DiskReport *hung = find_hung_disk(reply->report);

    attendance->has_answered = true;
    attendance->has_hung_disk = hung != NULL;
    if (question->call->on_report)
        question->call->on_report(attendance->node, reply->report, question->call->arg);
    if (hung && !question->excuses_hung_disk)
        error_set(&attendance->problem, STATUS_OFFLINE, "its disk %s is hung", hung->path);
    else
        settle(question, PRESENCE_HERE);
}

static void ask(struct question *question)
{
    Node__Status status = NODE__STATUS__INIT;
    Node__Request request = NODE__REQUEST__INIT;

    request.op_case = NODE__REQUEST__OP_STATUS;
    request.status = &status;
    question->pending = rpc_call(question->call->rpc, &question->attendance->node->identity.id,
                                 &request, &(struct rpc_options){0}, on_status, question);
}

/* Notes why the node has not answered. Returns whether its host has taken a connection. */
static bool review_paths(const struct question *question, const struct rpc_path_report *paths,
                         size_t count)
{
    struct attendance *attendance = question->attendance;

    for (const struct rpc_path_report *path = paths; path < paths + count; path++) {
        if (!id_equal(&path->node, &attendance->node->identity.id))
            continue;
        if (!path->connected) {
            error_set(&attendance->problem, STATUS_UNREACHABLE, "%s: %s", path->address,
                      path->problem);
            continue;
        }
        if (!attendance->has_hung_disk)
            error_set(&attendance->problem, STATUS_TIMEOUT,
                      "%s takes connections, but has not answered", path->address);
        return true;
    }
    return false;
}

static bool is_gone(const struct question *question)
{
    const struct site_node *node = question->attendance->node;

    if (node->is_starting)
        return process_state(question->call->site, node->identity.name) != PROCESS_RUNNING;
    return question->refusals >= MAX_REFUSALS || question->unconnected_ms >= CONNECT_LIMIT_MS;
}

static void follow_up(struct question *question, bool is_connected)
{
    const struct roll_call *call = question->call;
    const struct attendance *attendance = question->attendance;

    question->unconnected_ms = is_connected ? 0 : question->unconnected_ms + TICK_MS;
    if (is_gone(question) || interrupted()) {
        settle(question, PRESENCE_GONE);
        return;
    }
    if (call->waited_ms >= call->timeout_ms && (is_connected || attendance->node->is_starting)) {
        settle(question, PRESENCE_SLOW);
        return;
    }
    if (call->waited_ms % NOTICE_INTERVAL_MS == FIRST_NOTICE_MS)
        complain("waiting for node %s: %s", attendance->node->identity.name,
                 attendance->problem.message);
    if (!question->pending)
        ask(question);
}

static void on_tick(void *arg)
{
    struct roll_call *call = arg;
    struct rpc_path_report *paths;
    size_t path_count = rpc_client_report(call->rpc, &paths);

    call->waited_ms += TICK_MS;
    for (size_t i = 0; i < call->count; i++) {
        struct question *question = &call->questions[i];
        if (question->attendance->presence == PRESENCE_ASKED)
            follow_up(question, review_paths(question, paths, path_count));
    }
    free(paths);
    timer_start_ms(call->tick, TICK_MS);
}

static void introduce(struct rpc_client *rpc, const struct site_node *node)
{
    struct rpc_path_spec paths[RPC_MAX_PATHS];
    size_t count = MIN(node->addresses.count, RPC_MAX_PATHS);

    for (size_t i = 0; i < count; i++)
        paths[i] = rpc_path_spec_of(node->addresses.items[i], "", 1);
    rpc_client_set_node(rpc, &node->identity.id, paths, count);
}

void roll_call_run(struct roll_call *call, struct attendance *list, size_t count,
                   roll_call_report_cb *on_report, void *arg)
{
    call->questions = xcalloc(count, sizeof *call->questions);
    call->count = call->open_count = count;
    call->waited_ms = 0;
    call->on_report = on_report;
    call->arg = arg;
    for (size_t i = 0; i < count; i++) {
        call->questions[i] =
            (struct question){call, &list[i], .excuses_hung_disk = list[i].has_hung_disk};
        list[i].presence = PRESENCE_ASKED;
        introduce(call->rpc, list[i].node);
        ask(&call->questions[i]);
    }
    timer_start_ms(call->tick, TICK_MS);
    while (call->open_count > 0)
        loop_run_once(call->loop);
    timer_stop(call->tick);
    free(call->questions);
}

struct roll_call *roll_call_new(const struct site *site, struct tls *tls,
                                const struct tuning *tuning, uint64_t timeout_ms)
{
    struct roll_call *call = xmalloc(sizeof *call);

    *call = (struct roll_call){site, timeout_ms, .loop = loop_new()};
    call->rpc = rpc_client_new(call->loop, tls, tuning, NULL, NULL);
    call->tick = timer_new(call->loop, on_tick, call);
    return call;
}

void roll_call_free(struct roll_call *call)
{
    if (!call)
        return;
    timer_free(call->tick);
    rpc_client_free(call->rpc);
    loop_free(call->loop);
    free(call);
}

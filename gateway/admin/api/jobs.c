/* Asks repaird for a run of a job, and says how far one has got. */
#include "common/catalog/jobs/class_walks.h"
#include "common/catalog/jobs/recompression.h"
#include "common/catalog/jobs/reshapes.h"
#include "gateway/admin/health/describe.h"
#include "gateway/admin/routes.h"

struct order {
    struct admin_call *call;
    enum job_kind kind;
    int64_t ticket;
    struct job_run run;
};

static enum status load_run(struct db *db, struct order *order)
{
    enum status status = job_run_load(db, order->ticket, &order->run);
    if (status == STATUS_NOT_FOUND)
        error_set(&order->call->error, status, "no run has that ticket");
    return status;
}

static enum status describe_run(struct db *db, void *arg)
{
    const struct order *order = arg;
    const struct job_run *run = &order->run;
    int64_t repairds;
    TRY(workers_alive(db, &repairds));

    call_reply(order->call,
               json_pack("{s:I, s:s, s:s, s:o, s:o, s:o, s:I}", "ticket", (json_int_t)run->ticket,
                         "job", job_kind_name(run->kind), "state", run_state_name(run->state),
                         "message", json_of_text(run->message.message), "counts",
                         describe_counts(&run->counts), "progress", describe_job(db, run->kind),
                         "repairds", (json_int_t)repairds));

    /* A compaction reshapes first, and in the end waits for collect and its grace period. */
    if (run->kind == JOB_COMPACT) {
        bool reshaping = reshapes_are_pending(db) || compression_walks_are_pending(db) ||
                         class_walk_is_pending(db, CLASS_WALK_LAYOUTS) ||
                         transitions_are_pending(db) || outdated_stripes_exist(db);
        call_reply(order->call, json_pack("{s:b, s:o}", "reshaping", reshaping, "collect",
                                          describe_job(db, JOB_COLLECT)));
    }
    return STATUS_OK;
}

static enum status read_run(struct db *db, void *order)
{
    TRY(load_run(db, order));
    return describe_run(db, order);
}

/* The rest of the reply is read afterwards, without the writers' lock. */
static enum status request_run(struct db *db, void *arg)
{
    struct order *order = arg;
    TRY(job_request(db, order->kind, &order->ticket));
    return load_run(db, order);
}

enum status admin_job_start(struct admin_call *call)
{
    struct order order = {.call = call};
    const char *job;
    TRY(call_unpack(call, "{s:s}", "job", &job));
    if (!job_kind_parse(job, &order.kind))
        return error_set(&call->error, STATUS_INVALID, "no job is called '%s'", job);
    TRY(call_write(call, request_run, &order));
    return call_read(call, describe_run, &order);
}

enum status admin_job_show(struct admin_call *call)
{
    const char *text;
    uint64_t ticket = 0;
    TRY(call_unpack(call, "{s:s}", "ticket", &text));
    TRY(call_number(call, "ticket", text, &ticket));
    return call_read(call, read_run, &(struct order){.call = call, .ticket = (int64_t)ticket});
}

static enum status read_last_runs(struct db *db, void *call)
{
    json_t *runs = json_object();

    call_reply(call, json_pack("{s:o}", "runs", runs));
    for (enum job_kind kind = 0; kind < JOB_KIND_COUNT; kind++) {
        struct job_run run;
        enum status status = job_last_run_load(db, kind, &run);

        if (status == STATUS_NOT_FOUND)
            continue;
        TRY(status);
        json_object_set_new(runs, job_kind_name(kind),
                            json_pack("{s:I, s:s, s:b, s:o, s:o}", "ticket", (json_int_t)run.ticket,
                                      "state", run_state_name(run.state), "scheduled",
                                      run.scheduled, "message", json_of_text(run.message.message),
                                      "counts", describe_counts(&run.counts)));
    }
    return STATUS_OK;
}

enum status admin_runs_list(struct admin_call *call)
{
    TRY(call_unpack(call, "{}"));
    return call_read(call, read_last_runs, call);
}

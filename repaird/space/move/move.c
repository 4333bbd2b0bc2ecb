/* The move job: drain disks -> spread misplaced stripes -> balance. */
#include "common/base/util.h"
#include "common/catalog/data/totals.h"
#include "repaird/monitor/poll.h"
#include "repaird/space/jobs.h"
#include "repaird/space/move/balance.h"
#include "repaird/space/move/spread.h"
#include "repaird/space/move/trade_plan.h"

enum {
    /* A run balances for only this many passes, since clients keep changing the fills. */
    BALANCE_PASSES = 3,
    FRUITLESS_PASSES = 3,
    RETRY_MS = 250
};

struct drain {
    uint32_t disk;
    struct disk_usage usage;
    uint64_t damaged;
    uint64_t incomplete; /* could move if no disk of their stripe were down */
    uint64_t homeless;
};

static enum status load_usage(struct db *db, void *arg)
{
    struct drain *drain = arg;

    return disk_usage_load(db, drain->disk, &drain->usage);
}

static bool is_draining(const struct mover *mover, uint32_t disk)
{
    const struct listed_disk *listed = disk_list_find(&mover->list, disk);

    return listed && listed->state == DISK_DRAINING && listed->up;
}

static fragment_set plan_drain(const struct mover *mover, const struct move_subject *subject,
                               unsigned position, struct placement *next)
{
    uint32_t target = move_plan_drain(subject, position, &mover->fills);

    *next = subject->placement;
    if (target) {
        next->disks[position] = target;
        return fragment_bit(position);
    }
    return trade_plan(subject, placement_survival(subject->layout, subject->topology, next),
                      fragment_bit(position), random_u64(), next);
}

static bool could_drain_if_whole(const struct mover *mover, struct move_subject subject,
                                 unsigned position)
{
    struct placement next;

    if (!subject.out_of_reach)
        return false;
    subject.out_of_reach = 0;
    return plan_drain(mover, &subject, position, &next) != 0;
}

static void drain_fragment(struct mover *mover, struct drain *drain, const struct disk_walk *walk)
{
    struct move_subject subject;

    if (fragment_set_has(walk->stripe.damaged, walk->position)) {
        drain->damaged++;
        return;
    }

    if (!mover_subject(mover, &walk->stripe, &subject)) {
        drain->homeless++;
        return;
    }

    struct placement next;
    fragment_set positions = plan_drain(mover, &subject, walk->position, &next);

    /* One that has strayed from the disks of its class already need not wait for them. */
    if (!positions && fragment_set_has(placement_strays(subject.topology, &subject.placement,
                                                        subject.storage_class),
                                       walk->position)) {
        subject.storage_class = CLASS_ANY;
        positions = plan_drain(mover, &subject, walk->position, &next);
    }

    if (positions)
        mover_queue(mover, &walk->stripe, positions, &next);
    else if (!could_drain_if_whole(mover, subject, walk->position))
        drain->homeless++;
    else if (walk->stripe.damaged)
        drain->damaged++;
    else
        drain->incomplete++;
}

static void explain_drain(struct mover *mover, const struct drain *drain)
{
    struct pass *pass = &mover->pass;
    struct disk_label label = disk_label(pass->job, drain->disk);
    const struct listed_disk *listed = disk_list_find(&mover->list, drain->disk);

    if (!listed || listed->state != DISK_DRAINING)
        return;
    if (!listed->up) {
        pass_leave(pass, 1,
                   "%s cannot be drained while it is down. Bring it back, or remove its node to "
                   "have its fragments rebuilt",
                   label.chars);
    } else if (drain->incomplete > 0) {
        /* First, since the disk that is down may also be the home that others lack. */
        pass_leave(pass, drain->incomplete,
                   "%s cannot be drained: %llu of its fragments are of stripes with a disk down, "
                   "which a move would leave less safe. Bring that disk back",
                   label.chars, (unsigned long long)drain->incomplete);
    } else if (drain->homeless > 0) {
        pass_leave(pass, drain->homeless,
                   "%s cannot be drained: for %llu of its fragments, every other disk is down, is "
                   "full, holds a fragment of the same stripe, lacks the label of its class, or "
                   "would make the stripe survive "
                   "less. Add a node or a disk in its zone",
                   label.chars, (unsigned long long)drain->homeless);
    } else if (drain->damaged > 0) {
        pass_leave(pass, drain->damaged,
                   "%s cannot be drained until repair has rebuilt %llu damaged fragments",
                   label.chars, (unsigned long long)drain->damaged);
    }
}

/* Returns whether fragments stay on the disk that wait for repair. */
static bool drain_disk(struct mover *mover, uint32_t disk)
{
    struct pass *pass = &mover->pass;
    struct drain drain = {.disk = disk};
    struct disk_walk walk = {.disk = disk};
    uint64_t before = pass->finished;

    if (pass_read(pass, load_usage, &drain) != STATUS_OK || drain.usage.fragments == 0)
        return false;
    while (is_draining(mover, disk) && mover_walk(mover, &walk)) {
        drain_fragment(mover, &drain, &walk);
        if (pass->finished > before)
            job_set_progress(pass->job, (int64_t)(pass->finished - before), drain.usage.fragments);
    }
    mover_flush(mover);
    if (!pass->stopped)
        explain_drain(mover, &drain);
    return drain.damaged > 0;
}

struct outcome {
    struct pass pass;
    bool needs_repair;
};

/* With no `balance`, it only drains and spreads. */
static struct outcome move_pass(struct job *job, bool asked, struct balance *balance)
{
    struct mover mover;
    bool needs_repair = false;

    mover_open(&mover, job, asked);
    for (size_t i = 0; i < mover.list.count && mover_continues(&mover); i++) {
        if (mover.list.disks[i].state == DISK_DRAINING)
            needs_repair |= drain_disk(&mover, mover.list.disks[i].id);
    }
    spread_stripes(&mover);
    pass_publish(&mover.pass);

    /* Balancing is never owed, so a move that loses a race there leaves nothing undone. */
    uint64_t failures = mover.failures;

    if (balance)
        balance_disks(&mover, balance);
    if (failures > 0)
        pass_leave(&mover.pass, failures, "fragments could not be read, or changed as they moved");
    mover_close(&mover);
    return (struct outcome){mover.pass, needs_repair};
}

static uint64_t move_step(struct job *job)
{
    struct outcome outcome = move_pass(job, false, job_state(job));

    return pass_rest_ms(&outcome.pass);
}

static enum status move_run(struct job *job, struct job_run *run, struct error *error)
{
    unsigned fruitless = 0;
    size_t awaited;

    (void)run;
    /* A drain may have a spare due to it. If this fails, the monitor calls that up. */
    poll_disks(job, POLL_QUICK, &awaited);
    for (unsigned passes = 0;; passes++) {
        struct balance balance = {0};

        io_refresh(job);

        struct outcome outcome = move_pass(job, true, passes < BALANCE_PASSES ? &balance : NULL);
        const struct pass *pass = &outcome.pass;

        balance_free(&balance);
        fruitless = pass->finished > 0 ? 0 : fruitless + 1;
        if (job_interrupted(job) || fruitless >= (pass->left > 0 ? FRUITLESS_PASSES : 1))
            return pass_outcome(pass, error);
        if (outcome.needs_repair)
            await_run(job, JOB_REPAIR, NULL, NULL);
        else if (fruitless > 0)
            job_sleep(job, RETRY_MS);
    }
}

static void move_finish(struct job *job)
{
    balance_free(job_state(job));
}

const struct job_spec move_job = {
    .kind = JOB_REBALANCE,
    .rate_offset = offsetof(struct tuning, move.bytes_per_s),
    .blind_bytes_per_s = 64 * MIB,
    .has_unlimited_runs = true,
    .state_bytes = sizeof(struct balance),
    .step = move_step,
    .run = move_run,
    .finish = move_finish,
};

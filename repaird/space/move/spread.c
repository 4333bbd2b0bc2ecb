#include "repaird/space/move/spread.h"

#include "common/base/runtime/failpoint.h"
#include "common/catalog/jobs/class_walks.h"
#include "common/catalog/jobs/moves.h"
#include "common/stripe/fragment.h"
#include "repaird/space/move/trade_plan.h"

struct survey {
    const struct topology *topology;
    const struct layout *layout;
    struct layout_goal stored;
    struct layout_goal next; /* as the commit that is under way would leave it */
    bool is_new;
};

static enum status load_next_goal(struct db *db, void *arg)
{
    struct survey *survey = arg;
    uint32_t layout = bucket_layout_after(db, survey->stored.layout);

    if (!layout)
        return STATUS_NOT_FOUND;
    survey->is_new = layout_goal_load(db, layout, &survey->stored) == STATUS_NOT_FOUND;
    return STATUS_OK;
}

static enum status store_goal_row(struct db *db, void *arg)
{
    return layout_goal_store(db, arg);
}

static bool falls_short(const struct stripe_row *stripe, void *arg)
{
    const struct survey *survey = arg;
    struct placement placement = stripe_placement(stripe);

    return placement_survival(survey->layout, survey->topology, &placement) < survey->stored.goal;
}

static enum status survey_some(struct db *db, void *arg)
{
    struct survey *survey = arg;

    survey->next = survey->stored;
    return layout_goal_survey(db, &survey->next, falls_short, survey);
}

/* A stripe is flagged when it is written short of the goal. When the cluster grows, say by a third
 * zone, the goal rises past stripes that met it. That may have happened before this job first saw
 * their layout. */
static void follow_goals(struct mover *mover)
{
    struct pass *pass = &mover->pass;
    struct survey survey = {.topology = &mover->topology};

    while (mover_continues(mover) && pass_read(pass, load_next_goal, &survey) == STATUS_OK) {
        survey.layout = layout_by_id(survey.stored.layout);
        if (!survey.layout)
            continue;

        enum survival goal = io_goal(pass->job, survey.layout);

        if (survey.is_new || goal != survey.stored.goal) {
            survey.stored.surveying |= survey.is_new || goal > survey.stored.goal;
            survey.stored.surveyed_to = (struct id){0};
            survey.stored.goal = goal;
            pass_write(pass, store_goal_row, &survey.stored);
        }
        while (survey.stored.surveying && mover_continues(mover) && pass_admit(pass, 0) &&
               pass_commit(pass, survey_some, &survey) == STATUS_OK) {
            survey.stored = survey.next;
            failpoint("move.surveyed");
        }
    }
}

static enum status find_label_walk(struct db *db, void *arg)
{
    (void)arg;
    return class_walk_is_pending(db, CLASS_WALK_LABELS) ? STATUS_OK : STATUS_NOT_FOUND;
}

static enum status advance_label_walk(struct db *db, void *arg)
{
    (void)arg;
    return class_walk_advance(db, CLASS_WALK_LABELS);
}

static void follow_labels(struct mover *mover)
{
    struct pass *pass = &mover->pass;

    while (mover_continues(mover) && pass_read(pass, find_label_walk, NULL) == STATUS_OK &&
           pass_admit(pass, 0) && pass_commit(pass, advance_label_walk, NULL) == STATUS_OK)
        failpoint("move.surveyed");
}

/* Free disks are tried first, as a trade moves two fragments at least. */
static fragment_set plan_spread(const struct move_subject *subject, enum survival goal,
                                struct placement *next)
{
    fragment_set positions = move_plan_spread(subject, goal, random_u64(), next);
    enum survival reached = placement_survival(subject->layout, subject->topology, next);

    for (enum survival aim = goal; aim > reached; aim--) {
        fragment_set traded = trade_plan(subject, aim, 0, random_u64(), next);

        if (traded)
            return traded;
    }
    return positions;
}

/* A stripe leaves the disks of its class if it survives more for that. */
static fragment_set plan_safest(struct move_subject subject, enum survival goal,
                                struct placement *next)
{
    fragment_set positions = plan_spread(&subject, goal, next);
    enum survival reached = placement_survival(subject.layout, subject.topology, next);
    struct placement anywhere = subject.placement;

    if (reached >= goal)
        return positions;
    subject.storage_class = CLASS_ANY;

    fragment_set others = plan_spread(&subject, goal, &anywhere);

    if (placement_survival(subject.layout, subject.topology, &anywhere) <= reached)
        return positions;
    *next = anywhere;
    return others;
}

static fragment_set plan_homecoming(const struct mover *mover, const struct move_subject *subject,
                                    fragment_set strays, struct placement *next)
{
    fragment_set positions = move_plan_homecoming(subject, &mover->fills, next);

    if (positions)
        return positions;
    return trade_plan(subject, placement_survival(subject->layout, subject->topology, next), strays,
                      random_u64(), next);
}

static void spread_stripe(struct mover *mover, const struct stripe_row *stripe)
{
    struct move_subject subject;

    if (!mover_subject(mover, stripe, &subject))
        return;

    enum survival goal = io_goal(mover->pass.job, subject.layout);
    struct placement next = subject.placement;
    fragment_set positions = plan_safest(subject, goal, &next);
    fragment_set strays = placement_strays(subject.topology, &next, subject.storage_class);
    bool is_spread = placement_survival(subject.layout, subject.topology, &next) >= goal;

    if (!positions && strays)
        positions = plan_homecoming(mover, &subject, strays, &next);
    if (positions || (is_spread && !strays)) {
        mover_queue(mover, stripe, positions, &next);
        return;
    }
    if (subject.out_of_reach && !mover->pass.asked) {
        mover->pass.awaiting_repair++;
        return;
    }
    if (is_spread) {
        pass_leave(&mover->pass, 1,
                   "stripes of %s lie on disks without the label %s, and too few disks with it are "
                   "up and have room. Bring them back, or label more",
                   storage_class_name(stripe->storage_class),
                   job_class(mover->pass.job, stripe->storage_class).label);
        return;
    }
    pass_leave(&mover->pass, 1, "stripes of %s survive less than they could, and %s",
               subject.layout->name,
               subject.out_of_reach ? "cannot be moved until they are whole"
                                    : "no disk that would mend that is up and has room");
}

void spread_stripes(struct mover *mover)
{
    struct disk_walk walk = {.disk = WALK_MISPLACED};

    follow_goals(mover);
    follow_labels(mover);
    while (mover_walk(mover, &walk))
        spread_stripe(mover, &walk.stripe);
    mover_flush(mover);
}

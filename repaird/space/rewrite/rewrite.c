/* The rewrite job: mark what is outdated -> search -> gather by class and layout -> rewrite. */
#include "common/base/runtime/failpoint.h"
#include "common/base/util.h"
#include "common/catalog/jobs/class_walks.h"
#include "common/catalog/jobs/reshapes.h"
#include "repaird/space/destroy.h"
#include "repaird/space/jobs.h"
#include "repaird/space/rewrite/recompress.h"
#include "repaird/space/rewrite/rewrite_batch.h"

enum {
    RESHAPE_EXTENTS = 512,
    PAGE_STRIPES = 256,
    BATCH_SOURCES = 1024,

    /* A run takes in stripes that are newer than itself, such as its own output, for this many
     * passes. After that it must end, however busy the clients are. */
    OPEN_PASSES = 3,
    FRUITLESS_PASSES = 3,
    RETRY_MS = 250,
    MEANWHILE_MS = 10 * 1000
};

/* The batch that is being gathered for one class and layout. */
struct lane {
    struct batch batch;
    struct reach reach; /* when the pass met the layout */
};

struct rewriter {
    struct pass pass;
    struct rewrite_filter filter;
    struct lane *lanes;
    size_t lane_count;
    int64_t estimate;

    /* A write has failed, and others like it would too. The next kind of work may still fit. */
    bool search_abandoned;
};

struct page {
    const struct rewrite_filter *filter;
    struct rewrite_search search;
    struct rewrite_source *sources;
    size_t count;
    struct id *current; /* flagged as outdated, but no longer so */
    size_t current_count;
};

static bool rewriter_continues(struct rewriter *rewriter)
{
    struct pass *pass = &rewriter->pass;

    if (!pass->asked && !job_tuning(pass->job).rewrite.enabled)
        pass->stopped = true;
    return pass_continues(pass) && !rewriter->search_abandoned;
}

static enum status find_reshape(struct db *db, void *arg)
{
    (void)arg;
    return reshapes_are_pending(db) || class_walk_is_pending(db, CLASS_WALK_LAYOUTS) ||
                   transitions_are_pending(db)
               ? STATUS_OK
               : STATUS_NOT_FOUND;
}

static enum status advance_reshape(struct db *db, void *arg)
{
    (void)arg;

    enum status status = reshapes_advance(db, RESHAPE_EXTENTS);

    if (status == STATUS_NOT_FOUND)
        status = class_walk_advance(db, CLASS_WALK_LAYOUTS);
    return status == STATUS_NOT_FOUND ? transitions_advance(db) : status;
}

static void mark_outdated(struct rewriter *rewriter)
{
    struct pass *pass = &rewriter->pass;

    while (rewriter_continues(rewriter) && pass_read(pass, find_reshape, NULL) == STATUS_OK &&
           pass_admit(pass, 0) && pass_commit(pass, advance_reshape, NULL) == STATUS_OK)
        failpoint("rewrite.marked");
}

static struct lane *lane_for(struct rewriter *rewriter, const struct layout *layout,
                             enum storage_class storage_class)
{
    for (size_t i = 0; i < rewriter->lane_count; i++) {
        const struct batch *batch = &rewriter->lanes[i].batch;

        if (batch->layout == layout && batch->storage_class == storage_class)
            return &rewriter->lanes[i];
    }

    struct lane *lane = ARRAY_PUSH(rewriter->lanes, rewriter->lane_count);

    lane->batch.layout = layout;
    lane->batch.storage_class = storage_class;
    lane->reach = batch_reach(rewriter->pass.job, &lane->batch, 1);
    return lane;
}

static enum status load_estimate(struct db *db, void *arg)
{
    struct rewriter *rewriter = arg;

    return rewrite_estimate(db, &rewriter->filter, &rewriter->estimate);
}

static void rewrite_and_report(struct rewriter *rewriter, struct batch *batch)
{
    struct pass *pass = &rewriter->pass;

    if (!batch_rewrite(pass, batch))
        rewriter->search_abandoned = true;
    if (pass->finished == 0)
        return;

    int64_t done = (int64_t)(pass->finished + pass->left);

    if (rewriter->estimate == 0 && pass_read(pass, load_estimate, rewriter) == STATUS_OK)
        rewriter->estimate += done;
    job_set_progress(pass->job, done, MAX(done, rewriter->estimate));
}

/* A source that does not fit goes alone if it is the larger, so that the smaller still finds
 * company. */
static void gather(struct rewriter *rewriter, struct batch *batch, struct rewrite_source *source)
{
    struct tuning tuning = job_tuning(rewriter->pass.job);
    struct batch lone = batch_like(batch);
    struct rewrite_sums own = {0};

    rewrite_sums_add(&own, source, batch->layout);
    if (batch->sums.draft_bytes + own.draft_bytes <= rewrite_capacity(batch->layout, &tuning)) {
        batch_add(batch, source);
        if (batch->count == BATCH_SOURCES)
            rewrite_and_report(rewriter, batch);
    } else if (own.draft_bytes > batch->sums.draft_bytes) {
        batch_add(&lone, source);
        rewrite_and_report(rewriter, &lone);
    } else {
        rewrite_and_report(rewriter, batch);
        batch_add(batch, source);
    }
}

static void offer(struct rewriter *rewriter, struct rewrite_source *source)
{
    const struct stripe_row *stripe = &source->stripe;
    const struct layout *layout = layout_by_id(source->target_layout);

    if (!layout || !layout_by_id(stripe->layout) || (stripe->flags & ~STRIPE_ENCRYPTED)) {
        pass_leave(&rewriter->pass, 1, "stripe %s needs a later version of repaird",
                   id_text(&stripe->id).chars);
        return;
    }

    /* One source that has to wait must not hold up a batch of those that need not. */
    struct lane *lane = lane_for(rewriter, layout, source->target_class);
    unsigned width = stripe->layout == layout->id ? stripe->width : layout->data_count;

    if (width > lane->reach.with_reserve)
        batch_leave_waiting(&rewriter->pass, &lane->batch, 1);
    else
        gather(rewriter, &lane->batch, source);
}

/* What an outdated stripe holds in its own class and layout can stay there, unless its key must go.
 */
static void drop_fit(struct page *page, size_t first, const struct id *stripe)
{
    size_t kept = first;

    for (size_t i = first; i < page->count; i++) {
        struct rewrite_source *source = &page->sources[i];

        if (rewrite_source_is_fit(source) && !source->has_retiring_key)
            rewrite_source_free(source);
        else
            page->sources[kept++] = *source;
    }
    page->count = kept;
    if (kept == first)
        *ARRAY_PUSH(page->current, page->current_count) = *stripe;
}

static enum status load_page(struct db *db, void *arg)
{
    struct page *page = arg;
    struct id ids[PAGE_STRIPES];
    size_t count = rewrite_search_next(db, page->filter, &page->search, ids, PAGE_STRIPES);

    for (size_t i = 0; i < count; i++)
        rewrite_sources_prefetch(db, &ids[i]);
    for (size_t i = 0; i < count; i++) {
        size_t first = page->count;

        TRY(rewrite_sources_load(db, &ids[i], &page->sources, &page->count));
        if (page->search.reason == REWRITE_OUTDATED)
            drop_fit(page, first, &ids[i]);
        page->search.after = ids[i];
    }
    return count > 0 ? STATUS_OK : STATUS_NOT_FOUND;
}

static enum status review_current(struct db *db, void *arg)
{
    const struct page *page = arg;

    for (size_t i = 0; i < page->current_count; i++)
        TRY(stripe_take_back(db, &page->current[i]));
    return stripes_review_outdated(db, page->current, page->current_count);
}

static void search_rank(struct rewriter *rewriter, struct rewrite_search search)
{
    enum status status = STATUS_OK;

    while (status == STATUS_OK && rewriter_continues(rewriter)) {
        struct page page = {.filter = &rewriter->filter, .search = search};

        status = pass_read(&rewriter->pass, load_page, &page);
        /* They may now be due for another reason, so this counts as work done. */
        if (status == STATUS_OK && page.current_count > 0 &&
            pass_commit(&rewriter->pass, review_current, &page) == STATUS_OK)
            rewriter->pass.finished += page.current_count;
        for (size_t i = 0; i < page.count; i++) {
            if (rewriter_continues(rewriter))
                offer(rewriter, &page.sources[i]);
            rewrite_source_free(&page.sources[i]);
        }
        free(page.sources);
        free(page.current);
        search = page.search;
    }
}

static enum status next_rank(struct db *db, void *arg)
{
    struct rewrite_search *search = arg;

    return rewrite_search_rank(db, search, &search->rank) ? STATUS_OK : STATUS_NOT_FOUND;
}

static void search_ranks(struct rewriter *rewriter, struct rewrite_search search, unsigned max_rank)
{
    rewriter->search_abandoned = false;
    while (rewriter_continues(rewriter) &&
           pass_read(&rewriter->pass, next_rank, &search) == STATUS_OK && search.rank <= max_rank) {
        search_rank(rewriter, search);
        search.rank++;
    }
}

static enum status next_small_layout(struct db *db, void *arg)
{
    uint32_t *layout = arg;

    *layout = small_layout_after(db, *layout);
    return *layout ? STATUS_OK : STATUS_NOT_FOUND;
}

/* A run does not succeed while stripes are left that would widen if more disks were up. */
static void report_stuck_narrow(struct pass *pass, const struct layout *layout, unsigned reach)
{
    struct rewrite_search search = {.reason = REWRITE_SMALL, .layout = layout->id, .rank = reach};

    if (pass_read(pass, next_rank, &search) == STATUS_OK && search.rank < layout->data_count)
        batch_leave_waiting(pass, &(struct batch){.layout = layout, .storage_class = CLASS_ANY}, 1);
}

static void search_small(struct rewriter *rewriter)
{
    struct rewrite_search search = {.reason = REWRITE_SMALL};

    while (pass_read(&rewriter->pass, next_small_layout, &search.layout) == STATUS_OK) {
        const struct layout *layout = layout_by_id(search.layout);

        if (!layout)
            continue;

        /* In an outage, stripes that are as wide as can be for now are not even looked at. */
        unsigned reach = lane_for(rewriter, layout, CLASS_ANY)->reach.with_reserve;

        if (reach > 0)
            search_ranks(rewriter, search, reach == layout->data_count ? reach : reach - 1);
        if (rewriter->pass.asked && reach < layout->data_count)
            report_stuck_narrow(&rewriter->pass, layout, reach);
    }
}

static enum status load_newest(struct db *db, void *arg)
{
    *(struct id *)arg = stripe_highest_id(db);
    return STATUS_OK;
}

static struct rewrite_filter make_filter(struct pass *pass, const struct id *newest)
{
    struct tuning tuning = job_tuning(pass->job);

    if (pass->asked)
        return (struct rewrite_filter){*newest, INT64_MAX, 100, true};
    return (struct rewrite_filter){
        .newest = *newest,
        .changed_before = pass_now_ms(pass) - (int64_t)tuning.rewrite.delay_ms,
        .max_live_percent = 100 - (unsigned)tuning.rewrite.dead_percent,
    };
}

/* The deadest stripes go before the small ones: they free the most for what they write. */
static struct pass search_pass(struct pass pass, struct id *newest, bool take_in_new)
{
    struct rewriter rewriter = {.pass = pass};

    mark_outdated(&rewriter);
    if (take_in_new)
        pass_read(&rewriter.pass, load_newest, newest);
    rewriter.filter = make_filter(&rewriter.pass, newest);
    search_ranks(&rewriter, (struct rewrite_search){.reason = REWRITE_OUTDATED}, 0);
    search_ranks(&rewriter, (struct rewrite_search){.reason = REWRITE_DEAD},
                 rewriter.filter.max_live_percent);
    search_small(&rewriter);
    for (size_t i = 0; i < rewriter.lane_count; i++)
        rewrite_and_report(&rewriter, &rewriter.lanes[i].batch);
    free(rewriter.lanes);
    return rewriter.pass;
}

static void search_meanwhile(struct job *job)
{
    struct pass pass = pass_begin(job, JOB_COMPACT, false);

    pass.limit_ms = MEANWHILE_MS;
    search_pass(pass, &(struct id){0}, true);
}

static struct pass rewrite_pass(struct pass pass, struct id *newest, bool take_in_new)
{
    pass = search_pass(pass, newest, take_in_new);
    recompress(&pass, search_meanwhile);
    pass_publish(&pass);
    return pass;
}

static uint64_t rewrite_unasked(struct job *job, uint64_t limit_ms)
{
    struct pass pass = pass_begin(job, JOB_COMPACT, false);

    pass.limit_ms = limit_ms;
    pass = rewrite_pass(pass, &(struct id){0}, true);
    return pass_rest_ms(&pass);
}

static uint64_t rewrite_step(struct job *job)
{
    return rewrite_unasked(job, 0);
}

/* A run spends the grace period waiting for collect, and other rewriting goes on meanwhile. */
static uint64_t rewrite_meanwhile(struct job *job)
{
    return rewrite_unasked(job, MEANWHILE_MS);
}

static enum status rewrite_run(struct job *job, struct job_run *run, struct error *error)
{
    struct id newest = {0};
    struct pass pass = pass_begin(job, JOB_COMPACT, true);
    unsigned fruitless = 0;

    (void)run;
    destroy_unnamed(&pass); /* or their bytes would count as live */
    for (unsigned passes = 0;; passes++) {
        io_refresh(job);
        pass = rewrite_pass(pass_begin(job, JOB_COMPACT, true), &newest, passes < OPEN_PASSES);
        fruitless = pass.finished > 0 ? 0 : fruitless + 1;
        if (job_interrupted(job) || fruitless >= (pass.left > 0 ? FRUITLESS_PASSES : 1))
            break;
        if (pass.left > 0) {
            /* On full disks, what this pass has freed makes room for the next. */
            await_run(job, JOB_COLLECT, rewrite_meanwhile, NULL);
            job_sleep(job, pass.finished > 0 ? 0 : RETRY_MS);
        }
    }
    failpoint("rewrite.done");

    enum status collected = await_run(job, JOB_COLLECT, rewrite_meanwhile, error);

    TRY(pass_outcome(&pass, error));
    return collected;
}

const struct job_spec rewrite_job = {
    .kind = JOB_COMPACT,
    .rate_offset = offsetof(struct tuning, rewrite.bytes_per_s),
    .blind_bytes_per_s = 32 * MIB,
    .has_unlimited_runs = true,
    .step = rewrite_step,
    .run = rewrite_run,
};

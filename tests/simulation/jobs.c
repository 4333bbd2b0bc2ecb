/* What repaird does to stripes, with no grace period. A rewrite calls the stripe reader and writer
 * directly:
 *
 *   begin_rewrite -> on_read -> on_written -> commit_rewrite -> on_committed -> collect */
#include "common/catalog/jobs/collection.h"
#include "common/catalog/jobs/destruction.h"
#include "common/catalog/jobs/switches.h"
#include "common/stripe/reader.h"
#include "common/stripe/writer.h"
#include "tests/simulation/catalog.h"
#include "tests/simulation/clients.h"
#include "tests/simulation/nodes.h"
#include "tests/simulation/rules.h"

enum {
    MAX_REWRITES = 32,
    GARBAGE_PAGE = 64
};

struct rewrite {
    struct sim_object *object;
    size_t index; /* among its extents */
    struct mapped_extent old;
    enum {
        READING,
        WRITING,
        PAST_BOTH
    } state;
    uint64_t began_us;
    struct lease *lease;
    struct stripe_row stripe;
};

static struct rewrite rewrites[MAX_REWRITES];
static unsigned rewrite_count;

/* Invariants 2 and 4: what the catalog places is never garbage. */
static void delete_garbage(uint32_t disk, const struct stored_copy *garbage)
{
    struct sim_copy *copy = copy_find(disk, &garbage->stripe, garbage->position, garbage->copy);
    struct stripe_row stripe;

    EXPECT(stripe_load(catalog_db(), &garbage->stripe, &stripe) != STATUS_OK ||
               !copy_id_equal(stripe.fragments[garbage->position].copy, garbage->copy),
           CHECK_LOST, "fragment %u of stripe %s is both placed and garbage", garbage->position,
           id_text(&garbage->stripe).chars);
    if (copy)
        copy_delete(copy);
}

static void collect(void *arg)
{
    (void)arg;
    struct garbage_row rows[GARBAGE_PAGE];
    size_t count;
    uint64_t horizon;

    MUST(destruction_horizon(catalog_db(), &horizon));
    while (destruction_is_due(catalog_db(), horizon))
        MUST(destruction_step(catalog_db(), horizon));
    MUST(unused_stripes_retire(catalog_db(), 1000, &count));
    trace("%zu stripes are retired, and the garbage is deleted", count);
    for (uint32_t disk = 1; disk <= world.disk_count; disk++) {
        while ((count = garbage_load(catalog_db(), disk, INT64_MAX, rows, GARBAGE_PAGE)) > 0) {
            for (size_t i = 0; i < count; i++)
                delete_garbage(disk, &rows[i].stored);
            MUST(garbage_forget(catalog_db(), disk, rows, count));
        }
    }
    world.unfinished--;
}

static void delete_object(void *arg)
{
    struct sim_object *object = arg;

    trace("object %u is deleted", object->number);
    if (!object->is_deleted)
        MUST(content_release(catalog_db(), &object->content));
    catalog_count_commit();
    object->is_deleted = true;

    /* The second comes when the gateway may have let go of it. */
    world.unfinished++;
    after(draw_between(200, 1500) * MILLISECOND_US, collect, NULL);
    after(draw_magnitude(5 * MILLISECOND_US), collect, NULL);
}

static void end_rewrite(struct rewrite *rewrite, enum status status)
{
    trace("rewrite %td: %s", rewrite - rewrites, status_text(status));
    lease_release(rewrite->lease);
    after(draw_magnitude(5 * MILLISECOND_US), collect, NULL);
}

/* A read may find the new extent before the commit is answered. */
static enum status commit_rewrite(struct db *db, void *arg)
{
    struct rewrite *rewrite = arg;
    struct sim_object *object = rewrite->object;
    struct extent next = {rewrite->old.extent.offset, rewrite->stripe.id, 0,
                          rewrite->old.extent.length};
    struct range_switch range = {.stripe = rewrite->old.extent.stripe,
                                 .layout = rewrite->stripe.layout,
                                 .offset = rewrite->old.extent.stripe_offset,
                                 .length = next.length};
    struct switch_page page = {next.stripe, rewrite->stripe.layout, .ranges = &range, .count = 1};

    TRY(stripe_record(db, &rewrite->stripe));
    TRY(ranges_switch(db, &page));
    if (page.extents == 0)
        return STATUS_CONFLICT;
    ARRAY_PUSH(object->extents, object->extent_count)->mapped =
        (struct mapped_extent){next, rewrite->stripe};
    return STATUS_OK;
}

static void on_committed(enum status status, void *arg)
{
    struct rewrite *rewrite = arg;

    if (status == STATUS_OK) {
        rewrite->object->extents[rewrite->index].replaced_us = clock_now_us();
        tally(TALLY_REWRITES);
    } else if (status != STATUS_UNKNOWN) {
        stripe_abandon(world.store, &rewrite->stripe);
    }
    end_rewrite(rewrite, status);
}

static void on_written(enum status status, const struct stripe_row *stripe, void *arg)
{
    struct rewrite *rewrite = arg;
    const struct sim_bucket *bucket = rewrite->object->bucket;

    judge_callback(rewrite->state == WRITING, "the write of rewrite", rewrite - rewrites);
    rewrite->state = PAST_BOTH;
    if (status != STATUS_OK) {
        judge_failed_write(bucket->layout, status, rewrite->began_us);
        end_rewrite(rewrite, status);
        return;
    }
    judge_stripe(bucket, stripe, rewrite->began_us);
    rewrite->stripe = *stripe;
    catalog_write(NULL, world.loop, commit_rewrite, on_committed, rewrite);
}

static void write_again(struct rewrite *rewrite, const struct slice *parts, size_t count)
{
    const struct sim_object *object = rewrite->object;
    const struct extent *extent = &rewrite->old.extent;
    struct draft draft = {0};

    for (size_t i = 0; i < count; i++) {
        judge_bytes(object, extent->offset + draft.data_bytes, parts[i]);
        draft_append(&draft, parts[i].data, parts[i].length);
    }
    EXPECT(draft.data_bytes == extent->length, CHECK_WRONG_BYTES, "a read of %u bytes gave %u",
           extent->length, draft.data_bytes);
    draft_describe(&draft, &(struct draft_entry){.kind = ENTRY_REWRITE,
                                                 .content = object->content,
                                                 .content_offset = extent->offset});
    rewrite->state = WRITING;
    CALL(stripe_write(world.store, object->bucket->layout, &draft, rewrite->lease, STORE_BACKGROUND,
                      on_written, rewrite));
}

static void on_read(enum status status, const struct slice *parts, size_t count, void *arg)
{
    struct rewrite *rewrite = arg;
    struct stripe_row current;

    judge_callback(rewrite->state == READING, "the read of rewrite", rewrite - rewrites);
    rewrite->state = PAST_BOTH;
    EXPECT(status == STATUS_OK || !was_readable(&rewrite->old.stripe, rewrite->began_us) ||
               (status == STATUS_STALE &&
                stripe_load(catalog_db(), &rewrite->old.stripe.id, &current) == STATUS_NOT_FOUND),
           CHECK_NEEDLESS_FAILURE,
           "a read of stripe %s ended with \"%s\", and no fault explains it",
           id_text(&rewrite->old.stripe.id).chars, status_text(status));
    if (status == STATUS_OK)
        rewrite->lease = lease_acquire(store_cluster(world.store));
    if (rewrite->lease)
        write_again(rewrite, parts, count);
    else
        end_rewrite(rewrite, status == STATUS_OK ? STATUS_REVOKED : status);
}

/* The extent may have been replaced or deleted, so that the read or the commit fails. */
static void begin_rewrite(void *arg)
{
    struct sim_object *object = arg;
    struct rewrite *rewrite = &rewrites[rewrite_count++];

    *rewrite = (struct rewrite){object, draw_below(object->extent_count), .state = READING,
                                .began_us = clock_now_us()};
    rewrite->old = object->extents[rewrite->index].mapped;
    trace("rewrite %td begins: object %u", rewrite - rewrites, object->number);
    CALL(stripe_read(world.store, &rewrite->old.stripe, rewrite->old.extent.stripe_offset,
                     rewrite->old.extent.length, STORE_BACKGROUND, on_read, rewrite));
}

void jobs_disturb(struct sim_object *object)
{
    uint64_t delay_us = draw_magnitude(world.horizon_us);

    world.unfinished++;
    after(delay_us, draw_chance(35) ? delete_object : begin_rewrite, object);
}

static void disturb_any(void *arg)
{
    (void)arg;
    struct sim_object *object = draw_object();

    if (object)
        jobs_disturb(object);
    world.unfinished--;
}

void jobs_plan(void)
{
    rewrite_count = 0;
    for (uint64_t left = draw_below(4); left > 0; left--) {
        world.unfinished++;
        after(draw_below(2 * world.horizon_us), disturb_any, NULL);
    }
}

void jobs_collect(void)
{
    world.unfinished++;
    collect(NULL);
}

/* a page of versions -> repack each -> write stripes -> switch the versions -> move the cursor
 *
 * Small versions share a stripe. A large one is assembled, a stripe in each transaction, under an
 * id that nothing refers to. A crash leaves orphans or an unfinished assembly, which collect takes.
 */
#include "repaird/space/rewrite/recompress.h"

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/telemetry/log.h"
#include "common/stripe/writer.h"
#include "repaird/space/disks.h"
#include "repaird/space/rewrite/repack.h"
#include "repaird/space/rewrite/rewrite_batch.h"

enum {
    PAGE_BYTES = 64 << 20,
    TURN_MS = 10 * 1000, /* for one bucket */
    TRANSACTION_VERSIONS = 16,
    ROOM_FACTOR = 2 /* a large version may take one part in this many of the free space */
};

/* A stripe that is being filled. */
struct output {
    struct pass *pass;
    void (*meanwhile)(struct job *job);
    struct batch target; /* only its layout and its class */
    uint64_t capacity;
    struct draft draft;
    struct stripe_row written;
    bool is_fit;      /* that is as wide and as safe as it should be */
    bool is_outdated; /* a version has changed its class, so the page must be loaded again */
    bool is_blocked;  /* the page must be done again later */
};

static struct bytes key_of(const struct replacement *replacement)
{
    return bytes_of(replacement->old->key.data, replacement->old->key.length);
}

static enum status block(struct output *output)
{
    output->is_blocked = true;
    return STATUS_CANCELLED;
}

/* In an outage nothing is read, only to wait. */
static enum status require_reach(struct output *output)
{
    if (batch_reach(output->pass->job, &output->target, 1).plain ==
        output->target.layout->data_count)
        return STATUS_OK;
    batch_leave_waiting(output->pass, &output->target, 1);
    return block(output);
}

static enum status aim(struct output *output, const struct bucket *bucket,
                       enum storage_class storage_class)
{
    struct job *job = output->pass->job;
    struct class_entry entry = job_class(job, storage_class);
    const struct layout *layout = layout_by_id(class_layout(&entry, bucket->layout));
    struct tuning tuning = job_tuning(job);

    if (!layout) {
        pass_leave(output->pass, 1, "the layout of %s needs a later version of repaird",
                   bucket->name);
        return block(output);
    }
    output->target = (struct batch){.layout = layout, .storage_class = storage_class};
    output->capacity = rewrite_capacity(layout, &tuning);
    return require_reach(output);
}

static enum status write_stripe(struct output *output, struct lease *lease)
{
    struct pass *pass = output->pass;
    const struct layout *layout = output->target.layout;
    struct rewrite_plan plan = {
        .min_width = stripe_width_for(layout, output->draft.data_bytes,
                                      job_tuning(pass->job).write.min_fragment_bytes)};
    struct io io = {.kind = IO_STRIPE_WRITE,
                    .layout = layout,
                    .draft = &output->draft,
                    .lease = lease,
                    .written = &output->written};

    output->draft.storage_class = output->target.storage_class;

    enum status status = io_run(pass->job, &io, 1);
    draft_free(&output->draft);
    if (status != STATUS_OK) {
        pass_leave(pass, 1, "a stripe of %s cannot be written: %s", layout->name,
                   status_text(status));
        return block(output);
    }

    int64_t bytes =
        (int64_t)output->written.fragment_bytes * fragment_set_count(output->written.positions);
    job_count(pass->job, (struct job_counts){.stripes = 1, .written_bytes = bytes});
    pass_admit(pass, (uint64_t)bytes);
    output->is_fit = rewrite_plan_is_met(&plan, &output->written);
    failpoint("recompress.written");
    return STATUS_OK;
}

/* It is to take the place of good stripes, so any doubt discards it. */
static enum status insert_written(struct db *db, struct output *output)
{
    uint32_t doubtful;

    TRY(stripe_insert_doubting(db, &output->written, &doubtful));
    output->is_fit &= !doubtful;
    return output->is_fit ? STATUS_OK : stripe_retire(db, &output->written.id);
}

static enum status require_fit(struct output *output)
{
    if (output->is_fit)
        return STATUS_OK;
    batch_leave_waiting(output->pass, &output->target, 1);
    return block(output);
}

struct copies {
    const struct replacement *replacement;
    struct content_ref after;
};

static enum status switch_next_copy(struct db *db, void *arg)
{
    struct copies *copies = arg;

    return replacement_switch_copy(db, copies->replacement, &copies->after);
}

/* Or each would get compressed bytes of its own, and together they could take more than before. */
static void switch_copies(struct pass *pass, const struct replacement *replacement)
{
    struct copies copies = {.replacement = replacement};

    failpoint("recompress.switched");
    while (replacement->has_copies && pass_write(pass, switch_next_copy, &copies) == STATUS_OK)
        continue;
}

struct member {
    struct replacement replacement;
    struct extent extent;
    bool is_switched;
};

/* The small versions in one stripe. */
struct group {
    struct output output;
    struct member *members;
    size_t count;
    size_t next; /* to switch */
};

static enum status switch_member(struct db *db, void *arg)
{
    struct member *member = arg;
    struct replacement *replacement = &member->replacement;

    TRY(replacement_switch(db, replacement));
    TRY(content_create_from(db, &replacement->content, key_of(replacement),
                            record_class(replacement->old->version.record), &member->extent, 1));
    return parts_add_all(db, &replacement->content, replacement->parts, replacement->part_count);
}

static enum status switch_members(struct db *db, void *arg)
{
    struct group *group = arg;
    size_t end = MIN(group->next + TRANSACTION_VERSIONS, group->count);

    if (group->next == 0)
        TRY(insert_written(db, &group->output));
    for (size_t i = group->next; i < end && group->output.is_fit; i++) {
        struct member *member = &group->members[i];

        member->extent.stripe = group->output.written.id;

        enum status status = db_attempt(db, switch_member, member);
        member->is_switched = status == STATUS_OK;
        group->output.is_outdated |= member->replacement.has_other_class;
        TRY(status == STATUS_STALE ? STATUS_OK : status);
    }
    return STATUS_OK;
}

static enum status commit_group(struct group *group, struct lease *lease)
{
    struct pass *pass = group->output.pass;

    TRY(write_stripe(&group->output, lease));
    for (group->next = 0; group->next < group->count; group->next += TRANSACTION_VERSIONS) {
        TRY(pass_write(pass, switch_members, group));
        TRY(require_fit(&group->output));
    }
    for (size_t i = 0; i < group->count; i++) {
        if (group->members[i].is_switched)
            switch_copies(pass, &group->members[i].replacement);
    }
    return STATUS_OK;
}

static void flush_group(struct group *group)
{
    struct output *output = &group->output;
    bool is_wanted = group->count > 0 && !output->is_blocked && pass_continues(output->pass);
    struct lease *lease = is_wanted ? pass_lease(output->pass) : NULL;

    if (lease)
        commit_group(group, lease);
    lease_release(lease);
    draft_free(&output->draft);
    for (size_t i = 0; i < group->count; i++)
        free(group->members[i].replacement.parts);
    free(group->members);
    group->members = NULL;
    group->count = 0;
}

static enum status gather(struct bytes stored, void *text)
{
    text_append(text, stored.data, stored.length);
    return STATUS_OK;
}

static struct draft_entry entry_of(const struct replacement *replacement, uint64_t offset)
{
    return (struct draft_entry){.kind = ENTRY_REWRITE,
                                .content = replacement->content,
                                .key = key_of(replacement),
                                .content_offset = offset};
}

/* A copy of a member is switched with it, so the next page may find it done. */
static bool has_twin(const struct group *group, const Object__Record *record)
{
    for (size_t i = 0; i < group->count; i++) {
        const Object__Record *other = group->members[i].replacement.old->version.record;

        if (bytes_compare(record_bytes(other->md5), record_bytes(record->md5)) == 0)
            return true;
    }
    return false;
}

static enum status compress_small(struct group *group, struct replacement *replacement)
{
    struct draft *draft = &group->output.draft;
    struct text stored = {0};

    if (has_twin(group, replacement->old->version.record))
        flush_group(group);

    enum status status = repack(group->output.pass, replacement, gather, &stored);
    if (status == STATUS_OK) {
        struct draft_entry entry = entry_of(replacement, 0);

        if (draft->data_bytes + stored.length > group->output.capacity)
            flush_group(group);
        draft_append(draft, stored.data, stored.length);
        *ARRAY_PUSH(group->members, group->count) = (struct member){
            .replacement = *replacement,
            .extent = {.stripe_offset = draft_describe(draft, &entry), .length = stored.length}};
        replacement->parts = NULL;
    }
    text_free(&stored);
    return status;
}

struct large {
    struct output *output;
    struct replacement *replacement;
    struct lease *lease;
    struct assembly assembly;
    struct assembly_source whole; /* as far as it is written */
    bool has_all_parts;
    uint64_t turn_began_ms;
};

/* To the pass, a version that has gone is no failure. */
static enum status unless_stale(enum status status)
{
    return status == STATUS_STALE ? STATUS_NOT_FOUND : status;
}

static enum status append_stripe(struct db *db, void *arg)
{
    struct large *large = arg;
    const struct stripe_row *stripe = &large->output->written;

    TRY(insert_written(db, large->output));
    if (!large->output->is_fit)
        return STATUS_OK;
    if (large->whole.size == 0)
        TRY(assembly_begin(db, &large->assembly));
    return unless_stale(
        assembly_append(db, &large->assembly,
                        &(struct extent){large->whole.size, stripe->id, 0, stripe->data_bytes}));
}

static enum status flush_large(struct large *large)
{
    struct output *output = large->output;
    struct draft_entry entry = entry_of(large->replacement, large->whole.size);

    draft_describe(&output->draft, &entry);
    TRY(write_stripe(output, large->lease));

    enum status status = pass_write(output->pass, append_stripe, large);
    if (status != STATUS_OK)
        lease_spoil(large->lease);
    TRY(status);
    TRY(require_fit(output));
    large->whole.size += output->written.data_bytes;
    failpoint("recompress.appended");
    if (clock_now_ms() - large->turn_began_ms >= TURN_MS) {
        output->meanwhile(output->pass->job);
        large->turn_began_ms = clock_now_ms();
    }
    return STATUS_OK;
}

static enum status take_stored(struct bytes stored, void *arg)
{
    struct large *large = arg;
    struct output *output = large->output;

    while (stored.length > 0) {
        if (output->draft.data_bytes == output->capacity)
            TRY(flush_large(large));

        size_t length = MIN(stored.length, output->capacity - output->draft.data_bytes);
        draft_append(&output->draft, stored.data, length);
        stored = bytes_of(stored.data + length, stored.length - length);
    }
    return STATUS_OK;
}

static enum status add_parts(struct db *db, void *arg)
{
    struct large *large = arg;
    const struct replacement *replacement = large->replacement;

    TRY(unless_stale(assembly_append(db, &large->assembly, NULL)));
    return parts_add_batch(db, &replacement->content, replacement->parts, replacement->part_count,
                           &large->has_all_parts);
}

static enum status switch_large(struct db *db, void *arg)
{
    struct large *large = arg;

    TRY(unless_stale(replacement_switch(db, large->replacement)));
    return unless_stale(assembly_finish(db, &large->assembly, key_of(large->replacement)));
}

static enum status abandon(struct db *db, void *arg)
{
    struct large *large = arg;

    return assembly_abandon(db, &large->assembly.target);
}

static enum status assemble(struct large *large)
{
    struct pass *pass = large->output->pass;

    TRY(repack(pass, large->replacement, take_stored, large));
    TRY(flush_large(large));
    while (large->replacement->part_count && !large->has_all_parts)
        TRY(pass_write(pass, add_parts, large));
    TRY(pass_write(pass, switch_large, large));
    switch_copies(pass, large->replacement);
    return STATUS_OK;
}

/* Its old bytes stay until all the new are written, and clients need room meanwhile. */
static bool has_room(const struct output *output, uint64_t bytes)
{
    const struct layout *layout = output->target.layout;
    struct placement_disk *disks;
    struct topology topology = io_topology(output->pass->job, 1, 0, &disks);
    unsigned positions = layout->data_count + layout->parity_count;
    size_t usable = 0;

    placement_keep_to_class(disks, topology.count, output->target.storage_class);
    for (size_t i = 0; i < topology.count; i++)
        usable += disks[i].weight > 0;
    free(disks);

    uint64_t on_each = bytes / layout->data_count * positions / MAX(usable, positions);
    return batch_reach(output->pass->job, &output->target, ROOM_FACTOR * on_each).plain ==
           layout->data_count;
}

static enum status compress_large(struct output *output, struct replacement *replacement)
{
    struct large large = {
        .output = output, .replacement = replacement, .turn_began_ms = clock_now_ms()};
    uint64_t bytes;

    TRY(repack_estimate(output->pass, replacement->old, &bytes));
    if (!has_room(output, bytes))
        return require_reach(output) == STATUS_OK ? STATUS_NO_SPACE : STATUS_CANCELLED;
    if (!(large.lease = pass_lease(output->pass)))
        return STATUS_CANCELLED;
    large.assembly = (struct assembly){.target = replacement->content,
                                       .sources = &large.whole,
                                       .source_count = 1,
                                       .lease = lease_id(large.lease),
                                       .storage_class = output->target.storage_class};

    enum status status = assemble(&large);
    if (status != STATUS_OK)
        job_write(output->pass->job, abandon, &large); /* or else the lease's end does as much */
    output->is_outdated |= replacement->has_other_class;
    draft_free(&output->draft);
    lease_release(large.lease);
    return status;
}

/* One that cannot be read, or has no room, is passed over, so that it does not stop the walk for
 * good. */
static void compress_version(struct group *group, const struct bucket *bucket,
                             const struct plain_version *old)
{
    const Object__Record *record = old->version.record;
    struct output *output = &group->output;
    struct replacement replacement = {.old = old, .content = replacement_id(&old->version.content)};

    if (!output->target.layout || output->target.storage_class != record_class(record)) {
        flush_group(group);
        if (output->is_blocked || aim(output, bucket, record_class(record)) != STATUS_OK)
            return;
    }

    bool is_small = record->size <= output->capacity && record->part_count <= PARTS_PER_BATCH;
    if (!is_small)
        flush_group(group);

    enum status status =
        is_small ? compress_small(group, &replacement) : compress_large(output, &replacement);
    free(replacement.parts);
    if (status == STATUS_OK || status == STATUS_NOT_FOUND || status == STATUS_STALE ||
        output->is_blocked || !pass_continues(output->pass))
        return;

    struct text key = {0};
    text_add_printable(&key, old->key.data, old->key.length);
    log_warning("compact: %s/%s stays uncompressed: %s", bucket->name, text_string(&key),
                status == STATUS_NO_SPACE ? "the disks have too little room for both of its forms"
                                          : status_text(status));
    text_free(&key);
}

struct turn {
    int64_t after;
    struct walk_page page;
};

static enum status load_page(struct db *db, void *arg)
{
    struct turn *turn = arg;

    return walk_page_load(db, turn->after, PAGE_BYTES, &turn->page);
}

static enum status finish_page(struct db *db, void *page)
{
    return walk_page_finish(db, page);
}

static bool compress_page(struct pass *pass, struct walk_page *page,
                          void (*meanwhile)(struct job *job))
{
    struct group group = {.output = {.pass = pass, .meanwhile = meanwhile}};

    for (size_t i = 0; i < page->count && !group.output.is_blocked && pass_continues(pass); i++)
        compress_version(&group, &page->bucket, &page->versions[i]);
    flush_group(&group);
    if (group.output.is_blocked || !pass_admit(pass, 0) ||
        (!group.output.is_outdated && pass_write(pass, finish_page, page) != STATUS_OK))
        return false;
    pass->finished++;
    return true;
}

static bool is_allowed(struct pass *pass)
{
    return pass_continues(pass) && (pass->asked || job_tuning(pass->job).rewrite.enabled);
}

void recompress(struct pass *pass, void (*meanwhile)(struct job *job))
{
    struct turn turn = {0};
    uint64_t began_ms = clock_now_ms();

    pass->limit_ms = 0;
    while (is_allowed(pass) && pass_read(pass, load_page, &turn) == STATUS_OK &&
           pass_admit(pass, 0)) {
        if (compress_page(pass, &turn.page, meanwhile) && clock_now_ms() - began_ms < TURN_MS)
            continue;
        turn.after = turn.page.bucket.id;
        began_ms = clock_now_ms();
    }
    walk_page_free(&turn.page);
}

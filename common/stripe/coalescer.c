/* add... -> seal -> on_stripe_written -> commit_batch (catalog thread) -> on_committed */
#include "common/stripe/coalescer.h"

#include <assert.h>
#include <pthread.h>

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/util.h"
#include "common/catalog/cluster/leases.h"
#include "common/catalog/journal/journal.h"
#include "common/stripe/store_state.h"
#include "common/stripe/writer.h"

enum {
    MAX_TAILS = 1024,
    ENTRY_OVERHEAD_BYTES = 64,
    EXTENT_ENTRY_BYTES = 32
};

struct batch {
    struct coalescer *coalescer; /* that has sealed it */
    const struct layout *layout;
    enum storage_class storage_class;
    STAILQ_HEAD(, tail) tails;
    size_t count;
    size_t bytes; /* with an estimate of the manifest */
    bool shared;
    uint64_t due_us;
    struct sender sender; /* of its most important tail */
    struct lease *lease;
    struct stripe_row stripe;
    struct watermark_proof proof;
    struct task refusal;
    LIST_ENTRY(batch) link;
};

LIST_HEAD(batches, batch);

/* What the coalescers that fill the same stripes share. */
struct group {
    pthread_mutex_t lock;
    struct batches open; /* at most one for each layout and class */
    size_t writing;      /* shared stripes on their way to the disks */
    size_t members;
};

struct coalescer {
    struct store *store;
    struct group *group;
    struct timer *deadline;
    struct task flush;
    bool flush_posted;
};

/* Bodies below this size share stripes. A larger one fills the layout's width by itself. */
static size_t coalescer_small_bytes(const struct tuning *tuning, const struct layout *layout)
{
    return MIN(tuning->write.min_fragment_bytes * layout->data_count,
               tuning->write.stripe_bytes / 2);
}

static enum status record_stripe(struct db *db, void *batch)
{
    return stripe_record(db, &((struct batch *)batch)->stripe);
}

static enum status commit_batch(struct db *db, void *arg)
{
    struct batch *batch = arg;
    struct tail *tail;

    /* The stripe is written, and its lease is held until the commit is answered: invariant 2. */
    assert(batch->stripe.positions && batch->lease);
    journal_prefetch(db);

    /* In a run that is to be repeated, the tails too say what they will look up. */
    enum status status = db_attempt(db, record_stripe, batch);
    if (status != STATUS_REPEAT)
        TRY(status);
    STAILQ_FOREACH(tail, &batch->tails, link) {
        assert(tail->extent.stripe_offset + tail->extent.length <= batch->stripe.data_bytes);
        tail->extent.stripe = batch->stripe.id;
        tail->status = upload_commit(db, tail);

        /* Recovery would publish a refused PUT from its manifest, and skip a conditional one. */
        if (tail->status != STATUS_OK || tail->entry.kind == ENTRY_CONDITIONAL_PUT)
            journal_require(db);
    }
    lease_require_journaled(db, lease_id(batch->lease));

    /* If this is an old copy of the catalog, the true one may have ended the lease. */
    if (!watermark_proof_is_fresh(batch->proof, store_catalog(batch->coalescer->store)))
        journal_require(db);
    return STATUS_OK;
}

static void on_tail_written(struct task *task)
{
    struct tail *tail = CONTAINER_OF(task, struct tail, written);
    upload_tail_written(tail, tail->write_status);
}

static void on_tail_done(struct task *task)
{
    struct tail *tail = CONTAINER_OF(task, struct tail, done);
    upload_tail_done(tail, tail->status);
}

/* Each upload hears on its own loop. The other loops are told first, so that they work meanwhile.
 */
static void tell_written(struct batch *batch, enum status status)
{
    struct tail *tail;

    loop_defer_wakes();
    STAILQ_FOREACH(tail, &batch->tails, link) {
        tail->write_status = status;
        if (tail->home != batch->coalescer)
            loop_post(tail->home->store->loop, &tail->written);
    }
    loop_send_wakes();
    STAILQ_FOREACH(tail, &batch->tails, link) {
        if (tail->home == batch->coalescer)
            upload_tail_written(tail, status);
    }
}

static void tell_done(struct batch *batch, enum status status)
{
    STAILQ_HEAD(, tail) own = STAILQ_HEAD_INITIALIZER(own);
    struct tail *tail;

    loop_defer_wakes();
    while ((tail = STAILQ_FIRST(&batch->tails))) {
        STAILQ_REMOVE_HEAD(&batch->tails, link);
        if (status != STATUS_OK)
            tail->status = status;
        if (tail->home == batch->coalescer)
            STAILQ_INSERT_TAIL(&own, tail, link);
        else
            loop_post(tail->home->store->loop, &tail->done);
    }
    loop_send_wakes();
    while ((tail = STAILQ_FIRST(&own))) {
        STAILQ_REMOVE_HEAD(&own, link);
        upload_tail_done(tail, tail->status);
    }
}

static void on_committed(enum status status, void *arg)
{
    struct batch *batch = arg;

    /* Until its garbage or the end of its lease is journaled, recovery would publish from it. */
    if (status != STATUS_OK && batch->stripe.positions) {
        if (status != STATUS_UNKNOWN)
            stripe_abandon(batch->coalescer->store, &batch->stripe);
        lease_spoil(batch->lease);
    }
    lease_release(batch->lease);
    tell_done(batch, status);
    batch->coalescer->store->work--;
    free(batch);
}

/* After the events that are already due, so that the bodies they finish can join. */
static void flush_soon(struct coalescer *coalescer)
{
    if (coalescer->flush_posted)
        return;
    coalescer->flush_posted = true;
    coalescer->store->work++;
    loop_post(coalescer->store->loop, &coalescer->flush);
}

static void note_written(struct coalescer *coalescer)
{
    struct group *group = coalescer->group;

    pthread_mutex_lock(&group->lock);
    assert(group->writing > 0);
    bool is_next_due = --group->writing == 0 && !LIST_EMPTY(&group->open);
    pthread_mutex_unlock(&group->lock);
    if (is_next_due)
        flush_soon(coalescer);
}

static void on_stripe_written(enum status status, const struct stripe_row *stripe, void *arg)
{
    struct batch *batch = arg;
    struct store *store = batch->coalescer->store;

    if (batch->shared)
        note_written(batch->coalescer);
    tell_written(batch, status);

    if (status == STATUS_OK && failpoint("upload.commit"))
        status = STATUS_IO;
    if (status != STATUS_OK) {
        on_committed(status, batch);
        return;
    }
    batch->stripe = *stripe;
    batch->proof = store->proof;
    catalog_write_repeatable(store_catalog(store), store->loop, commit_batch, on_committed, batch);
}

static void refuse(struct task *task)
{
    struct batch *batch = CONTAINER_OF(task, struct batch, refusal);
    bool fenced = cluster_head(batch->coalescer->store->cluster).fenced;
    on_stripe_written(fenced ? STATUS_READ_ONLY : STATUS_REVOKED, NULL, batch);
}

static void gather(struct batch *batch, struct draft *draft)
{
    struct tail *tail;

    if (batch->count > 1)
        draft_reserve(draft, batch->bytes);
    STAILQ_FOREACH(tail, &batch->tails, link) {
        tail->extent.offset = tail->entry.content_offset;
        tail->extent.length = tail->draft.data_bytes;
        if (batch->count == 1) {
            *draft = tail->draft;
            tail->draft = (struct draft){0};
        } else if (tail->draft.buffer) {
            draft_append(draft, tail->draft.buffer->data, tail->draft.data_bytes);
            draft_free(&tail->draft);
        }
        tail->extent.stripe_offset = draft_describe(draft, &tail->entry);

        /* The catalog and the manifest name the same bytes. */
        assert(tail->extent.stripe_offset + tail->extent.length == draft->data_bytes);
    }
}

static void seal(struct coalescer *coalescer, struct batch *batch)
{
    struct store *store = coalescer->store;
    struct draft draft = {0};

    batch->coalescer = coalescer;
    store->work++;
    gather(batch, &draft);
    draft.storage_class = batch->storage_class;
    batch->lease = lease_acquire(store->cluster);
    if (batch->lease) {
        stripe_write(store, batch->layout, &draft, batch->lease, store_flags_of(batch->sender),
                     on_stripe_written, batch);
    } else {
        draft_free(&draft);
        batch->refusal.run = refuse;
        loop_post(store->loop, &batch->refusal);
    }
}

/* With the group's lock. The caller seals `closed` once it has let that go. */
static void close_batch(struct group *group, struct batch *batch, struct batches *closed)
{
    LIST_REMOVE(batch, link);
    LIST_INSERT_HEAD(closed, batch, link);
    group->writing++;
}

static void seal_each(struct coalescer *coalescer, struct batches *closed)
{
    for (struct batch *batch = LIST_FIRST(closed), *next; batch; batch = next) {
        next = LIST_NEXT(batch, link);
        seal(coalescer, batch);
    }
}

/* Seals the batches that need not wait, and sets the deadline for the others. */
static void seal_due(void *arg)
{
    struct coalescer *coalescer = arg;
    struct group *group = coalescer->group;
    struct batches closed = LIST_HEAD_INITIALIZER(closed);
    uint64_t now_us = clock_now_us();
    uint64_t next_us = UINT64_MAX;

    pthread_mutex_lock(&group->lock);
    bool is_idle = group->writing == 0;
    for (struct batch *batch = LIST_FIRST(&group->open), *next; batch; batch = next) {
        next = LIST_NEXT(batch, link);
        if (is_idle || batch->due_us <= now_us)
            close_batch(group, batch, &closed);
        else
            next_us = MIN(next_us, batch->due_us);
    }
    pthread_mutex_unlock(&group->lock);

    if (next_us == UINT64_MAX)
        timer_stop(coalescer->deadline);
    else
        timer_start_us(coalescer->deadline, next_us - now_us);
    seal_each(coalescer, &closed);
}

static void on_flush(struct task *task)
{
    struct coalescer *coalescer = CONTAINER_OF(task, struct coalescer, flush);
    coalescer->flush_posted = false;
    coalescer->store->work--;
    seal_due(coalescer);
}

static struct batch *new_batch(const struct tail *first)
{
    struct batch *batch = xcalloc(1, sizeof *batch);
    batch->layout = first->layout;
    batch->storage_class = first->storage_class;
    STAILQ_INIT(&batch->tails);
    return batch;
}

static size_t estimate_bytes(const struct tail *tail)
{
    const struct draft_entry *entry = &tail->entry;

    return tail->draft.data_bytes + ENTRY_OVERHEAD_BYTES + entry->key.length +
           entry->metadata.length + entry->earlier_count * EXTENT_ENTRY_BYTES;
}

static void append(struct batch *batch, struct tail *tail)
{
    STAILQ_INSERT_TAIL(&batch->tails, tail, link);
    batch->count++;
    batch->bytes += estimate_bytes(tail);
    if (tail->sender.priority > batch->sender.priority)
        batch->sender = tail->sender;
}

/* With the group's lock: the open batch that has room for `tail`. One that has none is closed. */
static struct batch *batch_for(struct group *group, const struct tail *tail,
                               const struct tuning *tuning, struct batches *closed)
{
    struct batch *batch = LIST_FIRST(&group->open);
    while (batch && (batch->layout != tail->layout || batch->storage_class != tail->storage_class))
        batch = LIST_NEXT(batch, link);

    if (batch && batch->count < MAX_TAILS &&
        batch->bytes + estimate_bytes(tail) <= tuning->write.stripe_bytes)
        return batch;
    if (batch)
        close_batch(group, batch, closed);

    batch = new_batch(tail);
    batch->shared = true;
    batch->due_us = clock_now_us() + tuning->write.coalesce_deadline_ms * 1000;
    LIST_INSERT_HEAD(&group->open, batch, link);
    return batch;
}

static void share(struct coalescer *coalescer, struct tail *tail, const struct tuning *tuning)
{
    struct group *group = coalescer->group;
    struct batches closed = LIST_HEAD_INITIALIZER(closed);

    pthread_mutex_lock(&group->lock);
    append(batch_for(group, tail, tuning, &closed), tail);
    bool is_idle = group->writing == 0;
    pthread_mutex_unlock(&group->lock);

    if (is_idle)
        flush_soon(coalescer);
    else if (!timer_is_running(coalescer->deadline))
        timer_start_ms(coalescer->deadline, tuning->write.coalesce_deadline_ms);
    seal_each(coalescer, &closed);
}

void coalescer_add(struct coalescer *coalescer, struct tail *tail)
{
    const struct tuning *tuning = &coalescer->store->view->tuning;

    tail->home = coalescer;
    tail->written.run = on_tail_written;
    tail->done.run = on_tail_done;
    if (tuning->write.coalesce &&
        tail->draft.data_bytes < coalescer_small_bytes(tuning, tail->layout)) {
        share(coalescer, tail, tuning);
    } else {
        struct batch *batch = new_batch(tail);
        append(batch, tail);
        seal(coalescer, batch);
    }
}

struct coalescer *coalescer_new(struct store *store)
{
    struct coalescer *coalescer = xcalloc(1, sizeof *coalescer);
    coalescer->store = store;
    coalescer->group = xcalloc(1, sizeof *coalescer->group);
    coalescer->group->members = 1;
    pthread_mutex_init(&coalescer->group->lock, NULL);
    coalescer->deadline = timer_new(store->loop, seal_due, coalescer);
    coalescer->flush.run = on_flush;
    return coalescer;
}

static void leave_group(struct group *group)
{
    assert(LIST_EMPTY(&group->open) && group->writing == 0);
    if (--group->members > 0)
        return;
    pthread_mutex_destroy(&group->lock);
    free(group);
}

void coalescer_join(struct coalescer *coalescer, struct coalescer *other)
{
    other->group->members++;
    leave_group(coalescer->group);
    coalescer->group = other->group;
}

void coalescer_free(struct coalescer *coalescer)
{
    leave_group(coalescer->group);
    timer_free(coalescer->deadline);
    free(coalescer);
}

/* The buffer being filled is written only when more bytes follow it, so the last one is still in
 * hand at upload_finish(). It goes to the coalescer once the earlier stripes are durable: its
 * manifest entry lists them, and it must never describe a body that failed its checks.
 *
 *   upload_write -> flush -> stripe_write -> on_stripe_written                    (each full
 * buffer) upload_finish -> send_tail -> coalescer_add -> upload_commit -> upload_tail_done */
#include "common/stripe/upload.h"

#include <assert.h>

#include "common/base/clock.h"
#include "common/base/util.h"
#include "common/catalog/cluster/leases.h"
#include "common/stripe/coalescer.h"
#include "common/stripe/store_state.h"
#include "common/stripe/upload_pool.h"
#include "common/stripe/writer.h"

enum {
    MAX_STRIPES_IN_FLIGHT = 2,

    /* A buffer grows in steps, so a client holds little more memory than it has sent. */
    FIRST_BUFFER_BYTES = 16 << 10,
    BUFFER_GROWTH = 8,

    /* While others wait for memory, a large buffer that fills slowly is written as it is, and an
     * upload that has stopped with a small one is cut. */
    LARGE_BUFFER_BYTES = 128 << 10,
    WRITE_EARLY_AFTER_MS = 1000,
    WRITE_IDLE_AFTER_MS = 200,
    CUT_AFTER_MS = 5000
};

enum upload_state {
    UPLOAD_RECEIVING,
    UPLOAD_FINISHING, /* waits for its earlier stripes */
    UPLOAD_COMMITTING,
    UPLOAD_DROPPED /* aborted or failed; waits for its stripes, to abandon them */
};

struct upload {
    struct store *store;
    struct upload_spec spec;
    enum upload_state state;
    struct pool_member member;
    struct timer *refusal;
    bool waiting_for_stripe;
    bool is_held_up; /* see upload_note_progress() */

    struct tail tail;     /* its draft is the buffer being filled */
    struct ticket ticket; /* the tail's */
    size_t capacity;      /* of that draft, as the pool counts it */
    uint64_t buffer_started_ms;
    uint64_t last_write_ms;
    bool streaming; /* the last buffer was filled promptly, so the next starts at full size */

    struct lease *lease;
    struct extent *extents; /* one for each earlier stripe */
    struct stripe_row *stripes;
    size_t stripe_count;
    size_t in_flight;
    uint64_t flushed_bytes;
    db_function *publish;
};

struct early_stripe {
    struct upload *upload;
    size_t index;
    size_t capacity;
    struct draft draft;
    struct ticket ticket;
};

/* Parity is made later, but counted from the start. */
static size_t cost_of(const struct upload *upload, size_t capacity)
{
    const struct layout *layout = upload->spec.layout;
    return capacity + capacity * layout->parity_count / layout->data_count;
}

static void give_back(struct upload *upload, size_t capacity)
{
    upload_pool_give_back(upload->store->upload_pool, cost_of(upload, capacity));
}

static void destroy(struct upload *upload)
{
    assert(upload->in_flight == 0);
    upload->store->work--;
    lease_release(upload->lease);
    timer_free(upload->refusal);
    free((void *)upload->spec.key.data);
    free((void *)upload->tail.entry.metadata.data);
    free(upload->extents);
    free(upload->stripes);
    free(upload);
}

static void abandon_stripes(struct upload *upload)
{
    for (size_t i = 0; i < upload->stripe_count; i++) {
        if (upload->stripes[i].positions)
            stripe_abandon(upload->store, &upload->stripes[i]);
    }
}

static void destroy_if_idle(struct upload *upload)
{
    if (upload->in_flight > 0)
        return;
    abandon_stripes(upload);
    destroy(upload);
}

void upload_abort(struct upload *upload)
{
    /* Once the commit is on its way, its stripes must not be abandoned: invariant 4. */
    assert(upload->state == UPLOAD_RECEIVING || upload->state == UPLOAD_FINISHING);
    if (upload->state == UPLOAD_RECEIVING)
        upload_pool_leave(upload->store->upload_pool, &upload->member);
    upload->state = UPLOAD_DROPPED;
    if (upload->refusal)
        timer_stop(upload->refusal);
    draft_free(&upload->tail.draft);
    give_back(upload, upload->capacity);
    destroy_if_idle(upload);
}

static void fail(struct upload *upload, enum status status)
{
    struct upload_spec spec = upload->spec;
    upload_abort(upload);
    spec.on_done(status, spec.arg);
}

static struct draft_entry describe(const struct upload *upload)
{
    return (struct draft_entry){
        .kind = upload->spec.kind,
        .content = upload->spec.content,
        .key = upload->spec.key,
        .content_offset = upload->flushed_bytes,
    };
}

static enum status record_stripes(struct db *db, void *arg)
{
    struct upload *upload = arg;
    for (size_t i = 0; i < upload->stripe_count; i++)
        stripe_prefetch_insert(db, &upload->stripes[i]);
    for (size_t i = 0; i < upload->stripe_count; i++)
        TRY(stripe_record(db, &upload->stripes[i]));
    return STATUS_OK;
}

static enum status create_and_publish(struct db *db, void *arg)
{
    struct upload *upload = arg;
    size_t count = upload->stripe_count + (upload->tail.extent.length > 0);
    TRY(content_create_written(db, &upload->spec.content, upload->spec.key,
                               upload->spec.storage_class, upload->extents, count));
    return upload->publish(db, upload->spec.arg);
}

/* The stripes are recorded even if the object is refused, so that they are collected as usual. */
enum status upload_commit(struct db *db, struct tail *tail)
{
    struct upload *upload = CONTAINER_OF(tail, struct upload, tail);

    assert(tail->extent.offset == upload->flushed_bytes);
    upload->extents[upload->stripe_count] = tail->extent;
    if (upload->stripe_count > 0) {
        enum status status = db_attempt(db, record_stripes, upload);
        if (status != STATUS_REPEAT)
            TRY(status);
        lease_require_journaled(db, lease_id(upload->lease));
    }
    return db_attempt(db, create_and_publish, upload);
}

void upload_tail_written(struct tail *tail, enum status status)
{
    struct upload *upload = CONTAINER_OF(tail, struct upload, tail);
    admission_leave(&upload->ticket);
    give_back(upload, upload->capacity);
    if (status != STATUS_OK)
        abandon_stripes(upload);
}

void upload_tail_done(struct tail *tail, enum status status)
{
    struct upload *upload = CONTAINER_OF(tail, struct upload, tail);
    struct upload_spec spec = upload->spec;

    /* Its earlier stripes may be unrecorded, and only the sweep of the lease can tell. */
    if (upload->lease && status != STATUS_OK)
        lease_spoil(upload->lease);
    destroy(upload);
    spec.on_done(status, spec.arg);
}

static void write_tail(struct ticket *ticket)
{
    struct upload *upload = CONTAINER_OF(ticket, struct upload, ticket);

    upload->tail.sender = ticket->sender;
    coalescer_add(upload->store->coalescer, &upload->tail);
}

static void send_tail(struct upload *upload)
{
    struct tail *tail = &upload->tail;

    /* Its entry says that the body is whole, and lists the earlier stripes: invariant 8. */
    assert(upload->state == UPLOAD_FINISHING && upload->in_flight == 0);
    upload->state = UPLOAD_COMMITTING;
    upload->extents = array_grow(upload->extents, upload->stripe_count, sizeof *upload->extents);
    tail->layout = upload->spec.layout;
    tail->storage_class = upload->spec.storage_class;
    tail->entry.earlier = upload->extents;
    tail->entry.earlier_count = upload->stripe_count;
    if (admission_enter(upload->store->admission, &upload->ticket, upload->spec.flow,
                        tail->draft.data_bytes, write_tail))
        write_tail(&upload->ticket);
}

static void on_stripe_written(enum status status, const struct stripe_row *stripe, void *arg)
{
    struct early_stripe *early = arg;
    struct upload *upload = early->upload;

    admission_leave(&early->ticket);
    give_back(upload, early->capacity);
    upload->in_flight--;
    if (status == STATUS_OK) {
        upload->stripes[early->index] = *stripe;
        upload->extents[early->index].stripe = stripe->id;
    }
    free(early);

    if (upload->state == UPLOAD_DROPPED) {
        destroy_if_idle(upload);
    } else if (status != STATUS_OK) {
        fail(upload, status);
    } else if (upload->state == UPLOAD_FINISHING && upload->in_flight == 0) {
        send_tail(upload);
    } else if (upload->state == UPLOAD_RECEIVING && upload->waiting_for_stripe) {
        upload->waiting_for_stripe = false;
        upload->spec.on_ready(upload->spec.arg);
    }
}

static void on_refusal(void *arg)
{
    struct upload *upload = arg;
    fail(upload, cluster_head(upload->store->cluster).fenced ? STATUS_READ_ONLY : STATUS_REVOKED);
}

static bool hold_lease(struct upload *upload)
{
    if (!upload->lease && !upload->refusal)
        upload->lease = lease_acquire(upload->store->cluster);
    if (!upload->lease && !upload->refusal) {
        upload->refusal = timer_new(upload->store->loop, on_refusal, upload);
        timer_start_us(upload->refusal, 0);
    }
    return upload->lease != NULL;
}

static void write_early_stripe(struct ticket *ticket)
{
    struct early_stripe *early = CONTAINER_OF(ticket, struct early_stripe, ticket);
    struct upload *upload = early->upload;

    stripe_write(upload->store, upload->spec.layout, &early->draft, upload->lease,
                 store_flags_of(ticket->sender), on_stripe_written, early);
}

/* Writes the buffer as a stripe of its own. */
static void flush(struct upload *upload)
{
    struct early_stripe *early = xmalloc(sizeof *early);
    struct draft *draft = &early->draft;
    struct draft_entry entry = describe(upload);

    assert(upload->in_flight < MAX_STRIPES_IN_FLIGHT && upload->tail.draft.data_bytes > 0);
    *early = (struct early_stripe){.upload = upload,
                                   .index = upload->stripe_count,
                                   .capacity = upload->capacity,
                                   .draft = upload->tail.draft};
    upload->tail.draft = (struct draft){0};
    draft->storage_class = upload->spec.storage_class;
    draft_describe(draft, &entry);
    upload->stripes = array_grow(upload->stripes, upload->stripe_count, sizeof *upload->stripes);
    *ARRAY_PUSH(upload->extents, upload->stripe_count) =
        (struct extent){.offset = upload->flushed_bytes, .length = draft->data_bytes};
    upload->flushed_bytes += draft->data_bytes;
    upload->capacity = 0;
    upload->in_flight++;
    if (admission_enter(upload->store->admission, &early->ticket, upload->spec.flow,
                        draft->data_bytes, write_early_stripe))
        write_early_stripe(&early->ticket);
}

static size_t next_capacity(const struct upload *upload, size_t offered)
{
    const struct layout *layout = upload->spec.layout;
    uint64_t affordable = upload_pool_largest_take(upload->store->upload_pool) *
                          layout->data_count / (layout->data_count + layout->parity_count);
    uint64_t limit =
        MIN(upload->store->view->tuning.write.stripe_bytes, MAX(affordable, FIRST_BUFFER_BYTES));
    if (upload->spec.expected_bytes > upload->flushed_bytes + upload->capacity)
        limit = MIN(limit, upload->spec.expected_bytes - upload->flushed_bytes);
    if (upload->streaming)
        return limit;

    size_t step = FIRST_BUFFER_BYTES;
    while (step < upload->capacity + offered)
        step *= BUFFER_GROWTH;
    return MIN(limit, step);
}

static bool grow(struct upload *upload, size_t capacity)
{
    size_t cost = cost_of(upload, capacity) - cost_of(upload, upload->capacity);
    if (!upload_pool_take(upload->store->upload_pool, &upload->member, cost))
        return false;
    if (upload->capacity == 0)
        upload->buffer_started_ms = upload->last_write_ms;
    upload->capacity = capacity;
    draft_reserve(&upload->tail.draft, capacity);
    return true;
}

/* Called with a full buffer. If it gives false, on_ready or on_done follows. */
static bool make_room(struct upload *upload, size_t offered)
{
    size_t capacity = next_capacity(upload, offered);
    if (capacity > upload->capacity)
        return grow(upload, capacity);

    upload->waiting_for_stripe = upload->in_flight >= MAX_STRIPES_IN_FLIGHT;
    if (upload->waiting_for_stripe || !hold_lease(upload))
        return false;
    flush(upload);
    upload->streaming = true;
    return grow(upload, next_capacity(upload, offered));
}

size_t upload_write(struct upload *upload, const void *data, size_t length)
{
    struct draft *draft = &upload->tail.draft;
    size_t taken = 0;

    assert(upload->state == UPLOAD_RECEIVING);
    upload->last_write_ms = clock_now_ms();
    while (taken < length) {
        if (draft->data_bytes == upload->capacity && !make_room(upload, length - taken))
            break;
        size_t count = MIN(length - taken, upload->capacity - draft->data_bytes);
        draft_append(draft, (const uint8_t *)data + taken, count);
        taken += count;
    }
    return taken;
}

void upload_note_progress(struct upload *upload, bool is_held_up)
{
    upload->is_held_up = is_held_up;
    upload->last_write_ms = clock_now_ms();
}

static void on_room(struct pool_member *member)
{
    struct upload *upload = CONTAINER_OF(member, struct upload, member);
    upload->spec.on_ready(upload->spec.arg);
}

static void on_pressure(struct pool_member *member)
{
    struct upload *upload = CONTAINER_OF(member, struct upload, member);
    uint64_t now_ms = clock_now_ms();
    bool has_stopped = now_ms - upload->last_write_ms >= CUT_AFTER_MS;
    bool held_back = member->wanted_bytes > 0 || (upload->is_held_up && has_stopped);

    if (upload->capacity == 0)
        return;

    /* One that waits to grow, or for a frame, holds memory that those before it may need. */
    if (held_back || upload->capacity >= LARGE_BUFFER_BYTES) {
        bool due = held_back || now_ms - upload->buffer_started_ms >= WRITE_EARLY_AFTER_MS ||
                   now_ms - upload->last_write_ms >= WRITE_IDLE_AFTER_MS;
        if (due && upload->in_flight < MAX_STRIPES_IN_FLIGHT && hold_lease(upload)) {
            flush(upload);
            upload->streaming = false;
        }
    } else if (!upload->waiting_for_stripe && has_stopped) {
        fail(upload, STATUS_BUSY);
    }
}

struct upload *upload_begin(struct store *store, const struct upload_spec *spec)
{
    struct upload *upload = xcalloc(1, sizeof *upload);
    upload->store = store;
    upload->spec = *spec;
    upload->spec.key.data = xmemdup(spec->key.data, spec->key.length);
    upload->member.on_room = on_room;
    upload->member.on_pressure = on_pressure;
    upload->member.small = spec->expected_bytes <= LARGE_BUFFER_BYTES;
    upload_pool_join(store->upload_pool, &upload->member);
    store->work++;
    return upload;
}

void upload_finish(struct upload *upload, struct bytes metadata, db_function *publish)
{
    assert(upload->state == UPLOAD_RECEIVING);
    upload_pool_leave(upload->store->upload_pool, &upload->member);
    upload->state = UPLOAD_FINISHING;
    if (upload->refusal)
        timer_stop(upload->refusal);
    upload->publish = publish;
    upload->tail.entry = describe(upload);
    upload->tail.entry.last = true;
    upload->tail.entry.metadata =
        bytes_of(xmemdup(metadata.data, metadata.length), metadata.length);
    if (upload->in_flight == 0)
        send_tail(upload);
}

/* packer_write -> seal -> (a thread) compress -> on_compressed -> packer_flush -> write
 *
 * The frames' memory is a pool of its own, whose holders wait only for the uploads' pool. If both
 * were one, frames could fill it and then wait for ever for a stripe's buffer. */
#include "common/stripe/body/packer.h"

#include <sched.h>

#include "common/base/clock.h"
#include "common/base/runtime/failpoint.h"
#include "common/base/runtime/workers.h"
#include "common/base/telemetry/metrics.h"
#include "common/base/util.h"
#include "common/stripe/store_state.h"
#include "common/stripe/upload_pool.h"

enum {
    MAX_FRAMES = 4,
    ON_LOOP_BYTES = 16 << 10, /* up to this, waking a thread costs as much as compressing */
    FIRST_SAMPLE_BYTES = FRAME_SPAN_BYTES / 2,
    LATER_SAMPLE_BYTES = 4 << 10,
    SEAL_EARLY_AFTER_MS = 1000 /* while others wait for memory */
};

METRIC(plain_bytes, "compression_plain_bytes_total", METRIC_COUNTER,
       "Bytes of the bodies that were offered for compression.");
METRIC(stored_bytes, "compression_stored_bytes_total", METRIC_COUNTER,
       "Bytes that those bodies came to.");

struct job {
    struct packer *packer; /* NULL once that is freed */
    struct store *store;
    struct buffer *buffer;
    size_t capacity;
    struct packed_frame frame;
    bool is_on_thread;
    struct task task;
    STAILQ_ENTRY(job) link;
};

struct packer {
    struct store *store;
    struct packer_spec spec;
    struct pool_member member;
    bool caller_waits;

    uint64_t taken_bytes;
    uint64_t passing_until; /* the bytes before this offset go on as they come */
    struct job *filling;
    uint64_t filling_since_ms;
    STAILQ_HEAD(, job) sealed;
    size_t sealed_count;

    struct frame_list list;
    bool is_writing; /* the first sealed frame is in the list, and these are left of it: */
    uint8_t head[FRAME_HEAD_BYTES];
    struct bytes head_left;
    struct bytes data_left;
    size_t index_written;
    bool is_finished;
};

static struct workers *threads;

static void make_threads(void)
{
    cpu_set_t cpus;
    bool is_known = sched_getaffinity(0, sizeof cpus, &cpus) == 0;

    /* The frames' memory bounds the queue. */
    threads = workers_new("compress", is_known ? (size_t)CPU_COUNT(&cpus) : 1, SIZE_MAX);
}

static void free_job(struct job *job)
{
    upload_pool_give_back(job->store->frame_pool, job->capacity);
    buffer_unref(job->buffer);
    free(job);
}

static bool write_all(struct packer *packer, struct bytes *left)
{
    if (left->length) {
        size_t taken = packer->spec.write(packer->spec.arg, left->data, left->length);

        *left = bytes_of(left->data + taken, left->length - taken);
    }
    return left->length == 0;
}

void packer_flush(struct packer *packer)
{
    struct job *job;

    while ((job = STAILQ_FIRST(&packer->sealed)) && !job->is_on_thread) {
        if (!packer->is_writing) {
            packer->head_left =
                bytes_of(packer->head, frame_list_add(&packer->list, &job->frame, packer->head));
            packer->data_left = bytes_of(job->frame.data, job->frame.stored_bytes);
            packer->is_writing = true;
        }
        if (!write_all(packer, &packer->head_left) || !write_all(packer, &packer->data_left))
            return;
        packer->is_writing = false;
        STAILQ_REMOVE_HEAD(&packer->sealed, link);
        packer->sealed_count--;
        free_job(job);
    }
}

static void wake_caller(struct packer *packer)
{
    if (!packer->caller_waits)
        return;
    packer->caller_waits = false;
    packer->spec.on_ready(packer->spec.arg);
}

static void on_compressed(struct task *task)
{
    struct job *job = CONTAINER_OF(task, struct job, task);
    struct packer *packer = job->packer;

    job->store->work--;
    job->is_on_thread = false;
    if (!packer) {
        free_job(job);
        return;
    }
    packer_flush(packer);
    wake_caller(packer);
}

static void compress(struct task *task)
{
    struct job *job = CONTAINER_OF(task, struct job, task);

    failpoint("frame.compress");
    frame_compress(&job->frame);
    task->run = on_compressed;
    loop_post(job->store->loop, task);
}

static void seal(struct packer *packer)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    struct job *job = packer->filling;
    struct packed_frame *frame = &job->frame;

    packer->filling = NULL;
    STAILQ_INSERT_TAIL(&packer->sealed, job, link);
    packer->sealed_count++;
    if (!compression_may_pay(bytes_of(frame->data, frame->plain_bytes))) {
        frame_keep(frame);
    } else if (frame->plain_bytes <= ON_LOOP_BYTES) {
        frame_compress(frame);
    } else {
        pthread_once(&once, make_threads);
        job->is_on_thread = true;
        job->task.run = compress;
        packer->store->work++;
        workers_submit(threads, &job->task);
    }
    packer_flush(packer);
}

static bool begin_frame(struct packer *packer)
{
    size_t capacity = FRAME_SPAN_BYTES - packer->taken_bytes % FRAME_SPAN_BYTES;

    if (packer->spec.expected_bytes > packer->taken_bytes)
        capacity = MIN(capacity, packer->spec.expected_bytes - packer->taken_bytes);
    if (packer->sealed_count == MAX_FRAMES ||
        !upload_pool_take(packer->store->frame_pool, &packer->member, capacity))
        return false;

    struct job *job = packer->filling = xcalloc(1, sizeof *job);
    job->packer = packer;
    job->store = packer->store;
    job->buffer = buffer_new(capacity);
    job->capacity = capacity;
    job->frame = (struct packed_frame){.data = job->buffer->data, .offset = packer->taken_bytes};
    packer->filling_since_ms = clock_now_ms();
    return true;
}

static size_t fill(struct packer *packer, const uint8_t *data, size_t length)
{
    struct job *job = packer->filling;
    size_t taken = MIN(length, job->capacity - job->frame.plain_bytes);

    memcpy(job->frame.data + job->frame.plain_bytes, data, taken);
    job->frame.plain_bytes += taken;
    packer->taken_bytes += taken;
    if (job->frame.plain_bytes == job->capacity)
        seal(packer);
    return taken;
}

/* Until something has shrunk, bytes that will not need no frame, and so no copy. What has arrived
 * decides for the rest of its span. In the first, that must be enough to show long repeats. */
static bool can_pass_through(struct packer *packer, const uint8_t *data, size_t length)
{
    uint64_t offset = packer->taken_bytes;
    bool is_enough =
        length >= (offset < FRAME_SPAN_BYTES ? FIRST_SAMPLE_BYTES : LATER_SAMPLE_BYTES) ||
        offset + length == packer->spec.expected_bytes;

    if (offset >= packer->passing_until && is_enough && !packer->filling &&
        packer->sealed_count == 0 && !packer->list.packing.packed_size &&
        !packer->member.wanted_bytes && !compression_may_pay(bytes_of(data, length)))
        packer->passing_until = round_up(offset + 1, FRAME_SPAN_BYTES);
    return offset < packer->passing_until;
}

size_t packer_write(struct packer *packer, const uint8_t *data, size_t length)
{
    size_t taken = 0;

    while (taken < length) {
        size_t offered = MIN(length - taken, FRAME_SPAN_BYTES);

        if (can_pass_through(packer, data + taken, offered)) {
            offered = MIN(offered, packer->passing_until - packer->taken_bytes);

            size_t passed = packer->spec.write(packer->spec.arg, data + taken, offered);

            frame_list_add_bare(&packer->list, passed);
            packer->taken_bytes += passed;
            taken += passed;
            if (passed < offered)
                break;
        } else if (packer->filling || begin_frame(packer)) {
            taken += fill(packer, data + taken, offered);
        } else {
            break;
        }
    }
    packer->caller_waits = taken < length;
    return taken;
}

bool packer_finish(struct packer *packer, struct packing *packing)
{
    const struct text *index = &packer->list.index;

    if (packer->filling)
        seal(packer);
    packer->caller_waits = true;
    if (packer->sealed_count > 0)
        return false;
    if (packer->index_written < index->length)
        packer->index_written += packer->spec.write(
            packer->spec.arg, (const uint8_t *)index->data + packer->index_written,
            index->length - packer->index_written);
    if (packer->index_written < index->length)
        return false;

    *packing = packer->list.packing;
    if (!packer->is_finished) {
        metric_add(&plain_bytes, 0, packing->size);
        metric_add(&stored_bytes, 0, packing_stored_size(packing));
    }
    packer->is_finished = true;
    packer->caller_waits = false;
    return true;
}

static void on_room(struct pool_member *member)
{
    wake_caller(CONTAINER_OF(member, struct packer, member));
}

/* A slow client gets shorter frames, and holds no memory between them. */
static void on_pressure(struct pool_member *member)
{
    struct packer *packer = CONTAINER_OF(member, struct packer, member);

    if (packer->filling && clock_now_ms() - packer->filling_since_ms >= SEAL_EARLY_AFTER_MS)
        seal(packer);
}

struct packer *packer_new(struct store *store, const struct packer_spec *spec)
{
    struct packer *packer = xcalloc(1, sizeof *packer);

    packer->store = store;
    packer->spec = *spec;
    packer->member.on_room = on_room;
    packer->member.on_pressure = on_pressure;
    packer->member.small = spec->expected_bytes < FRAME_SPAN_BYTES;
    STAILQ_INIT(&packer->sealed);
    upload_pool_join(store->frame_pool, &packer->member);
    return packer;
}

void packer_free(struct packer *packer)
{
    if (!packer)
        return;
    upload_pool_leave(packer->store->frame_pool, &packer->member);
    if (packer->filling)
        free_job(packer->filling);
    for (struct job *job; (job = STAILQ_FIRST(&packer->sealed));) {
        STAILQ_REMOVE_HEAD(&packer->sealed, link);
        job->packer = NULL;
        if (!job->is_on_thread)
            free_job(job);
    }
    text_free(&packer->list.index);
    free(packer);
}

/* The range is fetched in several reads at a time, each within one stripe, and delivered in order.
 * A read that finds its stripe gone is dropped with those after it, and the extents are looked up
 * again. After every event, advance() takes the next steps.
 *
 * A range that does not fit in memory is kept by a hold, and by a pin if it lasts. One that can get
 * no hold waits for its pin. */
#include "common/stripe/download.h"

#include <assert.h>
#include <sys/queue.h>

#include "common/base/runtime/failpoint.h"
#include "common/base/util.h"
#include "common/catalog/data/pins.h"
#include "common/stripe/reader.h"
#include "common/stripe/short_circuit.h"
#include "common/stripe/store_state.h"

enum {
    MAX_READS = 32,

    /* Every download may hold this much, so none ever waits for memory. */
    LEAST_READ_BYTES = CONTENT_SMALL_BYTES,

    /* Reads from this host's page cache have no wait to hide. With little ahead, their bytes are
     * still in the CPU's cache when they are sent. */
    CACHED_AHEAD_BYTES = 2 << 20,

    PIN_AFTER_MS = 1000,

    /* Lookups in a row that bring no bytes. */
    MAX_LOOKUPS = 5
};

struct extent_read {
    struct download *download;
    uint64_t offset;
    size_t held_bytes;
    uint32_t stripe_offset;
    struct ticket ticket;
    struct stripe_row *stripe; /* while it waits for its turn, which the map may not */
    struct stripe_read *read;  /* while it is being read */
    struct slice parts[LAYOUT_MAX_POSITIONS];
    size_t part_count;
    size_t next_part;
    TAILQ_ENTRY(extent_read) link;
};

enum pin_state {
    PIN_NONE,
    PIN_LATER, /* it has a hold, or was refused and goes on without */
    PIN_ASKED,
    PIN_HELD
};

struct download {
    struct store *store;
    struct flow *flow;
    struct content_ref content;
    download_cb *on_data;
    void *arg;

    uint64_t requested; /* the offset up to which there are reads */
    uint64_t delivered; /* the offset of the next byte for the caller */
    uint64_t end;
    TAILQ_HEAD(read_list, extent_read) reads;
    size_t read_count;
    size_t held_bytes;
    size_t lent_bytes; /* of those, delivered and not yet passed on */

    struct content_map map;
    struct content_map next_map; /* the catalog's thread fills it */
    uint64_t lookup_offset;
    bool looking_up;
    unsigned lookups;

    uint64_t named_in;
    struct read_hold read_hold;
    enum pin_state pin_state;
    struct timer *pin_timer;
    struct lease *lease;
    struct copy_id pin;

    enum status failure;
    bool wanted;
    bool started;
    bool ended;
    struct task step;
    bool step_posted;
    unsigned references; /* the caller's, and one for each callback that is due */
};

static void advance(struct download *download);

static enum status run_unpin(struct db *db, void *pin)
{
    return content_unpin(db, *(struct copy_id *)pin);
}

static void unpin(struct download *download)
{
    store_write_behind(download->store, run_unpin, xmemdup(&download->pin, sizeof download->pin));
}

static void release(struct download *download)
{
    if (--download->references > 0)
        return;
    assert(download->ended && download->held_bytes == 0 && download->pin_state != PIN_ASKED);
    if (download->pin_state == PIN_HELD)
        unpin(download);
    lease_release(download->lease);
    content_map_free(&download->map);
    content_map_free(&download->next_map);
    download->store->work--;
    free(download);
}

static void hold(struct download *download, size_t bytes)
{
    download->held_bytes += bytes;
    download->store->download_bytes += bytes;
}

static void let_go(struct download *download, size_t bytes)
{
    assert(bytes <= download->held_bytes);
    download->held_bytes -= bytes;
    download->store->download_bytes -= bytes;
}

static void drop_read(struct download *download, struct extent_read *read)
{
    if (read->read)
        stripe_read_cancel(read->read);
    admission_leave(&read->ticket);
    free(read->stripe);
    for (size_t i = read->next_part; i < read->part_count; i++)
        slice_unref(&read->parts[i]);
    let_go(download, read->held_bytes);
    TAILQ_REMOVE(&download->reads, read, link);
    download->read_count--;
    free(read);
}

static void drop_reads_from(struct download *download, uint64_t offset)
{
    struct extent_read *next;
    for (struct extent_read *read = TAILQ_FIRST(&download->reads); read; read = next) {
        next = TAILQ_NEXT(read, link);
        if (read->offset >= offset)
            drop_read(download, read);
    }
    download->requested = offset;
}

static void fail(struct download *download, enum status status)
{
    if (download->failure == STATUS_OK)
        download->failure =
            status == STATUS_STALE && download->started ? STATUS_UNAVAILABLE : status;
}

/* Every read from here on may be from the same old map. */
static uint64_t first_unread(const struct download *download)
{
    const struct extent_read *read = TAILQ_FIRST(&download->reads);
    while (read->part_count > 0)
        read = TAILQ_NEXT(read, link);
    return read->offset;
}

static void on_extent_read(enum status status, const struct slice *parts, size_t count, void *arg)
{
    struct extent_read *read = arg;
    struct download *download = read->download;

    read->read = NULL;
    admission_leave(&read->ticket);
    for (; read->part_count < count; read->part_count++)
        read->parts[read->part_count] = slice_ref(parts[read->part_count]);

    /* In a long read, a disk that does not answer may have been emptied since the lookup. */
    bool may_have_moved = status == STATUS_STALE || (status == STATUS_UNAVAILABLE &&
                                                     download->started && download->lookups == 0);
    if (may_have_moved && download->lookups++ < MAX_LOOKUPS) {
        drop_reads_from(download, first_unread(download));
        content_map_free(&download->map);
    } else if (status != STATUS_OK) {
        fail(download, status == STATUS_STALE ? STATUS_UNAVAILABLE : status);
    }
    advance(download);
}

static enum status run_lookup(struct db *db, void *arg)
{
    struct download *download = arg;
    return content_map_load(db, &download->content, download->lookup_offset,
                            download->end - download->lookup_offset, &download->next_map);
}

static void on_looked_up(enum status status, void *arg)
{
    struct download *download = arg;

    download->looking_up = false;
    content_map_free(&download->map);
    download->map = download->next_map;
    download->next_map = (struct content_map){0};
    if (status == STATUS_OK && !content_map_find(&download->map, download->lookup_offset))
        status = STATUS_CORRUPT; /* the content is shorter than its record says */
    if (status != STATUS_OK)
        fail(download, status);
    advance(download);
    release(download);
}

static void look_up(struct download *download)
{
    download->looking_up = true;
    download->lookup_offset = download->requested;
    download->references++;
    catalog_read_repeatable(store_catalog(download->store), download->store->loop,
                            &(struct repeatable_read){run_lookup, NULL, on_looked_up, download}, 1);
}

/* How much of `wanted` to read now. Read-ahead shrinks as the store's memory fills. */
static size_t read_bytes(const struct download *download, size_t wanted)
{
    const struct store *store = download->store;
    size_t ahead = store->view->tuning.read.ahead_bytes;
    size_t room =
        store->download_limit_bytes - MIN(store->download_limit_bytes, store->download_bytes);

    if (short_circuit_is_usual(store->short_circuit))
        ahead = MIN(ahead, CACHED_AHEAD_BYTES);
    wanted = MIN(wanted, MAX(ahead / 2, LEAST_READ_BYTES));
    if (download->read_count == 0)
        return MIN(wanted, MAX(room / 4, LEAST_READ_BYTES));

    bool fits = download->read_count < MAX_READS && download->held_bytes + wanted <= ahead &&
                wanted <= room / 2;
    return fits ? wanted : 0;
}

static void start_read(struct extent_read *read, const struct stripe_row *stripe)
{
    read->read =
        stripe_read(read->download->store, stripe, read->stripe_offset, (uint32_t)read->held_bytes,
                    store_flags_of(read->ticket.sender), on_extent_read, read);
}

static void on_turn(struct ticket *ticket)
{
    struct extent_read *read = CONTAINER_OF(ticket, struct extent_read, ticket);

    start_read(read, read->stripe);
    free(read->stripe);
    read->stripe = NULL;
}

static void read_ahead(struct download *download)
{
    while (download->requested < download->end && !download->looking_up) {
        const struct mapped_extent *mapped = content_map_find(&download->map, download->requested);
        if (!mapped) {
            look_up(download);
            return;
        }
        uint32_t skipped = (uint32_t)(download->requested - mapped->extent.offset);
        size_t bytes = read_bytes(
            download, MIN(mapped->extent.length - skipped, download->end - download->requested));
        if (bytes == 0)
            return;

        struct extent_read *read = xcalloc(1, sizeof *read);
        read->download = download;
        read->offset = download->requested;
        read->held_bytes = bytes;
        read->stripe_offset = mapped->extent.stripe_offset + skipped;
        if (admission_enter(download->store->admission, &read->ticket, download->flow, bytes,
                            on_turn))
            start_read(read, &mapped->stripe);
        else
            read->stripe = xmemdup(&mapped->stripe, sizeof mapped->stripe);
        TAILQ_INSERT_TAIL(&download->reads, read, link);
        download->read_count++;
        download->requested += bytes;
        hold(download, bytes);
    }
}

static enum status run_pin(struct db *db, void *arg)
{
    struct download *download = arg;
    if (failpoint("download.pin"))
        return STATUS_BUSY;
    return content_pin(db, &download->content, download->pin);
}

static void pin_later(struct download *download);

static void on_pinned(enum status status, void *arg)
{
    struct download *download = arg;

    if (status == STATUS_OK) {
        download->pin_state = PIN_HELD;
        read_hold_drop(&download->read_hold);
    } else {
        pin_later(download);
    }
    if (status == STATUS_UNKNOWN)
        unpin(download);
    if (status == STATUS_STALE)
        fail(download, status);
    advance(download);
    release(download);
}

static void pin(struct download *download)
{
    struct store *store = download->store;

    lease_release(download->lease);
    download->lease = lease_acquire(store->cluster);
    if (!download->lease) {
        pin_later(download);
        return;
    }
    download->pin_state = PIN_ASKED;
    download->pin = lease_next_copy(download->lease);
    download->references++;
    catalog_write_repeatable(store_catalog(store), store->loop, run_pin, on_pinned, download);
}

static bool is_in_memory(const struct download *download)
{
    const struct extent_read *read;
    TAILQ_FOREACH(read, &download->reads, link) {
        if (read->part_count == 0)
            return false;
    }
    return download->requested == download->end;
}

static void on_pin_due(void *arg)
{
    struct download *download = arg;

    if (download->failure != STATUS_OK || is_in_memory(download))
        read_hold_drop(&download->read_hold);
    else
        pin(download);
}

static void pin_later(struct download *download)
{
    download->pin_state = PIN_LATER;
    if (download->ended)
        return;
    if (!download->pin_timer)
        download->pin_timer = timer_new(download->store->loop, on_pin_due, download);
    timer_start_ms(download->pin_timer, PIN_AFTER_MS);
}

static void keep_content(struct download *download)
{
    struct lease *lease = lease_acquire(download->store->cluster);

    if (lease && read_hold_take(&download->read_hold, lease, download->named_in))
        pin_later(download);
    else
        pin(download);
    lease_release(lease);
}

/* Whether nothing that happens to the content can stop the rest any more. */
static bool is_safe_to_start(const struct download *download)
{
    if (download->pin_state == PIN_NONE)
        return is_in_memory(download);
    return download->pin_state != PIN_ASKED || download->read_hold.lease;
}

static void deliver(struct download *download, struct extent_read *read)
{
    struct slice part = read->parts[read->next_part++];

    /* Lookups drop and replace reads, but no byte is skipped or given twice. */
    assert(read->next_part > 1 || read->offset == download->delivered);
    assert(part.length > 0 && part.length <= read->held_bytes);

    /* Invariant 6: the rest is in memory or held, or a pin has been asked for and answered. */
    assert(download->started || download->requested == download->end || download->read_hold.lease ||
           download->pin_state == PIN_HELD || download->pin_state == PIN_LATER);
    download->delivered += part.length;
    read->held_bytes -= part.length;
    download->lent_bytes = part.length;
    if (read->next_part == read->part_count)
        drop_read(download, read);
    download->wanted = false;
    download->started = true;
    download->lookups = 0;
    download->on_data(STATUS_OK, part, download->arg);
    slice_unref(&part);
}

static void request_more(struct download *download)
{
    read_ahead(download);
    if (download->pin_state == PIN_NONE && download->requested < download->end &&
        !download->looking_up)
        keep_content(download);
}

static void advance(struct download *download)
{
    if (download->ended)
        return;
    if (download->failure == STATUS_OK)
        request_more(download);
    if (!download->wanted)
        return;

    struct extent_read *first = TAILQ_FIRST(&download->reads);
    if (download->failure != STATUS_OK) {
        download->wanted = false;
        download->on_data(download->failure, (struct slice){0}, download->arg);
    } else if (first && first->part_count > 0 &&
               (download->started || is_safe_to_start(download))) {
        deliver(download, first);
    }
}

static void on_step(struct task *task)
{
    struct download *download = CONTAINER_OF(task, struct download, step);
    download->step_posted = false;
    advance(download);
    release(download);
}

struct download *download_begin(struct store *store, struct flow *flow,
                                const struct content_ref *content, struct content_map *map,
                                uint64_t offset, uint64_t length, download_cb *on_data, void *arg)
{
    struct download *download = xcalloc(1, sizeof *download);
    download->store = store;
    download->flow = flow;
    download->content = *content;
    download->on_data = on_data;
    download->arg = arg;
    download->requested = offset;
    download->delivered = offset;
    download->end = offset + length;
    download->map = *map;
    download->named_in = (uint64_t)map->named_in;
    download->step.run = on_step;
    download->references = 1;
    TAILQ_INIT(&download->reads);
    *map = (struct content_map){0};
    store->work++;

    failpoint("download.read");
    request_more(download);
    return download;
}

void download_next(struct download *download)
{
    let_go(download, download->lent_bytes);
    download->lent_bytes = 0;
    download->wanted = true;
    if (download->step_posted)
        return;
    download->step_posted = true;
    download->references++;
    loop_post(download->store->loop, &download->step);
}

void download_end(struct download *download)
{
    download->ended = true;
    timer_free(download->pin_timer);
    read_hold_drop(&download->read_hold);
    drop_reads_from(download, 0);
    let_go(download, download->lent_bytes);
    release(download);
}

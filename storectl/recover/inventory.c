#include "storectl/recover/inventory.h"

#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/stripe/cipher.h"
#include "storectl/interrupt.h"
#include "storectl/output.h"

enum {
    PAGE_COPIES = 4096,
    MIN_CALL_TIMEOUT_MS = 120000,
    CALL_TRIES = 3,
    MAX_STRIPE_BYTES = 128 << 20 /* the format's 64 MiB, with room for any manifest */
};

struct page {
    struct task task;
    struct node_access *access;
    uint32_t disk;
    Node__Request request;
    sem_t answered;
    enum status status;

    struct found_copy copies[PAGE_COPIES];
    size_t count;
    bool more;
};

static bool take_entry(const Node__Entry *entry, uint32_t disk, struct found_copy *copy)
{
    const Node__Shape *shape = entry->shape;
    if (!entry->copy)
        return false;

    *copy = (struct found_copy){
        .position = entry->copy->position,
        .fragment = {disk, {entry->copy->lease, entry->copy->serial}, entry->checksum},
    };
    if (shape && entry->status == STATUS_OK)
        copy->shape = (struct found_shape){shape->layout,         shape->width, shape->data_bytes,
                                           shape->manifest_bytes, shape->flags, shape->key_id,
                                           entry->length};
    return id_from_bytes(&copy->stripe, entry->copy->stripe.data, entry->copy->stripe.len);
}

static enum status take_reply(struct page *page, const Node__Reply *reply)
{
    if (reply->n_entries > PAGE_COPIES || (reply->more && reply->n_entries == 0))
        return STATUS_INVALID;
    for (size_t i = 0; i < reply->n_entries; i++) {
        if (!take_entry(reply->entries[i], page->disk, &page->copies[i]))
            return STATUS_INVALID;
    }
    page->count = reply->n_entries;
    page->more = reply->more;
    return STATUS_OK;
}

static void on_reply(enum status status, const Node__Reply *reply, struct slice payload, void *arg)
{
    (void)payload;
    struct page *page = arg;

    page->status = status == STATUS_OK ? take_reply(page, reply) : status;
    sem_post(&page->answered);
}

static void send_request(struct task *task)
{
    struct page *page = CONTAINER_OF(task, struct page, task);
    struct rpc_options options = {.timeout_ms = MAX(page->access->timeout_ms, MIN_CALL_TIMEOUT_MS)};

    store_call(page->access->store, page->disk, &page->request, &options, on_reply, page);
}

static bool is_unanswered(enum status status)
{
    return status == STATUS_UNREACHABLE || status == STATUS_TIMEOUT || status == STATUS_BUSY;
}

/* Replaces the page's copies with the reply's. A disk that is offline may only be hung. */
static enum status call(struct page *page)
{
    struct node_access *access = page->access;
    SCOPED_STRING *what =
        xasprintf("disk %s to list its copies", id_text(&access->disks[page->disk - 1].uuid).chars);

    for (int tries = 1;; tries++) {
        page->task.run = send_request;
        loop_post(access->loop, &page->task);
        node_access_wait(access, &page->answered, what);
        if ((!is_unanswered(page->status) && page->status != STATUS_OFFLINE) ||
            !node_access_await_nodes(access) || tries == CALL_TRIES)
            return page->status;
    }
}

static Node__Copy copy_message(const struct found_copy *copy)
{
    Node__Copy message = NODE__COPY__INIT;

    message.stripe = (ProtobufCBinaryData){ID_SIZE, (uint8_t *)copy->stripe.bytes};
    message.position = copy->position;
    message.lease = copy->fragment.copy.lease;
    message.serial = copy->fragment.copy.serial;
    return message;
}

static enum status list_page(struct page *page, const struct inventory_filter *filter,
                             const struct found_copy *after)
{
    Node__Copy after_message = copy_message(after);
    Node__List list = NODE__LIST__INIT;

    list.after = &after_message;
    list.limit = PAGE_COPIES;
    list.leases = filter->leases;
    list.n_leases = filter->lease_count;
    page->request.op_case = NODE__REQUEST__OP_LIST;
    page->request.list = &list;
    return call(page);
}

static enum status read_headers(struct page *page, const struct inventory_filter *filter)
{
    Node__Copy *messages = xcalloc(PAGE_COPIES, sizeof *messages);
    Node__Verify verify = NODE__VERIFY__INIT;

    verify.headers_only = true;
    verify.copies = xcalloc(PAGE_COPIES, sizeof(Node__Copy *));
    for (size_t i = 0; i < page->count; i++) {
        messages[i] = copy_message(&page->copies[i]);
        if (filter->wants(&page->copies[i], filter->arg))
            verify.copies[verify.n_copies++] = &messages[i];
    }
    page->request.op_case = NODE__REQUEST__OP_VERIFY;
    page->request.verify = &verify;

    enum status status = call(page);
    free(verify.copies);
    free(messages);
    return status;
}

static int compare_numbers(uint64_t a, uint64_t b)
{
    return (a > b) - (a < b);
}

/* The order of a disk's list. */
static int compare_copies(const void *first, const void *second)
{
    const struct found_copy *a = first;
    const struct found_copy *b = second;
    int order = id_compare(&a->stripe, &b->stripe);

    if (order == 0)
        order = compare_numbers(a->position, b->position);
    if (order == 0)
        order = compare_numbers(a->fragment.copy.lease, b->fragment.copy.lease);
    return order ? order : compare_numbers(a->fragment.copy.serial, b->fragment.copy.serial);
}

static enum status search_disk(struct inventory *inventory, struct page *page,
                               const struct inventory_filter *filter)
{
    struct found_copy last = {.stripe = filter->after};

    for (bool more = true; more && !interrupted();) {
        TRY(list_page(page, filter, &last));
        if (page->count == 0)
            break;
        if (compare_copies(&page->copies[page->count - 1], &last) <= 0)
            return STATUS_INVALID;
        last = page->copies[page->count - 1];
        more = page->more;

        TRY(read_headers(page, filter));
        for (size_t i = 0; i < page->count; i++)
            *ARRAY_PUSH(inventory->copies, inventory->copy_count) = page->copies[i];
    }
    return STATUS_OK;
}

static void group_copies(struct inventory *inventory)
{
    struct found_stripe *stripe = NULL;

    if (inventory->copy_count > 0)
        qsort(inventory->copies, inventory->copy_count, sizeof *inventory->copies, compare_copies);
    for (size_t i = 0; i < inventory->copy_count; i++) {
        const struct found_copy *copy = &inventory->copies[i];
        if (!stripe || !id_equal(&stripe->id, &copy->stripe)) {
            stripe = ARRAY_PUSH(inventory->stripes, inventory->count);
            *stripe = (struct found_stripe){.id = copy->stripe, .copies = copy};
        }
        stripe->copy_count++;
    }
}

void inventory_take(struct inventory *inventory, struct node_access *access,
                    const struct inventory_filter *filter)
{
    struct page *page = xcalloc(1, sizeof *page);

    page->access = access;
    node__request__init(&page->request);
    sem_init(&page->answered, 0, 0);
    for (page->disk = 1; page->disk <= access->disk_count; page->disk++) {
        struct reached_disk *disk = &access->disks[page->disk - 1];
        enum status status = disk->failed ? STATUS_OK : search_disk(inventory, page, filter);
        if (status == STATUS_OK || access->has_stopped)
            continue;
        complain("warning: disk %s cannot list its copies: %s", id_text(&disk->uuid).chars,
                 status_text(status));
        disk->failed = true;
        disk->is_slow = is_unanswered(status);
    }
    sem_destroy(&page->answered);
    free(page);
    group_copies(inventory);
}

void inventory_free(struct inventory *inventory)
{
    free(inventory->stripes);
    free(inventory->copies);
}

static int compare_id(const void *id, const void *stripe)
{
    return id_compare(id, &((const struct found_stripe *)stripe)->id);
}

const struct found_stripe *inventory_find(const struct inventory *inventory, const struct id *id)
{
    if (inventory->count == 0)
        return NULL;
    return bsearch(id, inventory->stripes, inventory->count, sizeof *inventory->stripes,
                   compare_id);
}

static bool same_shape(const struct found_copy *a, const struct found_copy *b)
{
    return memcmp(&a->shape, &b->shape, sizeof a->shape) == 0;
}

/* False if no writer makes such a stripe. */
static bool describe(const struct found_copy *copy, struct stripe_row *stripe)
{
    const struct found_shape *shape = &copy->shape;
    const struct layout *layout = layout_by_id(shape->layout);
    uint64_t bytes = (uint64_t)shape->data_bytes + shape->manifest_bytes;
    if (!layout || shape->width == 0 || shape->width > layout->data_count || bytes == 0 ||
        bytes > MAX_STRIPE_BYTES)
        return false;

    *stripe = (struct stripe_row){
        .id = copy->stripe,
        .layout = shape->layout,
        .width = shape->width,
        .data_bytes = shape->data_bytes,
        .manifest_bytes = shape->manifest_bytes,
        .fragment_bytes = shape->fragment_bytes,
        .flags = shape->flags,
        .key_id = shape->key_id,
        .narrow = shape->width < layout->data_count,
        .positions = layout_positions(layout, shape->width),
    };
    return stripe->fragment_bytes == stripe_fragment_bytes(stripe, stripe->width);
}

/* One fragment of a stripe to a disk. Moves leave old copies, so a disk may have several. */
struct matching {
    const struct found_stripe *found;
    const struct found_copy *witness;
    struct stripe_row *stripe;
    fragment_set tried;
};

static fragment_set positions_on(const struct stripe_row *stripe, uint32_t disk)
{
    FOR_EACH_POSITION(position, stripe->positions) {
        if (stripe->fragments[position].disk == disk)
            return fragment_bit(position);
    }
    return 0;
}

/* Gives the position a copy on a disk that is free, or whose fragment can go to another (Kuhn). */
static bool match(struct matching *matching, unsigned position)
{
    const struct found_stripe *found = matching->found;

    matching->tried |= fragment_bit(position);
    for (const struct found_copy *copy = found->copies; copy < found->copies + found->copy_count;
         copy++) {
        if (copy->position != position || !same_shape(copy, matching->witness))
            continue;

        fragment_set rival = positions_on(matching->stripe, copy->fragment.disk);

        if (!rival ||
            (!(rival & matching->tried) && match(matching, (unsigned)__builtin_ctz(rival)))) {
            matching->stripe->fragments[position] = copy->fragment;
            return true;
        }
    }
    return false;
}

/* Where copies compete for a disk, those that bring the stripe nearer to decoding go first. Returns
 * the positions that got one. */
static fragment_set match_all(const struct found_stripe *found, const struct found_copy *witness,
                              struct stripe_row *stripe)
{
    const struct layout *layout = layout_by_id(stripe->layout);
    fragment_set alive = 0;
    fragment_set spare = 0;

    FOR_EACH_POSITION(position, stripe->positions) {
        if (layout_shortfall(layout, stripe->width, alive | fragment_bit(position)) ==
            layout_shortfall(layout, stripe->width, alive))
            spare |= fragment_bit(position);
        else if (match(&(struct matching){found, witness, stripe, 0}, position))
            alive |= fragment_bit(position);
    }
    FOR_EACH_POSITION(position, spare) {
        if (match(&(struct matching){found, witness, stripe, 0}, position))
            alive |= fragment_bit(position);
    }
    return alive;
}

/* The stripe as `witness` has it. Returns how many copies bear that out, or 0 if they are too few
 * or an earlier one has said the same. */
static unsigned assemble(const struct found_stripe *found, const struct found_copy *witness,
                         struct stripe_row *stripe)
{
    if (!describe(witness, stripe))
        return 0;
    for (const struct found_copy *copy = found->copies; copy < witness; copy++) {
        if (same_shape(copy, witness))
            return 0;
    }

    fragment_set alive = match_all(found, witness, stripe);

    stripe->damaged = stripe->positions & ~alive;
    if (!layout_decodable(layout_by_id(stripe->layout), stripe->width, alive))
        return 0;
    return fragment_set_count(alive);
}

bool found_stripe_account(const struct found_stripe *found, unsigned rank,
                          struct stripe_row *stripe)
{
    for (size_t votes = MIN(found->copy_count, STRIPE_MAX_POSITIONS); votes > 0; votes--) {
        for (size_t i = 0; i < found->copy_count; i++) {
            if (assemble(found, &found->copies[i], stripe) == votes && rank-- == 0)
                return true;
        }
    }
    return false;
}

/* try_next_account -> on_read -> finished
 *        ^--------------' */
#include "storectl/recover/fetch.h"

#include "common/base/util.h"
#include "common/stripe/journal/journal_format.h"
#include "common/stripe/reader.h"

static void try_next_account(struct task *task);

static void note(struct fetch *fetch, enum fetch_outcome outcome)
{
    if (outcome <= fetch->outcome)
        return;
    fetch->outcome = outcome;
    fetch->key_id = fetch->stripe.key_id;
}

static void on_read(enum status status, const struct slice *parts, size_t count, void *arg)
{
    struct fetch *fetch = arg;
    if (status != STATUS_OK) {
        note(fetch, FETCH_UNREADABLE);
        try_next_account(&fetch->task);
        return;
    }
    for (size_t i = 0; i < count; i++)
        text_append(&fetch->data, parts[i].data, parts[i].length);
    note(fetch, FETCH_OK);
    sem_post(&fetch->finished);
}

static void start_read(struct fetch *fetch)
{
    const struct stripe_row *stripe = &fetch->stripe;
    uint32_t offset = fetch->part == FETCH_MANIFEST ? stripe->data_bytes : 0;
    uint32_t length = fetch->part == FETCH_JOURNAL_HEADER
                          ? JOURNAL_HEADER_BYTES
                          : stripe->data_bytes + stripe->manifest_bytes - offset;

    stripe_read(fetch->access->store, stripe, offset, length, 0, on_read, fetch);
}

static void try_next_account(struct task *task)
{
    struct fetch *fetch = CONTAINER_OF(task, struct fetch, task);

    while (found_stripe_account(fetch->found, fetch->rank++, &fetch->stripe)) {
        bool encrypted = fetch->stripe.flags & STRIPE_ENCRYPTED;
        if (!encrypted && !fetch->trust_unencrypted) {
            note(fetch, FETCH_UNENCRYPTED);
        } else if (encrypted && !keyring_find(&fetch->access->keyring, fetch->stripe.key_id)) {
            note(fetch, FETCH_KEY_MISSING);
        } else {
            start_read(fetch);
            return;
        }
    }
    sem_post(&fetch->finished);
}

void fetch_start(struct fetch *fetch)
{
    sem_init(&fetch->finished, 0, 0);
    fetch->task.run = try_next_account;
    loop_post(fetch->access->loop, &fetch->task);
}

static void wait_for_read(struct fetch *fetch)
{
    node_access_wait(fetch->access, &fetch->finished, "the nodes to send a stripe");
    sem_destroy(&fetch->finished);
}

enum fetch_outcome fetch_wait(struct fetch *fetch)
{
    wait_for_read(fetch);

    /* A read does not say whether the stripe is bad, or its nodes were away for a moment. */
    if (fetch->outcome == FETCH_UNREADABLE && node_access_await_nodes(fetch->access)) {
        fetch->rank = 0;
        fetch_start(fetch);
        wait_for_read(fetch);
    }
    return fetch->outcome;
}

const char *fetch_outcome_text(enum fetch_outcome outcome)
{
    static const char *const texts[] = {
        [FETCH_INCOMPLETE] = "has too few fragments",
        [FETCH_UNENCRYPTED] = "is not encrypted, and --unencrypted was not given",
        [FETCH_KEY_MISSING] = "needs a master key that the key file lacks",
        [FETCH_UNREADABLE] = "cannot be read",
        [FETCH_OK] = "is whole",
    };
    return texts[outcome];
}

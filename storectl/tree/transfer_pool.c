#include "storectl/tree/transfer_pool.h"

#include <inttypes.h>

#include "common/base/runtime/workers.h"
#include "common/base/units.h"
#include "common/base/util.h"
#include "storectl/interrupt.h"
#include "storectl/progress.h"

enum {
    DEFAULT_THREADS = 8,
    MAX_THREADS = 64,

    /* So many failures in a row have a common cause, such as a missing bucket or a full disk. */
    MAX_FAILURES_IN_A_ROW = 20
};

struct transfer_pool {
    const struct transfer_work *work;
    const struct client *client;

    pthread_mutex_t next_lock;
    bool has_ended;
    enum status status; /* of finding the files */
    struct error error;

    pthread_mutex_t lock;
    struct progress progress;
    int64_t done;
    int64_t failed;
    uint64_t bytes;
    unsigned failures_in_a_row;
    _Atomic bool has_given_up;
};

char *folder_prefix(const char *key)
{
    return xasprintf("%s%s", key, key[0] && key[strlen(key) - 1] != '/' ? "/" : "");
}

struct key_walk key_walk_start(const char *bucket, const char *prefix)
{
    return (struct key_walk){.listing = listing_start(bucket, prefix, false)};
}

void key_walk_free(struct key_walk *walk)
{
    listing_free(&walk->listing);
    json_decref(walk->page);
}

enum status key_walk_next(struct key_walk *walk, struct client *client,
                          struct file_transfer *file_transfer, struct error *error)
{
    while (walk->taken == json_array_size(walk->page)) {
        if (walk->listing.has_ended)
            return STATUS_NOT_FOUND;
        json_decref(walk->page);
        walk->page = NULL;
        walk->taken = 0;
        struct error failure = {0};
        enum status status = listing_next(&walk->listing, client, &walk->page, &failure);
        if (status != STATUS_OK)
            return error_set(error, status, "cannot list %s: %s", walk->listing.path + 1,
                             failure.message);
    }
    const json_t *entry = json_array_get(walk->page, walk->taken++);
    *file_transfer = (struct file_transfer){.key = xstrdup(member_text(entry, "key")),
                                            .key_length = json_string_length(member(entry, "key")),
                                            .size = member_number(entry, "size")};
    walk->count++;
    return STATUS_OK;
}

static bool take_file_transfer(struct transfer_pool *transfer_pool, struct client *client,
                               struct file_transfer *file_transfer)
{
    pthread_mutex_lock(&transfer_pool->next_lock);
    transfer_pool->has_ended |= transfer_pool->has_given_up || interrupted();
    if (!transfer_pool->has_ended) {
        transfer_pool->status = transfer_pool->work->next(transfer_pool->work->arg, client,
                                                          file_transfer, &transfer_pool->error);
        transfer_pool->has_ended = transfer_pool->status != STATUS_OK;
    }
    bool is_taken = !transfer_pool->has_ended;
    pthread_mutex_unlock(&transfer_pool->next_lock);
    return is_taken;
}

static void record(struct transfer_pool *transfer_pool, const struct file_transfer *file_transfer,
                   enum status status, uint64_t bytes, const struct error *error)
{
    pthread_mutex_lock(&transfer_pool->lock);
    if (status == STATUS_OK) {
        transfer_pool->done++;
        transfer_pool->bytes += bytes;
        transfer_pool->failures_in_a_row = 0;
        progress_bytes(&transfer_pool->progress, transfer_pool->bytes, 0);
    } else if (!interrupted()) {
        struct progress erased = transfer_pool->progress;
        progress_end(&erased);
        complain("%s: %s", file_transfer->key,
                 error->message[0] ? error->message : status_text(status));
        transfer_pool->failed++;
        transfer_pool->failures_in_a_row += status != STATUS_INVALID;
        if (status == STATUS_UNREACHABLE ||
            transfer_pool->failures_in_a_row >= MAX_FAILURES_IN_A_ROW)
            transfer_pool->has_given_up = true;
    }
    pthread_mutex_unlock(&transfer_pool->lock);
}

static void *work(void *arg)
{
    struct transfer_pool *transfer_pool = arg;
    struct client *client = client_copy(transfer_pool->client);

    for (struct file_transfer file_transfer;
         take_file_transfer(transfer_pool, client, &file_transfer);) {
        struct error error = {0};
        uint64_t bytes = 0;
        enum status status = transfer_pool->work->run(transfer_pool->work->arg, client,
                                                      &file_transfer, &bytes, &error);
        record(transfer_pool, &file_transfer, status, bytes, &error);
        free(file_transfer.local);
        free(file_transfer.key);
    }
    client_free(client);
    return NULL;
}

static enum status conclude(struct invocation *run, const struct transfer_pool *transfer_pool)
{
    if (interrupted())
        return STATUS_CANCELLED;
    json_auto_t *summary =
        json_pack("{s:I, s:I, s:I}", "files", (json_int_t)transfer_pool->done, "bytes",
                  (json_int_t)transfer_pool->bytes, "failed", (json_int_t)transfer_pool->failed);
    report(run, summary, "%s %" PRId64 " file%s, %s.", transfer_pool->work->outcome,
           transfer_pool->done, plural(transfer_pool->done),
           format_size(transfer_pool->bytes).chars);

    if (transfer_pool->error.message[0])
        return error_set(&run->error, transfer_pool->status, "%s", transfer_pool->error.message);
    if (transfer_pool->failed > 0)
        return error_set(&run->error, STATUS_IO, "%" PRId64 " file%s failed%s",
                         transfer_pool->failed, plural(transfer_pool->failed),
                         transfer_pool->has_given_up ? ", and any that were left were not tried"
                                                     : "");
    return STATUS_OK;
}

enum status transfer_pool_run(struct invocation *run, const struct transfer_work *transfer_work)
{
    uint64_t count = DEFAULT_THREADS;
    TRY(option_number(run, "parallel", 1, MAX_THREADS, &count));
    TRY(remote_connect(run));

    struct transfer_pool transfer_pool = {.work = transfer_work,
                                          .client = run->client,
                                          .next_lock = PTHREAD_MUTEX_INITIALIZER,
                                          .lock = PTHREAD_MUTEX_INITIALIZER,
                                          .progress = progress_start(transfer_work->verb)};
    pthread_t threads[MAX_THREADS];
    interrupt_defer();
    for (size_t i = 0; i < count; i++)
        threads[i] = thread_start(transfer_work->verb, work, &transfer_pool);
    for (size_t i = 0; i < count; i++)
        pthread_join(threads[i], NULL);
    progress_end(&transfer_pool.progress);
    return conclude(run, &transfer_pool);
}

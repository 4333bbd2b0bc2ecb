/* `put`: one request for what fits a part, and otherwise a multipart upload from several threads.
 * The input is read once, in order, so a pipe is as good as a file. */
#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/base/runtime/workers.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "storectl/client/remote.h"
#include "storectl/client/transfer.h"
#include "storectl/commands.h"
#include "storectl/interrupt.h"
#include "storectl/progress.h"

#define DEFAULT_PART_BYTES (16 * MIB)
#define MIN_PART_BYTES (5 * MIB)
#define MAX_PART_BYTES (5 * GIB)

enum {
    MAX_PARTS = 10000,
    PARTS_PER_DOUBLING = 1000,
    DEFAULT_PARALLEL = 4,
    MAX_PARALLEL = 64,
    INTERRUPT_POLL_MS = 200
};

struct transfer {
    const char *source;
    int fd;
    struct stat before;
    const char *path;
    const json_t *headers;
    const char *upload_id;
    uint64_t part_bytes;

    pthread_mutex_t input_lock;
    size_t parts_read;
    uint64_t bytes_read;
    bool input_ended;

    pthread_mutex_t lock;
    json_t *etags; /* by part number */
    uint64_t bytes_sent;
    struct progress progress;
    struct error *error;
    _Atomic enum status status;
};

struct sender {
    struct transfer *transfer;
    struct client *client;
    pthread_t thread;
    uint8_t *data;
    size_t capacity;
    size_t length;
    size_t number; /* of the part in `data`; 0 for none */
    uint64_t counted_bytes;
};

static uint64_t known_size(const struct transfer *transfer)
{
    return S_ISREG(transfer->before.st_mode) ? (uint64_t)transfer->before.st_size : 0;
}

/* Parts of input of unknown size grow, so that the limit on their number is not met. */
static uint64_t next_part_bytes(const struct transfer *transfer)
{
    if (known_size(transfer))
        return MAX(transfer->part_bytes, divide_up(known_size(transfer), MAX_PARTS));
    return MIN(transfer->part_bytes << (transfer->parts_read / PARTS_PER_DOUBLING), MAX_PART_BYTES);
}

static enum status fill(struct sender *sender, size_t wanted, struct error *error)
{
    struct transfer *transfer = sender->transfer;
    for (sender->length = 0; sender->length < wanted && !transfer->input_ended;) {
        if (interrupted() || transfer->status != STATUS_OK)
            return STATUS_CANCELLED;
        struct pollfd input = {.fd = transfer->fd, .events = POLLIN};
        if (poll(&input, 1, INTERRUPT_POLL_MS) <= 0)
            continue;
        ssize_t got = read(transfer->fd, sender->data + sender->length, wanted - sender->length);
        if (got < 0 && errno != EINTR && errno != EAGAIN)
            return error_errno(error, "cannot read %s", transfer->source);
        transfer->input_ended = got == 0;
        sender->length += got > 0 ? (size_t)got : 0;
    }
    return STATUS_OK;
}

static enum status read_part(struct sender *sender, struct error *error)
{
    struct transfer *transfer = sender->transfer;
    pthread_mutex_lock(&transfer->input_lock);
    size_t wanted = next_part_bytes(transfer);
    if (wanted > sender->capacity && !transfer->input_ended) {
        free(sender->data);
        sender->data = xmalloc(wanted);
        sender->capacity = wanted;
    }
    enum status status = fill(sender, wanted, error);
    sender->number = sender->length ? ++transfer->parts_read : 0;
    transfer->bytes_read += sender->length;
    pthread_mutex_unlock(&transfer->input_lock);

    if (status == STATUS_OK && sender->number > MAX_PARTS)
        return error_set(error, STATUS_INVALID, "%s is longer than an object can be",
                         transfer->source);
    return status;
}

static void on_sent(void *arg, uint64_t bytes)
{
    struct sender *sender = arg;
    struct transfer *transfer = sender->transfer;
    pthread_mutex_lock(&transfer->lock);
    transfer->bytes_sent += bytes - sender->counted_bytes;
    sender->counted_bytes = bytes;
    progress_bytes(&transfer->progress, transfer->bytes_sent, known_size(transfer));
    pthread_mutex_unlock(&transfer->lock);
}

/* Sends what the sender holds, as a part or as the whole object, and keeps its ETag. */
static enum status send_data(struct sender *sender, struct error *error)
{
    struct transfer *transfer = sender->transfer;
    SCOPED_STRING *number = xasprintf("%zu", transfer->upload_id ? sender->number : 0);
    json_auto_t *query = object_of("partNumber", number, "uploadId", transfer->upload_id, NULL);
    const struct request request = {
        .method = "PUT",
        .path = transfer->path,
        .query = transfer->upload_id ? query : NULL,
        .headers = transfer->upload_id ? NULL : transfer->headers,
        .body = bytes_of(sender->data, sender->length),
        .on_sent = on_sent,
        .arg = sender,
    };
    struct response response = {0};
    sender->counted_bytes = 0;
    enum status status = client_send(sender->client, &request, &response, error);
    text_free(&response.body);

    pthread_mutex_lock(&transfer->lock);
    set_text(transfer->etags, number, response.etag);
    pthread_mutex_unlock(&transfer->lock);
    return status;
}

static void *send_parts(void *arg)
{
    struct sender *sender = arg;
    struct transfer *transfer = sender->transfer;
    struct error error = {0};
    enum status status = sender->number ? STATUS_OK : read_part(sender, &error);

    while (status == STATUS_OK && sender->number) {
        status = send_data(sender, &error);
        if (status == STATUS_OK)
            status = read_part(sender, &error);
    }
    pthread_mutex_lock(&transfer->lock);
    if (status != STATUS_OK && transfer->status == STATUS_OK) {
        transfer->status = status;
        *transfer->error = error;
    }
    pthread_mutex_unlock(&transfer->lock);
    return NULL;
}

static enum status send_all_parts(struct sender *first, size_t parallel)
{
    struct sender *helpers = xcalloc(parallel, sizeof *helpers);
    for (size_t i = 0; i + 1 < parallel; i++) {
        helpers[i] = (struct sender){first->transfer, .client = client_copy(first->client)};
        helpers[i].thread = thread_start("put", send_parts, &helpers[i]);
    }
    send_parts(first);
    for (size_t i = 0; i + 1 < parallel; i++) {
        pthread_join(helpers[i].thread, NULL);
        client_free(helpers[i].client);
        free(helpers[i].data);
    }
    free(helpers);
    return first->transfer->status;
}

static enum status check_unchanged(const struct transfer *transfer)
{
    const struct stat *before = &transfer->before;
    struct stat now;
    if (known_size(transfer) && fstat(transfer->fd, &now) == 0 &&
        (now.st_size != before->st_size || now.st_mtim.tv_sec != before->st_mtim.tv_sec ||
         now.st_mtim.tv_nsec != before->st_mtim.tv_nsec))
        return error_set(transfer->error, STATUS_CONFLICT,
                         "%s changed while it was read, so nothing was stored", transfer->source);
    return interrupted() ? STATUS_CANCELLED : STATUS_OK;
}

static enum status complete(struct transfer *transfer, struct client *client, const json_t *query)
{
    SCOPED_TEXT body = {0};
    text_add(&body, "<CompleteMultipartUpload>");
    for (size_t part = 1; part <= transfer->parts_read; part++) {
        SCOPED_STRING *number = xasprintf("%zu", part);
        text_printf(&body, "<Part><PartNumber>%zu</PartNumber><ETag>%s</ETag></Part>", part,
                    member_text(transfer->etags, number));
    }
    text_add(&body, "</CompleteMultipartUpload>");

    const struct request request = {"POST", transfer->path, query,
                                    .body = bytes_of(body.data, body.length)};
    json_auto_t *reply = NULL;
    TRY(client_ask(client, &request, &reply, transfer->error));
    set_text(transfer->etags, "0", member_text(reply, "ETag"));
    return STATUS_OK;
}

static enum status send_multipart(struct sender *first, size_t parallel)
{
    struct transfer *transfer = first->transfer;
    json_auto_t *start_query = object_of("uploads", "", NULL);
    json_auto_t *started = NULL;
    const struct request start = {"POST", transfer->path, start_query, transfer->headers,
                                  .ignores_interrupt = true};
    interrupt_defer();
    TRY(client_ask(first->client, &start, &started, transfer->error));

    transfer->upload_id = member_text(started, "UploadId");
    json_auto_t *query = object_of("uploadId", transfer->upload_id, NULL);
    enum status status = send_all_parts(first, parallel);
    if (status == STATUS_OK)
        status = check_unchanged(transfer);
    if (status == STATUS_OK)
        status = complete(transfer, first->client, query);
    if (status != STATUS_OK) {
        const struct request abort = {"DELETE", transfer->path, query, .ignores_interrupt = true};
        client_ask(first->client, &abort, NULL, NULL);
    }
    return status;
}

static enum status send_input(struct transfer *transfer, struct client *client, size_t parallel)
{
    if (fstat(transfer->fd, &transfer->before) != 0 ||
        (fcntl(transfer->fd, F_GETFL) & O_ACCMODE) == O_WRONLY)
        return error_set(transfer->error, STATUS_IO, "%s is not open for reading",
                         transfer->source);

    struct sender first = {.transfer = transfer, .client = client};
    enum status status = read_part(&first, transfer->error);
    if (status == STATUS_OK && !transfer->input_ended) {
        status = send_multipart(&first, parallel);
    } else if (status == STATUS_OK) {
        status = check_unchanged(transfer);
        if (status == STATUS_OK)
            status = send_data(&first, transfer->error);
    }
    progress_end(&transfer->progress);
    free(first.data);
    return status;
}

static enum status choose_key(struct invocation *run, const struct object_name *name, char **key)
{
    const char *source = run->arguments[0];
    bool is_folder = !name->key[0] || name->key[strlen(name->key) - 1] == '/';
    bool is_stdin = strcmp(source, "-") == 0;
    *key = xasprintf("%s%s", name->key, is_folder && !is_stdin ? basename(source) : "");
    if (!(*key)[0] || !utf8_is_valid(*key, strlen(*key)))
        return wrong_usage(run, "%s gives no key; name one: BUCKET/KEY", source);
    return STATUS_OK;
}

static struct transfer transfer_new(const char *source, const char *path,
                                    const struct put_options *options, json_t *etags,
                                    struct error *error)
{
    return (struct transfer){
        .source = source,
        .path = path,
        .headers = options->headers,
        .part_bytes = options->part_bytes,
        .input_lock = PTHREAD_MUTEX_INITIALIZER,
        .lock = PTHREAD_MUTEX_INITIALIZER,
        .etags = etags,
        .error = error,
    };
}

enum status put_descriptor(struct client *client, int fd, const char *source, const char *path,
                           const struct put_options *options, uint64_t *bytes, struct error *error)
{
    json_auto_t *etags = json_object();
    struct transfer transfer = transfer_new(source, path, options, etags, error);
    transfer.fd = fd;
    enum status status = send_input(&transfer, client, options->parallel);
    *bytes = transfer.bytes_read;
    return status;
}

static enum status take_options(struct invocation *run, struct put_options *options)
{
    const char *type = option_text(run, "content-type");
    TRY(option_number(run, "parallel", 1, MAX_PARALLEL, &options->parallel));
    TRY(option_size(run, "part-size", &options->part_bytes));
    if (options->part_bytes < MIN_PART_BYTES || options->part_bytes > MAX_PART_BYTES)
        return wrong_usage(run, "--part-size: a part is 5M to 5G");
    if (type && strpbrk(type, "\r\n"))
        return wrong_usage(run, "--content-type cannot hold a line break");
    return STATUS_OK;
}

static enum status put_one(struct invocation *run, const struct put_options *options)
{
    bool is_stdin = strcmp(run->arguments[0], "-") == 0;
    const char *source = is_stdin ? "standard input" : run->arguments[0];
    struct object_name name;
    struct stat found;
    SCOPED_STRING *key = NULL;
    if (!is_stdin && stat(source, &found) == 0 && S_ISDIR(found.st_mode))
        return error_set(&run->error, STATUS_INVALID, "%s is a directory; add --recursive", source);
    TRY(object_name_parse(run, run->arguments[1], false, &name));
    TRY(choose_key(run, &name, &key));
    TRY(remote_connect(run));

    name.key = key;
    SCOPED_STRING *path = object_path(&name);
    json_auto_t *etags = json_object(); /* the whole object's is number 0 */
    struct transfer transfer = transfer_new(source, path, options, etags, &run->error);
    transfer.progress = progress_start("put");
    transfer.fd = is_stdin ? STDIN_FILENO : open(source, O_RDONLY | O_CLOEXEC);
    if (transfer.fd < 0)
        return error_errno(&run->error, "cannot open %s", source);
    enum status status = send_input(&transfer, run->client, options->parallel);
    if (!is_stdin)
        close(transfer.fd);

    if (status == STATUS_OK && option_given(run, "json")) {
        json_auto_t *stored =
            object_of("bucket", name.bucket, "key", key, "etag", member_text(etags, "0"), NULL);
        set_number(stored, "size", (int64_t)transfer.bytes_read);
        print_json(stored);
    }
    return status;
}

enum status run_put(struct invocation *run)
{
    json_auto_t *headers = object_of("Content-Type", option_text(run, "content-type"), NULL);
    struct put_options options = {headers, DEFAULT_PART_BYTES, DEFAULT_PARALLEL};
    TRY(take_options(run, &options));
    return option_given(run, "recursive") ? put_tree(run, &options) : put_one(run, &options);
}

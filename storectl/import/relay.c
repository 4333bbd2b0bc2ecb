/* A second thread reads the source, and hands the bytes over through a socket pair. */
#include "storectl/import/relay.h"

#include <errno.h>
#include <inttypes.h>
#include <sys/socket.h>
#include <unistd.h>

#include "common/base/runtime/workers.h"
#include "common/base/scoped.h"
#include "common/base/util.h"
#include "common/crypto/md5.h"

struct relay {
    struct job *job;
    struct bridge *bridge;
    struct piece *piece;
    json_t *read;
    json_t *headers;
    struct request request;
    bool is_ranged;

    int sockets[2]; /* the reader sends to the first, unless that is -1 */
    struct md5 md5;
    bool is_misfit;
    enum status status;
    struct error error;
};

static bool on_data(void *arg, const struct response *response, struct bytes data)
{
    struct relay *relay = arg;

    relay->is_misfit =
        (relay->is_ranged && response->status != 206) ||
        (response->length >= 0 && (uint64_t)response->length != relay->piece->length) ||
        relay->md5.length + data.length > relay->piece->length;
    if (relay->is_misfit)
        return false;
    md5_add(&relay->md5, data.data, data.length);
    for (size_t done = 0; done < data.length && relay->sockets[0] >= 0;) {
        ssize_t sent = send(relay->sockets[0], data.data + done, data.length - done, MSG_NOSIGNAL);

        if (sent < 0 && errno != EINTR)
            return false;
        done += (size_t)MAX(sent, 0);
    }
    return true;
}

static enum status prepare(struct relay *relay, const struct entry *entry, struct error *error)
{
    const struct piece *piece = relay->piece;
    SCOPED_STRING *etag = entry->etag[0] ? xasprintf("\"%s\"", entry->etag) : NULL;
    SCOPED_STRING *range =
        xasprintf("bytes=%" PRIu64 "-%" PRIu64, piece->offset, piece->offset + piece->length - 1);

    relay->md5 = MD5_START;
    relay->is_ranged = piece->length < entry->size;
    relay->read = job_read(relay->job, "GET", entry, NULL, NULL);
    relay->headers = object_of("If-Match", etag, "Range", relay->is_ranged ? range : NULL, NULL);
    relay->request = (struct request){.sink = on_data, .arg = relay};
    return bridge_prepare(relay->bridge, relay->read, relay->headers, &relay->request, error);
}

static void relay_free(struct relay *relay)
{
    json_decref(relay->read);
    json_decref(relay->headers);
}

#define SCOPED_RELAY __attribute__((cleanup(relay_free))) struct relay

static void *read_source(void *arg)
{
    struct relay *relay = arg;
    SCOPED_RESPONSE response = {0};

    if (relay->piece->length)
        relay->status = bridge_explain(
            client_send(relay->bridge->source, &relay->request, &response, &relay->error),
            &response, &relay->error);
    if (relay->is_misfit ||
        (relay->status == STATUS_OK && relay->md5.length != relay->piece->length))
        relay->status =
            error_set(&relay->error, STATUS_CORRUPT,
                      "the source does not send the %" PRIu64 " bytes that it has listed",
                      relay->piece->length);
    md5_finish(&relay->md5, relay->piece->md5);
    if (relay->sockets[0] >= 0)
        close(relay->sockets[0]);
    return NULL;
}

enum status relay_hash(struct job *job, struct bridge *bridge, const struct entry *entry,
                       struct piece *piece, struct error *error)
{
    SCOPED_RELAY relay = {job, bridge, piece, .sockets = {-1, -1}};

    TRY(prepare(&relay, entry, error));
    read_source(&relay);
    *error = relay.error;
    return relay.status;
}

struct feeding {
    struct job *job;
    int socket;
    int64_t bytes;
};

static size_t feed(void *arg, void *buffer, size_t capacity)
{
    struct feeding *feeding = arg;
    ssize_t length = TEMP_FAILURE_RETRY(recv(feeding->socket, buffer, capacity, 0));

    length = MAX(length, 0);
    feeding->bytes += length;
    feeding->job->streamed_bytes += length;
    return (size_t)length;
}

enum status relay_piece(struct job *job, struct bridge *bridge, const struct entry *entry,
                        struct piece *piece, struct request put, struct response *response,
                        struct error *error)
{
    SCOPED_RELAY relay = {job, bridge, .piece = piece};

    TRY(prepare(&relay, entry, error));
    if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, relay.sockets) != 0)
        return error_errno(error, "cannot make a socket pair");

    pthread_t reader = thread_start("relay", read_source, &relay);
    struct feeding feeding = {job, relay.sockets[1], 0};
    put.feed = piece->length ? feed : NULL;
    put.feed_bytes = piece->length;
    put.arg = &feeding;
    put.at_most_once = true;

    enum status status = client_send(bridge->here, &put, response, error);
    close(relay.sockets[1]);
    pthread_join(reader, NULL);
    job->streamed_bytes -= feeding.bytes;
    if (status != STATUS_CANCELLED || relay.status == STATUS_OK)
        return status;
    *error = relay.error;
    return relay.status;
}

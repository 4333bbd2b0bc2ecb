/* One POST for each event, signed as Standard Webhooks describes. */
#include <inttypes.h>
#include <openssl/hmac.h>
#include <openssl/sha.h>
#include <semaphore.h>
#include <time.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "common/net/outbound.h"
#include "repaird/events/sender.h"

enum {
    PARALLEL_POSTS = 16,
    MAX_REPLY_BYTES = 1 << 20
};

/* A thread that stops waiting leaves it to the callback, so the last of the two frees it. */
struct post {
    atomic_uint references;
    sem_t answered;
    struct outbound_reply reply; /* without its body */
};

static enum status open_webhook(struct event_sender *sender, struct error *error)
{
    (void)error;
    sender->state = outbound_new("webhook", PARALLEL_POSTS, PARALLEL_POSTS);
    return STATUS_OK;
}

static void close_webhook(struct event_sender *sender)
{
    outbound_free(sender->state);
}

static void release(struct post *post)
{
    if (--post->references == 0) {
        sem_destroy(&post->answered);
        free(post);
    }
}

static void on_reply(struct outbound_reply *reply, void *arg)
{
    struct post *post = arg;

    post->reply = (struct outbound_reply){reply->status, reply->error, .code = reply->code};
    sem_post(&post->answered);
    release(post);
}

/* NULL without a secret. */
static char *signature_header(const char *secret, const struct message *message, int64_t time_s)
{
    SCOPED_TEXT key = {0};
    SCOPED_TEXT content = {0};
    uint8_t mac[SHA256_DIGEST_LENGTH];
    char encoded[BASE64_SIZE(sizeof mac)];

    if (!*secret || !webhook_key(secret, &key))
        return NULL;
    text_printf(&content, "%s.%" PRId64 ".%s", message->id, time_s, message->body.data);
    if (!HMAC(EVP_sha256(), key.data, (int)key.length, (const uint8_t *)content.data,
              content.length, mac, NULL))
        abort();
    base64_encode(encoded, mac, sizeof mac);
    return xasprintf("webhook-signature: v1,%s", encoded);
}

static struct post *start_post(struct event_sender *sender, const struct message *message)
{
    const Events__Target *target = sender->target;
    int64_t time_s = clock_wall_ms() / 1000;
    SCOPED_STRING *id = xasprintf("webhook-id: %s", message->id);
    SCOPED_STRING *timestamp = xasprintf("webhook-timestamp: %" PRId64, time_s);
    SCOPED_STRING *signature = signature_header(target->secret, message, time_s);
    const char *headers[] = {"Content-Type: application/json", id, timestamp, signature, NULL};
    struct post *post = xcalloc(1, sizeof *post);

    post->references = 2;
    sem_init(&post->answered, 0, 0);
    outbound_start(
        sender->state,
        &(struct outbound_request){.method = "POST",
                                   .url = target->url,
                                   .headers = headers,
                                   .body = bytes_of(message->body.data, message->body.length),
                                   .ca = *target->ca ? target->ca : NULL,
                                   .timeout_ms = SEND_TIMEOUT_MS,
                                   .max_reply_bytes = MAX_REPLY_BYTES},
        NULL, on_reply, post);
    return post;
}

static bool is_answered_soon(struct post *post)
{
    struct timespec deadline;

    clock_gettime(CLOCK_REALTIME, &deadline);
    long nanoseconds = deadline.tv_nsec + STOP_CHECK_MS * 1000000L;
    deadline.tv_sec += nanoseconds / 1000000000;
    deadline.tv_nsec = nanoseconds % 1000000000;
    return sem_timedwait(&post->answered, &deadline) == 0;
}

static enum status send_post(struct event_sender *sender, const struct messages *messages,
                             struct error *error)
{
    struct message *message = messages->each;
    struct post *post = start_post(sender, message);
    uint64_t began_ms = clock_now_ms();
    enum status status = STATUS_OK;

    while (status == STATUS_OK && !is_answered_soon(post))
        status = messages_check_wait(messages, began_ms, error);
    if (status == STATUS_OK && post->reply.status != STATUS_OK)
        status = error_set(error, post->reply.status, "%s", post->reply.error.message);
    if (status == STATUS_OK) {
        message->outcome = post->reply.code / 100 == 2 ? SEND_DONE : SEND_FAILED;
        error_set(&message->error, STATUS_OK, "it answers with status %ld", post->reply.code);
    }
    release(post);
    return status;
}

const struct protocol webhook_protocol = {
    {.threads = PARALLEL_POSTS, .batch = 1}, open_webhook, close_webhook, .send = send_post};

#include "repaird/events/sender.h"

#include "common/base/clock.h"

enum {
    QUICK_FAILURE_MS = 1000
};

static const struct protocol *const protocols[TARGET_TYPE_COUNT] = {
    [TARGET_WEBHOOK] = &webhook_protocol,
    [TARGET_NATS] = &nats_protocol,
    [TARGET_AMQP] = &amqp_protocol,
    [TARGET_KAFKA] = &kafka_protocol,
};

static enum status start(struct event_sender *sender, struct bytes settings, struct error *error)
{
    sender->target = events__target__unpack(NULL, settings.length, settings.data);
    if (!sender->target)
        return error_set(error, STATUS_CORRUPT, "this version cannot read the target's settings");
    TRY(target_url_parse(sender->target->url, sender->target->secret, &sender->url, error));
    TRY(protocols[sender->url.type]->open(sender, error));
    sender->protocol = protocols[sender->url.type];
    return STATUS_OK;
}

struct event_sender *sender_open(struct bytes settings, struct error *error)
{
    struct event_sender *sender = xcalloc(1, sizeof *sender);

    if (start(sender, settings, error) == STATUS_OK)
        return sender;
    sender_close(sender);
    return NULL;
}

void sender_close(struct event_sender *sender)
{
    if (!sender)
        return;
    if (sender->is_connected)
        sender->protocol->disconnect(sender);
    if (sender->protocol)
        sender->protocol->close(sender);
    target_url_free(&sender->url);
    events__target__free_unpacked(sender->target, NULL);
    free(sender);
}

static enum status try_to_send(struct event_sender *sender, const struct messages *messages,
                               struct error *error)
{
    const struct protocol *protocol = sender->protocol;
    enum status status = STATUS_OK;

    if (!protocol->connect)
        return protocol->send(sender, messages, error);
    if (!sender->is_connected)
        status = protocol->connect(sender, error);
    if (status == STATUS_OK)
        status = protocol->send(sender, messages, error);
    sender->is_connected = status == STATUS_OK;
    if (!sender->is_connected)
        protocol->disconnect(sender);
    return status;
}

static bool has_any_outcome(const struct messages *messages)
{
    for (size_t i = 0; i < messages->count; i++) {
        if (messages->each[i].outcome != SEND_AWAY)
            return true;
    }
    return false;
}

void sender_send(struct event_sender *sender, const struct messages *messages)
{
    struct error error = {""};
    bool was_connected = sender->is_connected;
    uint64_t began_ms = clock_now_ms();
    enum status status = try_to_send(sender, messages, &error);

    /* A broker may have closed a connection that was idle, which is no trouble to report. */
    if (status != STATUS_OK && was_connected && !has_any_outcome(messages) &&
        clock_now_ms() - began_ms < QUICK_FAILURE_MS && !messages->is_stopping(messages->arg))
        status = try_to_send(sender, messages, &error);

    for (struct message *each = messages->each; each < messages->each + messages->count; each++) {
        if (each->outcome == SEND_AWAY && status != STATUS_OK)
            each->error = error;
        if (each->outcome != SEND_DONE)
            target_url_scrub(&sender->url, &each->error);
    }
}

enum status messages_check_wait(const struct messages *messages, uint64_t began_ms,
                                struct error *error)
{
    if (messages->is_stopping(messages->arg))
        return error_set(error, STATUS_CANCELLED, "repaird is stopping");
    if (clock_now_ms() - began_ms >= SEND_TIMEOUT_MS)
        return error_set(error, STATUS_TIMEOUT, "no answer within %d s", SEND_TIMEOUT_MS / 1000);
    return STATUS_OK;
}

void message_free(struct message *message)
{
    text_free(&message->key);
    text_free(&message->body);
}

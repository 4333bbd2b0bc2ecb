/* Takes messages to one target, in whichever protocol its URL names. */
#pragma once

#include <stdatomic.h>

#include "common/events/target_url.h"
#include "proto/events.pb-c.h"
#include "repaird/feed/subscriber.h"

enum {
    SEND_TIMEOUT_MS = 10000,
    CONNECT_TIMEOUT_MS = 3000,
    STOP_CHECK_MS = 100,
    MESSAGE_ID_SIZE = 128
};

struct message {
    char id[MESSAGE_ID_SIZE]; /* the same whenever this event is sent to this target again */
    struct text key;          /* BUCKET/KEY */
    struct text body;

    enum send_outcome outcome; /* it begins as SEND_AWAY */
    struct error error;
};

struct event_sender {
    Events__Target *target;
    struct target_url url;
    const struct protocol *protocol;
    void *state; /* the protocol's own */
    bool is_connected;
};

/* The messages of one call, none of which has another's key. */
struct messages {
    struct message *each;
    size_t count;
    bool (*is_stopping)(const void *arg);
    const void *arg;
};

struct protocol {
    struct sender_limits limits;

    /* Sets `state`. It waits for no network. */
    enum status (*open)(struct event_sender *sender, struct error *error);
    void (*close)(struct event_sender *sender);

    /* Both NULL, or the protocol has one thread. The second also follows a first that has failed.
     */
    enum status (*connect)(struct event_sender *sender, struct error *error);
    void (*disconnect)(struct event_sender *sender);

    /* Sets the outcomes that it learns. With an error, the rest get that, and it is disconnected.
     */
    enum status (*send)(struct event_sender *sender, const struct messages *messages,
                        struct error *error);
};

extern const struct protocol webhook_protocol, nats_protocol, amqp_protocol, kafka_protocol;

/* `settings` is a packed Events__Target. NULL, with `error`, if that is bad or a library is
 * missing.
 */
struct event_sender *sender_open(struct bytes settings, struct error *error);
void sender_close(struct event_sender *sender); /* takes NULL */

/* Blocks. No error that it gives holds a secret. */
void sender_send(struct event_sender *sender, const struct messages *messages);

/* For a protocol that waits: an error once it should give up. */
enum status messages_check_wait(const struct messages *messages, uint64_t began_ms,
                                struct error *error);

void message_free(struct message *message);

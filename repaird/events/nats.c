/* NATS JetStream. A message is sent when the stream that takes its subject has answered for it. */
#include <nats/nats.h>

#include "common/base/clock.h"
#include "common/base/json.h"
#include "common/base/scoped.h"
#include "common/base/units.h"
#include "repaird/events/library.h"
#include "repaird/events/sender.h"

#define SPELL(number) #number
#define LIBRARY_FILE(major, minor) "libnats.so." SPELL(major) "." SPELL(minor)

/* clang-format off */
#define FUNCTIONS(X)                                                                              \
    X(natsConnection_Connect) X(natsConnection_Destroy) X(natsConnection_PublishMsg)              \
    X(natsConnection_SubscribeSync) X(natsMsgHeader_Set) X(natsMsg_Create) X(natsMsg_Destroy)     \
    X(natsMsg_GetData) X(natsMsg_GetDataLength) X(natsMsg_GetSubject) X(natsOptions_Create)       \
    X(natsOptions_Destroy) X(natsOptions_SetAllowReconnect) X(natsOptions_SetErrorHandler)        \
    X(natsOptions_SetCATrustedCertificates) X(natsOptions_SetName) X(natsOptions_SetSecure)       \
    X(natsOptions_SetServers) X(natsOptions_SetTimeout) X(natsOptions_SetToken)                   \
    X(natsOptions_SetUserInfo) X(natsOptions_SetWriteDeadline) X(natsStatus_GetText)              \
    X(natsSubscription_Destroy) X(natsSubscription_NextMsg) X(nats_GetLastError)                  \
    X(natsConnection_GetLastError)
/* clang-format on */

LIBRARY(LIBRARY_FILE(NATS_VERSION_MAJOR, NATS_VERSION_MINOR), FUNCTIONS)

enum {
    BATCH_MESSAGES = 256
};

#define NATS_TRY(call)                      \
    do {                                    \
        natsStatus outcome = (call);        \
        if (outcome != NATS_OK)             \
            return explain(outcome, error); \
    } while (0)

struct nats {
    natsOptions *options;
    natsConnection *connection;
    natsSubscription *answers;
    char *inbox; /* then a dot and the message's place in its batch */
};

static enum status explain(natsStatus outcome, struct error *error)
{
    natsStatus last = NATS_OK;
    const char *detail = lib.nats_GetLastError(&last);
    const char *place_end = detail && last == outcome ? strstr(detail, "): ") : NULL;

    return error_set(error, STATUS_UNREACHABLE, "NATS: %s",
                     place_end ? place_end + strlen("): ") : lib.natsStatus_GetText(outcome));
}

/* The library's own handler prints to standard error. */
static void ignore_error(natsConnection *connection, natsSubscription *subscription,
                         natsStatus error, void *arg)
{
    (void)connection;
    (void)subscription;
    (void)error;
    (void)arg;
}

static natsStatus set_servers(natsOptions *options, const struct target_url *url)
{
    char *servers[TARGET_MAX_HOSTS];

    for (size_t i = 0; i < url->host_count; i++)
        servers[i] = xasprintf("nats://%s:%u", url->hosts[i].name, url->hosts[i].port);
    natsStatus outcome =
        lib.natsOptions_SetServers(options, (const char **)servers, (int)url->host_count);
    for (size_t i = 0; i < url->host_count; i++)
        free(servers[i]);
    return outcome;
}

static enum status connect_nats(struct event_sender *sender, struct error *error)
{
    const struct target_url *url = &sender->url;
    struct nats *nats = sender->state;
    struct id inbox = id_random();

    NATS_TRY(lib.natsOptions_Create(&nats->options));
    NATS_TRY(set_servers(nats->options, url));
    NATS_TRY(lib.natsOptions_SetName(nats->options, "stripestore"));
    NATS_TRY(lib.natsOptions_SetAllowReconnect(nats->options, false));
    NATS_TRY(lib.natsOptions_SetTimeout(nats->options, CONNECT_TIMEOUT_MS));
    NATS_TRY(lib.natsOptions_SetWriteDeadline(nats->options, CONNECT_TIMEOUT_MS));
    NATS_TRY(lib.natsOptions_SetErrorHandler(nats->options, ignore_error, NULL));
    if (url->is_tls)
        NATS_TRY(lib.natsOptions_SetSecure(nats->options, true));
    if (*sender->target->ca)
        NATS_TRY(lib.natsOptions_SetCATrustedCertificates(nats->options, sender->target->ca));
    if (*url->user)
        NATS_TRY(lib.natsOptions_SetUserInfo(nats->options, url->user, url->password));
    else if (*url->password)
        NATS_TRY(lib.natsOptions_SetToken(nats->options, url->password));
    NATS_TRY(lib.natsConnection_Connect(&nats->connection, nats->options));

    nats->inbox = xasprintf("_INBOX.%s", id_text(&inbox).chars);
    SCOPED_STRING *answers = xasprintf("%s.*", nats->inbox);
    NATS_TRY(lib.natsConnection_SubscribeSync(&nats->answers, nats->connection, answers));
    return STATUS_OK;
}

static void disconnect_nats(struct event_sender *sender)
{
    struct nats *nats = sender->state;

    lib.natsSubscription_Destroy(nats->answers);
    lib.natsConnection_Destroy(nats->connection);
    lib.natsOptions_Destroy(nats->options);
    free(nats->inbox);
    *nats = (struct nats){0};
}

/* By its id, the stream drops a message that it has had lately. */
static enum status publish(struct event_sender *sender, const struct message *message, size_t place,
                           struct error *error)
{
    struct nats *nats = sender->state;
    SCOPED_STRING *reply = xasprintf("%s.%zu", nats->inbox, place);
    natsMsg *packet = NULL;
    natsStatus outcome = lib.natsMsg_Create(&packet, sender->url.path, reply, message->body.data,
                                            (int)message->body.length);

    if (outcome == NATS_OK)
        outcome = lib.natsMsgHeader_Set(packet, "Nats-Msg-Id", message->id);
    if (outcome == NATS_OK)
        outcome = lib.natsConnection_PublishMsg(nats->connection, packet);
    lib.natsMsg_Destroy(packet);
    return outcome == NATS_OK ? STATUS_OK : explain(outcome, error);
}

/* Returns whether it settles a message. Anyone who listens to the subject could answer too. */
static bool take_answer(const struct messages *messages, natsMsg *answer)
{
    const char *dot = strrchr(lib.natsMsg_GetSubject(answer), '.');
    json_auto_t *json =
        json_loadb(lib.natsMsg_GetData(answer), (size_t)lib.natsMsg_GetDataLength(answer), 0, NULL);
    uint64_t place;

    if (!dot || !parse_u64(dot + 1, &place) || place >= messages->count ||
        messages->each[place].outcome != SEND_AWAY ||
        (!member(json, "error") && !member(json, "seq")))
        return false;

    struct message *message = &messages->each[place];
    message->outcome = member(json, "error") ? SEND_FAILED : SEND_DONE;
    error_set(&message->error, STATUS_OK, "the stream refuses it: %s",
              member_text(json, "error.description"));
    return true;
}

static enum status give_up(struct event_sender *sender, enum status status, struct error *error)
{
    const struct nats *nats = sender->state;
    const char *complaint = NULL;

    if (lib.natsConnection_GetLastError(nats->connection, &complaint) == NATS_OK || !complaint)
        complaint = "does a JetStream stream take the subject?";
    return error_set(error, status, "%s: %s", error->message, complaint);
}

static enum status send_batch(struct event_sender *sender, const struct messages *messages,
                              struct error *error)
{
    struct nats *nats = sender->state;
    uint64_t began_ms = clock_now_ms();

    for (size_t i = 0; i < messages->count; i++)
        TRY(publish(sender, &messages->each[i], i, error));
    for (size_t left = messages->count; left > 0;) {
        natsMsg *answer = NULL;
        natsStatus outcome = lib.natsSubscription_NextMsg(&answer, nats->answers, STOP_CHECK_MS);

        if (outcome == NATS_NO_RESPONDERS)
            return error_set(error, STATUS_NOT_FOUND, "no JetStream stream takes the subject %s",
                             sender->url.path);
        if (outcome != NATS_OK && outcome != NATS_TIMEOUT)
            return explain(outcome, error);
        left -= answer && take_answer(messages, answer);
        lib.natsMsg_Destroy(answer);

        enum status status = left ? messages_check_wait(messages, began_ms, error) : STATUS_OK;
        if (status != STATUS_OK)
            return give_up(sender, status, error);
    }
    return STATUS_OK;
}

static enum status open_nats(struct event_sender *sender, struct error *error)
{
    TRY(load_library(error));
    sender->state = xcalloc(1, sizeof(struct nats));
    return STATUS_OK;
}

static void close_nats(struct event_sender *sender)
{
    free(sender->state);
}

const struct protocol nats_protocol = {{.threads = 1, .batch = BATCH_MESSAGES},
                                       open_nats,
                                       close_nats,
                                       connect_nats,
                                       disconnect_nats,
                                       send_batch};

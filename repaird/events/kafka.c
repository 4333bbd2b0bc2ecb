/* Kafka. A message's key is BUCKET/KEY, so an object's events share a partition. It is sent when
 * all replicas that are in sync have it. */
#include <librdkafka/rdkafka.h>

#include "common/base/clock.h"
#include "common/base/scoped.h"
#include "repaird/events/library.h"
#include "repaird/events/sender.h"

/* clang-format off */
#define FUNCTIONS(X)                                                                              \
    X(rd_kafka_conf_destroy) X(rd_kafka_conf_new) X(rd_kafka_conf_set)                            \
    X(rd_kafka_conf_set_dr_msg_cb) X(rd_kafka_conf_set_error_cb) X(rd_kafka_conf_set_log_cb)      \
    X(rd_kafka_conf_set_opaque) X(rd_kafka_destroy) X(rd_kafka_err2str) X(rd_kafka_new)           \
    X(rd_kafka_poll) X(rd_kafka_producev) X(rd_kafka_purge)
/* clang-format on */

LIBRARY("librdkafka.so.1", FUNCTIONS)

enum {
    BATCH_MESSAGES = 1024
};

/* Reports come only inside rd_kafka_poll(), and a producer with messages left is never polled. */
struct kafka {
    rd_kafka_t *producer;
    size_t left;
    struct error last_error; /* of its connections, which says more than a timeout */
};

static void on_report(rd_kafka_t *producer, const rd_kafka_message_t *report, void *arg)
{
    struct kafka *kafka = arg;
    struct message *message = report->_private;
    bool is_its_own_fault = report->err == RD_KAFKA_RESP_ERR_MSG_SIZE_TOO_LARGE ||
                            report->err == RD_KAFKA_RESP_ERR_INVALID_RECORD;

    (void)producer;
    kafka->left--;
    if (!report->err)
        message->outcome = SEND_DONE;
    else if (is_its_own_fault)
        message->outcome = SEND_FAILED;
    error_set(&message->error, STATUS_OK, "Kafka: %s", lib.rd_kafka_err2str(report->err));
    if (report->err == RD_KAFKA_RESP_ERR__MSG_TIMED_OUT && *kafka->last_error.message)
        message->error = kafka->last_error;
}

static void on_error(rd_kafka_t *producer, int code, const char *reason, void *arg)
{
    struct kafka *kafka = arg;

    (void)producer;
    if (code != RD_KAFKA_RESP_ERR__ALL_BROKERS_DOWN)
        error_set(&kafka->last_error, STATUS_OK, "Kafka: %s", reason);
}

static const char *security_protocol(const struct target_url *url)
{
    if (*url->user)
        return url->is_tls ? "sasl_ssl" : "sasl_plaintext";
    return url->is_tls ? "ssl" : "plaintext";
}

static enum status configure(const struct event_sender *sender, rd_kafka_conf_t *conf,
                             struct error *error)
{
    const struct target_url *url = &sender->url;
    SCOPED_TEXT servers = {0};

    for (size_t i = 0; i < url->host_count; i++)
        text_printf(&servers, "%s%s:%u", i ? "," : "", url->hosts[i].name, url->hosts[i].port);

    const char *const settings[][2] = {
        {"bootstrap.servers", text_string(&servers)},
        {"client.id", "stripestore"},
        {"acks", "all"},
        {"linger.ms", "1"},
        {"message.timeout.ms", "8000"},
        {"reconnect.backoff.max.ms", "1000"},
        {"topic.metadata.propagation.max.ms", "3000"},
        {"partitioner", "murmur2_random"}, /* as Java's clients */
        {"security.protocol", security_protocol(url)},
        {"ssl.endpoint.identification.algorithm", "https"},
        {"ssl.ca.pem", sender->target->ca},
        {"sasl.mechanism", url->sasl},
        {"sasl.username", url->user},
        {"sasl.password", url->password},
    };
    for (size_t i = 0; i < ARRAY_SIZE(settings); i++) {
        if (*settings[i][1] && lib.rd_kafka_conf_set(conf, settings[i][0], settings[i][1],
                                                     error->message, sizeof error->message))
            return STATUS_INVALID;
    }
    lib.rd_kafka_conf_set_opaque(conf, sender->state);
    lib.rd_kafka_conf_set_dr_msg_cb(conf, on_report);
    lib.rd_kafka_conf_set_error_cb(conf, on_error);
    lib.rd_kafka_conf_set_log_cb(conf, NULL);
    return STATUS_OK;
}

static enum status connect_kafka(struct event_sender *sender, struct error *error)
{
    struct kafka *kafka = sender->state;
    rd_kafka_conf_t *conf = lib.rd_kafka_conf_new();

    if (configure(sender, conf, error) == STATUS_OK)
        kafka->producer =
            lib.rd_kafka_new(RD_KAFKA_PRODUCER, conf, error->message, sizeof error->message);
    if (kafka->producer)
        return STATUS_OK;
    lib.rd_kafka_conf_destroy(conf);
    return STATUS_INVALID;
}

static void disconnect_kafka(struct event_sender *sender)
{
    struct kafka *kafka = sender->state;

    if (kafka->producer) {
        lib.rd_kafka_purge(kafka->producer, RD_KAFKA_PURGE_F_QUEUE | RD_KAFKA_PURGE_F_INFLIGHT |
                                                RD_KAFKA_PURGE_F_NON_BLOCKING);
        lib.rd_kafka_destroy(kafka->producer);
    }
    *kafka = (struct kafka){0};
}

static enum status produce(struct event_sender *sender, struct message *message,
                           struct error *error)
{
    struct kafka *kafka = sender->state;
    rd_kafka_resp_err_t outcome = lib.rd_kafka_producev(
        kafka->producer, RD_KAFKA_V_TOPIC(sender->url.path),
        RD_KAFKA_V_MSGFLAGS(RD_KAFKA_MSG_F_COPY),
        RD_KAFKA_V_KEY(message->key.data, message->key.length),
        RD_KAFKA_V_VALUE(message->body.data, message->body.length),
        RD_KAFKA_V_HEADER("id", message->id, -1), RD_KAFKA_V_OPAQUE(message), RD_KAFKA_V_END);

    if (outcome)
        return error_set(error, STATUS_UNREACHABLE, "Kafka: %s", lib.rd_kafka_err2str(outcome));
    kafka->left++;
    return STATUS_OK;
}

static enum status send_batch(struct event_sender *sender, const struct messages *messages,
                              struct error *error)
{
    struct kafka *kafka = sender->state;
    uint64_t began_ms = clock_now_ms();

    for (size_t i = 0; i < messages->count; i++)
        TRY(produce(sender, &messages->each[i], error));
    while (kafka->left > 0) {
        TRY(messages_check_wait(messages, began_ms, error));
        lib.rd_kafka_poll(kafka->producer, STOP_CHECK_MS);
    }
    if (messages->each[0].outcome == SEND_DONE)
        kafka->last_error = (struct error){""};
    return STATUS_OK;
}

static enum status open_kafka(struct event_sender *sender, struct error *error)
{
    TRY(load_library(error));
    sender->state = xcalloc(1, sizeof(struct kafka));
    return STATUS_OK;
}

static void close_kafka(struct event_sender *sender)
{
    free(sender->state);
}

const struct protocol kafka_protocol = {{.threads = 1, .batch = BATCH_MESSAGES},
                                        open_kafka,
                                        close_kafka,
                                        connect_kafka,
                                        disconnect_kafka,
                                        send_batch};

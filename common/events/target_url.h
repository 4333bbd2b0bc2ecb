/* Where a target is:
 *
 *   http(s)://[USER:PASSWORD@]HOST[:PORT][/PATH][?QUERY]
 *   nats[+tls]://[USER:PASSWORD@|TOKEN@]HOST[:PORT][,...]/SUBJECT
 *   amqp(s)://[USER:PASSWORD@]HOST[:PORT][/VHOST]?queue=Q | ?exchange=E[&routing_key=K]
 *   kafka[+tls]://[USER:PASSWORD@]HOST[:PORT][,...]/TOPIC[?sasl=MECHANISM]
 *
 * No error quotes any of a URL, since a password may be where it does not belong. No I/O. */
#pragma once

#include "common/base/arena.h"
#include "common/base/status.h"
#include "common/base/text.h"

enum {
    TARGET_URL_MAX_BYTES = 2048,
    TARGET_SECRET_MAX_BYTES = 1024,
    TARGET_MAX_HOSTS = 8,
    WEBHOOK_KEY_MIN_BYTES = 8
};

enum target_type {
    TARGET_WEBHOOK,
    TARGET_NATS,
    TARGET_AMQP,
    TARGET_KAFKA,
    TARGET_TYPE_COUNT
};

const char *target_type_name(enum target_type type);

/* Start from {0}. Its strings are decoded, and are "" where the URL has no such part. */
struct target_url {
    enum target_type type;
    bool is_tls;
    const char *user;
    const char *password;
    struct target_host {
        const char *name; /* an IPv6 address keeps its brackets */
        unsigned port;
    } hosts[TARGET_MAX_HOSTS];
    size_t host_count;
    const char *path; /* without its first slash */
    const char *exchange;
    const char *routing_key;
    const char *sasl; /* as Kafka spells it */

    const char *shown; /* the URL without what may be secret */
    struct arena arena;
};

/* `secret` may be "". For a broker it becomes the password. STATUS_INVALID says what is wrong with
 * either. Whatever it gives, pair it with target_url_free(). */
enum status target_url_parse(const char *text, const char *secret, struct target_url *url,
                             struct error *error);
void target_url_free(struct target_url *url);

/* Appends the key that a webhook's secret stands for: after "whsec_" it is in base64, as Standard
 * Webhooks has it. False if that is malformed. */
bool webhook_key(const char *secret, struct text *key);

/* Replaces the credentials wherever a library or the other side has quoted them. */
void target_url_scrub(const struct target_url *url, struct error *error);

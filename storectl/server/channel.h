/* One request to the first server and its reply, each a line of JSON, over TLS 1.3. It blocks.
 * A reply with `error` is a refusal. */
#pragma once

#include <jansson.h>

#include "common/net/address.h"
#include "common/net/pki/authority.h"
#include "common/net/pki/invitation.h"

struct channel {
    SSL *ssl;
    int fd; /* 0 if there is none */
};

void channel_close(struct channel *channel);

#define SCOPED_CHANNEL __attribute__((cleanup(channel_close))) struct channel

/* To the first of `addresses` that shows the reception's certificate, under the pinned authority.
 * `own` may be NULL. */
enum status channel_connect(struct channel *channel, const char *addresses,
                            const uint8_t pin[TOKEN_PIN_BYTES], const struct key_files *own,
                            struct error *error);

/* The same with one address, and an error that gives only the cause. */
enum status channel_connect_to(struct channel *channel, const char *text,
                               const uint8_t pin[TOKEN_PIN_BYTES], const struct key_files *own,
                               struct error *error);

/* Takes over `fd`. A visitor need show no certificate, but one that it shows must be `ca`'s. */
enum status channel_accept(struct channel *channel, int fd, const char *ca, struct key_files own,
                           struct error *error);

/* False unless the peer has shown a daemon's certificate. */
bool channel_peer(const struct channel *channel, struct identity *identity);

/* That certificate as PEM, which the caller frees. */
char *channel_peer_certificate(const struct channel *channel);

/* This end's address, without its port. The caller frees it. */
char *channel_local_host(const struct channel *channel);

enum status channel_send(struct channel *channel, const json_t *message, struct error *error);
enum status channel_receive(struct channel *channel, json_t **message, struct error *error);

/* STATUS_DENIED for a refusal, STATUS_UNKNOWN if no reply comes, and STATUS_CANCELLED on a Ctrl-C.
 */
enum status channel_ask(struct channel *channel, const json_t *request, json_t **reply,
                        struct error *error);

/* Signed HTTP requests to whichever gateway answers. A client serves one thread. */
#pragma once

#include "common/base/status.h"
#include "common/net/s3/sigv4.h"

struct client;

/* `endpoints` are URLs between commas, tried in order. `ca_file` may be NULL. Nothing is
 * borrowed. */
enum status client_new(const char *endpoints, const struct signer *signer, const char *ca_file,
                       struct client **client, struct error *error);
enum status client_from_environment(struct client **client, struct error *error);

/* For a store whose requests are signed elsewhere. `ca` is in PEM, or NULL. */
enum status client_new_keyless(const char *url, const char *ca, struct client **client,
                               struct error *error);

/* For another thread. */
struct client *client_copy(const struct client *client);
void client_free(struct client *client); /* takes NULL */

enum {
    ETAG_TEXT_SIZE = 128
};

struct response {
    long status;
    struct text body;
    char etag[ETAG_TEXT_SIZE];
    int64_t length;  /* of the body, as announced; -1 if it was not */
    json_t *headers; /* by their names in lower case; only for a request that `keeps_headers` */
};

void response_free(struct response *response);

#define SCOPED_RESPONSE __attribute__((cleanup(response_free))) struct response

struct request {
    const char *method;
    const char *path;      /* starts with a slash; not yet percent-encoded */
    const json_t *query;   /* an object of strings, or NULL */
    const json_t *headers; /* the same */
    struct bytes body;
    const char *service;    /* to sign for; NULL for "s3" */
    bool at_most_once;      /* it goes to another gateway only if the first cannot have seen it */
    bool ignores_interrupt; /* it is sent even after an interrupt */
    unsigned stall_s;       /* how long nothing may move; 0 for the default */
    bool keeps_headers;

    /* If set, it is sent in place of the client's own signature. */
    const char *authorization;
    time_t signed_at;

    /* If set, gives the `feed_bytes` of the body, which are then not signed. 0 ends the request
     * with STATUS_CANCELLED. It needs `at_most_once`. */
    size_t (*feed)(void *arg, void *buffer, size_t capacity);
    uint64_t feed_bytes;

    /* If set, takes a successful reply's body instead of `response`. False ends the request with
     * STATUS_CANCELLED. Once it has been called, the request is not sent again. */
    bool (*sink)(void *arg, const struct response *response, struct bytes data);

    /* If set, told now and then how much of the body this attempt has sent. */
    void (*on_sent)(void *arg, uint64_t bytes);
    void *arg;
};

/* STATUS_OK for a 2xx. Any other reply gives its code and message in `error`, and STATUS_DENIED,
 * STATUS_NOT_FOUND, STATUS_UNAVAILABLE (5xx) or STATUS_CONFLICT. With no whole reply from any
 * gateway it is STATUS_UNREACHABLE, or STATUS_UNKNOWN for an `at_most_once` that was sent.
 * `response` starts from {0}; free it whatever happens. */
enum status client_send(struct client *client, const struct request *request,
                        struct response *response, struct error *error);

/* client_send(), with the reply's JSON or XML in `*reply` unless that is NULL. */
enum status client_ask(struct client *client, const struct request *request, json_t **reply,
                       struct error *error);

/* A route under /_admin/. `arguments` may be NULL, and its reference is taken. The reply's warnings
 * are printed. */
enum status client_admin(struct client *client, const char *method, const char *route,
                         json_t *arguments, json_t **reply, struct error *error);

/* A URL on the first gateway, which the caller frees. */
char *client_presign(const struct client *client, const char *method, const char *path,
                     uint64_t expires_s);

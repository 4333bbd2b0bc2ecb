/* Signed requests to another S3 store, with bodies of any length. A connection serves one thread,
 * and its calls block. Certificates are always checked, and redirects are not followed. */
#pragma once

#include "common/base/status.h"
#include "common/net/s3/sigv4.h"

/* All of it is borrowed for as long as a connection lives. */
struct s3_store {
    const char *url; /* has passed s3_endpoint_check(), and has no slash at its end */
    const char *ca;  /* in PEM; NULL for the system's authorities */
    struct signer signer;
};

struct s3_connection;

struct s3_connection *s3_connection_new(const struct s3_store *store);
void s3_connection_free(struct s3_connection *connection); /* takes NULL */

struct s3_call {
    const char *method;
    const char *bucket;
    struct bytes key;      /* empty for the bucket itself */
    const json_t *query;   /* an object of strings, or NULL */
    const json_t *headers; /* the same */

    struct bytes body;

    /* In place of `body`, one that is streamed and left out of the signature. `read` gives how many
     * bytes it has put in `out`; 0 ends the call with STATUS_CANCELLED. */
    size_t (*read)(void *arg, void *out, size_t capacity);
    void *read_arg;
    uint64_t length;

    bool (*is_cancelled)(void *arg); /* asked every second at least; may be NULL */
    void *cancel_arg;
    unsigned patience_s; /* how long nothing may move; 0 for a minute */
};

/* Start from {0}, and pair with s3_answer_free(). */
struct s3_answer {
    long status;     /* 0 if no whole answer came */
    char code[64];   /* S3's name of the error, if it gave one */
    json_t *headers; /* with names in lower case */
    json_t *xml;     /* as xml_to_json() gives it; NULL if there is none */
};

void s3_answer_free(struct s3_answer *answer);

#define SCOPED_ANSWER __attribute__((cleanup(s3_answer_free))) struct s3_answer

/* Replaces `answer`. STATUS_OK for a 2xx, and otherwise, with a cause that holds no secret:
 *   STATUS_NOT_FOUND    404
 *   STATUS_UNAVAILABLE  the store can take nothing now: it is busy, or refuses the key itself
 *   STATUS_DENIED       it refuses this request
 *   STATUS_UNREACHABLE  no whole answer came
 *   STATUS_CANCELLED */
enum status s3_call(struct s3_connection *connection, const struct s3_call *call,
                    struct s3_answer *answer, struct error *error);

/* "" if it is not there. */
const char *s3_answer_header(const struct s3_answer *answer, const char *name);

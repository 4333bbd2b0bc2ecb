/* Calls to other HTTP servers, such as a KMS or an identity provider.
 *
 * Each client runs libcurl on a thread of its own, and keeps connections open between calls. Give
 * each service a client, so that one which is slow takes no place from another. Any thread may
 * call. Only http and https are spoken, certificates and host names are always checked, and
 * redirects are not followed. */
#pragma once

#include "common/base/bytes.h"
#include "common/base/runtime/loop.h"
#include "common/base/status.h"
#include "common/base/text.h"

struct outbound;

/* The thread starts with the first call. Beyond `max_calls` at once, `max_queued` wait their turn.
 */
struct outbound *outbound_new(const char *thread_name, size_t max_calls, size_t max_queued);

/* Ends the calls that remain with STATUS_CANCELLED, so their loops must still exist. Takes NULL. */
void outbound_free(struct outbound *client);

/* All of it is copied. */
struct outbound_request {
    const char *method; /* NULL for GET */
    const char *url;
    const char *const *headers; /* "Name: value", up to a NULL; may be NULL */
    struct bytes body;
    const char *ca_file; /* trusted in place of the system's authorities; may be NULL */
    const char *ca;      /* likewise, in PEM */
    uint64_t timeout_ms; /* for all of it, the wait for its turn included */
    size_t max_reply_bytes;
    bool may_use_proxy; /* that of https_proxy in the environment, for an https URL */
};

struct outbound_reply {
    /* STATUS_OK if the server answered, with whatever code. Otherwise:
     *   STATUS_INVALID      the URL, a header or the CA file is bad, or the reply is too long
     *   STATUS_DENIED       the server's certificate is not trusted
     *   STATUS_BUSY         too many calls wait
     *   STATUS_TIMEOUT, STATUS_UNREACHABLE or STATUS_CANCELLED */
    enum status status;
    struct error error; /* gives the cause, and quotes no header, body or password */
    long code;
    struct text body;
};

/* `reply` is wiped and freed when this returns. */
typedef void outbound_cb(struct outbound_reply *reply, void *arg);

/* Calls `done` exactly once, on `loop` and never before returning. With no loop, it is called on
 * any thread, perhaps before this returns, and must not block; it may start another call. */
void outbound_start(struct outbound *client, const struct outbound_request *request,
                    struct loop *loop, outbound_cb *done, void *arg);

/* Blocks, so never on an event loop or in a callback. Returns `reply->status`. Whatever that is,
 * pair it with outbound_reply_free(). */
enum status outbound_call(struct outbound *client, const struct outbound_request *request,
                          struct outbound_reply *reply);
void outbound_reply_free(struct outbound_reply *reply);

/* For a URL that secrets are sent to, or that is trusted for its answers: it must be https, or http
 * to this machine, and hold no user, password, query or fragment. */
enum status outbound_check_url(const char *url, struct error *error);

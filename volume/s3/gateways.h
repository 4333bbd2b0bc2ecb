/* Sends signed requests to a cluster's gateways. It spreads them over those that answer, and
 * repeats one that fails on another. Any thread may call, and the calls block. */
#pragma once

#include <jansson.h>

#include "volume/object_store.h"

struct gateways;

/* Those that the environment names. A request is given up after `patience_ms`. */
enum status gateways_new(uint64_t patience_ms, struct gateways **gateways, struct error *error);
void gateways_free(struct gateways *gateways); /* takes NULL */

void gateways_set_patience(struct gateways *gateways, uint64_t patience_ms);

/* No request, whether under way or later, is tried after `duration_ms` from now. */
void gateways_set_deadline(struct gateways *gateways, uint64_t duration_ms);

/* Appends whether each gateway is in use. */
void gateways_write_metrics(struct gateways *gateways, struct text *out);

/* Every call must be safe to send twice. */
struct call {
    const char *method;
    const char *path;    /* BUCKET or BUCKET/KEY, with no character that needs encoding */
    const json_t *query; /* an object of strings, or NULL */
    const char *header;  /* one more, as "Name: value", which is not signed; or NULL */
    struct bytes body;
    bool is_impatient;

    /* A successful reply's body goes into `out` if that is set, and otherwise into `reply`. */
    uint8_t *out;
    size_t max_bytes;

    long code;
    size_t received;
    struct text reply; /* the caller frees it */
    struct etag etag;
};

/* STATUS_OK for a 2xx or a 304. Otherwise the error names the path, and the status is
 * STATUS_NOT_FOUND, STATUS_CONFLICT (a precondition), STATUS_NO_SPACE, STATUS_DENIED,
 * STATUS_CORRUPT (a range or a reply of the wrong size), STATUS_INVALID, or STATUS_UNAVAILABLE when
 * patience ends.
 */
enum status gateways_call(struct gateways *gateways, struct call *call, struct error *error);

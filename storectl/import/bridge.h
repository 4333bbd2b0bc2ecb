/* One thread's connections to the two ends of an import.
 *
 * The source's secret key stays in the catalog. A gateway signs each read, and storectl sends it.
 */
#pragma once

#include "storectl/client/client.h"

enum side {
    SIDE_SOURCE,
    SIDE_HERE
};

struct bridge {
    const char *remote; /* borrowed */
    struct client *here;
    struct client *source;
    json_t *signatures; /* of the reads that were last signed */
};

enum status bridge_open(struct bridge *bridge, struct client *here, const char *remote,
                        struct error *error);
struct bridge bridge_copy(const struct bridge *bridge);
void bridge_close(struct bridge *bridge);

#define SCOPED_BRIDGE __attribute__((cleanup(bridge_close))) struct bridge

/* A GET or a HEAD, as {method, path, query}. `key` and `version` may be NULL. `name` and `value`,
 * which may be too, are one more parameter. */
json_t *read_of(const char *method, const char *bucket, const char *key, const char *version,
                const char *name, const char *value);

/* Has a list of reads signed in one call, so that they need none of their own. */
enum status bridge_sign(struct bridge *bridge, const json_t *reads, struct error *error);

/* Completes `request` as `read` of the source. It borrows from `read`, and from `bridge` until its
 * next use. `headers` is an object, which gets one that the signature covers. */
enum status bridge_prepare(struct bridge *bridge, const json_t *read, json_t *headers,
                           struct request *request, struct error *error);

/* As client_send(), with the response's headers. Takes the reference to `read`. With `etag`, it
 * gives STATUS_STALE if the object has another. */
enum status bridge_read(struct bridge *bridge, enum side side, json_t *read, const char *etag,
                        struct response *response, struct error *error);

/* For what client_send() gave for a read of the source: says in `error` whose failure it is. */
enum status bridge_explain(enum status status, const struct response *response,
                           struct error *error);

/* Whether the same request may well succeed a little later. */
bool status_is_passing(enum status status);

/* Asks nodes for their disks, and tells those that are gone from those that are only slow.
 *
 * A node is gone if it refuses every attempt, or its host takes no connection. One that takes a
 * connection and then says nothing is alive, and so is one with a hung disk: both are waited for,
 * with a line on standard error. All of these block. */
#pragma once

#include "common/net/rpc/rpc_client.h"
#include "storectl/site/site.h"

struct site_node {
    struct identity identity;
    struct string_list addresses;
    bool is_starting; /* it was started just now, and is alive while its process is */
};

enum presence {
    PRESENCE_ASKED,
    PRESENCE_HERE,
    PRESENCE_GONE,
    PRESENCE_SLOW /* still, when the time was up */
};

/* Set `node` and zero the rest. */
struct attendance {
    const struct site_node *node;
    enum presence presence;
    bool has_answered;
    bool has_hung_disk;   /* if it has at the start of a roll call, that is not waited for again */
    struct error problem; /* unless it is here */
};

typedef void roll_call_report_cb(const struct site_node *node, const Node__NodeReport *report,
                                 void *arg);

struct roll_call;

/* Borrows `site` and `tls`. */
struct roll_call *roll_call_new(const struct site *site, struct tls *tls,
                                const struct tuning *tuning, uint64_t timeout_ms);
void roll_call_free(struct roll_call *call); /* takes NULL */

/* Returns when each node has its presence, or after Ctrl-C. `on_report` may be NULL, and may be
 * called several times for a node. */
void roll_call_run(struct roll_call *call, struct attendance *list, size_t count,
                   roll_call_report_cb *on_report, void *arg);

/* Picks ports that stay a dev cluster's own, even while it is down.
 *
 * They lie outside the range that the kernel gives to connections, and each is claimed by a link in
 * /var/tmp/stripestore-ports-UID for as long as the cluster's directory exists. */
#pragma once

#include "common/base/status.h"

/* `owner` is a path that exists for as long as the cluster does. */
enum status port_claim(const char *owner, unsigned *port, struct error *error);

/* Drops the claims of clusters that are gone. */
void ports_sweep(void);

/* HAProxy in front of the gateways. It passes connections through, so it holds no key. */
#pragma once

#include "storectl/hosts/cluster_file.h"

/* The text of the host's haproxy.cfg. */
void balancer_config(const struct cluster_file *file, const struct host *host, struct text *out);

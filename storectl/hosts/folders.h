/* DIR/hosts/HOST/: what one host needs, and no other secret, laid out as stripestore-setup installs
 * it. It is only a copy of what is elsewhere in the site.
 *
 *   host                 the cluster's id and the host's name
 *   config/storaged/     with format-disks, and the list of its disks
 *   config/gateway/, config/repaird/, and keys/ for either
 *   etcd/, patroni/, balancer/ */
#pragma once

#include "storectl/hosts/cluster_file.h"

#define HOST_ROOT "/etc/stripestore"

/* Replaces all of DIR/hosts/. */
enum status host_folders_write(const struct site *site, const struct cluster_file *file,
                               struct error *error);

/* Decides what to rebuild, where to put it and what to read. No I/O and no clock. */
#pragma once

#include "common/catalog/data/stripes.h"
#include "common/stripe/placement/placement.h"

enum standing {
    STANDING_GIVEN_UP, /* its fragments belong elsewhere; so does one that was never stored */
    STANDING_ACTIVE,
    STANDING_DRAINING,
    STANDING_RETURNING /* absent in the catalog, but back, and about to be taken into service */
};

struct repair_disk {
    enum standing standing;
    bool readable;
    bool writable; /* it has room for something */
    bool hangs;    /* so it is read only for what no other has */
};

/* The disks as repair sees them. */
struct repair_topology {
    struct repair_disk *disks; /* by id */
    size_t limit;
    struct topology candidates; /* for placement */
};

struct repair_disk repair_disk(const struct repair_topology *topology, uint32_t id);

/* The damaged fragments that may be whole after all, since their disk is back. They are verified or
 * waited for, and not rebuilt. */
fragment_set plan_doubted(const struct repair_topology *topology, const struct stripe_row *stripe,
                          fragment_set presumed);

/* The fragments whose disk is given up, can be read, or hangs. */
fragment_set plan_given_up(const struct repair_topology *topology, const struct stripe_row *stripe);
fragment_set plan_readable(const struct repair_topology *topology, const struct stripe_row *stripe);
fragment_set plan_hanging(const struct repair_topology *topology, const struct stripe_row *stripe);

struct target_request {
    const struct layout *layout;
    enum survival goal;
    uint32_t fragment_bytes;
    fragment_set wanted;
    const uint32_t *shunned; /* disks that have just refused a fragment of this stripe */
    size_t shunned_count;
    uint64_t seed;
    enum storage_class storage_class;
};

/* Updates `placement`, and returns the wanted positions that have a disk to go to. A fragment stays
 * on its own disk if that can take it. One is held back rather than cost the stripe its survival,
 * if a disk that is down but not given up would keep that. It goes to a disk that bars its class
 * only if the stripe is safer for it. */
fragment_set plan_targets(const struct repair_topology *topology,
                          const struct target_request *request, struct placement *placement);

/* The fewest fragments to have so as to make `*wanted`, which is cut down to what can be made at
 * all. Those `in_hand` cost nothing, and those `suspect` are used only if the `trusted` are not
 * enough. */
fragment_set plan_sources(const struct layout *layout, unsigned width, fragment_set trusted,
                          fragment_set suspect, fragment_set in_hand, fragment_set *wanted);

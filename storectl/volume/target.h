/* The volume that a command names, and the cluster that it is in. */
#pragma once

#include "storectl/invocation.h"
#include "volume/s3/s3_store.h"

struct volume_target {
    struct volume_name name;
    char snapshot[VOLUME_NAME_SIZE]; /* "" for the volume itself */
    struct s3_store s3;
};

/* With a NULL `text` it opens only the cluster. */
enum status volume_target_open(struct invocation *run, const char *text, bool may_be_snapshot,
                               struct volume_target *target);
void volume_target_free(struct volume_target *target);

#define SCOPED_TARGET __attribute__((cleanup(volume_target_free))) struct volume_target

#include "storectl/volume/target.h"

#include "common/base/telemetry/log.h"

enum {
    PATIENCE_MS = 10000
};

enum status volume_target_open(struct invocation *run, const char *text, bool may_be_snapshot,
                               struct volume_target *target)
{
    if (text && volume_name_parse(text, &target->name, may_be_snapshot ? target->snapshot : NULL,
                                  &run->error) != STATUS_OK)
        return wrong_usage(run, "%s", run->error.message);
    log_set_level(LOG_LEVEL_WARNING);
    return s3_store_open(&target->s3, PATIENCE_MS, &run->error);
}

void volume_target_free(struct volume_target *target)
{
    gateways_free(target->s3.gateways);
}

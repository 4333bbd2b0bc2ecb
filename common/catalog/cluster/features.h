/* Features that an older daemon would misread, such as a key that is inactive. One is switched on
 * when it is first used, so a cluster that is being upgraded can go back until then. */
#pragma once

#include "common/catalog/engine/migrate.h"

/* Call it in the write that first stores something of the feature. STATUS_CONFLICT while a daemon
 * that lacks the feature holds a lease. From then on no such daemon can open the catalog. */
enum status feature_enable(struct db *db, enum catalog_feature feature, struct error *error);

/* A daemon of the first release looks at the features only when it starts, so one that was stalled
 * or cut off while its lease ended may come back. This names one that has, or gives NULL. The
 * caller frees it. */
char *features_find_outdated_daemon(struct db *db);

/* For recovery, which starts with none. */
enum status features_restore(struct db *db);

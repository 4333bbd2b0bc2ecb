/* Changes the storage class of versions. */
#pragma once

#include "common/catalog/names/versions.h"

/* For a version that this transaction has found, and that is no delete marker. It keeps its id,
 * its time and its bytes, which the rewrite job moves later. This forgets no answer about versions:
 * call db_forget_all() before one is looked up again. */
enum status version_set_class(struct db *db, struct bytes key, struct version *version,
                              enum storage_class storage_class);

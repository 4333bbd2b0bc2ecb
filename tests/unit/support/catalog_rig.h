/* Where the tests' catalogs go. */
#pragma once

#include "common/catalog/catalog.h"

/* The URL for a new catalog, which the caller frees: a schema of its own under tests/with-postgres,
 * and otherwise an SQLite file. */
char *unit_catalog_url(void);

/* Runs `function` as the one write transaction of a new catalog. It must succeed. */
void run_in_new_catalog(db_function *function);

/* Short reads of the catalog. Those that one turn of a loop asks for go to a reading thread
 * together and come back together, since waking a thread costs more than a lookup does. */
#pragma once

#include "common/catalog/catalog.h"

/* As catalog_read(), but call it on `loop`, and keep the catalog open until `done`. */
void catalog_look_up(struct catalog *catalog, struct loop *loop, db_function *function,
                     catalog_done_cb *done, void *arg);

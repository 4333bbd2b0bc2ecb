/* Copies a whole catalog to a database that has none, on either engine, in one transaction. These
 * block, and run on the caller's thread. */
#pragma once

#include "common/base/status.h"

/* Nothing may be writing to `from_url`. */
enum status catalog_copy(const char *from_url, const char *to_url, struct error *error);

/* Closes `from_url` to daemons for good, and copies it. It refuses while any daemon holds a lease.
 * A failure opens it again, unless the copy may exist; then, or after a crash, call this again. */
enum status catalog_move(const char *from_url, const char *to_url, struct error *error);

/* STATUS_BUSY while a gateway or repaird is connected to this PostgreSQL database. */
enum status catalog_check_deserted(const char *url, struct error *error);

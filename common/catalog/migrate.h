/* Brings a catalog's schema up to this build's: the files of schema/, each once and in order. */
#pragma once

#include "common/catalog/db.h"

/* Both run inside a write transaction. */
enum status schema_create(struct db *db, struct error *error);
enum status schema_upgrade(struct db *db, struct error *error);

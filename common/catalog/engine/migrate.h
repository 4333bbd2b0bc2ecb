/* Brings a catalog's schema up to this build's: the files of schema/, each once and in order. */
#pragma once

#include "common/catalog/engine/db.h"

/* Bits of format.incompatible. A later schema is refused only if it has one that this build does
 * not know, so a migration that old daemons can live with lets hosts be upgraded one at a time. */
enum catalog_feature {
    FEATURE_IDENTITY = 1 << 0,
    FEATURE_FEED = 1 << 1,
    FEATURE_ORIGINS = 1 << 2,
    FEATURE_REPLICATION = 1 << 3,
    FEATURE_CLASSES = 1 << 4,
    FEATURE_COMPRESSION = 1 << 5,
    FEATURE_WEBSITES = 1 << 8,
    KNOWN_INCOMPATIBLE_FEATURES = FEATURE_IDENTITY | FEATURE_FEED | FEATURE_ORIGINS |
                                  FEATURE_REPLICATION | FEATURE_CLASSES | FEATURE_COMPRESSION |
                                  FEATURE_WEBSITES
};

/* Both run inside a write transaction. */
enum status schema_create(struct db *db, uint32_t version, struct error *error);
enum status schema_upgrade(struct db *db, struct error *error);

/* For recovery. STATUS_UNSUPPORTED for a version that this build lacks. */
enum status schema_upgrade_to(struct db *db, uint32_t version);

/* This build's version, and the catalog's. */
uint32_t schema_latest(void);
uint32_t schema_version(struct db *db);

/* Whether a later version has begun to use a feature that this one would misread. */
bool schema_has_unknown_features(struct db *db);

/* A catalog that has been copied elsewhere for good cannot be opened. */
enum status schema_mark_moved(struct db *db, bool moved);
bool schema_is_moved(struct db *db);

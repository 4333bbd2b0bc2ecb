/* Versions that were first written somewhere else, and keep the id and the time that they had.
 *
 * A key's versions stand in the order of version_order_us(), and of their ids where that is equal.
 * A write made here takes an order above the latest's, whatever the clock says. So two sites that
 * have the same versions have them in the same order, however they came by them.
 *
 * Older releases kept no order, and their times need not rise with the positions. Such versions are
 * *settled* from the newest down: each gets its time as its order, or one below the order of the
 * version above it if that is less. It then moves to a timed position (positions.h), which shows
 * that it is settled and lets others be put around it. */
#pragma once

#include "common/catalog/names/multipart.h"
#include "common/catalog/names/versions.h"

enum {
    SETTLE_BATCH_VERSIONS = 128
};

enum given_outcome {
    GIVEN_STORED,
    GIVEN_PRESENT,   /* the same version is here already */
    GIVEN_SUPERSEDED /* a newer null version, or a later change, is here */
};

static inline bool record_is_replica(const Object__Record *record)
{
    return record->origin && record->origin->is_replica;
}

/* Of a record that has an origin. */
static inline const char *record_given_id(const Object__Record *record)
{
    return record->place->version_id[0] ? record->place->version_id : "null";
}

/* Notes that the bucket may hold such versions, which older daemons cannot find. STATUS_CONFLICT
 * while one of those runs. */
enum status origins_enable(struct db *db, int64_t bucket, struct error *error);
bool origins_are_enabled(struct db *db, int64_t bucket);
void origins_prefetch_enabled(struct db *db, int64_t bucket);

/* Puts `content`, or a delete marker for NULL, in its place among the key's versions. `record` has
 * an origin, and a place with the id and the order. `added` gets all but the record. Unless the
 * outcome is GIVEN_STORED, the content is released and `added` is the version that is here.
 *
 * Of two null versions the newer stays, but an import always replaces one from the same source.
 *
 * STATUS_EXISTS if another version has the id. STATUS_BUSY if more than a batch must be settled
 * first, and STATUS_INVALID if too many have its order. Otherwise as version_add(). */
enum status version_add_given(struct db *db, const struct bucket *bucket, struct bytes key,
                              const struct id *content, const Object__Record *record,
                              struct version *added, enum given_outcome *outcome);

/* Whether version_order_us() will not change, even if an older release wrote the version. */
bool version_order_is_final(const struct version *version);

/* Settles a batch of the key's versions, down to those of the order `floor_us`. */
enum status versions_settle(struct db *db, const struct bucket *bucket, struct bytes key,
                            int64_t floor_us, bool *is_done);

/* Whether version_add_given() may need that first, for a version of this order. */
enum status versions_need_settling(struct db *db, const struct bucket *bucket, struct bytes key,
                                   int64_t order_us, bool *are_many);

/* A *seal* says how to read a body that travels as ciphertext: it is a packed record with only the
 * fields that record_copy_body() copies, in base64. The caller frees these two. */
char *record_seal(const Object__Record *record);
char *part_seal(const struct part *part);
void record_copy_body(Object__Record *to, const Object__Record *from);

/* STATUS_CORRUPT or STATUS_UNSUPPORTED, as record_unpack() gives them. */
enum status seal_unpack(const char *seal, Object__Record **record);

/* Object versions and delete markers: the names of contents.
 *
 * Each version owns one content, and releases it in the transaction that removes the version. A
 * `struct bucket` passed here must have been loaded in the same transaction. */
#pragma once

#include "common/catalog/data/contents.h"
#include "common/catalog/names/buckets.h"
#include "common/catalog/names/positions.h"
#include "common/catalog/names/record.h"

enum {
    OBJECT_KEY_MAX_BYTES = 1024
};

static inline bool key_has_prefix(struct bytes key, struct bytes prefix)
{
    return key.length >= prefix.length &&
           bytes_compare(bytes_of(key.data, prefix.length), prefix) == 0;
}

/* Start from {0}, and pair with version_free(). */
struct version {
    struct content_ref content; /* a delete marker has an id, but no content */
    int64_t position;           /* see positions.h; it may change between transactions */
    struct version_id id;
    bool is_null; /* its version id is "null" */
    bool is_marker;
    int64_t replaced_ms; /* 0 while it is the latest */
    uint64_t added_in;   /* the sequence number of the commit, or SEQUENCE_PENDING */
    Object__Record *record;
};

void version_free(struct version *version);

/* Reads a row that begins with VERSION_COLUMNS. */
#define VERSION_COLUMNS "key, position, id, is_null, is_marker, replaced_at, record, added_in"
enum status version_read(struct query *query, int64_t bucket, struct version *version);

static inline struct version_id version_id(const struct version *version)
{
    return version->id;
}

static inline bool version_is_hidden(const struct version *version)
{
    return version->is_marker || version->replaced_ms;
}

/* What places it among the versions from other sites: see origins.h. It needs the record. */
int64_t version_order_us(const struct version *version);

/* When `older` stopped being current, going by the time of the version above it. */
int64_t version_replacement_time(const Object__Record *older, const Object__Record *newer);

/* Replaces `version` with that of this id or, for NULL, with the latest, which may be a delete
 * marker. STATUS_NOT_FOUND if there is none. */
enum status version_find(struct db *db, const struct bucket *bucket, struct bytes key,
                         const char *id, struct version *version);

/* The version that owns a content; `key` is the content's. STATUS_NOT_FOUND if the content is a
 * part or has lost its name. This one steps through the key's versions. */
enum status version_find_by_content(struct db *db, const struct content_ref *content,
                                    struct bytes key, struct version *version);

/* Makes `content`, or a delete marker for NULL, the key's latest version, under the bucket's
 * versioning and default retention. `added` gets all but the record. STATUS_NO_SPACE if that would
 * pass the bucket's quota. */
enum status version_add(struct db *db, const struct bucket *bucket, struct bytes key,
                        const struct id *content, const Object__Record *record,
                        struct version *added);

/* For origins.h: the same for an `added` that has its id and a free position. It becomes the
 * latest unless it has a `replaced_ms`. */
enum status version_add_at(struct db *db, const struct bucket *bucket, struct bytes key,
                           const Object__Record *record, const struct version *added);

enum status version_add_marker(struct db *db, const struct bucket *bucket, struct bytes key,
                               const char *owner, struct version *added);

/* Stores the changed record of a version that this transaction has found. */
enum status version_update(struct db *db, struct bytes key, const struct version *version);

/* The same as a staged row, for a transaction that changes nothing else of the key. */
enum status version_stage_update(struct db *db, struct bytes key, const struct version *version);

/* For a version that is being removed, or given another content. */
enum status version_release_content(struct db *db, struct bytes key, const struct version *version);

/* Removes, for good, a version that this transaction has found. STATUS_DENIED, with nothing
 * changed, while an object lock protects it. */
enum status version_remove(struct db *db, const struct bucket *bucket, struct bytes key,
                           const struct version *version, bool bypass_governance);

/* How many of the key's versions are newer than `position`, the latest aside. Counting stops at
 * `limit`. */
struct noncurrent_count {
    int64_t bucket;
    struct bytes key;
    int64_t position;
    int64_t limit;
};

/* Changes to the key do not reach a kept answer, so ask under the lock, and before making any. */
enum status versions_count_noncurrent(struct db *db, const struct noncurrent_count *of,
                                      int64_t *count);
void versions_prefetch_count(struct db *db, const struct noncurrent_count *of);

/* For version_find(); and also for adding a version to the key, or removing the one found. */
void version_prefetch(struct db *db, const struct bucket *bucket, struct bytes key, const char *id);
void version_prefetch_for_write(struct db *db, const struct bucket *bucket, struct bytes key,
                                const char *id);

/* Multipart uploads, and the parts that they and the objects made from them have.
 *
 * An upload is named by its key and by the content that it will become. Until then each part owns
 * a content of its own, which counts against the bucket's quota. */
#pragma once

#include "common/catalog/data/contents.h"
#include "common/catalog/names/buckets.h"
#include "common/catalog/names/record.h"

enum {
    PART_MAX_NUMBER = 10000,
    PARTS_PER_BATCH = 128,
    PART_CHECKSUM_MAX_BYTES = 32
};

struct part {
    uint32_t number;
    struct id content; /* while the upload is in progress */
    uint64_t offset;   /* in the object, once there is one */
    uint64_t size;
    uint64_t packed_size; /* these two: see common/codec/compression.h */
    uint64_t bare_size;
    uint64_t content_offset;          /* only in a compressed object */
    uint64_t content_size;            /* as stored; only from multipart_load_parts() */
    enum storage_class storage_class; /* likewise; all of an upload's parts have its class */
    int64_t modified_ms;
    uint8_t md5[RECORD_MD5_BYTES];
    uint32_t checksum_kind;
    uint8_t checksum[PART_CHECKSUM_MAX_BYTES]; /* padded with zeros */
};

/* Its length after any compression, and before any encryption. */
static inline uint64_t part_body_bytes(const struct part *part)
{
    return part->packed_size ? part->packed_size : part->size;
}

/* Has the record of an object say whether these, its parts, are compressed. */
void record_sum_packing(Object__Record *record, const struct part *parts, size_t count);

/* `record` is what is known so far of the object to come. */
enum status multipart_begin(struct db *db, const struct content_ref *upload, struct bytes key,
                            const Object__Record *record);

/* STATUS_NOT_FOUND unless it is in progress. Replaces `*record`. */
enum status multipart_find(struct db *db, const struct content_ref *upload, struct bytes key,
                           Object__Record **record);

/* Replaces any part of that number. STATUS_NOT_FOUND unless the upload is in progress, and
 * STATUS_NO_SPACE if the part would pass the quota of `bucket`, loaded in this transaction. */
enum status multipart_add_part(struct db *db, const struct bucket *bucket,
                               const struct content_ref *upload, struct bytes key,
                               const struct part *part);

bool multipart_is_open(struct db *db, const struct content_ref *upload, struct bytes key);

void multipart_prefetch_part(struct db *db, const struct content_ref *upload, struct bytes key,
                             uint32_t number);

/* All the parts of an upload in progress. The caller frees `*parts`. */
enum status multipart_load_parts(struct db *db, const struct content_ref *upload,
                                 struct part **parts, size_t *count);

/* For completing or aborting it. */
void multipart_prefetch_end(struct db *db, const struct content_ref *upload, struct bytes key);

/* An upload that is completed in one transaction gives the object its id. Otherwise each attempt
 * has an id of its own, which begins as the upload's does. */
struct content_ref multipart_assembly_target(const struct content_ref *upload);

/* The content of the object that an upload became, or STATUS_NOT_FOUND. */
enum status multipart_find_object(struct db *db, const struct content_ref *upload,
                                  struct content_ref *object);

/* These give an object the chosen parts of its upload: all at once, or the next that it lacks. */
enum status parts_add_all(struct db *db, const struct content_ref *object, const struct part *parts,
                          size_t count);
enum status parts_add_batch(struct db *db, const struct content_ref *object,
                            const struct part *parts, size_t count, bool *has_all);

/* Ends it and releases its parts, also when it is completed. Up to PARTS_PER_BATCH of them lose
 * their rows at once; with more, the collector destroys all that lies under the upload's id.
 * STATUS_NOT_FOUND unless it is in progress. */
enum status multipart_abort(struct db *db, const struct content_ref *upload, struct bytes key);

struct upload_name {
    struct content_ref content;
    char *key;
};

/* Aborts as many of the first `uploads` as are fit for one transaction, and at least one. */
enum status multiparts_abort(struct db *db, const struct upload_name *uploads, size_t count,
                             size_t *aborted);

/* The same for a bucket's, and for those that have had no new part since `since_ms`. */
enum status multiparts_abort_in_bucket(struct db *db, int64_t bucket, bool *has_more);
enum status multiparts_abort_idle(struct db *db, int64_t since_ms);
bool multipart_any_is_idle(struct db *db, int64_t since_ms);

/* Up to `limit` parts of an upload or an object, with numbers above `after`. The caller frees
 * `*parts`. Only for a read transaction. */
enum status parts_list(struct db *db, const struct content_ref *parent, uint32_t after,
                       size_t limit, struct part **parts, size_t *count);

struct part_range {
    struct part *parts; /* the caller frees them */
    size_t count;
    int64_t earlier_blocks; /* into which the parts before fall, if each begins a new one */
};

/* The parts of an object that hold any of a range, which is not empty. */
enum status parts_in_range(struct db *db, const struct content_ref *object, uint64_t offset,
                           uint64_t length, uint32_t block_bytes, struct part_range *range);

/* STATUS_NOT_FOUND if there is no such part. */
enum status part_find(struct db *db, const struct content_ref *parent, uint32_t number,
                      struct part *part);

/* These two are for objects of up to 5 GiB, whose parts are few and own no contents. */
enum status parts_copy(struct db *db, const struct content_ref *target,
                       const struct content_ref *source);
enum status parts_forget(struct db *db, const struct content_ref *parent);

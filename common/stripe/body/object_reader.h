/* Streams a range of an object's plain bytes, whatever was done to them on their way to the disks.
 *
 *   download -> decrypt (SSE-C, SSE-KMS) -> decompress -> on_data
 *
 * It promises what download.h does: once the first bytes are given, the rest will come. */
#pragma once

#include "common/codec/compression.h"
#include "common/stripe/body/body_cipher.h"
#include "common/stripe/download.h"

struct object_reader;

/* Call in the read transaction that found the version. The range is not empty, and lies inside the
 * object. It sets `*loaded` even if it fails, and borrows nothing. */
enum status object_reader_load(struct db *db, struct object_reader **loaded,
                               const struct content_ref *content, const Object__Record *record,
                               uint64_t offset, uint64_t length);

/* From here on, use the store's loop. `key` is borrowed, and may be NULL unless the record has a
 * body key. `on_data` gets STATUS_CORRUPT for a block or a frame that is not what was written. */
void object_reader_start(struct object_reader *reader, struct store *store, struct flow *flow,
                         const struct body_key *key, download_cb *on_data, void *arg);

/* As download_next(). */
void object_reader_next(struct object_reader *reader);

/* At any time; takes NULL. No callback follows. */
void object_reader_free(struct object_reader *reader);

/* Of an object without parts, or of a part's manifest entry. */
static inline struct packing packing_of_record(const Object__Record *record)
{
    return (struct packing){record->size, record->packed_size, record->bare_size};
}

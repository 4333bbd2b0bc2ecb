/* The stored form of what is known of an object: see proto/object.proto. */
#pragma once

#include "common/base/bytes.h"
#include "common/base/status.h"
#include "common/base/text.h"
#include "common/catalog/cluster/classes.h"
#include "proto/object.pb-c.h"

enum {
    RECORD_MD5_BYTES = 16,
    ETAG_MAX_GIVEN_BYTES = 64,
    ETAG_SIZE = ETAG_MAX_GIVEN_BYTES + sizeof "\"\""
};

/* Bits of `required_features`. */
enum {
    RECORD_FEATURE_CUSTOMER_KEY = 1 << 0,
    RECORD_FEATURE_KMS_KEY = 1 << 1,
    RECORD_FEATURE_COMPRESSED = 1 << 2,
    RECORD_FEATURE_ORIGIN = 1 << 3
};

/* A record owns its strings, bytes and fields, however it was made. */
Object__Record *record_new(void);

/* These copy their value, and free the one that it replaces. */
void record_set_string(char **member, const char *value);
void record_set_bytes(ProtobufCBinaryData *member, struct bytes value);
void record_set_place(Object__Record *record, const char *version_id, int64_t order_us);

static inline struct bytes record_bytes(ProtobufCBinaryData member)
{
    return bytes_of(member.data, member.len);
}

static inline enum storage_class record_class(const Object__Record *record)
{
    return storage_class_of(record->storage_class);
}

/* For a record's headers and tags. */
void fields_add(Object__Field ***fields, size_t *count, const char *name, const char *value);
void fields_clear(Object__Field ***fields, size_t *count);
void fields_copy(Object__Field ***fields, size_t *count, Object__Field *const *source,
                 size_t source_count); /* in place of what was there */
void fields_add_query(struct text *out, Object__Field *const *fields, size_t count); /* A=B&C=D */
const char *fields_find(Object__Field *const *fields, size_t count, const char *name);

/* Replaces `packed` with the record in the current format. */
void record_pack(const Object__Record *record, struct text *packed);

/* STATUS_CORRUPT, or STATUS_UNSUPPORTED for a later format. */
enum status record_unpack(struct bytes packed, Object__Record **record);
void record_free(Object__Record *record); /* takes NULL */

/* With its quotes. `record_etag(r).chars` lives to the end of the enclosing expression. */
struct etag {
    char chars[ETAG_SIZE];
};
struct etag etag_of(const uint8_t md5[RECORD_MD5_BYTES], uint32_t part_count);
struct etag record_etag(const Object__Record *record);

/* Whether the body is under a key of its own: SSE-C or SSE-KMS. */
bool record_has_body_key(const Object__Record *record);

/* `packed_size` is 0 for bytes that are stored as they are. */
void record_set_packing(Object__Record *record, uint64_t packed_size, uint64_t bare_size);

static inline bool record_is_compressed(const Object__Record *record)
{
    return record->packed_size > 0;
}

/* By compression. It may be a little below 0. */
static inline int64_t record_saved_bytes(const Object__Record *record)
{
    return record_is_compressed(record) ? (int64_t)(record->size - record->packed_size) : 0;
}

/* Whether a legal hold or a retention period forbids removing the object. */
bool record_is_locked(const Object__Record *record, int64_t now_ms, bool bypass_governance);

/* Between an object's record and the headers and XML that speak of it. */
#pragma once

#include "common/catalog/names/multipart.h"
#include "gateway/s3/request.h"

/* Starts `request->record` for a new object from the headers of `request->head`: content headers,
 * user metadata, tags, lock, encryption, owner and ACL. Call it before authorizing, which looks at
 * them. */
enum s3_error metadata_describe(struct db *db, struct s3_request *request);

/* Gives `request->record` the source's headers in place of the request's. */
void metadata_copy(struct s3_request *request, const Object__Record *source);

/* Content headers and user metadata, under the response-* parameters' overrides. */
void metadata_add_headers(struct s3_request *request, const Object__Record *record);

/* Those of them that belong in a 304. */
void metadata_add_cache_headers(struct s3_request *request, const Object__Record *record);

/* An object's or a part's checksum. A composite one is followed by its number of parts. */
struct checksum {
    struct digest digest; /* DIGEST_NONE if there is none; nothing is then added */
    uint32_t part_count;  /* 0 unless it is composite */
};

enum digest_kind checksum_kind_of(const Object__Record *record);

/* These three are for the request's target, and take its body key into account. The last sets
 * the checksum of `request->record`, which has its MD5. */
struct checksum checksum_of_record(const struct s3_request *request, const Object__Record *record);
struct checksum checksum_of_part(const struct s3_request *request, const struct part *part);
void checksum_store(struct s3_request *request, struct digest digest);

struct checksum_text {
    char chars[sizeof(struct digest_text) + sizeof "-10000"];
};
struct checksum_text checksum_text(const struct checksum *checksum);

/* ChecksumCRC32 and the like. */
struct checksum_element {
    char chars[sizeof "ChecksumCRC64NVME"];
};
struct checksum_element checksum_element(enum digest_kind kind);

/* COMPOSITE or FULL_OBJECT, or NULL if the record has no checksum. */
const char *checksum_type(const Object__Record *record);

void checksum_add_header(struct s3_request *request, struct checksum checksum);
void checksum_add_type_header(struct s3_request *request, const Object__Record *record);
void checksum_add_xml(struct text *out, struct checksum checksum);

/* ChecksumAlgorithm and ChecksumType, as listings have them. */
void checksum_add_kind_xml(struct text *out, const Object__Record *record);

/* Reads x-amz-checksum-algorithm, if it is there. */
enum s3_error checksum_requested_kind(struct s3_request *request, enum digest_kind *kind);

/* S3 shows whole seconds, so that listings agree with Last-Modified headers. */
void xml_add_time(struct text *out, const char *name, int64_t time_ms);

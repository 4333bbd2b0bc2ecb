/* Spells a version as S3's headers and documents. No I/O. docs/internals/origins.md has the headers
 * that only a stripestore takes. */
#pragma once

#include <jansson.h>

#include "common/catalog/names/multipart.h"
#include "common/catalog/names/versions.h"

#define WIRE_HEADER(name) "x-amz-stripestore-" name

/* Whether its body travels as ciphertext. */
bool record_is_sealed(const Object__Record *record);

/* The headers that make the version, be it a marker, a PUT or a multipart upload. */
json_t *wire_version_headers(const struct version *version, bool keeps_origins, int64_t now_ms);
json_t *wire_part_headers(const Object__Record *record, const struct part *part,
                          bool keeps_origins);

void wire_add_part(struct text *completion, const Object__Record *record, const struct part *part,
                   const char *etag, bool keeps_origins);

/* What can change in a version once it is written. */
enum aspect {
    ASPECT_TAGS,
    ASPECT_RETENTION,
    ASPECT_HOLD,
    ASPECT_COUNT
};

struct aspect_traits {
    const char *subresource;
    const char *time_header;
    const char *noun;
};

extern const struct aspect_traits aspects[ASPECT_COUNT];

int64_t aspect_changed_ms(const Object__Record *record, enum aspect aspect);
int64_t aspect_sent_ms(const Object__Copy *copy, enum aspect aspect);

/* The body of the PUT that sets it. */
void wire_add_aspect(struct text *document, const Object__Record *record, enum aspect aspect);

/* Whether a HEAD's headers show the record's locks, and a Tagging's content its tags. */
bool wire_shows_retention(const json_t *headers, const Object__Record *record, int64_t now_ms);
bool wire_shows_hold(const json_t *headers, const Object__Record *record);
bool wire_shows_tags(const json_t *tagging, const Object__Record *record);

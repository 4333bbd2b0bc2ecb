/* What a version has beside its bytes, in a form that can be compared between stores. No I/O.
 *
 *   {"headers": {NAME: VALUE}, "tags": {KEY: VALUE}, "retention": {"mode", "until"}, "is_held"} */
#pragma once

#include "common/base/json.h"
#include "common/base/text.h"

/* From a reply's headers or a listing's UserMetadata, whose names may be in any case. It has no
 * tags yet. */
json_t *details_from_headers(const json_t *headers);

/* From "KEY=VALUE&...", and from a Tagging document, which gives NULL if it is malformed. */
json_t *tags_from_query(const char *query);
json_t *tags_from_xml(const struct text *xml);

/* The caller frees these. The second is NULL if XML cannot carry a tag. */
char *tags_to_query(const json_t *tags);
char *tags_to_xml(const json_t *tags);

/* Whether an AccessControlPolicy gives anything to somebody but the owner. */
bool acl_is_shared(const struct text *xml);

/* Undoes percent-encoding, and + for a space. It may give any bytes. */
void query_decode(struct text *out, const char *encoded, size_t length);

/* ISO 8601, to the millisecond. The first gives 0 for anything else. */
int64_t time_from_iso(const char *text);
struct iso_time {
    char chars[40];
};
struct iso_time time_to_iso(int64_t time_ms);

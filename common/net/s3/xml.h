/* S3's XML: replies read into JSON, and text for requests. */
#pragma once

#include <jansson.h>

#include "common/base/text.h"

/* The root's content, or NULL if `xml` is malformed. An element with no children becomes a string,
 * and any other an object. Those of S3's and IAM's listings that may repeat always become a list.
 */
json_t *xml_to_json(const struct text *xml);

/* The same, but each element with one of `names`, which end with NULL, goes to its parent's list
 * "items", in the order of the document, as {"name", "value"}. */
json_t *xml_to_json_with_items(const struct text *xml, const char *const *names);

/* Appends UTF-8 as an element's text. False if it has a character that XML would not give back. */
bool xml_add_escaped(struct text *xml, const char *text, size_t length);

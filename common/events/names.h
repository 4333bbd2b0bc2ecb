/* S3's names for the kinds of change. */
#pragma once

#include "common/catalog/feed/kinds.h"

/* The kinds of change that are events. */
uint64_t event_kinds(void);

/* Of one of those, such as "s3:ObjectCreated:Put". */
const char *event_name(enum feed_kind kind);

/* Adds the kinds that a name, or a family such as s3:ObjectCreated:*, stands for. One of AWS's that
 * cannot happen here adds none. False if it is no event's name. */
bool event_name_parse(const char *name, uint64_t *kinds);

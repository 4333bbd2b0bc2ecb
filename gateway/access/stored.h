/* A stored ACL, ownership rule or public-access block starts with two bytes: the format's version,
 * and flags for features that a reader must know. */
#pragma once

#include "common/base/bytes.h"
#include "common/base/text.h"

enum {
    STORED_VERSION = 1,
    STORED_HEADER_BYTES = 2
};

static inline void stored_start(struct text *stored)
{
    text_truncate(stored, 0);
    text_append(stored, (uint8_t[]){STORED_VERSION, 0}, STORED_HEADER_BYTES);
}

static inline bool stored_is_readable(struct bytes stored)
{
    return stored.length >= STORED_HEADER_BYTES && stored.data[0] == STORED_VERSION &&
           stored.data[1] == 0;
}

/* Where a version stands among those of its key, and what its id says of that. No I/O.
 *
 * A lower position is newer. There are two ranges of them:
 *
 * - Counted positions go down from 0, one for each write, and are part of the version's id.
 * - Timed positions lie below all counted ones, and follow from the version's *order*, which is a
 *   time in microseconds. So one can be put between any two. Versions of the same order take the
 *   slots of that order by their ids.
 *
 * A key has only counted positions until it gets a version from elsewhere: see origins.h. */
#pragma once

#include "common/base/id.h"

enum {
    VERSION_ID_SIZE = 129,
    POSITION_SLOTS = 512
};

#define POSITION_NEWEST_COUNTED (1 - (INT64_C(1) << 48))

/* In the year 2200. It leaves room for any number of later writes. */
#define ORDER_MAX_GIVEN_US INT64_C(7258118400000000)

static inline bool position_is_timed(int64_t position)
{
    return position < POSITION_NEWEST_COUNTED;
}

static inline int64_t position_of_order(int64_t order_us, size_t slot)
{
    return POSITION_NEWEST_COUNTED - 1 - order_us * POSITION_SLOTS - (int64_t)slot;
}

/* `version_id(&v).chars` lives to the end of the enclosing expression. */
struct version_id {
    char chars[VERSION_ID_SIZE];
};

/* The id of a version that is written here. */
struct version_id version_id_make(int64_t position, const struct id *content);

/* "null", or 1 to 128 letters, digits and these signs. */
#define VERSION_ID_SIGNS "._-+/=~:"
bool version_id_is_valid(const char *id);

/* Whether only a version from another kind of store can have it. */
bool version_id_is_foreign(const char *id);

/* The counted position that the id's version has, or had at the site that wrote it. False if the id
 * holds none, as "null" does not. */
bool version_id_position(const char *id, int64_t *position);

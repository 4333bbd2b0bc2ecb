/* Layouts: systematic linear codes over GF(2^8), and which fragments rebuild which.
 *
 * Positions 0 to data_count - 1 are data, and the parities follow. A stripe of width w uses the
 * first w data positions. The other data positions are zeros and are not stored, and neither is a
 * parity that covers only zeros. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "common/base/status.h"

enum {
    LAYOUT_MAX_POSITIONS = 32,
    LAYOUT_MAX_GROUPS = 16,
    LAYOUT_NAME_SIZE = 24
};

/* A bit for each position. */
typedef uint32_t fragment_set;

static inline fragment_set fragment_bit(unsigned position)
{
    return (fragment_set)1 << position;
}

static inline bool fragment_set_has(fragment_set set, unsigned position)
{
    return (set >> position) & 1;
}

static inline unsigned fragment_set_count(fragment_set set)
{
    return (unsigned)__builtin_popcount(set);
}

/* Positions `first` to `first + count - 1`. */
static inline fragment_set fragment_run(unsigned first, unsigned count)
{
    return (fragment_set)((((uint64_t)1 << count) - 1) << first);
}

#define FOR_EACH_POSITION(position, set)                                                 \
    for (unsigned position##_left = (set), position;                                     \
         position##_left && (position = (unsigned)__builtin_ctz(position##_left), true); \
         position##_left &= position##_left - 1)

/* Data positions and the parities that cover only them. Any of a group's fragments, as many as it
 * has data, give the others. */
struct layout_group {
    fragment_set data;
    fragment_set parities;
};

/* Immutable, shared between threads and never freed, so layouts compare by address. */
struct layout {
    uint32_t id; /* stored in every stripe; names this matrix for ever */
    char name[LAYOUT_NAME_SIZE];
    unsigned data_count;
    unsigned parity_count;
    uint8_t parity_rows[LAYOUT_MAX_POSITIONS][LAYOUT_MAX_POSITIONS]; /* [parity][data] */

    /* What the matrix is known to allow, so that most questions are answered by counting. */
    unsigned group_count;
    struct layout_group groups[LAYOUT_MAX_GROUPS];
    fragment_set global_parities; /* cover every group; only an LRC has them */
    bool maximally_recoverable;   /* decodes whatever any code of its shape decodes */
    bool reed_solomon;            /* its rows are those of reed_solomon.h */
};

enum status layout_parse(const char *name, const struct layout **layout, struct error *error);

/* NULL if this build knows no such layout. */
const struct layout *layout_by_id(uint32_t id);

/* The positions that a stripe of this width stores. Here and below, `width` is from 1 to
 * data_count: check one that comes from outside. */
fragment_set layout_positions(const struct layout *layout, unsigned width);

/* Whether `alive` gives back all the data. */
bool layout_decodable(const struct layout *layout, unsigned width, fragment_set alive);

/* How many fragments `alive` is short of giving back all the data. */
unsigned layout_shortfall(const struct layout *layout, unsigned width, fragment_set alive);

/* How many more fragments can be lost, whichever they are; -1 if `alive` does not decode. */
int layout_margin(const struct layout *layout, unsigned width, fragment_set alive);

/* The fewest fragments of `alive` that give `wanted`, or 0 if `alive` is not enough. A wanted
 * fragment that is alive is its own source. Those in `preferred` cost nothing. Positions that the
 * width does not store are ignored. */
fragment_set layout_repair_sources(const struct layout *layout, unsigned width, fragment_set alive,
                                   fragment_set wanted, fragment_set preferred);

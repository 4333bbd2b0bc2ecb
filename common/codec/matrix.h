/* Arithmetic in GF(2^8), and linear algebra on a layout's generator matrix. Jerasure's field is set
 * up before the first layout is made, so all of this is safe once there is a layout. */
#pragma once

#include <galois.h>

#include "common/codec/layout.h"

enum {
    FIELD_BITS = 8
};

static inline uint8_t field_multiply(unsigned a, unsigned b)
{
    return (uint8_t)galois_single_multiply((int)a, (int)b, FIELD_BITS);
}

static inline uint8_t field_divide(unsigned a, unsigned b)
{
    return (uint8_t)galois_single_divide((int)a, (int)b, FIELD_BITS);
}

struct row {
    uint8_t at[LAYOUT_MAX_POSITIONS];
};

/* target += factor * source */
void row_add_multiple(struct row *target, const struct row *source, uint8_t factor);
uint8_t row_dot(const struct row *a, const struct row *b);

/* The columns that are not zero. */
fragment_set row_support(const struct row *row);

/* The space that some rows span, in echelon form. Start with `rank` 0. */
struct span {
    unsigned rank;
    uint8_t pivots[LAYOUT_MAX_POSITIONS];
    struct row rows[LAYOUT_MAX_POSITIONS];
};

/* False, with `span` unchanged, if it holds the row already. */
bool span_add(struct span *span, struct row row);
bool span_holds(const struct span *span, struct row row);

/* Adds the generator's rows for `positions`, lowest first, and returns those that raised the rank.
 */
fragment_set span_add_positions(struct span *span, const struct layout *layout, unsigned width,
                                fragment_set positions);

/* Writes, for each wanted position, the factor of each source that gives it. Of sources that depend
 * on each other the lowest are used. False if they do not give all that is wanted. */
bool matrix_solve(const struct layout *layout, unsigned width, fragment_set sources,
                  fragment_set wanted, struct row factors[LAYOUT_MAX_POSITIONS]);

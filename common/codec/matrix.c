#include "common/codec/matrix.h"

#include <assert.h>
#include <jerasure.h>
#include <string.h>

void row_add_multiple(struct row *target, const struct row *source, uint8_t factor)
{
    for (unsigned column = 0; column < LAYOUT_MAX_POSITIONS; column++) {
        if (source->at[column])
            target->at[column] ^= field_multiply(source->at[column], factor);
    }
}

uint8_t row_dot(const struct row *a, const struct row *b)
{
    uint8_t sum = 0;
    for (unsigned column = 0; column < LAYOUT_MAX_POSITIONS; column++)
        sum ^= field_multiply(a->at[column], b->at[column]);
    return sum;
}

fragment_set row_support(const struct row *row)
{
    fragment_set support = 0;
    for (unsigned column = 0; column < LAYOUT_MAX_POSITIONS; column++) {
        if (row->at[column])
            support |= fragment_bit(column);
    }
    return support;
}

/* Takes from `row` all that the span gives, and returns the columns that are left. */
static fragment_set reduce(const struct span *span, struct row *row)
{
    for (unsigned i = 0; i < span->rank; i++) {
        unsigned pivot = span->pivots[i];
        if (row->at[pivot])
            row_add_multiple(row, &span->rows[i],
                             field_divide(row->at[pivot], span->rows[i].at[pivot]));
    }
    return row_support(row);
}

bool span_add(struct span *span, struct row row)
{
    fragment_set left = reduce(span, &row);
    if (!left)
        return false;
    span->pivots[span->rank] = (uint8_t)__builtin_ctz(left);
    span->rows[span->rank++] = row;
    return true;
}

bool span_holds(const struct span *span, struct row row)
{
    return reduce(span, &row) == 0;
}

static struct row generator_row(const struct layout *layout, unsigned width, unsigned position)
{
    struct row row = {0};
    if (position >= layout->data_count)
        memcpy(row.at, layout->parity_rows[position - layout->data_count], width);
    else if (position < width)
        row.at[position] = 1;
    return row;
}

fragment_set span_add_positions(struct span *span, const struct layout *layout, unsigned width,
                                fragment_set positions)
{
    fragment_set added = 0;
    FOR_EACH_POSITION(position, positions) {
        if (span->rank < width && span_add(span, generator_row(layout, width, position)))
            added |= fragment_bit(position);
    }
    return added;
}

/* The rows of `basis` on the span's pivot columns make a square matrix that has an inverse. */
static void invert_basis(const struct layout *layout, unsigned width, fragment_set basis,
                         const struct span *span, int *inverse)
{
    int square[LAYOUT_MAX_POSITIONS * LAYOUT_MAX_POSITIONS];
    int *cell = square;
    FOR_EACH_POSITION(position, basis) {
        struct row row = generator_row(layout, width, position);
        for (unsigned i = 0; i < span->rank; i++)
            *cell++ = row.at[span->pivots[i]];
    }
    int result = jerasure_invert_matrix(square, inverse, (int)span->rank, FIELD_BITS);
    assert(result == 0);
    (void)result;
}

bool matrix_solve(const struct layout *layout, unsigned width, fragment_set sources,
                  fragment_set wanted, struct row factors[LAYOUT_MAX_POSITIONS])
{
    struct span span = {0};
    fragment_set basis = span_add_positions(&span, layout, width, sources);
    int inverse[LAYOUT_MAX_POSITIONS * LAYOUT_MAX_POSITIONS];
    invert_basis(layout, width, basis, &span, inverse);

    FOR_EACH_POSITION(position, wanted) {
        struct row row = generator_row(layout, width, position);
        if (span.rank < width && !span_holds(&span, row))
            return false;

        factors[position] = (struct row){0};
        const int *cell = inverse;
        for (unsigned i = 0; i < span.rank; i++) {
            FOR_EACH_POSITION(source, basis)
                factors[position].at[source] ^= field_multiply(row.at[span.pivots[i]], *cell++);
        }
    }
    return true;
}

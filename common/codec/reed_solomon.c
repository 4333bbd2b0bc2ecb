/* Data position i has the locator y_i = 1 + i, and parity j has x_j = 32 + j. The parity rows are
 * the Cauchy matrix 1 / (x_j + y_i), with column i scaled by c_i = x_0 + y_i and row j by
 * r_j = (x_j + y_0) / (x_0 + y_0). Every square part of such a matrix has an inverse, so the code
 * is MDS at every width. The scaling makes the first parity an XOR, and width 1 plain copies.
 *
 * It is a generalised Reed-Solomon code. With f(z) the product of all z + x_j, partial fractions
 * give, for any polynomial g of degree below M,
 *
 *     sum of D_i * c_i * g(y_i) / f(y_i)  +  sum of P_j * g(x_j) / (r_j * f'(x_j))  =  0.
 *
 * Taking g(z) = z^n times the product of z + a over the p erased locators a gives M - p syndromes
 * in which the erasures have no part. Berlekamp-Massey finds from them the polynomial whose roots
 * are the inverse locators of the wrong bytes. */
#include "common/codec/reed_solomon.h"

static uint8_t data_locator(unsigned data)
{
    return (uint8_t)(1 + data);
}

static uint8_t parity_locator(unsigned parity)
{
    return (uint8_t)(32 + parity);
}

static uint8_t column_scale(unsigned data)
{
    return parity_locator(0) ^ data_locator(data);
}

static uint8_t row_scale(unsigned parity)
{
    return field_divide(parity_locator(parity) ^ data_locator(0), column_scale(0));
}

uint8_t reed_solomon_coefficient(unsigned parity, unsigned data)
{
    return field_divide(field_multiply(row_scale(parity), column_scale(data)),
                        parity_locator(parity) ^ data_locator(data));
}

static uint8_t locator(const struct layout *layout, unsigned position)
{
    return position < layout->data_count ? data_locator(position)
                                         : parity_locator(position - layout->data_count);
}

/* The product of the differences between the locator of `position` and those of `others`. */
static uint8_t distance(const struct layout *layout, unsigned position, fragment_set others)
{
    uint8_t product = 1;
    FOR_EACH_POSITION(other, others & ~fragment_bit(position))
        product = field_multiply(product, locator(layout, position) ^ locator(layout, other));
    return product;
}

/* The factor of a position's byte in the first syndrome. */
static uint8_t multiplier(const struct layout *layout, unsigned position, fragment_set erased)
{
    uint8_t scale = position < layout->data_count
                        ? column_scale(position)
                        : field_divide(1, row_scale(position - layout->data_count));
    return field_divide(field_multiply(scale, distance(layout, position, erased)),
                        distance(layout, position, layout->groups[0].parities));
}

/* Finds the shortest recurrence that gives the syndromes, and returns its length. */
static unsigned berlekamp_massey(const struct row *syndromes, unsigned count,
                                 struct row *polynomial)
{
    struct row correction = {.at = {1}};
    unsigned length = 0;

    *polynomial = correction;
    for (unsigned n = 0; n < count; n++) {
        for (unsigned i = LAYOUT_MAX_POSITIONS - 1; i > 0; i--)
            correction.at[i] = correction.at[i - 1];
        correction.at[0] = 0;

        uint8_t discrepancy = 0;
        for (unsigned i = 0; i <= length; i++)
            discrepancy ^= field_multiply(polynomial->at[i], syndromes->at[n - i]);
        if (!discrepancy)
            continue;

        struct row before = *polynomial;
        row_add_multiple(polynomial, &correction, discrepancy);
        if (2 * length <= n) {
            length = n + 1 - length;
            correction = (struct row){0};
            row_add_multiple(&correction, &before, field_divide(1, discrepancy));
        }
    }
    return length;
}

bool reed_solomon_locate(const struct layout *layout, unsigned width, fragment_set present,
                         const struct row *word, fragment_set *wrong)
{
    fragment_set erased = layout_positions(layout, width) & ~present;
    unsigned syndrome_count = layout->parity_count - fragment_set_count(erased);

    struct row syndromes = {0};
    FOR_EACH_POSITION(position, present) {
        uint8_t term = field_multiply(word->at[position], multiplier(layout, position, erased));
        for (unsigned n = 0; n < syndrome_count; n++) {
            syndromes.at[n] ^= term;
            term = field_multiply(term, locator(layout, position));
        }
    }

    struct row polynomial;
    unsigned error_count = berlekamp_massey(&syndromes, syndrome_count, &polynomial);

    /* Read backwards, the polynomial has the locators themselves as its roots. */
    *wrong = 0;
    FOR_EACH_POSITION(position, present) {
        uint8_t value = 0;
        for (unsigned i = 0; i <= error_count; i++)
            value = field_multiply(value, locator(layout, position)) ^ polynomial.at[i];
        if (!value)
            *wrong |= fragment_bit(position);
    }
    return 2 * error_count <= syndrome_count && fragment_set_count(*wrong) == error_count;
}
